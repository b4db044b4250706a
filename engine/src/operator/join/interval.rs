//! A join of two streams whose rows match only within a bounded distance in time.

use std::{ops::RangeInclusive, sync::Arc};

use arrow::{
    array::{ArrayRef, BooleanArray, RecordBatch, new_null_array},
    datatypes::DataType,
};

use super::{
    MAX_PAIRS,
    buffer::{JoinBuffer, Row},
};
use crate::operator::{History, StateSpec};
use crate::types::type_names;
use crate::{
    batch::{Batch, HiddenColumns},
    error::Result,
    operator::{
        Dropped, ExchangeOperator, KeyColumn, Operator, OperatorFactory, Output, Repartition, RequiredDistribution,
        dropped::drop_late_rows,
        evaluate::{holds, show_row},
        keyed::KeyEncoder,
    },
    rows,
    session::Expression,
    time::{END_OF_TIME, NO_WATERMARK, Time},
};

const SELF_JOIN_MARGIN: usize = 512;

/// Plans an interval join. Each input is timed, with the keys of the join. The output has the columns of both sides.
pub(crate) struct IntervalJoinFactory {
    pub(crate) sides: [JoinSide; 2],
    pub(crate) keys: Vec<DataType>,
    /// The range of the right time minus the left time, in which rows can match.
    pub(crate) distance: RangeInclusive<i64>,
    /// The condition beyond the keys, on the columns of both sides.
    pub(crate) condition: Option<Expression>,
}

pub(crate) struct JoinSide {
    pub(crate) columns: Vec<DataType>,
    /// Whether a row without a match is emitted, with NULL for the other side.
    pub(crate) is_outer: bool,
}

impl IntervalJoinFactory {
    /// Returns the hidden columns of both inputs.
    fn input_columns(&self) -> HiddenColumns {
        HiddenColumns::Timed { keys: self.keys.len() }
    }

    /// Returns the times of the rows that a row of `side` at `time` can match.
    fn reach(&self, side: usize, time: Time) -> RangeInclusive<Time> {
        let least = *self.distance.start();
        let most = *self.distance.end();
        if side == 0 { time + least..=time + most } else { time - most..=time - least }
    }
}

