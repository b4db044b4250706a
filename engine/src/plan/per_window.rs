//! The part of a query that is batch SQL on each closed window.
//!
//! DataFusion leaves the order of equal rows to chance, and so to how the input was batched. Every order in this part
//! is therefore made total: by arrival where the rows have one, and then by their values.

use std::sync::{Arc, LazyLock};

use arrow::datatypes::DataType;
use datafusion::{
    common::{Column, DFSchema},
    logical_expr::{
        Expr, LogicalPlan, LogicalPlanBuilder, SortExpr, Window, WindowFrameUnits, WindowFunctionDefinition,
    },
};

use super::{
    annotate::{AnnotatedPlan, StreamKind},
    batch,
    calls::prefers_latest,
    lower::Lowering,
    many_windows,
    sharing::SharedNode,
    top_n::{self, Demand},
};
use crate::{
    Result,
    operator::{Input, PerWindowFactory},
    pipeline::PhysicalNode,
};

/// The prefix of the name of an input's column of arrivals.
const ARRIVAL: &str = "(Arrival)";

pub(super) fn lower(lowering: &mut Lowering, root: &AnnotatedPlan) -> Result<PhysicalNode> {
    let mut builder = Builder { lowering, children: Vec::new(), inputs: Vec::new(), work: Vec::new() };
    let plan =
        LogicalPlanBuilder::from(builder.build(root, None, false)?).project(columns(root.plan.schema()))?.build()?;
    let Builder { children, inputs, mut work, .. } = builder;
    work.dedup();
    let description = if work.is_empty() { "compute".into() } else { work.join(", ") };
    let of_one_input = (inputs.len() == 1).then(|| plan.clone());
    let operator = PerWindowFactory {
        inputs: inputs.len(),
        for_many: LazyLock::new(Box::new(move || many_windows::plan(&of_one_input?))),
        plan: batch::plan(plan, inputs)?,
        has_sessions: root.stream_kind.is_session(),
        description,
    };
    Ok(PhysicalNode::new(operator, children))
}

fn columns(schema: &DFSchema) -> impl Iterator<Item = Expr> {
    schema.columns().into_iter().map(Expr::Column)
}

/// Returns a new input and its scan, which has the columns of `schema` and then `more`.
pub(super) fn scan_like(
    schema: &DFSchema,
    index: usize,
    more: Option<(Column, DataType)>,
) -> Result<(Arc<Input>, LogicalPlan)> {
    let types = schema.fields().iter().map(|field| field.data_type().clone());
    let (names, types): (Vec<_>, Vec<_>) = schema.columns().into_iter().zip(types).chain(more).unzip();
    let (input, scan) = Input::scan(&format!("Input{index}"), types.into_iter())?;
    let renamed: Vec<Expr> = columns(scan.schema())
        .zip(names)
        .map(|(column, name)| column.alias_qualified(name.relation, name.name))
        .collect();
    Ok((input, scan.project(renamed)?.build()?))
}

struct Builder<'a> {
    lowering: &'a mut Lowering,
    children: Vec<PhysicalNode>,
    inputs: Vec<Arc<Input>>,
    work: Vec<&'static str>,
}

impl Builder<'_> {
    /// Builds the batch plan of `node`. With `is_ordered`, a node above depends on the order of its rows.
    fn build(&mut self, node: &AnnotatedPlan, demand: Option<Demand>, is_ordered: bool) -> Result<LogicalPlan> {
        let is_shared = SharedNode::of(node.plan).is_some();
        let (physical, arrival) = match node.stream_kind {
            StreamKind::Constant => return Ok(node.plan.clone()),
            // A shared subplan would lose the order of its rows, and could not use the reader's Top-N limit.
            StreamKind::Closed { .. } if is_shared && (is_ordered || demand.is_some()) && has_order(node) => {
                return self.build(&node.inputs[0], demand, is_ordered);
            }
            StreamKind::Closed { in_batch: true, .. } if !is_shared => return self.rebuild(node, demand, is_ordered),
            StreamKind::Open { .. } => {
                let arrival = Column::from_name(format!("{ARRIVAL}{}", self.inputs.len()));
                (top_n::closed_rows(self.lowering, node, demand)?, Some((arrival, DataType::UInt64)))
            }
            StreamKind::Closed { .. } | StreamKind::Rows => (self.lowering.lower(node)?, None),
        };
        let (input, scan) = scan_like(node.plan.schema(), self.inputs.len(), arrival)?;
        self.children.push(physical);
        self.inputs.push(input);
        Ok(scan)
    }

    fn rebuild(&mut self, node: &AnnotatedPlan, demand: Option<Demand>, is_ordered: bool) -> Result<LogicalPlan> {
        let demand = top_n::demand_on_input(node, demand);
        let is_ordered =
            is_ordered || matches!(node.plan, LogicalPlan::Sort(_) | LogicalPlan::Window(_) | LogicalPlan::Limit(_));
        let inputs = node.inputs.iter().map(|input| self.build(input, demand.clone(), is_ordered));
        let mut inputs = inputs.collect::<Result<Vec<_>>>()?;
        let mut exprs = node.plan.expressions();
        let schema = Arc::clone(inputs[0].schema());
        if let Some(work) = work_of(node.plan) {
            self.work.push(work);
        }
        match node.plan {
            LogicalPlan::Projection(_) if is_ordered => exprs.extend(columns(&schema).filter(is_arrival)),
            LogicalPlan::Sort(sort) => {
                let order = total_order(&sort.expr, &node.inputs[0], &schema);
                return Ok(LogicalPlanBuilder::from(inputs.remove(0)).sort_with_limit(order, sort.fetch)?.build()?);
            }
            LogicalPlan::Limit(_) if !is_sorted(&inputs[0]) => {
                let order = total_order(&[], &node.inputs[0], &schema);
                inputs = vec![LogicalPlanBuilder::from(inputs.remove(0)).sort(order)?.build()?];
            }
            LogicalPlan::Window(window) => return over(window, &node.inputs[0], inputs.remove(0)),
            _ => {}
        }
        Ok(node.plan.with_new_exprs(exprs, inputs)?)
    }
}

