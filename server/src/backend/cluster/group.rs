//! A node as a member of the consumer group: it runs the slots that the group assigns to it.
//!
//! The group only decides who tries. What keeps two nodes from both committing is the slot's transactional id.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{executor::block_on, future::join_all};
use rdkafka::consumer::{BaseConsumer, Consumer};

use super::{
    cache::MetadataCache,
    daemon::{Daemon, Stop},
    kafka::Kafka,
    slot,
};
use crate::{
    connector::kafka::{LastError, TIMEOUT, failed},
    error::{Error, Result},
    runtime::Resources,
};

/// This is the shortest session timeout that brokers allow by default.
const SESSION_TIMEOUT_MS: &str = "6000";
const POLL: Duration = Duration::from_millis(50);
/// A node without slots asks this often whether it is in the group. It may only be standing by.
const MEMBERSHIP_PERIOD: Duration = Duration::from_secs(2);
/// A rebalance can wait for the session of a dead node, so a node counts as kept out only after this long.
const JOIN_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) fn join(kafka: Arc<Kafka>, cache: Arc<MetadataCache>, resources: Resources) -> Result<Daemon> {
    Daemon::spawn("group".into(), move |stop| session(&kafka, &cache, &resources, stop))
}

fn session(kafka: &Arc<Kafka>, cache: &Arc<MetadataCache>, resources: &Resources, stop: &Stop) -> Result<()> {
    let mut config = kafka.config.clone();
    config.set("client.id", &kafka.node).set("enable.auto.commit", "false");
    // A slot that stays with its node keeps running through a rebalance.
    config.set("partition.assignment.strategy", "cooperative-sticky");
    config.set("session.timeout.ms", SESSION_TIMEOUT_MS).set("heartbeat.interval.ms", "500");
    let consumer: BaseConsumer<_> =
        config.create_with_context(LastError::default()).map_err(failed("make a Kafka client"))?;
    consumer.subscribe(&[&kafka.topics.slots()]).map_err(failed("join the group"))?;

    let mut running = BTreeMap::new();
    let mut membership = Membership { confirmed_at: Instant::now(), asked_at: Instant::now(), refusal: None };
    while !stop.is_due() {
        if let Some(Err(error)) = consumer.poll(POLL) {
            if let Some((_, why)) = consumer.client().fatal_error() {
                return Err(Error::Cluster(format!("cannot stay in the group {}: {why}", kafka.topics.prefix)));
            }
            membership.refusal = Some(error.to_string());
        }
        membership.check(!running.is_empty(), kafka, cache);
        let assignment = consumer.assignment().map_err(failed("get the slots"))?;
        let assigned: Vec<usize> = assignment.elements().iter().map(|element| element.partition() as usize).collect();
        let before: Vec<usize> = running.keys().copied().collect();
        running.retain(|slot, _| assigned.contains(slot));
        for slot in assigned.into_iter().filter(|slot| *slot < kafka.slots && !before.contains(slot)) {
            running.insert(slot, slot::start(slot, Arc::clone(kafka), Arc::clone(cache), resources.clone())?);
        }
        if !running.keys().eq(&before) {
            tracing::info!(node = kafka.node, "runs the slots {:?}", running.keys());
        }
    }
    block_on(join_all(running.into_values().map(Daemon::stop)));
    Ok(())
}

/// What a node knows of its place in the group.
struct Membership {
    confirmed_at: Instant,
    asked_at: Instant,
    /// The last error of the node's consumer.
    refusal: Option<String>,
}

impl Membership {
    /// Keeps [`MetadataCache::group_error`] up to date.
    fn check(&mut self, has_slots: bool, kafka: &Kafka, cache: &MetadataCache) {
        if !has_slots && self.asked_at.elapsed() < MEMBERSHIP_PERIOD {
            return;
        }
        self.asked_at = Instant::now();
        if has_slots || members(kafka).is_ok_and(|members| members.iter().any(|(name, _)| *name == kafka.node)) {
            self.confirmed_at = Instant::now();
            self.refusal = None;
            *cache.group_error.lock() = None;
        } else if self.refusal.is_some() || self.confirmed_at.elapsed() >= JOIN_TIMEOUT {
            let why = self.refusal.as_deref().unwrap_or("the group's coordinator does not answer");
            let error = format!("this node cannot join the group {}, and so runs no slots: {why}", kafka.topics.prefix);
            if cache.group_error.lock().replace(error.clone()).as_ref() != Some(&error) {
                tracing::error!("{error}");
            }
        }
    }
}

/// Returns the name and the host of each node, as the broker knows them.
pub(super) fn members(kafka: &Kafka) -> Result<Vec<(String, String)>> {
    let groups = kafka
        .committed
        .consumer
        .fetch_group_list(Some(&kafka.topics.prefix), TIMEOUT)
        .map_err(|error| kafka.committed.unreachable(error))?;
    let members = groups.groups().iter().flat_map(|group| group.members());
    let mut nodes: Vec<_> = members
        .map(|member| (member.client_id().into(), member.client_host().trim_start_matches('/').into()))
        .collect();
    nodes.sort();
    Ok(nodes)
}
