//! Joins of streams without a window, which need bounds on the distance between the times of their rows.

use std::{ops::RangeInclusive, sync::Arc};

use arrow::datatypes::{DataType, IntervalMonthDayNano};
use datafusion::{
    common::{
        Column, NullEquality, ScalarValue,
        tree_node::{Transformed, TreeNode},
    },
    logical_expr::{
        BinaryExpr, Expr, Filter, Join, JoinType, LogicalPlan, Operator, lit,
        utils::{conjunction, split_conjunction},
    },
    optimizer::{OptimizerContext, OptimizerRule, push_down_filter::PushDownFilter},
};

use super::{
    annotate::{self, AnnotatedPlan, StreamKind},
    calls::Inputs,
    lookup,
    lower::{Lowering, cast, column, project_timed, types},
    time_attribute::{Columns, TimeAttribute},
};
use crate::{
    Error, Result,
    operator::{IntervalJoinFactory, JoinSide},
    pipeline::PhysicalNode,
    session,
    time::{DAY, Span, TIMESTAMP},
};

/// Moves the WHERE of each inner join of streams into the join or below it, where its bounds can be found. With
/// `state_ttl`, a join that still has none matches rows that are at most that far apart.
pub(super) fn prepare(plan: LogicalPlan, state_ttl: Option<i64>) -> Result<LogicalPlan> {
    let plan = plan.transform_down(push_filter)?.data;
    let Some(ttl) = state_ttl else { return Ok(plan) };
    Ok(plan.transform_up(|node| Ok(bound_by_ttl(node, ttl)?))?.data)
}

fn push_filter(node: LogicalPlan) -> datafusion::error::Result<Transformed<LogicalPlan>> {
    // A side that cannot be annotated is such a join itself, which has yet to get its part of the filter.
    let is_stream =
        |side: &Arc<LogicalPlan>| !annotate::plan(side).is_ok_and(|side| !matches!(side.stream_kind, StreamKind::Rows));
    let LogicalPlan::Filter(Filter { predicate, input, .. }) = &node else { return Ok(Transformed::no(node)) };
    let mut join = match input.as_ref() {
        LogicalPlan::Join(join)
            if join.join_type == JoinType::Inner && (is_stream(&join.left) || is_stream(&join.right)) =>
        {
            join.clone()
        }
        // Only a join further down that still lacks its bounds is a reason to move a filter.
        LogicalPlan::Join(_) | LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Filter(_)
            if annotate::plan(input).is_err() =>
        {
            return PushDownFilter::new().rewrite(node, &OptimizerContext::new());
        }
        _ => return Ok(Transformed::no(node)),
    };
    let mut terms = split_conjunction(predicate);
    for side in [&mut join.left, &mut join.right] {
        let own = terms.extract_if(.., |term| term.column_refs().iter().all(|column| side.schema().has_column(column)));
        if let Some(predicate) = conjunction(own.cloned()) {
            *side = Arc::new(LogicalPlan::Filter(Filter::try_new(predicate, Arc::clone(side))?));
        }
    }
    join.filter = conjunction(join.filter.into_iter().chain(terms.into_iter().cloned()));
    Ok(Transformed::yes(LogicalPlan::Join(join)))
}

fn bound_by_ttl(node: LogicalPlan, ttl: i64) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Join(join @ Join { join_type: JoinType::Inner, .. }) = &node else {
        return Ok(Transformed::no(node));
    };
    let sides = [annotate::plan(&join.left)?, annotate::plan(&join.right)?];
    let time_of = |side: &AnnotatedPlan| {
        let index = side.attributes.iter().position(|attribute| attribute.as_rows() == TimeAttribute::EventTime)?;
        Some(Expr::Column(Column::from(side.plan.schema().qualified_field(index))))
    };
    if sides.iter().any(|side| matches!(side.stream_kind, StreamKind::Rows))
        && sides.iter().all(|side| !matches!(side.stream_kind, StreamKind::Constant))
        && bounds(join, &sides[0], &sides[1]).is_err()
        && let [Some(left), Some(right)] = sides.each_ref().map(time_of)
    {
        let ttl = lit(ScalarValue::IntervalMonthDayNano(Some(IntervalMonthDayNano::new(
            0,
            (ttl / DAY) as i32,
            ttl % DAY * 1000,
        ))));
        let is_near = right.between(left.clone() - ttl.clone(), left + ttl);
        return Ok(Transformed::yes(LogicalPlan::Join(Join {
            filter: conjunction(join.filter.iter().cloned().chain([is_near])),
            ..join.clone()
        })));
    }
    Ok(Transformed::no(node))
}

/// The event time column of each side, and how much later the right one can be.
pub(super) struct Bounds {
    times: [usize; 2],
    distance: RangeInclusive<i64>,
}

