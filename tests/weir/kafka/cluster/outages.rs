//! Queries, topics and groups that could take a cluster down.

use std::process::{Command, Stdio};

use rdkafka::consumer::{BaseConsumer, Consumer};
use weir_client::{QueryState, Start};

use super::{Cluster, ONE_AT_A_TIME};
use crate::{
    kafka::{
        broker::{Topic, WAIT},
        until_rows,
    },
    outages::{ENDLESS_WINDOW, FLOODS, STREAMS},
    site::until,
    support::{COUNTS, Server, finish, own_build, receive, select},
};

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_flood_comes_in_steps_and_a_long_step_can_be_dropped() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let (_nodes, [client]) = Cluster::new().start(&[]).await;
    for sql in [FLOODS[0], FLOODS[1], ENDLESS_WINDOW] {
        // An INSERT must fit in one message.
        let script = format!("{STREAMS}{sql}").replace("(60000)", "(30000)").replace("(200000)", "(30000)");
        let caller = client.clone();
        // The last statement's acknowledgement can be among what the query holds up.
        let script = tokio::spawn(async move { caller.execute(script).await });
        until(async || client.stream("e").await.is_ok_and(|stream| stream.accepted > 0)).await;
        if sql == ENDLESS_WINDOW {
            let _ = script.await;
        } else {
            receive(&mut client.subscribe("q", Start::Earliest).await.unwrap(), 1).await;
        }
        client.execute("DROP QUERY q; DROP STREAM e").await.unwrap();
        assert_eq!(select(&client, "INSERT INTO other VALUES (7); SELECT max(x) FROM copy").await, ["7"]);
    }
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_task_s_backlog_moves_with_its_slot() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let cluster = Cluster::new();
    let (nodes, [client]) = cluster.start(&[]).await;
    client.execute(format!("{STREAMS}{}", FLOODS[1].replace("60000", "1500"))).await.unwrap();
    receive(&mut client.subscribe("q", Start::Earliest).await.unwrap(), 1).await;
    drop(nodes);

    let (_nodes, [client]) = cluster.start(&[]).await;
    let count = 1500 * 1500;
    let expected = format!("{count} {}", (0..count).map(|n| n * n).sum::<u64>());
    assert_eq!(select(&client, "SELECT count(*), sum(n * n) FROM (SELECT v * 1500 + w AS n FROM q)").await, [expected]);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_definition_that_a_node_cannot_plan_faults_alone() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let cluster = Cluster::new();
    let folder = tempfile::tempdir().unwrap();
    let mut own = Command::new(own_build(folder.path()));
    own.args(cluster.serve(&[]).get_args()).stderr(Stdio::piped());
    let node = Server::of(own);
    let query = "SELECT mdigest_quantile(v, 0.5) FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_end";
    node.client(&format!("{COUNTS} CREATE QUERY own AS {query}; INSERT INTO e VALUES (1, 1)")).await;
    node.terminate();

    let (_nodes, [client]) = cluster.start(&[]).await;
    assert_eq!(client.query("own").await.unwrap().state(), QueryState::Faulted);
    client.execute("INSERT INTO e VALUES (11, 1); DROP QUERY own").await.unwrap();
    until_rows(&client, "SELECT * FROM q", &["0 1"]).await;
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn topics_that_would_lose_data_are_refused() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let cluster = Cluster::new();
    let refuses = |arguments: &[&str], why| _ = finish(cluster.serve(arguments).spawn().unwrap(), "").says(1, why);
    refuses(&["--replication-factor", "3"], "eplication factor");
    let catalog = cluster.topic("catalog");
    catalog.make(1).await;
    refuses(&[], "has cleanup.policy=delete, and needs cleanup.policy=compact");

    catalog.set(&[("cleanup.policy", "compact")]).await;
    let ([node], [client]) = cluster.start(&[]).await;
    assert!(node.has_logged("has one replica"));
    client.execute(COUNTS).await.unwrap();
    node.terminate();
    catalog.delete().await;
    until(async || catalog.all().iter().all(|(name, _)| *name != catalog.name)).await;
    refuses(&[], "has lost the definitions");
    assert_eq!(cluster.topics(), ["e", "q"]);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn segments_suit_hosted_brokers_and_commit_markers_expire() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let cluster = Cluster::new();
    let (_nodes, [client]) = cluster.start(&[]).await;
    client.execute(COUNTS.replace("'s')", "'s', retention_size = '1 MiB')")).await.unwrap();
    client.execute("ALTER QUERY q SET (retention_size = '1 MiB')").await.unwrap();
    let prefix = cluster.topic("").name;
    let suffixes =
        Vec::from_iter(cluster.0.all().iter().filter_map(|(name, _)| name.strip_prefix(&prefix).map(String::from)));
    assert_eq!(suffixes.iter().filter(|suffix| suffix.starts_with("rows.")).count(), 2);
    for suffix in suffixes {
        assert!(cluster.topic(&suffix).setting("segment.bytes").await >= 50 << 20, "{suffix}");
    }
    // A slot's start reads the markers of the open segment, and those that compaction has kept.
    for topic in ["catalog", "status", "state"].map(|suffix| cluster.topic(suffix)) {
        let kept = topic.setting("segment.ms").await + topic.setting("delete.retention.ms").await;
        assert!(kept <= 2 * 3_600_000, "{} keeps markers for {kept} ms", topic.name);
    }
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_node_that_cannot_join_its_group_says_so_and_is_not_ready() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let cluster = Cluster::new();
    cluster.0.make(1).await;
    // A group admits no member that lacks the assignor of those it has.
    let mut config = cluster.0.config();
    let stranger: BaseConsumer = config.set("group.id", format!("weir.{}", cluster.0.name)).create().unwrap();
    stranger.subscribe(&[&cluster.0.name]).unwrap();
    while stranger.assignment().unwrap().count() == 0 {
        stranger.poll(WAIT / 600);
    }
    let node = Server::of(cluster.serve(&[]));
    until(async || node.has_logged("cannot join the group")).await;
    // The health service polls for readiness, so it can change after the line is logged.
    until(async || !node.is_serving().await).await;
    drop(stranger);
    until(async || node.is_serving().await).await;
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_sink_drops_what_its_topic_refuses() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let topic = Topic::new(1).await;
    topic.set(&[("cleanup.policy", "compact")]).await;
    let (_nodes, [client]) = Cluster::new().start(&[]).await;
    let sink = format!("{}, key = 'k', format = 'csv', on_error = 'drop'", topic.options());
    let sql = format!(
        "CREATE STREAM e (k TEXT); CREATE QUERY q WITH ({sink}) AS SELECT * FROM e;
         INSERT INTO e VALUES ('a'), (NULL), ('c'); FINISH STREAM e"
    );
    client.execute(sql).await.unwrap();
    until(async || topic.read() == ["a=a", "c=c"]).await;
    assert_eq!(select(&client, "SELECT kind, line FROM dropped.q").await, ["undelivered 1"]);
}
