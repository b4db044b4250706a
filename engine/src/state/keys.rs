//! A hash table that numbers keys, a batch at a time.
//!
//! The keys lie in columns, and an entry of the table is one word, so a key needs no allocation of its own. Each pass
//! over a batch does one kind of memory access for all its rows, which lets the processor overlap the cache misses.

use std::hint::select_unpredictable;

use arrow::{
    array::{ArrayRef, new_empty_array},
    datatypes::DataType,
};

use super::{column::Column, hash::mix, prefetch};
use crate::{Result, floats};

/// The keys of a batch, in the form that is hashed and compared.
pub(crate) struct Keys {
    columns: Vec<Column>,
    hashes: Vec<u64>,
}

impl Keys {
    /// Encodes the keys of `count` rows. Without columns, all rows have the same key.
    pub(crate) fn new(columns: &[ArrayRef], count: usize) -> Result<Self> {
        Self::with_hashes(columns, count, None)
    }

    /// Does what [`Self::new`] does, and spares the hashing if the `hashes` of these very columns are known.
    pub(crate) fn with_hashes(columns: &[ArrayRef], count: usize, hashes: Option<&[u64]>) -> Result<Self> {
        let columns = columns.iter().map(|column| Column::of(&floats::as_key(column))).collect::<Result<Vec<_>>>()?;
        let mut keys = Self { columns, hashes: hashes.map_or_else(|| vec![0; count], <[u64]>::to_vec) };
        if hashes.is_none() {
            hash_rows(&keys.columns, 0, &mut keys.hashes);
        }
        Ok(keys)
    }

    pub(super) fn into_hashes(self) -> Vec<u64> {
        self.hashes
    }
}

/// Returns the key and the index of each row, with the rows of a key together and in their order.
pub(crate) fn by_key(ids: &[u32]) -> Vec<(u32, u32)> {
    const DIGITS: usize = 256;
    let mut rows = Vec::from_iter(ids.iter().copied().zip(0..));
    if rows.len() < DIGITS {
        rows.sort_unstable();
        return rows;
    }
    // Ids are small numbers, so a radix sort needs few passes.
    let bits = u32::BITS - ids.iter().fold(0, |all, id| all | id).leading_zeros();
    let mut sorted = vec![(0, 0); rows.len()];
    for shift in (0..bits).step_by(DIGITS.ilog2() as usize) {
        let digit = |id: u32| (id >> shift) as usize % DIGITS;
        let mut places = [0; DIGITS];
        for &id in ids {
            places[digit(id)] += 1;
        }
        let mut total = 0;
        for place in &mut places {
            total += std::mem::replace(place, total);
        }
        for &(id, row) in &rows {
            sorted[places[digit(id)]] = (id, row);
            places[digit(id)] += 1;
        }
        std::mem::swap(&mut rows, &mut sorted);
    }
    rows
}

fn hash_rows(columns: &[Column], first: usize, hashes: &mut [u64]) {
    for column in columns {
        column.hash(first, hashes);
    }
    // One product leaves a pattern in the hashes of consecutive numbers.
    for hash in hashes {
        *hash = mix(*hash, 0);
    }
}

/// An entry has the low half of its key's hash in its high half, and the key's id plus one below that.
type Entry = u64;

const FREE: Entry = 0;
const NO_ID: u32 = u32::MAX;
/// Rows are looked up this many at a time, so that what one pass leaves for the next stays in the cache.
const CHUNK_ROWS: usize = 1024;

fn entry(hash: u64, id: u32) -> Entry {
    hash << 32 | Entry::from(id + 1)
}

fn id_of(entry: Entry) -> u32 {
    (entry as u32).wrapping_sub(1)
}

fn may_match(entry: Entry, hash: u64) -> bool {
    ((entry >> 32) as u32 == hash as u32) & (entry != FREE)
}

