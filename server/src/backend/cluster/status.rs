//! The status of a cluster's streams, queries, nodes and tasks, added up from the statuses of its slots.

use std::{sync::Arc, time::Duration};

use weir_engine::{END_OF_TIME, NO_WATERMARK, OperatorMetrics};

use super::{
    definitions::Entry,
    format::TaskId,
    view::{View, set_watermarks},
};
use crate::{
    backend::{Figures, NodeStatus, Phase, QueryStatus, SourceStatus, StreamStatus, TaskStatus, status::lags},
    runtime::DESCRIBED_DROPS,
    storage::{Channel, format::WriterState},
};

impl View {
    pub(super) fn stream_status(&self, entry: &Arc<Entry>) -> Option<StreamStatus> {
        let stream = entry.stream()?;
        let splits = || self.splits(entry);
        let mut watermarks = stream.watermark_generator();
        let each = (0..entry.partitions()).map(|partition| Some(self.split(entry, partition)?.watermark));
        set_watermarks(&mut watermarks, each);
        for split in splits().filter(|split| !split.backfills.is_empty()) {
            watermarks.hold(split.id.partition as usize, None);
        }
        let source = entry.state.source.clone().map(|connector| SourceStatus {
            connector,
            is_reading: self.definitions.is_wanted(entry.id),
            has_ended: watermarks.is_finished(),
            lags: self.ends(entry).map_or(Vec::new(), |ends| lags(&ends.committed, splits().map(|split| split.offset))),
            lost: splits().map(|split| split.writer.lost).sum(),
            warning: None,
        });
        let poll_error = || self.polls.get(&entry.id)?.lock().clone().err();
        let read_error = || splits().find_map(|split| split.last_error.clone());
        let far_ahead = splits().filter_map(|split| Some((split.id.partition as usize, split.far_ahead_row.clone()?)));
        Some(StreamStatus {
            definition: Arc::clone(&entry.definition),
            stream: Arc::clone(stream),
            accepted: splits().map(|split| split.writer.rows).sum(),
            retained: None,
            rejected: splits().map(|split| split.writer.rejected).sum(),
            received_bytes: splits().map(|split| split.received_bytes).sum(),
            watermarks,
            far_ahead_rows: far_ahead.collect(),
            last_error: self.last_error.clone().or_else(poll_error).or_else(read_error),
            source,
        })
    }

    /// Returns the counts of the late and the failed rows of `query`, under all its plans.
    pub(super) fn counts(&self, query: &Entry) -> WriterState {
        let of_tasks = || query.tasks().filter_map(|task| Some(&self.task(task)?.counts));
        let all = || [&query.state.stored.earlier_counts].into_iter().chain(of_tasks());
        let described = all().flat_map(|counts| counts.first_dropped.clone());
        WriterState {
            late: all().map(|counts| counts.late).sum(),
            failed: all().map(|counts| counts.failed).sum(),
            first_dropped: described.take(2 * DESCRIBED_DROPS as usize).collect(),
            missing_delay: all().map(|counts| counts.missing_delay).max().unwrap_or(0),
            ..WriterState::default()
        }
    }

    /// Adds up the figures of each operator of `query` over its tasks.
    fn operators(&self, query: &Entry) -> Vec<OperatorMetrics> {
        let mut all = Vec::new();
        for (index, fragment) in query.state.plan.iter().flat_map(|plan| &plan.fragments).enumerate() {
            let mut operators =
                fragment.start(&weir_engine::StateContext::default()).map_or(Vec::new(), |pipeline| pipeline.metrics());
            operators.iter_mut().for_each(|operator| operator.state_bytes = 0);
            let tasks =
                query.tasks().filter(|(id, _)| id.fragment as usize == index).filter_map(|task| self.task(task));
            for task in tasks {
                for (operator, &[rows_in, rows_out, micros, bytes]) in
                    operators.iter_mut().zip(task.operator_figures.as_chunks().0)
                {
                    operator.rows_in += rows_in;
                    operator.rows_out += rows_out;
                    operator.cpu_time += Duration::from_micros(micros);
                    operator.state_bytes += bytes as usize;
                }
            }
            all.extend(operators);
        }
        all
    }

