//! Many producers, queries and subscribers at once; slow ones, late ones and live ones.

use std::{
    num::NonZeroUsize,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use futures::{StreamExt, future::join_all, stream};
use weir_client::{Batch, Client, Code, Event, IngestOptions, Start, Subscription};

use crate::{
    site::until,
    support::{COUNTS, Server, assert_status, lines, receive, select, send, send_csv, service},
};

const NOTES: &str = "CREATE STREAM e (n BIGINT, note TEXT); CREATE QUERY q AS SELECT * FROM e";

/// 100 rows in about 100 kB.
fn notes(batch: usize) -> Batch {
    Batch::csv((0..100).map(|row| format!("{},{}\n", 100 * batch + row, "x".repeat(1000))).collect::<String>())
}

async fn drain(subscription: &mut Subscription) -> weir_client::Result<()> {
    while subscription.next().await?.is_some() {}
    Ok(())
}

#[tokio::test]
async fn a_lone_row_comes_through_without_a_full_batch() {
    let client = service(NOTES, |_| {}).await;
    let mut subscription = client.subscribe("q", Start::Latest).await.unwrap();
    send_csv(&client, 0, "1,a").await;
    assert_eq!(receive(&mut subscription, 1).await, ["1 a"]);
}

#[tokio::test]
async fn a_slow_subscriber_stalls_nobody_and_is_told_what_it_missed() {
    // One worker keeps the jobs in order, so the slow subscriber falls behind only once its queue of responses is full.
    let client =
        service(NOTES, |config| (config.result_log_bytes, config.workers) = (500_000, NonZeroUsize::MIN)).await;
    let mut slow = client.subscribe("q", Start::Earliest).await.unwrap();
    let mut quick = client.subscribe("q", Start::Earliest).await.unwrap();
    for batch in 0..40 {
        send(&client, IngestOptions::default(), vec![notes(batch)]).await.unwrap();
        assert_eq!(receive(&mut quick, 100).await.len(), 100);
    }
    let earliest = client.query("q").await.unwrap().earliest_offset;
    assert_eq!(earliest, 3600);
    assert_status(drain(&mut slow).await, Code::OutOfRange, "the earliest is 3600");

    let mut late = client.subscribe("q", Start::Offset(3999)).await.unwrap();
    assert!(receive(&mut late, 1).await[0].starts_with("3999 "));
}

#[tokio::test]
async fn bounded_queues_push_back_on_a_producer_and_lose_nothing() {
    const BATCHES: usize = 500;
    let client = service("", |config| config.result_log_bytes = 100_000).await.private().await.unwrap();
    client.execute(NOTES).await.unwrap();
    let mut subscription = client.subscribe("q", Start::Earliest).await.unwrap();
    let taken = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&taken);
    let batches = stream::iter(0..BATCHES).map(move |_| notes(counter.fetch_add(1, Ordering::Relaxed)));
    let mut acks = client.ingest("e", IngestOptions::default().max_batch_rows(100), batches).await.unwrap();

    // On a busy machine this gives up early, which only makes the check weaker.
    while let Ok(ack) = tokio::time::timeout(Duration::from_millis(500), acks.next()).await {
        assert!(ack.unwrap().is_some(), "all of 50 MB was taken while nobody read the results");
    }
    assert!(taken.load(Ordering::Relaxed) < BATCHES * 2 / 3);

    let produce = async {
        while acks.next().await.unwrap().is_some() {}
        client.execute("FINISH STREAM e").await.unwrap();
    };
    tokio::join!(produce, drain(&mut subscription)).1.unwrap();
    assert_eq!(subscription.offset(), 100 * BATCHES as u64);
}

#[tokio::test]
async fn queries_come_and_go_while_many_producers_and_subscribers_run() {
    let server = Server::start(&["--workers", "3"]);
    let client = server.client(&COUNTS.replace("epoch_unit = 's'", "epoch_unit = 's', partitions = 4")).await;
    let produce = async |partition| {
        let batches = (0..200).map(|second| Batch::csv(format!("{second},1\n"))).collect();
        send(&server.client("").await, IngestOptions::default().partition(partition), batches).await.unwrap();
    };
    let come_and_go = async {
        for round in 0..10 {
            let sql = format!(
                "CREATE OR REPLACE QUERY other AS SELECT v + {round} FROM e; CREATE QUERY third AS SELECT * FROM other"
            );
            client.execute(sql).await.unwrap();
            client.execute("DROP QUERY third").await.unwrap();
        }
    };
    let work = async {
        tokio::join!(join_all((0..4).map(produce)), come_and_go);
        client.execute("FINISH STREAM e").await.unwrap();
    };
    let subscribe = async |_| {
        receive(&mut server.client("").await.subscribe("q", Start::Earliest).await.unwrap(), usize::MAX).await
    };
    let expected: Vec<String> = (0..20).map(|window| format!("{} 40", 10 * window)).collect();
    assert_eq!(tokio::join!(work, join_all((0..5).map(subscribe))).1, vec![expected; 5]);
}

