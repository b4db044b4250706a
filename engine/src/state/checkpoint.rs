//! Checkpoints of a keyed state, and its recovery from them.
//!
//! A checkpoint stores the changelog, and rewrites a few shards in turn, as many as the changelog has paid for. So its
//! cost follows the input, and the input that a recovery replays stays within about twice the size of the state.

use std::{collections::VecDeque, sync::Arc};

use arrow::array::RecordBatch;

use super::{
    Access, KeyedState, Pause, Shard, State,
    changelog::Changelog,
    hash::KEY_GROUPS,
    piece::{PIECE_BYTES, Piece, PieceKind, StoredShard, StoredState, park},
    slot::Slot,
};
use crate::{Error, Result, rows, time::Time};

/// A stored piece costs about this much beyond its rows, so many small changes also lead to a rewrite.
const PIECE_OVERHEAD: usize = 4096;
/// Everything is rewritten once the stored state is this many times the live one, as after a large window has closed.
const MAX_STORED_RATIO: usize = 4;

/// How much of the state to write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// All of it, as a copy that no checkpoint builds on.
    Copy,
    /// All of it, as a checkpoint.
    Full,
    /// What is new since the last checkpoint, which must have been stored.
    Changes,
}

/// What a keyed state knows of its checkpoints.
#[derive(Default)]
pub(super) struct History {
    /// The last epoch that has ended.
    epoch: u64,
    /// There is no changelog before the first checkpoint, or if it would be larger than the state.
    changelog: Option<Changelog>,
    /// The epoch and the size of each stored changelog that some shard still needs.
    stored_input: VecDeque<(u64, usize)>,
    stored_input_bytes: usize,
    /// How many bytes of shards may be rewritten.
    credit: usize,
}

impl History {
    fn add_stored_input(&mut self, epoch: u64, bytes: usize) {
        self.stored_input.push_back((epoch, bytes));
        self.stored_input_bytes += bytes;
        self.credit += bytes / 2;
    }
}

impl<S: Shard> KeyedState<S> {
    /// Adds input that has just been applied to the changelog, if there is one.
    pub(super) fn record(&mut self, input: usize, rows: &RecordBatch) -> Result<()> {
        let Some(mut changelog) = self.history.changelog.take() else { return Ok(()) };
        // A changelog that fits nowhere is given up too, since the next checkpoint can do without it.
        if changelog.bytes() <= self.sum(Slot::bytes)
            && changelog.record(input, self.watermark, rows, &self.common.context).is_ok()
        {
            self.history.changelog = Some(changelog);
        }
        Ok(())
    }

    /// Returns the indices of the slots that an incremental checkpoint rewrites, which are the oldest. The slots that
    /// have come from one stored shard are rewritten together.
    fn choose_rewrites(&mut self) -> Vec<usize> {
        let all = Vec::from_iter(0..self.slots.len());
        let stored_bytes = self.history.stored_input_bytes + self.sum(|slot| slot.stored.map_or(0, |(_, bytes)| bytes));
        if stored_bytes > MAX_STORED_RATIO * self.sum(Slot::bytes) {
            return all;
        }
        let stored = |index: &usize| self.slots[*index].lock().stored.map(|(stored, _)| stored);
        let mut shards = Vec::from_iter(all.chunk_by(|a, b| stored(a) == stored(b)));
        shards.sort_by_cached_key(|slots| stored(&slots[0]).map(|stored| stored.epoch));
        let credit = &mut self.history.credit;
        let is_paid = |slots: &&[usize]| {
            let bytes = slots.iter().map(|&index| self.slots[index].lock().bytes()).sum();
            credit.checked_sub(bytes).map(|left| *credit = left).is_some()
        };
        shards.into_iter().take_while(is_paid).flatten().copied().collect()
    }

