//! Input that waits for a query's tasks, and its cutting into pieces of bounded work.
//!
//! One watermark can close a day of overlapping windows, and one batch can meet all rows of a join's hot key. So
//! batches are cut into slices and watermarks into steps. Between any two pieces the query has an exact position in its
//! input, and can take a checkpoint, wait for room or stop. A large window pauses in the middle of its watermark, which
//! then stays first in the backlog.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use weir_engine::{NO_WATERMARK, Time, batch_bytes};

use super::{Input, Output};
use crate::{error::Result, storage::LogBatch};

/// A slice has so few rows that they can lead to about this many results at most.
const MAX_PIECE_RESULTS: usize = 1 << 19;
/// The results of a slice fault the query past this size, as when one row meets hot keys in several joins.
const MAX_SLICE_BYTES: usize = 1 << 30;
/// Slices are sized to take about this long. That is far more than an operator's fixed cost for each batch.
const SLICE_TIME: Duration = Duration::from_millis(500);
/// Slices are also sized to make about this much output, which is copied several times on its way to a log.
const SLICE_BYTES: usize = 64 << 20;
const MIN_SLICE_ROWS: usize = 64;
/// A slice has at most this many times the rows of the one before.
const SLICE_GROWTH: usize = 4;
/// A step of the watermark that emits nothing within this time is followed by a longer one.
const QUICK_STEP: Duration = Duration::from_millis(5);
/// No window ends after the year 11000, so a watermark need not be cut there.
const LAST_WINDOW_END: Time = 9031 * 366 * 86_400_000_000;

/// The tasks that a backlog feeds. Each `input` is the index under which they know a source or an exchange.
pub(crate) trait Consumer {
    /// See [`weir_engine::Pipeline::fan_out`].
    fn fan_out(&self, input: usize) -> usize;

    fn watermark(&self, input: usize) -> Time;

    /// See [`weir_engine::Pipeline::next_stop`].
    fn next_stop(&self, now: Time) -> Option<Time>;

    fn process(&mut self, input: usize, data: &Input, output: &mut Output) -> Result<()>;

    /// See [`weir_engine::Pipeline::resume`].
    fn resume(&mut self, output: &mut Output) -> Result<bool>;

    /// Returns whether some operator has paused in the middle of a watermark.
    fn is_paused(&self) -> bool;
}

pub(crate) struct Item {
    pub(crate) input: usize,
    pub(crate) data: Input,
    /// When the input that the item follows from came to the server.
    pub(crate) arrived: Option<Instant>,
}

/// What has become of the backlog's next piece.
pub(crate) enum Processed {
    Piece(Item),
    /// The first item is a watermark, of whose results only a part has been emitted so far.
    Part,
    /// The backlog is empty, or its first watermark waits at a gate.
    Nothing,
}

pub(crate) struct Backlog {
    items: VecDeque<Item>,
    /// The most rows of a slice, by the time that earlier slices took and the output that they made.
    slice_rows: usize,
    /// The least distance of the next step of the first item, if that is a watermark.
    stride: i64,
}

impl Default for Backlog {
    fn default() -> Self {
        Self { items: VecDeque::new(), slice_rows: MIN_SLICE_ROWS, stride: 0 }
    }
}

impl Backlog {
    pub(crate) fn extend(&mut self, items: impl IntoIterator<Item = Item>) {
        self.items.extend(items);
    }

