//! Evaluating expressions so that a row that cannot be computed fails alone.
//!
//! A panic or an internal error is no fault of a row. It is returned, and so faults the query.

use std::{
    cell::LazyCell,
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
};

use arrow::{
    array::{Array, ArrayRef, AsArray, RecordBatch, new_empty_array},
    compute::concat,
    util::display::{ArrayFormatter, FormatOptions},
};

use super::wide_rows;
use crate::{Error, ErrorKind, Result, batch::Batch, interrupt, rows, session::Expression};

/// The most that the pieces of one batch may hold. Each piece is bounded, but a batch can have thousands.
const MAX_VALUES_MIB: usize = 1024;

/// Returns the rows of `batch` on which all of `exprs` succeed, and their values. Calls `fail` for each other row.
pub(crate) fn evaluate(
    exprs: &[Expression],
    batch: RecordBatch,
    fail: &mut dyn FnMut(usize, Error),
) -> Result<(RecordBatch, Vec<ArrayRef>)> {
    joined(exprs, pieces(exprs, &batch, fail)?, batch)
}

/// Does what [`evaluate`] does, and keeps the hidden columns of the good rows. The expressions see the flat form.
pub(super) fn evaluate_batch(
    exprs: &[Expression],
    batch: &Batch,
    fail: &mut dyn FnMut(usize, Error),
) -> Result<(Batch, Vec<ArrayRef>)> {
    let (good, values) = evaluate(exprs, batch.flatten()?, fail)?;
    if good.num_rows() == batch.num_rows() {
        return Ok((batch.clone(), values));
    }
    Ok((Batch::unflatten(&good, batch.hidden_columns())?, values))
}

/// Evaluates `exprs` where there is no query to fault, so `fail` is also called for a row that meets a bug.
pub(crate) fn evaluate_despite_bugs(
    exprs: &[Expression],
    batch: RecordBatch,
    fail: &mut dyn FnMut(usize, Error),
) -> Result<(RecordBatch, Vec<ArrayRef>)> {
    let pieces = bisect(exprs, &batch, &mut |row, error| {
        fail(row, error);
        Ok(())
    });
    joined(exprs, pieces?, batch)
}

fn joined(exprs: &[Expression], mut pieces: Vec<Piece>, batch: RecordBatch) -> Result<(RecordBatch, Vec<ArrayRef>)> {
    if let [whole] = pieces.as_mut_slice()
        && whole.rows.len() == batch.num_rows()
    {
        return Ok((batch, std::mem::take(&mut whole.values)));
    }
    let good = rows::take(&batch, pieces.iter().flat_map(|piece| piece.rows.clone()).map(|row| row as u32).collect())?;
    let column = |(index, expr): (usize, &Expression)| match pieces.is_empty() {
        true => Ok(new_empty_array(&expr.data_type(batch.schema_ref())?)),
        false => Ok(concat(&pieces.iter().map(|piece| piece.values[index].as_ref()).collect::<Vec<_>>())?),
    };
    Ok((good, exprs.iter().enumerate().map(column).collect::<Result<_>>()?))
}

/// Returns whether `condition` is true for each row of `batch`. It is not true for a row on which it fails.
pub(super) fn holds(
    condition: &Expression,
    batch: &RecordBatch,
    fail: &mut dyn FnMut(usize, Error),
) -> Result<Vec<bool>> {
    let mut holds = vec![false; batch.num_rows()];
    for piece in pieces(std::slice::from_ref(condition), batch, fail)? {
        let values = piece.values[0].as_boolean();
        for row in values.values().set_indices().filter(|&row| values.is_valid(row)) {
            holds[piece.rows.start + row] = true;
        }
    }
    Ok(holds)
}

/// Neighbouring rows on which the expressions succeed.
pub(super) struct Piece {
    pub(super) rows: Range<usize>,
    pub(super) values: Vec<ArrayRef>,
}

pub(super) fn pieces(
    exprs: &[Expression],
    batch: &RecordBatch,
    fail: &mut dyn FnMut(usize, Error),
) -> Result<Vec<Piece>> {
    bisect(exprs, batch, &mut |row, error| error.unless_fatal().map(|error| fail(row, error)))
}

