//! Following a query's results into a sink. A single server and a cluster's slot both run this.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use arrow::{array::RecordBatch, datatypes::SchemaRef};
use futures::{FutureExt, future::BoxFuture};
use tokio::sync::watch;
use weir_engine::{ConnectorOptions, Definition, batch_bytes, conform, without_stamps};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Health, OnError, Remote, Sink, SinkContext, SinkWriter,
    refusals::{self, Refusal},
    sink_of,
};
use crate::{
    base::{TaskHandle, catch_panic_async},
    error::{Error, Result},
    log::{Item, Log, Reader, Start},
    runtime::{Meters, Resources, dead_letters},
    storage::format::SinkOffset,
};

/// One write takes the results that there are, up to about this much.
const WRITE_BYTES: usize = 4 << 20;
const BATCH_ROWS: usize = 8192;
/// A sink gets this long to recover from a brief failure, as when the sink that it replaced still has its file.
const GRACE_PERIOD: Duration = Duration::from_secs(2);

/// Makes a sink's offset durable at once. Other offsets reach the backend in its own time, through [`Delivery::offset`].
pub(crate) type OffsetStore = Box<dyn Fn(SinkOffset) -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// Makes dead letters of the sink's query durable.
pub(crate) type DeadLetterStore = Box<dyn Fn(RecordBatch) -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// What a delivery starts from.
pub(crate) struct DeliveryParts<'a> {
    /// The id of the sink, or of the query that has it among its options.
    pub(crate) id: u64,
    pub(crate) definition: &'a Definition,
    pub(crate) results: Arc<Log>,
    /// The offset of the query's first result.
    pub(crate) first_offset: u64,
    pub(crate) stored: SinkOffset,
    /// See [`SinkContext::offered`].
    pub(crate) offered: u64,
    pub(crate) meters: Arc<Meters>,
    pub(crate) resources: Resources,
    pub(crate) offsets: Option<OffsetStore>,
    pub(crate) dead_letters: DeadLetterStore,
}

/// The delivery of a query's results to one sink.
pub(crate) struct Delivery {
    pub(crate) health: Health,
    id: u64,
    /// The sink's options, or `None` while it is paused or has not been activated.
    options: watch::Sender<Option<ConnectorOptions>>,
    results: Arc<Log>,
    first_offset: u64,
    offset: watch::Sender<SinkOffset>,
    offered: AtomicU64,
    /// A session has this lock from the start of a write until it has recorded the outcome.
    writing: tokio::sync::Mutex<()>,
    meters: Arc<Meters>,
    resources: Resources,
    offsets: Option<OffsetStore>,
    dead_letters: DeadLetterStore,
}

enum SessionEnd {
    /// The log has ended, and all of it is delivered.
    Delivered,
    /// The sink was paused.
    Stopped,
    /// The rest needs a new writer: results were dropped after a failure, or the columns change.
    Interrupted,
}

impl Delivery {
    /// Pins the undelivered results, and starts the task that delivers them once it is told to [follow](Self::follow).
    pub(crate) fn start(parts: DeliveryParts) -> Result<(Arc<Self>, TaskHandle)> {
        let DeliveryParts { id, definition, results, first_offset, mut stored, offered, .. } = parts;
        let DeliveryParts { meters, resources, offsets, dead_letters, .. } = parts;
        if stored.destination == 0 {
            stored.destination = sink_of(definition.sink())?.map_or(0, |sink| destination_of(&*sink));
        }
        let pin = results.reader(Start::Offset(stored.offset), true);
        let delivery = Arc::new(Self {
            health: Health::new(definition.name()),
            id,
            options: watch::Sender::default(),
            results,
            first_offset,
            offset: watch::Sender::new(stored),
            offered: offered.into(),
            writing: Default::default(),
            meters,
            resources,
            offsets,
            dead_letters,
        });
        let span = tracing::debug_span!(parent: None, "run", definition = definition.title());
        let on_error = async |error| tracing::error!("a sink stopped: {error}");
        Ok((Arc::clone(&delivery), TaskHandle::spawn(span, delivery.run(pin), on_error)))
    }

