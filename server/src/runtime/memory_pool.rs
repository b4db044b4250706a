//! The memory that the state of all queries may take together, and who gives way when they want more.

use std::collections::HashMap;

use tokio::sync::watch;

#[derive(Clone)]
pub(crate) struct MemoryPool {
    /// `None` for no limit.
    limit: Option<u64>,
    accounts: watch::Sender<Accounts>,
}

#[derive(Default)]
struct Accounts {
    all: HashMap<u64, Account>,
    last_number: u64,
}

#[derive(Default)]
struct Account {
    /// While it is suspended, what it had then.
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

    /// The share of one query; `None` if there is no limit.
    pub(crate) fn reserve(&self) -> Option<Reservation> {
        let (limit, mut number) = (self.limit?, 0);
        self.accounts.send_modify(|accounts| {
            accounts.last_number += 1;
            number = accounts.last_number;
            accounts.all.insert(number, Account::default());
        });
        Some(Reservation { limit, accounts: self.accounts.clone(), number })
    }
}

/// It is given back when dropped.
pub(crate) struct Reservation {
    pub(crate) limit: u64,
    accounts: watch::Sender<Accounts>,
    number: u64,
}

impl Reservation {
    /// Notes the size of the query's state. If all no longer fit, the largest is suspended.
    pub(crate) fn report(&self, bytes: u64) {
        self.accounts.send_if_modified(|accounts| {
            let Some(own) = accounts.all.get_mut(&self.number).filter(|own| !own.is_suspended) else { return false };
            let (has_shrunk, is_over) =
                (std::mem::replace(&mut own.bytes, bytes) > bytes, accounts.used() > self.limit);
            let running = accounts.all.values_mut().filter(|account| is_over && !account.is_suspended);
            running.max_by_key(|account| account.bytes).into_iter().for_each(|largest| largest.is_suspended = true);
            has_shrunk || is_over
        });
    }

    /// Waits until the query must give way. Returns the size of its state.
    pub(crate) async fn suspension(&self) -> u64 {
        let mut accounts = self.accounts.subscribe();
        let accounts = accounts.wait_for(|accounts| accounts.all[&self.number].is_suspended).await;
        accounts.map_or(0, |accounts| accounts.all[&self.number].bytes)
    }

    /// Waits until its state fits with a quarter to spare, so that it is not suspended again at once, and takes that room.
    pub(crate) async fn resumption(&self) {
        let mut changes = self.accounts.subscribe();
        let resume = |accounts: &mut Accounts| {
            let used = accounts.used();
            let own = accounts.all.get_mut(&self.number).filter(|own| used + own.bytes + own.bytes / 4 <= self.limit);
            own.map(|own| own.is_suspended = false).is_some()
        };
        while !self.accounts.send_if_modified(resume) {
            let _ = changes.changed().await;
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.accounts.send_modify(|accounts| _ = accounts.all.remove(&self.number));
    }
}
