//! The encoding of keys and the storage of rows, for the operators that keep rows by key.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, RecordBatch},
    datatypes::DataType,
    row::{RowConverter, Rows, SortField},
};
use indexmap::IndexSet;

use crate::{Result, floats, rows};

/// The values of a key, in a form that compares and hashes as bytes.
pub(super) type EncodedKey = Arc<[u8]>;

/// The index of a batch in a [`BatchArena`], and of a row in that batch.
pub(super) type RowAddress = (usize, usize);

pub(super) struct KeyEncoder(RowConverter);

impl KeyEncoder {
    pub(super) fn new(types: &[DataType]) -> Result<Self> {
        Ok(Self(RowConverter::new(types.iter().cloned().map(SortField::new).collect())?))
    }

    pub(super) fn encode(&self, columns: &[ArrayRef]) -> Result<EncodedKeys> {
        let columns: Vec<ArrayRef> = columns.iter().map(floats::as_key).collect();
        Ok(EncodedKeys((!columns.is_empty()).then(|| self.0.convert_columns(&columns)).transpose()?))
    }
}

/// The key of each row of a batch. Without key columns, all rows have the same, empty key.
pub(super) struct EncodedKeys(Option<Rows>);

impl EncodedKeys {
    pub(super) fn of(&self, row: usize) -> &[u8] {
        self.0.as_ref().map_or(&[], |keys| keys.row(row).data())
    }
}

/// Holds batches whose rows an operator points to. A compaction copies out the rows that are still needed, once the
/// others have piled up.
#[derive(Default)]
pub(super) struct BatchArena {
    batches: Vec<RecordBatch>,
    stored: usize,
    /// The number of rows after the last compaction.
    kept: usize,
}

impl BatchArena {
    const SLACK_ROWS: usize = 1024;
    const FEW_BATCHES: usize = 8;
    /// Gathering from one more batch costs about as much as this many rows.
    const ROWS_A_BATCH: usize = 16;

    /// Adds `batch`, and returns its index.
    pub(super) fn add(&mut self, batch: RecordBatch) -> usize {
        self.stored += batch.num_rows();
        self.batches.push(batch);
        self.batches.len() - 1
    }

    /// Gathers the rows at `places`. The arena must not be empty.
    pub(super) fn gather(&self, places: &[RowAddress]) -> Result<RecordBatch> {
        self.gather_with(None, places)
    }

    /// Gathers the rows at `places`, as if `next` had been added to the arena.
    pub(super) fn gather_with(&self, next: Option<&RecordBatch>, places: &[RowAddress]) -> Result<RecordBatch> {
        if places.is_empty() || self.batches.len() <= (places.len() / Self::ROWS_A_BATCH).max(Self::FEW_BATCHES) {
            return rows::gather(&self.batches.iter().chain(next).collect::<Vec<_>>(), places);
        }
        // Each batch has a cost, whether it is read or not.
        let mut used = IndexSet::new();
        let places: Vec<RowAddress> = places.iter().map(|&(batch, row)| (used.insert_full(batch).0, row)).collect();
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

    /// Estimates the size of a row from the newest batch.
    pub(super) fn bytes_per_row(&self) -> usize {
        self.batches.last().map_or(0, |batch| batch.get_array_memory_size() / batch.num_rows().max(1))
    }

    /// Returns whether a compaction is worth its cost, given that it also visits as many `others`.
    pub(super) fn needs_compaction(&self, others: usize) -> bool {
        self.stored > 2 * self.kept + others + Self::SLACK_ROWS
    }

    /// Keeps only the rows at `places`, and updates the places. Returns the rows in that order, if there are any.
    pub(super) fn compact<'a>(
        &mut self,
        places: impl Iterator<Item = &'a mut RowAddress>,
    ) -> Result<Option<RecordBatch>> {
        let old: Vec<RowAddress> = places.enumerate().map(|(row, place)| std::mem::replace(place, (0, row))).collect();
        self.keep_only(&old)
    }

    /// Leaves one batch of the rows at `places`, and returns it, if there are any.
    pub(super) fn keep_only(&mut self, places: &[RowAddress]) -> Result<Option<RecordBatch>> {
        let kept = (!places.is_empty()).then(|| self.gather(places)).transpose()?;
        *self = Self { batches: kept.iter().cloned().collect(), stored: places.len(), kept: places.len() };
        Ok(kept)
    }
}
