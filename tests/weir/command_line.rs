//! The binary as people use it.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    site::Site,
    support::{COUNTS, ROOT, Server, finish, run, weir},
};

/// A folder with `q.sql` and these files.
pub(crate) fn folder(files: &[(&str, &str)]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (name, text) in [("q.sql", COUNTS)].iter().chain(files) {
        fs::write(folder.path().join(name), text).unwrap();
    }
    folder
}

pub(crate) fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[test]
fn the_demo_needs_no_file_and_shows_each_kind_of_result_each_day() {
    let out = run(folder(&[]).path(), &words("demo --disks 2000 --days 2")).ok();
    for query in ["temperature_1d", "failures_1d", "power_on_hours_1d"] {
        assert_eq!(out.matches(query).count(), 2, "{out}");
    }
}

#[test]
fn the_disk_pack_gives_the_same_results_through_a_server_as_in_one_process() {
    let folder = folder(&[]);
    let pack = format!("{ROOT}/queries/disks");
    let at = folder.path();
    run(at, &words("demo --disks 1500 --days 5 --save disks.csv")).ok();
    let csv = fs::read_to_string(at.join("disks.csv")).unwrap();
    assert!(csv.lines().count() == 7501 && csv.lines().all(|line| line.split(',').count() == 39));
    // Roundings and sketches depend on the micro-batches, which the clock cuts unless they have a cap.
    run(at, &["run", &pack, "--input", "disks=disks.csv", "--out", "results", "--strict", "--batch-rows", "4000"]).ok();

    let server = Server::start(&[]);
    server.run(at, &["sql", "-f", &pack]).says(0, "created query power_on_hours_all");
    let early = server.command(at, &words("subscribe worst_day_all --format csv"));
    server.run(at, &words("ingest disks disks.csv --finish --batch-rows 4000")).says(0, "7,500 rows accepted");
    assert_eq!(finish(early, "").ok(), fs::read_to_string(at.join("results/worst_day_all.csv")).unwrap());

    let results: Vec<_> = fs::read_dir(at.join("results")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert_eq!(results.len(), 11);
    for path in results {
        let expected = fs::read_to_string(&path).unwrap();
        assert!(expected.lines().count() > 10);
        assert_eq!(
            server.run(at, &["subscribe", path.file_stem().unwrap().to_str().unwrap(), "--format", "csv"]).ok(),
            expected
        );
    }
}

#[test]
fn files_of_any_format_are_read_in_order_and_every_row_is_accounted_for() {
    let folder = folder(&[("a.csv", "ts,v\n1,1\n15,x\n16,1\n")]);
    let mut gzip = flate2::write::GzEncoder::new(
        fs::File::create(folder.path().join("b.gz")).unwrap(),
        flate2::Compression::fast(),
    );
    gzip.write_all(b"{\"ts\": 2}\n{\"ts\": 17}\n").unwrap();
    gzip.finish().unwrap();

    let command = words("run q.sql --input e=a.csv --input E=b.gz --input e=- --summary summary.json");
    let outcome = finish(weir(folder.path(), &command).spawn().unwrap(), "v,ts\n1,18\n");
    let outcome = outcome.says(0, "a.csv:3: rejected: column v, value \"x\": not an integer").says(0, "2 rows, 1 late");
    assert_eq!(outcome.out, "start  n\n─────  ─\n    0  1\n   10  3\n");
    let summary: Value = serde_json::from_slice(&fs::read(folder.path().join("summary.json")).unwrap()).unwrap();
    assert_eq!(
        summary,
        json!({
            "streams": {"e": {"accepted": 5, "rejected": 1}},
            "queries": {"q": {"rows": 2, "late": 1, "failed": 0}},
            "sinks": {},
        })
    );
}

#[test]
fn the_exit_status_tells_what_went_wrong() {
    let folder = folder(&[("late.csv", "ts,v\n15,1\n1,1\n"), ("bad.csv", "ts,v\nx,1\n"), ("q.csv", "ts,v\n")]);
    let run = |line| run(folder.path(), &words(line));
    run("run q.sql --input e=late.csv --strict").says(1, "1 late");
    run("run q.sql --input e=late.csv --strict --backfill").ok();
    run("run q.sql --input e=bad.csv").says(1, "every row of bad.csv was rejected");
    run("run q.sql --input e=missing.csv").says(1, "missing.csv");
    run("run q.sql --input e=late.csv --var x=1").says(1, "no variable x");
    run("run q.sql --input x=late.csv").says(2, "the SQL defines e");
    run("run q.sql --input late.csv").says(2, "STREAM=FILE");
    run("run q.sql --input e=q.csv --out .").says(2, "overwrite the input");
    run("subscribe q --from soon").says(2, "earliest, latest or a number");
}

#[test]
fn an_error_points_at_its_place_in_the_file() {
    let folder = folder(&[("r.sql", "-- é\nCREATE QUERY r AS\n  SELECT vv FROM e;")]);
    run(folder.path(), &words("run q.sql r.sql"))
        .says(1, "\n  at r.sql:3:10\n      SELECT vv FROM e;\n             ^\n");
}

#[test]
fn a_variable_overrides_its_default_and_cannot_be_sql() {
    let folder = folder(&[("v.sql", "SET VARIABLE n = 1; SELECT 10-$n AS difference")]);
    assert_eq!(run(folder.path(), &words("run v.sql --var n=-5 --format csv")).ok(), "difference\n15\n");
    run(folder.path(), &["run", "v.sql", "--var", "n=1; DROP STREAM e"]).says(1, "must be one literal");
}

#[test]
fn several_queries_on_standard_output_are_told_apart() {
    let folder = folder(&[("e.csv", "1,7\n"), ("r.sql", "CREATE QUERY r AS SELECT v FROM e")]);
    let out = run(folder.path(), &words("run . --input e=e.csv --format json")).ok();
    let mut lines: Vec<&str> = out.lines().collect();
    lines.sort();
    assert_eq!(lines, [r#"{"query":"q","start":0,"n":1}"#, r#"{"query":"r","v":7}"#]);
}

#[test]
fn results_come_while_a_pipe_is_open_and_a_closed_one_ends_the_run_quietly() {
    let folder = folder(&[]);
    let mut child = weir(folder.path(), &words("run q.sql --input e=- --format json")).spawn().unwrap();
    child.stdin.as_mut().unwrap().write_all(b"ts,v\n1,1\n10,1\n").unwrap();
    let first = BufReader::new(child.stdout.take().unwrap()).lines().next();
    assert_eq!(first.unwrap().unwrap(), r#"{"start":0,"n":1}"#);
    // A process that another test starts can hold the output open for a moment, so rows follow until the run ends.
    let mut start = 20;
    while child.stdin.as_mut().unwrap().write_all(format!("{start},1\n").as_bytes()).is_ok() {
        start += 10;
    }
    let outcome = finish(child, "");
    assert_eq!((outcome.status, outcome.errors.as_str()), (0, ""));
}

#[test]
fn a_quiet_pipe_holds_no_other_stream_back() {
    let folder = folder(&[("r.sql", "CREATE STREAM other (ts TIMESTAMP, WATERMARK FOR ts AS ts)"), ("e.csv", "1,1\n")]);
    let mut child = weir(folder.path(), &words("run . --input other=- --input e=e.csv --input e=e.csv --format json"))
        .spawn()
        .unwrap();
    let first = BufReader::new(child.stdout.as_mut().unwrap()).lines().next();
    assert_eq!(first.unwrap().unwrap(), r#"{"start":0,"n":2}"#);
    finish(child, "").ok();
}

#[test]
fn a_run_gives_the_results_of_the_last_definition() {
    let sql = "INSERT INTO e VALUES (1, 1), (10, 1); CREATE OR REPLACE QUERY q AS SELECT v FROM e";
    let folder = folder(&[("r.sql", sql), ("e.csv", "11,7\n")]);
    assert_eq!(run(folder.path(), &words("run . --input e=e.csv --format csv")).ok(), "v\n7\n");
}

#[test]
fn an_ingest_that_breaks_off_says_what_was_taken_and_releases_no_backfill() {
    let folder = folder(&[("e.csv", "1,1\n25,1\n")]);
    let server = Server::start(&[]);
    fs::write(folder.path().join("cut.gz"), [0x1f, 0x8b, 8]).unwrap();
    server.run(folder.path(), &words("sql -f q.sql")).ok();
    server
        .run(folder.path(), &words("ingest e e.csv cut.gz --backfill"))
        .says(1, "cut.gz")
        .says(1, "e accepted 2 rows");
    assert_eq!(server.run(folder.path(), &["sql", "SELECT * FROM q", "--format", "json"]).ok(), "");
}

#[test]
fn live_rows_are_marked_where_they_cannot_be_redrawn() {
    let folder = folder(&[]);
    let server = Server::start(&[]);
    // The SELECT waits for the query, of which a snapshot could otherwise be taken before the first window closes.
    server
        .run(folder.path(), &["sql", &format!("{COUNTS} INSERT INTO e VALUES (1, 1), (12, 1); SELECT * FROM q")])
        .ok();
    let mut child = server.command(folder.path(), &words("subscribe q --live --interval 0.01 --format csv"));
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "provisional,start,n");
    assert_eq!(lines.by_ref().take(2).collect::<Vec<_>>(), ["false,0,1", "true,10,1"]);
    server.run(folder.path(), &["sql", "FINISH STREAM e"]).ok();
    assert_eq!(lines.last().unwrap(), "false,10,1");
    finish(child, "").ok();
}

#[test]
fn a_failed_test_shows_the_difference() {
    let test = "statement ok\nSOURCE 'q.sql'\n\nquery II\nINSERT INTO e VALUES (1, 1); FINISH STREAM e; SELECT * FROM q\n----\n0 2\n";
    let outcome = run(folder(&[("q.slt", test)]).path(), &words("test q.slt")).says(1, "1 of 1 file failed");
    assert!(outcome.out.contains("-   0 2\n+   0 1") && outcome.out.contains("q.slt:4"), "{}", outcome.out);
}

#[test]
fn every_command_has_an_example_in_its_help() {
    for command in words("demo run serve sql check apply dump ingest subscribe infer savepoint test") {
        assert!(run(ROOT.as_ref(), &[command, "--help"]).ok().contains(&format!("  weir {command} ")), "{command}");
    }
}

#[test]
fn init_writes_the_packs_and_keeps_what_was_changed() {
    let folder = tempfile::TempDir::new().unwrap();
    run(folder.path(), &["init"]).says(0, "Wrote");
    run(folder.path(), &["test", "queries/ships/ships.slt"]).ok();
    run(folder.path(), &["init"]).ok();
    std::fs::write(folder.path().join("queries/disks/0_stream.sql"), "mine").unwrap();
    run(folder.path(), &["init"]).says(1, "0_stream.sql: it has been changed");
    assert!(run(folder.path(), &["completions", "bash"]).ok().contains("--data-dir"));
}

#[test]
fn a_server_takes_its_flags_from_the_environment() {
    let folder = tempfile::TempDir::new().unwrap();
    let mut serve = crate::support::weir(folder.path(), &["serve"]);
    serve.envs([("WEIR_LISTEN", "127.0.0.1:0"), ("WEIR_DATA_DIR", "kept"), ("WEIR_IN_MEMORY", "0")]);
    let _server = crate::support::Server::of(serve);
    assert!(folder.path().join("kept/format").exists());
}

#[test]
fn the_folder_of_secrets_must_exist() {
    let serve = |secrets| run(folder(&[]).path(), &["serve", "--listen", "127.0.0.1:0", "--secrets-dir", secrets]);
    serve("missing").says(1, "--secrets-dir");
    serve("q.sql").says(1, "must name a folder");
}

#[test]
fn a_run_does_not_wait_for_what_its_sql_has_paused() {
    for (pause, message) in [("PAUSE QUERY q", "query q paused"), ("PAUSE STREAM e", "stream e paused")] {
        let folder = folder(&[("r.sql", pause), ("e.csv", "1,1\n")]);
        run(folder.path(), &words("run . --input e=e.csv")).says(1, message);
    }
}

#[test]
fn an_ingest_and_a_subscriber_say_that_their_query_is_paused() {
    let folder = folder(&[("e.csv", "1,1\n")]);
    let site = Site::new();
    let server = site.start(&[]);
    server.run(folder.path(), &["sql", &format!("{COUNTS} PAUSE QUERY q")]).ok();
    server.run(folder.path(), &words("ingest e e.csv --finish")).says(0, "it is paused");
    let mut subscriber = server.command(folder.path(), &words("subscribe q --format csv"));
    let notice = BufReader::new(subscriber.stderr.as_mut().unwrap()).lines().next().unwrap().unwrap();
    assert!(notice.contains("q is paused"), "{notice}");
    server.run(folder.path(), &["sql", "RESUME QUERY q"]).ok();
    assert_eq!(finish(subscriber, "").ok(), "start,n\n0,1\n");
}

#[test]
fn a_subscriber_keeps_its_output_through_a_change_that_keeps_the_columns() {
    let site = Site::new();
    let server = site.start(&[]);
    let run = |arguments: &[&str]| server.run(site.folder.path(), arguments);
    run(&["sql", "CREATE STREAM e (v BIGINT); CREATE QUERY q AS SELECT v FROM e; INSERT INTO e VALUES (1)"]).ok();
    run(&["sql", "ALTER QUERY q AS SELECT v FROM e WHERE v > 2"]).ok();
    run(&["sql", "INSERT INTO e VALUES (2), (3); FINISH STREAM e"]).ok();
    assert_eq!(run(&words("subscribe q --from 0 --format csv")).says(0, "offset 1").out, "v\n1\n3\n");
    run(&words("subscribe q --from 0 --out q.parquet")).ok();
    let copy = "CREATE STREAM e (v BIGINT); CREATE QUERY q AS SELECT v FROM e";
    let reader = weir(site.folder.path(), &words("run - --input e=q.parquet --format csv")).spawn().unwrap();
    assert_eq!(finish(reader, copy).ok(), "v\n1\n3\n");
}
