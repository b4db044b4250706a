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

use crate::{
    batch::{Batch, HiddenColumns},
    error::Result,
    operator::keyed::{BatchArena, EncodedKeys},
    rows,
    time::Time,
};

const BATCH_ROWS: usize = 8192;
/// With fewer rows on average, batches take more memory than their rows.
const SMALL_BATCH_ROWS: usize = 64;

/// Points to a kept row. It is valid until the buffer is rebuilt.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Row {
    pub(super) time: Time,
    batch: u32,
    row: u32,
}

pub(super) struct JoinBuffer {
    hidden: HiddenColumns,
    /// The rows in their flat form.
    arena: BatchArena,
    /// The rows of each key, in the order of time. A key with a NULL equals nothing, and is left out.
    by_key: HashMap<SmallVec<[u8; 16]>, SmallVec<[Row; 1]>>,
    /// The rows that an outer join emits if nothing matches them.
    pub(super) unmatched: BTreeSet<Row>,
    count: usize,
    /// No key has more rows than this.
    pub(super) most_rows_of_key: usize,
    /// The number of rows when they were last surveyed, and a time that most of those do not pass.
    surveyed: Option<(usize, Time)>,
}

impl JoinBuffer {
    /// Returns an empty buffer for rows that have the `hidden` columns.
    pub(super) fn new(hidden: HiddenColumns) -> Self {
        Self {
            hidden,
            arena: BatchArena::default(),
            by_key: HashMap::new(),
            unmatched: BTreeSet::new(),
            count: 0,
            most_rows_of_key: 1,
            surveyed: None,
        }
    }

    /// Keeps the rows of `input`, whose encoded keys are `keys`, and returns a pointer to each.
    pub(super) fn add(&mut self, input: &Batch, keys: &EncodedKeys) -> Result<Vec<Row>> {
        let batch = self.arena.add(input.flatten()?) as u32;
        let added: Vec<Row> = (0..).zip(input.times()?).map(|(row, &time)| Row { time, batch, row }).collect();
        let nulls: Vec<_> = input.keys().iter().filter_map(|key| key.logical_nulls()).collect();
        // For each key that gets a row out of order, this counts the rows before that one.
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
                    self.most_rows_of_key = self.most_rows_of_key.max(rows.len());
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
            self.survey()?;
        }
        Ok(added)
    }

    /// Finds the time that three quarters of the rows do not pass. Once that has run out, a compaction pays off.
    fn survey(&mut self) -> Result<()> {
        let mut times: Vec<Time> = Vec::with_capacity(self.count);
        for flat in self.arena.batches() {
            times.extend_from_slice(Batch::unflatten(flat, self.hidden)?.times()?);
        }
        self.surveyed = (!times.is_empty()).then(|| (self.count, *times.select_nth_unstable(self.count * 3 / 4).1));
        Ok(())
    }

    pub(super) fn find(&self, key: &[u8], times: RangeInclusive<Time>) -> &[Row] {
        let Some(rows) = self.by_key.get(key) else { return &[] };
        let rows = &rows[rows.partition_point(|row| row.time < *times.start())..];
        &rows[..rows.partition_point(|row| row.time <= *times.end())]
    }

    /// Copies out `rows`, of which there must be at least one.
    pub(super) fn gather(&self, rows: impl Iterator<Item = Row>) -> Result<Batch> {
        let places: Vec<_> = rows.map(|row| (row.batch as usize, row.row as usize)).collect();
        Batch::unflatten(&self.arena.gather(&places)?, self.hidden)
    }

    /// Returns whether it is worth rebuilding the buffer from what [`Self::since`] returns.
    pub(super) fn needs_compaction(&self, earliest: Time) -> bool {
        let batches = self.arena.batches().len();
        self.surveyed.is_some_and(|(_, time)| time < earliest) || batches > 16 + self.count / SMALL_BATCH_ROWS
    }

    /// Returns the rows from `earliest` on in their flat form, with a last column that is 0 for the unmatched rows and
    /// 1 for the others.
    pub(super) fn since(&self, earliest: Time) -> Result<Vec<RecordBatch>> {
        let batches = self.arena.batches();
        let mut marks: Vec<_> = batches.iter().map(|batch| vec![1; batch.num_rows()]).collect();
        for row in &self.unmatched {
            marks[row.batch as usize][row.row as usize] = 0;
        }
        let mut kept = None;
        for (batch, marks) in batches.iter().zip(marks) {
            let timed = Batch::unflatten(batch, self.hidden)?;
            let is_kept = BooleanArray::from(Vec::from_iter(timed.times()?.iter().map(|&time| time >= earliest)));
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
        self.arena.bytes() + index
    }
}
