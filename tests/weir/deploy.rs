//! Deploying from files with the real binary: `check`, `apply` and `dump`, and keeping a trial run from the sinks.

use std::{fs, io::ErrorKind, net::TcpListener, path::Path};

use serde_json::{Value, json};

use crate::{
    changes::until_delivered,
    command_line::{folder, words},
    site::Site,
    support::{COUNTS, Finished, Server, run, unused_address},
};

const SINK: &str = "CREATE SINK copy FROM q WITH (connector = 'file', path = 'copy.csv');";
const OWN_SINK: &str = "CREATE QUERY r WITH (connector = 'file', path = 'r.csv') AS SELECT v FROM e;";
const TABLE: &str = "CREATE TABLE names (v BIGINT, name TEXT) WITH (connector = 'file', path = 'names.csv');";

/// A server with a data folder, which may write sinks beside it.
struct Deployment {
    server: Server,
    site: Site,
}

impl Deployment {
    fn new() -> Self {
        let site = Site::new();
        Self { server: site.start(&["--allow-dir", "."]), site }
    }

    fn run(&self, arguments: &[&str]) -> Finished {
        self.server.run(self.site.folder.path(), arguments)
    }

    fn sql(&self, sql: &str) -> String {
        self.run(&["sql", sql, "--format", "csv"]).ok()
    }

    fn dump(&self) -> String {
        self.run(&["dump"]).ok()
    }

    fn apply(&self, sql: &str, flags: &[&str]) -> Finished {
        fs::write(self.site.path("p.sql"), sql).unwrap();
        self.run(&[&["apply", "p.sql"], flags].concat())
    }

    /// Applies `sql`, checks the exit status, and returns the plan as JSON.
    #[track_caller]
    fn plan(&self, sql: &str, flags: &[&str], status: i32) -> Value {
        let outcome = self.apply(sql, &[&["--format", "json"], flags].concat());
        assert_eq!(outcome.status, status, "{outcome:#?}");
        serde_json::from_str(&outcome.out).unwrap()
    }
}

/// Returns the action, kind and name of each step that changes something, sorted, and whether the step loses data.
fn changes(plan: &Value) -> Vec<String> {
    let line = |step: &Value| {
        let words = ["action", "kind", "name"].map(|key| step[key].as_str().unwrap()).join(" ");
        if step["loses"] == json!([]) { words } else { words + ", losing data" }
    };
    let steps = plan["steps"].as_array().unwrap();
    let mut lines: Vec<String> = steps.iter().filter(|step| step["action"] != "none").map(line).collect();
    lines.sort();
    lines
}

fn filtered(condition: &str) -> String {
    COUNTS.replace("GROUP BY", &format!("WHERE {condition} GROUP BY"))
}

fn read(folder: &Path, name: &str) -> String {
    fs::read_to_string(folder.join(name)).unwrap()
}

