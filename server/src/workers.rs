//! The threads that decode, plan and run queries. Jobs start in the order in which they come.

use std::{
    io,
    num::NonZeroUsize,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread,
};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::error::{Error, Result};

const WAITING_JOBS: usize = 256;
/// Planning recurses over the SQL. Pages that it does not reach cost nothing.
const STACK_BYTES: usize = 128 << 20;

type Job = Box<dyn FnOnce() + Send>;

/// The threads end when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Workers {
    jobs: mpsc::Sender<Job>,
    count: usize,
}

impl Workers {
    pub(crate) fn start(count: NonZeroUsize) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job>(WAITING_JOBS);
        let queue = Arc::new(Mutex::new(queue));
        for index in 0..count.get() {
            let queue = Arc::clone(&queue);
            let jobs = std::iter::from_fn(move || queue.lock().blocking_recv());
            let builder = thread::Builder::new().name(format!("weir-worker-{index}")).stack_size(STACK_BYTES);
            builder.spawn(move || jobs.for_each(|job| job()))?;
        }
        Ok(Self { jobs, count: count.get() })
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    /// A panic in `work` is its error, and costs no thread.
    pub(crate) async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let (sender, outcome) = oneshot::channel();
        let _ = self.jobs.send(Box::new(move || _ = sender.send(guarded(work)))).await;
        outcome.await.unwrap_or_else(|_| Err(Error::Panicked("the workers have stopped".into())))
    }
}

/// A panic in `work` is its error.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(Error::Panicked(message.unwrap_or("a thread panicked").into()))
    })
}
