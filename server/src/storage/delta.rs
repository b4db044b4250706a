//! Checkpoint deltas: a query's state as the difference from its last checkpoint.
//!
//! Every operator exports rows that stand alone, so one mechanism serves all: a row whose fingerprint the last
//! checkpoint had is only referred to, and neighbours that are still neighbours share a reference.

use std::{collections::HashMap, hash::BuildHasherDefault};

use arrow::{
    array::{RecordBatch, UInt32Array},
    compute::{interleave_record_batch, take_record_batch},
    error::ArrowError,
    row::{RowConverter, SortField},
};
use bytes::Bytes;
use prost::Message;
use weir_engine::{OperatorState, PipelineState, Time};
use weir_formats::ipc;
use xxhash_rust::xxh3::xxh3_128;

use super::{
    format::{self, CheckpointDelta, Position},
    record::{put_batch, take_batch},
};
use crate::error::{Error, Result};

/// Rows are fingerprinted this many at a time, which bounds the memory of their encoding.
const FINGERPRINTED_ROWS: usize = 8192;

/// All that a query needs to resume.
pub(crate) struct Snapshot {
    pub(crate) positions: Vec<Position>,
    /// The watermark of the query's results.
    pub(crate) watermark: Time,
    pub(crate) state: PipelineState,
}

/// A hash of each row of a snapshot. At 128 bits, two different rows never collide in practice.
pub(crate) type Fingerprints = Vec<u128>;

/// Encodes `snapshot` as a delta on the checkpoint that had the rows `before`. Also returns the new fingerprints.
pub(crate) fn encode(snapshot: &Snapshot, before: &[u128]) -> Result<(Bytes, Fingerprints)> {
    let mut fingerprints = Vec::with_capacity(before.len());
    let mut operators = Vec::new();
    let mut new_rows = Vec::new();
    let mut finder = Finder { before, indices: HashMap::default(), next: 0 };
    for (index, OperatorState { signature, watermarks, batches }) in snapshot.state.operators.iter().enumerate() {
        let mut batch_deltas = Vec::new();
        for batch in batches.iter().filter(|batch| batch.num_rows() > 0) {
            let first = fingerprints.len();
            let is_comparable = add_fingerprints(batch, index, &mut fingerprints)?;
            let find = |&fingerprint: &u128| if is_comparable { finder.find(fingerprint) } else { None };
            let (runs, new) = runs(fingerprints[first..].iter().map(find));
            if new.len() == batch.num_rows() {
                new_rows.push(batch.clone());
            } else if !new.is_empty() {
                new_rows.push(take_record_batch(batch, &UInt32Array::from(new))?);
            }
            batch_deltas.push(format::BatchDelta { runs });
        }
        operators.push(format::OperatorDelta {
            signature: signature.clone(),
            watermarks: watermarks.clone(),
            batches: batch_deltas,
        });
    }
    let delta = CheckpointDelta { positions: snapshot.positions.clone(), watermark: snapshot.watermark, operators };
    let mut bytes = delta.encode_length_delimited_to_vec();
    new_rows.iter().try_for_each(|batch| put_batch(batch, &mut bytes))?;
    Ok((bytes.into(), fingerprints))
}

/// Adds a fingerprint for each row. Returns false if the rows have a type that cannot be compared, and so are all new.
fn add_fingerprints(batch: &RecordBatch, operator: usize, fingerprints: &mut Fingerprints) -> Result<bool, ArrowError> {
    let fields: Vec<_> = batch.columns().iter().map(|column| SortField::new(column.data_type().clone())).collect();
    if !RowConverter::supports_fields(&fields) {
        fingerprints.resize(fingerprints.len() + batch.num_rows(), 0);
        return Ok(false);
    }
    // Only rows of the same operator and types may stand for each other.
    let salt = xxh3_128(format!("{operator} {:?}", batch.schema_ref().fields()).as_bytes());
    let converter = RowConverter::new(fields)?;
    for first in (0..batch.num_rows()).step_by(FINGERPRINTED_ROWS) {
        let slice = batch.slice(first, FINGERPRINTED_ROWS.min(batch.num_rows() - first));
        fingerprints.extend(converter.convert_columns(slice.columns())?.iter().map(|row| xxh3_128(row.data()) ^ salt));
    }
    Ok(true)
}

/// Finds rows in the previous checkpoint by their fingerprints.
struct Finder<'a> {
    before: &'a [u128],
    /// The index of each row, by the low half of its fingerprint. The map is filled only once a row is not at `next`.
    indices: HashMap<u64, u32, BuildHasherDefault<Unhashed>>,
    next: usize,
}

