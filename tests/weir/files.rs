//! Files into and out of the command line.

use std::fs;

use crate::{
    command_line::{folder, words},
    support::{Server, finish, run, weir},
};

const COPY: &str = "CREATE STREAM e (note TEXT, n INT); CREATE QUERY q AS SELECT * FROM e";

#[test]
fn what_run_writes_it_reads() {
    let rows = "note,n\n\"a,\nb\",-1\n007,\nNA,3\n";
    let folder = folder(&[("q.sql", COPY), ("e.csv", rows)]);
    for (format, magic) in [("parquet", "PAR1"), ("arrow", "ARROW1"), ("json", "{")] {
        run(folder.path(), &words(&format!("run q.sql --input e=e.csv --out out --format {format}"))).ok();
        assert!(fs::read(folder.path().join(format!("out/q.{format}"))).unwrap().starts_with(magic.as_bytes()));
        assert_eq!(run(folder.path(), &words(&format!("run q.sql --input e=out/q.{format} --format csv"))).ok(), rows);
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_subscriber_that_ends_early_leaves_a_whole_file() {
    let folder = folder(&[("q.sql", COPY)]);
    let server = Server::start(&[]);
    let folder = folder.path();
    server.run(folder, &["sql", &format!("{COPY}; INSERT INTO e VALUES ('a', 1)")]).ok();
    for (file, signal) in [("1.arrow", Some("INT")), ("2.arrow", Some("TERM")), ("3.arrow", None)] {
        let subscriber = server.command(folder, &["subscribe", "q", "--out", file]);
        crate::site::until(async || folder.join(file).metadata().is_ok_and(|file| file.len() > 0)).await;
        match signal {
            Some(name) => crate::support::signal(&subscriber, name),
            None => _ = server.run(folder, &["sql", "DROP QUERY q"]).ok(),
        }
        assert_eq!(finish(subscriber, "").status, i32::from(signal.is_none()));
        assert!(fs::read(folder.join(file)).unwrap().ends_with(b"ARROW1"));
        assert_eq!(run(folder, &words(&format!("run q.sql --input e={file} --format csv"))).ok(), "note,n\na,1\n");
    }
}

#[test]
fn a_file_is_not_resumed_with_another_kind_of_text() {
    let folder = folder(&[]);
    let server = Server::start(&[]);
    server.run(folder.path(), &["sql", &format!("{COPY}; FINISH STREAM e")]).ok();
    server.run(folder.path(), &words("subscribe q --out q.csv")).ok();
    server.run(folder.path(), &words("subscribe q --out q.csv --exact-text")).says(1, "or another format");
}

#[test]
fn text_that_a_spreadsheet_would_run_is_defused_unless_it_must_be_exact() {
    let rows = "note,n\n=1+1,-1\n@x,\n-5,\n-a,\n\"a;=b\",\n";
    let folder = folder(&[("q.sql", COPY), ("e.csv", rows)]);
    let run = |more| run(folder.path(), &words(&format!("run q.sql --input e=e.csv --format {more}"))).ok();
    assert_eq!(run("csv"), "note,n\n'=1+1,-1\n'@x,\n-5,\n'-a,\n\"a;=b\",\n");
    assert_eq!(run("csv --exact-text"), rows);
    assert!(run("json").contains("\"=1+1\""));
}

#[test]
fn an_inferred_stream_reads_its_file() {
    let csv = "Readings;;;;\nDay;Zip Code;°C;ok;`x` INT) --\n13.01.2024;01067;3,5;yes;1\n12.01.2024;10115;4;no;2\n";
    let json = r#"[{"at": "2024-01-01 10:00", "place": {"city": "Oslo", "tags": [1, 2]}, "id": 9007199254740993}]"#;
    let expected = [
        "CREATE STREAM a (\n  Day TIMESTAMP,\n  `Zip Code` TEXT,\n  `°C` DOUBLE,\n  ok BOOLEAN,\n  ```x`` INT) --` BIGINT,\n  \
         WATERMARK FOR Day AS Day - INTERVAL '1' DAY\n) WITH (date_order = 'dmy', decimal_mark = ',');\n",
        "CREATE STREAM a (\n  at TIMESTAMP,\n  place STRUCT<city TEXT, tags ARRAY<BIGINT>>,\n  id BIGINT,\n  WATERMARK FOR at AS at\n);\n",
    ];
    for (text, expected) in [csv, json].into_iter().zip(expected) {
        let folder = folder(&[("a.data", text)]);
        assert_eq!(run(folder.path(), &words("infer a.data")).ok(), expected);
        finish(weir(folder.path(), &words("run - --input a=a.data --strict")).spawn().unwrap(), expected).ok();
    }
    let doubtful = run(folder(&[("a.csv", "day\n01/02/2024\n")]).path(), &words("infer a.csv")).ok();
    assert!(doubtful.starts_with("-- day and month cannot be told apart in day"), "{doubtful}");
}

/// Returns what `weir infer` prints for `text`, once that stream has read it without a rejected row.
#[track_caller]
fn inferred(text: &str) -> String {
    let folder = folder(&[("a.data", text)]);
    let sql = run(folder.path(), &words("infer a.data")).ok();
    finish(weir(folder.path(), &words("run - --input a=a.data --strict")).spawn().unwrap(), &sql).ok();
    sql
}

#[test]
fn infer_quotes_names_that_differ_in_case_alone() {
    let sql = inferred(r#"{"t": "2024-01-01 10:00", "T": 5, "k": {"b": 7.5, "B": 200, "c": 1}}"#);
    let columns =
        "`t` TIMESTAMP,\n  `T` BIGINT,\n  k STRUCT<`b` DOUBLE, `B` BIGINT, c BIGINT>,\n  WATERMARK FOR `t` AS `t`";
    assert_eq!(sql, format!("CREATE STREAM a (\n  {columns}\n);\n"));
    assert!(inferred("b,B\n1.5,2\n").contains("`b` DOUBLE,\n  `B` BIGINT"));
}

#[test]
fn infer_sees_a_last_line_without_a_line_end() {
    assert!(inferred("n,m\n1,1\n2.5,1").contains("n DOUBLE"));
    assert!(inferred("{\"n\": 1}\n{\"n\": 2.5}").contains("n DOUBLE"));
}

#[test]
fn infer_says_that_geojson_is_one_row() {
    let feature = r#"{"type": "Feature", "properties": {"mag": 1.5}}"#;
    let sql = inferred(&format!("{{\"type\": \"FeatureCollection\", \"features\": [{feature},\n{feature}]}}"));
    assert!(sql.starts_with("-- the file is one object, and so one row; for a row of each item of features"), "{sql}");
    assert!(sql.contains("features ARRAY<STRUCT<type TEXT, properties STRUCT<mag DOUBLE>>>"), "{sql}");
}

const WINDOWS: &str = "CREATE STREAM e (ts TIMESTAMP, v INT, WATERMARK FOR ts AS ts - INTERVAL '1' SECOND) WITH (epoch_unit = 's');
                       CREATE QUERY q AS SELECT sum(10 / v) FROM TUMBLE(e, ts, INTERVAL '10' SECOND) GROUP BY window_end";
const DISORDER: &str = "ts,v\n15,1\n9,1\n16,0\n17,x\n";

#[test]
fn the_summary_names_the_least_delay_that_keeps_the_late_rows() {
    let late = |delay: u32| {
        let folder = folder(&[("q.sql", &WINDOWS.replace("'1'", &format!("'{delay}'"))), ("e.csv", DISORDER)]);
        run(folder.path(), &words("run q.sql --input e=e.csv"))
    };
    late(1).says(0, "e.csv:3: late").says(0, "A delay of INTERVAL '6' SECOND in the WATERMARK of e, or --backfill");
    late(5).says(0, "1 late");
    assert!(!late(6).errors.contains("late"));
}

#[test]
fn dropped_rows_are_subscribed_to_like_results() {
    let folder = folder(&[("e.csv", DISORDER)]);
    let server = Server::start(&[]);
    server.run(folder.path(), &["sql", WINDOWS]).ok();
    let subscribers =
        ["dropped.e", "DROPPED.q"].map(|name| server.command(folder.path(), &["subscribe", name, "--format", "csv"]));
    server.run(folder.path(), &words("ingest e e.csv --finish")).ok();
    let [rejected, others] = subscribers.map(|subscriber| finish(subscriber, "").ok());
    assert_eq!(rejected, "kind,source,line,field,value,reason,data\nrejected,e.csv,5,v,x,not an integer,\"17,x\"\n");
    assert!(
        others.contains("\nlate,e.csv,3,,,a row that was due by") && others.contains("\nfailed,e.csv,4,,,"),
        "{others}"
    );
}

#[test]
fn a_subscriber_from_the_earliest_is_told_of_earlier_definitions() {
    let folder = folder(&[]);
    let server = Server::start(&[]);
    let replace = "CREATE OR REPLACE QUERY q AS SELECT note, -n AS n FROM e";
    let script =
        format!("{COPY}; INSERT INTO e VALUES ('a', 1); {replace}; INSERT INTO e VALUES ('b', 2); FINISH STREAM e");
    server.run(folder.path(), &["sql", &script]).ok();
    let subscribe = |from| server.run(folder.path(), &["subscribe", "q", "--format", "csv", "--from", from]);
    assert_eq!(subscribe("earliest").says(0, "still have 1 result; --from 0 includes").ok(), "note,n\nb,-2\n");
    assert_eq!(subscribe("0").ok(), "note,n\na,1\nnote,n\nb,-2\n");
}

#[test]
fn a_subscriber_s_output_goes_on_through_an_alter_that_keeps_the_columns() {
    let folder = folder(&[]);
    let server = Server::start(&[]);
    let script = format!(
        "{COPY}; INSERT INTO e VALUES ('a', 1); ALTER QUERY q AS SELECT note, -n AS n FROM e;
         INSERT INTO e VALUES ('b', 2); ALTER QUERY q AS SELECT n FROM e; INSERT INTO e VALUES ('c', 3); FINISH STREAM e"
    );
    server.run(folder.path(), &["sql", &script]).ok();
    let subscribe = |flag, value| server.run(folder.path(), &["subscribe", "q", flag, value]);
    assert_eq!(subscribe("--format", "csv").says(0, "q was altered; ").ok(), "note,n\na,1\nb,-2\nn\n3\n");
    subscribe("--out", "q.parquet").says(1, "altered to other columns").says(1, "--from 2");
}
