//! The simulated broker, the processes that run slots on it, and their scheduler.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    sync::Arc,
    time::Instant,
};

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;
use weir_engine::{NO_WATERMARK, SqlVersion, Time};
use weir_formats::Messages;

use crate::storage::{SpillFile, Staged};
use crate::{
    backend::cluster::{
        chunks::{Assembler, TopicMessage},
        definitions::Entry,
        format::{self, FORMAT, Manifest, ProducerMessage, Results, SplitId, Start, Status, decode},
        poller::Ends,
        slot::{Event, MAX_LEAD_BYTES, Now, Slot, checkpoints::StoredCheckpoints},
        topics::Topics,
        view::View,
        writer::encode,
    },
    connector::kafka::TopicPartition,
    runtime::AppendRequest,
    storage::{Channel, LogBatch},
};
use weir_engine::StateContext;

pub(super) const SLOTS: usize = 3;
/// One read returns up to this many messages.
pub(super) const MAX_READ: usize = 6;

pub(super) struct World {
    rng: Rng,
    topics: Topics,
    partitions: BTreeMap<TopicPartition, Vec<TopicMessage>>,
    /// The epoch of each slot's transactional id. Only a process with that epoch can commit.
    epochs: [u64; SLOTS],
    /// Every view that there has been. Each process is at one of them, and only moves on.
    views: Vec<View>,
    processes: Vec<Process>,
    /// The batches that producers have sent to each partition, once each.
    produced: BTreeMap<usize, Vec<AppendRequest>>,
    /// The committed watermark at which each added partition began.
    first_watermarks: HashMap<SplitId, Time>,
    pub(super) max_lead_bytes: usize,
    pub(super) wall_clock: i64,
    pub(super) crashes: usize,
    pub(super) fenced_commits: usize,
}

/// One session of a slot. An old one runs on after another has taken over, until it tries to commit.
struct Process {
    slot: Slot,
    epoch: u64,
    view: usize,
    shuffle_position: i64,
    positions: HashMap<SplitId, i64>,
    added: Vec<(SplitId, Time)>,
    /// The process sits out this many of its turns.
    paused_turns: u32,
}

impl World {
    /// Each statement comes with its number of partitions, or of sources.
    pub(super) fn new(seed: u64, statements: Vec<(String, usize)>) -> Self {
        let mut world = Self {
            rng: Rng::with_seed(seed),
            topics: Topics { prefix: "weir.simulated".into() },
            partitions: BTreeMap::new(),
            epochs: [0; SLOTS],
            views: vec![View::new(SLOTS)],
            processes: Vec::new(),
            produced: BTreeMap::new(),
            first_watermarks: HashMap::new(),
            max_lead_bytes: MAX_LEAD_BYTES,
            wall_clock: 0,
            crashes: 0,
            fenced_commits: 0,
        };
        let entry = |(id, (sql, starts)): (u64, (String, usize))| format::Entry {
            id,
            sql,
            sql_version: SqlVersion::CURRENT.number(),
            topic: format!("rows.{id}"),
            starts: vec![Start::default(); starts],
            ..format::Entry::default()
        };
        world.publish(|manifest| manifest.entries = (1..).zip(statements).map(entry).collect());
        for slot in 0..SLOTS {
            world.take_over(slot);
        }
        world
    }

    pub(super) fn newest_view(&self) -> View {
        self.views.last().unwrap().clone()
    }

    pub(super) fn entry(&self, name: &str) -> Arc<Entry> {
        Arc::clone(self.newest_view().definitions.stream(name).unwrap())
    }

    pub(super) fn publish(&mut self, change: impl FnOnce(&mut Manifest)) {
        let view = self.newest_view();
        let mut manifest = Manifest { format: FORMAT, ..view.definitions.manifest.next() };
        change(&mut manifest);
        self.views.push(View { definitions: view.definitions.after(manifest, SLOTS).unwrap().into(), ..view });
    }

    pub(super) fn add_partition(&mut self, stream: &str) {
        let index = self.entry(stream).id as usize - 1;
        self.publish(|manifest| {
            manifest.entries[index].starts.push(Start { added_in: manifest.version, ..Start::default() })
        });
    }

    fn append(&mut self, message: TopicMessage) {
        self.partitions.entry(message.partition.clone()).or_default().push(message);
    }

    fn messages(&self, partition: &TopicPartition) -> &[TopicMessage] {
        self.partitions.get(partition).map_or(&[], Vec::as_slice)
    }

    fn read(&self, partition: &TopicPartition, first: i64, end: i64) -> Messages {
        let mut messages = Messages::new(partition.1);
        for (offset, message) in (0..end).zip(self.messages(partition)).skip(first as usize) {
            messages.push(offset, None, None, bytes_of(&message.value).as_deref());
        }
        messages
    }

    pub(super) fn ends(&self, stream: &Entry) -> Vec<i64> {
        let end = |partition| self.messages(&(stream.rows_topic().into(), partition)).len() as i64;
        (0..stream.partitions() as i32).map(end).collect()
    }

