//! Reading the arguments of an aggregate call.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, BooleanArray, RecordBatch},
    buffer::NullBuffer,
    datatypes::{DataType, Field, FieldRef, Schema},
};
use datafusion::{
    common::{ScalarValue, cast::as_float64_array, not_impl_err, plan_err},
    error::Result,
    logical_expr::{
        ColumnarValue,
        function::{AccumulatorArgs, StateFieldsArgs},
        utils::format_state_name,
    },
};

/// Returns the value of the constant argument at `position`, or `None` if the call has fewer arguments.
pub(crate) fn constant(args: &AccumulatorArgs, position: usize, what: &str) -> Result<Option<ScalarValue>> {
    let Some(argument) = args.exprs.get(position) else { return Ok(None) };
    match argument.evaluate(&RecordBatch::new_empty(Arc::new(Schema::empty()))) {
        Ok(ColumnarValue::Scalar(value)) => Ok(Some(value)),
        _ => plan_err!("{what} must be a constant"),
    }
}

/// Refuses a call with DISTINCT. DataFusion leaves DISTINCT to the accumulator unless it can rewrite the query, so
/// ignoring it would be wrong.
pub(crate) fn refuse_distinct(args: &AccumulatorArgs, name: &str) -> Result<()> {
    if args.is_distinct {
        return not_impl_err!("{name}(DISTINCT ...) here; select the distinct values in a subquery");
    }
    Ok(())
}

pub(crate) fn state_field(args: &StateFieldsArgs, name: &str, data_type: DataType) -> FieldRef {
    Arc::new(Field::new(format_state_name(args.name, name), data_type, true))
}

/// Calls `take` with the group and the value of each row that is not NULL and passes the filter.
pub(crate) fn for_each_value(
    values: &ArrayRef,
    groups: &[usize],
    filter: Option<&BooleanArray>,
    mut take: impl FnMut(usize, f64),
) -> Result<()> {
    let values = as_float64_array(values)?;
    let passing = filter.map(|filter| match filter.nulls() {
        Some(known) => NullBuffer::new(filter.values() & known.inner()),
        None => NullBuffer::new(filter.values().clone()),
    });
    match NullBuffer::union(values.nulls(), passing.as_ref()) {
        Some(valid) => valid.valid_indices().for_each(|row| take(groups[row], values.value(row))),
        None => groups.iter().zip(values.values()).for_each(|(&group, &value)| take(group, value)),
    }
    Ok(())
}
