//! `weir subscribe`.

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use arrow::{
    array::{BooleanArray, RecordBatch},
    datatypes::{FieldRef, SchemaRef},
};
use futures::future::OptionFuture;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use weir_client::{Event, Start, Subscription};
use weir_formats::{Style, Writer};

use crate::{
    Failure, LONG_WAIT, Result, Server, count,
    offset_file::{Checkpoint, OffsetFile},
    output::{Destination, Format, Text, labelled},
    paused, say, stop_signal,
};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir subscribe temperature_1d
  weir subscribe failures_1d --live
  weir subscribe failures_1d --from 120 --format json | jq .vault_id")]
pub struct Subscribe {
    /// The query's name; or dropped.NAME, for the rows that a stream or a query left out
    query: String,
    /// Where to begin: earliest, latest or an offset
    #[arg(long, value_name = "WHERE", default_value = "earliest", value_parser = start)]
    from: Start,
    /// Also show what the open windows hold so far, marked as provisional
    #[arg(long)]
    live: bool,
    /// The least time between two snapshots of --live
    #[arg(long, value_name = "SECONDS", default_value = "0.5", value_parser = interval, requires = "live")]
    interval: Duration,
    /// The format of the results [default: table, or as the name of --out suggests]
    #[arg(long)]
    format: Option<Format>,
    #[command(flatten)]
    text: Text,
    /// Write to this file instead of standard output; if it was cut short, go on where it ends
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

fn interval(text: &str) -> Result<Duration, &'static str> {
    crate::seconds(text).ok().filter(|duration| !duration.is_zero()).ok_or("it must be a positive number of seconds")
}

impl Subscribe {
    pub(crate) async fn execute(self) -> Result {
        let format = self.format.or(self.out.as_deref().map(Format::of_file)).unwrap_or(Format::Table);
        let style = format.style(self.text, self.out.as_deref());
        let exact = if style == Style::ExactCsv { ", exact" } else { "" };
        let live = if self.live { ", live" } else { "" };
        let subject = format!("{} as {}{exact}{live}", self.query.to_lowercase(), format.extension());
        let client = self.server.connect(LONG_WAIT).await?;
        // Not every output can be resumed: a pipe or a device cannot seek, and nothing can follow a file's footer.
        let has_footer = matches!(style, Style::ArrowFile | Style::Parquet);
        let file = self.out.as_deref().filter(|path| !has_footer && (path.is_file() || !path.exists()));
        let (mut offset_file, checkpoint) = file.map(|path| OffsetFile::open(path, subject)).transpose()?.unzip();
        let checkpoint = checkpoint.flatten();
        let interval = if self.live { self.interval } else { Duration::ZERO };
        let after = checkpoint.as_ref().map(|checkpoint| checkpoint.position);
        let mut subscription = client.subscribe_after(&self.query, self.from, interval, after).await?;
        let earliest = subscription.earliest_offset();
        if matches!(self.from, Start::Earliest) && checkpoint.is_none() && earliest < subscription.offset() {
            let retained = count(subscription.offset() - earliest, "result");
            say(format_args!(
                "earlier definitions of {} still have {retained}; --from {earliest} includes them",
                self.query
            ));
        }
        let snapshots = match self.live {
            false => Snapshots::None,
            true if format == Format::Table && self.out.is_none() && io::stdout().is_terminal() => {
                Snapshots::Redrawn(panel())
            }
            true => Snapshots::Labelled,
        };
        let destination = match (&self.out, &mut offset_file) {
            (Some(path), Some(offset_file)) => {
                match after {
                    Some(position) => {
                        say(format_args!("going on in {} from offset {}", path.display(), position.offset))
                    }
                    None => offset_file.clear()?,
                }
                Destination::File(path.clone(), offset_file.output()?)
            }
            (Some(path), None) => Destination::create(path.clone())?,
            (None, _) => Destination::Stdout,
        };
        // A resumed subscription may begin with a newer definition, so only the checkpoint knows the output's columns.
        let (has_header, columns) = match checkpoint {
            Some(checkpoint) => (checkpoint.has_header, checkpoint.columns),
            None => (false, Some(describe(subscription.schema(), format))),
        };
        let panel = if let Snapshots::Redrawn(panel) = &snapshots { panel.clone() } else { ProgressBar::hidden() };
        let pauses = paused::watch(&client, &self.query, |message| panel.suspend(|| say(message)));
        let mut printer = Printer { style, destination, snapshots, writer: None, has_header, columns, offset_file };
        // A signal is the only way to stop following an endless query, and the file is unreadable without its footer.
        let stop = (has_footer && self.out.is_some()).then(stop_signal).transpose()?;
        let outcome = tokio::select! {
            outcome = self.print(&mut subscription, &mut printer, format) => outcome,
            Some(()) = OptionFuture::from(stop) => Ok(()),
            never = pauses => match never {},
        };
        if outcome.is_ok() || format.is_binary() { outcome.and(printer.finish(subscription.schema())) } else { outcome }
    }

