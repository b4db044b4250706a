//! Pipelines, without a server.
#![allow(clippy::unwrap_used)]

mod cluster;
mod keyed_state;
mod metrics;
mod single_server;
mod state;

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray},
    util::display::array_value_to_string,
};
use fastrand::Rng;
use weir_engine::{
    Body, Catalog, Collector, Dropped, END_OF_TIME, Extent, OperatorState, Pipeline, Preview, Query, Result, Script,
    Stream, Time, WatermarkGenerator, without_stamps,
};

const COLUMNS: &str = "(ts TIMESTAMP, k TEXT, v BIGINT, WATERMARK FOR ts AS ts - INTERVAL '3' SECOND)";

const WINDOWS: [&str; 5] = [
    "TUMBLE(e, ts, INTERVAL '10' SECOND)",
    "HOP(e, ts, INTERVAL '4' SECOND, INTERVAL '10' SECOND)",
    "CUMULATE(e, ts, INTERVAL '5' SECOND, INTERVAL '20' SECOND)",
    "CUMULATE(e, ts, INTERVAL '10' SECOND)",
    "SESSION(e, ts, INTERVAL '2' SECOND, partition_by => (k))",
];

const QUERIES: [&str; 4] = [
    "SELECT window_start, window_end, k, count(*), sum(v), median(v), count(DISTINCT v), last_value(v ORDER BY ts), array_agg(v),
            nth_value(v, 2), approx_distinct(v), round(welford_stddev(v), 6), tdigest_quantile(v, 1), top_failures(v, k, k)
     FROM {} GROUP BY window_start, k",
    "SELECT window_end, k, v, count(*) FROM {} GROUP BY window_end, ROLLUP (k, v > 2, v)",
    "SELECT * FROM {} QUALIFY row_number() OVER (PARTITION BY window_end ORDER BY v DESC) <= 2",
    "SELECT a.window_end, a.ts, b.ts AS other FROM {} a JOIN {} b USING (window_start, window_end, k, v)",
];

const ORDERED: [&str; 8] = [
    "SELECT ts, count(DISTINCT v) OVER f, first_value(v) OVER f, lag(v) OVER f FROM e WINDOW f AS (PARTITION BY k ORDER BY ts)",
    "SELECT ts, sum(v) OVER (ORDER BY ts RANGE INTERVAL '9' SECOND PRECEDING) FROM e",
    "SELECT ts, sum(v) OVER (PARTITION BY k ORDER BY ts ROWS BETWEEN UNBOUNDED PRECEDING AND 2 PRECEDING) FROM e",
    "SELECT a.ts, b.v FROM e a FULL JOIN e b ON a.v = b.v AND b.ts > a.ts AND b.ts < a.ts + INTERVAL '6' SECOND",
    "SELECT a.ts, b.v FROM e a FULL JOIN e b ON a.v = b.v AND b.ts BETWEEN a.ts + INTERVAL '15' SECOND AND a.ts + INTERVAL '20' SECOND",
    "SELECT * FROM e MATCH_RECOGNIZE (PARTITION BY k ORDER BY ts MEASURES MATCH_ROWTIME() AS t, sum(v) AS n PATTERN (a b+) DEFINE b AS v >= PREV(v))",
    "SELECT * FROM e MATCH_RECOGNIZE (ORDER BY ts MEASURES count(*) AS n AFTER MATCH SKIP PAST LAST ROW PATTERN (a+ b?) WITHIN INTERVAL '7' SECOND DEFINE a AS v > 0)",
    "SELECT window_end, sum(n) FROM TUMBLE((SELECT * FROM e MATCH_RECOGNIZE (PARTITION BY k ORDER BY ts MEASURES MATCH_ROWTIME() AS t, count(*) AS n
     PATTERN (a+) DEFINE a AS v > 1)), t, INTERVAL '4' SECOND) GROUP BY window_end",
];

