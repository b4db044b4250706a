//! A producer's rows on their way into a cluster: any node decodes them and writes them to the stream's topic.
//!
//! The slot of their partition stamps them and skips repeats. They are acknowledged once it has committed that, so an
//! acknowledgement means what it does on a single server, and a slot that is behind pushes back.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use prost::Message;
use weir_engine::{END_OF_TIME, NO_WATERMARK, Time};
use weir_formats::ipc;
use weir_proto::v1::IngestStart;

use super::{
    Cluster,
    board::View,
    definitions::Member,
    pieces::PIECE_BYTES,
    stored::{self, Produced},
};
use crate::{
    error::{Error, Result},
    intake::{Intake, check_start},
    storage::{Channel, Part, now},
    stream::{Delivery, Guard, MAX_LINE_RUNS},
};

/// One row alone may come this near to what brokers take by default.
const MAX_MESSAGE_BYTES: usize = 980_000;

pub(crate) struct TopicIntake {
    cluster: Arc<Cluster>,
    stream: Arc<Member>,
    rules: Arc<weir_engine::Stream>,
    partition: usize,
    /// What all its messages say.
    header: Produced,
    /// The producer's last batch that was sent whole.
    sequence: AtomicU64,
    /// Since its last message.
    received_bytes: AtomicU64,
}

impl Cluster {
    pub(crate) async fn intake(self: &Arc<Self>, start: &IngestStart) -> Result<TopicIntake> {
        self.check_is_member()?;
        let stream = Arc::clone(self.fresh().await?.definitions.stream(&start.stream)?);
        let rules = Arc::clone(stream.rules().ok_or(Error::Stopping)?);
        check_start(stream.name(), &rules, start)?;
        let header =
            Produced { producer: start.producer_id.clone(), is_backfill: start.backfill, ..Produced::default() };
        let (cluster, partition, (sequence, received_bytes)) =
            (Arc::clone(self), start.partition as usize, Default::default());
        let intake = TopicIntake { cluster, stream, rules, partition, header, sequence, received_bytes };

        // What an earlier call of the producer has sent must count first.
        let place = intake.stream.rows(partition);
        let end = if start.producer_id.is_empty() { 0 } else { self.ask(move |kafka| kafka.bounds(&place)).await?.1 };
        let feed = intake.feed_at(end).await?;
        let known = feed.note.producers.iter().find(|producer| producer.id == start.producer_id);
        intake.sequence.store(known.map_or(0, |producer| producer.sequence), Relaxed);
        // A producer that lost its last acknowledgement may still ask for it.
        if feed.watermark == END_OF_TIME && intake.last_sequence() == 0 { Err(intake.finished()) } else { Ok(intake) }
    }
}

impl TopicIntake {
    fn header(&self) -> Produced {
        Produced { sent_at: now(), ..self.header.clone() }
    }

    fn finished(&self) -> Error {
        Error::Finished(self.stream.name().into())
    }

    /// The partition's feed, once it has read up to `offset` or has ended.
    async fn feed_at(&self, offset: i64) -> Result<stored::Feed> {
        let is_gone = |view: &View| view.definitions.get(self.stream.entry.id).is_none();
        let has_come = |feed: &stored::Feed| feed.offset >= offset || feed.watermark == END_OF_TIME;
        let holds = |view: &View| is_gone(view) || view.feed(&self.stream, self.partition).is_some_and(has_come);
        let view = self.cluster.until("take the rows", holds).await?;
        let feed = view.feed(&self.stream, self.partition).filter(|_| !is_gone(&view)).cloned();
        feed.ok_or_else(|| Error::NotFound(format!("the stream {} was dropped or replaced", self.stream.name())))
    }

