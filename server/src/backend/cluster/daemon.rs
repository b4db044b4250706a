//! Threads that end with their owner. Kafka's calls block, so they cannot be tasks.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, Thread},
    time::{Duration, Instant},
};

use tokio::sync::oneshot;

use crate::{
    base::{catch_panic, retry::Backoff},
    error::{Error, Result},
};

/// A session that has lasted this long counts as a success, after which the backoff starts over.
const HEALTHY_SESSION: Duration = Duration::from_secs(5);

/// The handle of a thread, which is told to stop when the handle is dropped.
pub(super) struct Daemon {
    stop: Stop,
    thread: Thread,
    ended: oneshot::Receiver<()>,
}

#[derive(Clone, Default)]
pub(super) struct Stop(Arc<AtomicBool>);

impl Stop {
    pub(super) fn is_due(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub(super) fn sleep(&self, time: Duration) {
        let began = Instant::now();
        while !self.is_due() && began.elapsed() < time {
            thread::park_timeout(time.saturating_sub(began.elapsed()));
        }
    }
}

impl Daemon {
    /// Spawns a thread that runs one `session` after another until it is told to stop. A new session fixes any failure.
    pub(super) fn spawn(name: String, mut session: impl FnMut(&Stop) -> Result<()> + Send + 'static) -> Result<Self> {
        let stop = Stop::default();
        let signal = stop.clone();
        let (running, ended) = oneshot::channel();
        let runtime = tokio::runtime::Handle::current();
        let builder = thread::Builder::new().name(format!("weir-{name}"));
        let run = move || {
            let _running = running;
            let _runtime = runtime.enter();
            let _span = tracing::debug_span!("cluster", part = name).entered();
            let mut backoff = Backoff::default();
            let mut last_error = None;
            while !signal.is_due() {
                let began = Instant::now();
                let error = catch_panic(|| session(&signal)).err().map(|error| error.to_string());
                if let Some(cause) = error.as_ref().filter(|_| error != last_error && !signal.is_due()) {
                    tracing::warn!(part = name, "the cluster keeps trying: {cause}");
                }
                last_error = error;
                if began.elapsed() >= HEALTHY_SESSION {
                    backoff.reset();
                }
                signal.sleep(backoff.next_delay());
            }
        };
        let thread = builder.spawn(run).map_err(|error| Error::Limit(format!("cannot start a thread: {error}")))?;
        Ok(Self { stop, thread: thread.thread().clone(), ended })
    }

    /// Tells the thread to stop now, and returns a future that waits for its end.
    pub(super) fn stop(mut self) -> impl Future<Output = ()> {
        let ended = std::mem::replace(&mut self.ended, oneshot::channel().1);
        async { _ = ended.await }
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.stop.0.store(true, Relaxed);
        self.thread.unpark();
    }
}