/// Returns whether the rows of `node` have an order that their values do not show: that of an ORDER BY, or of their
/// arrival.
pub(super) fn has_order(node: &AnnotatedPlan) -> bool {
    match (&node.stream_kind, node.plan) {
        (StreamKind::Open { .. }, _) | (_, LogicalPlan::Sort(_)) => true,
        (_, LogicalPlan::Aggregate(_)) => false,
        (StreamKind::Closed { in_batch: true, .. }, _) => node.inputs.iter().any(has_order),
        _ => false,
    }
}

fn work_of(plan: &LogicalPlan) -> Option<&'static str> {
    match plan {
        LogicalPlan::Aggregate(_) => Some("aggregate"),
        LogicalPlan::Window(_) => Some("rank"),
        LogicalPlan::Join(_) => Some("join"),
        LogicalPlan::Filter(_) => Some("filter"),
        LogicalPlan::Unnest(_) => Some("unnest"),
        LogicalPlan::Sort(_) => Some("sort"),
        LogicalPlan::Limit(_) => Some("limit"),
        _ => None,
    }
}

fn is_arrival(column: &Expr) -> bool {
    column.try_as_col().is_some_and(|column| column.name.starts_with(ARRIVAL))
}

fn is_sorted(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Limit(_) => {
            is_sorted(plan.inputs()[0])
        }
        other => matches!(other, LogicalPlan::Sort(_)),
    }
}

/// Appends tie-breakers to `order`. They come from `schema`, which has the columns of `input` and its arrivals.
fn total_order(order: &[SortExpr], input: &AnnotatedPlan, schema: &DFSchema) -> Vec<SortExpr> {
    let simple = columns(schema).zip(schema.fields()).filter(|(_, field)| !field.data_type().is_nested());
    let (arrivals, values): (Vec<_>, Vec<_>) = simple.map(|(column, _)| column).partition(is_arrival);
    let arrivals = arrivals.into_iter().map(|arrival| arrival.sort(!prefers_latest(order, input), false));
    let values = values
        .into_iter()
        .filter(|value| input.columns().attribute(value).bound().is_none())
        .map(|value| value.sort(true, false));
    let ties = arrivals.chain(values).filter(|tie| order.iter().all(|sort| sort.expr != tie.expr));
    order.iter().cloned().chain(ties).collect()
}

/// Puts each function of `window` into a node of its own, since the functions of one node must have the same order.
fn over(window: &Window, input: &AnnotatedPlan, mut plan: LogicalPlan) -> Result<LogicalPlan> {
    let schema = Arc::clone(plan.schema());
    let fields = &window.schema.fields()[input.attributes.len()..];
    for (call, field) in window.window_expr.iter().zip(fields) {
        let mut call = call.clone().unalias();
        if let Expr::WindowFunction(call) = &mut call {
            // Only a function that counts rows needs a total order. For the others, equal rows are peers.
            let counts_rows = match &call.fun {
                WindowFunctionDefinition::WindowUDF(function)
                    if ["rank", "dense_rank", "percent_rank", "cume_dist"].contains(&function.name()) =>
                {
                    false
                }
                WindowFunctionDefinition::WindowUDF(function)
                    if ["row_number", "ntile", "lag", "lead"].contains(&function.name()) =>
                {
                    true
                }
                _ => call.params.window_frame.units == WindowFrameUnits::Rows,
            };
            if counts_rows {
                call.params.order_by = total_order(&call.params.order_by, input, &schema);
            }
        }
        plan = LogicalPlan::Window(Window::try_new(vec![call.alias(field.name())], Arc::new(plan))?);
    }
    Ok(plan)
}
