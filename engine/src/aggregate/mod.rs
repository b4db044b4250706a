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
pub(crate) use accumulators::{Accumulators, Call};
use arrow::{array::RecordBatch, datatypes::DataType};
pub(crate) use groups::{Aggregation, GroupingSet};
pub(crate) use segment_tree::SegmentTree;
pub(crate) use top_rows::{Ranking, Selection, Top};

use crate::Result;

/// Describes what an operator computes from the rows of a window, and makes the tables that do it.
pub(crate) trait Reducer: Send + Sync {
    /// Returns an empty table.
    fn table(self: Arc<Self>) -> Result<Box<dyn Table>>;

    /// Says for EXPLAIN what a table holds.
    fn keeps(&self) -> String;

    /// Returns all that decides the columns of a state, for a stored signature.
    fn shape(&self) -> String;

    /// Returns whether a state has rows of the input.
    fn holds_rows(&self) -> bool;

    /// Returns the types of the first columns of a state. Rows that differ in these must never be merged, because a
    /// cluster sends such rows to different tasks.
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
    /// Estimates the memory that the table takes.
    fn bytes(&self) -> usize;

    /// Adds input rows.
    fn update(&mut self, rows: &RecordBatch) -> Result<()>;

    /// Adds the state of another table of the same reducer, or some rows of that state.
    fn merge(&mut self, state: &RecordBatch) -> Result<()>;

    /// Returns the state. Checkpoints store it, so a change to its columns breaks older ones.
    fn state(&mut self, read: Read) -> Result<RecordBatch>;

    /// Returns the final values. An error fails the window, and not the query, unless it is a bug.
    fn result(&mut self, read: Read) -> Result<RecordBatch>;
}
