//! Finds the one row, such as one with a wrong date, whose event time has moved a partition's watermark past all the
//! rows that follow it. This only explains late rows, so it is kept in memory and starts afresh after a restart.

use arrow::array::RecordBatch;
use weir_engine::{END_OF_TIME, NO_WATERMARK, Time, WatermarkGenerator, show_time, stamps};

/// Fewer rows behind the watermark, or a shorter lead, are ordinary disorder.
const MIN_ROWS_BEHIND: u64 = 3;
const MIN_LEAD: i64 = 60_000_000;
/// In unsorted input, the greatest time leads by a small part of the range of all times. A lead must be longer than
/// that range divided by this.
const RANGE_DIVISOR: i64 = 4;

/// The event times of one partition, as far as they tell whether its greatest stands alone.
#[derive(Clone)]
pub(super) struct FarAhead {
    greatest: Time,
    /// The greatest time of all other rows.
    second: Time,
    /// How many rows have come under the watermark that the greatest set, and the least of their times.
    rows_after: u64,
    least_after: Time,
}

impl Default for FarAhead {
    fn default() -> Self {
        Self { greatest: NO_WATERMARK, second: NO_WATERMARK, rows_after: 0, least_after: END_OF_TIME }
    }
}

impl FarAhead {
    /// Takes the next rows of `partition`, which `watermarks` has stamped.
    pub(super) fn observe(&mut self, watermarks: &WatermarkGenerator, partition: usize, stamped: &RecordBatch) {
        let times = watermarks.times(stamped);
        let delay = watermarks.delay();
        // All rows pass through here under the stream's lock. Two near the top show that the greatest is not alone,
        // and the generator knows that time already.
        let greatest = watermarks.unheld(partition).saturating_add(delay);
        match times {
            &[.., earlier, later] if greatest.saturating_sub(earlier.min(later)) <= MIN_LEAD => {
                *self = Self { greatest, second: earlier.min(later), ..Self::default() };
            }
            _ => self.observe_times(times, stamps(stamped).1, delay),
        }
    }

    fn observe_times(&mut self, times: &[Time], watermarks: &[Time], delay: i64) {
        let two_greatest = |(first, second): (Time, Time), &time: &Time| (first.max(time), second.max(first.min(time)));
        let (greatest, second) = times.iter().fold((self.greatest, self.second), two_greatest);
        if greatest > self.greatest {
            *self = Self { greatest, ..Self::default() };
        }
        self.second = second;
        if greatest.saturating_sub(second) <= MIN_LEAD {
            return;
        }
        for (&time, &watermark) in times.iter().zip(watermarks) {
            // Under a backfill, or after ADVANCE, the watermark is not that row's doing.
            if time < greatest && watermark == greatest - delay {
                self.rows_after += 1;
                self.least_after = self.least_after.min(time);
            }
        }
    }

    /// Describes the far-ahead row to users, if there is one. `delay` is the stream's watermark delay.
    pub(super) fn describe(&self, delay: i64) -> Option<String> {
        if self.rows_after < MIN_ROWS_BEHIND {
            return None;
        }
        let lead = self.greatest - self.second;
        let range = self.second - self.least_after;
        (lead > delay.max(MIN_LEAD).max(range / RANGE_DIVISOR)).then(|| {
            let ahead = show_time(self.greatest);
            let others = show_time(self.second);
            format!(
                "one row at {ahead} is far ahead of the others, which reach {others}, and makes the rows after it late"
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: i64 = 1_000_000;

    /// Returns whether a far-ahead row is found among these times, however they are cut into batches. They and the delay
    /// are in seconds.
    fn is_found(times: &[i64], delay: i64) -> bool {
        let delay = delay * SECOND;
        let times: Vec<Time> = times.iter().map(|time| time * SECOND).collect();
        let watermarks: Vec<Time> = (0..times.len()).map(|row| times[..=row].iter().max().unwrap() - delay).collect();
        let describe = |batch_rows: usize| {
            let mut far_ahead = FarAhead::default();
            for (times, watermarks) in times.chunks(batch_rows).zip(watermarks.chunks(batch_rows)) {
                far_ahead.observe_times(times, watermarks, delay);
            }
            far_ahead.describe(delay)
        };
        for batch_rows in 2..=times.len() {
            assert_eq!(describe(batch_rows), describe(1), "in batches of {batch_rows}");
        }
        describe(1).is_some()
    }

    #[test]
    fn a_lone_row_is_found_until_the_others_catch_up() {
        assert!(is_found(&[1, 9000, 2, 3, 4], 5));
        assert!(is_found(&[9000, 2, 2, 2], 0));
        assert!(!is_found(&[1, 9000, 2, 3, 4, 8999], 5));
        assert!(!is_found(&[1, 9000, 2, 3, 4, 9001], 5));
    }

    #[test]
    fn disorder_is_not_blamed_on_one_row() {
        assert!(!is_found(&[1, 9000, 2, 3], 0), "too few rows follow it");
        assert!(!is_found(&[1, 50, 2, 3, 4], 0), "its lead is short");
        assert!(!is_found(&[1, 9000, 2, 3, 4], 9000), "the delay covers its lead");
        assert!(!is_found(&[1, 9000, 9000, 2, 3, 4], 0), "it is not alone");
        assert!(!is_found(&[9000, 1000, 8000, 3000, 5000], 0), "the rows are unsorted");
    }
}
