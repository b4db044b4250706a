//! The API's messages as JSON. Encoded rows are never parsed again, which preserves their numbers and column order.

use chrono::{DateTime, SecondsFormat};
use serde_json::{Value, json};
use weir_proto::v1::{Column, IngestResponse, QueryInfo, RejectedRow, StreamInfo};

use crate::service::state_name;

pub(super) fn stream(stream: &StreamInfo) -> Value {
    json!({
        "name": stream.name,
        "sql": stream.sql,
        "columns": columns(&stream.columns),
        "partitions": stream.partitions,
        "accepted": stream.accepted,
        "rejected": stream.rejected,
        "watermark": time(stream.watermark),
        "finished": stream.finished,
        "paused": stream.paused,
        "detail": stream.detail,
    })
}

pub(super) fn query(query: &QueryInfo) -> Value {
    json!({
        "name": query.name,
        "sql": query.sql,
        "columns": columns(&query.columns),
        "streams": query.streams,
        "state": state_name(query.state()),
        "paused": query.paused,
        "detail": query.detail,
        "rows": query.rows,
        "late": query.late,
        "failed": query.failed,
        "watermark": time(query.watermark),
        "next_close": time(query.next_close),
        "earliest_offset": query.earliest_offset,
        "next_offset": query.next_offset,
    })
}

pub(super) fn acknowledgement(ack: &IngestResponse) -> Value {
    let row =
        |row: &RejectedRow| json!({"line": row.line, "column": row.column, "value": row.value, "reason": row.reason});
    json!({
        "accepted": ack.accepted,
        "rejected": ack.rejected,
        "rejected_rows": ack.rejected_rows.iter().map(row).collect::<Value>(),
        "warnings": ack.warnings,
        "duplicate": ack.duplicate,
    })
}

pub(super) fn columns(columns: &[Column]) -> Value {
    columns
        .iter()
        .map(|column| json!({"name": column.name, "type": column.r#type, "nullable": column.nullable}))
        .collect()
}

pub(super) fn time(micros: Option<i64>) -> Value {
    micros
        .and_then(DateTime::from_timestamp_micros)
        .map(|time| time.to_rfc3339_opts(SecondsFormat::AutoSi, true))
        .into()
}

/// Joins JSON lines into the text of an array.
pub(super) fn array(lines: &[u8]) -> String {
    format!("[{}]", String::from_utf8_lossy(lines).trim_end().replace('\n', ","))
}
