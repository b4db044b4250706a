//! A join of two streams whose rows match only within a bounded distance in time.

use std::{ops::RangeInclusive, sync::Arc};

use arrow::datatypes::DataType;

use super::shard::JoinShard;
use crate::{
    batch::{Batch, HiddenColumns},
    error::Result,
    operator::{
        ExchangeOperator, History, KeyColumn, Operator, OperatorFactory, Output, Repartition, RequiredDistribution,
        StateSpec, dropped::drop_late_rows, emitted::Emitted,
    },
    session::Expression,
    state::{KeyedState, State, StateContext},
    time::{END_OF_TIME, Time},
    types::type_names,
};

/// In a self-join, a row also meets those of its own batch. Counting this many more keeps that batch small.
const SELF_JOIN_MARGIN: usize = 512;

/// Plans an interval join. Each input is timed, with the keys of the join. The output has the columns of both sides.
pub(crate) struct IntervalJoinFactory {
    pub(crate) sides: [JoinSide; 2],
    pub(crate) keys: Vec<DataType>,
    /// The range of the right time minus the left time, in which rows can match.
    pub(crate) distance: RangeInclusive<i64>,
    /// The condition beyond the keys, on the columns of both sides.
    pub(crate) condition: Option<Expression>,
    /// Whether one source can feed both sides.
    pub(crate) is_self_join: bool,
}

pub(crate) struct JoinSide {
    pub(crate) columns: Vec<DataType>,
    /// Whether a row without a match is emitted, with NULL for the other side.
    pub(crate) is_outer: bool,
}

impl IntervalJoinFactory {
    /// Returns the hidden columns of both inputs.
    pub(super) fn input_columns(&self) -> HiddenColumns {
        HiddenColumns::Timed { keys: self.keys.len() }
    }

    /// Returns the times of the rows that a row of `side` at `time` can match.
    pub(super) fn reach(&self, side: usize, time: Time) -> RangeInclusive<Time> {
        let least = *self.distance.start();
        let most = *self.distance.end();
        if side == 0 { time + least..=time + most } else { time - most..=time - least }
    }

    /// Returns the watermark at which a row of `side` at `time` can match no more.
    pub(super) fn expiry(&self, side: usize, time: Time) -> Time {
        self.reach(side, time).end() + 1
    }

    /// Returns the longest time for which a row waits for a match.
    pub(super) fn longest_wait(&self) -> i64 {
        (0..2).map(|side| *self.reach(side, 0).end()).fold(0, i64::max)
    }

    pub(super) fn is_outer(&self) -> bool {
        self.sides.iter().any(|side| side.is_outer)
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

    fn start(self: Arc<Self>, context: &StateContext) -> Result<Box<dyn Operator>> {
        Ok(Box::new(IntervalJoinOperator { state: KeyedState::new(Arc::clone(&self), context)?, factory: self }))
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
    state: KeyedState<JoinShard>,
}

impl Operator for IntervalJoinOperator {
    fn push(&mut self, side: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        let on_time = drop_late_rows(&input, out)?.flatten()?;
        self.state.push(side, &on_time, &mut |parts| {
            Emitted::joined(parts.into_iter().map(|part| part.output)).pass_on(out)
        })?;
        // A row that can only match earlier ones may have run out already.
        self.state.advance(self.state.watermark(), &mut |parts| Emitted::joined(parts).pass_on(out))
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        self.state.advance(watermark, &mut |parts| Emitted::joined(parts).pass_on(out))?;
        // The watermark is held back, because a later result can have the time of a row that waits now.
        out.watermark(if watermark == END_OF_TIME { watermark } else { watermark - self.factory.longest_wait() })
    }

    fn state(&self) -> Option<&dyn State> {
        Some(&self.state)
    }

    fn state_mut(&mut self) -> Option<&mut dyn State> {
        Some(&mut self.state)
    }

    fn fan_out(&self, side: usize) -> usize {
        let most = self.state.shards().map(|shard| shard.most_rows_of_key(1 - side)).fold(1, usize::max);
        most + if self.factory.is_self_join { SELF_JOIN_MARGIN } else { 0 }
    }
}
