//! The part of a query that lives on the workers: its tasks, and what they have produced.

use std::time::{Duration, Instant};

use weir_engine::{END_OF_TIME, Extent, OperatorMetrics, Pipeline, Time};

use crate::{
    error::Result,
    runtime::{Backlog, Consumer, Input, Item, Output, Processed, TaskGraph},
    storage::{
        Record, Snapshot,
        format::{Closing, WriterState},
    },
};

/// A step takes no further batch from a source once it has this much, so that queries take turns on the workers.
pub(super) const MAX_STEP_ROWS: u64 = 1 << 15;
pub(super) const MAX_STEP_ITEMS: usize = 256;
/// A step ends after this time or with this much output, so that queries take turns and results meet back pressure.
const MAX_STEP_TIME: Duration = Duration::from_millis(100);
const MAX_STEP_BYTES: usize = 8 << 20;

pub(super) struct Execution {
    pub(super) tasks: TaskGraph,
    pub(super) backlog: Backlog,
    /// The positions in the output's counts say how far the tasks have processed each source.
    pub(super) output: Output,
    /// The id of the last checkpoint that the tasks have written or were restored from, if the next can build on it.
    pub(super) last_checkpoint: Option<u64>,
}

/// The memory that a query's state takes.
#[derive(Clone, Copy)]
pub(super) struct StateSize {
    pub(super) bytes: u64,
    /// What it needs however much it spills.
    pub(super) pinned: u64,
    /// Whether the disk has refused some of the rest.
    pub(super) waits_for_disk: bool,
}

/// All that follows from some pieces of the backlog.
pub(super) struct Step {
    pub(super) record: Record,
    pub(super) state: WriterState,
    pub(super) next_close: Option<Time>,
    pub(super) size: StateSize,
    pub(super) has_backlog: bool,
}

impl Execution {
    /// Adds `items` to the backlog, and processes as much of that as one step may.
    pub(super) fn step(&mut self, items: Vec<Item>) -> Result<Step> {
        self.backlog.extend(items);
        let began = Instant::now();
        // Latency counts from the first input that led to a result.
        let mut arrived = None;
        let mut had_results = false;
        let mut has_backlog = true;
        while has_backlog && self.output.bytes() < MAX_STEP_BYTES && began.elapsed() < MAX_STEP_TIME {
            let first_arrived = self.backlog.items().next().and_then(|item| item.arrived);
            match self.backlog.process_next(&mut self.tasks, &mut self.output)? {
                Processed::Piece(piece) => {
                    let position = &mut self.output.counts.positions[piece.input];
                    match piece.data {
                        Input::Rows(batch) => position.offset += batch.rows.num_rows() as u64,
                        Input::Watermark(watermark) => position.watermark = position.watermark.max(watermark),
                    }
                    has_backlog = !self.backlog.is_empty();
                }
                Processed::Part => {}
                Processed::Nothing => has_backlog = false,
            }
            if !std::mem::replace(&mut had_results, self.output.has_results()) {
                arrived = first_arrived;
            }
        }
        self.output.counts.closing = self.closing();
        let state = self.output.counts.clone();
        let batches = self.output.take_batches()?;
        let watermark = self.output.watermark;
        let must_be_stored = !batches.is_empty() || watermark == END_OF_TIME;
        let record = Record { batches, watermark, state: must_be_stored.then(|| state.clone()), arrived };
        Ok(Step { record, state, next_close: self.tasks.next_close(), size: self.size(), has_backlog })
    }

    /// Returns the watermark that the tasks have been given beyond their positions, if there is one.
    fn closing(&self) -> Option<Closing> {
        let &Item { input, data: Input::Watermark(watermark), .. } = self.backlog.items().next()? else { return None };
        let is_given =
            self.output.counts.positions[input].watermark < watermark && self.tasks.watermark(input) >= watermark;
        let pauses = self.tasks.pauses().map(|(position, pause)| (position as u32, pause.into()));
        is_given.then(|| Closing { source: input as u32, watermark, pauses: pauses.collect() })
    }

    pub(super) fn size(&self) -> StateSize {
        StateSize {
            bytes: self.tasks.sum(Pipeline::memory_bytes),
            pinned: self.tasks.sum(Pipeline::pinned_bytes),
            waits_for_disk: self.tasks.waits_for_disk(),
        }
    }

    /// Begins a checkpoint. It has only the changes if the tasks' last checkpoint is the `stored` one.
    pub(super) fn snapshot(&mut self, stored: Option<u64>) -> Result<Snapshot> {
        let base = self.last_checkpoint.take().filter(|&last| Some(last) == stored);
        let state = self.tasks.export(if base.is_some() { Extent::Changes } else { Extent::Full })?;
        let id = *self.last_checkpoint.insert(fastrand::u64(..));
        Ok(Snapshot {
            id,
            base,
            positions: self.output.counts.positions.clone(),
            watermark: self.output.watermark,
            state,
        })
    }
}

impl Drop for Execution {
    fn drop(&mut self) {
        if tracing::enabled!(tracing::Level::DEBUG) {
            for OperatorMetrics { id, name, rows_in, rows_out, cpu_time, state_bytes, .. } in self.tasks.metrics() {
                let cpu_seconds = cpu_time.as_secs_f64();
                tracing::debug!(%id, operator = name, rows_in, rows_out, cpu_seconds, state_bytes, "an operator stopped");
            }
        }
    }
}
