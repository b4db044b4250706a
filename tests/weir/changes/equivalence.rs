//! A query is altered at random moments to random other ones, while rows flow. Its results before each cut must be
//! those of the old SQL, and after it those that the new SQL gives when it runs from the start.

use std::{fmt::Write as _, ops::RangeInclusive, time::Duration};

use fastrand::Rng;
use tokio::time::sleep;
use weir_client::{Client, Code, Start};

use super::index_logs;
use crate::{
    random_input::seeds,
    site::Site,
    support::{assert_status, receive, send_csv, service, sorted},
};

const ALTERS: usize = 4;
const BATCHES_PER_ALTER: usize = 6;

/// Returns a SELECT without its first word. Few choices make it likely that two of them share operators.
fn random_select(rng: &mut Rng, stream: &str) -> String {
    let size = *rng.choice(&[5, 20]).unwrap();
    let span = format!("INTERVAL '{size}' SECOND");
    let filter = rng.choice(["true", "v > 2", "k <> 1"]).unwrap();
    let aggregate = rng.choice(["count(*)", "sum(v)", "count(DISTINCT v)", "last_value(v)"]).unwrap();
    let e = format!("(SELECT * FROM {stream} WHERE {filter})");
    let grouped = |window: String| format!("window_end, k, {aggregate} AS n FROM {window} GROUP BY window_end, k");
    match rng.u8(..12) {
        0 => format!("ts, v FROM {e}"),
        1 | 2 => grouped(format!("TUMBLE({e}, ts, {span})")),
        3 => grouped(format!("HOP({e}, ts, INTERVAL '5' SECOND, {span})")),
        4 => grouped(format!("SESSION({e}, ts, INTERVAL '3' SECOND, partition_by => (k))")),
        5 => format!("ts, k, sum(v) OVER (PARTITION BY k ORDER BY ts RANGE {span} PRECEDING) AS n FROM {e}"),
        6 => format!("ts, k, lag(v) OVER (PARTITION BY k ORDER BY ts) AS n FROM {e}"),
        7 => format!(
            "a.ts, a.v, b.v AS n FROM {e} a LEFT JOIN {stream} b ON a.k = b.k AND b.ts BETWEEN a.ts + INTERVAL '1' SECOND AND a.ts + {span}"
        ),
        8 => format!("window_end, v FROM TUMBLE({e}, ts, {span}) ORDER BY v DESC LIMIT 2"),
        9 => format!(
            "window_end, {aggregate} AS n FROM TUMBLE((SELECT window_time AS ts, k, count(*) AS v
             FROM TUMBLE({e}, ts, INTERVAL '5' SECOND) GROUP BY window_time, k), ts, INTERVAL '20' SECOND)
             GROUP BY window_end"
        )
        .replace("last_value", "max"),
        10 => format!(
            "k, at, n FROM {e} MATCH_RECOGNIZE (PARTITION BY k ORDER BY ts MEASURES MATCH_ROWTIME() AS at, count(*) AS n
             AFTER MATCH SKIP TO NEXT ROW PATTERN (a b+) WITHIN {span} DEFINE b AS v > a.v)"
        ),
        _ => format!(
            "k, at, n FROM {e} MATCH_RECOGNIZE (PARTITION BY k ORDER BY ts MEASURES MATCH_ROWTIME() AS at, count(*) AS n
             AFTER MATCH SKIP PAST LAST ROW PATTERN (a b+) WITHIN {span} DEFINE b AS v > PREV(v))"
        ),
    }
}

/// Returns batches of CSV with some disorder, and the odd late row.
fn random_batches(rng: &mut Rng) -> Vec<String> {
    let mut clock = 1000;
    let batch = |_| {
        let mut text = String::from("ts,k,v\n");
        for _ in 0..rng.usize(1..12) {
            clock += rng.u32(..3);
            let behind = if rng.u8(..20) == 0 { rng.u32(..30) } else { rng.u32(..3) };
            writeln!(text, "{},{},{}", clock - behind, rng.u8(..3), rng.u8(..9)).unwrap();
        }
        text
    };
    (0..(ALTERS + 1) * BATCHES_PER_ALTER).map(batch).collect()
}

/// The stream `e`, its rows, and the forms that the query `q` takes in turn. Each form's first column is its number.
pub(crate) struct Case {
    seed: u64,
    selects: Vec<String>,
    batches: Vec<String>,
}

impl Case {
    const STREAM: &str = "CREATE STREAM e (ts TIMESTAMP, k INT, v BIGINT, WATERMARK FOR ts AS ts - INTERVAL '2' SECOND)
                          WITH (epoch_unit = 's');";

    pub(crate) fn random(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let mut select = random_select(rng, "e");
        let form = |number| {
            // A form that differs only in its number keeps all its state.
            if rng.u8(..5) > 0 {
                select = random_select(rng, "e");
            }
            format!("SELECT {number} AS form, {select}")
        };
        Self { seed, selects: (0..=ALTERS).map(form).collect(), batches: random_batches(rng) }
    }

