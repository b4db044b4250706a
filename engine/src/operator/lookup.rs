//! A join of a stream with a static table, whose rows are indexed once.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, RecordBatch, UInt32Array},
    compute::take_arrays,
    datatypes::DataType,
};
use datafusion::common::HashMap;

use super::{
    Blueprint, Cause, Collector, Dropped, Operator, Sharing,
    evaluate::holds,
    keyed::{Key, KeyEncoder, MAX_PAIRS},
    show_row,
};
use crate::{Result, rows, session::Expression};

/// Which rows a lookup gives.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Yield {
    Pairs,
    /// And a row without a match, with NULL for the table's columns.
    PairsOrAlone,
    Matched,
    Unmatched,
}

/// Its input is the stream's `width` columns, its keys, then the hidden columns.
pub(crate) struct Lookup {
    pub(crate) index: Index,
    pub(crate) width: usize,
    pub(crate) is_table_first: bool,
    /// On the columns of both, in their order.
    pub(crate) condition: Option<Expression>,
    pub(crate) yields: Yield,
}

pub(crate) struct Index {
    table: RecordBatch,
    encoder: KeyEncoder,
    key_count: usize,
    rows: HashMap<Key, Vec<u32>>,
}

impl Index {
    pub(crate) fn new(table: RecordBatch, keys: &[ArrayRef]) -> Result<Self> {
        let encoder = KeyEncoder::new(&keys.iter().map(|key| key.data_type().clone()).collect::<Vec<DataType>>())?;
        let (encoded, mut rows) = (encoder.encode(keys)?, HashMap::<Key, Vec<u32>>::new());
        // NULL equals nothing.
        let nulls: Vec<_> = keys.iter().filter_map(|key| key.logical_nulls()).collect();
        for row in (0..table.num_rows()).filter(|&row| nulls.iter().all(|nulls| nulls.is_valid(row))) {
            rows.entry(encoded.of(row).into()).or_default().push(row as u32);
        }
        Ok(Self { table, encoder, key_count: keys.len(), rows })
    }
}

impl Blueprint for Lookup {
    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(self))
    }

    fn sharing(self: Arc<Self>) -> Sharing {
        Sharing::InPlace
    }

    fn explain(&self) -> Vec<String> {
        vec![format!("look up in a static table of {} rows", self.index.table.num_rows())]
    }
}

impl Lookup {
    /// The visible columns of `pairs` of a row of the input and one of the table, then the hidden ones.
    fn joined(&self, input: &RecordBatch, pairs: &[(u32, Option<u32>)], with_table: bool) -> Result<RecordBatch> {
        let own = rows::take(input, pairs.iter().map(|pair| pair.0).collect())?;
        let found: UInt32Array = pairs.iter().map(|pair| pair.1).collect();
        let table = if with_table { take_arrays(self.index.table.columns(), &found, None)? } else { Vec::new() };
        let (visible, hidden) = (&own.columns()[..self.width], &own.columns()[self.width + self.index.key_count..]);
        rows::batch(
            if self.is_table_first { [&table, visible, hidden] } else { [visible, &table, hidden] }.concat(),
            pairs.len(),
        )
    }

    /// Gives the outcome for some rows. Each has its `candidates` in turn, or else one pair without a row of the table.
    fn give(&self, input: &RecordBatch, candidates: &[(u32, Option<u32>)], out: &mut dyn Collector) -> Result<()> {
        let (mut matches, real): (_, Vec<_>) =
            (Vec::new(), candidates.iter().copied().filter(|pair| pair.1.is_some()).collect());
        if let Some(condition) = &self.condition {
            matches = holds(condition, &self.joined(input, &real, true)?, &mut |pair, error| {
                let row = real[pair].0 as usize;
                let cause =
                    Cause::Failed(format!("{error}, in the row ({})", show_row(&input.columns()[..self.width], row)));
                out.dropped(Dropped::new(rows::origin(input, row), cause));
            })?;
        }
        let (mut matches, mut given) = (matches.into_iter(), Vec::new());
        for row in candidates.chunk_by(|a, b| a.0 == b.0) {
            let (before, alone) = (given.len(), (row[0].0, None));
            given.extend(row.iter().filter(|pair| pair.1.is_some() && matches.next() != Some(false)));
            match (self.yields, given.len() > before) {
                (Yield::PairsOrAlone | Yield::Unmatched, false) => given.push(alone),
                (Yield::Matched, true) => given.truncate(before + 1),
                (Yield::Unmatched, true) => given.truncate(before),
                _ => {}
            }
        }
        out.rows(self.joined(input, &given, matches!(self.yields, Yield::Pairs | Yield::PairsOrAlone))?)
    }
}

impl Operator for Arc<Lookup> {
    fn state_bytes(&self) -> usize {
        0
    }

    fn has_state(&self) -> bool {
        false
    }

    fn push(&mut self, _: usize, input: RecordBatch, out: &mut dyn Collector) -> Result<()> {
        let keys = self.index.encoder.encode(&input.columns()[self.width..self.width + self.index.key_count])?;
        let mut candidates = Vec::new();
        for row in 0..input.num_rows() {
            match self.index.rows.get(keys.of(row)) {
                Some(found) => candidates.extend(found.iter().map(|&found| (row as u32, Some(found)))),
                None => candidates.push((row as u32, None)),
            }
            if candidates.len() >= MAX_PAIRS || row + 1 == input.num_rows() {
                self.give(&input, &std::mem::take(&mut candidates), out)?;
            }
        }
        Ok(())
    }
}
