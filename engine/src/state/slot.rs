//! One shard, together with the parts of it that are on the disk.

use std::{ops::Range, sync::Arc};

use arrow::{
    array::{BooleanArray, RecordBatch},
    compute::filter_record_batch,
};

use super::{
    Access, Keys, Layout, Shard, ShardInput, Shared,
    context::{Reservation, StateContext},
    piece::StoredShard,
    spill::{Blocks, Run},
};
use crate::{
    Result, rows,
    time::{NO_WATERMARK, Time},
};

/// Each lookup asks every run, so the runs of a shard are merged once they are this many.
const MAX_RUNS: usize = 8;

/// What all the shards of an operator share.
pub(super) struct Common<S: Shard> {
    pub(super) plan: Arc<S::Plan>,
    pub(super) layout: Layout,
    pub(super) context: StateContext,
    pub(super) hashes: Shared,
}

impl<S: Shard> Common<S> {
    pub(super) fn state_hashes(&self, state: &RecordBatch) -> Result<Vec<u64>> {
        Ok(Keys::new(&S::state_keys(&self.plan, state)?, state.num_rows())?.into_hashes())
    }

    pub(super) fn input_hashes(&self, input: usize, rows: &RecordBatch) -> Result<Arc<Vec<u64>>> {
        let keys = S::input_keys(&self.plan, input, rows);
        self.hashes.get(&keys, || Ok(Keys::new(&keys, rows.num_rows())?.into_hashes()))
    }
}

pub(super) struct Slot<S: Shard> {
    common: Arc<Common<S>>,
    pub(super) key_groups: Range<u32>,
    pub(super) shard: S,
    /// The shard learns of a later watermark only when something is due, or before its next rows.
    pub(super) watermark: Time,
    /// The last checkpoint that has the shard's rows, and their size. It is `None` before the first.
    pub(super) stored: Option<(StoredShard, usize)>,
    /// During a recovery, the shard has had the input of the epochs up to this one.
    pub(super) recovered_epoch: u64,
    /// The size past which the shard is split.
    pub(super) split_at: usize,
    /// The bytes that stayed in memory when the shard was last spilled.
    pinned: usize,
    /// Whether the shard has been empty since it was last spilled.
    is_vacant: bool,
    blocks: Blocks,
    runs: Vec<Run>,
    reservation: Reservation,
}

impl<S: Shard> Slot<S> {
    pub(super) fn new(
        common: &Arc<Common<S>>,
        key_groups: Range<u32>,
        watermark: Time,
        split_at: usize,
    ) -> Result<Self> {
        Self::with_shard(common, S::new(&common.plan)?, key_groups, watermark, split_at)
    }

    /// Returns an empty slot for some of this one's key groups.
    pub(super) fn child(&self, key_groups: Range<u32>) -> Result<Self> {
        // The stored rows of the parent serve its children too, so a split costs the next checkpoint nothing.
        let stored = self.stored.map(|(stored, bytes)| (stored, bytes * key_groups.len() / self.key_groups.len()));
        let shard = self.shard.emptied(&self.common.plan)?;
        let child = Self::with_shard(&self.common, shard, key_groups, self.watermark, usize::MAX)?;
        Ok(Self { stored, recovered_epoch: self.recovered_epoch, ..child })
    }

    fn with_shard(
        common: &Arc<Common<S>>,
        shard: S,
        key_groups: Range<u32>,
        watermark: Time,
        split_at: usize,
    ) -> Result<Self> {
        let mut slot = Self {
            common: Arc::clone(common),
            key_groups,
            shard,
            watermark,
            stored: None,
            recovered_epoch: 0,
            split_at,
            pinned: 0,
            is_vacant: true,
            blocks: Blocks::default(),
            runs: Vec::new(),
            reservation: common.context.reserve(false),
        };
        slot.start_shard()?;
        Ok(slot)
    }

