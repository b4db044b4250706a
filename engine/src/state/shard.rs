//! What an operator implements to keep its state in a [`KeyedState`](super::KeyedState).

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};

use crate::{Result, time::Time};

/// How an operator uses its state.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    pub(crate) access: Access,
    /// Whether the rows have keys by which the state can be split.
    pub(crate) is_keyed: bool,
    /// Whether a row that is due can lead to a result, rather than only expire.
    pub(crate) emits_when_due: bool,
    /// Whether rows that are read by time merge when they come back, so that the disk can have one group many times.
    pub(crate) merges_rows: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    /// A new row needs the state of its key. The results of all shards are emitted together, so that they can be merged.
    ByKey,
    /// A new row needs no older state, which only has to be there when it is due. The results of a few shards are
    /// emitted at a time.
    ByTime,
}

/// Rows for one shard.
#[derive(Clone, Copy)]
pub(crate) struct ShardInput<'a> {
    /// The index of the operator's input.
    pub(crate) input: usize,
    pub(crate) rows: &'a RecordBatch,
    /// The hashes of [`Shard::input_keys`], if they were needed to find the shard.
    pub(crate) hashes: Option<&'a [u64]>,
}

/// The state of some of an operator's keys, with the logic that changes it. A shard is unaware of the other shards, of
/// threads, of checkpoints and of the disk.
///
/// Its state must depend only on its rows and its last watermark. A recovery pushes the same rows in other batches, and
/// with other watermarks between them.
pub(crate) trait Shard: Sized + Send + 'static {
    /// What all shards of the operator know, which is usually its factory.
    type Plan: Send + Sync + 'static;
    type Output: Default + Send + 'static;

    fn layout(plan: &Self::Plan) -> Layout;

    fn new(plan: &Arc<Self::Plan>) -> Result<Self>;

    /// Returns the columns of input rows that decide their shard.
    fn input_keys(_plan: &Self::Plan, _input: usize, _rows: &RecordBatch) -> Vec<ArrayRef> {
        Vec::new()
    }

    /// Returns the same keys for exported rows.
    fn state_keys(_plan: &Self::Plan, _state: &RecordBatch) -> Result<Vec<ArrayRef>> {
        Ok(Vec::new())
    }

    /// Takes at least one row. Checkpoints store these rows, so a change to their columns breaks older ones.
    fn push(&mut self, input: ShardInput, out: &mut Self::Output) -> Result<()>;

    /// Returns whether the last push has more output than fits in one call. [`Self::resume`] then emits the next part.
    fn has_more(&self) -> bool {
        false
    }

    fn resume(&mut self, _out: &mut Self::Output) -> Result<()> {
        Ok(())
    }

    /// Emits and frees what is due at `watermark`. The same watermark can come again, after a restore.
    fn advance(&mut self, watermark: Time, out: &mut Self::Output) -> Result<()>;

    /// Returns the least watermark at which [`Self::advance`] may have something to do.
    fn next_due(&self) -> Option<Time>;

    /// Returns the least watermark at which the shard has something to emit.
    fn next_close(&self) -> Option<Time> {
        self.next_due()
    }

    /// Estimates the memory that the shard takes. This is called after each batch, so it must not visit each key.
    fn bytes(&self) -> usize;

    /// Returns the part of that memory which a split would share out, rather than repeat in each new shard.
    fn divisible_bytes(&self) -> usize {
        self.bytes()
    }

    /// Returns whether a copy of the shard would be far smaller, as after a burst of keys.
    fn is_sparse(&self) -> bool {
        false
    }

    /// Copies out all the state, without changing any later result.
    ///
    /// Each row must stand alone, with its keys, because rows are batched anew when a shard is split or spilled. The
    /// columns are a stored format: a change to their order or types breaks older checkpoints.
    fn export(&mut self) -> Result<Vec<RecordBatch>>;

    /// Returns, for each row that has just been exported, the watermark by which it must be back in the shard if it is
    /// spilled. That is `NO_WATERMARK` for a row that must not leave, and `END_OF_TIME` for one that is never due.
    fn due_times(&mut self, state: &RecordBatch) -> Result<Vec<Time>>;

    /// Returns a shard without state, which takes this one's place when that is spilled.
    fn emptied(&self, plan: &Arc<Self::Plan>) -> Result<Self> {
        Self::new(plan)
    }

    /// Adds exported rows. Rows of one key keep their order, and all come from the same export.
    fn restore(&mut self, state: &RecordBatch) -> Result<()>;
}
