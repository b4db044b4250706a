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
    error::{Error, Result},
    workers::guarded,
};

const PAUSE: Duration = Duration::from_millis(500);

/// Tells its thread to stop when dropped.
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
    /// Runs one `session` after another until it is told to stop. Whatever ends one is mended by the next.
    pub(super) fn spawn(name: String, mut session: impl FnMut(&Stop) -> Result<()> + Send + 'static) -> Result<Self> {
        let (stop, (running, ended)) = (Stop::default(), oneshot::channel());
        let (runtime, signal, builder) =
            (tokio::runtime::Handle::current(), stop.clone(), thread::Builder::new().name(format!("weir-{name}")));
        let run = move || {
            let (_entered, _running, mut last) = (runtime.enter(), running, None);
            while !signal.is_due() {
                let failure = guarded(|| session(&signal)).err().map(|error| error.to_string());
                if let Some(why) = failure.as_ref().filter(|_| failure != last && !signal.is_due()) {
                    tracing::warn!(part = name, "the cluster keeps trying: {why}");
                }
                last = failure;
                signal.sleep(PAUSE);
            }
        };
        let thread = builder.spawn(run).map_err(|error| Error::Limit(format!("cannot start a thread: {error}")))?;
        Ok(Self { stop, thread: thread.thread().clone(), ended })
    }

    /// Tells it to stop now, and gives a wait for its end.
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
