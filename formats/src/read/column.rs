//! Parses text cells into one typed array. A cell of a struct or a list holds JSON.

use std::{fmt, sync::Arc};

use arrow::{
    array::{
        ArrayRef, BooleanArray, BooleanBufferBuilder, ListArray, NullBufferBuilder, PrimitiveArray, StringArray,
        StructArray,
    },
    buffer::{NullBuffer, OffsetBuffer},
    datatypes::*,
    error::ArrowError,
};

use super::{TimeOptions, encoding::NOT_UTF8, json, number, rows::excerpt, separators::Marks};
use crate::Result;

/// Why a cell does not fit its column.
pub(super) type Reason = &'static str;

/// A cell that did not fit. Its place in the array holds NULL.
pub(super) struct Fault {
    pub(super) row: usize,
    pub(super) reason: Reason,
    /// The item or the field at fault, unless it is the cell as a whole.
    pub(super) part: Option<Box<Part>>,
}

/// A value inside a cell.
pub(super) struct Part {
    /// The path to the value from the cell, such as `.codes[2]`. Items count from 1, as in SQL.
    pub(super) path: String,
    pub(super) value: String,
}

impl Part {
    pub(super) fn new(value: &[u8]) -> Self {
        Self { path: String::new(), value: excerpt(value) }
    }

    /// Prepends `step` to the path, which then starts one level further out.
    pub(super) fn behind(self, step: impl fmt::Display) -> Self {
        Self { path: format!("{step}{}", self.path), ..self }
    }
}

impl Fault {
    /// Turns the fault of one of `members` into a fault of the struct or the list in `row`. `step` is the path to the
    /// member.
    fn outward(self, members: &[json::Cell], row: usize, step: String) -> Self {
        let whole = || Part::new(members[self.row].as_deref().unwrap_or_default());
        let part = self.part.map_or_else(whole, |part| *part);
        Self { row, reason: self.reason, part: Some(Box::new(part.behind(step))) }
    }
}

const NULLS: [&str; 11] = ["", "null", "n/a", "#n/a", "na", "<na>", "nan", "nat", "none", "nil", "\\n"];

type Column = (ArrayRef, Vec<Fault>);