    /// Goes on with the options of `definition`, or pauses. The sink keeps its offset.
    pub(crate) fn follow(&self, definition: &Definition) {
        let is_paused = definition.is_paused_sink();
        let new = definition.sink().filter(|_| !is_paused);
        if is_paused {
            self.health.set_working();
        } else if self.options.borrow().as_ref() != new {
            self.health.reset();
        }
        self.options.send_if_modified(|options| {
            options.as_ref() != new && {
                *options = new.cloned();
                true
            }
        });
    }

    /// Pauses until the next [`Self::follow`], and waits for the write under way, unless that hangs.
    pub(crate) async fn stop(&self) {
        self.options.send_replace(None);
        let _ = tokio::time::timeout(GRACE_PERIOD, self.settled()).await;
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.options.borrow().is_none()
    }

    /// Waits until no write is under way.
    pub(crate) async fn settled(&self) {
        drop(self.writing.lock().await);
    }

    pub(crate) fn offset(&self) -> SinkOffset {
        *self.offset.borrow()
    }

    pub(crate) fn undelivered(&self) -> u64 {
        self.results.head().offset.saturating_sub(self.offset().offset)
    }

    /// Waits until all results that there are now have been delivered, or the sink is paused or has failed a while.
    pub(crate) async fn catch_up(&self) {
        let head = self.results.head().offset;
        let mut offsets = self.offset.subscribe();
        let mut options = self.options.subscribe();
        tokio::select! {
            () = async { _ = options.wait_for(Option::is_none).await } => {}
            _ = offsets.wait_for(|delivered| delivered.offset >= head) => {}
            () = self.health.failing().then(|()| tokio::time::sleep(GRACE_PERIOD)) => {}
        }
    }

    async fn run(self: Arc<Self>, mut pin: Reader) -> Result<()> {
        let mut options = self.options.subscribe();
        let mut dropped = BTreeSet::new();
        loop {
            let sink = sink_of(options.borrow_and_update().as_ref())?;
            pin.set_parked(sink.is_none());
            let deliver = async {
                if let Some(sink) = sink {
                    self.deliver(&sink, &mut pin, &mut dropped).await;
                }
                std::future::pending::<()>().await
            };
            // A write that hangs is given up. The next session fences it, or finds what it has written.
            let changed = async {
                let _ = options.changed().await;
                tokio::time::timeout(GRACE_PERIOD, self.writing.lock()).await
            };
            tokio::select! { biased; _ = changed => {}, () = deliver => {} }
        }
    }

    /// Runs one session after another, until the sink is paused, or the log has ended and all of it is delivered.
    async fn deliver(&self, sink: &Arc<dyn Sink>, pin: &mut Reader, dropped: &mut BTreeSet<u64>) {
        loop {
            match catch_panic_async(self.session(sink, pin, dropped)).await {
                Ok(SessionEnd::Delivered | SessionEnd::Stopped) => return,
                Ok(SessionEnd::Interrupted) => {}
                Err(error) => self.health.back_off(error).await,
            }
        }
    }

