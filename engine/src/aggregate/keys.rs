//! Numbering the distinct rows of some columns.

use arrow::{
    array::{ArrayRef, AsArray},
    compute::cast,
    datatypes::{DataType, Int64Type},
};

use super::integers::Integers;
use crate::{
    Result, rows,
    state::{KeyTable, Keys},
};

/// What is known of the keys of a batch before a table looks them up.
#[derive(Clone, Copy)]
pub(crate) enum KnownKeys<'a> {
    Nothing,
    Hashes(&'a [u64]),
    Distinct(&'a DistinctKeys),
}

/// The distinct keys of a batch, and which of them each row has. A table then looks up each key only once.
pub(crate) struct DistinctKeys {
    columns: Vec<ArrayRef>,
    count: usize,
    of_rows: Vec<u32>,
}

impl DistinctKeys {
    pub(crate) fn new(columns: &[ArrayRef], count: usize) -> Result<Self> {
        let mut keys = GroupKeys::new(columns.iter().map(|column| column.data_type().clone()))?;
        let of_rows = keys.intern(columns, count, KnownKeys::Nothing)?.into_iter().map(|key| key as u32).collect();
        Ok(Self { columns: keys.columns()?, count: keys.len(), of_rows })
    }
}

pub(super) enum GroupKeys {
    /// Without columns there is one group.
    None,
    /// One column of integers, for as long as none is NULL.
    Integers(Integers, DataType),
    Hashed(KeyTable),
}

impl GroupKeys {
    pub(super) fn new(types: impl Iterator<Item = DataType>) -> Result<Self> {
        Ok(match &types.collect::<Vec<_>>()[..] {
            [] => Self::None,
            [only] if only.is_signed_integer() => Self::Integers(Integers::default(), only.clone()),
            types => Self::Hashed(KeyTable::new(types)?),
        })
    }

    /// Returns the group of each of `count` rows.
    pub(super) fn intern(&mut self, columns: &[ArrayRef], count: usize, known: KnownKeys) -> Result<Vec<usize>> {
        let hashes = match known {
            KnownKeys::Nothing => None,
            KnownKeys::Hashes(hashes) => Some(hashes),
            KnownKeys::Distinct(distinct) => {
                let groups = self.intern(&distinct.columns, distinct.count, KnownKeys::Nothing)?;
                return Ok(distinct.of_rows.iter().map(|&key| groups[key as usize]).collect());
            }
        };
        match self {
            Self::None => Ok(vec![0; count]),
            Self::Hashed(table) => {
                let ids = table.intern(&Keys::with_hashes(columns, count, hashes)?);
                Ok(ids.into_iter().map(|id| id as usize).collect())
            }
            Self::Integers(integers, data_type) => {
                let keys = cast(&columns[0], &DataType::Int64)?;
                if keys.null_count() == 0 && integers.keys().len() + count <= Integers::MAX_GROUPS {
                    return Ok(integers.intern(keys.as_primitive::<Int64Type>().values()));
                }
                let mut table = KeyTable::new(std::slice::from_ref(data_type))?;
                table.intern_in_order(&Keys::new(&self.columns()?, self.len())?);
                *self = Self::Hashed(table);
                self.intern(columns, count, known)
            }
        }
    }

    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::None => 0,
            Self::Integers(integers, _) => integers.bytes(),
            Self::Hashed(table) => table.bytes(),
        }
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::None => 1,
            Self::Integers(integers, _) => integers.keys().len(),
            Self::Hashed(table) => table.len(),
        }
    }

    pub(super) fn columns(&self) -> Result<Vec<ArrayRef>> {
        match self {
            Self::None => Ok(Vec::new()),
            Self::Integers(integers, data_type) => {
                Ok(vec![cast(&rows::integer_column(integers.keys().to_vec()), data_type)?])
            }
            Self::Hashed(table) => table.gather(&table.ids()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::Int32Array;

    use super::*;

    #[test]
    fn integers_keep_their_groups_when_a_null_comes() {
        let mut keys = GroupKeys::new([DataType::Int32].into_iter()).unwrap();
        let mut intern =
            |batch: [_; 3]| keys.intern(&[Arc::new(Int32Array::from_iter(batch))], 3, KnownKeys::Nothing).unwrap();
        assert_eq!(intern([Some(7), Some(-1), Some(7)]), [0, 1, 0]);
        assert_eq!(intern([Some(-1), None, Some(3)]), [1, 2, 3]);
        let expected = Int32Array::from(vec![Some(7), Some(-1), None, Some(3)]);
        assert_eq!(keys.columns().unwrap()[0].as_primitive(), &expected);
    }
}
