//! The results of windows that some input of the operator above them has not closed yet.

use std::{collections::BTreeMap, sync::Arc};

use arrow::array::RecordBatch;

use super::PerWindowFactory;
use crate::{
    batch::{Batch, HiddenColumns},
    error::Result,
    rows,
    state::{Access, Layout, Shard, ShardInput},
    time::Time,
};

/// Rows come in their flat form, and are exported in it, followed by the index of their input.
#[derive(Default)]
pub(super) struct WaitingWindows {
    /// Runs of rows in the order of their windows' ends, each with its input. They go by their first end, and then by the
    /// order in which they came.
    runs: BTreeMap<(Time, u64), (usize, Batch)>,
    count: u64,
    bytes: usize,
}

impl WaitingWindows {
    fn add(&mut self, input: usize, closed: &Batch) -> Result<()> {
        let mut first = 0;
        for ends in closed.bounds()?.1.chunk_by(Time::le) {
            let run = closed.slice(first, ends.len());
            first += ends.len();
            self.count += 1;
            self.bytes += run.bytes();
            self.runs.insert((ends[0], self.count), (input, run));
        }
        Ok(())
    }
}

impl Shard for WaitingWindows {
    type Plan = PerWindowFactory;
    /// The rows of the windows that have closed, each batch with its input.
    type Output = Vec<(usize, Batch)>;

    fn layout(_: &PerWindowFactory) -> Layout {
        Layout { access: Access::ByTime, is_keyed: false, emits_when_due: true, merges_rows: false }
    }

    fn new(_: &Arc<PerWindowFactory>) -> Result<Self> {
        Ok(Self::default())
    }

    fn push(&mut self, ShardInput { input, rows, .. }: ShardInput, _: &mut Self::Output) -> Result<()> {
        self.add(input, &Batch::unflatten(rows, HiddenColumns::Windowed)?)
    }

    fn advance(&mut self, watermark: Time, out: &mut Self::Output) -> Result<()> {
        while let Some(entry) = self.runs.first_entry().filter(|entry| entry.key().0 <= watermark) {
            let (input, run) = entry.remove();
            self.bytes -= run.bytes();
            let closed = run.bounds()?.1.partition_point(|&end| end <= watermark);
            out.push((input, run.slice(0, closed)));
            self.add(input, &run.slice(closed, run.num_rows() - closed))?;
        }
        Ok(())
    }

    fn next_due(&self) -> Option<Time> {
        self.runs.first_key_value().map(|(&(end, _), _)| end)
    }

    fn bytes(&self) -> usize {
        self.bytes
    }

    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        let mut runs = Vec::from_iter(self.runs.values());
        runs.sort_by_key(|(input, _)| input);
        let mut exported = Vec::new();
        for runs in runs.chunk_by(|a, b| a.0 == b.0) {
            let tagged = runs.iter().map(|(input, run)| rows::tagged(&run.flatten()?, *input as i64));
            exported.extend(rows::coalesce(tagged.collect::<Result<Vec<_>>>()?.into_iter(), usize::MAX)?);
        }
        Ok(exported)
    }

    fn due_times(&mut self, state: &RecordBatch) -> Result<Vec<Time>> {
        Ok(Batch::unflatten(&rows::untagged(state)?.0, HiddenColumns::Windowed)?.bounds()?.1.to_vec())
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let (flat, input) = rows::untagged(state)?;
        self.add(input as usize, &Batch::unflatten(&flat, HiddenColumns::Windowed)?)
    }
}
