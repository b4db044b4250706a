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
    state::{Access, KeyedState, Layout, Shard, ShardInput, State, StateContext},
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

    fn start(self: Arc<Self>, context: &StateContext) -> Result<Box<dyn Operator>> {
        Ok(Box::new(PerWindowOperator { waiting: KeyedState::new(Arc::clone(&self), context)?, factory: self }))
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
    waiting: KeyedState<WaitingWindows>,
}

impl Operator for PerWindowOperator {
    fn push(&mut self, input: usize, closed: Batch, _: &mut dyn Output) -> Result<()> {
        self.waiting.push(input, &closed.flatten()?, &mut |_| Ok(()))
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        let plan = &self.factory.plan;
        self.waiting.advance(watermark, &mut |parts| {
            for ((end, start), inputs) in parts.into_iter().flatten() {
                let tables = Vec::from_iter(
                    inputs.into_iter().map(|batches| batches.into_iter().map(|batch| batch.data).collect()),
                );
                match plan.run(&tables) {
                    Ok(outcome) => {
                        for reason in outcome.failures {
                            out.dropped(Dropped::failed(None, reason));
                        }
                        out.rows(Batch::closed_window(outcome.rows, start, end))?;
                    }
                    Err(error) => out.dropped(Dropped::failed_window(&error.unless_fatal()?, end)),
                }
            }
            Ok(())
        })?;
        out.watermark(watermark)
    }

    fn state(&self) -> Option<&dyn State> {
        Some(&self.waiting)
    }

    fn state_mut(&mut self) -> Option<&mut dyn State> {
        Some(&mut self.waiting)
    }
}

/// The batches of each input, by the end and the start of their window.
type Windows = BTreeMap<(Time, Time), Vec<Vec<Batch>>>;

/// The windows that some input has not closed yet. The shard's input is in its flat form.
struct WaitingWindows {
    factory: Arc<PerWindowFactory>,
    windows: Windows,
    bytes: usize,
}

impl WaitingWindows {
    fn add(&mut self, input: usize, flat: &RecordBatch) -> Result<()> {
        let closed = Batch::unflatten(flat, HiddenColumns::Windowed)?;
        let (starts, ends) = closed.bounds()?;
        let window = |row: usize| (ends[row], if self.factory.has_sessions { starts[row] } else { 0 });
        let mut first = 0;
        for next in (1..=ends.len()).filter(|&row| row == ends.len() || window(row) != window(row - 1)) {
            let batches = self.windows.entry(window(first)).or_insert_with(|| vec![Vec::new(); self.factory.inputs]);
            let rows = closed.slice(first, next - first);
            self.bytes += rows.bytes();
            batches[input].push(rows);
            first = next;
        }
        Ok(())
    }
}

impl Shard for WaitingWindows {
    type Plan = PerWindowFactory;
    type Output = Windows;

    fn layout(_: &PerWindowFactory) -> Layout {
        Layout { access: Access::ByTime, is_keyed: false, emits_when_due: true }
    }

    fn new(factory: &Arc<PerWindowFactory>) -> Result<Self> {
        Ok(Self { factory: Arc::clone(factory), windows: BTreeMap::new(), bytes: 0 })
    }

    fn push(&mut self, ShardInput { input, rows, .. }: ShardInput, _: &mut Windows) -> Result<()> {
        self.add(input, rows)
    }

    fn advance(&mut self, watermark: Time, out: &mut Windows) -> Result<()> {
        while let Some(entry) = self.windows.first_entry().filter(|entry| entry.key().0 <= watermark) {
            let (window, inputs) = entry.remove_entry();
            self.bytes -= inputs.iter().flatten().map(Batch::bytes).sum::<usize>();
            out.insert(window, inputs);
        }
        Ok(())
    }

    fn next_due(&self) -> Option<Time> {
        self.windows.first_key_value().map(|(&(end, _), _)| end)
    }

    fn bytes(&self) -> usize {
        self.bytes
    }

    /// Exports the waiting rows in their flat form, followed by the index of their input.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        let mut exported = Vec::new();
        for input in 0..self.factory.inputs {
            let flat = self.windows.values().flat_map(|inputs| &inputs[input]).map(Batch::flatten);
            for rows in rows::coalesce(flat.collect::<Result<Vec<_>>>()?.into_iter(), usize::MAX)? {
                exported.push(rows::tagged(&rows, input as i64)?);
            }
        }
        Ok(exported)
    }

    fn due_times(&mut self, state: &RecordBatch) -> Result<Vec<Time>> {
        Ok(Batch::unflatten(&rows::untagged(state)?.0, HiddenColumns::Windowed)?.bounds()?.1.to_vec())
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let (flat, input) = rows::untagged(state)?;
        self.add(input as usize, &flat)
    }
}
