//! A join of a stream with a static table, whose rows are indexed once.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, RecordBatch, UInt32Array},
    compute::take_arrays,
    datatypes::DataType,
};
use datafusion::common::HashMap;

use super::MAX_PAIRS;
use crate::operator::StateSpec;
use crate::{
    batch::{Batch, HiddenColumns},
    error::Result,
    operator::{
        Dropped, Operator, OperatorFactory, Output, RequiredDistribution,
        evaluate::{holds, show_row},
        key_encoder::{EncodedKey, KeyEncoder},
    },
    session::Expression,
    state::StateContext,
};

/// The type of a lookup join, as seen from the stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum LookupKind {
    Inner,
    /// A row without a match is emitted too, with NULL for the table's columns.
    Outer,
    Semi,
    Anti,
}

/// A lookup join, which has no state and is its own factory. The visible columns of its input are the stream's `width`
/// columns, followed by the keys.
pub(crate) struct LookupJoin {
    pub(crate) index: LookupIndex,
    pub(crate) width: usize,
    pub(crate) is_table_first: bool,
    /// The condition beyond the keys, on the columns of both sides in their order.
    pub(crate) condition: Option<Expression>,
    pub(crate) kind: LookupKind,
}

/// A static table, with a hash index on its keys.
pub(crate) struct LookupIndex {
    table: RecordBatch,
    encoder: KeyEncoder,
    rows: HashMap<EncodedKey, Vec<u32>>,
    most_rows_of_key: usize,
}

impl LookupIndex {
    pub(crate) fn new(table: RecordBatch, keys: &[ArrayRef]) -> Result<Self> {
        let encoder = KeyEncoder::new(&keys.iter().map(|key| key.data_type().clone()).collect::<Vec<DataType>>())?;
        let encoded = encoder.encode(keys)?;
        let mut rows = HashMap::<EncodedKey, Vec<u32>>::new();
        // NULL equals nothing.
        let nulls: Vec<_> = keys.iter().filter_map(|key| key.logical_nulls()).collect();
        for row in (0..table.num_rows()).filter(|&row| nulls.iter().all(|nulls| nulls.is_valid(row))) {
            rows.entry(encoded.of(row).into()).or_default().push(row as u32);
        }
        let most_rows_of_key = rows.values().map(Vec::len).max().unwrap_or(1);
        Ok(Self { table, encoder, rows, most_rows_of_key })
    }
}

impl OperatorFactory for LookupJoin {
    fn name(&self) -> &'static str {
        "lookup_join"
    }

    fn hidden_columns(&self, input: HiddenColumns) -> HiddenColumns {
        input
    }

    fn state(&self) -> Option<StateSpec> {
        None
    }

    fn start(self: Arc<Self>, _: &StateContext) -> Result<Box<dyn Operator>> {
        Ok(Box::new(self))
    }

    fn required_distribution(self: Arc<Self>) -> RequiredDistribution {
        RequiredDistribution::Any
    }

    fn explain(&self) -> Vec<String> {
        vec![format!("look up in a static table of {} rows", self.index.table.num_rows())]
    }
}

impl LookupJoin {
    /// Joins `pairs`, each of a row of the input and one of the table. The hidden columns are those of the input.
    fn joined(&self, input: &Batch, pairs: &[(u32, Option<u32>)], with_table: bool) -> Result<Batch> {
        let own = input.take(pairs.iter().map(|pair| pair.0).collect())?;
        let found: UInt32Array = pairs.iter().map(|pair| pair.1).collect();
        let table = if with_table { take_arrays(self.index.table.columns(), &found, None)? } else { Vec::new() };
        let stream = &own.data.columns()[..self.width];
        let sides = if self.is_table_first { [&table[..], stream] } else { [stream, &table[..]] };
        let columns = sides.concat();
        own.with_data(columns)
    }

    /// Emits the results of some rows. Each row has its `candidates` in turn, or else one pair without a row of the
    /// table.
    fn emit(&self, input: &Batch, candidates: &[(u32, Option<u32>)], out: &mut dyn Output) -> Result<()> {
        let mut matches = Vec::new();
        if let Some(condition) = &self.condition {
            let real: Vec<_> = candidates.iter().copied().filter(|pair| pair.1.is_some()).collect();
            matches = holds(condition, &self.joined(input, &real, true)?.data, &mut |pair, error| {
                let row = real[pair].0 as usize;
                let values = show_row(&input.data.columns()[..self.width], row);
                out.dropped(Dropped::failed(input.origin(row), format!("{error}, in the row ({values})")));
            })?;
        }
        let mut matches = matches.into_iter();
        let mut emitted = Vec::new();
        for row in candidates.chunk_by(|a, b| a.0 == b.0) {
            let before = emitted.len();
            let alone = (row[0].0, None);
            emitted.extend(row.iter().filter(|pair| pair.1.is_some() && matches.next() != Some(false)));
            match (self.kind, emitted.len() > before) {
                (LookupKind::Outer | LookupKind::Anti, false) => emitted.push(alone),
                (LookupKind::Semi, true) => emitted.truncate(before + 1),
                (LookupKind::Anti, true) => emitted.truncate(before),
                _ => {}
            }
        }
        out.rows(self.joined(input, &emitted, matches!(self.kind, LookupKind::Inner | LookupKind::Outer))?)
    }
}

impl Operator for Arc<LookupJoin> {
    fn fan_out(&self, _: usize) -> usize {
        self.index.most_rows_of_key
    }

    fn push(&mut self, _: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        let keys = self.index.encoder.encode(&input.data.columns()[self.width..])?;
        let mut candidates = Vec::new();
        for row in 0..input.num_rows() {
            match self.index.rows.get(keys.of(row)) {
                Some(found) => candidates.extend(found.iter().map(|&found| (row as u32, Some(found)))),
                None => candidates.push((row as u32, None)),
            }
            if candidates.len() >= MAX_PAIRS || row + 1 == input.num_rows() {
                self.emit(&input, &std::mem::take(&mut candidates), out)?;
            }
        }
        Ok(())
    }
}