    pub(super) fn send_to_topic(&mut self, partition: usize, row: String) {
        self.append(TopicMessage {
            partition: ("events".into(), partition as i32),
            key: None,
            value: Some(Staged::InMemory(row.into())),
        });
    }

    /// Decodes JSON `messages`. Both streams have the columns of `e`.
    fn decode(&self, messages: &Messages) -> AppendRequest {
        let entry = self.entry("e");
        entry.state.source.as_ref().unwrap().decoder(entry.stream().unwrap()).unwrap().decode(messages, None).unwrap()
    }

    /// Sends a batch to the stream `p`, as a producer would whose calls break off and who sends it again.
    pub(super) fn produce(&mut self, partition: usize, producer: &str, rows: &[String]) {
        let mut messages = Messages::new(partition as i32);
        for (offset, row) in (0..).zip(rows) {
            messages.push(offset, None, None, Some(row.as_bytes()));
        }
        let request = self.decode(&messages);
        let sent = self.produced.entry(partition).or_default();
        sent.push(request.clone());
        let request = AppendRequest { producer: Some((producer.into(), sent.len() as u64)), ..request };
        let header = ProducerMessage { producer: producer.into(), ..ProducerMessage::default() };
        let topic = (self.entry("p").rows_topic().to_owned(), partition as i32);
        let whole = request.units(0..request.row_count());
        let broken_off = 0..self.rng.usize(..whole.end);
        for units in [broken_off, whole.clone(), whole].into_iter().take(self.rng.usize(2..=3)) {
            for payload in encode(&header, &request, units).unwrap() {
                self.append(TopicMessage {
                    partition: topic.clone(),
                    key: None,
                    value: Some(Staged::InMemory(payload.into())),
                });
            }
        }
    }

    /// Returns each batch that was sent to a partition of `stream`, once.
    pub(super) fn sent(&self, stream: &Entry, partition: usize) -> Vec<AppendRequest> {
        match stream.state.source {
            Some(_) => vec![self.decode(&self.read(&(stream.rows_topic().into(), partition as i32), 0, i64::MAX))],
            None => self.produced[&partition].clone(),
        }
    }

    pub(super) fn first_watermark(&self, stream: &Entry, partition: usize) -> Time {
        self.first_watermarks.get(&stream.split(partition).0).copied().unwrap_or(NO_WATERMARK)
    }

    fn whole_messages<M: prost::Message + Default>(&self, partition: &TopicPartition) -> impl Iterator<Item = M> {
        let mut assembler = Assembler::default();
        let chunks = (0..).zip(self.messages(partition));
        chunks.filter_map(move |(offset, message)| {
            assembler.add(offset, decode(bytes_of(&message.value)?).unwrap()).unwrap()
        })
    }

    /// Returns the committed rows of a log, whose offsets must have neither a gap nor a repeat.
    pub(super) fn log(&self, entry: &Entry, channel: Channel) -> Vec<LogBatch> {
        let mut batches = Vec::new();
        let mut next_offset = 0;
        for Results { at, rows } in self.whole_messages(&entry.log_partition(channel)) {
            assert_eq!(at.offset, next_offset);
            if let Some(batch) = LogBatch::from_bytes(rows).unwrap() {
                next_offset += batch.rows.num_rows() as u64;
                batches.push(batch);
            }
        }
        batches
    }

    fn status(&self, slot: usize) -> Status {
        // No status here is larger than a chunk.
        let Some(last) = self.messages(&self.topics.status(slot)).last() else { return Status::default() };
        Assembler::default().add(0, decode(bytes_of(&last.value).unwrap()).unwrap()).unwrap().unwrap()
    }

    /// Starts a new process for the slot `index`, from what the broker has. That fences the old one.
    fn take_over(&mut self, index: usize) {
        self.epochs[index] += 1;
        let status = self.status(index);
        // Every other slot spills all that it can.
        let spill_file = SpillFile::new(std::env::temp_dir());
        let context = StateContext::spilling([0, usize::MAX][index % 2], Arc::new(spill_file.clone()));
        let mut checkpoints = StoredCheckpoints::new(&spill_file);
        for TopicMessage { key, value, .. } in self.messages(&self.topics.state(index)) {
            checkpoints.apply(key.as_ref().map(String::as_bytes), bytes_of(value).as_deref());
        }
        let oldest = self.view_since(status.version.max(1));
        let view = self.rng.usize(oldest..self.views.len());
        let shuffle_position = status.shuffle_offset;
        let definitions = Arc::clone(&self.views[view].definitions);
        self.processes.push(Process {
            slot: Slot::restore(index, self.topics.clone(), status, checkpoints, definitions, context).unwrap(),
            epoch: self.epochs[index],
            view,
            shuffle_position,
            positions: HashMap::new(),
            added: Vec::new(),
            paused_turns: 0,
        });
    }

    fn view_since(&self, version: u64) -> usize {
        self.views.partition_point(|view| view.definitions.manifest.version < version)
    }

