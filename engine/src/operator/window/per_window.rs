//! Whatever stands above a window's first aggregate is batch SQL. This operator runs it on each window, once all of its
//! inputs have closed that window.

use std::{collections::BTreeMap, sync::Arc};

use arrow::array::RecordBatch;

use crate::operator::{History, StateSpec};
use crate::{
    batch::{Batch, HiddenColumns},
    error::Result,
    operator::{BatchPlan, Dropped, Operator, OperatorFactory, Output},
    rows,
    time::Time,
};

pub(crate) struct PerWindowFactory {
    pub(crate) plan: BatchPlan,
    pub(crate) inputs: usize,
    /// Whether the windows are sessions, which can have the same end and different starts. Any other window is
    /// identified by its end.
    pub(crate) has_sessions: bool,
    /// What the plan does, in a few words for EXPLAIN.
    pub(crate) description: String,
}

impl OperatorFactory for PerWindowFactory {
    fn name(&self) -> &'static str {
        "per_window"
    }

    fn state(&self) -> Option<StateSpec> {
        Some(StateSpec { shape: String::new(), holds_rows: true, history: History::Recent(0) })
    }

    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(PerWindowOperator { factory: self, waiting: BTreeMap::new() }))
    }

    fn explain(&self) -> Vec<String> {
        let mut lines = vec![format!("on each closed window: {}", self.description)];
        if self.inputs > 1 {
            lines.push("keeps: one input's closed windows, until the others close them".into());
        }
        lines
    }

    fn hidden_columns(&self, _: HiddenColumns) -> HiddenColumns {
        HiddenColumns::Windowed
    }
}

struct PerWindowOperator {
    factory: Arc<PerWindowFactory>,
    /// The batches of each input, by the end and the start of their window.
    waiting: BTreeMap<(Time, Time), Vec<Vec<Batch>>>,
}

impl PerWindowOperator {
    fn add(&mut self, input: usize, closed: &Batch) -> Result<()> {
        let (starts, ends) = closed.bounds()?;
        let window = |row: usize| (ends[row], if self.factory.has_sessions { starts[row] } else { 0 });
        let mut first = 0;
        for next in (1..=ends.len()).filter(|&row| row == ends.len() || window(row) != window(row - 1)) {
            let batches = self.waiting.entry(window(first)).or_insert_with(|| vec![Vec::new(); self.factory.inputs]);
            batches[input].push(closed.slice(first, next - first));
            first = next;
        }
        Ok(())
    }
}

impl Operator for PerWindowOperator {
    fn state_bytes(&self) -> usize {
        self.waiting.values().flatten().flatten().map(Batch::bytes).sum()
    }

    fn push(&mut self, input: usize, closed: Batch, _: &mut dyn Output) -> Result<()> {
        self.add(input, &closed)
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        while let Some(entry) = self.waiting.first_entry().filter(|entry| entry.key().0 <= watermark) {
            let ((end, start), inputs) = entry.remove_entry();
            let tables: Vec<Vec<RecordBatch>> =
                inputs.into_iter().map(|batches| batches.into_iter().map(|batch| batch.data).collect()).collect();
            match self.factory.plan.run(&tables) {
                Ok(outcome) => {
                    for reason in outcome.failures {
                        out.dropped(Dropped::failed(None, reason));
                    }
                    out.rows(Batch::closed_window(outcome.rows, start, end))?;
                }
                Err(error) => out.dropped(Dropped::failed_window(error, end)?),
            }
        }
        out.watermark(watermark)
    }

    /// Exports the waiting rows in their flat form, followed by the index of their input.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        let mut exported = Vec::new();
        for (input, batches) in self.waiting.values().flat_map(|inputs| inputs.iter().enumerate()) {
            for batch in batches {
                exported.push(rows::tagged(&batch.flatten()?, input as i64)?);
            }
        }
        Ok(exported)
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let (flat, input) = rows::untagged(state)?;
        self.add(input as usize, &Batch::unflatten(&flat, HiddenColumns::Windowed)?)
    }

    fn next_close(&self) -> Option<Time> {
        self.waiting.first_key_value().map(|(&(end, _), _)| end)
    }
}
