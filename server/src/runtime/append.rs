//! A decoded batch on its way to the sequencer.
//!
//! A batch can be appended in slices, as when it is paced or is too large for a Kafka message. Slices are measured in
//! units: the units of a batch are its rows, and then its dead letters.

use std::{ops::Range, sync::Arc, time::Instant};

use arrow::array::RecordBatch;
use weir_formats::Decoded;

use crate::storage::format::LineRun;

/// Input that skips lines all the time is traced only this far in one log batch.
pub(crate) const MAX_LINE_RUNS: usize = 4096;

/// The admitted rows of one batch from a producer or a source.
#[derive(Clone)]
pub(crate) struct AppendRequest {
    pub(crate) partition: usize,
    /// The producer's id and the batch's sequence number, if a repeat of the batch must be skipped.
    pub(crate) producer: Option<(String, u64)>,
    pub(crate) decoded: Arc<Decoded>,
    /// The batch's rejected rows, as far as they are described.
    pub(crate) dead_letters: Option<RecordBatch>,
    /// The name of the file or the partition that the batch came from, and the batch's first line there.
    pub(crate) source: String,
    pub(crate) first_line: u64,
    pub(crate) arrived: Instant,
    /// The most rows for one micro-batch, or 0 to leave that to the stream.
    pub(crate) max_batch_rows: usize,
    /// Whether the batch must be stored whole or not at all, however large it is.
    pub(crate) is_atomic: bool,
}

/// Some consecutive units of a batch.
pub(crate) struct BatchSlice {
    pub(crate) partition: usize,
    pub(crate) producer: Option<(String, u64)>,
    pub(crate) first_unit: u64,
    pub(crate) rows: Option<RecordBatch>,
    /// Where the rows came from. Their arrivals count from 0.
    pub(crate) lines: Vec<LineRun>,
    pub(crate) dead_letters: Option<RecordBatch>,
    /// The number of rejected rows in the whole batch. Only the slice that ends the batch has it.
    pub(crate) rejected: Option<u64>,
}

impl AppendRequest {
    /// Returns an atomic request without a producer, whose rejected rows are not described.
    pub(crate) fn new(partition: usize, decoded: Decoded, source: String, first_line: u64) -> Self {
        Self {
            partition,
            producer: None,
            decoded: decoded.into(),
            dead_letters: None,
            source,
            first_line,
            arrived: Instant::now(),
            max_batch_rows: 0,
            is_atomic: true,
        }
    }

    pub(crate) fn row_count(&self) -> usize {
        self.decoded.batch.num_rows()
    }

    fn unit_count(&self) -> usize {
        self.row_count() + self.dead_letters.as_ref().map_or(0, RecordBatch::num_rows)
    }

    /// Returns the units that go with `rows`: the last rows take the dead letters along.
    pub(crate) fn units(&self, rows: Range<usize>) -> Range<usize> {
        if rows.end == self.row_count() { rows.start..self.unit_count() } else { rows }
    }

    pub(crate) fn slice(&self, units: Range<usize>) -> BatchSlice {
        let count = self.row_count();
        let rows = units.start.min(count)..units.end.min(count);
        let dead_letters = units.start.saturating_sub(count)..units.end.saturating_sub(count);
        let slice_of = |batch: &RecordBatch, range: &Range<usize>| {
            (!range.is_empty()).then(|| batch.slice(range.start, range.len()))
        };
        BatchSlice {
            partition: self.partition,
            producer: self.producer.clone(),
            first_unit: units.start as u64,
            rows: slice_of(&self.decoded.batch, &rows),
            lines: self.line_runs(rows).take(MAX_LINE_RUNS).collect(),
            dead_letters: self.dead_letters.as_ref().and_then(|batch| slice_of(batch, &dead_letters)),
            rejected: (units.end == self.unit_count()).then(|| self.decoded.rejected.count()),
        }
    }

    pub(crate) fn whole(&self) -> BatchSlice {
        self.slice(0..self.unit_count())
    }

    fn line_runs(&self, rows: Range<usize>) -> impl Iterator<Item = LineRun> {
        let mut next_arrival = 0;
        self.decoded.lines[rows].chunk_by(|line, next| line + 1 == *next).map(move |run| {
            let first_arrival = next_arrival;
            next_arrival += run.len() as u64;
            let first_line = self.first_line.saturating_add(run[0].into());
            LineRun { first_arrival, count: run.len() as u64, source: self.source.clone(), first_line }
        })
    }
}
