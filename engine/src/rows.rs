//! The layout of the batches that pass between operators.
//!
//! Columns are known by position alone. After those of the SQL plan come hidden ones, which expressions never see:
//!
//! ```text
//! visible columns … | window start, window end (once rows have a window) | arrival, watermark
//! ```
//!
//! The last two are the stamps: the row's order of arrival, and its partition's watermark when it arrived.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, AsArray, Int64Array, RecordBatch, RecordBatchOptions, UInt32Array, UInt64Array},
    compute::{cast, concat_batches, interleave, take_arrays},
    datatypes::{DataType, Field, Int64Type, Schema, SchemaRef, UInt64Type},
};

use crate::{NO_WATERMARK, Result, Time};

/// The number of stamps.
pub(crate) const STAMPS: usize = 2;
/// The number of hidden columns of rows that have a window.
pub(crate) const WINDOWED: usize = 2 + STAMPS;

/// Marks the arrival of a result that stands for no single input row.
pub(crate) const DERIVED: u64 = 1 << 63;
/// Makes the end of any window positive.
const END_SHIFT: i64 = 1 << 62;

/// A batch of `count` rows whose columns have no names.
pub(crate) fn batch(columns: Vec<ArrayRef>, count: usize) -> Result<RecordBatch> {
    let fields: Vec<Field> = columns.iter().map(|column| Field::new("", column.data_type().clone(), true)).collect();
    let options = RecordBatchOptions::new().with_row_count(Some(count));
    Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)?)
}

/// `rows` with more columns at its end.
pub(crate) fn extended(rows: &RecordBatch, more: impl IntoIterator<Item = ArrayRef>) -> Result<RecordBatch> {
    batch(rows.columns().iter().cloned().chain(more).collect(), rows.num_rows())
}

/// `rows` without its last `count` columns.
pub(crate) fn shortened(rows: &RecordBatch, count: usize) -> Result<RecordBatch> {
    Ok(rows.project(&(0..rows.num_columns() - count).collect::<Vec<_>>())?)
}

/// The first columns of `rows` under the names of `schema`.
pub(crate) fn named(rows: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    // A planned and a computed type can differ in the names and the nullability of nested fields.
    let columns = rows.columns().iter().zip(schema.fields()).map(|(column, field)| cast(column, field.data_type()));
    let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns.collect::<Result<_, _>>()?, &options)?)
}

/// All the rows of `batches`, of which there is at least one.
pub(crate) fn concat(batches: &[RecordBatch]) -> Result<RecordBatch> {
    Ok(concat_batches(batches[0].schema_ref(), batches)?)
}

/// The rows with these indices. Unlike Arrow's own, it takes a batch without columns.
pub(crate) fn take(rows: &RecordBatch, indices: Vec<u32>) -> Result<RecordBatch> {
    let count = indices.len();
    batch(take_arrays(rows.columns(), &UInt32Array::from(indices), None)?, count)
}

/// The rows at `places`, each a batch and a row in it.
pub(crate) fn gather(batches: &[&RecordBatch], places: &[(usize, usize)]) -> Result<RecordBatch> {
    let column =
        |index| interleave(&batches.iter().map(|batch| batch.column(index).as_ref()).collect::<Vec<_>>(), places);
    batch((0..batches[0].num_columns()).map(column).collect::<Result<_, _>>()?, places.len())
}

/// About the memory that `rows` takes. A slice counts for its own share of its buffers.
pub fn bytes(rows: &RecordBatch) -> usize {
    const COLUMN_OVERHEAD: usize = 300;
    let size =
        |column: &ArrayRef| column.to_data().get_slice_memory_size().unwrap_or_else(|_| column.get_array_memory_size());
    rows.columns().iter().map(|column| size(column) + COLUMN_OVERHEAD).sum()
}

/// The rows of a pipeline's output as users see them.
pub fn without_stamps(rows: &RecordBatch) -> Result<RecordBatch> {
    shortened(rows, STAMPS)
}

/// The arrivals and the watermarks of stamped rows.
pub fn stamps(rows: &RecordBatch) -> (&[u64], &[Time]) {
    (arrivals(rows), watermarks(rows))
}

