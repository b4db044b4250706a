//! The last rewrites of a plan that DataFusion runs, after which it treats floats and frames as Weir's operators do.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::{
    common::{DFSchema, tree_node::Transformed},
    logical_expr::{
        AggregateUDF, Expr, ExprSchemable, LogicalPlan, WindowFunctionDefinition, expr::WindowFunction,
        utils::merge_schema,
    },
};

use super::{calls::has_sort_keys, rewrite};
use crate::{
    Result,
    floats::has_floats,
    function::{DecimalTotal, as_key, one_nan, shift_by_row, with_sql_comparisons, without_subtraction},
    operator::{BatchPlan, Input, meter_call},
    session,
};

pub(super) fn plan(plan: LogicalPlan, inputs: Vec<Arc<Input>>) -> Result<BatchPlan> {
    let corrected = |node: LogicalPlan| {
        let schema = merge_schema(&node.inputs());
        let mut node = rewrite::expressions(node, |expr| {
            let expr = ordered_call(with_sql_comparisons(expr, &schema)?, &schema)?;
            window_call(expr, &schema).map(Transformed::yes)
        })?;
        if let LogicalPlan::Sort(sort) = &mut node {
            sort.expr.iter_mut().try_for_each(|sort| make_key(&mut sort.expr, &schema))?;
        }
        let node = rewrite::calls(node, |call, result, data_type| {
            has_floats(data_type).then(|| (call.clone(), one_nan(result, data_type.clone())))
        })?;
        Ok(Transformed::yes(node))
    };
    BatchPlan::new(&plan.transform_up_with_subqueries(corrected)?.data, inputs)
}

/// Returns whether DataFusion can take a row out of a frame of `function`, and leave no trace of it.
fn subtracts_exactly(function: &AggregateUDF, result: &DataType) -> bool {
    let is_exact = !result.is_floating() && !function.inner().is::<DecimalTotal>();
    is_exact && matches!(function.name(), "count" | "sum" | "avg" | "min" | "max" | "array_agg")
}

/// Returns whether the time and the size of one result of `call` are sure not to grow with its frame.
fn is_cheap_for_each_row(call: &WindowFunction, result: &DataType) -> bool {
    let is_cheap = match &call.fun {
        WindowFunctionDefinition::AggregateUDF(function) => {
            !call.params.distinct && matches!(function.name(), "count" | "sum" | "avg" | "min" | "max")
        }
        WindowFunctionDefinition::WindowUDF(_) => true,
    };
    is_cheap && result.is_primitive()
}

/// DataFusion's `lag` and `lead` take NULL for the usual offset of 1.
fn has_null_offset(arguments: &[Expr]) -> bool {
    arguments
        .get(1)
        .is_some_and(|offset| matches!(session::constant(offset.clone()), Ok(Some(value)) if value.is_null()))
}

fn make_key(key: &mut Expr, schema: &DFSchema) -> datafusion::error::Result<()> {
    *key = as_key(key.clone(), key.get_type(schema)?);
    Ok(())
}

/// Corrects the keys of `expr`, if it is an aggregate with an ORDER BY of its own.
fn ordered_call(expr: Expr, schema: &DFSchema) -> datafusion::error::Result<Expr> {
    let Expr::AggregateFunction(mut call) = expr.clone().unalias_nested().data else { return Ok(expr) };
    if has_sort_keys(&call) {
        call.params.order_by.iter_mut().try_for_each(|sort| make_key(&mut sort.expr, schema))?;
    }
    Ok(Expr::AggregateFunction(call))
}

/// Corrects the keys and the function of `expr`, if it is a call with OVER.
fn window_call(expr: Expr, schema: &DFSchema) -> datafusion::error::Result<Expr> {
    let Expr::WindowFunction(mut call) = expr.clone().unalias_nested().data else { return Ok(expr) };
    let order = call.params.order_by.iter_mut().map(|sort| &mut sort.expr);
    call.params.partition_by.iter_mut().chain(order).try_for_each(|key| make_key(key, schema))?;
    let result = expr.get_type(schema)?;
    let is_metered = !is_cheap_for_each_row(&call, &result);
    match &call.fun {
        WindowFunctionDefinition::AggregateUDF(function)
            if !call.params.window_frame.is_ever_expanding() && !subtracts_exactly(function, &result) =>
        {
            call.fun = Arc::new(without_subtraction(Arc::clone(function))).into();
        }
        WindowFunctionDefinition::WindowUDF(function)
            if (call.params.args.iter().skip(1).any(Expr::any_column_refs) || has_null_offset(&call.params.args))
                && let Some(shift) = shift_by_row(function.name()) =>
        {
            call.fun = Arc::new(shift).into();
        }
        _ => {}
    }
    if is_metered {
        meter_call(&mut call);
    }
    Ok(Expr::WindowFunction(call))
}
