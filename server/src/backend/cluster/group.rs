//! A node as a member of the consumer group: it runs the slots that the group assigns to it.
//!
//! The group only decides who tries. What keeps two nodes from both committing is the slot's transactional id.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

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
    while !stop.is_due() {
        if let (Some(Err(_)), Some((_, why))) = (consumer.poll(POLL), consumer.client().fatal_error()) {
            return Err(Error::Cluster(format!("cannot stay in the group {}: {why}", kafka.topics.prefix)));
        }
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
