//! Spilled state from which single keys are read back, when a row of theirs comes or their timer is due.
//!
//! A run is a static hash table on the disk. Memory holds two bytes of each key's hash, so a key that is not in the run
//! costs no read, and one that is costs a read of about a kilobyte. A key that has been read back is struck from that
//! index. All the state of a key is therefore in memory or in one run, and runs need no tombstones.
//!
//! ```text
//! bucket …  | timer chunk …
//! bucket:      (hash, batch, length, row in Arrow's row format) …, checksum
//! timer chunk: (due time, hash) …, checksum
//! ```

use std::{collections::VecDeque, ops::Range};

use arrow::{
    array::RecordBatch,
    compute::cast,
    datatypes::SchemaRef,
    row::{RowConverter, SortField},
};

use super::{CHECKSUM_BYTES, read, seal, verified};
use crate::{
    Result, rows,
    state::context::{Spilled, StateContext},
    time::{END_OF_TIME, Time},
};

const BUCKET_ROWS: usize = 16;
const HEADER_BYTES: usize = 16;
const CHUNK_TIMERS: usize = 256;
const TIMER_BYTES: usize = 16;
/// Buckets that lie closer than this are read together, since a read costs about as much as copying this many bytes.
const READ_GAP: usize = 4096;
/// Replaces the fingerprint of a key that has been read back.
const TAKEN: u16 = 0;

pub(in crate::state) struct Run {
    spilled: Spilled,
    /// The schema of each batch that was written, and the converter of its rows.
    batches: Vec<(SchemaRef, RowConverter)>,
    /// Where each bucket begins in the blob and among the fingerprints. A last entry marks the ends.
    buckets: Vec<(usize, usize)>,
    /// A fingerprint for each distinct hash, in the order of the blob.
    fingerprints: Vec<u16>,
    keys_left: usize,
    /// The timers of the chunk that has been read, and the first time of each chunk that has not.
    timers: VecDeque<(Time, u64)>,
    later_chunks: VecDeque<Time>,
    next_chunk: usize,
}

/// A row on its way into a run.
#[derive(Clone, Copy)]
struct Placed {
    hash: u64,
    batch: u32,
    row: u32,
}

fn bucket_of(hash: u64, buckets: usize) -> usize {
    ((u64::from(hash as u32) * buckets as u64) >> 32) as usize
}

fn fingerprint(hash: u64) -> u16 {
    ((hash >> 32) as u16).max(TAKEN + 1)
}

/// Returns the hash, the batch and the bytes of each row in a bucket.
fn records(mut bucket: &[u8]) -> impl Iterator<Item = (u64, usize, &[u8])> {
    std::iter::from_fn(move || {
        let (header, rest) = bucket.split_first_chunk::<HEADER_BYTES>()?;
        let header = u128::from_le_bytes(*header);
        let (row, rest) = rest.split_at_checked((header >> 96) as usize)?;
        bucket = rest;
        Some((header as u64, (header >> 64) as u32 as usize, row))
    })
}

