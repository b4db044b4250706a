//! Helpers for plain Arrow batches whose columns are known by position alone.

use std::{cell::RefCell, ops::Range, sync::Arc};

use arrow::{
    array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch, RecordBatchOptions, UInt32Array},
    compute::{self, cast, concat_batches, interleave},
    datatypes::{ArrowNativeType, DataType, Field, Fields, Int64Type, Schema, SchemaRef},
};

use crate::Result;

/// A thread remembers this many schemas of each width.
const KNOWN_SCHEMAS: usize = 16;

thread_local! {
    /// The latest schemas without names, by their width. A new schema needs an allocation for each column.
    static SCHEMAS: RefCell<Vec<Vec<SchemaRef>>> = const { RefCell::new(Vec::new()) };
}

fn unnamed_schema(columns: &[ArrayRef]) -> SchemaRef {
    let types = || columns.iter().map(Array::data_type);
    SCHEMAS.with_borrow_mut(|by_width| {
        by_width.resize(by_width.len().max(columns.len() + 1), Vec::new());
        let known = &mut by_width[columns.len()];
        let fits = |schema: &&SchemaRef| schema.fields().iter().map(|field| field.data_type()).eq(types());
        if let Some(schema) = known.iter().find(fits) {
            return Arc::clone(schema);
        }
        let schema = Arc::new(Schema::new(Fields::from_iter(types().map(|it| Field::new("", it.clone(), true)))));
        known.truncate(KNOWN_SCHEMAS - 1);
        known.insert(0, Arc::clone(&schema));
        schema
    })
}

/// Returns a batch of `count` rows whose columns have no names.
pub(crate) fn batch(columns: Vec<ArrayRef>, count: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(count));
    Ok(RecordBatch::try_new_with_options(unnamed_schema(&columns), columns, &options)?)
}

/// Returns `rows` with more columns at its end.
pub(crate) fn extended(rows: &RecordBatch, more: impl IntoIterator<Item = ArrayRef>) -> Result<RecordBatch> {
    batch(rows.columns().iter().cloned().chain(more).collect(), rows.num_rows())
}

/// Splits the last `N` columns off `rows`, which reverses [`extended`].
pub(crate) fn split_last<const N: usize>(rows: &RecordBatch) -> Result<(RecordBatch, [ArrayRef; N])> {
    let width = rows.num_columns() - N;
    let last = std::array::from_fn(|index| Arc::clone(rows.column(width + index)));
    Ok((rows.project(&(0..width).collect::<Vec<_>>())?, last))
}

/// Returns the first columns of `rows` under the names of `schema`.
pub(crate) fn named(rows: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    // A planned and a computed type can differ in the names and the nullability of nested fields.
    let columns = rows.columns().iter().zip(schema.fields()).map(|(column, field)| cast(column, field.data_type()));
    let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns.collect::<Result<_, _>>()?, &options)?)
}

/// Appends the fields of the stamps to `schema`.
pub(crate) fn stamped_schema(schema: &Schema) -> SchemaRef {
    let stamps = [Field::new("arrival", DataType::UInt64, false), Field::new("watermark", DataType::Int64, false)];
    Arc::new(Schema::new(schema.fields().iter().cloned().chain(stamps.map(Arc::new)).collect::<Vec<_>>()))
}

/// Concatenates `batches`, of which there must be at least one.
pub(crate) fn concat(batches: &[RecordBatch]) -> Result<RecordBatch> {
    Ok(concat_batches(batches[0].schema_ref(), batches)?)
}

/// Joins neighbouring batches that have the same types, up to `max_rows` rows each.
pub(crate) fn coalesce(batches: impl Iterator<Item = RecordBatch>, max_rows: usize) -> Result<Vec<RecordBatch>> {
    let mut count = 0;
    let fits = |earlier: &RecordBatch, later: &RecordBatch| {
        count += earlier.num_rows();
        let fits = count + later.num_rows() <= max_rows && earlier.schema_ref() == later.schema_ref();
        if !fits {
            count = 0;
        }
        fits
    };
    Vec::from_iter(batches).chunk_by(fits).map(concat).collect()
}

/// Cuts `rows` into slices of `count` rows.
pub(crate) fn slices(rows: &RecordBatch, count: usize) -> impl Iterator<Item = RecordBatch> {
    (0..rows.num_rows()).step_by(count).map(move |first| rows.slice(first, count.min(rows.num_rows() - first)))
}

/// Returns how many of `rows` take about `max_bytes`, but at least one.
pub(crate) fn rows_within(rows: &RecordBatch, max_bytes: usize) -> usize {
    (rows.num_rows().saturating_mul(max_bytes) / bytes(rows).max(1)).max(1)
}

