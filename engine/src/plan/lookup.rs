//! A join with rows that never change: a static table, or VALUES.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::{
    common::NullEquality,
    logical_expr::{Expr, ExprSchemable, Join, JoinType, LogicalPlan},
};

use super::{
    annotate::{AnnotatedPlan, StreamKind},
    batch,
    lower::{column, project},
};
use crate::{
    Error, Result,
    operator::{LookupIndex, LookupJoin, LookupKind, evaluate},
    pipeline::PhysicalNode,
    session::{self, Expression},
};

/// Returns the kind of lookup that `join` is, and whether its table is on the left, or `None` if it is no lookup.
pub(super) fn kind(join: &Join, left: &AnnotatedPlan, right: &AnnotatedPlan) -> Option<(LookupKind, bool)> {
    use JoinType::*;
    let is_table_first = matches!(left.stream_kind, StreamKind::Constant);
    let is_plain = !join.null_aware && join.null_equality == NullEquality::NullEqualsNothing;
    let lookup_kind = match (join.join_type, is_table_first) {
        (Inner, _) => LookupKind::Inner,
        (Left, false) | (Right, true) => LookupKind::Outer,
        (LeftSemi, false) | (RightSemi, true) => LookupKind::Semi,
        (LeftAnti, false) | (RightAnti, true) => LookupKind::Anti,
        _ => return None,
    };
    (is_plain && is_table_first != matches!(right.stream_kind, StreamKind::Constant))
        .then_some((lookup_kind, is_table_first))
}

/// Compiles the condition of `join` beyond its keys, on the columns of both sides.
pub(super) fn condition(join: &Join) -> Result<Option<Expression>> {
    let schema = Arc::new(join.left.schema().join(join.right.schema())?);
    join.filter
        .clone()
        .map(|filter| session::compile(&filter.cast_to(&DataType::Boolean, &schema)?, &schema))
        .transpose()
}

/// Adds `node`, which is `join`, on top of the `physical` plan of its stream.
pub(super) fn lower(physical: PhysicalNode, join: &Join, node: &AnnotatedPlan) -> Result<PhysicalNode> {
    let (lookup_kind, is_table_first) =
        kind(join, &node.inputs[0], &node.inputs[1]).ok_or_else(|| Error::internal("no lookup"))?;
    let keys = |is_left: bool| {
        let schema = if is_left { join.left.schema() } else { join.right.schema() };
        let key = |(left, right): &(Expr, Expr)| session::compile(if is_left { left } else { right }, schema);
        join.on.iter().map(key).collect::<Result<Vec<_>>>()
    };
    let table =
        batch::plan(LogicalPlan::clone(if is_table_first { &join.left } else { &join.right }), Vec::new())?.run(&[])?;
    let mut failures = table.failures;
    let (table, table_keys) =
        evaluate(&keys(is_table_first)?, table.rows, &mut |_, error| failures.push(error.to_string()))?;
    if let Some(failure) = failures.first() {
        return Err(Error::invalid(format!("a row of the static side of a join fails: {failure}")));
    }
    let width = node.streaming_input().attributes.len();
    let lookup = LookupJoin {
        index: LookupIndex::new(table, &table_keys)?,
        width,
        is_table_first,
        condition: condition(join)?,
        kind: lookup_kind,
    };
    Ok(physical.then(project((0..width).map(column).chain(keys(!is_table_first)?))).then(lookup))
}
