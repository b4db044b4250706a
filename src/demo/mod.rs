//! `weir demo`: a server on a free port of loopback, the disk pack, a producer and three subscribers.

mod fleet;
mod live;
mod windows;

use std::{
    fs::File,
    io::{self, Write},
    path::PathBuf,
    time::Instant,
};

use arrow::array::RecordBatch;
use futures::{future::try_join_all, stream};
use tokio::net::TcpListener;
use weir_cli::{Failure, Result, count, say};
use weir_client::{Batch, Client, Event, IngestOptions, Start, Subscription};
use weir_formats::{Style, Writer};
use weir_server::{Access, Config, Service};

use self::{
    fleet::{Fleet, HEADER},
    windows::{END, Windows},
};
use crate::packs;

/// The queries whose results are printed, one of each kind, with their descriptions.
const SHOWN: [(&str, &str); 3] = [
    ("temperature_1d", "the mean and the deviation of each vault's temperature"),
    ("failures_1d", "the vaults with most failures"),
    ("power_on_hours_1d", "the quartiles of the age of each vault's disks"),
];
const SHOWN_ROWS: usize = 3;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir demo
  weir demo --serve
  weir demo --disks 130000 --days 23 --save disks.csv")]
pub(crate) struct Demo {
    /// The number of disks, each of which reports once a day
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    disks: u32,
    /// The number of days, from 2023-04-01; with --serve, 1000 by default
    #[arg(long, value_name = "N", default_value_t = 3, default_value_if("serve", "true", "1000"), value_parser = clap::value_parser!(u32).range(1..=1000))]
    days: u32,
    /// Another seed gives another fleet
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Save the readings as CSV, instead of running the queries on them; - is standard output
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// Stay running, send a day every two seconds, and show the results in the web console
    #[arg(long, conflicts_with = "save")]
    serve: bool,
}

impl Demo {
    pub(crate) async fn execute(self) -> Result {
        let began = Instant::now();
        let readings = count(u64::from(self.disks) * u64::from(self.days), "reading");
        let chunks = std::iter::once(HEADER.to_owned()).chain(Fleet::new(self.disks, self.days, self.seed));
        if let Some(path) = &self.save {
            if path == "-" {
                return Ok(save(io::stdout(), chunks)?);
            }
            File::create(path).and_then(|file| save(file, chunks)).map_err(|error| Failure::file(path, error))?;
            say(format_args!(
                "Saved {readings}. Next: weir run queries/disks --input disks={} --out results",
                path.display()
            ));
            return Ok(());
        } else if self.serve {
            return live::serve(chunks).await;
        }

        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let url = format!("http://{}", listener.local_addr()?);
        tokio::spawn(weir_server::serve(Service::new(Config::default())?, listener, Access::default())?);
        // A private namespace has backpressure, so a slow terminal holds the queries back instead of missing results.
        let client = Client::connect(&url).await?.private().await?;
        client.execute(packs::script("disks")).await?;
        let subscriptions = try_join_all(SHOWN.map(|(query, _)| client.subscribe(query, Start::Earliest))).await?;

        say(format_args!(
            "Sending {readings} of made-up disks to {url}. Each day's results come when its window closes."
        ));
        tokio::try_join!(produce(&client, IngestOptions::default(), chunks), show(subscriptions))?;
        let queries = client.queries().await?;
        let results = count(queries.iter().map(|query| query.rows).sum(), "result");
        let seconds = began.elapsed().as_secs_f64();
        say(format_args!(
            "\n{} queries made {results} in {seconds:.1} s. `weir init` writes out their SQL, and `weir demo --serve` shows them live.",
            queries.len()
        ));
        Ok(())
    }
}

fn save(mut file: impl Write, mut chunks: impl Iterator<Item = String>) -> io::Result<()> {
    chunks.try_for_each(|chunk| file.write_all(chunk.as_bytes()))
}

async fn produce(
    client: &Client,
    options: IngestOptions,
    chunks: impl Iterator<Item = String> + Send + 'static,
) -> Result {
    let mut acks = client.ingest("disks", options, stream::iter(chunks.map(Batch::csv))).await?;
    while acks.next().await?.is_some() {}
    client.execute("FINISH STREAM disks").await?;
    Ok(())
}

/// Prints each window once all its rows have come.
async fn show(subscriptions: Vec<Subscription>) -> Result {
    let each = subscriptions.into_iter().zip(SHOWN);
    try_join_all(each.map(|(subscription, (query, about))| follow(subscription, query, about))).await.map(drop)
}

async fn follow(mut subscription: Subscription, query: &str, about: &str) -> Result {
    let mut windows = Windows::default();
    loop {
        let event = subscription.next().await?;
        let complete = match &event {
            Some(Event::Rows { rows, .. }) => windows.push(rows),
            Some(Event::Watermark(watermark)) => windows.advance(*watermark).map(Vec::from_iter),
            Some(_) => continue,
            None => windows.advance(i64::MAX).map(Vec::from_iter),
        };
        for window in complete.map_err(|error| Failure::Error(error.to_string()))? {
            print_window(query, about, &window)?;
        }
        if event.is_none() {
            return Ok(());
        }
    }
}

fn print_window(query: &str, about: &str, rows: &RecordBatch) -> weir_formats::Result<()> {
    let mut out = io::stdout().lock();
    let shown = rows.num_rows().min(SHOWN_ROWS);
    writeln!(out, "\n{query}: {about}")?;
    // The window's end is left out, because it follows from the start of the day.
    let columns: Vec<usize> =
        (0..rows.num_columns()).filter(|&column| rows.schema_ref().field(column).name() != END).collect();
    let rows_shown = rows.project(&columns)?.slice(0, shown);
    Writer::new(Style::Table, rows_shown.schema())?.write(&rows_shown, &mut out)?;
    if rows.num_rows() > shown {
        writeln!(out, "… and {} more", rows.num_rows() - shown)?;
    }
    Ok(())
}
