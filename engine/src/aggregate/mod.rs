//! The tables in which a window keeps its rows or their partial aggregates, and the accumulators inside them.

mod accumulator;
mod accumulators;
mod distinct;
mod first_last;
mod groups;
mod integers;
mod keys;
mod presorted;
mod segment_tree;
mod top_rows;

use std::sync::Arc;

pub(crate) use accumulator::AccumulatorKind;
pub(crate) use accumulators::{Accumulators, Call, SharedState};
use arrow::{array::RecordBatch, datatypes::DataType};
pub(crate) use distinct::{distinct_state, distinct_tuples};
pub(crate) use groups::{Aggregation, GroupingSet};
pub(crate) use keys::{DistinctKeys, KnownKeys};
pub(crate) use segment_tree::SegmentTree;
pub(crate) use top_rows::{Ranking, Selection, Top};

use crate::{Error, Result, interrupt};

/// Describes what an operator computes from the rows of a window, and makes the tables that do it.
pub(crate) trait Reducer: Send + Sync {
    /// Returns an empty table.
    fn table(self: Arc<Self>) -> Result<Box<dyn Table>>;

    /// Returns the rows that a table takes for `input`: a copy for each grouping set, or else the input itself.
    fn expand(&self, input: &RecordBatch) -> Result<Vec<RecordBatch>> {
        Ok(vec![input.clone()])
    }

    /// Says for EXPLAIN what a table holds.
    fn keeps(&self) -> String;

    /// Returns all that decides the columns of a state, for a stored signature.
    fn shape(&self) -> String;

    /// Returns whether a state has rows of the input.
    fn holds_rows(&self) -> bool;

    /// Returns the types of the first columns of an input and of a state. Rows that differ in these must never be merged,
    /// because such rows go to different shards and tasks.
    fn keys(&self) -> &[DataType] {
        &[]
    }
}

/// Says whether a table is still needed after it is read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Read {
    /// The table goes on unchanged.
    Copy,
    /// The table is dropped next, so its buffers can be taken.
    Take,
}

/// Holds the rows of a pane or a window, usually as partial aggregates.
///
/// The result must be the same however the rows are split among tables, and in whatever order the states of those are
/// merged. Panes, sessions, checkpoints and a cluster's pre-aggregation all rely on that.
///
/// The input, the state and the result all have the table's keys as their first columns. None of them is ever empty.
pub(crate) trait Table: Send {
    /// Estimates the memory that the table takes. This is called after each batch, so it must be quick.
    fn bytes(&self) -> usize;

    /// Adds rows from [`Reducer::expand`].
    fn update(&mut self, rows: &RecordBatch, keys: KnownKeys) -> Result<()>;

    /// Adds the state of another table of the same reducer, or some rows of that state.
    fn merge(&mut self, state: &RecordBatch) -> Result<()>;

    /// Returns the state. Checkpoints store it, so a change to its columns breaks older ones.
    fn state(&mut self, read: Read) -> Result<RecordBatch>;

    /// Returns the final values. An error is that of some group, and not of the query, unless it is a bug.
    fn result(&mut self, read: Read) -> Result<RecordBatch>;
}

/// Returns a table that has merged `state`.
pub(crate) fn table_of(reducer: &Arc<dyn Reducer>, state: &RecordBatch) -> Result<Box<dyn Table>> {
    let mut table = Arc::clone(reducer).table()?;
    table.merge(state)?;
    Ok(table)
}

/// Returns the results of the groups in `table`, which stays as it is. Calls `fail` with the state of each group that has
/// an error. So which results are lost does not depend on which groups happen to share a table.
pub(crate) fn results(
    reducer: &Arc<dyn Reducer>,
    table: &mut dyn Table,
    mut fail: impl FnMut(&RecordBatch, Error),
) -> Result<Vec<RecordBatch>> {
    match table.result(Read::Copy) {
        Ok(all) => return Ok(vec![all]),
        Err(error) => drop(error.unless_fatal()?),
    }
    // One group fails a whole table, so the groups are halved until it stands alone.
    let mut suspects = vec![table.state(Read::Copy)?];
    let mut results = Vec::new();
    while let Some(groups) = suspects.pop() {
        interrupt::check()?;
        match (table_of(reducer, &groups)?.result(Read::Take), groups.num_rows()) {
            (Ok(result), _) => results.push(result),
            (Err(error), 1) => fail(&groups, error.unless_fatal()?),
            (Err(_), count) => {
                suspects.extend([groups.slice(count / 2, count - count / 2), groups.slice(0, count / 2)])
            }
        }
    }
    Ok(results)
}
