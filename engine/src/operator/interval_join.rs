//! A join of two streams whose rows match only within a bounded distance in time.

use std::{ops::RangeInclusive, sync::Arc};

use arrow::{
    array::{ArrayRef, RecordBatch, new_null_array},
    compute::filter_record_batch,
    datatypes::DataType,
};

use super::{
    Blueprint, Cause, Collector, Dropped, Junction, Key, Meeting, Operator, Sharing,
    evaluate::holds,
    join_rows::{JoinRows, Row},
    keyed::{KeyEncoder, MAX_PAIRS},
    on_time, show_row,
};
use crate::{END_OF_TIME, NO_WATERMARK, Result, Time, rows, session::Expression};

/// Each input is a side's columns, its keys, its event time and the stamps. The output is the columns of both.
pub(crate) struct IntervalJoin {
    pub(crate) sides: [JoinSide; 2],
    pub(crate) keys: Vec<DataType>,
    /// The right time less the left, for rows that can match.
    pub(crate) distance: RangeInclusive<i64>,
    /// On the columns of both sides.
    pub(crate) condition: Option<Expression>,
}

pub(crate) struct JoinSide {
    pub(crate) columns: Vec<DataType>,
    /// Whether a row without a match is given, with NULL for the other side.
    pub(crate) is_outer: bool,
}

impl IntervalJoin {
    /// The times of the rows that a row of `side` at `time` can match.
    fn reach(&self, side: usize, time: Time) -> RangeInclusive<Time> {
        let (&least, &most) = (self.distance.start(), self.distance.end());
        if side == 0 { time + least..=time + most } else { time - most..=time - least }
    }
}

impl Blueprint for IntervalJoin {
    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        let encoder = KeyEncoder::new(&self.keys)?;
        Ok(Box::new(Running { encoder, blueprint: self, sides: Default::default(), watermark: NO_WATERMARK }))
    }

    fn sharing(self: Arc<Self>) -> Sharing {
        let keys = self.sides.iter().map(|side| Key::run(side.columns.len(), &self.keys)).collect();
        Sharing::Meeting(Meeting { before: Some(Arc::new(Junction::OnTime)), keys, ..Meeting::default() })
    }

    fn explain(&self) -> Vec<String> {
        let [least, most] = [self.distance.start(), self.distance.end()].map(|&micros| micros as f64 / 1e6);
        vec![
            format!("join where the second time is {least} to {most} seconds after the first"),
            "keeps: the rows of both sides".into(),
            "freed: when the watermark has passed all that a row could match".into(),
        ]
    }
}

struct Running {
    blueprint: Arc<IntervalJoin>,
    encoder: KeyEncoder,
    sides: [JoinRows; 2],
    watermark: Time,
}

impl Running {
    /// The time before which no row of `side` can match any more.
    fn earliest(&self, side: usize) -> Time {
        match self.watermark {
            NO_WATERMARK | END_OF_TIME => self.watermark,
            watermark => watermark.saturating_sub(*self.blueprint.reach(side, 0).end()),
        }
    }

    /// A row that can match nothing from the start must still wait for a watermark to give it.
    fn kept_from(&self, side: usize) -> Time {
        self.earliest(side).min(self.watermark)
    }

    /// Takes rows whose last column tells whether they have matched.
    fn keep(&mut self, side: usize, marked: &RecordBatch) -> Result<()> {
        let (input, key_count) = (rows::shortened(marked, 1)?, self.blueprint.keys.len());
        let added = self.sides[side].add(&input, &self.encoder.encode(rows::keys(&input, key_count))?, key_count);
        if self.blueprint.sides[side].is_outer {
            let marks = added.into_iter().zip(rows::integers(marked, input.num_columns()));
            self.sides[side]
                .unmatched
                .extend(marks.filter_map(|(row, &has_matched)| (has_matched == 0).then_some(row)));
        }
        Ok(())
    }

    fn sweep(&mut self, side: usize) -> Result<()> {
        if self.sides[side].is_cluttered(self.kept_from(side)) {
            let kept = std::mem::take(&mut self.sides[side]).since(self.kept_from(side))?;
            kept.iter().try_for_each(|marked| self.keep(side, marked))?;
        }
        Ok(())
    }

