//! Writes and syncs that fail, under the real binary.

use std::{fs, process::Command};

use weir_client::{Batch, Code, IngestOptions, Start};

use super::{NEVER, OFTEN, Site, memory_limit::KEYED, until};
use crate::support::{COUNTS, ROOT, Server, assert_status, finish, receive, select, send, send_csv, weir};

const CALLS: [&str; 2] = ["write", "sync"];

impl Site {
    fn start_on_failing_disk(&self, arguments: &[&str]) -> Server {
        Server::of(self.on_failing_disk(self.serve(arguments)))
    }

    fn on_failing_disk(&self, mut command: Command) -> Command {
        let library = self.path("failing_disk.so");
        let source = format!("{ROOT}/tests/weir/durability/failing_disk.c");
        assert!(Command::new("cc").args(["-shared", "-fPIC", &source, "-o"]).arg(&library).status().unwrap().success());
        command.env("LD_PRELOAD", library).env("WEIR_FAULT", self.path("fault"));
        command
    }

    fn fail(&self, call: &str, files: &str) {
        fs::write(self.path("next fault"), format!("{call} {files}")).unwrap();
        fs::rename(self.path("next fault"), self.path("fault")).unwrap();
    }

    fn fix(&self) {
        fs::remove_file(self.path("fault")).unwrap();
    }
}

#[tokio::test]
async fn rows_that_cannot_be_stored_are_refused_and_leave_no_trace() {
    for call in CALLS {
        let site = Site::new();
        let server = site.start_on_failing_disk(&OFTEN);
        let client = server.client(COUNTS).await;
        let from = |sequence| IngestOptions::default().producer("p", sequence);
        send(&client, from(1), vec![Batch::csv("1,1\n")]).await.unwrap();

        site.fail(call, "/data/");
        let refused = send(&client, from(2), vec![Batch::csv("50,1\nbad\n"); 5]).await;
        assert_status(refused, Code::ResourceExhausted, "0000000001.log");
        assert_status(client.execute("FINISH STREAM e").await, Code::ResourceExhausted, "make room");
        let stream = client.stream("e").await.unwrap();
        assert_eq!((stream.accepted, stream.rejected, stream.watermark), (1, 0, Some(1_000_000)));

        site.fix();
        assert!(!send(&client, from(2), vec![Batch::csv("2,1\n")]).await.unwrap()[0].duplicate);
        drop(server);
        let _server = site.start_for(&client, &[]).await;
        assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM q").await, ["0 2"]);
    }
}

#[tokio::test]
async fn a_result_is_seen_only_once_it_is_stored() {
    for call in CALLS {
        let site = Site::new();
        let server = site.start_on_failing_disk(&OFTEN);
        let client = server.client(COUNTS).await;
        let mut subscription = client.subscribe("q", Start::Earliest).await.unwrap();
        site.fail(call, "/logs/2/");
        send_csv(&client, 0, "1,1\n11,1\n").await;
        let query = client.query("q").await.unwrap();
        assert!(query.next_offset == 0 && query.detail.starts_with("waits for the disk"), "{query:?}");

        site.fix();
        assert_eq!(receive(&mut subscription, 1).await, ["0 1"]);
        site.fail(call, "/logs/2/");
        send_csv(&client, 0, "21,1\n").await;
        assert_eq!(client.query("q").await.unwrap().next_offset, 1);
        drop(server);
        let _server = site.start_for(&client, &[]).await;
        client.execute("FINISH STREAM e").await.unwrap();
        assert_eq!(receive(&mut subscription, usize::MAX).await, ["10 1", "20 1"]);
    }
}

#[tokio::test]
async fn a_store_that_fails_changes_no_definition_and_takes_checkpoints_later() {
    for call in CALLS {
        let site = Site::new();
        let server = site.start_on_failing_disk(&OFTEN);
        let client = server.client(COUNTS).await;
        let checkpoints = async || select(&client, "SHOW CHECKPOINTS").await.len();
        send_csv(&client, 0, "1,1\n").await;
        until(async || checkpoints().await > 0).await;

        site.fail(call, "store.redb");
        let script = "CREATE OR REPLACE QUERY q AS SELECT v FROM e; CREATE VIEW w AS SELECT 1";
        assert_status(client.execute(script).await, Code::ResourceExhausted, "store.redb");
        let before = checkpoints().await;
        send_csv(&client, 0, "2,1\n11,1\n").await;
        assert_eq!(select(&client, "SELECT * FROM q").await, ["0 2"]);

        site.fix();
        until(async || checkpoints().await > before).await;
        drop(server);
        let _server = site.start_for(&client, &NEVER).await;
        assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM q").await, ["0 2", "10 1"]);
        assert!(select(&client, "SHOW VIEWS").await.is_empty());
    }
}

