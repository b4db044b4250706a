//! One producer's call: its batches are decoded side by side, appended in order, and acknowledged once they are stored.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt};
use tokio::{sync::mpsc, time::Instant};
use weir_formats::{Decoded, Piece, Source, Target};
use weir_proto::{
    Messages,
    v1::{IngestBatch, IngestRequest, IngestResponse, IngestStart, RejectedRow, ingest_request::Message},
};

use crate::{
    dropped,
    error::{Error, Result},
    intake::{Intake, StreamIntake},
    pace::{Pace, due_rows},
    reading,
    space::Space,
    stream::{Delivery, Guard},
    task::{Responder, respond},
    wire,
    workers::Workers,
};

/// Each rejected row repeats it.
const MAX_SOURCE_BYTES: usize = 4096;
/// How many batches of one call may wait for a sync.
const WAITING_ACKS: usize = 1024;
const MAX_REJECTED_ROWS_IN_ACK: usize = 100;

pub(crate) async fn ingest(
    space: Space,
    start: IngestStart,
    requests: Messages<IngestRequest>,
) -> Result<Messages<IngestResponse>> {
    let workers = space.resources().workers.clone();
    Ok(match &space {
        Space::Local(namespace) => Call::begin(StreamIntake::open(namespace, &start).await?, start, workers, requests),
        Space::Cluster(cluster) => Call::begin(cluster.intake(&start).await?, start, workers, requests),
    })
}

struct Call<I> {
    intake: I,
    target: Arc<Target>,
    start: IngestStart,
    workers: Workers,
}

/// What is known of a batch besides its rows.
struct Envelope {
    sequence: u64,
    source: String,
    /// `None` if it goes on where the last batch ended.
    first_line: Option<u64>,
    has_header: bool,
    arrived: Instant,
    _expected: Option<Guard>,
}

impl<I: Intake> Call<I> {
    fn begin(
        intake: I,
        start: IngestStart,
        workers: Workers,
        requests: Messages<IngestRequest>,
    ) -> Messages<IngestResponse> {
        let pace = (start.speed > 0.0).then(|| Pace::new(start.speed, Duration::from_millis(start.jitter_ms.into())));
        let target = reading::target(intake.rules());
        respond(|responder| Self { intake, target, start, workers }.run(requests, pace, responder))
    }

    async fn run(
        self,
        requests: Messages<IngestRequest>,
        pace: Option<Pace>,
        responder: Responder<IngestResponse>,
    ) -> Result<()> {
        responder.send(self.acknowledgement(self.intake.last_sequence())).await;

        let (waiting, mut acks) = mpsc::channel::<(IngestResponse, Option<I::Receipt>)>(WAITING_ACKS);
        let acknowledge = async {
            while let Some((mut ack, receipt)) = acks.recv().await {
                if let Some(receipt) = receipt
                    && let Some(watermark) = self.intake.confirm(receipt).await?
                {
                    ack.watermark = wire::time(watermark);
                }
                responder.send(ack).await;
            }
            Ok(())
        };
        // A batch that fails does not take the acknowledgements of those before it along.
        let take = async { Ok::<_, Error>(self.take_all(requests, pace, waiting).await) };
        tokio::try_join!(take, acknowledge)?.0?;
        self.intake.close().await
    }

    async fn take_all(
        &self,
        requests: Messages<IngestRequest>,
        mut pace: Option<Pace>,
        waiting: mpsc::Sender<(IngestResponse, Option<I::Receipt>)>,
    ) -> Result<()> {
        let mut source = None;
        let pieces = requests.map(|request| self.open(request?, &mut source));
        // One more than the workers can take, so that none waits for the append.
        let mut decoded =
            pieces.map(|piece| async { self.decode(piece?).await }).buffered(self.workers.count() + 1).boxed();
        let (mut line, mut receipt) = (1, None);
        while let Some((envelope, decoded)) = decoded.try_next().await? {
            line = envelope.first_line.unwrap_or(line);
            let ack = self.append(&envelope, &decoded, line, pace.as_mut(), &mut receipt).await?;
            line = ack.next_line;
            let _ = waiting.send((ack, receipt.clone())).await;
        }
        self.intake.hurry();
        Ok(())
    }

