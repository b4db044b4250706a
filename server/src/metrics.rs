//! The figures for Prometheus. They are read afresh for each scrape, so what was dropped leaves no series behind.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, UNIX_EPOCH},
};

use futures::future::join_all;
use prometheus::{Counter, Gauge, Opts, Registry, Result, TextEncoder};
use weir_proto::v1::{QueryInfo, QueryState, StreamInfo};

use crate::{
    Service, meters::Meters, namespace::Namespace, persistence::Persistence, query::Query, report, space::Space,
    stream::Stream,
};

/// A scrape goes without the size of a query that is busy for this long.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct StreamFigures {
    pub(crate) info: StreamInfo,
    pub(crate) received_bytes: u64,
    /// For each of Kafka's partitions.
    pub(crate) lags: Vec<u64>,
}

pub(crate) struct QueryFigures {
    pub(crate) info: QueryInfo,
    pub(crate) input_rows: u64,
    pub(crate) backlog: Option<u64>,
    pub(crate) state_bytes: Option<u64>,
    /// If it has a sink.
    pub(crate) undelivered: Option<u64>,
    pub(crate) meters: Arc<Meters>,
}

pub(crate) async fn scrape(service: &Service) -> Result<String> {
    let registry = Registry::new();
    let series = Series { registry: &registry, labels: HashMap::new() };
    let (streams, queries) = match &service.shared {
        Space::Local(namespace) => figures(namespace).await,
        Space::Cluster(cluster) => {
            let (slots, shuffled_bytes) = cluster.load();
            series.add("weir_cluster_slots", "The slots that this node runs.", slots as f64)?;
            series.add(
                "weir_cluster_shuffled_bytes_total",
                "What the slots have sent each other.",
                shuffled_bytes as f64,
            )?;
            cluster.figures()
        }
    };
    streams.into_iter().try_for_each(|stream| of_stream(&series, stream))?;
    queries.into_iter().try_for_each(|query| of_query(&series, query))?;
    service.shared.resources().persistence.iter().try_for_each(|persistence| of_checkpoints(&series, persistence))?;

    let cpu = cpu_time::ProcessTime::try_now().ok().map(|time| time.as_duration().as_secs_f64());
    series.add("process_cpu_seconds_total", "User and system CPU time.", cpu)?;
    let memory = memory_stats::memory_stats().map(|memory| memory.physical_mem as f64);
    series.add("process_resident_memory_bytes", "Resident memory.", memory)?;
    let started = service.started.duration_since(UNIX_EPOCH).ok().map(|since| since.as_secs_f64());
    series.add("process_start_time_seconds", "When the server started.", started)?;
    TextEncoder::new().encode_to_string(&registry.gather())
}

async fn figures(namespace: &Namespace) -> (Vec<StreamFigures>, Vec<QueryFigures>) {
    let stream = |stream: &Arc<Stream>| StreamFigures {
        info: report::stream(stream),
        received_bytes: stream.received_bytes.load(Relaxed),
        lags: stream.source.as_ref().map(|source| source.lags(stream)).unwrap_or_default(),
    };
    let query = |query: Arc<Query>| async move {
        let state_bytes = tokio::time::timeout(PATIENCE, query.state_bytes()).await.ok();
        let (info, (input_rows, backlog)) = (report::query(namespace, &query), query.input_rows());
        let (undelivered, meters) = (query.sink.as_ref().map(|sink| sink.undelivered()), Arc::clone(&query.meters));
        QueryFigures { info, input_rows, backlog: Some(backlog), state_bytes, undelivered, meters }
    };
    let streams = namespace.streams().iter().map(stream).collect();
    (streams, join_all(namespace.queries().into_iter().map(query)).await)
}

fn of_stream(all: &Series, StreamFigures { info, received_bytes, lags }: StreamFigures) -> Result<()> {
    let series = all.with("stream", &info.name);
    series.add("weir_stream_rows_total", "Rows accepted.", info.accepted as f64)?;
    series.add("weir_stream_rejected_rows_total", "Rows that could not be read.", info.rejected as f64)?;
    series.add("weir_stream_received_bytes_total", "Bytes of input.", received_bytes as f64)?;
    series.add("weir_stream_watermark_timestamp_seconds", "The stream's watermark.", info.watermark.map(seconds))?;
    for (partition, lag) in lags.into_iter().enumerate() {
        series.with("partition", &partition.to_string()).add(
            "weir_kafka_lag_records",
            "Offsets yet to be read.",
            lag as f64,
        )?;
    }
    if info.has_connector { of_connector(all, &info.name, info.connector_fails) } else { Ok(()) }
}

