//! Rewriting the expressions of a node without changing the names by which the nodes above know its columns.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::{
    common::{
        Column,
        tree_node::{Transformed, TreeNode},
    },
    error::Result,
    logical_expr::{Aggregate, Expr, LogicalPlan, Projection, Window, expr_rewriter::NamePreserver},
};

/// Rewrites each expression of `node`. Its schema stays as it is.
pub(super) fn expressions(
    node: LogicalPlan,
    rewrite: impl Fn(Expr) -> Result<Transformed<Expr>>,
) -> Result<LogicalPlan> {
    let names = NamePreserver::new(&node);
    let keeping_name = |expr: Expr| {
        let name = names.save(&expr);
        Ok(rewrite(expr)?.update_data(|expr| name.restore(expr)))
    };
    let node = node.map_expressions(|expr| match expr {
        Expr::GroupingSet(_) => expr.map_children(keeping_name),
        _ => keeping_name(expr),
    })?;
    Ok(node.data)
}

/// Returns the name and the arguments of `call`, if it is an aggregate or a call with OVER.
pub(super) fn call_parts(call: &mut Expr) -> Option<(&str, &mut Vec<Expr>)> {
    match call {
        Expr::AggregateFunction(call) => Some((call.func.name(), &mut call.params.args)),
        Expr::WindowFunction(call) => Some((call.fun.name(), &mut call.params.args)),
        _ => None,
    }
}

/// Rewrites the calls of an aggregate or a window node, under a projection that finishes their results.
///
/// `rewrite` takes a call, the column of its result and that column's type. It returns the new call, and the expression
/// on the column that has the old type.
pub(super) fn calls(
    node: LogicalPlan,
    rewrite: impl Fn(&Expr, Expr, &DataType) -> Option<(Expr, Expr)>,
) -> Result<LogicalPlan> {
    let (LogicalPlan::Aggregate(Aggregate { aggr_expr: calls, .. })
    | LogicalPlan::Window(Window { window_expr: calls, .. })) = &node
    else {
        return Ok(node);
    };
    let schema = node.schema();
    let mut columns: Vec<Expr> = schema.iter().map(|column| Expr::Column(Column::from(column))).collect();
    let mut calls = calls.clone();
    let mut is_changed = false;
    for ((call, column), field) in
        calls.iter_mut().rev().zip(columns.iter_mut().rev()).zip(schema.fields().iter().rev())
    {
        let Some((new_call, result)) = rewrite(call, column.clone(), field.data_type()) else { continue };
        *call = new_call.unalias().alias(field.name());
        *column = result.alias(field.name());
        is_changed = true;
    }
    let rewritten = match node {
        LogicalPlan::Aggregate(node) if is_changed => {
            LogicalPlan::Aggregate(Aggregate::try_new(node.input, node.group_expr, calls)?)
        }
        LogicalPlan::Window(node) if is_changed => LogicalPlan::Window(Window::try_new(calls, node.input)?),
        unchanged => return Ok(unchanged),
    };
    Ok(LogicalPlan::Projection(Projection::try_new(columns, Arc::new(rewritten))?))
}
