//! The progress of streams and queries, as both backends report it. The service turns this into the API's messages, the
//! tables of SHOW and the metrics.

use std::sync::Arc;

use weir_engine::{Definition, NO_WATERMARK, OperatorMetrics, Time, WatermarkGenerator};

use crate::{connector::Source, runtime::Meters, storage::format::WriterState};

pub(crate) struct StreamStatus {
    pub(crate) definition: Arc<Definition>,
    pub(crate) stream: Arc<weir_engine::Stream>,
    pub(crate) accepted: u64,
    pub(crate) rejected: u64,
    /// How many of the stream's events are retained, if that is known.
    pub(crate) retained: Option<u64>,
    pub(crate) received_bytes: u64,
    pub(crate) watermarks: WatermarkGenerator,
    /// Each partition that has a far-ahead row, with the description of that row.
    pub(crate) far_ahead_rows: Vec<(usize, String)>,
    /// Why the stream cannot get rows now.
    pub(crate) last_error: Option<String>,
    pub(crate) source: Option<SourceStatus>,
}

pub(crate) struct SourceStatus {
    pub(crate) connector: Arc<dyn Source>,
    /// A source is not read until its stream has a query.
    pub(crate) is_reading: bool,
    pub(crate) has_ended: bool,
    /// How many offsets of each partition have yet to be read.
    pub(crate) lags: Vec<u64>,
    /// How many offsets were deleted before they were read.
    pub(crate) lost: u64,
    /// What the decoder had to say of the last batch.
    pub(crate) warning: Option<String>,
}

pub(crate) struct QueryStatus {
    pub(crate) definition: Arc<Definition>,
    /// The streams that the query reads, directly or not, by name.
    pub(crate) streams: Vec<StreamStatus>,
    pub(crate) phase: Phase,
    /// The counts of results, late rows and failed rows.
    pub(crate) counts: WriterState,
    /// The least watermark of the query's sources, as far as it has read them.
    pub(crate) watermark: Time,
    pub(crate) next_close: Option<Time>,
    /// Whether the query has read a row since it was created.
    pub(crate) has_read: bool,
    pub(crate) earliest_offset: u64,
    pub(crate) next_offset: u64,
    pub(crate) sinks: Vec<SinkStatus>,
    /// How many offsets the new plan of an ALTER has yet to replay, while one is under way.
    pub(crate) left_to_replay: Option<u64>,
    /// Whether the report gave up waiting for the query to catch up.
    pub(crate) is_behind: bool,
    pub(crate) input_rows: u64,
    /// How many rows of its sources wait for the query, if that is known.
    pub(crate) backlog: Option<u64>,
    /// The size of the query's state, if it was measured.
    pub(crate) state_bytes: Option<u64>,
    /// The figures of each operator, over all its tasks. Only [`Figures`] have them.
    pub(crate) operators: Vec<OperatorMetrics>,
    pub(crate) meters: Arc<Meters>,
}

impl QueryStatus {
    /// Returns the status of `definition` if it no longer plans.
    pub(super) fn of_unplannable(definition: &Arc<Definition>, meters: &Arc<Meters>) -> Option<Self> {
        Some(Self {
            phase: Phase::Faulted(definition.fault()?.into()),
            definition: Arc::clone(definition),
            streams: Vec::new(),
            counts: WriterState::default(),
            watermark: NO_WATERMARK,
            next_close: None,
            has_read: false,
            earliest_offset: 0,
            next_offset: 0,
            sinks: Vec::new(),
            left_to_replay: None,
            operators: Vec::new(),
            is_behind: false,
            input_rows: 0,
            backlog: None,
            state_bytes: None,
            meters: Arc::clone(meters),
        })
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Phase {
    /// The query replays its input after its last checkpoint.
    Recovering,
    Running,
    /// PAUSE QUERY has stopped the query.
    Paused,
    /// The query's results cannot be stored, or its input cannot be read, for this reason.
    WaitingForDisk(String),
    /// The query has dropped its state to free memory, for this reason.
    Suspended(String),
    /// The query has emitted its last result.
    Ended,
    Faulted(String),
}

pub(crate) struct SinkStatus {
    /// The sink, or the query that has it among its options.
    pub(crate) definition: Arc<Definition>,
    /// The offset of the next result to deliver.
    pub(crate) offset: u64,
    pub(crate) undelivered: u64,
    pub(crate) last_error: Option<String>,
}

pub(crate) struct Figures {
    pub(crate) streams: Vec<StreamStatus>,
    pub(crate) queries: Vec<QueryStatus>,
    /// How many slots this node of a cluster runs.
    pub(crate) slots: Option<usize>,
    /// How many bytes all slots of a cluster have sent each other.
    pub(crate) shuffled_bytes: Option<u64>,
}

pub(crate) struct NodeStatus {
    pub(crate) name: String,
    pub(crate) host: String,
    pub(crate) slots: u64,
    pub(crate) tasks: u64,
    pub(crate) is_this: bool,
}

pub(crate) struct TaskStatus {
    pub(crate) query: String,
    pub(crate) stage: u64,
    pub(crate) partition: u64,
    pub(crate) slot: u64,
    /// A task has no node until it has begun.
    pub(crate) node: Option<String>,
    pub(crate) watermark: Time,
    pub(crate) state_bytes: u64,
    pub(crate) fault: Option<String>,
}

/// Returns how far each of `positions` is behind its partition's end.
pub(super) fn lags(ends: &[i64], positions: impl IntoIterator<Item = i64>) -> Vec<u64> {
    ends.iter().zip(positions).map(|(end, position)| (end - position).max(0) as u64).collect()
}
