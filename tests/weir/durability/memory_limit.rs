//! Queries that are suspended at the memory limit, and resume from the log.

use weir_client::{Client, QueryState};

use super::{OFTEN, Site, until};
use crate::support::{COUNTS, select};

/// Returns the SQL of a query whose state is a hash table of all the values.
fn holder(name: &str, filter: &str) -> String {
    format!("CREATE QUERY {name} AS SELECT count(*), max(k) / 1000 FROM (SELECT window_end, v * 1000 AS k FROM TUMBLE(e, ts, INTERVAL '1' DAY) WHERE {filter}
             GROUP BY window_end, k) GROUP BY window_end;")
}

async fn suspended(client: &Client) -> Vec<String> {
    let queries = client.queries().await.unwrap().into_iter();
    queries.filter(|query| query.state() == QueryState::Suspended).map(|query| query.name).collect()
}

#[tokio::test]
async fn the_largest_is_suspended_and_resumes_when_another_goes() {
    let site = Site::new();
    // Depending on the batches, 20,000 values take 0.5 or 0.75 MiB, and 70,000 take 2 or 3 MiB.
    let server = site.start(&[&OFTEN[..], &["--memory-limit", "4100kB"]].concat());
    let smaller: String = (0..4).map(|number| holder(&format!("small{number}"), "v < 20000")).collect();
    let client = server.client(&format!("{COUNTS}{}{smaller}", holder("big", "true"))).await;
    client.execute("INSERT INTO e SELECT 1, unnest(range(20000)); SHOW QUERIES").await.unwrap();
    assert!(suspended(&client).await.is_empty());
    client.execute("INSERT INTO e SELECT 2, 20000 + unnest(range(50000))").await.unwrap();
    until(async || suspended(&client).await == ["big"]).await;
    assert!(select(&client, "SHOW QUERIES").await[1].contains("the memory limit of 3.9 MiB"));

    assert_eq!(select(&client, "INSERT INTO e VALUES (11, 70000); SELECT n FROM q").await, ["70000"]);
    client.execute((0..4).map(|number| format!("DROP QUERY small{number};")).collect::<String>()).await.unwrap();
    until(async || suspended(&client).await.is_empty()).await;
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM big").await, ["70001 70000"]);
}

#[tokio::test]
async fn a_query_that_fits_nowhere_resumes_on_a_server_with_more_room() {
    let site = Site::new();
    let server = site.start(&[&OFTEN[..], &["--memory-limit", "200kB", "--retention", "1ms"]].concat());
    let client =
        server.client(&format!("{COUNTS}{} INSERT INTO e SELECT 1, unnest(range(30000))", holder("big", "true"))).await;
    until(async || suspended(&client).await == ["big"]).await;
    client.execute("INSERT INTO e VALUES (2, -1); FINISH STREAM e").await.unwrap();
    until(async || site.segments(1).len() > 1).await;
    drop(server);

    let _server = site.start_for(&client, &[]).await;
    assert_eq!(select(&client, "SELECT * FROM big").await, ["30001 29999"]);
}
