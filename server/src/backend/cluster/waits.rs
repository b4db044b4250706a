//! Waiting until the metadata cache shows what a call needs. This is how a node hears of the others' work.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use rdkafka::Offset;
use tokio::time::timeout;
use weir_engine::END_OF_TIME;

use super::{
    Cluster,
    cache::MetadataCache,
    definitions::{Entry, NOT_CREATED},
    format::SplitId,
    kafka::Kafka,
    view::View,
};
use crate::{
    base::blocking,
    connector::kafka::TopicPartition,
    error::{Error, Result},
    storage::Channel,
};

/// A wait for the cluster fails after this long, which is several times what a failover takes.
pub(super) const TIMEOUT: Duration = Duration::from_secs(60);

/// A partition that a slot must have read to its end: its part of the shuffle topic, or the partition of a `split`.
struct Goal {
    partition: TopicPartition,
    slot: usize,
    split: Option<SplitId>,
}

impl Goal {
    fn position(&self, view: &View) -> i64 {
        let Some(id) = self.split else { return view.statuses[self.slot].shuffle_offset };
        // A split that has ended or is gone needs to read no more.
        let split = view.find_split((id, self.slot)).filter(|split| split.watermark != END_OF_TIME);
        split.map_or(i64::MAX, |split| split.offset)
    }
}

impl Cluster {
    /// Makes a blocking call to the cluster's brokers.
    pub(super) async fn with_kafka<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Kafka) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let kafka = Arc::clone(&self.kafka);
        // Clients retry after an error of the cluster, and not after one of a connector.
        let outcome = blocking(move || call(&kafka)).await;
        outcome.map_err(|error| if let Error::Connector(cause) = error { Error::Cluster(cause) } else { error })
    }

    /// Returns the first view that `holds`. Otherwise the error says that the cluster did not do `what`.
    pub(super) async fn wait_for(&self, what: &str, mut holds: impl FnMut(&View) -> bool) -> Result<View> {
        let mut views = self.cache.views.subscribe();
        let found = timeout(TIMEOUT, async { views.wait_for(|view| holds(view)).await.map(|view| view.clone()) }).await;
        found.ok().and_then(Result::ok).ok_or_else(|| {
            let cause = self.cache.view().last_error.unwrap_or("SHOW NODES and the nodes' logs tell why".into());
            Error::Cluster(format!("the cluster did not {what} within {} s: {cause}", TIMEOUT.as_secs()))
        })
    }

    /// Returns a view with all that any node had seen before this call.
    pub(super) async fn fresh_view(&self) -> Result<View> {
        let working = |view: View| view.last_error.clone().map_or(Ok(view), |cause| Err(Error::Cluster(cause)));
        working(self.cache.view())?;
        let ask = |kafka: &Kafka| kafka.committed.bounds_of(&MetadataCache::partitions(kafka), Offset::End);
        let ends = self.with_kafka(ask).await?;
        let has_read = |view: &View| {
            view.positions.len() == ends.len() && view.positions.iter().zip(&ends).all(|(at, end)| at >= end)
        };
        working(self.wait_for("answer", |view| has_read(view) || view.last_error.is_some()).await?)
    }

    /// Waits until all that follows from the rows acknowledged so far has reached the logs of `entries`.
    ///
    /// Each round waits for the slots to read all that was sent to them, which takes those rows one hop further.
    pub(super) async fn catch_up(&self, entries: &[Arc<Entry>]) -> Result<()> {
        let hops = |entry: &Arc<Entry>| entry.upstream().iter().map(|entry| entry.fragment_count().max(1)).sum();
        let Some(rounds): Option<usize> = entries.iter().map(hops).max() else { return Ok(()) };
        let mut goals = Vec::new();
        for slot in 0..self.kafka.slots {
            goals.push(Goal { partition: self.kafka.topics.shuffle(slot), slot, split: None });
        }
        let definitions = self.fresh_view().await?.definitions;
        let mut involved = BTreeSet::new();
        let mut standing = BTreeSet::new();
        for reader in entries.iter().flat_map(Entry::upstream).filter(|reader| involved.insert(reader.revision())) {
            // A paused query stays where it is, and so does its successor.
            if definitions.get(reader.id).is_some_and(|query| query.is_paused()) {
                standing.insert(reader.revision());
                continue;
            }
            let is_running_query = |source: &&Arc<Entry>| source.query().is_some() && source.id != NOT_CREATED;
            for source in reader.sources.iter().filter(|_| reader.query().is_some()).filter(is_running_query) {
                let split = Some(SplitId { source: source.id, partition: 0, reader: reader.revision() });
                goals.push(Goal { partition: source.log_partition(Channel::Rows), slot: reader.state.home, split });
            }
        }
        let partitions = Vec::from_iter(BTreeSet::from_iter(goals.iter().map(|goal| goal.partition.clone())));

        // A query that begins with a stream's retained rows reads them through splits of its own, until it has caught up.
        let is_replaying = |view: &View| {
            let is_stream = |id| view.definitions.get(id).is_some_and(|source| source.stream().is_some());
            let mut splits = view.statuses.iter().flat_map(|status| &status.splits);
            let moves = |reader| involved.contains(reader) && !standing.contains(reader);
            splits.any(|split| moves(&split.id.reader) && is_stream(split.id.source))
        };
        let mut view = self.wait_for("catch up", |view| !is_replaying(view)).await?;
        for _ in 0..rounds {
            let asked = partitions.clone();
            let ends = self.with_kafka(move |kafka| kafka.written.bounds_of(&asked, Offset::End)).await?;
            let end_of = |goal: &Goal| partitions.binary_search(&goal.partition).map_or(0, |index| ends[index]);
            let has_read = |view: &View| {
                let mut tasks = view.statuses.iter().flat_map(|status| &status.tasks);
                goals.iter().all(|goal| goal.position(view) >= end_of(goal))
                    && !tasks.any(|task| involved.contains(&task.id.query) && !task.backlog.is_empty())
            };
            if has_read(&view) {
                break;
            }
            view = self.wait_for("catch up", has_read).await?;
        }
        Ok(())
    }
}
