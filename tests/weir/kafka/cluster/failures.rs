//! Three nodes emit a single server's results, each once, whatever happens while rows flow.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use rdkafka::producer::{BaseRecord, Producer, ThreadedProducer};
use weir_client::{Client, QueryState, Start};

use super::{Cluster, ONE_AT_A_TIME, sorted, until_shared};
use crate::{
    kafka::{
        broker::{Broker, Topic, WAIT, unused_ports},
        until_shown,
    },
    site::until,
    support::{COUNTS, Server, receive, select, send_csv, service},
};

const PARTITIONS: i32 = 4;

/// One query for each kind of operator. The first query has a sink.
const QUERIES: [(&str, &str); 10] = [
    ("all_rows", "SELECT v, k FROM e"),
    ("sums", "SELECT window_time AS t, k, count(*) AS n, sum(v) AS total FROM TUMBLE(e, ts, INTERVAL '30' SECOND) GROUP BY window_start, window_time, k"),
    ("chained", "SELECT window_end, max(total), sum(n) FROM TUMBLE(sums, t, INTERVAL '2' MINUTE) GROUP BY window_end"),
    ("busiest", "SELECT window_end, k, count(DISTINCT v % 5) AS n, median(v) FROM HOP(e, ts, INTERVAL '20' SECOND, INTERVAL '1' MINUTE)
                 GROUP BY window_end, k ORDER BY n DESC, k LIMIT 3"),
    ("largest", "SELECT window_end, v FROM TUMBLE(e, ts, INTERVAL '1' MINUTE) QUALIFY row_number() OVER (PARTITION BY window_end ORDER BY v % 7) <= 2"),
    ("so_far", "SELECT window_end, k, count(*) FROM CUMULATE(e, ts, INTERVAL '1' MINUTE) GROUP BY window_end, k"),
    ("visits", "SELECT window_start, window_end, k, count(*) FROM SESSION(e, ts, INTERVAL '4' SECOND, partition_by => (k)) GROUP BY window_start, window_end, k"),
    ("running", "SELECT v, sum(v) OVER (PARTITION BY k ORDER BY ts) FROM e"),
    ("pairs", "SELECT a.v, b.v AS later FROM e a LEFT JOIN e b ON a.k = b.k AND b.ts > a.ts AND b.ts < a.ts + INTERVAL '3' SECOND"),
    ("rises", "SELECT * FROM e MATCH_RECOGNIZE (PARTITION BY k ORDER BY ts MEASURES a.v AS first, count(*) AS n
               PATTERN (a b+) DEFINE b AS v % 10 > PREV(v) % 10)"),
];

fn definitions(input: &Topic, sink: Option<&Topic>) -> String {
    let columns = "ts TIMESTAMP, k TEXT, v BIGINT, WATERMARK FOR ts AS ts - INTERVAL '5' SECOND";
    let mut with = sink.map(|sink| format!("WITH ({}, format = 'csv')", sink.options()));
    let queries =
        QUERIES.map(|(name, sql)| format!("CREATE QUERY {name} {} AS {sql};", with.take().unwrap_or_default()));
    format!("CREATE STREAM e ({columns}) WITH ({}, epoch_unit = 's'); {}", input.options(), queries.concat())
}

/// Sends rows, some late and some bad, until `is_done`. Returns how many.
fn produce(topic: &Topic, is_done: Arc<AtomicBool>) -> JoinHandle<u64> {
    // With more requests in flight, a change of leaders can start a new epoch, in which a resent message is stored twice.
    let producer: ThreadedProducer<_> =
        topic.config().set("enable.idempotence", "true").set("max.in.flight", "1").create().unwrap();
    let name = topic.name.clone();
    let mut rng = fastrand::Rng::with_seed(7);
    thread::spawn(move || {
        let mut count = 0;
        while !is_done.load(Relaxed) {
            let time = 1000 + count / 4 - rng.u64(0..4) - if count % 50 == 49 { 100 } else { 0 };
            let key = rng.u8(..20);
            let row =
                if count % 90 == 89 { "{".into() } else { format!(r#"{{"ts": {time}, "k": "k{key}", "v": {count}}}"#) };
            producer.send(BaseRecord::<(), _>::to(&name).partition(rng.i32(0..PARTITIONS)).payload(&row)).unwrap();
            count += 1;
            thread::sleep(Duration::from_millis(4));
        }
        producer.flush(WAIT).unwrap();
        count
    })
}

pub(super) async fn until_more_results(client: &Client) {
    let results = async || client.query("sums").await.map_or(0, |query| query.rows);
    let before = results().await;
    until(async || results().await > before + 50).await;
}

/// Waits until every query has finished. It prints those that have not, so that a failure shows which, and why.
async fn until_finished(client: &Client) {
    let mut shown = Vec::new();
    until(async || {
        let queries = client.queries().await.unwrap();
        let unfinished = queries.iter().filter(|query| query.state() != QueryState::Finished);
        let found: Vec<String> = unfinished.map(|query| format!("{}: {}", query.name, query.detail)).collect();
        if found != shown {
            eprintln!("not finished: {found:?}");
            shown = found;
        }
        shown.is_empty()
    })
    .await;
}

/// `disturb` gets a client of the first node, which stays, and the others.
pub(super) async fn survive(brokers: String, disturb: impl AsyncFnOnce(&Cluster, &Client, &mut Vec<Server>)) {
    let topic = || Topic { brokers: brokers.clone(), ..Topic::unmade() };
    let cluster = Cluster(topic());
    let input = topic();
    let output = topic();
    input.make(PARTITIONS).await;
    output.make(1).await;
    let ([_first, second, third], [client, ..]) = cluster.start(&[]).await;
    let mut others = vec![second, third];
    client.execute(definitions(&input, Some(&output)).as_str()).await.unwrap();
    let mut subscription = client.subscribe("sums", Start::Earliest).await.unwrap();
    let subscriber = tokio::spawn(async move { receive(&mut subscription, usize::MAX).await });

    let is_done = Arc::new(AtomicBool::new(false));
    let producer = produce(&input, Arc::clone(&is_done));
    until_more_results(&client).await;
    disturb(&cluster, &client, &mut others).await;
    until_more_results(&client).await;
    is_done.store(true, Relaxed);
    let sent = producer.join().unwrap();
    client.execute("FINISH STREAM e").await.unwrap();
    until_finished(&client).await;

    let single = service(&format!("{} FINISH STREAM e", definitions(&input, None)), |_| {}).await;
    let other = others.last().unwrap().client("").await;
    let dropped = |name: &str| format!("SELECT kind, source, line FROM dropped.{name} WHERE source IS NOT NULL");
    for sql in
        QUERIES.iter().map(|(name, _)| format!("SELECT * FROM {name}")).chain(["e", "sums", "running"].map(dropped))
    {
        let expected = sorted(select(&single, &sql).await);
        assert!(!expected.is_empty(), "{sql}");
        assert_eq!(sorted(select(&other, &sql).await), expected, "{sql}");
    }
    assert_eq!(select(&other, "SHOW QUERIES").await, select(&single, "SHOW QUERIES").await);
    assert_eq!(select(&other, "SHOW STREAMS").await, select(&single, "SHOW STREAMS").await);
    let stream = other.streams().await.unwrap().remove(0);
    assert_eq!(stream.accepted + stream.rejected, sent);
    // Each node has the same row at each offset, and so has the sink.
    assert_eq!(subscriber.await.unwrap(), select(&other, "SELECT * FROM sums").await);
    assert_eq!(
        Vec::from_iter(output.read().iter().map(|row| row.replace(',', " "))),
        select(&other, "SELECT * FROM all_rows").await
    );
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_node_is_killed_for_good() {
    let _turn = ONE_AT_A_TIME.lock().await;
    survive(Topic::unmade().brokers, async |_, client, others| {
        others.pop();
        until_shared(client, 2).await;
    })
    .await;
}

#[cfg(unix)]
#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_node_is_added_and_another_leaves() {
    let _turn = ONE_AT_A_TIME.lock().await;
    survive(Topic::unmade().brokers, async |cluster, client, others| {
        others.push(Server::of(cluster.serve(&[])));
        until_shared(client, 4).await;
        until_more_results(client).await;
        others.remove(0).terminate();
        until_shared(client, 3).await;
    })
    .await;
}

#[cfg(unix)]
#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_node_is_paused_past_its_timeout_and_resumed() {
    let _turn = ONE_AT_A_TIME.lock().await;
    survive(Topic::unmade().brokers, async |_, client, others| {
        others[1].signal("STOP");
        until_shared(client, 2).await;
        until_more_results(client).await;
        others[1].signal("CONT");
        until_shared(client, 3).await;
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn the_broker_restarts() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let mut broker = Broker::new();
    survive(broker.address(), async |_, client, others| {
        let clients = [client.clone(), others[0].client("").await, others[1].client("").await];
        let mut before = Vec::new();
        for client in &clients {
            before.push(use_every_kafka_client(client).await);
        }
        broker.kill();
        for client in &clients {
            until_shown(client, "SHOW STREAMS", "keeps trying").await;
        }
        broker.start();
        for (client, before) in clients.iter().zip(before) {
            until_shared(client, 3).await;
            assert!(use_every_kafka_client(client).await.starts_with(&before));
        }
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_node_finds_a_broker_that_has_moved() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let mut broker = Broker::new();
    let new_port = unused_ports();
    let cluster = Cluster(Topic { brokers: format!("{},127.0.0.1:{new_port}", broker.address()), ..Topic::unmade() });
    let (_nodes, [client]) = cluster.start(&[]).await;
    client.execute(format!("{COUNTS} INSERT INTO e VALUES (1, 1)")).await.unwrap();
    broker.kill();
    until_shown(&client, "SHOW STREAMS", "keeps trying").await;
    broker.port = new_port;
    broker.start();
    until(async || client.execute("FINISH STREAM e").await.is_ok()).await;
    until_finished(&client).await;
    assert_eq!(select(&client, "SELECT * FROM q").await, ["0 1"]);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_slot_does_not_restore_from_behind_a_hanging_transaction() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let cluster = Cluster::new();
    let ([node], [client]) = cluster.start(&[]).await;
    client.execute(COUNTS).await.unwrap();
    send_csv(&client, 0, "ts,v\n1,1\n").await;
    node.terminate();

    // Fencing does not end a stranger's transaction, so that stands in for one whose marker a broker has lost.
    let state = Topic { name: format!("weir.{}.state", cluster.0.name), ..Topic::unmade() };
    let stranger = state.transactional_producer();
    stranger.begin_transaction().unwrap();
    stranger.send(BaseRecord::to(&state.name).partition(2).key("any").payload("")).unwrap();
    stranger.flush(WAIT).unwrap();
    let node = Server::of(cluster.serve(&[]));
    let warning = format!("partition 2 of the topic {} has an open transaction", state.name);
    until(async || node.has_logged(&warning)).await;

    stranger.abort_transaction(WAIT).unwrap();
    let client = node.client("").await;
    until_shared(&client, 1).await;
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM q").await, ["0 1"]);
}

/// Makes calls that use every Kafka client of a node, since some clients serve only such calls and are idle through an
/// outage. Returns the rows of `sums`.
async fn use_every_kafka_client(client: &Client) -> Vec<String> {
    let script =
        "CREATE STREAM notes (ts TIMESTAMP, WATERMARK FOR ts AS ts); CREATE QUERY noted AS SELECT ts FROM notes;
                  INSERT INTO notes VALUES ('2024-01-01')";
    let sums = select(client, "SELECT * FROM sums").await;
    client.execute(script).await.unwrap();
    assert_eq!(select(client, "SELECT count(*) FROM noted").await, ["1"]);
    client.execute("DROP QUERY noted; DROP STREAM notes").await.unwrap();
    sums
}