pub(super) fn read(data_type: &DataType, cells: &[Option<&[u8]>], times: &TimeOptions, marks: Marks) -> Result<Column> {
    Ok(match data_type {
        DataType::Utf8 => text(cells)?,
        DataType::Boolean => booleans(cells),
        DataType::Int8 => numbers::<Int8Type>(data_type, cells, marks, number::integer),
        DataType::Int16 => numbers::<Int16Type>(data_type, cells, marks, number::integer),
        DataType::Int32 => numbers::<Int32Type>(data_type, cells, marks, number::integer),
        DataType::Int64 => numbers::<Int64Type>(data_type, cells, marks, number::integer),
        DataType::UInt8 => numbers::<UInt8Type>(data_type, cells, marks, number::integer),
        DataType::UInt16 => numbers::<UInt16Type>(data_type, cells, marks, number::integer),
        DataType::UInt32 => numbers::<UInt32Type>(data_type, cells, marks, number::integer),
        DataType::UInt64 => numbers::<UInt64Type>(data_type, cells, marks, number::integer),
        DataType::Float32 => numbers::<Float32Type>(data_type, cells, marks, number::float),
        DataType::Float64 => numbers::<Float64Type>(data_type, cells, marks, number::double),
        &DataType::Decimal128(precision, scale) => {
            numbers::<Decimal128Type>(data_type, cells, marks, |cell| number::decimal(cell, precision, scale))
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
        DataType::Struct(fields) => structs(fields, cells, times)?,
        DataType::List(item) => lists(item, cells, times)?,
        other => return Err(ArrowError::NotYetImplemented(format!("reading a column of type {other}")).into()),
    })
}

/// Reads a cell that is not text, where spaces around the value mean nothing and NULL has several spellings.
/// A value that does not fit is noted in `faults`.
#[inline(always)]
fn value<'a, T>(
    (row, cell): (usize, &Option<&'a [u8]>),
    parse: &mut impl FnMut(&'a [u8]) -> Result<T, Reason>,
    faults: &mut Vec<Fault>,
) -> Option<T> {
    let cell = (*cell)?;
    match parse(cell) {
        Ok(value) => Some(value),
        Err(_) => unusual_value(row, cell, parse, faults),
    }
}

#[cold]
fn unusual_value<'a, T>(
    row: usize,
    cell: &'a [u8],
    parse: &mut dyn FnMut(&'a [u8]) -> Result<T, Reason>,
    faults: &mut Vec<Fault>,
) -> Option<T> {
    let cell = Some(cell.trim_ascii()).filter(|cell| !is_one_of(cell, &NULLS))?;
    parse(cell).map_err(|reason| faults.push(Fault { row, reason, part: None })).ok()
}

fn is_one_of(cell: &[u8], words: &[&str]) -> bool {
    words.iter().any(|word| cell.eq_ignore_ascii_case(word.as_bytes()))
}

/// Builds a null buffer, which is only allocated once a row is NULL.
struct Nulls {
    rows: usize,
    valid: Option<BooleanBufferBuilder>,
}

impl Nulls {
    fn new(rows: usize) -> Self {
        Self { rows, valid: None }
    }

    fn set(&mut self, row: usize) {
        let all_valid = || {
            let mut valid = BooleanBufferBuilder::new(self.rows);
            valid.append_n(self.rows, true);
            valid
        };
        self.valid.get_or_insert_with(all_valid).set_bit(row, false);
    }

    fn finish(self) -> Option<NullBuffer> {
        self.valid.map(|mut valid| NullBuffer::new(valid.finish()))
    }
}

fn primitives<'a, T: ArrowPrimitiveType>(
    data_type: &DataType,
    cells: &[Option<&'a [u8]>],
    mut parse: impl FnMut(&'a [u8]) -> Result<T::Native, Reason>,
) -> Column {
    let mut values = vec![T::Native::default(); cells.len()];
    let mut nulls = Nulls::new(cells.len());
    let mut faults = Vec::new();
    for (cell, slot) in cells.iter().enumerate().zip(&mut values) {
        match value(cell, &mut parse, &mut faults) {
            Some(value) => *slot = value,
            None => nulls.set(cell.0),
        }
    }
    (Arc::new(PrimitiveArray::<T>::new(values.into(), nulls.finish()).with_data_type(data_type.clone())), faults)
}

#[inline(always)]
fn numbers<T: ArrowPrimitiveType>(
    data_type: &DataType,
    cells: &[Option<&[u8]>],
    marks: Marks,
    parse: impl Fn(&[u8]) -> Result<T::Native, Reason>,
) -> Column {
    if marks.trusts_points() {
        primitives::<T>(data_type, cells, |cell| match parse(cell) {
            Err(_) => with_marks(cell, marks, &parse),
            value => value,
        })
    } else {
        primitives::<T>(data_type, cells, |cell| {
            if cell.iter().all(u8::is_ascii_digit) { parse(cell) } else { with_marks(cell, marks, &parse) }
        })
    }
}

#[cold]
fn with_marks<T>(cell: &[u8], marks: Marks, parse: &dyn Fn(&[u8]) -> Result<T, Reason>) -> Result<T, Reason> {
    let cell = cell.trim_ascii();
    parse(marks.plain(cell)?.as_ref().map_or(cell, String::as_bytes))
}

fn booleans(cells: &[Option<&[u8]>]) -> Column {
    let mut boolean = |cell: &[u8]| match cell {
        &[digit @ (b'0' | b'1')] => Ok(digit == b'1'),
        _ if is_one_of(cell, &["true", "t", "yes", "y", "on", "1.0"]) => Ok(true),
        _ if is_one_of(cell, &["false", "f", "no", "n", "off", "0.0"]) => Ok(false),
        _ => Err("not true or false"),
    };
    let mut faults = Vec::new();
    let values: BooleanArray = cells.iter().enumerate().map(|cell| value(cell, &mut boolean, &mut faults)).collect();
    (Arc::new(values), faults)
}

fn text(cells: &[Option<&[u8]>]) -> Result<Column> {
    if let Ok(array) = strings(cells) {
        return Ok((Arc::new(array), Vec::new()));
    }
    let valid: Vec<_> = cells.iter().map(|cell| cell.filter(|cell| str::from_utf8(cell).is_ok())).collect();
    let faults = (0..cells.len()).filter(|&row| valid[row].is_none() && cells[row].is_some());
    Ok((Arc::new(strings(&valid)?), faults.map(|row| Fault { row, reason: NOT_UTF8, part: None }).collect()))
}

/// Builds a string array, checking all its text for UTF-8 at once.
fn strings(cells: &[Option<&[u8]>]) -> Result<StringArray, ArrowError> {
    let offsets = OffsetBuffer::<i32>::from_lengths(cells.iter().map(|cell| cell.map_or(0, <[u8]>::len)));
    let mut bytes = Vec::with_capacity(offsets[cells.len()] as usize);
    let mut nulls = Nulls::new(cells.len());
    for (row, cell) in cells.iter().enumerate() {
        match cell {
            Some(text) => bytes.extend_from_slice(text),
            None => nulls.set(row),
        }
    }
    StringArray::try_new(offsets, bytes.into(), nulls.finish())
}

fn json_column(data_type: &DataType, cells: &[json::Cell], times: &TimeOptions) -> Result<Column> {
    read(data_type, &cells.iter().map(Option::as_deref).collect::<Vec<_>>(), times, Marks::Plain)
}

fn structs(fields: &Fields, cells: &[Option<&[u8]>], times: &TimeOptions) -> Result<Column> {
    let mut nulls = NullBufferBuilder::new(cells.len());
    let mut faults = Vec::new();
    let mut members = vec![Vec::with_capacity(cells.len()); fields.len()];
    for cell in cells.iter().enumerate() {
        let object = value(cell, &mut |cell| json::members(cell, fields).map_err(|_| "not a JSON object"), &mut faults);
        nulls.append(object.is_some());
        let mut values = object.into_iter().flatten();
        for column in &mut members {
            column.push(values.next().flatten());
        }
    }
    let mut arrays = Vec::new();
    for (field, cells) in fields.iter().zip(&members) {
        let (array, inner) = json_column(field.data_type(), cells, times)?;
        arrays.push(array);
        for fault in inner {
            let row = fault.row;
            faults.push(fault.outward(cells, row, format!(".{}", field.name())));
        }
    }
    Ok((Arc::new(StructArray::try_new_with_length(fields.clone(), arrays, nulls.finish(), cells.len())?), faults))
}

fn lists(item: &FieldRef, cells: &[Option<&[u8]>], times: &TimeOptions) -> Result<Column> {
    let mut nulls = NullBufferBuilder::new(cells.len());
    let mut faults = Vec::new();
    let mut items = Vec::new();
    let offsets = OffsetBuffer::<i32>::from_lengths(cells.iter().enumerate().map(|cell| {
        let list = value(cell, &mut |cell| json::items(cell).map_err(|_| "not a JSON array"), &mut faults);
        nulls.append(list.is_some());
        let before = items.len();
        items.extend(list.into_iter().flatten());
        items.len() - before
    }));
    let (values, inner) = json_column(item.data_type(), &items, times)?;
    for fault in inner {
        let row = offsets.partition_point(|&start| start as usize <= fault.row) - 1;
        let step = format!("[{}]", fault.row - offsets[row] as usize + 1);
        faults.push(fault.outward(&items, row, step));
    }
    Ok((Arc::new(ListArray::try_new(Arc::clone(item), offsets, values, nulls.finish())?), faults))
}
