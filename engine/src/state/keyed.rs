//! An operator's state in shards: routing rows to them, running them side by side, splitting and spilling them.

use std::{cmp::Reverse, sync::Arc};

use arrow::array::RecordBatch;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::{
    Access, Pause, Recipe, Shard, ShardInput,
    checkpoint::History,
    context::{Reservation, StateContext},
    hash::{KEY_GROUPS, key_group},
    slot::{Common, Slot},
};
use crate::{
    Result, parallel, rows,
    time::{NO_WATERMARK, Time},
};

/// A state up to this size fits in a core's cache, and is not worth splitting for speed.
const CACHED_BYTES: usize = 2 << 20;
const FIRST_SHARDS: u32 = 16;
const LATER_SHARDS: u32 = 4;
/// A batch of this many rows is worth sharing among threads.
const HEAVY_ROWS: usize = 4096;

pub(super) type SharedSlot<S> = Arc<Mutex<Slot<S>>>;

/// What one shard has made of its part of a batch.
pub(crate) struct Part<T> {
    /// The rows of the batch that went to the shard, or `None` if all did.
    pub(crate) rows: Option<Vec<u32>>,
    pub(crate) output: T,
}

/// Takes the outputs of some shards.
type Emit<'a, T> = &'a mut dyn FnMut(Vec<T>) -> Result<()>;

/// The state of one operator.
pub(crate) struct KeyedState<S: Shard> {
    pub(super) common: Arc<Common<S>>,
    /// The slots, in the order of their key groups. Each is locked only by the one thread that works on it.
    pub(super) slots: Vec<SharedSlot<S>>,
    /// The index of the slot of each key group. It is empty while there is one slot.
    directory: Vec<u16>,
    pub(super) watermark: Time,
    /// Where the operator has paused in closing windows, and the place that a replay must not pass.
    pub(super) pause: Option<Pause>,
    pub(super) gate: Option<Pause>,
    /// Whether the disk refused the last attempt to spill.
    pub(super) is_refused: bool,
    pub(super) history: History,
    _user: Reservation,
}

impl<S: Shard> KeyedState<S> {
    pub(crate) fn new(plan: Arc<S::Plan>, context: &StateContext) -> Result<Self> {
        let common = Arc::new(Common {
            layout: S::layout(&plan),
            plan,
            context: context.clone(),
            hashes: context.share(Recipe::KeyHashes),
        });
        let slot = Slot::new(&common, 0..KEY_GROUPS, NO_WATERMARK, context.shard_bytes().min(context.limit() / 8))?;
        Ok(Self {
            common,
            slots: vec![Arc::new(Mutex::new(slot))],
            directory: Vec::new(),
            watermark: NO_WATERMARK,
            pause: None,
            gate: None,
            is_refused: false,
            history: History::default(),
            _user: context.reserve(true),
        })
    }

