//! The distinct values in each key's frame, kept up to date as rows enter and leave it.

use std::{ops::Range, sync::Arc};

use arrow::{
    array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array},
    datatypes::DataType,
};

use super::calls::DistinctCall;
use crate::{
    Result,
    aggregate::distinct_state,
    rows,
    state::{KeyTable, Keys, Lists, NO_SLOT},
};

/// How the frame of one key moves in a batch. Rows are counted from the first that the key keeps.
pub(super) struct Movement {
    pub(super) key: u32,
    /// Whether the key starts afresh before the movement.
    pub(super) restarts: bool,
    /// The copied rows that enter the frame.
    pub(super) entering: Range<usize>,
    /// Each row of the input with its frame, in their order.
    pub(super) frames: Vec<(u32, Range<usize>)>,
    /// The number of rows that no later frame has.
    pub(super) leaving: usize,
}

pub(super) struct DistinctValues {
    /// The tuples of a key and the arguments.
    values: KeyTable,
    /// How many rows of its key's frame have each value.
    rows_with: Vec<u32>,
    /// In a sliding frame, each key has the value of each of its rows. Otherwise it has each value once.
    by_key: Lists<u32>,
    /// The number of distinct values of each key.
    counts: Vec<i64>,
    /// The values that have left a frame since the last removal.
    unused: Vec<u32>,
}

impl DistinctValues {
    pub(super) fn new(call: &DistinctCall) -> Result<Self> {
        let values = KeyTable::new(&[&[DataType::UInt32], &call.types[..]].concat())?;
        Ok(Self { values, rows_with: Vec::new(), by_key: Lists::default(), counts: Vec::new(), unused: Vec::new() })
    }

    pub(super) fn bytes(&self) -> usize {
        let counts = size_of::<u32>() * self.rows_with.capacity() + size_of::<i64>() * self.counts.capacity();
        self.values.bytes() + self.by_key.bytes() + counts
    }

    fn intern(&mut self, keys: Vec<u32>, arguments: &[ArrayRef]) -> Result<Vec<u32>> {
        let count = keys.len();
        let columns = [&[Arc::new(UInt32Array::from(keys)) as ArrayRef], arguments].concat();
        let values = self.values.intern(&Keys::new(&columns, count)?);
        self.rows_with.resize(self.values.id_limit(), 0);
        Ok(values)
    }

    /// Returns the value of each of the `copied` rows that enters a frame and `counts`, and `NO_SLOT` for the others.
    fn values_of(
        &mut self,
        call: &DistinctCall,
        copied: &RecordBatch,
        movements: &[Movement],
        counts: impl Fn(usize) -> bool,
    ) -> Result<Vec<u32>> {
        let filter = call.filter.map(|column| copied.column(column).as_boolean());
        let entering = movements.iter().flat_map(|movement| movement.entering.clone().map(|row| (movement.key, row)));
        let counted = entering.filter(|&(_, row)| counts(row) && filter.is_none_or(|filter| filter.value(row)));
        let (keys, counted): (Vec<_>, Vec<_>) = counted.map(|(key, row)| (key, row as u32)).unzip();
        let arguments = rows::take(&copied.project(&Vec::from_iter(call.inputs.clone()))?, counted.clone())?;
        let mut values = vec![NO_SLOT; copied.num_rows()];
        for (row, value) in counted.into_iter().zip(self.intern(keys, arguments.columns())?) {
            values[row as usize] = value;
        }
        Ok(values)
    }

    fn enter(&mut self, key: u32, value: u32) {
        self.by_key.push(key, value);
        self.counts.resize(self.counts.len().max(key as usize + 1), 0);
        if let Some(rows) = self.rows_with.get_mut(value as usize) {
            self.counts[key as usize] += i64::from(*rows == 0);
            *rows += 1;
        }
    }

    /// Has the first `count` entries of `key` leave.
    fn leave(&mut self, key: u32, count: usize) {
        for &value in self.by_key[key][..count].iter().filter(|&&value| value != NO_SLOT) {
            self.rows_with[value as usize] -= 1;
            if self.rows_with[value as usize] == 0 {
                self.counts[key as usize] -= 1;
                self.unused.push(value);
            }
        }
        self.by_key.remove(key, 0..count);
    }

    /// Empties the frame of `key`. [`Self::remove_unused`] must follow.
    pub(super) fn clear(&mut self, key: u32) {
        self.leave(key, self.by_key[key].len());
    }

    pub(super) fn remove_unused(&mut self) {
        self.unused.retain(|&value| self.rows_with[value as usize] == 0);
        self.unused.sort_unstable();
        self.unused.dedup();
        self.values.remove(&std::mem::take(&mut self.unused));
    }

    /// Moves frames that have no start. Returns, for each of the `copied` rows, whether it is the first with its value.
    pub(super) fn mark_first(
        &mut self,
        call: &DistinctCall,
        copied: &RecordBatch,
        movements: &[Movement],
    ) -> Result<ArrayRef> {
        let values = self.values_of(call, copied, movements, |_| true)?;
        let mut is_first = vec![false; copied.num_rows()];
        for movement in movements {
            if movement.restarts {
                self.clear(movement.key);
            }
            for row in movement.entering.clone() {
                is_first[row] = self.rows_with.get(values[row] as usize) == Some(&0);
                if is_first[row] {
                    self.enter(movement.key, values[row]);
                }
            }
        }
        self.remove_unused();
        Ok(Arc::new(BooleanArray::from(is_first)))
    }

    /// Moves sliding frames. Returns the number of distinct values for each row of the input. NULL is no value.
    pub(super) fn count(
        &mut self,
        call: &DistinctCall,
        copied: &RecordBatch,
        movements: &[Movement],
    ) -> Result<ArrayRef> {
        let nulls = Vec::from_iter(copied.columns()[call.inputs.clone()].iter().filter_map(Array::logical_nulls));
        let values = self.values_of(call, copied, movements, |row| nulls.iter().all(|nulls| nulls.is_valid(row)))?;
        let mut counts = vec![0; movements.iter().map(|movement| movement.frames.len()).sum()];
        for &Movement { key, restarts, ref entering, ref frames, leaving } in movements {
            if restarts {
                self.clear(key);
            }
            let mut entering = values[entering.clone()].iter();
            let mut left = 0;
            for (row, frame) in frames {
                for &value in entering.by_ref().take(frame.end - left - self.by_key[key].len()) {
                    self.enter(key, value);
                }
                self.leave(key, frame.start - std::mem::replace(&mut left, frame.start));
                counts[*row as usize] = self.counts.get(key as usize).copied().unwrap_or(0);
            }
            self.leave(key, leaving - left);
        }
        self.remove_unused();
        Ok(rows::integer_column(counts))
    }

    /// Returns the state that DISTINCT has for each of `keys`, whose frames have no start.
    pub(super) fn export(&self, keys: &[u32]) -> Result<Vec<ArrayRef>> {
        let values = Vec::from_iter(keys.iter().flat_map(|&key| &self.by_key[key]).copied());
        distinct_state(
            self.values.gather(&values)?.split_off(1),
            keys.iter().map(|&key| self.by_key[key].len()).collect(),
        )
    }

    /// Adds the distinct `tuples`, each of which is of one of `keys`.
    pub(super) fn restore(&mut self, keys: Vec<u32>, tuples: &[ArrayRef]) -> Result<()> {
        for (value, key) in self.intern(keys.clone(), tuples)?.into_iter().zip(keys) {
            self.enter(key, value);
        }
        Ok(())
    }
}
