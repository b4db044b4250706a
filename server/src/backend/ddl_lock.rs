//! The lock that a script holds from its planning until its last definition is active.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::MutexGuard;
use weir_engine::Change;

#[derive(Default)]
pub(crate) struct DdlLock {
    lock: tokio::sync::Mutex<()>,
    /// The names that each waiting script drops. An entry expires when its script stops waiting.
    waiting_drops: Mutex<Vec<Weak<Vec<String>>>>,
}

impl DdlLock {
    /// Takes the lock for a script that makes `changes`.
    pub(crate) async fn lock(&self, changes: &[&Change]) -> MutexGuard<'_, ()> {
        let dropped = changes.iter().filter_map(|change| match change {
            Change::Drop(definition) => Some(definition.name().to_owned()),
            _ => None,
        });
        let dropped = Arc::new(dropped.collect::<Vec<_>>());
        {
            let mut waiting = self.waiting_drops.lock();
            waiting.retain(|names| names.strong_count() > 0);
            waiting.push(Arc::downgrade(&dropped));
        }
        self.lock.lock().await
    }

    /// Returns whether a script waits for the lock in order to drop `name`. The holder should then not wait long for
    /// that query, since the DROP may be all that can end it.
    pub(super) fn has_waiting_drop(&self, name: &str) -> bool {
        self.waiting_drops.lock().iter().filter_map(Weak::upgrade).any(|names| names.iter().any(|other| other == name))
    }
}
