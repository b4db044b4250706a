//! Shards, threads, spilling and incremental checkpoints change no result, and each keeps its promise.

use std::{
    io,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use fastrand::Rng;
use weir_engine::{
    Blob, END_OF_TIME, ErrorKind, Extent, Helpers, PieceKind, PipelineState, SpillStore, StateContext, batch_bytes,
};

use crate::{Run, all_queries, sorted};

/// These have long frames, DISTINCT, expiry and partial matches that last, with many keys.
const MORE_QUERIES: [&str; 8] = [
    "SELECT ts, k, sum(v) OVER f, last_value(v) OVER f, count(DISTINCT v) OVER f FROM e
     WINDOW f AS (PARTITION BY v % 3 ORDER BY ts ROWS BETWEEN 40 PRECEDING AND 2 PRECEDING)",
    "WITH (state_ttl = '4 seconds') AS SELECT ts, k, sum(DISTINCT v) OVER f, lag(v, 2, -1) OVER f, row_number() OVER f FROM e
     WINDOW f AS (PARTITION BY k ORDER BY ts)",
    "SELECT ts, k, max(k) OVER f, count(DISTINCT v) OVER f FROM e WINDOW f AS (PARTITION BY k ORDER BY ts RANGE INTERVAL '9' SECOND PRECEDING)",
    "SELECT a.ts, a.k, b.v FROM e a LEFT JOIN e b ON a.k = b.k AND b.ts BETWEEN a.ts - INTERVAL '9' SECOND AND a.ts - INTERVAL '5' SECOND",
    "WITH (state_ttl = '6 seconds') AS SELECT * FROM e MATCH_RECOGNIZE (PARTITION BY k ORDER BY ts MEASURES FIRST(b.v, 1) AS second,
     count(*) AS n PATTERN (a (b | c)+ d) DEFINE b AS v > a.v, c AS v = a.v, d AS v < a.v)",
    "SELECT window_start, window_end, v, count(*) FROM SESSION(e, ts, INTERVAL '2' SECOND, partition_by => (k, v)) GROUP BY window_start, v",
    "SELECT window_start, window_end, v, k, count(*) FROM SESSION(e, ts, INTERVAL '2' SECOND, partition_by => (k, v)) GROUP BY window_start, v, k",
    "SELECT ts, item, lag(item) OVER (PARTITION BY k ORDER BY ts) FROM (SELECT ts, k, unnest([v, v + 1, v + 2]) AS item FROM e)",
];

/// A spill store in memory, whose faults can be switched on.
#[derive(Default)]
struct Disk {
    is_full: AtomicBool,
    is_damaged: Arc<AtomicBool>,
}

struct Written(Vec<u8>, Arc<AtomicBool>);

impl SpillStore for Disk {
    fn write(&self, bytes: &[u8]) -> io::Result<Box<dyn Blob>> {
        match self.is_full.load(Relaxed) {
            true => Err(io::ErrorKind::StorageFull.into()),
            false => Ok(Box::new(Written(bytes.into(), Arc::clone(&self.is_damaged)))),
        }
    }
}

impl Blob for Written {
    fn read(&self, range: Range<usize>) -> io::Result<Vec<u8>> {
        let mut bytes = self.0[range].to_vec();
        bytes[0] ^= u8::from(self.1.load(Relaxed));
        Ok(bytes)
    }
}

struct Threads(usize);

impl Helpers for Threads {
    fn count(&self) -> usize {
        self.0
    }

    fn offer(&self, job: Box<dyn FnOnce() + Send>) {
        std::thread::spawn(job);
    }
}

fn context(limit: usize, helpers: usize) -> StateContext {
    StateContext::spilling(limit, Arc::new(Disk::default())).with_helpers(Arc::new(Threads(helpers)))
}

/// Takes a checkpoint, and adds to it the pieces of the `stored` one that it needs. Also returns the size of what is new.
fn checkpoint(run: &mut Run, stored: Option<PipelineState>) -> (PipelineState, usize) {
    let mut state = run.pipeline.export(if stored.is_some() { Extent::Changes } else { Extent::Full }).unwrap();
    let pieces = state.operators.iter().flat_map(|operator| &operator.stored.pieces);
    let written = pieces.map(|piece| batch_bytes(&piece.rows.load().unwrap())).sum();
    for (operator, earlier) in state.operators.iter_mut().zip(stored.into_iter().flat_map(|stored| stored.operators)) {
        let mut pieces = earlier.stored.pieces;
        pieces.retain(|piece| operator.stored.needs()(piece.kind));
        operator.stored.pieces.splice(..0, pieces);
    }
    (state, written)
}

