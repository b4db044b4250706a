//! Windows that keep rows rather than aggregates, and the Top-N that lets them keep few.

use std::sync::Arc;

use arrow::{compute::SortOptions, datatypes::DataType};
use datafusion::{
    common::ScalarValue,
    logical_expr::{BinaryExpr, Expr, FetchType, LogicalPlan, Operator, SkipType, SortExpr, utils::split_conjunction},
};

use super::{
    annotate::AnnotatedPlan,
    calls::prefers_latest,
    lower::{Lowering, column},
    time_attribute::TimeAttribute,
};
use crate::{
    Result,
    aggregate::{Ranking, Selection, Top},
    pipeline::PhysicalNode,
    session,
};

/// Says which of a node's rows the nodes above it can use.
#[derive(Clone)]
pub(super) enum Demand {
    /// Only the first so many rows are needed.
    First(usize),
    /// Only the rows in which `column` is at most `limit` are needed.
    AtMost { column: usize, limit: usize },
    /// Only the rows that rank high enough in their partition are needed.
    Ranked { partition: Vec<Expr>, order: Vec<SortExpr>, ranking: Ranking, limit: usize },
}

/// Returns what `node` needs of its only input, given what is needed of it.
pub(super) fn demand_on_input(node: &AnnotatedPlan, demand: Option<Demand>) -> Option<Demand> {
    let input = node.inputs.first()?;
    match (node.plan, demand) {
        (LogicalPlan::Limit(limit), _) => match (limit.get_skip_type().ok()?, limit.get_fetch_type().ok()?) {
            (SkipType::Literal(skip), FetchType::Literal(Some(fetch))) => {
                Some(Demand::First(skip.saturating_add(fetch)))
            }
            _ => None,
        },
        (LogicalPlan::Filter(filter), demand) => {
            let predicate = session::simplify(filter.predicate.clone(), input.plan.schema()).ok()?;
            let own = split_conjunction(&predicate).into_iter().find_map(|term| upper_limit(term, input));
            own.or(demand.filter(|demand| matches!(demand, Demand::AtMost { .. })))
        }
        (LogicalPlan::Projection(projection), Some(Demand::AtMost { column, limit })) => {
            Some(Demand::AtMost { column: input.columns().index(&projection.expr[column])?, limit })
        }
        (LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_), demand) => {
            demand.filter(|demand| !matches!(demand, Demand::Ranked { .. }))
        }
        (LogicalPlan::Sort(sort), Some(Demand::First(limit))) => {
            Some(Demand::Ranked { partition: Vec::new(), order: sort.expr.clone(), ranking: Ranking::RowNumber, limit })
        }
        (LogicalPlan::Window(window), Some(Demand::AtMost { column, limit })) if column == input.attributes.len() => {
            // Any other function in the node needs all the rows.
            let [call] = window.window_expr.as_slice() else { return None };
            let Expr::WindowFunction(call) = call.clone().unalias() else { return None };
            let ranking = match call.fun.name() {
                "row_number" => Ranking::RowNumber,
                "rank" => Ranking::Rank,
                "dense_rank" => Ranking::DenseRank,
                _ => return None,
            };
            Some(Demand::Ranked { partition: call.params.partition_by, order: call.params.order_by, ranking, limit })
        }
        _ => None,
    }
}

/// Recognizes `column <= 3` and the like, on a column of the type that ranks have.
fn upper_limit(term: &Expr, input: &AnnotatedPlan) -> Option<Demand> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = term else { return None };
    let (value, op, limit) = match right.as_literal() {
        Some(limit) => (left, *op, limit),
        None => (right, op.swap()?, left.as_literal()?),
    };
    let column = input.columns().index(value)?;
    let ScalarValue::UInt64(Some(limit)) = limit else { return None };
    let limit = match op {
        Operator::Eq | Operator::LtEq => *limit,
        Operator::Lt => limit.saturating_sub(1),
        _ => return None,
    };
    (*input.plan.schema().field(column).data_type() == DataType::UInt64)
        .then_some(Demand::AtMost { column, limit: limit.try_into().ok()? })
}

/// Lowers `node`, whose windows are open, so that its rows are emitted when their window closes. The node's columns are
/// followed by a visible one that has each row's original arrival.
pub(super) fn closed_rows(
    lowering: &mut Lowering,
    node: &AnnotatedPlan,
    demand: Option<Demand>,
) -> Result<PhysicalNode> {
    let window_input = lowering.window_input(node, false)?;
    let columns = node.columns();
    let added = window_input.added_keys().len();
    let mut inputs: Vec<_> =
        (0..node.attributes.len()).filter(|&index| node.attributes[index].bound().is_none()).map(column).collect();
    let visible = inputs.len();
    inputs.push(column(window_input.arrival));

    let demand = match demand {
        Some(Demand::First(limit)) => Some((Vec::new(), Vec::new(), Ranking::RowNumber, limit)),
        Some(Demand::Ranked { partition, order, ranking, limit }) => Some((partition, order, ranking, limit)),
        Some(Demand::AtMost { .. }) | None => None,
    };
    let mut top = None;
    if let Some((partition, order, ranking, limit)) = demand
        && !partition.iter().chain(order.iter().map(|sort| &sort.expr)).any(|key| columns.computes_with_bounds(key))
    {
        let mut key = |expr: &Expr| {
            inputs.push(session::compile(expr, node.plan.schema())?);
            Ok(added + inputs.len() - 1)
        };
        let keys = partition.iter().filter(|expr| !columns.uses_bounds(expr)).map(&mut key);
        let partition = (0..added).map(Ok).chain(keys).collect::<Result<_>>()?;
        let sorts = order.iter().filter(|sort| !columns.uses_bounds(&sort.expr));
        let sorts = sorts
            .map(|sort| Ok((key(&sort.expr)?, SortOptions::new(!sort.asc, sort.nulls_first))))
            .collect::<Result<_>>()?;
        top = Some(Top {
            partition,
            order: sorts,
            arrival: added + visible,
            prefers_latest: prefers_latest(&order, node),
            ranking,
            limit: limit.max(1),
        });
    }
    let width = inputs.len();
    let attributes = [&node.attributes[..], &[TimeAttribute::Plain]].concat();
    Ok(window_input.reduce(inputs, Arc::new(Selection { top }), width, &attributes))
}
