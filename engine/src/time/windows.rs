//! The windows of a query.

use std::{fmt, ops::Range, sync::Arc};

use super::{DAY, Grid, Time};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Windows {
    /// The bounds are the same for all keys, and are known before any row.
    Aligned(WindowAssigner),
    /// The bounds follow from the gaps between the rows of each key.
    Session { gap: i64 },
}

impl Windows {
    pub(crate) fn zone(&self) -> Option<Arc<str>> {
        match self {
            Self::Aligned(assigner) => assigner.ends().zone.as_ref().map(|zone| Arc::clone(&zone.name)),
            Self::Session { .. } => None,
        }
    }
}

/// Assigns times to windows. Windows are numbered in the order of their ends, so the windows of any one time have
/// consecutive numbers.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum WindowAssigner {
    /// TUMBLE and HOP.
    Sliding { starts: Grid, ends: Grid },
    /// CUMULATE with a size: windows grow from the start of each period.
    Growing { periods: Grid, ends: Grid },
    /// CUMULATE without a size. Its start depends on the rows.
    SinceStart { ends: Grid },
}

/// This text is a part of stored signatures.
impl fmt::Display for WindowAssigner {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Sliding { starts, ends } => write!(f, "sliding {starts} to {ends}"),
            Self::Growing { periods, ends } => write!(f, "growing {periods} to {ends}"),
            Self::SinceStart { ends } => write!(f, "growing to {ends}"),
        }
    }
}

/// A stretch of time that lies in the same windows throughout.
#[derive(Debug, Clone, Default)]
pub(crate) struct Slice {
    pub(crate) times: Range<Time>,
    /// The first of its windows. There are none if `first > last`, as in the gaps of a HOP that slides further than
    /// its size.
    pub(crate) first: i64,
    pub(crate) last: i64,
    /// The end of window `first`.
    pub(crate) first_end: Time,
}

impl WindowAssigner {
    /// Returns about how many windows a row can be in. The months of a calendar differ, so this is not exact.
    pub(crate) fn windows_per_row(&self) -> usize {
        // The first instant of a period is in all of its windows.
        let slice = match self {
            Self::SinceStart { .. } => return usize::MAX,
            Self::Sliding { .. } | Self::Growing { .. } => self.slice(self.start(0)),
        };
        (slice.last - slice.first + 1).max(1) as usize
    }

    /// Returns a length that no window exceeds, if there is one.
    pub(crate) fn longest(&self) -> Option<i64> {
        let (length, starts) = match self {
            Self::Sliding { starts, .. } => (self.end(0) - self.start(0), starts),
            Self::Growing { periods, .. } => (periods.step.roughly(), periods),
            Self::SinceStart { .. } => return None,
        };
        // Months differ by up to three days, and a zone's clock can skip a whole day.
        Some(if starts.is_even() && self.ends().is_even() { length } else { length + length / 8 + DAY })
    }

    fn ends(&self) -> &Grid {
        let (Self::Sliding { ends, .. } | Self::Growing { ends, .. } | Self::SinceStart { ends }) = self;
        ends
    }

    /// Returns the start of `window`. For `SinceStart`, that is the start of the window's last step.
    pub(crate) fn start(&self, window: i64) -> Time {
        match self {
            Self::Sliding { starts, .. } => starts.boundary(window),
            Self::Growing { periods, ends } => periods.boundary(periods.index(ends.boundary(window - 1))),
            Self::SinceStart { ends } => ends.boundary(window - 1),
        }
    }

    pub(crate) fn end(&self, window: i64) -> Time {
        self.ends().boundary(window)
    }

    /// Returns the first window that ends after `time`.
    pub(crate) fn first_after(&self, time: Time) -> i64 {
        self.ends().index(time) + 1
    }

    pub(crate) fn slice(&self, time: Time) -> Slice {
        let first = self.first_after(time);
        let first_end = self.end(first);
        let mut times = self.end(first - 1)..first_end;
        let last = match self {
            Self::Sliding { starts, .. } => {
                let last = starts.index(time);
                times = times.start.max(starts.boundary(last))..times.end.min(starts.boundary(last + 1));
                last
            }
            Self::Growing { periods, .. } => self.first_after(periods.boundary(periods.index(time) + 1) - 1),
            Self::SinceStart { .. } => i64::MAX,
        };
        Slice { times, first, last, first_end }
    }
}