    /// Gives a new shard its watermark, which closes nothing while the shard is still empty.
    fn start_shard(&mut self) -> Result<()> {
        self.is_vacant = true;
        match self.watermark {
            NO_WATERMARK => Ok(()),
            watermark => self.shard.advance(watermark, &mut S::Output::default()),
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.reservation.bytes()
    }

    pub(super) fn disk_bytes(&self) -> usize {
        self.blocks.disk_bytes() + self.runs.iter().map(Run::disk_bytes).sum::<usize>()
    }

    pub(super) fn bytes(&self) -> usize {
        self.memory_bytes() + self.disk_bytes()
    }

    fn measure(&mut self) {
        self.runs.retain(|run| !run.is_empty());
        let indexes = self.blocks.index_bytes() + self.runs.iter().map(Run::index_bytes).sum::<usize>();
        self.reservation.resize(self.shard.bytes() + indexes);
        self.pinned = self.pinned.min(self.memory_bytes());
    }

    fn next_due_on_disk(&self) -> Option<Time> {
        self.runs.iter().filter_map(Run::next_due).chain(self.blocks.next_due()).min()
    }

    pub(super) fn next_due(&self) -> Option<Time> {
        self.next_due_on_disk().into_iter().chain(self.shard.next_due()).min()
    }

    pub(super) fn next_close(&self) -> Option<Time> {
        let on_disk = self.next_due_on_disk().filter(|_| self.common.layout.emits_when_due);
        on_disk.into_iter().chain(self.shard.next_close()).min()
    }

    /// Returns a watermark up to which only a bounded part of what is on the disk is due, or `None` if all of it is.
    pub(super) fn next_stop(&self) -> Option<Time> {
        let of_blocks = self.blocks.due_after(self.common.context.shard_bytes());
        self.runs.iter().filter_map(Run::next_stop).chain(of_blocks).min()
    }

    /// Has the shard take `input`, after it has caught up with `watermark` and has the state of the input's keys.
    pub(super) fn push(&mut self, input: ShardInput, watermark: Time) -> Result<S::Output> {
        let mut out = S::Output::default();
        self.catch_up(watermark)?;
        if !self.runs.is_empty() {
            let computed =
                input.hashes.is_none().then(|| self.common.input_hashes(input.input, input.rows)).transpose()?;
            let hashes = input.hashes.or(computed.as_deref().map(Vec::as_slice)).unwrap_or_default();
            for run in &mut self.runs {
                run.take(hashes)?.iter().try_for_each(|state| self.shard.restore(state))?;
            }
        }
        self.is_vacant = false;
        self.shard.push(input, &mut out)?;
        self.measure();
        Ok(out)
    }

    /// Passes on a watermark at which nothing is due.
    pub(super) fn catch_up(&mut self, watermark: Time) -> Result<()> {
        if watermark > self.watermark {
            self.watermark = watermark;
            self.shard.advance(watermark, &mut S::Output::default())?;
        }
        Ok(())
    }

    /// Loads what is due at `watermark`, and has the shard emit it.
    pub(super) fn advance(&mut self, watermark: Time) -> Result<S::Output> {
        while let Some(due) = self.blocks.next_due().filter(|&due| due <= watermark) {
            self.load_blocks(due)?;
        }
        for run in &mut self.runs {
            for state in run.take_due(watermark)? {
                self.is_vacant = false;
                self.shard.restore(&state)?;
            }
        }
        let mut out = S::Output::default();
        self.watermark = self.watermark.max(watermark);
        self.shard.advance(self.watermark, &mut out)?;
        if self.shard.is_sparse() {
            let state = self.shard.export()?;
            self.replace_shard(&state)?;
        }
        self.measure();
        Ok(out)
    }

    pub(super) fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        self.is_vacant = false;
        self.shard.restore(state)?;
        self.measure();
        Ok(())
    }

    fn load_blocks(&mut self, due: Time) -> Result<()> {
        self.is_vacant = false;
        self.blocks.take(due, |state| self.shard.restore(state))
    }

    fn load_runs(&mut self) -> Result<()> {
        for run in std::mem::take(&mut self.runs) {
            run.scan()?.iter().try_for_each(|state| self.restore(state))?;
        }
        Ok(())
    }

    fn replace_shard(&mut self, state: &[RecordBatch]) -> Result<()> {
        self.shard = self.shard.emptied(&self.common.plan)?;
        self.start_shard()?;
        state.iter().filter(|state| state.num_rows() > 0).try_for_each(|state| self.restore(state))
    }

