//! The tables of a window operator, and which of them a row goes into.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    ops::Range,
    sync::Arc,
};

use arrow::array::RecordBatch;

use super::{Locator, WindowFactory};
use crate::{
    aggregate::{Read, Reducer, Table, table_of},
    error::Result,
    rows,
    time::{Slice, Time, WindowAssigner},
};

/// Identifies the rows that count in the same windows, `first` to `last`. Those are the windows of their slice, less
/// any that the rows were late for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Pane {
    pub(super) first: i64,
    pub(super) last: i64,
    /// In a window since the start, this is the earliest step in which the rows lie. In any other, it is 0.
    pub(super) step: i64,
}

impl Pane {
    /// Appends a column for each field to `state`.
    pub(super) fn append_to(self, state: &RecordBatch) -> Result<RecordBatch> {
        let column = |value| rows::integer_column(vec![value; state.num_rows()]);
        rows::extended(state, [self.first, self.last, self.step].map(column))
    }

    /// Reverses [`Self::append_to`], for each run of rows that are of one pane.
    pub(super) fn split_runs(rows: &RecordBatch) -> Result<Vec<(Self, RecordBatch)>> {
        let (state, fields) = rows::split_last::<3>(rows)?;
        let [first, last, step] = fields.each_ref().map(rows::as_integers);
        let pane = |row: usize| Self { first: first[row], last: last[row], step: step[row] };
        let mut runs = Vec::new();
        let mut start = 0;
        for next in (1..=first.len()).filter(|&row| row == first.len() || pane(row) != pane(row - 1)) {
            runs.push((pane(start), state.slice(start, next - start)));
            start = next;
        }
        Ok(runs)
    }
}

/// What a pane holds: a table while it takes rows, and that table's state once only windows read it.
pub(super) enum PaneState {
    Table(Box<dyn Table>),
    State(RecordBatch),
}

impl PaneState {
    fn bytes(&self) -> usize {
        match self {
            Self::Table(table) => table.bytes(),
            Self::State(state) => rows::bytes(state),
        }
    }

    pub(super) fn table(&mut self, reducer: &Arc<dyn Reducer>) -> Result<&mut dyn Table> {
        match self {
            Self::Table(table) => Ok(table.as_mut()),
            Self::State(state) => {
                *self = Self::Table(table_of(reducer, state)?);
                self.table(reducer)
            }
        }
    }

    pub(super) fn state(&mut self, read: Read) -> Result<RecordBatch> {
        let state = match self {
            Self::Table(table) => table.state(read)?,
            Self::State(state) => return Ok(state.clone()),
        };
        if read == Read::Take {
            *self = Self::State(state.clone());
        }
        Ok(state)
    }
}

/// Returns the size of a pane if it is large, and otherwise 0. Each shard has its own part of a pane, so splitting small
/// panes would only multiply their fixed cost.
pub(super) fn if_large(bytes: usize) -> usize {
    if bytes >= 64 << 10 { bytes } else { 0 }
}

/// The panes that have rows, in the order of their first windows.
pub(super) struct Panes {
    reducer: Arc<dyn Reducer>,
    /// Each pane has its last measured size beside it.
    panes: BTreeMap<Pane, (PaneState, usize)>,
    bytes: usize,
    /// The part of them that is in large panes.
    large_bytes: usize,
}

impl Panes {
    /// A pane takes about this much in the tree and in the allocator, beyond what its table counts.
    const OVERHEAD: usize = 200;

    pub(super) fn new(reducer: Arc<dyn Reducer>) -> Self {
        Self { reducer, panes: BTreeMap::new(), bytes: 0, large_bytes: 0 }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes + Self::OVERHEAD * self.panes.len()
    }

    pub(super) fn large_bytes(&self) -> usize {
        self.large_bytes
    }

    fn resize(&mut self, before: usize, after: usize) {
        self.bytes = self.bytes - before + after;
        self.large_bytes = self.large_bytes - if_large(before) + if_large(after);
    }

    pub(super) fn first(&self) -> Option<Pane> {
        self.panes.keys().next().copied()
    }

    pub(super) fn last(&self) -> Option<Pane> {
        self.panes.keys().next_back().copied()
    }

