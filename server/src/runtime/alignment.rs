//! Watermark alignment: the partitions of a source are read in step with each other's event time. Otherwise the windows
//! of a partition that runs ahead would pile up, since they cannot close before the slowest partition has passed them.

use std::collections::VecDeque;

use weir_engine::{END_OF_TIME, Time};

/// Returns the watermark up to which partitions may be read freely: the least among those that have unread records.
/// A partition without any holds nobody back, since reading cannot move it.
pub(crate) fn horizon(watermarks_with_unread: impl Iterator<Item = Time>) -> Time {
    watermarks_with_unread.min().unwrap_or(END_OF_TIME)
}

/// How much a partition has read past the horizon. Where partitions hear of each other only after a delay, as in a
/// cluster, each needs some lead, or only one could work at a time.
#[derive(Default)]
pub(crate) struct Lead {
    /// The size of each recent read, with the partition's watermark before it.
    reads: VecDeque<(Time, usize)>,
    bytes: usize,
}

impl Lead {
    /// Bounds the queue under a trickle of small reads.
    const MAX_READS: usize = 1024;

    pub(crate) fn record(&mut self, watermark_before: Time, bytes: usize) {
        self.bytes += bytes;
        let is_full = self.reads.len() >= Self::MAX_READS;
        match self.reads.back_mut() {
            Some(last) if is_full => *last = (watermark_before, last.1 + bytes),
            _ => self.reads.push_back((watermark_before, bytes)),
        }
    }

    /// Returns whether the partition has read at least `max_bytes` past the `horizon`, and so must wait.
    pub(crate) fn exceeds(&mut self, max_bytes: usize, horizon: impl FnOnce() -> Time) -> bool {
        if self.bytes >= max_bytes {
            let horizon = horizon();
            while let Some((_, bytes)) = self.reads.pop_front_if(|(watermark, _)| *watermark <= horizon) {
                self.bytes -= bytes;
            }
        }
        self.bytes >= max_bytes
    }
}
