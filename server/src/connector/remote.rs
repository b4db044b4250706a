//! A value on a thread of its own, since Kafka's calls block, and so does dropping its clients.
//!
//! The runtime's own threads for blocking would not do: it waits for them at exit, even for a broker that never answers.

use std::{thread, time::Duration};

use tokio::sync::{mpsc, oneshot};

use crate::error::{Error, Result};

/// Longer than all the timeouts within a call. librdkafka can miss its own: `send_offsets_to_transaction` waits for ever
/// for an answer that it has dropped with its broker. The thread is then left behind, and the next session fences it.
const LONGEST_CALL: Duration = Duration::from_secs(60);

type Call<T> = Box<dyn FnOnce(&mut T) + Send>;

pub(crate) struct Remote<T>(mpsc::Sender<Call<T>>);

impl<T: 'static> Remote<T> {
    /// `open` gives the value, and something for the caller.
    pub(crate) async fn open<R: Send + 'static>(
        open: impl FnOnce() -> Result<(T, R)> + Send + 'static,
    ) -> Result<(Self, R)> {
        let ((calls, mut waiting), (answer, opened)) = (mpsc::channel::<Call<T>>(1), oneshot::channel());
        let serve = move || match open() {
            Err(error) => _ = answer.send(Err(error)),
            Ok((mut value, first)) => {
                let _ = answer.send(Ok(first));
                while let Some(call) = waiting.blocking_recv() {
                    call(&mut value);
                }
            }
        };
        let spawned = thread::Builder::new().name("weir-connector".into()).spawn(serve);
        spawned.map_err(|error| Error::Limit(format!("cannot start a thread: {error}")))?;
        Ok((Self(calls), answer_of(opened).await?))
    }

    pub(crate) async fn call<R: Send + 'static>(
        &self,
        call: impl FnOnce(&mut T) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let (answer, outcome) = oneshot::channel();
        let _ = self.0.send(Box::new(|value| _ = answer.send(call(value)))).await;
        answer_of(outcome).await
    }
}

async fn answer_of<R>(answer: oneshot::Receiver<Result<R>>) -> Result<R> {
    let overdue = |_| Error::Connector(format!("a call had no answer for {} s", LONGEST_CALL.as_secs()));
    let answer = tokio::time::timeout(LONGEST_CALL, answer).await.map_err(overdue)?;
    answer.map_err(|_| Error::Panicked("the thread of a connector panicked".into()))?
}
