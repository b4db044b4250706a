//! The messages in a cluster's topics, which `storage/format/cluster.proto` defines.

use bytes::Buf;
use prost::Message;
use weir_engine::NO_WATERMARK;

pub(super) use crate::storage::format::cluster::*;
use crate::{
    error::{Error, Result},
    storage::format::TimeIndex,
};

/// A node upgrades an older manifest to this format when it joins.
pub(super) const FORMAT: u32 = 2;

pub(super) fn decode<M: Message + Default>(bytes: impl Buf) -> Result<M> {
    M::decode(bytes).map_err(|error| Error::Cluster(format!("a topic of the cluster has a foreign message: {error}")))
}

impl SplitId {
    pub(super) fn is_shared(self) -> bool {
        self.reader == 0
    }

    /// Returns the id of the split of this partition that all queries share.
    pub(super) fn shared(self) -> Self {
        Self { reader: 0, ..self }
    }
}

impl SplitState {
    pub(super) fn at(id: SplitId, start: Start) -> Self {
        let watermark = start.after.map_or(NO_WATERMARK, |after| after.watermark);
        let mut times = TimeIndex::default();
        // The rows before the start are not the reader's.
        times.record(start.offset as u64, NO_WATERMARK);
        Self { id, offset: start.offset, watermark, times, ..Self::default() }
    }
}

impl LogState {
    /// Returns the offset of the next result for the sink of `entry`.
    pub(super) fn sink_offset(&self, entry: &Entry) -> u64 {
        self.sink(entry.id).delivered.max(entry.sink_start).max(self.first.rows)
    }

    /// Returns the progress of the sink `id`. The one among the query's options has the query's id.
    pub(super) fn sink(&self, id: u64) -> SinkState {
        let own = || SinkState { delivered: self.delivered, error: self.sink_error.clone() };
        if id == self.id { own() } else { self.sinks.get(&id).cloned().unwrap_or_default() }
    }
}

impl TaskId {
    /// Returns the id of the first task of a fragment.
    pub(super) fn first_of(query: u64, fragment: u32) -> Self {
        Self { query, fragment, partition: 0 }
    }
}
