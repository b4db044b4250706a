//! Bounds on the calls that stay open.

use std::sync::Arc;

use futures::StreamExt;
use tokio::sync::Semaphore;
use weir_proto::Messages;

use crate::error::{Error, Result};

#[derive(Clone)]
pub(super) struct Quota {
    /// In the plural.
    what: &'static str,
    limit: usize,
    places: Arc<Semaphore>,
}

impl Quota {
    pub(super) fn new(limit: usize, what: &'static str) -> Self {
        Self { what, limit, places: Arc::new(Semaphore::new(limit)) }
    }

    /// Opens a call if there is a place for it, which it keeps until its responses are dropped.
    pub(super) async fn admit<T: 'static>(
        &self,
        open: impl Future<Output = Result<Messages<T>>>,
    ) -> Result<Messages<T>> {
        let full = |_| {
            Error::Limit(format!("the server has {} {}, which is its limit; end some of them", self.limit, self.what))
        };
        let place = Arc::clone(&self.places).try_acquire_owned().map_err(full)?;
        Ok(open.await?.inspect(move |_| _ = &place).boxed())
    }
}
