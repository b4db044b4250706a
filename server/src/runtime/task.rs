//! A task is one fragment of a query's distributed plan, running on one partition.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use weir_engine::{Collector, Exchange, NO_WATERMARK, Pipeline, Result, Time};

use crate::storage::{LogBatch, format::cluster::Watermarks};

/// What a source hands to the tasks that read it.
pub(crate) enum Input {
    Rows(LogBatch),
    Watermark(Time),
}

/// A task sends all that it computes to a [`Collector`], which is how the backends differ: a single server's hands
/// batches to the next task in memory, and a cluster's keeps them for the shuffle topic.
pub(crate) struct Task {
    pub(crate) fragment: usize,
    pub(crate) pipeline: Pipeline,
    /// The watermark of each sender, by the index of each exchange that the task reads.
    pub(crate) senders: BTreeMap<u32, Watermarks>,
}

impl Task {
    pub(crate) fn new(fragment: usize, pipeline: Pipeline) -> Self {
        Self { fragment, pipeline, senders: BTreeMap::new() }
    }

    /// Processes input from the task's source. The first fragments of a plan each read the source with their index.
    pub(crate) fn read(&mut self, input: &Input, out: &mut dyn Collector) -> Result<()> {
        match input {
            Input::Rows(batch) => self.pipeline.push(self.fragment, &batch.rows, out),
            Input::Watermark(watermark) => self.pipeline.advance(self.fragment, *watermark, out),
        }
    }

    pub(crate) fn receive_rows(&mut self, from: &Exchange, rows: &RecordBatch, out: &mut dyn Collector) -> Result<()> {
        self.pipeline.push(from.input, rows, out)
    }

    /// Records the watermark of one `sender` among `sender_count`, and advances to the least of them all. `index` is
    /// the place of the exchange `from` in the plan.
    pub(crate) fn receive_watermark(
        &mut self,
        (index, from): (usize, &Exchange),
        (sender, sender_count): (usize, usize),
        watermark: Time,
        out: &mut dyn Collector,
    ) -> Result<()> {
        let senders = &mut self.senders.entry(index as u32).or_default().each;
        // A partition that was added holds the watermark back until it has sent its own.
        senders.resize(sender_count, NO_WATERMARK);
        senders[sender] = watermark;
        self.pipeline.advance(from.input, senders.iter().copied().fold(watermark, Time::min), out)
    }
}
