//! Annotates each node of a logical plan with its stream kind and its columns' time attributes, and refuses what cannot
//! stream.
//!
//! The rule behind each refusal: a result row must be final once the watermark has reached some time.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::{
    common::{NullEquality, tree_node::TreeNode},
    logical_expr::{Aggregate, Expr, GroupingSet, Join, JoinType, LogicalPlan, utils::grouping_set_to_exprlist},
};

use super::{
    Relation, RelationKind,
    lineage::{self, Verdict},
    lookup, over,
    pattern::PatternNode,
    sharing::SharedNode,
    stream_join,
    time_attribute::{Bound, Columns, Side, TimeAttribute},
    window_node::{WindowNode, WindowSpec},
};
use crate::{
    Error, Result,
    time::{WindowAssigner, Windows},
};

/// Says what a node emits, and when.
#[derive(Clone)]
pub(super) enum StreamKind {
    /// Rows that are written in the SQL, or those of a static table.
    Constant,
    /// Rows as they come.
    Rows,
    /// Rows as they come, each in its windows. While no expression needs their bounds they are `sliceable`: one
    /// row can stand for all its windows.
    Open { spec: Arc<WindowSpec>, sliceable: bool },
    /// The rows of each window at its close. With `in_batch`, the node needs a whole window at once.
    Closed { spec: Arc<WindowSpec>, in_batch: bool },
}

impl StreamKind {
    pub(super) fn spec(&self) -> Option<&Arc<WindowSpec>> {
        match self {
            Self::Open { spec, .. } | Self::Closed { spec, .. } => Some(spec),
            Self::Constant | Self::Rows => None,
        }
    }

    pub(super) fn is_session(&self) -> bool {
        self.spec().is_some_and(|spec| matches!(spec.windows, Windows::Session { .. }))
    }
}

/// A node of a logical plan, with its stream kind and the time attribute of each of its columns.
pub(super) struct AnnotatedPlan<'a> {
    pub(super) plan: &'a LogicalPlan,
    pub(super) inputs: Vec<AnnotatedPlan<'a>>,
    pub(super) stream_kind: StreamKind,
    pub(super) attributes: Vec<TimeAttribute>,
}

impl AnnotatedPlan<'_> {
    pub(super) fn columns(&self) -> Columns<'_> {
        Columns { schema: self.plan.schema(), attributes: &self.attributes }
    }

    fn attributes_of<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>) -> Vec<TimeAttribute> {
        exprs.into_iter().map(|expr| self.columns().attribute(expr)).collect()
    }

    /// Returns the first input that is not constant.
    pub(super) fn streaming_input(&self) -> &Self {
        self.inputs.iter().find(|input| !matches!(input.stream_kind, StreamKind::Constant)).unwrap_or(self)
    }

    fn stream_attributes(&self) -> Vec<TimeAttribute> {
        self.attributes.iter().map(|attribute| attribute.as_rows()).collect()
    }

    fn has_bound(&self, exprs: &[Expr]) -> bool {
        self.attributes_of(exprs).iter().any(|attribute| attribute.bound().is_some())
    }

    /// Returns the stream kind of a node that works on each of this one's windows as a whole.
    fn in_batch(&self, without_window: &str) -> Result<StreamKind> {
        let spec = self.stream_kind.spec().ok_or_else(|| Error::unsupported(without_window))?;
        Ok(StreamKind::Closed { spec: Arc::clone(spec), in_batch: true })
    }

    /// Returns the stream kind of a node that works on this one's rows one by one.
    fn row_by_row(&self, needs_bounds: bool) -> StreamKind {
        match self.stream_kind.clone() {
            // A session's bounds are not known until it closes.
            StreamKind::Open { spec, .. } if needs_bounds && self.stream_kind.is_session() => {
                StreamKind::Closed { spec, in_batch: true }
            }
            StreamKind::Open { spec, sliceable } => StreamKind::Open { spec, sliceable: sliceable && !needs_bounds },
            same => same,
        }
    }

    /// Returns the stream kind of a node that works row by row and can leave rows out.
    fn dropping_rows(&self, needs_bounds: bool) -> StreamKind {
        self.row_by_row(needs_bounds || self.stream_kind.spec().is_some_and(|spec| spec.is_bare_session))
    }
}

