//! Durable ingest against ingest in memory, the cost of checkpoints, and the time of a recovery.

use std::time::{Duration, Instant};

use arrow::{
    array::AsArray,
    datatypes::{Float64Type, UInt64Type},
};
use weir_client::Batch;

use crate::{
    Options, Result,
    support::{BATCH_ROWS, STREAM, batch, check_total, median, select, send, serve},
};

const ROW_BYTES: usize = 24;
/// While checkpoints are measured, this many random keys change, this often.
const TRICKLE: (usize, Duration) = (500, Duration::from_millis(50));

pub(crate) async fn measure(options: &Options) -> Result {
    ingest(options).await?;
    println!("checkpoints: {} keys\n{:12} interval    written   duration  longest ack   recovery", options.keys, "");
    for &interval in &options.intervals {
        for is_full in [false, true] {
            checkpoints(options, interval, is_full).await?;
        }
    }
    Ok(())
}

fn query(size: &str) -> String {
    let from = format!("TUMBLE(e, ts, INTERVAL '1' {size})");
    format!(
        "{STREAM}; CREATE QUERY q AS SELECT window_end, k, count(*) AS n, avg(v) FROM {from} GROUP BY window_end, k"
    )
}

async fn ingest(options: &Options) -> Result {
    // Each second of event time has about a million rows, unevenly spaced.
    let mut times = std::iter::successors(Some(0), |time| Some(time + fastrand::usize(..3)));
    let batch = |_| batch(&mut times, (0..BATCH_ROWS).map(|_| fastrand::usize(..1000)));
    let batches: Vec<Batch> = (0..options.rows.div_ceil(BATCH_ROWS)).map(batch).collect::<Result<_>>()?;
    let rows = batches.len() * BATCH_ROWS;
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..options.runs {
        for (flags, rates) in [&["--in-memory"][..], &[]].into_iter().zip(&mut rates) {
            let folder = tempfile::tempdir_in(&options.data)?;
            let (_server, client) = serve(&options.weir, folder.path(), flags).await?;
            client.execute(query("SECOND")).await?;
            let began = Instant::now();
            send(&client, batches.clone()).await?;
            check_total(&client, rows).await?;
            rates.push(rows as f64 / 1e6 / began.elapsed().as_secs_f64());
        }
    }
    println!("ingest: {rows} rows of {ROW_BYTES} bytes, in million rows/s");
    for (name, rates) in ["in memory", "durable"].into_iter().zip(&rates) {
        let (least, most) = rates.iter().fold((f64::MAX, 0.0), |(least, most), rate| (rate.min(least), rate.max(most)));
        println!("{name:12}{:6.1}   {least:.1} to {most:.1}", median(rates.clone()));
    }
    let [in_memory, durable] = rates.map(median);
    println!("durable ingest keeps {:.0}% of the rate\n", 100.0 * durable / in_memory);
    Ok(())
}

/// Prints the medians of the checkpoints after the first, and the time from a kill until the query has caught up.
async fn checkpoints(options: &Options, interval: f64, is_full: bool) -> Result {
    let folder = tempfile::tempdir_in(&options.data)?;
    let seconds = format!("{interval}s");
    let flags =
        [&["--checkpoint-interval", &seconds][..], if is_full { &["--full-checkpoints"] } else { &[] }].concat();
    let (server, client) = serve(&options.weir, folder.path(), &flags).await?;
    client.execute(query("DAY")).await?;
    let all =
        (0..options.keys).step_by(BATCH_ROWS).map(|first| batch(0.., first..options.keys.min(first + BATCH_ROWS)));
    send(&client, all.collect::<Result<_>>()?).await?;

    let mut waits = Vec::new();
    let mut ticks = tokio::time::interval(TRICKLE.1);
    let began = Instant::now();
    // The loop ends just before a checkpoint, when a recovery has most to replay.
    while began.elapsed().as_secs_f64() < interval * (options.runs as f64 + 1.7) {
        ticks.tick().await;
        let rows = batch(std::iter::repeat(BATCH_ROWS), (0..TRICKLE.0).map(|_| fastrand::usize(..options.keys)))?;
        let sent = Instant::now();
        send(&client, vec![rows]).await?;
        waits.push(sent.elapsed().as_secs_f64() * 1000.0);
    }
    let taken = select(&client, "SHOW CHECKPOINTS").await?;
    let column =
        |name| taken.column_by_name(name).map(|column| column.slice(1, column.len() - 1)).ok_or("no such column");
    let bytes = median(
        column("written_bytes")?.as_primitive::<UInt64Type>().values().iter().map(|&bytes| bytes as f64).collect(),
    );
    let duration = median(column("duration_ms")?.as_primitive::<Float64Type>().values().to_vec());
    drop(server);

    let began = Instant::now();
    let (_server, client) = serve(&options.weir, folder.path(), &flags).await?;
    select(&client, "SELECT count(*) FROM q").await?;
    let recovery = began.elapsed().as_secs_f64();
    let longest_wait = waits.iter().copied().fold(0.0, f64::max);
    check_total(&client, options.keys + waits.len() * TRICKLE.0).await?;
    let kind = if is_full { "full" } else { "incremental" };
    println!("{kind:12}{interval:7} s{:8.2} MB{duration:8.0} ms{longest_wait:10.0} ms{recovery:9.2} s", bytes / 1e6);
    Ok(())
}
