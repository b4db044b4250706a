//! What a single server's stream does, for one partition: it skips repeats, counts rows and stamps them.

use std::sync::Arc;

use arrow::array::RecordBatch;
use weir_engine::{NO_WATERMARK, PartitionTime, Stream, Time, WatermarkGenerator, stamps};
use weir_formats::{Messages, ipc};

use super::feed::Taken;
use crate::{
    cluster::stored::{self, Feed, Produced},
    connector::Decoder,
    dropped,
    error::Result,
    storage::{
        Channel, Part,
        stored::{Lines, Partition, Producer},
    },
    stream::{FarAhead, line_runs},
};

/// Each status has them all.
const MAX_PRODUCERS: usize = 1000;
/// No slot sees a call break off. So a backfill counts as given up when others send rows after it was silent this long.
const HOLD_MICROS: i64 = 60_000_000;

pub(super) struct Stamper {
    /// Only its own partition moves here.
    timeline: WatermarkGenerator,
    partition: usize,
    far_ahead: FarAhead,
    /// If the stream reads Kafka.
    decoder: Option<Decoder>,
}

impl Stamper {
    pub(super) fn new(rules: &Arc<Stream>, partitions: usize, feed: &Feed) -> Result<Self> {
        let (mut timeline, partition) = (rules.watermark_generator(), feed.id.partition as usize);
        timeline.grow(partitions);
        feed.holders.keys().for_each(|_| timeline.hold(partition, None));
        let mut times: Vec<PartitionTime> = timeline.partitions().collect();
        if let Some(&Partition { rows, watermark, unheld, is_idle }) = feed.note.partitions.first() {
            times[partition] = PartitionTime { rows, watermark, unheld, is_idle };
        }
        timeline.rewind(NO_WATERMARK, &times);
        let decoder = rules.options().kafka.as_ref().map(|source| Decoder::new(rules, source)).transpose()?;
        Ok(Self { timeline, partition, far_ahead: FarAhead::default(), decoder })
    }

    pub(super) fn watermark(&self) -> Time {
        self.timeline.partition_watermark(self.partition)
    }

    /// Follows the watermark of `feed`, and notes its own state there.
    pub(super) fn raise(&mut self, feed: &mut Feed) {
        self.timeline.advance(feed.watermark);
        let (watermark, unheld) = (self.watermark(), self.timeline.unheld(self.partition));
        feed.note.partitions = vec![Partition { rows: feed.note.rows, watermark, unheld, is_idle: false }];
        feed.far_ahead_row = self.far_ahead.describe(self.timeline.delay());
    }

    /// Returns the schema id that decoding `taken` would pin, if the stream's format needs one.
    pub(super) fn find_schema_id(&self, taken: &Taken) -> Option<u32> {
        let Taken::Foreign(messages) = taken else { return None };
        self.decoder.as_ref()?.find_schema_id(messages)
    }

    /// The rows and the rejected ones. `place` names the partition.
    pub(super) fn take(&mut self, taken: Taken, place: &str, feed: &mut Feed) -> Result<Vec<Part>> {
        match taken {
            Taken::Foreign(messages) => self.decode(&messages, place, feed),
            Taken::Own(messages) => {
                let each = messages.into_iter().map(|(_, payload)| self.unpack(stored::decode(payload)?, feed));
                Ok(each.collect::<Result<Vec<_>>>()?.concat())
            }
        }
    }

    fn decode(&mut self, messages: &Messages, place: &str, feed: &mut Feed) -> Result<Vec<Part>> {
        let Some(decoder) = self.decoder.as_ref().filter(|_| messages.count() > 0) else { return Ok(Vec::new()) };
        if let Some(id) = feed.note.schema_id {
            decoder.pin_schema_id(id);
        }
        let (decoded, first_line) = (decoder.decode(messages)?, messages.offsets().start as u64);
        feed.note.rejected += decoded.rejected.count();
        feed.received_bytes += messages.bytes() as u64;
        let rows = self.stamp(&decoded.batch, 0, line_runs(&decoded.lines, place, first_line, 0), feed)?;
        let rejected = dropped::rejected(&decoded, place, first_line)?.map(|rows| Part::of(Channel::Dropped, rows));
        Ok(rows.into_iter().chain(rejected).collect())
    }

