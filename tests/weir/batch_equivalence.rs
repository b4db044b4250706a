//! The promise: each window's result is what plain DataFusion gives over the rows that were on time for it, whatever
//! the batch sizes, the disorder, the interleaving of partitions and the number of workers.
//!
//! `WEIR_SEEDS=1000 cargo test batch_equivalence` tries more cases.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};
use datafusion::prelude::{SessionConfig, SessionContext};
use fastrand::Rng;
use weir_client::{Batch, IngestOptions, Start};

use crate::{
    support::{lines, receive, send, service},
    window_model::{Row, Window},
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
    // A window since the start refuses this one, so it comes last.
    "SELECT {bounds}, sum(to_unixtime(window_end) - to_unixtime(ts)) AS early FROM {rows} GROUP BY window_start, window_end",
];

fn sql(query: &str, rows: &str, ties: &str) -> String {
    query
        .replace("{bounds}", "to_unixtime(window_start) AS start, to_unixtime(window_end) AS stop")
        .replace("{rows}", rows)
        .replace("{ties}", ties)
}

/// Rows in their order of arrival. Partitions go at their own pace, with stragglers and the odd gap.
fn random_rows(rng: &mut Rng, window: Window, partitions: usize, delay: i64) -> Vec<Row> {
    let ((first, unit), disorder) = (window.scale(), rng.i64(1..15));
    let (mut clocks, mut greatest) = (vec![0; partitions], vec![i64::MIN / 2; partitions]);
    let (mut rows, mut partition) = (Vec::new(), 0);
    for _ in 0..rng.usize(40..120) {
        if rng.u8(..6) == 0 {
            partition = rng.usize(..partitions);
        }
        clocks[partition] += if rng.u8(..40) == 0 { 50 } else { rng.i64(0..4) };
        let time = first + unit * (clocks[partition] - rng.i64(0..disorder) * if rng.u8(..15) == 0 { 4 } else { 1 });
        let (key, value) = (
            rng.choice([Some("a"), Some("b"), Some("c"), None]).unwrap(),
            Some(rng.i64(-1..9)).filter(|&value| value >= 0),
        );
        rows.push(Row { partition, time, key: key.map(String::from), value, watermark: greatest[partition] - delay });
        greatest[partition] = greatest[partition].max(time);
    }
    rows
}

fn times(seconds: impl Iterator<Item = i64>) -> ArrayRef {
    Arc::new(TimestampMicrosecondArray::from_iter_values(seconds.map(|seconds| seconds * 1_000_000)))
}

fn columns<'a>(rows: impl Iterator<Item = &'a Row> + Clone) -> Vec<(&'static str, ArrayRef)> {
    let keys: Vec<_> = rows.clone().map(|row| row.key.clone()).collect();
    vec![
        ("ts", times(rows.clone().map(|row| row.time))),
        ("k", Arc::new(StringArray::from(keys))),
        ("v", Arc::new(rows.map(|row| row.value).collect::<Int64Array>())),
    ]
}

/// A context with the table `w` of each row in each of its windows, and the number of late rows.
fn oracle(window: Window, rows: &[Row]) -> (SessionContext, u64) {
    let passing: Vec<Row> = rows.iter().filter(|row| row.value != Some(3)).cloned().collect();
    let (members, late) = window.assign(&passing);
    let mut table = columns(members.iter().map(|member| &passing[member.2]));
    let arrivals = members.iter().map(|member| (passing[member.2].partition * 1000 + member.2) as i64);
    table.push(("arrival", Arc::new(Int64Array::from_iter_values(arrivals))));
    table.push(("window_start", times(members.iter().map(|member| member.0))));
    table.push(("window_end", times(members.iter().map(|member| member.1))));
    let context = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(1));
    context
        .register_batch(
            "w",
            RecordBatch::try_from_iter_with_nullable(table.into_iter().map(|(name, column)| (name, column, true)))
                .unwrap(),
        )
        .unwrap();
    (context, late as u64)
}

async fn check(seed: u64) -> u64 {
    let mut rng = Rng::with_seed(seed);
    let window = Window::random(seed % Window::KINDS, &mut rng);
    let (partitions, delay, workers) = (rng.usize(1..=3), rng.i64(0..6) * window.scale().1, rng.usize(1..=4));
    let rows = random_rows(&mut rng, window, partitions, delay);
    let queries = &QUERIES[..QUERIES.len() - usize::from(matches!(window, Window::SinceStart { .. }))];

    let mut script = format!(
        "CREATE STREAM e (ts TIMESTAMP, k TEXT, v BIGINT, WATERMARK FOR ts AS ts - INTERVAL '{delay}' SECOND) WITH (partitions = {partitions});"
    );
    for (index, query) in queries.iter().enumerate() {
        script += &format!("CREATE QUERY q{index} AS {};", sql(query, &format!("{} {FILTER}", window.sql()), ""));
    }
    let client = service(&script, |config| config.workers = workers.try_into().unwrap()).await;
    for run in rows.chunk_by(|a, b| a.partition == b.partition) {
        let batches = run
            .chunks(rng.usize(1..20))
            .map(|rows| Batch::arrow(&RecordBatch::try_from_iter(columns(rows.iter())).unwrap()).unwrap());
        let options = IngestOptions::default().partition(run[0].partition as u32).max_batch_rows(rng.u32(..5));
        send(&client, options, batches.collect()).await.unwrap();
    }
    client.execute("FINISH STREAM e").await.unwrap();

    let (context, late) = oracle(window, &rows);
    for (index, query) in queries.iter().enumerate() {
        let name = format!("q{index}");
        let mut got = receive(&mut client.subscribe(&name, Start::Earliest).await.unwrap(), usize::MAX).await;
        let batches = context.sql(&sql(query, "w", ", arrival")).await.unwrap().collect().await.unwrap();
        let mut expected: Vec<String> = batches.iter().flat_map(lines).collect();
        got.sort();
        expected.sort();
        assert_eq!(got, expected, "seed {seed}, {window:?}, {name}");
        let info = client.query(&name).await.unwrap();
        assert_eq!((info.late, info.failed), (late, 0), "seed {seed}, {window:?}, {name}");
    }
    late
}

#[tokio::test]
async fn every_window_is_batch_sql_over_its_on_time_rows() {
    let seeds = std::env::var("WEIR_SEEDS").map_or(5 * Window::KINDS, |seeds| seeds.parse().unwrap());
    let mut late = 0;
    for seed in 0..seeds {
        late += check(seed).await;
    }
    assert!(late > seeds, "the cases have too few late rows to show anything");
}
