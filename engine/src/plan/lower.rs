//! From shaped nodes to stages. The stage of a node gives the node's columns, then the hidden ones of its flow.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::{
    common::{Column, ScalarValue},
    logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, Unnest},
    physical_expr::expressions::{self, BinaryExpr, CastExpr, lit},
};

use super::{
    Relation, aggregate,
    annotate::{AnnotatedPlan, StreamKind},
    calls::Inputs,
    lookup, over,
    pattern::PatternNode,
    per_window, stream_join,
    time_attribute::{Bound, TimeAttribute},
    top_n,
    window_node::{WindowNode, WindowSpec},
};
use crate::{
    Error, Result,
    aggregate::Reducer,
    operator::{BatchPlan, Input, Key, Locator, Ordering, Sessions, Slices, Stateless},
    pipeline::PhysicalNode,
    rows::{STAMPS, WINDOWED},
    session::{self, Expression},
    time::{WindowAssigner, Windows, timestamp_type},
};

/// The number of hidden columns of ordered rows: the event time and the stamps.
pub(super) const ORDERED: usize = 1 + STAMPS;

/// The stage of a whole query, and the name of each source with the number of streams behind it.
pub(super) fn query(root: &AnnotatedPlan, state_ttl: Option<i64>) -> Result<(PhysicalNode, Vec<(String, usize)>)> {
    let mut lowering = Lowering { sources: Vec::new(), state_ttl };
    Ok((lowering.rows(root)?, lowering.sources))
}

pub(super) fn column(index: usize) -> Expression {
    Arc::new(expressions::Column::new("", index))
}

pub(super) fn cast(expr: Expression, to: DataType) -> Expression {
    Arc::new(CastExpr::new(expr, to, None))
}

pub(super) fn project(exprs: impl IntoIterator<Item = Expression>, hidden: usize) -> Stateless {
    Stateless::Project { exprs: exprs.into_iter().collect(), hidden }
}

/// A bound of the window whose hidden start is in column `start`.
fn bound(bound: Bound, start: usize, spec: &WindowSpec) -> Expression {
    let micros: Expression = match bound {
        Bound::Start => column(start),
        Bound::End => column(start + 1),
        Bound::Time => Arc::new(BinaryExpr::new(column(start + 1), Operator::Minus, lit(1_i64))),
    };
    cast(micros, timestamp_type(spec.windows.zone()))
}

pub(super) struct Lowering {
    sources: Vec<(String, usize)>,
    /// How long a key's state outlives its last row, where nothing else frees it.
    pub(super) state_ttl: Option<i64>,
}

/// The open rows of a node on their way into a window operator.
pub(super) struct WindowInput {
    physical: PhysicalNode,
    spec: Arc<WindowSpec>,
    locator: Locator,
    partition_keys: Vec<DataType>,
    /// As in [`Sessions`].
    pub(super) grouped_keys: Vec<Key>,
    /// The types of the node's columns and of the hidden ones.
    pub(super) types: Vec<DataType>,
    hidden: usize,
}

impl WindowInput {
    pub(super) fn arrival(&self) -> usize {
        self.types.len() - STAMPS
    }

    /// The keys that the operator puts before the reducer's input.
    pub(super) fn added_keys(&self) -> Vec<DataType> {
        Vec::from_iter(matches!(self.spec.windows, Windows::Session { .. }).then_some(DataType::Int64))
    }

    /// Gives `inputs` to `reducer`, window by window. The stage has a column for each of `attributes`: the bounds, and
    /// between them the first of the `width` columns of the reducer's result.
    pub(super) fn reduce(
        self,
        inputs: Vec<Expression>,
        reducer: Arc<dyn Reducer>,
        width: usize,
        attributes: &[TimeAttribute],
    ) -> PhysicalNode {
        let (physical, sql) = (self.physical.then(project(inputs, self.hidden)), self.spec.sql.clone());
        let takes_covered_rows = !physical.reads_a_source_twice();
        let physical = match self.spec.windows.clone() {
            Windows::Aligned(assigner) => physical.then(Slices { assigner, locator: self.locator, reducer, sql }),
            Windows::Session { gap } => physical.then(Sessions {
                gap,
                partition_keys: self.partition_keys,
                grouped_keys: self.grouped_keys,
                takes_covered_rows,
                reducer,
                sql,
            }),
        };
        let mut results = (0..width).map(column);
        let output = |attribute: &TimeAttribute| {
            attribute.bound().map(|which| bound(which, width, &self.spec)).or_else(|| results.next())
        };
        physical.then(project(attributes.iter().filter_map(output), WINDOWED))
    }
}

impl Lowering {
    /// The rows of `node` as a stream, with no hidden columns but the stamps.
    pub(super) fn rows(&mut self, node: &AnnotatedPlan) -> Result<PhysicalNode> {
        let physical = self.lower(node)?;
        Ok(if node.stream_kind.spec().is_some() {
            physical.then(project((0..node.attributes.len()).map(column), STAMPS))
        } else {
            physical
        })
    }

