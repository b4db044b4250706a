//! The memory pool keeps the state of all queries within the memory limit.
//!
//! State past half of the limit is spilled, which leaves the other half to the rest of the process. Some state cannot be
//! spilled. If that alone exceeds the limit, the query with most of it is suspended.

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use weir_engine::StateContext;

use super::{Workers, machine_memory};
use crate::storage::SpillFile;

/// A query with less state than this is neither asked to spill nor suspended, since that would free next to nothing.
pub(crate) const SMALL_STATE_BYTES: u64 = 1 << 20;
/// Idle queries are asked to spill at most this often.
const PRESSURE_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(crate) struct MemoryPool {
    /// The limit in bytes. There is none only if the machine does not say how much memory it has.
    limit: Option<u64>,
    pub(crate) context: StateContext,
    pub(crate) spill_file: SpillFile,
    accounts: watch::Sender<Accounts>,
    /// Wakes the idle queries, and says when it last did.
    pressure: Arc<(Notify, Mutex<Option<Instant>>)>,
}

#[derive(Default)]
struct Accounts {
    all: HashMap<u64, Account>,
    last_id: u64,
}

#[derive(Default)]
struct Account {
    /// The size of the query's state that cannot be spilled. For a suspended query, this is the size at its suspension.
    bytes: u64,
    is_suspended: bool,
}

impl Accounts {
    fn used(&self) -> u64 {
        self.all.values().filter(|account| !account.is_suspended).map(|account| account.bytes).sum()
    }
}

impl MemoryPool {
    /// Returns a pool that spills into `folder`. Without a `limit`, it takes four fifths of what the process can have.
    pub(crate) fn new(limit: Option<u64>, folder: PathBuf, workers: &Workers) -> Self {
        let limit = limit.or_else(|| Some(machine_memory::available_bytes()? / 5 * 4));
        let spill_file = SpillFile::new(folder);
        let for_state = limit.and_then(|limit| usize::try_from(limit / 2).ok()).unwrap_or(usize::MAX);
        let context =
            StateContext::spilling(for_state, Arc::new(spill_file.clone())).with_helpers(Arc::new(workers.clone()));
        Self { limit, context, spill_file, accounts: watch::Sender::default(), pressure: Arc::default() }
    }

    /// Asks the idle queries to spill, if memory is short. A query that has input spills by itself.
    pub(crate) fn spread_pressure(&self) {
        if self.context.is_over_limit() {
            let mut last = self.pressure.1.lock();
            if last.is_none_or(|last| last.elapsed() >= PRESSURE_INTERVAL) {
                *last = Some(Instant::now());
                self.pressure.0.notify_waiters();
            }
        }
    }

    /// Waits for [`Self::spread_pressure`].
    pub(crate) async fn pressure(&self) {
        self.pressure.0.notified().await;
    }

    /// Returns whether `bytes` that cannot be spilled fit beside those of all queries.
    pub(crate) fn has_room_for(&self, bytes: u64) -> bool {
        bytes < SMALL_STATE_BYTES || self.limit.is_none_or(|limit| self.accounts.borrow().used() + bytes <= limit)
    }

    /// Returns a reservation for one query, or `None` if there is no limit.
    pub(crate) fn reserve(&self) -> Option<Reservation> {
        let limit = self.limit?;
        let mut id = 0;
        self.accounts.send_modify(|accounts| {
            accounts.last_id += 1;
            id = accounts.last_id;
            accounts.all.insert(id, Account::default());
        });
        Some(Reservation { limit, accounts: self.accounts.clone(), id })
    }
}

/// One query's part of the pool, which is released when the reservation is dropped.
pub(crate) struct Reservation {
    pub(crate) limit: u64,
    accounts: watch::Sender<Accounts>,
    id: u64,
}

impl Reservation {
    /// Records how much of the query's state cannot be spilled. If the pool is then over its limit, the largest query is suspended.
    pub(crate) fn report(&self, bytes: u64) {
        self.accounts.send_if_modified(|accounts| {
            let Some(own) = accounts.all.get_mut(&self.id).filter(|own| !own.is_suspended) else { return false };
            let has_shrunk = std::mem::replace(&mut own.bytes, bytes) > bytes;
            let is_over = accounts.used() > self.limit;
            let running = accounts.all.values_mut().filter(|account| !account.is_suspended);
            let largest = running.max_by_key(|account| account.bytes);
            let suspended = largest.filter(|largest| is_over && largest.bytes >= SMALL_STATE_BYTES);
            suspended.map(|account| account.is_suspended = true).is_some() || has_shrunk
        });
    }

    /// Waits until the query is suspended. Returns the size of its state.
    pub(crate) async fn suspension(&self) -> u64 {
        let mut accounts = self.accounts.subscribe();
        let accounts = accounts.wait_for(|accounts| accounts.all[&self.id].is_suspended).await;
        accounts.map_or(0, |accounts| accounts.all[&self.id].bytes)
    }

    /// Waits until the query's state fits, and reserves that room. A quarter more must be free, so that the query is
    /// not suspended again at once.
    pub(crate) async fn resumption(&self) {
        let mut changes = self.accounts.subscribe();
        let resume = |accounts: &mut Accounts| {
            let used = accounts.used();
            let own = accounts.all.get_mut(&self.id).filter(|own| used + own.bytes + own.bytes / 4 <= self.limit);
            own.map(|own| own.is_suspended = false).is_some()
        };
        while !self.accounts.send_if_modified(resume) {
            let _ = changes.changed().await;
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.accounts.send_modify(|accounts| _ = accounts.all.remove(&self.id));
    }
}
