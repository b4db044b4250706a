//! The ordering buffer: it holds rows until the watermark has passed them, and releases them in the order of their
//! event times and then of their arrival. All the rows of one time come in one batch.

use std::{collections::BTreeMap, sync::Arc};

use arrow::array::RecordBatch;

use super::{Blueprint, Operator, Sink, on_time};
use crate::{Result, Time, rows};

/// The last column of its input before the stamps is the event time.
pub(crate) struct Ordering;

impl Blueprint for Ordering {
    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(Running::default()))
    }

    fn explain(&self) -> Vec<String> {
        ["order by event time", "keeps: each row, until the watermark passes it"].map(String::from).into()
    }
}

#[derive(Default)]
struct Running {
    /// Sorted batches, by their first time and then in the order in which they came.
    runs: BTreeMap<(Time, u64), RecordBatch>,
    count: u64,
}

impl Running {
    fn hold(&mut self, input: &RecordBatch) -> Result<()> {
        if input.num_rows() > 0 {
            let run = sorted(input)?;
            self.count += 1;
            self.runs.insert((rows::times(&run)[0], self.count), run);
        }
        Ok(())
    }
}

fn sorted(input: &RecordBatch) -> Result<RecordBatch> {
    let (times, arrivals) = (rows::times(input), rows::arrivals(input));
    let key = |&row: &u32| (times[row as usize], arrivals[row as usize]);
    let mut order: Vec<u32> = (0..input.num_rows() as u32).collect();
    if order.is_sorted_by_key(key) {
        return Ok(input.clone());
    }
    order.sort_by_key(key);
    rows::take(input, order)
}

impl Operator for Running {
    fn push(&mut self, _: usize, input: RecordBatch, out: &mut dyn Sink) -> Result<()> {
        self.hold(&on_time(input, out)?)
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Sink) -> Result<()> {
        // A row at the watermark itself is not late, so more of that time may come.
        let mut released = Vec::new();
        while let Some(entry) = self.runs.first_entry().filter(|entry| entry.key().0 < watermark) {
            let ((_, count), run) = entry.remove_entry();
            let ready = rows::times(&run).partition_point(|&time| time < watermark);
            released.push(run.slice(0, ready));
            if let Some(&next) = rows::times(&run).get(ready) {
                self.runs.insert((next, count), run.slice(ready, run.num_rows() - ready));
            }
        }
        if !released.is_empty() {
            out.rows(sorted(&rows::concat(&released)?)?)?;
        }
        out.watermark(watermark)
    }

    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        Ok(self.runs.values().cloned().collect())
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        self.hold(state)
    }

    fn next_close(&self) -> Option<Time> {
        self.runs.first_key_value().map(|(&(time, _), _)| time + 1)
    }
}
