//! CSV, in which no text becomes a spreadsheet's formula.

use arrow::{
    array::{Array, LargeStringArray, RecordBatch},
    datatypes::DataType,
};

use super::as_text;
use crate::Result;

pub(super) fn render(batch: &RecordBatch, with_header: bool, escapes_formulas: bool) -> Result<String> {
    let columns = columns(batch, escapes_formulas)?;
    let bytes = columns.iter().map(|column| all_text(&column.cells).len() + batch.num_rows()).sum();
    let mut text = String::with_capacity(bytes);
    if with_header {
        let names =
            batch.schema_ref().fields().iter().map(|field| Column::new(vec![&**field.name()].into(), escapes_formulas));
        add_record(&mut text, &names.collect::<Vec<_>>(), 0);
        text.push('\n');
    }
    for row in 0..batch.num_rows() {
        add_record(&mut text, &columns, row);
        text.push('\n');
    }
    Ok(text)
}

/// Returns each row as a record without a line end. Formulas are not escaped.
pub(super) fn records(batch: &RecordBatch) -> Result<Vec<Vec<u8>>> {
    let columns = columns(batch, false)?;
    let record = |row| {
        let mut text = String::new();
        add_record(&mut text, &columns, row);
        text.into_bytes()
    };
    Ok((0..batch.num_rows()).map(record).collect())
}

struct Column {
    cells: LargeStringArray,
    escapes_formulas: bool,
    /// Most columns have nothing to quote, which is quicker to see for all cells at once.
    may_need_quotes: bool,
}

impl Column {
    fn new(cells: LargeStringArray, escapes_formulas: bool) -> Self {
        Self { may_need_quotes: needs_quotes(all_text(&cells)), cells, escapes_formulas }
    }
}

fn columns(batch: &RecordBatch, escapes_formulas: bool) -> Result<Vec<Column>> {
    batch
        .columns()
        .iter()
        .map(|array| Ok(Column::new(as_text(array)?, escapes_formulas && is_text(array.data_type()))))
        .collect()
}

fn all_text(cells: &LargeStringArray) -> &[u8] {
    &cells.value_data()[cells.value_offsets()[0] as usize..cells.value_offsets()[cells.len()] as usize]
}

fn is_text(data_type: &DataType) -> bool {
    data_type.is_string() || matches!(data_type, DataType::Dictionary(_, values) if is_text(values))
}

fn add_record(text: &mut String, columns: &[Column], row: usize) {
    for (index, column) in columns.iter().enumerate() {
        if index > 0 {
            text.push(',');
        }
        if column.cells.is_null(row) {
            continue;
        }
        let cell = column.cells.value(row);
        let is_guarded = column.escapes_formulas && is_formula(cell);
        if cell.is_empty() || (column.may_need_quotes && needs_quotes(cell.as_bytes())) {
            text.extend([if is_guarded { "\"'" } else { "\"" }, &cell.replace('"', "\"\""), "\""]);
        } else if is_guarded {
            text.extend(["'", cell]);
        } else {
            text.push_str(cell);
        }
    }
}

/// Whether `text` needs quotes. Semicolons and tabs count too: a spreadsheet may split cells at them, and a formula
/// could then begin after one.
fn needs_quotes(text: &[u8]) -> bool {
    memchr::memchr3(b',', b';', b'"', text).or_else(|| memchr::memchr3(b'\t', b'\n', b'\r', text)).is_some()
}

/// Whether a spreadsheet would run `cell` as a formula. A plain number such as `-5` is harmless.
fn is_formula(cell: &str) -> bool {
    let is_number = || cell.ends_with(|last: char| last.is_ascii_digit()) && cell.parse::<f64>().is_ok();
    cell.starts_with(['\t', '\r']) || (cell.trim_start().starts_with(['=', '+', '-', '@']) && !is_number())
}
