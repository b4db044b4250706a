//! Arrow input. A column of the declared type is taken as it is, and one that converts without loss is cast. Any
//! other goes through text, so that it is held to the same rules as a file.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, AsArray, RecordBatch, TimestampMicrosecondArray, make_array, new_null_array},
    compute::{cast, nullif},
    datatypes::{DataType, FieldRef, TimeUnit, TimestampNanosecondType},
};

use super::{
    Decoded, Rejections, Target, Warning,
    invalid_values::{InvalidValues, has_time_out_of_range},
    missing_fields::Sample,
    nested,
    rows::BatchBuilder,
    separators::Marks,
};
use crate::{Error, Result, write::as_text};

pub(super) fn conform(target: &Target, batch: &RecordBatch) -> Result<Decoded> {
    let names: Vec<String> = batch.schema_ref().fields().iter().map(|field| field.name().clone()).collect();
    let (places, warning) = target.locate(&names)?;
    let count = batch.num_rows() as u32;
    let mut rows = BatchBuilder::new(target, (0..count).collect(), Rejections::default());
    let mut missing = Vec::new();
    for (field, place) in target.schema.fields().iter().zip(places) {
        match place {
            Some(place) => {
                let source = &batch.schema_ref().fields()[place];
                add_column(&mut rows, source, batch.column(place), field.data_type())
                    .map_err(|error| in_column(field.name(), error))?;
                missing.extend(Sample::Arrow(source.data_type()).missing_fields(field.data_type(), field.name()));
            }
            None => rows.add_column(new_null_array(field.data_type(), batch.num_rows())),
        }
    }
    let of_fields = (!missing.is_empty())
        .then(|| Warning::new(format!("missing from the input, and so NULL: {}", missing.join(", "))));
    Ok(Decoded { warnings: warning.into_iter().chain(of_fields).collect(), ..rows.finish(count)? })
}

/// Names the column in an error of Arrow's, such as that of an unknown zone, in place of the kind of error.
fn in_column(name: &str, error: Error) -> Error {
    let message = error.to_string();
    Error::InColumn(name.into(), message.split_once(" error: ").map_or(&*message, |(_, cause)| cause).into())
}

fn add_column(rows: &mut BatchBuilder, source: &FieldRef, column: &ArrayRef, declared: &DataType) -> Result<()> {
    let mut plain = unpacked(column)?;
    if let Some(invalid) = InvalidValues::of(&plain, Some(declared))? {
        for (row, value) in (0..plain.len()).filter_map(|row| Some((row, invalid.value(row)?))) {
            rows.reject(row, value.as_bytes(), invalid.reason);
        }
        plain = nullif(&plain, &invalid.rows)?;
    }
    if let Some(exact) = cast_exactly(&plain, declared) {
        rows.add_column(exact);
        return Ok(());
    }
    let (texts, faults) = if plain.data_type().is_nested() || plain.data_type().is_binary() {
        nested::cells(source, column.as_ref(), declared)?
    } else {
        (as_text(&plain)?, Vec::new())
    };
    let cells: Vec<_> = texts.iter().map(|cell| cell.map(str::as_bytes)).collect();
    for fault in &faults {
        rows.reject_for(fault, cells[fault.row].unwrap_or_default());
    }
    rows.read_column(&cells, Marks::Plain)
}

/// Returns a dictionary or a run-end encoded column of single values as a plain one.
fn unpacked(column: &ArrayRef) -> Result<ArrayRef> {
    match column.data_type() {
        nested if nested.is_nested() => Ok(column.clone()),
        DataType::Dictionary(_, values) => unpacked(&cast(column, values)?),
        DataType::RunEndEncoded(_, values) => unpacked(&cast(column, values.data_type())?),
        _ => Ok(column.clone()),
    }
}

fn cast_exactly(column: &ArrayRef, to: &DataType) -> Option<ArrayRef> {
    use DataType::*;
    let column = match (column.data_type(), to) {
        (from, _) if from.is_nested() && has_time_out_of_range(&column.to_data()) => return None,
        (from, _) if from == to => return Some(column.clone()),
        // Arrow's cast would round a time before 1970 up.
        (Timestamp(TimeUnit::Nanosecond, _), Timestamp(TimeUnit::Microsecond, _)) => {
            let nanos = column.as_primitive::<TimestampNanosecondType>();
            let micros: TimestampMicrosecondArray = nanos.unary(|nanos| nanos.div_euclid(1000));
            return Some(Arc::new(micros.with_data_type(to.clone())));
        }
        // A zone only says how to show the instant.
        (Timestamp(unit, Some(_)), Timestamp(..)) => {
            &make_array(column.to_data().into_builder().data_type(Timestamp(*unit, None)).build().ok()?)
        }
        (Binary | LargeBinary | BinaryView, Utf8) => column,
        (Null, _) | (Utf8View | LargeUtf8, Utf8) | (Float32, Float64) | (Timestamp(..), Timestamp(..)) => column,
        (Int8 | Int16 | Int32, Float64) | (Date32, Timestamp(TimeUnit::Microsecond, _)) => column,
        (from, _) if from.is_integer() && to.is_integer() => column,
        _ => return None,
    };
    // A value that is out of range becomes NULL.
    cast(column, to).ok().filter(|cast| cast.logical_null_count() == column.logical_null_count())
}
