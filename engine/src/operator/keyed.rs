//! What the operators that keep rows by key have in common.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, RecordBatch},
    datatypes::DataType,
    row::{RowConverter, Rows, SortField},
};
use datafusion::common::HashMap;

use crate::{Result, rows};

/// The most pairs of rows that a join tests at once.
pub(super) const MAX_PAIRS: usize = 1 << 16;

/// The values of a key, in a form that compares and hashes as bytes.
pub(super) type Key = Arc<[u8]>;

/// A batch of a [`Shelf`], and a row in it.
pub(super) type Place = (usize, usize);

pub(super) struct KeyEncoder(RowConverter);

impl KeyEncoder {
    pub(super) fn new(types: &[DataType]) -> Result<Self> {
        Ok(Self(RowConverter::new(types.iter().cloned().map(SortField::new).collect())?))
    }

    pub(super) fn encode(&self, columns: &[ArrayRef]) -> Result<Keys> {
        Ok(Keys((!columns.is_empty()).then(|| self.0.convert_columns(columns)).transpose()?))
    }
}

/// The key of each row of a batch. Without columns, all have the same.
pub(super) struct Keys(Option<Rows>);

impl Keys {
    pub(super) fn of(&self, row: usize) -> &[u8] {
        self.0.as_ref().map_or(&[], |keys| keys.row(row).data())
    }

    /// Calls `visit` with each distinct key among the first `count` rows, and its rows in their order.
    pub(super) fn for_each(&self, count: usize, mut visit: impl FnMut(&[u8], &[usize])) {
        let mut numbers = HashMap::with_capacity(count);
        let number_of = |row| {
            let next = numbers.len();
            *numbers.entry(self.of(row)).or_insert(next)
        };
        let numbers: Vec<usize> = (0..count).map(number_of).collect();
        let mut order: Vec<usize> = (0..count).collect();
        order.sort_by_key(|&row| numbers[row]);
        order.chunk_by(|&a, &b| numbers[a] == numbers[b]).for_each(|rows| visit(self.of(rows[0]), rows));
    }
}

/// Batches that others point into. The rows that are still needed are copied out once the rest has piled up.
#[derive(Default)]
pub(super) struct Shelf {
    batches: Vec<RecordBatch>,
    stored: usize,
    /// The number of rows after the last compaction.
    kept: usize,
}

impl Shelf {
    const SLACK_ROWS: usize = 1024;

    /// Returns the index of the batch.
    pub(super) fn add(&mut self, batch: RecordBatch) -> usize {
        self.stored += batch.num_rows();
        self.batches.push(batch);
        self.newest()
    }

    /// The shelf must not be empty.
    pub(super) fn gather(&self, places: &[Place]) -> Result<RecordBatch> {
        rows::gather(&self.batches.iter().collect::<Vec<_>>(), places)
    }

    pub(super) fn newest(&self) -> usize {
        self.batches.len() - 1
    }

    /// The average of the newest batch.
    pub(super) fn bytes_per_row(&self) -> usize {
        self.batches.last().map_or(0, |batch| batch.get_array_memory_size() / batch.num_rows().max(1))
    }

    /// Whether a compaction is worth its cost, which includes a visit to `others`.
    pub(super) fn is_cluttered_beside(&self, others: usize) -> bool {
        self.stored > 2 * self.kept + others + Self::SLACK_ROWS
    }

    /// Keeps only the rows at `places`, and updates those. Returns the rows in that order, if there are any.
    pub(super) fn compact<'a>(&mut self, places: impl Iterator<Item = &'a mut Place>) -> Result<Option<RecordBatch>> {
        let old: Vec<Place> = places.enumerate().map(|(row, place)| std::mem::replace(place, (0, row))).collect();
        let kept = (!old.is_empty()).then(|| self.gather(&old)).transpose()?;
        *self = Self { batches: kept.iter().cloned().collect(), stored: old.len(), kept: old.len() };
        Ok(kept)
    }
}
