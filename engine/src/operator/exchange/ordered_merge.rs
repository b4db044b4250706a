//! Merges the results of windows that several tasks have closed back into the order of their ends.

use std::sync::Arc;

use arrow::array::RecordBatch;

use crate::{
    batch::{Batch, HiddenColumns, window_end},
    error::Result,
    operator::{Operator, OperatorFactory, Output, emitted::Emitted},
    state::{Access, KeyedState, Layout, Shard, ShardInput, State, StateContext},
    time::{NO_WATERMARK, Time},
};

pub(crate) struct OrderedMergeFactory {
    /// The hidden columns of the input, which are needed to read a stored state.
    pub(crate) hidden: HiddenColumns,
}

impl OperatorFactory for OrderedMergeFactory {
    fn name(&self) -> &'static str {
        "ordered_merge"
    }

    fn start(self: Arc<Self>, context: &StateContext) -> Result<Box<dyn Operator>> {
        Ok(Box::new(OrderedMergeOperator(KeyedState::new(self, context)?)))
    }

    fn explain(&self) -> Vec<String> {
        vec!["wait until every task has closed the window".into()]
    }

    fn hidden_columns(&self, input: HiddenColumns) -> HiddenColumns {
        input
    }
}

struct OrderedMergeOperator(KeyedState<Runs>);

impl Operator for OrderedMergeOperator {
    fn push(&mut self, _: usize, input: Batch, _: &mut dyn Output) -> Result<()> {
        self.0.push(0, &input.flatten()?, &mut |_| Ok(()))
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        self.0.advance(watermark, &mut |parts| {
            let merged = Emitted::joined(parts).sorted(out, |all| Ok(all.arrivals().to_vec()))?;
            merged.map_or(Ok(()), |merged| out.rows(merged))
        })?;
        out.watermark(watermark)
    }

    fn state(&self) -> Option<&dyn State> {
        Some(&self.0)
    }

    fn state_mut(&mut self) -> Option<&mut dyn State> {
        Some(&mut self.0)
    }
}

/// The rows that wait for the slowest task. They come and are exported in their flat form.
struct Runs {
    hidden: HiddenColumns,
    /// Each run is in order, as one task emitted it.
    runs: Vec<Batch>,
    bytes: usize,
}

impl Shard for Runs {
    type Plan = OrderedMergeFactory;
    type Output = Emitted;

    fn layout(_: &OrderedMergeFactory) -> Layout {
        Layout { access: Access::ByTime, is_keyed: false, emits_when_due: true, merges_rows: false }
    }

    fn new(factory: &Arc<OrderedMergeFactory>) -> Result<Self> {
        Ok(Self { hidden: factory.hidden, runs: Vec::new(), bytes: 0 })
    }

    fn push(&mut self, input: ShardInput, _: &mut Emitted) -> Result<()> {
        self.restore(input.rows)
    }

    fn advance(&mut self, watermark: Time, out: &mut Emitted) -> Result<()> {
        for run in &mut self.runs {
            let ready = run.arrivals().partition_point(|&arrival| window_end(arrival) <= watermark);
            if ready > 0 {
                out.rows(run.slice(0, ready))?;
                *run = run.slice(ready, run.num_rows() - ready);
            }
        }
        self.runs.retain(|run| run.num_rows() > 0);
        self.bytes = self.runs.iter().map(Batch::bytes).sum();
        Ok(())
    }

    fn next_due(&self) -> Option<Time> {
        self.runs.iter().map(|run| window_end(run.arrivals()[0])).min()
    }

    fn bytes(&self) -> usize {
        self.bytes
    }

    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        self.runs.iter().map(Batch::flatten).collect()
    }

    /// The rows stay in memory, since the disk would not keep the order that an ORDER BY has given those of one window.
    fn due_times(&mut self, state: &RecordBatch) -> Result<Vec<Time>> {
        Ok(vec![NO_WATERMARK; state.num_rows()])
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let rows = Batch::unflatten(state, self.hidden)?;
        let mut first = 0;
        for run in rows.arrivals().chunk_by(|earlier, later| earlier <= later) {
            self.runs.push(rows.slice(first, run.len()));
            first += run.len();
        }
        self.bytes += rows.bytes();
        Ok(())
    }
}
