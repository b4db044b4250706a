//! The memory pool bounds the state of all queries together, and suspends the largest query when they need more.

use std::collections::HashMap;

use tokio::sync::watch;

#[derive(Clone)]
pub(crate) struct MemoryPool {
    /// The limit in bytes, if there is one.
    limit: Option<u64>,
    accounts: watch::Sender<Accounts>,
}

#[derive(Default)]
struct Accounts {
    all: HashMap<u64, Account>,
    last_id: u64,
}

#[derive(Default)]
struct Account {
    /// The size of the query's state. For a suspended query, this is the size at its suspension.
    bytes: u64,
    is_suspended: bool,
}

impl Accounts {
    fn used(&self) -> u64 {
        self.all.values().filter(|account| !account.is_suspended).map(|account| account.bytes).sum()
    }
}

impl MemoryPool {
    pub(crate) fn new(limit: Option<u64>) -> Self {
        Self { limit, accounts: watch::Sender::default() }
    }

    pub(crate) fn has_limit(&self) -> bool {
        self.limit.is_some()
    }

    /// Returns whether `bytes` fit beside the state of all queries.
    pub(crate) fn has_room_for(&self, bytes: u64) -> bool {
        self.limit.is_none_or(|limit| self.accounts.borrow().used() + bytes <= limit)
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
    /// Records the size of the query's state. If the pool is then over its limit, the largest query is suspended.
    pub(crate) fn report(&self, bytes: u64) {
        self.accounts.send_if_modified(|accounts| {
            let Some(own) = accounts.all.get_mut(&self.id).filter(|own| !own.is_suspended) else { return false };
            let has_shrunk = std::mem::replace(&mut own.bytes, bytes) > bytes;
            let is_over = accounts.used() > self.limit;
            let running = accounts.all.values_mut().filter(|account| !account.is_suspended);
            if is_over && let Some(largest) = running.max_by_key(|account| account.bytes) {
                largest.is_suspended = true;
            }
            has_shrunk || is_over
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
