//! Hash partitioning of the rows that cross an exchange.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, AsArray, RecordBatch},
    datatypes::DataType,
};
use xxhash_rust::xxh3::xxh3_64;

use crate::{error::Result, operator::key_encoder::KeyEncoder, rows};

/// Returns the rows for each of `tasks` that gets any, with the task's index. Without keys, all rows go to the first.
pub(crate) fn hash_partition(input: &RecordBatch, keys: &[usize], tasks: usize) -> Result<Vec<(usize, RecordBatch)>> {
    if keys.is_empty() {
        return Ok(vec![(0, compacted(input)?)]);
    }
    let columns: Vec<ArrayRef> = keys.iter().map(|&key| Arc::clone(input.column(key))).collect();
    let types: Vec<DataType> = columns.iter().map(|column| column.data_type().clone()).collect();
    let keys = KeyEncoder::new(&types)?.encode(&columns)?;
    let mut shares: Vec<Vec<u32>> = vec![Vec::new(); tasks];
    for row in 0..input.num_rows() {
        shares[(xxh3_64(keys.of(row)) % tasks as u64) as usize].push(row as u32);
    }
    let shares = shares.into_iter().enumerate().filter(|(_, share)| !share.is_empty());
    shares.map(|(task, share)| Ok((task, compacted(&rows::take(input, share)?)?))).collect()
}

/// Drops the text of other rows, which a view array would otherwise carry across the exchange.
fn compacted(input: &RecordBatch) -> Result<RecordBatch> {
    let compact =
        |column: &ArrayRef| column.as_string_view_opt().map_or_else(|| Arc::clone(column), |text| Arc::new(text.gc()));
    rows::batch(input.columns().iter().map(compact).collect(), input.num_rows())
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
            hash_partition(&input, keys, 3).unwrap().iter().map(|(_, rows)| rows::integers(rows, 0).to_vec()).collect()
        };
        assert_eq!(shares(&[0]), [vec![0, 2, 3, 4, 6], vec![1], vec![5, 7]]);
        assert_eq!(shares(&[1]), [vec![0, 5, 7], vec![1, 2, 4], vec![3, 6]]);
    }
}
