//! The messages in a cluster's topics, which `storage/format/cluster.proto` defines.

use bytes::Buf;
use prost::Message;
use weir_engine::NO_WATERMARK;

use crate::error::{Error, Result};
pub(super) use crate::storage::format::cluster::*;

pub(super) const FORMAT: u32 = 1;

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
        Self { id, offset: start.offset, watermark, ..Self::default() }
    }
}

impl TaskId {
    /// Returns the id of the first task of a fragment.
    pub(super) fn first_of(query: u64, fragment: u32) -> Self {
        Self { query, fragment, partition: 0 }
    }
}
