//! Text cells to one typed array. A cell of a struct or a list holds JSON.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, BooleanBuilder, ListArray, NullBufferBuilder, PrimitiveArray, StringArray, StructArray},
    buffer::{OffsetBuffer, ScalarBuffer},
    datatypes::*,
    error::ArrowError,
};

use super::{TimeOptions, json, number};
use crate::Result;

/// Why a cell does not fit its column.
pub(super) type Reason = &'static str;

/// A cell that did not fit. Its place in the array holds NULL.
pub(super) struct Fault {
    pub(super) row: usize,
    pub(super) reason: Reason,
}

type Column = (ArrayRef, Vec<Fault>);

pub(super) fn read<'a>(
    data_type: &DataType,
    cells: impl ExactSizeIterator<Item = Option<&'a [u8]>>,
    times: &TimeOptions,
) -> Result<Column> {
    Ok(match data_type {
        DataType::Utf8 => text(cells)?,
        DataType::Boolean => booleans(cells),
        DataType::Int8 => primitives::<Int8Type>(data_type, cells, number::integer),
        DataType::Int16 => primitives::<Int16Type>(data_type, cells, number::integer),
        DataType::Int32 => primitives::<Int32Type>(data_type, cells, number::integer),
        DataType::Int64 => primitives::<Int64Type>(data_type, cells, number::integer),
        DataType::UInt8 => primitives::<UInt8Type>(data_type, cells, number::integer),
        DataType::UInt16 => primitives::<UInt16Type>(data_type, cells, number::integer),
        DataType::UInt32 => primitives::<UInt32Type>(data_type, cells, number::integer),
        DataType::UInt64 => primitives::<UInt64Type>(data_type, cells, number::integer),
        DataType::Float32 => primitives::<Float32Type>(data_type, cells, number::float),
        DataType::Float64 => primitives::<Float64Type>(data_type, cells, number::float),
        &DataType::Decimal128(precision, scale) => {
            primitives::<Decimal128Type>(data_type, cells, |cell| number::decimal(cell, precision, scale))
        }
        DataType::Date32 => primitives::<Date32Type>(data_type, cells, |cell| times.date(cell)),
        DataType::Time64(TimeUnit::Nanosecond) => {
            primitives::<Time64NanosecondType>(data_type, cells, super::time::time_of_day)
        }
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            // Neighbouring events often have the same time, and comparing is cheaper than parsing.
            let mut last = None;
            primitives::<TimestampMicrosecondType>(data_type, cells, |cell| match last {
                Some((text, time)) if text == cell => Ok(time),
                _ => times.timestamp(cell).inspect(|&time| last = Some((cell, time))),
            })
        }
        DataType::Struct(fields) => structs(fields, &cells.collect::<Vec<_>>(), times)?,
        DataType::List(item) => lists(item, &cells.collect::<Vec<_>>(), times)?,
        other => return Err(ArrowError::NotYetImplemented(format!("reading a column of type {other}")).into()),
    })
}

/// Reads a cell that is not text, where spaces around the value mean nothing and NULL has several spellings.
#[inline]
fn value<'a, T>(
    cell: Option<&'a [u8]>,
    parse: impl FnOnce(&'a [u8]) -> Result<T, Reason>,
) -> Result<Option<T>, Reason> {
    const NULLS: [&str; 5] = ["null", "n/a", "na", "none", "\\n"];
    let Some(cell) = cell.map(<[u8]>::trim_ascii).filter(|cell| !cell.is_empty()) else { return Ok(None) };
    match parse(cell) {
        Err(_) if is_one_of(cell, &NULLS) => Ok(None),
        parsed => parsed.map(Some),
    }
}

fn is_one_of(cell: &[u8], words: &[&str]) -> bool {
    words.iter().any(|word| cell.eq_ignore_ascii_case(word.as_bytes()))
}

#[inline]
fn or_fault<T>(value: Result<Option<T>, Reason>, row: usize, faults: &mut Vec<Fault>) -> Option<T> {
    value.unwrap_or_else(|reason| {
        faults.push(Fault { row, reason });
        None
    })
}

