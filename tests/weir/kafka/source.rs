//! Reading a topic.

use rdkafka::{
    Message, Offset,
    producer::{BaseProducer, BaseRecord, Producer},
};
use weir_client::Code;

use super::{
    broker::{Broker, Topic, WAIT},
    message, until_rows, until_shown,
};
use crate::{
    site::{NEVER, Site, until},
    support::{COUNTS, ROOT, Server, assert_status, run, select, service},
};

/// The usual counts, from CSV in `topic`.
fn counts(topic: &Topic, more: &str) -> String {
    COUNTS.replace("epoch_unit = 's'", &format!("epoch_unit = 's', format = 'csv', {}{more}", topic.options()))
}

fn at(partition: i32, seconds: impl IntoIterator<Item = i64>) -> impl Iterator<Item = (i32, String)> {
    seconds.into_iter().map(move |second| (partition, format!("{second},1")))
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_message_gives_columns_and_a_bad_one_costs_only_itself() {
    let topic = Topic::new(2).await;
    let producer: BaseProducer = topic.config().create().unwrap();
    for value in [Some("{\n\"v\": 1}"), Some("{\"v\": \"x"), None, Some("{\"v\": 4}")] {
        let record = BaseRecord::to(&topic.name).partition(1).key("k").timestamp(86_400_000);
        producer.send(BaseRecord { payload: value, ..record }).unwrap();
    }
    producer.flush(WAIT).unwrap();
    let columns = "v INT, k TEXT METADATA FROM 'key', partition INT METADATA, o BIGINT METADATA FROM 'offset',
                   ts TIMESTAMP METADATA FROM 'timestamp' VIRTUAL, WATERMARK FOR ts AS ts";
    let client = service(&format!("CREATE STREAM e ({columns}) WITH ({})", topic.options()), |_| {}).await;
    until_shown(&client, "SHOW STREAMS", "once it has a query").await;
    assert_status(
        client.execute("INSERT INTO e (v) VALUES (1)").await,
        Code::FailedPrecondition,
        "send the rows there",
    );

    let rows = select(&client, "CREATE QUERY q AS SELECT * FROM e; FINISH STREAM e; SELECT * FROM q").await;
    assert_eq!(rows, ["1 k 1 0 1970-01-02 00:00:00", "4 k 1 3 1970-01-02 00:00:00"]);
    let dropped = select(&client, "SELECT right(source, 2), line, left(reason, 11), data FROM dropped.e").await;
    assert_eq!(dropped, ["/1 1 not one JSO {\"v\": \"x", "/1 2 a tombstone NULL"]);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn only_committed_records_are_read() {
    let topic = Topic::new(1).await;
    let producer = topic.transactional_producer();
    for (second, commits) in [(1, Some(false)), (11, Some(true)), (21, Some(false)), (31, None)] {
        producer.begin_transaction().unwrap();
        topic.send_with(&producer, at(0, [second]));
        match commits {
            Some(true) => producer.commit_transaction(WAIT).unwrap(),
            Some(false) => producer.abort_transaction(WAIT).unwrap(),
            None => {}
        }
    }
    let client = service(&counts(&topic, ""), |_| {}).await;
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM q").await, ["10 1"]);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn it_starts_at_the_earliest_the_latest_or_a_time() {
    let topic = Topic::new(2).await;
    let producer: BaseProducer = topic.config().create().unwrap();
    for second in [1, 11, 21] {
        let value = format!("{second},1");
        producer
            .send(BaseRecord::<(), _>::to(&topic.name).partition(0).timestamp(second * 1000).payload(&value))
            .unwrap();
    }
    producer.flush(WAIT).unwrap();
    let mut clients = Vec::new();
    for start in ["'earliest'", "TIMESTAMP '1970-01-01 00:00:05'", "'latest'"] {
        clients.push(service(&counts(&topic, &format!(", start = {start}")), |_| {}).await);
    }
    topic.send(at(1, [31]));
    for (client, first) in clients.iter().zip(["0 4", "10 3", "30 1"]) {
        assert_eq!(select(client, "FINISH STREAM e; SELECT min(start), sum(n) FROM q").await, [first]);
    }
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn an_empty_partition_is_idle_and_one_with_unread_records_never() {
    let topic = Topic::new(3).await;
    let site = Site::new();
    let server = site.start(&[]);
    let client = server.client(&counts(&topic, ", partition_idle_timeout = '1 ms'")).await;
    topic.send(at(0, [1, 11]));
    until_rows(&client, "SELECT * FROM q", &["0 1"]).await;

    // All three are stored as idle, and a backlog grows in which one is far ahead of the other.
    drop(server);
    topic.send(at(0, 100_000..130_000).chain(at(1, 20..30_020)));
    let _server = site.start_for(&client, &[]).await;
    until_rows(&client, "SELECT sum(n) FROM q", &["59992"]).await;
    assert_eq!(select(&client, "FINISH STREAM e; SELECT sum(n) FROM q").await, ["60002"]);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_partition_that_is_ahead_waits_for_the_others() {
    let topic = Topic::new(2).await;
    topic.send(at(0, 1_000_000..1_080_000));
    topic.send(at(1, 0..80_000));
    let sql = format!("{} CREATE QUERY arrivals AS SELECT ts FROM e; FINISH STREAM e", counts(&topic, ""));
    let client = service(&sql, |config| config.workers = 1.try_into().unwrap()).await;
    let ahead = "SELECT count(*) FROM (SELECT * FROM arrivals LIMIT 80000) WHERE to_unixtime(ts) >= 1000000";
    let ahead: u32 = select(&client, ahead).await[0].parse().unwrap();
    assert!(ahead < 25_000, "{ahead} of its rows were read before the other partition's");
    assert_eq!(select(&client, "SELECT sum(n) FROM q").await, ["160000"]);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_topic_may_come_later_and_grow() {
    let topic = Topic::unmade();
    let client = service("", |_| {}).await;
    assert!(message(&client, &counts(&topic, ", start = 'latest'")).await.contains("keeps trying: Kafka has no topic"));
    assert_status(client.execute("FINISH STREAM e").await, Code::FailedPrecondition, "no topic");
    topic.make(1).await;
    topic.send(at(0, [1, 11]));
    until_rows(&client, "SELECT * FROM q", &["0 1"]).await;
    topic.grow(2).await;
    topic.send(at(1, [2, 12]));
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM q").await, ["0 1", "10 2"]);
    assert_eq!(select(&client, "SELECT kind, right(source, 2), line FROM dropped.q").await, ["late /1 0"]);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn positions_reach_the_group_and_what_retention_took_is_reported() {
    let topic = Topic::new(1).await;
    let site = Site::new();
    let server = site.start(&NEVER);
    let client = server.client(&counts(&topic, &format!(", group_id = '{}'", topic.name))).await;
    topic.send(at(0, 0..3));
    until(async || topic.committed(&topic.name) == Offset::Offset(3)).await;
    drop(server);
    topic.send(at(0, 3..9));
    topic.delete_before(7).await;

    let _server = site.start_for(&client, &[]).await;
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM q").await, ["0 5"]);
    assert_eq!(select(&client, "SELECT kind, line FROM dropped.e").await, ["lost 3"]);
    assert!(select(&client, "SHOW STREAMS").await[0].contains("Kafka deleted 4 offsets"));
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn run_reads_avro_up_to_the_end_of_the_topic() {
    let topic = Topic::new(1).await;
    // 1 and 12 seconds, each with a long.
    topic.send([(0, &[0xd0, 0x0f, 2][..]), (0, &[0xc0, 0xbb, 0x01, 4])]);
    let schema = r#"{"type": "record", "name": "r", "fields": [
        {"name": "ts", "type": {"type": "long", "logicalType": "timestamp-millis"}}, {"name": "v", "type": "long"}]}"#;
    let script = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&script, counts(&topic, &format!(", avro_schema = '{schema}'")).replace("'csv'", "'avro'")).unwrap();
    assert_eq!(
        run(ROOT.as_ref(), &["run", script.path().to_str().unwrap(), "--format", "csv"]).ok(),
        "start,n\n0,1\n10,1\n"
    );
}

/// A stream of `a` and `b` from a registry's Avro in `topic`, and a query that copies it.
pub(super) fn pairs(topic: &Topic, more: &str) -> String {
    let schema =
        r#"{"type": "record", "name": "r", "fields": [{"name": "a", "type": "long"}, {"name": "b", "type": "long"}]}"#;
    format!(
        "CREATE STREAM e (a INT, b INT) WITH ({}, format = 'avro-confluent', avro_schema = '{schema}'{more});
         CREATE QUERY q AS SELECT * FROM e;",
        topic.options()
    )
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn only_the_listed_schema_ids_are_read() {
    let topic = Topic::new(1).await;
    topic.send([7_u8, 8, 9].map(|id| (0, [0, 0, 0, 0, id, 2, 2 * id])));
    let client = service(&pairs(&topic, ", avro_schema_ids = '7, 9'"), |_| {}).await;
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM q").await, ["1 7", "1 9"]);
    assert!(select(&client, "SELECT reason FROM dropped.e").await[0].starts_with("its schema id is 8,"));
    let wrong = pairs(&topic, ", avro_schema_ids = 'seven'").replace("STREAM e", "STREAM f");
    assert_status(client.execute(wrong).await, Code::InvalidArgument, "such as '7, 12'");
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn the_first_schema_id_holds_for_all_partitions_and_after_a_restart() {
    let topic = Topic::new(2).await;
    let site = Site::new();
    let server = site.start(&NEVER);
    let client = server.client(&pairs(&topic, "")).await;
    topic.send([(0, [0_u8, 0, 0, 0, 7, 2, 4])]);
    until_rows(&client, "SELECT * FROM q", &["1 2"]).await;
    drop(server);
    topic.send([(1, [0_u8, 0, 0, 0, 8, 4, 2])]);

    let _server = site.start_for(&client, &[]).await;
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM q").await, ["1 2"]);
    assert!(select(&client, "SELECT reason FROM dropped.e").await[0].contains("avro_schema_ids = '7, 8'"));
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn records_behind_an_open_transaction_are_unread() {
    let topic = Topic::new(2).await;
    let producer = topic.transactional_producer();
    producer.begin_transaction().unwrap();
    topic.send_with(&producer, at(1, [0]));
    topic.send(at(1, [1, 2]).chain(at(0, [100])));
    let client = service(&counts(&topic, ", partition_idle_timeout = '1 ms'"), |_| {}).await;
    until(async || topic.committed("weir-e") == Offset::Offset(1)).await;
    producer.abort_transaction(WAIT).unwrap();
    until_rows(&client, "SELECT * FROM q", &["0 2"]).await;
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_stream_stops_without_a_query_and_at_a_topic_that_was_made_again() {
    let topic = Topic::new(1).await;
    topic.send(at(0, [1, 2, 11]));
    let client = service(&counts(&topic, ""), |_| {}).await;
    until_rows(&client, "SELECT * FROM q", &["0 2"]).await;
    client.execute("DROP QUERY q").await.unwrap();
    until_shown(&client, "SHOW STREAMS", "once it has a query").await;
    topic.delete().await;
    topic.make(1).await;
    client.execute("CREATE QUERY r AS SELECT v FROM e").await.unwrap();
    until_shown(&client, "SHOW STREAMS", "ends before what has been read").await;
    topic.send(at(0, 20..30));
    assert_status(client.execute("FINISH STREAM e").await, Code::FailedPrecondition, "replace the stream");
}

/// A topic that is made again stands in for a broker that has lost the end of its log: both have new records at old offsets.
#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_log_that_has_grown_past_its_loss_is_reported() {
    let topic = Topic::new(1).await;
    let site = Site::new();
    let server = site.start(&NEVER);
    let client = server.client(&counts(&topic, "")).await;
    topic.send(at(0, 0..15));
    until_rows(&client, "SELECT * FROM q", &["0 10"]).await;
    server.terminate();

    topic.delete().await;
    until(async || topic.all().iter().all(|(name, _)| *name != topic.name)).await;
    topic.make(1).await;
    topic.send(at(0, (0..10).chain(20..40)));
    let _server = site.start_for(&client, &NEVER).await;
    until_shown(&client, "SHOW STREAMS", "a broker has lost the end of its log").await;
    assert_eq!(client.stream("e").await.unwrap().accepted, 15);
}

/// The broker's files are put back as they were before some records, which is what the loss of its page cache does. The
/// old offsets then get aborted records, so no record is left there to compare, as after a compaction.
#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_leader_epoch_shows_a_loss_where_no_record_is_left_to_compare() {
    let mut broker = Broker::new();
    let topic = Topic { brokers: broker.address(), name: "truncated".into() };
    topic.make(1).await;
    topic.send(at(0, 0..10));
    let segment = broker.first_segment(&topic.name);
    let kept_bytes = segment.metadata().unwrap().len();
    topic.send(at(0, 10..15));
    let site = Site::new();
    let server = site.start(&NEVER);
    let client = server.client(&counts(&topic, "")).await;
    until(async || client.stream("e").await.unwrap().accepted == 15).await;
    server.terminate();

    broker.kill();
    std::fs::File::options().write(true).open(segment).unwrap().set_len(kept_bytes).unwrap();
    broker.start();
    let producer = topic.transactional_producer();
    producer.begin_transaction().unwrap();
    topic.send_with(&producer, at(0, 20..30));
    producer.abort_transaction(WAIT).unwrap();
    topic.send(at(0, 30..40));
    let _server = site.start_for(&client, &NEVER).await;
    until_shown(&client, "SHOW STREAMS", "a broker has lost the end of its log").await;
    assert_eq!(client.stream("e").await.unwrap().accepted, 15);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_last_record_that_was_compacted_away_is_no_loss() {
    let topic = Topic::new(1).await;
    topic.set(&[("cleanup.policy", "compact"), ("segment.ms", "1"), ("min.cleanable.dirty.ratio", "0")]).await;
    let producer: BaseProducer = topic.config().create().unwrap();
    let send = |key: &str, second: i64| {
        producer.send(BaseRecord::to(&topic.name).key(key).payload(&format!("{second},1"))).unwrap();
        producer.flush(WAIT).unwrap();
    };
    send("a", 0);
    send("b", 1);
    let site = Site::new();
    let server = site.start(&NEVER);
    let client = server.client(&counts(&topic, "")).await;
    until(async || client.stream("e").await.unwrap().accepted == 2).await;
    server.terminate();

    send("b", 2);
    // The cleaner leaves the active segment alone, so this starts further ones.
    until(async || {
        send(&fastrand::u64(..).to_string(), 3);
        topic.messages(0).0.iter().all(|message| message.offset() != 1)
    })
    .await;
    let unread = topic.messages(0).0.len() as u64 - 1;
    let _server = site.start_for(&client, &NEVER).await;
    until(async || client.stream("e").await.unwrap().accepted == 2 + unread).await;
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn an_aborted_transaction_before_an_open_one_blocks_nothing() {
    let topic = Topic::new(2).await;
    let aborted = topic.transactional_producer();
    let open = Topic::unmade().transactional_producer();
    topic.send(at(0, [1]));
    for producer in [&aborted, &open] {
        producer.begin_transaction().unwrap();
        topic.send_with(producer, at(0, [2]));
    }
    aborted.abort_transaction(WAIT).unwrap();
    topic.send(at(1, 10..20));
    let client = service(&counts(&topic, ""), |_| {}).await;
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM q").await, ["0 1", "10 10"]);
    // FINISH must not merely have waited for the open transaction to time out.
    open.commit_transaction(WAIT).unwrap();
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_highly_compressed_topic_gets_small_fetches_and_loses_no_row_to_the_change() {
    const ROWS: i64 = 30_000;
    let topic = Topic::new(3).await;
    let producer: BaseProducer = topic.config().set("compression.type", "zstd").create().unwrap();
    let padding = " ".repeat(2000);
    let send = |rows: std::ops::Range<i64>| {
        topic.send_with(&producer, rows.map(|v| (v as i32 % 3, format!("{{\"v\": {v}}}{padding}"))));
    };
    send(0..ROWS);
    let server = Server::start(&["--log-level", "debug"]);
    let sql = format!("CREATE STREAM e (v BIGINT) WITH ({}); CREATE QUERY q AS SELECT v FROM e", topic.options());
    let client = server.client(&sql).await;
    until(async || server.has_logged("are now limited to")).await;
    assert!(!server.has_logged("fetches grow 1 times"));
    send(ROWS..2 * ROWS);
    let counts = select(&client, "FINISH STREAM e; SELECT count(*), count(DISTINCT v) FROM q").await;
    assert_eq!(counts, [format!("{0} {0}", 2 * ROWS)]);
}
