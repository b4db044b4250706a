//! The status of streams and queries as the API shows it, whichever backend it comes from.

use weir_proto::v1::{QueryInfo, QueryState, StreamInfo};

use super::{waiting, wire};
use crate::backend::{Phase, QueryStatus, SinkStatus, SourceStatus, StreamStatus};

pub(super) fn stream_info(status: &StreamStatus) -> StreamInfo {
    let StreamStatus { definition, watermarks, last_error, source, .. } = status;
    StreamInfo {
        name: definition.name().into(),
        sql: definition.shown_sql.clone(),
        columns: wire::columns(definition.columns()),
        partitions: watermarks.partitions().count() as u32,
        accepted: status.accepted,
        rejected: status.rejected,
        watermark: wire::time(watermarks.watermark()),
        has_idle_timeout: status.stream.options().has_timeout(),
        finished: watermarks.is_finished(),
        delay: watermarks.delay(),
        has_connector: source.is_some(),
        connector_fails: source.is_some() && last_error.is_some() && !definition.amendments.is_paused,
        far_ahead_rows: waiting::far_ahead_rows(status),
        paused: definition.amendments.is_paused,
        detail: match (source, last_error) {
            _ if definition.amendments.is_paused => "is paused; RESUME STREAM lets it go on".into(),
            (Some(source), _) => source_detail(source, last_error.as_ref()),
            (None, Some(error)) => format!("keeps trying: {error}"),
            (None, None) => String::new(),
        },
    }
}

fn source_detail(source: &SourceStatus, last_error: Option<&String>) -> String {
    let topic = source.connector.topic();
    let mut parts = vec![match last_error {
        _ if source.has_ended => format!("has read the topic {topic}"),
        Some(error) => format!("keeps trying: {error}"),
        None if !source.is_reading => format!("reads the topic {topic} once it has a query"),
        None => format!("reads the topic {topic}, {} behind its end", source.lags.iter().sum::<u64>()),
    }];
    if source.lost > 0 {
        parts.push(format!("{} deleted {} offsets before they were read", source.connector.system(), source.lost));
    }
    parts.extend(source.warning.clone());
    parts.join("; ")
}

pub(super) fn query_info(status: &QueryStatus) -> QueryInfo {
    let QueryStatus { definition, counts, .. } = status;
    let (state, detail) = state_and_detail(status);
    QueryInfo {
        name: definition.name().into(),
        sql: definition.shown_sql.clone(),
        columns: wire::columns(definition.columns()),
        streams: status.streams.iter().map(|stream| stream.definition.name().into()).collect(),
        state: state.into(),
        detail,
        rows: counts.rows,
        late: counts.late,
        failed: counts.failed,
        first_dropped: counts.first_dropped.clone(),
        missing_delay: counts.missing_delay,
        watermark: wire::time(status.watermark),
        next_close: status.next_close,
        earliest_offset: status.earliest_offset,
        next_offset: status.next_offset,
        connector_fails: status.sinks.iter().any(|sink| sink.last_error.is_some()),
        paused: status.phase == Phase::Paused,
        is_behind: status.is_behind,
    }
}

fn state_and_detail(status: &QueryStatus) -> (QueryState, String) {
    let active_sinks = || status.sinks.iter().filter(|sink| !sink.definition.is_paused_sink());
    let failing = active_sinks().find_map(|sink| Some((sink, sink.last_error.as_ref()?)));
    let running = match (&status.phase, failing) {
        (Phase::Faulted(fault), _) => return (QueryState::Faulted, fault.clone()),
        (Phase::Suspended(cause), _) => {
            return (QueryState::Suspended, format!("{cause}; it resumes when there is room"));
        }
        (Phase::Paused, _) => return (QueryState::Suspended, "is paused; RESUME QUERY lets it go on".into()),
        _ if let Some(left) = status.left_to_replay => {
            format!("is being altered; the new SQL has {left} rows left to replay")
        }
        (_, Some((sink, error))) => {
            format!("keeps trying, with {} results for {}: {error}", sink.undelivered, sink_title(sink))
        }
        (Phase::Recovering, _) => "replays the log after its last checkpoint".into(),
        (Phase::WaitingForDisk(cause), _) => format!("waits for the disk: {cause}"),
        (Phase::Running, _) => waiting::detail(status),
        (Phase::Ended, _) => match active_sinks().find(|sink| sink.undelivered > 0) {
            Some(sink) => format!("has {} results left for {}", sink.undelivered, sink_title(sink)),
            None => return (QueryState::Finished, String::new()),
        },
    };
    (QueryState::Running, running)
}

fn sink_title(sink: &SinkStatus) -> String {
    if sink.definition.query().is_some() { "its sink".into() } else { format!("the {}", sink.definition.title()) }
}

/// Returns the state of a query as tables and metrics name it. The API counts a paused query as suspended.
pub(super) fn state_of(query: &QueryInfo) -> String {
    if query.paused { "paused".into() } else { state_name(query.state()) }
}

pub(crate) fn state_name(state: QueryState) -> String {
    state.as_str_name().trim_start_matches("QUERY_STATE_").to_lowercase()
}
