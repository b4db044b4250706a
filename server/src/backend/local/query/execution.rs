//! The part of a query that lives on the workers: its tasks, and what they have produced.

use std::time::{Duration, Instant};

use weir_engine::{END_OF_TIME, OperatorMetrics, Time};

use crate::{
    error::Result,
    log::Position,
    runtime::{Input, Output, TaskGraph},
    storage::{Record, delta::Snapshot, format::WriterState},
};

/// Measuring the state may take one part in this many of a query's time.
const MEASURING_SHARE: u32 = 20;

pub(super) struct Execution {
    pub(super) tasks: TaskGraph,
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

/// One item of a source's log.
pub(super) struct SourceItem {
    pub(super) source: usize,
    pub(super) input: Input,
    /// When the input that the item follows from came to the server.
    pub(super) arrived: Option<Instant>,
}

/// All that follows from some items.
pub(super) struct Step {
    pub(super) record: Record,
    pub(super) state: WriterState,
    pub(super) next_close: Option<Time>,
    pub(super) size: Option<StateSize>,
}

impl Execution {
    /// Processes `items`, after which the sources are at `positions`.
    pub(super) fn step(&mut self, items: Vec<SourceItem>, positions: Vec<Position>) -> Result<Step> {
        // Latency counts from the first input that led to a result.
        let mut arrived = None;
        for item in items {
            if !self.output.has_results() {
                arrived = item.arrived;
            }
            self.tasks.process(item.source, &item.input, &mut self.output)?;
        }
        self.output.counts.positions = positions;
        let state = self.output.counts.clone();
        let batches = self.output.take_batches()?;
        let watermark = self.output.watermark;
        let must_be_stored = !batches.is_empty() || watermark == END_OF_TIME;
        let record = Record { batches, watermark, state: must_be_stored.then(|| state.clone()), arrived };
        Ok(Step { record, state, next_close: self.tasks.next_close(), size: self.measure_if_due() })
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
