//! The progress of streams and queries, for the API and for SHOW.

use std::time::Duration;

use futures::future::join_all;
use weir_engine::{Definition, NO_WATERMARK, Time, show_time};
use weir_proto::v1::{QueryInfo, QueryState, StreamInfo};

use crate::{
    error::Result,
    log::End,
    namespace::Namespace,
    query::{Activity, Query},
    storage::Channel,
    stream::{Progress, Stream},
    wire,
};

/// A report waits this long for a query that is behind, and then gives the figures as they are.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);

/// A stream that a query reads, directly or not.
pub(crate) struct Source {
    pub(crate) name: String,
    pub(crate) progress: Progress,
    /// Why it cannot read Kafka now.
    pub(crate) trouble: Option<String>,
}

pub(crate) fn stream(stream: &Stream) -> StreamInfo {
    StreamInfo {
        detail: stream.source.as_ref().map(|source| source.detail(stream)).unwrap_or_default(),
        connector_fails: stream.source.as_ref().is_some_and(|source| source.link.trouble().is_some()),
        ..stream_info(&stream.definition, &stream.rules, &stream.progress())
    }
}

/// Without how its connector is doing.
pub(crate) fn stream_info(definition: &Definition, rules: &weir_engine::Stream, progress: &Progress) -> StreamInfo {
    StreamInfo {
        name: definition.name().into(),
        sql: definition.shown_sql.clone(),
        columns: wire::columns(definition.columns()),
        partitions: progress.timeline.partitions().count() as u32,
        accepted: progress.accepted,
        rejected: progress.rejected,
        watermark: wire::time(progress.timeline.watermark()),
        has_idle_timeout: rules.options().has_timeout(),
        finished: progress.timeline.is_finished(),
        delay: progress.timeline.delay(),
        has_connector: rules.options().kafka.is_some(),
        ..StreamInfo::default()
    }
}

/// It has no `lag` until it begins to read.
pub(crate) fn source_detail(
    topic: &str,
    has_ended: bool,
    trouble: Option<String>,
    lag: Option<u64>,
    lost: u64,
) -> String {
    let doing = match (trouble, lag) {
        _ if has_ended => format!("has read the topic {topic}"),
        (Some(trouble), _) => format!("keeps trying: {trouble}"),
        (None, None) => format!("reads the topic {topic} once it has a query"),
        (None, Some(lag)) => format!("reads the topic {topic}, {lag} behind its end"),
    };
    if lost > 0 { format!("{doing}; Kafka deleted {lost} offsets before they were read") } else { doing }
}

pub(crate) fn sink_detail(undelivered: u64, trouble: Option<&String>) -> String {
    match trouble {
        Some(trouble) => format!("keeps trying, with {undelivered} results for its sink: {trouble}"),
        None => format!("has {undelivered} results left for its sink"),
    }
}

pub(crate) async fn queries(namespace: &Namespace, name: Option<&str>, settles: bool) -> Result<Vec<QueryInfo>> {
    let queries =
        name.map_or_else(|| Ok(namespace.queries()), |name| namespace.query(name).map(|query| vec![query]))?;
    if settles {
        let _ = tokio::time::timeout(PATIENCE, join_all(queries.iter().map(|query| namespace.settle(query)))).await;
    }
    Ok(queries.iter().map(|each| query(namespace, each)).collect())
}

pub(crate) fn query(namespace: &Namespace, query: &Query) -> QueryInfo {
    let progress = query.progress();
    let (end, trouble) = (query.results().end(), query.sink.as_ref().and_then(|sink| sink.link.trouble()));
    let source = |name: &String| {
        let stream = namespace.stream(name).ok()?;
        let trouble = stream.source.as_ref().and_then(|source| source.link.trouble());
        Some(Source { name: name.clone(), progress: stream.progress(), trouble })
    };
    let (state, detail) = match end {
        Some(End::Faulted(fault)) => (QueryState::Faulted, fault),
        None if let Activity::Suspended(why) = &progress.activity => {
            (QueryState::Suspended, format!("{why}; it resumes when there is room"))
        }
        _ if trouble.is_some() => (QueryState::Running, sink_detail(query.undelivered(), trouble.as_ref())),
        None if progress.activity == Activity::Recovering => {
            (QueryState::Running, "replays the log after its last checkpoint".into())
        }
        None if let Some(failure) = query.ledger.failure() => {
            (QueryState::Running, format!("waits for the disk: {failure}"))
        }
        None => {
            let sources: Vec<Source> = query.streams.iter().filter_map(source).collect();
            (QueryState::Running, waiting_for(&sources, progress.next_close, progress.note.rows))
        }
        Some(_) if let count @ 1.. = query.undelivered() => (QueryState::Running, sink_detail(count, None)),
        Some(_) => (QueryState::Finished, String::new()),
    };
    QueryInfo {
        streams: query.streams.clone(),
        state: state.into(),
        detail,
        rows: progress.note.rows,
        late: progress.note.late,
        failed: progress.note.failed,
        watermark: wire::time(progress.watermark()),
        next_close: progress.next_close,
        first_dropped: progress.note.first_dropped,
        earliest_offset: query.readable(Channel::Rows).earliest(),
        next_offset: query.results().head().offset,
        missing_delay: progress.note.missing_delay,
        connector_fails: trouble.is_some(),
        ..query_info(&query.definition)
    }
}

/// Without any progress.
pub(crate) fn query_info(definition: &Definition) -> QueryInfo {
    let (name, sql, columns) =
        (definition.name().into(), definition.shown_sql.clone(), wire::columns(definition.columns()));
    QueryInfo { name, sql, columns, ..QueryInfo::default() }
}

pub(crate) fn state_name(state: QueryState) -> String {
    state.as_str_name().trim_start_matches("QUERY_STATE_").to_lowercase()
}

/// The answer to "why is there no output?", for a query that has given `rows`.
pub(crate) fn waiting_for(sources: &[Source], next_close: Option<Time>, rows: u64) -> String {
    let slowest = sources.iter().min_by_key(|source| source.progress.timeline.watermark());
    let Some(Source { name, progress: Progress { accepted, rejected, timeline }, trouble }) = slowest else {
        return String::new();
    };
    let partition = timeline.slowest();
    let place =
        if timeline.partitions().count() > 1 { format!("partition {partition} of {name}") } else { name.clone() };
    match next_close {
        _ if let Some(trouble) = trouble => format!("waits for {name}: {trouble}"),
        None if *accepted == 0 && *rejected > 0 => {
            format!("waits for a good row in {name}, which has rejected all so far")
        }
        None if *accepted == 0 => format!("waits for a first row in {name}"),
        None if rows == 0 => "waits for rows that pass its filter".into(),
        None => "waits for more rows".into(),
        Some(_) if timeline.is_held(partition) => format!("waits for the backfill of {place} to end"),
        Some(_) if timeline.watermark() == NO_WATERMARK => format!("waits for a first row in {place}"),
        Some(close) => format!("waits for a row in {place} at {} or later", show_time(close + timeline.delay())),
    }
}
