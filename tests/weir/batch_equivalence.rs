//! The promise: each window's result is what plain DataFusion returns for the rows that were on time for it, whatever
//! the batch sizes, the disorder, the interleaving of partitions and the number of workers.

use datafusion::prelude::SessionContext;
use fastrand::Rng;

use crate::{
    random_input::{Input, Row, batch_answer, context_with, seeds, times},
    window_model::Window,
};

const FILTER: &str = "WHERE v IS DISTINCT FROM 3";

/// `{rows}` is a window function with its filter, and `{bounds}` its start and end as numbers. `{ties}` is empty for
/// Weir, and for DataFusion spells out that equal rows keep their order of arrival.
const QUERIES: [&str; 7] = [
    "SELECT {bounds}, k, count(*) AS n, count(v) AS known, sum(v) AS total, min(v) AS least, max(k) AS key, median(v) AS middle,
            round(avg(v), 6) AS mean, round(var_pop(v), 6) AS variance, bit_xor(v) AS bits, approx_distinct(v) AS about
     FROM {rows} GROUP BY window_start, window_end, k",
    "SELECT {bounds}, count(DISTINCT v) AS kinds, sum(DISTINCT v) AS total, count(*) FILTER (WHERE k = 'a') AS a,
            first_value(v ORDER BY ts{ties}) AS first, last_value(k ORDER BY ts{ties}) AS last, array_agg(v ORDER BY ts{ties}) AS list,
            nth_value(v, 2 ORDER BY ts{ties}) AS second, string_agg(k, '' ORDER BY ts{ties}) AS keys
     FROM {rows} GROUP BY window_start, window_end HAVING count(*) > 1",
    "SELECT {bounds}, k, v % 2 AS odd, sum(v) AS total FROM {rows} GROUP BY window_start, window_end, CUBE (k, v % 2)",
    "SELECT {bounds}, max(n) AS most, count(*) AS keys
     FROM (SELECT window_start, window_end, k, count(*) AS n FROM {rows} GROUP BY window_start, window_end, k) GROUP BY window_start, window_end",
    "SELECT {bounds}, k, ts, v, place
     FROM (SELECT *, row_number() OVER (PARTITION BY window_start, window_end, k ORDER BY v DESC{ties}) AS place FROM {rows}) WHERE place <= 2",
    "WITH sums AS (SELECT window_start, window_end, k, sum(v) AS total FROM {rows} GROUP BY window_start, window_end, k)
     SELECT to_unixtime(a.window_end) AS stop, a.ts, a.v, b.k
     FROM (SELECT * FROM {rows}) a LEFT JOIN sums b ON a.window_start = b.window_start AND a.window_end = b.window_end AND a.v = b.total",
    // This query comes last, because a window since the start refuses it.
    "SELECT {bounds}, sum(to_unixtime(window_end) - to_unixtime(ts)) AS early FROM {rows} GROUP BY window_start, window_end",
];

fn sql(query: &str, rows: &str, ties: &str) -> String {
    query
        .replace("{bounds}", "to_unixtime(window_start) AS start, to_unixtime(window_end) AS stop")
        .replace("{rows}", rows)
        .replace("{ties}", ties)
}

/// A context with the table `w` of each row in each of its windows, and the number of late rows.
fn oracle(window: Window, rows: &[Row]) -> (SessionContext, u64) {
    let passing: Vec<Row> = rows.iter().filter(|row| row.value != Some(3)).cloned().collect();
    let (members, late) = window.assign(&passing);
    let bounds = [
        ("window_start", times(members.iter().map(|member| member.0))),
        ("window_end", times(members.iter().map(|member| member.1))),
    ];
    let context = context_with(members.iter().map(|member| &passing[member.2]), bounds.into());
    (context, late as u64)
}

async fn check(seed: u64) -> u64 {
    let mut rng = Rng::with_seed(seed);
    let window = Window::random(seed % Window::KINDS, &mut rng);
    let input = Input::random(&mut rng, window.scale());
    let queries = &QUERIES[..QUERIES.len() - usize::from(matches!(window, Window::SinceStart { .. }))];
    let rows = |query: &str| match window {
        // A WHERE on the bare rows of sessions applies after they have formed, and the model's applies before.
        Window::Session { .. } if query.contains("SELECT *") => {
            window.sql().replacen("(e,", &format!("((SELECT * FROM e {FILTER}),"), 1)
        }
        _ => format!("{} {FILTER}", window.sql()),
    };
    let streaming: Vec<String> = queries.iter().map(|query| sql(query, &rows(query), "")).collect();

    let (context, late) = oracle(window, &input.rows);
    for (index, (query, got)) in queries.iter().zip(input.run(&mut rng, &streaming).await).enumerate() {
        assert_eq!(
            got,
            (batch_answer(&context, &sql(query, "w", ", arrival")).await, late),
            "seed {seed}, {window:?}, query {index}"
        );
    }
    late
}

#[tokio::test]
async fn every_window_is_batch_sql_over_its_on_time_rows() {
    let mut late = 0;
    for seed in seeds(5 * Window::KINDS) {
        late += check(seed).await;
    }
    assert!(late > 0, "the cases have no late rows");
}
