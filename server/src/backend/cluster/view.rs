//! What a node knows of its cluster at one moment: the newest manifest, and the newest status of each slot.

use std::{collections::HashMap, sync::Arc};

use weir_engine::{NO_WATERMARK, PartitionTime, Time, WatermarkGenerator};

use super::{
    definitions::{Definitions, Entry},
    format::{LogState, SplitId, SplitState, Status, TaskId, TaskState},
    poller::{Ends, PollResult},
    results::Logs,
};
use crate::backend::SinkStatus;

/// While a slot has more unread shuffle than this, no slot reads its sources.
const MAX_UNREAD_BYTES: u64 = 128 << 20;

#[derive(Clone, Default)]
pub(super) struct View {
    pub(super) definitions: Arc<Definitions>,
    /// The status of each slot.
    pub(super) statuses: Vec<Arc<Status>>,
    pub(super) logs: Logs,
    /// The last look at the ends of each stream that has a source or a timeout, by the stream's id.
    pub(super) polls: Arc<HashMap<u64, PollResult>>,
    /// Whether a slot is so far behind with its shuffle that no source should be read.
    pub(super) is_congested: bool,
    /// The fault of each query with a task that has stopped, by the id of its plan.
    pub(super) faults: Arc<HashMap<u64, String>>,
    /// How far the cache has read each partition that it follows. This is empty before it has begun.
    pub(super) positions: Vec<i64>,
    /// Why the view may be out of date.
    pub(super) last_error: Option<String>,
}

impl View {
    pub(super) fn new(slots: usize) -> Self {
        Self { statuses: vec![Arc::default(); slots], ..Self::default() }
    }

    /// Brings the fields that summarize the statuses up to date.
    pub(super) fn summarize(&mut self) {
        let unread = |slot: usize| self.bytes_sent_to(slot).saturating_sub(self.statuses[slot].received_bytes);
        self.is_congested = (0..self.statuses.len()).any(|slot| unread(slot) > MAX_UNREAD_BYTES);
        let tasks = self.statuses.iter().flat_map(|status| &status.tasks);
        self.faults = Arc::new(tasks.filter_map(|task| Some((task.id.query, task.fault.clone()?))).collect());
    }

    /// Returns whether every slot has committed under the manifest `version` or a later one.
    pub(super) fn is_active(&self, version: u64) -> bool {
        self.statuses.iter().all(|status| status.version >= version)
    }

    /// Returns whether `entry` was dropped or replaced.
    pub(super) fn is_gone(&self, entry: &Entry) -> bool {
        self.definitions.get(entry.id).is_none()
    }

    /// Returns the shared split of a partition of `stream`, once its slot has committed it.
    pub(super) fn split(&self, stream: &Entry, partition: usize) -> Option<&SplitState> {
        self.find_split(stream.split(partition))
    }

    pub(super) fn find_split(&self, (id, slot): (SplitId, usize)) -> Option<&SplitState> {
        let splits = &self.statuses[slot].splits;
        splits.get(splits.binary_search_by_key(&id, |split| split.id).ok()?)
    }

    pub(super) fn splits(&self, stream: &Entry) -> impl Iterator<Item = &SplitState> {
        (0..stream.partitions()).filter_map(|partition| self.split(stream, partition))
    }

    pub(super) fn task(&self, (id, slot): (TaskId, usize)) -> Option<&TaskState> {
        let tasks = &self.statuses[slot].tasks;
        tasks.get(tasks.binary_search_by_key(&id, |task| task.id).ok()?)
    }

    /// Returns the state of the log `id`, which belongs to `entry` or to a definition that it replaced.
    pub(super) fn log(&self, entry: &Entry, id: u64) -> Option<&LogState> {
        let logs = &self.statuses[entry.state.home].logs;
        logs.get(logs.binary_search_by_key(&id, |log| log.id).ok()?)
    }

    /// Returns where the partitions of `stream` end, unless that is unknown for any of them.
    pub(super) fn ends(&self, stream: &Entry) -> Option<Ends> {
        let ends = self.polls.get(&stream.id)?.lock().clone().ok()??;
        (ends.committed.len() >= stream.partitions()).then_some(ends)
    }

    /// Returns the size of all shuffle batches that were ever committed for `slot`.
    pub(super) fn bytes_sent_to(&self, slot: usize) -> u64 {
        self.statuses.iter().filter_map(|status| status.sent_bytes.get(&(slot as u32))).sum()
    }

    /// Returns what has stopped a task of `query`, or of a query that it reads.
    pub(super) fn fault(&self, query: &Arc<Entry>) -> Option<String> {
        query.upstream().into_iter().rev().find_map(|entry| {
            let fault = self.faults.get(&entry.revision())?;
            Some(if entry.id == query.id { fault.clone() } else { format!("in its input: {fault}") })
        })
    }

    /// Returns the progress of the sink that `entry` is or has, if any.
    pub(super) fn sink_status(&self, entry: &Arc<Entry>) -> Option<SinkStatus> {
        entry.definition.sink()?;
        let query = entry.sink_query();
        let log = self.log(query, query.id).cloned().unwrap_or_default();
        let last_error = log.sink(entry.id).error;
        let offset = log.sink_offset(&entry.state.stored);
        let undelivered = log.end.rows.saturating_sub(offset);
        Some(SinkStatus { definition: Arc::clone(&entry.definition), offset, undelivered, last_error })
    }

    pub(super) fn undelivered(&self, entry: &Arc<Entry>) -> Option<u64> {
        Some(self.sink_status(entry)?.undelivered)
    }
}

/// Sets the watermark of each partition in `generator`, which then shows the watermark of their stream.
pub(super) fn set_watermarks(generator: &mut WatermarkGenerator, watermarks: impl Iterator<Item = Option<Time>>) {
    let time = |watermark: Option<Time>| {
        let watermark = watermark.unwrap_or(NO_WATERMARK);
        PartitionTime { rows: 0, watermark, unheld: watermark, is_idle: false }
    };
    generator.rewind(generator.watermark(), &watermarks.map(time).collect::<Vec<_>>());
    generator.advance(NO_WATERMARK);
}