/// Gives each distinct key an id. The ids count up from 0, except that those of removed keys are used again.
pub(crate) struct KeyTable {
    /// The keys, by id.
    columns: Vec<Column>,
    /// An entry takes the first free place from its hash on. The number of places is a power of two.
    entries: Vec<Entry>,
    ids: u32,
    free_ids: Vec<u32>,
}

impl KeyTable {
    pub(crate) fn new(types: &[DataType]) -> Result<Self> {
        let columns = types.iter().map(|data_type| Column::of(&new_empty_array(data_type))).collect::<Result<_>>()?;
        Ok(Self { columns, entries: Vec::new(), ids: 0, free_ids: Vec::new() })
    }

    /// Returns the number of keys.
    pub(crate) fn len(&self) -> usize {
        self.id_limit() - self.free_ids.len()
    }

    /// Returns a number above every id.
    pub(crate) fn id_limit(&self) -> usize {
        self.ids as usize
    }

    /// Returns the ids of all keys, in their order.
    pub(crate) fn ids(&self) -> Vec<u32> {
        let mut is_free = vec![false; self.id_limit()];
        for &id in &self.free_ids {
            is_free[id as usize] = true;
        }
        (0..self.ids).filter(|&id| !is_free[id as usize]).collect()
    }

    /// Returns whether most of the table's memory is left over from keys that were removed.
    pub(crate) fn is_sparse(&self) -> bool {
        self.free_ids.len() > 8 * self.len() + 4096
    }

    pub(crate) fn bytes(&self) -> usize {
        let own = size_of::<Entry>() * self.entries.capacity() + size_of::<u32>() * self.free_ids.capacity();
        own + self.columns.iter().map(Column::bytes).sum::<usize>()
    }

    /// Returns the columns of the keys with these ids.
    pub(crate) fn gather(&self, ids: &[u32]) -> Result<Vec<ArrayRef>> {
        self.columns.iter().map(|column| column.gather(ids)).collect()
    }

    /// Returns one column of the keys with these ids.
    pub(crate) fn gather_column(&self, column: usize, ids: &[u32]) -> Result<ArrayRef> {
        self.columns[column].gather(ids)
    }

    /// Returns the id of each of `keys`, and adds those that are new.
    pub(crate) fn intern(&mut self, keys: &Keys) -> Vec<u32> {
        let mut ids = Vec::with_capacity(keys.hashes.len());
        let mut differs = [false; CHUNK_ROWS];
        for (first, hashes) in (0..).step_by(CHUNK_ROWS).zip(keys.hashes.chunks(CHUNK_ROWS)) {
            self.reserve(hashes.len());
            self.find_by_hash(keys, first, hashes, &mut ids);
            let differs = &mut differs[..hashes.len()];
            for (own, other) in self.columns.iter().zip(&keys.columns) {
                own.mark_unequal(&ids[first..], other, first, differs);
            }
            if differs.contains(&true) {
                for (row, differs) in (first..).zip(differs) {
                    if std::mem::take(differs) {
                        ids[row] = self.intern_one(keys, row);
                    }
                }
            }
        }
        ids
    }

    /// Adds `keys` one by one. Unlike [`Self::intern`], this numbers them in their order even if two share a hash.
    pub(crate) fn intern_in_order(&mut self, keys: &Keys) {
        self.reserve(keys.hashes.len());
        for row in 0..keys.hashes.len() {
            self.intern_one(keys, row);
        }
    }

