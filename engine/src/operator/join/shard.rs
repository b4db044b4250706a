//! The rows that both sides of an interval join keep for some keys.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use arrow::{
    array::{ArrayRef, AsArray, BooleanArray, RecordBatch, new_null_array},
    datatypes::UInt64Type,
};

use super::{IntervalJoinFactory, MAX_PAIRS};
use crate::{
    batch::Batch,
    error::Result,
    operator::{
        Dropped, Output,
        emitted::Emitted,
        evaluate::{holds, show_row},
    },
    rows,
    state::{Access, KeyTable, Keys, Layout, Lists, RowStore, Shard, ShardInput, Timers, by_key},
    time::{NO_WATERMARK, Time},
};

/// All shards answer a push at once, so each tests fewer pairs then than when it resumes.
const FIRST_PAIRS: usize = MAX_PAIRS / 16;

#[derive(Clone, Copy)]
struct KeptRow {
    time: Time,
    slot: u32,
}

#[derive(Default)]
struct Side {
    /// The visible columns, followed by the arrival.
    rows: RowStore,
    /// The rows of each key, in the order of time.
    by_key: Lists<KeptRow>,
    /// Tells for each slot whether an outer join must emit its row if nothing matches it.
    is_unmatched: Vec<bool>,
    /// No key that can match has more rows than this in memory.
    most_rows_of_key: usize,
    /// This pair has the most spilled rows of one key, and the watermark at which the last spilled row expires.
    spilled: Option<(usize, Time)>,
}

/// A new row, and the rows of the other side that it has yet to be tested with.
struct Candidates {
    slot: u32,
    key: u32,
    others: Range<usize>,
}

/// Its input is the operator's without the late rows, in its flat form. It exports the rows of each side in that form,
/// followed by whether each has matched, and by the side.
pub(super) struct JoinShard {
    factory: Arc<IntervalJoinFactory>,
    keys: KeyTable,
    sides: [Side; 2],
    /// A key is due when its first row can match no more.
    timers: Timers,
    /// The side of the last push, and its pairs that have not been tested.
    pending: (usize, VecDeque<Candidates>),
    /// Tells for each key whether it has a NULL, and so equals nothing.
    has_null: Vec<bool>,
    /// The rows that have expired since the largest key was last sought.
    expired: usize,
}

impl JoinShard {
    pub(super) fn most_rows_of_key(&self, side: usize) -> usize {
        let Side { most_rows_of_key, spilled, .. } = self.sides[side];
        most_rows_of_key.max(spilled.map_or(0, |(most, _)| most))
    }

    fn prefetch(&self, keys: &[u32]) {
        self.sides.iter().for_each(|side| side.by_key.prefetch(keys));
        self.timers.prefetch(keys);
    }

    fn set_timer(&mut self, key: u32) {
        let expiry = |side: usize| Some(self.factory.expiry(side, self.sides[side].by_key[key].first()?.time));
        self.timers.set(key, expiry(0).into_iter().chain(expiry(1)).min());
    }

    /// Keeps the rows of `input`, and returns their keys and their slots.
    fn keep(&mut self, index: usize, input: &Batch, hashes: Option<&[u64]>) -> Result<(Vec<u32>, Vec<u32>)> {
        let keys = self.keys.intern(&Keys::with_hashes(input.keys(), input.num_rows(), hashes)?);
        let times = input.times()?;
        self.prefetch(&keys);
        let nulls = Vec::from_iter(input.keys().iter().filter_map(|key| key.logical_nulls()));
        self.has_null.resize(self.keys.id_limit(), false);
        for (row, &key) in keys.iter().enumerate() {
            self.has_null[key as usize] = nulls.iter().any(|nulls| nulls.is_null(row));
        }
        let side = &mut self.sides[index];
        let slots = side
            .rows
            .insert(&[input.data.columns(), std::slice::from_ref(input.arrival_column())].concat(), keys.len())?;
        if self.factory.sides[index].is_outer {
            for &slot in &slots {
                side.is_unmatched.resize(side.is_unmatched.len().max(slot as usize + 1), false);
                side.is_unmatched[slot as usize] = true;
            }
        }
        for run in by_key(&keys).chunk_by(|a, b| a.0 == b.0) {
            let key = run[0].0;
            let side = &mut self.sides[index];
            let earliest = run.iter().map(|&(_, row)| times[row as usize]).fold(Time::MAX, Time::min);
            let in_order = side.by_key[key].partition_point(|row| row.time <= earliest);
            for &(_, row) in run {
                side.by_key.push(key, KeptRow { time: times[row as usize], slot: slots[row as usize] });
            }
            side.by_key[key][in_order..].sort_by_key(|row| row.time);
            if !self.has_null[key as usize] {
                side.most_rows_of_key = side.most_rows_of_key.max(side.by_key[key].len());
            }
            if in_order == 0 {
                self.set_timer(key);
            }
        }
        Ok((keys, slots))
    }

