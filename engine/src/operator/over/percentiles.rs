//! Medians and other exact percentiles of overlapping frames, which sort their values once for a whole batch.

use std::ops::Range;

use arrow::{
    array::{Array, ArrayRef, AsArray, DynComparator, RecordBatch, UInt32Array, make_comparator},
    compute::{SortOptions, concat, take},
};

use super::evaluation::Span;
use crate::{Result, aggregate::Call, floats, function::interpolate, interrupt, state::NO_SLOT};

/// Selecting in each of fewer frames than this is quicker than one sort of their values.
const MIN_SORTED_FRAMES: usize = 16;

/// The indices of the two values on either side of a percentile, and the weight of the higher one.
type Neighbours = Option<(u32, u32, f64)>;

/// Returns the percentile `fraction` of each of `frames`. `summaries` are the states of `call`, if the frames have any.
pub(super) fn of_frames(
    call: &Call,
    fraction: f64,
    copied: &RecordBatch,
    summaries: Option<&ArrayRef>,
    frames: &[Span],
) -> Result<ArrayRef> {
    // The values of the summaries follow those of the rows.
    let own = copied.column(call.inputs.start);
    let lists = summaries.map(|states| states.as_struct().column(0).as_list::<i32>());
    let values = lists.map_or(Ok(own.clone()), |lists| concat(&[own, lists.values()]))?;
    let summarized = |span: &Span| match (lists, span.states[0]) {
        (None, _) | (_, NO_SLOT) => 0..0,
        (Some(lists), state) => {
            let offset = |state: u32| own.len() + lists.offsets()[state as usize] as usize;
            offset(state)..offset(state + 1)
        }
    };
    let filter = call.filter.map(|column| copied.column(column).as_boolean());
    let counts = |index: usize| index >= own.len() || (own.is_valid(index) && filter.is_none_or(|it| it.value(index)));
    let selector = Selector { compare: make_comparator(&values, &values, SortOptions::default())?, counts, fraction };

    let mut neighbours = Vec::with_capacity(frames.len());
    for run in frames.chunk_by(|earlier, later| later.rows.start < earlier.rows.end) {
        interrupt::check()?;
        if run.len() < MIN_SORTED_FRAMES {
            neighbours.extend(run.iter().map(|span| selector.select(summarized(span), span.rows.clone())));
        } else {
            selector.slide(summarized(&run[0]), run, &mut neighbours);
        }
    }
    let pick = |side: fn((u32, u32, f64)) -> u32| {
        take(&values, &UInt32Array::from_iter(neighbours.iter().map(|found| found.map(side))), None)
    };
    let weights = Vec::from_iter(neighbours.iter().map(|found| found.map_or(0.0, |(.., weight)| weight)));
    floats::with_one_nan(&interpolate(&pick(|(low, ..)| low)?, &pick(|(_, high, _)| high)?, &weights)?)
}

/// Finds percentiles among values that it knows by their indices.
struct Selector<F> {
    compare: DynComparator,
    /// Says whether a value is neither NULL nor filtered out.
    counts: F,
    fraction: f64,
}

impl<F: Fn(usize) -> bool> Selector<F> {
    fn counted(&self, summarized: Range<usize>, rows: Range<usize>) -> Vec<usize> {
        summarized.chain(rows).filter(|&index| (self.counts)(index)).collect()
    }

    /// Returns the neighbours among `count` values. `nth` returns the index of the value with a rank.
    fn neighbours(&self, count: usize, mut nth: impl FnMut(usize) -> usize) -> Neighbours {
        let position = self.fraction * count.checked_sub(1)? as f64;
        let low = nth(position as usize);
        let high = if position.fract() > 0.0 { nth(position as usize + 1) } else { low };
        Some((low as u32, high as u32, position.fract()))
    }

    /// Returns the neighbours in one frame.
    fn select(&self, summarized: Range<usize>, rows: Range<usize>) -> Neighbours {
        let mut indices = self.counted(summarized, rows);
        self.neighbours(indices.len(), |rank| *indices.select_nth_unstable_by(rank, |&a, &b| (self.compare)(a, b)).1)
    }

    /// Adds the neighbours in each of `frames` to `found`. Neither end of a frame is before that of the previous one.
    fn slide(&self, summarized: Range<usize>, frames: &[Span], found: &mut Vec<Neighbours>) {
        let rows = frames[0].rows.start..frames[frames.len() - 1].rows.end;
        let mut sorted = self.counted(summarized, rows.clone());
        sorted.sort_unstable_by(|&a, &b| (self.compare)(a, b));
        let mut present = RankSet::new(sorted.len());
        let mut ranks = vec![None; rows.len()];
        for (rank, &index) in sorted.iter().enumerate() {
            if rows.contains(&index) {
                ranks[index - rows.start] = Some(rank);
            } else {
                present.add(rank, 1);
            }
        }
        let ranks_of = |range: Range<usize>| ranks[range.start - rows.start..range.end - rows.start].iter().flatten();
        let mut previous = rows.start..rows.start;
        for frame in frames {
            ranks_of(previous.end..frame.rows.end).for_each(|&rank| present.add(rank, 1));
            ranks_of(previous.start..frame.rows.start).for_each(|&rank| present.add(rank, -1));
            previous = frame.rows.clone();
            found.push(self.neighbours(present.len, |rank| sorted[present.nth(rank)]));
        }
    }
}

/// A set of ranks as a Fenwick tree, which adds, removes and selects in logarithmic time.
struct RankSet {
    /// The node `n`, counted from 1, has the number of members among the `n & -n` ranks below `n`.
    nodes: Vec<usize>,
    len: usize,
}

impl RankSet {
    fn new(ranks: usize) -> Self {
        Self { nodes: vec![0; ranks + 1], len: 0 }
    }

    fn add(&mut self, rank: usize, change: isize) {
        self.len = self.len.wrapping_add_signed(change);
        let mut node = rank + 1;
        while let Some(count) = self.nodes.get_mut(node) {
            *count = count.wrapping_add_signed(change);
            node += 1 << node.trailing_zeros();
        }
    }

    /// Returns the member that has `smaller` members before it.
    fn nth(&self, mut smaller: usize) -> usize {
        let mut rank = 0;
        for step in (0..=self.nodes.len().ilog2()).rev().map(|bit| 1 << bit) {
            if let Some(&count) = self.nodes.get(rank + step).filter(|&&count| count <= smaller) {
                smaller -= count;
                rank += step;
            }
        }
        rank
    }
}
