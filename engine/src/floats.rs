//! SQL's floats have one NaN, which is above every number, and their two zeros are equal.
//!
//! Arrow orders floats by their bits. A NaN whose sign bit is set, as most computed ones are, would be below every
//! number. So each NaN is made the standard one where it is read or computed. A zero keeps its sign, except in a key.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, AsArray, make_array},
    datatypes::{ArrowPrimitiveType, DataType, Float32Type, Float64Type},
};
pub(crate) use datafusion::common::float_semantics::has_float_leaf as has_floats;
use datafusion::common::float_semantics::normalize_floats;

use crate::Result;

/// Replaces every NaN in `values`, at any depth, with the standard NaN.
pub(crate) fn with_one_nan(values: &ArrayRef) -> Result<ArrayRef> {
    Ok(match values.data_type() {
        DataType::Float32 => replace_nans::<Float32Type>(values, f32::is_nan, f32::NAN),
        DataType::Float64 => replace_nans::<Float64Type>(values, f64::is_nan, f64::NAN),
        nested if has_floats(nested) => {
            let data = values.to_data();
            let children =
                data.child_data().iter().map(|child| Ok(with_one_nan(&make_array(child.clone()))?.to_data()));
            let children = children.collect::<Result<Vec<_>>>()?;
            if children.iter().zip(data.child_data()).all(|(new, old)| new.ptr_eq(old)) {
                return Ok(Arc::clone(values));
            }
            make_array(data.into_builder().child_data(children).build()?)
        }
        _ => Arc::clone(values),
    })
}

fn replace_nans<T: ArrowPrimitiveType>(
    values: &ArrayRef,
    is_nan: impl Fn(T::Native) -> bool,
    nan: T::Native,
) -> ArrayRef {
    let floats = values.as_primitive::<T>();
    // A search that does not stop early is vectorized.
    if !floats.values().iter().fold(false, |found, &value| found | is_nan(value)) {
        return Arc::clone(values);
    }
    Arc::new(floats.unary::<_, T>(|value| if is_nan(value) { nan } else { value }))
}

/// Normalizes `values`, so that values that are equal in SQL have equal bits.
pub(crate) fn as_key(values: &ArrayRef) -> ArrayRef {
    normalize_floats(values)
}
