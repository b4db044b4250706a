//! The frame of an OVER: which earlier rows of a key count for a row.

use std::ops::Range;

use crate::time::Time;

/// Says how far a frame's first and last rows are before the current one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Frame {
    pub(crate) unit: Unit,
    /// The start is `None` for UNBOUNDED PRECEDING.
    pub(crate) start: Option<i64>,
    pub(crate) end: i64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unit {
    Rows,
    Microseconds,
}

/// A row with an event time.
pub(super) trait Timed {
    fn time(&self) -> Time;
}

impl Frame {
    /// Returns the frame of the row at `index` among the `rows` of one key.
    #[inline]
    pub(super) fn of(self, rows: &[impl Timed], index: usize) -> Range<usize> {
        let after = |distance: i64| match self.unit {
            Unit::Rows => (index + 1).saturating_sub(distance as usize),
            Unit::Microseconds => rows.partition_point(|row| row.time() <= rows[index].time() - distance),
        };
        let end = after(self.end);
        self.start.map_or(0, |start| after(start + 1)).min(end)..end
    }

    /// Returns the first of the `rows` of one key that a later frame may need as a row, rather than in a summary.
    pub(super) fn first_needed(self, rows: &[impl Timed]) -> usize {
        match (self.unit, self.start) {
            (Unit::Rows, start) => rows.len().saturating_sub(start.unwrap_or(self.end) as usize),
            (Unit::Microseconds, Some(_)) => self.of(rows, rows.len() - 1).start,
            (Unit::Microseconds, None) => self.of(rows, rows.len() - 1).end,
        }
    }
}
