//! The time at which each key is due, in buckets of time.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
};

use super::prefetch;
use crate::time::Time;

/// The span that timers usually cover is cut into about this many buckets.
const BUCKETS: i64 = 64;
const NEVER: Time = Time::MIN;

type Entry = Reverse<(Time, u32)>;

/// One timer for each key, which can be taken in the order of time.
///
/// Only the earliest bucket is ordered, so that the ordering stays in the cache. Nearly every row puts its key's timer
/// off, so the key's entry in the queue is corrected only once it comes first.
pub(crate) struct Timers {
    keys: Vec<KeyTimer>,
    /// A time's bucket is the time without this many low bits.
    shift: u32,
    /// The entries up to the end of `current_bucket`. There are none only if there are no later ones either.
    current: BinaryHeap<Entry>,
    current_bucket: i64,
    later: BTreeMap<i64, Vec<Entry>>,
    entries: usize,
}

#[derive(Clone, Copy)]
struct KeyTimer {
    due: Time,
    /// The time of the key's entry in the queue, which is not after `due`.
    queued: Time,
}

impl Timers {
    /// Returns a queue for timers that are mostly set about `span` ahead.
    pub(crate) fn new(span: i64) -> Self {
        let shift = (span / BUCKETS).max(1).ilog2();
        Self {
            keys: Vec::new(),
            shift,
            current: BinaryHeap::new(),
            current_bucket: 0,
            later: BTreeMap::new(),
            entries: 0,
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        const BUCKET_BYTES: usize = 96;
        // A vector is three quarters full on average.
        let entries = size_of::<Entry>() * self.entries * 4 / 3;
        size_of::<KeyTimer>() * self.keys.capacity() + entries + BUCKET_BYTES * self.later.len()
    }

    pub(crate) fn prefetch(&self, keys: &[u32]) {
        prefetch(&self.keys, keys.iter().copied());
    }

    pub(crate) fn get(&self, key: u32) -> Option<Time> {
        self.keys.get(key as usize).map(|timer| timer.due).filter(|&due| due != NEVER)
    }

    /// Sets, moves or cancels the timer of `key`.
    #[inline]
    pub(crate) fn set(&mut self, key: u32, due: Option<Time>) {
        if key as usize >= self.keys.len() {
            if due.is_none() {
                return;
            }
            self.keys.resize(key as usize + 1, KeyTimer { due: NEVER, queued: NEVER });
        }
        let timer = &mut self.keys[key as usize];
        timer.due = due.unwrap_or(NEVER);
        match due {
            Some(due) if timer.queued == NEVER || due < timer.queued => self.enqueue(key, due),
            _ if self.current.peek().is_some_and(|first| first.0.1 == key) => self.settle(),
            _ => {}
        }
    }

    /// Returns the time of the first timer.
    pub(crate) fn first(&self) -> Option<Time> {
        self.current.peek().map(|first| first.0.0)
    }

    /// Cancels the timers that are not after `watermark`, and returns their keys.
    pub(crate) fn take_due(&mut self, watermark: Time) -> Vec<u32> {
        let mut entries = Vec::new();
        while self.first().is_some_and(|first| first <= watermark) {
            // A bucket that is due as a whole need not be taken apart in order.
            if self.current_bucket < watermark >> self.shift && self.current.len() > 1 {
                self.entries -= self.current.len();
                entries.extend(self.current.drain().map(|entry| entry.0));
                self.open_next_bucket();
            } else {
                entries.extend(self.dequeue());
            }
        }
        prefetch(&self.keys, entries.iter().map(|&(_, key)| key));
        let mut due = Vec::with_capacity(entries.len());
        for (time, key) in entries {
            match self.keys[key as usize] {
                KeyTimer { queued, .. } if queued != time => {}
                KeyTimer { due: later, .. } if later > watermark => self.enqueue(key, later),
                timer => {
                    due.extend((timer.due != NEVER).then_some(key));
                    self.keys[key as usize] = KeyTimer { due: NEVER, queued: NEVER };
                }
            }
        }
        self.settle();
        due
    }

    /// Corrects entries until the first is that of a timer which has not moved.
    fn settle(&mut self) {
        while let Some(&Reverse((time, key))) = self.current.peek() {
            let KeyTimer { due, queued } = self.keys[key as usize];
            if (due, queued) == (time, time) {
                return;
            }
            self.dequeue();
            if queued == time && due == NEVER {
                self.keys[key as usize].queued = NEVER;
            } else if queued == time {
                self.enqueue(key, due);
            }
        }
    }

    fn enqueue(&mut self, key: u32, time: Time) {
        self.keys[key as usize].queued = time;
        self.entries += 1;
        let bucket = time >> self.shift;
        if self.current.is_empty() {
            self.current_bucket = bucket;
        }
        if bucket <= self.current_bucket {
            self.current.push(Reverse((time, key)));
        } else if let Some(mut last) = self.later.last_entry().filter(|last| *last.key() == bucket) {
            // Most rows come in the order of time, so this spares most searches.
            last.get_mut().push(Reverse((time, key)));
        } else {
            self.later.entry(bucket).or_default().push(Reverse((time, key)));
        }
    }

    fn dequeue(&mut self) -> Option<(Time, u32)> {
        let first = self.current.pop()?;
        self.entries -= 1;
        if self.current.is_empty() {
            self.open_next_bucket();
        }
        Some(first.0)
    }

    fn open_next_bucket(&mut self) {
        if let Some((bucket, entries)) = self.later.pop_first() {
            self.current = entries.into();
            self.current_bucket = bucket;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timers_agree_with_a_map_however_they_move() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut timers = Timers::new(4000);
        let mut model = BTreeMap::new();
        for now in -3000..3000 {
            for _ in 0..rng.usize(..4) {
                let key = rng.u32(..200);
                let due = (rng.u8(..5) > 0).then(|| now + rng.i64(-20..300));
                timers.set(key, due);
                model.remove(&key);
                model.extend(due.map(|due| (key, due)));
                assert_eq!(timers.first(), model.values().min().copied());
            }
            let mut due = timers.take_due(now);
            due.sort_unstable();
            assert_eq!(due, Vec::from_iter(model.extract_if(.., |_, due| *due <= now).map(|(key, _)| key)));
            assert_eq!(timers.first(), model.values().min().copied());
        }
    }
}
