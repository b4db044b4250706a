//! One producer's call: its batches are decoded side by side, appended in order, and acknowledged once they are durable.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, future::BoxFuture, stream};
use tokio::{sync::mpsc, time::Instant};
use weir_engine::{Stream, Time};
use weir_formats::{Decoded, Piece, Source};
use weir_proto::{
    Messages,
    v1::{IngestBatch, IngestRequest, IngestResponse, IngestStart, RejectedRow, ingest_request::Message},
};

use super::{
    pace::{Pace, due_rows},
    responses::{Responder, respond},
    wire,
};
use crate::{
    backend::{Backend, InFlight, PartitionWriter},
    error::{Error, Result},
    runtime::{AppendRequest, Workers, admission, dead_letters},
};

/// The name of a batch's source is bounded, since each rejected row repeats it.
const MAX_SOURCE_BYTES: usize = 4096;
/// How many batches of one call may wait for a commit.
const WAITING_ACKS: usize = 1024;
const WAITING_RESPONSES: usize = 8;
const MAX_REJECTED_ROWS_IN_ACK: usize = 100;

pub(super) async fn open(
    backend: Arc<dyn Backend>,
    start: IngestStart,
    requests: Messages<IngestRequest>,
) -> Result<Messages<IngestResponse>> {
    let workers = backend.resources().workers.clone();
    let writer = backend.partition_writer(&start).await?;
    tracing::debug!(last_sequence = writer.last_sequence(), "a producer has begun");
    let call = Call { writer, start, workers };
    Ok(respond(WAITING_RESPONSES, |responder| call.run(requests, responder)))
}

struct Call {
    writer: Box<dyn PartitionWriter>,
    start: IngestStart,
    workers: Workers,
}

/// What is known of a batch besides its rows.
struct Envelope {
    sequence: u64,
    source: String,
    /// A batch without a first line goes on where the last one ended.
    first_line: Option<u64>,
    has_header: bool,
    stream: Arc<Stream>,
    arrived: Instant,
    _in_flight: InFlight,
}

