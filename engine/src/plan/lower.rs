//! Lowers an annotated plan to a physical one.
//!
//! The operator of a node emits the node's columns as its visible ones. Its hidden columns follow from the stream kind.

use std::{collections::BTreeSet, sync::Arc};

use arrow::datatypes::DataType;
use datafusion::{
    common::{Column, ScalarValue},
    logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, Unnest},
    physical_expr::expressions::{self, BinaryExpr, CastExpr, lit},
};

use super::{
    Relation, Settings, aggregate,
    annotate::{AnnotatedPlan, StreamKind},
    calls::Inputs,
    lookup, origin, over,
    pattern::PatternNode,
    per_window,
    sharing::{SharedNode, SharedSubplans},
    stream_join,
    time_attribute::{Bound, TimeAttribute},
    top_n,
    window_node::{WindowNode, WindowSpec},
};
use crate::{
    Error, Result,
    aggregate::{Aggregation, Reducer},
    operator::{
        BatchPlan, HiddenOutput, Input, KeyColumn, Locator, OneGroup, SessionFactory, Stateless, TemporalSortFactory,
        WindowFactory,
    },
    pipeline::{Leaf, PhysicalNode, SourceColumns},
    session::{self, Expression},
    time::{Time, WindowAssigner, Windows, show_time, timestamp_type},
};

/// The types of the hidden bounds of a window.
const BOUND_TYPES: &[DataType] = &[DataType::Int64, DataType::Int64];

/// A stream or a query that a plan reads.
pub(super) struct Source {
    pub(super) name: String,
    /// The number of streams behind it.
    pub(super) streams: usize,
    pub(super) columns: SourceColumns,
}

/// Lowers a whole query, and also returns its sources.
pub(super) fn query(root: &AnnotatedPlan, settings: Settings) -> Result<(PhysicalNode, Vec<Source>)> {
    let Settings { state_ttl, start } = settings;
    let mut lowering = Lowering { sources: Vec::new(), shared: SharedSubplans::default(), state_ttl, start };
    let mut physical = lowering.rows(root)?;
    physical.set_origin(&origin::of(root.plan, start)?.into());
    Ok((lowering.shared.bind(physical), lowering.sources))
}

pub(super) fn column(index: usize) -> Expression {
    Arc::new(expressions::Column::new("", index))
}

pub(super) fn cast(expr: Expression, to: DataType) -> Expression {
    Arc::new(CastExpr::new(expr, to, None))
}

/// Returns a projection that keeps the hidden columns of its input.
pub(super) fn project(exprs: impl IntoIterator<Item = Expression>) -> Stateless {
    Stateless::Project { exprs: exprs.into_iter().collect(), hidden: HiddenOutput::Unchanged }
}

/// Returns a projection that drops all hidden columns but the stamps.
pub(super) fn project_to_rows(exprs: impl IntoIterator<Item = Expression>) -> Stateless {
    Stateless::Project { exprs: exprs.into_iter().collect(), hidden: HiddenOutput::OnlyStamps }
}

/// Returns a projection that also computes the hidden `keys` and event `time`, for an operator that works by time.
pub(super) fn project_timed(
    visible: impl IntoIterator<Item = Expression>,
    keys: Vec<Expression>,
    time: Expression,
) -> Stateless {
    let mut exprs: Vec<Expression> = visible.into_iter().collect();
    let hidden = HiddenOutput::Timed { keys: exprs.len()..exprs.len() + keys.len() };
    exprs.extend(keys);
    exprs.push(time);
    Stateless::Project { exprs, hidden }
}

/// Returns an expression for a bound of the window, whose hidden start is in column `start` of the flat form.
fn bound(bound: Bound, start: usize, spec: &WindowSpec) -> Expression {
    let micros: Expression = match bound {
        Bound::Start => column(start),
        Bound::End => column(start + 1),
        Bound::Time => Arc::new(BinaryExpr::new(column(start + 1), Operator::Minus, lit(1_i64))),
    };
    cast(micros, timestamp_type(spec.windows.zone()))
}

pub(super) struct Lowering {
    sources: Vec<Source>,
    pub(super) shared: SharedSubplans,
    start: Option<Time>,
    /// How long a key's state outlives its last row, where nothing else frees it.
    pub(super) state_ttl: Option<i64>,
}

