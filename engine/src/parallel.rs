//! Fork and join within one call of an operator.
//!
//! The engine has no threads. It offers work to the server's, and does itself whatever they have not begun. So it never
//! waits for a thread that is busy with something else.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};

use crate::{Error, Result, cpu_clock, interrupt};

/// Waking a thread is worth it only for work that takes longer than this.
const WORTH_SHARING: Duration = Duration::from_micros(200);

/// The threads that can help a query, besides the one that runs it.
pub trait Helpers: Send + Sync {
    /// Returns how many there are.
    fn count(&self) -> usize;

    /// Has one of them run `job` soon, or drops the job if all are taken. It must not block.
    fn offer(&self, job: Box<dyn FnOnce() + Send>);
}

struct Fork<T, R, F> {
    work: F,
    progress: Mutex<Progress<T, R>>,
    finished: Condvar,
}

struct Progress<T, R> {
    waiting: std::iter::Enumerate<std::vec::IntoIter<T>>,
    running: usize,
    results: Vec<(usize, Result<R>)>,
    helped: Duration,
}

impl<T, R, F: Fn(T) -> Result<R>> Fork<T, R, F> {
    /// Works on the next item, and returns whether there was one.
    fn work_on_next(&self, is_helper: bool) -> bool {
        let mut progress = self.progress.lock();
        let Some((index, item)) = progress.waiting.next() else { return false };
        progress.running += 1;
        drop(progress);

        let began = is_helper.then(cpu_clock::now);
        let work = AssertUnwindSafe(|| interrupt::check().and_then(|()| (self.work)(item)));
        let result = catch_unwind(work).unwrap_or_else(|panic| Err(Error::of_panic("an operator", &*panic)));
        let helped = began.map_or(Duration::ZERO, cpu_clock::since);

        let mut progress = self.progress.lock();
        progress.results.push((index, result));
        progress.helped += helped;
        progress.running -= 1;
        self.finished.notify_one();
        true
    }
}

/// Returns the result of `work` for each of `items`, in their order. Helpers are asked at once if the work `is_heavy`,
/// and otherwise once it has turned out to be.
pub(crate) fn map<T: Send + 'static, R: Send + 'static>(
    helpers: Option<&dyn Helpers>,
    items: Vec<T>,
    is_heavy: bool,
    work: impl Fn(T) -> Result<R> + Send + Sync + 'static,
) -> Result<Vec<R>> {
    let count = items.len();
    let Some(helpers) = helpers.filter(|helpers| count > 1 && helpers.count() > 0) else {
        return items.into_iter().map(work).collect();
    };
    let results = Vec::with_capacity(count);
    let progress = Progress { waiting: items.into_iter().enumerate(), running: 0, results, helped: Duration::ZERO };
    let fork = Arc::new(Fork { work, progress: Mutex::new(progress), finished: Condvar::new() });

    let began = Instant::now();
    while !is_heavy && began.elapsed() < WORTH_SHARING && fork.work_on_next(false) {}
    let left = fork.progress.lock().waiting.len();
    for _ in 0..helpers.count().min(left.saturating_sub(1)) {
        // A job that begins late must not keep the batches of `work` alive until then.
        let fork = Arc::downgrade(&fork);
        let interrupt = interrupt::current();
        let help = move || while fork.upgrade().is_some_and(|fork| fork.work_on_next(true)) {};
        helpers.offer(Box::new(move || interrupt.scope(help)));
    }
    while fork.work_on_next(false) {}

    let mut progress = fork.progress.lock();
    fork.finished.wait_while(&mut progress, |progress| progress.running > 0);
    cpu_clock::add_help(progress.helped);
    progress.results.sort_unstable_by_key(|&(index, _)| index);
    progress.results.drain(..).map(|(_, result)| result).collect()
}