impl Run {
    /// Writes `state`, each batch of which comes with the due times and the hashes of its rows. Returns `None` if the
    /// disk refuses.
    pub(in crate::state) fn write(
        state: &[(RecordBatch, Vec<Time>)],
        hashes: &[Vec<u64>],
        context: &StateContext,
    ) -> Result<Option<Self>> {
        let mut batches = Vec::new();
        let mut encoded = Vec::new();
        let mut placed = Vec::new();
        for ((batch, (rows, _)), hashes) in (0..).zip(state).zip(hashes) {
            let fields = rows.columns().iter().map(|column| SortField::new(column.data_type().clone()));
            let converter = RowConverter::new(fields.collect())?;
            encoded.push(converter.convert_columns(rows.columns())?);
            batches.push((rows.schema(), converter));
            placed.extend((0..).zip(hashes).map(|(row, &hash)| Placed { hash, batch, row }));
        }
        // The rows of a key keep their order.
        placed.sort_unstable_by_key(|it| (it.hash.rotate_left(32), it.batch, it.row));

        let bucket_count = placed.len().div_ceil(BUCKET_ROWS).max(1);
        let mut bytes =
            Vec::with_capacity(encoded.iter().map(|rows| rows.size() + HEADER_BYTES * rows.num_rows()).sum());
        let mut buckets = Vec::with_capacity(bucket_count + 1);
        let mut fingerprints = Vec::new();
        let mut timers = Vec::new();
        let mut keys = placed.chunk_by(|a, b| a.hash == b.hash).peekable();
        for bucket in 0..bucket_count {
            buckets.push((bytes.len(), fingerprints.len()));
            while let Some(key) = keys.next_if(|key| bucket_of(key[0].hash, bucket_count) == bucket) {
                let mut due = END_OF_TIME;
                for &Placed { hash, batch, row } in key {
                    let data = encoded[batch as usize].row(row as usize).data();
                    bytes.extend(
                        ((data.len() as u128) << 96 | u128::from(batch) << 64 | u128::from(hash)).to_le_bytes(),
                    );
                    bytes.extend_from_slice(data);
                    due = due.min(state[batch as usize].1[row as usize]);
                }
                fingerprints.push(fingerprint(key[0].hash));
                timers.extend((due < END_OF_TIME).then_some((due, key[0].hash)));
            }
            seal(&mut bytes, buckets[bucket].0);
        }
        buckets.push((bytes.len(), fingerprints.len()));
        fingerprints.shrink_to_fit();

        let next_chunk = bytes.len();
        timers.sort_unstable();
        for chunk in timers.chunks(CHUNK_TIMERS) {
            let start = bytes.len();
            bytes.extend(chunk.iter().flat_map(|&(due, hash)| [due.to_le_bytes(), hash.to_le_bytes()]).flatten());
            seal(&mut bytes, start);
        }
        Ok(context.spill(&bytes).map(|spilled| Self {
            spilled,
            batches,
            buckets,
            keys_left: fingerprints.len(),
            fingerprints,
            timers: VecDeque::new(),
            later_chunks: timers.iter().step_by(CHUNK_TIMERS).map(|&(due, _)| due).collect(),
            next_chunk,
        }))
    }

    pub(in crate::state) fn is_empty(&self) -> bool {
        self.keys_left == 0
    }

    /// Estimates the size of the keys that have not been read back.
    pub(in crate::state) fn disk_bytes(&self) -> usize {
        self.spilled.len * self.keys_left / self.fingerprints.len().max(1)
    }

    pub(in crate::state) fn index_bytes(&self) -> usize {
        size_of_val(&self.buckets[..]) + size_of_val(&self.fingerprints[..]) + TIMER_BYTES * self.timers.capacity()
    }

    /// Returns the time of the next timer. Its key may have been read back already.
    pub(in crate::state) fn next_due(&self) -> Option<Time> {
        self.timers.front().map(|&(due, _)| due).or(self.later_chunks.front().copied())
    }

    /// Returns a watermark up to which only a few chunks of timers are due, or `None` if no more than those are left.
    pub(in crate::state) fn next_stop(&self) -> Option<Time> {
        self.later_chunks.get(3).copied()
    }

    /// Takes out the state of the keys that are due at `watermark`.
    pub(in crate::state) fn take_due(&mut self, watermark: Time) -> Result<Vec<RecordBatch>> {
        let mut hashes = Vec::new();
        while self.next_due().is_some_and(|due| due <= watermark) {
            match self.timers.pop_front() {
                Some((_, hash)) => hashes.push(hash),
                None => self.read_timers()?,
            }
        }
        self.take(&hashes)
    }

