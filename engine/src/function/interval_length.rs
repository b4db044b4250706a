//! Intervals and differences of times, compared by their length.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, AsArray, IntervalMonthDayNanoArray},
    datatypes::{DataType, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit, TimeUnit},
    error::ArrowError,
};
use datafusion::{
    error::Result,
    logical_expr::{ColumnarValue, Expr},
};

use super::kernel::{Kernel, on_arrays, strict_cast};
use crate::time::DAY;

const DAY_NANOS: i128 = DAY as i128 * 1000;
pub(super) const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);

/// Normalizes an interval or a difference of times to whole days and a remainder. A month counts as 30 days.
///
/// Arrow compares months, then days, then the rest, so 240 hours would be less than one day.
pub(crate) fn in_days(length: Expr) -> Expr {
    match &length {
        Expr::ScalarFunction(call) if call.name() == InDays.name() => length,
        _ => InDays.call(INTERVAL, vec![length]),
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct InDays;

impl Kernel for InDays {
    fn name(&self) -> &str {
        "in_days"
    }

    fn apply(&self, args: &[ColumnarValue], _: &DataType) -> Result<ColumnarValue> {
        on_arrays(args, |args| lengths_in_days(&args[0]))
    }
}

/// Builds a call that picks the longest or the shortest of `intervals`, and leaves its months and days as they are.
pub(crate) fn extreme_interval(longest: bool, intervals: Vec<Expr>) -> Expr {
    Extreme { longest }.call(INTERVAL, intervals)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Extreme {
    longest: bool,
}

impl Kernel for Extreme {
    fn name(&self) -> &str {
        if self.longest { "greatest" } else { "least" }
    }

    fn apply(&self, args: &[ColumnarValue], result: &DataType) -> Result<ColumnarValue> {
        on_arrays(args, |args| {
            let args = args.iter().map(|argument| strict_cast(argument, result)).collect::<Result<Vec<_>>>()?;
            let extreme = |row: usize| {
                let known = args.iter().filter(|argument| argument.is_valid(row));
                let intervals = known.map(|argument| argument.as_primitive::<IntervalMonthDayNanoType>().value(row));
                intervals.min_by_key(|&interval| if self.longest { -nanos(interval) } else { nanos(interval) })
            };
            Ok(Arc::new((0..args[0].len()).map(extreme).collect::<IntervalMonthDayNanoArray>()))
        })
    }
}

fn nanos(IntervalMonthDayNano { months, days, nanoseconds }: IntervalMonthDayNano) -> i128 {
    (30 * i128::from(months) + i128::from(days)) * DAY_NANOS + i128::from(nanoseconds)
}

fn lengths_in_days(lengths: &ArrayRef) -> Result<ArrayRef> {
    let split = |nanos: i128| match i32::try_from(nanos / DAY_NANOS) {
        Ok(days) => Ok(IntervalMonthDayNano::new(0, days, (nanos % DAY_NANOS) as i64)),
        Err(_) => Err(ArrowError::ComputeError("overflow: the interval is too long".into())),
    };
    if let DataType::Duration(unit) = lengths.data_type() {
        let unit_nanos = match unit {
            TimeUnit::Second => 1_000_000_000,
            TimeUnit::Millisecond => 1_000_000,
            TimeUnit::Microsecond => 1000,
            TimeUnit::Nanosecond => 1,
        };
        let counts = strict_cast(lengths, &DataType::Int64)?;
        let split = |count| split(i128::from(count) * unit_nanos);
        return Ok(Arc::new(counts.as_primitive::<Int64Type>().try_unary::<_, IntervalMonthDayNanoType, _>(split)?));
    }
    let split = |interval| split(nanos(interval));
    let intervals = strict_cast(lengths, &INTERVAL)?;
    Ok(Arc::new(
        intervals.as_primitive::<IntervalMonthDayNanoType>().try_unary::<_, IntervalMonthDayNanoType, _>(split)?,
    ))
}
