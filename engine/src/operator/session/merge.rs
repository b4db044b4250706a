//! Putting the results of all shards in the order of their windows, on all threads.

use crate::{
    Result,
    batch::Batch,
    operator::emitted::merged,
    parallel::{self, Helpers},
    time::Time,
};

/// A thread merges about this many rows at a time, which fit in its cache.
const MERGED_ROWS: usize = 4096;

/// Returns the rows of `closed` in the order of their windows' ends, and then of their starts.
pub(super) fn by_window(closed: &[Batch], helpers: Option<&dyn Helpers>) -> Result<Vec<Batch>> {
    let windows = |all: &Batch| {
        let (starts, ends) = all.bounds()?;
        Ok(ends.iter().copied().zip(starts.iter().copied()).collect())
    };
    parallel::map(helpers, spans(closed)?, true, move |span| merged(&span, windows))
}

/// Cuts `closed` into spans of time, each with the slices of the batches whose windows end in it. No span is empty.
fn spans(closed: &[Batch]) -> Result<Vec<Vec<Batch>>> {
    let ends = closed.iter().map(|batch| Ok(batch.bounds()?.1)).collect::<Result<Vec<&[Time]>>>()?;
    let Some(longest) = ends.iter().max_by_key(|ends| ends.len()) else { return Ok(Vec::new()) };
    let count = ends.iter().map(|ends| ends.len()).sum::<usize>() / MERGED_ROWS;
    if count < 2 || !ends.iter().all(|ends| ends.is_sorted()) {
        return Ok(vec![closed.to_vec()]);
    }
    // The keys are spread at random, so the times of one shard stand for those of all.
    let mut limits = Vec::from_iter((1..count).map(|span| longest[span * longest.len() / count]).chain([Time::MAX]));
    limits.dedup();
    let mut spans = vec![Vec::new(); limits.len()];
    for (batch, ends) in closed.iter().zip(&ends) {
        let mut first = 0;
        for (span, &limit) in spans.iter_mut().zip(&limits) {
            let next = ends.partition_point(|&end| end <= limit);
            if next > first {
                span.push(batch.slice(first, next - first));
            }
            first = next;
        }
    }
    spans.retain(|span| !span.is_empty());
    Ok(spans)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rows;

    #[test]
    fn any_shards_merge_as_a_stable_sort_would() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (most_rows, times, is_sorted) in [(9, 5, true), (9000, 1, true), (9000, 500, true), (9000, 500, false)] {
            let mut expected = Vec::new();
            let shard = |_| {
                let mut own = Vec::from_iter((0..rng.usize(1..most_rows)).map(|_| (rng.i64(0..times), rng.i64(-3..0))));
                if is_sorted {
                    own.sort_unstable();
                }
                let first = expected.len() as i64;
                expected.extend(own.iter().copied().zip(first..));
                let numbers = rows::integer_column((first..expected.len() as i64).collect());
                let (ends, starts) = own.iter().copied().unzip();
                Batch::closed(rows::batch(vec![numbers], own.len()).unwrap(), starts, ends)
            };
            let merged = by_window(&Vec::from_iter((0..8).map(shard)), None).unwrap();
            assert_eq!(merged.len() > 1, most_rows > 9 && times > 1 && is_sorted);
            expected.sort_unstable();
            let numbers = merged.iter().flat_map(|batch| rows::integers(&batch.data, 0));
            assert!(numbers.eq(expected.iter().map(|(_, number)| number)));
        }
    }
}
