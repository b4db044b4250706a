//! The last sequence number of each producer, so that a batch that is sent again counts once.

use std::collections::HashMap;

use crate::error::{Error, Result};

const MAX_PRODUCERS: usize = 10_000;

#[derive(Default)]
pub(super) struct Producers {
    /// By id and partition: the sequence number, and when it was recorded.
    last: HashMap<(String, usize), (u64, u64)>,
    clock: u64,
}

impl Producers {
    pub(super) fn last(&self, producer: &str, partition: usize) -> Option<u64> {
        self.last.get(&(producer.into(), partition)).map(|&(sequence, _)| sequence)
    }

    /// A producer that is not known may begin anywhere: it may have been forgotten.
    pub(super) fn has_seen(&self, producer: &str, partition: usize, sequence: u64) -> Result<bool> {
        match self.last(producer, partition) {
            Some(last) if sequence.saturating_sub(last) > 1 => Err(Error::SequenceGap { last, got: sequence }),
            last => Ok(last.is_some_and(|last| sequence <= last)),
        }
    }

    pub(super) fn record(&mut self, producer: &str, partition: usize, sequence: u64) {
        self.clock += 1;
        self.last.insert((producer.into(), partition), (sequence, self.clock));
        if self.last.len() >= 2 * MAX_PRODUCERS {
            let mut times: Vec<u64> = self.last.values().map(|&(_, time)| time).collect();
            let (_, &mut oldest_kept, _) = times.select_nth_unstable(MAX_PRODUCERS);
            self.last.retain(|_, &mut (_, time)| time >= oldest_kept);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_recent_producers_are_remembered() {
        let mut producers = Producers::default();
        for id in 0..5 * MAX_PRODUCERS {
            producers.record(&id.to_string(), 0, 1);
            producers.record("busy", 0, id as u64);
        }
        assert!(producers.last.len() < 2 * MAX_PRODUCERS);
        assert_eq!(producers.last("0", 0), None);
        assert_eq!(producers.last(&(4 * MAX_PRODUCERS + 1).to_string(), 0), Some(1));
        assert_eq!(producers.last("busy", 0), Some(5 * MAX_PRODUCERS as u64 - 1));
    }
}