    /// The messages for some units of a delivery. Each must stand alone, since other producers' can come between them.
    fn messages(&self, delivery: &Delivery, units: Range<usize>, total: usize) -> Result<Vec<Vec<u8>>> {
        let (batch, count) = (&delivery.decoded.batch, delivery.decoded.batch.num_rows());
        let (rows, rejected) =
            (units.start.min(count)..units.end.min(count), units.start.max(count)..units.end.max(count));
        let mut message = Produced {
            sequence: delivery.once.map_or(0, |(_, sequence)| sequence),
            first_unit: units.start as u64,
            rejected: (units.end == total).then(|| delivery.decoded.rejected.count()),
            received_bytes: if units.end == total { self.received_bytes.load(Relaxed) } else { 0 },
            ..self.header()
        };
        if !rows.is_empty() {
            message.rows = ipc::encode(&ipc::compacted(&batch.slice(rows.start, rows.len()))?)?;
            message.lines = delivery.line_runs(rows, 0).take(MAX_LINE_RUNS).collect();
        }
        if let Some(described) = delivery.rejected.as_ref().filter(|_| !rejected.is_empty()) {
            message.described =
                Part::of(Channel::Dropped, described.slice(rejected.start - count, rejected.len())).to_bytes()?;
        }
        match message.encoded_len() {
            size if size > PIECE_BYTES && units.len() > 1 && !delivery.is_atomic => {
                let step = units.len().div_ceil(size / PIECE_BYTES + 1);
                let parts = units
                    .clone()
                    .step_by(step)
                    .map(|first| self.messages(delivery, first..units.end.min(first + step), total));
                Ok(parts.collect::<Result<Vec<_>>>()?.concat())
            }
            size if size > MAX_MESSAGE_BYTES => {
                let what = if delivery.is_atomic { "the INSERT" } else { "a row" };
                Err(Error::BadRequest(format!(
                    "{what} takes {size} bytes, and a cluster takes {MAX_MESSAGE_BYTES} at most"
                )))
            }
            _ => Ok(vec![message.encode_to_vec()]),
        }
    }

    /// One message at a time, so that none can follow on one that failed. Returns the offset after it.
    async fn send(&self, payload: &[u8]) -> Result<i64> {
        self.cluster.check_is_member()?;
        if self.feed_at(0).await?.watermark == END_OF_TIME {
            return Err(self.finished());
        }
        Ok(self.cluster.kafka.outlet.send(&self.stream.rows(self.partition), payload).await? + 1)
    }
}

impl Intake for TopicIntake {
    /// The offset after the last message.
    type Receipt = i64;

    fn rules(&self) -> &Arc<weir_engine::Stream> {
        &self.rules
    }

    fn last_sequence(&self) -> u64 {
        self.sequence.load(Relaxed)
    }

    fn watermark(&self) -> Time {
        self.cluster.board.0.borrow().feed(&self.stream, self.partition).map_or(NO_WATERMARK, |feed| feed.watermark)
    }

    fn expect(&self, bytes: usize) -> Option<Guard> {
        self.received_bytes.fetch_add(bytes as u64, Relaxed);
        None
    }

    fn taken_rows(&self, delivery: &Delivery) -> Result<Option<usize>> {
        match (self.last_sequence(), delivery.once) {
            (last @ 1.., Some((_, got))) if got <= last => Ok(None),
            (last @ 1.., Some((_, got))) if got > last + 1 => Err(Error::SequenceGap { last, got }),
            _ => Ok(Some(0)),
        }
    }

    async fn append(&self, delivery: &Delivery<'_>, rows: Range<usize>, receipt: &mut Option<i64>) -> Result<()> {
        if self.taken_rows(delivery)?.is_none() {
            return Ok(());
        }
        let count = delivery.decoded.batch.num_rows();
        let total = count + delivery.rejected.as_ref().map_or(0, |described| described.num_rows());
        let is_whole = rows.end == count;
        let messages = self.messages(delivery, rows.start..if is_whole { total } else { rows.end }, total)?;
        if is_whole {
            self.received_bytes.store(0, Relaxed);
        }
        for message in messages {
            *receipt = Some(self.send(&message).await?);
        }
        self.sequence.fetch_max(delivery.once.filter(|_| is_whole).map_or(0, |(_, sequence)| sequence), Relaxed);
        Ok(())
    }

    async fn confirm(&self, offset: i64) -> Result<Option<Time>> {
        let feed = self.feed_at(offset).await?;
        if feed.offset >= offset { Ok(Some(feed.watermark)) } else { Err(self.finished()) }
    }

    async fn close(self) -> Result<()> {
        if self.header.is_backfill {
            match self.send(&Produced { ends_backfill: true, ..self.header() }.encode_to_vec()).await {
                Err(Error::Finished(_)) => {}
                sent => drop(self.feed_at(sent?).await?),
            }
        }
        Ok(())
    }
}
