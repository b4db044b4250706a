//! Reading all partitions of a source, in step with each other's event time. This runs on the source's own thread.

use std::{
    collections::BTreeMap,
    thread,
    time::{Duration, Instant},
};

use weir_engine::Time;
use weir_formats::Messages;

use crate::{
    connector::{Bound, Connection, PartitionReader, ReadFrom, Resumption},
    error::{Error, Result},
    runtime::horizon,
    storage::format::LastRecord,
};

const LAG_PERIOD: Duration = Duration::from_millis(250);
const PARTITION_COUNT_PERIOD: Duration = Duration::from_secs(2);
/// A partition wakes the thread when it gets a message. This is only for what it does not announce.
const PARK_TIME: Duration = Duration::from_millis(25);

pub(super) enum Event {
    Messages(Messages),
    /// The lag of each partition, with the time at which the source was asked.
    Lags(Vec<PartitionLag>, Instant),
    MorePartitions,
    Finished,
}

#[derive(Clone, Copy)]
pub(super) struct PartitionLag {
    /// The offset after all messages in earlier events.
    pub(super) position: i64,
    /// The offset after the last message that can be read.
    pub(super) end: i64,
    /// The offset after the last that was written, since committed messages may wait behind an open transaction.
    pub(super) written: i64,
    /// Whether a stream that finishes has had all that it will take from the partition.
    pub(super) is_done: bool,
}

pub(super) struct AlignedReader {
    pub(super) connection: Box<dyn Connection>,
    topic: String,
    partitions: Vec<Partition>,
    /// With timeouts a partition can be idle, and must be woken before another passes its messages.
    has_timeouts: bool,
    /// An event that waits for the lags before it to be handed on.
    held: Option<Event>,
    lags_asked: Option<Instant>,
    partitions_counted: Instant,
    turn: u64,
}

struct Partition {
    reader: Box<dyn PartitionReader>,
    lag: PartitionLag,
    /// Where the partition ends for a stream that finishes.
    goal: Option<i64>,
    /// When the partition was last read. Among those with one watermark, the one that has waited longest goes first.
    turn: u64,
}

impl Partition {
    fn has_unread(&self) -> bool {
        self.lag.position < self.goal.unwrap_or(self.lag.end)
    }
}

impl AlignedReader {
    pub(super) fn new(
        mut connection: Box<dyn Connection>,
        topic: &str,
        at: &Resumption,
        last_records: &BTreeMap<u32, LastRecord>,
        has_timeouts: bool,
    ) -> Result<Self> {
        let start = |(partition, &offset)| ReadFrom {
            partition,
            offset,
            after: last_records.get(&(partition as u32)).copied(),
        };
        let starts: Vec<_> = at.offsets.iter().enumerate().map(start).collect();
        let partition = |(reader, &end): (Box<dyn PartitionReader>, &i64)| Partition {
            lag: PartitionLag { position: reader.position(), end, written: end, is_done: false },
            reader,
            goal: None,
            turn: 0,
        };
        Ok(Self {
            partitions: connection.read(&starts, starts.len())?.into_iter().zip(&at.ends).map(partition).collect(),
            connection,
            topic: topic.into(),
            has_timeouts,
            held: None,
            lags_asked: None,
            partitions_counted: Instant::now(),
            turn: 0,
        })
    }

    /// Returns within [`LAG_PERIOD`], unless the source is slow. `watermarks` has the watermark of each partition.
    pub(super) fn next(&mut self, watermarks: &[Time], is_finishing: bool) -> Result<Event> {
        if let Some(held) = self.held.take() {
            return Ok(self.hand_on(held));
        }
        let needs_goals = is_finishing && self.partitions[0].goal.is_none();
        if needs_goals || self.partitions_counted.elapsed() >= PARTITION_COUNT_PERIOD {
            self.partitions_counted = Instant::now();
            if self.connection.partition_count()? > self.partitions.len() {
                return Ok(Event::MorePartitions);
            }
        }
        if needs_goals {
            let lags = self.ask_for_lags()?;
            for partition in &mut self.partitions {
                partition.goal = Some(partition.lag.end);
            }
            return Ok(lags);
        }
        while self.lags_asked.is_some_and(|asked| asked.elapsed() < LAG_PERIOD) {
            if is_finishing && !self.partitions.iter().any(Partition::has_unread) {
                self.held = Some(Event::Finished);
                break;
            }
            let Some(messages) = self.poll(watermarks)? else {
                thread::park_timeout(PARK_TIME);
                continue;
            };
            // These came after the last look at the ends, and so may messages of a partition that was idle then.
            let is_unforeseen = messages.offsets().end > self.partitions[messages.partition()].lag.end;
            if !(is_unforeseen && self.has_timeouts && self.partitions.len() > 1) {
                return Ok(self.hand_on(Event::Messages(messages)));
            }
            self.held = Some(Event::Messages(messages));
            break;
        }
        self.ask_for_lags()
    }

    fn hand_on(&mut self, event: Event) -> Event {
        if let Event::Messages(messages) = &event {
            self.turn += 1;
            let partition = &mut self.partitions[messages.partition()];
            partition.lag.position = messages.offsets().end;
            partition.turn = self.turn;
        }
        event
    }

    fn ask_for_lags(&mut self) -> Result<Event> {
        let asked = Instant::now();
        let count = self.partitions.len();
        let ends = self.connection.offsets(count, Bound::Committed)?;
        let written = if self.has_timeouts { self.connection.offsets(count, Bound::Written)? } else { ends.clone() };
        for (Partition { lag, goal, .. }, (end, written)) in
            self.partitions.iter_mut().zip(ends.into_iter().zip(written))
        {
            let is_done = goal.is_some_and(|goal| lag.position >= goal);
            *lag = PartitionLag { end, written, is_done, ..*lag };
        }
        self.lags_asked = Some(Instant::now());
        Ok(Event::Lags(self.partitions.iter().map(|partition| partition.lag).collect(), asked))
    }

    fn horizon(&self, watermarks: &[Time]) -> Time {
        let unread = self.partitions.iter().zip(watermarks).filter(|(partition, _)| partition.has_unread());
        horizon(unread.map(|(_, &watermark)| watermark))
    }

    /// Returns messages of the partition that is furthest behind, unless they have to be waited for.
    fn poll(&mut self, watermarks: &[Time]) -> Result<Option<Messages>> {
        let mut order: Vec<usize> = (0..self.partitions.len()).collect();
        order.sort_by_key(|&index| (watermarks[index], self.partitions[index].turn));
        let mut horizon = self.horizon(watermarks);
        for index in order {
            if watermarks[index] > horizon {
                break;
            }
            let partition = &mut self.partitions[index];
            let end = partition.goal.unwrap_or(i64::MAX);
            let messages = partition.reader.poll(end)?;
            if messages.count() > 0 {
                return Ok(Some(messages));
            } else if partition.reader.is_lost() {
                // The next session finds out which offsets are gone, and reports them.
                let topic = &self.topic;
                return Err(Error::Connector(format!("partition {index} of the topic {topic} lacks its next offset")));
            } else if partition.has_unread() {
                partition.reader.skip_gaps(end)?;
                partition.reader.expect(partition.goal.unwrap_or(partition.lag.end))?;
                partition.lag.position = partition.reader.position();
                if !partition.has_unread() {
                    horizon = self.horizon(watermarks);
                }
            }
        }
        Ok(None)
    }
}
