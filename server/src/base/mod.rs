//! What every layer needs: the clock, the retry policy, and Tokio tasks whose panics are not lost.

pub(crate) mod retry;
mod spawn;

pub(crate) use spawn::{TaskHandle, blocking, catch_panic, catch_panic_async, run_to_completion};

/// Returns the microseconds since 1970, by the wall clock.
pub(crate) fn now() -> i64 {
    chrono::Utc::now().timestamp_micros()
}
