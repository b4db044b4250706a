//! Clients and queries that ask for too much. None may end the server, or stop the others.

use std::{io::Write, net::TcpStream, time::Duration};

use arrow::array::RecordBatch;
use futures::TryStreamExt;
use tonic::codec::CompressionEncoding;
use weir_client::{Client, Code, Event, Outcome, QueryState, Start};
use weir_proto::v1::{self, statement_result, statements_client::StatementsClient};

use crate::{
    site::{OFTEN, Site, until},
    support::{Server, assert_status, lines, receive, select, service},
};

/// This takes hours, and no memory.
pub(crate) const ENDLESS_SELECT: &str =
    "SELECT count(*) FROM (SELECT unnest(range(1000000)) x) a, (SELECT unnest(range(1000000)) y) b WHERE x * y % 7 = 3";
pub(crate) const STREAMS: &str = "
    CREATE STREAM e (ts TIMESTAMP, k BIGINT, v BIGINT, WATERMARK FOR ts AS ts) WITH (epoch_unit = 's');
    CREATE STREAM other (x INT); CREATE QUERY copy AS SELECT * FROM other;";
/// Queries with statements after which each has more results to emit than any memory holds.
pub(crate) const FLOODS: [&str; 2] = [
    "CREATE QUERY q AS SELECT window_end, k, count(*) FROM HOP(e, ts, INTERVAL '1' SECOND, INTERVAL '1' DAY) GROUP BY 1, 2;
     INSERT INTO e SELECT 1, unnest(range(20000)), 0; ADVANCE STREAM e TO TIMESTAMP '1971-01-01'",
    "CREATE QUERY q AS SELECT a.v, b.v AS w FROM e a JOIN e b ON a.k = b.k AND b.ts BETWEEN a.ts AND a.ts + INTERVAL '1' MINUTE;
     INSERT INTO e SELECT 1, 0, unnest(range(60000))",
];
/// The one window of this query takes hours.
pub(crate) const ENDLESS_WINDOW: &str = "
    CREATE QUERY q AS SELECT a.window_start, count(*) FROM TUMBLE(e, ts, INTERVAL '1' MINUTE) a
    JOIN TUMBLE(e, ts, INTERVAL '1' MINUTE) b ON a.window_start = b.window_start AND a.v * b.v % 1000003 = -1 GROUP BY 1;
    INSERT INTO e SELECT 1, 0, unnest(range(200000)); SELECT * FROM q; INSERT INTO e VALUES (60, 0, 0)";

async fn running_selects(client: &Client) -> Vec<String> {
    select(client, "SELECT id FROM system.selects WHERE state = 'running' AND sql LIKE '%range' || '(1000000)%'").await
}

async fn check_others_go_on(client: &Client) {
    let sql = "DROP VIEW IF EXISTS w; CREATE VIEW w AS SELECT 1; INSERT INTO other VALUES (7); SELECT max(x) FROM copy";
    assert_eq!(select(client, sql).await, ["7"]);
}

#[tokio::test]
async fn selects_run_apart_and_end_when_cancelled_or_abandoned() {
    let server = Server::start(&["--workers", "1"]);
    let client = server.client(STREAMS).await;
    let start = || {
        let client = client.clone();
        tokio::spawn(async move { client.execute(ENDLESS_SELECT).await })
    };
    let cancelled = start();
    until(async || running_selects(&client).await.len() == 1).await;
    let id = running_selects(&client).await.remove(0);
    let abandoned = start();
    until(async || running_selects(&client).await.len() == 2).await;
    check_others_go_on(&client).await;

    assert_status(client.private().await.unwrap().execute(format!("CANCEL {id}")).await, Code::NotFound, "no SELECT");
    client.execute(format!("CANCEL {id}")).await.unwrap();
    assert_status(cancelled.await.unwrap(), Code::Cancelled, &format!("CANCEL {id}"));
    abandoned.abort();
    until(async || running_selects(&client).await.is_empty()).await;
    // The threads that the two had to themselves end only with their work.
    #[cfg(target_os = "linux")]
    until(async || server.threads("weir-select") == 1).await;
}

