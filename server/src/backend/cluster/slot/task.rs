//! A task in a slot, whose exchange is the shuffle topic. A fault stops its query, and nothing else in the slot.

use std::{
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use weir_engine::{
    DistributedPlan, END_OF_TIME, ErrorKind, Extent, KeptState, NO_WATERMARK, OperatorMetrics, Pipeline, StateContext,
    Time,
};

use super::{checkpoints::Checkpoints, logs::Logs, shuffle::Outbox};
use crate::{
    backend::cluster::{
        definitions::Entry,
        format::{PendingInput, ShuffleMessage, SplitId, TaskId, TaskState},
    },
    base::catch_panic,
    error::{Error, Result},
    log::Position,
    runtime::{Backlog, Consumer, Input, Item, Output, Processed, SMALL_STATE_BYTES, Task},
    storage::{Channel, LogBatch, Snapshot, format::WriterState},
};

/// In one step of its slot, a task works for this long or until it has this much output. The rest of its input goes into
/// the slot's status, which every node reads, so the bounds are wide enough for that to be rare.
const MAX_STEP_TIME: Duration = Duration::from_secs(2);
const MAX_STEP_BYTES: usize = 16 << 20;

pub(super) struct SlotTask {
    pub(super) query: Arc<Entry>,
    /// Only a checkpoint brings the state up to date.
    pub(super) state: TaskState,
    /// A task that has ended or stopped no longer runs.
    running: Option<Box<(Task, Backlog, Output)>>,
    has_moved: bool,
    /// Whether the task's state has been replaced, so that its next checkpoint cannot build on its last.
    is_replaced: bool,
    /// The figures of the operators when the task was restored, since those of a pipeline begin at zero.
    earlier_figures: Vec<u64>,
}

/// All that a step of a running task can use.
struct Running<'a> {
    task: &'a mut Task,
    backlog: &'a mut Backlog,
    output: &'a mut Output,
    state: &'a mut TaskState,
    query: &'a Entry,
    plan: &'a DistributedPlan,
}

fn plan_of(query: &Entry) -> Result<&DistributedPlan> {
    query.state.plan.as_ref().ok_or_else(|| Error::Panicked("a task has no query".into()))
}

impl SlotTask {
    pub(super) fn new(query: &Arc<Entry>, id: TaskId, context: &StateContext) -> Self {
        Self::restore(query, TaskState { id, watermark: NO_WATERMARK, ..TaskState::default() }, Ok(None), context)
    }

    /// Goes on from its last checkpoint, if it has one.
    ///
    /// A task that cannot, as when this node lacks one of the query's functions, stops with a fault.
    pub(super) fn restore(
        query: &Arc<Entry>,
        state: TaskState,
        snapshot: Result<Option<Snapshot>>,
        context: &StateContext,
    ) -> Self {
        snapshot.and_then(|snapshot| Self::try_to_restore(query, state.clone(), snapshot, context)).unwrap_or_else(
            |error| {
                let fault =
                    query.definition.fault().map_or_else(|| format!("cannot restore its state: {error}"), Into::into);
                tracing::error!(query = query.name(), "a task stopped: {fault}");
                let state = TaskState { fault: Some(fault), backlog: Vec::new(), next_close: None, ..state };
                Self {
                    query: Arc::clone(query),
                    state,
                    running: None,
                    has_moved: false,
                    is_replaced: false,
                    earlier_figures: Vec::new(),
                }
            },
        )
    }