fn has_changelog(state: &PipelineState) -> bool {
    let mut pieces = state.operators.iter().flat_map(|operator| &operator.stored.pieces);
    pieces.any(|piece| matches!(piece.kind, PieceKind::Input { .. }))
}

#[test]
fn no_limit_thread_or_chain_of_checkpoints_changes_a_result() {
    let (mut replays, mut spills) = (0, 0);
    for (seed, sql) in all_queries().chain(MORE_QUERIES.map(String::from)).enumerate() {
        let mut rng = Rng::with_seed(seed as u64);
        let mut plain = Run::new(&sql);
        let mut disturbed = Run::new(&sql);
        let mut stored = None;
        let mut present = StateContext::default();
        for step in 0..30 {
            let row = |_| (step * 2 - rng.i64(0..6), format!("key {}", "k".repeat(rng.usize(..20))), rng.i64(0..5));
            let rows = Vec::from_iter((0..12).map(row));
            let partition = rng.usize(..2);
            for run in [&mut plain, &mut disturbed] {
                run.generator.grow(2);
                let stamped = run.stamp(partition, &rows);
                run.push_stamped(&stamped);
            }
            spills += usize::from(present.spilled_bytes() > 0);
            if rng.bool() {
                let state = stored.insert(checkpoint(&mut disturbed, stored.clone()).0);
                if rng.u8(..3) == 0 {
                    replays += usize::from(has_changelog(state));
                    present = context([0, 0, 20_000, usize::MAX][rng.usize(..4)], rng.usize(..3));
                    disturbed.pipeline = disturbed.query.start(&present).unwrap().restored(state).unwrap();
                }
            }
        }
        let expected = plain.finish();
        assert!(!expected.0.is_empty(), "{sql}");
        assert_eq!(disturbed.finish(), expected, "{sql}");
    }
    assert!(replays > 20 && spills > 100, "{replays} replays, {spills} spills");
}

const BY_KEY: [&str; 5] = [
    "SELECT k, count(*) FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_end, k",
    "SELECT k, count(*) FROM SESSION(e, ts, INTERVAL '1' HOUR, partition_by => k) GROUP BY window_end, k",
    "SELECT k, v FROM e QUALIFY row_number() OVER (PARTITION BY k ORDER BY ts) = 1",
    "SELECT a.k, b.v FROM e a LEFT JOIN e b ON a.k = b.k AND b.ts > a.ts AND b.ts < a.ts + INTERVAL '1' HOUR",
    "SELECT * FROM e MATCH_RECOGNIZE (PARTITION BY k ORDER BY ts MEASURES b.ts AS t PATTERN (a b) DEFINE b AS v = 1)",
];

/// Returns a row for each of `keys`, with ten seconds between each thousand.
fn keyed_rows(first_second: i64, keys: impl Iterator<Item = i64>) -> Vec<(i64, String, i64)> {
    (0..).zip(keys).map(|(row, key)| (first_second + row / 1000 * 10, format!("key {key}"), 1)).collect()
}

#[test]
fn a_state_of_many_times_the_limit_stays_within_it() {
    const LIMIT: usize = 300_000;
    let rows = keyed_rows(0, (0..30_000).chain((0..30_000).step_by(7)));
    for sql in BY_KEY {
        let context = context(LIMIT, 1);
        let mut plain = Run::new(sql);
        let mut limited = Run::new(sql);
        limited.pipeline = limited.query.start(&context).unwrap();
        plain.push(&rows);
        for rows in rows.chunks(1000) {
            limited.push(rows);
            assert!(context.used_bytes() <= LIMIT, "{sql} takes {}", context.used_bytes());
        }
        assert!(context.spilled_bytes() > 2 * LIMIT, "{sql} has spilled {}", context.spilled_bytes());
        assert!(limited.finish() == plain.finish(), "{sql}");
        assert_eq!((context.used_bytes(), context.spilled_bytes()), (0, 0));
    }
}