    fn unpack(&mut self, message: Produced, feed: &mut Feed) -> Result<Vec<Part>> {
        let index = feed.note.producers.iter().rposition(|producer| producer.id == message.producer);
        let known = index.map(|index| &feed.note.producers[index]);
        let is_given_up = |id: &String, last: &mut i64| {
            message.sent_at - *last > HOLD_MICROS && !(message.is_backfill && *id == message.producer)
        };
        for _ in feed.holders.extract_if(.., is_given_up) {
            self.timeline.abandon(self.partition);
        }
        if message.is_backfill && feed.holders.insert(message.producer.clone(), message.sent_at).is_none() {
            self.timeline.hold(self.partition, known.map(|producer| producer.unheld));
        }
        if message.ends_backfill {
            feed.holders.remove(&message.producer).into_iter().for_each(|_| self.timeline.release(self.partition));
            return Ok(Vec::new());
        }
        let taken = match known {
            Some(known) if message.sequence <= known.sequence => return Ok(Vec::new()),
            Some(known) if message.sequence - 1 == known.sequence => known.rows_of_next,
            _ => 0,
        };

        let (mut parts, mut units) = (Vec::new(), message.first_unit);
        let mut repeats_among = |count: usize| {
            units += count as u64;
            taken.saturating_sub(units - count as u64).min(count as u64) as usize
        };
        if !message.rows.is_empty() {
            let rows = ipc::decode(message.rows)?;
            parts.extend(self.stamp(&rows, repeats_among(rows.num_rows()), message.lines.into_iter(), feed)?);
        }
        if let Some(Part { rows, .. }) = Part::from_bytes(message.described)? {
            let repeats = repeats_among(rows.num_rows());
            let new = Some(rows.slice(repeats, rows.num_rows() - repeats)).filter(|rows| rows.num_rows() > 0);
            parts.extend(new.map(|rows| Part::of(Channel::Dropped, rows)));
        }
        feed.note.rejected += message.rejected.unwrap_or(0);
        feed.received_bytes += message.received_bytes;

        if message.sequence > 0 {
            let (sequence, rows_of_next) = if message.rejected.is_some() {
                (message.sequence, 0)
            } else {
                (message.sequence - 1, units.max(taken))
            };
            let (producers, unheld) = (&mut feed.note.producers, self.timeline.unheld(self.partition));
            if let Some(outdated) = index.or((producers.len() >= MAX_PRODUCERS).then_some(0)) {
                producers.remove(outdated);
            }
            producers.push(Producer {
                id: message.producer,
                partition: feed.id.partition,
                sequence,
                rows_of_next,
                unheld,
            });
        }
        Ok(parts)
    }

    /// All but the first `repeats` of `rows`. The arrivals of their `lines` count from 0.
    fn stamp(
        &mut self,
        rows: &RecordBatch,
        repeats: usize,
        lines: impl Iterator<Item = Lines>,
        feed: &mut Feed,
    ) -> Result<Option<Part>> {
        let count @ 1.. = rows.num_rows() - repeats else { return Ok(None) };
        let rows = self.timeline.stamp(self.partition, &rows.slice(repeats, count))?;
        self.far_ahead.observe(&self.timeline, &rows);
        let first = stamps(&rows).0[0].saturating_sub(repeats as u64);
        let lines = lines.map(|run| Lines { first_arrival: first + run.first_arrival, ..run }).collect();
        feed.note.rows += count as u64;
        Ok(Some(Part { channel: Channel::Rows, rows, lines }))
    }
}
