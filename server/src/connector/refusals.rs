//! The results that a sink cannot take: finding them after a write has failed, and leaving them out of the next.

use std::collections::BTreeSet;

use arrow::array::RecordBatch;
use weir_formats::{Style, messages};

use super::SinkWriter;
use crate::runtime::dead_letters::DeadLetter;

/// A dead letter quotes this much of its result, which can be read in full at its offset.
const MAX_QUOTED_BYTES: usize = 4096;

pub(super) struct Refusal {
    pub(super) offset: u64,
    pub(super) reason: String,
    row: RecordBatch,
}

impl Refusal {
    pub(super) fn dead_letter(&self) -> DeadLetter {
        // A result that cannot be encoded goes without a quote.
        let json = messages(&self.row, Style::Json).unwrap_or_default().concat();
        let data = String::from_utf8_lossy(&json[..json.len().min(MAX_QUOTED_BYTES)]).into();
        let reason = self.reason.clone();
        DeadLetter {
            kind: "undelivered",
            source: "sink".into(),
            line: Some(self.offset),
            reason,
            data,
            ..Default::default()
        }
    }
}

/// Halves `batches`, each with its first offset, until each result that `writer` blames stands alone.
pub(super) fn find(writer: &mut dyn SinkWriter, mut batches: Vec<(u64, RecordBatch)>) -> Vec<Refusal> {
    let mut refused = Vec::new();
    batches.reverse();
    while let Some((offset, rows)) = batches.pop() {
        match (writer.blame(&rows), rows.num_rows()) {
            (Ok(()), _) => {}
            (Err(error), ..=1) => refused.push(Refusal { offset, reason: error.to_string(), row: rows }),
            (Err(_), count) => {
                batches.push((offset + (count / 2) as u64, rows.slice(count / 2, count - count / 2)));
                batches.push((offset, rows.slice(0, count / 2)));
            }
        }
    }
    refused
}

/// Returns the runs of `rows` between the `dropped` offsets, each with its first offset. `rows` begin at `first`.
pub(super) fn without(dropped: &BTreeSet<u64>, first: u64, rows: &RecordBatch) -> Vec<(u64, RecordBatch)> {
    let end = first + rows.num_rows() as u64;
    let mut runs = Vec::new();
    let mut start = first;
    for stop in dropped.range(first..end).copied().chain([end]) {
        if stop > start {
            runs.push((start, rows.slice((start - first) as usize, (stop - start) as usize)));
        }
        start = stop + 1;
    }
    runs
}
