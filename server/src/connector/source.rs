//! Reading a topic into a stream: its messages are decoded side by side, and appended in order.

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use weir_engine::{END_OF_TIME, KafkaSource, KafkaStart};
use weir_formats::Decoded;

use super::{
    Decoder, Link,
    kafka::{self, Event, Reader, Resumption},
    remote::Remote,
};
use crate::{
    dropped,
    error::{Error, Result},
    ledger::Receipt,
    query::Resources,
    report,
    stream::{Delivery, Stream},
};

const COMMIT_PERIOD: Duration = Duration::from_secs(1);

pub(crate) struct Source {
    pub(crate) link: Link,
    options: KafkaSource,
    wish: watch::Sender<Wish>,
    /// The end of each partition, as last seen.
    ends: Mutex<Vec<i64>>,
    warning: Mutex<Option<String>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Wish {
    /// No query reads the stream yet, and the first would miss whatever was read before it.
    Wait,
    Read,
    /// Read up to the present ends, and finish the stream.
    Finish,
}

impl Source {
    pub(crate) fn new(name: &str, options: KafkaSource) -> Self {
        let (ends, warning) = Default::default();
        Self { link: Link::new(name), options, wish: watch::Sender::new(Wish::Wait), ends, warning }
    }

    pub(crate) fn set_has_query(&self, has_query: bool) {
        let new = if has_query { Wish::Read } else { Wish::Wait };
        self.wish.send_if_modified(|wish| *wish != Wish::Finish && std::mem::replace(wish, new) != new);
    }

    /// Waits until `stream` has all that the topic has now, and is finished.
    pub(crate) async fn finish(&self, stream: &Stream) -> Result<()> {
        self.link.started().await;
        if let Some(trouble) = self.link.trouble() {
            return Err(Error::Connector(format!("cannot finish the stream {} now: {trouble}", stream.name())));
        }
        self.wish.send_replace(Wish::Finish);
        stream.ledger.rows.ended().await;
        match stream.check_open() {
            Err(Error::Finished(_)) => Ok(()),
            other => other,
        }
    }

    /// How many offsets of each partition `stream` has yet to read.
    pub(crate) fn lags(&self, stream: &Stream) -> Vec<u64> {
        let offsets = stream.offsets();
        self.ends.lock().iter().zip(offsets).map(|(end, offset)| (end - offset).max(0) as u64).collect()
    }

    /// For people.
    pub(crate) fn detail(&self, stream: &Stream) -> String {
        let lag = (*self.wish.borrow() > Wish::Wait).then(|| self.lags(stream).iter().sum());
        let (topic, has_ended) = (&self.options.topic.name, stream.ledger.rows.end().is_some());
        let detail = report::source_detail(topic, has_ended, self.link.trouble(), lag, stream.lost());
        [detail].into_iter().chain(self.warning.lock().clone()).collect::<Vec<_>>().join("; ")
    }

    /// Runs until `stream` is finished or the server stops.
    pub(crate) async fn run(&self, stream: &Arc<Stream>, resources: &Resources) {
        let mut start = self.options.start;
        while stream.check_open().is_ok() {
            match self.session(stream, start, resources).await {
                Err(_) if stream.check_open().is_err() => {}
                // Once the new topic had grown past the old positions, another try would skip its first records.
                Err(error @ Error::TopicRewound(_)) => return self.link.pause_after(error).await,
                Err(error) => {
                    // All that a later topic gets is later.
                    if let (Error::NoTopic(_), KafkaStart::Latest) = (&error, start) {
                        start = KafkaStart::Earliest;
                    }
                    self.link.pause_after(error).await;
                }
                Ok(()) => {}
            }
        }
        self.link.works();
    }