/// The open rows of a node on their way into a window operator.
pub(super) struct WindowInput {
    physical: PhysicalNode,
    spec: Arc<WindowSpec>,
    locator: Locator,
    partition_keys: Vec<DataType>,
    /// The partition keys of a session that the reducer also groups by.
    pub(super) grouped_keys: Vec<KeyColumn>,
    /// The index of each of those among the partition keys, in the order of GROUP BY and with its repeats.
    pub(super) grouped_partition_keys: Vec<usize>,
    one_group: Option<OneGroup>,
    reads_a_source_twice: bool,
    /// The types of the columns of the flat form.
    pub(super) types: Vec<DataType>,
    /// The column of the flat form that has the arrival.
    pub(super) arrival: usize,
}

impl WindowInput {
    /// Returns the types of the keys that the operator puts before the reducer's input.
    pub(super) fn added_keys(&self) -> Vec<DataType> {
        if matches!(self.spec.windows, Windows::Session { .. }) { vec![DataType::Int64] } else { Vec::new() }
    }

    /// Notes whether `aggregation` makes one group of each session.
    pub(super) fn find_one_group(&mut self, aggregation: &Aggregation) {
        let Some((session, keys)) = aggregation.keys.split_first() else { return };
        let grouped = &self.grouped_partition_keys;
        let is_one_group = matches!(self.spec.windows, Windows::Session { .. })
            && aggregation.sets.is_empty()
            && keys.iter().eq(grouped.iter().map(|&index| &self.partition_keys[index]))
            && (0..self.partition_keys.len()).all(|index| grouped.contains(&index));
        if is_one_group {
            let reducer = Arc::new(Aggregation { keys: vec![session.clone()], ..aggregation.clone() });
            self.one_group = Some(OneGroup { reducer, omitted_keys: grouped.clone() });
        }
    }

    /// Adds the operator that feeds `inputs` to `reducer`, window by window. Its output has a column for each of
    /// `attributes`. Those that are no bounds are taken in turn from the `width` columns of the reducer's result.
    pub(super) fn reduce(
        self,
        inputs: Vec<Expression>,
        reducer: Arc<dyn Reducer>,
        width: usize,
        attributes: &[TimeAttribute],
    ) -> PhysicalNode {
        let physical = self.physical.then(project(inputs));
        let sql = self.spec.sql.clone();
        let physical = match self.spec.windows.clone() {
            Windows::Aligned(assigner) => {
                physical.then(WindowFactory { assigner, locator: self.locator, reducer, sql })
            }
            Windows::Session { gap } => physical.then(SessionFactory {
                gap,
                partition_keys: self.partition_keys,
                grouped_keys: self.grouped_keys,
                grouped_partition_keys: BTreeSet::from_iter(self.grouped_partition_keys).into_iter().collect(),
                one_group: self.one_group,
                takes_covered_rows: !self.reads_a_source_twice,
                reducer,
                sql,
            }),
        };
        let mut results = (0..width).map(column);
        let output = |attribute: &TimeAttribute| {
            attribute.bound().map(|which| bound(which, width, &self.spec)).or_else(|| results.next())
        };
        physical.then(project(attributes.iter().filter_map(output)))
    }
}

impl Lowering {
    /// Lowers `node` to a stream of rows, with no hidden columns but the stamps.
    pub(super) fn rows(&mut self, node: &AnnotatedPlan) -> Result<PhysicalNode> {
        let physical = self.lower(node)?;
        Ok(if node.stream_kind.spec().is_some() {
            physical.then(project_to_rows((0..node.attributes.len()).map(column)))
        } else {
            physical
        })
    }

    /// Lowers `node`, and sorts its rows by `time`, at least within equal `keys`. The rows are timed, and have their
    /// rank among equal times as a further column.
    pub(super) fn ordered(
        &mut self,
        node: &AnnotatedPlan,
        time: &Expr,
        keys: &[Expr],
        breaks_ties: bool,
    ) -> Result<PhysicalNode> {
        let columns = keys.iter().filter_map(|key| node.columns().index(key));
        let keys = columns
            .map(|index| KeyColumn { index, data_type: node.plan.schema().field(index).data_type().clone() })
            .collect();
        let time = cast(session::compile(time, node.plan.schema())?, DataType::Int64);
        Ok(self
            .rows(node)?
            .then(project_timed((0..node.attributes.len()).map(column), Vec::new(), time))
            .then(TemporalSortFactory { breaks_ties, keys }))
    }

