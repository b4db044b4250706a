//! Any node takes any call.

use std::fs;

use tempfile::TempDir;
use weir_client::{Batch, Code, Event, IngestOptions, Start};

use super::{Cluster, ONE_AT_A_TIME, sorted};
use crate::{
    detail::{check_far_ahead_row, check_idle_partitions, check_reasons_for_no_result},
    kafka::{broker::Topic, message, source::pairs, until_rows, until_shown},
    site::until,
    support::{COUNTS, assert_status, finish, receive, select, send, send_csv, unused_address},
};

#[tokio::test]
#[ignore = "needs Kafka"]
async fn nodes_with_the_same_file_are_one_service_and_drop_cleans_up() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let cluster = Cluster::new();
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("counts.sql");
    fs::write(&file, COUNTS).unwrap();
    let (nodes, [a, b, c]) = cluster.start(&[file.to_str().unwrap()]).await;
    let mut subscription = c.subscribe("q", Start::Earliest).await.unwrap();
    send_csv(&a, 0, "ts,v\n1,1\n2,1\n").await;
    send_csv(&b, 0, "ts,v\n11,1\n25,1\n").await;
    assert_eq!(receive(&mut subscription, 2).await, ["0 2", "10 1"]);
    assert_eq!(receive(&mut a.subscribe("q", Start::Offset(1)).await.unwrap(), 1).await, ["10 1"]);
    assert_status(b.subscribe("q", Start::Offset(3)).await, Code::OutOfRange, "the next will be 2");

    let tasks = select(&b, "SHOW TASKS").await;
    assert_eq!(Vec::from_iter(tasks.iter().map(|task| &task[..5])), ["q 1 0", "q 2 0"]);
    assert!(select(&b, "EXPLAIN q").await.contains(&"stage 2: one task".into()));
    nodes[0].run(folder.path(), &["savepoint", "copy"]).says(1, "a cluster has no savepoints");
    assert_status(a.execute("CREATE QUERY q AS SELECT * FROM e").await, Code::AlreadyExists, "different definition");

    // Offsets go on through a replacement, and past a DROP.
    assert_eq!(
        message(&b, "CREATE OR REPLACE QUERY q AS SELECT v FROM e").await,
        "replaced query q; that discarded its open windows, which ALTER would keep"
    );
    send_csv(&a, 0, "ts,v\n30,7\n").await;
    assert_eq!(receive(&mut subscription, 1).await, ["7"]);
    assert_eq!(receive(&mut b.subscribe("q", Start::Offset(1)).await.unwrap(), 2).await, ["10 1", "7"]);
    assert_eq!(cluster.topics(), ["e", "q", "q"]);
    a.execute("DROP QUERY q").await.unwrap();
    assert_status(
        async {
            while subscription.next().await?.is_some() {}
            Ok(())
        }
        .await,
        Code::NotFound,
        "q was dropped",
    );
    until(async || cluster.topics() == ["e"]).await;

    b.execute("CREATE QUERY q WITH (start = 'earliest') AS SELECT to_unixtime(ts) FROM e").await.unwrap();
    send_csv(&c, 0, "ts,v\n31,1\n").await;
    assert_eq!(select(&a, "SELECT * FROM q").await, ["1", "2", "11", "25", "30", "31"]);
    assert_eq!(c.query("q").await.unwrap().earliest_offset, 3);
    c.execute("DROP QUERY q; DROP STREAM e").await.unwrap();
    until(async || cluster.topics().is_empty()).await;
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_batch_that_is_sent_again_to_another_node_counts_once() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let (_nodes, [a, b]) = Cluster::new().start(&[]).await;
    a.execute(COUNTS).await.unwrap();
    let batches = |count| ["ts,v\n1,1\nbad,1\n", "2,1\n", "3,1\n"].into_iter().take(count).map(Batch::csv).collect();
    send(&a, IngestOptions::default().producer("p", 1), batches(2)).await.unwrap();
    send(&b, IngestOptions::default().producer("p", 1), batches(3)).await.unwrap();

    // A backfill holds the watermark, whoever else sends rows meanwhile.
    let (unsorted, waiting) = futures::channel::mpsc::unbounded();
    let mut acks = b.ingest("e", IngestOptions::default().backfill(true), waiting).await.unwrap();
    unsorted.unbounded_send(Batch::csv("ts,v\n45,1\n")).unwrap();
    acks.next().await.unwrap();
    a.execute("INSERT INTO e VALUES (46, 1)").await.unwrap();
    unsorted.unbounded_send(Batch::csv("15,1\n")).unwrap();
    drop(unsorted);
    while acks.next().await.unwrap().is_some() {}
    assert_eq!(select(&a, "SELECT * FROM q").await, ["0 3", "10 1"]);
    assert_eq!(select(&b, "SELECT line, value FROM dropped.e").await, ["3 bad"]);
    a.execute("FINISH STREAM e").await.unwrap();
    assert_status(b.execute("INSERT INTO e VALUES (50, 1)").await, Code::FailedPrecondition, "is finished");
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn state_and_results_past_the_message_limit_come_back_from_kafka_alone() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let cluster = Cluster::new();
    let (nodes, [client]) = cluster.start(&[]).await;
    let sql = "CREATE STREAM e (ts TIMESTAMP, v TEXT, WATERMARK FOR ts AS ts) WITH (epoch_unit = 's');
               CREATE QUERY q AS SELECT string_agg(v, '' ORDER BY ts) AS text FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_start";
    client.execute(sql).await.unwrap();
    // Random text stays large when it is compressed.
    let mut rng = fastrand::Rng::with_seed(1);
    let values: Vec<String> = (0..300).map(|_| (0..10_000).map(|_| rng.alphanumeric()).collect()).collect();
    let rows: String = values.iter().enumerate().map(|(time, value)| format!("{time},{value}\n")).collect();
    send_csv(&client, 0, &format!("ts,v\n{rows}")).await;
    let too_large =
        send(&client, IngestOptions::default(), vec![Batch::csv(format!("ts,v\n999,{}\n", "x".repeat(1 << 20)))]);
    assert_status(too_large.await, Code::InvalidArgument, "a cluster takes 980000 at most");
    drop(nodes);

    let (_nodes, [client]) = cluster.start(&[]).await;
    assert!(select(&client, "FINISH STREAM e; SELECT * FROM q").await == [values.concat()]);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn timeouts_move_the_partitions_of_all_slots() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let topic = Topic::new(3).await;
    let (_nodes, [a, b]) = Cluster::new().start(&[]).await;
    let with = |options: &str| COUNTS.replace("'s')", &format!("'s', {options})"));

    topic.send([(0, r#"{"ts": 1}"#), (1, r#"{"ts": 2}"#), (0, r#"{"ts": 25}"#)]);
    a.execute(with(&format!("{}, partition_idle_timeout = '300 milliseconds'", topic.options())).as_str())
        .await
        .unwrap();
    until_rows(&b, "SELECT * FROM q", &["0 2"]).await;
    until(async || b.query("q").await.unwrap().watermark == Some(25_000_000)).await;
    topic.send([(2, r#"{"ts": 3}"#)]);
    until_rows(&b, "SELECT source, line FROM dropped.q", &[&format!("{}/2 0", topic.name)]).await;
    until(async || topic.committed("weir-e").to_raw() == Some(2)).await;

    a.execute(
        format!("DROP QUERY q; DROP STREAM e; {}", with("partitions = 2, idle_timeout = '300 milliseconds'")).as_str(),
    )
    .await
    .unwrap();
    send_csv(&a, 0, "ts,v\n9,1\n").await;
    send_csv(&b, 1, "ts,v\n19,1\n9,1\n").await;
    until_rows(&b, "SELECT * FROM q", &["0 1"]).await;
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn offsets_that_kafka_deleted_are_accounted_for() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let topic = Topic::new(1).await;
    let (_nodes, [client]) = Cluster::new().start(&[]).await;
    client
        .execute(
            format!(
                "CREATE STREAM e (v INT, ts AS to_timestamp(v), WATERMARK FOR ts AS ts) WITH ({})",
                topic.options()
            )
            .as_str(),
        )
        .await
        .unwrap();
    topic.send((0..5).map(|value| (0, format!(r#"{{"v": {value}}}"#))));
    topic.delete_before(3).await;
    // The stream must not begin to read its topic for this statement.
    client.execute("ADVANCE STREAM e TO TIMESTAMP '1970-01-01'").await.unwrap();
    let mut subscription = client.subscribe("dropped.e", Start::Earliest).await.unwrap();
    assert_eq!(
        sorted(select(&client, "CREATE QUERY q AS SELECT v FROM e; FINISH STREAM e; SELECT * FROM q").await),
        ["3", "4"]
    );
    until_shown(&client, "SHOW STREAMS", "Kafka deleted 3 offsets before they were read").await;
    assert!(matches!(subscription.next().await.unwrap(), Some(Event::Rows { rows, .. }) if rows.num_rows() == 1));
    assert_eq!(receive(&mut subscription, 1).await, [""; 0]);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_topic_that_was_made_again_is_not_read_and_its_query_can_be_dropped() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let topic = Topic::new(1).await;
    let (_nodes, [client]) = Cluster::new().start(&[]).await;
    let sql = format!("CREATE STREAM e (v INT) WITH ({}); CREATE QUERY q AS SELECT * FROM e", topic.options());
    client.execute(sql.as_str()).await.unwrap();
    topic.send([(0, r#"{"v": 1}"#), (0, r#"{"v": 2}"#)]);
    until_rows(&client, "SELECT * FROM q", &["1", "2"]).await;
    topic.delete().await;
    until(async || topic.all().iter().all(|(name, _)| *name != topic.name)).await;
    topic.make(1).await;
    until_shown(&client, "SHOW STREAMS", "replace the stream").await;
    topic.send([(0, r#"{"v": 3}"#); 3]);
    client.execute("CREATE QUERY stuck WITH (start = 'earliest') AS SELECT * FROM e").await.unwrap();
    assert_eq!(select(&client, "SELECT * FROM q").await, ["1", "2"]);
    // The query may have read some of the new topic by now.
    let with_loss = |lost| format!("dropped query stuck; that discarded {lost}, which ALTER would keep");
    let with_losses = ["1 retained result", "2 retained results", "3 retained results"].map(with_loss);
    let dropped = message(&client, "DROP QUERY stuck").await;
    assert!(dropped == "dropped query stuck" || with_losses.contains(&dropped), "{dropped}");
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn all_partitions_and_queries_read_one_schema_id() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let cluster = Cluster::new();
    let topic = Topic::new(4).await;
    // The row of a message is its schema id and its partition. Avro doubles a small number.
    let avro = |partition: u8, id: u8| (i32::from(partition), [0, 0, 0, 0, id, 2 * id, 2 * partition]);
    // Three partitions begin with ids of their own, and each has the others' too.
    topic.send((0..3).flat_map(|partition| (0..3).map(move |index| avro(partition, 7 + (partition + index) % 3))));
    let (nodes, [a, b]) = cluster.start(&[]).await;
    a.execute(pairs(&topic, "").as_str()).await.unwrap();
    until(async || b.streams().await.unwrap().iter().any(|stream| stream.accepted + stream.rejected == 9)).await;
    let ids = select(&b, "SELECT DISTINCT a FROM q").await;
    let [id] = &ids[..] else { panic!("the stream read the ids {ids:?}") };
    drop(nodes);

    // The choice outlasts its nodes. It binds a partition that had no message, and a query that reads the topic again.
    topic.send([avro(3, 12), avro(3, id.parse().unwrap())]);
    let (_nodes, [client]) = cluster.start(&[]).await;
    client.execute("CREATE QUERY again WITH (start = 'earliest') AS SELECT * FROM e; FINISH STREAM e").await.unwrap();
    let expected = [0, 1, 2, 3].map(|partition| format!("{id} {partition}"));
    assert_eq!(sorted(select(&client, "SELECT * FROM q").await), expected);
    assert_eq!(sorted(select(&client, "SELECT * FROM again").await), expected);
    let reasons = select(&client, "SELECT reason FROM dropped.e").await;
    assert_eq!(reasons.len(), 7);
    assert!(
        reasons.iter().all(|reason| reason.contains(&format!("and that of earlier messages {id};"))),
        "{reasons:?}"
    );
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn detail_and_the_summary_of_an_ingest_are_those_of_a_single_server() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let folder = TempDir::new().unwrap();
    let (nodes, [a, b]) = Cluster::new().start(&[]).await;
    check_idle_partitions(&a).await;
    a.execute("DROP QUERY q; DROP STREAM e").await.unwrap();
    check_far_ahead_row(&b).await;
    fs::write(folder.path().join("e.csv"), "ts,v\n5,1\n86402,1\n").unwrap();
    nodes[0].run(folder.path(), &["ingest", "e", "e.csv", "--partition", "1"]).says(0, "0 rows, 1 late");
    check_reasons_for_no_result(&a).await;
}

#[test]
fn wrong_settings_are_refused() {
    let serve = |name: &str, arguments: &[&str]| {
        let cluster = Cluster(Topic { brokers: unused_address(), name: name.into() });
        finish(cluster.serve(arguments).spawn().unwrap(), "")
    };
    serve("a.b", &[]).says(1, "a cluster's name has 1 to 64 ASCII letters");
    serve("a", &["--in-memory"]).says(2, "cannot be used with");
    serve("a", &["--broker-property", "plugin.library.paths=x"]).says(1, "cannot be set");
    assert!(!serve("a", &["--broker-property", "hunter2"]).says(2, "must be NAME=VALUE").errors.contains("hunter2"));
}
