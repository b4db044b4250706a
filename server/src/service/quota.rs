//! Bounds on the calls that stay open.

use std::sync::Arc;

use futures::StreamExt;
use tokio::sync::Semaphore;
use weir_proto::Messages;

use crate::error::{Error, Result};

#[derive(Clone)]
pub(super) struct Quota {
    /// The name of the calls in an error message, in the plural.
    what: &'static str,
    limit: usize,
    permits: Arc<Semaphore>,
}

impl Quota {
    pub(super) fn new(limit: usize, what: &'static str) -> Self {
        Self { what, limit, permits: Arc::new(Semaphore::new(limit)) }
    }

    /// Opens a call if a permit is free. The call keeps the permit until its responses are dropped.
    pub(super) async fn admit<T: 'static>(
        &self,
        open: impl Future<Output = Result<Messages<T>>>,
    ) -> Result<Messages<T>> {
        let full = |_| {
            Error::Limit(format!("the server has {} {}, which is its limit; end some of them", self.limit, self.what))
        };
        let permit = Arc::clone(&self.permits).try_acquire_owned().map_err(full)?;
        Ok(open.await?.inspect(move |_| _ = &permit).boxed())
    }
}