#[tokio::test]
async fn a_select_has_a_time_limit_and_a_memory_pool() {
    let client = service("", |config| config.select_timeout = Duration::from_millis(200)).await;
    assert_status(client.execute(ENDLESS_SELECT).await, Code::ResourceExhausted, "--select-timeout");

    let slow_constant = "SELECT levenshtein(repeat('a', 20000), repeat('c', 20000))";
    assert_status(client.execute(slow_constant).await, Code::ResourceExhausted, "--select-timeout");

    let sql = "CREATE STREAM e (v BIGINT); CREATE QUERY small AS SELECT v FROM e WHERE v < 2000;
               CREATE QUERY large AS SELECT v FROM e; INSERT INTO e SELECT unnest(range(100000))";
    let client = service(sql, |config| config.select_memory = 2 << 20).await;
    for sql in ["SELECT max(v) FROM large", "SELECT count(DISTINCT a.v * 2000 + b.v) FROM small a, small b"] {
        assert_status(client.execute(sql).await, Code::ResourceExhausted, "--select-memory");
    }
    assert_eq!(select(&client, "SELECT count(*) FROM small").await, ["2000"]);
}

#[tokio::test]
async fn a_call_with_over_counts_towards_the_pool_only_until_it_is_emitted() {
    let client = service("", |config| config.select_memory = 32 << 20).await;
    let lengths = |frame: &str| {
        format!(
            "SELECT sum(length(text)) FROM (SELECT max(repeat('x', 1000 + n % 2)) OVER ({frame}) AS text
             FROM (SELECT unnest(range(50000)) AS n))"
        )
    };
    assert_status(client.execute(lengths("")).await, Code::ResourceExhausted, "--select-memory");
    assert_eq!(select(&client, &lengths("ORDER BY n ROWS 1 PRECEDING")).await, ["50049999"]);
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_call_with_over_stops_at_the_time_limit() {
    let server = Server::start(&["--workers", "1", "--select-timeout", "2s"]);
    let sql = "SELECT max(m) FROM (SELECT median(n) OVER (ORDER BY n ROWS BETWEEN 9000000 PRECEDING AND UNBOUNDED FOLLOWING) AS m
               FROM (SELECT unnest(range(400000)) AS n))";
    assert_status(server.client("").await.execute(sql).await, Code::ResourceExhausted, "--select-timeout");
    until(async || server.threads("weir-select") == 1).await;
}

#[tokio::test]
async fn a_join_counts_only_the_memory_that_it_holds() {
    let client = service("", |config| config.select_memory = 32 << 20).await;
    let sql = "SELECT max(a + b) FROM (SELECT unnest(range(500000)) AS a), (SELECT unnest(range(2)) AS b)";
    assert_eq!(select(&client, sql).await, ["500000"]);
    assert_eq!(select(&client, &format!("{sql} WHERE a * b % 2 = 0")).await, ["499999"]);
}

#[tokio::test]
async fn a_flood_of_results_comes_in_steps_and_survives_a_kill() {
    for flood in FLOODS {
        let site = Site::new();
        let server = site.start(&OFTEN);
        let client = server.client(&format!("{STREAMS}{flood}")).await;
        receive(&mut client.subscribe("q", Start::Earliest).await.unwrap(), 1).await;
        check_others_go_on(&client).await;
        drop(server);

        let server = site.start_for(&client, &OFTEN).await;
        receive(&mut client.subscribe("q", Start::Latest).await.unwrap(), 1).await;
        client.execute("DROP QUERY q").await.unwrap();
        server.terminate();
    }
}

