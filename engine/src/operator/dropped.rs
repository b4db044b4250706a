//! Rows that a query leaves out because they are late or cannot be computed. They become its dead letters.

use std::fmt;

use arrow::array::BooleanArray;

use super::Output;
use crate::{
    batch::Batch,
    error::{Error, Result},
    time::{Time, show_time},
};

/// A row or a group that a query left out.
#[derive(Debug)]
pub struct Dropped {
    /// The arrival of the input row, in the query's numbering.
    pub(crate) origin: Option<u64>,
    /// The source of that row and its arrival there. The pipeline fills this in.
    pub(crate) place: Option<(usize, u64)>,
    /// Why it was left out.
    pub cause: Cause,
}

/// Why something was left out.
#[derive(Debug)]
pub enum Cause {
    /// The watermark had closed a window of the row, or had passed the row.
    Late {
        /// The end of that window or, for a query that orders its rows, the row's own time.
        deadline: Time,
        /// The watermark of the row's partition.
        watermark: Time,
        /// How much longer the watermark's delay would have had to be to keep the row.
        missing_delay: i64,
    },
    /// It could not be computed. The text has the error, and the values that it was about.
    Failed(String),
}

impl Dropped {
    /// Returns the index of the source and the arrival there, if one input row was dropped.
    pub fn origin(&self) -> Option<(usize, u64)> {
        self.place
    }

    /// Returns the input row's arrival in the query and whether the row was late, if one input row was dropped.
    ///
    /// Several branches of a query can lose the same row. A pipeline reports each identity once for each push or
    /// advance. The identity is the same in all fragments, so whoever runs them can remove the repeats among them.
    pub fn identity(&self) -> Option<(u64, bool)> {
        Some((self.origin?, matches!(self.cause, Cause::Late { .. })))
    }

    /// Describes a failure. `origin` is the arrival of the input row, if one row is to blame.
    pub(super) fn failed(origin: Option<u64>, reason: String) -> Self {
        Self { origin, place: None, cause: Cause::Failed(reason) }
    }

    /// Describes a late `row`, which would have been on time up to the watermark `allowed`.
    pub(super) fn late(rows: &Batch, row: usize, deadline: Time, allowed: Time) -> Self {
        let watermark = rows.watermarks()[row];
        let missing_delay = watermark.saturating_sub(allowed);
        Self { origin: rows.origin(row), place: None, cause: Cause::Late { deadline, watermark, missing_delay } }
    }

    /// Describes a window, or a group of it, that failed.
    pub(super) fn failed_window(error: &Error, end: Time) -> Self {
        Self::failed(None, format!("{error}, in the window that ends at {}", show_time(end)))
    }
}

impl Cause {
    /// Returns `late` or `failed`.
    pub fn kind(&self) -> &'static str {
        if matches!(self, Self::Late { .. }) { "late" } else { "failed" }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            &Self::Late { deadline, watermark, .. } => {
                let deadline = show_time(deadline);
                let watermark = show_time(watermark);
                write!(f, "a row that was due by {deadline} came when the watermark was {watermark}")
            }
            Self::Failed(reason) => f.write_str(reason),
        }
    }
}

/// Returns whether any of `times` is before its watermark.
pub(super) fn has_rows_behind(times: &[Time], watermarks: &[Time]) -> bool {
    // A search that does not stop early is vectorized.
    times.iter().zip(watermarks).fold(false, |found, (time, watermark)| found | (time < watermark))
}

/// Reports the rows of a timed batch that are older than their partition's watermark, and returns the others.
pub(super) fn drop_late_rows(input: &Batch, out: &mut dyn Output) -> Result<Batch> {
    let times = input.times()?;
    if !has_rows_behind(times, input.watermarks()) {
        return Ok(input.clone());
    }
    let is_on_time: Vec<bool> =
        times.iter().zip(input.watermarks()).map(|(time, watermark)| time >= watermark).collect();
    for row in (0..times.len()).filter(|&row| !is_on_time[row]) {
        out.dropped(Dropped::late(input, row, times[row], times[row]));
    }
    input.filter(&BooleanArray::from(is_on_time))
}
