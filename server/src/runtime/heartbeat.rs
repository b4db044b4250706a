//! When to store the watermark of an idle stream, which the clock raises all the time.
//!
//! Storing each rise would fill the stream's log with nothing, and push its rows out of retention. So the watermark is
//! stored when a query waits for it, and otherwise ever more seldom.

use std::time::{Duration, Instant};

use weir_engine::Time;

const MAX_PERIOD: Duration = Duration::from_hours(1);
/// A query may need more than the watermark that it shows, as behind a join. It then gets one at least this often.
const MAX_AWAITED_PERIOD: Duration = Duration::from_secs(1);

pub(crate) struct Heartbeat {
    /// When the stream last moved for another reason than the clock.
    active_at: Instant,
    stored_at: Instant,
}

impl Heartbeat {
    pub(crate) fn new(now: Instant) -> Self {
        Self { active_at: now, stored_at: now }
    }

    /// Returns whether it is time to raise the `stored` watermark to `current`, and if so takes that as done. `awaited`
    /// has the watermark at which each query of the stream next emits.
    pub(crate) fn beat(
        &mut self,
        stored: Time,
        current: Time,
        awaited: impl Iterator<Item = Time>,
        now: Instant,
    ) -> bool {
        if current <= stored {
            return false;
        }
        let mut period = self.stored_at.saturating_duration_since(self.active_at).min(MAX_PERIOD);
        for close in awaited.filter(|&close| close <= current) {
            period = if close > stored { Duration::ZERO } else { period.min(MAX_AWAITED_PERIOD) };
        }
        let is_due = now.saturating_duration_since(self.stored_at) >= period;
        if is_due {
            self.stored_at = now;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the seconds of an idle day at which the watermark, which is the second too, is stored.
    fn beats(awaited: impl Fn(Time) -> Option<Time>) -> Vec<Time> {
        let start = Instant::now();
        let mut heartbeat = Heartbeat::new(start);
        let mut beats = vec![0];
        for second in 1..86_400 {
            let stored = beats[beats.len() - 1];
            if heartbeat.beat(stored, second, awaited(stored).into_iter(), start + Duration::from_secs(second as u64)) {
                beats.push(second);
            }
        }
        beats
    }

    #[test]
    fn an_idle_day_takes_a_few_dozen_records() {
        let beats = beats(|_| None);
        assert_eq!((&beats[..6], beats.len()), (&[0, 1, 2, 4, 8, 16][..], 36));
    }

    #[test]
    fn a_window_closes_on_time() {
        assert!(beats(|stored| (stored < 50_000).then_some(50_000)).contains(&50_000));
        // This query waits for 100 seconds more than it shows.
        assert!(beats(|stored| (stored < 50_100).then_some(50_000)).contains(&50_100));
    }
}