impl Finder<'_> {
    fn find(&mut self, fingerprint: u128) -> Option<usize> {
        if self.before.get(self.next) != Some(&fingerprint) {
            if self.indices.is_empty() {
                self.indices
                    .extend(self.before.iter().zip(0..).map(|(&fingerprint, index)| (fingerprint as u64, index)));
            }
            let index = self.indices.get(&(fingerprint as u64)).map(|&index| index as usize);
            self.next = index.filter(|&index| self.before[index] == fingerprint)?;
        }
        self.next += 1;
        Some(self.next - 1)
    }
}

/// A hasher for keys that are hashes already.
#[derive(Default)]
struct Unhashed(u64);

impl std::hash::Hasher for Unhashed {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, &byte| hash << 8 | u64::from(byte));
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// Returns the runs of a batch whose rows were at `indices` in the previous checkpoint, and the rows that are new.
fn runs(indices: impl Iterator<Item = Option<usize>>) -> (Vec<u64>, Vec<u32>) {
    let mut runs = Vec::<[u64; 2]>::new();
    let mut new = Vec::new();
    for (row, index) in (0..).zip(indices) {
        let number = index.map_or(0, |index| index as u64 + 1);
        if number == 0 {
            new.push(row);
        }
        match runs.last_mut() {
            Some([first, count]) if number == if *first == 0 { 0 } else { *first + *count } => *count += 1,
            _ => runs.push([number, 1]),
        }
    }
    (runs.into_flattened(), new)
}

/// Returns the snapshot at the end of a chain of deltas, or `None` if the chain is empty.
pub(crate) fn decode(chain: Vec<Bytes>) -> Result<Option<Snapshot>> {
    let wrong = || Error::BadRequest("a checkpoint refers to rows that it lacks".into());
    // The new rows of all deltas so far.
    let mut stored = Vec::new();
    // For each row of the latest checkpoint, its batch in `stored` and its row in that batch.
    let mut indices = Vec::<(u32, u32)>::new();
    let mut last = None;
    for mut bytes in chain {
        let delta = CheckpointDelta::decode_length_delimited(&mut bytes)
            .map_err(|error| Error::BadRequest(error.to_string()))?;
        let mut next_indices = Vec::with_capacity(indices.len());
        for batch in delta.operators.iter().flat_map(|operator| &operator.batches) {
            let runs = batch.runs.as_chunks().0;
            let mut used = 0;
            if runs.iter().any(|&[first, _]| first == 0) {
                stored.push(take_batch(&mut bytes)?);
            }
            for &[first, count] in runs {
                if let Some(first) = (first as usize).checked_sub(1) {
                    next_indices.extend_from_slice(indices.get(first..first + count as usize).ok_or_else(wrong)?);
                } else {
                    next_indices.extend((used..used + count as u32).map(|row| (stored.len() as u32 - 1, row)));
                    used += count as u32;
                }
            }
        }
        indices = next_indices;
        last = Some(delta);
    }
    let Some(CheckpointDelta { positions, watermark, operators }) = last else { return Ok(None) };

    let stored = stored.into_iter().map(ipc::decode).collect::<Result<Vec<_>, _>>()?;
    let mut indices = indices.into_iter();
    let mut batch = |batch: &format::BatchDelta| {
        let count: u64 = batch.runs.iter().skip(1).step_by(2).sum();
        gather(&stored, indices.by_ref().take(count as usize))
    };
    let operator = |operator: format::OperatorDelta| {
        let batches = operator.batches.iter().map(&mut batch).collect::<Result<_>>()?;
        Ok(OperatorState { signature: operator.signature, watermarks: operator.watermarks, batches })
    };
    let operators = operators.into_iter().map(operator).collect::<Result<_>>()?;
    let watermarks = positions.iter().map(|position| position.watermark).collect();
    Ok(Some(Snapshot { positions, watermark, state: PipelineState { watermarks, operators } }))
}

/// Gathers the rows at `indices`. Their batches have one schema, though the other batches of `stored` need not.
fn gather(stored: &[RecordBatch], indices: impl Iterator<Item = (u32, u32)>) -> Result<RecordBatch> {
    let mut used = Vec::new();
    let mut numbers = vec![None; stored.len()];
    let renumber = |(batch, row): (u32, u32)| {
        let number = *numbers[batch as usize].get_or_insert_with(|| {
            used.push(&stored[batch as usize]);
            used.len() - 1
        });
        (number, row as usize)
    };
    let indices: Vec<_> = indices.map(renumber).collect();
    Ok(interleave_record_batch(&used, &indices)?)
}
