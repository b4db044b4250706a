//! Puts the results of a subscription together into whole windows. A message can hold several windows, or part of one.

use arrow::{
    array::{AsArray, RecordBatch},
    compute::concat_batches,
    datatypes::TimestampMicrosecondType,
    error::ArrowError,
};

type Result<T> = std::result::Result<T, ArrowError>;

/// The column that tells windows apart.
pub(super) const END: &str = "window_end";

#[derive(Default)]
pub(super) struct Windows {
    /// The end of the window that `parts` belong to.
    end: i64,
    /// The rows of the latest window, of which more may follow.
    parts: Vec<RecordBatch>,
}

impl Windows {
    /// Takes the rows of one message, and returns each window that a later one follows.
    pub(super) fn push(&mut self, rows: &RecordBatch) -> Result<Vec<RecordBatch>> {
        let ends = rows.column_by_name(END).and_then(|column| column.as_primitive_opt::<TimestampMicrosecondType>());
        let ends = ends.ok_or_else(|| ArrowError::SchemaError(format!("the results have no timestamp {END}")))?;
        let mut complete = Vec::new();
        let mut first = 0;
        for run in ends.values().chunk_by(|end, next| end == next) {
            if run[0] != self.end {
                complete.extend(self.advance(i64::MAX)?);
            }
            self.end = run[0];
            self.parts.push(rows.slice(first, run.len()));
            first += run.len();
        }
        Ok(complete)
    }

    /// Returns the latest window if `watermark` shows that all its rows have come.
    pub(super) fn advance(&mut self, watermark: i64) -> Result<Option<RecordBatch>> {
        if self.parts.is_empty() || watermark < self.end {
            return Ok(None);
        }
        let parts = std::mem::take(&mut self.parts);
        concat_batches(parts[0].schema_ref(), &parts).map(Some)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, TimestampMicrosecondArray};

    use super::*;

    fn message(ends: &[i64]) -> RecordBatch {
        let ends: ArrayRef = Arc::new(TimestampMicrosecondArray::from(ends.to_vec()));
        RecordBatch::try_from_iter([(END, ends)]).unwrap()
    }

    #[test]
    fn any_cut_into_messages_makes_the_same_windows() {
        let ends = [10, 10, 10, 20, 30, 30];
        for size in 1..=ends.len() {
            let mut windows = Windows::default();
            let mut complete = Vec::new();
            for part in ends.chunks(size) {
                complete.extend(windows.push(&message(part)).unwrap());
            }
            assert_eq!(complete, [message(&[10, 10, 10]), message(&[20])]);
            assert_eq!(windows.advance(29).unwrap(), None);
            assert_eq!(windows.advance(30).unwrap(), Some(message(&[30, 30])));
            assert_eq!(windows.advance(i64::MAX).unwrap(), None);
        }
    }
}
