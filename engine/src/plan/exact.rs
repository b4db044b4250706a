//! Rewrites after which a number or a cast is either right or an error. They change no type.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType, TimeUnit};
use datafusion::{
    common::{
        DFSchema,
        tree_node::{Transformed, TreeNode},
    },
    error::Result,
    logical_expr::{
        BinaryExpr, Cast, Expr, ExprSchemable, LogicalPlan, Operator, TryCast, cast, lit, utils::merge_schema, when,
    },
};

use super::rewrite;
use crate::function::{checked, checked_cast, in_calendar, narrowed, quotient, to_places};

/// DataFusion's functions that take a count since 1970 for a time.
const FROM_COUNTS: [&str; 5] =
    ["from_unixtime", "to_date", "to_timestamp_micros", "to_timestamp_millis", "to_timestamp_seconds"];

pub(super) fn plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    let exact = |node: LogicalPlan| {
        let schema = merge_schema(&node.inputs());
        let node = rewrite::expressions(node, |expr| expression(expr, &schema))?;
        // A total is narrowed in a projection above, where one that overflows fails alone.
        let node = rewrite::calls(node, |call, total, data_type| {
            Some((with_room(call, data_type)?, narrowed(total, data_type.clone())))
        })?;
        Ok(Transformed::yes(node))
    };
    Ok(plan.transform_up_with_subqueries(exact)?.data)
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
            Expr::BinaryExpr(BinaryExpr { left, op, right })
                if op.is_numerical_operators()
                    && let Some(data_type) = expr.get_type(schema).ok().filter(DataType::is_decimal) =>
            {
                match op {
                    Operator::Divide => quotient((**left).clone(), (**right).clone(), data_type),
                    _ if has_all_digits(&data_type) => narrowed(expr.clone(), data_type),
                    _ => return Ok(Transformed::no(expr)),
                }
            }
            _ if let Some(data_type) = unchecked_time(&expr, schema) => in_calendar(expr, data_type),
            Expr::Negative(value) if let Some(data_type) = integer() => {
                checked(cast(lit(0), data_type.clone()), Operator::Minus, (**value).clone(), data_type)
            }
            Expr::Cast(Cast { expr: value, field }) | Expr::TryCast(TryCast { expr: value, field })
                if let Ok(from) = value.get_type(schema)
                    && let Some(cast) =
                        checked_cast(value, &from, field.data_type(), matches!(expr, Expr::TryCast(_))) =>
            {
                cast
            }
            Expr::ScalarFunction(call)
                if matches!(call.name(), "round" | "trunc")
                    && let Some(rounded) = to_places(call, expr.get_type(schema)?) =>
            {
                rounded
            }
            // DataFusion panics on a negative length.
            Expr::ScalarFunction(call) if matches!(call.name(), "lpad" | "rpad") => {
                let mut arguments = call.args.clone();
                let zero = cast(lit(0), call.args[1].get_type(schema)?);
                arguments[1] = when(call.args[1].clone().lt(zero.clone()), zero).otherwise(call.args[1].clone())?;
                call.func.call(arguments)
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

/// The type of `expr`, if it makes a date or a timestamp from a count, which Arrow does not check against the calendar.
fn unchecked_time(expr: &Expr, schema: &DFSchema) -> Option<DataType> {
    let operands: Vec<&Expr> = match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Plus | Operator::Minus, right }) => vec![right, left],
        Expr::Cast(cast) => vec![&cast.expr],
        Expr::ScalarFunction(call) if FROM_COUNTS.contains(&call.name()) => call.args.iter().collect(),
        _ => return None,
    };
    let is_count = |own: DataType| own.is_numeric() || matches!(own, DataType::Duration(_));
    let is_time = |own: &DataType| match own {
        DataType::Timestamp(unit, _) => *unit != TimeUnit::Nanosecond,
        other => *other == DataType::Date32,
    };
    let data_type = expr.get_type(schema).ok().filter(is_time)?;
    operands.iter().any(|operand| operand.get_type(schema).is_ok_and(is_count)).then_some(data_type)
}

/// The arguments of an aggregate are computed before FILTER applies, yet must not fail on the rows that it leaves out.
fn guard<'a>(arguments: impl Iterator<Item = &'a mut Expr>, filter: &Expr) -> Result<()> {
    for argument in arguments.filter(|argument| argument.try_as_col().is_none() && argument.any_column_refs()) {
        *argument = when(filter.clone(), argument.clone()).end()?;
    }
    Ok(())
}

/// Whether `data_type` is as wide as it can be, and so may lack digits that a result needs.
fn has_all_digits(data_type: &DataType) -> bool {
    matches!(
        data_type,
        DataType::Decimal128(DECIMAL128_MAX_PRECISION, _) | DataType::Decimal256(DECIMAL256_MAX_PRECISION, _)
    )
}

/// Returns `call` with room for any total, if it is a sum or an average that may not fit in `data_type` and so must be
/// narrowed.
pub(super) fn with_room(call: &Expr, data_type: &DataType) -> Option<Expr> {
    let mut call = call.clone().unalias();
    let (name, arguments) = rewrite::call_parts(&mut call)?;
    // A sum has ten digits more than its values, as far as their width allows.
    let wide = match (name, data_type) {
        ("sum", DataType::Int64 | DataType::UInt64) => DataType::Decimal128(20, 0),
        ("sum", &DataType::Decimal128(precision @ DECIMAL128_MAX_PRECISION, scale)) => {
            DataType::Decimal256(precision, scale)
        }
        ("sum" | "avg", _) if has_all_digits(data_type) => return Some(call),
        _ => return None,
    };
    arguments[0] = cast(arguments[0].clone(), wide);
    Some(call)
}
