//! Following a query's results into its sink. A single server and a cluster's slot both run this.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use arrow::array::RecordBatch;
use futures::{FutureExt, future::BoxFuture};
use tokio::sync::watch;
use weir_engine::{batch_bytes, without_stamps};

use super::{
    Health, OnError, Remote, Sink, SinkContext, SinkWriter,
    refusals::{self, Refusal},
};
use crate::{
    base::catch_panic_async,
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

/// What a delivery needs of its backend.
pub(crate) struct Stores {
    pub(crate) offsets: Option<OffsetStore>,
    pub(crate) dead_letters: DeadLetterStore,
}

/// The delivery of one definition's results to its sink.
pub(crate) struct Delivery {
    pub(crate) health: Health,
    sink: Arc<dyn Sink>,
    results: Arc<Log>,
    /// The offset of the definition's first result.
    first_offset: u64,
    offset: watch::Sender<SinkOffset>,
    /// See [`SinkContext::offered`].
    offered: AtomicU64,
}

enum SessionEnd {
    /// The log has ended, and all of it is delivered.
    Delivered,
    /// Some results were dropped. A writer cannot go on after a failure, so the rest need a new session.
    Dropped,
}

impl Delivery {
    pub(crate) fn new(
        query: &str,
        sink: Arc<dyn Sink>,
        results: Arc<Log>,
        first: u64,
        stored: SinkOffset,
        offered: u64,
    ) -> Self {
        let offset = watch::Sender::new(stored);
        Self { health: Health::new(query), sink, results, first_offset: first, offset, offered: offered.into() }
    }

    pub(crate) fn offset(&self) -> SinkOffset {
        *self.offset.borrow()
    }

    pub(crate) fn undelivered(&self) -> u64 {
        self.results.head().offset.saturating_sub(self.offset().offset)
    }

    /// Waits until all results that there are now have been delivered, or until the sink has failed for a while.
    pub(crate) async fn catch_up(&self) {
        let head = self.results.head().offset;
        let mut offsets = self.offset.subscribe();
        tokio::select! {
            _ = offsets.wait_for(|delivered| delivered.offset >= head) => {}
            () = self.health.failing().then(|()| tokio::time::sleep(GRACE_PERIOD)) => {}
        }
    }

    /// Pins the undelivered results now, and returns a future that delivers them until their log ends.
    pub(crate) fn run(
        self: &Arc<Self>,
        meters: Arc<Meters>,
        resources: Resources,
        stores: Stores,
    ) -> impl Future<Output = Result<()>> + use<> {
        let delivery = Arc::clone(self);
        let mut pin = self.results.reader(Start::Offset(self.offset().offset), true);
        async move {
            let mut dropped = BTreeSet::new();
            loop {
                match catch_panic_async(delivery.session(&mut pin, &mut dropped, &meters, &resources, &stores)).await {
                    Ok(SessionEnd::Delivered) => return Ok(()),
                    Ok(SessionEnd::Dropped) => {}
                    Err(error) => delivery.health.back_off(error).await,
                }
            }
        }
    }

    /// `dropped` has the offsets of the results ahead that are among the dead letters, and must be left out.
    async fn session(
        &self,
        pin: &mut Reader,
        dropped: &mut BTreeSet<u64>,
        meters: &Arc<Meters>,
        resources: &Resources,
        stores: &Stores,
    ) -> Result<SessionEnd> {
        let before = self.offset();
        if self.results.end().is_some() && self.undelivered() == 0 && before.offset > self.first_offset {
            self.health.set_working();
            return Ok(SessionEnd::Delivered);
        }
        let (writer, start) = self.open(resources).await?;
        tracing::debug!(offset = start.offset, "a sink is open");
        // After a crash, the length of a file from before the first result could not be found again.
        if let Some(store) = stores.offsets.as_ref().filter(|_| start.file_length != before.file_length) {
            store(start).await?;
        }
        let mut advance = |offset: SinkOffset| {
            *pin = self.results.reader(Start::Offset(offset.offset), true);
            self.offset.send_replace(offset);
        };
        advance(start);
        if self.undelivered() == 0 {
            self.health.set_working();
        }

        let mut reader = self.results.reader(Start::Offset(start.offset), false);
        let follower = meters.follow(start.offset);
        loop {
            let mut batches = Vec::new();
            let mut arrivals = Vec::new();
            let mut size = 0;
            while size < WRITE_BYTES {
                match reader.try_next(BATCH_ROWS)? {
                    Some(Item::Rows { offset, batch }) => {
                        size += batch_bytes(&batch.rows).max(1);
                        batches.extend(refusals::without(dropped, offset, &without_stamps(&batch.rows)?));
                        arrivals.extend(reader.arrived);
                    }
                    Some(Item::Watermark(_)) => {}
                    _ if size > 0 => break,
                    Some(Item::End(_)) => return Ok(SessionEnd::Delivered),
                    None => reader.wait().await?,
                }
            }
            let offset = reader.position().offset;
            self.offered.fetch_max(offset, Relaxed);
            let rows: Vec<RecordBatch> = batches.iter().map(|(_, rows)| rows.clone()).collect();
            let (delivered, bytes) = match writer.call(move |writer| writer.write(&rows, offset)).await {
                Ok(written) => written,
                Err(error @ (Error::Format(_) | Error::Refused { .. })) => {
                    let refused = writer.call(move |writer| Ok(refusals::find(&mut **writer, batches))).await?;
                    return self.handle(refused, dropped, stores).await?.ok_or(error);
                }
                Err(error) => return Err(error),
            };
            dropped.retain(|&later| later >= offset);
            advance(delivered);
            follower.delivered(offset, bytes, arrivals);
            self.health.set_working();
        }
    }

    /// Applies `on_error` to the results that were `refused`. Returns `None` if there are none.
    async fn handle(
        &self,
        refused: Vec<Refusal>,
        dropped: &mut BTreeSet<u64>,
        stores: &Stores,
    ) -> Result<Option<SessionEnd>> {
        let Some(Refusal { offset, reason, .. }) = refused.first() else { return Ok(None) };
        if self.sink.on_error() == OnError::Wait {
            let way_out = "a sink with on_error = 'drop' leaves such results out";
            return Err(Error::Connector(format!("cannot deliver the result at offset {offset}: {reason}; {way_out}")));
        }
        // The letters are durable before the sink passes their results, so a crash can repeat one but never lose it.
        if let Some(letters) = dead_letters::batch(&Vec::from_iter(refused.iter().map(Refusal::dead_letter)))? {
            (stores.dead_letters)(letters).await?;
        }
        tracing::warn!(count = refused.len(), offset, "a sink has dropped results: {reason}");
        dropped.extend(refused.iter().map(|refusal| refusal.offset));
        Ok(Some(SessionEnd::Dropped))
    }

    async fn open(&self, resources: &Resources) -> Result<(Remote<Box<dyn SinkWriter>>, SinkOffset)> {
        let sink = Arc::clone(&self.sink);
        let context = SinkContext {
            id: format!("weir-sink-{:x}-{}", resources.history, self.results.id),
            columns: Arc::clone(&self.results.columns),
            stored: self.offset(),
            offered: self.offered.load(Relaxed),
            allowed_folder: resources.allowed_folder.clone(),
        };
        Remote::open(move || sink.open(context)).await
    }
}
