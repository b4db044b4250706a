//! Values as text.

use std::{
    fmt::{self, Write},
    sync::Arc,
};

use arrow::{
    array::{Array, ArrayRef, AsArray, LargeStringArray, LargeStringBuilder, RecordBatch},
    compute::cast,
    datatypes::{DataType, Decimal128Type, Field, FieldRef, Int64Type, TimeUnit, TimestampMicrosecondType},
    error::ArrowError,
    json::writer::{Encoder, EncoderFactory, EncoderOptions, NullableEncoder, make_encoder},
    util::display::{ArrayFormatter, FormatOptions},
};
use chrono::NaiveDate;

use crate::Result;

const OPTIONS: FormatOptions = FormatOptions::new()
    .with_timestamp_format(Some("%Y-%m-%d %H:%M:%S%.f"))
    .with_timestamp_tz_format(Some("%Y-%m-%d %H:%M:%S%.f%:z"));

/// Returns the text of each value, row by row, and `None` for NULL. Lists and structs are JSON.
pub fn cells(batch: &RecordBatch) -> Result<Vec<Vec<Option<String>>>> {
    let mut rows = vec![Vec::new(); batch.num_rows()];
    for column in batch.columns() {
        let texts = as_text(column)?;
        for (row, cell) in rows.iter_mut().zip(&texts) {
            row.push(cell.map(Into::into));
        }
    }
    Ok(rows)
}

/// Formats `column` as text. The commonest types have their own code, since Arrow's allocates or reads a pattern for
/// each value.
pub(crate) fn as_text(column: &ArrayRef) -> Result<LargeStringArray> {
    let mut digits = itoa::Buffer::new();
    Ok(match *column.data_type() {
        DataType::Utf8 => cast(column, &DataType::LargeUtf8)?.as_string().clone(),
        DataType::Int32 | DataType::Int64 => {
            let integers = cast(column, &DataType::Int64)?;
            let integers = integers.as_primitive::<Int64Type>().values();
            each(column, |row, text| text.write_str(digits.format(integers[row])))
        }
        DataType::Decimal128(_, scale @ 1..) => {
            let decimals = column.as_primitive::<Decimal128Type>().values();
            each(column, |row, text| write_decimal(digits.format(decimals[row]), scale as usize, text))
        }
        DataType::Timestamp(TimeUnit::Microsecond, None) => timestamps(column)?,
        ref nested if nested.is_nested() => {
            let field = Arc::new(Field::new("", nested.clone(), true));
            let options = json_options();
            let mut encoder = make_encoder(&field, column, &options)?;
            let mut json = Vec::new();
            each(column, |row, text| {
                json.clear();
                encoder.encode(row, &mut json);
                text.write_str(&String::from_utf8_lossy(&json))
            })
        }
        _ => {
            let formatter = ArrayFormatter::try_new(column, &OPTIONS)?;
            each(column, |row, text| write!(text, "{}", formatter.value(row)))
        }
    })
}

/// Returns the options with which the values inside a list or a struct are written.
pub(crate) fn json_options() -> EncoderOptions {
    EncoderOptions::default().with_explicit_nulls(true).with_encoder_factory(Arc::new(NotFiniteAsText))
}

/// Builds a text array by calling `write` for each row that is not NULL.
fn each(column: &ArrayRef, mut write: impl FnMut(usize, &mut LargeStringBuilder) -> fmt::Result) -> LargeStringArray {
    let nulls = column.logical_nulls();
    let mut texts = LargeStringBuilder::with_capacity(column.len(), 8 * column.len());
    for row in 0..column.len() {
        if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            texts.append_null();
        } else {
            // A builder takes any text.
            let _ = write(row, &mut texts);
            texts.append_value("");
        }
    }
    texts.finish()
}

