//! The rows that each key keeps, for OVER and patterns.
//!
//! A new batch is grouped by key, together with the kept rows of its keys. The grouped batch is then what is stored, so
//! the rows of a key are one range of one batch, and a key needs no allocation of its own.

use std::ops::Range;

use arrow::{
    array::{ArrayRef, RecordBatch},
    datatypes::DataType,
};
use indexmap::IndexMap;
use smallvec::SmallVec;

use super::keyed::{BatchArena, KeyEncoder, RowAddress};
use crate::Result;

/// An encoded key. Most fit without an allocation.
pub(super) type ShortKey = SmallVec<[u8; 23]>;

/// Keeps rows and a state `T` for each key. A key's number is valid until the next [`Self::compact`].
pub(super) struct KeyedRows<T> {
    encoder: KeyEncoder,
    keys: IndexMap<ShortKey, KeyEntry<T>, foldhash::fast::RandomState>,
    arena: BatchArena,
}

#[derive(Default)]
struct KeyEntry<T> {
    batch: u32,
    rows: Range<u32>,
    /// The index of the key's segment in the last grouped batch that had the key.
    segment: u32,
    key_state: T,
}

impl<T> KeyEntry<T> {
    fn places(&self) -> impl Iterator<Item = RowAddress> {
        self.rows.clone().map(|row| (self.batch as usize, row as usize))
    }
}

/// A batch in which the rows of each key lie together, in the order in which they came.
pub(super) struct GroupedRows {
    pub(super) rows: RecordBatch,
    pub(super) segments: Vec<Segment>,
    /// The position in `rows` of each row of the input.
    pub(super) new_rows: Vec<u32>,
}

/// The rows of one key in a grouped batch.
pub(super) struct Segment {
    pub(super) key: usize,
    pub(super) rows: Range<usize>,
    /// The first row that comes from the input. The rows before it were kept.
    pub(super) first_new: usize,
}

impl<T: Default> KeyedRows<T> {
    pub(super) fn new(key_types: &[DataType]) -> Result<Self> {
        Ok(Self { encoder: KeyEncoder::new(key_types)?, keys: IndexMap::default(), arena: BatchArena::default() })
    }

    /// Returns the number of the key of each of `count` rows.
    pub(super) fn intern(&mut self, keys: &[ArrayRef], count: usize) -> Result<Vec<usize>> {
        let keys = self.encoder.encode(keys)?;
        let number = |row| match self.keys.get_index_of(keys.of(row)) {
            Some(known) => known,
            None => self.keys.insert_full(ShortKey::from_slice(keys.of(row)), KeyEntry::default()).0,
        };
        Ok((0..count).map(number).collect())
    }

    /// Puts each row of `input` after the earlier ones of its key.
    pub(super) fn group_by_key(&mut self, input: &RecordBatch, keys: &[ArrayRef]) -> Result<GroupedRows> {
        let numbers = self.intern(keys, input.num_rows())?;
        let mut segments = Vec::<Segment>::new();
        let count_row = |key: usize| {
            let entry = &mut self.keys[key];
            if segments.get(entry.segment as usize).is_none_or(|segment| segment.key != key) {
                entry.segment = segments.len() as u32;
                segments.push(Segment { key, rows: 0..0, first_new: 0 });
            }
            segments[entry.segment as usize].rows.end += 1;
            entry.segment
        };
        let mut new_rows: Vec<u32> = numbers.into_iter().map(count_row).collect();

        let mut places = Vec::with_capacity(2 * input.num_rows());
        for segment in &mut segments {
            let start = places.len();
            let count = segment.rows.end;
            places.extend(self.keys[segment.key].places());
            segment.rows = start..places.len();
            segment.first_new = places.len();
            places.resize(places.len() + count, (0, 0));
        }
        for (row, segment_then_place) in new_rows.iter_mut().enumerate() {
            let rows = &mut segments[*segment_then_place as usize].rows;
            places[rows.end] = (self.arena.next_index(), row);
            *segment_then_place = rows.end as u32;
            rows.end += 1;
        }
        Ok(GroupedRows { rows: self.arena.gather_with(Some(input), &places)?, segments, new_rows })
    }

    /// Returns the kept rows of `keys`, of which there must be at least one.
    pub(super) fn group_kept(&self, keys: &[ShortKey]) -> Result<GroupedRows> {
        let mut places = Vec::new();
        let mut segments = Vec::new();
        for (key, _, entry) in keys.iter().filter_map(|key| self.keys.get_full(key)) {
            let start = places.len();
            places.extend(entry.places());
            segments.push(Segment { key, rows: start..places.len(), first_new: places.len() });
        }
        Ok(GroupedRows { rows: self.arena.gather(&places)?, segments, new_rows: Vec::new() })
    }

    /// Replaces the kept rows of each key in the batch with those of its segment, which may have been shortened.
    pub(super) fn keep(&mut self, GroupedRows { rows, segments, .. }: GroupedRows) {
        let batch = self.arena.add(rows) as u32;
        for Segment { key, rows, .. } in segments {
            let entry = &mut self.keys[key];
            entry.batch = batch;
            entry.rows = rows.start as u32..rows.end as u32;
        }
    }

    pub(super) fn key(&self, key: usize) -> ShortKey {
        self.keys.get_index(key).map(|(key, _)| key.clone()).unwrap_or_default()
    }

    pub(super) fn key_state(&mut self, key: usize) -> &mut T {
        &mut self.keys[key].key_state
    }

    pub(super) fn key_states(&mut self) -> impl Iterator<Item = &mut T> {
        self.keys.values_mut().map(|entry| &mut entry.key_state)
    }

    pub(super) fn bytes(&self) -> usize {
        self.arena.bytes() + self.keys.capacity() * size_of::<(ShortKey, KeyEntry<T>, [u64; 2])>()
    }

    pub(super) fn needs_compaction(&self) -> bool {
        self.arena.needs_compaction(self.keys.len() / 2)
    }

    /// Forgets the keys that are not `needed`. Returns the rows of the others, if there are any.
    pub(super) fn compact(&mut self, needed: impl Fn(&T) -> bool) -> Result<Option<RecordBatch>> {
        let mut places = Vec::new();
        self.keys.retain(|_, entry| {
            let is_needed = needed(&entry.key_state);
            if is_needed {
                let start = places.len() as u32;
                places.extend(entry.places());
                entry.batch = 0;
                entry.rows = start..places.len() as u32;
            }
            is_needed
        });
        if self.keys.capacity() > 8 * (self.keys.len() + 4096) {
            self.keys.shrink_to_fit();
        }
        self.arena.keep_only(&places)
    }
}
