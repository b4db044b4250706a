//! Keeps a batch small where each of its rows gets a copy of a large value.
//!
//! DataFusion bounds a batch by its rows, and its memory pool does not count a batch in flight. A constant or a joined
//! value of a few megabytes would thus become many gigabytes in one allocation.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array},
    buffer::OffsetBuffer,
    compute::take_record_batch,
    datatypes::{ArrowNativeType, DataType},
};
use datafusion::{
    common::tree_node::{Transformed, TreeNode, TreeNodeRecursion},
    error::Result,
    execution::SendableRecordBatchStream,
    physical_expr::expressions::Literal,
    physical_plan::{
        ExecutionPlan,
        filter::FilterExec,
        unnest::UnnestExec,
        windows::{BoundedWindowAggExec, WindowAggExec},
    },
};
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::adapter::adapted;
use crate::{
    Error, ErrorKind, rows,
    session::{self, Expression},
};

type Plan = Arc<dyn ExecutionPlan>;

const MAX_BATCH_BYTES: usize = 128 << 20;
/// The bound on the copies that no batch size can cut: those of one row by `unnest`, and of constants by OVER.
const MAX_COPIES_MIB: usize = 1024;
/// Smaller constants are not counted, so that a long `IN` list does not shrink the batches.
const LARGE_CONSTANT_BYTES: usize = 1 << 10;
/// The message of the error that asks for another run, with fewer rows per batch.
pub(super) const TOO_WIDE: &str = "the rows are too wide for the batch size";

/// Returns the number of rows that may be in a batch on which `exprs` are evaluated.
pub(super) fn max_rows(exprs: &[Expression]) -> usize {
    MAX_BATCH_BYTES.checked_div(exprs.iter().map(constant_bytes).sum()).map_or(usize::MAX, |rows| rows.max(1))
}

fn constant_bytes(expr: &Expression) -> usize {
    match expr.downcast_ref::<Literal>().map(|literal| literal.value().size()) {
        Some(bytes) if bytes >= LARGE_CONSTANT_BYTES => bytes,
        _ => expr.children().into_iter().map(constant_bytes).sum(),
    }
}

/// Puts a [`WidthCheck`] before each join and `unnest`, and before each operator that has a large constant.
pub(super) fn with_checks(plan: Plan) -> Result<Plan> {
    let rewrite = |node: Plan| {
        let mut added_bytes = 0;
        node.apply_expressions(&mut |expr| {
            added_bytes += constant_bytes(expr);
            Ok(TreeNodeRecursion::Continue)
        })?;
        let lists = node.downcast_ref::<UnnestExec>().map_or(&[][..], UnnestExec::list_column_indices);
        let unnested: Vec<usize> = lists.iter().map(|list| list.index_in_input_schema).collect();
        let is_join = node.children().len() > 1;
        if !is_join && added_bytes == 0 && unnested.is_empty() {
            return Ok(Transformed::no(node));
        }
        let is_window = node.is::<WindowAggExec>() || node.is::<BoundedWindowAggExec>();
        let check = WidthCheck { is_join, added_bytes, unnested, window_rows: is_window.then_some(0) };
        node.map_children(|input| {
            let check = check.clone();
            Ok(Transformed::yes(adapted("WidthCheckExec", input, move |batches, context| {
                checked(batches, check.clone(), context.session_config().batch_size())
            })))
        })
    };
    Ok(plan.transform_up(rewrite)?.data)
}

/// Sets the batch size of the filters, which unlike other operators do not take it from their context.
pub(super) fn with_batch_size(plan: Plan, rows: usize) -> Result<Plan> {
    let rewrite = |node: Plan| match node.downcast_ref::<FilterExec>() {
        Some(filter) => Ok(Transformed::yes(Arc::new(filter.with_batch_size(rows)?) as Plan)),
        None => Ok(Transformed::no(node)),
    };
    Ok(plan.transform_up(rewrite)?.data)
}

/// Returns an upper bound on the size of one of `values`.
fn widest(values: &ArrayRef) -> usize {
    let list = |length: usize, items: &ArrayRef| length.saturating_mul(widest(items).max(1));
    match values.data_type() {
        DataType::Utf8 => longest(values.as_string::<i32>().offsets()),
        DataType::LargeUtf8 => longest(values.as_string::<i64>().offsets()),
        DataType::Utf8View => values.as_string_view().lengths().max().unwrap_or(0) as usize,
        DataType::Binary => longest(values.as_binary::<i32>().offsets()),
        DataType::LargeBinary => longest(values.as_binary::<i64>().offsets()),
        DataType::List(_) => list(longest(values.as_list::<i32>().offsets()), values.as_list::<i32>().values()),
        DataType::LargeList(_) => list(longest(values.as_list::<i64>().offsets()), values.as_list::<i64>().values()),
        DataType::Map(..) => {
            let map = values.as_map();
            list(longest(map.offsets()), map.keys()).saturating_add(list(longest(map.offsets()), map.values()))
        }
        DataType::Struct(_) => widest_row(values.as_struct().columns()),
        other => other.primitive_width().unwrap_or(1),
    }
}

