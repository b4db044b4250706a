//! Random rows for the property tests, a random way of sending them to Weir, and plain DataFusion to compare with.

use std::{ops::Range, sync::Arc};

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};
use datafusion::prelude::{SessionConfig, SessionContext};
use fastrand::Rng;
use weir_client::{Batch, IngestOptions, Start};

use crate::support::{lines, receive, send, service};

/// `WEIR_SEEDS=1000 cargo test equivalence` tries more cases than usual.
pub(crate) fn seeds(usual: u64) -> Range<u64> {
    0..std::env::var("WEIR_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

/// A row of the stream `e (ts, k, v)`. Times are in seconds.
#[derive(Debug, Clone)]
pub(crate) struct Row {
    pub(crate) partition: usize,
    /// Orders rows by partition, then as they came.
    pub(crate) arrival: i64,
    pub(crate) time: i64,
    pub(crate) key: Option<String>,
    pub(crate) value: Option<i64>,
    /// Its partition's watermark when it came.
    pub(crate) watermark: i64,
}

pub(crate) struct Input {
    partitions: usize,
    delay: i64,
    /// In the order in which they are sent.
    pub(crate) rows: Vec<Row>,
}

impl Input {
    /// Partitions go at their own pace from the time `first`, in steps of `unit`, with stragglers and the odd gap.
    pub(crate) fn random(rng: &mut Rng, (first, unit): (i64, i64)) -> Self {
        let partitions = rng.usize(1..=3);
        let delay = rng.i64(0..8) * unit;
        let disorder = rng.i64(1..15);
        let mut clocks = vec![0; partitions];
        let mut greatest = vec![i64::MIN / 2; partitions];
        let mut rows = Vec::new();
        let mut partition = 0;
        for index in 0..rng.i64(40..160) {
            if rng.u8(..6) == 0 {
                partition = rng.usize(..partitions);
            }
            clocks[partition] += if rng.u8(..40) == 0 { 50 } else { rng.i64(0..4) };
            let time =
                first + unit * (clocks[partition] - rng.i64(0..disorder) * if rng.u8(..15) == 0 { 4 } else { 1 });
            let key = rng.choice([Some("a"), Some("b"), Some("c"), None]).unwrap().map(String::from);
            let value = Some(rng.i64(-1..9)).filter(|&value| value >= 0);
            let watermark = greatest[partition] - delay;
            rows.push(Row { partition, arrival: 1000 * partition as i64 + index, time, key, value, watermark });
            greatest[partition] = greatest[partition].max(time);
        }
        Self { partitions, delay, rows }
    }

    /// The sorted results and the late rows of each query, with random batch sizes and workers. `queries` are SELECTs,
    /// which may have `WITH (options) AS` before them. A second run spills all its state, and must agree.
    pub(crate) async fn run(&self, rng: &mut Rng, queries: &[String]) -> Vec<(Vec<String>, u64)> {
        let outcomes = self.run_within(None, rng, queries).await;
        for ((spilled, outcome), query) in
            self.run_within(Some(1), rng, queries).await.iter().zip(&outcomes).zip(queries)
        {
            assert_eq!(spilled, outcome, "{query}, when it spills");
        }
        outcomes
    }

    async fn run_within(
        &self,
        memory_limit: Option<u64>,
        rng: &mut Rng,
        queries: &[String],
    ) -> Vec<(Vec<String>, u64)> {
        let Self { partitions, delay, rows } = self;
        let mut script = format!(
            "CREATE STREAM e (ts TIMESTAMP, k TEXT, v BIGINT, WATERMARK FOR ts AS ts - INTERVAL '{delay}' SECOND) WITH (partitions = {partitions});"
        );
        for (index, query) in queries.iter().enumerate() {
            script +=
                &format!("CREATE QUERY q{index} {} {query};", if query.starts_with("WITH (") { "" } else { "AS" });
        }
        let client = service(&script, |config| {
            config.workers = rng.usize(1..=4).try_into().unwrap();
            config.memory_limit = memory_limit;
        })
        .await;
        for run in rows.chunk_by(|a, b| a.partition == b.partition) {
            let batches = run
                .chunks(rng.usize(1..40))
                .map(|rows| Batch::arrow(&RecordBatch::try_from_iter(columns(rows.iter())).unwrap()).unwrap());
            let options = IngestOptions::default().partition(run[0].partition as u32).max_batch_rows(rng.u32(..5));
            send(&client, options, batches.collect()).await.unwrap();
        }
        client.execute("FINISH STREAM e").await.unwrap();

        let mut outcomes = Vec::new();
        for query in client.queries().await.unwrap() {
            let mut rows =
                receive(&mut client.subscribe(&query.name, Start::Earliest).await.unwrap(), usize::MAX).await;
            let query = client.query(&query.name).await.unwrap();
            assert_eq!(query.failed, 0, "{query:?}");
            rows.sort();
            outcomes.push((rows, query.late));
        }
        outcomes
    }
}

pub(crate) fn times(seconds: impl Iterator<Item = i64>) -> ArrayRef {
    Arc::new(TimestampMicrosecondArray::from_iter_values(seconds.map(|seconds| seconds * 1_000_000)))
}

fn columns<'a>(rows: impl Iterator<Item = &'a Row> + Clone) -> Vec<(&'static str, ArrayRef)> {
    let keys: Vec<_> = rows.clone().map(|row| row.key.clone()).collect();
    let values: Int64Array = rows.clone().map(|row| row.value).collect();
    vec![("ts", times(rows.map(|row| row.time))), ("k", Arc::new(StringArray::from(keys))), ("v", Arc::new(values))]
}

/// Plain DataFusion with the table `w (ts, k, v, arrival, more…)`.
pub(crate) fn context_with<'a>(
    rows: impl Iterator<Item = &'a Row> + Clone,
    more: Vec<(&'static str, ArrayRef)>,
) -> SessionContext {
    let arrivals: ArrayRef = Arc::new(Int64Array::from_iter_values(rows.clone().map(|row| row.arrival)));
    let table = [columns(rows), vec![("arrival", arrivals)], more]
        .concat()
        .into_iter()
        .map(|(name, column)| (name, column, true));
    let context = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(1));
    context.register_batch("w", RecordBatch::try_from_iter_with_nullable(table).unwrap()).unwrap();
    context
}

pub(crate) async fn batch_answer(context: &SessionContext, sql: &str) -> Vec<String> {
    let mut rows: Vec<String> =
        context.sql(sql).await.unwrap().collect().await.unwrap().iter().flat_map(lines).collect();
    rows.sort();
    rows
}