const USE_A_WINDOW: &str = "read FROM TUMBLE(stream, time_column, INTERVAL '1' MINUTE)";

pub(super) fn plan(plan: &LogicalPlan) -> Result<AnnotatedPlan<'_>> {
    for expr in plan.expressions() {
        if expr.exists(|expr| {
            Ok(matches!(expr, Expr::Exists(_) | Expr::InSubquery(_) | Expr::ScalarSubquery(_) | Expr::SetComparison(_)))
        })? {
            return Err(Error::unsupported(
                "a subquery is not supported in this place; write it as a join on the window",
            ));
        }
    }
    let inputs = plan.inputs().into_iter().map(self::plan).collect::<Result<Vec<_>>>()?;
    let (stream_kind, mut attributes) = match plan {
        LogicalPlan::TableScan(scan) if let Ok(relation) = Relation::of(scan) => {
            let all = || (0..relation.columns.fields().len()).collect();
            let attribute =
                |column| if relation.times.contains(&column) { TimeAttribute::EventTime } else { TimeAttribute::Plain };
            (StreamKind::Rows, scan.projection.clone().unwrap_or_else(all).into_iter().map(attribute).collect())
        }
        _ if let Some(node) = WindowNode::of(plan) => window_function(node, &inputs[0])?,
        _ if let Some(node) = PatternNode::of(plan) => (StreamKind::Rows, node.attributes(&inputs[0])?),
        _ if inputs.iter().all(|input| matches!(input.stream_kind, StreamKind::Constant)) => {
            (StreamKind::Constant, Vec::new())
        }
        LogicalPlan::Join(join) => self::join(join, &inputs[0], &inputs[1])?,
        LogicalPlan::Union(_) => union(&inputs)?,
        _ => single_input(plan, &inputs[0])?,
    };
    attributes.resize(plan.schema().fields().len(), TimeAttribute::Plain);
    if matches!(stream_kind, StreamKind::Closed { .. }) || stream_kind.is_session() {
        attributes = attributes.into_iter().map(TimeAttribute::closed).collect();
    }
    Ok(AnnotatedPlan { plan, inputs, stream_kind, attributes })
}

/// Annotates a node with one input. Any columns beyond the returned attributes are plain.
fn single_input(plan: &LogicalPlan, input: &AnnotatedPlan) -> Result<(StreamKind, Vec<TimeAttribute>)> {
    let same_attributes = input.attributes.clone();
    Ok(match plan {
        LogicalPlan::SubqueryAlias(_) => (input.stream_kind.clone(), same_attributes),
        _ if SharedNode::of(plan).is_some() => (input.stream_kind.clone(), same_attributes),
        LogicalPlan::Filter(filter) => {
            (input.dropping_rows(input.columns().uses_bounds(&filter.predicate)), same_attributes)
        }
        LogicalPlan::Projection(projection) => {
            let needs_bounds = projection.expr.iter().any(|expr| input.columns().computes_with_bounds(expr));
            (input.row_by_row(needs_bounds), input.attributes_of(&projection.expr))
        }
        LogicalPlan::Unnest(unnest) => (
            input.dropping_rows(false),
            unnest.dependency_indices.iter().map(|&column| input.attributes[column]).collect(),
        ),
        LogicalPlan::Aggregate(aggregate) => self::aggregate(aggregate, input)?,
        LogicalPlan::Window(window) => {
            let is_within_window = |call: &Expr| matches!(call.clone().unalias(), Expr::WindowFunction(call) if input.has_bound(&call.params.partition_by));
            if window.window_expr.iter().all(is_within_window) {
                (input.in_batch("")?, same_attributes)
            } else if over::event_time(window, input).is_some() {
                (StreamKind::Rows, input.stream_attributes())
            } else {
                window.window_expr.iter().try_for_each(|call| match &call.clone().unalias() {
                    Expr::WindowFunction(call) if let [sort] = &call.params.order_by[..] => {
                        check_watermark(&sort.expr, input)
                    }
                    _ => Ok(()),
                })?;
                return Err(Error::unsupported(
                    "OVER across windows, or on a stream, must be ordered by the event time alone, ascending, which for the \
                     results of a window is window_time; for any other order, add a window and PARTITION BY window_start",
                ));
            }
        }
        LogicalPlan::Sort(_) => (
            input.in_batch(&format!("ORDER BY needs a window, as a stream has no end; {USE_A_WINDOW}"))?,
            same_attributes,
        ),
        LogicalPlan::Limit(_) => {
            (input.in_batch(&format!("LIMIT needs a window to apply to; {USE_A_WINDOW}"))?, same_attributes)
        }
        other => {
            let description = other.display().to_string();
            let name = description.split(':').next().unwrap_or_default();
            return Err(Error::unsupported(format!("{name} is not supported in a continuous query")));
        }
    })
}

