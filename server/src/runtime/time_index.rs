//! A sparse index of a log by event time, which tells a replay where it may begin.

use weir_engine::{Definition, NO_WATERMARK, Time, WatermarkGenerator};

use crate::storage::format::{TimeIndex, TimeMark};

/// The marks are spaced by their distance from the log's end, so a replay reads about twice what it needs at most.
const MAX_MARKS: usize = 24;
/// Marks this near to the end count as equally near, which leaves most of them for the far past.
const NEAR_OFFSETS: f64 = 1000.0;

impl TimeIndex {
    /// Records that no row before `offset` has an event time after `latest`.
    pub(crate) fn record(&mut self, offset: u64, latest: Time) {
        if self.marks.last().is_some_and(|last| last.offset >= offset) {
            return;
        }
        self.marks.push(TimeMark { offset, latest: latest.max(self.latest()) });
        if self.marks.len() > MAX_MARKS {
            let distance = |index: usize| (offset - self.marks[index].offset) as f64 + NEAR_OFFSETS;
            let gap_without = |index: usize| distance(index - 1) / distance(index + 1);
            let least_needed = (1..MAX_MARKS).min_by(|&one, &other| gap_without(one).total_cmp(&gap_without(other)));
            self.marks.remove(least_needed.unwrap_or(0));
        }
    }

    /// Returns the time of the last mark.
    pub(crate) fn latest(&self) -> Time {
        self.marks.last().map_or(NO_WATERMARK, |last| last.latest)
    }

    /// Returns the greatest offset that is known to have only rows from before `time` in front of it.
    pub(crate) fn offset_before(&self, time: Time) -> Option<u64> {
        self.marks.iter().rfind(|mark| mark.latest < time).map(|mark| mark.offset)
    }
}

/// Returns a time that no row has passed which `watermarks` has stamped for `stream`.
pub(crate) fn latest_time(stream: &Definition, watermarks: &WatermarkGenerator) -> Time {
    let greatest = watermarks.partitions().map(|partition| partition.unheld).max().unwrap_or(NO_WATERMARK);
    greatest.saturating_add(watermarks.delay().max(stream.amendments.longest_delay))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replay_misses_no_row_and_reads_little_more_than_it_needs() {
        const END: u64 = 100_000_000;
        let mut index = TimeIndex::default();
        for offset in (0..=END).step_by(1000) {
            index.record(offset, offset as Time - 1);
        }
        assert_eq!(index.marks.len(), MAX_MARKS);
        for needed in [5_000, 70_000, 900_000, 30_000_000, END] {
            let read = END - index.offset_before((END - needed) as Time).unwrap();
            assert!((needed..=3 * needed).contains(&read), "{read} rows are read for {needed}");
        }
    }
}
