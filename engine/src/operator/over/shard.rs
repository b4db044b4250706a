//! The frames of some of an OVER's keys.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, AsArray, RecordBatch, StructArray, new_null_array},
    datatypes::DataType,
};

use super::{
    calls::OverPlan,
    distinct::DistinctValues,
    evaluation::Evaluation,
    frames::{Frames, KeptRow, KeyState, Work},
};
use crate::{
    Result,
    aggregate::{Accumulators, Call, Read, SegmentTree, distinct_tuples},
    floats, rows,
    state::{Access, KeyTable, Keys, Layout, NO_SLOT, PREFETCHED_ROWS, Shard, ShardInput, Timers, by_key, prefetch},
    time::{END_OF_TIME, Time},
};

/// These tag the exported batches.
const ROW_TAG: i64 = 0;
const SUMMARY_TAG: i64 = 1;

/// The results for the rows of a push, with a column for each call.
#[derive(Default)]
pub(super) enum Results {
    #[default]
    None,
    Ready(RecordBatch),
    /// They may not fit in memory together, so the operator computes them a few at a time.
    Deferred(Box<Evaluation>),
}

/// Its input has the arguments of the calls, the keys and the time.
///
/// It exports the kept rows in that form, and the summaries with a state for each call in place of the arguments. A
/// last column tells the two apart. The states of a sliding frame are not exported, since they follow from its rows.
pub(super) struct OverShard {
    plan: Arc<OverPlan>,
    keys: KeyTable,
    frames: Frames,
    distinct: Vec<DistinctValues>,
    /// A key is due when its state can no longer matter.
    expiry: Timers,
}

/// Returns the keys of rows that end with their keys and their time.
fn keys_of<'a>(plan: &OverPlan, rows: &'a RecordBatch) -> &'a [ArrayRef] {
    let time = rows.num_columns() - 1;
    &rows.columns()[time - plan.factory.keys.len()..time]
}

fn times_of(rows: &RecordBatch) -> &[Time] {
    rows::integers(rows, rows.num_columns() - 1)
}

impl OverShard {
    fn intern(&mut self, rows: &RecordBatch, hashes: Option<&[u64]>) -> Result<Vec<u32>> {
        let keys = self.keys.intern(&Keys::with_hashes(keys_of(&self.plan, rows), rows.num_rows(), hashes)?);
        self.frames.keys.resize(self.keys.id_limit(), KeyState::NEW);
        Ok(keys)
    }

    /// Stores the arguments of `rows`, and returns their slots.
    fn store(&mut self, rows: &RecordBatch) -> Result<Vec<u32>> {
        let mut arguments = rows.columns()[..self.plan.factory.arguments].to_vec();
        for (column, _) in self.plan.unread_columns() {
            arguments[column] = new_null_array(&DataType::Null, rows.num_rows());
        }
        self.frames.rows.insert(&arguments, rows.num_rows())
    }

    fn expiry_of(&self, key: u32) -> Option<Time> {
        let horizon = self.plan.factory.horizon()?;
        Some(self.frames.keys[key as usize].last_time.saturating_add(horizon).saturating_add(1))
    }

    fn prefetch(&self, keys: &[u32]) {
        prefetch(&self.frames.keys, keys.iter().copied());
        self.frames.kept.prefetch(keys);
        self.expiry.prefetch(keys);
    }

    /// Adds the rows with these keys, times and slots to their frames.
    fn plan_work(&mut self, keys: &[u32], times: &[Time], slots: &[u32]) -> Work {
        let ttl = self.plan.factory.ttl.unwrap_or(i64::MAX);
        let mut work = Work::for_rows(keys.len());
        let rows = by_key(keys);
        let keys = Vec::from_iter(rows.iter().map(|&(key, _)| key));
        let mut done = 0;
        let mut prefetched = 0;
        let time = |&(_, row): &(u32, u32)| times[row as usize];
        for run in rows.chunk_by(|earlier, later| earlier.0 == later.0 && time(later) - time(earlier) <= ttl) {
            if done >= prefetched {
                prefetched = keys.len().min(done + PREFETCHED_ROWS);
                self.prefetch(&keys[done..prefetched]);
            }
            done += run.len();
            let key = run[0].0;
            let restarts = time(&run[0]).saturating_sub(self.frames.keys[key as usize].last_time) > ttl;
            let new_rows = run.iter().map(|&(_, row)| (row, KeptRow::new(times[row as usize], slots[row as usize])));
            self.frames.add(&self.plan, key, new_rows, restarts, &mut work);
            self.expiry.set(key, self.expiry_of(key));
        }
        work
    }

