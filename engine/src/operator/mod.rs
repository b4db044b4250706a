//! The operators. Batches have the layout that `rows` describes.

mod batch_plan;
mod by_window;
mod evaluate;
mod guard;
mod histories;
mod interval_join;
mod join_rows;
mod keyed;
mod lookup;
mod open_sessions;
mod ordering;
mod over;
mod overlap;
mod panes;
mod partial;
mod partition_sessions;
mod pattern;
mod per_window;
mod sessions;
mod sharing;
mod slices;
mod stateless;

use std::{fmt, sync::Arc};

use arrow::{array::RecordBatch, compute::filter_record_batch};
pub(crate) use batch_plan::{BatchPlan, Input};
pub(crate) use by_window::ByWindow;
pub(crate) use evaluate::{evaluate, evaluate_despite_bugs, show_row, values};
pub(crate) use interval_join::{IntervalJoin, JoinSide};
pub(crate) use lookup::{Index, Lookup, Yield};
pub(crate) use ordering::Ordering;
pub(crate) use over::{Frame, Over, Unit};
pub(crate) use pattern::{Definition, Formula, Pattern, Pick, Program, Reading, Regex, Term};
pub(crate) use per_window::PerWindow;
pub(crate) use sessions::Sessions;
pub(crate) use sharing::{Junction, Key, Meeting, Sharing, split};
pub(crate) use slices::{Locator, Slices};
pub(crate) use stateless::Stateless;

use crate::{Error, Result, Time, rows, show_time};

/// A planned operator. It has no state, and starts any number of operators that do.
pub(crate) trait Blueprint: Send + Sync {
    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>>;

    /// Its lines in EXPLAIN; none if it is only plumbing.
    fn explain(&self) -> Vec<String>;

    /// How the tasks of a cluster can share its work.
    fn sharing(self: Arc<Self>) -> Sharing {
        Sharing::Meeting(Meeting::default())
    }
}

pub(crate) trait Operator: Send {
    /// Takes rows, at least one, from the input with that index.
    fn push(&mut self, input: usize, rows: RecordBatch, out: &mut dyn Collector) -> Result<()>;

    /// Learns that the least watermark of its inputs has risen, and passes on its own after any rows that this frees.
    fn advance(&mut self, watermark: Time, out: &mut dyn Collector) -> Result<()> {
        out.watermark(watermark)
    }

    fn has_state(&self) -> bool {
        true
    }

    /// About how much memory its state takes.
    fn state_bytes(&self) -> usize;

    /// All its state, which stays as it is. Each row of each batch stands alone, with its keys.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        Ok(Vec::new())
    }

    /// Adds one batch, or some rows of it, from the export of an operator with the same blueprint.
    fn restore(&mut self, _state: &RecordBatch) -> Result<()> {
        Ok(())
    }

    /// The watermark at which it next has a window to close.
    fn next_close(&self) -> Option<Time> {
        None
    }
}

/// Where the output of an operator, or of a whole pipeline, goes.
pub trait Collector {
    /// Takes result rows, with their stamps.
    fn rows(&mut self, rows: RecordBatch) -> Result<()>;

    /// Learns that every window that ends at or before `watermark` has been given.
    fn watermark(&mut self, watermark: Time) -> Result<()>;

    /// Learns of a row or a group that is missing from the results.
    fn dropped(&mut self, dropped: Dropped);
}

/// A row or a group that a query left out.
#[derive(Debug)]
pub struct Dropped {
    /// The arrival of the input row. A row is reported once, however many windows or branches lose it.
    pub(crate) origin: Option<u64>,
    /// The source of that row and its arrival there, which the pipeline adds.
    pub(crate) place: Option<(usize, u64)>,
    /// Why.
    pub cause: Cause,
}

/// Why something was left out.
#[derive(Debug)]
pub enum Cause {
    /// The watermark had closed a window of the row, or had passed it.
    Late {
        /// The end of that window or, for a query that orders its rows, the row's own time.
        deadline: Time,
        /// The watermark of the row's partition.
        watermark: Time,
        /// How much longer a delay of the watermark would have kept it.
        missing_delay: i64,
    },
    /// It could not be computed: the error, and what it was about.
    Failed(String),
}

impl Dropped {
    /// The index of the source and the arrival there, if it is one input row.
    pub fn origin(&self) -> Option<(usize, u64)> {
        self.place
    }

    fn new(origin: Option<u64>, cause: Cause) -> Self {
        Self { origin, place: None, cause }
    }

    /// The row would have been on time up to the watermark `allowed`.
    fn late(rows: &RecordBatch, row: usize, deadline: Time, allowed: Time) -> Self {
        let watermark = rows::watermarks(rows)[row];
        let missing_delay = watermark.saturating_sub(allowed);
        Self::new(rows::origin(rows, row), Cause::Late { deadline, watermark, missing_delay })
    }

    /// A bug is no fault of the window's, and faults the query instead.
    fn failed_window(error: Error, end: Time) -> Result<Self> {
        let reason = format!("{}, in the window that ends at {}", error.unless_bug()?, show_time(end));
        Ok(Self::new(None, Cause::Failed(reason)))
    }
}

impl Cause {
    /// `late` or `failed`.
    pub fn kind(&self) -> &'static str {
        if matches!(self, Self::Late { .. }) { "late" } else { "failed" }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            &Self::Late { deadline, watermark, .. } => {
                let (deadline, watermark) = (show_time(deadline), show_time(watermark));
                write!(f, "a row that was due by {deadline} came when the watermark was {watermark}")
            }
            Self::Failed(reason) => f.write_str(reason),
        }
    }
}

/// `input` without the rows that are older than their partition's watermark, which are reported.
fn on_time(input: RecordBatch, out: &mut dyn Collector) -> Result<RecordBatch> {
    let times = rows::times(&input);
    let is_on_time: Vec<bool> =
        times.iter().zip(rows::watermarks(&input)).map(|(time, watermark)| time >= watermark).collect();
    (0..times.len())
        .filter(|&row| !is_on_time[row])
        .for_each(|row| out.dropped(Dropped::late(&input, row, times[row], times[row])));
    Ok(filter_record_batch(&input, &is_on_time.into())?)
}

/// The line of EXPLAIN for state that only `state_ttl` frees.
fn freed_by_ttl(ttl: Option<i64>) -> String {
    match ttl {
        Some(_) => "freed: when a key has had no row for state_ttl".into(),
        None => "freed: never: it grows with the keys, unless the query has WITH (state_ttl = …)".into(),
    }
}

/// A sink that keeps nothing.
pub(crate) struct Discard;

impl Collector for Discard {
    fn rows(&mut self, _: RecordBatch) -> Result<()> {
        Ok(())
    }

    fn watermark(&mut self, _: Time) -> Result<()> {
        Ok(())
    }

    fn dropped(&mut self, _: Dropped) {}
}