/// The reverse of [`without_stamps`] and [`stamps`].
pub fn with_stamps(rows: &RecordBatch, arrivals: Vec<u64>, watermarks: Vec<Time>) -> Result<RecordBatch> {
    let stamps = [Arc::new(UInt64Array::from(arrivals)), integer_column(watermarks)];
    Ok(RecordBatch::try_new(stamped_schema(rows.schema_ref()), [rows.columns(), &stamps].concat())?)
}

/// `schema`, then the stamps.
pub(crate) fn stamped_schema(schema: &Schema) -> SchemaRef {
    let stamps = [Field::new("arrival", DataType::UInt64, false), Field::new("watermark", DataType::Int64, false)];
    Arc::new(Schema::new(schema.fields().iter().cloned().chain(stamps.map(Arc::new)).collect::<Vec<_>>()))
}

pub(crate) fn arrivals(rows: &RecordBatch) -> &[u64] {
    rows.column(rows.num_columns() - 2).as_primitive::<UInt64Type>().values()
}

/// The arrival of the input row that `row` stands for, if there is one.
pub(crate) fn origin(rows: &RecordBatch, row: usize) -> Option<u64> {
    Some(arrivals(rows)[row]).filter(|arrival| arrival & DERIVED == 0)
}

pub(crate) fn watermarks(rows: &RecordBatch) -> &[Time] {
    integers(rows, rows.num_columns() - 1)
}

/// The last column before the stamps, where the operators that work by time have it.
pub(crate) fn times(rows: &RecordBatch) -> &[Time] {
    integers(rows, rows.num_columns() - STAMPS - 1)
}

/// The `count` columns before the time.
pub(crate) fn keys(rows: &RecordBatch, count: usize) -> &[ArrayRef] {
    let time = rows.num_columns() - STAMPS - 1;
    &rows.columns()[time - count..time]
}

/// `state` with a last column that tells which part of an operator's state it is.
pub(crate) fn tagged(state: &RecordBatch, tag: i64) -> Result<RecordBatch> {
    extended(state, [integer_column(vec![tag; state.num_rows()])])
}

pub(crate) fn untagged(state: &RecordBatch) -> Result<(RecordBatch, i64)> {
    Ok((shortened(state, 1)?, integers(state, state.num_columns() - 1)[0]))
}

/// Results with their stamps. They stand for no single input row, and are never late.
pub(crate) fn derived(results: &RecordBatch, arrivals: impl Iterator<Item = u64>) -> Result<RecordBatch> {
    let arrivals = UInt64Array::from_iter_values(arrivals.map(|arrival| DERIVED | arrival));
    extended(results, [Arc::new(arrivals), integer_column(vec![NO_WATERMARK; results.num_rows()])])
}

/// The starts and the ends of the windows of `rows`.
pub(crate) fn bounds(rows: &RecordBatch) -> (&[Time], &[Time]) {
    let start = rows.num_columns() - WINDOWED;
    (integers(rows, start), integers(rows, start + 1))
}

pub(crate) fn integers(rows: &RecordBatch, column: usize) -> &[i64] {
    rows.column(column).as_primitive::<Int64Type>().values()
}

pub(crate) fn integer_column(values: Vec<i64>) -> ArrayRef {
    Arc::new(Int64Array::from(values))
}

/// The results of closed windows with their hidden columns. They arrive in the order of their ends.
pub(crate) fn closed(results: &RecordBatch, starts: Vec<Time>, ends: Vec<Time>) -> Result<RecordBatch> {
    let bounded = extended(results, [integer_column(starts), integer_column(ends)])?;
    derived(&bounded, integers(&bounded, bounded.num_columns() - 1).iter().map(|&end| (end + END_SHIFT) as u64))
}

/// The end of the window whose results have this arrival.
pub(crate) fn window_end(arrival: u64) -> Time {
    (arrival & !DERIVED) as i64 - END_SHIFT
}

/// The same for the results of one window.
pub(crate) fn closed_window(results: &RecordBatch, start: Time, end: Time) -> Result<RecordBatch> {
    closed(results, vec![start; results.num_rows()], vec![end; results.num_rows()])
}
