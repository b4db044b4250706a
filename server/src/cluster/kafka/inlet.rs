//! Reading the committed messages of one partition.

use std::{
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use prost::Message as Protobuf;
use rdkafka::{
    ClientConfig, Message, Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer},
    error::RDKafkaErrorCode::{
        AutoOffsetReset, BrokerTransportFailure, Resolve, UnknownPartition, UnknownTopicOrPartition,
    },
    message::BorrowedMessage,
};

use super::Place;
use crate::{
    cluster::{
        pieces::Assembler,
        stored::{self, Piece},
    },
    connector::kafka::{Reasons, TIMEOUT, failed, through_election},
    error::{Error, Result},
};

const BATCH_MESSAGES: usize = 8192;
const BATCH_BYTES: usize = 2 << 20;
const POLL: Duration = Duration::from_millis(2);

pub(in crate::cluster) struct Inlet {
    /// Always there, until it is dropped.
    consumer: Option<BaseConsumer<Reasons>>,
    place: Place,
    /// The offset after all that it has given or passed.
    pub(in crate::cluster) position: i64,
    /// Whether Kafka no longer has that offset.
    pub(in crate::cluster) is_lost: bool,
}

impl Inlet {
    /// It unparks this thread when it gets something. `config` must name a group, though this never joins it.
    pub(in crate::cluster) fn open(config: &ClientConfig, place: &Place, offset: i64) -> Result<Self> {
        let (mut inlet, thread) = (Self::new(config.clone())?, thread::current());
        inlet.consumer.iter_mut().for_each(|consumer| {
            let thread = thread.clone();
            consumer.set_nonempty_callback(move || thread.unpark());
        });
        inlet.go_to(place, offset).map(|()| inlet)
    }

    /// One that moves often, and so must not wait behind a fetch of the place that it has left.
    pub(super) fn restless(config: &ClientConfig) -> Result<Self> {
        Self::new(config.clone().set("fetch.wait.max.ms", "10").set("queued.max.messages.kbytes", "1024").clone())
    }

    fn new(mut config: ClientConfig) -> Result<Self> {
        config.set("enable.auto.commit", "false");
        config.set("isolation.level", "read_committed").set("auto.offset.reset", "error").set("check.crcs", "true");
        config.set("queued.max.messages.kbytes", config.get("queued.max.messages.kbytes").unwrap_or("4096").to_owned());
        let consumer = config.set("fetch.queue.backoff.ms", "5").create_with_context(Reasons::default());
        let consumer = Some(consumer.map_err(failed("make a Kafka client"))?);
        Ok(Self { consumer, place: Place::default(), position: 0, is_lost: false })
    }

    fn consumer(&self) -> Result<&BaseConsumer<Reasons>> {
        self.consumer.as_ref().ok_or(Error::Stopping)
    }

    pub(in crate::cluster) fn go_to(&mut self, place: &Place, offset: i64) -> Result<()> {
        let list = list_of(place, offset)?;
        (self.place, self.position, self.is_lost) = (place.clone(), offset, false);
        // Otherwise the client can tell its old position for a moment after it has moved.
        self.rest()?;
        self.consumer()?.assign(&list).map_err(failed("read a topic"))
    }

    /// Commits its position for its group, and does not wait for the outcome.
    pub(in crate::cluster) fn tell_group(&self) {
        if let (Some(consumer), Ok(list)) = (&self.consumer, list_of(&self.place, self.position)) {
            let _ = consumer.commit(&list, CommitMode::Async);
        }
    }

    pub(super) fn rest(&self) -> Result<()> {
        self.consumer()?.unassign().map_err(failed("stop reading a topic"))
    }

    /// The first offset that its partition has.
    pub(in crate::cluster) fn first_offset(&self) -> Result<i64> {
        let ((topic, partition), consumer) = (&self.place, self.consumer()?);
        let bounds = through_election(|| consumer.fetch_watermarks(topic, *partition, TIMEOUT));
        Ok(bounds.map_err(failed(&format!("read the topic {topic}")))?.0)
    }

