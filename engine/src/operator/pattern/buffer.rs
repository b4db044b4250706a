//! The rows that a pattern's keys keep, and the variables that their partial matches have given to them.

use std::ops::Range;

use arrow::array::{ArrayRef, RecordBatch};

use super::{Navigation, PatternFactory};
use crate::{
    Result,
    batch::STAMPS,
    state::{Lists, RowStore, prefetch},
    time::Time,
};

const NO_RUN: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub(super) struct KeptRow {
    pub(super) time: Time,
    pub(super) slot: u32,
    /// How many rows PREV can go back from this one. It is 0 where a key starts afresh.
    pub(super) reach: u32,
}

/// Consecutive rows that a match has given to one variable. Rows go by their numbers within their key.
///
/// A match is known by its last run, so finding a variable's row takes a step for each run, and not for each row.
#[derive(Debug, Clone, Copy)]
pub(super) struct Run {
    first: usize,
    pub(super) last: usize,
    pub(super) variable: usize,
    /// The index of the run before, in the buffer.
    previous: u32,
}

impl Run {
    pub(super) fn of_one(row: usize, variable: usize) -> Self {
        Self { first: row, last: row, variable, previous: NO_RUN }
    }

    fn len(self) -> usize {
        self.last - self.first + 1
    }
}

/// A key, and the last run of a partial or whole match.
pub(super) type Match = (u32, Run);

#[derive(Default)]
pub(super) struct SharedBuffer {
    /// The rows in their flat form, since an aggregate can be ordered by the hidden event time.
    pub(super) rows: RowStore,
    width: usize,
    kept: Lists<KeptRow>,
    /// The number of each key's first kept row.
    first_numbers: Vec<usize>,
    /// The runs that other runs follow. Partial matches share those that they have in common.
    runs: Vec<Run>,
    /// The number of runs after the last collection.
    live_runs: usize,
}

impl SharedBuffer {
    pub(super) fn bytes(&self) -> usize {
        let own = size_of::<usize>() * self.first_numbers.capacity() + size_of::<Run>() * self.runs.capacity();
        own + self.rows.bytes() + self.kept.bytes()
    }

    /// Returns the numbers of the rows that `key` keeps.
    pub(super) fn numbers(&self, key: u32) -> Range<usize> {
        let first = self.first_numbers[key as usize];
        first..first + self.kept[key].len()
    }

    pub(super) fn row(&self, key: u32, number: usize) -> KeptRow {
        self.kept[key][number - self.first_numbers[key as usize]]
    }

    pub(super) fn arrivals(&self, slots: &[u32]) -> Result<ArrayRef> {
        self.rows.gather_column(self.width - STAMPS, slots)
    }

    /// Keeps `flat` rows, which have these keys and times. Returns the number of each.
    pub(super) fn append(
        &mut self,
        pattern: &PatternFactory,
        keys: &[u32],
        times: &[Time],
        flat: &RecordBatch,
    ) -> Result<Vec<usize>> {
        self.width = flat.num_columns();
        let slots = self.rows.insert(flat.columns(), keys.len())?;
        self.kept.prefetch(keys);
        prefetch(&self.first_numbers, keys.iter().copied());
        let append = |((&key, &time), slot): ((&u32, &Time), u32)| {
            self.first_numbers.resize(self.first_numbers.len().max(key as usize + 1), 0);
            let before = self.kept[key].last().filter(|before| time < pattern.expiry(before.time));
            self.kept
                .push(key, KeptRow { time, slot, reach: before.map_or(0, |before| before.reach.saturating_add(1)) });
            self.numbers(key).end - 1
        };
        Ok(keys.iter().zip(times).zip(slots).map(append).collect())
    }

    /// Drops the rows of each key before the number that comes with it. Returns the keys that have none left.
    pub(super) fn drop_rows(&mut self, needed: &[(u32, usize)]) -> Vec<u32> {
        let mut slots = Vec::new();
        for &(key, first) in needed {
            let count = first - std::mem::replace(&mut self.first_numbers[key as usize], first);
            slots.extend(self.kept[key][..count].iter().map(|row| row.slot));
            self.kept.remove(key, 0..count);
        }
        self.rows.remove(&slots);
        needed.iter().map(|&(key, _)| key).filter(|&key| self.kept[key].is_empty()).collect()
    }

