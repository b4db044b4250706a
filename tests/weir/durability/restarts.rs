//! What a restart keeps; checkpoints, savepoints, and clients that outlast the server.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use futures::stream;
use tokio::sync::mpsc;
use weir_client::{Acks, Batch, Client, Code, ConnectOptions, Error, Event, IngestOptions, Script, Start};

use super::{NEVER, OFTEN, Site, until};
use crate::support::{COUNTS, Server, assert_status, finish, receive, run, select, send, send_csv, weir};

#[tokio::test]
async fn definitions_results_counts_and_dropped_rows_outlast_a_kill() {
    let site = Site::new();
    let server = site.start(&NEVER);
    let client = server.client(COUNTS).await;
    let more = "SET VARIABLE least = 2;
        CREATE TABLE names (v BIGINT, name TEXT) WITH (connector = 'file', path = 'names.csv');
        CREATE VIEW named AS SELECT name, 10 / (e.v - 3) AS share FROM e JOIN names USING (v) WHERE e.v >= $least;
        CREATE QUERY gone AS SELECT v FROM e; CREATE QUERY shares AS SELECT * FROM named";
    client.execute(Script::from(more).file("names.csv", "v,name\n1,one\n2,two\n3,three\n")).await.unwrap();
    let rows = Batch::csv("ts,v\n1,1\n2,2\n11,3\n3,1\nsoon,1\n").source("a.csv", true);
    send(&client, IngestOptions::default().producer("p", 1), vec![rows.clone()]).await.unwrap();
    client.execute("SELECT * FROM gone; DROP QUERY gone").await.unwrap();
    let everything = async |client: &Client| {
        let mut all = Vec::new();
        for sql in ["SHOW STREAMS", "SHOW QUERIES", "SELECT * FROM q", "SELECT * FROM shares", "SHOW CREATE named"] {
            all.extend(select(client, sql).await);
        }
        all
    };
    let before = everything(&client).await;
    drop(server);

    let _server = site.start_for(&client, &["--workers", "3"]).await;
    assert_eq!(everything(&client).await, before);
    let dropped =
        "SELECT kind, source, line, data FROM dropped.e UNION ALL SELECT kind, source, line, data FROM dropped.q
                   UNION ALL SELECT kind, source, line, data FROM dropped.shares ORDER BY line";
    let expected = [
        r#"failed a.csv 4 {"ts":"1970-01-01T00:00:11","v":3}"#,
        r#"late a.csv 5 {"ts":"1970-01-01T00:00:03","v":1}"#,
        "rejected a.csv 6 soon,1",
    ];
    assert_eq!(select(&client, dropped).await, expected);
    assert!(send(&client, IngestOptions::default().producer("p", 1), vec![rows]).await.unwrap()[0].duplicate);
    client
        .execute("CREATE QUERY gone AS SELECT v FROM e; INSERT INTO e VALUES (12, 2); FINISH STREAM e")
        .await
        .unwrap();
    assert_eq!(select(&client, "SELECT * FROM q").await, ["0 2", "10 2"]);
    assert_eq!(select(&client, "SELECT * FROM shares").await, ["two -10", "two -10"]);
    assert_eq!(client.subscribe("gone", Start::Earliest).await.unwrap().offset(), 4);
}

#[tokio::test]
async fn a_script_that_is_cut_short_has_all_its_definitions_afterwards() {
    let site = Site::new();
    let server = site.start(&[]);
    let client = server.client("CREATE VIEW old AS SELECT 1").await;
    let endless = "SELECT max(a.v + b.v + c.v + d.v) FROM early AS a, early AS b, early AS c, early AS d";
    let script = format!(
        "CREATE STREAM e (v BIGINT); CREATE QUERY early AS SELECT v FROM e; INSERT INTO e SELECT unnest(range(1000)); {endless};
         DROP VIEW old; CREATE QUERY late AS SELECT * FROM early"
    );
    let has_rows = until(async || client.stream("e").await.is_ok_and(|stream| stream.accepted > 0));
    tokio::select! { outcome = client.execute(script) => panic!("{outcome:?}"), () = has_rows => drop(server) }

    let _server = site.start_for(&client, &[]).await;
    assert_eq!(select(&client, "INSERT INTO e VALUES (7); SELECT * FROM late WHERE v = 7").await.last().unwrap(), "7");
    assert!(select(&client, "SHOW VIEWS").await.is_empty());
}