fn primitives<'a, T: ArrowPrimitiveType>(
    data_type: &DataType,
    cells: impl ExactSizeIterator<Item = Option<&'a [u8]>>,
    mut parse: impl FnMut(&'a [u8]) -> Result<T::Native, Reason>,
) -> Column {
    let (mut nulls, mut faults) = (NullBufferBuilder::new(cells.len()), Vec::new());
    let values = cells.enumerate().map(|(row, cell)| {
        let value = or_fault(value(cell, &mut parse), row, &mut faults);
        nulls.append(value.is_some());
        value.unwrap_or_default()
    });
    let values = ScalarBuffer::from(values.collect::<Vec<_>>());
    (Arc::new(PrimitiveArray::<T>::new(values, nulls.finish()).with_data_type(data_type.clone())), faults)
}

fn booleans<'a>(cells: impl ExactSizeIterator<Item = Option<&'a [u8]>>) -> Column {
    let boolean = |cell| match cell {
        _ if is_one_of(cell, &["true", "t", "yes", "y", "1"]) => Ok(true),
        _ if is_one_of(cell, &["false", "f", "no", "n", "0"]) => Ok(false),
        _ => Err("not true or false"),
    };
    let (mut values, mut faults) = (BooleanBuilder::with_capacity(cells.len()), Vec::new());
    for (row, cell) in cells.enumerate() {
        values.append_option(or_fault(value(cell, boolean), row, &mut faults));
    }
    (Arc::new(values.finish()), faults)
}

fn text<'a>(cells: impl ExactSizeIterator<Item = Option<&'a [u8]>>) -> Result<Column> {
    let (mut nulls, mut faults) = (NullBufferBuilder::new(cells.len()), Vec::new());
    let mut bytes = Vec::with_capacity(16 * cells.len());
    let offsets = OffsetBuffer::from_lengths(cells.enumerate().map(|(row, cell)| {
        let valid = match cell {
            Some(cell) if !cell.is_ascii() && str::from_utf8(cell).is_err() => {
                Err("not UTF-8; save the input as UTF-8")
            }
            cell => Ok(cell),
        };
        let cell = or_fault(valid, row, &mut faults);
        nulls.append(cell.is_some());
        bytes.extend_from_slice(cell.unwrap_or_default());
        cell.map_or(0, <[u8]>::len)
    }));
    Ok((Arc::new(StringArray::try_new(offsets, bytes.into(), nulls.finish())?), faults))
}

fn json_column(data_type: &DataType, cells: &[json::Cell], times: &TimeOptions) -> Result<Column> {
    read(data_type, cells.iter().map(Option::as_deref), times)
}

fn structs(fields: &Fields, cells: &[Option<&[u8]>], times: &TimeOptions) -> Result<Column> {
    let (mut nulls, mut faults) = (NullBufferBuilder::new(cells.len()), Vec::new());
    let mut members = vec![Vec::with_capacity(cells.len()); fields.len()];
    for (row, &cell) in cells.iter().enumerate() {
        let object = value(cell, |cell| json::members(cell, fields).map_err(|_| "not a JSON object"));
        let object = or_fault(object, row, &mut faults);
        nulls.append(object.is_some());
        let mut values = object.into_iter().flatten();
        members.iter_mut().for_each(|column| column.push(values.next().flatten()));
    }
    let mut arrays = Vec::new();
    for (field, cells) in fields.iter().zip(&members) {
        let (array, inner) = json_column(field.data_type(), cells, times)?;
        arrays.push(array);
        faults.extend(inner);
    }
    Ok((Arc::new(StructArray::try_new_with_length(fields.clone(), arrays, nulls.finish(), cells.len())?), faults))
}

fn lists(item: &FieldRef, cells: &[Option<&[u8]>], times: &TimeOptions) -> Result<Column> {
    let (mut nulls, mut faults) = (NullBufferBuilder::new(cells.len()), Vec::new());
    let mut items = Vec::new();
    let offsets = OffsetBuffer::<i32>::from_lengths(cells.iter().enumerate().map(|(row, &cell)| {
        let list = or_fault(value(cell, |cell| json::items(cell).map_err(|_| "not a JSON array")), row, &mut faults);
        nulls.append(list.is_some());
        let before = items.len();
        items.extend(list.into_iter().flatten());
        items.len() - before
    }));
    let (values, inner) = json_column(item.data_type(), &items, times)?;
    let row_of = |item: usize| offsets.partition_point(|&start| start as usize <= item) - 1;
    faults.extend(inner.into_iter().map(|fault| Fault { row: row_of(fault.row), ..fault }));
    Ok((Arc::new(ListArray::try_new(Arc::clone(item), offsets, values, nulls.finish())?), faults))
}
