//! The operators, and the traits that a pipeline runs them by.
//!
//! The planner makes an [`OperatorFactory`] for each step of a query. A factory has no state, and starts an
//! [`Operator`] for each pipeline that runs the query. Operators take [`Batch`]es and watermarks, and emit both to an
//! [`Output`].
//!
//! Each kind of operator with state has a folder, and keeps that state in shards (see `state`). The files beside this one hold what is stateless or shared.

mod adapter;
mod batch_plan;
mod distribution;
mod dropped;
mod emitted;
mod evaluate;
mod exchange;
mod guard;
mod interruptible;
mod join;
mod key_encoder;
mod metered_over;
mod over;
mod pattern;
mod session;
mod shared_filter;
mod stateless;
mod temporal_sort;
mod wide_rows;
mod window;

use std::sync::Arc;

pub(crate) use batch_plan::{BatchPlan, Input};
pub(crate) use distribution::{KeyColumn, Repartition, RequiredDistribution};
pub use dropped::{Cause, Dropped};
pub(crate) use evaluate::{evaluate, evaluate_despite_bugs, show_row, values};
pub(crate) use exchange::{ExchangeOperator, OrderedMergeFactory, hash_partition};
pub(crate) use join::{IntervalJoinFactory, JoinSide, LookupIndex, LookupJoin, LookupKind};
pub(crate) use metered_over::meter_call;
pub(crate) use over::{Frame, OverFactory, Unit};
pub(crate) use pattern::{Definition, Formula, Navigation, Nfa, PatternFactory, Regex, Term, TermKind};
pub(crate) use session::{OneGroup, SessionFactory};
pub(crate) use stateless::{HiddenOutput, Stateless};
pub(crate) use temporal_sort::TemporalSortFactory;
pub(crate) use window::{Locator, ManyWindows, PerWindowFactory, WindowFactory};

use crate::{
    batch::{Batch, HiddenColumns},
    error::Result,
    state::{State, StateContext},
    time::Time,
};

/// A planned operator. It has no state, and starts any number of operators that do.
pub(crate) trait OperatorFactory: Send + Sync {
    /// Returns the kind of operator, such as `window`. Metrics are labelled with it, so it should not change.
    fn name(&self) -> &'static str;

    /// Starts an operator without state. Operators of one factory must not affect each other, since a preview runs a
    /// second one beside the query's own.
    fn start(self: Arc<Self>, context: &StateContext) -> Result<Box<dyn Operator>>;

    /// Returns the operator's lines in EXPLAIN, or none if users need not know of it.
    fn explain(&self) -> Vec<String>;

    /// Returns the hidden columns of the output, given those of the first input. The receiver of an exchange reads flat
    /// batches by this answer, so a wrong one makes it take data for hidden columns, or the reverse.
    fn hidden_columns(&self, input: HiddenColumns) -> HiddenColumns;

    /// Says which rows must reach the same task. The default, all of them, is always correct but never parallel. If the
    /// answer lets rows part that belong to one result, each task emits a partial result as if it were final.
    fn required_distribution(self: Arc<Self>) -> RequiredDistribution {
        RequiredDistribution::Repartition(Repartition::default())
    }

    /// Describes the operator's state, if it has any. The default is always correct, but makes an ALTER replay all rows.
    fn state(&self) -> Option<StateSpec> {
        Some(StateSpec { shape: String::new(), holds_rows: true, history: History::All })
    }

    /// Returns whether the operator is a filter on single rows.
    fn is_filter(&self) -> bool {
        false
    }
}

/// What must be known of an operator's state to store it, to keep it through an ALTER, or to rebuild it.
pub(crate) struct StateSpec {
    /// All that decides the columns of the state and their meaning. It is stored, so its text must never change.
    pub(crate) shape: String,
    /// Whether the state has rows of the input, whose types then belong to the shape.
    pub(crate) holds_rows: bool,
    pub(crate) history: History,
}

/// The past input on which an operator's future results can depend.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum History {
    /// Only the rows whose event time is at most this many microseconds behind the watermark.
    Recent(i64),
    /// Any row.
    All,
}

impl History {
    /// Returns the history of two operators, of which one may read the other.
    pub(crate) fn plus(self, other: Self) -> Self {
        match (self, other) {
            (Self::Recent(own), Self::Recent(other)) => Self::Recent(own.saturating_add(other)),
            _ => Self::All,
        }
    }
}

/// A running operator.
///
/// Its results must depend only on its rows and their stamps, never on how the rows were batched or on how its inputs
/// interleave. Otherwise a replay after a crash, or a cluster, would compute other results than the first run.
pub(crate) trait Operator: Send {
    /// Takes at least one row from the input with that index.
    ///
    /// A row that is late or cannot be computed goes to [`Output::dropped`]. An error faults the whole query.
    fn push(&mut self, input: usize, rows: Batch, out: &mut dyn Output) -> Result<()>;

    /// Learns that the least watermark of the inputs has risen.
    ///
    /// The operator must emit the rows that this releases first, and its own watermark after them. That watermark must
    /// not pass a row that it may still emit, or a window downstream would close without that row.
    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        out.watermark(watermark)
    }

    /// Goes on towards `watermark`, if its state says that it has paused. Until then, `advance` emits nothing.
    fn resume(&mut self, _watermark: Time, _out: &mut dyn Output) -> Result<()> {
        Ok(())
    }

    /// Returns the operator's state, if it has any. A checkpoint must have a state for each such operator, so the answer
    /// must not depend on the input, and a release that changes it cannot read older checkpoints.
    fn state(&self) -> Option<&dyn State> {
        None
    }

    /// Returns what [`Self::state`] does.
    fn state_mut(&mut self) -> Option<&mut dyn State> {
        None
    }

    /// Returns the most rows that the operator could emit at once for one more row of `input`. Batches are cut by this
    /// answer, so one that is too low lets the output of one call outgrow the memory.
    fn fan_out(&self, _input: usize) -> usize {
        1
    }

    /// Returns whether each window that closes can emit all of the state again. Watermarks are then cut at each window.
    fn has_overlapping_windows(&self) -> bool {
        false
    }
}

/// Receives what an operator emits. It is the input of the next operator, or the end of the pipeline.
pub(crate) trait Output {
    /// Takes rows. An empty batch is ignored.
    fn rows(&mut self, rows: Batch) -> Result<()>;

    /// Takes rows that leave the fragment through the exchange with this index.
    fn send(&mut self, exchange: usize, rows: Batch) -> Result<()>;

    /// Learns that every window that ends at or before `watermark` has been emitted.
    fn watermark(&mut self, watermark: Time) -> Result<()>;

    /// Learns of a row or a group that is missing from the results.
    fn dropped(&mut self, dropped: Dropped);
}

/// Returns the line of EXPLAIN for state that only `state_ttl` frees.
fn freed_by_ttl(ttl: Option<i64>) -> String {
    match ttl {
        Some(_) => "freed: when a key has had no row for state_ttl".into(),
        None => "freed: never: it grows with the keys, unless the query has WITH (state_ttl = …)".into(),
    }
}