    /// `dropped` has the offsets of the results ahead that are among the dead letters, and must be left out.
    async fn session(&self, sink: &Arc<dyn Sink>, pin: &mut Reader, dropped: &mut BTreeSet<u64>) -> Result<SessionEnd> {
        let before = self.offset();
        if self.results.end().is_some() && self.undelivered() == 0 && before.offset > self.first_offset {
            self.health.set_working();
            return Ok(SessionEnd::Delivered);
        }
        let revision = self.results.revision_at(before.offset);
        // No ALTER changes the columns under such a sink, but it can start at results from before one that did.
        let columns = if sink.has_fixed_columns() { self.results.last_revision() } else { revision.clone() }.columns;
        let (writer, start) = self.open(sink, Arc::clone(&columns)).await?;
        let destination = destination_of(&**sink);
        let start = SinkOffset { destination, ..start };
        tracing::debug!(offset = start.offset, "a sink is open");
        // After a crash, the length of a file from before the first result could not be found again.
        if let Some(store) = self.offsets.as_ref().filter(|_| start != SinkOffset { offset: start.offset, ..before }) {
            store(start).await?;
        }
        let mut advance = |offset: SinkOffset| {
            *pin = self.results.reader(Start::Offset(offset.offset), true);
            self.offset.send_replace(SinkOffset { destination, ..offset });
        };
        advance(start);
        if self.undelivered() == 0 {
            self.health.set_working();
        }

        let mut reader = self.results.reader(Start::Offset(start.offset), false);
        let follower = self.meters.follow(start.offset);
        loop {
            let mut batches = Vec::new();
            let mut arrivals = Vec::new();
            let mut size = 0;
            let mut next_revision = None;
            while size < WRITE_BYTES {
                match reader.try_next(BATCH_ROWS)? {
                    Some(Item::Rows { offset, .. }) if self.results.revision_at(offset).id != revision.id => {
                        next_revision = Some(offset);
                        break;
                    }
                    Some(Item::Rows { offset, batch }) => {
                        size += batch_bytes(&batch.rows).max(1);
                        batches.extend(refusals::without(
                            dropped,
                            offset,
                            &conform(&without_stamps(&batch.rows)?, &columns)?,
                        ));
                        arrivals.extend(reader.arrived);
                    }
                    Some(Item::Watermark(_)) => {}
                    _ if size > 0 => break,
                    Some(Item::End(_)) => return Ok(SessionEnd::Delivered),
                    None => reader.wait().await?,
                }
            }
            if size == 0 {
                return Ok(SessionEnd::Interrupted);
            }
            let offset = next_revision.unwrap_or(reader.position().offset);
            let _writing = self.writing.lock().await;
            // Whoever has paused the sink and has had the lock counts on there being no further write.
            if self.is_paused() {
                return Ok(SessionEnd::Stopped);
            }
            self.offered.fetch_max(offset, Relaxed);
            let rows: Vec<RecordBatch> = batches.iter().map(|(_, rows)| rows.clone()).collect();
            let (delivered, bytes) = match writer.call(move |writer| writer.write(&rows, offset)).await {
                Ok(written) => written,
                Err(error @ (Error::Format(_) | Error::Refused { .. })) => {
                    let refused = writer.call(move |writer| Ok(refusals::find(&mut **writer, batches))).await?;
                    return self.handle(&**sink, refused, dropped).await?.ok_or(error);
                }
                Err(error) => return Err(error),
            };
            dropped.retain(|&later| later >= offset);
            advance(delivered);
            follower.delivered(offset, bytes, arrivals);
            self.health.set_working();
            if next_revision.is_some() {
                return Ok(SessionEnd::Interrupted);
            }
        }
    }

    /// Applies `on_error` to the results that were `refused`. Returns `None` if there are none.
    async fn handle(
        &self,
        sink: &dyn Sink,
        refused: Vec<Refusal>,
        dropped: &mut BTreeSet<u64>,
    ) -> Result<Option<SessionEnd>> {
        let Some(Refusal { offset, reason, .. }) = refused.first() else { return Ok(None) };
        if sink.on_error() == OnError::Wait {
            let way_out = "a sink with on_error = 'drop' leaves such results out";
            return Err(Error::Connector(format!("cannot deliver the result at offset {offset}: {reason}; {way_out}")));
        }
        // The letters are durable before the sink passes their results, so a crash can repeat one but never lose it.
        if let Some(letters) = dead_letters::batch(&Vec::from_iter(refused.iter().map(Refusal::dead_letter)))? {
            (self.dead_letters)(letters).await?;
        }
        tracing::warn!(count = refused.len(), offset, "a sink has dropped results: {reason}");
        dropped.extend(refused.iter().map(|refusal| refusal.offset));
        Ok(Some(SessionEnd::Interrupted))
    }

    async fn open(
        &self,
        sink: &Arc<dyn Sink>,
        columns: SchemaRef,
    ) -> Result<(Remote<Box<dyn SinkWriter>>, SinkOffset)> {
        let sink = Arc::clone(sink);
        let stored = self.offset();
        let has_moved = stored.destination != destination_of(&*sink);
        let context = SinkContext {
            id: format!("weir-sink-{:x}-{}", self.resources.history, self.id),
            columns,
            stored: SinkOffset { file_length: stored.file_length.filter(|_| !has_moved), ..stored },
            has_moved,
            offered: self.offered.load(Relaxed),
            environment: self.resources.environment.clone(),
        };
        Remote::open(move || sink.open(context)).await
    }
}

fn destination_of(sink: &dyn Sink) -> u64 {
    xxh3_64(sink.destination().as_bytes())
}