/// Fails with the clause to add, if `time` is a TIMESTAMP column of a stream that has no WATERMARK.
pub(super) fn check_watermark(time: &Expr, input: &AnnotatedPlan) -> Result<()> {
    let passes_on = |expr: &Expr| match expr {
        Expr::Column(_) | Expr::Alias(_) => Verdict::AskOperands,
        _ => Verdict::No,
    };
    let mut refusal = None;
    lineage::any(time, [input.plan], passes_on, |stream, column| {
        let field = stream.columns.field(column);
        if matches!((&stream.kind, field.data_type()), (RelationKind::Stream, DataType::Timestamp(..)))
            && stream.times.is_empty()
        {
            let is_plain = field.name().starts_with(char::is_alphabetic)
                && field.name().chars().all(|c| c.is_alphanumeric() || c == '_');
            let stream = &stream.name;
            let column = if is_plain { field.name().clone() } else { format!("`{}`", field.name()) };
            refusal = Some(Error::invalid(format!(
                "{column} is not an event time, as the stream {stream} has no watermark; add this after its columns: \
                 WATERMARK FOR {column} AS {column} - INTERVAL '5' SECOND"
            )));
        }
        refusal.is_some()
    });
    refusal.map_or(Ok(()), Err)
}

fn window_function(node: &WindowNode, input: &AnnotatedPlan) -> Result<(StreamKind, Vec<TimeAttribute>)> {
    if input.columns().attribute(&node.time).as_rows() != TimeAttribute::EventTime {
        check_watermark(&node.time, input)?;
        let column = node.time.try_as_col().map_or("the column", |column| &column.name);
        let way_out =
            "use the column of the stream's WATERMARK FOR, unchanged, or the window_time of an earlier window";
        return Err(Error::invalid(format!(
            "{column} is not an event time, so no window over it could close; {way_out}"
        )));
    }
    let kept = node.kept.iter().map(|&column| input.attributes[column].as_rows());
    let attributes = kept.chain([Bound::Start, Bound::End, Bound::Time].map(TimeAttribute::Bound)).collect();
    Ok((StreamKind::Open { spec: Arc::clone(&node.spec), sliceable: true }, attributes))
}

/// Returns whether the keys or the calls of `aggregate` need the values of its input's bounds.
pub(super) fn aggregate_needs_bounds(aggregate: &Aggregate, input: &AnnotatedPlan) -> Result<bool> {
    let keys = grouping_set_to_exprlist(&aggregate.group_expr)?;
    Ok(keys.into_iter().chain(&aggregate.aggr_expr).any(|expr| input.columns().computes_with_bounds(expr)))
}