    fn try_to_restore(
        query: &Arc<Entry>,
        state: TaskState,
        snapshot: Option<Snapshot>,
        context: &StateContext,
    ) -> Result<Self> {
        let mut running = None;
        let mut backlog = Backlog::default();
        for PendingInput { input, rows, watermark } in state.backlog.iter().cloned() {
            let data = LogBatch::from_bytes(rows)?.map_or(Input::Watermark(watermark), Input::Rows);
            backlog.extend([Item { input: input as usize, data, arrived: None }]);
        }
        if state.watermark != END_OF_TIME && state.fault.is_none() {
            let fragment = state.id.fragment as usize;
            let mut pipeline = plan_of(query)?.fragments[fragment].start(context)?;
            if let Some(snapshot) = snapshot {
                pipeline = pipeline.restored(&snapshot.state)?;
            }
            let task = Task { senders: state.senders.clone(), ..Task::new(fragment, pipeline) };
            let sources = query.query().into_iter().flat_map(weir_engine::Query::first_column_names);
            running = Some(Box::new((task, backlog, Output::new(state.counts.clone(), state.watermark, sources))));
        }
        let earlier_figures = state.operator_figures.clone();
        Ok(Self { query: Arc::clone(query), state, running, has_moved: false, is_replaced: false, earlier_figures })
    }

    pub(super) fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// Returns the split that a task of a source has for itself, whenever it does not read the shared one.
    pub(super) fn own_split(&self) -> Option<SplitId> {
        let TaskId { query, fragment, partition } = self.state.id;
        Some(SplitId { source: self.query.sources.get(fragment as usize)?.id, partition, reader: query })
    }

    pub(super) fn stop(&mut self, fault: String) {
        if self.running.take().is_some() {
            tracing::error!(query = self.query.name(), "a task stopped: {fault}");
            self.state.fault = Some(fault);
            self.state.state_bytes = 0;
            self.state.next_close = None;
            self.state.backlog.clear();
        }
    }

    /// Runs `work`, whose error stops the task. Only an interrupt is returned, since it is no fault of the query.
    fn run(&mut self, work: impl FnOnce(Running) -> Result<()>) -> Result<()> {
        let Some((task, backlog, output)) = self.running.as_deref_mut() else { return Ok(()) };
        let query = &self.query;
        let state = &mut self.state;
        match catch_panic(|| work(Running { task, backlog, output, state, query, plan: plan_of(query)? })) {
            Err(Error::Engine(error)) if error.kind() == ErrorKind::Interrupted => return Err(error.into()),
            Err(error) => self.stop(error.to_string()),
            Ok(()) => {}
        }
        Ok(())
    }

    pub(super) fn pipeline(&mut self) -> Option<&mut Pipeline> {
        self.running.as_deref_mut().map(|(task, ..)| &mut task.pipeline)
    }

    /// Takes the state that the task's operators keep from the plan before.
    pub(super) fn adopt(&mut self, kept: &KeptState) -> Result<()> {
        self.has_moved = true;
        self.is_replaced = true;
        self.run(|running| Ok(kept.move_into(&mut running.task.pipeline)?))
    }

    /// Gives the last task and the results one watermark. The task has held its own back while it was a successor, and the
    /// results can be ahead of it from the plan before.
    pub(super) fn publish_watermark(&mut self, logs: &mut Logs) {
        if self.query.state.is_successor || self.state.id.fragment as usize + 1 != self.query.fragment_count() {
            return;
        }
        logs.advance(&self.query, self.state.watermark);
        if let Some((_, _, output)) = self.running.as_deref_mut()
            && let Some(log) = logs.get(self.query.id)
        {
            output.watermark = output.watermark.max(log.end.watermark);
        }
    }

    /// Returns the size of the input that waits for the task.
    pub(super) fn backlog_bytes(&self) -> usize {
        self.running.as_deref().map_or(0, |(_, backlog, _)| backlog.bytes())
    }

    /// Takes input from the task's source.
    pub(super) fn read(&mut self, data: &Input) {
        let Some((task, backlog, _)) = self.running.as_deref_mut() else { return };
        if let Input::Rows(batch) = data {
            self.state.input_rows += batch.rows.num_rows() as u64;
        }
        backlog.extend([Item { input: task.fragment, data: data.clone(), arrived: None }]);
        self.has_moved = true;
    }

