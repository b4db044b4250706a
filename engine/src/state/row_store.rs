//! Rows in numbered slots, which are used again once their rows are removed. So rows come and go without a compaction.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, AsArray, RecordBatch, StructArray, new_empty_array, new_null_array},
    buffer::NullBuffer,
    compute::cast,
    datatypes::{DataType, Fields},
};

use super::column::Column;
use crate::{Result, rows};

/// The slot of no row. Gathering it gives NULLs.
pub(crate) const NO_SLOT: u32 = u32::MAX;

/// The first rows that are written decide the types of the columns.
#[derive(Default)]
pub(crate) struct RowStore {
    columns: Vec<Stored>,
    slots: u32,
    free_slots: Vec<u32>,
}

/// The states of accumulators are structs of numbers, which are much quicker to copy field by field.
enum Stored {
    /// A column of the type NULL takes no memory.
    Null,
    Plain(Column),
    /// The flags end after the last NULL.
    Struct {
        fields: Fields,
        is_null: Vec<bool>,
        children: Vec<Stored>,
    },
}

impl Stored {
    fn new(array: &ArrayRef) -> Result<Self> {
        Ok(match array.as_struct_opt() {
            Some(parts) => Self::Struct {
                fields: parts.fields().clone(),
                is_null: Vec::new(),
                children: parts.columns().iter().map(Self::new).collect::<Result<_>>()?,
            },
            None if array.data_type().is_null() => Self::Null,
            None => Self::Plain(Column::of(&new_empty_array(array.data_type()))?),
        })
    }

    fn assign(&mut self, slots: &[u32], array: &ArrayRef, rows: &[u32], len: usize) -> Result<()> {
        match self {
            Self::Null => {}
            // A restored and a computed type can differ in the names of nested fields.
            Self::Plain(column) if column.data_type() != array.data_type() => {
                column.assign(slots, &Column::of(&cast(array, column.data_type())?)?, rows, len);
            }
            Self::Plain(column) => column.assign(slots, &Column::of(array)?, rows, len),
            Self::Struct { is_null, children, .. } => {
                if !is_null.is_empty() || array.null_count() > 0 {
                    is_null.resize(len, false);
                    slots.iter().enumerate().for_each(|(row, &slot)| is_null[slot as usize] = array.is_null(row));
                }
                for (child, array) in children.iter_mut().zip(array.as_struct().columns()) {
                    child.assign(slots, array, rows, len)?;
                }
            }
        }
        Ok(())
    }

    fn gather(&self, slots: &[u32]) -> Result<ArrayRef> {
        match self {
            Self::Null => Ok(new_null_array(&DataType::Null, slots.len())),
            Self::Plain(column) => column.gather(slots),
            Self::Struct { fields, is_null, children } => {
                let is_valid = |&slot: &u32| slot != NO_SLOT && is_null.get(slot as usize) != Some(&true);
                let may_have_nulls = !is_null.is_empty() || slots.contains(&NO_SLOT);
                let nulls = may_have_nulls.then(|| NullBuffer::from_iter(slots.iter().map(is_valid)));
                let children = children.iter().map(|child| child.gather(slots)).collect::<Result<_>>()?;
                Ok(Arc::new(StructArray::try_new_with_length(fields.clone(), children, nulls, slots.len())?))
            }
        }
    }

    fn release(&mut self, slots: &[u32]) {
        match self {
            Self::Null => {}
            Self::Plain(column) => column.release(slots),
            Self::Struct { children, .. } => children.iter_mut().for_each(|child| child.release(slots)),
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Null => 0,
            Self::Plain(column) => column.bytes(),
            Self::Struct { is_null, children, .. } => {
                is_null.capacity() + children.iter().map(Self::bytes).sum::<usize>()
            }
        }
    }
}

impl RowStore {
    /// Returns the number of rows.
    pub(crate) fn len(&self) -> usize {
        self.slots as usize - self.free_slots.len()
    }

    /// Returns whether most of the store's memory is left over from rows that were removed.
    pub(crate) fn is_sparse(&self) -> bool {
        self.free_slots.len() > 8 * self.len() + (1 << 17)
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of::<u32>() * self.free_slots.capacity() + self.columns.iter().map(Stored::bytes).sum::<usize>()
    }

