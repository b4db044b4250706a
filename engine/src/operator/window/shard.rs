//! The panes of some of a window's groups, and the closing of their windows.

use std::{collections::BTreeMap, sync::Arc};

use arrow::array::{ArrayRef, RecordBatch};

use super::{
    Locator, WindowFactory,
    panes::{Pane, PaneState, Panes, Sorted},
    two_stacks::TwoStacks,
};
use crate::{
    aggregate::{self, DistinctKeys, KnownKeys, Read, Table},
    batch::Batch,
    error::Result,
    operator::{Dropped, Output, dropped::has_rows_behind, emitted::Emitted},
    rows,
    state::{Access, Layout, Recipe, Shard, ShardInput, Shared, StateContext},
    time::{END_OF_TIME, NO_WATERMARK, Time, WindowAssigner},
};

/// The `first` of the pane that holds all the closed steps of a window since the start. It closes nothing itself.
const HISTORY: i64 = i64::MAX;
/// Stands in state of format version 1 for a `first` that is the first open window.
const FIRST_OPEN: i64 = i64::MIN;
/// Small panes are exported together, since a batch costs about as much as this many rows.
const EXPORTED_ROWS: usize = 4096;

/// Which part of a window's work an operator does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// It takes rows and emits results.
    Whole,
    /// It takes rows, and emits each pane's state once no more rows can come for that pane.
    Partial,
    /// It takes those states, and emits results.
    Final,
}

pub(super) struct WindowPlan {
    pub(super) factory: Arc<WindowFactory>,
    pub(super) phase: Phase,
    slices: Shared,
    distinct_keys: Shared,
}

impl WindowPlan {
    pub(super) fn new(factory: Arc<WindowFactory>, phase: Phase, context: &StateContext) -> Self {
        let slices =
            context.share(Recipe::Slices(factory.assigner.clone(), matches!(factory.locator, Locator::Bounds)));
        Self { factory, phase, slices, distinct_keys: context.share(Recipe::DistinctKeys) }
    }

    /// Returns the panes of rows that have these times and watermarks, if that is needed to find the late ones.
    pub(super) fn sort_if_late(&self, located: &[ArrayRef; 2]) -> Result<Option<Arc<Sorted>>> {
        let [times, watermarks] = located.each_ref().map(rows::as_integers);
        let is_needed = self.slices.is_worth_it(times.len())
            || matches!(self.factory.locator, Locator::Bounds)
            || has_rows_behind(times, watermarks);
        is_needed.then(|| self.sort(located)).transpose()
    }

    fn sort(&self, located: &[ArrayRef; 2]) -> Result<Arc<Sorted>> {
        let [times, watermarks] = located.each_ref().map(rows::as_integers);
        self.slices.get(located, || Ok(self.factory.sort_into_panes(times, watermarks)))
    }
}

/// Its input is what the reducer takes, followed by the column that tells a row's windows, and by the row's watermark.
/// In the final phase, the input is what a shard exports: a pane's state, followed by `first`, `last` and `step`.
pub(super) struct WindowShard {
    plan: Arc<WindowPlan>,
    factory: Arc<WindowFactory>,
    panes: Panes,
    /// The panes of a HOP that were in the last closed window, and are also in the one `following`.
    shared: TwoStacks,
    following: i64,
    watermark: Time,
}

impl WindowShard {
    /// Emits the groups of `table` as the window from `start` to `end`.
    fn emit(factory: &WindowFactory, table: &mut dyn Table, start: Time, end: Time, out: &mut Emitted) -> Result<()> {
        let fail = |_: &RecordBatch, error| out.dropped(Dropped::failed_window(&error, end));
        let results = aggregate::results(&factory.reducer, table, fail)?;
        results.into_iter().try_for_each(|result| out.rows(Batch::closed_window(result, start, end)))
    }

