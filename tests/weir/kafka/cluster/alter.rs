//! ALTER, sinks and pauses in a cluster.

use std::time::Duration;

use fastrand::Rng;
use tokio::time::sleep;
use weir_client::{Code, Error};

use super::{Cluster, ONE_AT_A_TIME, sorted, until_shared};
use crate::{
    changes::{ALTERED_AND_REPLACED, assert_each_plan_keeps_its_results, equivalence::Case, until_delivered},
    kafka::{broker::Topic, until_rows},
    random_input::seeds,
    site::until,
    support::{Server, select},
};

const CLEAN_UP: &str = "DROP QUERY q; DROP STREAM e";

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Kafka"]
async fn each_result_is_that_of_the_sql_in_force() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let (_nodes, [a, b]) = Cluster::new().start(&[]).await;
    for seed in seeds(4) {
        Case::random(seed).check(&a, async |alter| _ = b.execute(alter).await.unwrap()).await;
        a.execute(CLEAN_UP).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Kafka"]
async fn a_kill_during_an_alter_changes_no_result() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let cluster = Cluster::new();
    let (_nodes, [survivor]) = cluster.start(&[]).await;
    for seed in seeds(1) {
        let rng = &mut Rng::with_seed(seed);
        let mut round = 0;
        let alter_through_kill = async |alter: String| {
            round += 1;
            if round % 2 == 0 {
                let victim = Server::of(cluster.serve(&[]));
                until_shared(&survivor, 2).await;
                // First a node dies that only has tasks, and then the node that runs the ALTER.
                let caller = if round == 2 { survivor.clone() } else { victim.client("").await };
                let sql = alter.clone();
                let attempt = tokio::spawn(async move { caller.without_retry().execute(sql).await });
                sleep(Duration::from_millis(rng.u64(..1000))).await;
                drop(victim);
                let _ = attempt.await.unwrap();
            }
            // The ALTER changes nothing if an attempt has taken effect, and must outwait one that was abandoned.
            until(async || match survivor.execute(alter.as_str()).await {
                Err(Error::Status { code: Code::Unavailable, .. }) => false,
                outcome => outcome.map(|_| true).unwrap(),
            })
            .await;
        };
        Case::random(2000 + seed).check(&survivor, alter_through_kill).await;
        survivor.execute(CLEAN_UP).await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn sources_and_sinks_keep_their_positions_through_changes_and_a_restart() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let (input, all, later) = (Topic::new(2).await, Topic::new(1).await, Topic::new(1).await);
    let send = |values: [i32; 2]| input.send(values.map(|v| (v % 2, format!(r#"{{"v": {v}, "w": 100}}"#))));
    let sink = |name: &str, topic: &Topic, start: &str| {
        format!("CREATE SINK {name} FROM q WITH ({}, format = 'csv', start = '{start}');", topic.options())
    };
    let cluster = Cluster::new();
    let (nodes, [a, b]) = cluster.start(&[]).await;
    let sql = format!("CREATE STREAM e (v INT) WITH ({}); CREATE QUERY q AS SELECT v FROM e", input.options());
    a.execute(sql).await.unwrap();
    send([1, 2]);
    until_rows(&b, "SELECT count(*) FROM q", &["2"]).await;
    b.execute(sink("everything", &all, "earliest") + &sink("later", &later, "latest")).await.unwrap();
    let change = "ALTER STREAM e ADD COLUMN w INT; ALTER STREAM e SET ('properties.client.id' = 'other');
                  ALTER QUERY q AS SELECT v + w AS v FROM e; PAUSE SINK later";
    a.execute(change).await.unwrap();
    send([3, 4]);
    until_rows(&b, "SELECT count(*) FROM q", &["4"]).await;
    until(async || all.read().len() == 4).await;
    b.execute("PAUSE STREAM e").await.unwrap();
    send([5, 6]);
    for node in nodes {
        node.terminate();
    }

    let (_nodes, [c]) = cluster.start(&[]).await;
    assert_eq!(select(&c, "SELECT name FROM system.objects WHERE paused").await, ["e", "later"]);
    assert_eq!(select(&c, "SELECT count(*) FROM q").await, ["4"]);
    assert!(later.read().is_empty());
    c.execute("RESUME STREAM e; RESUME SINK later").await.unwrap();
    until_rows(&c, "SELECT count(*) FROM q", &["6"]).await;
    until_delivered(&c).await;
    assert_eq!(sorted(all.read()), ["1", "103", "104", "105", "106", "2"]);
    assert_eq!(sorted(later.read()), ["103", "104", "105", "106"]);
    assert_eq!(select(&c, "SELECT count(*) FROM system.changes WHERE action = 'alter'").await, ["3"]);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn the_plans_of_a_replaced_query_are_known_to_a_new_node() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let cluster = Cluster::new();
    let ([node], [client]) = cluster.start(&[]).await;
    client.execute(ALTERED_AND_REPLACED).await.unwrap();
    assert_each_plan_keeps_its_results(&client).await;
    node.terminate();
    let (_nodes, [client]) = cluster.start(&[]).await;
    assert_each_plan_keeps_its_results(&client).await;
}