    /// Takes a message from the exchange with this `index`.
    pub(super) fn receive(&mut self, index: usize, message: &ShuffleMessage) -> Result<()> {
        self.has_moved = true;
        self.run(|Running { task, backlog, query, plan, .. }| {
            let exchange = &plan.exchanges[index];
            let rows = LogBatch::from_bytes(message.rows.clone())?.map(Input::Rows);
            let merge =
                |own| task.merge_watermark(index, message.sender as usize, query.slots_of(exchange.from).len(), own);
            let watermark = message.watermark.map(merge).map(Input::Watermark);
            backlog.extend([rows, watermark].into_iter().flatten().map(|data| Item {
                input: exchange.input,
                data,
                arrived: None,
            }));
            Ok(())
        })
    }

    /// Processes as much of the backlog as one step may, and passes on what follows from it. A task whose state
    /// cannot be spilled because the disk is full processes nothing.
    pub(super) fn step(&mut self, outbox: &mut Outbox, logs: &mut Logs, context: &StateContext) -> Result<()> {
        let mut waits_for_disk = false;
        if context.is_over_limit() {
            self.run(|Running { task: Task { pipeline, .. }, .. }| {
                pipeline.spill_if_needed()?;
                let spillable = pipeline.memory_bytes().saturating_sub(pipeline.pinned_bytes()) as u64;
                waits_for_disk = spillable >= SMALL_STATE_BYTES && pipeline.waits_for_disk();
                Ok(())
            })?;
        }
        if self.backlog_bytes() == 0 || waits_for_disk {
            return Ok(());
        }
        self.has_moved = true;
        self.run(|mut running| {
            running.process()?;
            running.flush(outbox, logs)
        })
    }

    /// Prepares a commit: the task's watermark goes out after its rows, and then its state.
    pub(super) fn checkpoint(
        &mut self,
        outbox: &mut Outbox,
        logs: &mut Logs,
        checkpoints: &mut Checkpoints,
    ) -> Result<()> {
        if mem::take(&mut self.has_moved) {
            let earlier_figures = self.earlier_figures.clone();
            let base = checkpoints.base(self.state.id).filter(|_| !mem::take(&mut self.is_replaced));
            self.run(|mut running| {
                running.send_watermark(outbox, logs);
                running.measure(&earlier_figures);
                running.store(checkpoints, base)
            })?;
            self.running.take_if(|_| self.state.watermark == END_OF_TIME);
        }
        Ok(())
    }
}

/// A task as its backlog sees it. Its first inputs are the query's `sources`, and the others are exchanges.
struct Fed<'a> {
    task: &'a mut Task,
    sources: usize,
}

impl Consumer for Fed<'_> {
    fn fan_out(&self, input: usize) -> usize {
        self.task.pipeline.fan_out(input)
    }

    fn watermark(&self, input: usize) -> Time {
        self.task.pipeline.watermark(input)
    }

    fn next_stop(&self, now: Time) -> Option<Time> {
        Pipeline::next_stop([&self.task.pipeline], now)
    }

    fn process(&mut self, input: usize, data: &Input, output: &mut Output) -> Result<()> {
        let Self { task, sources } = self;
        if input < *sources {
            return output.collect(input, data, |output| task.process(input, data, output));
        }
        task.process(input, data, output)?;
        output.describe_dropped(None)
    }

    fn resume(&mut self, output: &mut Output) -> Result<bool> {
        let has_resumed = self.task.pipeline.resume(output)?;
        output.describe_dropped(None).map(|()| has_resumed)
    }

    fn is_paused(&self) -> bool {
        self.task.pipeline.can_resume()
    }
}

