//! Emitting what is due at one time in waves of shards, with pauses between them.
//!
//! The results of one window can be larger than the memory, so they must reach the log while the window is still closing.
//! The shards close in the order of their key groups. A key group therefore says exactly which results have been emitted,
//! however the state is split, and a recovery can go on from there.

use super::{KeyedState, Shard, keyed::SharedSlot};
use crate::{Result, time::Time};

/// A place in the closing of windows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pause {
    /// The end of the first window that has not been emitted in full.
    pub end: Time,
    /// The key groups before this one have emitted their results of that window.
    pub key_group: u32,
}

impl<S: Shard> KeyedState<S> {
    /// Returns how much an operator may emit before it should pause.
    pub(crate) fn output_bytes(&self) -> usize {
        (self.common.context.limit() / 16).min(8 << 20)
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.pause.is_some()
    }

    pub(super) fn due_slots(&self, end: Time) -> impl Iterator<Item = &SharedSlot<S>> {
        self.slots.iter().filter(move |slot| slot.lock().next_due().is_some_and(|due| due <= end))
    }

    /// Notes that the operator stops before the rest of what is due at `end`.
    pub(crate) fn pause_at(&mut self, end: Time) {
        let key_group = self.due_slots(end).next().map_or(0, |slot| slot.lock().key_groups.start);
        self.pause = Some(Pause { end, key_group });
    }

    /// Has the next few shards emit what is due at `end`, which must be the first time at which anything is. Returns
    /// `None` if the gate is in the way.
    pub(crate) fn close_wave(&mut self, end: Time) -> Result<Option<Vec<S::Output>>> {
        let is_before_gate = |gate: Option<Pause>, key_group| gate.is_none_or(|gate| Pause { end, key_group } < gate);
        if let Some(gate) = self.gate.filter(|gate| gate.end == end) {
            let straddles = |slot: &SharedSlot<S>| {
                let groups = &slot.lock().key_groups;
                groups.start < gate.key_group && gate.key_group < groups.end
            };
            while let Some(index) = self.slots.iter().position(straddles).filter(|_| self.common.layout.is_keyed) {
                self.split(index)?;
            }
        }
        let due = self.due_slots(end).cloned();
        let wave =
            due.take_while(|slot| is_before_gate(self.gate, slot.lock().key_groups.start)).take(self.wave_size());
        let wave = Vec::from_iter(wave);
        if wave.is_empty() {
            return Ok(None);
        }
        self.pause = None;
        let outputs = self.for_each(wave.clone(), move |slot| slot.advance(end))?;
        // A window that overlaps the next keeps what it has loaded, so that must leave again.
        if self.should_spill() {
            self.spill(&wave)?;
        }
        Ok(Some(outputs))
    }

    /// Closes all before `pause` without emitting it, and stops there.
    pub(super) fn skip_to(&mut self, pause: Pause) -> Result<()> {
        self.advance(pause.end - 1, &mut |_| Ok(()))?;
        self.gate = Some(pause);
        while self.close_wave(pause.end)?.is_some() {}
        self.gate = None;
        self.pause = Some(pause);
        Ok(())
    }
}
