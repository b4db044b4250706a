//! Durable ingest against ingest in memory, the cost of checkpoints, and the time of a recovery.

use std::time::{Duration, Instant};

use arrow::{
    array::AsArray,
    datatypes::{Float64Type, UInt64Type},
};
use weir_client::{Batch, Client};

use crate::{
    Options, Result,
    support::{BATCH_ROWS, STREAM, batch, check_total, median, select, send, serve},
};

const ROW_BYTES: usize = 24;
/// While checkpoints are measured, a batch of random keys comes this often.
const TICK: Duration = Duration::from_millis(20);
/// The share of the keys that changes between two checkpoints.
const CHANGED: f64 = 0.01;

pub(crate) async fn measure(options: &Options) -> Result {
    ingest(options).await?;
    println!("checkpoints: {} keys, of which {CHANGED} change in each interval", options.keys);
    println!("{:12} interval    written   duration        CPU  longest ack   recovery", "");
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

/// Prints the medians of the checkpoints after the keys were loaded, and the time from a kill until the query has caught
/// up. The CPU time is that of the whole server for each checkpoint, and so includes the ingest.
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

    select(&client, "SELECT count(*) FROM q").await?;
    // The first of these may have begun before the last key came. Only a query that has moved gets a checkpoint.
    for _ in 0..2 {
        let before = last_checkpoint(&client).await?;
        send(&client, vec![batch(std::iter::repeat(BATCH_ROWS), 0..1)?]).await?;
        while last_checkpoint(&client).await? == before {
            tokio::time::sleep(TICK).await;
        }
    }

    let loaded = last_checkpoint(&client).await?;
    let changed = (options.keys as f64 * CHANGED * TICK.as_secs_f64() / interval).ceil() as usize;
    let mut waits = Vec::new();
    let mut ticks = tokio::time::interval(TICK);
    let cpu_before = server.cpu_seconds();
    let mut cpu = None;
    // The loop ends shortly before a checkpoint, when a recovery has most to replay.
    let mut ticks_left = (0.7 * interval / TICK.as_secs_f64()) as usize;
    while ticks_left > 0 {
        ticks.tick().await;
        if cpu.is_some() {
            ticks_left -= 1;
        } else if waits.len() % 10 == 0 && last_checkpoint(&client).await? >= loaded + options.runs as u64 {
            cpu = Some((server.cpu_seconds() - cpu_before) * 1000.0 / options.runs as f64);
        }
        let rows = batch(std::iter::repeat(BATCH_ROWS), (0..changed).map(|_| fastrand::usize(..options.keys)))?;
        let sent = Instant::now();
        send(&client, vec![rows]).await?;
        waits.push(sent.elapsed().as_secs_f64() * 1000.0);
    }
    let taken = select(&client, "SHOW CHECKPOINTS").await?;
    let taken = taken.slice(taken.num_rows().saturating_sub(options.runs), options.runs.min(taken.num_rows()));
    let column = |name| taken.column_by_name(name).ok_or("no such column");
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
    check_total(&client, options.keys + 2 + waits.len() * changed).await?;
    let kind = if is_full { "full" } else { "incremental" };
    let megabytes = bytes / 1e6;
    let cpu = cpu.unwrap_or(f64::NAN);
    println!(
        "{kind:12}{interval:7} s{megabytes:8.2} MB{duration:8.0} ms{cpu:8.0} ms{longest_wait:10.0} ms{recovery:9.2} s"
    );
    Ok(())
}

/// Returns the number of the last checkpoint that is complete, or 0.
async fn last_checkpoint(client: &Client) -> Result<u64> {
    let taken = select(client, "SHOW CHECKPOINTS").await?;
    Ok(taken.column(0).as_primitive::<UInt64Type>().values().last().copied().unwrap_or(0))
}