    /// Returns the visible columns and the arrivals of the rows of `side` in these slots.
    fn gather(&self, side: usize, slots: &[u32]) -> Result<(RecordBatch, Vec<u64>)> {
        let (data, [arrivals]) = rows::split_last::<1>(&self.sides[side].rows.gather(slots)?)?;
        Ok((data, arrivals.as_primitive::<UInt64Type>().values().to_vec()))
    }

    /// Removes the rows of `keys` that have expired at `watermark` from the side with this `index`.
    fn expire(&mut self, index: usize, keys: &[u32], watermark: Time, out: &mut Emitted) -> Result<()> {
        let side = &mut self.sides[index];
        let mut expired = Vec::new();
        for &key in keys {
            let count = side.by_key[key].partition_point(|row| self.factory.expiry(index, row.time) <= watermark);
            expired.extend_from_slice(&side.by_key[key][..count]);
            side.by_key.remove(key, 0..count);
        }
        self.emit_unmatched(index, &expired, out)?;
        self.sides[index].rows.remove(&Vec::from_iter(expired.iter().map(|row| row.slot)));
        self.expired += expired.len();
        Ok(())
    }

    /// Tests up to `count` of the pending pairs, and emits those that meet the condition.
    fn emit_matches(&mut self, count: usize, out: &mut Emitted) -> Result<()> {
        let (side, pending) = &mut self.pending;
        let mut slots = [Vec::new(), Vec::new()];
        while slots[0].len() < count
            && let Some(next) = pending.front_mut()
        {
            let end = next.others.end.min(next.others.start + count - slots[0].len());
            let others = &self.sides[1 - *side].by_key[next.key][std::mem::replace(&mut next.others.start, end)..end];
            slots[*side].extend(std::iter::repeat_n(next.slot, others.len()));
            slots[1 - *side].extend(others.iter().map(|other| other.slot));
            pending.pop_front_if(|next| next.others.is_empty());
        }
        let count = slots[0].len();
        if count == 0 {
            return Ok(());
        }
        let (left, left_arrivals) = self.gather(0, &slots[0])?;
        let (right, right_arrivals) = self.gather(1, &slots[1])?;
        let joined = rows::batch([left.columns(), right.columns()].concat(), count)?;
        let matches = match &self.factory.condition {
            Some(condition) => holds(condition, &joined, &mut |row, error| {
                let values = show_row(joined.columns(), row);
                out.dropped(Dropped::failed(None, format!("{error}, in the pair of rows ({values})")));
            })?,
            None => vec![true; count],
        };
        for side in (0..2).filter(|&side| self.factory.sides[side].is_outer) {
            for (&slot, &matches) in slots[side].iter().zip(&matches) {
                self.sides[side].is_unmatched[slot as usize] &= !matches;
            }
        }
        // Any order will do for the pairs of equal times, as long as it does not depend on the batches.
        let arrivals = left_arrivals.iter().zip(right_arrivals).map(|(left, right)| left.rotate_left(24) ^ right);
        out.rows(Batch::derived(joined, arrivals).filter(&BooleanArray::from(matches))?)
    }

