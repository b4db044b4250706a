//! `weir run`: the service's whole path, from files to results, in a namespace of its own.

use std::{fs, path::PathBuf, sync::Arc, time::Instant};

use arrow::array::{RecordBatch, StringArray};
use futures::{Stream, TryStreamExt, future::try_join_all, stream};
use weir_client::{Client, Event, IngestOptions, Outcome, Start, StreamInfo, Subscription};
use weir_formats::Writer;

use crate::{
    BRIEF_WAIT, BatchRows, ConnectArgs, Failure, Result, Variables, connectors, execute,
    feed::{Alignment, Feed, Tally},
    ingest::finish,
    is_stdin, load_scripts,
    output::{Destination, Format, Text, labelled, print},
    pair, paused, say,
    sinks::{NoSinks, Sink},
    summary::{Backfill, Summary},
};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir run queries/disks --input disks=2023-04.csv.gz --out results
  weir run daily.sql --input trips=unsorted.csv --backfill --format csv
  tail -f app.log | weir run alerts.sql --input events=-")]
pub struct Run {
    /// Files of SQL, or folders whose .sql files apply in name order; - is standard input
    #[arg(required = true)]
    sql: Vec<PathBuf>,
    /// CSV, JSON, Parquet or Arrow for a stream, which may be compressed or in an archive; the files of one stream are
    /// read in the order given
    #[arg(long, value_name = "STREAM=FILE", value_parser = pair)]
    input: Vec<(String, String)>,
    /// Write one file for each query into this folder, instead of to standard output
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// The format of the results [default: table, or csv with --out]
    #[arg(long)]
    format: Option<Format>,
    #[command(flatten)]
    text: Text,
    /// Write the counts of accepted, rejected, late and failed rows to this file, as JSON
    #[arg(long, value_name = "FILE")]
    summary: Option<PathBuf>,
    #[command(flatten)]
    variables: Variables,
    /// Hold the watermark until the input ends, so that no row of an unsorted file is late
    #[arg(long)]
    backfill: bool,
    /// Exit with status 1 if any row was dropped
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    sinks: NoSinks,
    #[command(flatten)]
    batch_rows: BatchRows,
    #[command(flatten)]
    pub(crate) service: crate::LocalService,
    /// Run on this server, in a private namespace, instead of in this process
    #[arg(long, value_name = "URL", env = "WEIR_SERVER")]
    server: Option<String>,
    #[command(flatten)]
    connection: ConnectArgs,
}

impl Run {
    pub(crate) async fn execute(self, local: impl FnOnce() -> Result<Client>) -> Result {
        let began = Instant::now();
        let paths = self.sql.iter().cloned().chain(self.input.iter().map(|(_, file)| file.into()));
        if paths.filter(|path| is_stdin(path)).count() > 1 {
            return Err(Failure::Usage("standard input (-) can be read only once".into()));
        }
        let prelude = self.sinks.apply(self.variables.script().max_batch_rows(self.batch_rows.cap()));
        let script = load_scripts(prelude, &self.sql)?;
        let client = match &self.server {
            Some(url) => self.connection.connect(url, BRIEF_WAIT).await?,
            None => local()?,
        };
        let client = client.private().await?;
        for outcome in execute(&client, script, "".as_ref()).await? {
            if let Outcome::Rows(rows) = outcome {
                print(
                    &rows,
                    self.format.filter(|_| self.out.is_none()).unwrap_or(Format::Table).style(self.text, None),
                )?;
            }
        }

        let sinks = Sink::list(&client).await?.unwrap_or_default();
        sinks.iter().for_each(Sink::announce);
        let streams = client.streams().await?;
        let queries = client.queries().await?;
        paused::refuse(&streams, &queries, &sinks)?;
        let feeds = self.feeds(&streams)?;
        // Subscribing at an explicit offset makes a result that is no longer retained an error rather than a gap.
        let subscriptions =
            queries.iter().map(|query| client.subscribe(&query.name, Start::Offset(query.next_offset - query.rows)));
        let subscriptions = try_join_all(subscriptions).await?;
        let results = self.results(queries.into_iter().map(|query| query.name).collect(), &subscriptions)?;
        // Two kinds of feed are not aligned: a pipe could hold the others back for ever, and a stream with an idle
        // timeout would go idle while it waits.
        let may_wait = |feed: &Feed| {
            feed.is_stored() && streams.iter().any(|stream| stream.name == feed.stream && !stream.has_idle_timeout)
        };
        let alignments = Alignment::group(&feeds.iter().map(may_wait).collect::<Vec<_>>());
        let sending = feeds.iter().zip(alignments).map(|(feed, alignment)| self.send(&client, feed, alignment));
        let from_kafka =
            streams.iter().filter(|stream| stream.has_connector).map(|stream| finish(&client, &stream.name));
        let work = async {
            tokio::try_join!(try_join_all(sending), try_join_all(from_kafka), results.write_all(subscriptions))
        };
        let (tallies, ..) = connectors::watched(&client, self.connection.wait, work).await?;

        let mut summary = Summary::fetch(&client).await?;
        summary.sinks = Sink::list(&client).await?;
        summary.say(if self.backfill { Backfill::Used } else { Backfill::KeepsAll }, began.elapsed());
        if let Some(path) = &self.summary {
            summary.write(path)?;
        }
        feeds.iter().zip(&tallies).try_for_each(|(feed, tallies)| feed.check(tallies))?;
        if self.strict { summary.check_nothing_dropped() } else { Ok(()) }
    }