    /// Lowers `node`, which has a window, so that its rows are emitted when their window closes.
    fn closed(&mut self, node: &AnnotatedPlan) -> Result<PhysicalNode> {
        match node.stream_kind {
            StreamKind::Open { .. } => {
                Ok(top_n::closed_rows(self, node, None)?.then(project((0..node.attributes.len()).map(column))))
            }
            _ => self.lower(node),
        }
    }

    pub(super) fn lower(&mut self, node: &AnnotatedPlan) -> Result<PhysicalNode> {
        let mut physical = self.lower_node(node)?;
        physical.set_origin(&origin::of(node.plan, self.start)?.into());
        Ok(physical)
    }

    fn lower_node(&mut self, node: &AnnotatedPlan) -> Result<PhysicalNode> {
        match (&node.stream_kind, node.plan) {
            (StreamKind::Constant, _) => {
                Err(Error::invalid("a continuous query must read a stream, a view or another query"))
            }
            (_, plan) if SharedNode::of(plan).is_some() => self.once(&node.inputs[0]),
            (StreamKind::Closed { in_batch: true, .. }, _) => per_window::lower(self, node),
            (StreamKind::Open { .. }, _) if node.stream_kind.is_session() => self.closed(node),
            (_, LogicalPlan::TableScan(scan)) => {
                let columns = scan.projection.clone().unwrap_or_else(|| (0..node.attributes.len()).collect());
                self.scan(Relation::of(scan)?, &columns)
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
                Ok(PhysicalNode::new(Stateless::Union, node.inputs.iter().map(input).collect::<Result<_>>()?))
            }
            (_, plan) if let Some(window) = WindowNode::of(plan) => self.copied_into_windows(window, &node.inputs[0]),
            (stream_kind, _) => {
                let bounds: &[DataType] = if stream_kind.spec().is_some() { BOUND_TYPES } else { &[] };
                step(self.lower(node.streaming_input())?, node, bounds, false)
            }
        }
    }

    /// Lowers `subplan` on its first use, and returns a leaf that reads it.
    fn once(&mut self, subplan: &AnnotatedPlan) -> Result<PhysicalNode> {
        if let Some(reader) = self.shared.read(subplan.plan) {
            return Ok(reader);
        }
        let physical = self.lower(subplan)?;
        Ok(self.shared.add(subplan.plan, physical))
    }

    /// Reads the `columns` with these indices from `relation`.
    fn scan(&mut self, relation: &Relation, columns: &[usize]) -> Result<PhysicalNode> {
        let (whole, columns) = relation.in_whole(columns);
        let Relation { name, streams, first_names, times, .. } = whole;
        let index = self.sources.iter().position(|source| source.name == *name).unwrap_or_else(|| {
            let columns = SourceColumns {
                columns: Arc::clone(&whole.columns),
                first_names: first_names.clone(),
                read: [].into(),
            };
            self.sources.push(Source { name: name.clone(), streams: *streams, columns });
            self.sources.len() - 1
        });
        let read = &mut self.sources[index].columns.read;
        read.extend(&columns);
        let mut physical = PhysicalNode::Leaf(Leaf::Source(index));
        if let Some(start) = self.start {
            let untimed = || Error::invalid(format!("{name} has no event time to start at; write start = 'earliest'"));
            let &time = times.first().ok_or_else(untimed)?;
            read.insert(time);
            physical = physical.then(Stateless::Filter {
                predicate: Arc::new(BinaryExpr::new(cast(column(time), DataType::Int64), Operator::GtEq, lit(start))),
                sql: format!("{} >= {}", whole.columns.field(time).name(), show_time(start)),
            });
        }
        Ok(physical.then(project(columns.into_iter().map(column))))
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
        let kept = window.kept.iter().map(|&index| column(index));
        let time = event_time(window)?;
        let bounds = [Bound::Start, Bound::End, Bound::Time].map(|which| bound(which, window.kept.len(), &window.spec));
        Ok(self
            .rows(input)?
            .then(project_timed(kept, Vec::new(), time))
            .then(Stateless::AssignWindows { assigner, sql: window.spec.sql.clone() })
            .then(project((0..window.kept.len()).map(column).chain(bounds))))
    }

