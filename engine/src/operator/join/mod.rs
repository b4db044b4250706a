//! The joins that take rows as they come. A join of closed windows is a batch plan instead.

mod interval;
mod lookup;
mod shard;

pub(crate) use interval::{IntervalJoinFactory, JoinSide};
pub(crate) use lookup::{LookupIndex, LookupJoin, LookupKind};

/// The most pairs of rows that a join tests at once.
const MAX_PAIRS: usize = 1 << 16;
