//! Provisional results of the windows that are still open.
//!
//! A preview restores an exported state into a pipeline of its own and runs that to the end. So it cannot change a
//! final result, and costs nothing until someone asks for it.

use std::sync::Arc;

use arrow::{array::RecordBatch, compute::concat_batches};

use super::{Collector, Pipeline, PipelineState, Plan};
use crate::{
    batch::without_stamps,
    error::{Error, Result},
    operator::Dropped,
    state::StateContext,
    time::{END_OF_TIME, Time},
};

/// What the open windows hold.
#[derive(Debug)]
pub struct Preview {
    /// The rows that the windows would emit if the streams ended now, without stamps.
    pub rows: RecordBatch,
    /// Whether there were more rows than were asked for.
    pub truncated: bool,
}

impl Preview {
    /// Computes up to `max_rows` provisional results of the uncut `plan` from its `state`.
    pub(crate) fn new(
        plan: &Arc<Plan>,
        context: &StateContext,
        state: &PipelineState,
        max_rows: usize,
    ) -> Result<Self> {
        let mut copy = Pipeline::from_state(Arc::clone(plan), context, state)?;
        let mut collector = PreviewCollector { batches: Vec::new(), room: max_rows, is_full: false };
        let outcome: Result<()> = (0..plan.sources.len()).try_for_each(|source| {
            copy.advance(source, END_OF_TIME, &mut collector)?;
            while copy.resume(&mut collector)? {}
            Ok(())
        });
        if !collector.is_full {
            outcome?;
        }
        let output = plan.output.as_ref().ok_or_else(|| Error::internal("a preview of a fragment"))?;
        let rows = concat_batches(output, &collector.batches)?;
        Ok(Self { rows: without_stamps(&rows)?, truncated: collector.is_full })
    }
}

/// Keeps rows until it is full, and then stops the pipeline with an error.
struct PreviewCollector {
    batches: Vec<RecordBatch>,
    room: usize,
    is_full: bool,
}

impl Collector for PreviewCollector {
    fn rows(&mut self, rows: RecordBatch) -> Result<()> {
        let count = rows.num_rows().min(self.room);
        self.batches.push(rows.slice(0, count));
        self.room -= count;
        self.is_full = count < rows.num_rows();
        if self.is_full { Err(Error::internal("more rows than were asked for")) } else { Ok(()) }
    }

    fn watermark(&mut self, _: Time) -> Result<()> {
        Ok(())
    }

    fn dropped(&mut self, _: Dropped) {}
}
