//! A value on a thread of its own, since Kafka's calls block, and so does dropping its clients.
//!
//! Tokio's blocking threads would not do: the runtime waits for them at exit, even if a broker never answers.

use std::{thread, time::Duration};

use tokio::sync::{mpsc, oneshot};

use crate::error::{Error, Result};

/// This is longer than all the timeouts within a call. librdkafka can miss its own: `send_offsets_to_transaction`
/// waits for ever for an answer that was dropped with its broker. The thread is then abandoned, and the next session
/// fences it.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);

type Call<T> = Box<dyn FnOnce(&mut T) + Send>;

pub(crate) struct Remote<T>(mpsc::Sender<Call<T>>);

impl<T: 'static> Remote<T> {
    /// Starts the thread and runs `open` on it, which returns the value to keep there and a result for the caller.
    pub(crate) async fn open<R: Send + 'static>(
        open: impl FnOnce() -> Result<(T, R)> + Send + 'static,
    ) -> Result<(Self, R)> {
        let (calls, mut waiting) = mpsc::channel::<Call<T>>(1);
        let (answer, opened) = oneshot::channel();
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
    let overdue = |_| Error::Connector(format!("a call had no answer for {} s", CALL_TIMEOUT.as_secs()));
    let answer = tokio::time::timeout(CALL_TIMEOUT, answer).await.map_err(overdue)?;
    answer.map_err(|_| Error::Panicked("the thread of a connector panicked".into()))?
}
