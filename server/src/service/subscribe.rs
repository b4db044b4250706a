//! One subscriber's call: it follows a query's result log, and the logs of whatever replaces the query.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::OwnedSemaphorePermit,
    time::{Instant, sleep_until, timeout},
};
use weir_engine::{conform, without_stamps};
use weir_proto::{
    Messages,
    v1::{
        EndOfStream, ResultRows, ResultSchema, Snapshot, SubscribeRequest, SubscribeResponse, subscribe_request::From,
        subscribe_response::Message,
    },
};

use super::{
    buffers::{Buffers, LARGE_MESSAGE_BYTES, SMALL_MESSAGE_BYTES, STALL_TIMEOUT},
    responses::{Responder, respond},
    wire::{self, Encoding},
};
use crate::{
    backend::{Backend, LivePreview},
    error::{Error, Result},
    log::{End, Item, LogRevision, Position, Reader, Start},
    runtime::Follower,
    storage::encode_columns,
};

const MAX_MESSAGE_ROWS: u64 = 8192;
const MIN_LIVE_INTERVAL: Duration = Duration::from_millis(20);

pub(super) async fn open(
    backend: Arc<dyn Backend>,
    buffers: Buffers,
    request: SubscribeRequest,
) -> Result<Messages<SubscribeResponse>> {
    let versions = backend.logs(&request.query).await?;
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
    // At the very end of an earlier plan's results too, the subscriber has yet to hear of the next plan.
    let offset = reader.position().offset;
    let revision =
        reader.log().revision_at(if matches!(start, Start::Offset(_)) { offset.saturating_sub(1) } else { offset });
    let interval = Duration::from_millis(request.live_interval_ms.into());
    let live = (!interval.is_zero() && backend.has_previews()).then(|| Live {
        interval: interval.max(MIN_LIVE_INTERVAL),
        due: Instant::now(),
        seen: Vec::new(),
        waiting: None,
    });
    let encoding = Encoding::of(request.format)?;
    tracing::debug!(offset = reader.position().offset, "a subscriber has begun");
    let name = request.query;
    let earliest_offset = versions.earliest();
    Ok(respond(1, |responder| {
        Subscription {
            backend,
            buffers,
            name,
            reader,
            revision,
            read_slot: None,
            earliest_offset,
            follower: None,
            encoding,
            live,
            responder,
        }
        .run()
    }))
}

struct Subscription {
    backend: Arc<dyn Backend>,
    buffers: Buffers,
    name: String,
    reader: Reader,
    /// The plan whose columns the subscriber has last been told.
    revision: LogRevision,
    /// The subscriber has a slot for as long as its reader holds rows from the archive.
    read_slot: Option<OwnedSemaphorePermit>,
    /// The oldest offset that was retained under the name when the call began.
    earliest_offset: u64,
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
    /// A preview that waits for the final results before it.
    waiting: Option<Arc<LivePreview>>,
}

impl Subscription {
    async fn run(mut self) -> Result<()> {
        self.follow();
        self.send(Message::Start(self.schema(self.reader.position().offset)?)).await;
        loop {
            // Rows are taken from the log only when they can be sent, since a stalled subscriber would keep them.
            if timeout(STALL_TIMEOUT, self.responder.ready()).await.is_err() {
                self.unload();
                self.responder.ready().await;
            }
            let large_slot = self.buffers.large_message_slot();
            // Text takes more room than Arrow, and encoding must seldom have to split a message.
            let max_bytes = if large_slot.is_some() { LARGE_MESSAGE_BYTES / 2 } else { SMALL_MESSAGE_BYTES };
            let offset = self.reader.position().offset;
            let item = self.reader.try_next_within(self.max_rows(), Some(max_bytes))?;
            // A log knows of a plan before it has that plan's rows, so this comes after the read.
            let revision = self.reader.log().revision_at(offset);
            if revision.id != self.revision.id {
                self.announce(revision, offset).await?;
            }
            if !self.reader.has_loaded() {
                self.unload();
            }
            match item {
                Some(Item::End(End::Finished)) => {
                    self.send(Message::End(EndOfStream { next_offset: self.reader.position().offset })).await;
                    return Ok(());
                }
                Some(item) => self.forward(item, large_slot).await?,
                None => {
                    drop(large_slot);
                    self.wait().await?;
                }
            }
            self.send_snapshot_in_place().await?;
        }
    }