    /// Prints the events of `subscription` until its results end.
    async fn print(&self, subscription: &mut Subscription, printer: &mut Printer, format: Format) -> Result {
        printer.save_checkpoint(subscription)?;
        while let Some(event) = subscription.next().await? {
            match event {
                Event::Rows { rows, .. } => printer.rows(&rows, false)?,
                Event::Snapshot { rows, truncated, .. } => printer.snapshot(&rows, truncated)?,
                Event::Replaced(_) => self.follow_new_definition(printer, subscription, format)?,
                // A watermark adds nothing to the output.
                _ => continue,
            }
            printer.save_checkpoint(subscription)?;
        }
        Ok(())
    }

    /// Goes on with the query's new definition. Only an ALTER that keeps the columns continues under the same header.
    fn follow_new_definition(&self, printer: &mut Printer, subscription: &Subscription, format: Format) -> Result {
        let change = format!("{} was {}", self.query, if subscription.is_altered() { "altered" } else { "replaced" });
        let offset = subscription.offset();
        let columns = Some(describe(subscription.schema(), format));
        if !subscription.is_altered() || columns != printer.columns {
            if format.is_binary() && printer.has_header {
                let how = if subscription.is_altered() { " to other columns" } else { "" };
                return Err(Failure::Error(format!(
                    "{change}{how}, which ends an output of Arrow or Parquet; go on in another with --from {offset}"
                )));
            }
            printer.writer = None;
            printer.has_header = false;
            printer.columns = columns;
        }
        let message = format!("{change}; its new results begin at offset {offset}");
        printer.above_panel(|_| say(message));
        Ok(())
    }
}

/// Returns text that is equal for two schemas if their rows can share an output in `format`.
fn describe(schema: &SchemaRef, format: Format) -> String {
    let column = |field: &FieldRef| {
        let constraint = if format.is_binary() && !field.is_nullable() { " NOT NULL" } else { "" };
        format!("{:?} {}{constraint}", field.name(), field.data_type())
    };
    schema.fields().iter().map(column).collect::<Vec<_>>().join(", ")
}

enum Snapshots {
    None,
    /// Snapshots are written among the final rows, and a first column, `provisional`, tells them apart.
    Labelled,
    /// The latest snapshot is redrawn below the final rows on a terminal.
    Redrawn(ProgressBar),
}

/// Returns the panel for snapshots. It is a progress bar with only a message, because indicatif can redraw many lines
/// within the terminal's size.
fn panel() -> ProgressBar {
    let style = ProgressStyle::with_template("{msg}").expect("the template is valid");
    ProgressBar::with_draw_target(None, ProgressDrawTarget::stdout())
        .with_style(style)
        .with_finish(ProgressFinish::AndClear)
}

struct Printer {
    style: Style,
    destination: Destination,
    snapshots: Snapshots,
    /// The writer for the query's current columns, which is created for their first rows.
    writer: Option<Writer>,
    /// Whether the output has rows with the current columns, from this run or an earlier one.
    has_header: bool,
    /// The current columns, in the form of [`describe`], if they are known.
    columns: Option<String>,
    offset_file: Option<OffsetFile>,
}

impl Printer {
    fn save_checkpoint(&mut self, subscription: &Subscription) -> Result {
        if let Some(offset_file) = &mut self.offset_file {
            let columns = self.columns.clone();
            offset_file.save(Checkpoint { position: subscription.position(), has_header: self.has_header, columns })?;
        }
        Ok(())
    }

    fn new_writer(&mut self, schema: SchemaRef) -> Result<Writer> {
        let mut writer = Writer::new(self.style, schema)?;
        if std::mem::replace(&mut self.has_header, true) {
            writer.skip_header();
        }
        Ok(writer)
    }

    fn rows(&mut self, rows: &RecordBatch, is_provisional: bool) -> Result {
        let rows = match self.snapshots {
            Snapshots::Labelled => {
                &labelled("provisional", Arc::new(BooleanArray::from(vec![is_provisional; rows.num_rows()])), rows)?
            }
            _ => rows,
        };
        let mut writer = self.writer.take().map_or_else(|| self.new_writer(rows.schema()), Ok)?;
        let outcome = self.above_panel(|destination| destination.write(|out| writer.write(rows, out)));
        self.writer = Some(writer);
        outcome
    }

    fn above_panel<T>(&mut self, print: impl FnOnce(&mut Destination) -> T) -> T {
        let Snapshots::Redrawn(panel) = &self.snapshots else { return print(&mut self.destination) };
        // The panel is cleared, because its rows may be final by now, or belong to a replaced definition.
        panel.set_message("");
        panel.suspend(|| print(&mut self.destination))
    }

    fn snapshot(&mut self, rows: &RecordBatch, truncated: bool) -> Result {
        let Snapshots::Redrawn(panel) = &self.snapshots else { return self.rows(rows, true) };
        let mut table = Vec::new();
        Writer::new(Style::Table, rows.schema())?.write(rows, &mut table)?;
        // A terminal that is too small shows only the top, so the title says how many rows there are.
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
        if self.writer.is_none() && self.has_header {
            self.writer = Some(self.new_writer(Arc::clone(schema))?);
        } else if self.writer.is_none() {
            self.rows(&RecordBatch::new_empty(Arc::clone(schema)), false)?;
        }
        self.writer.take().map_or(Ok(()), |writer| self.destination.write(|out| writer.finish(out)))
    }
}
