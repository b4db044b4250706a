//! A cluster on three brokers, with three replicas of each topic, emits each result once when a broker or a link fails.

use std::net::Ipv4Addr;

use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    sync::watch,
};

use super::{
    Cluster, ONE_AT_A_TIME,
    failures::{survive, until_more_results},
    until_shared,
};
use crate::{
    kafka::broker::{Broker, Topic},
    site::until,
    support::Server,
};

fn addresses(brokers: &[Broker; 3], port_offset: u16) -> String {
    brokers.each_ref().map(|broker| format!("127.0.0.1:{}", broker.port + port_offset)).join(",")
}

/// Stands in front of the broker's proxied listener. While `is_cut`, connections stay open and no byte passes, as when
/// a network drops its packets. Those connections end when the cut does.
async fn proxy(port: u16, is_cut: watch::Receiver<bool>) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port + 3)).await.unwrap();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let mut is_cut = is_cut.clone();
            tokio::spawn(async move {
                let Ok(mut broker) = TcpStream::connect((Ipv4Addr::LOCALHOST, port + 2)).await else { return };
                let _ = (client.set_nodelay(true), broker.set_nodelay(true));
                tokio::select! {
                    biased;
                    _ = is_cut.wait_for(|&is_cut| is_cut) => {}
                    _ = copy_bidirectional(&mut client, &mut broker) => return,
                }
                let _ = is_cut.wait_for(|&is_cut| !is_cut).await;
            });
        }
    });
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn leaders_are_killed_in_turn() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let mut brokers = Broker::three();
    survive(addresses(&brokers, 0), async |cluster, client, _| {
        let coordinator = Topic { name: "__transaction_state".into(), ..cluster.topic("") };
        for topic in [cluster.topic("state"), cluster.topic("catalog"), coordinator] {
            let mut leader = None;
            until(async || {
                leader = topic.settled_leader();
                leader.is_some()
            })
            .await;
            let leader = &mut brokers[leader.unwrap()];
            leader.kill();
            until_more_results(client).await;
            until_more_results(client).await;
            leader.start();
        }
    })
    .await;
}

/// The proxies need threads of their own, since starting a node blocks the test's.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Kafka"]
async fn a_node_is_cut_off_from_kafka_for_a_while() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let brokers = Broker::three();
    let is_cut = watch::Sender::new(false);
    for broker in &brokers {
        proxy(broker.port, is_cut.subscribe()).await;
    }
    survive(addresses(&brokers, 0), async |cluster, client, others| {
        let behind_proxies = Cluster(Topic { brokers: addresses(&brokers, 3), name: cluster.0.name.clone() });
        let node = Server::of(behind_proxies.serve(&[]));
        until_shared(client, 4).await;
        until_more_results(client).await;

        is_cut.send_replace(true);
        until_shared(client, 3).await;
        until(async || !node.is_serving().await).await;
        until_more_results(client).await;

        is_cut.send_replace(false);
        until_shared(client, 4).await;
        until(async || node.is_serving().await).await;
        others.push(node);
    })
    .await;
}
