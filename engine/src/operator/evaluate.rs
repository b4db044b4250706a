//! Evaluating expressions so that a row that cannot be computed fails alone.

use std::{
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
};

use arrow::{
    array::{ArrayRef, BooleanArray, RecordBatch},
    compute::filter_record_batch,
    util::display::{ArrayFormatter, FormatOptions},
};

use crate::{Error, Result, session::Expression};

/// The rows of `batch` on which all of `exprs` succeed, and their values. `fail` hears of each other row.
pub(crate) fn evaluate(
    exprs: &[Expression],
    batch: RecordBatch,
    fail: &mut dyn FnMut(usize, Error),
) -> Result<(RecordBatch, Vec<ArrayRef>)> {
    if let Ok(values) = values(exprs, &batch) {
        return Ok((batch, values));
    }
    let good = filter_record_batch(&batch, &computable(exprs, &batch, fail))?;
    let values = values(exprs, &good)?;
    Ok((good, values))
}

/// For each row of `batch`, whether all of `exprs` succeed on it. One bad row fails a whole batch, so this halves the
/// batch until each stands alone.
pub(super) fn computable(
    exprs: &[Expression],
    batch: &RecordBatch,
    fail: &mut dyn FnMut(usize, Error),
) -> BooleanArray {
    let mut good = vec![true; batch.num_rows()];
    let mut suspects: Vec<Range<usize>> = Vec::from_iter(Some(0..batch.num_rows()));
    while let Some(rows) = suspects.pop() {
        match values(exprs, &batch.slice(rows.start, rows.len())) {
            Err(error) if rows.len() == 1 => {
                good[rows.start] = false;
                fail(rows.start, error);
            }
            Err(_) if rows.len() > 1 => {
                let middle = rows.start.midpoint(rows.end);
                suspects.extend([middle..rows.end, rows.start..middle]);
            }
            _ => {}
        }
    }
    good.into()
}

fn values(exprs: &[Expression], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    let value = |expr: &Expression| {
        // A constant that cannot be computed fails even without rows.
        if batch.num_rows() == 0 {
            return Ok(arrow::array::new_empty_array(&expr.data_type(batch.schema_ref())?));
        }
        Ok(expr.evaluate(batch)?.into_array(batch.num_rows())?)
    };
    // Some of DataFusion's functions panic on extreme values. They keep no state, so that is this row's failure too.
    catch_unwind(AssertUnwindSafe(|| exprs.iter().map(value).collect()))
        .unwrap_or_else(|_| Err(Error::invalid("a function cannot take these values")))
}

/// One row of `columns` for a message, cut short if it is long.
pub(crate) fn show_row(columns: &[ArrayRef], row: usize) -> String {
    const MAX_CHARS: usize = 200;
    let options = FormatOptions::new().with_null("NULL");
    let shown = columns.iter().filter(|column| !column.data_type().is_null());
    let values =
        shown.filter_map(|column| Some(ArrayFormatter::try_new(column, &options).ok()?.value(row).to_string()));
    values.collect::<Vec<_>>().join(", ").chars().take(MAX_CHARS).collect()
}
