//! The tables of a window operator, and which of them a row goes into.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    ops::Range,
    sync::Arc,
};

use arrow::array::RecordBatch;

use super::{Collector, Dropped, Locator, Slices};
use crate::{
    Result, Time,
    aggregate::{Read, Reducer, Table},
    rows::{self, STAMPS, WINDOWED},
    time::{Slice, WindowAssigner},
};

/// Rows that count in the same windows, `first` to `last`. That is a slice, less the windows that they were late for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Pane {
    pub(super) first: i64,
    pub(super) last: i64,
    /// In a window since the start, the earliest step in which its rows lie; else 0.
    pub(super) step: i64,
}

impl Pane {
    /// `state`, then a column for each field.
    pub(super) fn after(self, state: &RecordBatch) -> Result<RecordBatch> {
        let column = |value| rows::integer_column(vec![value; state.num_rows()]);
        rows::extended(state, [self.first, self.last, self.step].map(column))
    }

    pub(super) fn split_off(rows: &RecordBatch) -> Result<(RecordBatch, Self)> {
        let [first, last, step] = [3, 2, 1].map(|back| rows::integers(rows, rows.num_columns() - back)[0]);
        Ok((rows::shortened(rows, 3)?, Self { first, last, step }))
    }
}

/// A pane's table, or its state once only windows read it.
pub(super) enum Contents {
    Table(Box<dyn Table>),
    State(RecordBatch),
}

impl Contents {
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
    panes: &'a mut BTreeMap<Pane, Contents>,
    pane: Pane,
    reducer: &Arc<dyn Reducer>,
) -> Result<&'a mut dyn Table> {
    match panes.entry(pane) {
        Entry::Occupied(entry) => entry.into_mut(),
        Entry::Vacant(entry) => entry.insert(Contents::Table(Arc::clone(reducer).table()?)),
    }
    .table(reducer)
}

impl Slices {
    pub(super) fn reduce_into(
        &self,
        panes: &mut BTreeMap<Pane, Contents>,
        input: &RecordBatch,
        out: &mut dyn Collector,
    ) -> Result<()> {
        let hidden = match self.locator {
            Locator::Time => 1 + STAMPS,
            Locator::Bounds => WINDOWED,
        };
        let values = rows::shortened(input, hidden)?;
        for (pane, runs) in self.sort_into_panes(input, out) {
            let values = match &runs[..] {
                [run] => values.slice(run.start as usize, run.len()),
                _ => rows::take(&values, runs.into_iter().flatten().collect())?,
            };
            table_of(panes, pane, &self.reducer)?.update(&values)?;
        }
        Ok(())
    }

    /// The runs of rows of each pane. Late rows are reported, and kept for those of their windows that are still open.
    fn sort_into_panes(&self, input: &RecordBatch, out: &mut dyn Collector) -> BTreeMap<Pane, Vec<Range<u32>>> {
        let Slices { assigner, locator, .. } = self;
        let locate = |at: Time| match locator {
            Locator::Time => assigner.slice(at),
            Locator::Bounds => {
                let window = assigner.first_after(at - 1);
                Slice { times: at..at + 1, first: window, last: window, first_end: at }
            }
        };
        // The event times, or the ends of the windows.
        let times = rows::times(input);
        let watermarks = rows::watermarks(input);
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
        panes
    }
}

/// How many of the first rows lie in `slice`, and are late for none of its windows.
fn on_time_run(slice: &Slice, times: &[Time], watermarks: &[Time]) -> usize {
    const BLOCK: usize = 32;
    let (start, span) = (slice.times.start, slice.times.end.abs_diff(slice.times.start));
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
    use crate::NO_WATERMARK;

    #[test]
    fn a_run_ends_at_the_first_row_that_is_outside_or_late() {
        let slice = Slice { times: -5..5, first: 0, last: 0, first_end: 10 };
        for (time, watermark) in [(-6, 0), (5, 0), (Time::MIN, 0), (Time::MAX, 0), (0, 10), (0, Time::MAX)] {
            for end in 0..=100 {
                let (mut times, mut watermarks) = ([-5, 4].repeat(50), [NO_WATERMARK, 9].repeat(50));
                assert_eq!(on_time_run(&slice, &times[..end], &watermarks[..end]), end);
                times.insert(end, time);
                watermarks.insert(end, watermark);
                assert_eq!(on_time_run(&slice, &times, &watermarks), end);
            }
        }
    }
}
