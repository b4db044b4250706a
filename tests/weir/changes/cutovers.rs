//! What a cut-over reads, what refuses or ends it, and what a change leaves on record.

use weir_client::{Code, Event, Outcome, Script, Start};

use super::{ALTERED_AND_REPLACED, assert_each_plan_keeps_its_results, index_logs};
use crate::{
    site::{OFTEN, Site, until},
    support::{COUNTS, assert_status, message, number, select, send_csv, service},
};

fn counts_where(condition: &str) -> String {
    format!(
        "SELECT to_unixtime(window_start) AS start, count(*) AS n
         FROM TUMBLE(e, ts, INTERVAL '10' SECOND) WHERE {condition} GROUP BY window_start"
    )
}

#[tokio::test]
async fn a_rebuild_reads_back_only_as_far_as_its_windows_reach() {
    let client = service(COUNTS, |_| {}).await;
    for first in (0..50_000).step_by(500) {
        send_csv(&client, 0, &(first..first + 500).map(|time| format!("{time},{}\n", time % 2)).collect::<String>())
            .await;
        index_logs(&client).await;
    }
    client.execute(format!("ALTER QUERY q AS {}", counts_where("v = 1"))).await.unwrap();
    let read = number(&client, "SELECT max(rows_in) FROM system.operators WHERE query = 'q'").await;
    assert!((10..5000).contains(&read), "{read} rows were read");
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM q WHERE start >= 49980").await, ["49980 10", "49990 5"]);
}

