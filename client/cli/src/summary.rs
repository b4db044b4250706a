//! The account of every row at the end of `weir run` and `weir ingest`.

use std::{fs, path::Path, time::Duration};

use serde_json::{Map, Value, json};
use weir_client::{Client, QueryInfo, QueryState, StreamInfo};

use crate::{
    Failure, Result, count,
    report::{grouped, say},
    sinks::Sink,
};

pub(crate) struct Summary {
    pub(crate) streams: Vec<StreamInfo>,
    pub(crate) queries: Vec<QueryInfo>,
    /// The sinks of the command's own script, if it has a script and the server can list them.
    pub(crate) sinks: Option<Vec<Sink>>,
}

/// What `--backfill` would have done for the late rows of a command.
#[derive(Clone, Copy)]
pub(crate) enum Backfill {
    KeepsAll,
    /// The stream had begun before the command, and a backfill reopens no window.
    KeepsSome,
    /// The command had the flag, so advising it would not help.
    Used,
}

impl Summary {
    /// Fetches the totals of all streams and queries.
    pub(crate) async fn fetch(client: &Client) -> Result<Self> {
        Ok(Self { streams: client.streams().await?, queries: client.queries().await?, sinks: None })
    }

    pub(crate) fn stream(&self, name: &str) -> Option<&StreamInfo> {
        self.streams.iter().find(|stream| stream.name.to_lowercase() == name.to_lowercase())
    }

    pub(crate) fn say(&self, backfill: Backfill, elapsed: Duration) {
        for query in &self.queries {
            query.first_dropped.iter().for_each(|dropped| say(format_args!("{}: {dropped}", query.name)));
        }
        let dropped = |number, why| if number == 0 { String::new() } else { format!(", {} {why}", grouped(number)) };
        let streams = self
            .streams
            .iter()
            .map(|stream| ("read ", &stream.name, stream.accepted, dropped(stream.rejected, "rejected")));
        let queries = self.queries.iter().map(|query| {
            ("wrote", &query.name, query.rows, dropped(query.late, "late") + &dropped(query.failed, "failed"))
        });
        let sinks = self.sinks.iter().flatten().map(|sink| {
            let remark = format!(" to {}{}", sink.destination, dropped(sink.undelivered, "undelivered"));
            ("sent ", &sink.name, sink.delivered, remark)
        });
        let lines: Vec<_> = streams.chain(queries).chain(sinks).collect();
        let name_width = lines.iter().map(|(_, name, ..)| name.chars().count()).max().unwrap_or(0);
        let number_width = lines.iter().map(|&(_, _, rows, _)| grouped(rows).len()).max().unwrap_or(0);
        for (verb, name, rows, remark) in lines {
            let padding = number_width - grouped(rows).len();
            say(format_args!("{verb} {name:name_width$}  {:padding$}{}{remark}", "", count(rows, "row")));
        }
        for query in &self.queries {
            if let Some(reason) = why_inexact(query) {
                say(format_args!("warning: the counts of {} may not be exact: {reason}", query.name));
            }
        }
        self.streams.iter().for_each(|stream| self.advise(stream, backfill));
        say(format_args!("done in {:.2} s", elapsed.as_secs_f64()));
    }

    /// Says what would have kept the late rows of `stream`, if it had any.
    fn advise(&self, stream: &StreamInfo, backfill: Backfill) {
        let readers = self.queries.iter().filter(|query| query.late > 0 && query.streams.contains(&stream.name));
        let Some(missing) = readers.map(|query| query.missing_delay).max() else { return };
        for row in &stream.far_ahead_rows {
            say(format_args!("warning: {row}; check that row's time"));
        }
        let delay = interval(stream.delay.saturating_add(missing));
        let name = &stream.name;
        let (alternative, remark) = match backfill {
            Backfill::KeepsAll => (", or --backfill,", ""),
            Backfill::KeepsSome => ("", " --backfill keeps only those whose windows are still open."),
            Backfill::Used => ("", ""),
        };
        say(format_args!(
            "A delay of {delay} in the WATERMARK of {name}{alternative} would have kept the late rows.{remark}"
        ));
        if stream.has_idle_timeout {
            say(format_args!("Rows that came after a pause may need a longer idle timeout of {name} instead."));
        }
    }

    pub(crate) fn write(&self, path: &Path) -> Result {
        let streams = self
            .streams
            .iter()
            .map(|stream| (stream.name.clone(), json!({"accepted": stream.accepted, "rejected": stream.rejected})));
        let queries = self
            .queries
            .iter()
            .map(|query| (query.name.clone(), json!({"rows": query.rows, "late": query.late, "failed": query.failed})));
        let streams: Map<String, Value> = streams.collect();
        let queries: Map<String, Value> = queries.collect();
        let mut summary = json!({"streams": streams, "queries": queries});
        if let Some(sinks) = &self.sinks {
            let entry = |sink: &Sink| {
                let fields = json!({
                    "query": sink.query, "connector": sink.connector, "destination": sink.destination,
                    "delivered": sink.delivered, "undelivered": sink.undelivered,
                });
                (sink.name.clone(), fields)
            };
            summary["sinks"] = Value::Object(sinks.iter().map(entry).collect());
        }
        fs::write(path, format!("{summary:#}\n")).map_err(|error| Failure::file(path, error))
    }

    /// Fails if any row was rejected, late or failed. This implements `--strict`.
    pub(crate) fn check_nothing_dropped(&self) -> Result {
        let total = |of: fn(&QueryInfo) -> u64| self.queries.iter().map(of).sum::<u64>();
        let rejected = self.streams.iter().map(|stream| stream.rejected).sum();
        let counts =
            [(rejected, "rejected"), (total(|query| query.late), "late"), (total(|query| query.failed), "failed")];
        let dropped: Vec<String> = counts
            .iter()
            .filter(|(number, _)| *number > 0)
            .map(|(number, why)| format!("{} {why}", grouped(*number)))
            .collect();
        if dropped.is_empty() {
            Ok(())
        } else {
            Err(Failure::Error(format!("--strict allows no dropped rows: {}", dropped.join(", "))))
        }
    }
}

/// Why the counts of `query` may not cover just the rows that were sent.
fn why_inexact(query: &QueryInfo) -> Option<String> {
    match query.state() {
        QueryState::Faulted => Some(format!("it has faulted: {}", query.detail)),
        _ if query.paused => Some("it is paused, and reads the rows when it is resumed".into()),
        QueryState::Suspended => Some(format!("it is suspended: {}", query.detail)),
        _ if query.connector_fails => Some(format!("it {}", query.detail)),
        _ if query.is_behind => Some("it was behind its input; see SHOW QUERIES".into()),
        _ => None,
    }
}

/// Returns an SQL interval that is at least `micros` long, rounded up to whole seconds or to a larger unit.
pub(crate) fn interval(micros: i64) -> String {
    let seconds = micros.unsigned_abs().div_ceil(1_000_000);
    let is_fitting = |&(_, length): &(&str, u64)| seconds.is_multiple_of(length) || seconds > 10 * length;
    let (unit, length) =
        [("DAY", 86_400), ("HOUR", 3600), ("MINUTE", 60)].into_iter().find(is_fitting).unwrap_or(("SECOND", 1));
    format!("INTERVAL '{}' {unit}", seconds.div_ceil(length))
}
