//! A slot as a state machine without I/O. Its `session` reads from Kafka for it, and commits what it produces.
//!
//! [`Slot::tick`] looks at the cluster and the clock, [`Slot::step`] applies events, and [`Slot::transaction`] returns
//! all that has followed since the last commit. A slot never reads a clock or a socket itself, so the `simulation` can
//! drive it through crashes, pauses and any order of events.

mod checkpoints;
mod idleness;
mod logs;
mod partitions;
mod plans;
mod readers;
mod schema_ids;
mod sequencing;
mod session;
mod shuffle;
#[cfg(test)]
mod simulation;
mod sinks;
mod split;
mod task;

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use weir_engine::StateContext;
use weir_engine::{END_OF_TIME, Time};
use weir_formats::Messages;

pub(super) use self::session::start;
use self::{
    checkpoints::{Checkpoints, StoredCheckpoints},
    idleness::Idleness,
    logs::Logs,
    shuffle::{Inbox, Outbox},
    split::{Emitted, Split},
    task::SlotTask,
};
use super::{
    chunks::TopicMessage,
    definitions::Definitions,
    format::{ShuffleBatch, ShuffleMessage, SinkState, SplitId, SplitState, Status, TaskId},
    topics::Topics,
    view::View,
};
use crate::{
    error::{Error, Result},
    runtime::Input,
    storage::{Channel, LogBatch},
};

/// A partition waits once it has read this much past the watermark of a slower one.
const MAX_LEAD_BYTES: usize = 32 << 20;
const MAX_BACKLOG_BYTES: usize = 4 << 20;

enum Event {
    Shuffle(Vec<ShuffleBatch>),
    /// A split has read these messages, and is at this offset after them.
    Messages(SplitId, Messages, i64),
    /// Retention has deleted what the split had yet to read before this offset.
    Lost(SplitId, i64),
    /// The split cannot be read, or can again.
    ReadError(SplitId, Option<Error>),
    /// An idle timeout raises the split's watermark.
    Timeout(SplitId, Time),
    /// A partition that was added to its stream can begin, at this watermark.
    AddSplit(SplitId, Time),
    /// A split proposes a schema id for the stream with this id, which has its home in this slot.
    ProposedSchemaId(u64, u32),
    /// The home of the split's stream has committed this schema id.
    ChosenSchemaId(SplitId, u32),
    /// A sink of the query with the first id has come this far.
    SinkProgress(u64, u64, SinkState),
    /// The sink of the query with this id has dropped results.
    SinkDeadLetters(u64, LogBatch),
    /// Some task has a backlog to go on with.
    Resume,
    /// The tasks of one plan must stop, or those of all.
    Fault(Option<u64>, String),
}

/// A reading of both clocks.
#[derive(Clone, Copy)]
struct Now {
    instant: Instant,
    /// Microseconds since 1970.
    wall: i64,
}

struct Slot {
    index: usize,
    topics: Topics,
    definitions: Arc<Definitions>,
    splits: BTreeMap<SplitId, Split>,
    tasks: BTreeMap<TaskId, SlotTask>,
    logs: Logs,
    inbox: Inbox,
    outbox: Outbox,
    checkpoints: Checkpoints,
    context: StateContext,
    idleness: Idleness,
    max_lead_bytes: usize,
    /// The size of what the splits have read since the last commit.
    read_bytes: usize,
}

impl Slot {
    /// Goes on from the slot's last commit. `definitions` may be newer than `status`.
    fn restore(
        index: usize,
        topics: Topics,
        status: Status,
        stored: StoredCheckpoints,
        definitions: Arc<Definitions>,
        context: StateContext,
    ) -> Result<Self> {
        let (checkpoints, mut snapshots) = stored.open(topics.state(index));
        let inbox = Inbox::new(&status);
        let mut splits = BTreeMap::new();
        for state in status.splits {
            if let Some(source) = definitions.get(state.id.source) {
                splits.insert(state.id, Split::new(source, definitions.plan(state.id.reader), state)?);
            }
        }
        let mut tasks = BTreeMap::new();
        for state in status.tasks {
            if let Some(query) = definitions.plan(state.id.query) {
                let snapshot = snapshots.remove(&state.id).unwrap_or(Ok(None));
                tasks.insert(state.id, SlotTask::restore(query, state, snapshot, &context));
            }
        }
        let mut slot = Self {
            index,
            definitions: Arc::default(),
            splits,
            tasks,
            logs: Logs::new(index, status.logs),
            inbox,
            outbox: Outbox::new(index, topics.clone(), status.sent_bytes),
            topics,
            checkpoints,
            context,
            idleness: Idleness::default(),
            max_lead_bytes: MAX_LEAD_BYTES,
            read_bytes: 0,
        };
        slot.outbox.version = status.version;
        slot.redefine(definitions)?;
        Ok(slot)
    }

