//! `weir replay`: a service in this process, with one stream and one query that sends all its rows to Kafka.

use std::{path::PathBuf, time::Duration};

use weir_client::{Client, IngestOptions, Script};
use weir_formats::printable;

use crate::{
    Failure, Result, connectors, count, execute,
    feed::{Alignment, Feed, accepted},
    infer,
    ingest::{Speed, finish},
    is_stdin, load_scripts, pair, paused, say, seconds, sinks,
};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir replay disks.csv --brokers localhost:9092 --topic disks --key serial_number --speed 86400
  weir replay part-*.csv.gz --schema queries/cluster/0_stream.sql --brokers localhost:9092 --topic tasks")]
pub struct Replay {
    /// Any files that `weir ingest` reads, in the order given; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Kafka's addresses, with commas between them
    #[arg(long, value_name = "HOST:PORT")]
    brokers: String,
    /// The topic, which gets one JSON object for each row
    #[arg(long)]
    topic: String,
    /// The column whose text is each message's key
    #[arg(long, value_name = "COLUMN")]
    key: Option<String>,
    /// A file of SQL whose one stream has the columns, their types and the event time [default: as `weir infer` finds them]
    #[arg(long, value_name = "SQL")]
    schema: Option<PathBuf>,
    #[command(flatten)]
    speed: Speed,
    /// A setting for SASL or TLS, such as security.protocol=SSL
    #[arg(long = "property", value_name = "NAME=VALUE", value_parser = pair)]
    properties: Vec<(String, String)>,
    /// How long to wait each time Kafka is away [default: 30]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    wait: Option<Duration>,
}

impl Replay {
    pub(crate) async fn execute(self, local: Client) -> Result {
        let client = local.private().await?;
        execute(&client, self.definition()?, "".as_ref()).await?;
        let streams = client.streams().await?;
        paused::refuse(&streams, &client.queries().await?, &[])?;
        let [stream] = &streams[..] else {
            return Err(Failure::Usage("--schema must define one stream".into()));
        };
        let feed = Feed::new(stream.name.clone(), self.files.clone())?;
        client
            .execute(format!("CREATE QUERY `the-replay` WITH ({}) AS SELECT * FROM `{}`", self.options(), stream.name))
            .await?;

        let send = async {
            let tallies = feed.send(&client, self.speed.apply(IngestOptions::default()), Alignment::alone()).await?;
            finish(&client, &stream.name).await.map(|()| tallies)
        };
        let tallies = connectors::watched(&client, self.wait, send).await?;
        say(format_args!("{}: {} sent", self.topic, count(accepted(&tallies), "row")));
        match tallies.iter().map(|tally| tally.rejected).sum() {
            0 => Ok(()),
            rejected => {
                let way_out = "if a type is at fault, correct what `weir infer` prints and give it to --schema";
                Err(Failure::Error(format!("{} could not be read; {way_out}", count(rejected, "row"))))
            }
        }
    }

    fn definition(&self) -> Result<Script> {
        match (&self.schema, &self.files[0]) {
            // The file is there for its stream, so the rows must not reach the sinks of any queries in it.
            (Some(schema), _) => load_scripts(sinks::turned_off(Script::default()), std::slice::from_ref(schema)),
            (None, first) if is_stdin(first) || (first.exists() && !first.is_file()) => {
                Err(Failure::Usage("only a plain file can be read twice, to find its columns; add --schema".into()))
            }
            (None, first) => {
                let mut inferred = infer::of_file(first)?;
                for doubt in &inferred.doubts {
                    say(format_args!("warning: {}", printable(doubt)));
                }
                if !inferred.doubts.is_empty() {
                    say(format_args!("to settle that, correct what `weir infer` prints and give it to --schema"));
                }
                // Only pacing needs an event time, which would reject rows whose time is missing or in the future.
                inferred.event_time.take_if(|_| !self.speed.is_set());
                Ok(infer::statement("input", &inferred).into())
            }
        }
    }

    fn options(&self) -> String {
        let own = [
            ("connector", Some("kafka")),
            ("brokers", Some(&self.brokers)),
            ("topic", Some(&self.topic)),
            ("key", self.key.as_deref()),
        ];
        let own = own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)));
        let all = own.chain(self.properties.iter().map(|(name, value)| (format!("properties.{name}"), value.as_str())));
        let quoted = |text: &str| format!("'{}'", text.replace('\'', "''"));
        all.map(|(name, value)| format!("{} = {}", quoted(&name), quoted(value))).collect::<Vec<_>>().join(", ")
    }
}
