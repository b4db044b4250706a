//! The state of a pipeline: what it holds, and that it can be exported and restored at any moment.

use fastrand::Rng;
use weir_engine::Extent;

use crate::{Run, WINDOWS, all_queries, lines, random_rows, sorted, stored_rows};

#[test]
fn a_restore_or_a_preview_at_any_moment_changes_no_result() {
    for (seed, sql) in all_queries().enumerate() {
        let mut rng = Rng::with_seed(seed as u64);
        let rows = random_rows(&mut rng);
        let mut undisturbed = Run::new(&sql);
        let mut restored = Run::new(&sql);
        let mut previewed = Run::new(&sql);
        undisturbed.push(&rows);
        let mut preview = Vec::new();
        for batch in rows.chunks(rng.usize(5..15)) {
            restored.push(batch);
            let state = restored.pipeline.export(Extent::Copy).unwrap();
            restored.pipeline = restored.pipeline.restored(&state).unwrap();
            previewed.push(batch);
            preview = lines(&previewed.preview(usize::MAX).rows);
        }
        let expected = undisturbed.finish();
        assert!(!expected.0.is_empty() && expected.1 > 0, "{sql} has results and late rows");
        assert_eq!(sorted([preview, previewed.output.rows.clone()].concat()), expected.0, "the last preview of {sql}");
        assert_eq!(restored.finish(), expected, "{sql}");
        assert_eq!(previewed.finish(), expected, "{sql}");
    }
}

#[test]
fn a_state_is_restored_only_into_an_operator_with_its_signature() {
    let sql = "SELECT k, sum(v) FROM TUMBLE(e, ts, INTERVAL '10' SECOND) GROUP BY window_end, k";
    let mut run = Run::new(sql);
    run.push(&many_rows(3));
    let state = run.pipeline.export(Extent::Copy).unwrap();
    let restore_into = |from, to| Run::new(&sql.replace(from, to)).pipeline.restored(&state).map(drop);
    restore_into("sum(v)", "sum(v) + 1").unwrap();
    // Each of these states has the same columns, and would be read without an error.
    for (from, to) in [("'10'", "'20'"), ("sum(v)", "max(v)")] {
        let error = restore_into(from, to).unwrap_err().to_string();
        assert!(error.contains("the plan has window"), "{to}: {error}");
    }
}

fn many_rows(seconds: i64) -> Vec<(i64, String, i64)> {
    (0..5000).map(|row| (row * seconds / 5000, (row % 2).to_string(), row)).collect()
}

#[test]
fn state_follows_groups_and_slices_not_rows_or_windows() {
    let mut run =
        Run::new("SELECT k, sum(v) FROM HOP(e, ts, INTERVAL '1' SECOND, INTERVAL '1' HOUR) GROUP BY window_end, k");
    run.push(&many_rows(3));
    assert_eq!(run.state_rows(), 3 * 2);
}

#[test]
fn a_top_n_keeps_n_rows() {
    let from = "FROM TUMBLE(e, ts, INTERVAL '1' DAY)";
    for (query, kept) in [
        (
            format!(
                "SELECT * FROM (SELECT v, row_number() OVER (PARTITION BY window_start, k ORDER BY v) AS place {from}) WHERE place <= 3"
            ),
            6,
        ),
        (format!("SELECT v {from} QUALIFY rank() OVER (PARTITION BY window_start ORDER BY v + 1 DESC) < 3"), 2),
        (format!("SELECT v {from} QUALIFY 1 = row_number() OVER (PARTITION BY window_end, k ORDER BY ts DESC)"), 2),
        (format!("SELECT k {from} ORDER BY v LIMIT 4 OFFSET 1"), 5),
    ] {
        let mut run = Run::new(&query);
        for rows in many_rows(100).chunks(700) {
            run.push(rows);
        }
        assert_eq!(run.state_rows(), kept, "{query}");
    }
}

#[test]
fn closed_windows_leave_nothing_behind_however_long_the_gap() {
    for window in WINDOWS.iter().filter(|&&window| window != "CUMULATE(e, ts, INTERVAL '10' SECOND)") {
        let mut run = Run::new(&format!("SELECT count(*) FROM {window} GROUP BY window_end, v"));
        for rows in many_rows(200).chunks(100) {
            run.push(rows);
        }
        run.push(&[(200_000_000_000, "a".into(), 1)]);
        assert_eq!(run.state_rows(), 1, "{window}");
    }
}

#[test]
fn a_preview_is_cut_at_its_limit() {
    let mut run = Run::new("SELECT v FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_start, v");
    run.push(&many_rows(1));
    let preview = run.preview(10);
    assert_eq!((preview.rows.num_rows(), preview.truncated), (10, true));
}

/// The rows of state after 5,000 rows, once the watermark has passed them all by far.
fn state_after(query: &str, keys: i64) -> usize {
    let mut run = Run::new(query);
    let rows: Vec<_> = (0..5000).map(|row| (row / 10, (row % keys).to_string(), 1)).collect();
    for rows in rows.chunks(300) {
        run.push(rows);
    }
    run.pipeline.advance(0, 10_000_000_000, &mut run.output).unwrap();
    run.state_rows()
}

#[test]
fn an_unbounded_frame_keeps_one_state_for_each_key() {
    assert_eq!(state_after("SELECT avg(v) OVER (PARTITION BY k ORDER BY ts) FROM e", 7), 7);
    assert_eq!(state_after("SELECT avg(v) OVER (PARTITION BY k ORDER BY ts ROWS 2 PRECEDING) FROM e", 7), 2 * 7);
}

#[test]
fn nth_value_keeps_only_the_values_up_to_its_position() {
    for call in ["nth_value(v, 3)", "nth_value(v, -3)"] {
        let bytes_after = |batches: i64| {
            let mut run = Run::new(&format!("SELECT {call} FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_end"));
            for batch in 0..batches {
                run.push(&[(batch, "a".into(), batch)]);
            }
            let state = run.pipeline.export(Extent::Copy).unwrap();
            state.operators.iter().flat_map(stored_rows).map(|rows| rows.get_array_memory_size()).sum::<usize>()
        };
        assert_eq!(bytes_after(200), bytes_after(10), "{call}");
    }
}

#[test]
fn state_is_freed_by_the_watermark_by_within_or_by_state_ttl() {
    let pattern = |within| {
        format!(
            "SELECT * FROM e MATCH_RECOGNIZE (PARTITION BY k ORDER BY ts MEASURES b.v AS v PATTERN (a b) {within} DEFINE b AS v = 2)"
        )
    };
    let with_ttl = |query: &str| format!("WITH (state_ttl = '1 minute') AS {query}");
    assert_eq!(state_after(&pattern(""), 5000), 5000);
    for query in [
        "SELECT sum(v) OVER (PARTITION BY k ORDER BY ts RANGE INTERVAL '1' MINUTE PRECEDING) FROM e".into(),
        "SELECT a.v FROM e a LEFT JOIN e b ON a.k = b.k AND b.ts BETWEEN a.ts AND a.ts + INTERVAL '1' MINUTE".into(),
        pattern("WITHIN INTERVAL '1' MINUTE"),
        with_ttl(&pattern("")),
        with_ttl(
            "SELECT row_number() OVER (PARTITION BY k ORDER BY ts), lag(v) OVER (PARTITION BY k ORDER BY ts) FROM e",
        ),
        with_ttl("SELECT a.v FROM e a JOIN e b USING (k)"),
    ] {
        assert_eq!(state_after(&query, 5000), 0, "{query}");
    }
}
