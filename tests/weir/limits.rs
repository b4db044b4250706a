//! The limits of the service. Those of single statements are in `tests/sql`, and those of input in `formats`.

use futures::stream;
use weir_client::{Batch, Code, IngestOptions, QueryState, Script, Start};

use crate::support::{COUNTS, Server, assert_status, select, send, send_csv, service};

#[tokio::test]
async fn a_message_that_is_too_long_ends_only_its_call() {
    let server = Server::start(&[]);
    let client = server.client(COUNTS).await;
    let outcome = send(&client, IngestOptions::default(), vec![Batch::csv(vec![b'\n'; (64 << 20) + 1])]).await;
    assert_status(outcome, Code::OutOfRange, "the limit is: 67108864 bytes");
    send_csv(&client, 0, "1,1").await;
}

#[tokio::test]
async fn a_script_has_a_size_and_a_namespace_a_number_of_definitions() {
    let client = service("", |_| {}).await;
    let text = |length| format!("'{}'", "x".repeat(length));
    assert_status(client.execute(format!("SELECT {}", text(1 << 20))).await, Code::ResourceExhausted, "1 MiB at most");
    let repeated = Script::from("SELECT $x;".repeat(1000)).variable("x", text(1 << 19));
    assert_status(client.execute(repeated).await, Code::ResourceExhausted, "uses of variables");

    client
        .execute((0..2000).map(|number| format!("CREATE STREAM s{number} (v INT);")).collect::<String>())
        .await
        .unwrap();
    let query = "CREATE QUERY q AS SELECT v FROM s0";
    assert_status(client.execute(query).await, Code::ResourceExhausted, "there are 2000 definitions");
    client.execute(format!("DROP STREAM s1; {query}")).await.unwrap();
}

#[tokio::test]
async fn a_select_has_a_size() {
    let sql = "SELECT * FROM (SELECT repeat('x', 1000) || unnest(range(1000))::TEXT) AS a, (SELECT unnest(range(1000000))) AS b";
    assert_status(service("", |_| {}).await.execute(sql).await, Code::ResourceExhausted, "larger than 1024 MiB");
}

#[tokio::test]
async fn values_that_are_too_large_only_together_are_an_error() {
    let sql = "SELECT concat(repeat('x', 100000000 + n), n) FROM (SELECT unnest(range(8000)) AS n)";
    assert_status(service("", |_| {}).await.execute(sql).await, Code::ResourceExhausted, "more than 1024 MiB");
}

#[tokio::test]
async fn the_separators_of_string_agg_are_counted_before_they_are_made() {
    let client = service("", |_| {}).await;
    let separator = "x".repeat(20_000);
    for (call, rows) in [("n::TEXT, '@' ORDER BY n", 70_000), ("DISTINCT n::TEXT, '@'", 200_000)] {
        let call = call.replace('@', &separator);
        let sql = format!("SELECT length(string_agg({call})) AS n FROM (SELECT unnest(range({rows})) AS n)");
        assert_status(client.execute(sql).await, Code::ResourceExhausted, " MiB");
    }
}

/// Opens `limit` calls, is refused another, and gets one after ending one.
async fn check_quota<T>(limit: usize, what: &str, open: impl AsyncFn() -> weir_client::Result<T>) {
    let mut calls = Vec::new();
    for _ in 0..limit {
        calls.push(open().await.unwrap());
    }
    assert_status(open().await, Code::ResourceExhausted, what);
    calls.pop();
    open().await.unwrap();
}

#[tokio::test]
async fn calls_that_stay_open_are_counted() {
    let client = service(COUNTS, |_| {}).await;
    check_quota(10_000, "subscribers", async || client.subscribe("q", Start::Latest).await).await;
    check_quota(10_000, "Ingest calls", async || client.ingest("e", IngestOptions::default(), stream::pending()).await)
        .await;
    check_quota(100, "private namespaces", async || client.private().await).await;
}

#[tokio::test]
async fn without_a_disk_the_query_with_most_state_that_cannot_spill_stops_and_the_others_go_on() {
    let greedy =
        "CREATE QUERY big AS SELECT count(DISTINCT lpad(CAST(v AS TEXT), 100)) FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_end;
                  CREATE QUERY after AS SELECT * FROM big";
    let client = service(&format!("{COUNTS}{greedy}"), |config| config.memory_limit = Some(500_000)).await;
    client.execute("INSERT INTO e SELECT 1, unnest(range(50000))").await.unwrap();
    for name in ["big", "after"] {
        let mut subscription = client.subscribe(name, Start::Earliest).await.unwrap();
        let fault = async {
            loop {
                subscription.next().await?;
            }
        };
        assert_status::<()>(fault.await, Code::Aborted, "the memory limit");
        assert_eq!(client.query(name).await.unwrap().state(), QueryState::Faulted);
    }
    assert_eq!(select(&client, "INSERT INTO e VALUES (2, 1); FINISH STREAM e; SELECT n FROM q").await, ["50001"]);
}

#[tokio::test]
async fn a_union_of_many_streams_keeps_their_order() {
    let each =
        |sql: &str, separator| (0..40).map(|n| sql.replace('#', &n.to_string())).collect::<Vec<_>>().join(separator);
    let streams = each("CREATE STREAM s# (ts TIMESTAMP, v INT, WATERMARK FOR ts AS ts) WITH (epoch_unit = 's')", ";");
    let union = each("SELECT * FROM s#", " UNION ALL ");
    let query = format!("SELECT array_agg(v) FROM TUMBLE(({union}), ts, INTERVAL '1' DAY) GROUP BY window_end");
    let client = service(&format!("{streams}; CREATE QUERY q AS {query}"), |_| {}).await;
    client.execute(each("INSERT INTO s# VALUES (1, #); FINISH STREAM s#", ";")).await.unwrap();
    assert_eq!(select(&client, "SELECT * FROM q").await, [format!("[{}]", each("#", ","))]);
}