    /// The rows of `node` in the order of `time`, at least within equal `keys`. They carry their rank among equal
    /// times, then the time.
    pub(super) fn ordered(
        &mut self,
        node: &AnnotatedPlan,
        time: &Expr,
        keys: &[Expr],
        breaks_ties: bool,
    ) -> Result<PhysicalNode> {
        let columns = keys.iter().filter_map(|key| node.columns().index(key));
        let keys = columns.map(|column| Key(column, node.plan.schema().field(column).data_type().clone())).collect();
        let time = cast(session::compile(time, node.plan.schema())?, DataType::Int64);
        Ok(self
            .rows(node)?
            .then(project((0..node.attributes.len()).map(column).chain([time]), STAMPS))
            .then(Ordering { breaks_ties, keys }))
    }

    /// The rows of `node`, which has a window, at the close of each.
    fn closed(&mut self, node: &AnnotatedPlan) -> Result<PhysicalNode> {
        match node.stream_kind {
            StreamKind::Open { .. } => {
                Ok(top_n::closed_rows(self, node, None)?
                    .then(project((0..node.attributes.len()).map(column), WINDOWED)))
            }
            _ => self.lower(node),
        }
    }

    pub(super) fn lower(&mut self, node: &AnnotatedPlan) -> Result<PhysicalNode> {
        match (&node.stream_kind, node.plan) {
            (StreamKind::Constant, _) => {
                Err(Error::invalid("a continuous query must read a stream, a view or another query"))
            }
            (StreamKind::Closed { in_batch: true, .. }, _) => per_window::lower(self, node),
            (StreamKind::Open { .. }, _) if node.stream_kind.is_session() => self.closed(node),
            (_, LogicalPlan::TableScan(scan)) => {
                let Relation { name, streams, .. } = Relation::of(scan)?;
                let source = self.sources.iter().position(|(source, _)| source == name).unwrap_or_else(|| {
                    self.sources.push((name.clone(), *streams));
                    self.sources.len() - 1
                });
                let columns = scan.projection.clone().unwrap_or_else(|| (0..node.attributes.len()).collect());
                Ok(PhysicalNode::Source(source).then(project(columns.into_iter().map(column), STAMPS)))
            }
            (_, LogicalPlan::Aggregate(call)) => aggregate::lower(self, call, node),
            (_, LogicalPlan::Window(window)) => over::lower(self, window, node),
            (_, LogicalPlan::Join(join)) if lookup::kind(join, &node.inputs[0], &node.inputs[1]).is_none() => {
                stream_join::lower(self, join, node)
            }
            (_, plan) if let Some(pattern) = PatternNode::of(plan) => pattern.lower(self, &node.inputs[0]),
            (stream_kind, LogicalPlan::Union(_)) => {
                let input = |input| match stream_kind {
                    StreamKind::Rows => self.rows(input),
                    StreamKind::Closed { .. } => self.closed(input),
                    _ => self.lower(input),
                };
                Ok(PhysicalNode::Operator(
                    Arc::new(Stateless::Union),
                    node.inputs.iter().map(input).collect::<Result<_>>()?,
                ))
            }
            (_, plan) if let Some(window) = WindowNode::of(plan) => self.copied_into_windows(window, &node.inputs[0]),
            (stream_kind, _) => {
                let bounds = vec![DataType::Int64; if stream_kind.spec().is_some() { WINDOWED - STAMPS } else { 0 }];
                step(self.lower(node.streaming_input())?, node, &bounds, false)
            }
        }
    }

    fn copied_into_windows(&mut self, window: &WindowNode, input: &AnnotatedPlan) -> Result<PhysicalNode> {
        let assigner = match &window.spec.windows {
            Windows::Aligned(WindowAssigner::SinceStart { .. }) | Windows::Session { .. } => {
                return Err(Error::unsupported(
                    "in CUMULATE without a size, a row is in endless windows; aggregate its rows before any UNION, and use \
                     window_start and window_end only in GROUP BY and after it",
                ));
            }
            Windows::Aligned(assigner) => assigner.clone(),
        };
        let (kept, time) = (window.kept.iter().map(|&index| column(index)), event_time(window)?);
        let bounds = [Bound::Start, Bound::End, Bound::Time].map(|which| bound(which, window.kept.len(), &window.spec));
        Ok(self
            .rows(input)?
            .then(project(kept.chain([time]), STAMPS))
            .then(Stateless::Assign { assigner, sql: window.spec.sql.clone() })
            .then(project((0..window.kept.len()).map(column).chain(bounds), WINDOWED)))
    }

