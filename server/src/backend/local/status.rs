//! The status of a single server's streams and queries.

use std::sync::Arc;

use super::entry::{Entry, Snapshot};
use crate::{
    backend::{QueryStatus, SinkStatus, StreamStatus},
    storage::Channel,
};

pub(super) fn of_stream(entry: &Arc<Entry>) -> Option<StreamStatus> {
    Some(entry.state.stream()?.status())
}

pub(super) fn of_query(snapshot: &Snapshot, entry: &Arc<Entry>) -> Option<QueryStatus> {
    let Some(query) = entry.state.query() else { return QueryStatus::of_unplannable(&entry.definition, &entry.meters) };
    // A query that has ended shows its last counts, so they are read after its phase.
    let phase = query.phase();
    let progress = query.progress();
    Some(QueryStatus {
        definition: Arc::clone(&entry.definition),
        streams: entry.upstream_streams().into_iter().filter_map(of_stream).collect(),
        phase,
        watermark: progress.watermark(),
        next_close: progress.next_close,
        has_read: progress
            .state
            .positions
            .iter()
            .zip(&progress.planned.starts)
            .any(|(at, start)| at.offset > start.offset),
        counts: progress.state,
        earliest_offset: entry.state.versions(Channel::Rows)?.earliest(),
        next_offset: query.results().head().offset,
        sinks: snapshot.definitions.sinks_of(entry.id).filter_map(of_sink).collect(),
        left_to_replay: *query.left_to_replay.lock(),
        operators: Vec::new(),
        is_behind: false,
        input_rows: progress.input_rows,
        backlog: Some(query.backlog()),
        state_bytes: None,
        meters: Arc::clone(&entry.meters),
    })
}

fn of_sink(entry: &Arc<Entry>) -> Option<SinkStatus> {
    let delivery = entry.state.delivery()?;
    Some(SinkStatus {
        definition: Arc::clone(&entry.definition),
        offset: delivery.offset().offset,
        undelivered: delivery.undelivered(),
        last_error: delivery.health.last_error().filter(|_| !delivery.is_paused()),
    })
}
