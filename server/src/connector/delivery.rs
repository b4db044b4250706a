//! Following a query's results into its sink. A single server and a cluster's slot both run this.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};
use tokio::sync::watch;
use weir_engine::{batch_bytes, without_stamps};

use super::{Health, Remote, Sink, SinkContext, SinkWriter};
use crate::{
    base::catch_panic_async,
    error::Result,
    log::{Item, Log, Reader, Start},
    runtime::{Meters, Resources},
    storage::format::SinkOffset,
};

/// One write takes the results that there are, up to about this much.
const WRITE_BYTES: usize = 4 << 20;
const BATCH_ROWS: usize = 8192;
/// A sink gets this long to recover from a brief failure, as when the sink that it replaced still has its file.
const GRACE_PERIOD: Duration = Duration::from_secs(2);

/// Makes a sink's offset durable at once. Other offsets reach the backend in its own time, through [`Delivery::offset`].
pub(crate) type OffsetStore = Box<dyn Fn(SinkOffset) -> BoxFuture<'static, Result<()>> + Send + Sync>;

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
        store: Option<OffsetStore>,
    ) -> impl Future<Output = Result<()>> + use<> {
        let delivery = Arc::clone(self);
        let mut pin = self.results.reader(Start::Offset(self.offset().offset), true);
        async move {
            while let Err(error) = catch_panic_async(delivery.session(&mut pin, &meters, &resources, &store)).await {
                delivery.health.back_off(error).await;
            }
            Ok(())
        }
    }

    async fn session(
        &self,
        pin: &mut Reader,
        meters: &Arc<Meters>,
        resources: &Resources,
        store: &Option<OffsetStore>,
    ) -> Result<()> {
        let before = self.offset();
        if self.results.end().is_some() && self.undelivered() == 0 && before.offset > self.first_offset {
            self.health.set_working();
            return Ok(());
        }
        let (writer, start) = self.open(resources).await?;
        tracing::debug!(offset = start.offset, "a sink is open");
        // After a crash, the length of a file from before the first result could not be found again.
        if let Some(store) = store.as_ref().filter(|_| start.file_length != before.file_length) {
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
                    Some(Item::Rows { batch, .. }) => {
                        size += batch_bytes(&batch.rows);
                        batches.push(without_stamps(&batch.rows)?);
                        arrivals.extend(reader.arrived);
                    }
                    Some(Item::Watermark(_)) => {}
                    _ if !batches.is_empty() => break,
                    Some(Item::End(_)) => return Ok(()),
                    None => reader.wait().await?,
                }
            }
            let offset = reader.position().offset;
            self.offered.fetch_max(offset, Relaxed);
            let (delivered, bytes) = writer.call(move |writer| writer.write(&batches, offset)).await?;
            advance(delivered);
            follower.delivered(offset, bytes, arrivals);
            self.health.set_working();
        }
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