    /// Returns `columns`, followed by these keys and times, and by `tag`.
    fn labelled(&self, mut columns: Vec<ArrayRef>, keys: &[u32], times: Vec<Time>, tag: i64) -> Result<RecordBatch> {
        columns.extend(self.keys.gather(keys)?);
        columns.push(rows::integer_column(times));
        rows::tagged(&rows::batch(columns, keys.len())?, tag)
    }

    fn export_summaries(&self) -> Result<RecordBatch> {
        let summarized = (0..).zip(&self.frames.keys).filter(|(_, state)| state.summary != NO_SLOT);
        let (keys, slots, times): (Vec<_>, Vec<_>, Vec<_>) =
            summarized.map(|(key, state)| (key, state.summary, state.last_time)).collect();
        let mut states = self.frames.states.gather(&slots)?.columns().to_vec();
        if !keys.is_empty() {
            for (call, values) in self.plan.distinct.iter().zip(&self.distinct) {
                states[call.index] = Arc::new(StructArray::from(rows::batch(values.export(&keys)?, keys.len())?));
            }
        }
        self.labelled(states, &keys, times, SUMMARY_TAG)
    }

    /// Stores the `states` of the calls as the summaries of `keys`.
    fn restore_summaries(&mut self, keys: &[u32], states: &[ArrayRef]) -> Result<()> {
        let mut states = states.to_vec();
        for (call, values) in self.plan.distinct.iter().zip(&mut self.distinct) {
            let (tuples, groups) =
                distinct_tuples(states[call.index].as_struct().columns(), &Vec::from_iter(0..keys.len()));
            values.restore(groups.iter().map(|&group| keys[group]).collect(), &tuples)?;
            let plain = Call { inputs: 0..tuples.len(), filter: None, ..self.plan.aggregates[call.index].clone() };
            let mut accumulators = Accumulators::new(&[plain])?;
            accumulators.update(&rows::batch(tuples, groups.len())?, &groups, keys.len())?;
            states[call.index] = accumulators.state(keys.len(), Read::Take)?.remove(0);
        }
        for (&key, slot) in keys.iter().zip(self.frames.states.insert(&states, keys.len())?) {
            self.frames.keys[key as usize].summary = slot;
        }
        Ok(())
    }
}

impl Shard for OverShard {
    type Plan = OverPlan;
    type Output = Results;

    fn layout(plan: &OverPlan) -> Layout {
        Layout {
            access: Access::ByKey,
            is_keyed: !plan.factory.keys.is_empty(),
            emits_when_due: false,
            merges_rows: false,
        }
    }

    fn new(plan: &Arc<OverPlan>) -> Result<Self> {
        Ok(Self {
            plan: Arc::clone(plan),
            keys: KeyTable::new(&plan.factory.keys)?,
            frames: Frames::default(),
            distinct: plan.distinct.iter().map(DistinctValues::new).collect::<Result<_>>()?,
            expiry: Timers::new(plan.factory.horizon().unwrap_or(0)),
        })
    }

    fn input_keys(plan: &OverPlan, _: usize, rows: &RecordBatch) -> Vec<ArrayRef> {
        keys_of(plan, rows).to_vec()
    }

    fn state_keys(plan: &OverPlan, state: &RecordBatch) -> Result<Vec<ArrayRef>> {
        Ok(keys_of(plan, &rows::untagged(state)?.0).to_vec())
    }

