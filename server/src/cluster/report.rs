//! The progress of a cluster's streams, queries, nodes and tasks, added up from the statuses.

use std::sync::Arc;

use tokio::time::timeout;
use weir_engine::{END_OF_TIME, NO_WATERMARK, PartitionTime, Time, WatermarkGenerator};
use weir_proto::v1::{QueryInfo, QueryState, StreamInfo};

use super::{Cluster, board::View, definitions::Member, group, stored};
use crate::{
    error::Result,
    metrics::{QueryFigures, StreamFigures},
    query::DESCRIBED_DROPS,
    report::{self, PATIENCE},
    show::{NodeInfo, TaskInfo},
    storage::Channel,
    stream::Progress,
    waiting::{Source, Waiting},
    wire,
};

/// Gives `timeline` the watermark of each partition that has one.
pub(super) fn show_watermarks(timeline: &mut WatermarkGenerator, watermarks: impl Iterator<Item = Option<Time>>) {
    let time = |watermark: Option<Time>| {
        let watermark = watermark.unwrap_or(NO_WATERMARK);
        PartitionTime { rows: 0, watermark, unheld: watermark, is_idle: false }
    };
    timeline.rewind(timeline.watermark(), &watermarks.map(time).collect::<Vec<_>>());
    timeline.advance(NO_WATERMARK);
}

impl View {
    fn feeds(&self, stream: &Member) -> impl Iterator<Item = &stored::Feed> {
        (0..stream.partitions()).filter_map(|partition| self.feed(stream, partition))
    }

    fn tasks(&self, query: &Member) -> impl Iterator<Item = &stored::Task> {
        query.tasks().filter_map(|task| self.task(task))
    }

    fn source(&self, stream: &Member) -> Option<Source> {
        let (mut timeline, feeds) = (stream.rules()?.watermark_generator(), || self.feeds(stream));
        show_watermarks(
            &mut timeline,
            (0..stream.partitions()).map(|partition| Some(self.feed(stream, partition)?.watermark)),
        );
        feeds().filter(|feed| feed.is_held()).for_each(|feed| timeline.hold(feed.id.partition as usize, None));
        let (accepted, rejected) =
            (feeds().map(|feed| feed.note.rows).sum(), feeds().map(|feed| feed.note.rejected).sum());
        let surveyed = || self.surveys.get(&stream.entry.id)?.findings().trouble;
        let trouble = self.trouble.clone().or_else(surveyed).or_else(|| feeds().find_map(|feed| feed.trouble.clone()));
        let far_ahead =
            feeds().filter_map(|feed| Some((feed.id.partition as usize, feed.far_ahead_row.clone()?))).collect();
        Some(Source {
            name: stream.name().into(),
            progress: Progress { accepted, rejected, timeline, far_ahead },
            trouble,
            skips_idle_partitions: stream.rules()?.options().partition_idle_timeout.is_some(),
        })
    }

    /// How many offsets of each partition a stream from Kafka has yet to read.
    fn lags(&self, stream: &Member) -> Vec<u64> {
        let ends =
            stream.kafka().and_then(|_| self.surveys.get(&stream.entry.id)?.findings().ends).map(|(ends, _)| ends);
        ends.into_iter()
            .flatten()
            .zip(self.feeds(stream))
            .map(|(end, feed)| (end - feed.offset).max(0) as u64)
            .collect()
    }

    fn stream(&self, stream: &Member) -> Option<StreamInfo> {
        let Source { progress, trouble, .. } = self.source(stream)?;
        let detail = match stream.kafka() {
            Some(kafka) => {
                let lag = self.definitions.is_wanted(stream).then(|| self.lags(stream).iter().sum());
                let (has_ended, lost) =
                    (progress.timeline.is_finished(), self.feeds(stream).map(|feed| feed.note.lost).sum());
                report::source_detail(&kafka.topic.name, has_ended, trouble.clone(), lag, lost)
            }
            None => trouble.as_ref().map(|trouble| format!("keeps trying: {trouble}")).unwrap_or_default(),
        };
        let connector_fails = trouble.is_some() && stream.kafka().is_some();
        Some(StreamInfo {
            detail,
            connector_fails,
            ..report::stream_info(&stream.definition, stream.rules()?, &progress)
        })
    }

    /// How many results the sink of `query` has yet to deliver.
    pub(super) fn undelivered(&self, query: &Member) -> u64 {
        let log =
            self.log(query, query.entry.id).filter(|_| query.plan().is_some_and(|plan| plan.options().sink.is_some()));
        log.map_or(0, |log| log.head.rows.saturating_sub(log.delivered))
    }