/// Returns the rows with these indices. Unlike Arrow's own function, it accepts a batch without columns.
pub(crate) fn take(rows: &RecordBatch, indices: Vec<u32>) -> Result<RecordBatch> {
    let count = indices.len();
    let indices = UInt32Array::from(indices);
    let mut taken = Vec::<ArrayRef>::with_capacity(rows.num_columns());
    for column in rows.columns() {
        // A key is often there twice, as a visible and as a hidden column.
        let twin = rows.columns()[..taken.len()].iter().position(|earlier| Arc::ptr_eq(earlier, column));
        taken.push(match twin {
            Some(twin) => Arc::clone(&taken[twin]),
            None => compute::take(column, &indices, None)?,
        });
    }
    batch(taken, count)
}

/// Returns the rows at `places`, each of which is the index of a batch and of a row in it.
pub(crate) fn gather(batches: &[&RecordBatch], places: &[(usize, usize)]) -> Result<RecordBatch> {
    let column =
        |index| interleave(&batches.iter().map(|batch| batch.column(index).as_ref()).collect::<Vec<_>>(), places);
    batch((0..batches[0].num_columns()).map(column).collect::<Result<_, _>>()?, places.len())
}

/// Estimates the memory that `rows` takes. A slice counts only for its own share of its buffers.
pub fn bytes(rows: &RecordBatch) -> usize {
    rows.columns().iter().map(column_bytes).sum()
}

pub(crate) fn column_bytes(column: &ArrayRef) -> usize {
    const COLUMN_OVERHEAD: usize = 300;
    // The usual types are measured in place, since `to_data` allocates and this runs for each column of each batch.
    let nulls = column.nulls().map_or(0, |nulls| nulls.len().div_ceil(8));
    let bytes = match (column.data_type().primitive_width(), column.data_type()) {
        (Some(width), _) => width * column.len() + nulls,
        (_, DataType::Utf8 | DataType::Binary) => size_of::<i32>() * column.len() + value_bytes(column) + nulls,
        _ => column.to_data().get_slice_memory_size().unwrap_or_else(|_| column.get_array_memory_size()),
    };
    bytes + COLUMN_OVERHEAD
}

/// Returns the size of the values themselves. Unlike Arrow's figures, it leaves out what a slice of a list or of a view
/// only shares, so it is the same for a row in any batch.
pub(crate) fn value_bytes(values: &ArrayRef) -> usize {
    fn span<O: ArrowNativeType>(offsets: &[O]) -> Range<usize> {
        offsets[0].as_usize()..offsets[offsets.len() - 1].as_usize()
    }
    let items = |items: &dyn Array, span: Range<usize>| value_bytes(&items.slice(span.start, span.len()));
    match values.data_type() {
        DataType::Utf8 => span(values.as_string::<i32>().offsets()).len(),
        DataType::LargeUtf8 => span(values.as_string::<i64>().offsets()).len(),
        DataType::Utf8View => values.as_string_view().lengths().map(|length| length as usize).sum(),
        DataType::Binary => span(values.as_binary::<i32>().offsets()).len(),
        DataType::LargeBinary => span(values.as_binary::<i64>().offsets()).len(),
        DataType::BinaryView => values.as_binary_view().lengths().map(|length| length as usize).sum(),
        DataType::List(_) => items(values.as_list::<i32>().values(), span(values.as_list::<i32>().offsets())),
        DataType::LargeList(_) => items(values.as_list::<i64>().values(), span(values.as_list::<i64>().offsets())),
        DataType::Map(..) => items(values.as_map().entries(), span(values.as_map().offsets())),
        DataType::Struct(_) => values.as_struct().columns().iter().map(value_bytes).sum(),
        other => values.len() * other.primitive_width().unwrap_or(1),
    }
}

/// Appends a column to `state` that tells which part of an operator's state it is.
pub(crate) fn tagged(state: &RecordBatch, tag: i64) -> Result<RecordBatch> {
    extended(state, [integer_column(vec![tag; state.num_rows()])])
}

/// Reverses [`tagged`]. The batch must have a row.
pub(crate) fn untagged(state: &RecordBatch) -> Result<(RecordBatch, i64)> {
    let (state, [tags]) = split_last::<1>(state)?;
    Ok((state, as_integers(&tags)[0]))
}

pub(crate) fn integers(rows: &RecordBatch, column: usize) -> &[i64] {
    as_integers(rows.column(column))
}

pub(crate) fn as_integers(column: &ArrayRef) -> &[i64] {
    column.as_primitive::<Int64Type>().values()
}

pub(crate) fn integer_column(values: Vec<i64>) -> ArrayRef {
    Arc::new(Int64Array::from(values))
}