    /// Waits until there may be more to send.
    async fn wait(&mut self) -> Result<()> {
        if self.reader.must_load() {
            self.read_slot = self.buffers.read_slot().await;
            return self.reader.load().await.map(drop);
        }
        let Some(live) = self.live.as_mut().filter(|live| live.waiting.is_none()) else {
            self.reader.written().await;
            return Ok(());
        };
        tokio::select! {
            () = self.reader.written() => {}
            () = sleep_until(live.due) => {
                let preview = self.backend.preview(self.reader.log()).await?;
                live.due = Instant::now() + live.interval;
                live.waiting = preview.filter(|preview| preview.positions != live.seen);
            }
        }
        Ok(())
    }

    fn unload(&mut self) {
        self.reader.unload();
        self.read_slot = None;
    }

    /// Returns the most rows for the next message, which must not pass the place of a snapshot that waits.
    fn max_rows(&self) -> usize {
        let waiting = self.live.as_ref().and_then(|live| live.waiting.as_ref());
        let before = waiting.map_or(u64::MAX, |preview| preview.next_offset - self.reader.position().offset);
        before.min(MAX_MESSAGE_ROWS) as usize
    }

    fn follow(&mut self) {
        self.follower = self.backend.meters(&self.name).map(|meters| meters.subscribe(self.reader.position().offset));
    }

    async fn forward(&mut self, item: Item, mut large_slot: Option<OwnedSemaphorePermit>) -> Result<()> {
        match item {
            Item::Rows { mut offset, batch } => {
                let encoding = self.encoding;
                let columns = Arc::clone(&self.revision.columns);
                let encode = move || {
                    encoding.encode_in_parts(&conform(&without_stamps(&batch.rows)?, &columns)?, LARGE_MESSAGE_BYTES)
                };
                let parts = self.backend.resources().workers.run(encode).await?;
                let bytes = parts.iter().map(|(_, data)| data.len()).sum();
                large_slot.take_if(|_| bytes <= SMALL_MESSAGE_BYTES);
                // Only the first part is sure to be sent at once.
                if parts.len() > 1 {
                    self.unload();
                }
                let end = self.reader.position().offset;
                for (count, data) in parts {
                    let rows = ResultRows { offset, count: count as u64, data };
                    offset += rows.count;
                    let response = SubscribeResponse { message: Some(Message::Rows(rows)) };
                    self.responder.send_with(response, large_slot.take_if(|_| offset == end)).await;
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
                let offset = self.reader.position().offset;
                self.reader = next.reader(Start::Offset(offset), self.backend.resources().is_private);
                self.follow();
                self.announce(next.revision_at(offset), offset).await?;
            }
            Item::End(End::Dropped) => return Err(Error::NotFound(format!("{} was dropped", self.name))),
            Item::End(End::Faulted(fault)) => return Err(Error::Faulted(fault)),
        }
        Ok(())
    }

    /// Tells the subscriber that the rows from `offset` on are those of `revision`.
    async fn announce(&mut self, revision: LogRevision, offset: u64) -> Result<()> {
        self.revision = revision;
        if let Some(live) = &mut self.live {
            live.seen.clear();
            live.waiting = None;
        }
        self.send(Message::Replaced(self.schema(offset)?)).await;
        Ok(())
    }

    /// Sends the snapshot that waits, once the final results before it have been sent.
    async fn send_snapshot_in_place(&mut self) -> Result<()> {
        let offset = self.reader.position().offset;
        let Some(live) = &mut self.live else { return Ok(()) };
        let Some(preview) = live.waiting.take_if(|preview| preview.next_offset <= offset) else { return Ok(()) };
        // An older preview has rows that this subscriber has already had as final.
        if preview.next_offset == offset && preview.revision == self.revision.id {
            live.seen.clone_from(&preview.positions);
            let encoding = self.encoding;
            let truncated = preview.rows.truncated;
            let data = self.backend.resources().workers.run(move || encoding.encode(&preview.rows.rows)).await?;
            self.unload();
            self.send(Message::Snapshot(Snapshot { data, truncated })).await;
        }
        Ok(())
    }

    fn schema(&self, offset: u64) -> Result<ResultSchema> {
        let columns = &self.revision.columns;
        Ok(ResultSchema {
            offset,
            columns: wire::columns(columns),
            arrow_schema: encode_columns(columns)?,
            definition: self.revision.id,
            earliest_offset: Some(self.earliest_offset),
            history: self.backend.resources().history,
            // A log has the id of the first plan that wrote to it.
            altered: self.revision.id != self.reader.log().id,
        })
    }

    async fn send(&self, message: Message) {
        self.responder.send(SubscribeResponse { message: Some(message) }).await;
    }
}