impl OperatorFactory for IntervalJoinFactory {
    fn name(&self) -> &'static str {
        "interval_join"
    }

    fn hidden_columns(&self, _: HiddenColumns) -> HiddenColumns {
        HiddenColumns::Stamps
    }

    fn state(&self) -> Option<StateSpec> {
        // A row waits for as long as it can match, and its earlier matches can be as old again.
        let reach = self.distance.start().saturating_abs().max(self.distance.end().saturating_abs());
        let history = History::Recent(reach.saturating_mul(2));
        Some(StateSpec { shape: format!("keys {}", type_names(&self.keys)), holds_rows: true, history })
    }

    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        let encoder = KeyEncoder::new(&self.keys)?;
        let sides = [JoinBuffer::new(self.input_columns()), JoinBuffer::new(self.input_columns())];
        Ok(Box::new(IntervalJoinOperator { encoder, factory: self, sides, watermark: NO_WATERMARK }))
    }

    fn required_distribution(self: Arc<Self>) -> RequiredDistribution {
        let keys = self.sides.iter().map(|side| KeyColumn::consecutive(side.columns.len(), &self.keys)).collect();
        RequiredDistribution::Repartition(Repartition {
            before: Some(Arc::new(ExchangeOperator::OnTime)),
            keys,
            ..Repartition::default()
        })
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

struct IntervalJoinOperator {
    factory: Arc<IntervalJoinFactory>,
    encoder: KeyEncoder,
    sides: [JoinBuffer; 2],
    watermark: Time,
}

impl IntervalJoinOperator {
    /// Returns the time before which no row of `side` can match any more.
    fn earliest(&self, side: usize) -> Time {
        match self.watermark {
            NO_WATERMARK | END_OF_TIME => self.watermark,
            watermark => watermark.saturating_sub(*self.factory.reach(side, 0).end()),
        }
    }

    /// Returns the time from which the rows of `side` must be kept. Even a row that can match nothing from the start
    /// must wait for a watermark, which emits it if the join is an outer one.
    fn kept_from(&self, side: usize) -> Time {
        self.earliest(side).min(self.watermark)
    }

    /// Keeps rows that come in their flat form, with a last column that tells whether each has matched.
    fn keep(&mut self, side: usize, marked: &RecordBatch) -> Result<()> {
        let (flat, [marks]) = rows::split_last::<1>(marked)?;
        let input = Batch::unflatten(&flat, self.factory.input_columns())?;
        let keys = self.encoder.encode(input.keys())?;
        let added = self.sides[side].add(&input, &keys)?;
        if self.factory.sides[side].is_outer {
            let marked_rows = added.into_iter().zip(rows::as_integers(&marks));
            let unmatched = marked_rows.filter_map(|(row, &has_matched)| (has_matched == 0).then_some(row));
            self.sides[side].unmatched.extend(unmatched);
        }
        Ok(())
    }

    /// Rebuilds the buffer of `side` without the rows that have run out, if enough of them have.
    fn compact(&mut self, side: usize) -> Result<()> {
        let kept_from = self.kept_from(side);
        if self.sides[side].needs_compaction(kept_from) {
            let kept = self.sides[side].since(kept_from)?;
            self.sides[side] = JoinBuffer::new(self.factory.input_columns());
            for marked in &kept {
                self.keep(side, marked)?;
            }
        }
        Ok(())
    }

    /// Emits the `pairs`, each of a left and a right row, that meet the condition.
    fn emit_matches(&mut self, pairs: &[[Row; 2]], out: &mut dyn Output) -> Result<()> {
        let left = self.sides[0].gather(pairs.iter().map(|pair| pair[0]))?;
        let right = self.sides[1].gather(pairs.iter().map(|pair| pair[1]))?;
        let joined = rows::batch([left.data.columns(), right.data.columns()].concat(), pairs.len())?;

        let matches = match &self.factory.condition {
            Some(condition) => holds(condition, &joined, &mut |row, error| {
                let values = show_row(joined.columns(), row);
                out.dropped(Dropped::failed(None, format!("{error}, in the pair of rows ({values})")));
            })?,
            None => vec![true; pairs.len()],
        };
        for (side, buffer) in self.sides.iter_mut().enumerate() {
            if self.factory.sides[side].is_outer {
                for (pair, _) in pairs.iter().zip(&matches).filter(|(_, matches)| **matches) {
                    buffer.unmatched.remove(&pair[side]);
                }
            }
        }
        // Any order will do for the pairs of equal times, as long as it does not depend on the batches.
        let arrivals = left.arrivals().iter().zip(right.arrivals()).map(|(left, right)| left.rotate_left(24) ^ right);
        out.rows(Batch::derived(joined, arrivals).filter(&BooleanArray::from(matches))?)
    }

    /// Emits rows of an outer `side` with NULL for the columns of the other.
    fn emit_unmatched(&self, side: usize, unmatched: Vec<Row>, out: &mut dyn Output) -> Result<()> {
        let own = self.sides[side].gather(unmatched.into_iter())?;
        let count = own.num_rows();
        let other_types = self.factory.sides[1 - side].columns.iter();
        let nulls: Vec<ArrayRef> = other_types.map(|data_type| new_null_array(data_type, count)).collect();
        let columns = if side == 0 { [own.data.columns(), &nulls[..]] } else { [&nulls[..], own.data.columns()] };
        out.rows(Batch::derived(rows::batch(columns.concat(), count)?, own.arrivals().iter().copied()))
    }
}

impl Operator for IntervalJoinOperator {
    fn state_bytes(&self) -> usize {
        self.sides.iter().map(JoinBuffer::bytes).sum()
    }

    /// In a self-join, a row also meets those of its own batch. The margin keeps that batch small.
    fn fan_out(&self, side: usize) -> usize {
        self.sides[1 - side].most_rows_of_key + SELF_JOIN_MARGIN
    }

    fn push(&mut self, side: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        let input = drop_late_rows(&input, out)?;
        let keys = self.encoder.encode(input.keys())?;
        let added = self.sides[side].add(&input, &keys)?;
        let mut pairs = Vec::new();
        if self.factory.sides[side].is_outer {
            self.sides[side].unmatched.extend(&added);
        }
        for (index, row) in added.into_iter().enumerate() {
            let others = self.sides[1 - side].find(keys.of(index), self.factory.reach(side, row.time));
            pairs.extend(others.iter().map(|&other| if side == 0 { [row, other] } else { [other, row] }));
            if pairs.len() >= MAX_PAIRS {
                self.emit_matches(&std::mem::take(&mut pairs), out)?;
            }
        }
        if !pairs.is_empty() {
            self.emit_matches(&pairs, out)?;
        }
        self.compact(side)
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        self.watermark = watermark;
        for side in 0..2 {
            let earliest = self.earliest(side);
            let unmatched = &mut self.sides[side].unmatched;
            let gone: Vec<Row> = unmatched.iter().copied().take_while(|row| row.time < earliest).collect();
            if !gone.is_empty() {
                for _ in 0..gone.len() {
                    unmatched.pop_first();
                }
                self.emit_unmatched(side, gone, out)?;
            }
            self.compact(side)?;
        }
        // The watermark is held back, because a later result can have the time of a row that waits now.
        let wait = (0..2).map(|side| *self.factory.reach(side, 0).end()).fold(0, i64::max);
        out.watermark(if watermark == END_OF_TIME { watermark } else { watermark - wait })
    }

    /// Exports the rows of each side in their flat form, followed by whether each has matched, and by the side.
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
            .filter_map(|side| Some(self.factory.reach(side, self.sides[side].unmatched.first()?.time).end() + 1))
            .min()
    }
}
