//! Sending rows.

use arrow::array::RecordBatch;
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use weir_formats::ipc;
use weir_proto::{
    Messages,
    v1::{Format, IngestBatch, IngestRequest, IngestStart, ingest_request::Message},
};

use crate::{Ack, Client, Result, client::present};

/// How rows are sent.
#[derive(Debug, Clone, Default)]
pub struct IngestOptions {
    start: IngestStart,
    skipped: u64,
}

impl IngestOptions {
    /// The partition, counted from 0.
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
    /// A batch whose number the server has taken before is acknowledged as a duplicate.
    pub fn producer(mut self, id: impl Into<String>, first_sequence: u64) -> Self {
        (self.start.producer_id, self.skipped) = (id.into(), first_sequence.saturating_sub(1));
        self
    }

    /// Caps the rows of a micro-batch; 0 leaves that to the server. It never changes a result.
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
        Ok(Self::new(Format::ArrowIpc, ipc::encode(rows)?))
    }

    /// CSV. A header holds for the later batches of the same source.
    pub fn csv(text: impl Into<Bytes>) -> Self {
        Self::new(Format::Csv, text.into())
    }

    /// JSON, one object a line.
    pub fn json(text: impl Into<Bytes>) -> Self {
        Self::new(Format::Json, text.into())
    }

    /// Names the input that the batch is a part of, and tells whether it is its first part.
    pub fn source(mut self, name: impl Into<String>, is_first: bool) -> Self {
        (self.0.source, self.0.first_line) = (name.into(), is_first.into());
        self
    }

    fn new(format: Format, data: Bytes) -> Self {
        Self(IngestBatch { format: format.into(), data, ..IngestBatch::default() })
    }
}

/// The acknowledgements of an ingest call, one for each batch, in order. Dropping it cancels the call.
pub struct Acks {
    responses: Messages<Ack>,
    last_sequence: u64,
}

impl Acks {
    /// The next one, or `None` after the last. The server takes more batches only while these are read.
    pub async fn next(&mut self) -> Result<Option<Ack>> {
        Ok(self.responses.try_next().await?)
    }

    /// The last sequence number that the server had taken from the producer when the call began, or 0.
    pub fn last_sequence(&self) -> u64 {
        self.last_sequence
    }
}

impl Client {
    /// Sends `batches` to a stream, as fast as its queries can take them.
    pub async fn ingest(
        &self,
        stream: &str,
        options: IngestOptions,
        batches: impl Stream<Item = Batch> + Send + 'static,
    ) -> Result<Acks> {
        let start =
            Message::Start(IngestStart { namespace: self.namespace.clone(), stream: stream.into(), ..options.start });
        let batches = batches
            .zip(stream::iter(options.skipped + 1..))
            .map(|(batch, sequence)| Message::Batch(IngestBatch { sequence, ..batch.0 }));
        let requests = stream::iter([start]).chain(batches).map(|message| Ok(IngestRequest { message: Some(message) }));
        let mut responses = self.api.ingest(requests.boxed()).await?;
        let last_sequence = present(responses.try_next().await?)?.sequence;
        Ok(Acks { responses, last_sequence })
    }
}