fn of_connector(all: &Series, name: &str, fails: bool) -> Result<()> {
    all.with("name", name).add("weir_connector_up", "0 while it keeps trying.", f64::from(!fails))
}

fn of_query(all: &Series, figures: QueryFigures) -> Result<()> {
    let QueryFigures { info, input_rows, backlog, state_bytes, undelivered, meters } = figures;
    let series = all.with("query", &info.name);
    series.add("weir_query_input_rows_total", "Rows of its sources that it has processed.", input_rows as f64)?;
    series.add(
        "weir_query_backlog_rows",
        "Rows of its sources that it has yet to process.",
        backlog.map(|rows| rows as f64),
    )?;
    series.add("weir_query_rows_total", "Result rows.", info.rows as f64)?;
    series.add("weir_query_late_rows_total", "Rows that came after their window had closed.", info.late as f64)?;
    series.add("weir_query_failed_rows_total", "Rows and groups that it could not compute.", info.failed as f64)?;
    series.add(
        "weir_query_watermark_timestamp_seconds",
        "The least watermark of its sources.",
        info.watermark.map(seconds),
    )?;
    series.add("weir_query_state_bytes", "The memory of its state.", state_bytes.map(|bytes| bytes as f64))?;
    for state in [QueryState::Running, QueryState::Finished, QueryState::Faulted, QueryState::Suspended] {
        let series = series.with("status", &report::state_name(state));
        series.add("weir_query_status", "1 for the status that it has.", f64::from(state == info.state()))?;
    }

    let offsets = meters.subscriber_offsets();
    let lag = offsets.iter().min().map_or(0, |&slowest| info.next_offset.saturating_sub(slowest));
    series.add("weir_query_subscribers", "Open subscriptions.", offsets.len() as f64)?;
    series.add("weir_query_subscriber_lag_rows", "Results that its slowest subscriber has yet to get.", lag as f64)?;
    series.add("weir_query_sent_bytes_total", "Bytes of results sent.", meters.sent_bytes.load(Relaxed) as f64)?;
    if let Some(undelivered) = undelivered {
        series.add("weir_query_sink_lag_rows", "Results that its sink has yet to deliver.", undelivered as f64)?;
        of_connector(all, &info.name, info.connector_fails)?;
    }
    all.registry.register(Box::new(meters.latency.clone()))
}

fn of_checkpoints(series: &Series, persistence: &Persistence) -> Result<()> {
    let last = persistence.checkpoints.borrow().last().cloned();
    series.add("weir_checkpoints_total", "Checkpoints taken.", last.as_ref().map_or(0, |last| last.number) as f64)?;
    let Some(last) = last else { return Ok(()) };
    series.add("weir_checkpoint_written_bytes", "What the last checkpoint wrote.", last.written_bytes as f64)?;
    series.add("weir_checkpoint_size_bytes", "All that a recovery from it would load.", last.total_bytes as f64)?;
    series.add(
        "weir_checkpoint_duration_seconds",
        "How long it took.",
        last.micros.map(|micros| seconds(micros as i64)),
    )?;
    series.add("weir_checkpoint_timestamp_seconds", "When it was taken.", seconds(last.taken_at))
}

fn seconds(micros: i64) -> f64 {
    micros as f64 / 1e6
}

/// Series that share some labels.
struct Series<'a> {
    registry: &'a Registry,
    labels: HashMap<String, String>,
}

impl Series<'_> {
    fn with(&self, label: &str, value: &str) -> Self {
        let labels = self.labels.clone().into_iter().chain([(label.into(), value.into())]).collect();
        Self { labels, ..*self }
    }

    /// It is a counter if its name says so.
    fn add(&self, name: &str, help: &str, value: impl Into<Option<f64>>) -> Result<()> {
        let Some(value) = value.into() else { return Ok(()) };
        let options = Opts::new(name, help).const_labels(self.labels.clone());
        if name.ends_with("_total") {
            self.registry.register(Box::new(Counter::with_opts(options).inspect(|counter| counter.inc_by(value))?))
        } else {
            self.registry.register(Box::new(Gauge::with_opts(options).inspect(|gauge| gauge.set(value))?))
        }
    }
}
