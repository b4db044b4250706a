//! The results and the dead letters of the definitions that have their home in a slot. Here rows get their offsets.

use std::collections::{BTreeMap, HashMap, HashSet};

use bytes::Bytes;
use weir_engine::{END_OF_TIME, Time};

use crate::{
    backend::cluster::{
        chunks::{TopicMessage, slices},
        definitions::{Definitions, Entry},
        format::{LogState, Results, SinkState},
    },
    error::Result,
    log::Position,
    storage::{Channel, LogBatch},
};

pub(super) struct Logs {
    slot: usize,
    logs: BTreeMap<u64, LogState>,
    messages: Vec<TopicMessage>,
    waiting_bytes: usize,
}

impl Logs {
    pub(super) fn new(slot: usize, logs: Vec<LogState>) -> Self {
        Self { slot, logs: logs.into_iter().map(|log| (log.id, log)).collect(), messages: Vec::new(), waiting_bytes: 0 }
    }

    /// Begins the logs of new definitions, each where the last one with its title ended.
    pub(super) fn redefine(&mut self, definitions: &Definitions) {
        let mut newest: HashMap<String, u64> = self.logs.values().map(|log| (log.title.clone(), log.id)).collect();
        let mut used = HashSet::new();
        for entry in definitions.running().filter(|entry| entry.state.home == self.slot) {
            let title = entry.definition.title().to_lowercase();
            for id in entry.version_ids() {
                used.insert(id);
                if !self.logs.contains_key(&id) {
                    let last = newest.insert(title.clone(), id).and_then(|last| self.logs.get(&last));
                    let first = last.map(|last| last.end).unwrap_or_default().without_watermark();
                    let log = LogState { id, title: title.clone(), first, end: first, ..LogState::default() };
                    self.logs.insert(id, LogState { delivered: first.rows, ..log });
                }
            }
        }
        for log in self.logs.values_mut() {
            log.sinks.retain(|&id, _| definitions.get(id).is_some());
        }
        self.logs.retain(|id, log| used.contains(id) || newest.get(&log.title) == Some(id));
    }

    pub(super) fn get(&self, id: u64) -> Option<&LogState> {
        self.logs.get(&id)
    }

    pub(super) fn append(&mut self, entry: &Entry, batch: &LogBatch) -> Result<()> {
        for slice in slices(batch) {
            self.write(entry, slice.channel, slice.to_bytes()?, slice.rows.num_rows());
        }
        Ok(())
    }

    /// Raises the watermark of the results. A new plan can be behind the one before it for a while.
    pub(super) fn advance(&mut self, query: &Entry, watermark: Time) {
        let Some(log) = self.logs.get_mut(&query.id).filter(|log| log.end.watermark < watermark) else { return };
        log.end.watermark = watermark;
        // The queries that read this one learn its watermark from the topic.
        self.write(query, Channel::Rows, Bytes::new(), 0);
    }

    fn write(&mut self, entry: &Entry, channel: Channel, rows: Bytes, count: usize) {
        let Some(LogState { end, .. }) = self.logs.get_mut(&entry.id) else { return };
        let at = Position { offset: *channel.offset(end), watermark: end.watermark };
        *channel.offset(end) += count as u64;
        self.waiting_bytes += rows.len();
        let partition = entry.log_partition(channel);
        self.messages.extend(TopicMessage::appending(&partition, &Results { at, rows }, self.slot, at.offset));
    }

    pub(super) fn end_partition(&mut self, stream: &Entry) {
        let Some(log) = self.logs.get_mut(&stream.id) else { return };
        log.ended_partitions += 1;
        if log.ended_partitions as usize == stream.partitions() {
            log.end.watermark = END_OF_TIME;
        }
    }

    /// Records the schema id of `stream`, unless one has been chosen already.
    pub(super) fn choose_schema_id(&mut self, stream: u64, schema_id: u32) {
        if let Some(log) = self.logs.get_mut(&stream) {
            log.schema_id.get_or_insert(schema_id);
        }
    }

    pub(super) fn record_sink(&mut self, query: u64, sink: u64, state: SinkState) {
        match self.logs.get_mut(&query) {
            Some(log) if sink == query => (log.delivered, log.sink_error) = (state.delivered, state.error),
            Some(log) => _ = log.sinks.insert(sink, state),
            None => {}
        }
    }

    pub(super) fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    pub(super) fn take_messages(&mut self) -> Vec<TopicMessage> {
        self.waiting_bytes = 0;
        std::mem::take(&mut self.messages)
    }

    pub(super) fn states(&self) -> Vec<LogState> {
        self.logs.values().cloned().collect()
    }
}