    /// Does what a session does in one round, with reads that stop anywhere.
    fn round(&mut self, process: &mut Process) {
        let Process { slot, view, shuffle_position, positions, added, .. } = process;
        let limit = *shuffle_position + self.rng.usize(..=3 * MAX_READ) as i64;
        let shuffled = self.read(&self.topics.shuffle(slot.index), *shuffle_position, limit);
        *shuffle_position += shuffled.count() as i64;
        let chunks = shuffled.values().map(|(offset, value)| (offset, decode(Bytes::copy_from_slice(value)).unwrap()));
        let mut events = Vec::from_iter(slot.inbox.receive(chunks.collect(), *shuffle_position).unwrap());

        *view = self.view_since(slot.inbox.version).max(*view);
        let mut view = self.views[*view].clone();
        let now = Now { instant: Instant::now(), wall: self.wall_clock };
        let stream = self.entry("e");
        let ends: Arc<[i64]> = self.ends(&stream).into();
        let ends = Ends { committed: Arc::clone(&ends), written: ends, asked: now.instant };
        view.polls = HashMap::from([(stream.id, Arc::new(Mutex::new(Ok(Some(ends)))))]).into();
        if view.definitions.manifest.version > slot.definitions.manifest.version {
            slot.redefine(Arc::clone(&view.definitions)).unwrap();
        }
        slot.max_lead_bytes = self.max_lead_bytes;
        for demand in slot.demands(&view, now) {
            let Some(end) = demand.end else { continue };
            let split = &slot.splits[&demand.split];
            let position = positions.entry(demand.split).or_insert(split.state.offset);
            let end = end.min(*position + self.rng.usize(1..=MAX_READ) as i64);
            let messages =
                self.read(&(split.source.rows_topic().into(), demand.split.partition as i32), *position, end);
            *position += messages.count() as i64;
            if messages.count() > 0 {
                events.push(Event::Messages(demand.split, messages, *position));
            }
        }
        for event in slot.tick(&view, now) {
            if let Event::AddSplit(id, watermark) = event {
                added.push((id, watermark));
            }
            events.push(event);
        }
        slot.step(events).unwrap();
    }

    /// Commits the transactions of these processes, with their messages interleaved. A fenced process ends.
    fn commit(&mut self, processes: Vec<Process>) {
        let mut transactions = Vec::new();
        let mut slots = Vec::new();
        for mut process in processes {
            let messages = process.slot.transaction(format!("node {}", process.epoch)).unwrap();
            if process.epoch != self.epochs[process.slot.index] {
                self.fenced_commits += 1;
                continue;
            }
            self.first_watermarks.extend(process.added.drain(..));
            transactions.push(VecDeque::from(messages));
            slots.push(process.slot.index);
            self.processes.push(process);
        }
        while !transactions.is_empty() {
            let index = self.rng.usize(..transactions.len());
            match transactions[index].pop_front() {
                Some(message) => self.append(message),
                None => drop(transactions.swap_remove(index)),
            }
        }
        for slot in slots {
            let mut view = self.newest_view();
            view.statuses[slot] = self.status(slot).into();
            view.summarize();
            assert!(view.faults.is_empty(), "{:?}", view.faults);
            self.views.push(view);
        }
    }

    fn take_any_process(&mut self) -> Process {
        self.processes.swap_remove(self.rng.usize(..self.processes.len()))
    }

    /// Lets one process do one thing, at random. Only with `faults` can that be to crash or to pause.
    pub(super) fn act(&mut self, faults: bool) {
        let mut process = self.take_any_process();
        let index = process.slot.index;
        if faults && process.paused_turns > 0 {
            process.paused_turns -= 1;
            return self.processes.push(process);
        }
        match self.rng.u8(if faults { 0..100 } else { 6..100 }) {
            0..3 => {
                self.crashes += 1;
                return self.take_over(index);
            }
            // The group moves the slot of a paused process, which does not know that.
            3..6 => {
                process.paused_turns = self.rng.u32(..10);
                self.take_over(index);
            }
            6..25 => process.view = self.rng.usize(process.view..self.views.len()),
            25..40 => return self.commit(vec![process]),
            40..50 => {
                let other = self.take_any_process();
                return self.commit(vec![process, other]);
            }
            _ => self.round(&mut process),
        }
        self.processes.push(process);
    }

    pub(super) fn run_until(&mut self, holds: impl Fn(&View) -> bool) {
        for turn in 0..20_000 {
            if holds(&self.newest_view()) {
                return;
            }
            self.act(turn < 200);
        }
        panic!("the cluster is stuck");
    }

    /// Runs one round of the slot `index` on the newest view, and commits it.
    pub(super) fn work_and_commit(&mut self, index: usize) {
        let place = self.processes.iter().position(|process| process.slot.index == index).unwrap();
        let mut process = self.processes.swap_remove(place);
        process.view = self.views.len() - 1;
        self.round(&mut process);
        self.commit(vec![process]);
    }
}

fn bytes_of(value: &Option<Staged>) -> Option<bytes::Bytes> {
    value.as_ref().map(|value| value.read().unwrap())
}
