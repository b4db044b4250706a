//! Sending rows.

use std::time::Duration;

use arrow::array::RecordBatch;
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream, stream::BoxStream};
use weir_formats::ipc;
use weir_proto::{
    Messages,
    v1::{Format, IngestBatch, IngestRequest, IngestStart, ingest_request::Message},
};

use crate::{Ack, Client, Error, Result, client::present, outbox::Outbox};

/// How rows are sent.
#[derive(Debug, Clone, Default)]
pub struct IngestOptions {
    start: IngestStart,
    skipped: u64,
}

impl IngestOptions {
    /// Sets the partition, counted from 0.
    pub fn partition(mut self, partition: u32) -> Self {
        self.start.partition = partition;
        self
    }

    /// Holds the partition's watermark until the batches end, so that no row of unsorted input is late.
    pub fn backfill(mut self, backfill: bool) -> Self {
        self.start.backfill = backfill;
        self
    }

    /// Names the producer, and numbers its batches from `first_sequence`, which is 1 for its very first.
    /// A batch whose number the server has taken before is acknowledged as a duplicate. Use this to resume
    /// after the program itself was restarted; otherwise the client chooses a name.
    pub fn producer(mut self, id: impl Into<String>, first_sequence: u64) -> Self {
        self.start.producer_id = id.into();
        self.skipped = first_sequence.saturating_sub(1);
        self
    }

    /// Makes the server take the rows at `speed` times the pace of their event times, and spread rows with the same
    /// event time at random over `jitter`.
    pub fn paced(mut self, speed: f64, jitter: Duration) -> Self {
        self.start.speed = speed;
        self.start.jitter_ms = jitter.as_millis().try_into().unwrap_or(u32::MAX);
        self
    }

    /// Caps the rows of a micro-batch; 0 leaves that to the server. The cap never changes a result.
    #[doc(hidden)]
    pub fn max_batch_rows(mut self, rows: u32) -> Self {
        self.start.max_batch_rows = rows;
        self
    }
}

/// Whole rows, in one message.
#[derive(Debug, Clone)]
pub struct Batch(IngestBatch);

impl Batch {
    /// Arrow rows. Columns match by name.
    pub fn arrow(rows: &RecordBatch) -> Result<Self> {
        Ok(Self::ipc(ipc::encode(rows).map_err(Error::encoding)?))
    }

    /// Rows that are already encoded as a complete Arrow IPC stream.
    // For weir-cli only; not stable.
    #[doc(hidden)]
    pub fn ipc(stream: Bytes) -> Self {
        Self::new(Format::ArrowIpc, stream)
    }

    /// CSV. A header holds for the later batches of the same source.
    pub fn csv(text: impl Into<Bytes>) -> Self {
        Self::new(Format::Csv, text.into())
    }

    /// JSON: one object a line, or one array of them.
    pub fn json(text: impl Into<Bytes>) -> Self {
        Self::new(Format::Json, text.into())
    }

    /// Names the input that the batch is a part of, and tells whether it is its first part.
    pub fn source(mut self, name: impl Into<String>, is_first: bool) -> Self {
        self.0.source = name.into();
        self.0.first_line = is_first.into();
        self
    }

    fn new(format: Format, data: Bytes) -> Self {
        Self(IngestBatch { format: format.into(), data, ..IngestBatch::default() })
    }
}

/// The acknowledgements of an ingest call, one for each batch, in order. Dropping it cancels the call.
pub struct Acks {
    acks: BoxStream<'static, Result<Ack>>,
    last_sequence: u64,
}

impl Acks {
    /// Returns the next acknowledgement, or `None` after the last. The server takes more batches only while the
    /// acknowledgements are read.
    pub async fn next(&mut self) -> Result<Option<Ack>> {
        self.acks.try_next().await
    }

    /// The last sequence number that the server had taken from the producer when the call began, or 0.
    pub fn last_sequence(&self) -> u64 {
        self.last_sequence
    }
}

impl Client {
    /// Sends `batches` to a stream, as fast as its queries can take them. If the server becomes unavailable, the call
    /// waits and resumes, and each batch counts once.
    pub async fn ingest(
        &self,
        stream: &str,
        options: IngestOptions,
        batches: impl Stream<Item = Batch> + Send + 'static,
    ) -> Result<Acks> {
        let mut start = IngestStart { namespace: self.namespace.clone(), stream: stream.into(), ..options.start };
        if start.producer_id.is_empty() && !self.retry.timeout.is_zero() {
            start.producer_id = uuid::Uuid::new_v4().to_string();
        }
        let numbered = batches
            .zip(stream::iter(options.skipped + 1..))
            .map(|(batch, sequence)| IngestBatch { sequence, ..batch.0 });
        let producer = Producer { client: self.without_lease(), start, outbox: Outbox::new(numbered.boxed()) };
        let (responses, last_sequence) = self.retry.call(|| producer.call()).await?;
        let reader = AckReader { producer, responses, taken_before: last_sequence, acknowledged: last_sequence };
        Ok(Acks { acks: stream::try_unfold(reader, AckReader::next).boxed(), last_sequence })
    }
}

struct Producer {
    client: Client,
    start: IngestStart,
    outbox: Outbox,
}

impl Producer {
    /// Opens a new call. Returns its responses, and the last sequence number that the server has taken.
    async fn call(&self) -> Result<(Messages<Ack>, u64)> {
        self.open(self.outbox.for_new_call(), self.start.backfill).await
    }

    async fn open(&self, batches: BoxStream<'static, IngestBatch>, backfill: bool) -> Result<(Messages<Ack>, u64)> {
        let start = Message::Start(IngestStart { backfill, ..self.start.clone() });
        let messages = stream::iter([start]).chain(batches.map(Message::Batch));
        let requests = messages.map(|message| Ok(IngestRequest { message: Some(message) }));
        let mut responses = self.client.api.ingest(requests.boxed()).await?;
        let last_sequence = present(responses.try_next().await?)?.sequence;
        Ok((responses, last_sequence))
    }

    async fn resume(&self, acknowledged: u64) -> Result<Messages<Ack>> {
        // An empty call checks the server first, because no batch may reach a server that has lost earlier ones.
        if self.open(stream::empty().boxed(), false).await?.1 < acknowledged {
            return Err(Error::Discontinuity("the rows that it had acknowledged".into()));
        }
        Ok(self.call().await?.0)
    }
}

/// Reads the acknowledgements of an ingest call, and opens a new call when the connection breaks.
struct AckReader {
    producer: Producer,
    responses: Messages<Ack>,
    /// The last sequence number that the server had taken before the first call.
    taken_before: u64,
    /// The highest sequence number that the server has acknowledged.
    acknowledged: u64,
}

impl AckReader {
    async fn next(mut self) -> Result<Option<(Ack, Self)>> {
        loop {
            match self.responses.try_next().await {
                Ok(None) if self.producer.outbox.is_done() => return Ok(None),
                Ok(None) => return present(None),
                Ok(Some(ack)) if self.producer.outbox.acknowledge(&ack) => {
                    self.acknowledged = self.acknowledged.max(ack.sequence);
                    // A batch whose first acknowledgement was lost is no duplicate to the caller.
                    return Ok(Some((
                        Ack { duplicate: ack.duplicate && ack.sequence <= self.taken_before, ..ack },
                        self,
                    )));
                }
                Ok(Some(_)) => {}
                Err(status) => {
                    let producer = &self.producer;
                    let acknowledged = self.acknowledged;
                    self.responses =
                        producer.client.retry.recover(status.into(), || producer.resume(acknowledged)).await?;
                }
            }
        }
    }
}