    /// Closes a window with a size. Panes that are in the next window move on.
    fn close(&mut self, window: i64, mut panes: BTreeMap<Pane, PaneState>, out: &mut Emitted) -> Result<()> {
        let WindowFactory { assigner, reducer, .. } = self.factory.as_ref();
        let (start, end) = (assigner.start(window), assigner.end(window));
        if panes.len() == 1
            && let Some(pane_state) = panes.values_mut().next()
        {
            Self::emit(&self.factory, pane_state.table(reducer)?, start, end, out)?;
        } else {
            let mut merged = Arc::clone(reducer).table()?;
            for pane_state in panes.values_mut() {
                merged.merge(&pane_state.state(Read::Take)?)?;
            }
            Self::emit(&self.factory, merged.as_mut(), start, end, out)?;
        }
        for (pane, pane_state) in panes.into_iter().filter(|(pane, _)| pane.last > window) {
            self.panes.absorb(Pane { first: window + 1, ..pane }, pane_state)?;
        }
        Ok(())
    }

    /// Closes a window that shares some of its panes with the last one or the next, but not all.
    fn slide(&mut self, window: i64, panes: BTreeMap<Pane, PaneState>, out: &mut Emitted) -> Result<()> {
        for (pane, mut pane_state) in panes {
            self.shared.add(pane.last, pane_state.state(Read::Take)?)?;
        }
        let assigner = &self.factory.assigner;
        Self::emit(&self.factory, self.shared.merged()?.as_mut(), assigner.start(window), assigner.end(window), out)?;
        self.shared.expire(window);
        self.following = window + 1;
        Ok(())
    }

    /// Closes a step of a window since the start. Only a step with a row that was on time has a result, or can be the
    /// one at which the window begins.
    fn close_step(&mut self, step: i64, panes: BTreeMap<Pane, PaneState>, out: &mut Emitted) -> Result<()> {
        let factory = self.factory.as_ref();
        let reports = panes.keys().any(|pane| pane.step == step);
        let begun = self.panes.last().filter(|pane| pane.first == HISTORY);
        let Some(history) = begun.or(reports.then_some(Pane { first: HISTORY, last: HISTORY, step })) else {
            return Ok(());
        };
        self.panes.update(history, |table| {
            for (_, mut pane_state) in panes.into_iter().filter(|(pane, _)| pane.step >= history.step) {
                table.merge(&pane_state.state(Read::Take)?)?;
            }
            if reports {
                Self::emit(factory, table, factory.assigner.start(history.step), factory.assigner.end(step), out)?;
            }
            Ok(())
        })
    }

    fn next_window(&self) -> Option<i64> {
        let first = self.panes.first().map(|pane| pane.first).filter(|&first| first != HISTORY);
        first.into_iter().chain((!self.shared.is_empty()).then_some(self.following)).min()
    }
}

fn keys_of(plan: &WindowPlan, rows: &RecordBatch) -> Vec<ArrayRef> {
    rows.columns()[..plan.factory.keys().len()].to_vec()
}

impl Shard for WindowShard {
    type Plan = WindowPlan;
    type Output = Emitted;

    fn layout(plan: &WindowPlan) -> Layout {
        Layout {
            access: Access::ByTime,
            is_keyed: !plan.factory.keys().is_empty(),
            emits_when_due: true,
            merges_rows: true,
        }
    }

    fn new(plan: &Arc<WindowPlan>) -> Result<Self> {
        let reducer = &plan.factory.reducer;
        Ok(Self {
            factory: Arc::clone(&plan.factory),
            plan: Arc::clone(plan),
            panes: Panes::new(Arc::clone(reducer)),
            shared: TwoStacks::new(Arc::clone(reducer)),
            following: 0,
            watermark: NO_WATERMARK,
        })
    }

    fn input_keys(plan: &WindowPlan, _: usize, rows: &RecordBatch) -> Vec<ArrayRef> {
        keys_of(plan, rows)
    }

    fn state_keys(plan: &WindowPlan, state: &RecordBatch) -> Result<Vec<ArrayRef>> {
        Ok(keys_of(plan, state))
    }