fn write_decimal(unscaled: &str, scale: usize, text: &mut impl Write) -> fmt::Result {
    let (sign, digits) = unscaled.split_at(usize::from(unscaled.starts_with('-')));
    match digits.len().checked_sub(scale) {
        Some(1..) => {
            let (whole, fraction) = unscaled.split_at(unscaled.len() - scale);
            [whole, ".", fraction].into_iter().try_for_each(|part| text.write_str(part))
        }
        _ => write!(text, "{sign}0.{digits:0>scale$}"),
    }
}

fn timestamps(column: &ArrayRef) -> Result<LargeStringArray> {
    const SECOND: i64 = 1_000_000;
    const DAY: i64 = 86_400 * SECOND;
    let formatter = ArrayFormatter::try_new(column, &OPTIONS)?;
    let times = column.as_primitive::<TimestampMicrosecondType>().values();
    let mut last_day = None;
    let mut date = None;
    Ok(each(column, |row, text| {
        let (day, micros) = (times[row].div_euclid(DAY), times[row].rem_euclid(DAY));
        if last_day.replace(day) != Some(day) {
            date = NaiveDate::from_epoch_days(day as i32).map(|date| date.to_string());
        }
        // A time beyond the calendar is shown as an error in its own cell, and spares the other rows.
        let Some(date) = &date else { return write!(text, "{}", formatter.value(row)) };
        let seconds = micros / SECOND;
        let fraction = micros % SECOND;
        let mut clock = *b" 00:00:00.000000";
        let pairs =
            [seconds / 3600, seconds / 60 % 60, seconds % 60, fraction / 10_000, fraction / 100 % 100, fraction % 100];
        for (at, pair) in [1, 4, 7, 10, 12, 14].into_iter().zip(pairs) {
            clock[at] += pair as u8 / 10;
            clock[at + 1] += pair as u8 % 10;
        }
        let length = match fraction {
            0 => 9,
            _ if fraction % 1000 == 0 => 13,
            _ => 16,
        };
        text.write_str(date)?;
        text.write_str(str::from_utf8(&clock[..length]).map_err(|_| fmt::Error)?)
    }))
}

/// Writes NaN and the infinities as strings. Arrow would write them as `null`, and they would be read back as NULL.
#[derive(Debug)]
struct NotFiniteAsText;

impl EncoderFactory for NotFiniteAsText {
    fn make_default_encoder<'a>(
        &self,
        _: &'a FieldRef,
        array: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        let floats = array.data_type().is_floating().then(|| ArrayFormatter::try_new(array, &OPTIONS)).transpose()?;
        Ok(floats.map(|floats| NullableEncoder::new(Box::new(Floats(floats)), array.logical_nulls())))
    }
}

struct Floats<'a>(ArrayFormatter<'a>);

impl Encoder for Floats<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        let text = self.0.value(row).to_string();
        let quote = if text.ends_with(|last: char| last.is_ascii_digit()) { "" } else { "\"" };
        out.extend([quote, &text, quote].concat().bytes());
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{Decimal128Array, Int64Array, TimestampMicrosecondArray};

    use super::*;

    #[test]
    fn numbers_and_times_are_written_as_arrow_writes_them() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut value = |_| (rng.i64(..) >> rng.u32(..64)) / 1_000_000 * 10_i64.pow(rng.u32(..=6));
        let values: Vec<_> =
            (0..5000).map(&mut value).map(Some).chain([None, Some(i64::MIN), Some(i64::MAX)]).collect();
        let decimals = Decimal128Array::from_iter(values.iter().map(|value| value.map(i128::from)));
        let columns: [ArrayRef; 4] = [
            Arc::new(Int64Array::from(values.clone())),
            Arc::new(TimestampMicrosecondArray::from(values)),
            Arc::new(decimals.clone().with_precision_and_scale(38, 1).unwrap()),
            Arc::new(decimals.with_precision_and_scale(38, 9).unwrap()),
        ];
        for column in columns {
            let formatter = ArrayFormatter::try_new(&column, &OPTIONS).unwrap();
            for (row, text) in as_text(&column).unwrap().iter().enumerate() {
                assert_eq!(text, column.is_valid(row).then(|| formatter.value(row).to_string()).as_deref());
            }
        }
    }
}