fn aggregate(aggregate: &Aggregate, input: &AnnotatedPlan) -> Result<(StreamKind, Vec<TimeAttribute>)> {
    let Some(spec) = input.stream_kind.spec().cloned() else {
        return Err(Error::unsupported(format!(
            "an aggregate or DISTINCT without a window would have to take back its results; {USE_A_WINDOW} and GROUP BY \
             window_start, or FROM CUMULATE(stream, time_column, INTERVAL '1' MINUTE) for running totals"
        )));
    };
    let keys = grouping_set_to_exprlist(&aggregate.group_expr)?;
    let bounds: Vec<&Expr> =
        keys.iter().copied().filter(|key| input.columns().attribute(key).bound().is_some()).collect();
    let is_within_window = match aggregate.group_expr.as_slice() {
        [Expr::GroupingSet(GroupingSet::GroupingSets(sets))] => {
            sets.iter().all(|set| bounds.iter().all(|bound| set.contains(bound)))
        }
        // ROLLUP and CUBE have a set without keys.
        [Expr::GroupingSet(_)] => false,
        _ => true,
    };
    if bounds.is_empty() || !is_within_window {
        return Err(Error::unsupported(
            "an aggregate or DISTINCT across windows would have to take back its results; GROUP BY window_start, outside \
             any ROLLUP, or put a longer TUMBLE or CUMULATE over window_time",
        ));
    }
    let in_batch = !matches!(input.row_by_row(aggregate_needs_bounds(aggregate, input)?), StreamKind::Open { .. });
    Ok((StreamKind::Closed { spec, in_batch }, input.attributes_of(keys)))
}

fn join(join: &Join, left: &AnnotatedPlan, right: &AnnotatedPlan) -> Result<(StreamKind, Vec<TimeAttribute>)> {
    use JoinType::*;
    let stream_kind = match (&left.stream_kind, &right.stream_kind) {
        _ if let Some((_, is_table_first)) = lookup::kind(join, left, right) => {
            let stream = if is_table_first { right } else { left };
            let mut exprs = join.on.iter().flat_map(|(left, right)| [left, right]).chain(&join.filter);
            stream.dropping_rows(exprs.any(|expr| stream.columns().uses_bounds(expr)))
        }
        (StreamKind::Rows, StreamKind::Constant) | (StreamKind::Constant, StreamKind::Rows) => {
            let way_out = "put the stream on the left of a JOIN or a LEFT JOIN, write NOT IN as NOT EXISTS, keep IN and EXISTS \
                           from under an OR, and compare keys with =";
            return Err(Error::unsupported(format!(
                "this join of a stream and static rows is not supported; {way_out}"
            )));
        }
        (StreamKind::Rows, _) | (_, StreamKind::Rows) => {
            if let Err(error) = stream_join::bounds(join, left, right) {
                let condition = join.filter.as_ref().map(Expr::column_refs).unwrap_or_default();
                for column in condition {
                    let column = Expr::Column(column.clone());
                    [left, right].into_iter().try_for_each(|side| check_watermark(&column, side))?;
                }
                return Err(error);
            }
            let side = |input: &AnnotatedPlan, missed_in| {
                if [missed_in, Full].contains(&join.join_type) {
                    vec![TimeAttribute::Plain; input.attributes.len()]
                } else {
                    input.stream_attributes()
                }
            };
            return Ok((StreamKind::Rows, [side(left, Right), side(right, Left)].concat()));
        }
        (_, StreamKind::Constant) if matches!(join.join_type, Inner | Left | LeftSemi | LeftAnti | LeftMark) => {
            left.in_batch("")?
        }
        (StreamKind::Constant, _) if matches!(join.join_type, Inner | Right | RightSemi | RightAnti | RightMark) => {
            right.in_batch("")?
        }
        (StreamKind::Constant, _) | (_, StreamKind::Constant) => {
            return Err(Error::unsupported(
                "a join that keeps the unmatched rows of a static table is not supported; CROSS JOIN them to the windows first",
            ));
        }
        _ => check_same_window(join, left, right).and_then(|()| left.in_batch(""))?,
    };
    let or_null = |input: &AnnotatedPlan, side| {
        input.attributes.iter().map(|attribute| attribute.or_null(side)).collect::<Vec<_>>()
    };
    let attributes = match join.join_type {
        LeftSemi | LeftAnti | LeftMark => left.attributes.clone(),
        RightSemi | RightAnti | RightMark => right.attributes.clone(),
        Inner => [&left.attributes[..], &right.attributes].concat(),
        Left => [&left.attributes[..], &or_null(right, None)].concat(),
        Right => [&or_null(left, None)[..], &right.attributes].concat(),
        Full => [or_null(left, Some(Side::Left)), or_null(right, Some(Side::Right))].concat(),
    };
    Ok((stream_kind, attributes))
}