    /// Returns the last run of the match that ends with `last`, once it has given `row` to `variable`.
    pub(super) fn extended(&mut self, last: Option<Run>, row: usize, variable: usize) -> Run {
        match last {
            Some(run) if run.variable == variable => Run { last: row, ..run },
            Some(run) => {
                self.runs.push(run);
                Run { previous: self.runs.len() as u32 - 1, ..Run::of_one(row, variable) }
            }
            None => Run::of_one(row, variable),
        }
    }

    /// Runs `test`, and forgets the runs that it has added.
    pub(super) fn tentatively<T>(&mut self, test: impl FnOnce(&mut Self) -> T) -> T {
        let count = self.runs.len();
        let outcome = test(self);
        self.runs.truncate(count);
        outcome
    }

    /// Returns the runs of `variable`, or all, in the match that ends with `last`, from the last to the first.
    fn runs_of(&self, last: Run, variable: Option<usize>) -> impl Iterator<Item = Run> + Clone {
        let runs = std::iter::successors(Some(last), |run| self.runs.get(run.previous as usize).copied());
        runs.filter(move |run| variable.is_none_or(|variable| run.variable == variable))
    }

    /// Returns the slots of the rows of `variable` in a match, from the last to the first.
    pub(super) fn slots_of(&self, (key, last): Match, variable: Option<usize>) -> impl Iterator<Item = u32> {
        self.runs_of(last, variable)
            .flat_map(|run| (run.first..=run.last).rev())
            .map(move |row| self.row(key, row).slot)
    }

    /// Returns the slot of the row that `navigation` picks among those of `variable` in a match.
    pub(super) fn navigate(&self, (key, last): Match, variable: Option<usize>, navigation: Navigation) -> Option<u32> {
        let mut runs = self.runs_of(last, variable);
        let mut skipped = match navigation.is_first {
            true => runs.clone().map(Run::len).sum::<usize>().checked_sub(navigation.skipped + 1)?,
            false => navigation.skipped,
        };
        let run = runs.find(|run| skipped.checked_sub(run.len()).map(|left| skipped = left).is_none())?;
        let row = run.last - skipped;
        (navigation.back <= self.row(key, row).reach as usize).then(|| self.row(key, row - navigation.back).slot)
    }

    /// Returns whether a collection is worth its cost, given that it also visits this many keys.
    pub(super) fn has_garbage(&self, keys: usize) -> bool {
        self.runs.len() > 2 * self.live_runs + keys + 1024
    }

    /// Begins a collection, after which only the runs before those that are passed to the collector are left.
    pub(super) fn collect_runs(&mut self) -> Collector<'_> {
        let old = std::mem::take(&mut self.runs);
        self.live_runs = 0;
        Collector { moved: vec![NO_RUN; old.len()], old, buffer: self }
    }
}

/// Copies the runs that are still needed.
pub(super) struct Collector<'a> {
    buffer: &'a mut SharedBuffer,
    old: Vec<Run>,
    /// The new index of each old run that has been copied.
    moved: Vec<u32>,
}

impl Collector<'_> {
    /// Keeps the runs before `last`, and points it to their copies.
    pub(super) fn keep(&mut self, last: &mut Run) {
        let runs = &mut self.buffer.runs;
        let first_copy = runs.len();
        let mut index = last.previous;
        while self.moved.get(index as usize) == Some(&NO_RUN) {
            self.moved[index as usize] = runs.len() as u32;
            runs.push(self.old[index as usize]);
            index = self.old[index as usize].previous;
        }
        for run in runs[first_copy..].iter_mut().chain([last]) {
            run.previous = self.moved.get(run.previous as usize).copied().unwrap_or(NO_RUN);
        }
        self.buffer.live_runs = runs.len();
    }
}