    /// The part of reading that must see the batches in order. `current` is the source so far, with its name.
    fn open(&self, request: IngestRequest, current: &mut Option<(String, Source)>) -> Result<(Envelope, Piece)> {
        let Some(Message::Batch(IngestBatch { sequence, format, data, source, first_line })) = request.message else {
            return Err(Error::BadRequest("after its start, each message of Ingest must be a batch".into()));
        };
        if sequence == 0 && !self.start.producer_id.is_empty() {
            return Err(Error::BadRequest("with a producer id, each batch needs a sequence number, from 1".into()));
        } else if source.len() > MAX_SOURCE_BYTES {
            return Err(Error::BadRequest(format!("the source of a batch has {MAX_SOURCE_BYTES} bytes at most")));
        }
        let (arrived, _expected) = (Instant::now(), self.intake.expect(data.len()));
        current.take_if(|(name, _)| *name != source || first_line == 1);
        let first_line = Some(first_line.max(current.is_none().into())).filter(|&line| line > 0);
        let (_, reader) = current.get_or_insert_with(|| (source.clone(), Source::new(Arc::clone(&self.target))));
        let piece = reader.piece(wire::input_format(format)?, data).map_err(|error| unreadable(&source, error))?;
        Ok((Envelope { sequence, source, first_line, has_header: piece.has_header(), arrived, _expected }, piece))
    }

    async fn decode(&self, (envelope, piece): (Envelope, Piece)) -> Result<(Envelope, Decoded)> {
        let rules = Arc::clone(self.intake.rules());
        match self.workers.run(move || reading::admit(&rules, piece.decode()?)).await {
            Ok(decoded) => Ok((envelope, decoded)),
            Err(Error::Format(error)) => Err(unreadable(&envelope.source, error)),
            Err(other) => Err(other),
        }
    }

    async fn append(
        &self,
        &Envelope { sequence, ref source, has_header, arrived, .. }: &Envelope,
        decoded: &Decoded,
        first_line: u64,
        pace: Option<&mut Pace>,
        receipt: &mut Option<I::Receipt>,
    ) -> Result<IngestResponse> {
        let mut delivery = Delivery {
            partition: self.start.partition as usize,
            once: (!self.start.producer_id.is_empty()).then_some((self.start.producer_id.as_str(), sequence)),
            next_offset: None,
            decoded,
            rejected: dropped::rejected(decoded, source, first_line)?,
            arrived: arrived.into_std(),
            source,
            first_line,
            max_batch_rows: self.start.max_batch_rows as usize,
            is_atomic: false,
        };
        let (taken, count) = (self.intake.taken_rows(&delivery)?, decoded.batch.num_rows());
        match pace.zip(taken.filter(|&taken| taken < count)) {
            None => self.intake.append(&delivery, 0..count, receipt).await?,
            Some((pace, taken)) => {
                let schedule = pace.schedule(&self.intake.rules().times(&decoded.batch)[taken..], Instant::now());
                let mut done = 0;
                while done < schedule.len() {
                    let due = due_rows(&schedule, done).await;
                    delivery.arrived = Instant::now().into_std();
                    self.intake.append(&delivery, taken + due.start..taken + due.end, receipt).await?;
                    done = due.end;
                }
            }
        }
        let described = decoded.rejected.described().iter().take(MAX_REJECTED_ROWS_IN_ACK);
        let rejected_rows = described.cloned().map(|row| RejectedRow {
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
            warnings: decoded.warnings.iter().map(|warning| warning.text.clone()).collect(),
            duplicate: taken.is_none(),
            next_line: first_line.saturating_add(decoded.line_count.into()),
            has_header,
            ..self.acknowledgement(sequence)
        })
    }

    fn acknowledgement(&self, sequence: u64) -> IngestResponse {
        IngestResponse { sequence, watermark: wire::time(self.intake.watermark()), ..IngestResponse::default() }
    }
}

fn unreadable(source: &str, error: weir_formats::Error) -> Error {
    Error::BadRequest(format!("cannot read {}: {error}", if source.is_empty() { "the batch" } else { source }))
}