    pub(crate) fn items(&self) -> impl Iterator<Item = &Item> {
        self.items.iter()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub(crate) fn bytes(&self) -> usize {
        let rows = |item: &Item| if let Input::Rows(batch) = &item.data { batch_bytes(&batch.rows) } else { 0 };
        self.items.iter().map(|item| size_of::<Item>() + rows(item)).sum()
    }

    /// Has `consumer` process the next piece.
    pub(crate) fn process_next(&mut self, consumer: &mut impl Consumer, output: &mut Output) -> Result<Processed> {
        let Some(item) = self.items.pop_front() else { return Ok(Processed::Nothing) };
        if matches!(item.data, Input::Watermark(_)) && consumer.is_paused() {
            self.items.push_front(item);
            return Ok(if consumer.resume(output)? { Processed::Part } else { Processed::Nothing });
        }
        let from = consumer.watermark(item.input);
        let (piece, rest) = match &item.data {
            Input::Rows(batch) => {
                cut_rows(batch, self.slice_rows.min(MAX_PIECE_RESULTS / consumer.fan_out(item.input).max(1)))
            }
            &Input::Watermark(goal) => self.cut_watermark(from, goal, consumer),
        };
        let bytes_before = output.bytes();
        // A watermark releases about what the state holds, which no limit here may refuse.
        output.max_bytes = matches!(piece, Input::Rows(_)).then_some(bytes_before + MAX_SLICE_BYTES);
        let began = Instant::now();
        consumer.process(item.input, &piece, output)?;
        let elapsed = began.elapsed();

        match &piece {
            Input::Rows(slice) => self.resize_slices(slice.rows.num_rows(), elapsed, output.bytes() - bytes_before),
            Input::Watermark(_) if rest.is_none() || from == NO_WATERMARK || output.bytes() > bytes_before => {
                self.stride = 0;
            }
            // Another source may hold the windows open, and then no number of short steps would close one.
            Input::Watermark(to) if elapsed < QUICK_STEP => self.stride = to.saturating_sub(from).saturating_mul(2),
            Input::Watermark(_) => {}
        }
        if let Some(data) = rest {
            self.items.push_front(Item { data, ..item });
        }
        if matches!(piece, Input::Watermark(_)) && consumer.is_paused() {
            self.items.push_front(Item { data: piece, ..item });
            return Ok(Processed::Part);
        }
        Ok(Processed::Piece(Item { data: piece, ..item }))
    }

    /// Returns the next step from the watermark `from` towards `goal`, and the goal again unless that step reaches it.
    fn cut_watermark(&self, from: Time, goal: Time, consumer: &impl Consumer) -> (Input, Option<Input>) {
        let step = consumer.next_stop(from).map(|stop| stop.max(from.saturating_add(self.stride.max(1))));
        match step.filter(|&step| step < goal.min(LAST_WINDOW_END)) {
            Some(step) => (Input::Watermark(step), Some(Input::Watermark(goal))),
            None => (Input::Watermark(goal), None),
        }
    }

    fn resize_slices(&mut self, rows: usize, elapsed: Duration, output_bytes: usize) {
        let room = SLICE_TIME.div_duration_f64(elapsed).min(SLICE_BYTES as f64 / output_bytes as f64);
        let fitting = (rows as f64 * room) as usize;
        // A small batch that was quick says nothing about larger ones.
        let most = self.slice_rows.max(rows.saturating_mul(SLICE_GROWTH));
        self.slice_rows = fitting.min(most).max(MIN_SLICE_ROWS);
    }
}

/// Returns the first `count` rows of `batch`, but at least one, and the others if there are any.
fn cut_rows(batch: &LogBatch, count: usize) -> (Input, Option<Input>) {
    let count = count.max(1);
    match batch.rows.num_rows().checked_sub(count) {
        None | Some(0) => (Input::Rows(batch.clone()), None),
        Some(left) => {
            // The lines of all rows go with the first slice, from which the output remembers them.
            let first = LogBatch { rows: batch.rows.slice(0, count), ..batch.clone() };
            (Input::Rows(first), Some(Input::Rows(LogBatch::of(batch.channel, batch.rows.slice(count, left)))))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quick_slices_grow_only_while_their_output_is_small() {
        let rows_at = |row_bytes: usize| {
            let mut backlog = Backlog::default();
            for _ in 0..5 {
                backlog.resize_slices(backlog.slice_rows, Duration::from_millis(1), backlog.slice_rows * row_bytes);
            }
            backlog.slice_rows
        };
        assert_eq!([0, 16, 1 << 16, 1 << 24].map(rows_at), [65_536, 65_536, 1024, MIN_SLICE_ROWS]);
    }
}
