//! `weir ingest`.

use std::{path::PathBuf, time::Duration};

use weir_client::{Client, IngestOptions};

use crate::{
    BatchRows, LONG_WAIT, Result, Server,
    baseline::Baseline,
    count,
    feed::{Alignment, Feed, accepted, rejected},
    report::{grouped, say},
    seconds,
};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir ingest disks 2023-04-01.csv 2023-04-02.csv.gz
  weir ingest trips unsorted.csv --backfill --finish
  weir ingest disks 2023-04.csv --speed 86400 --jitter 0.5
  tail -f app.log | weir ingest events - --partition 1")]
pub struct Ingest {
    /// The stream's name
    stream: String,
    /// CSV, JSON, Parquet or Arrow, which may be compressed or in an archive, read in the order given; - is standard
    /// input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The partition to append to, counted from 0
    #[arg(long, value_name = "N", default_value_t = 0)]
    partition: u32,
    /// Hold the watermark until the files end, so that no row of an unsorted file is late
    #[arg(long)]
    backfill: bool,
    #[command(flatten)]
    speed: Speed,
    /// Finish the stream afterwards, which closes all its windows
    #[arg(long)]
    finish: bool,
    #[command(flatten)]
    batch_rows: BatchRows,
    #[command(flatten)]
    server: Server,
}

#[derive(clap::Args)]
pub(crate) struct Speed {
    /// Send the rows this many times as fast as their event times say; 86400 is a day a second
    #[arg(long, value_name = "FACTOR", value_parser = speed)]
    speed: Option<f64>,
    /// Spread the rows of one event time at random over this long, in their order
    #[arg(long, value_name = "SECONDS", value_parser = seconds, requires = "speed")]
    jitter: Option<Duration>,
}

impl Speed {
    pub(crate) fn is_set(&self) -> bool {
        self.speed.is_some()
    }

    pub(crate) fn apply(&self, options: IngestOptions) -> IngestOptions {
        options.paced(self.speed.unwrap_or(0.0), self.jitter.unwrap_or_default())
    }
}

fn speed(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|speed: &f64| *speed > 0.0 && speed.is_finite()).ok_or("it must be a positive number")
}

impl Ingest {
    pub(crate) async fn execute(self) -> Result {
        let feed = Feed::new(self.stream, self.files)?;
        let client = self.server.connect(LONG_WAIT).await?;
        let options = self
            .speed
            .apply(IngestOptions::default())
            .partition(self.partition)
            .backfill(self.backfill)
            .max_batch_rows(self.batch_rows.cap());
        let baseline = Baseline::take(&client).await;
        let (tallies, sent) = feed.send_and_count(&client, options, Alignment::alone()).await;
        let accepted = accepted(&tallies);
        let rejected = rejected(&tallies);
        if sent.is_ok() {
            say(format_args!("{}: {} accepted, {} rejected", feed.stream, count(accepted, "row"), grouped(rejected)));
        } else if accepted == 0 {
            return sent;
        }
        let outcome = match sent.and_then(|()| feed.check(&tallies)) {
            Ok(()) if self.finish => finish(&client, &feed.stream).await,
            checked => checked,
        };
        // The summary comes last, so that it counts the windows that --finish closes.
        baseline.report(&client, &feed.stream, &tallies, self.backfill).await;
        outcome
    }
}

/// Finishes a stream. The name needs no escaping: the stream exists, and the server allows no quotes in names.
pub(crate) async fn finish(client: &Client, stream: &str) -> Result {
    client.execute_idempotent(&format!("FINISH STREAM `{stream}`")).await?;
    Ok(())
}