/// The kind and the bytes written of the checkpoint after `sql`.
async fn checkpoint_after(server: &Server, site: &Site, client: &Client, sql: &str) -> (String, u64) {
    client.execute(format!("{sql}; SELECT count(*) FROM q")).await.unwrap();
    server.run(site.folder.path(), &["savepoint", &fastrand::u64(..).to_string()]).ok();
    let last = select(client, "SHOW CHECKPOINTS").await.pop().unwrap();
    let cells: Vec<&str> = last.split(' ').collect();
    assert!(cells[6].parse::<f64>().unwrap() > 0.0, "{last} has a duration");
    (cells[3].into(), cells[4].parse().unwrap())
}

#[tokio::test]
async fn a_checkpoint_writes_only_what_has_changed_unless_it_is_to_be_full() {
    let queries = [
        "SELECT v, count(*) FROM HOP(e, ts, INTERVAL '1' SECOND, INTERVAL '1' HOUR) GROUP BY window_start, v HAVING count(*) > 1",
        "SELECT count(*) OVER (PARTITION BY v ORDER BY ts) FROM e",
    ];
    for (query, flags) in queries.into_iter().flat_map(|query| [(query, &[][..]), (query, &["--full-checkpoints"])]) {
        let site = Site::new();
        let server = site.start(&[&NEVER, flags].concat());
        let stream = COUNTS.split_once(';').unwrap().0;
        let client = server.client(&format!("{stream}; CREATE QUERY q AS {query}")).await;
        let many = "INSERT INTO e SELECT 1, unnest(range(20000)); INSERT INTO e VALUES (2, -1)";
        let first = checkpoint_after(&server, &site, &client, many).await;
        let second = checkpoint_after(&server, &site, &client, "INSERT INTO e VALUES (2, 5), (2, 15000), (3, 9)").await;
        assert!(first.0 == "full" && first.1 > 200_000, "{first:?}");
        match flags {
            [] => assert!(second.0 == "incremental" && second.1 < first.1 / 50, "{query}: {second:?}"),
            _ => assert!(second.0 == "full" && second.1 >= first.1, "{query}: {second:?}"),
        }
    }
}

#[cfg(unix)]
#[tokio::test]
async fn sigterm_drains_and_takes_a_checkpoint() {
    let site = Site::new();
    let server = site.start(&NEVER);
    let client = server.client(COUNTS).await;
    send_csv(&client, 0, "1,1\n11,1\n").await;
    assert!(select(&client, "SHOW CHECKPOINTS").await.is_empty());
    server.terminate();

    let _server = site.start_for(&client, &NEVER).await;
    assert_eq!(select(&client, "SHOW CHECKPOINTS").await.len(), 1);
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM q").await, ["0 1", "10 1"]);
}

#[test]
fn a_folder_is_refused_if_it_is_in_use_foreign_or_newer() {
    let site = Site::new();
    let serve = |folder| run(site.folder.path(), &["serve", "--listen", "127.0.0.1:0", "--data-dir", folder]);
    let server = site.start(&[]);
    serve("data").says(1, "in use by another server");
    drop(server);
    serve(".").says(1, "is not empty");
    fs::write(site.path("data/format"), "weir 3\n").unwrap();
    serve("data").says(1, "has format 3");
    fs::write(site.path("data/format"), "").unwrap();
    serve("data").says(1, "format is damaged");
    assert!(site.path("data/store.redb").exists());
}

#[tokio::test]
async fn a_savepoint_stands_alone_and_restores_at_another_worker_count() {
    let site = Site::new();
    let other = Site::new();
    let server = site.start(&["--workers", "1"]);
    let client = server.client(COUNTS).await;
    send_csv(&client, 0, "1,1\n11,1\n").await;
    let saved = other.path("saved");
    let savepoint = ["savepoint", saved.to_str().unwrap()];
    server.run(site.folder.path(), &savepoint).ok();
    server.run(site.folder.path(), &savepoint).says(1, "exists already");
    send_csv(&client, 0, "12,1\n21,1\n").await;
    let out = other.path("q.csv");
    server.run(site.folder.path(), &["sql", "FINISH STREAM e"]).ok();
    server.run(site.folder.path(), &["subscribe", "q", "--out", out.to_str().unwrap()]).ok();
    drop((server, site));

    let server = other.start(&["--restore", "saved", "--workers", "4"]);
    let client = server.client("INSERT INTO e VALUES (13, 1), (31, 1); FINISH STREAM e").await;
    assert_eq!(select(&client, "SELECT * FROM q").await, ["0 1", "10 2", "30 1"]);
    server.run(other.folder.path(), &["subscribe", "q", "--out", "q.csv"]).says(1, "no longer has the results");
    drop(server);
    finish(other.serve(&["--restore", "saved"]).spawn().unwrap(), "").says(1, "has data already");
    fs::remove_file(saved.join("format")).unwrap();
    run(other.folder.path(), &["serve", "--listen", "127.0.0.1:0", "--restore", "saved"])
        .says(1, "not a whole savepoint");
    Server::start(&[]).run(other.folder.path(), &["savepoint", "none"]).says(1, "keeps nothing on disk");
}

