//! The one policy for trying again: exponential backoff with jitter, so that nodes that fail together drift apart.

use std::time::{Duration, Instant};

use backon::{BackoffBuilder, BlockingRetryable, ExponentialBackoff, ExponentialBuilder};

/// The delays double from 50 ms to a second, and jitter adds up to as much again.
pub(crate) const POLICY: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(50))
    .with_max_delay(MAX_DELAY)
    .with_jitter()
    .without_max_times();
const MAX_DELAY: Duration = Duration::from_secs(1);

/// The policy for a loop that never gives up, and that has more to do than to retry one call.
pub(crate) struct Backoff(ExponentialBackoff);

impl Default for Backoff {
    fn default() -> Self {
        Self(POLICY.build())
    }
}

impl Backoff {
    pub(crate) fn next_delay(&mut self) -> Duration {
        self.0.next().unwrap_or(MAX_DELAY)
    }

    /// Starts again from the shortest delay, as after a success.
    pub(crate) fn reset(&mut self) {
        *self = Self::default();
    }
}

/// Blocks until `attempt` succeeds, fails with an error that is not `transient`, or has been tried for `timeout`.
pub(crate) fn within<T, E>(
    timeout: Duration,
    attempt: impl FnMut() -> Result<T, E>,
    transient: impl Fn(&E) -> bool,
) -> Result<T, E> {
    let began = Instant::now();
    attempt.retry(POLICY).when(|error| transient(error) && began.elapsed() < timeout).call()
}
