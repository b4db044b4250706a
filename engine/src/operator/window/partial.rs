//! The pre-aggregation of a window in a cluster, which runs before the exchange.
//!
//! It reduces the rows of one partition, and emits each pane's state once no more rows can come for that pane. So an
//! exchange carries a row for each group, rather than every row.

use std::{collections::BTreeMap, sync::Arc};

use arrow::array::RecordBatch;

use super::{
    WindowFactory,
    panes::{Pane, PaneState, table_of},
};
use crate::{
    aggregate::Read,
    batch::{Batch, HiddenColumns},
    error::Result,
    operator::{Operator, OperatorFactory, Output},
    time::Time,
};

/// Plans the pre-aggregation. The visible columns of its output are the reducer's state, followed by the pane.
pub(super) struct PartialWindowFactory(pub(super) Arc<WindowFactory>);

impl OperatorFactory for PartialWindowFactory {
    fn name(&self) -> &'static str {
        "partial_window"
    }

    fn hidden_columns(&self, _: HiddenColumns) -> HiddenColumns {
        HiddenColumns::Stamps
    }

    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(PartialWindowOperator { factory: Arc::clone(&self.0), panes: BTreeMap::new() }))
    }

    fn explain(&self) -> Vec<String> {
        vec![
            format!("combine the slices of {}", self.0.sql),
            format!("keeps: {}, until this task's watermark passes the slice", self.0.reducer.keeps()),
        ]
    }
}

struct PartialWindowOperator {
    factory: Arc<WindowFactory>,
    panes: BTreeMap<Pane, PaneState>,
}

impl Operator for PartialWindowOperator {
    fn state_bytes(&self) -> usize {
        self.panes.values().map(PaneState::bytes).sum()
    }

    fn push(&mut self, _: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        self.factory.reduce_into(&mut self.panes, &input, out)
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        while self.next_close().is_some_and(|end| end <= watermark)
            && let Some((pane, mut pane_state)) = self.panes.pop_first()
        {
            let state = pane.append_to(&pane_state.state(Read::Take)?)?;
            let arrivals = std::iter::repeat_n(0_u64, state.num_rows());
            out.rows(Batch::derived(state, arrivals))?;
        }
        out.watermark(watermark)
    }

    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        self.panes.iter_mut().map(|(pane, pane_state)| pane.append_to(&pane_state.state(Read::Copy)?)).collect()
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let (state, pane) = Pane::split_off(state)?;
        table_of(&mut self.panes, pane, &self.factory.reducer)?.merge(&state)
    }

    fn next_close(&self) -> Option<Time> {
        self.panes.first_key_value().map(|(pane, _)| self.factory.assigner.end(pane.first))
    }
}
