//! The rows and the states that each key keeps, and which of them the frames of a batch cover.
//!
//! A batch reads only the rows that enter or leave a frame. All others are in each of its frames, and states stand for
//! them. A frame without a start has one such state, the key's summary. A long sliding frame has two stacks: each of its
//! older rows has the state of itself and of all the older rows after it, and the summary covers the newer rows. Once the
//! older rows have left, the newer ones take their place. No aggregate has to be able to subtract.

use super::{calls::OverPlan, distinct::Movement, evaluation::Span, frame::Timed};
use crate::{
    state::{Lists, NO_SLOT, RowStore},
    time::{NO_WATERMARK, Time},
};

/// Reading this many rows again is about as quick as keeping states for them.
const MIN_STACKED_ROWS: usize = 16;

#[derive(Clone, Copy)]
pub(super) struct KeptRow {
    pub(super) time: Time,
    /// The slot of the row's arguments.
    pub(super) slot: u32,
    /// The slot of the row's state, if it is one of the older rows.
    suffix: u32,
}

impl KeptRow {
    pub(super) fn new(time: Time, slot: u32) -> Self {
        Self { time, slot, suffix: NO_SLOT }
    }
}

impl Timed for KeptRow {
    fn time(&self) -> Time {
        self.time
    }
}

#[derive(Clone, Copy)]
pub(super) struct KeyState {
    pub(super) last_time: Time,
    /// The slot of the key's summary.
    pub(super) summary: u32,
    /// How many of the kept rows have been in a frame.
    entered: u32,
    /// How many of those are the older rows.
    stacked: u32,
}

impl KeyState {
    pub(super) const NEW: Self = Self { last_time: NO_WATERMARK, summary: NO_SLOT, entered: 0, stacked: 0 };
}

#[derive(Default)]
pub(super) struct Frames {
    pub(super) keys: Vec<KeyState>,
    /// Two rows are inline, since `lag` holds the previous row and the new one.
    pub(super) kept: Lists<KeptRow, 2>,
    /// The rows of one key, if none outlasts its batch. Their slots are then their indices in the input.
    passing: Vec<KeptRow>,
    pub(super) rows: RowStore,
    pub(super) states: RowStore,
}

/// What a batch must read, compute and free.
#[derive(Default)]
pub(super) struct Work {
    /// The slots of the rows and of the states to copy. Spans count among these.
    pub(super) rows: Vec<u32>,
    pub(super) states: Vec<u32>,
    pub(super) frames: Vec<Span>,
    pub(super) frame_of: Vec<u32>,
    /// The slots of the states to write, and what each stands for: a span, or the index of a frame.
    pub(super) written: Vec<u32>,
    pub(super) written_spans: Vec<Span>,
    pub(super) written_frames: Vec<u32>,
    pub(super) movements: Vec<Movement>,
    pub(super) freed_rows: Vec<u32>,
    pub(super) freed_states: Vec<u32>,
}

impl Work {
    /// Returns the work for a batch of `count` rows, with room for what most batches need.
    pub(super) fn for_rows(count: usize) -> Self {
        Self {
            rows: Vec::with_capacity(count),
            frames: Vec::with_capacity(count),
            frame_of: vec![0; count],
            freed_rows: Vec::with_capacity(count),
            ..Self::default()
        }
    }

    /// Returns the index that the state in `slot` will have among the copies.
    fn copy_state(&mut self, slot: u32) -> u32 {
        if slot == NO_SLOT {
            return NO_SLOT;
        }
        self.states.push(slot);
        self.states.len() as u32 - 1
    }

    /// Has the state of `span` written to `slot`, which is taken from `states` if it is none yet.
    fn write(&mut self, slot: &mut u32, span: Span, states: &mut RowStore) {
        if *slot == NO_SLOT {
            *slot = states.reserve();
        }
        self.written.push(*slot);
        self.written_spans.push(span);
    }

    fn free_state(&mut self, slot: u32) {
        if slot != NO_SLOT {
            self.freed_states.push(slot);
        }
    }

    fn free_rows(&mut self, rows: &[KeptRow]) {
        for row in rows {
            self.freed_rows.push(row.slot);
            self.free_state(row.suffix);
        }
    }
}

