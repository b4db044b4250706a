//! `weir ingest`.

use std::path::PathBuf;

use super::{
    BatchRows, Result, Server, count,
    feed::{Feed, Pace, accepted},
    report::{grouped, say},
};
use crate::{Client, IngestOptions};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir ingest disks 2023-04-01.csv 2023-04-02.csv.gz
  weir ingest trips unsorted.csv --backfill --finish
  tail -f app.log | weir ingest events - --partition 1")]
pub struct Ingest {
    /// The stream's name
    stream: String,
    /// CSV or JSON lines, plain or gzip, read in the order given; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The partition to append to, counted from 0
    #[arg(long, value_name = "N", default_value_t = 0)]
    partition: u32,
    /// Hold the watermark until the files end, so that no row of an unsorted file is late
    #[arg(long)]
    backfill: bool,
    /// Finish the stream afterwards, which closes all its windows
    #[arg(long)]
    finish: bool,
    #[command(flatten)]
    batch_rows: BatchRows,
    #[command(flatten)]
    server: Server,
}

impl Ingest {
    pub(super) async fn execute(self) -> Result {
        let feed = Feed::new(self.stream, self.files)?;
        let client = self.server.connect().await?;
        let options = IngestOptions::default()
            .partition(self.partition)
            .backfill(self.backfill)
            .max_batch_rows(self.batch_rows.cap());
        let tallies = feed.send(&client, options, Pace::alone()).await?;
        let (accepted, rejected) = (accepted(&tallies), tallies.iter().map(|tally| tally.rejected).sum());
        say(format_args!("{}: {} accepted, {} rejected", feed.stream, count(accepted, "row"), grouped(rejected)));
        feed.check(&tallies)?;
        if self.finish { finish(&client, &feed.stream).await } else { Ok(()) }
    }
}

/// Finishes a stream that has taken an ingest call, and so has a name without quotes in it.
pub(super) async fn finish(client: &Client, stream: &str) -> Result {
    client.execute(format!("FINISH STREAM `{stream}`")).await?;
    Ok(())
}