fn longest<O: ArrowNativeType>(offsets: &OffsetBuffer<O>) -> usize {
    offsets.lengths().max().unwrap_or(0)
}

fn widest_row<'a>(columns: impl IntoIterator<Item = &'a ArrayRef>) -> usize {
    columns.into_iter().map(widest).fold(0, usize::saturating_add)
}

/// Copies `batch` if it is a small slice of large buffers, which a join would count in full for each such slice.
fn compacted(batch: RecordBatch) -> crate::Result<RecordBatch> {
    const SLACK_BYTES: usize = 1 << 20;
    if batch.get_array_memory_size() <= 2 * rows::bytes(&batch) + SLACK_BYTES {
        return Ok(batch);
    }
    Ok(take_record_batch(&batch, &UInt32Array::from_iter_values(0..batch.num_rows() as u32))?)
}

/// Describes what an operator copies.
#[derive(Debug, Clone)]
struct WidthCheck {
    /// Whether the operator can fill a whole batch with copies of one row.
    is_join: bool,
    /// The size of the constants that the operator may add to each row.
    added_bytes: usize,
    /// The list columns, for each of whose items the operator copies the other columns.
    unnested: Vec<usize>,
    /// The rows so far, if the operator can evaluate its expressions on all of them at once, as one with OVER does.
    window_rows: Option<usize>,
}

impl WidthCheck {
    /// Fails with [`TOO_WIDE`] if the operator would make too large a batch, and smaller ones could help.
    fn check(&mut self, batch: &RecordBatch, batch_size: usize) -> crate::Result<()> {
        if let Some(rows) = &mut self.window_rows {
            *rows += batch.num_rows();
            if rows.saturating_mul(self.added_bytes) > MAX_COPIES_MIB << 20 {
                let message = format!(
                    "a call with OVER would copy more than {MAX_COPIES_MIB} MiB of constants; use smaller ones"
                );
                return Err(Error::new(ErrorKind::Limit, message));
            }
        }
        let (lists, copied): (Vec<_>, Vec<_>) =
            batch.columns().iter().enumerate().partition(|(index, _)| self.unnested.contains(index));
        let row_bytes = widest_row(copied.into_iter().map(|(_, column)| column)).saturating_add(self.added_bytes);
        let copies = lists.iter().filter_map(|(_, list)| Some(longest(list.as_list_opt::<i32>()?.offsets()))).max();
        let has_too_many_copies = row_bytes.saturating_mul(copies.unwrap_or(0)) > MAX_COPIES_MIB << 20;
        if has_too_many_copies && batch.num_rows() == 1 {
            let message =
                format!("unnest would copy more than {MAX_COPIES_MIB} MiB of one row; select fewer columns beside it");
            return Err(Error::new(ErrorKind::Limit, message));
        }
        let rows = if self.is_join { batch_size.max(batch.num_rows()) } else { batch.num_rows() };
        if has_too_many_copies || (rows > 1 && row_bytes > MAX_BATCH_BYTES / rows) {
            return Err(Error::new(ErrorKind::Limit, TOO_WIDE));
        }
        Ok(())
    }
}

/// Checks each of `batches`. Once the batch size has been lowered, it also cuts the batches to that size.
fn checked(
    batches: SendableRecordBatchStream,
    mut check: WidthCheck,
    batch_size: usize,
) -> impl Stream<Item = Result<RecordBatch>> {
    let is_lowered = batch_size < session::state().config().batch_size();
    let cut = move |batch: RecordBatch| {
        let total = batch.num_rows();
        let rows = if is_lowered { batch_size } else { total.max(1) };
        stream::iter((0..total).step_by(rows).map(move |start| Result::Ok(batch.slice(start, rows.min(total - start)))))
    };
    batches.map_ok(cut).try_flatten().map(move |batch: Result<RecordBatch>| {
        let batch = batch?;
        check.check(&batch, batch_size)?;
        Ok(if check.is_join { compacted(batch)? } else { batch })
    })
}
