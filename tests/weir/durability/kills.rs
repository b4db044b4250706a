//! The real binary, killed at random moments while producers and subscribers run. `WEIR_KILLS` sets how often, and
//! `WEIR_SEED` chooses the rows and the moments.

use std::{
    fmt::Write as _,
    fs,
    io::Write as _,
    process::{Child, Stdio},
    time::Duration,
};

use fastrand::Rng;
use tokio::time::sleep;
use weir_client::Client;

use super::{Site, until};
use crate::support::{Server, number, weir};

const ONE_STREAM: &str = "
    CREATE STREAM e (ts TIMESTAMP, k INT, v BIGINT, WATERMARK FOR ts AS ts - INTERVAL '2' SECOND) WITH (epoch_unit = 's');
    CREATE QUERY hops AS
    SELECT window_time, k, count(*) AS n, sum(v) AS total, count(DISTINCT v) AS kinds, last_value(v) AS last
    FROM HOP(e, ts, INTERVAL '5' SECOND, INTERVAL '15' SECOND) GROUP BY window_time, k;
    CREATE QUERY sessions AS
    SELECT window_start, k, count(*) FROM SESSION(e, ts, INTERVAL '1' SECOND, partition_by => (k)) GROUP BY window_start, k;
    CREATE QUERY running AS SELECT ts, k, sum(100 / v) OVER (PARTITION BY k ORDER BY ts ROWS UNBOUNDED PRECEDING) FROM e;
    CREATE QUERY rises AS SELECT window_end, sum(n) FROM TUMBLE((
      SELECT * FROM e MATCH_RECOGNIZE (PARTITION BY k ORDER BY ts MEASURES MATCH_ROWTIME() AS at, count(*) AS n
        AFTER MATCH SKIP PAST LAST ROW PATTERN (a b+) WITHIN INTERVAL '9' SECOND DEFINE b AS v > PREV(v))
    ), at, INTERVAL '3' SECOND) GROUP BY window_end;
    CREATE QUERY pairs AS SELECT e.ts, e.v, hops.total
    FROM e LEFT JOIN hops ON e.k = hops.k AND hops.window_time BETWEEN e.ts AND e.ts + INTERVAL '3' SECOND;";
/// Each row that these queries accept is in exactly one group, or in at least one pair, unless it is late or fails.
const SEVERAL_STREAMS: &str = "
    CREATE STREAM a (ts TIMESTAMP, k INT, v BIGINT, id BIGINT, WATERMARK FOR ts AS ts - INTERVAL '2' SECOND)
    WITH (epoch_unit = 's', partitions = 2);
    CREATE STREAM b (ts TIMESTAMP, k INT, v BIGINT, id BIGINT, WATERMARK FOR ts AS ts - INTERVAL '2' SECOND)
    WITH (epoch_unit = 's');
    CREATE VIEW x AS SELECT ts, k, id, 100 / v AS share FROM a;
    CREATE VIEW y AS SELECT ts, k, id, 100 / v AS share FROM b;
    CREATE VIEW xy AS SELECT * FROM x UNION ALL SELECT * FROM y;
    CREATE QUERY partition_sessions AS SELECT window_start, window_end, k, count(*) AS n, sum(share) AS total
    FROM SESSION(x, ts, INTERVAL '1' SECOND, partition_by => (k)) GROUP BY window_start, window_end, k;
    CREATE QUERY union_sessions AS SELECT window_start, window_end, k, count(*) AS n, sum(share) AS total
    FROM SESSION(xy, ts, INTERVAL '1' SECOND, partition_by => (k)) GROUP BY window_start, window_end, k;
    CREATE QUERY union_tumbles AS SELECT window_end, k, count(*) AS n, sum(share) AS total, last_value(id) AS last
    FROM TUMBLE(xy, ts, INTERVAL '5' SECOND) GROUP BY window_end, k;
    CREATE QUERY joined AS SELECT x.id AS x_id, y.id AS y_id, x.share AS x_share, y.share AS y_share
    FROM x FULL JOIN y ON x.k = y.k AND y.ts BETWEEN x.ts AND x.ts + INTERVAL '1' SECOND;";
/// A query whose values depend on the batches and on each restore, so they are compared only with themselves.
const SKETCH: &str = "CREATE QUERY sketch AS SELECT window_end, tdigest_quantile(v, 0.3, 10), welford_stddev(v)
                      FROM CUMULATE(e, ts, INTERVAL '2' SECOND) GROUP BY window_end";