/// Each kill falls between two steps of one watermark, or of one batch.
#[tokio::test]
async fn kills_in_a_flood_lose_and_repeat_no_result() {
    let hop = FLOODS[0].replace("'1' DAY", "'1500' SECOND").replace("20000", "400");
    for (flood, columns, count) in
        [(hop, "window_end, k", 600_000), (FLOODS[1].replace("60000", "1500"), "v, w", 2_250_000)]
    {
        let site = Site::new();
        let mut server = site.start(&OFTEN);
        let client = server.client(&format!("{STREAMS}{flood}")).await;
        let mut subscription = client.subscribe("q", Start::Earliest).await.unwrap();
        for _ in 0..2 {
            receive(&mut subscription, 1).await;
            drop(server);
            server = site.start_for(&client, &OFTEN).await;
        }
        // A sum of the rows' numbers would miss few mistakes, and a sum of their squares misses none by chance.
        let number = if columns == "v, w" { "v * 1500 + w" } else { "(to_unixtime(window_end) - 2) * 400 + k" };
        let sql = format!("SELECT count(*), sum(n), sum(n * n) FROM (SELECT {number} AS n FROM q)");
        let expected = format!("{count} {} {}", (0..count).sum::<u64>(), (0..count).map(|n| n * n).sum::<u64>());
        assert_eq!(select(&client, &sql).await, [expected]);
    }
}

#[tokio::test]
async fn a_query_in_one_long_step_holds_up_nothing_and_can_be_dropped() {
    let site = Site::new();
    let server = site.start(&[&OFTEN[..], &["--workers", "1"]].concat());
    let client = server.client(&format!("{STREAMS}{ENDLESS_WINDOW}")).await;
    let last_checkpoint = async || select(&client, "SHOW CHECKPOINTS").await.pop();
    for _ in 0..2 {
        let before = last_checkpoint().await;
        check_others_go_on(&client).await;
        until(async || last_checkpoint().await != before).await;
    }
    assert_eq!(client.query("q").await.unwrap().detail, "is behind its input");
    client.execute("DROP QUERY q").await.unwrap();
    #[cfg(target_os = "linux")]
    until(async || server.threads("weir-worker") == 1).await;
}

#[tokio::test]
async fn a_replacement_that_waits_for_an_endless_query_lets_a_drop_through() {
    let client = service(&format!("{STREAMS}{ENDLESS_WINDOW}"), |_| {}).await;
    let start = |sql: &'static str| {
        let client = client.clone();
        tokio::spawn(async move { client.execute(sql).await })
    };
    // Once the view exists, this script holds the DDL lock.
    let replace = start("CREATE VIEW w AS SELECT 1; SELECT 1; CREATE OR REPLACE QUERY q AS SELECT v FROM e");
    until(async || client.execute("SELECT * FROM w").await.is_ok()).await;
    let drop = start("DROP QUERY q");
    until(async || drop.is_finished()).await;
    replace.await.unwrap().unwrap();
    drop.await.unwrap().unwrap();
    assert_status(client.query("q").await, Code::NotFound, "q");
}

async fn answer(client: &Client, sql: &str) -> (RecordBatch, Vec<String>) {
    let (mut outcomes, warnings) = client.execute_with_warnings(sql).await.unwrap();
    let Some(Outcome::Rows(rows)) = outcomes.pop() else { panic!() };
    (rows, warnings)
}

#[tokio::test]
async fn an_answer_is_complete_or_says_that_it_is_not() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("taken.csv"), "other,columns\n").unwrap();
    let sql = format!(
        "{STREAMS} CREATE QUERY stuck WITH (connector = 'file', path = 'taken.csv') AS SELECT repeat('x', 100000) AS t FROM e;
         CREATE QUERY big AS SELECT count(DISTINCT repeat(CAST(v AS TEXT), 2000)) FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_end"
    );
    let client = service(&sql, |config| {
        config.allowed_folder = Some(folder.path().into());
        config.memory_limit = Some(100);
    })
    .await;
    client.execute("INSERT INTO e SELECT 1, 0, unnest(range(1000))").await.unwrap();
    until(async || client.query("big").await.unwrap().state() == QueryState::Faulted).await;

    for (query, cause) in [("stuck", "waits for the sink of stuck"), ("big", "has stopped on a fault")] {
        let (rows, warnings) = answer(&client, &format!("SELECT count(*) FROM {query}")).await;
        assert!(warnings.len() == 1 && warnings[0].contains(cause), "{warnings:?}");
        assert!(rows.schema().metadata()["weir.incomplete"].contains(cause));
    }
    // This query takes longer than the period in which a wait looks for failing sinks.
    let slow = "CREATE QUERY slow AS SELECT levenshtein(repeat('ab', x), repeat('ba', x)) AS d FROM other;
                INSERT INTO other SELECT 300 FROM (SELECT unnest(range(600))); SELECT count(*) FROM slow";
    let (rows, warnings) = answer(&client, slow).await;
    assert_eq!((lines(&rows), warnings), (vec!["600".into()], Vec::new()));
}