async fn open_call(client: &Client, options: IngestOptions) -> (mpsc::Sender<Batch>, Acks) {
    let (sender, mut batches) = mpsc::channel(1);
    (sender, client.ingest("e", options, stream::poll_fn(move |context| batches.poll_recv(context))).await.unwrap())
}

#[tokio::test]
async fn a_producer_goes_on_with_its_header_its_lines_and_its_backfill() {
    let site = Site::new();
    let server = site.start(&OFTEN);
    let client = server.client(COUNTS).await;
    let (sender, mut acks) = open_call(&client, IngestOptions::default().backfill(true)).await;
    for (text, is_first) in [("v,ts\n1,35\n", true), ("1,1\n", false)] {
        sender.send(Batch::csv(text).source("a.csv", is_first)).await.unwrap();
        acks.next().await.unwrap().unwrap();
    }
    drop(server);
    sender.send(Batch::csv("1,2\n1,soon\n").source("a.csv", false)).await.unwrap();
    drop(sender);

    let _server = site.start_for(&client, &OFTEN).await;
    let ack = acks.next().await.unwrap().unwrap();
    assert_eq!((ack.sequence, ack.accepted, ack.rejected_rows[0].line), (3, 1, 5));
    assert!(acks.next().await.unwrap().is_none());
    assert_eq!(select(&client, "SELECT * FROM q").await, ["0 2"]);
    assert_eq!(client.stream("e").await.unwrap().watermark, Some(35_000_000));
}

#[tokio::test]
async fn a_subscriber_hears_of_a_replacement_once_across_restarts() {
    let site = Site::new();
    let server = site.start(&[]);
    let client =
        server.client("CREATE STREAM e (v BIGINT); CREATE QUERY q AS SELECT v FROM e; INSERT INTO e VALUES (1)").await;
    let mut subscription = client.subscribe("q", Start::Earliest).await.unwrap();
    client.execute("CREATE OR REPLACE QUERY q AS SELECT -v AS minus FROM e").await.unwrap();
    assert_eq!(receive(&mut subscription, 1).await, ["1"]);
    assert!(matches!(subscription.next().await.unwrap(), Some(Event::Replaced(_))));
    drop(server);

    let _server = site.start_for(&client, &[]).await;
    client.execute("INSERT INTO e VALUES (2); FINISH STREAM e").await.unwrap();
    assert!(matches!(subscription.next().await.unwrap(), Some(Event::Rows { offset: 1, .. })));
    let mut from_the_start = client.subscribe("q", Start::Offset(0)).await.unwrap();
    assert_eq!(receive(&mut from_the_start, usize::MAX).await, ["1", "-2"]);
}

#[tokio::test]
async fn clients_do_not_go_on_with_a_server_that_has_lost_its_data() {
    let site = Site::new();
    fs::write(site.path("counts.sql"), COUNTS).unwrap();
    let start =
        || Server::of(weir(site.folder.path(), &["serve", "counts.sql", "--in-memory", "--listen", &site.address]));
    let server = start();
    let client = server.client("").await;
    let mut subscription = client.subscribe("q", Start::Earliest).await.unwrap();
    let (sender, mut acks) = open_call(&client, IngestOptions::default()).await;
    sender.send(Batch::csv("1,1\n")).await.unwrap();
    acks.next().await.unwrap();
    drop(server);

    let _server = start();
    sender.send(Batch::csv("2,1\n")).await.unwrap();
    assert!(matches!(acks.next().await, Err(Error::Discontinuity(_))));
    let mut outcome = subscription.next().await;
    while outcome.is_ok() {
        outcome = subscription.next().await;
    }
    assert!(matches!(outcome, Err(Error::Discontinuity(_))) && subscription.next().await.is_err());
    assert_eq!(client.stream("e").await.unwrap().accepted, 0);
}

