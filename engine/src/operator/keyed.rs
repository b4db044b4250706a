//! What the operators that keep rows by key have in common.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, RecordBatch},
    datatypes::DataType,
    row::{RowConverter, Rows, SortField},
};
use indexmap::IndexSet;

use crate::{Result, floats, rows};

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
        let columns: Vec<ArrayRef> = columns.iter().map(floats::as_key).collect();
        Ok(Keys((!columns.is_empty()).then(|| self.0.convert_columns(&columns)).transpose()?))
    }
}

/// The key of each row of a batch. Without columns, all have the same.
pub(super) struct Keys(Option<Rows>);

impl Keys {
    pub(super) fn of(&self, row: usize) -> &[u8] {
        self.0.as_ref().map_or(&[], |keys| keys.row(row).data())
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
    const FEW_BATCHES: usize = 8;
    /// Gathering from one more batch costs about as much as this many rows.
    const ROWS_A_BATCH: usize = 16;

    /// Returns the index of the batch.
    pub(super) fn add(&mut self, batch: RecordBatch) -> usize {
        self.stored += batch.num_rows();
        self.batches.push(batch);
        self.batches.len() - 1
    }

    /// The shelf must not be empty.
    pub(super) fn gather(&self, places: &[Place]) -> Result<RecordBatch> {
        self.gather_with(None, places)
    }

    /// Gathers the rows at `places`, as if `next` had been added to the shelf.
    pub(super) fn gather_with(&self, next: Option<&RecordBatch>, places: &[Place]) -> Result<RecordBatch> {
        if places.is_empty() || self.batches.len() <= (places.len() / Self::ROWS_A_BATCH).max(Self::FEW_BATCHES) {
            return rows::gather(&self.batches.iter().chain(next).collect::<Vec<_>>(), places);
        }
        // Each batch has a cost, whether it is read or not.
        let mut used = IndexSet::new();
        let places: Vec<Place> = places.iter().map(|&(batch, row)| (used.insert_full(batch).0, row)).collect();
        rows::gather(&used.iter().filter_map(|&batch| self.batches.get(batch).or(next)).collect::<Vec<_>>(), &places)
    }

    pub(super) fn batches(&self) -> &[RecordBatch] {
        &self.batches
    }

    pub(super) fn next_index(&self) -> usize {
        self.batches.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.batches.iter().map(rows::bytes).sum()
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
        self.keep_only(&old)
    }

    /// Leaves one batch of the rows at `places`, and returns it, if there are any.
    pub(super) fn keep_only(&mut self, places: &[Place]) -> Result<Option<RecordBatch>> {
        let kept = (!places.is_empty()).then(|| self.gather(places)).transpose()?;
        *self = Self { batches: kept.iter().cloned().collect(), stored: places.len(), kept: places.len() };
        Ok(kept)
    }
}
