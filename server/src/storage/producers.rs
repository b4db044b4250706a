//! The last batch of each recent producer. The sequencer skips repeats by it, and each log segment begins with it.

use std::collections::HashMap;

use super::format::ProducerState;

/// A stream of a single server remembers at least this many producers.
pub(crate) const MAX_PRODUCERS: usize = 10_000;

pub(crate) struct Producers {
    capacity: usize,
    /// Each producer with the time of its last batch, by its id and partition.
    known: HashMap<(String, u32), (ProducerState, u64)>,
    clock: u64,
}

impl Producers {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, known: HashMap::new(), clock: 0 }
    }

    pub(crate) fn get(&self, id: &str, partition: usize) -> Option<&ProducerState> {
        self.known.get(&(id.into(), partition as u32)).map(|(producer, _)| producer)
    }

    pub(crate) fn record(&mut self, producer: ProducerState) {
        self.clock += 1;
        self.known.insert((producer.id.clone(), producer.partition), (producer, self.clock));
        if self.known.len() >= 2 * self.capacity {
            self.forget_oldest();
        }
    }

    /// Keeps only as many producers as must be remembered.
    pub(crate) fn forget_oldest(&mut self) {
        let Some(surplus) = self.known.len().checked_sub(self.capacity) else { return };
        let mut times: Vec<u64> = self.known.values().map(|&(_, time)| time).collect();
        let (_, &mut oldest_kept, _) = times.select_nth_unstable(surplus);
        self.known.retain(|_, &mut (_, time)| time >= oldest_kept);
    }

    pub(crate) fn clear(&mut self) {
        self.known.clear();
    }

    /// Returns all producers. The most recent comes last.
    pub(crate) fn all(&self) -> Vec<ProducerState> {
        let mut all: Vec<_> = self.known.values().collect();
        all.sort_unstable_by_key(|&(_, time)| time);
        all.into_iter().map(|(producer, _)| producer.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_recent_producers_are_remembered() {
        let mut producers = Producers::new(MAX_PRODUCERS);
        for id in 0..5 * MAX_PRODUCERS {
            producers.record(ProducerState { id: id.to_string(), sequence: 1, ..ProducerState::default() });
            producers.record(ProducerState { id: "busy".into(), sequence: id as u64, ..ProducerState::default() });
        }
        let last = |id: &str| producers.get(id, 0).map(|producer| producer.sequence);
        assert!(producers.known.len() < 2 * MAX_PRODUCERS);
        assert_eq!(last("0"), None);
        assert_eq!(last(&(4 * MAX_PRODUCERS + 1).to_string()), Some(1));
        assert_eq!(last("busy"), Some(5 * MAX_PRODUCERS as u64 - 1));
    }
}
