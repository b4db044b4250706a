//! Spilled state that new rows never need, and that is read back when the watermark reaches it.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;

use super::{read_batch, write_batch};
use crate::{
    Result, rows,
    state::context::{Spilled, StateContext},
    time::Time,
};

/// A merge of sorted runs holds one block of each, so blocks are small. They stay a little under a power of two, so that
/// their headers take no further page in the store.
const BLOCK_BYTES: usize = 248 << 10;

/// Batches on the disk, by the watermark at which their first row is due.
#[derive(Default)]
pub(in crate::state) struct Blocks {
    by_due: BTreeMap<Time, Vec<Spilled>>,
    count: usize,
    disk_bytes: usize,
    /// The time at which most bytes are due at once, and those bytes. It is forgotten when they are taken.
    largest: Option<(Time, usize)>,
}

fn bytes_of(blocks: &[Spilled]) -> usize {
    blocks.iter().map(|block| block.len).sum()
}

impl Blocks {
    /// Writes `state`, each batch of which comes with the due times of its rows. Returns false if the disk refuses.
    pub(in crate::state) fn write(
        &mut self,
        state: &[(RecordBatch, Vec<Time>)],
        context: &StateContext,
    ) -> Result<bool> {
        let mut written = Vec::new();
        for (batch, dues) in state {
            let count = rows::rows_within(batch, BLOCK_BYTES);
            for (block, dues) in rows::slices(batch, count).zip(dues.chunks(count)) {
                let Some(block) = write_batch(&block, context)? else { return Ok(false) };
                written.push((dues.iter().copied().fold(Time::MAX, Time::min), block));
            }
        }
        for (due, block) in written {
            self.count += 1;
            self.disk_bytes += block.len;
            let blocks = self.by_due.entry(due).or_default();
            blocks.push(block);
            self.largest = self.largest.into_iter().chain([(due, bytes_of(blocks))]).max_by_key(|&(_, bytes)| bytes);
        }
        Ok(true)
    }

    pub(in crate::state) fn disk_bytes(&self) -> usize {
        self.disk_bytes
    }

    pub(in crate::state) fn index_bytes(&self) -> usize {
        self.count * 4 * size_of::<Spilled>()
    }

    pub(in crate::state) fn next_due(&self) -> Option<Time> {
        self.by_due.first_key_value().map(|(&due, _)| due)
    }

    /// Returns a watermark up to which about `bytes` are due, or `None` if all blocks together are smaller.
    pub(in crate::state) fn due_after(&self, bytes: usize) -> Option<Time> {
        let mut total = 0;
        let is_past = |(_, blocks): &(&Time, &Vec<Spilled>)| {
            total += bytes_of(blocks);
            total > bytes
        };
        self.by_due.iter().find(is_past).map(|(&due, _)| due)
    }

    /// Returns the time at which most bytes are due at once, and those bytes.
    pub(in crate::state) fn largest(&self) -> Option<(Time, usize)> {
        self.largest
    }

    /// Takes out the blocks that are due at exactly this time, and hands each to `restore`.
    pub(in crate::state) fn take(
        &mut self,
        due: Time,
        mut restore: impl FnMut(&RecordBatch) -> Result<()>,
    ) -> Result<()> {
        self.largest.take_if(|(largest, _)| *largest == due);
        for block in self.by_due.remove(&due).unwrap_or_default() {
            self.count -= 1;
            self.disk_bytes -= block.len;
            restore(&read_batch(&block)?)?;
        }
        Ok(())
    }

    /// Reads all blocks, one at a time.
    pub(in crate::state) fn scan(&self) -> impl Iterator<Item = Result<RecordBatch>> {
        self.by_due.values().flatten().map(read_batch)
    }
}