impl Running<'_> {
    fn is_last(&self) -> bool {
        self.task.fragment == self.plan.fragments.len() - 1
    }

    fn empty_message(&self, exchange: usize) -> ShuffleMessage {
        let TaskId { query, partition, .. } = self.state.id;
        ShuffleMessage { definition: query, exchange: Some(exchange as u32), sender: partition, ..Default::default() }
    }

    fn process(&mut self) -> Result<()> {
        let began = Instant::now();
        let mut consumer = Fed { task: self.task, sources: self.query.sources.len() };
        while !matches!(self.backlog.process_next(&mut consumer, self.output)?, Processed::Nothing) {
            if self.output.bytes() >= MAX_STEP_BYTES || began.elapsed() >= MAX_STEP_TIME {
                break;
            }
        }
        Ok(())
    }

    fn flush(&mut self, outbox: &mut Outbox, logs: &mut Logs) -> Result<()> {
        for (exchange, rows) in mem::take(&mut self.output.sent) {
            let slots = self.query.slots_of(self.plan.exchanges[exchange].to);
            for (receiver, rows) in self.plan.partition(exchange, &rows, self.query.state.slots)? {
                outbox.send_rows(slots[receiver], self.empty_message(exchange), &LogBatch::of(Channel::Rows, rows))?;
            }
        }
        let batches = self.output.take_batches()?;
        if self.query.state.is_successor {
            self.output.counts = WriterState::default();
            return Ok(());
        }
        for batch in batches {
            if self.is_last() {
                logs.append(self.query, &batch)?
            } else {
                outbox.send_dead_letters(self.query, &batch)?
            }
        }
        Ok(())
    }

    /// Sends the watermark once for each commit, since each message wakes a slot.
    fn send_watermark(&mut self, outbox: &mut Outbox, logs: &mut Logs) {
        let watermark = self.output.watermark;
        if mem::replace(&mut self.state.watermark, watermark) >= watermark {
            return;
        }
        for (index, exchange) in self.plan.exchanges.iter().enumerate() {
            if exchange.from == self.task.fragment {
                for slot in self.query.slots_of(exchange.to) {
                    outbox.send(slot, ShuffleMessage { watermark: Some(watermark), ..self.empty_message(index) });
                }
            }
        }
        if self.is_last() && !self.query.state.is_successor {
            logs.advance(self.query, watermark);
        }
    }

    /// Records the figures of the operators, which go on from the `earlier` ones.
    fn measure(&mut self, earlier: &[u64]) {
        let has_ended = self.state.watermark == END_OF_TIME;
        let earlier = earlier.as_chunks().0.iter().copied().chain(std::iter::repeat([0; 4]));
        let figures = |(operator, [rows_in, rows_out, micros, _]): (OperatorMetrics, [u64; 4])| {
            let bytes = if has_ended { 0 } else { operator.state_bytes as u64 };
            [
                rows_in + operator.rows_in,
                rows_out + operator.rows_out,
                micros + operator.cpu_time.as_micros() as u64,
                bytes,
            ]
        };
        let figures = Vec::from_iter(self.task.pipeline.metrics().into_iter().zip(earlier).map(figures));
        self.state.state_bytes = figures.iter().map(|[.., bytes]| bytes).sum();
        self.state.operator_figures = figures.into_flattened();
    }

    fn store(&mut self, checkpoints: &mut Checkpoints, base: Option<u64>) -> Result<()> {
        let pipeline = &mut self.task.pipeline;
        let watermark = self.state.watermark;
        self.state.counts.clone_from(&self.output.counts);
        self.state.senders.clone_from(&self.task.senders);
        self.state.next_close = pipeline.next_close();
        self.state.backlog.clear();
        if watermark == END_OF_TIME {
            return Ok(());
        }
        for Item { input, data, .. } in self.backlog.items() {
            let input = *input as u32;
            self.state.backlog.push(match data {
                Input::Rows(batch) => PendingInput { input, rows: batch.to_bytes()?, watermark: 0 },
                &Input::Watermark(watermark) => PendingInput { input, rows: Bytes::new(), watermark },
            });
        }
        let state = pipeline.export(if base.is_some() { Extent::Changes } else { Extent::Full })?;
        if !state.operators.is_empty() {
            let positions = state.watermarks.iter().map(|&watermark| Position { offset: 0, watermark }).collect();
            checkpoints.add(
                self.state.id,
                Snapshot { id: base.map_or(0, |base| base + 1), base, positions, watermark, state },
            )?;
        }
        Ok(())
    }
}
