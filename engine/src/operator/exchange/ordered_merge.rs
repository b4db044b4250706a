//! Merges the results of windows that several tasks have closed back into the order of their ends.

use std::sync::Arc;

use arrow::array::RecordBatch;

use crate::{
    batch::{Batch, HiddenColumns, window_end},
    error::Result,
    operator::{Operator, OperatorFactory, Output},
    time::Time,
};

pub(crate) struct OrderedMergeFactory {
    /// The hidden columns of the input, which are needed to read a stored state.
    pub(crate) hidden: HiddenColumns,
}

impl OperatorFactory for OrderedMergeFactory {
    fn name(&self) -> &'static str {
        "ordered_merge"
    }

    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(OrderedMergeOperator { hidden: self.hidden, runs: Vec::new() }))
    }

    fn explain(&self) -> Vec<String> {
        vec!["wait until every task has closed the window".into()]
    }

    fn hidden_columns(&self, input: HiddenColumns) -> HiddenColumns {
        input
    }
}

struct OrderedMergeOperator {
    hidden: HiddenColumns,
    /// The rows that wait for the slowest task. Each run is in order, as one task emitted it.
    runs: Vec<Batch>,
}

impl OrderedMergeOperator {
    fn add(&mut self, rows: &Batch) {
        let mut first = 0;
        for run in rows.arrivals().chunk_by(|earlier, later| earlier <= later) {
            self.runs.push(rows.slice(first, run.len()));
            first += run.len();
        }
    }
}

impl Operator for OrderedMergeOperator {
    fn state_bytes(&self) -> usize {
        self.runs.iter().map(Batch::bytes).sum()
    }

    fn push(&mut self, _: usize, input: Batch, _: &mut dyn Output) -> Result<()> {
        self.add(&input);
        Ok(())
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        let mut released = Vec::new();
        self.runs.retain_mut(|run| {
            let ready = run.arrivals().partition_point(|&arrival| window_end(arrival) <= watermark);
            if ready > 0 {
                released.push(run.slice(0, ready));
                *run = run.slice(ready, run.num_rows() - ready);
            }
            run.num_rows() > 0
        });
        if !released.is_empty() {
            let all = Batch::concat(&released)?;
            let arrivals = all.arrivals();
            let mut order: Vec<u32> = (0..all.num_rows() as u32).collect();
            order.sort_by_key(|&row| arrivals[row as usize]);
            out.rows(all.take(order)?)?;
        }
        out.watermark(watermark)
    }

    /// Exports the waiting rows in their flat form.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        self.runs.iter().map(Batch::flatten).collect()
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let rows = Batch::unflatten(state, self.hidden)?;
        self.add(&rows);
        Ok(())
    }

    fn next_close(&self) -> Option<Time> {
        self.runs.iter().map(|run| window_end(run.arrivals()[0])).min()
    }
}
