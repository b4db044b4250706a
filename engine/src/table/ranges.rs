//! Aggregates over many overlapping ranges of one batch.
//!
//! A range is made of a few single rows and of whole blocks of 8, 64, 512… rows, whose states are computed once. So the
//! cost of a range grows with the logarithm of its length, for any aggregate.

use std::ops::Range;

use arrow::array::RecordBatch;

use super::{Call, Folds, Read};
use crate::{Result, rows};

const FAN_OUT: usize = 8;

pub(crate) struct Ranges<'a> {
    calls: &'a [Call],
    /// The rows, then the states of ever larger blocks.
    levels: Vec<RecordBatch>,
}

impl<'a> Ranges<'a> {
    pub(crate) fn new(calls: &'a [Call], input: RecordBatch) -> Self {
        Self { calls, levels: vec![input] }
    }

    /// The aggregates of each of `ranges`, as its group.
    pub(crate) fn fold(&mut self, ranges: impl ExactSizeIterator<Item = Range<usize>>) -> Result<Folds> {
        let total = ranges.len();
        // For each level, the items to take and their groups.
        let mut taken: Vec<(Vec<u32>, Vec<usize>)> = vec![Default::default()];
        for (group, mut range) in ranges.enumerate() {
            for level in 0.. {
                taken.resize_with(taken.len().max(level + 1), Default::default);
                let blocks =
                    if range.len() < 2 * FAN_OUT { 0..0 } else { range.start.div_ceil(FAN_OUT)..range.end / FAN_OUT };
                let covered =
                    if blocks.is_empty() { range.end..range.end } else { blocks.start * FAN_OUT..blocks.end * FAN_OUT };
                let (items, groups) = &mut taken[level];
                items.extend((range.start..covered.start).chain(covered.end..range.end).map(|item| item as u32));
                groups.resize(items.len(), group);
                range = blocks;
                if range.is_empty() {
                    break;
                }
            }
        }
        let mut folds = Folds::new(self.calls)?;
        for (level, (items, groups)) in taken.into_iter().enumerate() {
            if level == self.levels.len() {
                self.add_level()?;
            }
            add(&mut folds, level, &rows::take(&self.levels[level], items)?, &groups, total)?;
        }
        Ok(folds)
    }

    fn add_level(&mut self) -> Result<()> {
        let level = self.levels.len() - 1;
        let (items, mut folds) = (&self.levels[level], Folds::new(self.calls)?);
        let (groups, total): (Vec<usize>, _) =
            ((0..items.num_rows()).map(|item| item / FAN_OUT).collect(), items.num_rows().div_ceil(FAN_OUT));
        add(&mut folds, level, items, &groups, total)?;
        self.levels.push(rows::batch(folds.state(total, Read::Take)?, total)?);
        Ok(())
    }
}

fn add(folds: &mut Folds, level: usize, items: &RecordBatch, groups: &[usize], total: usize) -> Result<()> {
    if level == 0 { folds.update(items, groups, total) } else { folds.merge(items.columns(), groups, total) }
}
