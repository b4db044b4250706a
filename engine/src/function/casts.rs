//! Casts that fail where Arrow's would make up a value.

use std::{fmt::Display, sync::Arc};

use arrow::{
    array::{ArrayRef, AsArray, Float32Array, Time64NanosecondArray},
    compute::kernels::cast_utils::{string_to_datetime, string_to_time_nanoseconds},
    datatypes::{DataType, Float64Type, TimeUnit},
};
use chrono::{Timelike, Utc};
use datafusion::{
    common::exec_err,
    error::Result,
    logical_expr::{ColumnarValue, Expr},
};

use super::kernel::{Kernel, on_arrays, strict_cast};
use crate::types::type_name;

/// Builds a checked cast of `value`, if Arrow's cast between these types can be wrong. With `or_null`, the result is a
/// TRY_CAST.
pub(crate) fn checked_cast(value: &Expr, from: &DataType, to: &DataType, or_null: bool) -> Option<Expr> {
    let is_needed = match to {
        // Arrow makes an infinity of a number that is too large.
        DataType::Float32 => *from == DataType::Float64,
        // Arrow reads '300' as that many nanoseconds.
        DataType::Time64(TimeUnit::Nanosecond) => from.is_string(),
        _ => false,
    };
    is_needed.then(|| CheckedCast { or_null }.call(to.clone(), vec![value.clone()]))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct CheckedCast {
    or_null: bool,
}

impl CheckedCast {
    fn convert<A: Copy + Display, B>(
        &self,
        value: Option<A>,
        to: &DataType,
        convert: impl Fn(A) -> Option<B>,
    ) -> Result<Option<B>> {
        match (value, value.and_then(convert)) {
            (Some(value), None) if !self.or_null => exec_err!("cannot cast '{value}' to {}", type_name(to)),
            (_, converted) => Ok(converted),
        }
    }
}

impl Kernel for CheckedCast {
    fn name(&self) -> &str {
        if self.or_null { "try_cast" } else { "cast" }
    }

    fn adds_nulls(&self) -> bool {
        self.or_null
    }

    fn apply(&self, args: &[ColumnarValue], result: &DataType) -> Result<ColumnarValue> {
        on_arrays(args, |args| -> Result<ArrayRef> {
            if let Some(doubles) = args[0].as_primitive_opt::<Float64Type>() {
                let floats = doubles.iter().map(|double| self.convert(double, result, float_of));
                return Ok(Arc::new(floats.collect::<Result<Float32Array>>()?));
            }
            let texts = strict_cast(&args[0], &DataType::Utf8)?;
            let times = texts.as_string::<i32>().iter().map(|text| self.convert(text, result, time_of));
            Ok(Arc::new(times.collect::<Result<Time64NanosecondArray>>()?))
        })
    }
}

fn float_of(double: f64) -> Option<f32> {
    Some(double as f32).filter(|float| float.is_finite() == double.is_finite())
}

/// Parses a time of day, with or without a date, into nanoseconds since midnight.
fn time_of(text: &str) -> Option<i64> {
    let text = text.trim();
    string_to_time_nanoseconds(text).ok().or_else(|| {
        let time = string_to_datetime(&Utc, text).ok().filter(|_| text.contains(':'))?.time();
        Some(i64::from(time.num_seconds_from_midnight()) * 1_000_000_000 + i64::from(time.nanosecond()))
    })
}