#[tokio::test]
async fn stalled_subscribers_keep_no_other_waiting() {
    let site = Site::new();
    let server = site.start(&[]);
    let sql = "CREATE STREAM e (v BIGINT); CREATE QUERY q AS SELECT v, repeat('x', 2000) AS t FROM e;
               INSERT INTO e SELECT unnest(range(10000)); FINISH STREAM e; SELECT count(*) FROM q";
    let client = server.client(sql).await;
    // These are more than there are slots for reads and for large messages.
    let stall = |_| {
        let mut socket = TcpStream::connect(&site.address).unwrap();
        socket.write_all(b"GET /v1/queries/q/results HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        socket.peek(&mut [0]).unwrap();
        socket
    };
    let _stalled: Vec<TcpStream> = (0..80).map(stall).collect();
    let mut subscription = client.subscribe("q", Start::Earliest).await.unwrap();
    let mut rows = receive(&mut subscription, 1).await;
    // This subscriber stalls once too, and must then read again what it had read ahead.
    tokio::time::sleep(Duration::from_millis(500)).await;
    rows.extend(receive(&mut subscription, usize::MAX).await);
    assert!(rows.iter().map(|row| row.split(' ').next().unwrap().parse::<usize>().unwrap()).eq(0..10_000));
}

#[tokio::test]
async fn live_subscribers_all_get_the_shared_snapshot() {
    let query = "CREATE QUERY q AS SELECT count(*) AS n FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_end";
    let client = service(&format!("{STREAMS}{query}"), |_| {}).await;
    let mut subscriptions = Vec::new();
    for count in 1..=8 {
        subscriptions.push(client.subscribe_live("q", Start::Latest, Duration::from_millis(20)).await.unwrap());
        client.execute("INSERT INTO e VALUES (1, 1, 1)").await.unwrap();
        for subscription in &mut subscriptions {
            let is_current =
                |event| matches!(event, Event::Snapshot { rows, .. } if lines(&rows) == [count.to_string()]);
            while !is_current(subscription.next().await.unwrap().unwrap()) {}
        }
    }
}

#[tokio::test]
async fn a_stock_client_gets_a_large_answer_in_parts_and_may_send_gzip() {
    let server = Server::start(&[]);
    let client = StatementsClient::connect(server.url.clone()).await.unwrap();
    let sql = "CREATE STREAM e (v INT); SELECT unnest(range(1000000)) AS n; SELECT 1 WHERE false".into();
    let request = v1::ExecuteRequest { scripts: vec![v1::Script { name: "".into(), sql }], ..Default::default() };
    let responses = client.send_compressed(CompressionEncoding::Gzip).execute_streaming(request).await.unwrap();
    let responses: Vec<_> = responses.into_inner().try_collect().await.unwrap();
    let mut counts = [0; 3];
    for response in &responses[1..] {
        counts[response.statement as usize] += match response.result.clone().unwrap().outcome.unwrap() {
            statement_result::Outcome::Message(_) => 1,
            statement_result::Outcome::Rows(rows) => weir_formats::ipc::decode(rows).unwrap().num_rows(),
        };
    }
    assert_eq!((counts, responses.last().unwrap().statement), ([1, 1_000_000, 0], 2));
}
