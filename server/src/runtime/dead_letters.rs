//! Dead letters: the rows that were rejected, came late, failed or were lost. Users read them as `dropped.NAME`.

use std::{ops::Range, sync::Arc};

use arrow::array::{ArrayRef, RecordBatch, StringArray, UInt64Array};
use weir_engine::{NO_WATERMARK, dropped_columns, with_stamps};
use weir_formats::Decoded;

use crate::error::Result;

/// One row of a log of dead letters. An empty text stands for NULL.
#[derive(Default)]
pub(crate) struct DeadLetter {
    pub(crate) kind: &'static str,
    pub(crate) source: String,
    pub(crate) line: Option<u64>,
    pub(crate) field: String,
    pub(crate) value: String,
    pub(crate) reason: String,
    pub(crate) data: String,
}

/// Returns `rows` as a stamped batch, unless there are none.
pub(crate) fn batch(rows: &[DeadLetter]) -> Result<Option<RecordBatch>> {
    if rows.is_empty() {
        return Ok(None);
    }
    let texts = |of: fn(&DeadLetter) -> &str| -> ArrayRef {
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
    let batch = RecordBatch::try_new(dropped_columns(), columns)?;
    Ok(Some(with_stamps(&batch, vec![0; rows.len()], vec![NO_WATERMARK; rows.len()])?))
}

/// Returns the rejected rows of a batch that begins on `first_line` of `source`.
pub(crate) fn rejected(decoded: &Decoded, source: &str, first_line: u64) -> Result<Option<RecordBatch>> {
    let rows = decoded.rejected.described().iter().cloned().map(|row| DeadLetter {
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

/// Logs that `system` deleted `offsets` of `partition` before `stream` had read them, and returns the dead letter.
pub(crate) fn lost(system: &str, stream: &str, partition: String, offsets: &Range<i64>) -> DeadLetter {
    let reason = format!(
        "{system} deleted the offsets {} to {} before they were read; give the topic a longer retention",
        offsets.start,
        offsets.end - 1
    );
    tracing::warn!(stream, "{partition}: {reason}");
    DeadLetter { kind: "lost", source: partition, line: Some(offsets.start as u64), reason, ..DeadLetter::default() }
}
