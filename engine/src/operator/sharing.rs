//! How an operator's work can be shared among tasks, and the plumbing at the places where its plan is cut.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, AsArray, RecordBatch},
    datatypes::DataType,
};
use xxhash_rust::xxh3::xxh3_64;

use super::{Blueprint, Collector, Operator, keyed::KeyEncoder, on_time};
use crate::{Result, rows};

pub(crate) enum Sharing {
    /// It runs in each task of its only input.
    InPlace,
    Meeting(Meeting),
}

/// Some of its rows must meet in one task. By default, all of them.
#[derive(Default)]
pub(crate) struct Meeting {
    /// What can be done to each input before it is sent.
    pub(crate) before: Option<Arc<dyn Blueprint>>,
    /// For each input. Rows that differ in any of these need not meet.
    pub(crate) keys: Vec<Vec<Key>>,
    /// What takes the operator's place after `before`.
    pub(crate) instead: Option<Arc<dyn Blueprint>>,
    pub(crate) gives_windows: bool,
}

/// A column, and its type.
#[derive(Clone)]
pub(crate) struct Key(pub(crate) usize, pub(crate) DataType);

impl Key {
    /// Columns of these types, from `first` on.
    pub(crate) fn run(first: usize, types: &[DataType]) -> Vec<Self> {
        (first..).zip(types).map(|(column, data_type)| Self(column, data_type.clone())).collect()
    }

    /// Its column, if rows can be sent by it. A cluster's stored state lies where its rows went, so this list stays.
    pub(crate) fn routable(&self) -> Option<usize> {
        use DataType::*;
        let is_plain =
            matches!(self.1, Boolean | Utf8 | LargeUtf8 | Utf8View | Date32 | Timestamp(..) | Decimal128(..));
        (is_plain || self.1.is_integer()).then_some(self.0)
    }
}

/// The rows for each of `tasks` that gets any; without keys, all are for the first.
pub(crate) fn split(input: &RecordBatch, keys: &[usize], tasks: usize) -> Result<Vec<(usize, RecordBatch)>> {
    if keys.is_empty() {
        return Ok(vec![(0, compacted(input)?)]);
    }
    let columns: Vec<ArrayRef> = keys.iter().map(|&key| Arc::clone(input.column(key))).collect();
    let types: Vec<DataType> = columns.iter().map(|column| column.data_type().clone()).collect();
    let (keys, mut shares) = (KeyEncoder::new(&types)?.encode(&columns)?, vec![Vec::new(); tasks]);
    (0..input.num_rows()).for_each(|row| shares[(xxh3_64(keys.of(row)) % tasks as u64) as usize].push(row as u32));
    let shares = shares.into_iter().enumerate().filter(|(_, share)| !share.is_empty());
    shares.map(|(task, share)| Ok((task, compacted(&rows::take(input, share)?)?))).collect()
}

/// Without the text of other rows, which a view array carries along.
fn compacted(input: &RecordBatch) -> Result<RecordBatch> {
    let compact =
        |column: &ArrayRef| column.as_string_view_opt().map_or_else(|| Arc::clone(column), |text| Arc::new(text.gc()));
    rows::batch(input.columns().iter().map(compact).collect(), input.num_rows())
}

#[derive(Clone, Copy)]
pub(crate) enum Junction {
    /// Drops late rows where their lines are still known, for an operator that would drop them anyway.
    OnTime,
    /// Tags rows with their exchange.
    Send { exchange: usize, is_keyed: bool },
    /// The top of a fragment.
    Branches,
}

impl Blueprint for Junction {
    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(*self))
    }

    fn explain(&self) -> Vec<String> {
        match *self {
            Self::Send { is_keyed, .. } => vec![if is_keyed { "send by key" } else { "send to one task" }.into()],
            Self::OnTime | Self::Branches => Vec::new(),
        }
    }
}

impl Operator for Junction {
    fn state_bytes(&self) -> usize {
        0
    }

    fn has_state(&self) -> bool {
        false
    }

    fn push(&mut self, _: usize, input: RecordBatch, out: &mut dyn Collector) -> Result<()> {
        let output = match *self {
            Self::OnTime => on_time(input, out)?,
            Self::Send { exchange, .. } => rows::tagged(&input, exchange as i64)?,
            Self::Branches => input,
        };
        out.rows(output)
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{Int64Array, StringArray};

    use super::*;

    /// A cluster's stored state lies where these keys went, so no release may send them elsewhere.
    #[test]
    fn keys_keep_their_tasks() {
        let numbers: ArrayRef = Arc::new(Int64Array::from_iter_values(0..8));
        let texts: ArrayRef = Arc::new(StringArray::from_iter((0..8).map(|n| (n > 0).then(|| "key".repeat(n * n)))));
        let input = rows::batch(vec![numbers, texts], 8).unwrap();
        let shares = |keys: &[usize]| -> Vec<_> {
            split(&input, keys, 3).unwrap().iter().map(|(_, rows)| rows::integers(rows, 0).to_vec()).collect()
        };
        assert_eq!(shares(&[0]), [vec![0, 2, 3, 4, 6], vec![1], vec![5, 7]]);
        assert_eq!(shares(&[1]), [vec![0, 5, 7], vec![1, 2, 4], vec![3, 6]]);
    }
}