#[tokio::test]
async fn readiness_comes_back_without_a_row() {
    let site = Site::new();
    let server = site.start_on_failing_disk(&OFTEN);
    let client = server.client(COUNTS).await;
    site.fail("write", "/logs/");
    assert_status(client.execute("INSERT INTO e VALUES (1, 1)").await, Code::ResourceExhausted, "make room");
    until(async || !server.is_serving().await).await;
    site.fix();
    until(async || server.is_serving().await).await;
    assert_eq!(select(&client, "INSERT INTO e VALUES (2, 1); FINISH STREAM e; SELECT * FROM q").await, ["0 1"]);
}

#[tokio::test]
async fn a_query_waits_out_a_lack_of_file_descriptors() {
    let site = Site::new();
    let server = site.start_on_failing_disk(&NEVER);
    let rows = "INSERT INTO e SELECT repeat('x', 1000) FROM (SELECT unnest(range(2000)));";
    let client = server.client(&format!("CREATE STREAM e (t TEXT); {rows} {rows}")).await;
    site.fail("open", "/logs/1/");
    let sql = "CREATE QUERY q WITH (start = 'earliest') AS SELECT * FROM e; SELECT count(*) FROM q";
    let (_, warnings) = client.execute_with_warnings(sql).await.unwrap();
    assert!(warnings[0].contains("the query q waits for the disk"), "{warnings:?}");
    site.fix();
    until(async || client.query("q").await.unwrap().rows == 4000).await;
}

#[tokio::test]
async fn retention_and_drop_free_a_full_disk() {
    let site = Site::new();
    let server = site.start_on_failing_disk(&NEVER);
    let client = server.client("CREATE STREAM e (v INT); INSERT INTO e VALUES (1)").await;
    drop(server);
    site.fail("full", "/data/");
    let _server = site.start_on_failing_disk(&[&OFTEN[..], &["--retention", "1ms"]].concat());
    client.streams().await.unwrap();
    until(async || !site.segments(1)[0].ends_with("0000000001.log")).await;
    client.execute("DROP STREAM e").await.unwrap();
    assert!(!site.path("data/logs/1").exists());
}

/// The file looks complete after a sync has failed, so a failing write shows that the sink does not rely on that.
#[tokio::test]
async fn a_file_sink_writes_again_after_a_failed_sync() {
    let site = Site::new();
    let server = site.start_on_failing_disk(&["--allow-dir", "."]);
    let sql = "CREATE STREAM e (v INT); CREATE QUERY q WITH (connector = 'file', path = 'out.csv') AS SELECT * FROM e";
    let client = server.client(sql).await;
    let until_it_fails_with =
        async |cause| until(async || client.query("q").await.unwrap().detail.contains(cause)).await;
    site.fail("sync", "out.csv");
    client.execute("INSERT INTO e VALUES (1)").await.unwrap();
    until_it_fails_with("Input/output error").await;
    site.fail("write", "out.csv");
    until_it_fails_with("No space left").await;
    site.fix();
    until(async || !client.query("q").await.unwrap().connector_fails).await;
    assert_eq!(fs::read_to_string(site.path("out.csv")).unwrap(), "v\n1\n");
}

/// A new file outlasts a power loss only if each folder that leads to it was synced, so a failure of that must show.
#[tokio::test]
async fn savepoints_and_offset_files_sync_their_folders() {
    let site = Site::new();
    let server = site.start(&NEVER);
    server.client(&format!("{COUNTS} INSERT INTO e VALUES (1, 1); FINISH STREAM e")).await;
    fs::create_dir(site.path("out")).unwrap();
    let run = |arguments: &[&str]| {
        let mut command = site.on_failing_disk(weir(site.folder.path(), arguments));
        finish(command.env("WEIR_SERVER", &server.url).spawn().unwrap(), "")
    };
    let commands = [&["savepoint", "out/s"][..], &["subscribe", "q", "--out", "out/q.csv"]];
    for (command, folder) in [(0, "/out$"), (0, "/out/s$"), (0, "/out/s/logs/1$"), (1, "/out$")] {
        site.fail("sync", folder);
        run(commands[command]).says(1, "Input/output error");
        let _ = fs::remove_dir_all(site.path("out/s"));
    }
    site.fix();
    for command in commands {
        run(command).ok();
    }
}

#[tokio::test]
async fn a_query_that_cannot_spill_waits_for_the_disk() {
    let site = Site::new();
    let server = site.start_on_failing_disk(&[&NEVER[..], &["--memory-limit", "1MB"]].concat());
    let client = server.client(&format!("{COUNTS}{KEYED}")).await;
    // The spill file is the only one without a name.
    site.fail("write", "(deleted)");
    client.execute("INSERT INTO e SELECT 1, unnest(range(100000))").await.unwrap();
    until(async || select(&client, "SHOW QUERIES").await.concat().contains("cannot spill its state")).await;
    assert_eq!(select(&client, "INSERT INTO e VALUES (20, 0); SELECT n FROM q").await, ["100000"]);

    site.fix();
    until(async || !select(&client, "SHOW QUERIES").await.concat().contains("cannot spill its state")).await;
    assert_eq!(select(&client, "FINISH STREAM e; SELECT count(*), sum(n) FROM keyed").await, ["100000 100001"]);
}
