//! Replays rows at a multiple of the speed at which they happened.

use std::{ops::Range, time::Duration};

use tokio::time::{Instant, sleep_until};
use weir_engine::Time;

/// Longer waits are cut to this, so that a deadline never overflows.
const LONGEST_WAIT: Duration = Duration::from_hours(24 * 365);

pub(super) struct Pace {
    speed: f64,
    /// The rows of one time are spread over this long.
    jitter: Duration,
    /// When the first row was due, and its time.
    start: Option<(Instant, Time)>,
    /// The greatest time so far. An older row is due as if it had this time.
    latest: Time,
    /// How many rows have had the time `latest`, and how many are expected to.
    seen_peers: usize,
    expected_peers: usize,
}

impl Pace {
    pub(super) fn new(speed: f64, jitter: Duration) -> Self {
        Self { speed, jitter, start: None, latest: Time::MIN, seen_peers: 0, expected_peers: 0 }
    }

    /// Returns when each row is due. Rows are never reordered, so the instants never decrease.
    pub(super) fn schedule(&mut self, times: &[Time], now: Instant) -> Vec<Instant> {
        let due = |(row, &time): (usize, &Time)| {
            let (began, first) = *self.start.get_or_insert((now, time));
            if time > self.latest {
                // Later batches may have more rows of this time. The previous time's count is then the best guess.
                let in_sight = times[row..].iter().take_while(|&&other| other <= time).count();
                self.expected_peers =
                    if row + in_sight < times.len() { in_sight } else { in_sight.max(self.seen_peers) };
                self.seen_peers = 0;
                self.latest = time;
            }
            let share = ((self.seen_peers as f64 + fastrand::f64()) / self.expected_peers as f64).min(1.0);
            self.seen_peers += 1;
            let seconds = (self.latest - first) as f64 / 1e6 / self.speed + share * self.jitter.as_secs_f64();
            began + Duration::try_from_secs_f64(seconds).unwrap_or(LONGEST_WAIT).min(LONGEST_WAIT)
        };
        let mut schedule: Vec<Instant> = times.iter().enumerate().map(due).collect();
        for row in 1..schedule.len() {
            schedule[row] = schedule[row].max(schedule[row - 1]);
        }
        schedule
    }
}

/// Waits until the row `first` is due. Returns the rows that are due by then.
pub(super) async fn due_rows(schedule: &[Instant], first: usize) -> Range<usize> {
    let Some(&due) = schedule.get(first) else { return first..first };
    sleep_until(due).await;
    let now = Instant::now().max(due);
    first..schedule.partition_point(|&due| due <= now)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns after how many milliseconds each row is due, for event times in seconds.
    fn schedule(pace: &mut Pace, now: Instant, seconds: &[i64]) -> Vec<u128> {
        let times: Vec<Time> = seconds.iter().map(|seconds| seconds * 1_000_000).collect();
        pace.schedule(&times, now).iter().map(|&due| (due - now).as_millis()).collect()
    }

    #[test]
    fn rows_are_due_by_the_greatest_time_so_far() {
        let mut pace = Pace::new(8.0, Duration::ZERO);
        let now = Instant::now();
        assert_eq!(schedule(&mut pace, now, &[100, 100, 104, 102]), [0, 0, 500, 500]);
        assert_eq!(schedule(&mut pace, now, &[108]), [1000]);
    }

    #[test]
    fn jitter_spreads_the_rows_of_one_time_in_their_order() {
        let mut pace = Pace::new(1.0, Duration::from_millis(400));
        let now = Instant::now();
        let due = [schedule(&mut pace, now, &[0, 0, 0, 0, 1]), schedule(&mut pace, now, &[1, 1, 1])].concat();
        let tenths: Vec<u128> = due.iter().map(|millis| millis / 100).collect();
        assert_eq!(tenths, [0, 1, 2, 3, 10, 11, 12, 13]);
    }
}
