//! Puts the results of windows that several tasks have closed back in the order of their ends.

use std::sync::Arc;

use arrow::array::RecordBatch;

use super::{Blueprint, Collector, Operator};
use crate::{Result, Time, rows};

pub(crate) struct ByWindow;

impl Blueprint for ByWindow {
    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(Running::default()))
    }

    fn explain(&self) -> Vec<String> {
        vec!["wait until every task has closed the window".into()]
    }
}

#[derive(Default)]
struct Running {
    /// Each is in order, as one task gave it.
    runs: Vec<RecordBatch>,
}

impl Operator for Running {
    fn state_bytes(&self) -> usize {
        self.runs.iter().map(rows::bytes).sum()
    }

    fn push(&mut self, _: usize, input: RecordBatch, _: &mut dyn Collector) -> Result<()> {
        self.restore(&input)
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Collector) -> Result<()> {
        let mut released = Vec::new();
        self.runs.retain_mut(|run| {
            let ready = rows::arrivals(run).partition_point(|&arrival| rows::window_end(arrival) <= watermark);
            released.extend((ready > 0).then(|| run.slice(0, ready)));
            *run = run.slice(ready, run.num_rows() - ready);
            run.num_rows() > 0
        });
        if !released.is_empty() {
            let all = rows::concat(&released)?;
            let (mut order, arrivals): (Vec<u32>, _) = ((0..all.num_rows() as u32).collect(), rows::arrivals(&all));
            order.sort_by_key(|&row| arrivals[row as usize]);
            out.rows(rows::take(&all, order)?)?;
        }
        out.watermark(watermark)
    }

    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        Ok(self.runs.clone())
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let mut first = 0;
        for run in rows::arrivals(state).chunk_by(|earlier, later| earlier <= later) {
            self.runs.push(state.slice(first, run.len()));
            first += run.len();
        }
        Ok(())
    }

    fn next_close(&self) -> Option<Time> {
        self.runs.iter().map(|run| rows::window_end(rows::arrivals(run)[0])).min()
    }
}
