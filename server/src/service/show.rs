//! The tables of SHOW.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, Float64Array, RecordBatch, StringArray, TimestampMicrosecondArray, UInt64Array,
};
use weir_engine::Catalog;
use weir_proto::v1::{QueryInfo, StreamInfo};

use super::{report, wire};
use crate::{
    backend::{NodeStatus, QueryStatus, StreamStatus, TaskStatus},
    error::Result,
    storage::format::Checkpoint,
};

pub(super) fn streams(streams: &[StreamStatus]) -> Result<RecordBatch> {
    let streams: Vec<StreamInfo> = streams.iter().map(report::stream_info).collect();
    let each = || streams.iter();
    table([
        ("name", texts(each().map(|stream| stream.name.clone()))),
        ("partitions", counts(each().map(|stream| stream.partitions.into()))),
        ("accepted", counts(each().map(|stream| stream.accepted))),
        ("rejected", counts(each().map(|stream| stream.rejected))),
        ("watermark", times(each().map(|stream| stream.watermark))),
        ("finished", flags(each().map(|stream| stream.finished))),
        ("detail", texts(each().map(|stream| stream.detail.clone()))),
    ])
}

pub(super) fn queries(queries: &[QueryStatus]) -> Result<RecordBatch> {
    let queries: Vec<QueryInfo> = queries.iter().map(report::query_info).collect();
    let each = || queries.iter();
    table([
        ("name", texts(each().map(|query| query.name.clone()))),
        ("state", texts(each().map(report::state_of))),
        ("rows", counts(each().map(|query| query.rows))),
        ("late", counts(each().map(|query| query.late))),
        ("failed", counts(each().map(|query| query.failed))),
        ("watermark", times(each().map(|query| query.watermark))),
        ("next_close", times(each().map(|query| query.next_close))),
        ("detail", texts(each().map(|query| query.detail.clone()))),
    ])
}

pub(super) fn nodes(nodes: &[NodeStatus]) -> Result<RecordBatch> {
    let each = || nodes.iter();
    table([
        ("node", texts(each().map(|node| node.name.clone()))),
        ("host", texts(each().map(|node| node.host.clone()))),
        ("slots", counts(each().map(|node| node.slots))),
        ("tasks", counts(each().map(|node| node.tasks))),
        ("is_this", flags(each().map(|node| node.is_this))),
    ])
}

pub(super) fn tasks(tasks: &[TaskStatus]) -> Result<RecordBatch> {
    let each = || tasks.iter();
    table([
        ("query", texts(each().map(|task| task.query.clone()))),
        ("stage", counts(each().map(|task| task.stage))),
        ("partition", counts(each().map(|task| task.partition))),
        ("slot", counts(each().map(|task| task.slot))),
        ("node", Arc::new(each().map(|task| task.node.as_ref()).collect::<StringArray>())),
        ("watermark", times(each().map(|task| wire::time(task.watermark)))),
        ("state_bytes", counts(each().map(|task| task.state_bytes))),
        ("detail", texts(each().map(|task| task.fault.clone().unwrap_or_default()))),
    ])
}

pub(super) fn checkpoints(checkpoints: &[Checkpoint]) -> Result<RecordBatch> {
    let each = || checkpoints.iter();
    let milliseconds = each().map(|checkpoint| checkpoint.micros.map(|micros| micros as f64 / 1000.0));
    table([
        ("number", counts(each().map(|checkpoint| checkpoint.number))),
        ("taken_at", times(each().map(|checkpoint| Some(checkpoint.taken_at)))),
        ("kind", texts(each().map(|checkpoint| if checkpoint.is_full { "full" } else { "incremental" }.into()))),
        ("written_bytes", counts(each().map(|checkpoint| checkpoint.written_bytes))),
        ("total_bytes", counts(each().map(|checkpoint| checkpoint.total_bytes))),
        ("duration_ms", Arc::new(milliseconds.collect::<Float64Array>())),
    ])
}

/// Returns the plan of a query, with the figures of each operator.
pub(super) fn analyzed_plan(catalog: &Catalog, status: &QueryStatus) -> Result<RecordBatch> {
    let lines = status.definition.query().map(|query| catalog.explain_analyze(query, &status.operators));
    table([("plan", texts(lines.into_iter().flatten()))])
}

fn table<const N: usize>(columns: [(&str, ArrayRef); N]) -> Result<RecordBatch> {
    Ok(RecordBatch::try_from_iter(columns)?)
}

pub(super) fn texts(values: impl Iterator<Item = String>) -> ArrayRef {
    Arc::new(StringArray::from(values.collect::<Vec<_>>()))
}

pub(super) fn counts(values: impl Iterator<Item = u64>) -> ArrayRef {
    Arc::new(UInt64Array::from_iter_values(values))
}

pub(super) fn times(values: impl Iterator<Item = Option<i64>>) -> ArrayRef {
    Arc::new(values.collect::<TimestampMicrosecondArray>())
}

pub(super) fn flags(values: impl Iterator<Item = bool>) -> ArrayRef {
    Arc::new(BooleanArray::from(values.collect::<Vec<_>>()))
}
