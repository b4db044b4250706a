//! Functions of times in microseconds. DataFusion's work in nanoseconds, which reach only from 1677 to 2262.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, AsArray, TimestampMicrosecondArray, make_array},
    compute::{DatePart, max, min},
    datatypes::{DataType, Float64Type, Int64Type, TimeUnit, TimestampMicrosecondType, i256},
};
use chrono::{Datelike, Days, NaiveDate, NaiveDateTime, NaiveTime};
use datafusion::{
    common::exec_datafusion_err,
    error::Result,
    logical_expr::{ColumnarValue, Expr},
};

use super::{
    decimal::{divide_rounding, power_of_ten, unscaled},
    kernel::{Kernel, on_arrays, strict_cast},
};
use crate::time::{DAY, Grid, HOUR, SECOND, TIMESTAMP, Time, Zone, civil};

/// The name of a call that [`from_seconds`] makes.
pub(crate) const FROM_SECONDS: &str = "from_seconds";

/// Builds `date_trunc` of a `time` in microseconds. Returns `None` if `unit` is not supported.
pub(crate) fn truncated(unit: &str, time: Expr, data_type: DataType) -> Option<Expr> {
    let unit = match unit.to_lowercase().parse().ok()? {
        DatePart::Microsecond => Unit::Fixed(1),
        DatePart::Millisecond => Unit::Fixed(1000),
        DatePart::Second => Unit::Fixed(SECOND),
        DatePart::Minute => Unit::Fixed(60 * SECOND),
        DatePart::Hour => Unit::Fixed(HOUR),
        DatePart::Day => Unit::Day,
        DatePart::Week => Unit::Week,
        DatePart::Month => Unit::Months(1),
        DatePart::Quarter => Unit::Months(3),
        DatePart::Year => Unit::Months(12),
        _ => return None,
    };
    Some(Calendar::Truncate(unit).call(data_type, vec![time]))
}

/// Builds `date_bin` of a `time` in microseconds.
pub(crate) fn binned(grid: Grid, time: Expr, data_type: DataType) -> Expr {
    Calendar::Bin(grid).call(data_type, vec![time])
}

/// Converts a number of `seconds` since 1970 to a timestamp, rounded to the nearest microsecond.
pub(crate) fn from_seconds(seconds: Expr) -> Expr {
    Calendar::FromSeconds.call(TIMESTAMP, vec![seconds])
}

/// Gives `time` the zone of `data_type`, and keeps its instant and its unit. A cast would take a time without a zone
/// as a reading of the local clock.
pub(crate) fn in_zone(time: Expr, data_type: DataType) -> Expr {
    Calendar::InZone.call(data_type, vec![time])
}

/// Wraps `time`, a date or a timestamp, in a check that fails if it lies beyond the calendar. Arrow could not print
/// such a value.
pub(crate) fn in_calendar(time: Expr, data_type: DataType) -> Expr {
    Calendar::Check.call(data_type, vec![time])
}

pub(super) fn in_range<T>(value: Option<T>) -> Result<T> {
    value.ok_or_else(|| exec_datafusion_err!("overflow: the time is out of range"))
}

#[derive(Debug, PartialEq, Eq, Hash)]
enum Calendar {
    Truncate(Unit),
    Bin(Grid),
    FromSeconds,
    InZone,
    Check,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Unit {
    Fixed(i64),
    Day,
    Week,
    Months(u32),
}

impl Kernel for Calendar {
    fn name(&self) -> &str {
        match self {
            Self::Truncate(_) => "date_trunc",
            Self::Bin(_) => "date_bin",
            Self::FromSeconds => FROM_SECONDS,
            Self::InZone => "in_zone",
            Self::Check => "in_calendar",
        }
    }

    fn apply(&self, args: &[ColumnarValue], result: &DataType) -> Result<ColumnarValue> {
        on_arrays(args, |args| {
            let each = |function: &dyn Fn(Time) -> Option<Time>| -> Result<ArrayRef> {
                let times = args[0].as_primitive::<TimestampMicrosecondType>();
                let results: TimestampMicrosecondArray = times.try_unary(|time| in_range(function(time)))?;
                Ok(Arc::new(results.with_data_type(result.clone())))
            };
            match self {
                &Self::Truncate(unit) => {
                    let zone = Zone::of(result);
                    each(&|time| truncate(time, unit, zone.as_ref()))
                }
                Self::Bin(grid) => each(&|time| Grid::REACH.contains(&time).then(|| grid.boundary(grid.index(time)))),
                Self::FromSeconds => Ok(Arc::new(times_of_seconds(&args[0])?)),
                Self::InZone => Ok(make_array(args[0].to_data().into_builder().data_type(result.clone()).build()?)),
                Self::Check => check_range(&args[0]).map(|()| Arc::clone(&args[0])),
            }
        })
    }
}

fn check_range(times: &ArrayRef) -> Result<()> {
    let unit = match times.data_type() {
        DataType::Date32 => DAY,
        DataType::Timestamp(TimeUnit::Second, _) => SECOND,
        DataType::Timestamp(TimeUnit::Millisecond, _) => 1000,
        _ => 1,
    };
    let counts = strict_cast(times, &DataType::Int64)?;
    let counts = counts.as_primitive::<Int64Type>();
    let mut extremes = [min(counts), max(counts)].into_iter().flatten();
    extremes.try_for_each(|count| in_range(count.checked_mul(unit).and_then(civil)).map(drop))
}

fn truncate(time: Time, unit: Unit, zone: Option<&Zone>) -> Option<Time> {
    let local = time.checked_add(zone.map_or(0, |zone| zone.offset(time)))?;
    let midnight = |date: NaiveDate| NaiveDateTime::new(date, NaiveTime::MIN).and_utc().timestamp_micros();
    let start = match unit {
        // The instant keeps its offset, so the two readings of a repeated hour stay apart.
        Unit::Fixed(length) => return time.checked_sub(local.rem_euclid(length)),
        Unit::Day => local.checked_sub(local.rem_euclid(DAY))?,
        Unit::Week => {
            let date = civil(local)?.date();
            midnight(date.checked_sub_days(Days::new(date.weekday().num_days_from_monday().into()))?)
        }
        Unit::Months(count) => {
            let date = civil(local)?.date();
            midnight(NaiveDate::from_ymd_opt(date.year(), date.month0() / count * count + 1, 1)?)
        }
    };
    match zone {
        Some(zone) => Grid::REACH.contains(&start).then(|| zone.first_instant(start)),
        None => Some(start),
    }
}

fn times_of_seconds(seconds: &ArrayRef) -> Result<TimestampMicrosecondArray> {
    let checked = |time: Option<Time>| in_range(time.filter(|&time| civil(time).is_some()));
    if seconds.data_type().is_floating() {
        let micros = |seconds: f64| {
            // The fraction is scaled separately, since adding it to the whole seconds would lose its last digits.
            let (whole, fraction) = (seconds.trunc(), (seconds.fract() * SECOND as f64).round());
            (whole as i64).checked_mul(SECOND).filter(|_| seconds.is_finite())?.checked_add(fraction as i64)
        };
        let doubles = strict_cast(seconds, &DataType::Float64)?;
        return doubles.as_primitive::<Float64Type>().try_unary(|seconds| checked(micros(seconds)));
    }
    let (values, places) = unscaled(seconds)?;
    let divisor = power_of_ten(places);
    let micros = |value: i256| divide_rounding(value.checked_mul(SECOND.into())?, divisor?)?.to_i128()?.try_into().ok();
    values.try_unary(|value| checked(micros(value)))
}
