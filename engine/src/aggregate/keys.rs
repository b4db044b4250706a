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

    /// Returns the group of each of `count` rows. The `hashes` of the columns may be known already.
    pub(super) fn intern(&mut self, columns: &[ArrayRef], count: usize, hashes: Option<&[u64]>) -> Result<Vec<usize>> {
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
                self.intern(columns, count, hashes)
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
        let mut intern = |batch: [_; 3]| keys.intern(&[Arc::new(Int32Array::from_iter(batch))], 3, None).unwrap();
        assert_eq!(intern([Some(7), Some(-1), Some(7)]), [0, 1, 0]);
        assert_eq!(intern([Some(-1), None, Some(3)]), [1, 2, 3]);
        let expected = Int32Array::from(vec![Some(7), Some(-1), None, Some(3)]);
        assert_eq!(keys.columns().unwrap()[0].as_primitive(), &expected);
    }
}