#[test]
fn shards_that_outgrow_their_size_split_again_within_the_limit() {
    const LIMIT: usize = 4 << 20;
    let keys = (0..40_000).chain((0..40_000).step_by(7));
    let rows = Vec::from_iter((0..).zip(keys).map(|(row, key)| (row / 1000, format!("{key:1000}"), 1)));
    for sql in &BY_KEY[..2] {
        let context = context(LIMIT, 1);
        let mut plain = Run::new(sql);
        let mut limited = Run::new(sql);
        limited.pipeline = limited.query.start(&context).unwrap();
        for rows in rows.chunks(4096) {
            plain.push(rows);
            limited.push(rows);
            assert!(context.used_bytes() <= LIMIT, "{sql} takes {}", context.used_bytes());
        }
        let shards = |run: &mut Run| run.pipeline.export(Extent::Copy).unwrap().operators[0].stored.shards.len();
        assert_eq!(shards(&mut plain), 16, "{sql}");
        assert!(shards(&mut limited) > 16, "{sql}");
        assert!(limited.finish() == plain.finish(), "{sql}");
    }
}

#[test]
fn checkpoints_cost_what_has_changed_and_stay_near_the_size_of_the_state() {
    let one_large_key = "SELECT count(DISTINCT k) FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_end";
    for sql in [BY_KEY[0], BY_KEY[1], BY_KEY[2], one_large_key] {
        let mut run = Run::new(sql);
        run.push(&keyed_rows(0, 0..10_000));
        run.push(&keyed_rows(100, 0..1));
        let (mut stored, full) = checkpoint(&mut run, None);
        let mut total = 0;
        for round in 0..200 {
            run.push(&keyed_rows(110 + 5 * round, (0..100).map(|key| key * 97 + round)));
            let (next, written) = checkpoint(&mut run, Some(stored));
            assert!(round > 0 || written < full / 20, "{sql} wrote {written} of {full}");
            (stored, total) = (next, total + written);
        }
        assert!(total < 200 * full / 20, "{sql} wrote {total} for {full}");
        let pieces = stored.operators.iter().flat_map(|operator| &operator.stored.pieces);
        let size: usize = pieces.map(|piece| batch_bytes(&piece.rows.load().unwrap())).sum();
        assert!(size < 4 * run.pipeline.state_bytes(), "{sql} stores {size}");
    }
}

#[test]
fn a_large_window_closes_in_pieces_and_goes_on_from_any_pause() {
    let sql =
        "SELECT window_end, k, count(*) FROM HOP(e, ts, INTERVAL '1' HOUR, INTERVAL '2' HOUR) GROUP BY window_end, k";
    let rows = keyed_rows(0, 0..200);
    let started = |limit| {
        let mut run = Run::new(sql);
        run.pipeline = run.query.start(&context(limit, 0)).unwrap();
        run.push(&rows);
        run
    };
    let expected = started(usize::MAX).finish();
    for pieces in [0, 5, 15, 20] {
        let mut first = started(0);
        let (stored, _) = checkpoint(&mut first, None);
        first.pipeline.advance(0, END_OF_TIME, &mut first.output).unwrap();
        for _ in 0..pieces {
            first.pipeline.resume(&mut first.output).unwrap();
        }
        let pauses = first.pipeline.pauses();
        assert!(pauses.len() == 1 && first.output.rows.len() < 400);

        // A single server replays up to the pause, even though its state is now in one shard.
        let mut replayed = started(usize::MAX);
        replayed.pipeline.set_gates(&pauses);
        replayed.pipeline.advance(0, END_OF_TIME, &mut replayed.output).unwrap();
        while replayed.pipeline.resume(&mut replayed.output).unwrap() {}
        assert_eq!(sorted(replayed.output.rows.clone()), sorted(first.output.rows.clone()));
        replayed.pipeline.set_gates(&[]);
        assert_eq!(replayed.finish(), expected);

        // A cluster takes a checkpoint there.
        let (stored, _) = checkpoint(&mut first, Some(stored));
        first.pipeline = first.query.start(&StateContext::default()).unwrap().restored(&stored).unwrap();
        assert_eq!(first.finish(), expected);
    }
}