    /// Returns, for each form, the results that each batch and then FINISH bring when the form runs from the start.
    async fn undisturbed(&self) -> Vec<Vec<Vec<String>>> {
        let create = |(number, select)| format!("CREATE QUERY q{number} AS {select};");
        let queries: String = self.selects.iter().enumerate().map(create).collect();
        let client = service(&format!("{} {queries}", Self::STREAM), |_| {}).await;
        let mut ends = vec![vec![0]; self.selects.len()];
        for batch in self.batches.iter().map(Some).chain([None]) {
            match batch {
                Some(batch) => send_csv(&client, 0, batch).await,
                None => _ = client.execute("FINISH STREAM e").await.unwrap(),
            }
            for (number, ends) in ends.iter_mut().enumerate() {
                ends.push(client.query(&format!("q{number}")).await.unwrap().next_offset as usize);
            }
        }
        let mut all = Vec::new();
        for (number, ends) in ends.iter().enumerate() {
            let rows = results(&client, &format!("q{number}")).await;
            all.push(ends.windows(2).map(|pair| rows[pair[0]..pair[1]].to_vec()).collect());
        }
        all
    }

    /// Sends the rows through `client`, and meanwhile has `alter` run each ALTER until it has taken effect.
    pub(crate) async fn check(&self, client: &Client, mut alter: impl AsyncFnMut(String)) {
        let rng = &mut Rng::with_seed(self.seed);
        client.execute(format!("{} CREATE QUERY q AS {}", Self::STREAM, self.selects[0])).await.unwrap();
        // Each range has the numbers of batches that can be before a cut.
        let mut cuts: Vec<RangeInclusive<usize>> = Vec::new();
        for (round, batches) in self.batches.chunks(BATCHES_PER_ALTER).enumerate() {
            let (calm, racing) = batches.split_at(rng.usize(..=batches.len()));
            let send = async |batches: &[String]| {
                for batch in batches {
                    send_csv(client, 0, batch).await;
                }
            };
            for batch in calm {
                send_csv(client, 0, batch).await;
                // A fine index makes a replay begin as late as it may.
                index_logs(client).await;
            }
            let Some(select) = self.selects.get(round + 1) else {
                send(racing).await;
                break;
            };
            tokio::join!(send(racing), alter(format!("ALTER QUERY q AS {select}")));
            let first = round * BATCHES_PER_ALTER;
            cuts.push(first + calm.len()..=first + batches.len());
        }
        client.execute("FINISH STREAM e").await.unwrap();
        cuts.push(self.batches.len() + 1..=self.batches.len() + 1);
        self.assert_some_cuts_explain(&results(client, "q").await, &cuts).await;
        let too_late = client.execute(format!("ALTER QUERY q AS {}", self.selects[0])).await;
        assert_status(too_late, Code::FailedPrecondition, "its streams are finished");
    }

    async fn assert_some_cuts_explain(&self, results: &[String], cuts: &[RangeInclusive<usize>]) {
        assert!(results.is_sorted_by_key(|row| &row[..1]), "seed {}: forms are mixed in {results:#?}", self.seed);
        let mut starts = vec![0];
        for (number, (undisturbed, ends)) in self.undisturbed().await.iter().zip(cuts).enumerate() {
            let own = sorted(results.iter().filter(|row| row[..1] == number.to_string()).cloned().collect());
            let fits = |end: &usize| starts.iter().any(|&start| sorted(undisturbed[start..*end].concat()) == own);
            let fitting = Vec::from_iter(ends.clone().filter(fits));
            assert!(
                !fitting.is_empty(),
                "seed {}: form {number} of {:#?} gave {own:#?} from one of {starts:?} to one of {ends:?} in {:#?}",
                self.seed,
                self.selects,
                Vec::from_iter(undisturbed.iter().enumerate().take(*ends.end()).skip(starts[0])),
            );
            starts = fitting;
        }
    }
}

async fn results(client: &Client, query: &str) -> Vec<String> {
    receive(&mut client.subscribe(query, Start::Earliest).await.unwrap(), usize::MAX).await
}

#[tokio::test(flavor = "multi_thread")]
async fn each_result_is_that_of_the_sql_in_force() {
    for seed in seeds(30) {
        let client = service("", |config| config.workers = (1 + seed as usize % 3).try_into().unwrap()).await;
        Case::random(seed).check(&client, async |alter| _ = client.execute(alter).await.unwrap()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kill_during_an_alter_changes_no_result() {
    for seed in seeds(5) {
        let rng = &mut Rng::with_seed(seed);
        let site = Site::new();
        let mut server = Some(site.start(&[]));
        let client = server.as_ref().unwrap().client("").await;
        let alter_through_kill = async |alter: String| {
            let (caller, sql) = (client.without_retry(), alter.clone());
            let attempt = tokio::spawn(async move { caller.execute(sql).await });
            sleep(Duration::from_micros(rng.u64(..150_000))).await;
            server = None;
            let is_acknowledged = attempt.await.unwrap().is_ok();
            let (workers, interval) = (rng.u8(1..4).to_string(), format!("{}ms", 1 << rng.u8(..12)));
            server = Some(site.start_for(&client, &["--workers", &workers, "--checkpoint-interval", &interval]).await);
            let form = &alter["ALTER QUERY q AS ".len()..][.."SELECT 0".len()];
            if !client.query("q").await.unwrap().sql.contains(form) {
                assert!(!is_acknowledged, "seed {seed}: an acknowledged ALTER was lost");
                client.execute(alter).await.unwrap();
            }
        };
        Case::random(1000 + seed).check(&client, alter_through_kill).await;
    }
}
