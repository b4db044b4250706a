//! A task in a slot, whose exchange is the shuffle topic. A fault stops its query, and nothing else in the slot.

use std::{mem, sync::Arc};

use bytes::Bytes;
use weir_engine::{DistributedPlan, END_OF_TIME, NO_WATERMARK};

use super::{checkpoints::Checkpoints, logs::Logs, shuffle::Outbox};
use crate::{
    backend::cluster::{
        definitions::Entry,
        format::{ShuffleMessage, SplitId, TaskId, TaskState},
    },
    base::catch_panic,
    error::{Error, Result},
    log::Position,
    runtime::{Input, Output, Task},
    storage::{
        Channel, LogBatch,
        delta::{self, Snapshot},
    },
};

pub(super) struct SlotTask {
    pub(super) query: Arc<Entry>,
    /// Only a checkpoint brings the state up to date.
    pub(super) state: TaskState,
    /// A task that has ended or stopped no longer runs.
    running: Option<Box<(Task, Output)>>,
    has_moved: bool,
}

/// All that a step of a running task can use.
struct Running<'a> {
    task: &'a mut Task,
    output: &'a mut Output,
    state: &'a mut TaskState,
    query: &'a Entry,
    plan: &'a DistributedPlan,
}

fn plan_of(query: &Entry) -> Result<&DistributedPlan> {
    query.state.plan.as_ref().ok_or_else(|| Error::Panicked("a task has no query".into()))
}

impl SlotTask {
    pub(super) fn new(query: &Arc<Entry>, id: TaskId) -> Result<Self> {
        Self::restore(query, TaskState { id, watermark: NO_WATERMARK, ..TaskState::default() }, Vec::new())
    }

    /// Goes on from the last of `checkpoints`, if there are any.
    pub(super) fn restore(query: &Arc<Entry>, state: TaskState, checkpoints: Vec<Bytes>) -> Result<Self> {
        let mut running = None;
        if state.watermark != END_OF_TIME && state.fault.is_none() {
            let fragment = state.id.fragment as usize;
            let mut pipeline = plan_of(query)?.fragments[fragment].start()?;
            if let Some(snapshot) = delta::decode(checkpoints)? {
                pipeline = pipeline.restored(&snapshot.state)?;
            }
            let task = Task { senders: state.senders.clone(), ..Task::new(fragment, pipeline) };
            let sources = query.sources.iter().map(|source| Arc::clone(source.definition.columns()));
            running = Some(Box::new((task, Output::new(state.counts.clone(), state.watermark, sources))));
        }
        Ok(Self { query: Arc::clone(query), state, running, has_moved: false })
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
        }
    }

    fn run(&mut self, work: impl FnOnce(Running) -> Result<()>) {
        let Some((task, output)) = self.running.as_deref_mut() else { return };
        let query = &self.query;
        let state = &mut self.state;
        if let Err(error) = catch_panic(|| work(Running { task, output, state, query, plan: plan_of(query)? })) {
            self.stop(error.to_string());
        }
    }

    pub(super) fn read(&mut self, input: &Input) {
        self.has_moved = true;
        self.run(|Running { task, output, state, .. }| {
            if let Input::Rows(batch) = input {
                state.input_rows += batch.rows.num_rows() as u64;
            }
            output.collect(task.fragment, input, |output| task.read(input, output))
        });
    }

    /// Takes a message from the exchange with this `index`.
    pub(super) fn receive(&mut self, index: usize, message: &ShuffleMessage) {
        self.has_moved = true;
        self.run(|Running { task, output, query, plan, .. }| {
            let exchange = &plan.exchanges[index];
            if let Some(batch) = LogBatch::from_bytes(message.rows.clone())? {
                task.receive_rows(exchange, &batch.rows, output)?;
            }
            if let Some(watermark) = message.watermark {
                let sender = (message.sender as usize, query.slots_of(exchange.from).len());
                task.receive_watermark((index, exchange), sender, watermark, output)?;
            }
            output.describe_dropped(None)
        });
    }

    /// Passes on the rows that the task has produced so far.
    pub(super) fn flush(&mut self, outbox: &mut Outbox, logs: &mut Logs) {
        if self.has_moved {
            self.run(|mut running| running.flush(outbox, logs));
        }
    }

    /// Prepares a commit: the task's last rows go out, then its watermark, and then its state.
    pub(super) fn checkpoint(&mut self, outbox: &mut Outbox, logs: &mut Logs, checkpoints: &mut Checkpoints) {
        if mem::take(&mut self.has_moved) {
            self.run(|mut running| {
                running.flush(outbox, logs)?;
                running.send_watermark(outbox, logs);
                running.store(checkpoints)
            });
            self.running.take_if(|_| self.state.watermark == END_OF_TIME);
        }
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

    fn flush(&mut self, outbox: &mut Outbox, logs: &mut Logs) -> Result<()> {
        for (exchange, rows) in mem::take(&mut self.output.sent) {
            let slots = self.query.slots_of(self.plan.exchanges[exchange].to);
            for (receiver, rows) in self.plan.partition(exchange, &rows, self.query.state.slots)? {
                outbox.send_rows(slots[receiver], self.empty_message(exchange), &LogBatch::of(Channel::Rows, rows))?;
            }
        }
        for batch in self.output.take_batches()? {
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
        if self.is_last() {
            logs.advance(self.query, watermark);
        }
    }

    fn store(&mut self, checkpoints: &mut Checkpoints) -> Result<()> {
        let pipeline = &mut self.task.pipeline;
        let watermark = self.state.watermark;
        self.state.counts.clone_from(&self.output.counts);
        self.state.senders.clone_from(&self.task.senders);
        self.state.next_close = pipeline.next_close();
        if watermark == END_OF_TIME {
            self.state.state_bytes = 0;
            return Ok(());
        }
        self.state.state_bytes = pipeline.state_bytes() as u64;
        let state = pipeline.export()?;
        if !state.operators.is_empty() {
            let positions = state.watermarks.iter().map(|&watermark| Position { offset: 0, watermark }).collect();
            checkpoints.add(self.state.id, &Snapshot { positions, watermark, state })?;
        }
        Ok(())
    }
}
