//! What `weir ingest` says of the rows that it sent, and the advice that it shares with `weir run`.

use std::io::Write;

use crate::{
    command_line::{folder, words},
    site::{Site, until},
    support::{COUNTS, Finished, Server, finish, run, weir},
};

/// The last two rows are late for the first window, which a delay of 6 seconds would have kept open.
const UNSORTED: &str = "ts,v\n1,1\n15,1\n2,1\n3,1\n";

/// The lines of the summary, without the time that the command took.
fn summary(outcome: &Finished) -> Vec<&str> {
    assert_eq!((outcome.status, outcome.out.as_str()), (0, ""), "{outcome:#?}");
    outcome.errors.lines().filter(|line| !line.starts_with("done in ")).collect()
}

#[test]
fn an_ingest_ends_with_the_summary_of_a_run() {
    let folder = folder(&[("e.csv", UNSORTED)]);
    let server = Server::start(&[]);
    let unrelated = "CREATE STREAM other (v INT); CREATE QUERY unrelated AS SELECT v FROM other";
    server.run(folder.path(), &["sql", &format!("{COUNTS}{unrelated}")]).ok();
    let ingested = server.run(folder.path(), &words("ingest E e.csv --finish"));
    let expected = [
        "E: 4 rows accepted, 0 rejected",
        "q: e.csv:4: late: a row that was due by 1970-01-01 00:00:10 came when the watermark was 1970-01-01 00:00:15",
        "q: e.csv:5: late: a row that was due by 1970-01-01 00:00:10 came when the watermark was 1970-01-01 00:00:15",
        "read  e  4 rows",
        "wrote q  2 rows, 2 late",
        "A delay of INTERVAL '6' SECOND in the WATERMARK of e, or --backfill, would have kept the late rows.",
    ];
    assert_eq!(summary(&ingested), expected);
    assert_eq!(summary(&run(folder.path(), &words("run q.sql --input e=e.csv --out results"))), expected[1..]);
}

#[test]
fn a_later_ingest_counts_only_its_own_rows() {
    let files = [("e.csv", UNSORTED), ("sorted.csv", "ts,v\n16,1\n21,1\nx,1\n"), ("old.csv", "ts,v\n4,1\n")];
    let folder = folder(&files);
    let server = Server::start(&[]);
    let ingest = |arguments: &str| server.run(folder.path(), &words(&format!("ingest e {arguments}")));
    server.run(folder.path(), &words("sql -f q.sql")).ok();
    ingest("e.csv").says(0, "wrote q  1 row, 2 late");

    let sorted = ingest("sorted.csv").says(0, "read  e  2 rows, 1 rejected\nwrote q  1 row\n");
    assert!(!sorted.errors.contains("late"), "{sorted:#?}");
    ingest("old.csv")
        .says(0, "q: old.csv:2: late")
        .says(0, "wrote q  0 rows, 1 late")
        .says(0, "of e would have kept the late rows. --backfill keeps only those whose windows are still open.\n");
    ingest("old.csv --backfill").says(0, "of e would have kept the late rows.\n");
}

#[tokio::test]
async fn rows_of_other_producers_are_pointed_out() {
    let folder = folder(&[]);
    let server = Server::start(&[]);
    let client = server.client(COUNTS).await;
    let mut ingest = server.command(folder.path(), &words("ingest e -"));
    ingest.stdin.as_mut().unwrap().write_all(b"ts,v\n15,1\n").unwrap();
    until(async || client.stream("e").await.unwrap().accepted == 1).await;
    client.execute("INSERT INTO e VALUES (1, 1), (2, 1)").await.unwrap();
    finish(ingest, "").says(0, "other producers sent 2 rows meanwhile").says(0, "read  e  1 row\n");
}

#[tokio::test]
async fn a_query_that_has_stopped_holds_no_ingest_up() {
    let greedy =
        "CREATE QUERY big AS SELECT count(DISTINCT lpad(CAST(v AS TEXT), 100)) FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_end;
                  INSERT INTO e SELECT 1, unnest(range(50000))";
    let folder = folder(&[("e.csv", UNSORTED)]);
    let site = Site::new();
    let limit = ["--memory-limit", "200kB"];
    for (server, state) in [(Server::start(&limit), "it has faulted"), (site.start(&limit), "it is suspended")] {
        let client = server.client(&format!("{COUNTS}{greedy}")).await;
        until(async || client.query("big").await.unwrap().detail.contains("the memory limit")).await;
        server
            .run(folder.path(), &words("ingest e e.csv"))
            .says(0, "1 row, 2 late")
            .says(0, &format!("warning: the counts of big may not be exact: {state}"));
    }
}

#[test]
fn a_token_that_may_only_write_gets_the_summary() {
    let folder = folder(&[("e.csv", UNSORTED)]);
    let token = "0123456789abcdef";
    let mut serve = weir(folder.path(), &words("serve q.sql --in-memory --listen 127.0.0.1:0"));
    serve.env("WEIR_TOKENS", format!("write:{token}"));
    let server = Server::of(serve);
    let mut ingest = weir(folder.path(), &["ingest", "e", "e.csv", "--server", &server.url]);
    finish(ingest.env("WEIR_TOKEN", token).spawn().unwrap(), "").says(0, "wrote q  1 row, 2 late");
}

#[test]
fn the_advice_names_a_far_ahead_row() {
    let folder = folder(&[("e.csv", "ts,v\n1,1\n86400,1\n2,1\n3,1\n4,1\n")]);
    let server = Server::start(&[]);
    let warning =
        "warning: in e, one row at 1970-01-02 00:00:00 is far ahead of the others, which reach 1970-01-01 00:00:04";
    run(folder.path(), &words("run q.sql --input e=e.csv")).says(0, warning);
    server.run(folder.path(), &words("sql -f q.sql")).ok();
    server.run(folder.path(), &words("ingest e e.csv")).says(0, warning);
}

#[test]
fn an_ingest_that_fails_still_accounts_for_the_rows_that_it_sent() {
    let folder = folder(&[("e.csv", UNSORTED), ("old.feather", "FEA1\0\0\0\0")]);
    let server = Server::start(&[]);
    server.run(folder.path(), &words("sql -f q.sql")).ok();
    let failed = server.run(folder.path(), &words("ingest e e.csv old.feather"));
    failed.says(1, "cannot read old.feather: this is Feather 1").says(1, "2 late");
}