    /// Visits a batch of the messages before `end` that have come, or come within `patience`. Once its position is `end`
    /// it may have lost a later one.
    pub(in crate::cluster) fn take(
        &mut self,
        end: i64,
        mut patience: Duration,
        mut visit: impl FnMut(&BorrowedMessage),
    ) -> Result<()> {
        let (Some(consumer), (topic, partition), mut bytes) = (&self.consumer, &self.place, 0) else { return Ok(()) };
        for _ in 0..BATCH_MESSAGES {
            if self.position >= end || bytes >= BATCH_BYTES {
                break;
            }
            match consumer.poll(std::mem::take(&mut patience)) {
                Some(Ok(message)) if message.offset() >= end => self.position = end,
                Some(Ok(message)) => {
                    (self.position, bytes) = (message.offset() + 1, bytes + message.payload_len());
                    visit(&message);
                }
                Some(Err(error)) => match error.rdkafka_error_code() {
                    // The client finds another broker by itself, and a new topic takes a moment to be known.
                    Some(BrokerTransportFailure | Resolve | UnknownTopicOrPartition | UnknownPartition) => {}
                    Some(AutoOffsetReset) => self.is_lost = true,
                    _ => return Err(failed(&format!("read partition {partition} of the topic {topic}"))(error)),
                },
                // Aborted records and the ends of transactions never come out, but the client's position passes them.
                None => {
                    let positions = consumer.position().map_err(failed("read a topic"))?;
                    let passed = positions.find_partition(topic, *partition).and_then(|entry| entry.offset().to_raw());
                    self.position = self.position.max(passed.unwrap_or(-1).min(end));
                    break;
                }
            }
        }
        Ok(())
    }

    /// The same for pieces, which it gives with their offsets.
    pub(in crate::cluster) fn take_pieces(&mut self, end: i64, patience: Duration) -> Result<Vec<(i64, Piece)>> {
        let mut payloads = Vec::new();
        self.take(end, patience, |message| payloads.push((message.offset(), payload(message))))?;
        payloads.into_iter().map(|(offset, payload)| Ok((offset, stored::decode(payload)?))).collect()
    }

    /// Calls `step`, which takes from it with the given patience, until that says that it is done.
    pub(in crate::cluster) fn until(
        &mut self,
        mut step: impl FnMut(&mut Self, Duration) -> Result<bool>,
    ) -> Result<()> {
        let (mut moved, mut position) = (Instant::now(), self.position);
        while !step(self, POLL)? {
            if std::mem::replace(&mut position, self.position) != self.position {
                moved = Instant::now();
            } else if self.is_lost || moved.elapsed() > TIMEOUT {
                return Err(Error::Cluster(format!("cannot read the topic {} at offset {position}", self.place.0)));
            }
        }
        Ok(())
    }

    /// The last whole within these bounds, which it finds without reading all before. It then goes on from their end.
    pub(in crate::cluster) fn last<M: Protobuf + Default>(&mut self, (first, end): (i64, i64)) -> Result<Option<M>> {
        let (mut found, mut start, place) = (None, end, self.place.clone());
        while found.is_none() && start > first {
            start = first.max(end - 8 * (end - start).max(1));
            self.go_to(&place, start)?;
            let mut assembler = Assembler::default();
            self.until(|inlet, patience| {
                for (offset, piece) in inlet.take_pieces(end, patience)? {
                    found = assembler.add(offset, piece)?.or(found.take());
                }
                Ok(inlet.position >= end)
            })?;
        }
        self.go_to(&place, end).map(|()| found)
    }
}

pub(super) fn list_of((topic, partition): &Place, offset: i64) -> Result<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    list.add_partition_offset(topic, *partition, Offset::Offset(offset)).map_err(failed("use an offset")).map(|()| list)
}

pub(in crate::cluster) fn payload(message: &BorrowedMessage) -> Bytes {
    Bytes::copy_from_slice(message.payload().unwrap_or_default())
}

impl Drop for Inlet {
    /// Closing a consumer takes a tenth of a second, or longer without its broker.
    fn drop(&mut self) {
        let consumer = self.consumer.take();
        let _ = thread::Builder::new().spawn(move || drop(consumer));
    }
}