    /// Returns the events that follow from `view` and from the time. `view` must have been taken before `now`.
    fn tick(&mut self, view: &View, now: Now) -> Vec<Event> {
        let mut events = Vec::new();
        // Once a task of a query or of its input has stopped, the others would only pile up state.
        for query in self.definitions.plans().filter(|_| !view.faults.is_empty()) {
            let plan = query.revision();
            let mut tasks = self.tasks.range(TaskId::first_of(plan, 0)..TaskId::first_of(plan + 1, 0));
            if tasks.any(|(_, task)| task.is_running())
                && let Some(fault) = view.fault(query)
            {
                events.push(Event::Fault(Some(plan), fault));
            }
        }
        events.extend(self.tasks.values().any(|task| task.backlog_bytes() > 0).then_some(Event::Resume));
        events.extend(self.added_splits(view));
        events.extend(self.schema_id_events(view));
        events.extend(self.idleness.timeouts(&self.definitions, &self.splits, view, now));
        events
    }

    fn step(&mut self, events: Vec<Event>) -> Result<()> {
        for event in events {
            self.apply(event)?;
        }
        self.tasks.values_mut().try_for_each(|task| task.step(&mut self.outbox, &mut self.logs, &self.context))
    }

    /// Returns whether a task has so much input waiting that the slot must take no more.
    fn is_backed_up(&self) -> bool {
        self.tasks.values().any(|task| task.backlog_bytes() >= MAX_BACKLOG_BYTES)
    }

