//! All that a slot knows, and what its inputs do to that. It never talks to Kafka, and it runs on the workers.

use std::{collections::BTreeMap, sync::Arc};

use weir_engine::{END_OF_TIME, Time};

use super::{
    checkpoints::{Chains, Checkpoints},
    feed::{Feed, Given, Taken},
    logs::Logs,
    mail::Outbox,
    task::Task,
};
use crate::{
    cluster::{
        board::View,
        definitions::{Definitions, Member},
        kafka::Post,
        stored::{self, FeedId, Letter, Parcel, Status, TaskId},
    },
    error::{Error, Result},
    storage::{Channel, Part},
};

pub(super) enum Input {
    Mail(Vec<Letter>),
    /// With the offset after them.
    Messages(FeedId, Taken, i64),
    /// Retention has taken what the feed had yet to read before this offset.
    Lost(FeedId, i64),
    Trouble(FeedId, Option<Error>),
    /// A timeout raises the feed's watermark.
    Quiet(FeedId, Time),
    /// A feed proposes a schema id for a stream that has its home in this slot.
    ProposedSchemaId(u64, u32),
    /// The home of the feed's stream has committed this schema id.
    ChosenSchemaId(FeedId, u32),
    /// How far the sink of a query has come, and why it cannot go on.
    Sink(u64, u64, Option<String>),
    /// Of one query, or of all.
    Fault(Option<u64>, String),
}

pub(super) struct Machine {
    slot: usize,
    pub(super) definitions: Arc<Definitions>,
    pub(super) feeds: BTreeMap<FeedId, Feed>,
    tasks: BTreeMap<TaskId, Task>,
    pub(super) logs: Logs,
    outbox: Outbox,
    checkpoints: Checkpoints,
    /// Of what its feeds have read since the last commit.
    read_bytes: usize,
}

impl Machine {
    /// `definitions` may be newer than `status`. Letters go to the topic `mail`.
    pub(super) fn restore(
        slot: usize,
        status: Status,
        checkpoints: Checkpoints,
        mut chains: Chains,
        definitions: Arc<Definitions>,
        mail: String,
    ) -> Result<Self> {
        let (mut feeds, mut tasks) = (BTreeMap::new(), BTreeMap::new());
        for stored in status.feeds {
            if let Some(source) = definitions.get(stored.id.source) {
                feeds.insert(stored.id, Feed::new(source, definitions.get(stored.id.reader), stored)?);
            }
        }
        for stored in status.tasks {
            if let Some(query) = definitions.get(stored.id.query) {
                let chain = chains.remove(&stored.id).unwrap_or_default();
                tasks.insert(stored.id, Task::new(query, stored, chain)?);
            }
        }
        let (logs, outbox) = (Logs::new(slot, status.logs), Outbox::new(slot, mail, status.sent_bytes));
        let mut machine =
            Self { slot, definitions: Arc::default(), feeds, tasks, logs, outbox, checkpoints, read_bytes: 0 };
        machine.redefine(definitions).map(|()| machine)
    }

    pub(super) fn redefine(&mut self, definitions: Arc<Definitions>) -> Result<()> {
        let is_kept = |id| definitions.get(id).is_some();
        self.feeds.retain(|id, _| is_kept(id.source) && (id.reader == 0 || is_kept(id.reader)));
        self.tasks.retain(|id, _| is_kept(id.query));
        self.logs.redefine(&definitions);
        (self.outbox.version, self.definitions) = (definitions.manifest.version, Arc::clone(&definitions));

        for stream in definitions.streams() {
            for (partition, &start) in stream.entry.starts.iter().enumerate() {
                let (id, slot) = stream.feed(partition);
                if slot == self.slot && !self.feeds.contains_key(&id) {
                    self.feeds.insert(id, Feed::new(stream, None, stored::Feed::at(id, start))?);
                }
            }
        }
        for query in definitions.queries() {
            for (id, slot) in query.tasks() {
                if slot == self.slot && !self.tasks.contains_key(&id) {
                    self.start_task(query, id)?;
                }
            }
        }
        // A feed of its own must hand its task over before the stream's moves.
        Vec::from_iter(self.feeds.keys().rev().copied()).into_iter().try_for_each(|id| self.give(id, Vec::new()))
    }

