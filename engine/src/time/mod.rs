//! Event time: how a stream's watermark moves, and which windows a time falls in.

mod grid;
mod watermarks;
mod windows;

use std::{ops::Range, sync::Arc};

use arrow::datatypes::{DataType, IntervalMonthDayNano, TimeUnit};
use chrono::{DateTime, NaiveDateTime};
use datafusion::common::ScalarValue;
pub(crate) use grid::{Grid, Zone};
pub use watermarks::{PartitionTime, WatermarkGenerator};
pub(crate) use windows::{Slice, WindowAssigner, Windows};

/// Microseconds since 1970, UTC.
pub type Time = i64;

/// The watermark before any row.
pub const NO_WATERMARK: Time = Time::MIN;
/// The watermark of a finished stream.
pub const END_OF_TIME: Time = Time::MAX;

pub(crate) const SECOND: i64 = 1_000_000;
pub(crate) const HOUR: i64 = 3600 * SECOND;
pub(crate) const DAY: i64 = 24 * HOUR;

/// The years 1 to 9999. With the limit on a [`Span`], it keeps all arithmetic on times far from overflow.
pub(crate) const EVENT_TIMES: Range<Time> = -719_162 * DAY..2_932_897 * DAY;

/// The type of SQL's `TIMESTAMP`.
pub(crate) const TIMESTAMP: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

pub(crate) fn timestamp_type(zone: Option<Arc<str>>) -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, zone)
}

/// Returns the date and the clock of `time`, if the calendar reaches that far.
pub(crate) fn civil(time: Time) -> Option<NaiveDateTime> {
    DateTime::from_timestamp_micros(time).map(|time| time.naive_utc())
}

/// Formats `time` as SQL writes it.
pub fn show_time(time: Time) -> String {
    civil(time).map_or_else(|| format!("{time} µs"), |time| time.to_string())
}

/// A length of time: calendar months, then a fixed part.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Span {
    pub(crate) months: i64,
    pub(crate) micros: i64,
}

impl Span {
    pub(crate) const MAX_YEARS: i64 = 1000;
    /// A twelfth of the Gregorian year.
    const MEAN_MONTH: i64 = 2_629_746_000_000;

    /// Returns `None` if the interval is finer than a microsecond, or longer than [`Self::MAX_YEARS`].
    pub(crate) fn new(interval: IntervalMonthDayNano) -> Option<Self> {
        let micros = i64::from(interval.days).checked_mul(DAY)?.checked_add(interval.nanoseconds / 1000)?;
        let span = Self { months: interval.months.into(), micros };
        let fits = span.months.abs() <= 12 * Self::MAX_YEARS && micros.abs() <= 366 * DAY * Self::MAX_YEARS;
        (fits && interval.nanoseconds % 1000 == 0).then_some(span)
    }

    /// Returns the microseconds of `value`, if it is an interval without months and not negative.
    pub(crate) fn fixed(value: &ScalarValue) -> Option<i64> {
        let ScalarValue::IntervalMonthDayNano(interval) = value else { return None };
        Self::new((*interval)?).filter(|span| span.months == 0 && span.micros >= 0).map(|span| span.micros)
    }

    /// Returns the length in microseconds, with months of average length.
    pub(crate) fn roughly(self) -> i64 {
        self.months * Self::MEAN_MONTH + self.micros
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self { months: self.months + other.months, micros: self.micros + other.micros }
    }
}
