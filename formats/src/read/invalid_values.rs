//! Finds values that an Arrow array can hold but that must be rejected: rounded floats, and times out of range.

use std::ops::RangeInclusive;

use arrow::{
    array::{Array, ArrayData, ArrayRef, AsArray, BooleanArray, make_array},
    compute::cast,
    datatypes::{DataType, Float64Type, Int64Type, TimeUnit},
    util::display::array_value_to_string,
};
use chrono::{DateTime, Utc};

use super::column::Reason;
use crate::Result;

const ROUNDED: Reason = "a float this large may have been rounded; send the column as integers or decimals";
const OUT_OF_RANGE: Reason = "out of the range of times, as infinity is; write NULL for such a value";
const DAY_IN_SECONDS: i64 = 86_400;

/// The rows of an array of single values that must be rejected.
pub(super) struct InvalidValues {
    /// True for each such row, and false or NULL for the others.
    pub(super) rows: BooleanArray,
    pub(super) reason: Reason,
    /// The numbers in the array. A time that is out of range has no other text.
    numbers: ArrayRef,
}

impl InvalidValues {
    /// Finds the invalid values in `array`. Returns `None` if all of it can be read as the `declared` type.
    pub(super) fn of(array: &dyn Array, declared: Option<&DataType>) -> Result<Option<Self>> {
        let is_exact = declared.is_some_and(|declared| declared.is_integer() || declared.is_decimal());
        let invalid = match array.data_type() {
            DataType::Float32 if is_exact => rounded(array, f32::MANTISSA_DIGITS)?,
            DataType::Float64 if is_exact => rounded(array, f64::MANTISSA_DIGITS)?,
            other if let Some(range) = counts_in_range(other) => {
                let numbers = cast(array, &DataType::Int64)?;
                if is_surely_within(numbers.as_primitive::<Int64Type>().values(), &range) {
                    return Ok(None);
                }
                out_of_range(numbers, range)
            }
            _ => return Ok(None),
        };
        Ok((invalid.rows.true_count() > 0).then_some(invalid))
    }

    /// Returns the number in `row` as text, if that row must be rejected.
    pub(super) fn value(&self, row: usize) -> Option<String> {
        let is_invalid = self.rows.is_valid(row) && self.rows.value(row);
        is_invalid.then(|| array_value_to_string(&self.numbers, row).unwrap_or_default())
    }
}

/// Whether `data` has a time that is out of range, at any depth.
pub(super) fn has_time_out_of_range(data: &ArrayData) -> bool {
    match counts_in_range(data.data_type()) {
        Some(_) => !matches!(InvalidValues::of(make_array(data.clone()).as_ref(), None), Ok(None)),
        None => data.child_data().iter().any(has_time_out_of_range),
    }
}

/// Marks the floats that are too large to stand for one integer. pandas makes floats of integers with a gap among them.
fn rounded(floats: &dyn Array, mantissa_digits: u32) -> Result<InvalidValues> {
    let numbers = cast(floats, &DataType::Float64)?;
    let limit = (1_u64 << mantissa_digits) as f64;
    let is_rounded = |value: f64| value.is_finite() && value.abs() >= limit;
    Ok(InvalidValues {
        rows: BooleanArray::from_unary(numbers.as_primitive::<Float64Type>(), is_rounded),
        reason: ROUNDED,
        numbers,
    })
}

/// Tests all counts by the signs of their distances from the ends of `range`, which must contain 0. Unlike a comparison,
/// this is vectorized on any processor. A distance that overflows only gives a false alarm.
fn is_surely_within(counts: &[i64], range: &RangeInclusive<i64>) -> bool {
    let signs = |count: &i64| count.wrapping_sub(*range.start()) | range.end().wrapping_sub(*count);
    counts.iter().map(signs).fold(0, |all, signs| all | signs) >= 0
}

fn out_of_range(numbers: ArrayRef, range: RangeInclusive<i64>) -> InvalidValues {
    let rows = BooleanArray::from_unary(numbers.as_primitive::<Int64Type>(), |count| !range.contains(&count));
    InvalidValues { rows, reason: OUT_OF_RANGE, numbers }
}

/// Returns the range of raw values of a temporal type that can be shown, and so computed with.
fn counts_in_range(data_type: &DataType) -> Option<RangeInclusive<i64>> {
    // A day is left at each end for the offset of a zone.
    let first = DateTime::<Utc>::MIN_UTC.timestamp() + DAY_IN_SECONDS;
    let last = DateTime::<Utc>::MAX_UTC.timestamp() - DAY_IN_SECONDS;
    let calendar = |unit: &TimeUnit| first.saturating_mul(per_second(unit))..=last.saturating_mul(per_second(unit));
    Some(match data_type {
        DataType::Timestamp(unit, _) => calendar(unit),
        DataType::Date64 => calendar(&TimeUnit::Millisecond),
        DataType::Date32 => first / DAY_IN_SECONDS..=last / DAY_IN_SECONDS,
        DataType::Time32(unit) | DataType::Time64(unit) => 0..=DAY_IN_SECONDS * per_second(unit) - 1,
        DataType::Duration(unit) => {
            let longest = (i64::MAX / 1000).saturating_mul(per_second(unit));
            -longest..=longest
        }
        _ => return None,
    })
}

fn per_second(unit: &TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => 1_000_000_000,
    }
}
