//! The memory pool that all plain SELECTs of a server share.

use std::sync::Arc;

use datafusion::execution::{
    disk_manager::{DiskManagerBuilder, DiskManagerMode},
    memory_pool::{GreedyMemoryPool, MemoryConsumer, MemoryReservation},
    runtime_env::{RuntimeEnv, RuntimeEnvBuilder},
};

use crate::{Error, ErrorKind, Result, error::OUT_OF_MEMORY};

/// Bounds the rows that SELECTs have loaded, their hash tables and sort buffers, and their results. Clones share a pool.
#[derive(Clone)]
pub struct SelectMemory {
    pub(super) runtime: Arc<RuntimeEnv>,
    limit: u64,
}

/// A part of a [`SelectMemory`], which is released when this is dropped.
pub struct SelectReservation {
    reservation: MemoryReservation,
    memory: SelectMemory,
}

impl SelectMemory {
    /// Returns a pool of `limit` bytes. Nothing spills to disk, which a SELECT could otherwise fill.
    pub fn new(limit: u64) -> Result<Self> {
        let pool = GreedyMemoryPool::new(limit.try_into().unwrap_or(usize::MAX));
        let no_disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
        let runtime = RuntimeEnvBuilder::new().with_memory_pool(Arc::new(pool)).with_disk_manager_builder(no_disk);
        Ok(Self { runtime: runtime.build_arc()?, limit })
    }

    /// Returns an empty reservation.
    pub fn reserve(&self) -> SelectReservation {
        let reservation = MemoryConsumer::new("input").register(&self.runtime.memory_pool);
        SelectReservation { reservation, memory: self.clone() }
    }

    /// Names the pool in an error that says that it is exhausted.
    pub(super) fn explain(&self, error: Error) -> Error {
        if error.message() == OUT_OF_MEMORY { self.exhausted() } else { error }
    }

    fn exhausted(&self) -> Error {
        let mib = self.limit as f64 / f64::from(1 << 20);
        let way_out = "make it smaller, subscribe to the results instead, or raise --select-memory";
        Error::new(
            ErrorKind::Limit,
            format!("the SELECT does not fit in the {mib:.0} MiB that all SELECTs share; {way_out}"),
        )
    }
}

impl SelectReservation {
    /// Adds `bytes` to the reservation, unless the pool lacks them.
    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        self.reservation.try_grow(bytes).map_err(|_| self.memory.exhausted())
    }
}
