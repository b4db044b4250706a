//! Definitions, partitions and backfills that change while a cluster runs lose no row.

use std::{sync::mpsc::TryRecvError, time::Duration};

use futures::{
    channel::mpsc::{UnboundedSender, unbounded},
    future::join_all,
};
use weir_client::{Acks, Batch, Client, Code, ConnectOptions, IngestOptions, QueryState, Script, Start};

use super::{Cluster, ONE_AT_A_TIME, sorted};
use crate::{
    kafka::{broker::Topic, message, until_rows},
    site::until,
    support::{COUNTS, Server, assert_status, receive, select, send_csv},
};

#[tokio::test]
#[ignore = "needs Kafka"]
async fn partitions_that_are_added_begin_at_the_watermark_of_their_stream() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let topic = Topic::new(1).await;
    let (_nodes, [a, b]) = Cluster::new().start(&[]).await;
    let at = |partition: i32, time: i64| (partition, format!(r#"{{"ts": {time}}}"#));
    a.execute(COUNTS.replace("'s')", &format!("'s', {})", topic.options())).as_str()).await.unwrap();
    topic.send([at(0, 1), at(0, 15)]);
    until_rows(&b, "SELECT * FROM q", &["0 1"]).await;

    topic.grow(2).await;
    topic.send([at(1, 2), at(1, 16), at(1, 25)]);
    until(async || b.stream("e").await.unwrap().accepted == 5).await;
    topic.send([at(0, 26)]);
    until_rows(&b, "SELECT * FROM q", &["0 1", "10 2"]).await;
    assert_eq!(select(&a, "SELECT source, line FROM dropped.q").await, [format!("{}/1 0", topic.name)]);

    // FINISH takes a partition that no node has noticed yet.
    topic.grow(3).await;
    topic.send([at(2, 27)]);
    assert_eq!(select(&a, "FINISH STREAM e; SELECT * FROM q").await, ["0 1", "10 2", "20 3"]);
    assert_eq!(b.stream("e").await.unwrap().partitions, 3);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn no_row_falls_between_a_query_and_its_replacement() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let topic = Topic::new(3).await;
    let (_nodes, [a, b]) = Cluster::new().start(&[]).await;
    let sink = Topic::new(1).await;
    let with = format!("WITH ({}, format = 'csv')", sink.options());
    let query = |round: usize| format!("CREATE OR REPLACE QUERY q {with} AS SELECT v FROM e WHERE v <> -1 - {round}");
    a.execute(format!("CREATE STREAM e (v INT) WITH ({}); {}", topic.options(), query(0)).as_str()).await.unwrap();
    let mut subscription = b.subscribe("q", Start::Earliest).await.unwrap();

    // The producer stops when this channel closes, which it also does if the test fails.
    let (keep_sending, is_sending) = std::sync::mpsc::channel::<()>();
    let producer = std::thread::spawn(move || {
        let mut count = 0;
        while is_sending.try_recv() == Err(TryRecvError::Empty) {
            topic.send((count..count + 30).map(|value| (value % 3, format!(r#"{{"v": {value}}}"#))));
            count += 30;
        }
        count
    });
    for round in 1..4 {
        // Both nodes replace it at once.
        let [first, second] = [2 * round, 2 * round + 1].map(query);
        assert_eq!(join_all([message(&a, &first), message(&b, &second)]).await, ["replaced query q"; 2]);
    }
    drop(keep_sending);
    let count = producer.join().unwrap();
    a.execute("FINISH STREAM e").await.unwrap();
    let expected = sorted((0..count).map(|value| value.to_string()).collect());
    let results = sorted(receive(&mut subscription, usize::MAX).await);
    assert!(results == expected, "{} of {count} rows came out", results.len());
    until(async || b.query("q").await.unwrap().state() == QueryState::Finished).await;
    assert!(sorted(sink.read()) == expected);
}

/// Opens a backfill without a producer id, and sends one row.
async fn begin_backfill(node: &Server, time: i64) -> (UnboundedSender<Batch>, Acks) {
    // A client that retries makes up an id.
    let client =
        Client::connect_with(&node.url, ConnectOptions::default().retry_timeout(Duration::ZERO)).await.unwrap();
    let (batches, waiting) = unbounded();
    let mut acks = client.ingest("e", IngestOptions::default().backfill(true), waiting).await.unwrap();
    batches.unbounded_send(Batch::csv(format!("ts,v\n{time},1\n"))).unwrap();
    acks.next().await.unwrap();
    (batches, acks)
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn each_backfill_has_a_hold_of_its_own() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let (nodes, [a, b]) = Cluster::new().start(&[]).await;
    a.execute(COUNTS).await.unwrap();
    let first = begin_backfill(&nodes[0], 45).await;
    let second = begin_backfill(&nodes[1], 46).await;
    for ((batches, mut acks), time) in [(first, 15), (second, 5)] {
        batches.unbounded_send(Batch::csv(format!("{time},1\n"))).unwrap();
        drop(batches);
        while acks.next().await.unwrap().is_some() {}
    }
    assert_eq!(select(&a, "SELECT * FROM q").await, ["0 1", "10 1"]);
    assert_eq!(a.query("q").await.unwrap().late, 0);

    // A backfill that breaks off ends its hold, and its rows do not move the watermark.
    let (batches, mut acks) = begin_backfill(&nodes[0], 500).await;
    batches.unbounded_send(Batch::csv("v\n1\n").source("other", true)).unwrap();
    assert_status(acks.next().await, Code::InvalidArgument, "no column ts");
    until(async || !b.query("q").await.unwrap().detail.contains("backfill")).await;
    send_csv(&b, 0, "ts,v\n55,1\n").await;
    assert_eq!(b.stream("e").await.unwrap().watermark, Some(55_000_000));
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn static_tables_with_one_path_keep_their_own_rows() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let (_nodes, [a, b]) = Cluster::new().start(&[]).await;
    let table = |name: &str, order: &str| {
        format!("CREATE TABLE {name} (day DATE) WITH (connector = 'file', path = 'days.csv', date_order = '{order}');")
    };
    let script = Script::default().source("", table("european", "dmy") + &table("american", "mdy"));
    a.execute(script.file("days.csv", "day\n01/02/2024\n")).await.unwrap();
    for client in [&a, &b] {
        assert_eq!(select(client, "SELECT * FROM european").await, ["2024-02-01"]);
        assert_eq!(select(client, "SELECT * FROM american").await, ["2024-01-02"]);
    }
}