#[test]
fn a_check_plans_the_sql_and_touches_nothing() {
    let broker = TcpListener::bind("127.0.0.1:0").unwrap();
    broker.set_nonblocking(true).unwrap();
    let more = format!(
        "{SINK} {TABLE} CREATE STREAM k (v INT) WITH (connector = 'kafka', brokers = '{}', topic = 't');",
        broker.local_addr().unwrap()
    );
    let folder = folder(&[("r.sql", more.as_str()), ("names.csv", "v,name\n1,one\n")]);
    assert_eq!(run(folder.path(), &words("check .")).says(0, "checked 5 definitions").out, "");
    assert!(!folder.path().join("copy.csv").exists());
    assert_eq!(broker.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn a_check_reports_errors_and_warnings_and_takes_variables() {
    let mean = "CREATE QUERY mean AS SELECT sum(v) / count(*) AS mean
                FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_end";
    let folder = folder(&[
        ("bad.sql", "CREATE QUERY r AS\nSELECT vv FROM e"),
        ("mean.sql", mean),
        ("var.sql", "CREATE QUERY r AS SELECT v FROM e WHERE v > $least"),
    ]);
    let check = |line| run(folder.path(), &words(line));
    check("check q.sql bad.sql").says(1, "bad.sql:2");
    check("check q.sql mean.sql").says(0, "warning: ");
    check("check q.sql var.sql").says(1, "least");
    check("check q.sql var.sql --var least=5").ok();
    check("check").says(2, "SQL");
}

#[test]
fn a_dry_run_plans_what_apply_then_does_once() {
    let deployment = Deployment::new();
    let sql = format!("{COUNTS} {SINK}");
    let created = ["create query q", "create sink copy", "create stream e"];
    let plan = deployment.plan(&sql, &["--dry-run"], 3);
    assert_eq!(changes(&plan), created);
    assert_eq!(plan["applied"], false);
    assert_eq!(deployment.dump(), "");
    assert!(!deployment.site.path("copy.csv").exists());

    let plan = deployment.plan(&sql, &[], 0);
    assert_eq!(changes(&plan), created);
    assert_eq!(plan["applied"], true);
    assert!(changes(&deployment.plan(&sql, &["--dry-run"], 0)).is_empty());
    assert_eq!(deployment.apply(&sql, &[]).says(0, "nothing to change").out, "3 definitions unchanged\n");

    let out = deployment.apply(&format!("{sql} CREATE VIEW w AS SELECT v FROM e"), &[]).ok();
    assert!(out.starts_with("create view w\n") && out.ends_with("\n3 definitions unchanged\n"), "{out}");
}

#[test]
fn an_error_anywhere_applies_nothing() {
    let deployment = Deployment::new();
    deployment.apply(COUNTS, &[]).ok();
    let before = deployment.dump();
    let valid = format!("{} CREATE VIEW w AS SELECT v FROM e;", filtered("v > 0"));
    for invalid in ["CREATE QUERY r AS SELECT vv FROM e", "INSERT INTO e VALUES (1, 1)"] {
        deployment.apply(&format!("{valid} {invalid}"), &[]).says(1, "error: ");
        assert_eq!(deployment.dump(), before);
    }
}

#[test]
fn a_dropped_column_and_the_results_of_a_replaced_query_count_as_losses() {
    let deployment = Deployment::new();
    fs::write(deployment.site.path("names.csv"), "v,name\n1,one\n").unwrap();
    let sql =
        format!("{TABLE} CREATE STREAM e (v BIGINT, x INT); CREATE QUERY q AS SELECT name FROM e JOIN names USING (v)");
    deployment.apply(&sql, &[]).ok();
    deployment.sql("INSERT INTO e VALUES (1, 1); SELECT * FROM q");
    assert_eq!(changes(&deployment.plan(&sql.replace(", x INT", ""), &[], 4)), ["alter stream e, losing data"]);
    let replaced = deployment.plan(&sql.replace("'names.csv'", "'./names.csv'"), &[], 4);
    assert_eq!(changes(&replaced), ["replace query q, losing data", "replace table names"]);
}

#[test]
fn a_name_can_get_another_kind() {
    let deployment = Deployment::new();
    let sql = |kind| {
        format!("CREATE STREAM e (v INT); CREATE {kind} w AS SELECT v FROM e; CREATE QUERY r AS SELECT -v AS v FROM w")
    };
    deployment.apply(&sql("QUERY"), &[]).ok();
    deployment.sql("INSERT INTO e VALUES (1); SELECT * FROM r");
    let expected = ["create view w", "drop query w, losing data", "replace query r, losing data"];
    assert_eq!(changes(&deployment.plan(&sql("VIEW"), &[], 4)), expected);
    assert_eq!(changes(&deployment.plan(&sql("VIEW"), &["--force"], 0)), expected);
    assert_eq!(deployment.sql("INSERT INTO e VALUES (2); SELECT * FROM r"), "v\n-2\n");
    deployment.apply(&sql("QUERY"), &["--force"]).ok();
    assert_eq!(deployment.sql("INSERT INTO e VALUES (3); SELECT * FROM r"), "v\n-3\n");
    assert!(changes(&deployment.plan(&sql("QUERY"), &[], 0)).is_empty());
}

#[tokio::test]
async fn new_columns_can_go_to_a_new_file() {
    let deployment = Deployment::new();
    let sql = |columns| format!("CREATE STREAM e (v INT); CREATE QUERY q AS SELECT {columns} FROM e; {SINK}");
    deployment.apply(&sql("v"), &[]).ok();
    deployment.sql("INSERT INTO e VALUES (1)");
    let wider = sql("v, -v AS w");
    deployment.apply(&wider, &[]).says(1, "give the sink another path");
    let plan = deployment.plan(&wider.replace("copy.csv", "wider.csv"), &[], 0);
    assert_eq!(changes(&plan), ["alter query q", "alter sink copy"]);
    until_delivered(&deployment.server.client("INSERT INTO e VALUES (2)").await).await;
    let files = ["copy.csv", "wider.csv"].map(|name| read(deployment.site.folder.path(), name));
    assert_eq!(files, ["v\n1\n", "v,w\n2,-2\n"]);
}

#[test]
fn a_dump_warns_of_a_star_that_would_have_other_columns() {
    let deployment = Deployment::new();
    deployment.sql(&format!("{COUNTS} CREATE QUERY star AS SELECT * FROM e; ALTER STREAM e ADD COLUMN w INT"));
    let warnings =
        deployment.run(&["dump"]).says(0, "the query star sees only the earlier columns of e (ts, v)").errors;
    assert_eq!(warnings.lines().count(), 1, "{warnings}");
}

#[test]
fn a_prune_that_loses_rows_needs_force() {
    let deployment = Deployment::new();
    deployment.apply(&format!("{COUNTS} CREATE STREAM old (v INT)"), &[]).ok();
    deployment.sql("INSERT INTO old VALUES (1)");
    let before = deployment.dump();
    assert!(changes(&deployment.plan(COUNTS, &[], 0)).is_empty());

    let sql = format!("{COUNTS} CREATE VIEW w AS SELECT v FROM e");
    let expected = ["create view w", "drop stream old, losing data"];
    for flags in [&["--prune", "--dry-run"][..], &["--prune", "--dry-run", "--force"], &["--prune"]] {
        let plan = deployment.plan(&sql, flags, 4);
        assert_eq!(changes(&plan), expected);
        assert_eq!(plan["applied"], false);
    }
    let out = deployment.apply(&sql, &["--prune"]).says(4, "--force").out;
    assert!(out.contains("drop stream old\n") && out.contains("  LOSES  "), "{out}");
    assert_eq!(deployment.dump(), before);

    assert_eq!(changes(&deployment.plan(&sql, &["--prune", "--force"], 0)), expected);
    assert!(changes(&deployment.plan(&sql, &["--prune"], 0)).is_empty());
}

#[test]
fn a_changed_query_keeps_its_open_window() {
    let deployment = Deployment::new();
    deployment.apply(COUNTS, &[]).ok();
    deployment.sql("INSERT INTO e VALUES (1, 1), (2, 0), (3, 1)");
    assert_eq!(changes(&deployment.plan(&filtered("v > 0"), &[], 0)), ["alter query q"]);
    assert_eq!(deployment.sql("INSERT INTO e VALUES (4, 1); FINISH STREAM e; SELECT * FROM q"), "start,n\n0,3\n");
}

#[test]
fn a_dump_is_unchanged_on_its_own_server_and_recreates_the_definitions_on_another() {
    let deployments = [Deployment::new(), Deployment::new()];
    for deployment in &deployments {
        fs::write(deployment.site.path("names.csv"), "v,name\n1,one\n").unwrap();
    }
    let [first, second] = &deployments;
    let view = "SET VARIABLE least = 0; CREATE VIEW w AS SELECT v FROM e WHERE v > $least -- the end\n;";
    first.apply(&format!("{COUNTS} {SINK} {OWN_SINK} {TABLE} {view}"), &["--var", "least=5"]).ok();
    first.sql("ALTER STREAM e ADD COLUMN note TEXT; ALTER QUERY q SET (retention = '30 days')");
    let dump = first.dump();
    assert!(changes(&first.plan(&dump, &["--prune", "--dry-run"], 0)).is_empty());
    assert_eq!(changes(&second.plan(&dump, &[], 0)).len(), 6);
    assert!(changes(&first.plan(&second.dump(), &["--prune", "--dry-run"], 0)).is_empty());
}

#[test]
fn a_dump_warns_of_a_password_that_it_hides() {
    let deployment = Deployment::new();
    let options = format!("connector = 'kafka', brokers = '{}', topic = 't'", unused_address());
    deployment.sql(&format!("CREATE STREAM k (v INT) WITH ({options}, 'properties.sasl.password' = 'hunter2')"));
    let dump = deployment.run(&["dump"]).says(0, "SECRET").out;
    assert!(dump.contains("'***'") && !dump.contains("hunter2"), "{dump}");
    assert!(changes(&deployment.plan(&dump, &["--dry-run"], 0)).is_empty());
    Deployment::new().apply(&dump, &[]).says(1, "***");
}

#[test]
fn a_run_names_its_sinks_and_can_leave_them_out() {
    let sinks = format!("{SINK} {OWN_SINK}");
    let folder = folder(&[("sinks.sql", sinks.as_str()), ("e.csv", "1,7\n")]);
    let at = folder.path();
    let command = "run . --input e=e.csv --out results --summary summary.json";
    let summary = || serde_json::from_str::<Value>(&read(at, "summary.json")).unwrap();

    run(at, &words(&format!("{command} --no-sinks"))).ok();
    assert_eq!(summary()["sinks"], json!({}));
    assert_eq!(read(at, "results/q.csv"), "start,n\n0,1\n");
    assert!(!at.join("copy.csv").exists() && !at.join("r.csv").exists());

    let errors = run(at, &words(command)).says(0, "--no-sinks").errors;
    let (announcement, counts) = errors.split_once("read  e").unwrap();
    for (sink, query, file) in [("copy", "q", "copy.csv"), ("r", "r", "r.csv")] {
        assert!(announcement.contains(file) && counts.contains(file), "{errors}");
        assert_eq!(summary()["sinks"][sink]["query"], query);
        assert_eq!(summary()["sinks"][sink]["delivered"], 1);
        assert_eq!(read(at, file), read(at, &format!("results/{query}.csv")));
    }
}

#[test]
fn a_test_names_its_sinks_and_can_leave_them_out() {
    let test = "statement ok\nSOURCE '.'\n\nstatement ok\nINSERT INTO e VALUES (1, 7)\n";
    let folder = folder(&[("r.sql", OWN_SINK), ("r.slt", test)]);
    run(folder.path(), &words("test r.slt --no-sinks")).ok();
    assert!(!folder.path().join("r.csv").exists());
    run(folder.path(), &words("test r.slt")).says(0, "r.csv");
}
