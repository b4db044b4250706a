//! The names of a cluster's topics.
//!
//! ```text
//! weir.NAME.slots       empty; the group shares out its partitions
//! weir.NAME.catalog     the manifest
//! weir.NAME.status      a partition for each slot, like the next two
//! weir.NAME.state       the checkpoints of the slot's tasks
//! weir.NAME.shuffle     what the slot gets from all slots
//! weir.NAME.rows.…      one topic for each stream and each query
//! ```

use crate::connector::kafka::TopicPartition;

#[derive(Clone)]
pub(super) struct Topics {
    /// `weir.NAME` is also the name of the consumer group, and the start of each transactional id.
    pub(super) prefix: String,
}

impl Topics {
    pub(super) fn slots(&self) -> String {
        format!("{}.slots", self.prefix)
    }

    pub(super) fn catalog(&self) -> TopicPartition {
        (format!("{}.catalog", self.prefix), 0)
    }

    pub(super) fn status(&self, slot: usize) -> TopicPartition {
        (format!("{}.status", self.prefix), slot as i32)
    }

    pub(super) fn state(&self, slot: usize) -> TopicPartition {
        (format!("{}.state", self.prefix), slot as i32)
    }

    pub(super) fn shuffle(&self, slot: usize) -> TopicPartition {
        (format!("{}.shuffle", self.prefix), slot as i32)
    }
}
