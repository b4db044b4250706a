//! The metrics for Prometheus. They are read afresh for each scrape, so a dropped definition leaves no series behind.

use std::{
    collections::HashMap,
    sync::atomic::Ordering::Relaxed,
    time::{SystemTime, UNIX_EPOCH},
};

use prometheus::{Counter, Gauge, Opts, Registry, Result, TextEncoder};
use weir_engine::{OperatorMetrics, StateContext};

use super::{report, system};
use crate::{
    backend::{Figures, QueryStatus, StreamStatus},
    storage::format::Checkpoint,
};

/// Encodes the metrics as text. A backend without a data folder has no `checkpoints`.
pub(super) fn encode(
    figures: Figures,
    state: &StateContext,
    checkpoints: Option<Vec<Checkpoint>>,
    started: SystemTime,
) -> Result<String> {
    let registry = Registry::new();
    let series = Series { registry: &registry, labels: HashMap::new() };
    series.add("weir_cluster_slots", "The slots that this node runs.", figures.slots.map(|slots| slots as f64))?;
    let shuffled_bytes = figures.shuffled_bytes.map(|bytes| bytes as f64);
    series.add("weir_cluster_shuffled_bytes_total", "What the slots have sent each other.", shuffled_bytes)?;
    figures.streams.iter().try_for_each(|stream| add_stream(&series, stream))?;
    figures.queries.iter().try_for_each(|query| add_query(&series, query))?;
    if let Some(checkpoints) = checkpoints {
        add_checkpoints(&series, checkpoints.last())?;
    }

    series.add("weir_state_memory_bytes", "The state of all queries that is in memory.", state.used_bytes() as f64)?;
    series.add(
        "weir_state_spilled_bytes",
        "The state of all queries that is spilled.",
        state.spilled_bytes() as f64,
    )?;

    let cpu = cpu_time::ProcessTime::try_now().ok().map(|time| time.as_duration().as_secs_f64());
    series.add("process_cpu_seconds_total", "User and system CPU time.", cpu)?;
    let memory = memory_stats::memory_stats().map(|memory| memory.physical_mem as f64);
    series.add("process_resident_memory_bytes", "Resident memory.", memory)?;
    let started = started.duration_since(UNIX_EPOCH).ok().map(|since| since.as_secs_f64());
    series.add("process_start_time_seconds", "When the server started.", started)?;
    TextEncoder::new().encode_to_string(&registry.gather())
}

fn add_stream(all: &Series, status: &StreamStatus) -> Result<()> {
    let info = report::stream_info(status);
    let series = all.with("stream", &info.name);
    series.add("weir_stream_rows_total", "Rows accepted.", info.accepted as f64)?;
    series.add("weir_stream_rejected_rows_total", "Rows that could not be read.", info.rejected as f64)?;
    series.add("weir_stream_received_bytes_total", "Bytes of input.", status.received_bytes as f64)?;
    series.add("weir_stream_watermark_timestamp_seconds", "The stream's watermark.", info.watermark.map(seconds))?;
    for (partition, &lag) in status.source.iter().flat_map(|source| &source.lags).enumerate() {
        series.with("partition", &partition.to_string()).add(
            "weir_kafka_lag_records",
            "Offsets yet to be read.",
            lag as f64,
        )?;
    }
    if info.has_connector { add_connector(all, &info.name, info.connector_fails) } else { Ok(()) }
}

fn add_connector(all: &Series, name: &str, fails: bool) -> Result<()> {
    all.with("name", name).add("weir_connector_up", "0 while it keeps trying.", f64::from(!fails))
}

fn add_query(all: &Series, status: &QueryStatus) -> Result<()> {
    let &QueryStatus { input_rows, backlog, state_bytes, ref meters, .. } = status;
    let info = report::query_info(status);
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
    series.add(
        "weir_query_state_bytes",
        "The size of its state, in memory and spilled.",
        state_bytes.map(|bytes| bytes as f64),
    )?;
    series.add(
        "weir_query_cpu_seconds_total",
        "The CPU time of its operators.",
        system::cpu_seconds(&status.operators),
    )?;
    for state in ["running", "finished", "faulted", "suspended", "paused"] {
        let series = series.with("status", state);
        series.add(
            "weir_query_status",
            "1 for the status that it has.",
            f64::from(state == report::state_of(&info)),
        )?;
    }
    status.operators.iter().try_for_each(|operator| add_operator(&series, operator))?;

    let offsets = meters.subscriber_offsets();
    let lag = offsets.iter().min().map_or(0, |&slowest| info.next_offset.saturating_sub(slowest));
    series.add("weir_query_subscribers", "Open subscriptions.", offsets.len() as f64)?;
    series.add("weir_query_subscriber_lag_rows", "Results that its slowest subscriber has yet to get.", lag as f64)?;
    series.add("weir_query_sent_bytes_total", "Bytes of results sent.", meters.sent_bytes.load(Relaxed) as f64)?;
    let lag = status.sinks.iter().map(|sink| sink.undelivered as f64).reduce(f64::max);
    series.add("weir_query_sink_lag_rows", "Results that its slowest sink has yet to deliver.", lag)?;
    for sink in &status.sinks {
        add_connector(all, sink.definition.name(), sink.last_error.is_some())?;
    }
    all.registry.register(Box::new(meters.latency.clone()))
}

fn add_operator(query: &Series, operator: &OperatorMetrics) -> Result<()> {
    let series = query.with("id", &operator.id).with("operator", &operator.name);
    series.add("weir_operator_input_rows_total", "Rows that it has taken.", operator.rows_in as f64)?;
    series.add("weir_operator_output_rows_total", "Rows that it has emitted.", operator.rows_out as f64)?;
    series.add("weir_operator_cpu_seconds_total", "Its CPU time.", operator.cpu_time.as_secs_f64())?;
    series.add(
        "weir_operator_state_bytes",
        "The size of its state, in memory and spilled.",
        operator.state_bytes as f64,
    )
}

fn add_checkpoints(series: &Series, last: Option<&Checkpoint>) -> Result<()> {
    series.add("weir_checkpoints_total", "Checkpoints taken.", last.map_or(0, |last| last.number) as f64)?;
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

    /// Adds a series if there is a value: a counter if `name` ends in `_total`, and otherwise a gauge.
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
