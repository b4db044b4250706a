//! Replaying rows at a multiple of the speed at which they happened.

use std::{ops::Range, time::Duration};

use tokio::time::{Instant, sleep_until};
use weir_engine::Time;

/// Stands for any longer wait, so that a deadline never overflows.
const LONGEST_WAIT: Duration = Duration::from_hours(24 * 365);

pub(super) struct Pace {
    speed: f64,
    /// The rows of one time are spread over this long.
    jitter: Duration,
    /// When the first row was due, and its time.
    start: Option<(Instant, Time)>,
    /// The greatest time so far. An older row is due with it.
    latest: Time,
    /// How many rows have had that time, and how many are expected to.
    peers: (usize, usize),
}

impl Pace {
    pub(super) fn new(speed: f64, jitter: Duration) -> Self {
        Self { speed, jitter, start: None, latest: Time::MIN, peers: (0, 0) }
    }

    /// When each row is due. Rows are never reordered, so these never fall.
    pub(super) fn schedule(&mut self, times: &[Time], now: Instant) -> Vec<Instant> {
        let due = |(row, &time): (usize, &Time)| {
            let (began, first) = *self.start.get_or_insert((now, time));
            if time > self.latest {
                // The rest of them may be in later batches, so the time before is the best guess.
                let in_sight = times[row..].iter().take_while(|&&other| other <= time).count();
                let expected = if row + in_sight < times.len() { in_sight } else { in_sight.max(self.peers.0) };
                (self.latest, self.peers) = (time, (0, expected));
            }
            let share = ((self.peers.0 as f64 + fastrand::f64()) / self.peers.1 as f64).min(1.0);
            self.peers.0 += 1;
            let seconds = (self.latest - first) as f64 / 1e6 / self.speed + share * self.jitter.as_secs_f64();
            began + Duration::try_from_secs_f64(seconds).unwrap_or(LONGEST_WAIT).min(LONGEST_WAIT)
        };
        let mut schedule: Vec<Instant> = times.iter().enumerate().map(due).collect();
        (1..schedule.len()).for_each(|row| schedule[row] = schedule[row].max(schedule[row - 1]));
        schedule
    }
}

/// Waits until the row `first` is due. Returns those that are due by then.
pub(super) async fn due_rows(schedule: &[Instant], first: usize) -> Range<usize> {
    let Some(&due) = schedule.get(first) else { return first..first };
    sleep_until(due).await;
    let now = Instant::now().max(due);
    first..schedule.partition_point(|&due| due <= now)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Milliseconds for times in seconds.
    fn schedule(pace: &mut Pace, now: Instant, seconds: &[i64]) -> Vec<u128> {
        let times: Vec<Time> = seconds.iter().map(|seconds| seconds * 1_000_000).collect();
        pace.schedule(&times, now).iter().map(|&due| (due - now).as_millis()).collect()
    }

    #[test]
    fn rows_are_due_by_the_greatest_time_so_far() {
        let (mut pace, now) = (Pace::new(8.0, Duration::ZERO), Instant::now());
        assert_eq!(schedule(&mut pace, now, &[100, 100, 104, 102]), [0, 0, 500, 500]);
        assert_eq!(schedule(&mut pace, now, &[108]), [1000]);
    }

    #[test]
    fn jitter_spreads_the_rows_of_one_time_in_their_order() {
        let (mut pace, now) = (Pace::new(1.0, Duration::from_millis(400)), Instant::now());
        let due = [schedule(&mut pace, now, &[0, 0, 0, 0, 1]), schedule(&mut pace, now, &[1, 1, 1])].concat();
        let tenths: Vec<u128> = due.iter().map(|millis| millis / 100).collect();
        assert_eq!(tenths, [0, 1, 2, 3, 10, 11, 12, 13]);
    }
}