    fn query(&self, query: &Member) -> QueryInfo {
        let (log, tasks) = (self.log(query, query.entry.id).cloned().unwrap_or_default(), || self.tasks(query));
        let mut sources: Vec<Source> = query.upstream().into_iter().filter_map(|member| self.source(member)).collect();
        sources.sort_by(|a, b| a.name.cmp(&b.name));
        let (rows, next_close) = (log.head.rows - log.first.rows, tasks().filter_map(|task| task.next_close).min());
        let late: u64 = tasks().map(|task| task.note.late).sum();
        let failed: u64 = tasks().map(|task| task.note.failed).sum();
        let (state, detail) = match (self.fault(query), &log.trouble, self.undelivered(query)) {
            (Some(fault), ..) => (QueryState::Faulted, fault),
            (_, Some(trouble), count) => (QueryState::Running, report::sink_detail(count, Some(trouble))),
            _ if log.head.watermark != END_OF_TIME => {
                let waiting = Waiting {
                    definition: &query.definition,
                    sources: &sources,
                    next_close,
                    has_read: tasks().any(|task| task.input_rows > 0),
                    results: rows,
                    late,
                    failed,
                };
                (QueryState::Running, waiting.detail())
            }
            (.., 0) => (QueryState::Finished, String::new()),
            (.., count) => (QueryState::Running, report::sink_detail(count, None)),
        };
        let first_stages = query.tasks().filter(|(id, _)| (id.fragment as usize) < query.sources.len());
        let watermark = first_stages.map(|task| self.task(task).map_or(NO_WATERMARK, |task| task.watermark)).min();
        QueryInfo {
            streams: sources.iter().map(|source| source.name.clone()).collect(),
            state: state.into(),
            detail,
            rows,
            late,
            failed,
            watermark: watermark.and_then(wire::time),
            next_close,
            first_dropped: tasks()
                .flat_map(|task| task.note.first_dropped.clone())
                .take(2 * DESCRIBED_DROPS as usize)
                .collect(),
            earliest_offset: self.logs.readable(query, Channel::Rows).map_or(0, |readable| readable.earliest()),
            next_offset: log.head.rows,
            missing_delay: tasks().map(|task| task.note.missing_delay).max().unwrap_or(0),
            connector_fails: log.trouble.is_some(),
            ..report::query_info(&query.definition)
        }
    }
}

impl Cluster {
    /// Without Kafka, the last one, which tells of that.
    async fn best_view(&self) -> View {
        timeout(PATIENCE, self.fresh()).await.ok().and_then(Result::ok).unwrap_or_else(|| self.board.view())
    }

    /// All, by name, or the one with `name`.
    pub(crate) async fn streams(&self, name: Option<&str>) -> Result<Vec<StreamInfo>> {
        let view = self.best_view().await;
        let mut streams: Vec<_> = match name {
            Some(name) => vec![view.definitions.stream(name)?],
            None => view.definitions.streams().collect(),
        };
        streams.sort_by_key(|stream| stream.name().to_lowercase());
        Ok(streams.into_iter().filter_map(|stream| view.stream(stream)).collect())
    }

    pub(crate) async fn queries(&self, name: Option<&str>, settles: bool) -> Result<Vec<QueryInfo>> {
        let definitions = self.best_view().await.definitions;
        let queries: Vec<&Member> = match name {
            Some(name) => vec![definitions.query(name)?],
            None => definitions.queries().map(Arc::as_ref).collect(),
        };
        let is_behind = settles && !matches!(timeout(PATIENCE, self.settle(&queries)).await, Ok(Ok(_)));
        let view = self.board.view();
        Ok(queries.into_iter().map(|query| QueryInfo { is_behind, ..view.query(query) }).collect())
    }

    pub(crate) async fn nodes(&self) -> Vec<NodeInfo> {
        let view = self.best_view().await;
        let mut nodes =
            if view.trouble.is_some() { Vec::new() } else { self.ask(group::nodes).await.unwrap_or_default() };
        // It may be joining, or be cut off from Kafka.
        if nodes.iter().all(|(name, _)| *name != self.kafka.node) {
            nodes.push((self.kafka.node.clone(), String::new()));
        }
        let info = |(name, host): (String, String)| {
            let statuses = || view.statuses.iter().filter(|status| status.node == name);
            let (slots, tasks) = (statuses().count() as u64, statuses().map(|status| status.tasks.len() as u64).sum());
            NodeInfo { is_this: name == self.kafka.node, name, host, slots, tasks }
        };
        nodes.into_iter().map(info).collect()
    }

    pub(crate) async fn tasks(&self) -> Vec<TaskInfo> {
        let view = self.best_view().await;
        let info = |query: &Member, (id, slot): (stored::TaskId, usize)| {
            let task = view.task((id, slot));
            TaskInfo {
                query: query.name().into(),
                stage: u64::from(id.fragment) + 1,
                partition: id.partition.into(),
                slot: slot as u64,
                node: task.map(|_| view.statuses[slot].node.clone()),
                watermark: task.and_then(|task| wire::time(task.watermark)),
                state_bytes: task.map_or(0, |task| task.state_bytes),
                detail: task.and_then(|task| task.fault.clone()).unwrap_or_default(),
            }
        };
        view.definitions.queries().flat_map(|query| query.tasks().map(|task| info(query, task))).collect()
    }

    pub(crate) fn figures(&self) -> (Vec<StreamFigures>, Vec<QueryFigures>) {
        let view = self.board.view();
        let stream = |stream: &Arc<Member>| {
            let received_bytes = view.feeds(stream).map(|feed| feed.received_bytes).sum();
            Some(StreamFigures { info: view.stream(stream)?, received_bytes, lags: view.lags(stream) })
        };
        let query = |query: &Arc<Member>| QueryFigures {
            info: view.query(query),
            input_rows: view.tasks(query).map(|task| task.input_rows).sum(),
            backlog: None,
            state_bytes: Some(view.tasks(query).map(|task| task.state_bytes).sum()),
            undelivered: query.plan().and_then(|plan| plan.options().sink.as_ref()).map(|_| view.undelivered(query)),
            meters: Arc::clone(&query.meters),
        };
        (view.definitions.streams().filter_map(stream).collect(), view.definitions.queries().map(query).collect())
    }

    /// How many slots this node runs, and how many bytes all slots have sent each other.
    pub(crate) fn load(&self) -> (usize, u64) {
        let statuses = self.board.view().statuses;
        let own = statuses.iter().filter(|status| status.node == self.kafka.node).count();
        (own, statuses.iter().flat_map(|status| status.sent_bytes.values()).sum())
    }
}