    fn push(&mut self, ShardInput { rows, hashes, .. }: ShardInput, _: &mut Emitted) -> Result<()> {
        if self.plan.phase == Phase::Final {
            return self.restore(rows);
        }
        let (values, located) = rows::split_last::<2>(rows)?;
        // Rows that were routed to a shard are copies, which no other query has.
        let sorted = match hashes {
            Some(_) => {
                self.factory.sort_into_panes(rows::as_integers(&located[0]), rows::as_integers(&located[1])).into()
            }
            None => self.plan.sort(&located)?,
        };
        for (&pane, runs) in &sorted.runs {
            let own_rows = || runs.iter().cloned().flatten();
            let values = match &runs[..] {
                [run] => values.slice(run.start as usize, run.len()),
                _ => rows::take(&values, own_rows().collect())?,
            };
            let keys = keys_of(&self.plan, &values);
            let own_hashes;
            let distinct;
            let known = match (hashes, &runs[..]) {
                (Some(hashes), [run]) => KnownKeys::Hashes(&hashes[run.start as usize..run.end as usize]),
                (Some(hashes), _) => {
                    own_hashes = Vec::from_iter(own_rows().map(|row| hashes[row as usize]));
                    KnownKeys::Hashes(&own_hashes)
                }
                (None, [run]) if !keys.is_empty() && self.plan.distinct_keys.is_worth_it(run.len()) => {
                    distinct = self.plan.distinct_keys.get(&keys, || DistinctKeys::new(&keys, run.len()))?;
                    KnownKeys::Distinct(&distinct)
                }
                (None, _) => KnownKeys::Nothing,
            };
            self.panes.update(pane, |table| table.update(&values, known))?;
        }
        Ok(())
    }

    fn advance(&mut self, watermark: Time, out: &mut Emitted) -> Result<()> {
        self.watermark = watermark;
        while let Some(window) = self.next_window().filter(|&window| self.factory.assigner.end(window) <= watermark) {
            let panes = self.panes.take_up_to(window);
            match self.factory.assigner {
                _ if self.plan.phase == Phase::Partial => {
                    for (pane, mut pane_state) in panes {
                        let state = pane.append_to(&pane_state.state(Read::Take)?)?;
                        let arrivals = std::iter::repeat_n(0_u64, state.num_rows());
                        out.rows(Batch::derived(state, arrivals))?;
                    }
                }
                WindowAssigner::SinceStart { .. } => self.close_step(window, panes, out)?,
                WindowAssigner::Sliding { .. }
                    if !self.shared.is_empty() || panes.keys().any(|pane| pane.last > window) =>
                {
                    self.slide(window, panes, out)?
                }
                _ => self.close(window, panes, out)?,
            }
        }
        Ok(())
    }

    fn next_due(&self) -> Option<Time> {
        self.next_window().map(|window| self.factory.assigner.end(window))
    }

    fn bytes(&self) -> usize {
        self.panes.bytes() + self.shared.bytes()
    }

    fn divisible_bytes(&self) -> usize {
        self.panes.large_bytes() + self.shared.large_bytes()
    }

    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        let shared =
            self.shared.panes().map(|(last, state)| Pane { first: self.following, last, step: 0 }.append_to(state));
        let mut exported = Vec::new();
        let mut small = Vec::new();
        for state in shared.chain(self.panes.export()) {
            small.push(state?);
            // The batches of many tiny panes would take several times the memory of the panes.
            if small.len() == EXPORTED_ROWS {
                exported.extend(rows::coalesce(small.drain(..), EXPORTED_ROWS)?);
            }
        }
        exported.extend(rows::coalesce(small.into_iter(), EXPORTED_ROWS)?);
        Ok(exported)
    }

    fn due_times(&mut self, state: &RecordBatch) -> Result<Vec<Time>> {
        let due = |first: i64| if first == HISTORY { NO_WATERMARK } else { self.factory.assigner.end(first) };
        let panes = Pane::split_runs(state)?;
        Ok(panes.into_iter().flat_map(|(pane, state)| std::iter::repeat_n(due(pane.first), state.num_rows())).collect())
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        for (mut pane, state) in Pane::split_runs(state)? {
            if pane.first == FIRST_OPEN && self.watermark != NO_WATERMARK && self.watermark != END_OF_TIME {
                pane.first = self.factory.assigner.first_after(self.watermark);
            }
            self.panes.update(pane, |table| table.merge(&state))?;
        }
        Ok(())
    }
}
