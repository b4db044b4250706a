//! The rows of a log of dropped rows.

use std::{ops::Range, sync::Arc};

use arrow::array::{ArrayRef, RecordBatch, StringArray, UInt64Array};
use weir_engine::{NO_WATERMARK, dropped_columns, with_stamps};
use weir_formats::Decoded;

use crate::error::Result;

/// One of them. An empty text is NULL.
#[derive(Default)]
pub(crate) struct DroppedRow {
    pub(crate) kind: &'static str,
    pub(crate) source: String,
    pub(crate) line: Option<u64>,
    pub(crate) field: String,
    pub(crate) value: String,
    pub(crate) reason: String,
    pub(crate) data: String,
}

/// `rows` with stamps, unless there are none.
pub(crate) fn batch(rows: &[DroppedRow]) -> Result<Option<RecordBatch>> {
    if rows.is_empty() {
        return Ok(None);
    }
    let texts = |of: fn(&DroppedRow) -> &str| -> ArrayRef {
        Arc::new(rows.iter().map(|row| Some(of(row)).filter(|text| !text.is_empty())).collect::<StringArray>())
    };
    let columns = vec![
        texts(|row| row.kind),
        texts(|row| &row.source),
        Arc::new(rows.iter().map(|row| row.line).collect::<UInt64Array>()),
        texts(|row| &row.field),
        texts(|row| &row.value),
        texts(|row| &row.reason),
        texts(|row| &row.data),
    ];
    let batch = RecordBatch::try_new(dropped_columns(), columns).map_err(weir_engine::Error::from)?;
    Ok(Some(with_stamps(&batch, vec![0; rows.len()], vec![NO_WATERMARK; rows.len()])?))
}

/// The rejected rows of a piece that begins on `first_line` of `source`.
pub(crate) fn rejected(decoded: &Decoded, source: &str, first_line: u64) -> Result<Option<RecordBatch>> {
    let rows = decoded.rejected.described().iter().cloned().map(|row| DroppedRow {
        kind: "rejected",
        source: source.into(),
        line: Some(first_line.saturating_add(row.line.into())),
        field: row.column,
        value: row.value,
        reason: row.reason,
        data: row.text,
    });
    batch(&rows.collect::<Vec<_>>())
}

/// Tells of the `offsets` of `source` that retention took before `stream` had read them, in the log too.
pub(crate) fn lost(stream: &str, source: String, offsets: &Range<i64>) -> DroppedRow {
    let (first, last) = (offsets.start, offsets.end - 1);
    let reason =
        format!("Kafka deleted the offsets {first} to {last} before they were read; give the topic a longer retention");
    tracing::warn!(stream, "{source}: {reason}");
    DroppedRow { kind: "lost", source, line: Some(first as u64), reason, ..DroppedRow::default() }
}
