//! Taking the partitions of a topic in step with each other's event time.
//!
//! Each has a bounded queue of its own. The one that is furthest behind goes first, and while it has unread records the
//! others wait. Otherwise the windows of a partition that runs ahead would pile up.

use std::{
    ops::Range,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use rdkafka::{
    ClientConfig, Message, Offset,
    consumer::{BaseConsumer, CommitMode, Consumer, base_consumer::PartitionQueue},
};
use weir_engine::{KafkaStart, MAX_PARTITIONS, Time};
use weir_formats::Messages;

use super::{
    failed,
    scout::{Reasons, Scout, serve_events},
};
use crate::{
    error::{Error, Result},
    stream::Standing,
};

const BATCH_MESSAGES: usize = 4096;
/// Each batch costs every query a job, so even wide messages must come some thousands at a time.
const BATCH_BYTES: usize = 4 << 20;
/// For all the queues together, though each gets a MiB.
const QUEUED_KIB: usize = 32 << 10;
const SURVEY_PERIOD: Duration = Duration::from_millis(250);
const METADATA_PERIOD: Duration = Duration::from_secs(2);
/// A queue wakes the thread when it gets something. This is only for what it does not announce.
const NAP: Duration = Duration::from_millis(25);

pub(in crate::connector) enum Event {
    /// With when they were taken.
    Messages(Arc<Messages>, Instant),
    /// With when the broker was asked.
    Survey(Vec<Standing>, Instant),
    MorePartitions,
    Finished,
}

/// Where reading goes on.
pub(crate) struct Resumption {
    pub(crate) offsets: Vec<i64>,
    pub(in crate::connector) ends: Vec<i64>,
    /// What retention has taken before them, by partition.
    pub(in crate::connector) lost: Vec<(usize, Range<i64>)>,
}

pub(in crate::connector) struct Reader {
    partitions: Vec<Partition>,
    consumer: Arc<BaseConsumer<Reasons>>,
    scout: Scout,
    /// If the stream has timeouts. A partition can then be idle, and must be woken before another passes its records.
    watcher: Option<Scout>,
    /// Messages that wait for the survey before them to be handed on.
    held: Option<Event>,
    surveyed: Option<Instant>,
    counted: Instant,
    committed: Vec<i64>,
    turn: u64,
}

struct Partition {
    queue: PartitionQueue<Reasons>,
    standing: Standing,
    /// Where it ends for a stream that finishes.
    goal: Option<i64>,
    /// When it last gave messages, for those whose time is the same.
    turn: u64,
}

impl Partition {
    fn has_unread(&self) -> bool {
        self.standing.position < self.goal.unwrap_or(self.standing.end)
    }
}

impl Reader {
    /// `stored` has the stream's positions, or none if it is to begin at `start`.
    pub(in crate::connector) fn open(
        mut config: ClientConfig,
        topic: String,
        group: &str,
        start: KafkaStart,
        stored: &[i64],
        has_timeouts: bool,
    ) -> Result<(Self, Resumption)> {
        let scout = Scout::new(&config, topic)?;
        let watcher = has_timeouts.then(|| Scout::of_uncommitted(&config, scout.topic.clone())).transpose()?;
        let resumption = Resumption::find(&scout, start, stored)?;
        config.set("group.id", group).set("enable.auto.commit", "false").set("isolation.level", "read_committed");
        // An offset that is gone ends the session, and the next one reports it.
        config.set("auto.offset.reset", "error").set("check.crcs", "true");
        let queued_kib = (QUEUED_KIB / resumption.offsets.len()).max(1 << 10);
        config.set("queued.max.messages.kbytes", queued_kib.to_string());
        // Large fetches are cheaper, but a queue can pass its bound by one.
        config.set("max.partition.fetch.bytes", ((queued_kib << 10) / 4).clamp(1 << 20, BATCH_BYTES).to_string());
        // While a fetch waits on a quiet partition, or a full queue backs off, no other on that broker is fetched.
        config.set("fetch.wait.max.ms", "50").set("fetch.queue.backoff.ms", "5");
        let consumer: Arc<BaseConsumer<_>> =
            Arc::new(config.create_with_context(Reasons::default()).map_err(failed("make a Kafka client"))?);

        // A queue that is split off first stays so, and no message gets into the main one.
        let partition = |(index, (&position, &end)): (i32, (&i64, &i64))| {
            let queue = consumer.split_partition_queue(&scout.topic, index);
            let (mut queue, thread) = (queue.ok_or_else(|| Error::NoTopic(scout.topic.clone()))?, thread::current());
            queue.set_nonempty_callback(move || thread.unpark());
            Ok(Partition {
                queue,
                standing: Standing { position, end, written: end, is_done: false },
                goal: None,
                turn: 0,
            })
        };
        let partitions =
            (0..).zip(resumption.offsets.iter().zip(&resumption.ends)).map(partition).collect::<Result<_>>()?;
        consumer
            .assign(&scout.list(resumption.offsets.iter().copied().map(Offset::Offset))?)
            .map_err(failed("read the topic"))?;
        let (held, surveyed, committed) = Default::default();
        Ok((
            Self { partitions, consumer, scout, watcher, held, surveyed, counted: Instant::now(), committed, turn: 0 },
            resumption,
        ))
    }

    /// Returns within a survey's period, unless the broker is slow.
    pub(in crate::connector) fn next(&mut self, watermarks: &[Time], is_finishing: bool) -> Result<Event> {
        if let Some(held) = self.held.take() {
            self.hand_on(&held);
            return Ok(held);
        }
        let is_new_goal = is_finishing && self.partitions[0].goal.is_none();
        if is_new_goal || self.counted.elapsed() >= METADATA_PERIOD {
            self.counted = Instant::now();
            if self.scout.partitions()? > self.partitions.len() {
                return Ok(Event::MorePartitions);
            }
        }
        if is_new_goal {
            let survey = self.survey()?;
            self.partitions.iter_mut().for_each(|partition| partition.goal = Some(partition.standing.end));
            return Ok(survey);
        }
        while self.surveyed.is_some_and(|surveyed| surveyed.elapsed() < SURVEY_PERIOD) {
            if is_finishing && !self.partitions.iter().any(Partition::has_unread) {
                self.held = Some(Event::Finished);
                break;
            }
            let Some(messages) = self.take(watermarks)? else {
                thread::park_timeout(NAP);
                continue;
            };
            // They came after the last survey, and so may records of a partition that was idle then.
            let is_unforeseen = messages.offsets().end > self.partitions[messages.partition()].standing.end;
            let event = Event::Messages(messages.into(), Instant::now());
            if !(is_unforeseen && self.watcher.is_some() && self.partitions.len() > 1) {
                self.hand_on(&event);
                return Ok(event);
            }
            self.held = Some(event);
            break;
        }
        self.survey()
    }

    /// The outcome is not waited for: the group's offsets only inform lag tools.
    pub(in crate::connector) fn commit(&mut self, offsets: Vec<i64>) -> Result<()> {
        /// One that failed is made up for by then.
        const REPEAT_ONE_IN: u32 = 10;
        if offsets != self.committed || fastrand::u32(..REPEAT_ONE_IN) == 0 {
            let _ =
                self.consumer.commit(&self.scout.list(offsets.iter().copied().map(Offset::Offset))?, CommitMode::Async);
            self.committed = offsets;
        }
        Ok(())
    }

    fn hand_on(&mut self, event: &Event) {
        if let Event::Messages(messages, _) = event {
            let partition = &mut self.partitions[messages.partition()];
            self.turn += 1;
            (partition.standing.position, partition.turn) = (messages.offsets().end, self.turn);
        }
    }

    fn survey(&mut self) -> Result<Event> {
        serve_events(&self.consumer);
        let asked = Instant::now();
        let ends = self.scout.bounds(self.partitions.len(), Offset::End)?;
        let written = self.watcher.as_ref().map(|watcher| watcher.bounds(ends.len(), Offset::End)).transpose()?;
        for (index, Partition { standing, goal, .. }) in self.partitions.iter_mut().enumerate() {
            (standing.end, standing.written) = (ends[index], written.as_ref().unwrap_or(&ends)[index]);
            standing.is_done = goal.is_some_and(|goal| standing.position >= goal);
        }
        self.surveyed = Some(Instant::now());
        Ok(Event::Survey(self.partitions.iter().map(|partition| partition.standing).collect(), asked))
    }

    /// The next messages, unless they have to be waited for.
    fn take(&mut self, watermarks: &[Time]) -> Result<Option<Messages>> {
        let mut order: Vec<usize> = (0..self.partitions.len()).collect();
        order.sort_by_key(|&index| (watermarks.get(index), self.partitions[index].turn));
        for index in order {
            let messages = self.drain(index)?;
            if messages.count() > 0 {
                return Ok(Some(messages));
            } else if self.partitions[index].has_unread() {
                self.pass_hidden_offsets(index)?;
                if self.partitions[index].has_unread() {
                    break;
                }
            }
        }
        Ok(None)
    }

    fn drain(&mut self, index: usize) -> Result<Messages> {
        let Partition { queue, goal, standing, .. } = &self.partitions[index];
        let mut messages = Messages::new(index as i32);
        while messages.count() < BATCH_MESSAGES && messages.bytes() < BATCH_BYTES {
            match queue.poll(Duration::ZERO) {
                Some(Ok(message)) if goal.is_none_or(|goal| message.offset() < goal) => {
                    // In a backlog the batch will fill up, and growing to that size would copy it once more.
                    if messages.count() == 0 && standing.end - message.offset() >= BATCH_MESSAGES as i64 {
                        let bytes = (message.key_len() + message.payload_len()) * BATCH_MESSAGES;
                        messages.reserve(bytes.min(BATCH_BYTES) * 9 / 8);
                    }
                    messages.push(message.offset(), message.timestamp().to_millis(), message.key(), message.payload())
                }
                Some(Err(error)) => {
                    return Err(failed(&format!("read partition {index} of the topic {}", self.scout.topic))(error));
                }
                Some(Ok(_)) | None => break,
            }
        }
        Ok(messages)
    }

    /// Aborted records and the ends of transactions never come out of a queue, but the client's position passes them.
    fn pass_hidden_offsets(&mut self, index: usize) -> Result<()> {
        let positions = self.consumer.position().map_err(failed("read the topic"))?;
        let passed =
            positions.find_partition(&self.scout.topic, index as i32).and_then(|entry| entry.offset().to_raw());
        let Partition { standing, goal, .. } = &mut self.partitions[index];
        standing.position = standing.position.max(passed.unwrap_or(0).min(goal.unwrap_or(i64::MAX)));
        Ok(())
    }
}

impl Resumption {
    pub(crate) fn find(scout: &Scout, start: KafkaStart, stored: &[i64]) -> Result<Self> {
        let (count, topic) = (scout.partitions()?, &scout.topic);
        if count > MAX_PARTITIONS {
            return Err(Error::Connector(format!(
                "the topic {topic} has {count} partitions, and a stream {MAX_PARTITIONS} at most"
            )));
        }
        let (firsts, ends) = (scout.bounds(count, Offset::Beginning)?, scout.bounds(count, Offset::End)?);
        if count < stored.len() || stored.iter().zip(&ends).any(|(position, end)| position > end) {
            return Err(Error::TopicRewound(topic.clone()));
        }
        let offsets = match start {
            KafkaStart::Latest if stored.is_empty() => ends.clone(),
            KafkaStart::At(time) if stored.is_empty() => {
                let found = scout.offsets_at(count, Offset::Offset((time / 1000).max(0)))?;
                found
                    .into_iter()
                    .zip(&ends)
                    .map(|(offset, &end)| offset.map_or(end, |offset| offset.min(end)))
                    .collect()
            }
            // A partition that was added is read whole.
            _ => firsts
                .iter()
                .enumerate()
                .map(|(index, &first)| stored.get(index).map_or(first, |&at| at.max(first)))
                .collect(),
        };
        let lost = stored.iter().zip(firsts).map(|(&position, first)| position..first).enumerate();
        Ok(Self { offsets, ends, lost: lost.filter(|(_, offsets)| !offsets.is_empty()).collect() })
    }
}
