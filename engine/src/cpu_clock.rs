//! The CPU time of a thread and of its helpers, cheaply enough to be read around each call of an operator.
//!
//! The wall clock would also count other threads' turns, and the thread's own clock needs a system call. So the thread's
//! clock is read only now and then, and the wall clock stands in for it in between.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use cpu_time::ThreadTime;

/// A reading is extrapolated for this long. Another thread's turn is usually longer, and so leads to a new reading.
const EXTRAPOLATED: Duration = Duration::from_micros(500);

thread_local! {
    /// When the thread's clock was last read, and what it showed.
    static READING: Cell<Option<(Instant, Duration)>> = const { Cell::new(None) };
    /// The CPU time that helpers have spent for this thread.
    static HELPED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// Returns the CPU time of this thread and of its helpers. It can step back by up to [`EXTRAPOLATED`].
pub(crate) fn now() -> Duration {
    let wall = Instant::now();
    let own = match READING.get() {
        Some((at, shown)) if wall - at < EXTRAPOLATED => shown + (wall - at),
        _ => {
            let shown = ThreadTime::try_now().map_or(Duration::ZERO, |time| time.as_duration());
            READING.set(Some((wall, shown)));
            shown
        }
    };
    own + HELPED.get()
}

pub(crate) fn since(earlier: Duration) -> Duration {
    now().saturating_sub(earlier)
}

/// Counts time that helpers have spent as this thread's.
pub(crate) fn add_help(time: Duration) {
    HELPED.set(HELPED.get() + time);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clock_counts_help_but_no_sleep() {
        let nap = 200 * EXTRAPOLATED;
        let began = now();
        std::thread::sleep(nap);
        assert!(since(began) < nap);
        add_help(2 * nap);
        assert!(since(began) > nap);
    }
}