    /// Returns a slot, which must be written before it is read or removed.
    pub(crate) fn reserve(&mut self) -> u32 {
        self.free_slots.pop().unwrap_or_else(|| {
            self.slots += 1;
            self.slots - 1
        })
    }

    /// Stores the `count` rows of `columns`, and returns their slots.
    pub(crate) fn insert(&mut self, columns: &[ArrayRef], count: usize) -> Result<Vec<u32>> {
        let slots = Vec::from_iter((0..count).map(|_| self.reserve()));
        self.write(&slots, columns)?;
        Ok(slots)
    }

    /// Overwrites `slots` with the rows of `columns`.
    pub(crate) fn write(&mut self, slots: &[u32], columns: &[ArrayRef]) -> Result<()> {
        if self.columns.is_empty() {
            self.columns = columns.iter().map(Stored::new).collect::<Result<_>>()?;
        }
        let rows = Vec::from_iter(0..slots.len() as u32);
        let len = self.slots as usize;
        self.columns.iter_mut().zip(columns).try_for_each(|(own, array)| own.assign(slots, array, &rows, len))
    }

    pub(crate) fn remove(&mut self, slots: &[u32]) {
        for column in &mut self.columns {
            column.release(slots);
        }
        self.free_slots.extend(slots.iter().rev());
    }

    /// Returns the rows in `slots`. They have no columns until the store has been written.
    pub(crate) fn gather(&self, slots: &[u32]) -> Result<RecordBatch> {
        rows::batch(self.columns.iter().map(|column| column.gather(slots)).collect::<Result<_>>()?, slots.len())
    }

    /// Returns one column of the rows in `slots`.
    pub(crate) fn gather_column(&self, column: usize, slots: &[u32]) -> Result<ArrayRef> {
        self.columns[column].gather(slots)
    }

    /// Returns the rows in `slots` with only the `wanted` columns. The others have the type NULL, which costs nothing.
    pub(crate) fn gather_some(&self, slots: &[u32], wanted: impl Fn(usize) -> bool) -> Result<RecordBatch> {
        let column = |(index, column): (usize, &Stored)| match wanted(index) {
            true => column.gather(slots),
            false => Ok(new_null_array(&DataType::Null, slots.len())),
        };
        rows::batch(self.columns.iter().enumerate().map(column).collect::<Result<_>>()?, slots.len())
    }
}

#[cfg(test)]
mod tests {
    use arrow::{
        array::{BooleanArray, Float32Array, IntervalDayTimeArray, ListArray, NullArray, StringArray, UInt32Array},
        compute::take_arrays,
        datatypes::{Int8Type, IntervalDayTime},
    };

    use super::*;

    #[test]
    fn rows_of_any_type_come_back_as_they_were_written() {
        let mut columns: Vec<ArrayRef> = vec![
            Arc::new(Float32Array::from(vec![Some(-0.0), None, Some(1.5)])),
            Arc::new(BooleanArray::from(vec![None, Some(true), Some(false)])),
            Arc::new(StringArray::from(vec![Some(""), Some("a text that is too long for a cell"), None])),
            Arc::new(ListArray::from_iter_primitive::<Int8Type, _, _>([Some(vec![Some(1), None]), None, Some(vec![])])),
            Arc::new(IntervalDayTimeArray::from(vec![Some(IntervalDayTime::new(1, -2)), None, None])),
            Arc::new(NullArray::new(3)),
        ];
        let (fields, children, _) = StructArray::from(rows::batch(columns.clone(), 3).unwrap()).into_parts();
        columns.push(Arc::new(StructArray::new(fields, children, Some(NullBuffer::from(vec![true, true, false])))));

        let mut store = RowStore::default();
        let mut slots = store.insert(&columns, 3).unwrap();
        for _ in 0..1000 {
            store.remove(&slots);
            slots = store.insert(&columns, 3).unwrap();
        }
        let expected = take_arrays(&columns, &UInt32Array::from(vec![Some(2), None, Some(0), Some(1)]), None).unwrap();
        assert_eq!(store.gather(&[slots[2], NO_SLOT, slots[0], slots[1]]).unwrap().columns(), expected);
        assert!(store.bytes() < 4096, "{}", store.bytes());
    }
}
