//! Evenly spaced boundaries in time, by the calendar and the local clock where asked.

use std::{
    fmt,
    hash::{Hash, Hasher},
    ops::Range,
    sync::Arc,
};

use arrow::{array::timezone::Tz, datatypes::DataType};
use chrono::{Months, NaiveDateTime, Offset, TimeZone};

use super::{DAY, HOUR, Span, Time};

/// Boundary `k` is at `origin + shift + k * step`. Boundaries never go back.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Grid {
    /// The origin is a reading of the zone's clock.
    pub(crate) origin: Time,
    pub(crate) shift: Span,
    /// The step is positive, and is either months or a fixed length.
    pub(crate) step: Span,
    pub(crate) zone: Option<Zone>,
}

impl Grid {
    /// The times whose boundaries are far from the ends of the calendar: about 100,000 years either way.
    pub(crate) const REACH: Range<Time> = -36_500_000 * DAY..36_500_000 * DAY;

    pub(crate) fn boundary(&self, index: i64) -> Time {
        let months = self.shift.months + index * self.step.months;
        let local = add_months(self.origin, months) + self.shift.micros + index * self.step.micros;
        match &self.zone {
            None => local,
            // Short steps keep their length and only align with the clock, so a repeated hour has its own windows.
            Some(zone) if self.step.roughly() <= HOUR => local - zone.offset(local).rem_euclid(self.step.micros),
            Some(zone) => zone.first_instant(local),
        }
    }

    /// Returns the index of the last boundary at or before `time`.
    pub(crate) fn index(&self, time: Time) -> i64 {
        let mut index = (time - self.origin - self.shift.roughly()).div_euclid(self.step.roughly());
        if self.zone.is_some() || self.step.months != 0 || self.shift.months != 0 {
            while self.boundary(index) > time {
                index -= 1;
            }
            while self.boundary(index + 1) <= time {
                index += 1;
            }
        }
        index
    }

    /// Returns whether all steps have the same length.
    pub(super) fn is_even(&self) -> bool {
        self.zone.is_none() && self.step.months == 0 && self.shift.months == 0
    }

    pub(crate) fn shifted(&self, by: Span) -> Self {
        Self { shift: self.shift.plus(by), ..self.clone() }
    }
}

/// This text is a part of stored signatures.
impl fmt::Display for Grid {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { origin, shift, step, zone } = self;
        let zone = zone.as_ref().map_or("UTC", |zone| &zone.name);
        write!(f, "{zone}:{origin}+{}m{}us/{}m{}us", shift.months, shift.micros, step.months, step.micros)
    }
}

fn civil(time: Time) -> NaiveDateTime {
    super::civil(time).unwrap_or_default()
}

fn add_months(time: Time, months: i64) -> Time {
    let count = Months::new(months.unsigned_abs() as u32);
    let moved = match months {
        0 => return time,
        1.. => civil(time) + count,
        _ => civil(time) - count,
    };
    moved.and_utc().timestamp_micros()
}

/// A time zone.
#[derive(Debug, Clone)]
pub(crate) struct Zone {
    pub(crate) name: Arc<str>,
    rules: Tz,
}

impl Zone {
    pub(crate) fn new(name: &str) -> Option<Self> {
        Some(Self { name: name.into(), rules: name.parse().ok()? })
    }

    /// Returns the zone of a type of times, if it has one.
    pub(crate) fn of(data_type: &DataType) -> Option<Self> {
        if let DataType::Timestamp(_, Some(name)) = data_type { Self::new(name) } else { None }
    }

    /// Returns how far the clock is ahead of UTC at `time`.
    pub(crate) fn offset(&self, time: Time) -> i64 {
        i64::from(self.rules.offset_from_utc_datetime(&civil(time)).fix().local_minus_utc()) * 1_000_000
    }

    /// Returns the first instant at which the clock shows `local`, or jumps over it.
    pub(crate) fn first_instant(&self, local: Time) -> Time {
        if let Some(instant) = self.rules.from_local_datetime(&civil(local)).earliest() {
            return instant.timestamp_micros();
        }
        let mut before = local - DAY;
        let mut after = local + DAY;
        while after - before > 1 {
            let middle = before.midpoint(after);
            if middle + self.offset(middle) < local {
                before = middle;
            } else {
                after = middle;
            }
        }
        after
    }
}

impl PartialEq for Zone {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Zone {}

impl Hash for Zone {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}