/// Queries that read a subplan more than once: one with a window, one of rows, one without state, and one in another.
const SHARING: [&str; 5] = [
    "WITH c AS (SELECT window_end, k, count(*) AS n, sum(v) AS total FROM HOP(e, ts, INTERVAL '4' SECOND, INTERVAL '10' SECOND) GROUP BY window_end, k)
     SELECT window_end, k, total FROM c WHERE n = (SELECT max(n) FROM c AS other WHERE other.window_end = c.window_end)",
    "WITH c AS (SELECT window_time, count(*) AS n FROM TUMBLE(e, ts, INTERVAL '5' SECOND) GROUP BY window_time)
     SELECT n FROM c UNION ALL SELECT sum(n) FROM TUMBLE(c, window_time, INTERVAL '20' SECOND) GROUP BY window_end, n % 2",
    "WITH c AS (SELECT ts, k, v, lag(v) OVER (PARTITION BY k ORDER BY ts) AS before FROM e)
     SELECT a.ts, a.k, b.before FROM c a JOIN c b ON a.v = b.before AND b.ts BETWEEN a.ts AND a.ts + INTERVAL '9' SECOND",
    "WITH c AS (SELECT ts, k, 12 / v AS share FROM e WHERE v > 0)
     SELECT share FROM c UNION ALL SELECT v FROM e UNION ALL SELECT sum(share) FROM TUMBLE(c, ts, INTERVAL '3' SECOND) GROUP BY window_end, k",
    "WITH c AS (SELECT window_end, k, sum(v) AS n FROM TUMBLE(e, ts, INTERVAL '10' SECOND) GROUP BY window_end, k),
          d AS (SELECT window_end, a.k, sum(b.n) AS less FROM c a JOIN c b USING (window_end) WHERE b.n < a.n GROUP BY window_end, a.k)
     SELECT k, less FROM d UNION ALL SELECT 'all', less FROM d UNION ALL SELECT k, n FROM c",
];

#[derive(Default)]
struct Output {
    rows: Vec<String>,
    dropped: usize,
}

impl Collector for Output {
    fn rows(&mut self, rows: RecordBatch) -> Result<()> {
        self.rows.extend(lines(&without_stamps(&rows)?));
        Ok(())
    }

    fn watermark(&mut self, _: Time) -> Result<()> {
        Ok(())
    }

    fn dropped(&mut self, _: Dropped) {
        self.dropped += 1;
    }
}

/// What a pipeline takes.
enum Input {
    Rows(RecordBatch),
    Watermark(Time),
}

/// What a pipeline emits.
enum Event {
    Rows(RecordBatch),
    Sent(usize, RecordBatch),
    Watermark(Time),
    Dropped(Dropped),
}

struct Recorder(Vec<Event>);

impl Collector for Recorder {
    fn rows(&mut self, rows: RecordBatch) -> Result<()> {
        self.0.push(Event::Rows(rows));
        Ok(())
    }

    fn send(&mut self, exchange: usize, rows: RecordBatch) -> Result<()> {
        self.0.push(Event::Sent(exchange, rows));
        Ok(())
    }

    fn watermark(&mut self, watermark: Time) -> Result<()> {
        self.0.push(Event::Watermark(watermark));
        Ok(())
    }

    fn dropped(&mut self, dropped: Dropped) {
        self.0.push(Event::Dropped(dropped));
    }
}

/// Hands `input` to `pipeline`, and returns what that emits, in order.
fn feed(pipeline: &mut Pipeline, source: usize, input: &Input) -> Vec<Event> {
    let mut recorder = Recorder(Vec::new());
    match input {
        Input::Rows(rows) => pipeline.push(source, rows, &mut recorder).unwrap(),
        Input::Watermark(watermark) => pipeline.advance(source, *watermark, &mut recorder).unwrap(),
    }
    recorder.0
}

fn lines(rows: &RecordBatch) -> Vec<String> {
    let line = |row| {
        rows.columns().iter().map(|column| array_value_to_string(column, row).unwrap()).collect::<Vec<_>>().join(" ")
    };
    sorted((0..rows.num_rows()).map(line).collect())
}

