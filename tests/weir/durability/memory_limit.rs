//! State at the memory limit. It is spilled, and a query is suspended only for state that cannot be.

use weir_client::{Client, QueryState};

use super::{OFTEN, Site, until};
use crate::support::{COUNTS, select};

/// Returns the SQL of a query whose state is one set with a kilobyte for each value, which cannot be spilled in parts.
fn holder(name: &str, filter: &str) -> String {
    format!(
        "CREATE QUERY {name} AS SELECT count(DISTINCT lpad(CAST(v AS TEXT), 1000)), max(v) FROM TUMBLE(e, ts, INTERVAL '1' DAY) WHERE {filter} GROUP BY window_end;"
    )
}

pub(super) const KEYED: &str =
    "CREATE QUERY keyed AS SELECT v, count(*) AS n FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_end, v;";

async fn suspended(client: &Client) -> Vec<String> {
    let queries = client.queries().await.unwrap().into_iter();
    queries.filter(|query| query.state() == QueryState::Suspended).map(|query| query.name).collect()
}

#[tokio::test]
async fn a_window_of_many_times_the_limit_goes_on_through_checkpoints_and_a_kill() {
    let site = Site::new();
    let arguments = [&OFTEN[..], &["--memory-limit", "1MB"]].concat();
    let server = site.start(&arguments);
    let client = server.client(&format!("{COUNTS}{KEYED} INSERT INTO e SELECT 1, unnest(range(300000))")).await;
    assert_eq!(select(&client, "SELECT count(*) FROM keyed").await, ["0"]);
    assert_eq!(
        select(&client, "SELECT state_bytes > 5000000 FROM system.queries WHERE name = 'keyed'").await,
        ["true"]
    );
    until(async || select(&client, "SHOW CHECKPOINTS").await.len() > 1).await;
    drop(server);

    let _server = site.start_for(&client, &arguments).await;
    let sql = "INSERT INTO e SELECT 2, unnest(range(1000)); FINISH STREAM e; SELECT count(*), sum(n) FROM keyed";
    assert_eq!(select(&client, sql).await, ["300000 301000"]);
}

#[tokio::test]
async fn the_largest_is_suspended_and_resumes_when_another_goes() {
    let site = Site::new();
    let server = site.start(&[&OFTEN[..], &["--memory-limit", "30MiB"]].concat());
    let smaller: String = (0..2).map(|number| holder(&format!("small{number}"), "v < 8000")).collect();
    let client = server.client(&format!("{COUNTS}{}{smaller}", holder("big", "true"))).await;
    client.execute("INSERT INTO e SELECT 1, unnest(range(8000)); SHOW QUERIES").await.unwrap();
    assert!(suspended(&client).await.is_empty());
    client.execute("INSERT INTO e SELECT 2, 8000 + unnest(range(8000))").await.unwrap();
    until(async || suspended(&client).await == ["big"]).await;
    assert!(select(&client, "SHOW QUERIES").await[1].contains("the memory limit of 30.0 MiB"));

    assert_eq!(select(&client, "INSERT INTO e VALUES (11, 16000); SELECT n FROM q").await, ["16000"]);
    client.execute("DROP QUERY small0; DROP QUERY small1").await.unwrap();
    until(async || suspended(&client).await.is_empty()).await;
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM big").await, ["16001 16000"]);
}

#[tokio::test]
async fn a_query_that_fits_nowhere_resumes_on_a_server_with_more_room() {
    let site = Site::new();
    let server = site.start(&[&OFTEN[..], &["--memory-limit", "200kB", "--retention", "1ms"]].concat());
    let client =
        server.client(&format!("{COUNTS}{} INSERT INTO e SELECT 1, unnest(range(5000))", holder("big", "true"))).await;
    until(async || suspended(&client).await == ["big"]).await;
    client.execute("INSERT INTO e VALUES (2, -1); FINISH STREAM e").await.unwrap();
    until(async || site.segments(1).len() > 1).await;
    drop(server);

    let _server = site.start_for(&client, &[]).await;
    assert_eq!(select(&client, "SELECT * FROM big").await, ["5001 4999"]);
}
