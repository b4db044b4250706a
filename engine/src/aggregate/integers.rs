//! Numbering integers in the order in which they are first seen. One column of them is the usual key, and each query
//! looks up every row.

use std::hash::BuildHasher;

use foldhash::quality::RandomState;

#[derive(Default)]
pub(super) struct Integers {
    /// The integer of each group.
    keys: Vec<i64>,
    /// Each slot holds a group plus one, or 0 if it is free.
    slots: Vec<u32>,
    placing: Placing,
    hasher: RandomState,
}

enum Placing {
    /// Each integer from `least` on has a slot. Ids usually come from a counter, and then this is the quickest.
    Dense { least: i64 },
    /// An integer takes the first free slot from its hash on. The number of slots is a power of two.
    Hashed,
}

impl Default for Placing {
    fn default() -> Self {
        Self::Dense { least: 0 }
    }
}

impl Integers {
    /// Keeps a slot within 32 bits, and the number of slots too.
    pub(super) const MAX_GROUPS: usize = 1 << 28;
    /// Slots are checked, and room is made, for this many keys at a time.
    const CHUNK_KEYS: usize = 1024;

    pub(super) fn keys(&self) -> &[i64] {
        &self.keys
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<u32>() * self.slots.capacity() + size_of::<i64>() * self.keys.capacity()
    }

    /// Returns the group of each of `keys`.
    pub(super) fn intern(&mut self, keys: &[i64]) -> Vec<usize> {
        let mut groups = Vec::with_capacity(keys.len());
        while groups.len() < keys.len() {
            let rest = &keys[groups.len()..];
            let chunk = &rest[..rest.len().min(Self::CHUNK_KEYS)];
            match self.placing {
                Placing::Dense { least } => {
                    if !self.intern_dense(least, chunk, &mut groups) {
                        self.widen(least, rest);
                    }
                }
                Placing::Hashed => self.intern_hashed(chunk, &mut groups),
            }
        }
        if matches!(self.placing, Placing::Dense { .. }) && self.slots.len() > most_dense_slots(self.keys.len()) {
            self.rehash(self.keys.len());
        }
        groups
    }

    /// Stops with `false` before the first key that has no slot.
    fn intern_dense(&mut self, least: i64, keys: &[i64], groups: &mut Vec<usize>) -> bool {
        const UNKNOWN: usize = usize::MAX;
        let place = |key: i64| usize::try_from(key.wrapping_sub(least) as u64).unwrap_or(usize::MAX);
        // Most keys are known, and a loop that only reads is faster.
        let first = groups.len();
        let slots = &self.slots[..];
        groups.extend(keys.iter().map(|&key| slots.get(place(key)).map_or(0, |&slot| slot as usize).wrapping_sub(1)));
        if groups[first..].iter().fold(0, |all, group| all | group) != UNKNOWN {
            return true;
        }
        for (row, &key) in (first..).zip(keys) {
            let Some(slot) = self.slots.get_mut(place(key)) else {
                groups.truncate(row);
                return false;
            };
            if *slot == 0 {
                self.keys.push(key);
                *slot = self.keys.len() as u32;
            }
            groups[row] = *slot as usize - 1;
        }
        true
    }

    /// Makes slots for all of `keys`, or turns to hashing if they lie too far apart.
    fn widen(&mut self, least: i64, keys: &[i64]) {
        let (low, high) = keys.iter().fold((i64::MAX, i64::MIN), |(low, high), &key| (low.min(key), high.max(key)));
        let count = self.slots.len() as i64;
        let present = if self.slots.is_empty() { low } else { least };
        // Falling keys would otherwise move all the slots each time.
        let least = if low < present { low.saturating_sub(count / 2) } else { present };
        let last = high.max(present + (count - 1).max(0)).abs_diff(least);
        if last >= most_dense_slots(self.keys.len() + keys.len()) as u64 {
            return self.rehash(self.keys.len());
        }
        self.slots.splice(..0, std::iter::repeat_n(0, present.abs_diff(least) as usize));
        self.slots.resize(last as usize + 1, 0);
        self.placing = Placing::Dense { least };
    }

    fn intern_hashed(&mut self, keys: &[i64], groups: &mut Vec<usize>) {
        if self.slots.len() < 2 * (self.keys.len() + keys.len()) {
            self.rehash(self.keys.len() + keys.len());
        }
        let slots = &mut self.slots[..];
        let known = &mut self.keys;
        let hasher = self.hasher.clone();
        // Each key's first slot is read in a loop without branches, so that the waits for memory overlap.
        let first = groups.len();
        let mask = slots.len() - 1;
        groups.extend(keys.iter().map(|&key| (slots[hasher.hash_one(key) as usize & mask] as usize).wrapping_sub(1)));
        for (group, &key) in groups[first..].iter_mut().zip(keys) {
            if known.get(*group) != Some(&key) {
                let slot = probe(slots, hasher.hash_one(key), |group| known[group] == key);
                if *slot == 0 {
                    known.push(key);
                    *slot = known.len() as u32;
                }
                *group = *slot as usize - 1;
            }
        }
    }

    /// Leaves most slots free, so that a key is nearly always in the first that is tried.
    fn rehash(&mut self, room: usize) {
        self.slots = vec![0; (4 * room).next_power_of_two()];
        for (slot, &key) in (1..).zip(&self.keys) {
            *probe(&mut self.slots, self.hasher.hash_one(key), |_| false) = slot;
        }
        self.placing = Placing::Hashed;
    }
}

/// Returns the most slots that are worth having. With more, hashing would take less memory.
fn most_dense_slots(keys: usize) -> usize {
    256 + 8 * keys
}

/// Returns the slot of the group that `is_sought`, or else a free one.
fn probe(slots: &mut [u32], hash: u64, is_sought: impl Fn(usize) -> bool) -> &mut u32 {
    let mask = slots.len() - 1;
    let mut place = hash as usize & mask;
    while slots[place] != 0 && !is_sought(slots[place] as usize - 1) {
        place = (place + 1) & mask;
    }
    &mut slots[place]
}

#[cfg(test)]
mod tests {
    use indexmap::IndexSet;

    use super::*;

    #[test]
    fn integers_are_numbered_as_first_seen_however_they_lie() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut stayed_dense = 0;
        for _ in 0..500 {
            let mut integers = Integers::default();
            let mut seen = IndexSet::new();
            let mut near = [0, 1 << 40, i64::MIN, i64::MAX][rng.usize(..4)];
            let drift = rng.i64(-3..=3);
            let longest = [60, 60, 60, 3 * Integers::CHUNK_KEYS][rng.usize(..4)];
            let mut key = |rng: &mut fastrand::Rng| {
                near = near.saturating_add(drift);
                match rng.usize(..10 * longest) {
                    0 => [i64::MIN, i64::MAX, near.wrapping_add(900)][rng.usize(..3)],
                    _ => near.saturating_add(rng.i64(-20..20)),
                }
            };
            for _ in 0..10 {
                let batch: Vec<_> = (0..rng.usize(..longest)).map(|_| key(&mut rng)).collect();
                let expected: Vec<_> = batch.iter().map(|&key| seen.insert_full(key).0).collect();
                assert_eq!(integers.intern(&batch), expected);
            }
            stayed_dense += usize::from(matches!(integers.placing, Placing::Dense { .. }));
            assert_eq!(integers.keys(), Vec::from_iter(seen));
        }
        assert!((100..400).contains(&stayed_dense), "{stayed_dense}");
    }
}
