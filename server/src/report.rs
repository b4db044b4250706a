//! The progress of streams and queries, for the API and for SHOW.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use tokio::time::timeout;
use weir_engine::Definition;
use weir_proto::v1::{QueryInfo, QueryState, StreamInfo};

use crate::{
    error::Result,
    log::End,
    namespace::Namespace,
    query::{Activity, Query},
    storage::Channel,
    stream::{Progress, Stream},
    waiting::{Source, Waiting, far_ahead_rows},
    wire,
};

/// A report waits this long for a query that is behind, and then gives the figures as they are.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);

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
        far_ahead_rows: far_ahead_rows(definition.name(), progress),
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
    let wait_for = |each: Arc<Query>| async move {
        let is_behind = settles && timeout(PATIENCE, namespace.settle(&each)).await.is_err();
        (each, is_behind)
    };
    let settled = join_all(queries.into_iter().map(wait_for)).await;
    Ok(settled.into_iter().map(|(each, is_behind)| QueryInfo { is_behind, ..query(namespace, &each) }).collect())
}

pub(crate) fn query(namespace: &Namespace, query: &Query) -> QueryInfo {
    let progress = query.progress();
    let (end, trouble) = (query.results().end(), query.sink.as_ref().and_then(|sink| sink.link.trouble()));
    let source = |name: &String| {
        let stream = namespace.stream(name).ok()?;
        let trouble = stream.source.as_ref().and_then(|source| source.link.trouble());
        let skips_idle_partitions = stream.options().partition_idle_timeout.is_some();
        Some(Source { name: name.clone(), progress: stream.progress(), trouble, skips_idle_partitions })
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
            let (contents, note) = (namespace.contents(), &progress.note);
            let starts = contents.starts(query.name());
            let waiting = Waiting {
                definition: &query.definition,
                sources: &sources,
                next_close: progress.next_close,
                has_read: note.positions.iter().zip(starts).any(|(at, start)| at.offset > start.offset),
                results: note.rows,
                late: note.late,
                failed: note.failed,
            };
            (QueryState::Running, waiting.detail())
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
