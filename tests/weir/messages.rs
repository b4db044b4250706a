//! Errors and warnings are written for people who know SQL, and nothing of Rust or DataFusion.

use std::{path::Path, sync::Arc};

use parking_lot::Mutex;
use regex::Regex;
use sqllogictest::Runner;

use crate::{
    sql_files::{Clients, slt_files},
    support::{COUNTS, ROOT, Server, select, service},
};

/// Each of these finds a kind of text that no message may have.
const INTERNALS: [&str; 8] = [
    r"\b(U?Int|Float|Decimal|Date|Time)\d+",
    r"Utf8|\b(Timestamp|Duration|Interval|List|Struct|Map)\(|\b(Boolean|Null)\b",
    r"\b[A-Z]\w* \{|\b(Some|Span|Ident)\(|\bNone\b",
    r"\b[A-Z][a-z]+ (argument )?error:|during planning",
    r"(?i)datafusion|arrow_|sqlparser|sqltorel|\bast\b|optimizer|type_coercion|physical",
    r"Candidate functions|signature|wildcard,",
    r"\(number\)|\(subquery\)|\(within\)|one_nan|float_key|in_days|\?table\?",
    r"\w@\d|\w::[A-Za-z]+::",
];

#[tokio::test]
async fn no_expected_error_shows_internals() {
    let errors = Arc::new(Mutex::new(Vec::new()));
    for file in slt_files().into_iter().chain([format!("{ROOT}/tests/messages/mistakes.slt")]) {
        let client = service("", |_| {}).await;
        let session = || Clients::new(vec![client.clone()], Path::new(&file)).keeping_errors(Arc::clone(&errors));
        let outcome = Runner::new(|| std::future::ready(Ok(session()))).run_file_async(&file).await;
        outcome.unwrap_or_else(|error| panic!("{}", error.display(false)));
        for query in client.queries().await.unwrap() {
            let reasons = select(&client, &format!("SELECT reason FROM dropped.`{}`", query.name)).await;
            errors.lock().extend(reasons);
        }
    }
    let errors = errors.lock();
    let internals = Regex::new(&INTERNALS.join("|")).unwrap();
    // The excerpt under a message is the user's own SQL.
    let messages = errors.iter().map(|error| error.split("\n  at ").next().unwrap());
    assert_eq!(messages.filter(|message| internals.is_match(message)).collect::<Vec<_>>(), [""; 0]);
    assert!(errors.len() > 200, "only {} errors were seen", errors.len());
}

#[tokio::test]
async fn a_syntax_error_is_marked_where_it_is() {
    let client = service(COUNTS, |_| {}).await;
    // A bar stands before the token that must be marked.
    for sql in [
        "SELECT n FROM q WHERE|",
        "SELECT n + |FROM q",
        "SELECT n FROM q WHERE n > 1 AND |AND n < 5",
        "SELECT CASE WHEN n > 1 THEN 1 |FROM q",
        "SELECT ARRAY[1, 2 |FROM q",
        "SELECT n FROM (SELECT n FROM (SELECT n FROM q WHERE n > |> 1))",
        "CREATE STREAM s (a INT|",
    ] {
        let error = client.execute(sql.replace('|', "")).await.unwrap_err().to_string();
        let place = format!("at line 1, column {}\n", sql.find('|').unwrap() + 1);
        assert!(error.starts_with("syntax error") && error.contains(&place), "{sql}: {error}");
    }
}

#[tokio::test]
async fn likely_mistakes_run_with_a_warning() {
    let client = service(COUNTS, |_| {}).await;
    let hop =
        |slide, size| format!("HOP(e, ts, INTERVAL '{slide}' SECOND, INTERVAL '{size}' SECOND) GROUP BY window_end");
    let measure =
        |expr| format!("* FROM e MATCH_RECOGNIZE (ORDER BY ts MEASURES {expr} AS m PATTERN (a+ b) DEFINE b AS v = 0)");
    for (select, expected) in [
        (format!("count(*) FROM {}", hop(10, 1)), Some("exceeds its size")),
        (format!("count(*) FROM {}", hop(10, 10)), None),
        (format!("sum(v) / count(*) FROM {}", hop(1, 10)), Some("the fraction is dropped")),
        (
            format!("a / b FROM (SELECT sum(v) AS a, count(*) AS b FROM {})", hop(1, 10)),
            Some("the fraction is dropped"),
        ),
        (format!("1.0 * sum(v) / count(*), sum(v) / 60 FROM {}", hop(1, 10)), None),
        (measure("sum(a.v) / count(*)"), Some("the fraction is dropped")),
        (measure("a.v / 2"), None),
        ("v ^ 2 FROM e".into(), Some("for a power")),
    ] {
        let sql = format!("CREATE OR REPLACE QUERY w AS SELECT {select}");
        match (client.execute_with_warnings(&sql).await.unwrap().1.as_slice(), expected) {
            ([], None) => {}
            ([warning], Some(part)) if warning.starts_with("query w: ") && warning.contains(part) => {}
            (warnings, _) => panic!("{sql}: {warnings:?}"),
        }
    }
}

#[test]
fn the_command_line_prints_warnings() {
    let sql = "SELECT sum(n) / count(*) FROM (VALUES (1), (2)) AS t (n)";
    Server::start(&[]).run(ROOT.as_ref(), &["sql", sql]).says(0, "warning: one aggregate is divided by another");
}
