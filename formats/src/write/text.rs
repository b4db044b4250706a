//! Values as text.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, RecordBatch},
    datatypes::Field,
    json::writer::{EncoderOptions, make_encoder},
    util::display::{ArrayFormatter, FormatOptions},
};

use crate::Result;

const OPTIONS: FormatOptions = FormatOptions::new()
    .with_timestamp_format(Some("%Y-%m-%d %H:%M:%S%.f"))
    .with_timestamp_tz_format(Some("%Y-%m-%d %H:%M:%S%.f%:z"));

/// The text of each value, row by row; `None` for NULL. Lists and structs are JSON.
pub fn cells(batch: &RecordBatch) -> Result<Vec<Vec<Option<String>>>> {
    let mut rows = vec![Vec::new(); batch.num_rows()];
    for column in batch.columns() {
        rows.iter_mut().zip(column_cells(column)?).for_each(|(row, cell)| row.push(cell));
    }
    Ok(rows)
}

pub(crate) fn column_cells(column: &ArrayRef) -> Result<Vec<Option<String>>> {
    let nulls = column.logical_nulls();
    let rows = (0..column.len()).map(|row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then_some(row));
    if column.data_type().is_nested() {
        let field = Arc::new(Field::new("", column.data_type().clone(), true));
        let options = EncoderOptions::default().with_explicit_nulls(true);
        let mut encoder = make_encoder(&field, column, &options)?;
        let mut json = |row| {
            let mut text = Vec::new();
            encoder.encode(row, &mut text);
            String::from_utf8_lossy(&text).into_owned()
        };
        return Ok(rows.map(|row| row.map(&mut json)).collect());
    }
    let formatter = ArrayFormatter::try_new(column, &OPTIONS)?;
    // A time beyond the calendar is shown as an error in its own cell, and spares the other rows.
    Ok(rows.map(|row| row.map(|row| formatter.value(row).to_string())).collect())
}