    fn push(&mut self, ShardInput { rows, hashes, .. }: ShardInput, out: &mut Results) -> Result<()> {
        let plan = Arc::clone(&self.plan);
        let keys = self.intern(rows, hashes)?;
        let slots = if plan.keeps_rows { self.store(rows)? } else { (0..keys.len() as u32).collect() };
        let mut work = self.plan_work(&keys, times_of(rows), &slots);

        let copied = match plan.keeps_rows {
            true => self.frames.rows.gather(&work.rows)?,
            false => {
                rows::take(&rows.project(&Vec::from_iter(0..plan.factory.arguments))?, std::mem::take(&mut work.rows))?
            }
        };
        let mut columns = copied.columns().to_vec();
        let mut distinct_counts = Vec::new();
        for (call, values) in plan.distinct.iter().zip(&mut self.distinct) {
            if plan.factory.frame.start.is_some() {
                distinct_counts.push(values.count(call, &copied, &work.movements)?);
            } else {
                columns.push(values.mark_first(call, &copied, &work.movements)?);
                columns[call.inputs.clone()].iter_mut().for_each(|column| *column = floats::as_key(column));
            }
        }
        let mut evaluation = Evaluation {
            tree: SegmentTree::new(rows::batch(columns, copied.num_rows())?),
            states: self.frames.states.gather(&work.states)?,
            frames: std::mem::take(&mut work.frames),
            frame_of: std::mem::take(&mut work.frame_of),
            distinct_counts,
            swept: Vec::new(),
            aggregates: Arc::clone(&plan.aggregates),
            plan,
        };
        if self.plan.summarizes_frames {
            let [results, states] = evaluation.results_and_states(std::mem::take(&mut work.written_frames))?;
            self.frames.states.write(&work.written, states.columns())?;
            self.frames.free(&work);
            *out = Results::Ready(results);
            return Ok(());
        } else if !work.written.is_empty() {
            self.frames.states.write(&work.written, evaluation.states_of(&work.written_spans)?.columns())?;
        }
        self.frames.free(&work);
        evaluation.sweep()?;
        *out = match self.plan.factory.collects_values {
            true => Results::Deferred(evaluation.into()),
            false => Results::Ready(evaluation.results(0..keys.len())?),
        };
        Ok(())
    }

    fn advance(&mut self, watermark: Time, _: &mut Results) -> Result<()> {
        let expired = self.expiry.take_due(watermark);
        if !expired.is_empty() {
            let mut work = Work::default();
            self.prefetch(&expired);
            for &key in &expired {
                self.frames.clear(key, &mut work);
                self.distinct.iter_mut().for_each(|values| values.clear(key));
            }
            self.frames.free(&work);
            self.distinct.iter_mut().for_each(DistinctValues::remove_unused);
            self.keys.remove(&expired);
        }
        Ok(())
    }

    fn next_due(&self) -> Option<Time> {
        self.expiry.first()
    }

    fn next_close(&self) -> Option<Time> {
        None
    }

    fn bytes(&self) -> usize {
        let distinct: usize = self.distinct.iter().map(DistinctValues::bytes).sum();
        self.keys.bytes() + self.frames.bytes() + distinct + self.expiry.bytes()
    }

    fn is_sparse(&self) -> bool {
        self.keys.is_sparse() || self.frames.rows.is_sparse()
    }

    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        let of_key = |key: u32| self.frames.kept[key].iter().map(move |row| (key, row.slot, row.time));
        let (keys, slots, times): (Vec<_>, Vec<_>, Vec<_>) =
            (0..self.keys.id_limit() as u32).flat_map(of_key).collect();
        let mut arguments = self.frames.rows.gather(&slots)?.columns().to_vec();
        if !slots.is_empty() {
            for (column, data_type) in self.plan.unread_columns() {
                arguments[column] = new_null_array(data_type, slots.len());
            }
        }
        let kept = self.labelled(arguments, &keys, times, ROW_TAG)?;
        Ok(if self.plan.factory.frame.start.is_none() { vec![kept, self.export_summaries()?] } else { vec![kept] })
    }

    fn due_times(&mut self, state: &RecordBatch) -> Result<Vec<Time>> {
        if self.plan.factory.horizon().is_none() {
            return Ok(vec![END_OF_TIME; state.num_rows()]);
        }
        let keys = self.intern(&rows::untagged(state)?.0, None)?;
        Ok(keys.into_iter().map(|key| self.expiry_of(key).unwrap_or(END_OF_TIME)).collect())
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let (state, tag) = rows::untagged(state)?;
        let keys = self.intern(&state, None)?;
        let times = times_of(&state);
        prefetch(&self.frames.keys, keys.iter().copied());
        if tag == SUMMARY_TAG {
            self.restore_summaries(&keys, &state.columns()[..self.plan.methods.len()])?;
        } else {
            let slots = self.store(&state)?;
            for ((&key, &time), slot) in keys.iter().zip(times).zip(slots) {
                self.frames.kept.push(key, KeptRow::new(time, slot));
            }
        }
        for (&key, &time) in keys.iter().zip(times) {
            let last_time = &mut self.frames.keys[key as usize].last_time;
            *last_time = time.max(*last_time);
            self.expiry.set(key, self.expiry_of(key));
        }
        Ok(())
    }
}