    fn apply(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Shuffle(batches) => {
                for message in batches.into_iter().flat_map(|batch| batch.messages) {
                    self.receive(message)?;
                }
            }
            Event::Messages(id, messages, position) => {
                self.read_bytes += messages.bytes();
                self.move_split(id, |split| split.read(messages, position))?;
            }
            Event::Lost(id, first) => self.move_split(id, |split| split.skip_to(first))?,
            Event::ReadError(id, error) => {
                if let Some(Split { state, .. }) = self.splits.get_mut(&id) {
                    state.is_rewound = matches!(error, Some(Error::TopicRewound(_)));
                    state.last_error = error.map(|error| error.to_string());
                }
            }
            Event::Timeout(id, watermark) => self.move_split(id, |split| Ok(Vec::from_iter(split.raise(watermark))))?,
            Event::AddSplit(id, watermark) => {
                if let Some(stream) = self.definitions.get(id.source) {
                    let start = stream.state.stored.starts[id.partition as usize];
                    self.splits.insert(id, Split::new(stream, None, SplitState::at(id, start))?);
                    self.apply(Event::Timeout(id, watermark))?;
                    self.detach_paused_queries()?;
                }
            }
            Event::ProposedSchemaId(stream, schema_id) => self.logs.choose_schema_id(stream, schema_id),
            Event::ChosenSchemaId(id, schema_id) => self.move_split(id, |split| split.adopt_schema_id(schema_id))?,
            Event::SinkProgress(query, sink, state) => self.logs.record_sink(query, sink, state),
            Event::SinkDeadLetters(query, letters) => {
                if let Some(query) = self.definitions.get(query) {
                    self.logs.append(query, &letters)?;
                }
            }
            Event::Resume => {}
            Event::Fault(query, fault) => {
                for (_, task) in self.tasks.iter_mut().filter(|(id, _)| query.is_none_or(|query| query == id.query)) {
                    task.stop(fault.clone());
                }
            }
        }
        Ok(())
    }

    fn receive(&mut self, message: ShuffleMessage) -> Result<()> {
        // A message can outlast its definition.
        let id = message.definition;
        let entry = if message.exchange.is_some() { self.definitions.plan(id) } else { self.definitions.get(id) };
        let Some(entry) = entry else { return Ok(()) };
        if let Some(index) = message.exchange {
            let Some(plan) = &entry.state.plan else { return Ok(()) };
            let to = plan.exchanges[index as usize].to as u32;
            let mut receivers = self.tasks.range_mut(TaskId::first_of(id, to)..TaskId::first_of(id, to + 1));
            if let Some((_, task)) = receivers.next() {
                task.receive(index as usize, &message)?;
            }
        } else if let Some(dead_letters) = LogBatch::from_bytes(message.rows)? {
            self.logs.append(entry, &dead_letters)?;
        } else if message.watermark == Some(END_OF_TIME) {
            self.logs.end_partition(entry);
        }
        Ok(())
    }

    fn move_split(&mut self, id: SplitId, step: impl FnOnce(&mut Split) -> Result<Vec<Emitted>>) -> Result<()> {
        let emitted = self.splits.get_mut(&id).map(step).transpose()?;
        self.dispatch(id, emitted.unwrap_or_default())
    }

    /// Hands what a split has emitted to its tasks, with the watermark that follows from where it is now.
    fn dispatch(&mut self, id: SplitId, mut emitted: Vec<Emitted>) -> Result<()> {
        let goal = self.goal_of(id);
        let Some(split) = self.splits.get_mut(&id).filter(|split| split.is_planned()) else { return Ok(()) };
        let reached = goal.filter(|&(_, offset)| split.state.offset >= offset);
        emitted.extend(reached.and_then(|(watermark, _)| split.raise(watermark)));

        let source = Arc::clone(&split.source);
        for item in &emitted {
            match item {
                Emitted::Input(Input::Rows(batch)) if batch.channel == Channel::DeadLetters => {
                    // A query's own split reads again what the shared one has reported.
                    if id.is_shared() {
                        self.outbox.send_dead_letters(&source, batch)?;
                    }
                    continue;
                }
                Emitted::Input(Input::Watermark(END_OF_TIME)) if id.is_shared() => self.outbox.send_end(&source),
                _ => {}
            }
            let reads = |own: SplitId| own == id || (own.shared() == id && !self.splits.contains_key(&own));
            for task in self.tasks.values_mut().filter(|task| task.own_split().is_some_and(reads)) {
                match item {
                    Emitted::Input(input) => task.read(input),
                    Emitted::Fault(fault) => task.stop(fault.clone()),
                }
            }
        }
        // A query's own split has caught up, and its task goes on with the shared one.
        if !id.is_shared() && reached.is_some() && self.paused_predecessor(id).is_none() {
            self.splits.remove(&id);
        }
        Ok(())
    }

    /// Returns a watermark that the split takes on at an offset. For a shared split that is the last ADVANCE or FINISH,
    /// and for a query's own split of a stream it is where the shared one stands, unless a pause keeps it from there.
    fn goal_of(&self, id: SplitId) -> Option<(Time, i64)> {
        if id.is_shared() {
            let advance = self.definitions.manifest.advances.get(&id.source)?;
            Some((advance.watermark, advance.ends.get(id.partition as usize).copied().unwrap_or(0)))
        } else if self.has_paused_reader(id) {
            None
        } else {
            let goal = self.paused_predecessor(id).or_else(|| self.splits.get(&id.shared()))?;
            Some((goal.state.watermark, goal.state.offset))
        }
    }

    fn uncommitted_bytes(&self) -> usize {
        self.read_bytes + self.outbox.waiting_bytes() + self.logs.waiting_bytes()
    }

    /// Returns the messages of the next commit, in the name of `node`. The slot cannot go on unless that succeeds.
    fn transaction(&mut self, node: String) -> Result<Vec<TopicMessage>> {
        for task in self.tasks.values_mut() {
            task.checkpoint(&mut self.outbox, &mut self.logs, &mut self.checkpoints)?;
        }
        self.checkpoints.retain(|id| self.tasks.get(&id).is_some_and(SlotTask::is_running));
        let mut messages = self.outbox.take_messages();
        messages.extend(self.logs.take_messages());
        messages.extend(self.checkpoints.take_messages());
        self.read_bytes = 0;
        let status = Status {
            node,
            version: self.definitions.manifest.version,
            shuffle_offset: self.inbox.offset(),
            delivered: self.inbox.delivered.clone(),
            splits: self.splits.values_mut().map(Split::snapshot).collect(),
            tasks: self.tasks.values().map(|task| task.state.clone()).collect(),
            logs: self.logs.states(),
            sent_bytes: self.outbox.sent_bytes.clone(),
            received_bytes: self.inbox.received_bytes,
        };
        messages.extend(TopicMessage::replacing(&self.topics.status(self.index), &status, self.index));
        Ok(messages)
    }
}