    fn read_timers(&mut self) -> Result<()> {
        let end = self.spilled.len.min(self.next_chunk + CHUNK_TIMERS * TIMER_BYTES + CHECKSUM_BYTES);
        let chunk = read(&self.spilled, self.next_chunk..end)?;
        let timers = verified(&chunk)?.as_chunks().0.as_chunks().0.iter();
        self.timers.extend(timers.map(|&[due, hash]| (Time::from_le_bytes(due), u64::from_le_bytes(hash))));
        self.later_chunks.pop_front();
        self.next_chunk = end;
        Ok(())
    }

    /// Takes out the state of the keys that have these hashes.
    pub(in crate::state) fn take(&mut self, hashes: &[u64]) -> Result<Vec<RecordBatch>> {
        let bucket_count = self.buckets.len() - 1;
        let may_have =
            |hash: &u64| self.fingerprints[self.keys_in(bucket_of(*hash, bucket_count))].contains(&fingerprint(*hash));
        let mut wanted = Vec::from_iter(hashes.iter().copied().filter(may_have));
        wanted.sort_unstable_by_key(|hash| hash.rotate_left(32));
        wanted.dedup();
        let mut buckets = Vec::from_iter(wanted.iter().map(|&hash| bucket_of(hash, bucket_count)));
        buckets.dedup();

        let mut taken = Vec::new();
        let state = self.read_keys(&buckets, |key, hash| {
            let is_wanted = wanted.binary_search_by_key(&hash.rotate_left(32), |hash| hash.rotate_left(32)).is_ok();
            taken.extend(is_wanted.then_some(key));
            is_wanted
        })?;
        self.keys_left -= taken.len();
        for key in taken {
            self.fingerprints[key] = TAKEN;
        }
        Ok(state)
    }

    /// Reads the state of all keys that have not been read back.
    pub(in crate::state) fn scan(&self) -> Result<Vec<RecordBatch>> {
        self.read_keys(&Vec::from_iter(0..self.buckets.len() - 1), |_, _| true)
    }

    fn keys_in(&self, bucket: usize) -> Range<usize> {
        self.buckets[bucket].1..self.buckets[bucket + 1].1
    }

    /// Reads `buckets`, which must be in order. `is_wanted` gets the index and the hash of each key that is still there.
    fn read_keys(&self, buckets: &[usize], mut is_wanted: impl FnMut(usize, u64) -> bool) -> Result<Vec<RecordBatch>> {
        let start_of = |bucket: usize| self.buckets[bucket].0;
        let mut found: Vec<_> =
            self.batches.iter().map(|(_, converter)| (converter.parser(), converter.empty_rows(0, 0))).collect();
        for near in buckets.chunk_by(|&earlier, &later| start_of(later) - start_of(earlier + 1) < READ_GAP) {
            let start = start_of(near[0]);
            let bytes = read(&self.spilled, start..start_of(near[near.len() - 1] + 1))?;
            for &bucket in near {
                let mut keys = self.keys_in(bucket);
                let mut last = None;
                for (hash, batch, row) in
                    records(verified(&bytes[start_of(bucket) - start..start_of(bucket + 1) - start])?)
                {
                    let is_taken = match last {
                        Some((last_hash, is_taken)) if last_hash == hash => is_taken,
                        _ => keys.next().is_some_and(|key| self.fingerprints[key] != TAKEN && is_wanted(key, hash)),
                    };
                    last = Some((hash, is_taken));
                    if is_taken {
                        let (parser, rows) = &mut found[batch];
                        rows.push(parser.parse(row));
                    }
                }
            }
        }
        let mut state = Vec::new();
        for ((schema, converter), (_, found)) in
            self.batches.iter().zip(found).filter(|(_, (_, rows))| rows.num_rows() > 0)
        {
            // The row format gives a dictionary back as its values.
            let columns = converter.convert_rows(&found)?;
            let columns = columns.iter().zip(schema.fields()).map(|(column, field)| cast(column, field.data_type()));
            state.push(rows::batch(columns.collect::<Result<_, _>>()?, found.num_rows())?);
        }
        Ok(state)
    }
}
