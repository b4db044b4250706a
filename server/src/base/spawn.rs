//! Running work elsewhere. However the work ends, its owner hears of it: a panic becomes an error.

use std::{
    any::Any,
    panic::{AssertUnwindSafe, catch_unwind},
};

use futures::FutureExt;
use tokio::task::{AbortHandle, JoinError};
use tracing::{Instrument, Span};

use crate::error::{Error, Result};

/// A Tokio task that stops when its handle is dropped.
pub(crate) struct TaskHandle(AbortHandle);

impl TaskHandle {
    /// Runs `work` in `span`, and joins it with `on_error`, which gets its error or its panic.
    pub(crate) fn spawn<F: Future<Output = ()> + Send>(
        span: Span,
        work: impl Future<Output = Result<()>> + Send + 'static,
        on_error: impl FnOnce(Error) -> F + Send + 'static,
    ) -> Self {
        let joined = async move {
            if let Err(error) = catch_panic_async(work).await {
                on_error(error).await;
            }
        };
        Self(tokio::spawn(joined.instrument(span)).abort_handle())
    }
}

impl Drop for TaskHandle {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Runs `work` to its end even if the caller is cancelled, as when its client goes away.
pub(crate) async fn run_to_completion<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    tokio::spawn(work.in_current_span()).await?
}

/// Runs `work` on a thread that may wait for the disk or for a broker.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let span = Span::current();
    tokio::task::spawn_blocking(move || span.in_scope(work)).await?
}

pub(crate) fn catch_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| Err(panicked(&*panic)))
}

pub(crate) async fn catch_panic_async<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|panic| Err(panicked(&*panic)))
}

fn panicked(panic: &(dyn Any + Send)) -> Error {
    let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
    Error::Panicked(message.unwrap_or("a thread panicked").into())
}

impl From<JoinError> for Error {
    fn from(error: JoinError) -> Self {
        Self::Panicked(error.to_string())
    }
}