    /// Appends, for each row from `first` on, the id of the first key with the same hash. Adds the key if there is none.
    fn find_by_hash(&mut self, keys: &Keys, first: usize, hashes: &[u64], ids: &mut Vec<u32>) {
        let mask = self.entries.len() - 1;
        // Most keys that are there lie in their first two places. Looking only at those needs no branch.
        let at_home = |&hash: &u64| {
            let [home, next] = [0, 1].map(|distance| self.entries[(hash as usize).wrapping_add(distance) & mask]);
            let found = select_unpredictable(may_match(home, hash), home, next);
            select_unpredictable(may_match(found, hash), id_of(found), NO_ID)
        };
        ids.extend(hashes.iter().map(at_home));
        let mut others = vec![0; hashes.len()];
        let mut count = 0;
        for (index, &id) in ids[first..].iter().enumerate() {
            others[count] = index;
            count += usize::from(id == NO_ID);
        }

        let mut new_ids = Vec::with_capacity(count);
        let mut new_rows = Vec::with_capacity(count);
        for &index in &others[..count] {
            let place = self.probe(hashes[index], |_| true);
            if self.entries[place] == FREE {
                new_ids.push(self.occupy(place, hashes[index]));
                new_rows.push((first + index) as u32);
            }
            ids[first + index] = id_of(self.entries[place]);
        }
        self.store(&new_ids, keys, &new_rows);
    }

    /// Looks up one row, and compares it with each key that has its hash.
    fn intern_one(&mut self, keys: &Keys, row: usize) -> u32 {
        let is_equal = |id: u32| {
            let mut differs = [false];
            for (own, other) in self.columns.iter().zip(&keys.columns) {
                own.mark_unequal(&[id], other, row, &mut differs);
            }
            !differs[0]
        };
        let place = self.probe(keys.hashes[row], is_equal);
        if self.entries[place] == FREE {
            let id = self.occupy(place, keys.hashes[row]);
            self.store(&[id], keys, &[row as u32]);
        }
        id_of(self.entries[place])
    }

    /// Returns the place of the first entry with this hash whose id `is_sought`, or else a free place.
    #[inline]
    fn probe(&self, hash: u64, is_sought: impl Fn(u32) -> bool) -> usize {
        let mask = self.entries.len() - 1;
        let mut place = hash as usize & mask;
        loop {
            let entry = self.entries[place];
            if entry == FREE || may_match(entry, hash) && is_sought(id_of(entry)) {
                return place;
            }
            place = (place + 1) & mask;
        }
    }

    #[inline]
    fn occupy(&mut self, place: usize, hash: u64) -> u32 {
        let id = self.free_ids.pop().unwrap_or(self.ids);
        self.ids = self.ids.max(id + 1);
        self.entries[place] = entry(hash, id);
        id
    }

    fn store(&mut self, ids: &[u32], keys: &Keys, rows: &[u32]) {
        for (own, other) in self.columns.iter_mut().zip(&keys.columns) {
            own.assign(ids, other, rows, self.ids as usize);
        }
    }

    /// Makes room for `more` keys. Probes grow long once a table is much more than half full.
    fn reserve(&mut self, more: usize) {
        let needed = (self.len() + more) * 8 / 5 + 1;
        if needed > self.entries.len() {
            let old = std::mem::replace(&mut self.entries, vec![FREE; needed.next_power_of_two()]);
            for entry in old.into_iter().filter(|&entry| entry != FREE) {
                let place = self.probe(entry >> 32, |_| false);
                self.entries[place] = entry;
            }
        }
    }

    /// Removes the keys with these ids, each of which must be there once.
    pub(crate) fn remove(&mut self, ids: &[u32]) {
        let hash_of = |&id: &u32| {
            let mut hash = [0];
            hash_rows(&self.columns, id as usize, &mut hash);
            hash[0]
        };
        self.columns.iter().for_each(|column| column.prefetch(ids));
        let hashes = Vec::from_iter(ids.iter().map(hash_of));
        prefetch(&self.entries, hashes.iter().map(|&hash| hash as u32 & (self.entries.len() - 1) as u32));
        for (&id, hash) in ids.iter().zip(hashes) {
            self.close_gap(self.probe(hash, |other| other == id));
        }
        for column in &mut self.columns {
            column.release(ids);
        }
        self.free_ids.extend(ids);
    }