    pub(super) fn query_status(&self, query: &Arc<Entry>) -> QueryStatus {
        if let Some(status) = QueryStatus::of_unplannable(&query.definition, &query.meters) {
            return status;
        }
        let log = self.log(query, query.id).cloned().unwrap_or_default();
        let tasks = || query.tasks().filter_map(|task| self.task(task));
        let counts = WriterState { rows: log.end.rows - log.first.rows, ..self.counts(query) };
        let source_tasks = query.tasks().filter(|(id, _)| (id.fragment as usize) < query.sources.len());
        let watermark = source_tasks.map(|task| self.task(task).map_or(NO_WATERMARK, |task| task.watermark)).min();
        QueryStatus {
            definition: Arc::clone(&query.definition),
            streams: query.upstream_streams().into_iter().filter_map(|stream| self.stream_status(stream)).collect(),
            phase: match self.fault(query) {
                Some(fault) => Phase::Faulted(fault),
                None if log.end.watermark == END_OF_TIME => Phase::Ended,
                None if query.is_paused() => Phase::Paused,
                None => Phase::Running,
            },
            counts,
            watermark: watermark.unwrap_or(NO_WATERMARK),
            next_close: tasks().filter_map(|task| task.next_close).min(),
            has_read: tasks().any(|task| task.input_rows > 0),
            earliest_offset: self.logs.versions(query, Channel::Rows).map_or(0, |versions| versions.earliest()),
            next_offset: log.end.rows,
            sinks: self.definitions.sinks_of(query.id).filter_map(|sink| self.sink_status(sink)).collect(),
            left_to_replay: self.left_to_replay(query),
            operators: Vec::new(),
            is_behind: false,
            input_rows: tasks().map(|task| task.input_rows).sum(),
            backlog: None,
            state_bytes: Some(tasks().map(|task| task.state_bytes).sum()),
            meters: Arc::clone(&query.meters),
        }
    }

    pub(super) fn figures(&self, this_node: &str) -> Figures {
        let queries = self.definitions.select_queries(None).unwrap_or_default();
        let with_operators =
            |query: &Arc<Entry>| QueryStatus { operators: self.operators(query), ..self.query_status(query) };
        Figures {
            streams: self.definitions.streams().filter_map(|stream| self.stream_status(stream)).collect(),
            queries: queries.into_iter().map(with_operators).collect(),
            slots: Some(self.statuses.iter().filter(|status| status.node == this_node).count()),
            shuffled_bytes: Some(self.statuses.iter().flat_map(|status| status.sent_bytes.values()).sum()),
        }
    }

    /// `members` has the name and the host of each node in the group.
    pub(super) fn node_statuses(&self, mut members: Vec<(String, String)>, this_node: &str) -> Vec<NodeStatus> {
        // This node may still be joining, or be cut off from Kafka.
        if members.iter().all(|(name, _)| name != this_node) {
            members.push((this_node.into(), String::new()));
        }
        let status = |(name, host): (String, String)| {
            let statuses = || self.statuses.iter().filter(|status| status.node == name);
            let slots = statuses().count() as u64;
            let tasks = statuses().map(|status| status.tasks.len() as u64).sum();
            NodeStatus { is_this: name == this_node, name, host, slots, tasks }
        };
        members.into_iter().map(status).collect()
    }

    pub(super) fn task_statuses(&self) -> Vec<TaskStatus> {
        let status = |query: &Entry, (id, slot): (TaskId, usize)| {
            let task = self.task((id, slot));
            TaskStatus {
                query: query.name().into(),
                stage: u64::from(id.fragment) + 1,
                partition: id.partition.into(),
                slot: slot as u64,
                node: task.map(|_| self.statuses[slot].node.clone()),
                watermark: task.map_or(NO_WATERMARK, |task| task.watermark),
                state_bytes: task.map_or(0, |task| task.state_bytes),
                fault: task.and_then(|task| task.fault.clone()),
            }
        };
        self.definitions.queries().flat_map(|query| query.tasks().map(|task| status(query, task))).collect()
    }
}
