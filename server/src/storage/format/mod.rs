//! The stored messages, generated from `folder.proto` and `cluster.proto`.

use weir_engine::{NO_WATERMARK, PartitionTime};

pub(crate) use self::folder::*;

#[allow(unreachable_pub, reason = "prost makes every message public")]
mod folder {
    include!(concat!(env!("OUT_DIR"), "/weir.folder.rs"));
}

#[allow(unreachable_pub, reason = "prost makes every message public")]
pub(crate) mod cluster {
    include!(concat!(env!("OUT_DIR"), "/weir.cluster.rs"));
}

impl Position {
    pub(crate) fn has_reached(self, other: Self) -> bool {
        self.offset >= other.offset && self.watermark >= other.watermark
    }
}

impl Lineage {
    /// Returns the id of the present plan of the definition `id`.
    pub(crate) fn revision_of(&self, id: u64) -> u64 {
        if self.revision == 0 { id } else { self.revision }
    }
}

impl Definition {
    /// Returns the id of the chain with the definition's checkpoints, or with the rows of its static table.
    pub(crate) fn chain(&self) -> u64 {
        self.lineage.revision_of(self.id)
    }
}

impl EndOffsets {
    /// Returns the start of a new definition's logs, whose offsets go on from these.
    pub(crate) fn without_watermark(self) -> Self {
        Self { watermark: NO_WATERMARK, ..self }
    }
}

impl From<PartitionTime> for PartitionState {
    fn from(PartitionTime { rows, watermark, unheld, is_idle }: PartitionTime) -> Self {
        Self { rows, watermark, unheld, is_idle }
    }
}

impl From<&PartitionState> for PartitionTime {
    fn from(&PartitionState { rows, watermark, unheld, is_idle }: &PartitionState) -> Self {
        Self { rows, watermark, unheld, is_idle }
    }
}

impl From<weir_engine::Pause> for Pause {
    fn from(weir_engine::Pause { end, key_group }: weir_engine::Pause) -> Self {
        Self { end, key_group }
    }
}

impl From<Pause> for weir_engine::Pause {
    fn from(Pause { end, key_group }: Pause) -> Self {
        Self { end, key_group }
    }
}