#[tokio::test]
async fn offsets_go_on_through_a_replacement_and_a_drop() {
    let client = service(NOTES, |_| {}).await;
    let script = "INSERT INTO e VALUES (1, 'a'), (2, 'b');
                  CREATE OR REPLACE QUERY q AS SELECT note FROM e;
                  INSERT INTO e VALUES (3, 'c'); SELECT * FROM q";
    assert_eq!(select(&client, script).await, ["c"]);

    let mut resumed = client.subscribe("q", Start::Offset(1)).await.unwrap();
    let mut events = Vec::new();
    while resumed.offset() < 3 {
        match resumed.next().await.unwrap().unwrap() {
            Event::Rows { offset, rows, .. } => events.push(format!("{offset}: {}", lines(&rows).concat())),
            Event::Replaced(schema) => events.push(format!("now {}", schema.field(0).name())),
            other => panic!("{other:?}"),
        }
    }
    assert_eq!(events, ["1: 2 b", "now note", "2: c"]);
    assert_eq!(client.subscribe("q", Start::Earliest).await.unwrap().offset(), 2);

    client.execute("DROP QUERY q; CREATE QUERY Q AS SELECT n FROM e").await.unwrap();
    assert_status(drain(&mut resumed).await, Code::NotFound, "dropped");
    assert_eq!(client.subscribe("q", Start::Earliest).await.unwrap().offset(), 3);
}

#[tokio::test]
async fn a_large_result_comes_in_messages_that_any_client_takes() {
    let client =
        service("CREATE STREAM e (n BIGINT); CREATE QUERY q AS SELECT repeat('x', 100000) AS note FROM e", |_| {})
            .await;
    send_csv(&client, 0, &"1\n".repeat(50)).await;
    let mut subscription = client.subscribe("q", Start::Earliest).await.unwrap();
    while subscription.offset() < 50 {
        let Some(Event::Rows { rows, .. }) = subscription.next().await.unwrap() else { panic!() };
        assert!(rows.num_rows() <= 10);
    }
}

/// Final rows up to the next snapshot that has `expected`.
async fn until_snapshot(subscription: &mut Subscription, expected: &[&str]) -> Vec<String> {
    let mut finals = Vec::new();
    loop {
        match subscription.next().await.unwrap().unwrap() {
            Event::Snapshot { rows, .. } if lines(&rows) == expected => return finals,
            Event::Rows { rows, .. } => finals.extend(lines(&rows)),
            _ => {}
        }
    }
}

async fn live(client: &Client) -> Subscription {
    client.subscribe_live("q", Start::Earliest, Duration::from_millis(1)).await.unwrap()
}

#[tokio::test]
async fn dead_letters_have_no_snapshots() {
    let client = service(COUNTS, |_| {}).await;
    let mut dead_letters = client.subscribe_live("dropped.q", Start::Earliest, Duration::from_millis(1)).await.unwrap();
    let mut results = live(&client).await;
    for (rows, open_window) in [("1,1\n", "0 1"), ("2,1\n", "0 2"), ("3,1\n", "0 3")] {
        send_csv(&client, 0, rows).await;
        until_snapshot(&mut results, &[open_window]).await;
    }
    client.execute("FINISH STREAM e").await.unwrap();
    while let Some(event) = dead_letters.next().await.unwrap() {
        assert!(!matches!(event, Event::Snapshot { .. }));
    }
}

#[tokio::test]
async fn the_debug_log_has_spans_and_the_counters_of_operators() {
    let server = Server::start(&["--log-level", "debug"]);
    let client = server.client(COUNTS).await;
    send_csv(&client, 0, "1,1\n2,1\n").await;
    client.execute("FINISH STREAM e").await.unwrap();
    until(async || server.has_logged(r#"operator="window" rows_in=2 rows_out=1"#)).await;
    assert!(server.has_logged(r#"run{definition="query q"}: an operator stopped"#));
    assert!(server.has_logged(r#"ingest{stream="e" partition=0}"#));
}

#[tokio::test]
async fn live_results_show_open_windows_and_take_no_offsets() {
    let client = service(COUNTS, |_| {}).await;
    let mut live = live(&client).await;
    let mut plain = client.subscribe("q", Start::Earliest).await.unwrap();
    send_csv(&client, 0, "1,1\n2,1\n").await;
    assert!(until_snapshot(&mut live, &["0 2"]).await.is_empty());
    send_csv(&client, 0, "3,1\n11,1\n").await;
    assert_eq!(until_snapshot(&mut live, &["10 1"]).await, ["0 3"]);
    client.execute("FINISH STREAM e").await.unwrap();
    assert_eq!((receive(&mut live, usize::MAX).await, live.offset()), (vec!["10 1".to_owned()], 2));
    while let Some(event) = plain.next().await.unwrap() {
        assert!(!matches!(event, Event::Snapshot { .. }));
    }
}