/// A query that each round replaces. Its definitions together must have had each row once.
const COPY: &str = "CREATE QUERY IF NOT EXISTS copy AS SELECT v FROM e;";
const QUERIES: [&str; 10] = [
    "hops",
    "sessions",
    "running",
    "rises",
    "pairs",
    "partition_sessions",
    "union_sessions",
    "union_tumbles",
    "joined",
    "sketch",
];
/// The queries of `SEVERAL_STREAMS`, each with the SQL that counts the input rows in its results.
const USED_ROWS: [(&str, &str); 4] = [
    ("partition_sessions", "sum(n)"),
    ("union_sessions", "sum(n)"),
    ("union_tumbles", "sum(n)"),
    ("joined", "count(DISTINCT x_id) + count(DISTINCT y_id)"),
];
/// The stream and the partition of each producer, and by how many seconds its ordinary rows are out of order. Those of
/// `a` and `b` stay within the watermark's delay.
const PRODUCERS: [(&str, &str, usize); 4] = [("e", "0", 3), ("a", "0", 2), ("a", "1", 2), ("b", "0", 2)];
const HEADER: &str = "v,ts,k,id\n";
const ROWS_A_ROUND: usize = 600;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// A process, which is killed when dropped.
struct Running(Child);

impl Running {
    fn client(site: &Site, arguments: &[&str]) -> Self {
        let log = fs::File::options().create(true).append(true).open(site.path("clients.log")).unwrap();
        let mut command = weir(site.folder.path(), arguments);
        Self(command.env("WEIR_SERVER", &site.address).stdout(Stdio::null()).stderr(log).spawn().unwrap())
    }

    fn subscriber(site: &Site, query: &str) -> Self {
        Self::client(site, &["subscribe", query, "--out", &format!("{query}.csv")])
    }

    fn kill(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }

    /// Closes its input, and waits for it to end.
    fn assert_success(&mut self, site: &Site) {
        assert!(self.0.wait().unwrap().success(), "{}", fs::read_to_string(site.path("clients.log")).unwrap());
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.kill();
    }
}

/// A `weir ingest` of a pipe, with all that it was given.
struct Producer {
    stream: &'static str,
    partition: &'static str,
    disorder: usize,
    process: Running,
    sent: String,
    rows: usize,
    /// How many of its rows cannot be read, are minutes behind its others, and divide by zero. No row is two of these.
    rejected: u64,
    late: u64,
    failing: u64,
}

impl Producer {
    fn start(site: &Site, (stream, partition, disorder): (&'static str, &'static str, usize)) -> Self {
        let process = Running::client(site, &["ingest", stream, "-", "--partition", partition]);
        let mut producer = Self {
            stream,
            partition,
            disorder,
            process,
            sent: String::new(),
            rows: 0,
            rejected: 0,
            late: 0,
            failing: 0,
        };
        producer.write(HEADER);
        producer
    }

    fn write(&mut self, text: &str) {
        self.process.0.stdin.as_mut().unwrap().write_all(text.as_bytes()).unwrap();
        self.sent.push_str(text);
    }

    /// Sends a few rows, and returns how many.
    fn send(&mut self, rng: &mut Rng) -> usize {
        let count = rng.usize(1..20);
        let mut text = String::new();
        for row in self.rows..self.rows + count {
            let mut time = 1000 + row / 6 - rng.usize(..=self.disorder);
            let mut value = rng.u8(1..40).to_string();
            // The first row is an ordinary one, since no row is late before the partition has a watermark.
            match rng.u8(..100) {
                _ if row == 0 => {}
                0 => (value, self.rejected) = ("bad".into(), self.rejected + 1),
                1..=3 => (time, self.late) = (time - 500, self.late + 1),
                4..=6 => (value, self.failing) = ("0".into(), self.failing + 1),
                _ => {}
            }
            writeln!(text, "{value},{time},{},{row}{}", rng.u8(..8), self.partition).unwrap();
        }
        self.rows += count;
        self.write(&text);
        count
    }
}

/// Each round starts the server, sends rows and kills it, and then kills a subscriber.
async fn kill_repeatedly(site: &Site, producers: &mut [Producer], subscribers: &mut [Running]) {
    let mut rng = Rng::with_seed(setting("WEIR_SEED", 1));
    for round in 0..setting("WEIR_KILLS", 20) {
        let workers = rng.u8(1..4).to_string();
        let interval = format!("{}ms", 1 << rng.u8(..10));
        // In every other round, all state is spilled.
        let limit = ["1B", "1GiB"][round as usize % 2];
        let arguments =
            ["queries.sql", "--workers", &workers, "--checkpoint-interval", &interval, "--memory-limit", limit];
        if rng.u8(..4) == 0 {
            let _recovering = Running(site.serve(&arguments).spawn().unwrap());
            sleep(Duration::from_millis(rng.u64(..300))).await;
        }
        let server = site.start(&arguments);
        // The producers back off, and a round without them would test little.
        let mut count: usize = producers.iter_mut().map(|producer| producer.send(&mut rng)).sum();
        let client = server.client("").await;
        let sent = producers.iter().map(|producer| producer.rows as u64).sum::<u64>();
        until(async || {
            client.streams().await.unwrap().iter().map(|stream| stream.accepted + stream.rejected).sum::<u64>() == sent
        })
        .await;
        let goal = rng.usize(..ROWS_A_ROUND);
        while count < goal {
            let producer = rng.usize(..producers.len());
            count += producers[producer].send(&mut rng);
            sleep(Duration::from_micros(rng.u64(..5000))).await;
        }
        // The kill can fall before, between or after the definitions of this script.
        let script = format!(
            "CREATE OR REPLACE VIEW round AS SELECT {round}; SELECT count(*) FROM hops;
             CREATE OR REPLACE QUERY copy AS SELECT v, {round} AS round FROM e"
        );
        tokio::spawn(async move { client.without_retry().execute(script).await });
        sleep(Duration::from_micros(1 << rng.u8(..19))).await;
        drop(server);
        let victim = rng.usize(..QUERIES.len());
        subscribers[victim].kill();
        subscribers[victim] = Running::subscriber(site, QUERIES[victim]);
    }
}

