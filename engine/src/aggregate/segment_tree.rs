//! A segment tree, which aggregates many overlapping ranges of one batch.
//!
//! A range is a few single rows at its ends, and between them a range of blocks, whose states are computed once. That
//! range is merged in the same way, from blocks of blocks, and neighbouring ranges mostly share it. So the cost of a
//! range grows at most with the logarithm of its length, for any aggregate.

use std::ops::Range;

use arrow::array::RecordBatch;

use super::{Accumulators, Call, Read};
use crate::{Result, rows};

const FAN_OUT: usize = 4;

pub(crate) struct SegmentTree {
    /// The first level has the rows, and the others have the states of ever larger blocks.
    levels: Vec<RecordBatch>,
}

impl SegmentTree {
    pub(crate) fn new(input: RecordBatch) -> Self {
        Self { levels: vec![input] }
    }

    pub(crate) fn rows(&self) -> &RecordBatch {
        &self.levels[0]
    }

    /// Returns accumulators that have a group for each of `ranges`. The `calls` must be the same each time.
    pub(crate) fn query(&mut self, calls: &[Call], ranges: &[Range<usize>]) -> Result<Accumulators> {
        self.query_level(calls, 0, ranges)
    }

    fn query_level(&mut self, calls: &[Call], level: usize, ranges: &[Range<usize>]) -> Result<Accumulators> {
        let mut items = Vec::with_capacity(3 * ranges.len());
        let mut groups = Vec::with_capacity(3 * ranges.len());
        // `middles` are the distinct ranges of blocks. `users` are the groups that have one, and `used` says which.
        let mut middles = Vec::new();
        let mut users = Vec::new();
        let mut used = Vec::new();
        for (group, range) in ranges.iter().enumerate() {
            let mut covered = range.end..range.end;
            if range.len() >= 2 * FAN_OUT {
                let blocks = range.start.div_ceil(FAN_OUT)..range.end / FAN_OUT;
                covered = blocks.start * FAN_OUT..blocks.end * FAN_OUT;
                if middles.last() != Some(&blocks) {
                    middles.push(blocks);
                }
                users.push(group);
                used.push(middles.len() as u32 - 1);
            }
            items.extend(range.start as u32..covered.start as u32);
            items.extend(covered.end as u32..range.end as u32);
            groups.resize(items.len(), group);
        }
        let mut accumulators = Accumulators::new(calls)?;
        add(&mut accumulators, level, &rows::take(&self.levels[level], items)?, &groups, ranges.len())?;
        if !middles.is_empty() {
            if level + 1 == self.levels.len() {
                self.add_level(calls)?;
            }
            let states = self.query_level(calls, level + 1, &middles)?.state(middles.len(), Read::Take)?;
            accumulators.merge(
                rows::take(&rows::batch(states, middles.len())?, used)?.columns(),
                &users,
                ranges.len(),
            )?;
        }
        Ok(accumulators)
    }

    fn add_level(&mut self, calls: &[Call]) -> Result<()> {
        let level = self.levels.len() - 1;
        let items = &self.levels[level];
        let mut accumulators = Accumulators::new(calls)?;
        let groups: Vec<usize> = (0..items.num_rows()).map(|item| item / FAN_OUT).collect();
        let total = items.num_rows().div_ceil(FAN_OUT);
        add(&mut accumulators, level, items, &groups, total)?;
        self.levels.push(rows::batch(accumulators.state(total, Read::Take)?, total)?);
        Ok(())
    }
}

fn add(
    accumulators: &mut Accumulators,
    level: usize,
    items: &RecordBatch,
    groups: &[usize],
    total: usize,
) -> Result<()> {
    if level == 0 {
        accumulators.update(items, groups, total)
    } else {
        accumulators.merge(items.columns(), groups, total)
    }
}
