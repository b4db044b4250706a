//! Tasks that end with their owner.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use futures::Stream;
use tokio::{sync::mpsc, task::AbortHandle};
use weir_proto::Messages;

use crate::error::Result;

/// How many responses of one call may wait to be sent.
const WAITING_RESPONSES: usize = 8;

/// Stops its task when dropped.
pub(crate) struct Task(AbortHandle);

impl Task {
    pub(crate) fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(work).abort_handle())
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

pub(crate) struct Responder<T>(mpsc::Sender<tonic::Result<T>>);

impl<T> Responder<T> {
    /// Waits while the client is behind.
    pub(crate) async fn send(&self, response: T) {
        // If the client has gone, the task is being stopped.
        let _ = self.0.send(Ok(response)).await;
    }
}

/// The responses that `work` sends, then its error if it has one. It runs until it ends or the client goes.
pub(crate) fn respond<T: Send + 'static, F>(work: impl FnOnce(Responder<T>) -> F) -> Messages<T>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let (sender, receiver) = mpsc::channel(WAITING_RESPONSES);
    let work = work(Responder(sender.clone()));
    let task = Task::spawn(async move {
        if let Err(error) = work.await {
            let _ = sender.send(Err(error.into())).await;
        }
    });
    Box::pin(Responses { receiver, _task: task })
}

struct Responses<T> {
    receiver: mpsc::Receiver<tonic::Result<T>>,
    _task: Task,
}

impl<T> Stream for Responses<T> {
    type Item = tonic::Result<T>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        self.receiver.poll_recv(context)
    }
}
