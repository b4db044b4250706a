//! The threads that decode, plan and run queries. Jobs start in the order in which they come.
//!
//! A job that runs long keeps its thread to itself, and another thread takes its place, so that it cannot hold up the
//! rest. A job whose caller has gone is interrupted.

use std::{io, num::NonZeroUsize, sync::Arc, thread, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot},
    time::timeout,
};
use tracing::Span;
use weir_engine::{Helpers, Interrupt};

use crate::{
    base::catch_panic,
    error::{Error, Result},
};

const WAITING_JOBS: usize = 256;
/// At most this many long jobs have a thread to themselves. Further ones occupy the regular threads.
const MAX_LONG_JOBS: usize = 16;

/// What the threads of a pool are for.
#[derive(Clone, Copy)]
pub(crate) struct Purpose {
    name: &'static str,
    /// Pages of the stack that no job reaches cost nothing.
    stack_bytes: usize,
    /// A job counts as long after about this time.
    long_job: Duration,
}

impl Purpose {
    /// Planning recurses over the SQL, and so needs a deep stack.
    pub(crate) const STREAMING: Self =
        Self { name: "weir-worker", stack_bytes: 128 << 20, long_job: Duration::from_secs(1) };
    pub(crate) const SELECTS: Self =
        Self { name: "weir-select", stack_bytes: 32 << 20, long_job: Duration::from_millis(100) };
}

/// A job returns whether its thread is still one of the regular ones.
type Job = Box<dyn FnOnce() -> bool + Send>;

enum Stage {
    Queued,
    Running,
    /// Another thread has taken the place of the job's. The permit counts the job among the long ones.
    Replaced {
        _permit: OwnedSemaphorePermit,
    },
    Done,
}

/// The threads end when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Workers {
    jobs: mpsc::Sender<Job>,
    queue: Arc<Mutex<mpsc::Receiver<Job>>>,
    long_jobs: Arc<Semaphore>,
    /// One thread always stays out of helping, since no thread takes the place of a helper that runs long.
    helpers: Arc<Semaphore>,
    purpose: Purpose,
    count: usize,
}

impl Workers {
    pub(crate) fn start(count: NonZeroUsize, purpose: Purpose) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel(WAITING_JOBS);
        let long_jobs = Arc::new(Semaphore::new(MAX_LONG_JOBS));
        let helpers = Arc::new(Semaphore::new(count.get() - 1));
        let workers = Self { jobs, queue: Arc::new(queue.into()), long_jobs, helpers, purpose, count: count.get() };
        (0..count.get()).try_for_each(|_| workers.spawn())?;
        Ok(workers)
    }

    fn spawn(&self) -> io::Result<()> {
        let queue = Arc::clone(&self.queue);
        let mut jobs = std::iter::from_fn(move || queue.lock().blocking_recv());
        let builder = thread::Builder::new().name(self.purpose.name.into()).stack_size(self.purpose.stack_bytes);
        builder.spawn(move || jobs.all(|job| job())).map(drop)
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    /// Runs `work` in the caller's span. A panic in it becomes its error, and costs no thread.
    pub(crate) async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let (sender, mut outcome) = oneshot::channel();
        let stage = Arc::new(Mutex::new(Stage::Queued));
        let caller = Caller(Interrupt::default());
        let job = {
            let stage = Arc::clone(&stage);
            let interrupt = caller.0.clone();
            let span = Span::current();
            move || {
                *stage.lock() = Stage::Running;
                if !sender.is_closed() {
                    let _ = sender.send(span.in_scope(|| interrupt.scope(|| catch_panic(work))));
                }
                matches!(std::mem::replace(&mut *stage.lock(), Stage::Done), Stage::Running)
            }
        };
        let _ = self.jobs.send(Box::new(job)).await;
        let mut has_run_before = false;
        loop {
            if let Ok(outcome) = timeout(self.purpose.long_job / 2, &mut outcome).await {
                return outcome.unwrap_or_else(|_| Err(Error::Panicked("the workers have stopped".into())));
            }
            // A job is long once it has been seen running twice, since the first period may have passed in the queue.
            let mut stage = stage.lock();
            if matches!(*stage, Stage::Running)
                && std::mem::replace(&mut has_run_before, true)
                && let Ok(_permit) = Arc::clone(&self.long_jobs).try_acquire_owned()
                && self.spawn().is_ok()
            {
                *stage = Stage::Replaced { _permit };
            }
        }
    }
}

impl Helpers for Workers {
    fn count(&self) -> usize {
        self.count - 1
    }

    fn offer(&self, job: Box<dyn FnOnce() + Send>) {
        let Ok(permit) = Arc::clone(&self.helpers).try_acquire_owned() else { return };
        let help = move || {
            job();
            drop(permit);
            true
        };
        let _ = self.jobs.try_send(Box::new(help));
    }
}

/// Interrupts a job when nobody waits for it any more.
struct Caller(Interrupt);

impl Drop for Caller {
    fn drop(&mut self) {
        self.0.raise();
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

    /// Cancelling this interrupts `work`, after which the value is good only to be dropped.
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
        let free = move || {
            span.in_scope(|| drop(value));
            true
        };
        if let Err(refused) = self.workers.jobs.try_send(Box::new(free)) {
            // A drop cannot wait for room in the queue.
            let _ = thread::Builder::new().spawn(refused.into_inner());
        }
    }
}
