//! All tasks of a query in one process, joined by an in-memory exchange.
//!
//! The exchange has no buffer: the receiver processes each batch before the sender goes on. Nothing is in flight
//! between two steps, so the query has one position in each source, and a checkpoint needs no barriers.

use arrow::array::RecordBatch;
use weir_engine::{
    Collector, Cutover, Deployment, DistributedPlan, Dropped, Extent, KeptState, OperatorMetrics, Pause, Pipeline,
    PipelineState, Query, StateContext, Time,
};

use super::{Consumer, Input, Output, Task};
use crate::error::Result;

pub(crate) struct TaskGraph {
    plan: DistributedPlan,
    /// There is one task for each fragment, and each comes after those that send to it.
    tasks: Vec<Task>,
}

impl TaskGraph {
    /// Starts the tasks of `query`, from `state` if there is one.
    pub(crate) fn start(query: &Query, context: &StateContext, state: Option<&PipelineState>) -> Result<Self> {
        let plan = query.distributed_plan(Deployment::SingleServer);
        let pipelines = match state {
            Some(state) => plan.restore(context, state)?,
            None => plan.fragments.iter().map(|fragment| fragment.start(context)).collect::<Result<_, _>>()?,
        };
        let tasks = pipelines.into_iter().enumerate().map(|(fragment, pipeline)| Task::new(fragment, pipeline));
        Ok(Self { plan, tasks: tasks.collect() })
    }

    pub(crate) fn export(&mut self, extent: Extent) -> Result<PipelineState> {
        let mut pipelines: Vec<&mut Pipeline> = self.tasks.iter_mut().map(|task| &mut task.pipeline).collect();
        Ok(self.plan.export(&mut pipelines, extent)?)
    }

    /// Copies out the state that the new plan of `cutover` takes over.
    pub(crate) fn export_kept(&mut self, cutover: &Cutover) -> Result<KeptState> {
        Ok(cutover.export(self.tasks.iter_mut().map(|task| &mut task.pipeline))?)
    }

    pub(crate) fn adopt(&mut self, kept: &KeptState) -> Result<()> {
        Ok(self.tasks.iter_mut().try_for_each(|task| kept.move_into(&mut task.pipeline))?)
    }

    pub(crate) fn next_close(&self) -> Option<Time> {
        self.tasks.iter().filter_map(|task| task.pipeline.next_close()).min()
    }

    /// Adds up one size of each task's state.
    pub(crate) fn sum(&self, bytes: fn(&Pipeline) -> usize) -> u64 {
        self.tasks.iter().map(|task| bytes(&task.pipeline) as u64).sum()
    }

    /// See [`Pipeline::pauses`].
    pub(crate) fn pauses(&self) -> impl Iterator<Item = (usize, Pause)> {
        self.tasks.iter().flat_map(|task| task.pipeline.pauses())
    }

    /// See [`Pipeline::set_gates`].
    pub(crate) fn set_gates(&mut self, gates: &[(usize, Pause)]) {
        self.tasks.iter_mut().for_each(|task| task.pipeline.set_gates(gates));
    }

    pub(crate) fn waits_for_disk(&self) -> bool {
        self.tasks.iter().any(|task| task.pipeline.waits_for_disk())
    }

    pub(crate) fn spill_if_needed(&mut self) -> Result<()> {
        Ok(self.tasks.iter_mut().try_for_each(|task| task.pipeline.spill_if_needed())?)
    }

    pub(crate) fn metrics(&self) -> impl Iterator<Item = OperatorMetrics> {
        self.tasks.iter().flat_map(|task| task.pipeline.metrics())
    }
}

/// The inputs of the graph are the query's sources.
impl Consumer for TaskGraph {
    fn fan_out(&self, source: usize) -> usize {
        // This has, for each fragment, how many results one of the rows that it sends could lead to. A task's own
        // figure is the sum over all of its exchanges, so the greatest one downstream bounds the rest.
        let mut downstream = vec![1; self.tasks.len()];
        let from = |fragment: usize, input, downstream: &[usize]| {
            self.tasks[fragment].pipeline.fan_out(input).saturating_mul(downstream[fragment])
        };
        for fragment in (0..self.tasks.len()).rev() {
            let exchanges = self.plan.exchanges.iter().filter(|exchange| exchange.from == fragment);
            downstream[fragment] =
                exchanges.map(|exchange| from(exchange.to, exchange.input, &downstream)).max().unwrap_or(1);
        }
        from(source, source, &downstream)
    }

    fn watermark(&self, source: usize) -> Time {
        self.tasks[source].pipeline.watermark(source)
    }

    fn next_stop(&self, now: Time) -> Option<Time> {
        Pipeline::next_stop(self.tasks.iter().map(|task| &task.pipeline), now)
    }

    fn process(&mut self, source: usize, data: &Input, output: &mut Output) -> Result<()> {
        output.collect(source, data, |output| {
            let (task, mut exchange) = MemoryExchange::split(&self.plan, &mut self.tasks[source..], output);
            task.process(source, data, &mut exchange)
        })
    }

    fn resume(&mut self, output: &mut Output) -> Result<bool> {
        let Some(fragment) = self.tasks.iter().rposition(|task| task.pipeline.can_resume()) else { return Ok(false) };
        let (task, mut exchange) = MemoryExchange::split(&self.plan, &mut self.tasks[fragment..], output);
        task.pipeline.resume(&mut exchange)?;
        output.describe_dropped(None).map(|()| true)
    }

    fn is_paused(&self) -> bool {
        self.pauses().next().is_some()
    }
}

/// The collector of one task.
struct MemoryExchange<'a> {
    plan: &'a DistributedPlan,
    sender: usize,
    /// The tasks of all fragments after the sender's.
    downstream: &'a mut [Task],
    output: &'a mut Output,
}

impl<'a> MemoryExchange<'a> {
    /// Returns the first of `tasks`, and its collector.
    fn split(plan: &'a DistributedPlan, tasks: &'a mut [Task], output: &'a mut Output) -> (&'a mut Task, Self) {
        let (first, downstream) = tasks.split_at_mut(1);
        let task = &mut first[0];
        let sender = task.fragment;
        (task, Self { plan, sender, downstream, output })
    }

    /// Returns the task that reads the exchange with this index, and its collector.
    fn receiver(&mut self, exchange: usize) -> (&mut Task, MemoryExchange<'_>) {
        let skipped = self.plan.exchanges[exchange].to - self.sender - 1;
        MemoryExchange::split(self.plan, &mut self.downstream[skipped..], self.output)
    }
}

impl Collector for MemoryExchange<'_> {
    fn rows(&mut self, rows: RecordBatch) -> weir_engine::Result<()> {
        self.output.rows(rows)
    }

    fn send(&mut self, exchange: usize, rows: RecordBatch) -> weir_engine::Result<()> {
        let input = self.plan.exchanges[exchange].input;
        let (receiver, mut out) = self.receiver(exchange);
        receiver.pipeline.push(input, &rows, &mut out)
    }

    fn watermark(&mut self, watermark: Time) -> weir_engine::Result<()> {
        if self.downstream.is_empty() {
            return self.output.watermark(watermark);
        }
        for (index, exchange) in self.plan.exchanges.iter().enumerate() {
            if exchange.from == self.sender {
                let (receiver, mut out) = self.receiver(index);
                receiver.pipeline.advance(exchange.input, watermark, &mut out)?;
            }
        }
        Ok(())
    }

    fn dropped(&mut self, dropped: Dropped) {
        self.output.dropped(dropped);
    }
}