#[test]
fn queries_that_share_work_on_a_stream_keep_their_own_results() {
    let tumble = "FROM TUMBLE(e, ts, INTERVAL '10' SECOND)";
    let queries = [
        format!("SELECT window_end, k, sum(v) {tumble} WHERE v > 1 GROUP BY window_end, k"),
        format!("SELECT window_end, count(*) {tumble} WHERE v > 1 GROUP BY window_end"),
        format!("SELECT window_end, k, max(v) {tumble} WHERE v > 1 GROUP BY window_end, ROLLUP (k)"),
        format!("SELECT window_end, k, max(v) {tumble} WHERE v > 2 GROUP BY window_end, k"),
        format!("SELECT window_end, v, count(*) {tumble} WHERE 10 / v > 2 GROUP BY window_end, v"),
        format!("SELECT window_end, k, count(*) {tumble} WHERE 10 / v > 2 GROUP BY window_end, k"),
        "SELECT ts, k, row_number() OVER (PARTITION BY k ORDER BY ts) FROM e WHERE v > 1".into(),
        format!(
            "SELECT window_end, k, count(*), count(nullif(v, 3)), count(v), avg(v) {tumble} GROUP BY window_end, k"
        ),
        format!(
            "SELECT window_end, k, count(*) FILTER (WHERE v > 4), count(DISTINCT v) {tumble} GROUP BY window_end, k"
        ),
    ];
    let context = StateContext::default();
    let mut alone = queries.each_ref().map(|sql| Run::new(sql));
    let mut together = queries.each_ref().map(|sql| Run::new(sql));
    for run in &mut together {
        run.pipeline = run.query.start(&context).unwrap();
    }
    let mut rng = Rng::with_seed(1);
    for step in 0..4 {
        // A late row breaks a run of rows, and only long runs share their distinct keys.
        let time = |row: i64| step * 10 + row / 300 - if step < 2 && row % 999 == 0 { 20 } else { 0 };
        let rows =
            Vec::from_iter((0..3000).map(|row| (time(row), rng.char('a'..='z').to_string(), rng.i64(step % 2..9))));
        let stamped = alone[0].stamp(0, &rows);
        alone.iter_mut().chain(&mut together).for_each(|run| run.push_stamped(&stamped));
    }
    for ((alone, together), sql) in alone.into_iter().zip(together).zip(queries) {
        assert!(alone.finish() == together.finish(), "{sql}");
    }
}

#[test]
fn the_memory_of_a_burst_of_keys_is_freed_once_they_expire() {
    for sql in &BY_KEY[1..] {
        let mut run = Run::new(&format!("WITH (state_ttl = '1 hour') AS {sql}"));
        for rows in keyed_rows(0, 0..6000).chunks(500) {
            run.push(rows);
        }
        let burst = run.pipeline.state_bytes();
        run.push(&keyed_rows(10_000, 0..1));
        assert!(run.pipeline.state_bytes() < burst / 10, "{sql} keeps {} of {burst}", run.pipeline.state_bytes());
    }
}

#[test]
fn a_full_disk_loses_nothing_and_a_damaged_one_is_noticed() {
    for sql in &BY_KEY[..2] {
        let disk = Arc::new(Disk { is_full: true.into(), ..Disk::default() });
        let context = StateContext::spilling(0, disk.clone());
        let mut run = Run::new(sql);
        run.pipeline = run.query.start(&context).unwrap();
        run.push(&keyed_rows(0, 0..100));
        assert!(run.pipeline.waits_for_disk() && context.spill_error().is_some() && context.spilled_bytes() == 0);

        disk.is_full.store(false, Relaxed);
        run.pipeline.spill_if_needed().unwrap();
        assert!(!run.pipeline.waits_for_disk() && context.spilled_bytes() > 0);
        assert_eq!(run.preview(usize::MAX).rows.num_rows(), 100);

        disk.is_damaged.store(true, Relaxed);
        let error = run.pipeline.advance(0, END_OF_TIME, &mut run.output).unwrap_err();
        assert!(error.kind() == ErrorKind::Storage && error.to_string().contains("checksum"), "{error}");
    }
}

#[test]
fn a_group_that_fails_is_lost_alone_wherever_it_lies() {
    let sql = "SELECT k, sum(CAST(v AS DECIMAL(38, 0)) * 9000000000000000000000000000000000000) > 0
               FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_end, k";
    let mut rows = keyed_rows(0, 0..50);
    rows.extend(vec![(0, "key 7".into(), 9); 3]);
    for limit in [0, usize::MAX] {
        let mut run = Run::new(sql);
        run.pipeline = run.query.start(&context(limit, 0)).unwrap();
        run.push(&rows);
        let (results, failed) = run.finish();
        assert_eq!((results.len(), failed), (49, 1));
    }
}
