//! SESSION windows.
//!
//! There can be very many sessions, and they merge, so they do not have a table each. Every input batch is reduced
//! once, with the session as its first key, and a session lists its rows among those states. The states of a session
//! are merged when it closes, or when the states have piled up.

mod merge;
mod open_sessions;
mod shard;
mod states;

use std::sync::Arc;

use arrow::datatypes::DataType;

use self::shard::SessionShard;
use super::{
    History, KeyColumn, Operator, OperatorFactory, Output, Repartition, RequiredDistribution, StateSpec,
    emitted::Emitted,
};
use crate::{
    aggregate::Reducer,
    batch::{Batch, HiddenColumns},
    error::Result,
    state::{KeyedState, State, StateContext},
    time::{END_OF_TIME, Time},
    types::type_names,
};

/// Plans a session window. Its input is timed, with the partition keys as its keys. The visible columns are the
/// reducer's input without the first key.
pub(crate) struct SessionFactory {
    pub(crate) gap: i64,
    pub(crate) partition_keys: Vec<DataType>,
    /// The partition keys that the reducer groups by. Sessions that differ in these never make one result.
    pub(crate) grouped_keys: Vec<KeyColumn>,
    /// The indices of the same keys among `partition_keys`, in their order there.
    pub(crate) grouped_partition_keys: Vec<usize>,
    /// Whether a row behind the watermark is on time inside an open session. It is not if the input can have a row
    /// twice, as the order of the two depends on the batches.
    pub(crate) takes_covered_rows: bool,
    /// The reducer's first key is a `BIGINT` for the session, which this operator adds and takes away.
    pub(crate) reducer: Arc<dyn Reducer>,
    pub(crate) one_group: Option<OneGroup>,
    pub(crate) sql: String,
}

/// Says that a query groups by exactly its partition keys, as most do. Each session is then one group, whose keys need be
/// neither hashed nor stored again.
pub(crate) struct OneGroup {
    /// The reducer with the session as its only key.
    pub(crate) reducer: Arc<dyn Reducer>,
    /// The index among the partition keys of each key that it leaves out.
    pub(crate) omitted_keys: Vec<usize>,
}

impl SessionFactory {
    /// Returns the reducer of the states in memory. Exported states have all keys.
    fn working_reducer(&self) -> &Arc<dyn Reducer> {
        self.one_group.as_ref().map_or(&self.reducer, |one_group| &one_group.reducer)
    }

    fn omitted_keys(&self) -> &[usize] {
        self.one_group.as_ref().map_or(&[], |one_group| &one_group.omitted_keys)
    }
}

impl OperatorFactory for SessionFactory {
    fn name(&self) -> &'static str {
        "session"
    }

    fn hidden_columns(&self, _: HiddenColumns) -> HiddenColumns {
        HiddenColumns::Windowed
    }

    fn state(&self) -> Option<StateSpec> {
        let shape =
            format!("gap {}; partition {}; {}", self.gap, type_names(&self.partition_keys), self.reducer.shape());
        // An open session can have begun at any time.
        Some(StateSpec { shape, holds_rows: self.reducer.holds_rows(), history: History::All })
    }

    fn start(self: Arc<Self>, context: &StateContext) -> Result<Box<dyn Operator>> {
        Ok(Box::new(SessionOperator { state: KeyedState::new(self, context)?, context: context.clone() }))
    }

    fn required_distribution(self: Arc<Self>) -> RequiredDistribution {
        RequiredDistribution::Repartition(Repartition {
            keys: vec![self.grouped_keys.clone()],
            emits_windows: true,
            ..Repartition::default()
        })
    }

    fn explain(&self) -> Vec<String> {
        let keeps = format!("keeps: for each open session, {}", self.reducer.keeps());
        vec![format!("window {}", self.sql), keeps, "freed: when the watermark passes the session's end".into()]
    }
}

struct SessionOperator {
    state: KeyedState<SessionShard>,
    context: StateContext,
}

impl Operator for SessionOperator {
    fn push(&mut self, _: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        self.state.push(0, &input.flatten()?, &mut |parts| {
            Emitted::joined(parts.into_iter().map(|part| part.output)).pass_on(out)
        })
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        self.state.advance(watermark, &mut |parts| {
            let closed = Emitted::joined(parts).report(out);
            merge::by_window(&closed, self.context.helpers())?.into_iter().try_for_each(|closed| out.rows(closed))
        })?;
        // A session that ends at the watermark is still open.
        out.watermark(if watermark == END_OF_TIME { watermark } else { watermark - 1 })
    }

    fn state(&self) -> Option<&dyn State> {
        Some(&self.state)
    }

    fn state_mut(&mut self) -> Option<&mut dyn State> {
        Some(&mut self.state)
    }
}