    /// Returns the rows of the slots with these indices, as they are at the end of `epoch`.
    fn write_shards(&self, indices: &[usize], epoch: u64) -> Result<Vec<Piece>> {
        let watermark = self.watermark;
        let mut pieces = Vec::new();
        for wave in indices.chunks(self.wave_size()) {
            let context = self.common.context.clone();
            let write = move |slot: &mut Slot<S>| {
                let kind = PieceKind::State { first_key_group: slot.key_groups.start, epoch };
                let mut pieces = Vec::new();
                slot.catch_up(watermark)?;
                slot.scan(|state| park(&state, kind, &context).map(|parked| pieces.extend(parked)))?;
                Ok(pieces)
            };
            let slots = wave.iter().map(|&index| Arc::clone(&self.slots[index])).collect();
            pieces.extend(self.for_each(slots, write)?.into_iter().flatten());
        }
        Ok(pieces)
    }

    /// Describes the rows of `slot`, as they are written at the end of `epoch`.
    fn stored_shard(&self, slot: &Slot<S>, epoch: u64) -> StoredShard {
        StoredShard { first_key_group: slot.key_groups.start, epoch, watermark: slot.watermark.max(self.watermark) }
    }

    fn copy(&self) -> Result<StoredState> {
        let epoch = self.history.epoch;
        let shards = self.slots.iter().map(|slot| self.stored_shard(&slot.lock(), epoch)).collect();
        Ok(StoredState {
            epoch,
            shards,
            pause: self.pause,
            pieces: self.write_shards(&Vec::from_iter(0..self.slots.len()), epoch)?,
        })
    }

    fn checkpoint(&mut self, is_full: bool) -> Result<StoredState> {
        let context = self.common.context.clone();
        let changelog = self.history.changelog.take().filter(|_| !is_full);
        self.history.epoch += 1;
        let epoch = self.history.epoch;
        let mut rewritten = Vec::from_iter(0..self.slots.len());
        let mut pieces = Vec::new();
        if let Some(changelog) = changelog {
            if changelog.bytes() > 0 {
                self.history.add_stored_input(epoch, changelog.bytes() + PIECE_OVERHEAD);
            }
            rewritten = self.choose_rewrites();
            if rewritten.len() < self.slots.len() {
                pieces = changelog.into_pieces(&context)?;
            }
        }
        pieces.extend(self.write_shards(&rewritten, epoch)?);
        for &index in &rewritten {
            let mut slot = self.slots[index].lock();
            slot.stored = Some((self.stored_shard(&slot, epoch), slot.bytes()));
        }
        let mut shards = Vec::from_iter(self.slots.iter().filter_map(|slot| Some(slot.lock().stored?.0)));
        shards.dedup();
        let oldest = shards.iter().map(|shard| shard.epoch).min().unwrap_or(epoch);
        while let Some((_, bytes)) = self.history.stored_input.pop_front_if(|(epoch, _)| *epoch <= oldest) {
            self.history.stored_input_bytes -= bytes;
        }
        if oldest == epoch {
            self.history.credit = 0;
        }
        self.history.changelog = Some(Changelog::new(epoch + 1, &context));
        Ok(StoredState { epoch, shards, pause: self.pause, pieces })
    }

    /// Starts an empty slot for each stored shard.
    fn start_slots(&mut self, shards: &[StoredShard]) -> Result<()> {
        let ends = shards.iter().skip(1).map(|next| next.first_key_group).chain([KEY_GROUPS]);
        let mut slots = Vec::new();
        for (&stored, end) in shards.iter().zip(ends) {
            let first = slots.last().map_or(0, |last: &Slot<S>| last.key_groups.end);
            if stored.first_key_group != first || end <= first || end > KEY_GROUPS {
                return Err(Error::invalid("the shards of the state do not cover the key groups"));
            }
            let split_at =
                if shards.len() == 1 { self.slots[0].lock().split_at } else { self.common.context.shard_bytes() };
            let mut slot = Slot::new(&self.common, first..end, stored.watermark, split_at)?;
            slot.stored = Some((stored, 0));
            slot.recovered_epoch = stored.epoch;
            slots.push(slot);
        }
        self.splice(0..self.slots.len(), slots);
        Ok(())
    }

