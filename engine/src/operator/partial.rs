//! The first half of a window that several tasks share: it reduces the rows of one partition, and gives each pane's
//! state once no more rows can come for it.

use std::{collections::BTreeMap, sync::Arc};

use arrow::array::RecordBatch;

use super::{
    Blueprint, Collector, Operator, Slices,
    panes::{Contents, Pane, table_of},
};
use crate::{Result, Time, aggregate::Read, rows};

/// Its output is the reducer's state, then the pane, then the stamps.
pub(super) struct Partial(pub(super) Arc<Slices>);

impl Blueprint for Partial {
    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(Running { slices: Arc::clone(&self.0), panes: BTreeMap::new() }))
    }

    fn explain(&self) -> Vec<String> {
        vec![
            format!("combine the slices of {}", self.0.sql),
            format!("keeps: {}, until this task's watermark passes the slice", self.0.reducer.keeps()),
        ]
    }
}

struct Running {
    slices: Arc<Slices>,
    panes: BTreeMap<Pane, Contents>,
}

impl Operator for Running {
    fn state_bytes(&self) -> usize {
        self.panes.values().map(Contents::bytes).sum()
    }

    fn push(&mut self, _: usize, input: RecordBatch, out: &mut dyn Collector) -> Result<()> {
        self.slices.reduce_into(&mut self.panes, &input, out)
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Collector) -> Result<()> {
        while self.next_close().is_some_and(|end| end <= watermark)
            && let Some((pane, mut contents)) = self.panes.pop_first()
        {
            let state = pane.after(&contents.state(Read::Take)?)?;
            out.rows(rows::derived(&state, std::iter::repeat_n(0, state.num_rows()))?)?;
        }
        out.watermark(watermark)
    }

    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        self.panes.iter_mut().map(|(pane, contents)| pane.after(&contents.state(Read::Copy)?)).collect()
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let (state, pane) = Pane::split_off(state)?;
        table_of(&mut self.panes, pane, &self.slices.reducer)?.merge(&state)
    }

    fn next_close(&self) -> Option<Time> {
        self.panes.first_key_value().map(|(pane, _)| self.slices.assigner.end(pane.first))
    }
}