    /// Returns the part of each shard that is in memory.
    pub(crate) fn shards(&self) -> impl Iterator<Item = MappedMutexGuard<'_, S>> {
        self.slots.iter().map(|slot| MutexGuard::map(slot.lock(), |slot| &mut slot.shard))
    }

    pub(super) fn sum(&self, bytes: impl Fn(&Slot<S>) -> usize) -> usize {
        self.slots.iter().map(|slot| bytes(&slot.lock())).sum()
    }

    pub(super) fn earliest(&self, time: impl Fn(&Slot<S>) -> Option<Time>) -> Option<Time> {
        self.slots.iter().filter_map(|slot| time(&slot.lock())).min()
    }

    pub(crate) fn watermark(&self) -> Time {
        self.watermark
    }

    /// Hands each of `rows` to the shard of its key, and the shards' outputs to `emit`.
    pub(crate) fn push(&mut self, input: usize, rows: &RecordBatch, emit: Emit<Part<S::Output>>) -> Result<()> {
        if rows.num_rows() == 0 {
            return Ok(());
        }
        if self.gains_from_shards(rows.num_rows()) {
            self.split(0)?;
        }
        self.apply(input, rows, u64::MAX, emit)?;
        self.record(input, rows)?;
        self.rebalance()
    }

    /// Returns whether a batch of `count` rows would be quicker if the only shard were split. Each shard has a fixed cost
    /// for a batch, so a state that gets small batches is split only for its size.
    fn gains_from_shards(&self, count: usize) -> bool {
        let [only] = &self.slots[..] else { return false };
        // A row that needs its key's state costs far more than routing it, so threads gain even on a small state.
        let is_costly =
            self.common.layout.access == Access::ByKey || only.lock().shard.divisible_bytes() >= CACHED_BYTES;
        count >= HEAVY_ROWS && is_costly
    }

    /// Pushes rows of this `epoch` to the shards that have not had them yet.
    pub(super) fn apply(
        &mut self,
        input: usize,
        rows: &RecordBatch,
        epoch: u64,
        emit: Emit<Part<S::Output>>,
    ) -> Result<()> {
        let watermark = self.watermark;
        let is_new = |slot: &SharedSlot<S>| slot.lock().recovered_epoch < epoch;
        let parts = if let [only] = &self.slots[..] {
            let push = || only.lock().push(ShardInput { input, rows, hashes: None }, watermark);
            Vec::from_iter(is_new(only).then(push).transpose()?.map(|output| Part { rows: None, output }))
        } else {
            let hashes = self.common.input_hashes(input, rows)?;
            let mut shares = self.route(&hashes);
            shares.retain(|(slot, _)| is_new(slot));
            let is_heavy = rows.num_rows() >= HEAVY_ROWS;
            let rows = rows.clone();
            parallel::map(self.common.context.helpers(), shares, is_heavy, move |(slot, share)| {
                let own_hashes = Vec::from_iter(share.iter().map(|&row| hashes[row as usize]));
                let own = ShardInput { input, rows: &rows::take(&rows, share.clone())?, hashes: Some(&own_hashes) };
                Ok(Part { output: slot.lock().push(own, watermark)?, rows: Some(share) })
            })?
        };
        emit(parts)?;
        loop {
            let unfinished = Vec::from_iter(self.slots.iter().filter(|slot| slot.lock().shard.has_more()).cloned());
            if unfinished.is_empty() {
                return Ok(());
            }
            for wave in unfinished.chunks(self.common.context.threads()) {
                emit(self.for_each(wave.to_vec(), |slot| {
                    let mut output = S::Output::default();
                    slot.shard.resume(&mut output).map(|()| Part { rows: None, output })
                })?)?;
            }
        }
    }

    /// Returns each slot that has any of the rows with these hashes, and its rows.
    fn route(&self, hashes: &[u64]) -> Vec<(SharedSlot<S>, Vec<u32>)> {
        let mut shares = vec![Vec::new(); self.slots.len()];
        let expected = hashes.len() / self.slots.len();
        for (row, &hash) in (0..).zip(hashes) {
            let share = &mut shares[usize::from(self.directory[key_group(hash) as usize])];
            if share.is_empty() {
                share.reserve(expected + expected / 4);
            }
            share.push(row);
        }
        let shares = self.slots.iter().zip(shares).filter(|(_, share)| !share.is_empty());
        shares.map(|(slot, share)| (Arc::clone(slot), share)).collect()
    }

    pub(super) fn for_each<R: Send + 'static>(
        &self,
        slots: Vec<SharedSlot<S>>,
        work: impl Fn(&mut Slot<S>) -> Result<R> + Send + Sync + 'static,
    ) -> Result<Vec<R>> {
        let is_heavy = slots.len() > 1 && slots.iter().any(|slot| slot.lock().bytes() > CACHED_BYTES / 2);
        parallel::map(self.common.context.helpers(), slots, is_heavy, move |slot| work(&mut slot.lock()))
    }

    /// Returns how many shards may be loaded or copied at once. Each then takes about three times its size.
    pub(super) fn wave_size(&self) -> usize {
        let context = &self.common.context;
        (2 * context.threads()).min(context.limit() / 8 / context.shard_bytes()).max(1)
    }

    /// Has the shards emit what is due at `goal`. If much of that is on the disk, it is emitted in several steps.
    pub(crate) fn advance(&mut self, goal: Time, emit: Emit<S::Output>) -> Result<()> {
        while let Some(first) = self.earliest(Slot::next_due).filter(|&first| first <= goal) {
            let mut stop = self.earliest(Slot::next_stop).map_or(goal, |stop| stop.clamp(first, goal));
            if self.slots.len() > 1 && self.common.layout.access == Access::ByTime {
                stop = first;
                while let Some(outputs) = self.close_wave(stop)? {
                    emit(outputs)?;
                }
            } else {
                let due = self.due_slots(stop).cloned().collect();
                emit(self.for_each(due, move |slot| slot.advance(stop))?)?;
            }
            self.watermark = self.watermark.max(stop);
            self.rebalance()?;
        }
        self.watermark = self.watermark.max(goal);
        Ok(())
    }

    /// Adds exported rows to the shards of their keys.
    pub(super) fn restore_rows(&mut self, state: &RecordBatch) -> Result<()> {
        if let [only] = &self.slots[..] {
            return only.lock().restore(state);
        }
        let shares = self.route(&self.common.state_hashes(state)?);
        let is_heavy = state.num_rows() >= HEAVY_ROWS;
        let state = state.clone();
        let restore = move |(slot, share): (SharedSlot<S>, Vec<u32>)| match share.len() == state.num_rows() {
            true => slot.lock().restore(&state),
            false => slot.lock().restore(&rows::take(&state, share)?),
        };
        parallel::map(self.common.context.helpers(), shares, is_heavy, restore).map(drop)
    }

    /// Replaces the slots in this range of indices.
    pub(super) fn splice(&mut self, replaced: std::ops::Range<usize>, slots: Vec<Slot<S>>) {
        self.slots.splice(replaced, slots.into_iter().map(|slot| Arc::new(Mutex::new(slot))));
        self.directory.clear();
        if self.slots.len() > 1 {
            for (index, slot) in (0..).zip(&self.slots) {
                self.directory.resize(slot.lock().key_groups.end as usize, index);
            }
        }
    }

    /// Splits the shard with this index, if it has keys and more than one key group. Returns the new shards.
    pub(super) fn split(&mut self, index: usize) -> Result<Vec<SharedSlot<S>>> {
        let parent = Arc::clone(&self.slots[index]);
        let mut parent = parent.lock();
        let groups = parent.key_groups.clone();
        if !self.common.layout.is_keyed || groups.len() == 1 {
            parent.split_at = usize::MAX;
            return Ok(Vec::new());
        }
        let width = (groups.len() as u32 / if self.slots.len() == 1 { FIRST_SHARDS } else { LATER_SHARDS }).max(1);
        let child = |first: u32| parent.child(first..first + width);
        let children = groups.step_by(width as usize).map(child).collect::<Result<Vec<_>>>()?;
        let count = children.len();
        self.splice(index..index + 1, children);
        let children = self.slots[index..index + count].to_vec();
        let may_spill = self.common.layout.access == Access::ByTime;
        parent.scan(|state| {
            self.restore_rows(&state)?;
            // Only state that is read by time can be far larger than a shard, and only that may leave in parts.
            let is_large = |child: &&SharedSlot<S>| child.lock().memory_bytes() > self.common.context.shard_bytes() / 2;
            if may_spill && self.common.context.is_over_limit() {
                self.spill(&Vec::from_iter(children.iter().filter(is_large).cloned()))?;
            }
            Ok(())
        })?;
        for child in &children {
            // A child that is still large has a few large keys, which another split would not part either.
            let mut child = child.lock();
            child.split_at = self.common.context.shard_bytes().max(2 * child.memory_bytes());
        }
        Ok(children)
    }

    /// Splits the shards that have grown too large, and spills if memory is short.
    pub(crate) fn rebalance(&mut self) -> Result<()> {
        self.split_oversized()?;
        self.relieve()
    }

    fn split_oversized(&mut self) -> Result<()> {
        while let Some(index) = self.slots.iter().position(|slot| slot.lock().is_oversized()) {
            let children = self.split(index)?;
            // Only the children are spilled: spilling another shard can load it, and so cause a further split.
            if self.should_spill() {
                self.spill(&children)?;
            }
        }
        Ok(())
    }

    /// Spills the largest shards until memory has some room again, or until this state is within its fair share.
    pub(super) fn relieve(&mut self) -> Result<()> {
        self.is_refused = false;
        if self.common.context.is_over_limit() {
            while self.relieve_once()? {
                self.split_oversized()?;
            }
        }
        Ok(())
    }

    pub(super) fn should_spill(&self) -> bool {
        let context = &self.common.context;
        context.used_bytes() > context.limit() - context.limit() / 16
            && self.sum(Slot::memory_bytes) > context.fair_share()
    }

    /// Spills a wave of the largest shards, if that is called for. Returns whether it is worth trying again.
    fn relieve_once(&mut self) -> Result<bool> {
        if !self.should_spill() {
            return Ok(false);
        }
        let mut largest = Vec::from_iter(self.slots.iter().filter(|slot| slot.lock().spillable_bytes() > 0).cloned());
        largest.sort_by_cached_key(|slot| Reverse(slot.lock().spillable_bytes()));
        largest.truncate(self.wave_size());
        self.is_refused = !self.spill(&largest)?;
        Ok(!largest.is_empty() && !self.is_refused)
    }

    /// Spills `slots`, except those that turn out to need a split first. Returns false if the disk refuses.
    pub(super) fn spill(&self, slots: &[SharedSlot<S>]) -> Result<bool> {
        let spill = |slot: &mut Slot<S>| {
            if slot.spillable_bytes() == 0 {
                return Ok(true);
            }
            slot.consolidate()?;
            if slot.is_oversized() { Ok(true) } else { slot.spill() }
        };
        Ok(self.for_each(slots.to_vec(), spill)?.into_iter().all(|is_written| is_written))
    }
}
