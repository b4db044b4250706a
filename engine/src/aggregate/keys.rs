//! Numbering the distinct rows of some columns, in the order in which they are first seen.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, AsArray},
    compute::cast,
    datatypes::{DataType, Field, Int64Type, Schema},
};
use datafusion::{
    logical_expr::{EmitTo, GroupSelection},
    physical_plan::aggregates::{
        group_values::{GroupValues, new_group_values},
        order::GroupClustering,
    },
};

use super::{Read, integers::Integers};
use crate::{Result, rows};

pub(super) enum GroupKeys {
    /// Without columns there is one group.
    None,
    /// One column of integers, for as long as none is NULL.
    Integers(Integers, DataType),
    Hashed(Box<dyn GroupValues>),
}

impl GroupKeys {
    pub(super) fn new(types: impl Iterator<Item = DataType>) -> Result<Self> {
        Ok(match &types.collect::<Vec<_>>()[..] {
            [] => Self::None,
            [only] if only.is_signed_integer() => Self::Integers(Integers::default(), only.clone()),
            types => Self::Hashed(hashed(types)?),
        })
    }

    /// Returns the group of each of `count` rows.
    pub(super) fn intern(&mut self, columns: &[ArrayRef], count: usize) -> Result<Vec<usize>> {
        let mut groups = Vec::new();
        match self {
            Self::None => groups.resize(count, 0),
            Self::Hashed(values) => {
                groups.reserve(count);
                values.intern(columns, &mut groups)?;
            }
            Self::Integers(integers, data_type) => {
                let keys = cast(&columns[0], &DataType::Int64)?;
                if keys.null_count() == 0 && integers.keys().len() + count <= Integers::MAX_GROUPS {
                    return Ok(integers.intern(keys.as_primitive::<Int64Type>().values()));
                }
                let mut values = hashed(std::slice::from_ref(data_type))?;
                values.intern(&self.columns(Read::Take)?, &mut groups)?;
                *self = Self::Hashed(values);
                return self.intern(columns, count);
            }
        }
        Ok(groups)
    }

    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::None => 0,
            Self::Integers(integers, _) => integers.bytes(),
            Self::Hashed(values) => values.size(),
        }
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::None => 1,
            Self::Integers(integers, _) => integers.keys().len(),
            Self::Hashed(values) => values.len(),
        }
    }

    pub(super) fn columns(&mut self, read: Read) -> Result<Vec<ArrayRef>> {
        Ok(match (self, read) {
            (Self::None, _) => Vec::new(),
            (Self::Integers(integers, data_type), _) => {
                vec![cast(&rows::integer_column(integers.keys().to_vec()), data_type)?]
            }
            (Self::Hashed(values), Read::Copy) => values.values_preserving(GroupSelection::all(values.len()))?,
            (Self::Hashed(values), Read::Take) => values.emit(EmitTo::All)?,
        })
    }
}

fn hashed(types: &[DataType]) -> Result<Box<dyn GroupValues>> {
    let fields: Vec<Field> = types.iter().map(|data_type| Field::new("", data_type.clone(), true)).collect();
    Ok(new_group_values(Arc::new(Schema::new(fields)), &GroupClustering::None)?)
}

#[cfg(test)]
mod tests {
    use arrow::array::Int32Array;

    use super::*;

    #[test]
    fn integers_keep_their_groups_when_a_null_comes() {
        let mut keys = GroupKeys::new([DataType::Int32].into_iter()).unwrap();
        let mut intern = |batch: [_; 3]| keys.intern(&[Arc::new(Int32Array::from_iter(batch))], 3).unwrap();
        assert_eq!(intern([Some(7), Some(-1), Some(7)]), [0, 1, 0]);
        assert_eq!(intern([Some(-1), None, Some(3)]), [1, 2, 3]);
        let expected = Int32Array::from(vec![Some(7), Some(-1), None, Some(3)]);
        assert_eq!(keys.columns(Read::Copy).unwrap()[0].as_primitive(), &expected);
    }
}
