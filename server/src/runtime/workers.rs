//! The threads that decode, plan and run queries. Jobs start in the order in which they come.

use std::{io, num::NonZeroUsize, sync::Arc, thread};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tracing::Span;

use crate::{
    base::catch_panic,
    error::{Error, Result},
};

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

    /// Runs `work` in the caller's span. A panic in it becomes its error, and costs no thread.
    pub(crate) async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let (sender, outcome) = oneshot::channel();
        let span = Span::current();
        let _ = self.jobs.send(Box::new(move || _ = sender.send(span.in_scope(|| catch_panic(work))))).await;
        outcome.await.unwrap_or_else(|_| Err(Error::Panicked("the workers have stopped".into())))
    }
}

/// A value that only the workers use, and that is never freed on the I/O runtime. Freeing a query's state can take
/// seconds, during which no socket would be served.
pub(crate) struct OnWorkers<T: Send + 'static> {
    /// The value is gone only once this handle is being dropped.
    value: Option<Arc<Mutex<T>>>,
    workers: Workers,
}

impl<T: Send + 'static> OnWorkers<T> {
    pub(crate) fn new(value: T, workers: &Workers) -> Self {
        Self { value: Some(Arc::new(Mutex::new(value))), workers: workers.clone() }
    }

    pub(crate) async fn run<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let value = self.value.clone().ok_or(Error::Stopping)?;
        self.workers.run(move || work(&mut value.lock())).await
    }
}

impl<T: Send + 'static> Drop for OnWorkers<T> {
    fn drop(&mut self) {
        let value = self.value.take();
        let span = Span::current();
        if let Err(refused) = self.workers.jobs.try_send(Box::new(move || span.in_scope(|| drop(value)))) {
            // A drop cannot wait for room in the queue.
            let _ = thread::Builder::new().spawn(refused.into_inner());
        }
    }
}
