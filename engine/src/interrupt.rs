//! Stopping long work from another thread.
//!
//! Operators and DataFusion's plans compute without ever returning to their caller, so they poll a flag instead. The
//! flag belongs to the thread, which spares every function on the way a parameter.

use std::{
    cell::RefCell,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use crate::{Error, ErrorKind, Result};

thread_local! {
    static CURRENT: RefCell<Option<Interrupt>> = const { RefCell::new(None) };
}

/// A flag that makes the engine's work fail with [`ErrorKind::Interrupted`]. Clones share the flag.
#[derive(Clone, Default)]
pub struct Interrupt(Arc<Flags>);

#[derive(Default)]
struct Flags {
    is_raised: AtomicBool,
    has_stopped_work: AtomicBool,
}

impl Interrupt {
    /// Makes the work in this flag's scopes stop soon. A pipeline that was stopped cannot go on.
    pub fn raise(&self) {
        self.0.is_raised.store(true, Relaxed);
    }

    /// Runs `work` on this thread, under this flag.
    pub fn scope<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Restore(Option<Interrupt>);

        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0.take());
            }
        }

        let _outer = Restore(CURRENT.replace(Some(self.clone())));
        work()
    }
}

/// Returns this thread's flag, for another thread that does a part of its work.
pub(crate) fn current() -> Interrupt {
    CURRENT.with_borrow(Clone::clone).unwrap_or_default()
}

/// Fails if this thread's flag has been raised.
pub(crate) fn check() -> Result<()> {
    CURRENT.with_borrow(|current| match current {
        Some(Interrupt(flags)) if flags.is_raised.load(Relaxed) => {
            flags.has_stopped_work.store(true, Relaxed);
            Err(Error::new(ErrorKind::Interrupted, "the work was interrupted"))
        }
        _ => Ok(()),
    })
}

/// Runs `work` under a flag that is already raised. Returns `None` if it came to a point where it could take long.
pub(crate) fn unless_long<T>(work: impl FnOnce() -> T) -> Option<T> {
    let interrupt = Interrupt::default();
    interrupt.raise();
    let outcome = interrupt.scope(work);
    (!interrupt.0.has_stopped_work.load(Relaxed)).then_some(outcome)
}
