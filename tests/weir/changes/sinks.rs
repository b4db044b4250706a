//! Sinks as objects, on files: their positions through changes, pauses and kills.

use std::{fs, time::Duration};

use weir_client::Code;

use super::until_delivered;
use crate::{
    site::Site,
    support::{assert_status, message, select, service, unused_address},
};

const ALLOWED: [&str; 2] = ["--allow-dir", "."];
const COPY: &str = "CREATE STREAM e (v INT); CREATE QUERY q AS SELECT v FROM e;";

fn sink(name: &str, more: &str) -> String {
    format!("CREATE SINK {name} FROM q WITH (connector = 'file', path = '{name}.csv'{more});")
}

fn values(site: &Site, file: &str) -> String {
    fs::read_to_string(site.path(file)).unwrap_or_default().lines().skip(1).collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn each_sink_has_a_position_of_its_own() {
    let site = Site::new();
    let server = site.start(&ALLOWED);
    let client = server.client(&format!("{COPY} INSERT INTO e VALUES (1), (2)")).await;
    let sinks = [sink("earliest", ", start = 'earliest'"), sink("latest", ""), sink("second", ", start = 1")].concat();
    client.execute(format!("{sinks} INSERT INTO e VALUES (3)")).await.unwrap();
    until_delivered(&client).await;
    client.execute("PAUSE SINK second; INSERT INTO e VALUES (4)").await.unwrap();
    until_delivered(&client).await;
    drop(server);

    let _server = site.start_for(&client, &ALLOWED).await;
    client.execute("ALTER QUERY q AS SELECT v * 10 AS v FROM e; INSERT INTO e VALUES (5)").await.unwrap();
    until_delivered(&client).await;
    assert_eq!(
        ["earliest.csv", "latest.csv", "second.csv"].map(|file| values(&site, file)),
        ["1 2 3 4 50", "3 4 50", "2 3"]
    );

    // The results that waited for a sink go to its new destination.
    client.execute("ALTER SINK second SET (path = 'moved.csv'); RESUME SINK second").await.unwrap();
    until_delivered(&client).await;
    assert_eq!(["second.csv", "moved.csv"].map(|file| values(&site, file)), ["2 3", "4 50"]);

    assert_status(client.execute("DROP QUERY q").await, Code::FailedPrecondition, "is used by");
    client.execute("PAUSE SINK latest; INSERT INTO e VALUES (6)").await.unwrap();
    let dropped = message(&client, "DROP SINK latest").await;
    assert!(dropped.contains("1 of its results may not have reached"), "{dropped}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kill_while_a_sink_moves_loses_and_repeats_no_result() {
    const MOVES: usize = 6;
    const ROWS: usize = 2000;
    let rng = &mut fastrand::Rng::with_seed(0);
    let site = Site::new();
    let mut server = site.start(&ALLOWED);
    let client = server.client(&format!("{COPY} {}", sink("f0", ""))).await;
    for file in 1..=MOVES {
        let rows = format!("INSERT INTO e SELECT unnest(range({}, {}))", (file - 1) * ROWS, file * ROWS);
        client.execute(rows).await.unwrap();
        let alter = format!("ALTER SINK f0 SET (path = 'f{file}.csv')");
        let (caller, sql) = (client.without_retry(), alter.clone());
        let attempt = tokio::spawn(async move { caller.execute(sql).await });
        tokio::time::sleep(Duration::from_micros(rng.u64(..30_000))).await;
        drop(server);
        let _ = attempt.await.unwrap();
        server = site.start_for(&client, &ALLOWED).await;
        client.execute(alter).await.unwrap();
    }
    assert_eq!(select(&client, "SELECT count(*) FROM q").await, [(MOVES * ROWS).to_string()]);
    until_delivered(&client).await;
    let all = Vec::from_iter((0..=MOVES).map(|file| values(&site, &format!("f{file}.csv")))).join(" ");
    let written = Vec::from_iter(all.split_whitespace().map(|value| value.parse::<usize>().unwrap()));
    assert!(written.iter().copied().eq(0..MOVES * ROWS), "{} results were written", written.len());
}

#[tokio::test]
async fn a_sink_in_a_query_keeps_its_position_through_an_alter() {
    let site = Site::new();
    let server = site.start(&ALLOWED);
    let client = server.client(&COPY.replace("q AS", "q WITH (connector = 'file', path = 'q.csv') AS")).await;
    let script = "INSERT INTO e VALUES (1); ALTER QUERY q SET (retention = '90 days'); INSERT INTO e VALUES (2);
                  ALTER QUERY q AS SELECT -v AS v FROM e; INSERT INTO e VALUES (3)";
    client.execute(script).await.unwrap();
    until_delivered(&client).await;
    assert_eq!(values(&site, "q.csv"), "1 2 -3");
    assert_status(client.execute("ALTER QUERY q AS SELECT v, v AS w FROM e").await, Code::InvalidArgument, "q.csv");
}

#[tokio::test]
async fn a_column_goes_only_once_its_values_are_in_a_file() {
    let site = Site::new();
    let server = site.start(&ALLOWED);
    let client = server.client(&format!("{COPY} {} PAUSE SINK s; INSERT INTO e VALUES (1)", sink("s", ""))).await;
    let rename = "ALTER QUERY q AS SELECT v AS w FROM e; ALTER SINK s SET (path = 'renamed.csv')";
    assert_status(client.execute(rename).await, Code::FailedPrecondition, "results with the column v");
    client.execute(format!("RESUME SINK s; SELECT 1; {rename}; INSERT INTO e VALUES (2)")).await.unwrap();
    until_delivered(&client).await;
    assert_eq!(["s.csv", "renamed.csv"].map(|file| values(&site, file)), ["1", "2"]);
}

#[tokio::test]
async fn a_hidden_password_and_a_missing_secret_are_refused() {
    let client = service(COPY, |_| {}).await;
    let to_kafka = |password: &str| {
        format!(
            "CREATE SINK s FROM q WITH (connector = 'kafka', brokers = '{}', topic = 't', 'properties.sasl.password' = {password})",
            unused_address()
        )
    };
    assert_status(client.execute(to_kafka("'***'")).await, Code::InvalidArgument, "SECRET");
    assert_status(client.execute(to_kafka("SECRET 'absent'")).await, Code::InvalidArgument, "WEIR_SECRET_ABSENT");
    assert_status(client.execute(to_kafka("SECRET '../outside'")).await, Code::InvalidArgument, "name");
}

#[tokio::test]
async fn a_file_from_the_earliest_result_has_the_present_columns() {
    let site = Site::new();
    let server = site.start(&ALLOWED);
    let altered = "INSERT INTO e VALUES (1); ALTER QUERY q AS SELECT v, -v AS w FROM e; INSERT INTO e VALUES (2);";
    let client = server.client(&format!("{COPY} {altered} {}", sink("all_rows", ", start = 'earliest'"))).await;
    until_delivered(&client).await;
    assert_eq!(fs::read_to_string(site.path("all_rows.csv")).unwrap(), "v,w\n1,\n2,-2\n");
}

#[tokio::test]
async fn no_statement_makes_a_sink_once_sinks_are_off() {
    let script = format!(
        "SET sinks = 'off'; {COPY} {} ALTER SINK s SET (path = 'other.csv'); PAUSE SINK s; DROP SINK s;
         ALTER QUERY q SET (connector = 'file', path = 'q.csv');
         ALTER QUERY q WITH (connector = 'file', path = 'q.csv') AS SELECT -v AS v FROM e",
        sink("s", "")
    );
    let client = service(&script, |_| {}).await;
    assert_eq!(select(&client, "INSERT INTO e VALUES (1); SELECT * FROM q").await, ["-1"]);
    assert!(select(&client, "SELECT * FROM system.sinks").await.is_empty());
}