    /// Ends well when the stream is finished, or when it has to begin again with other partitions or readers.
    async fn session(&self, stream: &Arc<Stream>, start: KafkaStart, resources: &Resources) -> Result<()> {
        let decoder = Arc::new(Decoder::new(&stream.rules, &self.options)?);
        let (reader, mut receipt) = self.resume(stream, start, resources).await?;
        if *self.wish.borrow() == Wish::Wait {
            self.link.works();
            let _ = self.wish.subscribe().wait_for(|&wish| wish > Wish::Wait).await;
            // The topic may have changed meanwhile.
            return Ok(());
        }

        // It reads on while rows wait for room, so that a commit never waits behind a call that nobody awaits.
        let (sender, mut events) = mpsc::channel(1);
        let read = async {
            loop {
                let watermarks: Vec<_> =
                    stream.progress().timeline.partitions().map(|partition| partition.watermark).collect();
                let is_finishing = *self.wish.borrow() == Wish::Finish;
                let _ = sender.send(reader.call(move |reader| reader.next(&watermarks, is_finishing)).await?).await;
            }
        };
        let decode = |event: Event| {
            if let Event::Messages(messages, _) = &event
                && let Some(id) = stream.schema_id().or_else(|| decoder.find_schema_id(messages))
            {
                decoder.pin_schema_id(id);
                stream.set_schema_id(id);
            }
            let decoder = Arc::clone(&decoder);
            async move {
                let Event::Messages(messages, _) = &event else { return Ok::<_, Error>((event, None)) };
                let messages = Arc::clone(messages);
                Ok((event, Some(resources.workers.run(move || decoder.decode(&messages)).await?)))
            }
        };
        let mut events = stream::poll_fn(|context| events.poll_recv(context))
            .map(decode)
            .buffered(resources.workers.count() + 1)
            .boxed();
        let take = async {
            while let Some((event, decoded)) = events.try_next().await? {
                match (event, decoded) {
                    (Event::Messages(messages, arrived), Some(decoded)) => {
                        self.append(stream, &messages, &decoded, arrived, &mut receipt).await?
                    }
                    (Event::Survey(standings, asked), _) => {
                        stream.observe(&standings, asked.into(), &mut receipt)?;
                        *self.ends.lock() = standings.iter().map(|standing| standing.end).collect();
                        if standings.iter().all(|standing| standing.position >= standing.end) {
                            self.link.works();
                        }
                    }
                    (Event::Finished, _) => return Ok(true),
                    _ => break,
                }
            }
            Ok::<_, Error>(false)
        };
        let keep_committing = async {
            loop {
                tokio::time::sleep(COMMIT_PERIOD).await;
                commit(stream, &reader).await?;
            }
        };
        let unwanted = async { _ = self.wish.subscribe().wait_for(|&wish| wish == Wish::Wait).await };
        let is_finished = tokio::select! {
            () = unwanted => false,
            is_finished = take => is_finished?,
            failed = read => return failed,
            failed = keep_committing => return failed,
        };
        if is_finished {
            // A row that the disk refused must be read again first.
            stream.hurry();
            if let Some(receipt) = receipt {
                receipt.stored().await?;
            }
            commit(stream, &reader).await?;
            stream.advance(END_OF_TIME).await?;
        }
        Ok(())
    }

    /// A reader that goes on where `stream` is, and the receipt that its first rows follow on.
    async fn resume(
        &self,
        stream: &Stream,
        start: KafkaStart,
        resources: &Resources,
    ) -> Result<(Remote<Reader>, Option<Receipt>)> {
        // What the last session left must be stored, or else given up.
        let _ = stream.flush().await;
        let (topic, group) = (&self.options.topic, kafka::group(&self.options, stream.name(), resources.is_private));
        let config = kafka::config(topic, resources.allowed_folder.as_deref())?;
        let (name, stored) = (topic.name.clone(), stream.offsets());
        let has_timeouts = stream.options().has_timeout();
        let (reader, Resumption { offsets, ends, lost }) =
            Remote::open(move || Reader::open(config, name, &group, start, &stored, has_timeouts)).await?;

        let describe =
            |(partition, offsets): &(usize, Range<i64>)| dropped::lost(stream.name(), self.place(*partition), offsets);
        let rows: Vec<_> = lost.iter().map(describe).collect();
        let count = lost.iter().map(|(_, offsets)| (offsets.end - offsets.start) as u64).sum();
        let receipt = stream.resume(offsets, count, dropped::batch(&rows)?)?;
        receipt.clone().stored().await?;
        *self.ends.lock() = ends;
        Ok((reader, Some(receipt)))
    }

    async fn append(
        &self,
        stream: &Stream,
        messages: &weir_formats::Messages,
        decoded: &Decoded,
        arrived: Instant,
        receipt: &mut Option<Receipt>,
    ) -> Result<()> {
        let (source, offsets) = (&self.place(messages.partition()), messages.offsets());
        let delivery = Delivery {
            partition: messages.partition(),
            once: None,
            next_offset: Some(offsets.end),
            decoded,
            rejected: dropped::rejected(decoded, source, offsets.start as u64)?,
            arrived,
            source,
            first_line: offsets.start as u64,
            max_batch_rows: 0,
            is_atomic: true,
        };
        stream.received_bytes.fetch_add(messages.bytes() as u64, Ordering::Relaxed);
        stream.append(&delivery, 0..decoded.batch.num_rows(), receipt).await?;
        *self.warning.lock() = decoded.warnings.first().map(|warning| warning.text.clone());
        self.link.works();
        Ok(())
    }

    fn place(&self, partition: usize) -> String {
        format!("{}/{partition}", self.options.topic.name)
    }
}

/// Tells the consumer group the positions that are stored.
async fn commit(stream: &Stream, reader: &Remote<Reader>) -> Result<()> {
    let (offsets, receipt) = stream.submitted_offsets()?;
    receipt.stored().await?;
    reader.call(move |reader| reader.commit(offsets)).await
}
