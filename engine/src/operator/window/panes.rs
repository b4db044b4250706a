//! The tables of a window operator, and which of them a row goes into.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    ops::Range,
    sync::Arc,
};

use arrow::array::RecordBatch;

use super::{Locator, WindowFactory};
use crate::{
    aggregate::{Read, Reducer, Table},
    batch::Batch,
    error::Result,
    operator::{Dropped, Output},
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

    /// Reverses [`Self::append_to`].
    pub(super) fn split_off(rows: &RecordBatch) -> Result<(RecordBatch, Self)> {
        let (state, fields) = rows::split_last::<3>(rows)?;
        let [first, last, step] = fields.map(|column| rows::as_integers(&column)[0]);
        Ok((state, Self { first, last, step }))
    }
}

/// What a pane holds: a table while it takes rows, and that table's state once only windows read it.
pub(super) enum PaneState {
    Table(Box<dyn Table>),
    State(RecordBatch),
}

impl PaneState {
    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Table(table) => table.bytes(),
            Self::State(state) => rows::bytes(state),
        }
    }

    pub(super) fn table(&mut self, reducer: &Arc<dyn Reducer>) -> Result<&mut dyn Table> {
        match self {
            Self::Table(table) => Ok(table.as_mut()),
            Self::State(state) => {
                let mut table = Arc::clone(reducer).table()?;
                table.merge(state)?;
                *self = Self::Table(table);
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

pub(super) fn table_of<'a>(
    panes: &'a mut BTreeMap<Pane, PaneState>,
    pane: Pane,
    reducer: &Arc<dyn Reducer>,
) -> Result<&'a mut dyn Table> {
    match panes.entry(pane) {
        Entry::Occupied(entry) => entry.into_mut(),
        Entry::Vacant(entry) => entry.insert(PaneState::Table(Arc::clone(reducer).table()?)),
    }
    .table(reducer)
}

impl WindowFactory {
    /// Adds each row of `input` to the table of its pane.
    pub(super) fn reduce_into(
        &self,
        panes: &mut BTreeMap<Pane, PaneState>,
        input: &Batch,
        out: &mut dyn Output,
    ) -> Result<()> {
        for (pane, runs) in self.sort_into_panes(input, out)? {
            let values = match &runs[..] {
                [run] => input.data.slice(run.start as usize, run.len()),
                _ => rows::take(&input.data, runs.into_iter().flatten().collect())?,
            };
            table_of(panes, pane, &self.reducer)?.update(&values)?;
        }
        Ok(())
    }

    /// Returns the runs of rows for each pane. A late row is reported, but still counts in its windows that are open.
    fn sort_into_panes(&self, input: &Batch, out: &mut dyn Output) -> Result<BTreeMap<Pane, Vec<Range<u32>>>> {
        let WindowFactory { assigner, locator, .. } = self;
        let locate = |at: Time| match locator {
            Locator::Time => assigner.slice(at),
            Locator::Bounds => {
                let window = assigner.first_after(at - 1);
                Slice { times: at..at + 1, first: window, last: window, first_end: at }
            }
        };
        let times = match locator {
            Locator::Time => input.times()?,
            Locator::Bounds => input.bounds()?.1,
        };
        let watermarks = input.watermarks();
        let mut panes: BTreeMap<Pane, Vec<Range<u32>>> = BTreeMap::new();
        let mut row = 0;
        while row < times.len() {
            let slice = locate(times[row]);
            let run = on_time_run(&slice, &times[row..], &watermarks[row..]);
            let mut first = slice.first;
            if run == 0 && first <= slice.last {
                out.dropped(Dropped::late(input, row, slice.first_end, slice.first_end - 1));
                first = assigner.first_after(watermarks[row]);
            }
            let next = row + run.max(1);
            if first <= slice.last {
                let step = if matches!(assigner, WindowAssigner::SinceStart { .. }) { slice.first } else { 0 };
                panes.entry(Pane { first, last: slice.last, step }).or_default().push(row as u32..next as u32);
            }
            row = next;
        }
        Ok(panes)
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
