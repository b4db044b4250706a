//! What a running query waits for: the answer to "why is there no output?".

use weir_engine::{Body, NO_WATERMARK, Time, show_time};

use crate::backend::{QueryStatus, StreamStatus};

/// Returns the `detail` of a running query.
pub(super) fn detail(query: &QueryStatus) -> String {
    let Some(slowest) = query.streams.iter().min_by_key(|stream| stream.watermarks.watermark()) else {
        return String::new();
    };
    let name = slowest.definition.name();
    let awaited = match (&slowest.last_error, query.next_close) {
        _ if slowest.definition.amendments.is_paused => format!("{name}, which is paused"),
        (Some(error), _) => format!("{name}: {error}"),
        // The rows that the query seems to wait for may be among those that it has yet to process.
        _ if query.is_behind => return "is behind its input".into(),
        (None, Some(close)) => awaited_to_reach(slowest, close),
        _ if slowest.accepted == 0 && slowest.rejected > 0 => {
            format!("a good row in {name}, which has rejected all so far")
        }
        _ if slowest.accepted == 0 => format!("a first row in {name}"),
        _ if query.counts.rows > 0 => "more rows".into(),
        _ => awaited_for_first_result(query, name),
    };
    // A far-ahead row does no harm to a query that has no late rows.
    match query.streams.iter().filter(|_| query.counts.late > 0).flat_map(far_ahead_rows).next() {
        Some(row) => format!("waits for {awaited}; {row}"),
        None => format!("waits for {awaited}"),
    }
}

/// Returns what is missing when `stream` has had rows, and yet the query has neither a result nor an open window.
fn awaited_for_first_result(query: &QueryStatus, stream: &str) -> String {
    let Body::Query(plan) = &query.definition.body else { return "more rows".into() };
    let is_stream =
        |name: &str| query.streams.iter().any(|it| it.definition.name().to_lowercase() == name.to_lowercase());
    if !query.has_read {
        match plan.sources().iter().find(|name| !is_stream(name)) {
            Some(source) => format!("a result of {source}"),
            None => format!("a new row in {stream}; the earlier ones came before the query"),
        }
    } else if query.counts.late > 0 {
        "a row that is not late".into()
    } else if query.counts.failed > 0 {
        "a row that does not fail".into()
    } else if plan.has_filter() {
        "rows that pass its filter".into()
    } else {
        "more rows; those so far made no result".into()
    }
}

/// Returns what must happen for the watermark of `stream` to reach `close`.
fn awaited_to_reach(stream: &StreamStatus, close: Time) -> String {
    let watermarks = &stream.watermarks;
    let slowest = watermarks.slowest();
    let partition = partition_name(stream, slowest);
    if watermarks.is_held(slowest) {
        return format!("the backfill of {partition} to end");
    }
    let least = watermarks.partition_watermark(slowest);
    let holding = watermarks.partitions().filter(|each| !each.is_idle && each.watermark == least).count();
    let skips_idle_partitions = stream.stream.options().partition_idle_timeout.is_some();
    // If all partitions are idle, a row in any will do. A cluster does not mark an idle partition, but raises it to
    // the watermark of the slowest active one, so among equals none can be named.
    let place =
        if holding == 1 || (holding > 1 && !skips_idle_partitions) { &partition } else { stream.definition.name() };
    if watermarks.watermark() == NO_WATERMARK {
        format!("a first row in {place}")
    } else {
        format!("a row in {place} at {} or later", show_time(close + watermarks.delay()))
    }
}

/// Describes, for each partition of `stream` that has one, the far-ahead row that makes its other rows late.
pub(super) fn far_ahead_rows(stream: &StreamStatus) -> Vec<String> {
    let describe = |(partition, row): &(usize, String)| format!("in {}, {row}", partition_name(stream, *partition));
    stream.far_ahead_rows.iter().map(describe).collect()
}

fn partition_name(stream: &StreamStatus, partition: usize) -> String {
    let name = stream.definition.name();
    if stream.watermarks.partitions().count() > 1 { format!("partition {partition} of {name}") } else { name.into() }
}