pub(super) fn bounds(join: &Join, left: &AnnotatedPlan, right: &AnnotatedPlan) -> Result<Bounds> {
    let schema = Arc::new(left.plan.schema().join(right.plan.schema())?);
    let attributes: Vec<TimeAttribute> =
        left.attributes.iter().chain(&right.attributes).map(|attribute| attribute.as_rows()).collect();
    let columns = Columns { schema: &schema, attributes: &attributes };
    let width = left.attributes.len();
    let filter = join.filter.clone().map(|filter| session::simplify(filter, &schema)).transpose()?;
    let equalities = join.on.iter().map(|(left, right)| session::simplify(left.clone().eq(right.clone()), &schema));
    let equalities = equalities.collect::<Result<Vec<_>>>()?;

    // Each says: the right time, less the left, stands in this relation to this constant.
    let comparison = |term: &Expr| {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = term else { return None };
        match (shifted_time(left, columns)?, shifted_time(right, columns)?) {
            ((a, plus_a), (b, plus_b)) if a >= width && b < width => Some(([b, a - width], *op, plus_b - plus_a)),
            ((a, plus_a), (b, plus_b)) if a < width && b >= width => {
                Some(([a, b - width], op.swap()?, plus_a - plus_b))
            }
            _ => None,
        }
    };
    let comparisons: Vec<_> =
        filter.iter().flat_map(split_conjunction).chain(&equalities).filter_map(comparison).collect();
    let both_bounds = |&(times, ..): &([usize; 2], Operator, i64)| {
        let limits = |operators: [Operator; 3]| {
            comparisons
                .iter()
                .filter(move |other| other.0 == times && operators.contains(&other.1))
                .map(|other| other.2)
        };
        let least = limits([Operator::Eq, Operator::Gt, Operator::GtEq]).max()?;
        Some(Bounds { times, distance: least..=limits([Operator::Eq, Operator::Lt, Operator::LtEq]).min()? })
    };
    if !matches!(join.join_type, JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full) {
        return Err(Error::unsupported(
            "a subquery, a semi join or an anti join needs a window on both sides; or write a LEFT JOIN with time bounds",
        ));
    } else if join.null_equality == NullEquality::NullEqualsNull {
        return Err(Error::unsupported(
            "IS NOT DISTINCT FROM is not supported as the key of a join of streams; compare with =, after coalesce",
        ));
    }
    comparisons.iter().find_map(both_bounds).ok_or_else(|| {
        Error::unsupported(
            "a join of streams without time bounds would keep every row; add AND b.ts BETWEEN a.ts AND a.ts + INTERVAL '1' MINUTE \
             on their event times, join on a window, or give an inner join's query WITH (state_ttl = INTERVAL '1' HOUR); \
             either way, a view or a subquery that it reads must select its event time",
        )
    })
}

/// Returns the column and the constant, if `expr` is an event time plus a constant.
fn shifted_time(expr: &Expr, columns: Columns) -> Option<(usize, i64)> {
    let shifted = |time: &Expr, by: &Expr, sign: i64| {
        let ScalarValue::IntervalMonthDayNano(Some(interval)) = by.as_literal()? else { return None };
        let (column, shift) = shifted_time(time, columns)?;
        let span = Span::new(*interval).filter(|span| span.months == 0)?;
        Some((column, shift + sign * span.micros))
    };
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Plus, right }) => {
            shifted(left, right, 1).or_else(|| shifted(right, left, 1))
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Minus, right }) => shifted(left, right, -1),
        // In a time zone, a day has no fixed length.
        _ => columns
            .index(expr)
            .filter(|&index| {
                columns.attributes[index] == TimeAttribute::EventTime
                    && *columns.schema.field(index).data_type() == TIMESTAMP
            })
            .map(|index| (index, 0)),
    }
}

pub(super) fn lower(lowering: &mut Lowering, join: &Join, node: &AnnotatedPlan) -> Result<PhysicalNode> {
    let [left, right] = [&node.inputs[0], &node.inputs[1]];
    let Bounds { times, distance } = bounds(join, left, right)?;
    let (left_keys, right_keys): (Vec<_>, Vec<_>) = join.on.iter().map(|(left, right)| (left, right)).unzip();
    let mut side = |input: &AnnotatedPlan, keys: Vec<&Expr>, time: usize, kept_by: JoinType| -> Result<_> {
        let mut columns = types(input, &[], false);
        let mut inputs = Inputs::new(input, &columns, Vec::new(), 0);
        let key_types = inputs.add_values(keys)?;
        columns.truncate(input.attributes.len());
        let projection =
            project_timed((0..columns.len()).map(column), inputs.exprs, cast(column(time), DataType::Int64));
        let is_outer = [kept_by, JoinType::Full].contains(&join.join_type);
        Ok((lowering.rows(input)?.then(projection), JoinSide { columns, is_outer }, key_types))
    };
    let (left_node, left_side, keys) = side(left, left_keys, times[0], JoinType::Left)?;
    let (right_node, right_side, _) = side(right, right_keys, times[1], JoinType::Right)?;
    let condition = lookup::condition(join)?;
    let is_self_join = lowering.shared.read_a_source_twice(vec![&left_node, &right_node]);
    Ok(PhysicalNode::new(
        IntervalJoinFactory { sides: [left_side, right_side], keys, distance, condition, is_self_join },
        vec![left_node, right_node],
    ))
}
