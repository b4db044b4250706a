//! TUMBLE, HOP and CUMULATE: one operator over slices of time.
//!
//! A row goes into one table, that of its pane, however many windows it is in. A window merges the panes that it
//! covers. Only panes with rows exist, so a gap in time costs nothing.

use std::{collections::BTreeMap, sync::Arc};

use arrow::array::RecordBatch;

use super::{
    Blueprint, Collector, Dropped, Key, Meeting, Operator, Sharing,
    overlap::Overlap,
    panes::{Contents, Pane, table_of},
    partial::Partial,
};
use crate::{
    END_OF_TIME, NO_WATERMARK, Result, Time,
    aggregate::{Read, Reducer},
    rows::{self, STAMPS},
    time::WindowAssigner,
};

/// Its input is the reducer's, then the columns of the locator, then the stamps.
pub(crate) struct Slices {
    pub(crate) assigner: WindowAssigner,
    pub(crate) locator: Locator,
    pub(crate) reducer: Arc<dyn Reducer>,
    pub(crate) sql: String,
}

/// What tells the windows of a row.
#[derive(Clone, Copy)]
pub(crate) enum Locator {
    /// Its event time.
    Time,
    /// Its bounds: the row was copied into each of its windows before, because an expression needs them.
    Bounds,
}

