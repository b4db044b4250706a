//! The results of the frames of one batch, from copies of the rows and the states that they cover.

use std::{ops::Range, sync::Arc};

use arrow::{
    array::{ArrayRef, RecordBatch, UInt32Array},
    compute::take,
};

use super::{
    calls::{Method, OverPlan, Sweep},
    distinct_frames, percentiles,
};
use crate::{
    Result,
    aggregate::{Accumulators, Call, Read, SegmentTree},
    floats, rows,
    state::NO_SLOT,
};

/// The frames that are aggregated at once may hold about this much, each with a copy of its states.
const MAX_AGGREGATED_BYTES: usize = 32 << 20;
/// A row of a frame is taken to add this much to an accumulator, where the row's size has not been measured.
const TYPICAL_ROW_BYTES: usize = 16;

/// Some rows of a key: a range of the copied rows, and up to two states that stand for others.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Span {
    pub(super) rows: Range<usize>,
    /// The indices among the copied states, or `NO_SLOT`.
    pub(super) states: [u32; 2],
}

pub(super) struct Evaluation {
    pub(super) plan: Arc<OverPlan>,
    /// The aggregates that `tree` and `states` have the states of.
    pub(super) aggregates: Arc<[Call]>,
    pub(super) tree: SegmentTree,
    pub(super) states: RecordBatch,
    /// The distinct frames. Neighbouring rows with the same frame share an entry.
    pub(super) frames: Vec<Span>,
    /// The index among `frames` for each row of the input.
    pub(super) frame_of: Vec<u32>,
    /// For each call that counts distinct values, its results for the rows of the input.
    pub(super) distinct_counts: Vec<ArrayRef>,
    /// For each sweep, its results for the frames.
    pub(super) swept: Vec<ArrayRef>,
}

impl Evaluation {
    /// Returns how many frames may be aggregated at once, if a result holds all the values of its frame.
    pub(super) fn collected_at_once(&self) -> usize {
        let rows = self.tree.rows();
        self.spans_at_once(&self.frames, rows::bytes(rows) / rows.num_rows().max(1))
    }

    /// Returns how many of `spans` may be aggregated at once, if each of their rows adds `row_bytes`.
    fn spans_at_once(&self, spans: &[Span], row_bytes: usize) -> usize {
        let longest = spans.iter().map(|span| span.rows.len()).max().unwrap_or(0);
        let state_bytes = self.states.get_array_memory_size() / self.states.num_rows().max(1);
        MAX_AGGREGATED_BYTES.div_ceil(64 + row_bytes * longest + state_bytes)
    }

    /// Returns the results or the states of `spans`. They are computed a few at a time, to bound the memory.
    fn aggregate(
        &mut self,
        spans: &[Span],
        read: fn(&mut Accumulators, usize, Read) -> Result<Vec<ArrayRef>>,
    ) -> Result<RecordBatch> {
        let at_once = self.spans_at_once(spans, TYPICAL_ROW_BYTES);
        let aggregate = |spans: &[Span]| {
            let ranges = Vec::from_iter(spans.iter().map(|span| span.rows.clone()));
            let mut accumulators = self.tree.query(&self.aggregates, &ranges)?;
            let mut groups = Vec::with_capacity(spans.len());
            let mut states = Vec::with_capacity(spans.len());
            for (group, span) in spans.iter().enumerate() {
                for state in span.states.into_iter().filter(|&state| state != NO_SLOT) {
                    groups.push(group);
                    states.push(state);
                }
            }
            if !groups.is_empty() {
                accumulators.merge(rows::take(&self.states, states)?.columns(), &groups, spans.len())?;
            }
            rows::batch(read(&mut accumulators, spans.len(), Read::Take)?, spans.len())
        };
        rows::concat(&spans.chunks(at_once).map(aggregate).collect::<Result<Vec<_>>>()?)
    }

    pub(super) fn states_of(&mut self, spans: &[Span]) -> Result<RecordBatch> {
        self.aggregate(spans, Accumulators::state)
    }

    /// Returns the results of all rows, and the states of the frames with these indices, from one pass. All calls must
    /// be aggregates.
    pub(super) fn results_and_states(mut self, summarized: Vec<u32>) -> Result<[RecordBatch; 2]> {
        let frames = std::mem::take(&mut self.frames);
        let both = self.aggregate(&frames, |accumulators, total, _| {
            Ok([accumulators.result(total, Read::Copy)?, accumulators.state(total, Read::Take)?].concat())
        })?;
        let (results, states) = both.columns().split_at(self.aggregates.len());
        let take = |columns: &[ArrayRef], rows| rows::take(&rows::batch(columns.to_vec(), frames.len())?, rows);
        Ok([take(results, self.frame_of)?, take(states, summarized)?])
    }

    /// Runs the sweeps, and leaves only the other aggregates for [`Self::results`].
    pub(super) fn sweep(&mut self) -> Result<()> {
        let OverPlan { aggregates, sweeps, evaluated, .. } = &*self.plan;
        if sweeps.is_empty() {
            return Ok(());
        }
        let copied = self.tree.rows().clone();
        let has_states = self.states.num_rows() > 0;
        for (index, sweep) in sweeps {
            let call = &aggregates[*index];
            self.swept.push(match sweep {
                Sweep::Percentile(fraction) => {
                    let summaries = has_states.then(|| self.states.column(*index));
                    percentiles::of_frames(call, *fraction, &copied, summaries, &self.frames)?
                }
                Sweep::Distinct(inner) => distinct_frames::of_frames(call, inner, &copied, &self.frames)?,
            });
        }
        if has_states {
            self.states = self.states.project(evaluated)?;
        }
        self.aggregates = evaluated.iter().map(|&index| aggregates[index].clone()).collect();
        self.tree = SegmentTree::new(copied);
        Ok(())
    }

    /// Returns a column for each call, with the results of these rows of the input.
    pub(super) fn results(&mut self, input_rows: Range<usize>) -> Result<RecordBatch> {
        let frames = std::mem::take(&mut self.frames);
        let frame_of = self.frame_of[input_rows.clone()].to_vec();
        let own_frames = || frame_of.iter().map(|&frame| &frames[frame as usize]);
        let aggregated = if self.aggregates.is_empty() {
            rows::batch(Vec::new(), 0)?
        } else if input_rows.len() == self.frame_of.len() {
            rows::take(&self.aggregate(&frames, Accumulators::result)?, frame_of.clone())?
        } else {
            self.aggregate(&Vec::from_iter(own_frames().cloned()), Accumulators::result)?
        };
        let column = |method: &Method| match *method {
            Method::Aggregate(index) => Ok(Arc::clone(aggregated.column(index))),
            Method::Sweep(index) => Ok(take(&self.swept[index], &UInt32Array::from(frame_of.clone()), None)?),
            Method::CountDistinct(index) => Ok(self.distinct_counts[index].slice(input_rows.start, input_rows.len())),
            Method::Pick(column) => {
                let picked =
                    UInt32Array::from_iter(own_frames().map(|frame| frame.rows.clone().next().map(|row| row as u32)));
                floats::with_one_nan(&take(self.tree.rows().column(column), &picked, None)?)
            }
        };
        let columns = self.plan.methods.iter().map(column).collect::<Result<_>>()?;
        self.frames = frames;
        rows::batch(columns, input_rows.len())
    }
}
