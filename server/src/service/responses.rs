//! The responses of a streaming call, as a task sends them.

use futures::stream;
use tokio::sync::mpsc;
use tracing::Span;
use weir_proto::Messages;

use crate::{base::TaskHandle, error::Result};

/// How many responses of one call may wait to be sent.
const WAITING_RESPONSES: usize = 8;

pub(super) struct Responder<T>(mpsc::Sender<tonic::Result<T>>);

impl<T> Responder<T> {
    /// Waits while the client is behind.
    pub(super) async fn send(&self, response: T) {
        // If the client has gone, the task is being stopped.
        let _ = self.0.send(Ok(response)).await;
    }
}

/// Returns the responses that `work` sends, and then its error or its panic. It runs until it ends or the client goes.
pub(super) fn respond<T: Send + 'static, F>(work: impl FnOnce(Responder<T>) -> F) -> Messages<T>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let (sender, mut receiver) = mpsc::channel(WAITING_RESPONSES);
    let task = TaskHandle::spawn(Span::current(), work(Responder(sender.clone())), async move |error| {
        tracing::debug!("a call failed: {error}");
        let _ = sender.send(Err(error.into())).await;
    });
    Box::pin(stream::poll_fn(move |context| {
        let _running = &task;
        receiver.poll_recv(context)
    }))
}
