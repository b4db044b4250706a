//! A table of the rows themselves, for a join or a ranking: all of them, or only those that can still make a Top-N.

use std::sync::Arc;

use arrow::{
    array::RecordBatch,
    compute::SortOptions,
    row::{RowConverter, Rows, SortField},
};

use super::{KnownKeys, Read, Reducer, Table};
use crate::{Result, floats, rows};

/// Rows that have lost may stay until they outnumber the others by this many.
const SLACK_ROWS: usize = 64;

/// Says which rows to keep. The input, the state and the result have the same columns.
pub(crate) struct Selection {
    pub(crate) top: Option<Top>,
}

pub(crate) struct Top {
    pub(crate) partition: Vec<usize>,
    pub(crate) order: Vec<(usize, SortOptions)>,
    /// The column of the arrival. The columns before it break the ties that it leaves.
    pub(crate) arrival: usize,
    /// Whether the later of two equal rows comes first.
    pub(crate) prefers_latest: bool,
    pub(crate) ranking: Ranking,
    pub(crate) limit: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ranking {
    RowNumber,
    Rank,
    DenseRank,
}

impl Reducer for Selection {
    fn table(self: Arc<Self>) -> Result<Box<dyn Table>> {
        Ok(Box::new(KeptRows { selection: self, batches: Vec::new(), stored: 0, kept: 0, bytes: 0 }))
    }

    fn shape(&self) -> String {
        self.top.as_ref().map_or("rows".into(), |top| format!("top {}", top.limit))
    }

    fn holds_rows(&self) -> bool {
        true
    }

    fn keeps(&self) -> String {
        match &self.top {
            None => "every row".into(),
            Some(top) => format!("the top {} of the rows of each key", top.limit),
        }
    }
}

struct KeptRows {
    selection: Arc<Selection>,
    batches: Vec<RecordBatch>,
    stored: usize,
    /// The number of rows after the last pruning.
    kept: usize,
    bytes: usize,
}

impl KeptRows {
    fn prune(&mut self) -> Result<RecordBatch> {
        let mut all = rows::concat(&self.batches)?;
        if let Some(top) = &self.selection.top {
            all = top.winners(&all)?;
        }
        self.stored = all.num_rows();
        self.kept = all.num_rows();
        self.bytes = rows::bytes(&all);
        self.batches = vec![all.clone()];
        Ok(all)
    }
}

impl Table for KeptRows {
    fn bytes(&self) -> usize {
        self.bytes
    }

    fn update(&mut self, input: &RecordBatch, _: KnownKeys) -> Result<()> {
        self.bytes += rows::bytes(input);
        self.stored += input.num_rows();
        self.batches.push(input.clone());
        if self.stored > 2 * self.kept + SLACK_ROWS {
            self.prune()?;
        }
        Ok(())
    }

    fn merge(&mut self, state: &RecordBatch) -> Result<()> {
        self.update(state, KnownKeys::Nothing)
    }

    fn state(&mut self, _: Read) -> Result<RecordBatch> {
        self.prune()
    }

    fn result(&mut self, _: Read) -> Result<RecordBatch> {
        self.prune()
    }
}

impl Top {
    fn winners(&self, all: &RecordBatch) -> Result<RecordBatch> {
        let arrival = self.arrival;
        let partitions = comparable(all, self.partition.iter().map(|&column| (column, SortOptions::default())))?;
        let order = comparable(all, self.order.iter().copied())?;
        // These tie-breakers must match those in the window's plan, which numbers the winners.
        let others = (0..arrival).filter(|&column| !all.column(column).data_type().is_nested());
        let ties = [(arrival, SortOptions::new(self.prefers_latest, false))].into_iter();
        let ties = comparable(all, ties.chain(others.map(|column| (column, SortOptions::new(false, false)))))?;

        let partition_of = |&row: &u32| partitions.as_ref().map(|keys| keys.row(row as usize));
        let order_of = |&row: &u32| order.as_ref().map(|keys| keys.row(row as usize));
        let mut sorted: Vec<u32> = (0..all.num_rows() as u32).collect();
        sorted.sort_unstable_by_key(|row| {
            (partition_of(row), order_of(row), ties.as_ref().map(|keys| keys.row(*row as usize)))
        });

        let mut winners = Vec::new();
        for partition in sorted.chunk_by(|a, b| partition_of(a) == partition_of(b)) {
            let mut rank = 1;
            for peers in partition.chunk_by(|a, b| self.ranking != Ranking::RowNumber && order_of(a) == order_of(b)) {
                if rank > self.limit {
                    break;
                }
                winners.extend(peers);
                rank += if self.ranking == Ranking::DenseRank { 1 } else { peers.len() };
            }
        }
        rows::take(all, winners)
    }
}

/// Returns the `keys` in a form that compares row by row, or `None` if there are none.
fn comparable(all: &RecordBatch, keys: impl Iterator<Item = (usize, SortOptions)>) -> Result<Option<Rows>> {
    let key = |(column, options)| {
        let column = floats::as_key(all.column(column));
        (SortField::new_with_options(column.data_type().clone(), options), column)
    };
    let (fields, columns): (Vec<_>, Vec<_>) = keys.map(key).unzip();
    Ok(if fields.is_empty() { None } else { Some(RowConverter::new(fields)?.convert_columns(&columns)?) })
}
