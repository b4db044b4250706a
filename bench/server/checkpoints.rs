//! The cost of checkpoints of a large state of which little changes, and the time of a recovery.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use arrow::{
    array::AsArray,
    datatypes::{Float64Type, UInt64Type},
};
use tokio::time::{Interval, interval};
use weir_client::Client;

use crate::{
    Options, Result,
    support::{BATCH_ROWS, Server, batch, check_total, median, query, select, send, serve},
};

/// A batch of random keys comes this often.
const TICK: Duration = Duration::from_millis(20);
/// The percentage of the keys that changes between two checkpoints.
const CHANGED_PERCENT: f64 = 1.0;

pub(crate) async fn measure(options: &Options) -> Result {
    println!("checkpoints: {} keys, of which {CHANGED_PERCENT}% change in each interval", options.keys);
    println!("{:12} interval    written   duration        CPU  longest ack   recovery", "");
    for &seconds in &options.intervals {
        let busy_cores = without_checkpoints(options, seconds).await?;
        for is_full in [false, true] {
            with_checkpoints(options, seconds, is_full, busy_cores).await?;
        }
    }
    Ok(())
}

/// A server that has all the keys, and a client that changes some.
struct Load {
    server: Server,
    client: Client,
    keys: usize,
    rows_a_tick: usize,
    ticks: Interval,
    sent_rows: usize,
    longest_wait: Duration,
}

impl Load {
    async fn start(options: &Options, folder: &Path, flags: &[&str], seconds: f64) -> Result<Self> {
        let keys = options.keys;
        let (server, client) = serve(&options.weir, folder, flags).await?;
        client.execute(query("DAY")).await?;
        let all = (0..keys).step_by(BATCH_ROWS).map(|first| batch(0.., first..keys.min(first + BATCH_ROWS)));
        send(&client, all.collect::<Result<_>>()?).await?;
        select(&client, "SELECT count(*) FROM q").await?;
        let rows_a_tick = (keys as f64 * CHANGED_PERCENT / 100.0 * TICK.as_secs_f64() / seconds).ceil() as usize;
        let ticks = interval(TICK);
        Ok(Self { server, client, keys, rows_a_tick, ticks, sent_rows: keys, longest_wait: Duration::ZERO })
    }

    /// Sends the next batch. Returns the number of the last checkpoint that is complete, or 0.
    async fn tick(&mut self) -> Result<u64> {
        self.ticks.tick().await;
        let rows = batch(std::iter::repeat(BATCH_ROWS), (0..self.rows_a_tick).map(|_| fastrand::usize(..self.keys)))?;
        let sent = Instant::now();
        send(&self.client, vec![rows]).await?;
        self.longest_wait = self.longest_wait.max(sent.elapsed());
        self.sent_rows += self.rows_a_tick;
        let taken = select(&self.client, "SHOW CHECKPOINTS").await?;
        Ok(taken.column(0).as_primitive::<UInt64Type>().values().last().copied().unwrap_or(0))
    }

    async fn run_for(&mut self, seconds: f64) -> Result {
        let began = Instant::now();
        while began.elapsed().as_secs_f64() < seconds {
            self.tick().await?;
        }
        Ok(())
    }

    async fn run_for_checkpoints(&mut self, count: usize) -> Result {
        let last = self.tick().await? + count as u64;
        while self.tick().await? < last {}
        Ok(())
    }
}

/// Returns how many cores the server keeps busy with the load alone.
async fn without_checkpoints(options: &Options, seconds: f64) -> Result<f64> {
    let folder = tempfile::tempdir_in(&options.data)?;
    let mut load = Load::start(options, folder.path(), &["--checkpoint-interval", "1h"], seconds).await?;
    load.run_for(1.0).await?;
    let cpu_before = load.server.cpu_seconds();
    let began = Instant::now();
    load.run_for(seconds * options.runs as f64).await?;
    Ok((load.server.cpu_seconds() - cpu_before) / began.elapsed().as_secs_f64())
}

/// Prints the medians of some checkpoints, and the time from a kill until the query has caught up. A checkpoint's CPU time
/// is what the server spends beyond `busy_cores`.
async fn with_checkpoints(options: &Options, seconds: f64, is_full: bool, busy_cores: f64) -> Result {
    let folder = tempfile::tempdir_in(&options.data)?;
    let every = format!("{seconds}s");
    let flags = [&["--checkpoint-interval", &every][..], if is_full { &["--full-checkpoints"] } else { &[] }].concat();
    let mut load = Load::start(options, folder.path(), &flags, seconds).await?;
    // The next checkpoint may have begun before the last key came, and then the one after it stores the rest.
    load.run_for_checkpoints(2).await?;

    load.longest_wait = Duration::ZERO;
    let cpu_before = load.server.cpu_seconds();
    let began = Instant::now();
    load.run_for_checkpoints(options.runs).await?;
    let cpu_seconds = load.server.cpu_seconds() - cpu_before - busy_cores * began.elapsed().as_secs_f64();
    let cpu_ms = 1000.0 * cpu_seconds / options.runs as f64;
    let wait_ms = load.longest_wait.as_millis();

    let taken = select(&load.client, "SHOW CHECKPOINTS").await?;
    let count = options.runs.min(taken.num_rows());
    let taken = taken.slice(taken.num_rows() - count, count);
    let column = |name| taken.column_by_name(name).ok_or("no such column");
    let written = column("written_bytes")?.as_primitive::<UInt64Type>().values().iter();
    let megabytes = median(written.map(|&bytes| bytes as f64 / 1e6).collect());
    let duration_ms = median(column("duration_ms")?.as_primitive::<Float64Type>().values().to_vec());

    // The kill comes shortly before a checkpoint, when a recovery has most to replay.
    load.run_for(0.9 * seconds - duration_ms / 1000.0).await?;
    drop(load.server);
    let began = Instant::now();
    let (_server, client) = serve(&options.weir, folder.path(), &flags).await?;
    select(&client, "SELECT count(*) FROM q").await?;
    let recovery = began.elapsed().as_secs_f64();
    check_total(&client, load.sent_rows).await?;

    let kind = if is_full { "full" } else { "incremental" };
    let costs = format!("{megabytes:8.2} MB{duration_ms:8.0} ms{cpu_ms:8.0} ms{wait_ms:10} ms");
    println!("{kind:12}{seconds:7} s{costs}{recovery:9.2} s");
    Ok(())
}