impl Blueprint for Slices {
    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(Running::new(self, false)))
    }

    fn sharing(self: Arc<Self>) -> Sharing {
        // Whether a step since the start has a result depends on the rows of all groups.
        let keys = if matches!(self.assigner, WindowAssigner::SinceStart { .. }) { &[] } else { self.reducer.keys() };
        Sharing::Meeting(Meeting {
            keys: vec![Key::run(0, keys)],
            before: Some(Arc::new(Partial(Arc::clone(&self)))),
            instead: Some(Arc::new(Merging(self))),
            gives_windows: true,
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

/// The [`Slices`] operator with the output of [`Partial`] as its input.
struct Merging(Arc<Slices>);

impl Blueprint for Merging {
    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(Running::new(Arc::clone(&self.0), true)))
    }

    fn explain(&self) -> Vec<String> {
        self.0.explain()
    }
}

/// The `first` of the pane that holds all the closed steps of a window since the start. It closes nothing itself.
const HISTORY: i64 = i64::MAX;
/// In an export, the `first` of a pane that moves on with each window, so that its rows need not be stored again.
const FIRST_OPEN: i64 = i64::MIN;

struct Running {
    blueprint: Arc<Slices>,
    takes_states: bool,
    panes: BTreeMap<Pane, Contents>,
    /// The panes of a HOP that were in the last closed window, and are also in the one `following`.
    overlap: Overlap,
    following: i64,
    watermark: Time,
}

impl Running {
    fn new(blueprint: Arc<Slices>, takes_states: bool) -> Self {
        let overlap = Overlap::new(Arc::clone(&blueprint.reducer));
        Self { blueprint, takes_states, panes: BTreeMap::new(), overlap, following: 0, watermark: NO_WATERMARK }
    }

    /// Adds `contents` to `pane`. What is there already is taken to be the smaller.
    fn absorb(&mut self, pane: Pane, mut contents: Contents) -> Result<()> {
        if let Some(mut present) = self.panes.remove(&pane) {
            contents.table(&self.blueprint.reducer)?.merge(&present.state(Read::Take)?)?;
        }
        self.panes.insert(pane, contents);
        Ok(())
    }

    /// The start and the result of a window with a size. Its panes go on to the next window if they are in it.
    fn close(
        &mut self,
        window: i64,
        mut panes: BTreeMap<Pane, Contents>,
    ) -> Result<Option<(Time, Result<RecordBatch>)>> {
        let reducer = &self.blueprint.reducer;
        let result = if panes.len() == 1
            && let Some((pane, contents)) = panes.iter_mut().next()
        {
            contents.table(reducer)?.result(if pane.last == window { Read::Take } else { Read::Copy })
        } else {
            let mut merged = Arc::clone(reducer).table()?;
            for contents in panes.values_mut() {
                merged.merge(&contents.state(Read::Take)?)?;
            }
            merged.result(Read::Take)
        };
        for (pane, contents) in panes.into_iter().filter(|(pane, _)| pane.last > window) {
            self.absorb(Pane { first: window + 1, ..pane }, contents)?;
        }
        Ok(Some((self.blueprint.assigner.start(window), result)))
    }

    /// Closes a window that shares some of its panes with the last one or the next, but not all.
    fn slide(&mut self, window: i64, panes: BTreeMap<Pane, Contents>) -> Result<Option<(Time, Result<RecordBatch>)>> {
        for (pane, mut contents) in panes {
            self.overlap.add(pane.last, contents.state(Read::Take)?)?;
        }
        let result = self.overlap.merged()?.result(Read::Take);
        self.overlap.expire(window);
        self.following = window + 1;
        Ok(Some((self.blueprint.assigner.start(window), result)))
    }

    /// The same for a window since the start. Only a step with a row that was on time has a result, or begins it.
    fn close_step(
        &mut self,
        step: i64,
        panes: BTreeMap<Pane, Contents>,
    ) -> Result<Option<(Time, Result<RecordBatch>)>> {
        let Slices { assigner, reducer, .. } = self.blueprint.as_ref();
        let reports = panes.keys().any(|pane| pane.step == step);
        let begun = self.panes.last_key_value().map(|(&pane, _)| pane).filter(|pane| pane.first == HISTORY);
        let Some(history) = begun.or(reports.then_some(Pane { first: HISTORY, last: HISTORY, step })) else {
            return Ok(None);
        };
        let table = table_of(&mut self.panes, history, reducer)?;
        for (_, mut contents) in panes.into_iter().filter(|(pane, _)| pane.step >= history.step) {
            table.merge(&contents.state(Read::Take)?)?;
        }
        Ok(reports.then(|| (assigner.start(history.step), table.result(Read::Copy))))
    }

    fn first_open_window(&self) -> Option<i64> {
        (self.watermark != NO_WATERMARK && self.watermark != END_OF_TIME)
            .then(|| self.blueprint.assigner.first_after(self.watermark))
    }

    fn next_window(&self) -> Option<i64> {
        let first = self.panes.first_key_value().map(|(pane, _)| pane.first).filter(|&first| first != HISTORY);
        first.into_iter().chain((!self.overlap.is_empty()).then_some(self.following)).min()
    }
}

impl Operator for Running {
    fn state_bytes(&self) -> usize {
        self.panes.values().map(Contents::bytes).sum::<usize>() + self.overlap.bytes()
    }

    fn push(&mut self, _: usize, input: RecordBatch, out: &mut dyn Collector) -> Result<()> {
        if !self.takes_states {
            return self.blueprint.reduce_into(&mut self.panes, &input, out);
        }
        let (state, pane) = Pane::split_off(&rows::shortened(&input, STAMPS)?)?;
        table_of(&mut self.panes, pane, &self.blueprint.reducer)?.merge(&state)
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Collector) -> Result<()> {
        self.watermark = watermark;
        while let Some(window) = self.next_window() {
            let end = self.blueprint.assigner.end(window);
            if end > watermark {
                break;
            }
            let later = self.panes.split_off(&Pane { first: window + 1, last: i64::MIN, step: i64::MIN });
            let panes = std::mem::replace(&mut self.panes, later);
            let closed = match self.blueprint.assigner {
                WindowAssigner::SinceStart { .. } => self.close_step(window, panes)?,
                WindowAssigner::Sliding { .. }
                    if !self.overlap.is_empty() || panes.keys().any(|pane| pane.last > window) =>
                {
                    self.slide(window, panes)?
                }
                _ => self.close(window, panes)?,
            };
            match closed {
                Some((start, Ok(result))) => out.rows(rows::closed_window(&result, start, end)?)?,
                Some((_, Err(error))) => out.dropped(Dropped::failed_window(error, end)?),
                None => {}
            }
            // Lets the operators above finish with this window before the next one is made.
            out.watermark(end)?;
        }
        out.watermark(watermark)
    }

    /// A batch for each pane: its state, then `first`, `last` and `step`.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        let first_open = self.first_open_window();
        let export = |pane: Pane, state: &RecordBatch| {
            Pane { first: if Some(pane.first) == first_open { FIRST_OPEN } else { pane.first }, ..pane }.after(state)
        };
        let shared =
            self.overlap.panes().map(|(last, state)| export(Pane { first: self.following, last, step: 0 }, state));
        shared
            .chain(self.panes.iter_mut().map(|(&pane, contents)| export(pane, &contents.state(Read::Copy)?)))
            .collect()
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let (state, pane) = Pane::split_off(state)?;
        let first = self.first_open_window().filter(|_| pane.first == FIRST_OPEN).unwrap_or(pane.first);
        self.absorb(Pane { first, ..pane }, Contents::State(state))
    }

    fn next_close(&self) -> Option<Time> {
        self.next_window().map(|window| self.blueprint.assigner.end(window))
    }
}