const RETRY_TIMEOUT: Duration = Duration::from_millis(300);

/// Checks that a client with `options` retries for `RETRY_TIMEOUT` after its server is killed, and then fails.
async fn check_retries_end(options: ConnectOptions) {
    let site = Site::new();
    let server = site.start(&[]);
    let client = Client::connect_with(&server.url, options).await.unwrap();
    drop(server);

    let began = Instant::now();
    let outcome = tokio::time::timeout(Duration::from_secs(60), client.streams()).await;
    let error = outcome.expect("the client still retries").unwrap_err();
    assert!(matches!(error, Error::Connect { .. } | Error::Status { code: Code::Unavailable, .. }), "{error:?}");
    assert!(began.elapsed() >= RETRY_TIMEOUT);
}

fn counting_listener(calls: &Arc<AtomicUsize>) -> impl Fn(&Error) + Send + Sync + use<> {
    let calls = Arc::clone(calls);
    move |_: &Error| {
        calls.fetch_add(1, Ordering::Relaxed);
    }
}

#[tokio::test]
async fn a_client_reports_a_disconnect_once_and_retries_until_its_timeout() {
    let calls = Arc::new(AtomicUsize::new(0));
    let options = ConnectOptions::default().retry_timeout(RETRY_TIMEOUT).on_disconnect(counting_listener(&calls));
    check_retries_end(options).await;
    assert_eq!(calls.load(Ordering::Relaxed), 1);
}

#[tokio::test]
async fn patience_and_on_absence_are_aliases_of_the_retry_options() {
    let calls = Arc::new(AtomicUsize::new(0));
    let options = ConnectOptions::default().patience(RETRY_TIMEOUT).on_absence(counting_listener(&calls));
    check_retries_end(options).await;
    assert_eq!(calls.load(Ordering::Relaxed), 1);
}

#[test]
fn a_subscriber_takes_up_only_its_own_file() {
    let site = Site::new();
    let server = site.start(&[]);
    let folder = site.folder.path();
    let sql = format!("{COUNTS} CREATE QUERY other AS SELECT v FROM e; INSERT INTO e VALUES (1, 1); FINISH STREAM e");
    server.run(folder, &["sql", &sql]).ok();
    for name in ["q.csv", "q.arrows"] {
        server.run(folder, &["subscribe", "q", "--out", name]).ok();
        let whole = fs::read(site.path(name)).unwrap();
        fs::write(site.path(name), [&whole[..], b"half a ro"].concat()).unwrap();
        server.run(folder, &["subscribe", "q", "--out", name]).says(0, "from offset 1");
        assert_eq!(fs::read(site.path(name)).unwrap(), whole);
    }
    server.run(folder, &["subscribe", "other", "--out", "q.csv"]).says(1, "another query");
    fs::write(site.path("q.csv"), "").unwrap();
    server.run(folder, &["subscribe", "q", "--out", "q.csv"]).says(1, "shorter");
    fs::remove_file(site.path("q.csv")).unwrap();
    server.run(folder, &["subscribe", "other", "--out", "q.csv"]).ok();
    assert_eq!(fs::read_to_string(site.path("q.csv")).unwrap(), "v\n1\n");
}

#[tokio::test]
async fn a_paced_batch_is_taken_as_its_rows_fall_due_and_once() {
    let site = Site::new();
    let server = site.start(&[]);
    let client = server.client(COUNTS).await;
    let batch = Batch::csv("1,1\n2,1\n90000,1\n");
    let options = IngestOptions::default().producer("p", 1);
    let acks = client.ingest("e", options.clone().paced(100.0, Duration::ZERO), stream::iter([batch.clone()])).await;
    until(async || client.query("q").await.unwrap().watermark == Some(2_000_000)).await;
    drop((acks, server));

    let _server = site.start_for(&client, &[]).await;
    send(&client, options.paced(1e9, Duration::from_millis(1)), vec![batch]).await.unwrap();
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM q").await, ["0 2", "90000 1"]);
    client.execute("CREATE STREAM timeless (v INT)").await.unwrap();
    let paced = IngestOptions::default().paced(1.0, Duration::ZERO);
    assert_status(client.ingest("timeless", paced, stream::empty()).await, Code::InvalidArgument, "no WATERMARK");
}