impl Frames {
    pub(super) fn bytes(&self) -> usize {
        size_of::<KeyState>() * self.keys.capacity() + self.kept.bytes() + self.rows.bytes() + self.states.bytes()
    }

    /// Forgets all that `key` keeps.
    pub(super) fn clear(&mut self, key: u32, work: &mut Work) {
        work.free_rows(&self.kept[key]);
        self.kept.clear(key);
        work.free_state(std::mem::replace(&mut self.keys[key as usize], KeyState::NEW).summary);
    }

    pub(super) fn free(&mut self, work: &Work) {
        self.rows.remove(&work.freed_rows);
        self.states.remove(&work.freed_states);
    }

    /// Adds rows of the input to `key`, each with its index there, and notes their frames in `work`.
    #[inline]
    pub(super) fn add(
        &mut self,
        plan: &OverPlan,
        key: u32,
        new_rows: impl Iterator<Item = (u32, KeptRow)> + Clone,
        restarts: bool,
        work: &mut Work,
    ) {
        let frame = plan.factory.frame;
        if restarts {
            self.clear(key, work);
        }
        let first_new = if plan.keeps_rows { self.kept[key].len() } else { 0 };
        let rows = if plan.keeps_rows {
            new_rows.clone().for_each(|(_, row)| self.kept.push(key, row));
            &mut self.kept[key]
        } else {
            self.passing.clear();
            self.passing.extend(new_rows.clone().map(|(_, row)| row));
            &mut self.passing[..]
        };
        let state = &mut self.keys[key as usize];
        let entered = state.entered as usize;
        let end = frame.of(rows, rows.len() - 1).end;
        let leaving = frame.first_needed(rows).min(end);

        // The rows that states stand for are left out of the copies.
        let has_stacks = leaving < state.stacked as usize;
        let skipped = if has_stacks { leaving..entered } else { end..end };
        let first = work.rows.len();
        for copied in [&rows[..skipped.start], &rows[skipped.end..end]] {
            copied.iter().for_each(|row| work.rows.push(row.slot));
        }
        let summary = if has_stacks || frame.start.is_none() { work.copy_state(state.summary) } else { NO_SLOT };
        let states = [summary, if has_stacks { work.copy_state(rows[leaving].suffix) } else { NO_SLOT }];
        let mut frames = Vec::new();
        for (index, (row, _)) in (first_new..).zip(new_rows) {
            let own = frame.of(rows, index);
            let span = Span { rows: first + own.start..first + own.end - skipped.len(), states };
            if work.frames.last() != Some(&span) {
                work.frames.push(span);
            }
            work.frame_of[row as usize] = work.frames.len() as u32 - 1;
            if !plan.distinct.is_empty() {
                frames.push((row, own));
            }
        }
        let entering = first + entered - skipped.len()..work.rows.len();
        if !plan.distinct.is_empty() {
            work.movements.push(Movement { key, restarts, entering: entering.clone(), frames, leaving });
        }

        if plan.summarizes_frames {
            if state.summary == NO_SLOT {
                state.summary = self.states.reserve();
            }
            work.written.push(state.summary);
            work.written_frames.push(work.frames.len() as u32 - 1);
        } else if has_stacks || frame.start.is_none() {
            if !entering.is_empty() {
                work.write(&mut state.summary, Span { rows: entering, states: [summary, NO_SLOT] }, &mut self.states);
            }
            state.stacked = state.stacked.saturating_sub(leaving as u32);
        } else {
            work.free_state(std::mem::replace(&mut state.summary, NO_SLOT));
            let stacked = if plan.keeps_suffixes && end - leaving >= MIN_STACKED_ROWS { leaving..end } else { 0..0 };
            state.stacked = stacked.len() as u32;
            for index in stacked {
                let suffix = Span { rows: first + index..first + end, states: [NO_SLOT; 2] };
                work.write(&mut rows[index].suffix, suffix, &mut self.states);
            }
        }
        state.entered = (end - leaving) as u32;
        state.last_time = rows[rows.len() - 1].time;
        if plan.keeps_rows {
            work.free_rows(&rows[..leaving]);
            self.kept.remove(key, 0..leaving);
        }
    }
}
