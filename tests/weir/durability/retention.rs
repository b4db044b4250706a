//! What is kept, and for how long.

use weir_client::{Client, Code, Start};

use super::{NEVER, OFTEN, Site, until};
use crate::support::{COUNTS, assert_status, receive, select, send_csv};

/// Sends 100 rows in about 10 kB, `batches` times.
async fn fill(client: &Client, batches: usize) {
    for batch in 0..batches {
        let rows: String = (0..100).map(|row| format!("{},{}\n", 100 * batch + row, "x".repeat(100))).collect();
        send_csv(client, 0, &rows).await;
        // A query that lags stores several batches as one record, which retention can only remove whole.
        client.query("q").await.unwrap();
    }
}

fn bytes(site: &Site, id: u64) -> u64 {
    site.segments(id).iter().filter_map(|file| Some(file.metadata().ok()?.len())).sum()
}

#[tokio::test]
async fn size_bounds_the_disk_and_an_expired_offset_names_the_earliest() {
    let site = Site::new();
    let server = site.start(&[&OFTEN[..], &["--retention-size", "100kB"]].concat());
    let sql =
        "CREATE STREAM e (n BIGINT, note TEXT) WITH (retention_size = '200 kB'); CREATE QUERY q AS SELECT * FROM e";
    let client = server.client(sql).await;
    fill(&client, 50).await;
    until(async || bytes(&site, 1) <= 200_000 && bytes(&site, 2) <= 100_000).await;
    drop(server);

    let _server = site.start_for(&client, &NEVER).await;
    let earliest = client.query("q").await.unwrap().earliest_offset;
    assert!((4000..5000).contains(&earliest), "{earliest}");
    let expired = client.subscribe("q", Start::Offset(earliest - 1)).await;
    assert_status(expired, Code::OutOfRange, &format!("the earliest is {earliest}"));
    let mut subscription = client.subscribe("q", Start::Offset(earliest + 1)).await.unwrap();
    assert!(receive(&mut subscription, 1).await[0].starts_with(&format!("{} ", earliest + 1)));

    client
        .execute("CREATE QUERY old WITH (start = 'earliest') AS SELECT n FROM e; CREATE QUERY new AS SELECT n FROM e")
        .await
        .unwrap();
    let retained = "SELECT min(n) BETWEEN 3000 AND 4000, max(n), max(n) - min(n) + 1 = count(*) FROM old";
    assert_eq!(select(&client, retained).await, ["true 4999 true"]);
    assert!(select(&client, "SELECT * FROM new").await.is_empty());
    client.execute("DROP QUERY q").await.unwrap();
    assert!(!site.path("data/logs/2").exists());
}

#[tokio::test]
async fn age_empties_a_quiet_log_and_costs_no_state() {
    let site = Site::new();
    let server = site.start(&[&OFTEN[..], &["--retention", "50ms"]].concat());
    let sql = "CREATE STREAM e (ts TIMESTAMP, note TEXT, WATERMARK FOR ts AS ts) WITH (epoch_unit = 's');
               CREATE QUERY q WITH (retention = '1 day') AS SELECT count(*) FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_end";
    let client = server.client(sql).await;
    fill(&client, 3).await;
    until(async || bytes(&site, 1) < 1000).await;
    drop(server);

    let _server = site.start_for(&client, &[]).await;
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM q").await, ["300"]);
    assert_eq!(client.stream("e").await.unwrap().accepted, 300);
}

#[tokio::test]
async fn an_idle_stream_does_not_push_its_rows_out() {
    let site = Site::new();
    let server = site.start(&OFTEN);
    let options = "partitions = 1024, idle_timeout = '20 milliseconds', partition_idle_timeout = '20 milliseconds'";
    let sql = COUNTS.replace("'s')", &format!("'s', {options}, retention_size = '500 kB')")).replace("'10'", "'3'");
    let client = server.client(&format!("{sql} INSERT INTO e VALUES (0, 1)")).await;
    // The clock raises the watermark some hundred times before the window closes, and each record has 15 kB.
    let mut subscription = client.subscribe("q", Start::Earliest).await.unwrap();
    assert_eq!(receive(&mut subscription, 1).await, ["0 1"]);
    let sql = "CREATE QUERY again WITH (start = 'earliest') AS SELECT v FROM e; SELECT * FROM again";
    assert_eq!(select(&client, sql).await, ["1"]);
}