    /// Has `change` work on the table of `pane`, which is made if there is none.
    pub(super) fn update(&mut self, pane: Pane, change: impl FnOnce(&mut dyn Table) -> Result<()>) -> Result<()> {
        let (pane_state, bytes) = match self.panes.entry(pane) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert((PaneState::Table(Arc::clone(&self.reducer).table()?), 0)),
        };
        change(pane_state.table(&self.reducer)?)?;
        let after = pane_state.bytes();
        let before = std::mem::replace(bytes, after);
        self.resize(before, after);
        Ok(())
    }

    /// Adds `pane_state` to `pane`. The state that is there already is usually the smaller, so that is the one merged.
    pub(super) fn absorb(&mut self, pane: Pane, mut pane_state: PaneState) -> Result<()> {
        if let Some((mut present, bytes)) = self.panes.remove(&pane) {
            self.resize(bytes, 0);
            pane_state.table(&self.reducer)?.merge(&present.state(Read::Take)?)?;
        }
        let bytes = pane_state.bytes();
        self.resize(0, bytes);
        self.panes.insert(pane, (pane_state, bytes));
        Ok(())
    }

    /// Takes out the panes whose first window is not after `window`.
    pub(super) fn take_up_to(&mut self, window: i64) -> BTreeMap<Pane, PaneState> {
        let mut taken = BTreeMap::new();
        while let Some(entry) = self.panes.first_entry().filter(|entry| entry.key().first <= window) {
            let (pane, (pane_state, bytes)) = entry.remove_entry();
            self.resize(bytes, 0);
            taken.insert(pane, pane_state);
        }
        taken
    }

    /// Returns the state of each pane, followed by the pane.
    pub(super) fn export(&mut self) -> impl Iterator<Item = Result<RecordBatch>> {
        self.panes.iter_mut().map(|(pane, (pane_state, _))| pane.append_to(&pane_state.state(Read::Copy)?))
    }
}

/// The rows of a batch, by pane.
#[derive(Default)]
pub(super) struct Sorted {
    pub(super) runs: BTreeMap<Pane, Vec<Range<u32>>>,
    /// Each late row, with the end of its first window. It still counts in its windows that are open.
    pub(super) late: Vec<(usize, Time)>,
}

impl WindowFactory {
    pub(super) fn sort_into_panes(&self, times: &[Time], watermarks: &[Time]) -> Sorted {
        let WindowFactory { assigner, locator, .. } = self;
        let locate = |at: Time| match locator {
            Locator::Time => assigner.slice(at),
            Locator::Bounds => {
                let window = assigner.first_after(at - 1);
                Slice { times: at..at + 1, first: window, last: window, first_end: at }
            }
        };
        let mut sorted = Sorted::default();
        let mut row = 0;
        while row < times.len() {
            let slice = locate(times[row]);
            let run = on_time_run(&slice, &times[row..], &watermarks[row..]);
            let mut first = slice.first;
            if run == 0 && first <= slice.last {
                sorted.late.push((row, slice.first_end));
                first = assigner.first_after(watermarks[row]);
            }
            let next = row + run.max(1);
            if first <= slice.last {
                let step = if matches!(assigner, WindowAssigner::SinceStart { .. }) { slice.first } else { 0 };
                sorted.runs.entry(Pane { first, last: slice.last, step }).or_default().push(row as u32..next as u32);
            }
            row = next;
        }
        sorted
    }
}

/// Counts the leading rows that lie in `slice` and are late for none of its windows.
fn on_time_run(slice: &Slice, times: &[Time], watermarks: &[Time]) -> usize {
    const BLOCK: usize = 32;
    let start = slice.times.start;
    let span = slice.times.end.abs_diff(slice.times.start);
    let fits = |(time, &watermark): (&Time, &Time)| {
        (time.wrapping_sub(start).cast_unsigned() < span) & (watermark < slice.first_end)
    };
    let within_block = |first: usize| {
        first + times[first..].iter().zip(&watermarks[first..]).take(BLOCK).take_while(|&row| fits(row)).count()
    };
    match within_block(0) {
        // A run this long is likely to go on, and whole blocks are checked without a branch for each row.
        BLOCK => {
            let blocks = times.as_chunks::<BLOCK>().0.iter().zip(watermarks.as_chunks::<BLOCK>().0);
            let all_fit = |&(times, watermarks): &(&[Time; BLOCK], &[Time; BLOCK])| {
                times.iter().zip(watermarks).fold(true, |all, row| all & fits(row))
            };
            within_block(BLOCK * blocks.take_while(all_fit).count())
        }
        short => short,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::NO_WATERMARK;

    #[test]
    fn a_run_ends_at_the_first_row_that_is_outside_or_late() {
        let slice = Slice { times: -5..5, first: 0, last: 0, first_end: 10 };
        for (time, watermark) in [(-6, 0), (5, 0), (Time::MIN, 0), (Time::MAX, 0), (0, 10), (0, Time::MAX)] {
            for end in 0..=100 {
                let mut times = [-5, 4].repeat(50);
                let mut watermarks = [NO_WATERMARK, 9].repeat(50);
                assert_eq!(on_time_run(&slice, &times[..end], &watermarks[..end]), end);
                times.insert(end, time);
                watermarks.insert(end, watermark);
                assert_eq!(on_time_run(&slice, &times, &watermarks), end);
            }
        }
    }
}