    /// Frees the place `gap`, and moves back the entries that a probe would then no longer reach.
    fn close_gap(&mut self, mut gap: usize) {
        let mask = self.entries.len() - 1;
        let mut place = (gap + 1) & mask;
        while self.entries[place] != FREE {
            let home = (self.entries[place] >> 32) as usize;
            if place.wrapping_sub(home) & mask >= place.wrapping_sub(gap) & mask {
                self.entries[gap] = self.entries[place];
                gap = place;
            }
            place = (place + 1) & mask;
        }
        self.entries[gap] = FREE;
    }
}

#[cfg(test)]
mod tests {
    use std::{collections::HashMap, sync::Arc};

    use arrow::{
        array::{Decimal128Array, Float64Array, Int32Array, ListArray, StringArray},
        datatypes::Int32Type,
    };

    use super::*;
    use crate::state::hash::key_group;

    type Key = (Option<i32>, Option<String>);

    fn columns(keys: &[Key]) -> Vec<ArrayRef> {
        let numbers = Int32Array::from_iter(keys.iter().map(|key| key.0));
        vec![Arc::new(numbers), Arc::new(StringArray::from_iter(keys.iter().map(|key| key.1.as_deref())))]
    }

    #[test]
    fn a_table_agrees_with_a_map_through_removals() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut table = KeyTable::new(&[DataType::Int32, DataType::Utf8]).unwrap();
        let mut model = HashMap::<Key, u32>::new();
        for _ in 0..200 {
            let key =
                |_| ((rng.u8(..9) > 0).then(|| rng.i32(-9..9)), (rng.u8(..9) > 0).then(|| "é".repeat(rng.usize(..12))));
            let keys = Vec::from_iter((0..1500).map(key));
            let keys = &keys[..[3, 40, 1500][rng.usize(..3)]];
            let ids = table.intern(&Keys::new(&columns(keys), keys.len()).unwrap());
            assert_eq!(table.gather(&ids).unwrap(), columns(keys));
            for (key, id) in keys.iter().zip(ids) {
                assert_eq!(*model.entry(key.clone()).or_insert(id), id);
            }
            table.remove(&Vec::from_iter(model.extract_if(|_, id| *id % 3 == 0).map(|(_, id)| id)));
            assert_eq!(table.len(), model.len());
        }
    }

    #[test]
    fn rows_by_key_keep_their_order() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (count, most) in [(0, 1), (100, 9), (300, 0), (3000, 255), (3000, 256), (3000, 70_000), (300, u32::MAX)] {
            let ids = Vec::from_iter((0..count).map(|_| rng.u32(..=most)));
            let mut expected = Vec::from_iter(ids.iter().copied().zip(0..));
            expected.sort();
            assert_eq!(by_key(&ids), expected);
        }
    }

    #[test]
    fn keys_with_one_hash_stay_apart() {
        let keys = Vec::from_iter((0..50).map(|number| (Some(number % 5), Some("x".repeat(number as usize % 25)))));
        let mut table = KeyTable::new(&[DataType::Int32, DataType::Utf8]).unwrap();
        let ids = table.intern(&Keys::with_hashes(&columns(&keys), 50, Some(&[7; 50])).unwrap());
        assert_eq!(ids, Vec::from_iter((0..50).map(|number| number % 25)));
    }

    /// Stored state lies in these key groups, so no release may choose others.
    #[test]
    fn keys_keep_their_key_groups() {
        let columns: [ArrayRef; 5] = [
            Arc::new(Int32Array::from(vec![Some(-1), None])),
            Arc::new(StringArray::from(vec!["short", "a text that is too long for a cell"])),
            Arc::new(Float64Array::from(vec![0.0, -0.0])),
            Arc::new(Decimal128Array::from(vec![1, 2])),
            Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1)]), None])),
        ];
        let groups =
            columns.map(|column| Vec::from_iter(Keys::new(&[column], 2).unwrap().hashes.into_iter().map(key_group)));
        assert_eq!(groups, [[5942, 7595], [6252, 6972], [3578, 3578], [290, 7423], [7534, 6054]]);
    }
}
