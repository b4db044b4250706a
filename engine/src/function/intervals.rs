//! The arithmetic of intervals that DataFusion lacks. A difference of times is first converted to days and a remainder.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, AsArray, Float64Array, IntervalMonthDayNanoArray},
    compute::try_binary,
    datatypes::{DataType, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType},
    error::ArrowError,
};
use datafusion::{
    common::DFSchema,
    error::Result,
    logical_expr::{
        ColumnarValue, Expr, ExprSchemable, lit,
        planner::{ExprPlanner, PlannerResult, RawBinaryExpr},
    },
    sql::sqlparser::ast::BinaryOperator,
};

use super::{
    interval_length::{INTERVAL, in_days},
    kernel::{Kernel, on_arrays, strict_cast},
};
use crate::session;

pub(crate) fn interval_planner() -> Arc<dyn ExprPlanner> {
    Arc::new(IntervalPlanner)
}

/// Converts an `interval` to seconds. A year counts as 365.25 days, and each remaining month as 30 days.
pub(crate) fn seconds_of(interval: Expr) -> Expr {
    Intervals::Seconds.call(DataType::Float64, vec![interval])
}

#[derive(Debug)]
struct IntervalPlanner;

impl ExprPlanner for IntervalPlanner {
    fn plan_binary_op(&self, mut raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        use {BinaryOperator::*, DataType::*};
        if !matches!(raw.op, Plus | Minus | Multiply) {
            return Ok(PlannerResult::Original(raw));
        }
        // The right operand is tested first, as the left one can be a long chain.
        let type_of = |operand: &Expr| operand.get_type(schema).unwrap_or(Null);
        let right = type_of(&raw.right);
        if !(right.is_temporal() || right.is_integer() && raw.op == Multiply) {
            return Ok(PlannerResult::Original(raw));
        }
        match (type_of(&raw.left), &raw.op, right) {
            (Interval(_), Multiply, count) if count.is_integer() => return product(raw.left, raw.right),
            (count, Multiply, Interval(_)) if count.is_integer() => return product(raw.right, raw.left),
            (Duration(_), Multiply, count) if count.is_integer() => return product(in_days(raw.left), raw.right),
            (count, Multiply, Duration(_)) if count.is_integer() => return product(in_days(raw.right), raw.left),
            (Date32 | Time64(_), Plus | Minus, Duration(_)) => raw.right = in_days(raw.right),
            (Duration(_), Plus | Minus, Date32 | Time64(_)) => raw.left = in_days(raw.left),
            _ => {}
        }
        Ok(PlannerResult::Original(raw))
    }
}

/// Plans `interval * count`. A constant product is folded to a literal, as the bounds of joins and frames must be
/// literals.
fn product(interval: Expr, count: Expr) -> Result<PlannerResult<RawBinaryExpr>> {
    let product = Intervals::Product.call(INTERVAL, vec![interval, count]);
    Ok(PlannerResult::Planned(session::constant(product.clone())?.map_or(product, lit)))
}

#[derive(Debug, PartialEq, Eq, Hash)]
enum Intervals {
    Product,
    Seconds,
}

impl Kernel for Intervals {
    fn name(&self) -> &str {
        match self {
            Self::Product => "multiply",
            Self::Seconds => "epoch",
        }
    }

    fn apply(&self, args: &[ColumnarValue], _: &DataType) -> Result<ColumnarValue> {
        on_arrays(args, |args| -> Result<ArrayRef> {
            let intervals = strict_cast(&args[0], &INTERVAL)?;
            let intervals = intervals.as_primitive::<IntervalMonthDayNanoType>();
            if *self == Self::Seconds {
                let seconds: Float64Array = intervals.unary(seconds);
                return Ok(Arc::new(seconds));
            }
            let counts = strict_cast(&args[1], &DataType::Int64)?;
            let too_long = || ArrowError::ComputeError("overflow: the interval is too long".into());
            let products: IntervalMonthDayNanoArray =
                try_binary(intervals, counts.as_primitive::<Int64Type>(), |interval, count| {
                    times(interval, count).ok_or_else(too_long)
                })?;
            Ok(Arc::new(products))
        })
    }
}

fn times(
    IntervalMonthDayNano { months, days, nanoseconds }: IntervalMonthDayNano,
    count: i64,
) -> Option<IntervalMonthDayNano> {
    let times = |part: i32| count.checked_mul(part.into())?.try_into().ok();
    Some(IntervalMonthDayNano::new(times(months)?, times(days)?, nanoseconds.checked_mul(count)?))
}

fn seconds(IntervalMonthDayNano { months, days, nanoseconds }: IntervalMonthDayNano) -> f64 {
    let days = f64::from(months / 12) * 365.25 + f64::from(months % 12) * 30.0 + f64::from(days);
    days * 86_400.0 + nanoseconds as f64 / 1e9
}
