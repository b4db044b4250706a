//! Rewrites after which an integer is either right or an error.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::{
    common::{
        Column, DFSchema,
        tree_node::{Transformed, TreeNode},
    },
    error::Result,
    logical_expr::{
        Aggregate, BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, Projection, Window, cast,
        expr_rewriter::NamePreserver, lit, utils::merge_schema, when,
    },
};

use crate::function::{checked, narrowed_sum};

pub(super) fn plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewrite = |node: LogicalPlan| {
        let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
        let keeping_name = |expr: Expr| {
            let name = names.save(&expr);
            Ok(expression(expr, &schema)?.update_data(|expr| name.restore(expr)))
        };
        let node = node.map_expressions(|expr| match expr {
            Expr::GroupingSet(_) => expr.map_children(keeping_name),
            _ => keeping_name(expr),
        })?;
        Ok(Transformed::yes(widen_sums(node.data)?))
    };
    Ok(plan.transform_up_with_subqueries(rewrite)?.data)
}

pub(super) fn expression(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    expr.transform_up(|expr| {
        let integer = || expr.get_type(schema).ok().filter(DataType::is_integer);
        Ok(Transformed::yes(match &expr {
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: op @ (Operator::Plus | Operator::Minus | Operator::Multiply),
                right,
            }) if let Some(data_type) =
                integer().filter(|result| left.get_type(schema).is_ok_and(|left| left == *result)) =>
            {
                checked((**left).clone(), *op, (**right).clone(), data_type)
            }
            Expr::Negative(value) if let Some(data_type) = integer() => {
                checked(cast(lit(0), data_type.clone()), Operator::Minus, (**value).clone(), data_type)
            }
            Expr::AggregateFunction(call) if let Some(filter) = &call.params.filter => {
                let mut call = call.clone();
                let order = call.params.order_by.iter_mut().map(|sort| &mut sort.expr);
                guard(call.params.args.iter_mut().chain(order), filter)?;
                Expr::AggregateFunction(call)
            }
            Expr::WindowFunction(call) if let Some(filter) = &call.params.filter => {
                let mut call = call.clone();
                guard(call.params.args.iter_mut(), filter)?;
                Expr::WindowFunction(call)
            }
            _ => return Ok(Transformed::no(expr)),
        }))
    })
}

/// The arguments of an aggregate are computed before FILTER applies, yet must not fail on the rows that it leaves out.
fn guard<'a>(arguments: impl Iterator<Item = &'a mut Expr>, filter: &Expr) -> Result<()> {
    for argument in arguments.filter(|argument| argument.try_as_col().is_none() && argument.any_column_refs()) {
        *argument = when(filter.clone(), argument.clone()).end()?;
    }
    Ok(())
}

/// Sums in a wider type, and narrows each total in a projection above, where one that overflows fails alone.
fn widen_sums(node: LogicalPlan) -> Result<LogicalPlan> {
    let (LogicalPlan::Aggregate(Aggregate { aggr_expr: calls, .. })
    | LogicalPlan::Window(Window { window_expr: calls, .. })) = &node
    else {
        return Ok(node);
    };
    let schema = node.schema();
    let mut columns: Vec<Expr> = schema.iter().map(|column| Expr::Column(Column::from(column))).collect();
    let (mut calls, mut is_changed) = (calls.clone(), false);
    for ((call, column), field) in
        calls.iter_mut().rev().zip(columns.iter_mut().rev()).zip(schema.fields().iter().rev())
    {
        let Some(sum) = widened_sum(call, field.data_type()) else { continue };
        *call = sum.alias(field.name());
        *column = narrowed_sum(column.clone(), field.data_type().clone()).alias(field.name());
        is_changed = true;
    }
    let widened = match node {
        LogicalPlan::Aggregate(node) if is_changed => {
            LogicalPlan::Aggregate(Aggregate::try_new(node.input, node.group_expr, calls)?)
        }
        LogicalPlan::Window(node) if is_changed => LogicalPlan::Window(Window::try_new(calls, node.input)?),
        unchanged => return Ok(unchanged),
    };
    Ok(LogicalPlan::Projection(Projection::try_new(columns, Arc::new(widened))?))
}

/// `call` over a wider type, if it is a sum of `data_type` that could wrap round.
pub(super) fn widened_sum(call: &Expr, data_type: &DataType) -> Option<Expr> {
    // A sum has ten digits more than its values, as far as their width allows.
    let wide = match *data_type {
        DataType::Int64 | DataType::UInt64 => DataType::Decimal128(20, 0),
        DataType::Decimal128(precision @ DECIMAL128_MAX_PRECISION, scale) => DataType::Decimal256(precision, scale),
        _ => return None,
    };
    let mut sum = call.clone().unalias();
    let argument = match &mut sum {
        Expr::AggregateFunction(call) if call.func.name() == "sum" => &mut call.params.args[0],
        Expr::WindowFunction(call) if call.fun.name() == "sum" => &mut call.params.args[0],
        _ => return None,
    };
    *argument = cast(argument.clone(), wide);
    Some(sum)
}
