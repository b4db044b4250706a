//! `weir subscribe`.

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use arrow::{
    array::{BooleanArray, RecordBatch},
    datatypes::SchemaRef,
};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use weir_formats::Writer;

use super::{
    Failure, Result, Server, count,
    output::{Destination, Format, labelled},
    say,
};
use crate::{Event, Start};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir subscribe temperature_1d
  weir subscribe failures_1d --live
  weir subscribe failures_1d --from 120 --format json | jq .vault_id")]
pub struct Subscribe {
    /// The query's name
    query: String,
    /// Where to begin: earliest, latest or an offset
    #[arg(long, value_name = "WHERE", default_value = "earliest", value_parser = start)]
    from: Start,
    /// Also show what the open windows hold so far, marked as provisional
    #[arg(long)]
    live: bool,
    /// The least time between two snapshots of --live
    #[arg(long, value_name = "SECONDS", default_value = "0.5", value_parser = seconds, requires = "live")]
    interval: Duration,
    /// The format of the results [default: table, or as the name of --out suggests]
    #[arg(long)]
    format: Option<Format>,
    /// Write to this file instead of standard output
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    server: Server,
}

fn start(text: &str) -> Result<Start, &'static str> {
    match text {
        "earliest" => Ok(Start::Earliest),
        "latest" => Ok(Start::Latest),
        offset => offset.parse().map(Start::Offset).map_err(|_| "it must be earliest, latest or a number"),
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.filter(|duration| !duration.is_zero()).ok_or("it must be a positive number of seconds")
}

impl Subscribe {
    pub(super) async fn execute(self) -> Result {
        let interval = if self.live { self.interval } else { Duration::ZERO };
        let mut subscription = self.server.connect().await?.subscribe_live(&self.query, self.from, interval).await?;
        let format = self.format.or(self.out.as_deref().map(Format::of_file)).unwrap_or(Format::Table);
        let snapshots = match self.live {
            false => Snapshots::None,
            true if format == Format::Table && self.out.is_none() && io::stdout().is_terminal() => {
                Snapshots::Redrawn(panel())
            }
            true => Snapshots::Labelled,
        };
        let destination = self.out.map_or(Ok(Destination::Stdout), Destination::create)?;
        let mut printer = Printer { format, destination, snapshots, writer: None };

        while let Some(event) = subscription.next().await? {
            match event {
                Event::Rows { rows, .. } => printer.rows(&rows, false)?,
                Event::Snapshot { rows, truncated } => printer.snapshot(&rows, truncated)?,
                Event::Watermark(_) => {}
                Event::Replaced(_) => {
                    let offset = subscription.offset();
                    if format == Format::Arrow && printer.writer.is_some() {
                        printer.finish(subscription.schema())?;
                        return Err(Failure::Error(format!(
                            "{} was replaced, which ends an Arrow stream; go on with --from {offset}",
                            self.query
                        )));
                    }
                    printer.above_panel(|_| {
                        say(format_args!("{} was replaced; its new results begin at offset {offset}", self.query))
                    });
                    printer.writer = None;
                }
            }
        }
        printer.finish(subscription.schema())
    }
}

enum Snapshots {
    None,
    /// In a first column, `provisional`.
    Labelled,
    /// Below the final rows on a terminal.
    Redrawn(ProgressBar),
}

/// A progress bar that is all message knows how to redraw many lines, within the terminal's size.
fn panel() -> ProgressBar {
    let style = ProgressStyle::with_template("{msg}").expect("the template is valid");
    ProgressBar::with_draw_target(None, ProgressDrawTarget::stdout())
        .with_style(style)
        .with_finish(ProgressFinish::AndClear)
}

struct Printer {
    format: Format,
    destination: Destination,
    snapshots: Snapshots,
    /// Made for the first rows of each definition of the query.
    writer: Option<Writer>,
}

impl Printer {
    fn rows(&mut self, rows: &RecordBatch, is_provisional: bool) -> Result {
        let rows = match self.snapshots {
            Snapshots::Labelled => {
                &labelled("provisional", Arc::new(BooleanArray::from(vec![is_provisional; rows.num_rows()])), rows)?
            }
            _ => rows,
        };
        let mut writer = self.writer.take().map_or_else(|| self.format.writer(rows.schema()), Ok)?;
        let outcome = self.above_panel(|destination| destination.write(|out| writer.write(rows, out)));
        self.writer = Some(writer);
        outcome
    }

    fn above_panel<T>(&mut self, print: impl FnOnce(&mut Destination) -> T) -> T {
        let Snapshots::Redrawn(panel) = &self.snapshots else { return print(&mut self.destination) };
        // What it shows may be final now, or of another definition.
        panel.set_message("");
        panel.suspend(|| print(&mut self.destination))
    }

    fn snapshot(&mut self, rows: &RecordBatch, truncated: bool) -> Result {
        let Snapshots::Redrawn(panel) = &self.snapshots else { return self.rows(rows, true) };
        let mut table = Vec::new();
        Format::Table.writer(rows.schema())?.write(rows, &mut table)?;
        // A terminal that is too small shows only the top, so this says how much there is.
        let title = format!(
            "provisional, {}{} of the open windows:",
            if truncated { "the first " } else { "" },
            count(rows.num_rows() as u64, "row")
        );
        panel.set_message(format!("\n{title}\n{}", String::from_utf8_lossy(&table).trim_end()));
        panel.force_draw();
        Ok(())
    }

    fn finish(&mut self, schema: &SchemaRef) -> Result {
        if self.writer.is_none() {
            self.rows(&RecordBatch::new_empty(Arc::clone(schema)), false)?;
        }
        self.writer.take().map_or(Ok(()), |writer| self.destination.write(|out| writer.finish(out)))
    }
}
