//! The part of a query that lives on the workers: its tasks, and what they have produced.

use std::time::{Duration, Instant};

use weir_engine::{END_OF_TIME, OperatorMetrics, Time};

use crate::{
    error::Result,
    runtime::{Backlog, Input, Item, Output, TaskGraph},
    storage::{Record, delta::Snapshot, format::WriterState},
};

/// A step ends after this time or with this much output, so that queries take turns and results meet back pressure.
const MAX_STEP_TIME: Duration = Duration::from_millis(100);
const MAX_STEP_BYTES: usize = 8 << 20;
/// Measuring the state may take one part in this many of a query's time.
const MEASURING_SHARE: u32 = 20;

pub(super) struct Execution {
    pub(super) tasks: TaskGraph,
    pub(super) backlog: Backlog,
    /// The positions in the output's counts say how far the tasks have processed each source.
    pub(super) output: Output,
    /// The size is measured only under a memory limit.
    pub(super) size: Option<StateSize>,
}

#[derive(Clone, Copy)]
pub(super) struct StateSize {
    pub(super) bytes: u64,
    /// Whether input has been processed since the measurement.
    pub(super) is_stale: bool,
    pub(super) next_measurement: Instant,
}

/// All that follows from some pieces of the backlog.
pub(super) struct Step {
    pub(super) record: Record,
    pub(super) state: WriterState,
    pub(super) next_close: Option<Time>,
    pub(super) size: Option<StateSize>,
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
        while let Some(piece) = self.backlog.process_next(&mut self.tasks, &mut self.output)? {
            if !std::mem::replace(&mut had_results, self.output.has_results()) {
                arrived = piece.arrived;
            }
            let position = &mut self.output.counts.positions[piece.input];
            match piece.data {
                Input::Rows(batch) => position.offset += batch.rows.num_rows() as u64,
                Input::Watermark(watermark) => position.watermark = position.watermark.max(watermark),
            }
            if self.output.bytes() >= MAX_STEP_BYTES || began.elapsed() >= MAX_STEP_TIME {
                break;
            }
        }
        let state = self.output.counts.clone();
        let batches = self.output.take_batches()?;
        let watermark = self.output.watermark;
        let must_be_stored = !batches.is_empty() || watermark == END_OF_TIME;
        let record = Record { batches, watermark, state: must_be_stored.then(|| state.clone()), arrived };
        Ok(Step {
            record,
            state,
            next_close: self.tasks.next_close(),
            size: self.measure_if_due(),
            has_backlog: !self.backlog.is_empty(),
        })
    }

    pub(super) fn start_measuring(&mut self) {
        self.size = Some(StateSize { bytes: 0, is_stale: true, next_measurement: Instant::now() });
    }

    /// Measures the state, which has changed since the last time, or else marks its size as stale.
    pub(super) fn measure_if_due(&mut self) -> Option<StateSize> {
        let size = self.size.as_mut()?;
        let began = Instant::now();
        size.is_stale = began < size.next_measurement;
        if !size.is_stale {
            size.bytes = self.tasks.state_bytes();
            size.next_measurement = began + MEASURING_SHARE * began.elapsed().saturating_sub(Duration::from_millis(1));
        }
        self.size
    }

    pub(super) fn snapshot(&mut self) -> Result<Snapshot> {
        let positions = self.output.counts.positions.clone();
        Ok(Snapshot { positions, watermark: self.output.watermark, state: self.tasks.export()? })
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