    fn start_task(&mut self, query: &Arc<Member>, id: TaskId) -> Result<()> {
        let mut task = Task::new(query, stored::Task::new(id), Vec::new())?;
        if let Some(own) = task.own_feed() {
            let (source, starts_early) = (
                &query.sources[id.fragment as usize],
                query.plan().is_some_and(|plan| plan.options().starts_at_earliest),
            );
            let start = match source.rules() {
                None => Some(query.entry.starts[id.fragment as usize]),
                Some(_) => starts_early.then(|| source.entry.starts[id.partition as usize]),
            };
            if let Some(start) = start {
                self.feeds.insert(own, Feed::new(source, Some(query), stored::Feed::at(own, start))?);
            }
            let feed = self.feeds.get(&own).or(self.feeds.get(&own.shared()));
            feed.into_iter().for_each(|feed| task.take(&Given::Watermark(feed.stored.watermark)));
        }
        self.tasks.insert(id, task);
        Ok(())
    }

    /// The feeds that are to read on, each with the offset where it must stop. A stream's comes after those that follow it.
    pub(super) fn open_feeds(&self) -> impl Iterator<Item = (&Feed, i64)> {
        let is_wanted = |feed: &Feed| feed.source.kafka().is_none() || self.definitions.is_wanted(&feed.source);
        let open = self.feeds.values().rev().filter(move |feed| feed.is_open() && is_wanted(feed));
        open.map(|feed| {
            let id = feed.stored.id;
            let end = match id.reader {
                0 => self.advance_of(id).filter(|&(watermark, _)| watermark == END_OF_TIME).map(|(_, end)| end),
                _ => self.feeds.get(&id.shared()).map(|shared| shared.stored.offset),
            };
            (feed, end.unwrap_or(i64::MAX))
        })
    }

    /// The watermark of the last ADVANCE or FINISH, and the offset from which it holds.
    fn advance_of(&self, id: FeedId) -> Option<(Time, i64)> {
        let advance = self.definitions.manifest.advances.get(&id.source).filter(|_| id.reader == 0)?;
        Some((advance.watermark, *advance.ends.get(id.partition as usize)?))
    }

    /// Once a task of a query or of its input has stopped, the others would only pile up state.
    pub(super) fn faults_elsewhere(&self, view: &View) -> impl Iterator<Item = Input> {
        let is_running =
            |query| self.tasks.range(TaskId::of(query, 0)..TaskId::of(query + 1, 0)).any(|(_, task)| task.is_running());
        let queries =
            self.definitions.queries().filter(move |query| !view.faults.is_empty() && is_running(query.entry.id));
        queries.filter_map(|query| Some(Input::Fault(Some(query.entry.id), view.fault(query)?)))
    }

    pub(super) fn process(&mut self, inputs: Vec<Input>) -> Result<()> {
        for input in inputs {
            match input {
                Input::Mail(letters) => {
                    letters.into_iter().flat_map(|letter| letter.parcels).try_for_each(|parcel| self.open(parcel))?
                }
                Input::Messages(id, taken, position) => {
                    self.read_bytes += taken.bytes();
                    self.move_feed(id, |feed| feed.take(taken, position))?;
                }
                Input::Lost(id, first) => self.move_feed(id, |feed| feed.skip_to(first))?,
                Input::Quiet(id, watermark) => self.move_feed(id, |feed| Ok(Vec::from_iter(feed.raise(watermark))))?,
                Input::Trouble(id, trouble) => {
                    let Some(Feed { stored, .. }) = self.feeds.get_mut(&id) else { continue };
                    stored.is_rewound = matches!(trouble, Some(Error::TopicRewound(_)));
                    stored.trouble = trouble.map(|error| error.to_string());
                }
                Input::ProposedSchemaId(stream, schema_id) => self.logs.choose_schema_id(stream, schema_id),
                Input::ChosenSchemaId(id, schema_id) => self.move_feed(id, |feed| feed.adopt_schema_id(schema_id))?,
                Input::Sink(query, delivered, trouble) => self.logs.note_sink(query, delivered, trouble),
                Input::Fault(query, fault) => {
                    let tasks = self.tasks.iter_mut().filter(|(id, _)| query.is_none_or(|query| query == id.query));
                    tasks.for_each(|(_, task)| task.stop(fault.clone()));
                }
            }
        }
        self.tasks.values_mut().for_each(|task| task.hand_on(&mut self.outbox, &mut self.logs));
        Ok(())
    }

