//! Definitions through a crash: scripts that are cut short, and statements that no longer plan.

use std::{fs, path::Path, process::Command};

use weir_client::{Code, QueryState};

use super::{OFTEN, Site, until};
use crate::support::{COUNTS, Server, assert_status, own_build, patched_build, select};

fn start_build(site: &Site, binary: &Path) -> Server {
    let mut command = Command::new(binary);
    let stock = site.serve(&OFTEN);
    command.args(stock.get_args()).current_dir(site.folder.path()).stderr(std::process::Stdio::piped());
    Server::of(command)
}

#[tokio::test]
async fn a_replace_that_recovery_finishes_skips_no_row() {
    let site = Site::new();
    let arguments = ["--allow-dir", "."];
    let query = |value| format!("QUERY q WITH (connector = 'file', path = 'q.csv') AS SELECT v, {value} AS d FROM e");
    let slow = query("levenshtein(repeat('ab', n), repeat('ba', n))");
    let server = site.start(&arguments);
    let sql =
        format!("CREATE STREAM e (v BIGINT, n INT); CREATE {slow}; INSERT INTO e SELECT unnest(range(1000)), 150");
    let client = server.client(&sql).await;
    let script = format!("CREATE STREAM other (a INT); SELECT 1; CREATE OR REPLACE {}", query("0"));
    let caller = client.clone();
    tokio::spawn(async move { caller.execute(script).await });
    until(async || client.stream("other").await.is_ok()).await;
    drop(server);

    let _server = site.start_for(&client, &arguments).await;
    assert!(client.query("q").await.unwrap().sql.contains("0 AS d"));
    assert_eq!(fs::read_to_string(site.path("q.csv")).unwrap().lines().count(), 1 + 1000);
}

#[tokio::test]
async fn a_definition_that_no_longer_plans_faults_alone_and_loses_nothing() {
    let site = Site::new();
    let binary = own_build(site.folder.path());
    let start_own = || start_build(&site, &binary);
    let own =
        "SELECT count(*) AS n, mdigest_quantile(v, 0.5) AS m FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_end";
    let server = start_own();
    let sql = format!(
        "{COUNTS} CREATE QUERY own AS {own}; CREATE QUERY reader AS SELECT n FROM own; CREATE VIEW w AS {own};
         CREATE QUERY replaced AS {own}; INSERT INTO e VALUES (1, 1), (86400, 1)"
    );
    let client = server.client(&sql).await;
    server.terminate();

    let server = site.start_for(&client, &OFTEN).await;
    for (name, cause) in
        [("own", "no function named mdigest"), ("reader", "the stored query own"), ("w", "stored view w")]
    {
        let query = client.query(name).await.unwrap();
        assert!(query.state() == QueryState::Faulted && query.detail.contains(cause), "{query:?}");
    }
    assert_status(client.execute("SELECT * FROM own").await, Code::InvalidArgument, "cannot be planned");
    let sql = "DROP VIEW w; CREATE OR REPLACE QUERY replaced AS SELECT v FROM e;
               INSERT INTO e VALUES (86401, 1); SELECT n FROM q";
    assert_eq!(select(&client, sql).await, ["1"]);
    assert_eq!(client.query("replaced").await.unwrap().next_offset, 2);
    server.terminate();

    let _server = start_own();
    client.streams().await.unwrap();
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM reader").await, ["1", "2"]);
}

#[tokio::test]
async fn a_query_whose_checkpoint_has_other_signatures_faults_alone_and_loses_nothing() {
    let site = Site::new();
    let server = site.start(&OFTEN);
    let client = server.client(&format!("{COUNTS} CREATE QUERY copy AS SELECT v FROM e")).await;
    assert_eq!(select(&client, "INSERT INTO e VALUES (1, 1), (11, 2); SELECT * FROM q").await, ["0 1"]);
    server.terminate();

    // Each signature lists what feeds its operator after these words.
    let server = start_build(&site, &patched_build(site.folder.path(), " of [", " on ["));
    client.streams().await.unwrap();
    let query = client.query("q").await.unwrap();
    assert_eq!(query.state(), QueryState::Faulted);
    assert!([" of [e]", " on [e]"].iter().all(|signature| query.detail.contains(signature)), "{query:?}");
    assert_eq!(select(&client, "INSERT INTO e VALUES (12, 3); SELECT * FROM copy").await, ["1", "2", "3"]);
    server.terminate();

    let _server = site.start_for(&client, &OFTEN).await;
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM q").await, ["0 1", "10 2"]);
}
