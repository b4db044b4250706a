//! Retries, with exponential backoff and jitter, while the server is unavailable.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};
use tonic::Code;

use crate::{Error, Result};

const INITIAL_BACKOFF: Duration = Duration::from_millis(20);
const MAX_BACKOFF: Duration = Duration::from_secs(2);

type Listener = Arc<dyn Fn(&Error) + Send + Sync>;

#[derive(Clone, Default)]
pub(crate) struct RetryPolicy {
    /// How long a call is retried in each outage. Zero turns retries off.
    pub(crate) timeout: Duration,
    /// The callback that gets the error before a call's first retry.
    pub(crate) listener: Option<Listener>,
}

impl Error {
    pub(crate) fn is_unavailable(&self) -> bool {
        matches!(self, Self::Connect { .. } | Self::Status { code: Code::Unavailable, .. })
    }
}

impl RetryPolicy {
    /// Makes an idempotent call, and retries it until the server answers or the timeout passes.
    pub(crate) async fn call<T, F: Future<Output = Result<T>>>(&self, call: impl FnMut() -> F) -> Result<T> {
        self.call_while(Error::is_unavailable, call).await
    }

    pub(crate) async fn call_while<T, F: Future<Output = Result<T>>>(
        &self,
        is_retryable: fn(&Error) -> bool,
        mut call: impl FnMut() -> F,
    ) -> Result<T> {
        match call().await {
            Err(error) => self.recover_while(is_retryable, error, call).await,
            answer => answer,
        }
    }

    /// Retries `call` if `error` means that the server is unavailable. Any other error is returned at once.
    pub(crate) async fn recover<T, F: Future<Output = Result<T>>>(
        &self,
        error: Error,
        call: impl FnMut() -> F,
    ) -> Result<T> {
        self.recover_while(Error::is_unavailable, error, call).await
    }

    async fn recover_while<T, F: Future<Output = Result<T>>>(
        &self,
        is_retryable: fn(&Error) -> bool,
        mut error: Error,
        mut call: impl FnMut() -> F,
    ) -> Result<T> {
        let began = Instant::now();
        let mut backoff = INITIAL_BACKOFF;
        if is_retryable(&error)
            && !self.timeout.is_zero()
            && let Some(listener) = &self.listener
        {
            listener(&error);
        }
        while is_retryable(&error) && began.elapsed() < self.timeout {
            // Jitter keeps the clients of one server from all reconnecting at once.
            let delay = backoff.mul_f64(0.5 + fastrand::f64() / 2.0);
            sleep(delay.min(self.timeout.saturating_sub(began.elapsed()))).await;
            backoff = MAX_BACKOFF.min(2 * backoff);
            match call().await {
                Err(next) => error = next,
                answer => return answer,
            }
        }
        Err(error)
    }
}