    fn open(&mut self, parcel: Parcel) -> Result<()> {
        // Mail can outlast its definition.
        let Some(member) = self.definitions.get(parcel.definition) else { return Ok(()) };
        let Some((index, layout)) = parcel.exchange.zip(member.layout.as_ref()) else {
            if parcel.watermark == Some(END_OF_TIME) {
                self.logs.end_partition(member);
            }
            return Part::from_bytes(parcel.rows)?.map_or(Ok(()), |part| self.logs.append(member, &part));
        };
        let to = layout.exchanges[index as usize].to as u32;
        let mut receivers =
            self.tasks.range_mut(TaskId::of(parcel.definition, to)..TaskId::of(parcel.definition, to + 1));
        receivers.next().into_iter().for_each(|(_, task)| task.receive(index, &parcel));
        Ok(())
    }

    fn move_feed(&mut self, id: FeedId, step: impl FnOnce(&mut Feed) -> Result<Vec<Given>>) -> Result<()> {
        let given = self.feeds.get_mut(&id).map(step).transpose()?;
        self.give(id, given.unwrap_or_default())
    }

    /// Hands what a feed has given to its tasks, with all that follows from where it is now.
    fn give(&mut self, id: FeedId, mut given: Vec<Given>) -> Result<()> {
        let (advance, shared) = (self.advance_of(id), self.feeds.get(&id.shared()).filter(|_| id.reader != 0));
        let shared = shared.map(|shared| (shared.stored.watermark, shared.stored.offset));
        let Some(feed) = self.feeds.get_mut(&id) else { return Ok(()) };
        let reached = advance.or(shared).filter(|&(_, offset)| feed.stored.offset >= offset);
        given.extend(reached.and_then(|(watermark, _)| feed.raise(watermark)));

        let source = Arc::clone(&feed.source);
        for given in &given {
            match given {
                Given::Part(part) if part.channel == Channel::Dropped && id.reader != 0 => continue,
                Given::Part(part) if part.channel == Channel::Dropped => {
                    self.outbox.send_dropped(&source, part)?;
                    continue;
                }
                Given::Watermark(END_OF_TIME) if id.reader == 0 => self.outbox.send_end(&source),
                _ => {}
            }
            let reads = |own: FeedId| own == id || (own.shared() == id && !self.feeds.contains_key(&own));
            self.tasks.values_mut().filter(|task| task.own_feed().is_some_and(reads)).for_each(|task| task.take(given));
        }
        // It has caught up, and its task goes on with the stream's.
        if shared.and(reached).is_some() {
            self.feeds.remove(&id);
        }
        Ok(())
    }

    pub(super) fn uncommitted_bytes(&self) -> usize {
        self.read_bytes + self.outbox.waiting_bytes() + self.logs.waiting_bytes()
    }

    /// Its status, and all else that is to be committed with that. It cannot go on unless the commit succeeds.
    pub(super) fn conclude(&mut self) -> Result<(Status, Vec<Post>)> {
        for task in self.tasks.values_mut() {
            task.conclude(&mut self.outbox, &mut self.logs, &mut self.checkpoints);
        }
        self.checkpoints.retain(|id| self.tasks.get(&id).is_some_and(Task::is_running));
        let posts = [self.outbox.take_posts(), self.logs.take_posts(), self.checkpoints.take_posts()];
        self.read_bytes = 0;
        let status = Status {
            version: self.definitions.manifest.version,
            feeds: self.feeds.values().map(|feed| feed.stored.clone()).collect(),
            tasks: self.tasks.values().map(|task| task.stored.clone()).collect(),
            logs: self.logs.stored(),
            sent_bytes: self.outbox.sent_bytes.clone(),
            ..Status::default()
        };
        Ok((status, posts.into_iter().flatten().collect()))
    }
}
