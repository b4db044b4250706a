//! What `detail` says that a query waits for. A single server and a cluster pass the same checks.

use weir_client::Client;

use crate::{
    site::until,
    support::{COUNTS, Server, send_csv},
};

async fn detail(client: &Client, query: &str) -> String {
    client.query(query).await.unwrap().detail
}

/// Each query has a reason of its own to have neither a result nor an open window.
pub(crate) async fn check_reasons_for_no_result(client: &Client) {
    let script = "
        CREATE STREAM s (ts TIMESTAMP, v BIGINT, WATERMARK FOR ts AS ts) WITH (epoch_unit = 's');
        INSERT INTO s VALUES (100, 0);
        CREATE QUERY late AS SELECT count(*) FROM TUMBLE(s, ts, INTERVAL '10' SECOND) GROUP BY window_end;
        CREATE VIEW positive AS SELECT v FROM s WHERE v > 0;
        CREATE QUERY filtered AS SELECT v FROM positive;
        CREATE QUERY chained AS SELECT v FROM filtered;
        CREATE QUERY failing AS SELECT 1 / v AS share FROM s;
        CREATE QUERY unnested AS SELECT unnest(range(v)) AS n FROM s";
    client.execute(script).await.unwrap();
    for query in ["late", "filtered"] {
        assert_eq!(detail(client, query).await, "waits for a new row in s; the earlier ones came before the query");
    }
    client.execute("INSERT INTO s VALUES (1, 0)").await.unwrap();
    for (query, expected) in [
        ("late", "waits for a row that is not late"),
        ("filtered", "waits for rows that pass its filter"),
        ("chained", "waits for a result of filtered"),
        ("failing", "waits for a row that does not fail"),
        ("unnested", "waits for more rows; those so far made no result"),
    ] {
        assert_eq!(detail(client, query).await, expected);
    }
}

pub(crate) async fn check_far_ahead_row(client: &Client) {
    let stream = COUNTS.replace("'s')", "'s', partitions = 2)");
    client.execute(format!("{stream} CREATE QUERY plain AS SELECT v FROM e")).await.unwrap();
    send_csv(client, 0, "1,1\n").await;
    send_csv(client, 1, "1,1\n86400,1\n2,1\n").await;
    let awaited = "waits for a row in partition 0 of e at 1970-01-01 00:00:10 or later";
    assert_eq!(detail(client, "q").await, awaited);

    send_csv(client, 1, "3,1\n4,1\n").await;
    let row = "in partition 1 of e, one row at 1970-01-02 00:00:00 is far ahead of the others, \
               which reach 1970-01-01 00:00:04, and makes the rows after it late";
    assert_eq!(detail(client, "q").await, format!("{awaited}; {row}"));
    assert_eq!(client.stream("e").await.unwrap().far_ahead_rows, [row]);
    assert_eq!(detail(client, "plain").await, "waits for more rows");

    send_csv(client, 1, "86401,1\n").await;
    assert_eq!(detail(client, "q").await, awaited);
}

/// Partition 0 never has a row, and partition 1 falls idle too.
pub(crate) async fn check_idle_partitions(client: &Client) {
    let options = "'s', partitions = 2, partition_idle_timeout = '20 ms')";
    client.execute(COUNTS.replace("'s')", options)).await.unwrap();
    send_csv(client, 1, "1,1\n25,1\n").await;
    until(async || detail(client, "q").await == "waits for a row in e at 1970-01-01 00:00:30 or later").await;
}

#[tokio::test]
async fn a_query_without_results_says_why() {
    let server = Server::start(&[]);
    check_reasons_for_no_result(&server.client("").await).await;
}

#[tokio::test]
async fn a_far_ahead_row_is_named_while_it_makes_rows_late() {
    let server = Server::start(&[]);
    check_far_ahead_row(&server.client("").await).await;
}

#[tokio::test]
async fn an_idle_partition_is_not_blamed() {
    let server = Server::start(&[]);
    check_idle_partitions(&server.client("").await).await;
}
