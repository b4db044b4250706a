//! The client that the partitions of a source share, and the size of its fetches.
//!
//! librdkafka limits a fetch by its compressed size, and decompresses all of it at once. So a source begins with small
//! fetches, measures how much they grow, and then goes on with a new client whose fetches fit its memory.

use std::{sync::Arc, thread, time::Duration};

use parking_lot::Mutex;
use rdkafka::{
    ClientConfig,
    consumer::{CommitMode, Consumer},
};

use super::{
    consumer::{BATCH_BYTES, SharedConsumer, list_of},
    fetch_meter::FetchMeter,
};
use crate::error::{Error, Result};

/// The bound on what is prefetched for one source, though each partition gets at least a MiB.
const SOURCE_QUEUE_BYTES: usize = 32 << 20;
/// The size of a partition's fetch while the topic's compression is unknown.
const FIRST_FETCH_BYTES: usize = 64 << 10;
/// A smaller limit would change nothing, since a broker sends at least one whole record batch.
const MIN_FETCH_BYTES: usize = 1 << 10;

pub(super) struct SourceClient {
    config: ClientConfig,
    /// What one fetch of a partition should come to once it is decompressed.
    fetch_budget: usize,
    /// The client, and the expansion that its fetches were sized for.
    current: Mutex<(SharedConsumer, Option<usize>)>,
}

impl SourceClient {
    /// The client reads `partitions` of the `sharing` partitions that share the source's memory.
    pub(super) fn new(mut config: ClientConfig, partitions: usize, sharing: usize) -> Result<Self> {
        let queue_bytes = (SOURCE_QUEUE_BYTES / sharing).max(1 << 20);
        config.set("queued.max.messages.kbytes", (queue_bytes >> 10).to_string());
        config.set("enable.partition.eof", "true");
        if partitions > 1 {
            // While a fetch waits on an idle partition, no other partition on that broker is fetched.
            config.set("fetch.wait.max.ms", "50");
        }
        // The statistics list every partition, so a wide topic gets them less often.
        config.set("statistics.interval.ms", (sharing * 10).max(250).to_string());
        let consumer = create(&config, FIRST_FETCH_BYTES, FetchMeter::default())?;
        // Large fetches are cheaper, but a queue can pass its bound by one.
        let fetch_budget = (queue_bytes / 4).clamp(1 << 20, BATCH_BYTES);
        Ok(Self { config, fetch_budget, current: Mutex::new((consumer, None)) })
    }

    /// Returns the client to read with. It is a new one if the fetches of the last have turned out the wrong size.
    pub(super) fn current(&self) -> Result<SharedConsumer> {
        let mut current = self.current.lock();
        let (consumer, sized_for) = &mut *current;
        let meter = consumer.get()?.context();
        if let Some(expansion) = meter.expansion().filter(|&expansion| Some(expansion) != *sized_for) {
            let fetch_bytes = (self.fetch_budget / expansion).max(MIN_FETCH_BYTES);
            tracing::debug!("a topic's fetches grow {expansion} times, and are now limited to {fetch_bytes} bytes");
            *consumer = create(&self.config, fetch_bytes, meter.successor())?;
            *sized_for = Some(expansion);
        }
        Ok(consumer.clone())
    }

    /// Commits `positions` for the client's group, and does not wait for the outcome.
    pub(super) fn commit(&self, topic: &str, positions: &[(usize, i64)]) {
        if let (Ok(consumer), Ok(list)) = (self.current.lock().0.get(), list_of(topic, positions)) {
            let _ = consumer.commit(&list, CommitMode::Async);
        }
    }
}

fn create(config: &ClientConfig, fetch_bytes: usize, meter: FetchMeter) -> Result<SharedConsumer> {
    let consumer =
        SharedConsumer::create(config.clone().set("max.partition.fetch.bytes", fetch_bytes.to_string()), meter)?;
    let consumer = SharedConsumer::from(consumer);
    // The main queue gets statistics, errors and answers. It would grow while back pressure holds the reader up.
    let weak = Arc::downgrade(consumer.get()?);
    let serve_main_queue = move || {
        while let Some(consumer) = weak.upgrade() {
            consumer.poll(Duration::from_millis(200));
        }
    };
    let spawned = thread::Builder::new().name("weir-kafka-events".into()).spawn(serve_main_queue);
    spawned.map_err(|error| Error::Connector(format!("cannot start a thread for a Kafka client: {error}")))?;
    Ok(consumer)
}