    /// Lowers `node`, whose windows are open, as the input of a reducer. Unless that `needs_bounds`, rows are not
    /// copied.
    pub(super) fn window_input(&mut self, node: &AnnotatedPlan, needs_bounds: bool) -> Result<WindowInput> {
        let StreamKind::Open { spec, sliceable } = &node.stream_kind else {
            return Err(Error::internal("a window without open rows"));
        };
        let is_sliced = *sliceable && !needs_bounds;
        let (physical, mut carried) =
            if is_sliced { self.sliced(node)? } else { (self.lower(node)?, BOUND_TYPES.to_vec()) };
        let types = types(node, &carried, is_sliced);
        let arrival = node.attributes.len() + carried.len();
        // Sliced rows carry the keys of a session, followed by the event time.
        carried.pop();
        let locator = if is_sliced { Locator::Time } else { Locator::Bounds };
        Ok(WindowInput {
            reads_a_source_twice: self.shared.read_a_source_twice(vec![&physical]),
            physical,
            spec: Arc::clone(spec),
            locator,
            partition_keys: carried,
            grouped_keys: Vec::new(),
            grouped_partition_keys: Vec::new(),
            one_group: None,
            types,
            arrival,
        })
    }

    /// Lowers `node` so that each row stands for all its windows, and has NULL for their bounds. The rows are timed,
    /// with the keys of a session. Also returns the types of those keys and of the time.
    fn sliced(&mut self, node: &AnnotatedPlan) -> Result<(PhysicalNode, Vec<DataType>)> {
        let Some(window) = WindowNode::of(node.plan) else {
            let (physical, carried) = self.sliced(node.streaming_input())?;
            return Ok((step(physical, node, &carried, true)?, carried));
        };
        let schema = window.input.schema();
        let keys = window.partition_by.iter().map(|key| session::compile(key, schema)).collect::<Result<Vec<_>>>()?;
        let time = event_time(window)?;
        let types =
            keys.iter().chain([&time]).map(|expr| expr.data_type(schema.as_arrow())).collect::<Result<_, _>>()?;
        let columns = window.kept.iter().map(|&index| column(index)).chain([(); 3].map(|()| lit(ScalarValue::Null)));
        Ok((self.rows(&node.inputs[0])?.then(project_timed(columns, keys, time)), types))
    }
}

fn event_time(window: &WindowNode) -> Result<Expression> {
    Ok(cast(session::compile(&window.time, window.input.schema())?, DataType::Int64))
}

/// Returns the types of the flat form: those of the columns of `node`, the `carried` hidden ones, and the stamps.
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

/// Returns a collector of expressions on the sorted rows of `node`, once those have `width` visible columns.
pub(super) fn ordered_inputs<'a>(node: &'a AnnotatedPlan<'a>, width: usize) -> Inputs<'a> {
    let rank = node.attributes.len();
    // No expression reads the columns between the rank and the time.
    let carried = [vec![DataType::Int64], vec![DataType::Null; width - rank - 1], vec![DataType::Int64]].concat();
    Inputs::new(node, &types(node, &carried, false), vec![width, rank], 0)
}

/// Adds `node`, which works row by row, on top of its `physical` input.
fn step(physical: PhysicalNode, node: &AnnotatedPlan, carried: &[DataType], is_sliced: bool) -> Result<PhysicalNode> {
    let input = node.streaming_input();
    let compile = |expr: &Expr| {
        input
            .columns()
            .index(expr)
            .map_or_else(|| session::compile(expr, input.plan.schema()), |index| Ok(column(index)))
    };
    Ok(match node.plan {
        LogicalPlan::SubqueryAlias(_) => physical,
        LogicalPlan::Join(join) => lookup::lower(physical, join, node)?,
        LogicalPlan::Projection(projection) => {
            physical.then(project(projection.expr.iter().map(compile).collect::<Result<Vec<_>>>()?))
        }
        LogicalPlan::Filter(filter) => {
            let sql = session::simplify(filter.predicate.clone(), input.plan.schema())?.human_display().to_string();
            physical.then(Stateless::Filter {
                predicate: compile(&filter.predicate.clone().cast_to(&DataType::Boolean, input.plan.schema())?)?,
                sql,
            })
        }
        LogicalPlan::Unnest(unnest) => {
            physical.then(Stateless::Unnest(unnest_plan(unnest, types(input, carried, is_sliced))?))
        }
        other => return Err(Error::internal(format!("{} has no operator", other.display()))),
    })
}

/// Plans `unnest` over a table that has the flat form of its input.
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
