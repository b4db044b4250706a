//! What the server lends to the state of its queries: memory, a place to spill to, and threads.

use std::{
    io,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;

use super::shared_work::{Recipe, Shared, SharedWork};
use crate::parallel::Helpers;

/// A place for state that does not fit in memory. Nothing in it needs to outlast the process.
pub trait SpillStore: Send + Sync {
    /// Stores `bytes`, until the blob is dropped.
    fn write(&self, bytes: &[u8]) -> io::Result<Box<dyn Blob>>;
}

/// Bytes in a [`SpillStore`].
pub trait Blob: Send + Sync {
    /// Returns a part of the bytes.
    fn read(&self, range: Range<usize>) -> io::Result<Vec<u8>>;
}

/// The resources that all pipelines of a process share. The default has no limit and no helpers.
#[derive(Clone, Default)]
pub struct StateContext {
    helpers: Option<Arc<dyn Helpers>>,
    memory: Arc<Memory>,
    shared_work: Arc<SharedWork>,
    /// The sources of the query that this copy is for.
    sources: Arc<[String]>,
}

#[derive(Default)]
struct Memory {
    /// The bytes past which state is spilled, and the store that takes it.
    limit: Option<(usize, Arc<dyn SpillStore>)>,
    used: AtomicUsize,
    spilled: AtomicUsize,
    /// The number of operators with state.
    users: AtomicUsize,
    /// The error of the last write that failed.
    spill_error: Mutex<Option<String>>,
}

impl StateContext {
    /// Returns a context in which state past `limit` bytes goes to `store`.
    pub fn spilling(limit: usize, store: Arc<dyn SpillStore>) -> Self {
        Self { memory: Arc::new(Memory { limit: Some((limit, store)), ..Memory::default() }), ..Self::default() }
    }

    /// Lets operators share their work with `helpers`.
    pub fn with_helpers(self, helpers: Arc<dyn Helpers>) -> Self {
        Self { helpers: Some(helpers), ..self }
    }

    /// Returns the size of all state in memory.
    pub fn used_bytes(&self) -> usize {
        self.memory.used.load(Relaxed)
    }

    /// Returns the size of all state in the spill store.
    pub fn spilled_bytes(&self) -> usize {
        self.memory.spilled.load(Relaxed)
    }

    /// Returns whether more state is in memory than should be.
    pub fn is_over_limit(&self) -> bool {
        self.used_bytes() > self.limit()
    }

    /// Returns why state could not be spilled, if any attempt has failed.
    pub fn spill_error(&self) -> Option<String> {
        self.memory.spill_error.lock().clone()
    }

    /// Returns the context of a query that reads these `sources`.
    pub(crate) fn for_sources(&self, sources: &[String]) -> Self {
        Self { sources: sources.into(), ..self.clone() }
    }

    /// Has an operator share the work of `recipe` with the other queries of its sources.
    pub(crate) fn share(&self, recipe: Recipe) -> Shared {
        self.shared_work.join(&self.sources, recipe, (self.limit() / 8).min(16 << 20))
    }

    pub(crate) fn helpers(&self) -> Option<&dyn Helpers> {
        self.helpers.as_deref()
    }

    /// Returns how many threads can work for one query.
    pub(crate) fn threads(&self) -> usize {
        1 + self.helpers().map_or(0, Helpers::count)
    }

    pub(super) fn limit(&self) -> usize {
        self.memory.limit.as_ref().map_or(usize::MAX, |(limit, _)| *limit)
    }

    /// Returns the size up to which an operator's state is not worth spilling. All such states fit in half the limit.
    pub(super) fn fair_share(&self) -> usize {
        self.limit() / 2 / self.memory.users.load(Relaxed).max(1)
    }

    /// Returns the size past which a shard is split. A few of them must fit in memory, since each is loaded whole.
    pub(super) fn shard_bytes(&self) -> usize {
        (self.limit() / 16).clamp(1 << 20, 16 << 20)
    }

    /// Writes `bytes` to the store. Returns `None` if that fails, and the state must stay in memory.
    pub(super) fn spill(&self, bytes: &[u8]) -> Option<Spilled> {
        let written = self.memory.limit.as_ref()?.1.write(bytes);
        let blob = written.inspect_err(|error| *self.memory.spill_error.lock() = Some(error.to_string())).ok()?;
        self.memory.spilled.fetch_add(bytes.len(), Relaxed);
        Some(Spilled { blob, len: bytes.len(), memory: Arc::clone(&self.memory) })
    }

    /// Returns an empty reservation. One that is for an operator's state lowers the fair share of the others.
    pub(super) fn reserve(&self, is_for_operator: bool) -> Reservation {
        self.memory.users.fetch_add(is_for_operator.into(), Relaxed);
        Reservation { memory: Arc::clone(&self.memory), bytes: 0, is_for_operator }
    }
}

/// Counts memory as used, until it is dropped.
pub(super) struct Reservation {
    memory: Arc<Memory>,
    bytes: usize,
    is_for_operator: bool,
}

impl Reservation {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn resize(&mut self, bytes: usize) {
        if bytes != self.bytes {
            self.memory.used.fetch_add(bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes)), Relaxed);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
        self.memory.users.fetch_sub(self.is_for_operator.into(), Relaxed);
    }
}

/// A blob that counts as spilled state, until it is dropped.
pub(super) struct Spilled {
    pub(super) blob: Box<dyn Blob>,
    pub(super) len: usize,
    memory: Arc<Memory>,
}

impl Drop for Spilled {
    fn drop(&mut self) {
        self.memory.spilled.fetch_sub(self.len, Relaxed);
    }
}
