//! The rows that one side of an interval join keeps, by key and time.
//!
//! Rows that have run out can match nothing, so they are not removed one by one. Once they are the greater part, the
//! others are copied out and indexed anew.

use std::{collections::BTreeSet, ops::RangeInclusive};

use arrow::{
    array::{BooleanArray, RecordBatch},
    compute::BatchCoalescer,
};
use datafusion::common::HashMap;
use smallvec::SmallVec;

use super::keyed::{Keys, Shelf};
use crate::{Result, Time, rows};

const BATCH_ROWS: usize = 8192;
/// With fewer rows on average, batches take more memory than their rows.
const SMALL_BATCH_ROWS: usize = 64;

/// It is valid until rows are added or swept.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Row {
    pub(super) time: Time,
    batch: u32,
    row: u32,
}

#[derive(Default)]
pub(super) struct JoinRows {
    shelf: Shelf,
    /// In the order of time. A key with a NULL equals nothing, and is left out.
    by_key: HashMap<SmallVec<[u8; 16]>, SmallVec<[Row; 1]>>,
    /// The rows that an outer join emits if nothing matches them.
    pub(super) unmatched: BTreeSet<Row>,
    count: usize,
    /// The number of rows when they were last surveyed, and a time that most of those do not pass.
    surveyed: Option<(usize, Time)>,
}

impl JoinRows {
    /// Returns the rows of `input`.
    pub(super) fn add(&mut self, input: &RecordBatch, keys: &Keys, key_count: usize) -> Vec<Row> {
        let batch = self.shelf.add(input.clone()) as u32;
        let added: Vec<Row> = (0..).zip(rows::times(input)).map(|(row, &time)| Row { time, batch, row }).collect();
        let nulls: Vec<_> = rows::keys(input, key_count).iter().filter_map(|key| key.logical_nulls()).collect();
        // For a key that is out of order, how many of its rows are in order.
        let mut disordered = HashMap::new();
        for (index, &row) in added.iter().enumerate().filter(|&(row, _)| nulls.iter().all(|n| n.is_valid(row))) {
            let key = keys.of(index);
            match self.by_key.get_mut(key) {
                None => _ = self.by_key.insert(key.into(), [row].into()),
                Some(rows) => {
                    if rows.last().is_some_and(|last| last.time > row.time) {
                        disordered.entry(key).or_insert(rows.len());
                    }
                    rows.push(row);
                }
            }
        }
        for (key, ordered) in disordered {
            let Some(rows) = self.by_key.get_mut(key) else { continue };
            let least = rows[ordered..].iter().min();
            let first = rows[..ordered].partition_point(|row| Some(row) < least);
            rows[first..].sort();
        }
        self.count += added.len();
        if self.surveyed.is_none_or(|(count, _)| self.count > 2 * count) {
            self.survey();
        }
        added
    }

    fn survey(&mut self) {
        let mut times: Vec<Time> = self.shelf.batches().iter().flat_map(rows::times).copied().collect();
        self.surveyed = (!times.is_empty()).then(|| (self.count, *times.select_nth_unstable(self.count * 3 / 4).1));
    }

    pub(super) fn find(&self, key: &[u8], times: RangeInclusive<Time>) -> &[Row] {
        let Some(rows) = self.by_key.get(key) else { return &[] };
        let rows = &rows[rows.partition_point(|row| row.time < *times.start())..];
        &rows[..rows.partition_point(|row| row.time <= *times.end())]
    }

    /// There must be at least one.
    pub(super) fn gather(&self, rows: impl Iterator<Item = Row>) -> Result<RecordBatch> {
        self.shelf.gather(&rows.map(|row| (row.batch as usize, row.row as usize)).collect::<Vec<_>>())
    }

    /// Whether it is worth keeping only what [`Self::since`] gives.
    pub(super) fn is_cluttered(&self, earliest: Time) -> bool {
        let batches = self.shelf.batches().len();
        self.surveyed.is_some_and(|(_, time)| time < earliest) || batches > 16 + self.count / SMALL_BATCH_ROWS
    }

    /// The rows from `earliest` on, with a last column that is 0 for the unmatched ones and 1 for the others.
    pub(super) fn since(&self, earliest: Time) -> Result<Vec<RecordBatch>> {
        let batches = self.shelf.batches();
        let mut marks: Vec<_> = batches.iter().map(|batch| vec![1; batch.num_rows()]).collect();
        self.unmatched.iter().for_each(|row| marks[row.batch as usize][row.row as usize] = 0);
        let mut kept = None;
        for (batch, marks) in batches.iter().zip(marks) {
            let is_kept = BooleanArray::from(Vec::from_iter(rows::times(batch).iter().map(|&time| time >= earliest)));
            let marked = rows::extended(batch, [rows::integer_column(marks)])?;
            kept.get_or_insert_with(|| BatchCoalescer::new(marked.schema(), self.count.clamp(1, BATCH_ROWS)))
                .push_batch_with_filter(marked, &is_kept)?;
        }
        let Some(mut kept) = kept else { return Ok(Vec::new()) };
        kept.finish_buffered_batch()?;
        Ok(std::iter::from_fn(|| kept.next_completed_batch()).collect())
    }

    pub(super) fn bytes(&self) -> usize {
        let index = self.by_key.allocation_size() + size_of::<Row>() * (self.count + 2 * self.unmatched.len());
        self.shelf.bytes() + index
    }
}
