//! The I/O of a slot, as a thread of the node that has it: it reads, has the workers step the slot, and commits.
//!
//! All that happens between two commits is only in memory. So any failure just ends the session, and the next one, on
//! this node or another, begins at the last commit.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use futures::executor::block_on;
use parking_lot::Mutex;
use rdkafka::Message;

use super::{Event, Now, Slot, checkpoints::StoredCheckpoints, readers::Readers, sinks::Sinks};
use crate::{
    backend::cluster::{
        cache::MetadataCache,
        daemon::{Daemon, Stop},
        format::Status,
        kafka::{Kafka, commit},
        view::View,
    },
    base::now,
    connector::{
        PartitionReader,
        kafka::{PartitionConsumer, TIMEOUT, Transactions},
    },
    error::{Error, Result},
    runtime::Resources,
};

/// The consumers wake the thread. It also wakes this often for the view, and for a commit that comes due.
const PARK_TIME: Duration = Duration::from_millis(25);
const MIN_COMMIT_INTERVAL: Duration = Duration::from_millis(50);
/// A slot works this many times as long as it took to copy out its state, before it does that again.
const WORK_PER_CHECKPOINT: u32 = 4;
/// More than this waits in memory only within one round.
const MAX_UNCOMMITTED_BYTES: usize = 32 << 20;
/// By this time after a commit the view shows it, unless another node has had the slot since.
const RECLAIM_TIME: Duration = Duration::from_secs(2);
/// A step that has taken this long can be interrupted.
const LONG_STEP: Duration = Duration::from_secs(3);
/// The shuffle batches that a slot has received are deleted this often.
const TRIM_PERIOD: Duration = Duration::from_secs(60);

pub(in crate::backend::cluster) fn start(
    slot: usize,
    kafka: Arc<Kafka>,
    cache: Arc<MetadataCache>,
    resources: Resources,
) -> Result<Daemon> {
    Daemon::spawn(format!("slot-{slot}"), move |stop| Session::open(slot, &kafka, &cache, &resources, stop)?.run())
}

struct Session<'a> {
    index: usize,
    kafka: &'a Kafka,
    cache: &'a MetadataCache,
    resources: &'a Resources,
    stop: &'a Stop,
    writer: Transactions,
    /// A worker has the slot during a step.
    slot: Arc<Mutex<Slot>>,
    shuffle: PartitionConsumer,
    readers: Readers,
    sinks: Sinks,
    must_commit: bool,
    next_commit: Instant,
    committed_at: Instant,
    trimmed_at: Instant,
    /// The offset before which the shuffle partition was last trimmed.
    trimmed_offset: i64,
}

impl<'a> Session<'a> {
    fn open(
        index: usize,
        kafka: &'a Kafka,
        cache: &'a MetadataCache,
        resources: &'a Resources,
        stop: &'a Stop,
    ) -> Result<Self> {
        let topics = kafka.topics.clone();
        // Only after the fencing is the last commit sure to stay the last.
        let writer = kafka.fence(&format!("slot.{index}"), &[topics.status(index), topics.state(index)])?;
        let mut consumer = PartitionConsumer::for_seeking(&kafka.config)?;
        let bounds = kafka.bounds(&topics.status(index))?;
        consumer.seek(&topics.status(index), bounds.1)?;
        let status: Status = consumer.last_message(bounds)?.unwrap_or_default();

        let (first, end) = kafka.bounds(&topics.state(index))?;
        let context = resources.memory_pool.context.clone();
        let mut checkpoints = StoredCheckpoints::new(&resources.memory_pool.spill_file);
        consumer.seek(&topics.state(index), first)?;
        consumer.read_until(|consumer, timeout| {
            consumer.poll_each(end, timeout, |message| checkpoints.apply(message.key(), message.payload()))?;
            Ok(consumer.position() >= end)
        })?;

        let shuffle = PartitionConsumer::follow(&kafka.config, &topics.shuffle(index), status.shuffle_offset)?;
        let definitions = view_since(cache, status.version)?.definitions;
        let slot = block_on(
            resources.workers.run(move || Slot::restore(index, topics, status, checkpoints, definitions, context)),
        )?;
        tracing::debug!(tasks = slot.tasks.len(), splits = slot.splits.len(), "restored a slot");
        let now = Instant::now();
        Ok(Self {
            index,
            kafka,
            cache,
            resources,
            stop,
            writer,
            slot: Arc::new(Mutex::new(slot)),
            shuffle,
            readers: Readers::default(),
            sinks: Sinks::default(),
            // The first commit tells the cluster that the slot is here now.
            must_commit: true,
            next_commit: now,
            committed_at: now,
            trimmed_at: now,
            trimmed_offset: 0,
        })
    }

