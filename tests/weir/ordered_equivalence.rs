//! OVER, interval joins and patterns emit what a slow, obvious version returns for the sorted rows that were on time,
//! whatever the batch sizes, the disorder, the interleaving of partitions and the number of workers.

use fastrand::Rng;

use crate::{
    pattern_model::Pattern,
    random_input::{Input, Row, batch_answer, context_with, seeds},
};

/// Returns the rows that were on time, by key and then in their order, and the number of late rows.
fn on_time(input: &Input) -> (Vec<&Row>, u64) {
    let (mut rows, late): (Vec<&Row>, Vec<_>) = input.rows.iter().partition(|row| row.time >= row.watermark);
    rows.sort_by_key(|row| (&row.key, row.time, row.arrival));
    (rows, late.len() as u64)
}

/// Each pair is a query for Weir and its equal for DataFusion.
async fn compare(seed: u64, rng: &mut Rng, pairs: Vec<(String, String)>) {
    let input = Input::random(rng, (-40, 1));
    let (rows, late) = on_time(&input);
    let (streaming, batch): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
    let context = context_with(rows.iter().copied(), Vec::new());
    for (got, query) in input.run(rng, &streaming).await.into_iter().zip(batch) {
        assert_eq!(got, (batch_answer(&context, &query).await, late), "seed {seed}: {query}");
    }
}

#[tokio::test]
async fn over_is_the_batch_window_function() {
    for seed in seeds(20) {
        let mut rng = Rng::with_seed(seed);
        let keys = rng.choice(["", "PARTITION BY k"]).unwrap();
        let near = rng.i64(0..3);
        let far = rng.i64(3..70);
        let seconds = |count| format!("INTERVAL '{count}' SECOND");
        let frames = [
            ("ROWS", "UNBOUNDED".into(), near.to_string()),
            ("ROWS", far.to_string(), near.to_string()),
            ("RANGE", "UNBOUNDED".into(), seconds(near)),
            ("RANGE", seconds(far), seconds(near)),
        ];
        // A frame is computed in another way if a call's state grows with its rows.
        let growing = rng.choice(["", ", array_agg(v) OVER f AS g"]).unwrap();
        let aggregates = frames.map(|(unit, start, end)| {
            let (ties, picks) = if unit == "ROWS" { ("{ties}", format!(", first_value(v) OVER f AS e{growing}")) } else { ("", String::new()) };
            format!(
                "SELECT ts, k, v, count(*) OVER f AS a, sum(v) OVER f AS b, max(k) OVER f AS c, count(DISTINCT v) OVER f AS d {picks}
                 FROM {{rows}} WINDOW f AS ({keys} ORDER BY ts{ties} {unit} BETWEEN {start} PRECEDING AND {end} PRECEDING)"
            )
        });
        let others = format!(
            "SELECT ts, k, row_number() OVER f AS n, lag(v) OVER f AS a, lag(v, {near}, -1) OVER f AS b FROM {{rows}} WINDOW f AS ({keys} ORDER BY ts{{ties}})"
        );
        let both = |sql: String| {
            (
                sql.replace("{rows}", "e").replace("{ties}", ""),
                sql.replace("{rows}", "w").replace("{ties}", ", arrival"),
            )
        };
        let mut pairs: Vec<_> = aggregates.into_iter().chain([others]).map(both).collect();

        // With `state_ttl`, each run of rows without a longer gap is a key of its own.
        let runs = format!(
            "SELECT *, count(*) FILTER (WHERE ts > before + {}) OVER (PARTITION BY k ORDER BY ts, arrival) AS run
             FROM (SELECT *, lag(ts) OVER (PARTITION BY k ORDER BY ts, arrival) AS before FROM w)",
            seconds(far / 3)
        );
        pairs.push((
            format!(
                "WITH (state_ttl = {}) AS SELECT ts, sum(v) OVER (PARTITION BY k ORDER BY ts) FROM e",
                seconds(far / 3)
            ),
            format!("SELECT ts, sum(v) OVER (PARTITION BY k, run ORDER BY ts) FROM ({runs})"),
        ));
        compare(seed, &mut rng, pairs).await;
    }
}

#[tokio::test]
async fn an_interval_join_is_the_batch_join() {
    for seed in seeds(20) {
        let mut rng = Rng::with_seed(seed);
        let least = rng.i64(-12..6);
        let length = rng.i64(0..12);
        let keys = rng.choice(["a.k = b.k", "a.k < b.k"]).unwrap();
        let near = |least, most| {
            format!("b.ts >= a.ts + INTERVAL '{least}' SECOND AND b.ts - INTERVAL '{most}' SECOND <= a.ts")
        };
        let join = |rows: &str, kind: &str, more: &str| {
            format!(
                "SELECT a.ts AS a_ts, a.v AS a_v, b.ts AS b_ts, b.v AS b_v FROM {rows} a {kind} JOIN {rows} b ON {keys} AND {more}"
            )
        };
        let condition = format!("{} AND a.v <> b.v", near(least, least + length));
        let mut pairs = ["", "LEFT", "RIGHT", "FULL"]
            .map(|kind| (join("e", kind, &condition), join("w", kind, &condition)))
            .to_vec();
        let ttl = length + 1;
        pairs.push((
            format!("WITH (state_ttl = '{ttl} seconds') AS {}", join("e", "", "true")),
            join("w", "", &near(-ttl, ttl)),
        ));
        // A window above loses none of the join's rows.
        pairs.push((
            format!(
                "SELECT window_start, count(*) FROM TUMBLE(({}), a_ts, INTERVAL '5' SECOND) GROUP BY window_start",
                join("e", "LEFT", &condition)
            ),
            format!(
                "SELECT date_bin(INTERVAL '5' SECOND, a_ts), count(*) FROM ({}) GROUP BY 1",
                join("w", "LEFT", &condition)
            ),
        ));
        compare(seed, &mut rng, pairs).await;
    }
}

#[tokio::test]
async fn a_pattern_matches_what_backtracking_does() {
    let mut matches = 0;
    for seed in seeds(40) {
        let mut rng = Rng::with_seed(seed);
        let input = Input::random(&mut rng, (-40, 1));
        let patterns = [(); 5].map(|()| Pattern::random(&mut rng));
        let (rows, late) = on_time(&input);
        for (got, pattern) in
            input.run(&mut rng, &patterns.each_ref().map(Pattern::sql)).await.into_iter().zip(patterns)
        {
            let mut expected: Vec<String> =
                rows.chunk_by(|a, b| a.key == b.key).flat_map(|rows| pattern.matches(rows)).collect();
            expected.sort();
            matches += expected.len();
            assert_eq!(got, (expected, late), "seed {seed}: {}", pattern.sql());
        }
    }
    assert!(matches > 0, "the cases have no matches");
}
