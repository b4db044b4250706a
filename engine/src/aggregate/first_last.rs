//! `first_value` and `last_value` with an order.
//!
//! DataFusion's accumulator allocates for each row that wins. This one only points into the batches that it was
//! given, and copies the winners out when most of the rows have lost.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, new_null_array},
    compute::SortOptions,
    datatypes::DataType,
    row::{RowConverter, Rows, SortField},
};

use super::{Read, accumulator::CallAccumulator};
use crate::{Result, floats, rows};

/// Rows that have lost may stay until they outnumber the groups by this many.
const SLACK_ROWS: usize = 256;
/// The place of the row of NULLs, which stands for a group without a winner.
const NONE: (usize, usize) = (0, 0);

pub(super) struct FirstLast {
    is_last: bool,
    ignores_nulls: bool,
    converter: RowConverter,
    /// Batches of the value and the sort keys, each with those keys in comparable form.
    chunks: Vec<(RecordBatch, Rows)>,
    stored_rows: usize,
    /// The size of the chunks. It is asked for after each batch, so adding it up then would take quadratic time.
    stored_bytes: usize,
    /// The chunk and the row of the winner of each group.
    winners: Vec<(usize, usize)>,
}

impl FirstLast {
    pub(super) fn new(inputs: &[DataType], order: &[SortOptions], is_last: bool, ignores_nulls: bool) -> Result<Self> {
        let keys =
            inputs[1..].iter().zip(order).map(|(key, &options)| SortField::new_with_options(key.clone(), options));
        let converter = RowConverter::new(keys.collect())?;
        let nulls = rows::batch(inputs.iter().map(|input| new_null_array(input, 1)).collect(), 1)?;
        let chunks = vec![(nulls, converter.empty_rows(0, 0))];
        Ok(Self { is_last, ignores_nulls, converter, chunks, stored_rows: 0, stored_bytes: 0, winners: Vec::new() })
    }

    fn store(&mut self, batch: RecordBatch) -> Result<()> {
        self.stored_rows += batch.num_rows();
        let keys: Vec<ArrayRef> = batch.columns()[1..].iter().map(floats::as_key).collect();
        let keys = self.converter.convert_columns(&keys)?;
        self.stored_bytes += rows::bytes(&batch) + keys.size();
        self.chunks.push((batch, keys));
        Ok(())
    }

    /// Returns the first `width` columns of each group's winner.
    fn gather(&self, width: usize) -> Result<RecordBatch> {
        let columns: Vec<usize> = (0..width).collect();
        let chunks = self.chunks.iter().map(|(batch, _)| batch.project(&columns)).collect::<Result<Vec<_>, _>>()?;
        rows::gather(&chunks.iter().collect::<Vec<_>>(), &self.winners)
    }

    fn width(&self) -> usize {
        self.chunks[0].0.num_columns()
    }

    fn compact(&mut self) -> Result<()> {
        let winners = self.gather(self.width())?;
        self.chunks.truncate(1);
        (self.stored_rows, self.stored_bytes) = (0, 0);
        for (group, winner) in self.winners.iter_mut().enumerate().filter(|(_, winner)| **winner != NONE) {
            *winner = (1, group);
        }
        self.store(winners)
    }
}

impl CallAccumulator for FirstLast {
    fn bytes(&self) -> usize {
        size_of_val(&self.winners[..]) + self.stored_bytes
    }

    fn update(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        self.winners.resize(total, NONE);
        self.store(rows::batch(values.to_vec(), groups.len())?)?;
        let newest = self.chunks.len() - 1;
        let nulls = values[0].logical_nulls().filter(|_| self.ignores_nulls);
        for (row, &group) in groups.iter().enumerate() {
            let is_filtered = filter.is_some_and(|filter| filter.is_null(row) || !filter.value(row));
            if is_filtered || nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                continue;
            }
            let key = |(chunk, row): (usize, usize)| self.chunks[chunk].1.row(row);
            let winner = &mut self.winners[group];
            if *winner == NONE || (key((newest, row)) >= key(*winner)) == self.is_last {
                *winner = (newest, row);
            }
        }
        if self.stored_rows > 2 * total + SLACK_ROWS { self.compact() } else { Ok(()) }
    }

    fn merge(&mut self, state: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        let (values, has_winner) = state.split_at(self.width());
        self.update(values, groups, Some(has_winner[0].as_boolean()), total)
    }

    fn state(&mut self, _: usize, _: Read) -> Result<Vec<ArrayRef>> {
        let has_winner = BooleanArray::from(self.winners.iter().map(|&winner| winner != NONE).collect::<Vec<_>>());
        Ok(self.gather(self.width())?.columns().iter().cloned().chain([Arc::new(has_winner) as ArrayRef]).collect())
    }

    fn result(&mut self, _: usize, _: Read) -> Result<ArrayRef> {
        Ok(Arc::clone(self.gather(1)?.column(0)))
    }
}
