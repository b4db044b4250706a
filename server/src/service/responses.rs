//! The responses of a streaming call, as a task sends them.

use futures::stream;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tracing::Span;
use weir_proto::Messages;

use crate::{base::TaskHandle, error::Result};

/// A response, with the permit for its memory if it needs one.
type Response<T> = (tonic::Result<T>, Option<OwnedSemaphorePermit>);

pub(super) struct Responder<T>(mpsc::Sender<Response<T>>);

impl<T> Responder<T> {
    /// Waits while the client is behind.
    pub(super) async fn send(&self, response: T) {
        self.send_with(response, None).await;
    }

    /// Sends `response`, and keeps `permit` until the transport asks for the response after it.
    pub(super) async fn send_with(&self, response: T, permit: Option<OwnedSemaphorePermit>) {
        // If the client has gone, the task is being stopped.
        let _ = self.0.send((Ok(response), permit)).await;
    }

    /// Waits until the next response can be sent at once.
    pub(super) async fn ready(&self) {
        let _ = self.0.reserve().await;
    }
}

/// Returns the responses that `work` sends, and then its error or its panic. It runs until it ends or the client goes,
/// and can be `ahead` of the client by that many responses.
pub(super) fn respond<T: Send + 'static, F>(ahead: usize, work: impl FnOnce(Responder<T>) -> F) -> Messages<T>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let (sender, mut receiver) = mpsc::channel(ahead);
    let task = TaskHandle::spawn(Span::current(), work(Responder(sender.clone())), async move |error| {
        tracing::debug!("a call failed: {error}");
        let _ = sender.send((Err(error.into()), None)).await;
    });
    let mut in_transport = None;
    Box::pin(stream::poll_fn(move |context| {
        let _running = &task;
        in_transport.take();
        receiver.poll_recv(context).map(|next| {
            let (response, permit) = next?;
            in_transport = permit;
            Some(response)
        })
    }))
}