    /// Loads the rows of the stored shards.
    fn restore_shards(&mut self, pieces: &[Piece]) -> Result<()> {
        let shard_of = |piece: &Piece| match piece.kind {
            PieceKind::State { first_key_group, .. } => Some(first_key_group),
            PieceKind::Input { .. } => None,
        };
        let mut pieces = Vec::from_iter(pieces.iter().filter(|piece| shard_of(piece).is_some()));
        pieces.sort_by_key(|piece| shard_of(piece));
        for shard in pieces.chunk_by(|a, b| shard_of(a) == shard_of(b)) {
            for piece in shard {
                let state = piece.rows.load()?;
                for state in rows::slices(&state, rows::rows_within(&state, PIECE_BYTES)) {
                    self.restore_rows(&state)?;
                    // The rows of a key that is looked up must not be spilled before they are all there.
                    if self.common.layout.access == Access::ByTime {
                        self.rebalance()?;
                    }
                }
            }
            self.rebalance()?;
        }
        for slot in &self.slots {
            let slot = &mut *slot.lock();
            slot.stored = slot.stored.map(|(stored, _)| (stored, slot.bytes()));
        }
        Ok(())
    }
}

impl<S: Shard> State for KeyedState<S> {
    fn bytes(&self) -> usize {
        self.sum(Slot::bytes)
    }

    fn memory_bytes(&self) -> usize {
        self.sum(Slot::memory_bytes)
    }

    fn pinned_bytes(&self) -> usize {
        self.sum(Slot::pinned_bytes)
    }

    fn next_close(&self) -> Option<Time> {
        self.earliest(Slot::next_close)
    }

    fn next_stop(&self) -> Option<Time> {
        self.earliest(Slot::next_stop).filter(|_| self.common.layout.emits_when_due)
    }

    fn pause(&self) -> Option<Pause> {
        self.pause
    }

    fn can_resume(&self) -> bool {
        self.pause.is_some_and(|pause| self.gate.is_none_or(|gate| pause < gate))
    }

    fn set_gate(&mut self, gate: Option<Pause>) {
        self.gate = gate;
    }

    fn spill_if_needed(&mut self) -> Result<()> {
        self.relieve()
    }

    fn waits_for_disk(&self) -> bool {
        self.is_refused
    }

    fn write(&mut self, extent: Extent) -> Result<StoredState> {
        match extent {
            Extent::Copy => self.copy(),
            Extent::Full | Extent::Changes => self.checkpoint(extent == Extent::Full),
        }
    }

    fn recover(&mut self, stored: &StoredState, watermark: Time, is_checkpoint: bool) -> Result<()> {
        let whole = [StoredShard { first_key_group: 0, epoch: stored.epoch, watermark }];
        self.start_slots(if stored.shards.is_empty() { &whole } else { &stored.shards })?;
        self.restore_shards(&stored.pieces)?;
        for piece in &stored.pieces {
            if let PieceKind::Input { input, epoch, watermark } = piece.kind {
                let rows = piece.rows.load()?;
                self.advance(watermark, &mut |_| Ok(()))?;
                self.apply(input as usize, &rows, epoch, &mut |_| Ok(()))?;
                self.rebalance()?;
                self.history.add_stored_input(epoch, rows::bytes(&rows) + PIECE_OVERHEAD);
            }
        }
        match stored.pause {
            Some(pause) => self.skip_to(pause)?,
            None if stored.shards.iter().any(|shard| shard.epoch < stored.epoch) => {
                self.advance(watermark, &mut |_| Ok(()))?
            }
            None => self.watermark = watermark,
        }
        self.history.epoch = stored.epoch;
        self.history.credit = 0;
        self.history.changelog = is_checkpoint.then(|| Changelog::new(stored.epoch + 1, &self.common.context));
        Ok(())
    }
}
