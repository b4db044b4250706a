//! TUMBLE, HOP and CUMULATE, which are one operator over slices of time.
//!
//! A row goes into one table, that of its pane, however many windows it is in. A window merges the panes that it
//! covers. Only panes with rows exist, so a gap in time costs nothing.
//!
//! Panes are from Li, Maier, Tufte, Papadimos and Tucker, "No Pane, No Gain", SIGMOD Record 2005. Slicing for windows
//! of any kind, and for rows out of order, is from Traub et al., "Efficient Window Aggregation with General Stream
//! Slicing", EDBT 2019.

mod panes;
mod partial;
mod per_window;
mod two_stacks;

use std::{collections::BTreeMap, sync::Arc};

use arrow::array::RecordBatch;
pub(crate) use per_window::PerWindowFactory;

use self::{
    panes::{Pane, PaneState, table_of},
    partial::PartialWindowFactory,
    two_stacks::TwoStacks,
};
use super::{Dropped, KeyColumn, Operator, OperatorFactory, Output, Repartition, RequiredDistribution};
use crate::operator::{History, StateSpec};
use crate::{
    aggregate::{Read, Reducer},
    batch::{Batch, HiddenColumns},
    error::Result,
    time::{END_OF_TIME, NO_WATERMARK, Time, WindowAssigner},
};

/// Plans a window operator. The visible columns of its input are the reducer's input.
pub(crate) struct WindowFactory {
    pub(crate) assigner: WindowAssigner,
    pub(crate) locator: Locator,
    pub(crate) reducer: Arc<dyn Reducer>,
    pub(crate) sql: String,
}

/// Says which hidden column tells the windows of a row.
#[derive(Clone, Copy)]
pub(crate) enum Locator {
    /// The event time tells them.
    Time,
    /// The bounds tell the one window. The row was copied into each of its windows before, because an expression needs
    /// their bounds.
    Bounds,
}

impl OperatorFactory for WindowFactory {
    fn name(&self) -> &'static str {
        "window"
    }

    fn hidden_columns(&self, _: HiddenColumns) -> HiddenColumns {
        HiddenColumns::Windowed
    }

    fn state(&self) -> Option<StateSpec> {
        let panes = if matches!(self.locator, Locator::Time) { "slices" } else { "windows" };
        Some(StateSpec {
            shape: format!("{panes} of {}; {}", self.assigner, self.reducer.shape()),
            holds_rows: self.reducer.holds_rows(),
            history: self.assigner.longest().map_or(History::All, History::Recent),
        })
    }

    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(WindowOperator::new(self, false)))
    }

    fn required_distribution(self: Arc<Self>) -> RequiredDistribution {
        // Whether a step since the start has a result depends on the rows of all groups.
        let keys = if matches!(self.assigner, WindowAssigner::SinceStart { .. }) { &[] } else { self.reducer.keys() };
        RequiredDistribution::Repartition(Repartition {
            keys: vec![KeyColumn::consecutive(0, keys)],
            before: Some(Arc::new(PartialWindowFactory(Arc::clone(&self)))),
            instead: Some(Arc::new(FinalWindowFactory(self))),
            emits_windows: true,
        })
    }

    fn explain(&self) -> Vec<String> {
        let (unit, freed) = match (&self.assigner, self.locator) {
            (WindowAssigner::SinceStart { .. }, _) => ("since the start", "never: it grows with the keys"),
            (_, Locator::Time) => {
                ("for each slice of time", "when the watermark reaches the end of the slice's last window")
            }
            (_, Locator::Bounds) => ("for each window", "when the watermark reaches the window's end"),
        };
        vec![
            format!("window {}", self.sql),
            format!("keeps: {unit}, {}", self.reducer.keeps()),
            format!("freed: {freed}"),
        ]
    }
}

/// Plans the second half of a window in a cluster. Its input is the states that the partial windows emit, not rows.
struct FinalWindowFactory(Arc<WindowFactory>);

impl OperatorFactory for FinalWindowFactory {
    fn name(&self) -> &'static str {
        "window"
    }

    fn hidden_columns(&self, _: HiddenColumns) -> HiddenColumns {
        HiddenColumns::Windowed
    }

    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(WindowOperator::new(Arc::clone(&self.0), true)))
    }

    fn explain(&self) -> Vec<String> {
        self.0.explain()
    }
}

/// The `first` of the pane that holds all the closed steps of a window since the start. It closes nothing itself.
const HISTORY: i64 = i64::MAX;
/// Stands in an export for a `first` that is the first open window. That moves on with each window, and the rows of the
/// pane would otherwise be stored again each time.
const FIRST_OPEN: i64 = i64::MIN;

struct WindowOperator {
    factory: Arc<WindowFactory>,
    /// Whether the input is the states of panes, from partial windows.
    takes_states: bool,
    panes: BTreeMap<Pane, PaneState>,
    /// The panes of a HOP that were in the last closed window, and are also in the one `following`.
    shared: TwoStacks,
    following: i64,
    watermark: Time,
}

impl WindowOperator {
    fn new(factory: Arc<WindowFactory>, takes_states: bool) -> Self {
        let shared = TwoStacks::new(Arc::clone(&factory.reducer));
        Self { factory, takes_states, panes: BTreeMap::new(), shared, following: 0, watermark: NO_WATERMARK }
    }

    /// Adds `pane_state` to `pane`. The state that is there already is usually the smaller, so that is the one merged.
    fn absorb(&mut self, pane: Pane, mut pane_state: PaneState) -> Result<()> {
        if let Some(mut present) = self.panes.remove(&pane) {
            pane_state.table(&self.factory.reducer)?.merge(&present.state(Read::Take)?)?;
        }
        self.panes.insert(pane, pane_state);
        Ok(())
    }