/// The file or the run of batches that the call is in, with its name, and the form of the stream that it is read as.
type CurrentSource = Option<(String, Source, Arc<Stream>)>;
/// An acknowledgement, and the commit that it waits for.
type PendingAck = (IngestResponse, BoxFuture<'static, Result<Option<Time>>>);

impl Call {
    async fn run(self, requests: Messages<IngestRequest>, responder: Responder<IngestResponse>) -> Result<()> {
        responder.send(self.acknowledgement(self.writer.last_sequence())).await;

        let (pending, mut acks) = mpsc::channel::<PendingAck>(WAITING_ACKS);
        let acknowledge = async {
            while let Some((mut ack, committed)) = acks.recv().await {
                if let Some(watermark) = committed.await? {
                    ack.watermark = wire::time(watermark);
                }
                responder.send(ack).await;
            }
            Ok(())
        };
        // A batch that fails must not take the acknowledgements of those before it along.
        let append = async { Ok::<_, Error>(self.append_all(requests, pending).await) };
        tokio::try_join!(append, acknowledge)?.0?;
        self.writer.finish().await
    }

    async fn append_all(&self, requests: Messages<IngestRequest>, pending: mpsc::Sender<PendingAck>) -> Result<()> {
        let pieces = stream::try_unfold((requests, None), |(mut requests, source)| async move {
            let Some(request) = requests.try_next().await? else { return Ok::<_, Error>(None) };
            let (opened, source) = self.open_batch(request, source).await?;
            Ok(Some((opened, (requests, source))))
        });
        // One more batch is decoded than the workers can take, so that none waits for the append.
        let decoding = pieces.map(|opened| async { self.decode(opened?).await });
        let mut decoded = decoding.buffered(self.workers.count() + 1).boxed();
        let jitter = Duration::from_millis(self.start.jitter_ms.into());
        let mut pace = (self.start.speed > 0.0).then(|| Pace::new(self.start.speed, jitter));
        let mut line = 1;
        while let Some((envelope, decoded)) = decoded.try_next().await? {
            let ack = self.append(&envelope, decoded, envelope.first_line.unwrap_or(line), pace.as_mut()).await?;
            line = ack.next_line;
            let _ = pending.send((ack, self.writer.committed())).await;
        }
        self.writer.close_batch();
        Ok(())
    }

    /// Does the part of reading that must see the batches in order, such as finding a header.
    async fn open_batch(
        &self,
        request: IngestRequest,
        current: CurrentSource,
    ) -> Result<((Envelope, Piece), CurrentSource)> {
        let Some(Message::Batch(IngestBatch { sequence, format, data, source, first_line })) = request.message else {
            return Err(Error::BadRequest("after its start, each message of Ingest must be a batch".into()));
        };
        if sequence == 0 && !self.start.producer_id.is_empty() {
            return Err(Error::BadRequest("with a producer id, each batch needs a sequence number, from 1".into()));
        } else if source.len() > MAX_SOURCE_BYTES {
            return Err(Error::BadRequest(format!("the source of a batch has {MAX_SOURCE_BYTES} bytes at most")));
        }
        let arrived = Instant::now();
        let _in_flight = self.writer.announce(data.len());
        let format = wire::input_format(format)?;
        let latest = self.writer.stream();
        let (mut reader, stream, first_line) = match current {
            Some((name, mut reader, stream)) if name == source && first_line != 1 => {
                let follows_alter = !Arc::ptr_eq(&stream, &latest) && reader.retarget(admission::target(&latest));
                (reader, if follows_alter { latest } else { stream }, (first_line > 0).then_some(first_line))
            }
            _ => (Source::new(admission::target(&latest)), latest, Some(first_line.max(1))),
        };
        let transcodes = reader.transcodes(&data);
        let cut = move || Ok((reader.piece(format, data)?, reader));
        let opened = if transcodes { self.workers.run(cut).await } else { cut() };
        let (piece, reader) = opened.map_err(|error| naming(&source, error))?;
        let has_header = piece.has_header();
        let envelope = Envelope {
            sequence,
            source: source.clone(),
            first_line,
            has_header,
            stream: Arc::clone(&stream),
            arrived,
            _in_flight,
        };
        Ok(((envelope, piece), Some((source, reader, stream))))
    }

    async fn decode(&self, (envelope, piece): (Envelope, Piece)) -> Result<(Envelope, Decoded)> {
        let stream = Arc::clone(&envelope.stream);
        match self.workers.run(move || admission::admit(&stream, piece.decode()?)).await {
            Ok(decoded) => Ok((envelope, decoded)),
            Err(error) => Err(naming(&envelope.source, error)),
        }
    }

    async fn append(
        &self,
        envelope: &Envelope,
        decoded: Decoded,
        first_line: u64,
        pace: Option<&mut Pace>,
    ) -> Result<IngestResponse> {
        let IngestStart { partition, producer_id, max_batch_rows, .. } = &self.start;
        let mut request = AppendRequest {
            producer: (!producer_id.is_empty()).then(|| (producer_id.clone(), envelope.sequence)),
            arrived: envelope.arrived.into_std(),
            max_batch_rows: *max_batch_rows as usize,
            is_atomic: false,
            ..AppendRequest::new(*partition as usize, decoded, envelope.source.clone(), first_line)
        };
        if !request.decoded.rejected.described().is_empty() {
            let AppendRequest { decoded, source, .. } = request.clone();
            request.dead_letters =
                self.workers.run(move || dead_letters::rejected(&decoded, &source, first_line)).await?;
        }
        let count = request.row_count();
        let repeated = self.writer.repeated_units(&request)?;
        match (pace, repeated.map(|units| units as usize)) {
            (Some(pace), Some(first)) if first < count => {
                let schedule = pace.schedule(&envelope.stream.times(&request.decoded.batch)[first..], Instant::now());
                let mut done = 0;
                while done < schedule.len() {
                    let due = due_rows(&schedule, done).await;
                    request.arrived = Instant::now().into_std();
                    self.writer.append(&request, first + due.start..first + due.end).await?;
                    done = due.end;
                }
            }
            _ => self.writer.append(&request, 0..count).await?,
        }

        let decoded = &request.decoded;
        let described = decoded.rejected.described().iter().take(MAX_REJECTED_ROWS_IN_ACK);
        let rejected_rows = described.cloned().map(|row| RejectedRow {
            source: envelope.source.clone(),
            line: first_line.saturating_add(row.line.into()),
            column: row.column,
            value: row.value,
            reason: row.reason,
        });
        Ok(IngestResponse {
            accepted: count as u64,
            rejected: decoded.rejected.count(),
            rejected_rows: rejected_rows.collect(),
            warnings: decoded.warnings.iter().map(|warning| warning.text.clone()).collect(),
            duplicate: repeated.is_none(),
            next_line: first_line.saturating_add(decoded.line_count.into()),
            has_header: envelope.has_header,
            ..self.acknowledgement(envelope.sequence)
        })
    }

    fn acknowledgement(&self, sequence: u64) -> IngestResponse {
        IngestResponse { sequence, watermark: wire::time(self.writer.watermark()), ..IngestResponse::default() }
    }
}

/// Adds the name of the `source` to an error about its contents.
fn naming(source: &str, error: Error) -> Error {
    let Error::Format(error) = error else { return error };
    Error::BadRequest(format!("cannot read {}: {error}", if source.is_empty() { "the batch" } else { source }))
}