    /// Returns a feed for each stream that is not finished and does not read Kafka, even if the stream has no files.
    fn feeds(&self, streams: &[StreamInfo]) -> Result<Vec<Feed>> {
        let is_for = |stream: &StreamInfo, name: &str| stream.name.to_lowercase() == name.to_lowercase();
        if let Some((name, _)) = self.input.iter().find(|(name, _)| !streams.iter().any(|stream| is_for(stream, name)))
        {
            let known: Vec<&str> = streams.iter().map(|stream| stream.name.as_str()).collect();
            let known = if known.is_empty() { "none".into() } else { known.join(", ") };
            return Err(Failure::Usage(format!("--input names the stream {name}, but the SQL defines {known}")));
        }
        let mut feeds = Vec::new();
        for stream in streams {
            let files: Vec<PathBuf> =
                self.input.iter().filter(|(name, _)| is_for(stream, name)).map(|(_, file)| file.into()).collect();
            if files.is_empty() && stream.has_connector {
                continue;
            } else if files.is_empty() && stream.accepted == 0 {
                say(format_args!(
                    "warning: the stream {0} has no input; give it one with --input {0}=FILE",
                    stream.name
                ));
            }
            if !files.is_empty() || !stream.finished {
                feeds.push(Feed::new(stream.name.clone(), files)?);
            }
        }
        Ok(feeds)
    }

    async fn send(&self, client: &Client, feed: &Feed, alignment: Alignment) -> Result<Vec<Tally>> {
        let options = IngestOptions::default().backfill(self.backfill).max_batch_rows(self.batch_rows.cap());
        let tallies = feed.send(client, options, alignment).await?;
        finish(client, &feed.stream).await?;
        Ok(tallies)
    }

    fn results(&self, names: Vec<String>, subscriptions: &[Subscription]) -> Result<Results> {
        let format = self.format.unwrap_or(if self.out.is_some() { Format::Csv } else { Format::Table });
        let is_shared = self.out.is_none() && names.len() > 1;
        if is_shared && format.is_binary() {
            return Err(Failure::Usage(
                "one output of Arrow or Parquet cannot hold several queries; use --out DIR".into(),
            ));
        }
        if let Some(folder) = &self.out {
            fs::create_dir_all(folder).map_err(|error| Failure::file(folder, error))?;
        }
        let output = |(name, subscription): (String, &Subscription)| {
            let file = self.out.as_ref().map(|folder| folder.join(format!("{name}.{}", format.extension())));
            let writer = Writer::new(format.style(self.text, file.as_deref()), Arc::clone(subscription.schema()))?;
            let destination =
                file.map_or(Ok(Destination::Stdout), |file| Destination::create(self.not_an_input(file)?))?;
            Ok(Output { name, writer, destination })
        };
        Ok(Results {
            outputs: names.into_iter().zip(subscriptions).map(output).collect::<Result<_>>()?,
            format,
            is_shared,
            last: None,
        })
    }

    fn not_an_input(&self, path: PathBuf) -> Result<PathBuf> {
        let is_input =
            |real: PathBuf| self.input.iter().any(|(_, file)| fs::canonicalize(file).is_ok_and(|input| input == real));
        if path.canonicalize().is_ok_and(is_input) {
            return Err(Failure::Usage(format!(
                "a result would overwrite the input {}; choose another --out",
                path.display()
            )));
        }
        Ok(path)
    }
}

struct Results {
    outputs: Vec<Output>,
    format: Format,
    /// Whether several queries share standard output, so that their rows need a title or a label.
    is_shared: bool,
    /// The query that wrote last.
    last: Option<usize>,
}

struct Output {
    name: String,
    writer: Writer,
    destination: Destination,
}

impl Results {
    async fn write_all(mut self, subscriptions: Vec<Subscription>) -> Result {
        let each = subscriptions
            .into_iter()
            .enumerate()
            .map(|(query, subscription)| Box::pin(final_rows(subscription).map_ok(move |rows| (query, rows))));
        let mut all = stream::select_all(each);
        while let Some((query, rows)) = all.try_next().await? {
            self.write(query, rows)?;
        }
        for Output { writer, mut destination, .. } in self.outputs.into_iter().filter(|_| !self.is_shared) {
            destination.write(|out| writer.finish(out))?;
        }
        Ok(())
    }

    fn write(&mut self, query: usize, mut rows: RecordBatch) -> Result {
        let Output { name, writer, destination } = &mut self.outputs[query];
        let last = self.last.replace(query);
        let mut title = String::new();
        if self.is_shared && last != Some(query) {
            writer.repeat_header();
            if self.format == Format::Table {
                title = format!("{}{name}\n", if last.is_some() { "\n" } else { "" });
            }
        }
        if self.is_shared && self.format != Format::Table {
            rows = labelled("query", Arc::new(StringArray::new_repeated(name, rows.num_rows())), &rows)?;
        }
        destination.write(|out| {
            out.write_all(title.as_bytes())?;
            writer.write(&rows, out)
        })
    }
}

fn final_rows(subscription: Subscription) -> impl Stream<Item = Result<RecordBatch>> {
    stream::try_unfold(subscription, async |mut subscription| {
        while let Some(event) = subscription.next().await? {
            if let Event::Rows { rows, .. } = event {
                return Ok(Some((rows, subscription)));
            }
        }
        Ok(None)
    })
}
