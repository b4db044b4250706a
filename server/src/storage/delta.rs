//! A query's state as the difference from its last checkpoint.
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

/// All that a query needs to go on.
pub(crate) struct Snapshot {
    pub(crate) positions: Vec<Position>,
    /// That of its results.
    pub(crate) watermark: Time,
    pub(crate) state: PipelineState,
}

/// One for each row of a snapshot. At 128 bits, two different rows never meet in practice.
pub(crate) type Fingerprints = Vec<u128>;

/// The link that gives `snapshot` after one that had the rows `before`.
pub(crate) fn encode(snapshot: &Snapshot, before: &[u128]) -> Result<(Bytes, Fingerprints)> {
    let (mut prints, mut operators, mut new_rows) = (Vec::with_capacity(before.len()), Vec::new(), Vec::new());
    let mut finder = Finder { before, places: HashMap::default(), next: 0 };
    for (index, OperatorState { watermarks, batches }) in snapshot.state.operators.iter().enumerate() {
        let mut described = Vec::new();
        for batch in batches.iter().filter(|batch| batch.num_rows() > 0) {
            let first = prints.len();
            let is_comparable = fingerprint(batch, index, &mut prints)?;
            let (runs, new) =
                runs(prints[first..].iter().map(|print| is_comparable.then(|| finder.find(*print)).flatten()));
            let is_all_new = new.len() == batch.num_rows();
            let new = if is_all_new { Ok(batch.clone()) } else { take_record_batch(batch, &UInt32Array::from(new)) };
            new_rows.extend(Some(new?).filter(|new| new.num_rows() > 0));
            described.push(format::BatchDelta { runs });
        }
        operators.push(format::OperatorDelta { watermarks: watermarks.clone(), batches: described });
    }
    let link = CheckpointDelta { positions: snapshot.positions.clone(), watermark: snapshot.watermark, operators };
    let mut bytes = link.encode_length_delimited_to_vec();
    new_rows.iter().try_for_each(|batch| put_batch(batch, &mut bytes))?;
    Ok((bytes.into(), prints))
}

/// Returns false if the rows have a type that cannot be compared, and so are all new.
fn fingerprint(batch: &RecordBatch, operator: usize, prints: &mut Fingerprints) -> Result<bool, ArrowError> {
    let fields: Vec<_> = batch.columns().iter().map(|column| SortField::new(column.data_type().clone())).collect();
    if !RowConverter::supports_fields(&fields) {
        prints.resize(prints.len() + batch.num_rows(), 0);
        return Ok(false);
    }
    // Only rows of the same operator and types may stand for each other.
    let salt = xxh3_128(format!("{operator} {:?}", batch.schema_ref().fields()).as_bytes());
    let converter = RowConverter::new(fields)?;
    for first in (0..batch.num_rows()).step_by(FINGERPRINTED_ROWS) {
        let slice = batch.slice(first, FINGERPRINTED_ROWS.min(batch.num_rows() - first));
        prints.extend(converter.convert_columns(slice.columns())?.iter().map(|row| xxh3_128(row.data()) ^ salt));
    }
    Ok(true)
}

struct Finder<'a> {
    before: &'a [u128],
    /// By half a fingerprint. Filled at the first row that is not where the last one was followed.
    places: HashMap<u64, u32, BuildHasherDefault<Unhashed>>,
    next: usize,
}

impl Finder<'_> {
    fn find(&mut self, print: u128) -> Option<usize> {
        if self.before.get(self.next) != Some(&print) {
            if self.places.is_empty() {
                self.places.extend(self.before.iter().zip(0..).map(|(&print, place)| (print as u64, place)));
            }
            let place = self.places.get(&(print as u64)).map(|&place| place as usize);
            self.next = place.filter(|&place| self.before[place] == print)?;
        }
        self.next += 1;
        Some(self.next - 1)
    }
}

/// For keys that are hashes already.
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

/// The runs of a batch whose rows were at `places` before, and its rows that are new.
fn runs(places: impl Iterator<Item = Option<usize>>) -> (Vec<u64>, Vec<u32>) {
    let (mut runs, mut new) = (Vec::<[u64; 2]>::new(), Vec::new());
    for (row, place) in (0..).zip(places) {
        let number = place.map_or(0, |place| place as u64 + 1);
        new.extend((number == 0).then_some(row));
        match runs.last_mut() {
            Some([first, count]) if number == if *first == 0 { 0 } else { *first + *count } => *count += 1,
            _ => runs.push([number, 1]),
        }
    }
    (runs.into_flattened(), new)
}

/// The snapshot at the end of a chain, or `None` if it has no link.
pub(crate) fn decode(chain: Vec<Bytes>) -> Result<Option<Snapshot>> {
    let wrong = || Error::BadRequest("a checkpoint refers to rows that it lacks".into());
    // The new rows of all links so far, and for each row of the last link its batch and its row among those.
    let (mut stored, mut places, mut last) = (Vec::new(), Vec::<(u32, u32)>::new(), None);
    for mut bytes in chain {
        let link = CheckpointDelta::decode_length_delimited(&mut bytes)
            .map_err(|error| Error::BadRequest(error.to_string()))?;
        let mut next_places = Vec::with_capacity(places.len());
        for batch in link.operators.iter().flat_map(|operator| &operator.batches) {
            let (runs, mut used) = (batch.runs.as_chunks().0, 0);
            if runs.iter().any(|&[first, _]| first == 0) {
                stored.push(take_batch(&mut bytes)?);
            }
            for &[first, count] in runs {
                if let Some(first) = (first as usize).checked_sub(1) {
                    next_places.extend_from_slice(places.get(first..first + count as usize).ok_or_else(wrong)?);
                } else {
                    next_places.extend((used..used + count as u32).map(|row| (stored.len() as u32 - 1, row)));
                    used += count as u32;
                }
            }
        }
        (places, last) = (next_places, Some(link));
    }
    let Some(CheckpointDelta { positions, watermark, operators }) = last else { return Ok(None) };

    let stored = stored.into_iter().map(ipc::decode).collect::<Result<Vec<_>, _>>()?;
    let mut places = places.into_iter();
    let mut batch = |batch: &format::BatchDelta| {
        let count: u64 = batch.runs.iter().skip(1).step_by(2).sum();
        gather(&stored, places.by_ref().take(count as usize))
    };
    let operator = |operator: format::OperatorDelta| {
        let batches = operator.batches.iter().map(&mut batch).collect::<Result<_>>()?;
        Ok(OperatorState { watermarks: operator.watermarks, batches })
    };
    let operators = operators.into_iter().map(operator).collect::<Result<_>>()?;
    let watermarks = positions.iter().map(|position| position.watermark).collect();
    Ok(Some(Snapshot { positions, watermark, state: PipelineState { watermarks, operators } }))
}

/// The rows at `places`, whose batches have one schema, though the others of `stored` need not.
fn gather(stored: &[RecordBatch], places: impl Iterator<Item = (u32, u32)>) -> Result<RecordBatch> {
    let (mut used, mut numbers) = (Vec::new(), vec![None; stored.len()]);
    let renumber = |(batch, row): (u32, u32)| {
        let number = *numbers[batch as usize].get_or_insert_with(|| {
            used.push(&stored[batch as usize]);
            used.len() - 1
        });
        (number, row as usize)
    };
    let places: Vec<_> = places.map(renumber).collect();
    Ok(interleave_record_batch(&used, &places)?)
}
