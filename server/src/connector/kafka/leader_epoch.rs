//! Leader epochs (KIP-320), by which a consumer learns that a partition has lost records that it has read.
//!
//! librdkafka has them, but the `rdkafka` crate does not wrap them, so these two functions call its bindings.

#![expect(unsafe_code, reason = "no safe API has leader epochs, and without them a loss can go unreported")]

use rdkafka::{
    bindings::{rd_kafka_message_leader_epoch, rd_kafka_topic_partition_set_leader_epoch},
    consumer::{BaseConsumer, Consumer},
    message::BorrowedMessage,
};

use super::{TIMEOUT, TopicPartition, consumer::list_of, failed, fetch_meter::FetchMeter};
use crate::error::Result;

/// Returns the epoch of the leader that wrote `message`, unless the broker keeps none.
pub(super) fn of(message: &BorrowedMessage) -> Option<i32> {
    // SAFETY: The borrow keeps the message and its client alive, and the call only reads them.
    let epoch = unsafe { rd_kafka_message_leader_epoch(message.ptr()) };
    (epoch >= 0).then_some(epoch)
}

/// Moves `consumer` to `offset`. If the broker says that `epoch` ended before that offset, the next event of the
/// partition is the error `AutoOffsetReset`. An assignment would not be validated in this way.
pub(super) fn seek(
    consumer: &BaseConsumer<FetchMeter>,
    (topic, partition): &TopicPartition,
    offset: i64,
    epoch: i32,
) -> Result<()> {
    let list = list_of(topic, &[(*partition as usize, offset)])?;
    // SAFETY: This function owns the list, whose `elems` points at its one element.
    unsafe { rd_kafka_topic_partition_set_leader_epoch((*list.ptr()).elems, epoch) };
    let sought = consumer
        .seek_partitions(list, TIMEOUT)
        .and_then(|list| list.elements().iter().try_for_each(|entry| entry.error()));
    sought.map_err(failed("check the leader epoch of a topic"))
}
