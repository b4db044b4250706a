//! How time and memory grow with overlapping windows, queries, rows, keys and the length of a run. All is in memory.

use std::time::Instant;

use weir_client::{Batch, Client, Start};

use crate::{
    Options, Result,
    support::{BATCH_ROWS, STREAM, batch, median, send, serve},
};

const SECOND: usize = 1_000_000;
const TUMBLE: &str = "TUMBLE(e, ts, INTERVAL '1' SECOND)";
const HOP: &str = "HOP(e, ts, INTERVAL '1' SECOND, INTERVAL '1000' SECOND)";

/// A load of rows that are evenly spaced in time, and cycle through their keys.
#[derive(Clone, Copy)]
struct Load {
    rows: usize,
    rows_a_second: usize,
    keys: usize,
    /// The distance between two keys. The engine finds dense keys in an array, and sparse keys in a hash table.
    key_step: usize,
}

impl Load {
    fn batches(self) -> Result<Vec<Batch>> {
        let batch = |first: usize| {
            let rows = first..self.rows.min(first + BATCH_ROWS);
            batch(
                rows.clone().map(|row| row * SECOND / self.rows_a_second),
                rows.map(|row| row % self.keys * self.key_step),
            )
        };
        (0..self.rows).step_by(BATCH_ROWS).map(batch).collect()
    }

    /// Returns how many results a query emits for the windows that this load closes.
    fn results(self) -> u64 {
        ((self.rows - 1) / self.rows_a_second * self.keys.min(self.rows_a_second)) as u64
    }
}

pub(crate) async fn measure(options: &Options) -> Result {
    let usual = Load { rows: options.rows, rows_a_second: SECOND, keys: 1000, key_step: 1 };
    let tenth = Load { rows: options.rows / 10, ..usual };
    let [dense, sparse] = [10_000, 1000].map(|rows_a_second| Load {
        rows: options.rows / 10_000 * rows_a_second,
        rows_a_second,
        keys: 100,
        ..usual
    });
    let [few_keys, many_keys] = [options.keys / 10, options.keys].map(|keys| Load {
        rows: 4 * keys + 1,
        rows_a_second: 4 * keys,
        keys,
        ..usual
    });
    let scattered = |load| Load { key_step: 1_000_003, ..load };
    println!("scaling\n{:44}{:>20}{:>20}   ratio", "", "first", "second");
    for (name, first, second) in [
        ("TUMBLE, HOP; 10,000 rows a slide", (dense, TUMBLE, 1), (dense, HOP, 1)),
        ("TUMBLE, HOP; 1,000 rows a slide", (sparse, TUMBLE, 1), (sparse, HOP, 1)),
        ("one query, a hundred", (tenth, TUMBLE, 1), (tenth, TUMBLE, 100)),
        ("  with scattered keys", (scattered(tenth), TUMBLE, 1), (scattered(tenth), TUMBLE, 100)),
        ("a tenth of the rows, all", (tenth, TUMBLE, 1), (usual, TUMBLE, 1)),
        ("a tenth of the keys, all", (few_keys, TUMBLE, 1), (many_keys, TUMBLE, 1)),
        ("  with scattered keys", (scattered(few_keys), TUMBLE, 1), (scattered(many_keys), TUMBLE, 1)),
    ] {
        let (time, mib) = run(options, first).await?;
        let (other_time, other_mib) = run(options, second).await?;
        println!("{name:44}{time:8.2} s{mib:6.0} MiB{other_time:8.2} s{other_mib:6.0} MiB{:8.1}", other_time / time);
    }
    for has_subscriber in [false, true] {
        fresh_keys(options, has_subscriber).await?;
    }
    Ok(())
}

/// Returns the SQL of the stream and `count` queries. No two queries have the same aggregates.
fn queries(from: &str, count: usize) -> String {
    let query = |number| {
        format!(
            "CREATE QUERY q{number} AS SELECT window_end, k, count(*), avg(v + {number}) FROM {from} GROUP BY window_end, k;"
        )
    };
    format!("{STREAM}; {}", (0..count).map(query).collect::<String>())
}

/// Waits until each query has emitted the results of `load`, and no more.
async fn check(client: &Client, load: Load) -> Result {
    loop {
        let queries = client.queries().await?;
        if queries.iter().all(|query| query.rows == load.results()) {
            return Ok(());
        }
        let watermark = client.streams().await?[0].watermark;
        if let Some(query) = queries.iter().find(|query| query.rows != load.results() && query.watermark == watermark) {
            return Err(format!("{} has {} results, not {}", query.name, query.rows, load.results()).into());
        }
    }
}

/// Runs a load, and returns the medians of its time in seconds and its peak memory in MiB.
async fn run(options: &Options, (load, from, count): (Load, &str, usize)) -> Result<(f64, f64)> {
    let batches = load.batches()?;
    let mut times = Vec::new();
    let mut peaks = Vec::new();
    for _ in 0..options.runs {
        let (server, client) = serve(&options.weir, &options.data, &["--in-memory"]).await?;
        client.execute(queries(from, count)).await?;
        let began = Instant::now();
        send(&client, batches.clone()).await?;
        check(&client, load).await?;
        times.push(began.elapsed().as_secs_f64());
        peaks.push(server.mib("VmHWM"));
    }
    Ok((median(times), median(peaks)))
}

/// Prints the resident memory after each fifth of the windows.
async fn fresh_keys(options: &Options, has_subscriber: bool) -> Result {
    let load = Load { rows: options.windows * 100 + 1, rows_a_second: 100, keys: usize::MAX, key_step: 1 };
    let (server, client) = serve(&options.weir, &options.data, &["--in-memory"]).await?;
    client.execute(queries(TUMBLE, 1)).await?;
    if has_subscriber {
        let mut results = client.subscribe("q0", Start::Earliest).await?;
        tokio::spawn(async move { while let Ok(Some(_)) = results.next().await {} });
    }
    let batches = load.batches()?;
    let mut sizes = String::new();
    for fifth in batches.chunks(batches.len().div_ceil(5)) {
        send(&client, fifth.to_vec()).await?;
        client.queries().await?;
        sizes += &format!("{:6.0}", server.mib("VmRSS"));
    }
    check(&client, load).await?;
    println!(
        "{} windows of fresh keys, {} subscriber; MiB:{sizes}",
        options.windows,
        if has_subscriber { "one" } else { "no" }
    );
    Ok(())
}