    /// Closes a window with a size, and returns its start and its result. Panes that are in the next window move on.
    fn close(
        &mut self,
        window: i64,
        mut panes: BTreeMap<Pane, PaneState>,
    ) -> Result<Option<(Time, Result<RecordBatch>)>> {
        let reducer = &self.factory.reducer;
        let result = if panes.len() == 1
            && let Some((pane, pane_state)) = panes.iter_mut().next()
        {
            pane_state.table(reducer)?.result(if pane.last == window { Read::Take } else { Read::Copy })
        } else {
            let mut merged = Arc::clone(reducer).table()?;
            for pane_state in panes.values_mut() {
                merged.merge(&pane_state.state(Read::Take)?)?;
            }
            merged.result(Read::Take)
        };
        for (pane, pane_state) in panes.into_iter().filter(|(pane, _)| pane.last > window) {
            self.absorb(Pane { first: window + 1, ..pane }, pane_state)?;
        }
        Ok(Some((self.factory.assigner.start(window), result)))
    }

    /// Closes a window that shares some of its panes with the last one or the next, but not all.
    fn slide(&mut self, window: i64, panes: BTreeMap<Pane, PaneState>) -> Result<Option<(Time, Result<RecordBatch>)>> {
        for (pane, mut pane_state) in panes {
            self.shared.add(pane.last, pane_state.state(Read::Take)?)?;
        }
        let result = self.shared.merged()?.result(Read::Take);
        self.shared.expire(window);
        self.following = window + 1;
        Ok(Some((self.factory.assigner.start(window), result)))
    }

    /// Closes a step of a window since the start. Only a step with a row that was on time has a result, or can be the
    /// one at which the window begins.
    fn close_step(
        &mut self,
        step: i64,
        panes: BTreeMap<Pane, PaneState>,
    ) -> Result<Option<(Time, Result<RecordBatch>)>> {
        let WindowFactory { assigner, reducer, .. } = self.factory.as_ref();
        let reports = panes.keys().any(|pane| pane.step == step);
        let begun = self.panes.last_key_value().map(|(&pane, _)| pane).filter(|pane| pane.first == HISTORY);
        let Some(history) = begun.or(reports.then_some(Pane { first: HISTORY, last: HISTORY, step })) else {
            return Ok(None);
        };
        let table = table_of(&mut self.panes, history, reducer)?;
        for (_, mut pane_state) in panes.into_iter().filter(|(pane, _)| pane.step >= history.step) {
            table.merge(&pane_state.state(Read::Take)?)?;
        }
        Ok(reports.then(|| (assigner.start(history.step), table.result(Read::Copy))))
    }

    fn first_open_window(&self) -> Option<i64> {
        (self.watermark != NO_WATERMARK && self.watermark != END_OF_TIME)
            .then(|| self.factory.assigner.first_after(self.watermark))
    }

    fn next_window(&self) -> Option<i64> {
        let first = self.panes.first_key_value().map(|(pane, _)| pane.first).filter(|&first| first != HISTORY);
        if self.shared.is_empty() {
            first
        } else {
            Some(first.map_or(self.following, |first| first.min(self.following)))
        }
    }
}

impl Operator for WindowOperator {
    fn state_bytes(&self) -> usize {
        self.panes.values().map(PaneState::bytes).sum::<usize>() + self.shared.bytes()
    }

    fn push(&mut self, _: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        if !self.takes_states {
            return self.factory.reduce_into(&mut self.panes, &input, out);
        }
        let (state, pane) = Pane::split_off(&input.data)?;
        table_of(&mut self.panes, pane, &self.factory.reducer)?.merge(&state)
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        self.watermark = watermark;
        while let Some(window) = self.next_window() {
            let end = self.factory.assigner.end(window);
            if end > watermark {
                break;
            }
            let later = self.panes.split_off(&Pane { first: window + 1, last: i64::MIN, step: i64::MIN });
            let panes = std::mem::replace(&mut self.panes, later);
            let closed = match self.factory.assigner {
                WindowAssigner::SinceStart { .. } => self.close_step(window, panes)?,
                WindowAssigner::Sliding { .. }
                    if !self.shared.is_empty() || panes.keys().any(|pane| pane.last > window) =>
                {
                    self.slide(window, panes)?
                }
                _ => self.close(window, panes)?,
            };
            match closed {
                Some((start, Ok(result))) => out.rows(Batch::closed_window(result, start, end))?,
                Some((_, Err(error))) => out.dropped(Dropped::failed_window(error, end)?),
                None => {}
            }
            // This lets the operators downstream finish with one window before the next takes memory.
            out.watermark(end)?;
        }
        out.watermark(watermark)
    }

    /// Exports a batch for each pane: its state, followed by `first`, `last` and `step`.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        let first_open = self.first_open_window();
        let export = |pane: Pane, state: &RecordBatch| {
            Pane { first: if Some(pane.first) == first_open { FIRST_OPEN } else { pane.first }, ..pane }
                .append_to(state)
        };
        let shared =
            self.shared.panes().map(|(last, state)| export(Pane { first: self.following, last, step: 0 }, state));
        shared
            .chain(self.panes.iter_mut().map(|(&pane, pane_state)| export(pane, &pane_state.state(Read::Copy)?)))
            .collect()
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let (state, pane) = Pane::split_off(state)?;
        let first = self.first_open_window().filter(|_| pane.first == FIRST_OPEN).unwrap_or(pane.first);
        self.absorb(Pane { first, ..pane }, PaneState::State(state))
    }

    fn next_close(&self) -> Option<Time> {
        self.next_window().map(|window| self.factory.assigner.end(window))
    }

    fn has_overlapping_windows(&self) -> bool {
        self.factory.assigner.windows_per_row() > 1
    }
}
