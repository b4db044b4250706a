//! One producer's call: its batches are decoded side by side, and appended in order.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use weir_formats::{Decoded, Piece, Source};
use weir_proto::{
    Messages,
    v1::{IngestBatch, IngestRequest, IngestResponse, IngestStart, RejectedRow, ingest_request::Message},
};

use crate::{
    error::{Error, Result},
    namespace::Namespace,
    stream::{Append, Guard, Stream},
    task::{Responder, respond},
    wire,
    workers::Workers,
};

const MAX_PRODUCER_ID_BYTES: usize = 256;

pub(crate) fn ingest(
    namespace: &Namespace,
    start: IngestStart,
    requests: Messages<IngestRequest>,
) -> Result<Messages<IngestResponse>> {
    let (stream, partition) = (namespace.stream(&start.stream)?, start.partition as usize);
    if partition >= stream.partitions() {
        let (name, last) = (stream.name(), stream.partitions() - 1);
        return Err(Error::BadRequest(format!(
            "the stream {name} has no partition {partition}; its last is {last}, as set by WITH (partitions = …)"
        )));
    } else if start.producer_id.len() > MAX_PRODUCER_ID_BYTES {
        return Err(Error::BadRequest(format!("a producer id has {MAX_PRODUCER_ID_BYTES} bytes at most")));
    }
    // A producer that lost its last acknowledgement may still ask for it.
    if stream.last_sequence(&start.producer_id, partition) == 0 {
        stream.check_open()?;
    }
    let call = Call { stream, partition, start, workers: namespace.workers.clone() };
    Ok(respond(|responder| call.run(requests, responder)))
}

struct Call {
    stream: Arc<Stream>,
    partition: usize,
    start: IngestStart,
    workers: Workers,
}

/// What is known of a batch besides its rows.
struct Envelope {
    sequence: u64,
    source: String,
    /// `None` if it goes on where the last batch ended.
    first_line: Option<u64>,
    _expected: Guard,
}

impl Call {
    async fn run(self, requests: Messages<IngestRequest>, responder: Responder<IngestResponse>) -> Result<()> {
        let hold = self.start.backfill.then(|| self.stream.hold(self.partition));
        responder.send(self.acknowledgement(self.stream.last_sequence(&self.start.producer_id, self.partition))).await;

        let mut source = None;
        let pieces = requests.map(|request| self.open(request?, &mut source));
        // One more than the workers can take, so that none waits for the append.
        let mut decoded =
            pieces.map(|piece| async { self.decode(piece?).await }).buffered(self.workers.count() + 1).boxed();
        let mut line = 1;
        while let Some((envelope, decoded)) = decoded.try_next().await? {
            line = envelope.first_line.unwrap_or(line);
            responder.send(self.append(&envelope, &decoded, line).await?).await;
            line = line.saturating_add(decoded.line_count.into());
        }
        hold.into_iter().for_each(Stream::release);
        Ok(())
    }

    /// The part of reading that must see the batches in order. `current` is the source so far, with its name.
    fn open(&self, request: IngestRequest, current: &mut Option<(String, Source)>) -> Result<(Envelope, Piece)> {
        let Some(Message::Batch(IngestBatch { sequence, format, data, source, first_line })) = request.message else {
            return Err(Error::BadRequest("after its start, each message of Ingest must be a batch".into()));
        };
        if sequence == 0 && !self.start.producer_id.is_empty() {
            return Err(Error::BadRequest("with a producer id, each batch needs a sequence number, from 1".into()));
        }
        current.take_if(|(name, _)| *name != source || first_line == 1);
        let first_line = Some(first_line.max(current.is_none().into())).filter(|&line| line > 0);
        let (_, reader) = current.get_or_insert_with(|| (source.clone(), Source::new(Arc::clone(&self.stream.target))));
        let piece = reader.piece(wire::input_format(format)?, data).map_err(|error| unreadable(&source, error))?;
        Ok((Envelope { sequence, source, first_line, _expected: self.stream.expect(self.partition) }, piece))
    }

    async fn decode(&self, (envelope, piece): (Envelope, Piece)) -> Result<(Envelope, Decoded)> {
        let stream = Arc::clone(&self.stream);
        match self.workers.run(move || stream.admit(piece.decode()?)).await {
            Ok(decoded) => Ok((envelope, decoded)),
            Err(Error::Format(error)) => Err(unreadable(&envelope.source, error)),
            Err(other) => Err(other),
        }
    }

    async fn append(&self, envelope: &Envelope, decoded: &Decoded, first_line: u64) -> Result<IngestResponse> {
        let Envelope { sequence, source, .. } = envelope;
        let once = (!self.start.producer_id.is_empty()).then_some((self.start.producer_id.as_str(), *sequence));
        let append =
            Append { partition: self.partition, once, decoded, max_batch_rows: self.start.max_batch_rows as usize };
        if !self.stream.append(append).await? {
            return Ok(IngestResponse { duplicate: true, ..self.acknowledgement(*sequence) });
        }
        let rejected_rows = decoded.rejected.first().iter().cloned().map(|row| RejectedRow {
            source: source.clone(),
            line: first_line.saturating_add(row.line.into()),
            column: row.column,
            value: row.value,
            reason: row.reason,
        });
        Ok(IngestResponse {
            accepted: decoded.batch.num_rows() as u64,
            rejected: decoded.rejected.count(),
            rejected_rows: rejected_rows.collect(),
            warnings: decoded.warning.iter().cloned().collect(),
            ..self.acknowledgement(*sequence)
        })
    }

    fn acknowledgement(&self, sequence: u64) -> IngestResponse {
        IngestResponse {
            sequence,
            watermark: wire::time(self.stream.partition_watermark(self.partition)),
            ..IngestResponse::default()
        }
    }
}

fn unreadable(source: &str, error: weir_formats::Error) -> Error {
    Error::BadRequest(format!("cannot read {}: {error}", if source.is_empty() { "the batch" } else { source }))
}