#[tokio::test]
async fn a_log_that_is_too_short_refuses_a_rebuild_and_names_the_ways_out() {
    let site = Site::new();
    let server = site.start(&OFTEN);
    let client = server.client(&COUNTS.replace("'s')", "'s', retention = '50 ms')")).await;
    client.execute("INSERT INTO e VALUES (1, 0), (2, 1)").await.unwrap();
    // A query from the earliest row shows what the stream still has.
    let retained = "DROP QUERY IF EXISTS copy; CREATE QUERY copy WITH (start = 'earliest') AS SELECT v FROM e;
                    SELECT count(*) FROM copy";
    until(async || number(&client, retained).await == 0).await;

    let filtered = counts_where("v = 1");
    for way_out in ["e no longer has all the rows", "keep_state = true", "CREATE OR REPLACE"] {
        assert_status(client.execute(format!("ALTER QUERY q AS {filtered}")).await, Code::FailedPrecondition, way_out);
    }
    let other_shape = format!("ALTER QUERY q WITH (keep_state = true) AS {}", filtered.replace("'10'", "'20'"));
    assert_status(client.execute(other_shape).await, Code::FailedPrecondition, "the state does not fit");
    client.execute(format!("ALTER QUERY q WITH (keep_state = true) AS {filtered}")).await.unwrap();
    // An operator whose input is unchanged needs no rows.
    client.execute(format!("ALTER QUERY q AS {}", filtered.replace("count(*)", "100 * count(*)"))).await.unwrap();
    drop(server);

    let _server = site.start_for(&client, &OFTEN).await;
    assert_eq!(
        select(&client, "INSERT INTO e VALUES (3, 0), (4, 1); FINISH STREAM e; SELECT * FROM q").await,
        ["0 300"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cancelled_alter_shows_its_progress_and_leaves_the_old_query_in_force() {
    let client = service(COUNTS, |_| {}).await;
    for _ in 0..400 {
        send_csv(&client, 0, &"1,1000\n".repeat(20)).await;
    }
    let slow = counts_where("levenshtein(repeat('ab', v), repeat('ba', v)) > 5");
    let caller = client.clone();
    let alter = tokio::spawn(async move { caller.execute(format!("ALTER QUERY q AS {slow}")).await });
    until(async || client.query("q").await.unwrap().detail.contains("to replay")).await;
    assert_eq!(select(&client, "INSERT INTO e VALUES (11, 1); SELECT * FROM q").await, ["0 8000"]);

    let id = number(&client, "SELECT id FROM system.selects WHERE state = 'altering'").await;
    client.execute(format!("CANCEL {id}")).await.unwrap();
    assert_status(alter.await.unwrap(), Code::Cancelled, "cancelled");
    let query = client.query("q").await.unwrap();
    assert!(!query.sql.contains("levenshtein") && !query.detail.contains("to replay"), "{query:?}");
    assert_eq!(select(&client, "FINISH STREAM e; SELECT * FROM q").await, ["0 8000", "10 1"]);
}

#[tokio::test]
async fn a_subscriber_is_told_of_the_cut_between_the_old_results_and_the_new() {
    let client = service(COUNTS, |_| {}).await;
    let mut subscription = client.subscribe("q", Start::Earliest).await.unwrap();
    let wider = counts_where("true").replace("AS n", "AS n, sum(v) AS total");
    let script = format!("INSERT INTO e VALUES (1, 1), (11, 2); ALTER QUERY q AS {wider}; FINISH STREAM e");
    client.execute(script).await.unwrap();
    let mut seen = Vec::new();
    while let Some(event) = subscription.next().await.unwrap() {
        match event {
            Event::Rows { rows, offset, .. } => seen.push(format!("{} columns at {offset}", rows.num_columns())),
            Event::Replaced { .. } => seen.push("replaced".into()),
            _ => {}
        }
    }
    assert_eq!(seen, ["2 columns at 0", "replaced", "3 columns at 1"]);
}

#[tokio::test]
async fn the_plans_of_a_replaced_query_are_known_after_a_restart() {
    let site = Site::new();
    let mut server = site.start(&[]);
    let client = server.client(ALTERED_AND_REPLACED).await;
    for _ in 0..2 {
        assert_each_plan_keeps_its_results(&client).await;
        index_logs(&client).await;
        drop(server);
        server = site.start_for(&client, &[]).await;
    }
    assert_each_plan_keeps_its_results(&client).await;
}

#[tokio::test]
async fn changes_and_pauses_are_on_record_after_a_kill() {
    let site = Site::new();
    std::fs::write(site.path("start.sql"), COUNTS).unwrap();
    let server = site.start(&["start.sql"]);
    let client = server.client("").await;
    let altered = message(&client, "ALTER STREAM e SET (retention = '30 days')").await;
    client.execute("PAUSE QUERY q; INSERT INTO e VALUES (1, 1), (11, 1); PAUSE STREAM e").await.unwrap();
    until(async || server.has_logged(&altered)).await;
    drop(server);

    // The server's script is older than the ALTER, and changes nothing.
    let _server = site.start_for(&client, &["start.sql"]).await;
    assert!(client.stream("e").await.unwrap().sql.contains("30 days"));
    let changes = select(&client, "SELECT action, name, role FROM system.changes WHERE changed_at <= now()").await;
    assert_eq!(changes, ["create e admin", "create q admin", "alter e admin", "pause q admin", "pause e admin"]);
    let query = client.query("q").await.unwrap();
    assert!(query.paused && query.next_offset == 0, "{query:?}");
    assert_status(client.execute("INSERT INTO e VALUES (12, 1)").await, Code::Unavailable, "RESUME STREAM e");
    assert_eq!(
        select(&client, "RESUME QUERY q; RESUME STREAM e; FINISH STREAM e; SELECT * FROM q").await,
        ["0 1", "10 1"]
    );
}

#[tokio::test]
async fn what_is_lost_or_missed_is_said() {
    let client = service(&format!("{COUNTS} INSERT INTO e VALUES (1, 1), (11, 1)"), |_| {}).await;
    let filtered = counts_where("v = 1");
    for (sql, parts) in [
        (format!("CREATE OR REPLACE QUERY q AS {filtered}"), &["its open windows", "ALTER"][..]),
        (format!("CREATE QUERY later AS {filtered}"), &["first windows can be partial"]),
        ("DROP QUERY later; DROP QUERY q".into(), &["dropped query later"]),
        ("DROP STREAM e".into(), &["2 retained events"]),
    ] {
        let said = message(&client, &sql).await;
        assert!(parts.iter().all(|part| said.contains(part)), "{said}");
    }
    let table =
        Script::from("CREATE TABLE t (v INT) WITH (connector = 'file', path = 't.csv')").file("t.csv", "v\n1\n");
    client.execute(table.clone()).await.unwrap();
    let again = client.execute(table).await.unwrap();
    assert!(matches!(&again[..], [Outcome::Message(said)] if said.contains("was not read")), "{again:?}");
}

#[tokio::test]
async fn each_query_and_operator_shows_what_it_costs() {
    let sql = format!("{COUNTS} CREATE QUERY odd AS {}", counts_where("v = 1"));
    let client = service(&format!("{sql}; INSERT INTO e VALUES (1, 0), (2, 1), (11, 1)"), |_| {}).await;
    let costs = "rows_in, rows_out, cpu_seconds > 0, state_bytes > 0";
    assert_eq!(
        select(&client, &format!("SELECT {costs} FROM system.queries WHERE name = 'odd'")).await,
        ["3 1 true true"]
    );
    let operators =
        format!("SELECT operator, {costs} FROM system.operators WHERE query = 'odd' AND operator = 'window'");
    assert_eq!(select(&client, &operators).await, ["window 2 1 true true"]);
    let explained = select(&client, "EXPLAIN ANALYZE odd").await.join("\n");
    assert!(explained.contains("window") && explained.contains("filter"), "{explained}");
}
