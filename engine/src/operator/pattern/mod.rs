//! MATCH_RECOGNIZE.
//!
//! A key keeps its partial matches (`matcher`), and its rows from the first at which one of them begins (`buffer`). Each
//! new row moves them on through the automaton (`search`).

mod buffer;
mod formula;
mod matcher;
mod nfa;
mod search;
mod shard;

use std::sync::Arc;

use arrow::datatypes::DataType;
pub(crate) use formula::{Formula, Navigation, Term, TermKind};
pub(crate) use nfa::{Nfa, Regex};

use self::shard::PatternShard;
use super::{
    History, Operator, OperatorFactory, Output, RequiredDistribution, StateSpec, emitted::Emitted, freed_by_ttl,
};
use crate::{
    batch::{Batch, HiddenColumns},
    error::Result,
    state::{KeyedState, State, StateContext},
    time::{END_OF_TIME, Time},
    types::type_names,
};

/// Plans a MATCH_RECOGNIZE. Its input is sorted by time, and its output has the measures.
pub(crate) struct PatternFactory {
    pub(crate) nfa: Arc<Nfa>,
    /// The condition of each variable.
    pub(crate) definitions: Vec<Definition>,
    pub(crate) measures: Formula,
    /// The columns of the keys, and their types.
    pub(crate) keys: (Vec<usize>, Vec<DataType>),
    pub(crate) skips_past_last_row: bool,
    /// A match spans less than this.
    pub(crate) within: Option<i64>,
    /// A key starts afresh after a longer gap between its rows.
    pub(crate) ttl: Option<i64>,
    /// How many rows before a match PREV can reach.
    pub(crate) look_back: usize,
    pub(crate) sql: String,
}

/// The condition of a variable, in two parts.
pub(crate) struct Definition {
    /// This part needs only the row and those before it, and so is computed once for each row.
    pub(crate) on_row: Option<Formula>,
    /// This part needs the match so far.
    pub(crate) on_match: Option<Formula>,
}

impl PatternFactory {
    /// Returns the time from which no row can join a match that began at `start`.
    fn deadline(&self, start: Time) -> Time {
        self.within.map_or(END_OF_TIME, |within| start + within)
    }

    /// Returns the time from which a row no longer continues a key whose last row was at `last`.
    fn expiry(&self, last: Time) -> Time {
        self.ttl.map_or(END_OF_TIME, |ttl| last + ttl + 1)
    }
}

impl OperatorFactory for PatternFactory {
    fn name(&self) -> &'static str {
        "pattern"
    }

    fn hidden_columns(&self, _: HiddenColumns) -> HiddenColumns {
        HiddenColumns::Stamps
    }

    fn state(&self) -> Option<StateSpec> {
        // Where a search goes on after a match, or what PREV finds, can depend on any earlier row.
        let within = self.within.filter(|_| !self.skips_past_last_row && self.look_back == 0);
        let history = within.map_or(History::All, |within| History::Recent(within.saturating_mul(2)));
        Some(StateSpec { shape: format!("keys {}", type_names(&self.keys.1)), holds_rows: true, history })
    }

    fn start(self: Arc<Self>, context: &StateContext) -> Result<Box<dyn Operator>> {
        Ok(Box::new(PatternOperator(KeyedState::new(self, context)?)))
    }

    fn required_distribution(self: Arc<Self>) -> RequiredDistribution {
        // The sort upstream has brought the rows of each key together.
        RequiredDistribution::Any
    }

    fn explain(&self) -> Vec<String> {
        let keeps = if self.look_back > 0 { ", and those that PREV needs" } else { "" };
        let freed = if self.within.is_some() && self.look_back == 0 {
            "freed: when WITHIN runs out".into()
        } else {
            freed_by_ttl(self.ttl)
        };
        vec![
            format!("match {}", self.sql),
            format!("keeps: for each key, the rows of its partial matches{keeps}"),
            freed,
        ]
    }
}

struct PatternOperator(KeyedState<PatternShard>);

/// Emits the matches of the shards in the order of their last rows.
fn emit(parts: impl IntoIterator<Item = Emitted>, out: &mut dyn Output) -> Result<()> {
    let by_last_row = |all: &Batch| Ok(all.times()?.iter().copied().zip(all.arrivals().iter().copied()).collect());
    Emitted::joined(parts).sorted(out, by_last_row)?.map_or(Ok(()), |matches| out.rows(matches.with_only_stamps()))
}

impl Operator for PatternOperator {
    fn push(&mut self, _: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        self.0.push(0, &input.flatten()?, &mut |parts| emit(parts.into_iter().map(|part| part.output), out))
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        self.0.advance(watermark, &mut |parts| emit(parts, out))?;
        // A match that waits has the time of its last row, and must not be late downstream.
        let held = self.0.shards().filter_map(|shard| shard.hold()).fold(watermark, Time::min);
        out.watermark(held)
    }

    fn state(&self) -> Option<&dyn State> {
        Some(&self.0)
    }

    fn state_mut(&mut self) -> Option<&mut dyn State> {
        Some(&mut self.0)
    }
}
