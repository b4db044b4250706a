//! Several `weir serve --cluster` processes as one service.

mod alter;
mod changes;
mod failures;
mod outages;
mod service;
mod sql_files;
mod stored_topics;
mod three_brokers;

use std::process::Command;

use weir_client::Client;

use super::broker::Topic;
use crate::{
    site::until,
    support::{ROOT, Server, select, sorted, weir},
};

const SLOTS: usize = 6;

/// Cluster tests run one at a time: each node sends the broker some hundred requests a second, and a test has several.
static ONE_AT_A_TIME: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

/// The name of a new cluster, with its brokers.
struct Cluster(Topic);

impl Cluster {
    fn new() -> Self {
        Self(Topic::unmade())
    }

    fn serve(&self, arguments: &[&str]) -> Command {
        let cluster = ["serve", "--listen", "127.0.0.1:0", "--cluster", &self.0.name, "--brokers", &self.0.brokers];
        weir(ROOT.as_ref(), &[&cluster, arguments].concat())
    }

    /// Starts all the nodes at once, and waits until they share the slots.
    async fn start<const N: usize>(&self, arguments: &[&str]) -> ([Server; N], [Client; N]) {
        let nodes = std::thread::scope(|scope| {
            [(); N].map(|()| scope.spawn(|| Server::of(self.serve(arguments)))).map(|node| node.join().unwrap())
        });
        let clients = futures::future::join_all(nodes.iter().map(|node| node.client(""))).await;
        until_shared(&clients[0], N).await;
        (nodes, clients.try_into().ok().unwrap())
    }

    /// One of the cluster's own topics.
    fn topic(&self, suffix: &str) -> Topic {
        Topic { brokers: self.0.brokers.clone(), name: format!("weir.{}.{suffix}", self.0.name) }
    }

    /// The names of the streams and the queries that have a topic.
    fn topics(&self) -> Vec<String> {
        let prefix = format!("weir.{}.rows.", self.0.name);
        let name = |(topic, _): &(String, _)| Some(topic.strip_prefix(&prefix)?.split('.').next()?.to_owned());
        let mut names: Vec<String> = self.0.all().iter().filter_map(name).collect();
        names.sort();
        names
    }
}

/// Waits until there are this many nodes, each with its share of the slots.
async fn until_shared(client: &Client, count: usize) {
    let slots = |node: &String| node.split(' ').nth(2).unwrap().parse::<usize>().unwrap();
    until(async || {
        let shares: Vec<usize> = select(client, "SHOW NODES").await.iter().map(slots).collect();
        shares.len() == count
            && shares.iter().sum::<usize>() == SLOTS
            && shares.iter().all(|&share| share >= SLOTS / count)
    })
    .await;
}