/// The late and the failed rows of `query`, which its counts and its dead letters must agree on.
async fn dropped(client: &Client, query: &str) -> [u64; 2] {
    let late = number(client, &format!("SELECT count(*) FROM dropped.{query} WHERE kind = 'late'")).await;
    let failed = number(client, &format!("SELECT count(*) FROM dropped.{query} WHERE kind = 'failed'")).await;
    let info = client.query(query).await.unwrap();
    assert_eq!([info.late, info.failed], [late, failed], "the counts of {query}");
    [late, failed]
}

/// Every row that was sent is rejected, late or failed just as it was made to be, and all others are in the results.
async fn check_every_row_is_accounted_for(client: &Client, producers: &[Producer]) {
    for stream in client.streams().await.unwrap() {
        let own = || producers.iter().filter(|producer| producer.stream == stream.name);
        let rejected: u64 = own().map(|producer| producer.rejected).sum();
        let sent: u64 = own().map(|producer| producer.rows as u64).sum();
        assert_eq!((stream.accepted, stream.rejected), (sent - rejected, rejected), "the rows of {}", stream.name);
        assert_eq!(number(client, &format!("SELECT count(*) FROM dropped.{}", stream.name)).await, rejected);
    }
    assert_eq!(client.query("copy").await.unwrap().next_offset, client.stream("e").await.unwrap().accepted);
    for (query, used) in USED_ROWS {
        let streams = client.query(query).await.unwrap().streams;
        let read = || producers.iter().filter(|producer| streams.iter().any(|stream| stream == producer.stream));
        let late: u64 = read().map(|producer| producer.late).sum();
        let failed: u64 = read().map(|producer| producer.failing).sum();
        let accepted: u64 = read().map(|producer| producer.rows as u64 - producer.rejected).sum();
        assert_eq!(dropped(client, query).await, [late, failed], "the late and failed rows of {query}");
        let used = number(client, &format!("SELECT {used} FROM {query}")).await;
        assert_eq!(used + late + failed, accepted, "the used, late and failed rows of {query}");
    }
}

fn sorted_lines(text: &str) -> Vec<&str> {
    let mut lines: Vec<&str> = text.lines().collect();
    lines.sort_unstable();
    lines
}

#[tokio::test]
async fn kills_change_no_result() {
    const FINISH: &str = "FINISH STREAM e; FINISH STREAM a; FINISH STREAM b";
    let site = Site::new();
    let sql = format!("{ONE_STREAM}{SEVERAL_STREAMS}{COPY}{SKETCH}");
    let folder = site.folder.path();
    fs::write(site.path("queries.sql"), &sql).unwrap();
    let mut subscribers = QUERIES.map(|query| Running::subscriber(&site, query));
    let mut producers = PRODUCERS.map(|producer| Producer::start(&site, producer));
    kill_repeatedly(&site, &mut producers, &mut subscribers).await;

    let server = site.start(&[]);
    for producer in &mut producers {
        producer.process.assert_success(&site);
    }
    let client = server.client(FINISH).await;
    for subscriber in &mut subscribers {
        subscriber.assert_success(&site);
    }
    check_every_row_is_accounted_for(&client, &producers).await;

    // The uninterrupted server takes one producer after another, which must change no result either.
    let calm = Server::start(&[]);
    let calm_client = calm.client(&sql).await;
    for Producer { stream, partition, sent, .. } in &producers {
        fs::write(site.path("sent.csv"), sent).unwrap();
        calm.run(folder, &["ingest", stream, "sent.csv", "--partition", partition]).ok();
    }
    calm_client.execute(FINISH).await.unwrap();
    for query in QUERIES {
        let results = |server: &Server| server.run(folder, &["subscribe", query, "--format", "csv"]).ok();
        let received = fs::read_to_string(site.path(&format!("{query}.csv"))).unwrap();
        // Each result has kept its offset and its value since it was first seen.
        assert!(results(&server) == received, "{query} has changed");
        assert_eq!(dropped(&client, query).await, dropped(&calm_client, query).await, "the dropped rows of {query}");
        if query != "sketch" {
            let expected = results(&calm);
            assert!(expected.lines().count() > 1, "{query} has no results");
            assert!(sorted_lines(&received) == sorted_lines(&expected), "{query} differs");
        }
    }
}
