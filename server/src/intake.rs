//! Where the batches of one producer go: into a partition of a stream of this server, or of its cluster.

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use weir_engine::Time;
use weir_proto::v1::IngestStart;

use crate::{
    error::{Error, Result},
    ledger::Receipt,
    namespace::Namespace,
    stream::{Delivery, Guard, Stream},
};

const MAX_PRODUCER_ID_BYTES: usize = 256;

pub(crate) trait Intake: Send + Sync + 'static {
    /// Stands for all rows so far.
    type Receipt: Clone + Send + Sync;

    fn rules(&self) -> &Arc<weir_engine::Stream>;

    /// That of the producer's last batch, or 0.
    fn last_sequence(&self) -> u64;

    /// That of the partition.
    fn watermark(&self) -> Time;

    /// Learns that a batch of this size is on its way, for as long as the result lasts.
    fn expect(&self, bytes: usize) -> Option<Guard>;

    /// How many rows of a batch it knows to have been taken before, or `None` if all of it was.
    fn taken_rows(&self, delivery: &Delivery) -> Result<Option<usize>>;

    /// As [`Stream::append`].
    fn append(
        &self,
        delivery: &Delivery,
        rows: Range<usize>,
        receipt: &mut Option<Self::Receipt>,
    ) -> impl Future<Output = Result<()>> + Send;

    /// Learns that no more rows follow soon.
    fn hurry(&self) {}

    /// Waits until the rows are safe. Returns the watermark after them, if that was not known before.
    fn confirm(&self, receipt: Self::Receipt) -> impl Future<Output = Result<Option<Time>>> + Send;

    /// Ends a call whose input is whole.
    fn close(self) -> impl Future<Output = Result<()>> + Send;
}

/// Refuses a producer that the stream `name` could never take.
pub(crate) fn check_start(name: &str, rules: &weir_engine::Stream, start: &IngestStart) -> Result<()> {
    let (partition, last) = (start.partition as usize, rules.options().partitions - 1);
    let is_paced = start.speed != 0.0 || start.jitter_ms > 0;
    // A stream that reads Kafka has no other rows, so that the topic can give them all again.
    if let Some(kafka) = &rules.options().kafka {
        Err(Error::Connector(format!(
            "the stream {name} reads the Kafka topic {}; send the rows there",
            kafka.topic.name
        )))
    } else if partition > last {
        Err(Error::BadRequest(format!(
            "the stream {name} has no partition {partition}; its last is {last}, as set by WITH (partitions = …)"
        )))
    } else if start.producer_id.len() > MAX_PRODUCER_ID_BYTES {
        Err(Error::BadRequest(format!("a producer id has {MAX_PRODUCER_ID_BYTES} bytes at most")))
    } else if is_paced && !(start.speed > 0.0 && start.speed.is_finite()) {
        Err(Error::BadRequest("a speed must be a positive number, and a jitter needs one".into()))
    } else if is_paced && rules.event_time().is_none() {
        Err(Error::BadRequest(format!("the stream {name} has no WATERMARK, and so no event time to pace by")))
    } else {
        Ok(())
    }
}

pub(crate) struct StreamIntake {
    stream: Arc<Stream>,
    partition: usize,
    /// As the call found it.
    last_sequence: u64,
    /// That of a backfill.
    hold: Option<Guard>,
}

impl StreamIntake {
    pub(crate) async fn open(namespace: &Namespace, start: &IngestStart) -> Result<Self> {
        let (stream, partition) = (namespace.stream(&start.stream)?, start.partition as usize);
        check_start(stream.name(), &stream.rules, start)?;
        let last_sequence = stream.last_sequence(&start.producer_id, partition);
        // A producer that lost its last acknowledgement may still ask for it.
        if last_sequence == 0 {
            stream.check_open()?;
        }
        let hold = start.backfill.then(|| stream.hold(partition, &start.producer_id));
        stream.flush().await?;
        Ok(Self { stream, partition, last_sequence, hold })
    }
}

impl Intake for StreamIntake {
    type Receipt = Receipt;

    fn rules(&self) -> &Arc<weir_engine::Stream> {
        &self.stream.rules
    }

    fn last_sequence(&self) -> u64 {
        self.last_sequence
    }

    fn watermark(&self) -> Time {
        self.stream.partition_watermark(self.partition)
    }

    fn expect(&self, bytes: usize) -> Option<Guard> {
        self.stream.received_bytes.fetch_add(bytes as u64, Relaxed);
        Some(self.stream.expect(self.partition))
    }

    fn taken_rows(&self, delivery: &Delivery) -> Result<Option<usize>> {
        self.stream.taken_rows(delivery)
    }

    async fn append(&self, delivery: &Delivery<'_>, rows: Range<usize>, receipt: &mut Option<Receipt>) -> Result<()> {
        self.stream.append(delivery, rows, receipt).await
    }

    fn hurry(&self) {
        self.stream.hurry();
    }

    async fn confirm(&self, receipt: Receipt) -> Result<Option<Time>> {
        // Without a disk, a batch is as safe as it will get.
        if self.stream.ledger.segments.is_some() {
            receipt.stored().await?;
        }
        Ok(None)
    }

    async fn close(self) -> Result<()> {
        match self.hold {
            Some(hold) => self.stream.release(hold).await,
            None => Ok(()),
        }
    }
}
