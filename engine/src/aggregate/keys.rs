//! Numbering the distinct rows of some columns.

use std::{borrow::Cow, sync::OnceLock};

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
    pub(super) columns: Vec<ArrayRef>,
    /// The number of rows that have each key.
    pub(super) sizes: ArrayRef,
    key_of_rows: Vec<usize>,
    /// The group of each key and of each row, in the first table that asked. Tables that have seen the same rows number
    /// their groups alike, and so can use these too.
    first_groups: OnceLock<[Vec<usize>; 2]>,
}

impl DistinctKeys {
    pub(crate) fn new(columns: &[ArrayRef], count: usize) -> Result<Self> {
        let mut keys = GroupKeys::new(columns.iter().map(|column| column.data_type().clone()))?;
        let key_of_rows = keys.intern(columns, count, None)?;
        let mut sizes = vec![0; keys.len()];
        for &key in &key_of_rows {
            sizes[key] += 1;
        }
        Ok(Self {
            columns: keys.columns()?,
            sizes: rows::integer_column(sizes),
            key_of_rows,
            first_groups: OnceLock::new(),
        })
    }

    /// Returns the group of each row, given that of each key.
    pub(super) fn of_rows(&self, groups: &[usize]) -> Cow<'_, [usize]> {
        let expand = || Vec::from_iter(self.key_of_rows.iter().map(|&key| groups[key]));
        let [first, of_rows] = self.first_groups.get_or_init(|| [groups.to_vec(), expand()]);
        if first == groups { Cow::Borrowed(of_rows) } else { Cow::Owned(expand()) }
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
    fn tables_that_number_their_groups_otherwise_get_their_own_groups() {
        let distinct = DistinctKeys::new(&[rows::integer_column(vec![7, 3, 7])], 3).unwrap();
        assert_eq!(rows::as_integers(&distinct.sizes), [2, 1]);
        for [seven, three] in [[4, 5], [5, 4], [4, 5]] {
            assert_eq!(distinct.of_rows(&[seven, three])[..], [seven, three, seven]);
        }
    }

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