    /// Returns whether the shard has outgrown its size. Of state that is read by time, only what is due at once counts.
    pub(super) fn is_oversized(&self) -> bool {
        match self.common.layout.access {
            Access::ByKey => self.bytes() > self.split_at,
            Access::ByTime => !self.is_vacant && self.shard.divisible_bytes() >= self.split_at,
        }
    }

    /// Hands all the state to `visit`, a bounded part at a time. The rows of one key may come in several parts.
    pub(super) fn scan(&mut self, mut visit: impl FnMut(RecordBatch) -> Result<()>) -> Result<()> {
        let exported = self.shard.export()?;
        exported.into_iter().filter(|state| state.num_rows() > 0).try_for_each(&mut visit)?;
        self.blocks.scan().try_for_each(|state| visit(state?))?;
        self.runs.iter().try_for_each(|run| run.scan()?.into_iter().try_for_each(&mut visit))
    }

    /// Returns about how much memory a spill would free. It is 0 unless that is worth copying what has to stay.
    pub(super) fn spillable_bytes(&self) -> usize {
        let Layout { access, is_keyed, .. } = self.common.layout;
        // Without keys, the next row would need all of the state back.
        let can_spill = !self.is_vacant && (is_keyed || access == Access::ByTime);
        let bytes = self.shard.bytes().saturating_sub(self.pinned);
        if can_spill && bytes > self.pinned / 2 { bytes } else { 0 }
    }

    /// Returns the memory that the shard needs however much it spills. That includes rows that must come back at once.
    pub(super) fn pinned_bytes(&self) -> usize {
        let lump = self
            .blocks
            .largest()
            .map(|(_, bytes)| bytes)
            .filter(|&bytes| bytes > 2 * self.common.context.shard_bytes());
        self.memory_bytes().saturating_sub(self.spillable_bytes()) + lump.unwrap_or(0)
    }

    /// Merges what is on the disk, if a later read of it would be too large or too slow. The merged state is in memory.
    pub(super) fn consolidate(&mut self) -> Result<()> {
        if self.runs.len() >= MAX_RUNS {
            self.load_runs()?;
        } else if self.common.layout.merges_rows
            && let Some((due, bytes)) = self.blocks.largest()
            && bytes > self.common.context.shard_bytes()
        {
            self.load_blocks(due)?;
        }
        self.measure();
        Ok(())
    }

    /// Moves the state to the disk, except for what must stay. Returns false if the disk refuses, and nothing has moved.
    pub(super) fn spill(&mut self) -> Result<bool> {
        let Common { layout, context, .. } = &*self.common;
        let mut leaving = Vec::new();
        let mut staying = Vec::new();
        for state in self.shard.export()?.into_iter().filter(|state| state.num_rows() > 0) {
            let mut dues = self.shard.due_times(&state)?;
            // State that would have to come back all at once saves nothing by leaving.
            let is_one_lump = layout.merges_rows
                && dues.iter().all(|&due| due == dues[0])
                && rows::bytes(&state) > 2 * context.shard_bytes();
            if is_one_lump {
                staying.push(state);
            } else if dues.contains(&NO_WATERMARK) {
                let is =
                    |stays: bool| BooleanArray::from_iter(dues.iter().map(|&due| Some((due == NO_WATERMARK) == stays)));
                staying.push(filter_record_batch(&state, &is(true))?);
                let rest = filter_record_batch(&state, &is(false))?;
                dues.retain(|&due| due != NO_WATERMARK);
                leaving.extend((!dues.is_empty()).then_some((rest, dues)));
            } else {
                leaving.push((state, dues));
            }
        }
        let is_written = match layout.access {
            _ if leaving.is_empty() => true,
            Access::ByTime => self.blocks.write(&leaving, context)?,
            Access::ByKey => {
                let hashes =
                    leaving.iter().map(|(state, _)| self.common.state_hashes(state)).collect::<Result<Vec<_>>>()?;
                Run::write(&leaving, &hashes, context)?.map(|run| self.runs.push(run)).is_some()
            }
        };
        if is_written {
            if !leaving.is_empty() || staying.is_empty() {
                self.replace_shard(&staying)?;
            }
            self.pinned = if staying.is_empty() { 0 } else { self.shard.bytes() };
            self.measure();
        }
        Ok(is_written)
    }
}
