//! One subscriber's call: it follows a query's result log, and the logs of whatever replaces the query.

use std::{sync::Arc, time::Duration};

use arrow::array::RecordBatch;
use tokio::time::{Instant, sleep_until};
use weir_engine::without_stamps;
use weir_proto::{
    Messages,
    v1::{
        EndOfStream, ResultRows, ResultSchema, Snapshot, SubscribeRequest, SubscribeResponse, subscribe_request::From,
        subscribe_response::Message,
    },
};

use super::{
    responses::{Responder, respond},
    wire::{self, Encoding},
};
use crate::{
    backend::{Backend, Freshness},
    error::{Error, Result},
    log::{End, Item, Position, Reader, Start},
    runtime::Follower,
    storage::encode_columns,
};

const MAX_MESSAGE_ROWS: usize = 8192;
/// This is well under the 4 MiB that gRPC clients accept by default.
const MAX_MESSAGE_BYTES: usize = 1 << 20;
const MIN_LIVE_INTERVAL: Duration = Duration::from_millis(20);

pub(super) async fn open(backend: Arc<dyn Backend>, request: SubscribeRequest) -> Result<Messages<SubscribeResponse>> {
    let versions = backend.logs(&request.query, Freshness::Current).await?;
    let (previous, start) = match request.from {
        // At the very end of an earlier log, the subscriber has yet to hear of the replacement.
        Some(From::Offset(offset)) => {
            (versions.previous.iter().find(|log| offset <= log.head().offset), Start::Offset(offset))
        }
        Some(From::Latest(true)) => (None, Start::Latest),
        Some(From::Latest(false)) | None => (None, Start::Earliest),
    };
    let reader = previous.unwrap_or(&versions.current).reader(start, backend.resources().is_private);
    reader.check().map_err(|error| match error {
        Error::OutOfRange { offset, .. } => {
            Error::OutOfRange { offset, earliest: versions.earliest(), next: versions.current.head().offset }
        }
        error => error,
    })?;
    let interval = Duration::from_millis(request.live_interval_ms.into());
    let live = (!interval.is_zero() && backend.has_previews()).then(|| Live {
        interval: interval.max(MIN_LIVE_INTERVAL),
        due: Instant::now(),
        seen: Vec::new(),
    });
    let encoding = Encoding::of(request.format)?;
    tracing::debug!(offset = reader.position().offset, "a subscriber has begun");
    let name = request.query;
    Ok(respond(|responder| Subscription { backend, name, reader, follower: None, encoding, live, responder }.run()))
}

struct Subscription {
    backend: Arc<dyn Backend>,
    name: String,
    reader: Reader,
    /// The subscription's metrics. Dead letters have none.
    follower: Option<Follower>,
    encoding: Encoding,
    live: Option<Live>,
    responder: Responder<SubscribeResponse>,
}

struct Live {
    interval: Duration,
    due: Instant,
    /// How far the query had read at the last snapshot.
    seen: Vec<Position>,
}

impl Subscription {
    async fn run(mut self) -> Result<()> {
        self.follow();
        self.send(Message::Start(self.schema()?)).await;
        loop {
            match self.reader.try_next(MAX_MESSAGE_ROWS)? {
                Some(Item::End(End::Finished)) => {
                    self.send(Message::End(EndOfStream { next_offset: self.reader.position().offset })).await;
                    return Ok(());
                }
                Some(item) => self.forward(item).await?,
                None => match self.live.as_ref().map(|live| live.due) {
                    None => self.reader.wait().await?,
                    Some(due) => tokio::select! {
                        waited = self.reader.wait() => waited?,
                        () = sleep_until(due) => self.send_snapshot().await?,
                    },
                },
            }
        }
    }

    fn follow(&mut self) {
        self.follower = self.backend.meters(&self.name).map(|meters| meters.subscribe(self.reader.position().offset));
    }

    async fn forward(&mut self, item: Item) -> Result<()> {
        match item {
            Item::Rows { offset, batch } => {
                let encoding = self.encoding;
                let encode = move || to_messages(offset, &without_stamps(&batch.rows)?, encoding);
                let messages = self.backend.resources().workers.run(encode).await?;
                let bytes = messages.iter().map(|message| message.data.len()).sum();
                for message in messages {
                    self.send(Message::Rows(message)).await;
                }
                if let Some(follower) = &self.follower {
                    follower.delivered(self.reader.position().offset, bytes, self.reader.arrived);
                }
            }
            Item::Watermark(watermark) if wire::time(watermark).is_some() => {
                self.send(Message::Watermark(watermark)).await
            }
            Item::Watermark(_) | Item::End(End::Finished) => {}
            Item::End(End::Replaced(next)) => {
                self.reader =
                    next.reader(Start::Offset(self.reader.position().offset), self.backend.resources().is_private);
                if let Some(live) = &mut self.live {
                    live.seen.clear();
                }
                self.follow();
                self.send(Message::Replaced(self.schema()?)).await;
            }
            Item::End(End::Dropped) => return Err(Error::NotFound(format!("{} was dropped", self.name))),
            Item::End(End::Faulted(fault)) => return Err(Error::Faulted(fault)),
        }
        Ok(())
    }

    /// Sends a snapshot if the query has read anything since the last, after the final results that came before it.
    async fn send_snapshot(&mut self) -> Result<()> {
        let Some(live) = &mut self.live else { return Ok(()) };
        let began = Instant::now();
        let preview = self.backend.preview(self.reader.log(), &mut live.seen).await?;
        // The query stands still during a snapshot, so a large state gets fewer snapshots.
        live.due = Instant::now() + live.interval.max(4 * began.elapsed());
        let Some((offset, preview)) = preview else { return Ok(()) };

        while self.reader.position().offset < offset {
            match self.reader.next(MAX_MESSAGE_ROWS).await? {
                Item::End(_) => return Ok(()),
                item => self.forward(item).await?,
            }
        }
        let encoding = self.encoding;
        let truncated = preview.truncated;
        let data = self.backend.resources().workers.run(move || encoding.encode(&preview.rows)).await?;
        self.send(Message::Snapshot(Snapshot { data, truncated })).await;
        Ok(())
    }

    fn schema(&self) -> Result<ResultSchema> {
        let columns = &self.reader.log().columns;
        Ok(ResultSchema {
            offset: self.reader.position().offset,
            columns: wire::columns(columns),
            arrow_schema: encode_columns(columns)?,
            definition: self.reader.log().id,
            history: self.backend.resources().history,
        })
    }

    async fn send(&self, message: Message) {
        self.responder.send(SubscribeResponse { message: Some(message) }).await;
    }
}

/// Encodes `rows` as messages of at most [`MAX_MESSAGE_BYTES`], unless a single row is larger.
fn to_messages(offset: u64, rows: &RecordBatch, encoding: Encoding) -> Result<Vec<ResultRows>> {
    let data = encoding.encode(rows)?;
    let count = rows.num_rows();
    if data.len() <= MAX_MESSAGE_BYTES || count == 1 {
        return Ok(vec![ResultRows { offset, count: count as u64, data }]);
    }
    let half = count / 2;
    Ok([
        to_messages(offset, &rows.slice(0, half), encoding)?,
        to_messages(offset + half as u64, &rows.slice(half, count - half), encoding)?,
    ]
    .concat())
}
