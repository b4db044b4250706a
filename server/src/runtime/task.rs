//! A task is one fragment of a query's distributed plan, running on one partition.

use std::collections::BTreeMap;

use weir_engine::{Collector, NO_WATERMARK, Pipeline, Result, Time};

use crate::storage::{LogBatch, format::cluster::Watermarks};

/// What a source hands to the tasks that read it.
#[derive(Clone)]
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

    /// Processes `data` from the source or the exchange that the pipeline knows as `input`. The first fragments of a
    /// plan each read the source with their own index.
    pub(crate) fn process(&mut self, input: usize, data: &Input, out: &mut dyn Collector) -> Result<()> {
        match data {
            Input::Rows(batch) => self.pipeline.push(input, &batch.rows, out),
            Input::Watermark(watermark) => self.pipeline.advance(input, *watermark, out),
        }
    }

    /// Records the watermark of one `sender` among `sender_count` on `exchange`, and returns the least of them all.
    pub(crate) fn merge_watermark(
        &mut self,
        exchange: usize,
        sender: usize,
        sender_count: usize,
        watermark: Time,
    ) -> Time {
        let senders = &mut self.senders.entry(exchange as u32).or_default().each;
        // A partition that was added holds the watermark back until it has sent its own.
        senders.resize(sender_count, NO_WATERMARK);
        senders[sender] = watermark;
        senders.iter().copied().fold(watermark, Time::min)
    }
}