fn sorted(mut lines: Vec<String>) -> Vec<String> {
    lines.sort();
    lines
}

struct Run {
    stream: Arc<Stream>,
    generator: WatermarkGenerator,
    query: Query,
    pipeline: Pipeline,
    output: Output,
}

impl Run {
    fn new(query: &str) -> Self {
        let (catalog, _) = Catalog::default()
            .plan(
                &[Script {
                    name: "",
                    sql: &format!(
                        "CREATE STREAM e {COLUMNS}; CREATE STREAM f {COLUMNS}; CREATE QUERY q {} {query}",
                        if query.starts_with("WITH (") { "" } else { "AS" }
                    ),
                }],
                &[],
                &mut |_| unreachable!(),
            )
            .unwrap();
        let Body::Stream(stream) = &catalog.get("e").unwrap().body else { panic!() };
        let Body::Query(query) = &catalog.get("q").unwrap().body else { panic!() };
        Self {
            stream: Arc::clone(stream),
            generator: stream.watermark_generator(),
            query: query.clone(),
            pipeline: query.start(&Default::default()).unwrap(),
            output: Output::default(),
        }
    }

    /// Admits and stamps rows, each of which is a time in seconds, a key and a value.
    fn stamp(&mut self, partition: usize, rows: &[(i64, String, i64)]) -> RecordBatch {
        let columns: Vec<ArrayRef> = vec![
            Arc::new(TimestampMicrosecondArray::from_iter_values(rows.iter().map(|row| row.0 * 1_000_000))),
            Arc::new(StringArray::from_iter_values(rows.iter().map(|row| &row.1))),
            Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.2))),
        ];
        let input = RecordBatch::try_new(Arc::clone(self.stream.input()), columns).unwrap();
        let admitted = self.stream.admit(&input, 1 << 60, &mut |row| panic!("{row:?}")).unwrap();
        self.generator.stamp(partition, &admitted).unwrap()
    }

    fn push(&mut self, rows: &[(i64, String, i64)]) {
        let rows = self.stamp(0, rows);
        self.push_stamped(&rows);
    }

    fn push_stamped(&mut self, rows: &RecordBatch) {
        self.pipeline.push(0, rows, &mut self.output).unwrap();
        self.pipeline.advance(0, self.generator.watermark(), &mut self.output).unwrap();
        while self.pipeline.resume(&mut self.output).unwrap() {}
    }

    fn finish(mut self) -> (Vec<String>, usize) {
        self.pipeline.advance(0, END_OF_TIME, &mut self.output).unwrap();
        while self.pipeline.resume(&mut self.output).unwrap() {}
        assert_eq!(self.pipeline.next_close(), None);
        (sorted(self.output.rows), self.output.dropped)
    }

    fn preview(&mut self, max_rows: usize) -> Preview {
        let state = self.pipeline.export(Extent::Copy).unwrap();
        self.query.preview(&Default::default(), &state, max_rows).unwrap()
    }

    fn state_rows(&mut self) -> usize {
        let state = self.pipeline.export(Extent::Copy).unwrap();
        state.operators.iter().flat_map(stored_rows).map(|rows| rows.num_rows()).sum()
    }
}

fn stored_rows(operator: &OperatorState) -> Vec<RecordBatch> {
    operator.stored.pieces.iter().map(|piece| piece.rows.load().unwrap()).collect()
}

/// Returns a query of each kind.
fn all_queries() -> impl Iterator<Item = String> {
    WINDOWS
        .iter()
        .flat_map(|window| QUERIES.map(|query| query.replace("{}", window)))
        .chain(ORDERED.into_iter().chain(SHARING).map(String::from))
}

/// Returns rows in disorder, some of which are late.
fn random_rows(rng: &mut Rng) -> Vec<(i64, String, i64)> {
    (0..80).map(|row| (row - rng.i64(0..9), rng.char('a'..='c').to_string(), rng.i64(0..5))).collect()
}