    /// Emits the unmatched ones among the `expired` rows of `side`, with NULL for the columns of the other side.
    fn emit_unmatched(&self, side: usize, expired: &[KeptRow], out: &mut Emitted) -> Result<()> {
        let is_unmatched = |row: &&KeptRow| self.sides[side].is_unmatched.get(row.slot as usize) == Some(&true);
        let mut unmatched = Vec::from_iter(expired.iter().filter(is_unmatched));
        if unmatched.is_empty() {
            return Ok(());
        }
        unmatched.sort_by_key(|row| row.time);
        let (own, arrivals) = self.gather(side, &Vec::from_iter(unmatched.iter().map(|row| row.slot)))?;
        let other_types = self.factory.sides[1 - side].columns.iter();
        let nulls: Vec<ArrayRef> = other_types.map(|data_type| new_null_array(data_type, own.num_rows())).collect();
        let columns = if side == 0 { [own.columns(), &nulls[..]] } else { [&nulls[..], own.columns()] };
        out.rows(Batch::derived(rows::batch(columns.concat(), own.num_rows())?, arrivals.into_iter()))
    }

    fn export_side(&self, index: usize) -> Result<Option<RecordBatch>> {
        let side = &self.sides[index];
        let of_key = |key: u32| side.by_key[key].iter().map(move |row| (key, row.slot, row.time));
        let (keys, slots, times): (Vec<_>, Vec<_>, Vec<_>) =
            (0..self.keys.id_limit() as u32).flat_map(of_key).collect();
        if slots.is_empty() {
            return Ok(None);
        }
        let (data, arrivals) = rows::split_last::<1>(&side.rows.gather(&slots)?)?;
        let has_matched = slots.iter().map(|&slot| i64::from(side.is_unmatched.get(slot as usize) != Some(&true)));
        // A row that is kept has been found to be on time, so its watermark no longer matters.
        let last = [vec![NO_WATERMARK; slots.len()], has_matched.collect()].map(rows::integer_column);
        let hidden =
            self.keys.gather(&keys)?.into_iter().chain([rows::integer_column(times)]).chain(arrivals).chain(last);
        rows::tagged(&rows::extended(&data, hidden)?, index as i64).map(Some)
    }
}

/// Returns the side, the rows, and whether each has matched.
fn parse(factory: &IntervalJoinFactory, state: &RecordBatch) -> Result<(usize, Batch, ArrayRef)> {
    let (marked, side) = rows::untagged(state)?;
    let (flat, [has_matched]) = rows::split_last::<1>(&marked)?;
    Ok((side as usize, Batch::unflatten(&flat, factory.input_columns())?, has_matched))
}

impl Shard for JoinShard {
    type Plan = IntervalJoinFactory;
    type Output = Emitted;

    fn layout(factory: &IntervalJoinFactory) -> Layout {
        Layout {
            access: Access::ByKey,
            is_keyed: !factory.keys.is_empty(),
            emits_when_due: factory.is_outer(),
            merges_rows: false,
        }
    }

    fn new(factory: &Arc<IntervalJoinFactory>) -> Result<Self> {
        Ok(Self {
            factory: Arc::clone(factory),
            keys: KeyTable::new(&factory.keys)?,
            sides: Default::default(),
            timers: Timers::new(factory.longest_wait()),
            pending: (0, VecDeque::new()),
            has_null: Vec::new(),
            expired: 0,
        })
    }

    fn input_keys(factory: &IntervalJoinFactory, side: usize, rows: &RecordBatch) -> Vec<ArrayRef> {
        rows.columns()[factory.sides[side].columns.len()..][..factory.keys.len()].to_vec()
    }

    fn state_keys(factory: &IntervalJoinFactory, state: &RecordBatch) -> Result<Vec<ArrayRef>> {
        Ok(parse(factory, state)?.1.keys().to_vec())
    }

