//! DISTINCT in sliding frames, for aggregates that cannot subtract.
//!
//! In each frame, the first row with a value stands for it. Frames only move forward, so a row does that in a range of
//! consecutive frames. A segment tree over the frames adds the row to that whole range in logarithmic time.

use std::ops::Range;

use arrow::array::{ArrayRef, AsArray, RecordBatch};

use super::evaluation::Span;
use crate::{
    Result,
    aggregate::{AccumulatorKind, Accumulators, Call, Read},
    floats, rows,
    state::{KeyTable, Keys},
};

/// Returns what `inner` makes of the distinct arguments of `call` in each of `frames`, which must have no states.
pub(super) fn of_frames(
    call: &Call,
    inner: &AccumulatorKind,
    copied: &RecordBatch,
    frames: &[Span],
) -> Result<ArrayRef> {
    let count = copied.num_rows();
    let arguments = Vec::from_iter(copied.columns()[call.inputs.clone()].iter().map(floats::as_key));
    let types = Vec::from_iter(arguments.iter().map(|column| column.data_type().clone()));
    let values = KeyTable::new(&types)?.intern(&Keys::new(&arguments, count)?);

    let filter = call.filter.map(|column| copied.column(column).as_boolean());
    let first_after = |row: usize| frames.partition_point(|frame| frame.rows.start <= row);
    let first_reaching = |row: usize| frames.partition_point(|frame| frame.rows.end <= row);
    // For each value, this has the first frame that none of its rows so far is in.
    let mut uncovered = vec![0; values.iter().max().map_or(0, |&last| last as usize + 1)];
    let mut ranges = Vec::new();
    for row in (0..count).filter(|&row| filter.is_none_or(|filter| filter.value(row))) {
        let end = first_after(row);
        let start = std::mem::replace(&mut uncovered[values[row] as usize], end).max(first_reaching(row));
        if start < end {
            ranges.push((row as u32, start..end));
        }
    }
    let plain = Call { kind: inner.clone(), inputs: 0..arguments.len(), filter: None, shared: None };
    let mut accumulators = add_to_ranges(&[plain], &rows::batch(arguments, count)?, ranges, frames.len())?;
    Ok(accumulators.result(frames.len(), Read::Take)?.remove(0))
}

/// Returns accumulators with `total` groups, in which each of some rows of `input` is in a range of groups. The ends of
/// a range are added here, and its middle on the next level, whose groups each stand for two.
fn add_to_ranges(
    calls: &[Call],
    input: &RecordBatch,
    ranges: Vec<(u32, Range<usize>)>,
    total: usize,
) -> Result<Accumulators> {
    let mut ends = Vec::new();
    let mut middles = Vec::new();
    for (row, Range { start, end }) in ranges {
        if start % 2 == 1 {
            ends.push((row, start));
        }
        if end % 2 == 1 {
            ends.push((row, end - 1));
        }
        if start.div_ceil(2) < end / 2 {
            middles.push((row, start.div_ceil(2)..end / 2));
        }
    }
    let (taken, groups): (Vec<_>, Vec<_>) = ends.into_iter().unzip();
    let mut accumulators = Accumulators::new(calls)?;
    accumulators.update(&rows::take(input, taken)?, &groups, total)?;
    if !middles.is_empty() {
        let pairs = total.div_ceil(2);
        let states = rows::batch(add_to_ranges(calls, input, middles, pairs)?.state(pairs, Read::Take)?, pairs)?;
        let states = rows::take(&states, (0..total as u32).map(|group| group / 2).collect())?;
        accumulators.merge(states.columns(), &Vec::from_iter(0..total), total)?;
    }
    Ok(accumulators)
}