    /// The rows of `node`, which are open, for a reducer that needs their bounds or does not.
    pub(super) fn feed(&mut self, node: &AnnotatedPlan, needs_bounds: bool) -> Result<WindowInput> {
        let StreamKind::Open { spec, sliceable } = &node.stream_kind else {
            return Err(Error::internal("a window without open rows"));
        };
        let is_sliced = *sliceable && !needs_bounds;
        let (physical, mut carried) =
            if is_sliced { self.sliced(node)? } else { (self.lower(node)?, vec![DataType::Int64; 2]) };
        let types = types(node, &carried, is_sliced);
        let hidden = carried.len() + STAMPS;
        carried.pop();
        let locator = if is_sliced { Locator::Time } else { Locator::Bounds };
        Ok(WindowInput {
            physical,
            spec: Arc::clone(spec),
            locator,
            partition_keys: carried,
            grouped_keys: Vec::new(),
            types,
            hidden,
        })
    }

    /// The rows of `node` once each, with NULL for their bounds. Before the stamps they carry the keys of a session
    /// and the event time, whose types this returns too.
    fn sliced(&mut self, node: &AnnotatedPlan) -> Result<(PhysicalNode, Vec<DataType>)> {
        let Some(window) = WindowNode::of(node.plan) else {
            let (physical, carried) = self.sliced(node.streaming_input())?;
            return Ok((step(physical, node, &carried, true)?, carried));
        };
        let schema = window.input.schema();
        let mut carried =
            window.partition_by.iter().map(|key| session::compile(key, schema)).collect::<Result<Vec<_>>>()?;
        carried.push(event_time(window)?);
        let types = carried.iter().map(|expr| expr.data_type(schema.as_arrow())).collect::<Result<_, _>>()?;
        let columns = window.kept.iter().map(|&index| column(index)).chain([(); 3].map(|()| lit(ScalarValue::Null)));
        Ok((self.rows(&node.inputs[0])?.then(project(columns.chain(carried), STAMPS)), types))
    }
}

fn event_time(window: &WindowNode) -> Result<Expression> {
    Ok(cast(session::compile(&window.time, window.input.schema())?, DataType::Int64))
}

/// The types of the columns of `node`, of those that it carries, and of the stamps.
pub(super) fn types(node: &AnnotatedPlan, carried: &[DataType], is_sliced: bool) -> Vec<DataType> {
    let fields = node.plan.schema().fields().iter().zip(&node.attributes);
    let visible =
        fields.map(
            |(field, attribute)| {
                if is_sliced && attribute.bound().is_some() { DataType::Null } else { field.data_type().clone() }
            },
        );
    visible.chain(carried.iter().cloned()).chain([DataType::UInt64, DataType::Int64]).collect()
}

/// For expressions on the ordered rows of `node`, once they have `width` columns before the time.
pub(super) fn ordered_inputs<'a>(node: &'a AnnotatedPlan<'a>, width: usize) -> Inputs<'a> {
    let rank = node.attributes.len();
    // No expression reads the columns between the rank and the time.
    let carried = [vec![DataType::Int64], vec![DataType::Null; width - rank - 1], vec![DataType::Int64]].concat();
    Inputs::new(node, &types(node, &carried, false), vec![width, rank], 0)
}

/// Adds `node`, which works row by row, to the stage of its input.
fn step(physical: PhysicalNode, node: &AnnotatedPlan, carried: &[DataType], is_sliced: bool) -> Result<PhysicalNode> {
    let (input, hidden) = (node.streaming_input(), carried.len() + STAMPS);
    let compile = |expr: &Expr| {
        input
            .columns()
            .index(expr)
            .map_or_else(|| session::compile(expr, input.plan.schema()), |index| Ok(column(index)))
    };
    Ok(match node.plan {
        LogicalPlan::SubqueryAlias(_) => physical,
        LogicalPlan::Join(join) => lookup::lower(physical, join, node, hidden)?,
        LogicalPlan::Projection(projection) => {
            physical.then(project(projection.expr.iter().map(compile).collect::<Result<Vec<_>>>()?, hidden))
        }
        LogicalPlan::Filter(filter) => {
            let sql = session::simplify(filter.predicate.clone(), input.plan.schema())?.human_display().to_string();
            physical.then(Stateless::Filter {
                predicate: compile(&filter.predicate.clone().cast_to(&DataType::Boolean, input.plan.schema())?)?,
                hidden,
                sql,
            })
        }
        LogicalPlan::Unnest(unnest) => {
            physical.then(Stateless::Unnest(unnest_plan(unnest, types(input, carried, is_sliced))?))
        }
        other => return Err(Error::internal(format!("{} has no operator", other.display()))),
    })
}

/// `unnest` over a table of all the columns that its input has when it runs.
fn unnest_plan(unnest: &Unnest, types: Vec<DataType>) -> Result<BatchPlan> {
    let (input, scan) = Input::scan("input", types.into_iter())?;
    let renamed =
        |column: &Column| Ok(Column::from_name(format!("c{}", unnest.input.schema().index_of_column(column)?)));
    let mut options = unnest.options.clone();
    for recursion in &mut options.recursions {
        recursion.input_column = renamed(&recursion.input_column)?;
    }
    let columns = unnest.exec_columns.iter().map(renamed).collect::<Result<_>>()?;
    BatchPlan::new(&scan.unnest_columns_with_options(columns, options)?.build()?, vec![input])
}
