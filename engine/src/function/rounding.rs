//! `round` and `trunc` of floats to a number of places. DataFusion's scale a large value up to infinity.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, AsArray, Float64Array},
    compute::binary,
    datatypes::{DataType, Float64Type},
};
use datafusion::{
    error::Result,
    logical_expr::{ColumnarValue, Expr, expr::ScalarFunction},
};

use super::kernel::{Kernel, on_arrays, strict_cast};

/// Returns the replacement for `call`, if it rounds to a number of places and its `result` is a float.
pub(crate) fn to_places(call: &ScalarFunction, result: DataType) -> Option<Expr> {
    let rounding = match (call.name(), call.args.len()) {
        ("round", 2) => Rounding::Nearest,
        ("trunc", 2) => Rounding::TowardsZero,
        _ => return None,
    };
    result.is_floating().then(|| rounding.call(result, call.args.clone()))
}

#[derive(Debug, PartialEq, Eq, Hash)]
enum Rounding {
    Nearest,
    TowardsZero,
}

impl Rounding {
    fn of(&self, value: f64, places: f64) -> f64 {
        let whole = |scaled: f64| if *self == Self::Nearest { scaled.round() } else { scaled.trunc() };
        let factor = 10_f64.powi(places.abs() as i32);
        if places < 0.0 {
            return if value.is_finite() { whole(value / factor) * factor.min(f64::MAX) } else { value };
        }
        // A value that cannot be scaled has no digits at that place.
        if (value * factor).is_finite() { whole(value * factor) / factor } else { value }
    }
}

impl Kernel for Rounding {
    fn name(&self) -> &str {
        if *self == Self::Nearest { "round" } else { "trunc" }
    }

    fn apply(&self, args: &[ColumnarValue], result: &DataType) -> Result<ColumnarValue> {
        on_arrays(args, |args| -> Result<ArrayRef> {
            let double = |argument| strict_cast(argument, &DataType::Float64);
            let values = double(&args[0])?;
            let places = double(&args[1])?;
            let values = values.as_primitive::<Float64Type>();
            let places = places.as_primitive::<Float64Type>();
            let rounded: Float64Array = binary(values, places, |value, places| self.of(value, places))?;
            strict_cast(&(Arc::new(rounded) as ArrayRef), result)
        })
    }
}