/// One bad row fails a whole batch, so this halves the batch until each stands alone. The good pieces cannot be
/// evaluated again as one: in `v <> 0 AND 1 / v > 0`, DataFusion spares the division only in some batches.
fn bisect(
    exprs: &[Expression],
    batch: &RecordBatch,
    fail: &mut dyn FnMut(usize, Error) -> Result<()>,
) -> Result<Vec<Piece>> {
    let mut pieces = Vec::new();
    let mut bytes = 0;
    let batch_bytes = LazyCell::new(|| rows::bytes(batch));
    let total = batch.num_rows();
    let max_rows = wide_rows::max_rows(exprs).min(total).max(1);
    let mut suspects: Vec<_> =
        (0..total).step_by(max_rows).rev().map(|start| start..total.min(start + max_rows)).collect();
    while let Some(rows) = suspects.pop() {
        let outcome = if rows.len() == total {
            values(exprs, batch)
        } else {
            interrupt::check()?;
            values(exprs, &batch.slice(rows.start, rows.len()))
        };
        match outcome {
            Ok(values) if rows.len() == total => pieces.push(Piece { rows, values }),
            Ok(values) => {
                // Values no larger than the batch may only share its memory.
                bytes += values.iter().map(rows::column_bytes).filter(|&bytes| bytes > *batch_bytes).sum::<usize>();
                if bytes > MAX_VALUES_MIB << 20 {
                    let message = format!("the values of {total} rows take more than {MAX_VALUES_MIB} MiB");
                    return Err(Error::new(ErrorKind::Limit, format!("{message}; compute smaller ones")));
                }
                pieces.push(Piece { rows, values });
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => return Err(error),
            Err(error) if rows.len() == 1 => fail(rows.start, error)?,
            Err(_) => {
                let middle = rows.start.midpoint(rows.end);
                suspects.extend([middle..rows.end, rows.start..middle]);
            }
        }
    }
    Ok(pieces)
}

/// Returns the values of `exprs` on all of `batch`, or the first error.
pub(crate) fn values(exprs: &[Expression], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    let value = |expr: &Expression| expr.evaluate(batch)?.into_array(batch.num_rows());
    // Expressions keep no state, so the rows that do not meet the panic can still be computed.
    match catch_unwind(AssertUnwindSafe(|| exprs.iter().map(value).collect::<Result<_, _>>())) {
        Ok(values) => values.map_err(Error::of_run),
        Err(panic) => Err(Error::of_panic("a function", &*panic)),
    }
}

/// Formats one row of `columns` for a message, and cuts it short if it is long.
pub(crate) fn show_row(columns: &[ArrayRef], row: usize) -> String {
    const MAX_CHARS: usize = 200;
    let options = FormatOptions::new().with_null("NULL");
    let shown = columns.iter().filter(|column| !column.data_type().is_null());
    let values =
        shown.filter_map(|column| Some(ArrayFormatter::try_new(column, &options).ok()?.value(row).to_string()));
    values.collect::<Vec<_>>().join(", ").chars().take(MAX_CHARS).collect()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::datatypes::{DataType, Field, Int64Type, Schema};
    use datafusion::{
        common::{DFSchema, exec_err, internal_err},
        logical_expr::{ColumnarValue, Volatility, col, create_udf},
    };

    use super::*;
    use crate::{ErrorKind, session};

    /// A function that fails on 1, has an internal error on 2 and panics on 3.
    fn faulty() -> [Expression; 1] {
        let function =
            |args: &[ColumnarValue]| match args[0].to_array(1)?.as_primitive::<Int64Type>().values().iter().max() {
                Some(1) => exec_err!("not this value"),
                Some(2) => internal_err!("a broken rule"),
                Some(3) => panic!("out of bounds"),
                _ => Ok(args[0].clone()),
            };
        let function =
            create_udf("f", vec![DataType::Int64], DataType::Int64, Volatility::Immutable, Arc::new(function));
        let schema = DFSchema::try_from(Schema::new(vec![Field::new("v", DataType::Int64, true)])).unwrap();
        [session::compile(&function.call(vec![col("v")]), &Arc::new(schema)).unwrap()]
    }

    fn input(last: i64) -> RecordBatch {
        rows::batch(vec![rows::integer_column(vec![0, last])], 2).unwrap()
    }

    #[test]
    fn only_an_error_of_the_row_fails_the_row() {
        let mut failed = Vec::new();
        let (good, _) = evaluate(&faulty(), input(1), &mut |row, _| failed.push(row)).unwrap();
        assert_eq!(good.num_rows(), 1);
        for (value, cause) in [(2, "a broken rule"), (3, "out of bounds")] {
            let error = evaluate(&faulty(), input(value), &mut |row, _| failed.push(row)).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Internal);
            assert!(error.to_string().contains(cause), "{error}");
        }
        assert_eq!(failed, [1]);
    }

    #[test]
    fn a_bug_in_a_computed_column_costs_one_row_and_says_so() {
        let mut reasons = Vec::new();
        let (good, _) =
            evaluate_despite_bugs(&faulty(), input(3), &mut |_, error| reasons.push(error.to_string())).unwrap();
        assert_eq!(good.num_rows(), 1);
        assert_eq!(reasons, ["a bug in Weir: a function panicked: out of bounds"]);
    }
}
