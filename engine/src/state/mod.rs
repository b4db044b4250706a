//! Keyed state, which every operator with state uses.
//!
//! An operator describes the state of some keys as a [`Shard`], and keeps its shards in a [`KeyedState`]. That hashes the
//! keys of each batch into *key groups*, and gives each shard a range of them. It begins with one shard, and splits those
//! that grow, so a small state pays nothing for being able to be large. The shard is the unit of
//!
//! - parallel work: the shards take their parts of a batch side by side, and are joined before the call returns;
//! - spilling: when memory is short, the largest go to the disk (`spill`), and come back by key or by time;
//! - checkpoints: each stores the new input (`changelog`), and rewrites a few shards (`checkpoint`).
//!
//! How the state is split depends on the input and the memory limit, and never on the number of threads.
//!
//! Shards are built from a [`KeyTable`], a [`RowStore`], [`Lists`] and [`Timers`]. None of these allocates for each key.

mod cells;
mod changelog;
mod checkpoint;
mod closing;
mod column;
mod context;
mod hash;
mod keyed;
mod keys;
mod lists;
mod piece;
mod prefetch;
mod row_store;
mod shard;
mod shared_work;
mod slot;
mod spill;
mod timers;

pub use checkpoint::Extent;
pub use closing::Pause;
pub use context::{Blob, SpillStore, StateContext};
pub(crate) use keyed::{KeyedState, Part};
pub(crate) use keys::{KeyTable, Keys, by_key};
pub(crate) use lists::Lists;
pub use piece::{LoadRows, Piece, PieceKind, StoredShard, StoredState};
pub(crate) use prefetch::{PREFETCHED_ROWS, prefetch};
pub(crate) use row_store::{NO_SLOT, RowStore};
pub(crate) use shard::{Access, Layout, Shard, ShardInput};
pub(crate) use shared_work::{Recipe, Shared};
pub(crate) use timers::Timers;

use crate::{Result, time::Time};

/// A keyed state as its pipeline sees it, whatever its shards are.
pub(crate) trait State {
    /// Estimates the size of the state, in memory and on the disk.
    fn bytes(&self) -> usize;

    /// Estimates the part of it that is in memory.
    fn memory_bytes(&self) -> usize;

    /// Estimates the memory that it needs however much it spills.
    fn pinned_bytes(&self) -> usize;

    /// Returns the watermark at which the operator next has something to emit.
    fn next_close(&self) -> Option<Time>;

    /// Returns a watermark up to which a bounded part of the spilled state is emitted, or `None` if all of it is.
    fn next_stop(&self) -> Option<Time>;

    /// Returns where the operator has paused in closing windows, if it has.
    fn pause(&self) -> Option<Pause>;

    /// Returns whether the operator has paused, and no gate keeps it from going on.
    fn can_resume(&self) -> bool;

    /// Makes the operator pause at `gate` and stay there, or lets it go on.
    fn set_gate(&mut self, gate: Option<Pause>);

    /// Spills if memory is short. The state also does that by itself, but only while it has input.
    fn spill_if_needed(&mut self) -> Result<()>;

    /// Returns whether the state should have been spilled, and the disk has refused.
    fn waits_for_disk(&self) -> bool;

    fn write(&mut self, extent: Extent) -> Result<StoredState>;

    /// Fills an empty state, which was at `watermark`. If it `is_checkpoint`, the next checkpoint can build on it.
    fn recover(&mut self, stored: &StoredState, watermark: Time, is_checkpoint: bool) -> Result<()>;
}