    /// Gives those of `pairs`, each a left and a right row, that meet the condition.
    fn test(&mut self, pairs: &[[Row; 2]], out: &mut dyn Collector) -> Result<()> {
        let gather = |side: usize| self.sides[side].gather(pairs.iter().map(|pair| pair[side]));
        let both = [gather(0)?, gather(1)?];
        let columns = [0, 1].map(|side| &both[side].columns()[..self.blueprint.sides[side].columns.len()]).concat();
        let joined = rows::batch(columns, pairs.len())?;

        let mut fail = |row, error| {
            let cause = Cause::Failed(format!("{error}, in the pair of rows ({})", show_row(joined.columns(), row)));
            out.dropped(Dropped::new(None, cause));
        };
        let matches = self
            .blueprint
            .condition
            .as_ref()
            .map_or_else(|| Ok(vec![true; pairs.len()]), |condition| holds(condition, &joined, &mut fail))?;
        for (side, state) in self.sides.iter_mut().enumerate().filter(|(side, _)| self.blueprint.sides[*side].is_outer)
        {
            for (pair, _) in pairs.iter().zip(&matches).filter(|(_, matches)| **matches) {
                state.unmatched.remove(&pair[side]);
            }
        }
        // Any order will do for the pairs of equal times, as long as it does not depend on the batches.
        let arrivals = rows::arrivals(&both[0])
            .iter()
            .zip(rows::arrivals(&both[1]))
            .map(|(left, right)| left.rotate_left(24) ^ right);
        out.rows(filter_record_batch(&rows::derived(&joined, arrivals)?, &matches.into())?)
    }

    fn give_unmatched(&self, side: usize, unmatched: Vec<Row>, out: &mut dyn Collector) -> Result<()> {
        let own = self.sides[side].gather(unmatched.into_iter())?;
        let columns_of = |of: usize| -> Vec<ArrayRef> {
            let types = self.blueprint.sides[of].columns.iter().enumerate();
            types
                .map(|(column, data_type)| {
                    if of == side { Arc::clone(own.column(column)) } else { new_null_array(data_type, own.num_rows()) }
                })
                .collect()
        };
        out.rows(rows::derived(
            &rows::batch([columns_of(0), columns_of(1)].concat(), own.num_rows())?,
            rows::arrivals(&own).iter().copied(),
        )?)
    }
}

impl Operator for Running {
    fn state_bytes(&self) -> usize {
        self.sides.iter().map(JoinRows::bytes).sum()
    }

    fn push(&mut self, side: usize, input: RecordBatch, out: &mut dyn Collector) -> Result<()> {
        let (input, key_count) = (on_time(input, out)?, self.blueprint.keys.len());
        let keys = self.encoder.encode(rows::keys(&input, key_count))?;
        let (added, mut pairs) = (self.sides[side].add(&input, &keys, key_count), Vec::new());
        if self.blueprint.sides[side].is_outer {
            self.sides[side].unmatched.extend(&added);
        }
        for (index, row) in added.into_iter().enumerate() {
            let others = self.sides[1 - side].find(keys.of(index), self.blueprint.reach(side, row.time));
            pairs.extend(others.iter().map(|&other| if side == 0 { [row, other] } else { [other, row] }));
            if pairs.len() >= MAX_PAIRS {
                self.test(&std::mem::take(&mut pairs), out)?;
            }
        }
        if !pairs.is_empty() {
            self.test(&pairs, out)?;
        }
        self.sweep(side)
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Collector) -> Result<()> {
        self.watermark = watermark;
        for side in 0..2 {
            let (earliest, unmatched) = (self.earliest(side), &mut self.sides[side].unmatched);
            let gone: Vec<Row> = unmatched.iter().copied().take_while(|row| row.time < earliest).collect();
            if !gone.is_empty() {
                gone.iter().for_each(|_| _ = unmatched.pop_first());
                self.give_unmatched(side, gone, out)?;
            }
            self.sweep(side)?;
        }
        // A later result can hold a row that waits now.
        let wait = (0..2).map(|side| *self.blueprint.reach(side, 0).end()).fold(0, i64::max);
        out.watermark(if watermark == END_OF_TIME { watermark } else { watermark - wait })
    }

    /// The rows of each side, then whether each has matched, then the side.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        let mut batches = Vec::new();
        for (side, kept) in self.sides.iter().enumerate() {
            for marked in kept.since(self.kept_from(side))? {
                batches.push(rows::tagged(&marked, side as i64)?);
            }
        }
        Ok(batches)
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let (marked, side) = rows::untagged(state)?;
        self.keep(side as usize, &marked)
    }

    fn next_close(&self) -> Option<Time> {
        (0..2)
            .filter_map(|side| Some(self.blueprint.reach(side, self.sides[side].unmatched.first()?.time).end() + 1))
            .min()
    }
}
