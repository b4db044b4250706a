//! Cuts messages of any size into chunks that fit in a Kafka message, and puts them together again.

use std::collections::HashMap;

use bytes::Bytes;
use prost::Message;

use super::format::{self, Chunk};
use crate::{
    connector::kafka::TopicPartition,
    error::Result,
    storage::{LogBatch, Staged},
};

/// This is well under the megabyte that brokers accept by default.
pub(super) const CHUNK_BYTES: usize = 512 << 10;
/// The rows of a message are bounded, since a reader has to hold a whole message at once.
const SLICE_ROWS: usize = 1 << 14;

/// Cuts `batch` into slices, each for a message of its own.
pub(super) fn slices(batch: &LogBatch) -> impl Iterator<Item = LogBatch> {
    let count = batch.rows.num_rows();
    (0..count)
        .step_by(SLICE_ROWS)
        .map(move |first| LogBatch::of(batch.channel, batch.rows.slice(first, SLICE_ROWS.min(count - first))))
}

/// A Kafka message to be written. One without a value removes its key.
#[derive(Clone)]
pub(super) struct TopicMessage {
    pub(super) partition: TopicPartition,
    pub(super) key: Option<String>,
    pub(super) value: Option<Staged>,
}

impl TopicMessage {
    /// Returns the chunks of `message`, with keys by which they replace the last one in a compacted partition.
    pub(super) fn replacing(partition: &TopicPartition, message: &impl Message, sender: usize) -> Vec<Self> {
        let chunks = Self::appending(partition, message, sender, fastrand::u64(..)).into_iter().enumerate();
        chunks.map(|(index, chunk)| Self { key: Some(index.to_string()), ..chunk }).collect()
    }

    /// Returns the chunks of `message`, without keys.
    pub(super) fn appending(
        partition: &TopicPartition,
        message: &impl Message,
        sender: usize,
        label: u64,
    ) -> Vec<Self> {
        let keyless = |chunk| Self { partition: partition.clone(), key: None, value: Some(Staged::InMemory(chunk)) };
        cut(message, sender, label).into_iter().map(keyless).collect()
    }
}

fn cut(message: &impl Message, sender: usize, label: u64) -> Vec<Bytes> {
    let message = Bytes::from(message.encode_to_vec());
    let count = message.len().div_ceil(CHUNK_BYTES).max(1);
    let chunk = |index: usize| {
        let data = message.slice(index * CHUNK_BYTES..message.len().min((index + 1) * CHUNK_BYTES));
        let chunk = Chunk { sender: sender as u32, label, index: index as u32, has_more: index + 1 < count, data };
        chunk.encode_to_vec().into()
    };
    (0..count).map(chunk).collect()
}

/// Puts the chunks of one partition together. It skips a message whose first chunks it missed, or that was compacted.
#[derive(Default)]
pub(super) struct Assembler(HashMap<u32, PartialMessage>);

struct PartialMessage {
    offset: i64,
    label: u64,
    chunks: Vec<Bytes>,
}

impl Assembler {
    /// Returns the message that `chunk` completes, if any.
    pub(super) fn add<M: Message + Default>(&mut self, offset: i64, chunk: Chunk) -> Result<Option<M>> {
        let Chunk { sender, label, index, has_more, data } = chunk;
        let mut partial = match self.0.remove(&sender) {
            _ if index == 0 => PartialMessage { offset, label, chunks: Vec::new() },
            Some(partial) if (partial.label, partial.chunks.len()) == (label, index as usize) => partial,
            _ => return Ok(None),
        };
        partial.chunks.push(data);
        if has_more {
            self.0.insert(sender, partial);
            return Ok(None);
        }
        format::decode(if index == 0 { partial.chunks.remove(0) } else { partial.chunks.concat().into() }).map(Some)
    }

    /// Returns the offset at which a reader at `position` must resume, so that it gets its partial messages in full.
    pub(super) fn resumption(&self, position: i64) -> i64 {
        self.0.values().map(|partial| partial.offset).fold(position, i64::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interleaved_chunks_come_together_and_stray_ones_are_passed_over() {
        let text = |letter: &str| letter.repeat(2 * CHUNK_BYTES + 5);
        let [old, a, b] =
            [(0, 1, "o"), (0, 2, "a"), (1, 2, "b")].map(|(sender, label, letter)| cut(&text(letter), sender, label));
        let mut assembler = Assembler::default();
        let mut seen = Vec::new();
        let order = [&old[2], &old[0], &a[1], &a[2], &a[0], &b[0], &a[1], &b[1], &a[2], &b[2]];
        for (offset, chunk) in (0..).zip(order) {
            let message: Option<String> = assembler.add(offset, format::decode(chunk.clone()).unwrap()).unwrap();
            if let Some(message) = message {
                seen.push((message, assembler.resumption(offset + 1)));
            }
        }
        assert!(seen == [(text("a"), 5), (text("b"), 10)]);
    }
}