    fn push(&mut self, ShardInput { input: side, rows, hashes }: ShardInput, out: &mut Emitted) -> Result<()> {
        let input = Batch::unflatten(rows, self.factory.input_columns())?;
        let (keys, slots) = self.keep(side, &input, hashes)?;
        self.pending.0 = side;
        for (row, &time) in input.times()?.iter().enumerate().filter(|&(row, _)| !self.has_null[keys[row] as usize]) {
            let reach = self.factory.reach(side, time);
            let others = &self.sides[1 - side].by_key[keys[row]];
            let others = others.partition_point(|it| it.time < *reach.start())
                ..others.partition_point(|it| it.time <= *reach.end());
            if !others.is_empty() {
                self.pending.1.push_back(Candidates { slot: slots[row], key: keys[row], others });
            }
        }
        self.emit_matches(FIRST_PAIRS, out)
    }

    fn has_more(&self) -> bool {
        !self.pending.1.is_empty()
    }

    fn resume(&mut self, out: &mut Emitted) -> Result<()> {
        self.emit_matches(MAX_PAIRS, out)
    }

    fn advance(&mut self, watermark: Time, out: &mut Emitted) -> Result<()> {
        let mut due = self.timers.take_due(watermark);
        if !due.is_empty() {
            self.prefetch(&due);
            (0..2).try_for_each(|side| self.expire(side, &due, watermark, out))?;
        }
        for &key in &due {
            self.set_timer(key);
        }
        due.retain(|&key| self.timers.get(key).is_none());
        self.keys.remove(&due);
        if self.expired > self.keys.id_limit() {
            self.expired = 0;
            for side in &mut self.sides {
                let matching = (0..).zip(&self.has_null).filter(|(_, has_null)| !**has_null);
                side.most_rows_of_key = matching.map(|(key, _)| side.by_key[key].len()).max().unwrap_or(0);
            }
        }
        for side in &mut self.sides {
            side.spilled.take_if(|(_, expiry)| *expiry <= watermark);
        }
        Ok(())
    }

    fn next_due(&self) -> Option<Time> {
        self.timers.first()
    }

    fn next_close(&self) -> Option<Time> {
        if self.factory.is_outer() { self.next_due() } else { None }
    }

    fn bytes(&self) -> usize {
        let of_side = |side: &Side| side.rows.bytes() + side.by_key.bytes() + side.is_unmatched.capacity();
        self.keys.bytes() + self.timers.bytes() + self.sides.iter().map(of_side).sum::<usize>()
    }

    fn is_sparse(&self) -> bool {
        self.keys.is_sparse() || self.sides.iter().any(|side| side.rows.is_sparse())
    }

    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        (0..2).filter_map(|side| self.export_side(side).transpose()).collect()
    }

    fn due_times(&mut self, state: &RecordBatch) -> Result<Vec<Time>> {
        let (side, rows, _) = parse(&self.factory, state)?;
        let dues = Vec::from_iter(rows.times()?.iter().map(|&time| self.factory.expiry(side, time)));
        let Side { most_rows_of_key, spilled, .. } = &mut self.sides[side];
        // Small keys must not keep the figure of a hot key alive for ever.
        let (most, expiry) = spilled.unwrap_or((0, NO_WATERMARK));
        if 2 * *most_rows_of_key > most {
            *spilled = Some((most.max(*most_rows_of_key), dues.iter().copied().fold(expiry, Time::max)));
        }
        Ok(dues)
    }

    fn emptied(&self, factory: &Arc<IntervalJoinFactory>) -> Result<Self> {
        let side = |&Side { spilled, .. }: &Side| Side { spilled, ..Side::default() };
        Ok(Self { sides: self.sides.each_ref().map(side), ..Self::new(factory)? })
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let (side, rows, has_matched) = parse(&self.factory, state)?;
        let (_, slots) = self.keep(side, &rows, None)?;
        for (slot, &has_matched) in slots.into_iter().zip(rows::as_integers(&has_matched)) {
            if let Some(is_unmatched) = self.sides[side].is_unmatched.get_mut(slot as usize) {
                *is_unmatched = has_matched == 0;
            }
        }
        Ok(())
    }
}
