//! The operators. Batches have the layout that `rows` describes.

mod batch_plan;
mod evaluate;
mod guard;
mod per_window;
mod sessions;
mod slices;
mod stateless;

use std::{fmt, sync::Arc};

use arrow::array::RecordBatch;
pub(crate) use batch_plan::{BatchPlan, Input};
pub(crate) use evaluate::{evaluate, show_row};
pub(crate) use per_window::PerWindow;
pub(crate) use sessions::Sessions;
pub(crate) use slices::{Locator, Slices};
pub(crate) use stateless::Stateless;

use crate::{Result, Time, show_time};

/// A planned operator. It has no state, and starts any number of operators that do.
pub(crate) trait Blueprint: Send + Sync {
    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>>;

    /// Its lines in EXPLAIN; none if it is only plumbing.
    fn explain(&self) -> Vec<String>;
}

pub(crate) trait Operator: Send {
    /// Takes rows, at least one, from the input with that index.
    fn push(&mut self, input: usize, rows: RecordBatch, out: &mut dyn Sink) -> Result<()>;

    /// Learns that the least watermark of its inputs has risen, and passes on its own after any rows that this frees.
    fn advance(&mut self, watermark: Time, out: &mut dyn Sink) -> Result<()> {
        out.watermark(watermark)
    }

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
pub trait Sink {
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
    /// Why.
    pub cause: Cause,
}

/// Why something was left out.
#[derive(Debug)]
pub enum Cause {
    /// A window of the row had closed.
    Late {
        /// The end of that window.
        window_end: Time,
        /// The watermark of the row's partition.
        watermark: Time,
    },
    /// It could not be computed: the error, and what it was about.
    Failed(String),
}

impl Dropped {
    fn late(rows: &RecordBatch, row: usize, window_end: Time) -> Self {
        let watermark = crate::rows::watermarks(rows)[row];
        Self { origin: crate::rows::origin(rows, row), cause: Cause::Late { window_end, watermark } }
    }

    fn failed_window(error: &crate::Error, end: Time) -> Self {
        Self { origin: None, cause: Cause::Failed(format!("{error}, in the window that ends at {}", show_time(end))) }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            &Self::Late { window_end, watermark } => {
                let (end, watermark) = (show_time(window_end), show_time(watermark));
                write!(f, "late: a row for the window that ends at {end} came when the watermark was {watermark}")
            }
            Self::Failed(reason) => write!(f, "failed: {reason}"),
        }
    }
}
