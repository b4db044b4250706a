//! The rest of a window is batch SQL: this runs it on each closed window, once all of its inputs have closed it.

use std::{collections::BTreeMap, sync::Arc};

use arrow::array::RecordBatch;

use super::{BatchPlan, Blueprint, Cause, Collector, Dropped, Operator};
use crate::{Result, Time, rows};

pub(crate) struct PerWindow {
    pub(crate) plan: BatchPlan,
    pub(crate) inputs: usize,
    /// Sessions that end together can start apart. Any other window is told by its end.
    pub(crate) has_sessions: bool,
    /// What the plan does, in a few words.
    pub(crate) description: String,
}

impl Blueprint for PerWindow {
    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(Running { blueprint: self, waiting: BTreeMap::new() }))
    }

    fn explain(&self) -> Vec<String> {
        let mut lines = vec![format!("on each closed window: {}", self.description)];
        lines
            .extend((self.inputs > 1).then(|| "keeps: one input's closed windows, until the others close them".into()));
        lines
    }
}

struct Running {
    blueprint: Arc<PerWindow>,
    /// By the window's end and start, the batches of each input.
    waiting: BTreeMap<(Time, Time), Vec<Vec<RecordBatch>>>,
}

impl Running {
    fn add(&mut self, input: usize, closed: &RecordBatch) {
        let (starts, ends) = rows::bounds(closed);
        let window = |row: usize| (ends[row], if self.blueprint.has_sessions { starts[row] } else { 0 });
        let mut first = 0;
        for next in (1..=ends.len()).filter(|&row| row == ends.len() || window(row) != window(row - 1)) {
            let batches = self.waiting.entry(window(first)).or_insert_with(|| vec![Vec::new(); self.blueprint.inputs]);
            batches[input].push(closed.slice(first, next - first));
            first = next;
        }
    }
}

impl Operator for Running {
    fn state_bytes(&self) -> usize {
        self.waiting.values().flatten().flatten().map(rows::bytes).sum()
    }

    fn push(&mut self, input: usize, closed: RecordBatch, _: &mut dyn Collector) -> Result<()> {
        self.add(input, &closed);
        Ok(())
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Collector) -> Result<()> {
        while let Some(entry) = self.waiting.first_entry().filter(|entry| entry.key().0 <= watermark) {
            let ((end, start), batches) = entry.remove_entry();
            match self.blueprint.plan.run(&batches) {
                Ok(outcome) => {
                    for reason in outcome.failures {
                        out.dropped(Dropped::new(None, Cause::Failed(reason)));
                    }
                    out.rows(rows::closed_window(&outcome.rows, start, end)?)?;
                }
                Err(error) => out.dropped(Dropped::failed_window(error, end)?),
            }
        }
        out.watermark(watermark)
    }

    /// The rows, then the index of their input.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        let inputs = self.waiting.values().flat_map(|inputs| inputs.iter().enumerate());
        let batches = inputs.flat_map(|(input, batches)| batches.iter().map(move |batch| (input as i64, batch)));
        batches.map(|(input, batch)| rows::tagged(batch, input)).collect()
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let (closed, input) = rows::untagged(state)?;
        self.add(input as usize, &closed);
        Ok(())
    }

    fn next_close(&self) -> Option<Time> {
        self.waiting.first_key_value().map(|(&(end, _), _)| end)
    }
}
