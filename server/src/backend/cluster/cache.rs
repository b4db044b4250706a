//! The metadata cache: a thread that follows the catalog topic and the status topic, and publishes a view of them.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use futures::executor::block_on;
use parking_lot::Mutex;
use prost::Message;
use rdkafka::Offset;
use tokio::sync::watch;

use super::{
    chunks::Assembler,
    daemon::{Daemon, Stop},
    definitions::Definitions,
    format::Manifest,
    kafka::Kafka,
    poller::Pollers,
    view::View,
};
use crate::{
    connector::{
        PartitionReader,
        kafka::{PartitionConsumer, TopicPartition},
    },
    error::{Error, Result},
    runtime::Resources,
};

const PARK_TIME: Duration = Duration::from_millis(100);
/// An idle topic looks like a broker that is unavailable, so the broker is asked this often.
const PROBE_PERIOD: Duration = Duration::from_secs(1);

pub(super) struct MetadataCache {
    pub(super) views: watch::Sender<View>,
    /// The definitions that this node last tried to publish. If they come back, they need not be planned again.
    pub(super) drafted: Mutex<Option<Arc<Definitions>>>,
    /// Why this node is not in the consumer group, if it has been kept out for long.
    pub(super) group_error: Mutex<Option<String>>,
}

impl MetadataCache {
    pub(super) fn start(kafka: Arc<Kafka>, resources: Resources) -> Result<(Arc<Self>, Daemon)> {
        let cache = Arc::new(Self {
            views: watch::Sender::new(View::new(kafka.slots)),
            drafted: Mutex::default(),
            group_error: Mutex::default(),
        });
        let this = Arc::clone(&cache);
        let mut pollers = Pollers::default();
        let session = move |stop: &Stop| {
            let outcome = this.follow(&kafka, &mut pollers, &resources, stop);
            outcome.inspect_err(|error| this.views.send_modify(|view| view.last_error = Some(error.to_string())))
        };
        Ok((cache, Daemon::spawn("metadata".into(), session)?))
    }

    pub(super) fn view(&self) -> View {
        self.views.borrow().clone()
    }

    /// Returns the partitions that the cache follows: the status of each slot, and then the catalog.
    pub(super) fn partitions(kafka: &Kafka) -> Vec<TopicPartition> {
        let statuses = (0..kafka.slots).map(|slot| kafka.topics.status(slot));
        statuses.chain([kafka.topics.catalog()]).collect()
    }

    fn follow(&self, kafka: &Arc<Kafka>, pollers: &mut Pollers, resources: &Resources, stop: &Stop) -> Result<()> {
        let partitions = Self::partitions(kafka);
        let firsts = kafka.committed.bounds_of(&partitions, Offset::Beginning)?;
        let ends = kafka.committed.bounds_of(&partitions, Offset::End)?;
        let mut followers = Vec::new();
        for (partition, (first, end)) in partitions.iter().zip(firsts.into_iter().zip(ends)) {
            let consumer = PartitionConsumer::follow(&kafka.config, partition, end)?;
            followers.push(Follower { consumer, assembler: Assembler::default(), backlog: Some((first, end)) });
        }
        let mut probed = Instant::now();
        while !stop.is_due() {
            let mut view = self.view();
            for (follower, status) in followers.iter_mut().zip(&mut view.statuses) {
                if let Some(newest) = follower.newest()? {
                    *status = Arc::new(newest);
                }
            }
            if let Some(manifest) = followers[kafka.slots].newest::<Manifest>()? {
                tracing::debug!(version = manifest.version, "read a manifest");
                view.definitions = self.plan(&view, manifest, resources)?;
                view.polls = pollers.keep_for(&view.definitions, kafka, resources)?.into();
            }
            let positions: Vec<i64> = followers.iter().map(|follower| follower.consumer.position()).collect();
            if positions != view.positions || view.last_error.is_some() {
                view.summarize();
                let logs = view.logs.after(&view, kafka)?;
                self.views.send_replace(View { logs, positions, last_error: None, ..view });
            } else {
                thread::park_timeout(PARK_TIME);
            }
            if probed.elapsed() >= PROBE_PERIOD {
                kafka.committed.bounds_of(&[kafka.topics.catalog()], Offset::End)?;
                probed = Instant::now();
            }
        }
        Ok(())
    }

    fn plan(&self, view: &View, manifest: Manifest, resources: &Resources) -> Result<Arc<Definitions>> {
        if let Some(drafted) = self.drafted.lock().take_if(|drafted| drafted.manifest == manifest) {
            return Ok(drafted);
        }
        let before = Arc::clone(&view.definitions);
        let slots = view.statuses.len();
        block_on(resources.workers.run(move || before.after(manifest, slots).map(Arc::new)))
    }
}

/// Follows a compacted partition, in which each message replaces the one before.
struct Follower {
    consumer: PartitionConsumer,
    assembler: Assembler,
    /// The offsets of what the partition had at the start, until the last message among them has been read.
    backlog: Option<(i64, i64)>,
}

impl Follower {
    fn newest<M: Message + Default>(&mut self) -> Result<Option<M>> {
        let mut newest = match self.backlog.take() {
            Some(bounds) => self.consumer.last_message(bounds)?,
            None => None,
        };
        for (offset, chunk) in self.consumer.poll_chunks(i64::MAX, Duration::ZERO)? {
            newest = self.assembler.add(offset, chunk)?.or(newest);
        }
        if self.consumer.is_lost() {
            return Err(Error::Cluster("a topic of the cluster has lost messages".into()));
        }
        Ok(newest)
    }
}
