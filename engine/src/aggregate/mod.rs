//! What a window keeps of its rows. A table takes rows and other tables' states, in any order, with the same result.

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

/// Makes the tables of one operator.
pub(crate) trait Reducer: Send + Sync {
    fn table(self: Arc<Self>) -> Result<Box<dyn Table>>;

    /// For EXPLAIN: what a table holds.
    fn keeps(&self) -> String;

    /// The types of the first columns of a state, such that rows which differ in them are never merged.
    fn keys(&self) -> &[DataType] {
        &[]
    }
}

/// Whether a table is needed after it is read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Read {
    /// It goes on unchanged.
    Copy,
    /// It is dropped next, so its buffers can be taken.
    Take,
}

/// Batches have the table's keys first, in its input, its state and its result alike. None is empty.
pub(crate) trait Table: Send {
    /// About how much memory it takes.
    fn bytes(&self) -> usize;

    fn update(&mut self, rows: &RecordBatch) -> Result<()>;

    fn merge(&mut self, state: &RecordBatch) -> Result<()>;

    fn state(&mut self, read: Read) -> Result<RecordBatch>;

    fn result(&mut self, read: Read) -> Result<RecordBatch>;
}