    fn run(mut self) -> Result<()> {
        while !self.stop.is_due() {
            let is_busy = self.round()?;
            let is_full = self.slot.lock().uncommitted_bytes() >= MAX_UNCOMMITTED_BYTES;
            if self.must_commit && (is_full || Instant::now() >= self.next_commit) {
                self.commit()?;
            } else if !is_busy {
                thread::park_timeout(PARK_TIME);
            }
            if !self.must_commit {
                self.trim_shuffle();
                self.readers.report_positions();
            }
        }
        Ok(())
    }

    /// Steps the slot with a batch from each of its inputs, and returns whether there was any.
    fn round(&mut self) -> Result<bool> {
        let mut events = Vec::from_iter(self.poll_shuffle()?);
        let version = self.slot.lock().inbox.version;
        let view = view_since(self.cache, version)?;
        if view.definitions.manifest.version > self.slot.lock().definitions.manifest.version {
            let definitions = Arc::clone(&view.definitions);
            self.work(move |slot| slot.redefine(definitions))?;
        }
        {
            let mut slot = self.slot.lock();
            let now = Now { instant: Instant::now(), wall: now() };
            let demands = slot.demands(&view, now);
            // A timeout must come after the rows that were read before it was due.
            events.extend(self.readers.poll(&slot, &demands, &view, self.kafka, self.resources));
            events.extend(slot.tick(&view, now));
            events.extend(self.sinks.progress(&slot, &view, self.resources)?);
        }
        // A node that woke from a pause may have fenced this one, which only a commit would find out.
        let is_elsewhere = view.statuses[self.index].node != self.kafka.node;
        self.must_commit |= is_elsewhere && self.committed_at.elapsed() >= RECLAIM_TIME;
        let is_busy = !events.is_empty();
        if is_busy {
            self.work(|slot| slot.step(events))?;
        }
        Ok(is_busy)
    }

    fn poll_shuffle(&mut self) -> Result<Option<Event>> {
        if self.slot.lock().is_backed_up() {
            return Ok(None);
        } else if !self.shuffle.is_lost() {
            let chunks = self.shuffle.poll_chunks(i64::MAX, Duration::ZERO)?;
            return self.slot.lock().inbox.receive(chunks, self.shuffle.position());
        }
        let partition = self.shuffle.partition.clone();
        let (first, _) = self.kafka.bounds(&partition)?;
        self.shuffle.seek(&partition, first)?;
        self.slot.lock().inbox.skip_to(first, self.cache.view().bytes_sent_to(self.index));
        let fault = format!("the topic {} lost rows on their way between tasks; create the query again", partition.0);
        Ok(Some(Event::Fault(None, fault)))
    }

    /// Has a worker run `job`. A long one is given up, with the session, if the node stops or a query is dropped: the
    /// next session begins at the last commit, and without that query.
    fn work<T: Send + 'static>(&mut self, job: impl FnOnce(&mut Slot) -> Result<T> + Send + 'static) -> Result<T> {
        let slot = Arc::clone(&self.slot);
        self.must_commit = true;
        let definitions = Arc::clone(&slot.lock().definitions);
        let given_up = async {
            loop {
                tokio::time::sleep(LONG_STEP).await;
                let view = self.cache.view();
                if self.stop.is_due() || definitions.plans().any(|it| view.definitions.plan(it.revision()).is_none()) {
                    return Err(Error::Cluster("a long step was interrupted".into()));
                }
            }
        };
        block_on(async {
            tokio::select! { outcome = self.resources.workers.run(move || job(&mut slot.lock())) => outcome, outcome = given_up => outcome }
        })
    }

    fn commit(&mut self) -> Result<()> {
        let node = self.kafka.node.clone();
        let (messages, took) = self.work(|slot| {
            let began = Instant::now();
            Ok((slot.transaction(node)?, began.elapsed()))
        })?;
        commit(&self.writer, &messages)?;
        tracing::trace!(messages = messages.len(), "committed");
        self.sinks.confirm_dead_letters();
        self.must_commit = false;
        self.committed_at = Instant::now();
        self.next_commit = self.committed_at + MIN_COMMIT_INTERVAL.max(WORK_PER_CHECKPOINT * took);
        Ok(())
    }

    /// Now and then, has the shuffle batches deleted that the slot has received. All of them must be committed.
    fn trim_shuffle(&mut self) {
        let offset = self.slot.lock().inbox.offset();
        if self.trimmed_at.elapsed() >= TRIM_PERIOD && offset > self.trimmed_offset {
            self.kafka.delete_before(&self.shuffle.partition, offset);
            self.trimmed_at = Instant::now();
            self.trimmed_offset = offset;
        }
    }
}

/// Waits for a view whose manifest is no older than `version`.
fn view_since(cache: &MetadataCache, version: u64) -> Result<View> {
    let began = Instant::now();
    loop {
        match cache.view() {
            view if view.definitions.manifest.version >= version => return Ok(view),
            _ if began.elapsed() < TIMEOUT => thread::sleep(PARK_TIME),
            view => return Err(Error::Cluster(view.last_error.unwrap_or("cannot read the newest definitions".into()))),
        }
    }
}
