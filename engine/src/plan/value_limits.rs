//! Divides a fixed amount of memory among the texts and lists that a statement computes.
//!
//! An expression's values are outside every memory pool, and a statement can hold hundreds of them at once: as the
//! arguments of one call, as the columns of one row, or as folded constants. Each gets an equal share, which depends
//! on the SQL alone, so a row fails or passes however it is batched or replayed.

use std::collections::HashSet;

use arrow::datatypes::DataType;
use datafusion::{
    common::{
        DFSchema,
        tree_node::{Transformed, TreeNode, TreeNodeRecursion},
    },
    error::Result,
    logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, utils::merge_schema},
};

use super::rewrite;
use crate::function::{bounded, bounded_concatenation};

const TOTAL_BYTES: usize = 1 << 30;

/// These functions only pass their arguments on, and DataFusion's optimizer must be able to recognize them.
const PASSING: [&str; 5] = ["arrow_cast", "arrow_try_cast", "get_field", "named_struct", "struct"];

pub(super) fn plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut count = 0;
    plan.apply_with_subqueries(|node| {
        count += count_values(&node.expressions(), &merge_schema(&node.inputs()))?;
        Ok(TreeNodeRecursion::Continue)
    })?;
    let limit_node = |node: LogicalPlan| {
        let schema = merge_schema(&node.inputs());
        rewrite::expressions(node, |expr| limited(expr, &schema, count)).map(Transformed::yes)
    };
    Ok(plan.transform_up_with_subqueries(limit_node)?.data)
}

/// Does the same for an expression that is in no plan.
pub(super) fn expression(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let count = count_values(std::slice::from_ref(&expr), schema)?;
    Ok(limited(expr, schema, count)?.data)
}

/// Counts the values that `exprs` compute. Each further use of a column counts too, since the optimizer may put a copy
/// of a folded constant in its place.
fn count_values(exprs: &[Expr], schema: &DFSchema) -> Result<usize> {
    let mut columns = HashSet::new();
    let mut count = 0;
    for expr in exprs {
        expr.apply(|part| {
            let is_copy = match part {
                Expr::Column(column) => !columns.insert(column),
                _ => makes_value(part),
            };
            count += usize::from(is_copy && variable_width_type(part, schema).is_some());
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    Ok(count)
}

fn limited(expr: Expr, schema: &DFSchema, count: usize) -> Result<Transformed<Expr>> {
    let share = TOTAL_BYTES / count.next_power_of_two();
    expr.transform_up(|part| {
        let Some(data_type) = makes_value(&part).then(|| variable_width_type(&part, schema)).flatten() else {
            return Ok(Transformed::no(part));
        };
        Ok(Transformed::yes(match part {
            Expr::ScalarFunction(call) => bounded(&call.func, share).call(call.args),
            concatenation => bounded_concatenation(concatenation, data_type, share),
        }))
    })
}

fn makes_value(expr: &Expr) -> bool {
    match expr {
        Expr::ScalarFunction(call) => !call.func.short_circuits() && !PASSING.contains(&call.name()),
        _ => matches!(expr, Expr::BinaryExpr(BinaryExpr { op: Operator::StringConcat, .. })),
    }
}

fn variable_width_type(expr: &Expr, schema: &DFSchema) -> Option<DataType> {
    let data_type = expr.get_type(schema).ok()?;
    (data_type.is_string() || data_type.is_binary() || data_type.is_nested()).then_some(data_type)
}