fn check_same_window(join: &Join, left: &AnnotatedPlan, right: &AnnotatedPlan) -> Result<()> {
    let [windows, others] = [left, right].map(|side| side.stream_kind.spec().map(|spec| &spec.windows));
    if windows != others {
        return Err(Error::unsupported("a join of different windows is not supported; give both sides the same one"));
    }
    let is_equated = |bound| {
        let nulls_differ = join.null_equality == NullEquality::NullEqualsNothing;
        let is_it = |attribute: TimeAttribute| {
            Some(bound) == if nulls_differ { attribute.bound_if_any() } else { attribute.bound() }
        };
        join.on.iter().any(|(left_key, right_key)| {
            is_it(left.columns().attribute(left_key)) && is_it(right.columns().attribute(right_key))
        })
    };
    let same_start = is_equated(Bound::Start);
    let same_end = is_equated(Bound::End) || is_equated(Bound::Time);
    let is_within_window = match windows {
        Some(Windows::Aligned(WindowAssigner::Sliding { .. })) => same_start || same_end,
        Some(Windows::Aligned(_)) => same_end,
        _ => same_start && same_end,
    };
    if !is_within_window {
        let way_out = "require that window_start and window_end are equal on both sides, or make one side a query of its \
                       own, and join its results with time bounds on window_time";
        return Err(Error::unsupported(format!("a join or a subquery across windows is not supported; {way_out}")));
    }
    Ok(())
}

fn union(inputs: &[AnnotatedPlan]) -> Result<(StreamKind, Vec<TimeAttribute>)> {
    if inputs.iter().any(|input| matches!(input.stream_kind, StreamKind::Constant)) {
        return Err(Error::unsupported(
            "a UNION of a stream with constant rows is not supported; INSERT them into a stream",
        ));
    }
    let all = |is_alike: fn(&StreamKind) -> bool| {
        let windows = |input: &'_ AnnotatedPlan| input.stream_kind.spec().map(|spec| spec.windows.clone());
        inputs.iter().all(|input| is_alike(&input.stream_kind) && windows(input) == windows(&inputs[0]))
    };
    let stream_kind = match inputs[0].stream_kind.spec().cloned() {
        Some(spec)
            if all(|stream_kind| matches!(stream_kind, StreamKind::Open { .. }) && !stream_kind.is_session()) =>
        {
            StreamKind::Open { spec, sliceable: false }
        }
        Some(spec) if all(|_| true) => StreamKind::Closed { spec, in_batch: false },
        _ => StreamKind::Rows,
    };
    let attribute = |input: &AnnotatedPlan, column: usize| match stream_kind {
        StreamKind::Rows => input.attributes[column].as_rows(),
        _ => input.attributes[column],
    };
    let agreed = |column| {
        Some(attribute(&inputs[0], column))
            .filter(|&first| inputs.iter().all(|input| attribute(input, column) == first))
    };
    let attributes =
        (0..inputs[0].attributes.len()).map(|column| agreed(column).unwrap_or(TimeAttribute::Plain)).collect();
    Ok((stream_kind, attributes))
}
