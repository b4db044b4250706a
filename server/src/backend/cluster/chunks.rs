//! Messages of any size, in chunks that fit Kafka's.

use std::collections::HashMap;

use bytes::Bytes;
use prost::Message;

use super::format::{self, Chunk};
use crate::{connector::kafka::TopicPartition, error::Result, storage::LogBatch};

/// Well under the megabyte that brokers take by default.
pub(super) const CHUNK_BYTES: usize = 512 << 10;
/// A reader has to take a whole at once.
const SLICE_ROWS: usize = 1 << 14;

/// `part` in slices that are each worth a whole of their own.
pub(super) fn slices(part: &LogBatch) -> impl Iterator<Item = LogBatch> {
    let count = part.rows.num_rows();
    (0..count)
        .step_by(SLICE_ROWS)
        .map(move |first| LogBatch::of(part.channel, part.rows.slice(first, SLICE_ROWS.min(count - first))))
}

/// A Kafka message to be written. One without a value removes its key.
#[derive(Clone)]
pub(super) struct TopicMessage {
    pub(super) partition: TopicPartition,
    pub(super) key: Option<String>,
    pub(super) value: Option<Bytes>,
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
        let keyless = |chunk| Self { partition: partition.clone(), key: None, value: Some(chunk) };
        cut(message, sender, label).into_iter().map(keyless).collect()
    }
}

fn cut(whole: &impl Message, sender: usize, label: u64) -> Vec<Bytes> {
    let whole = Bytes::from(whole.encode_to_vec());
    let count = whole.len().div_ceil(CHUNK_BYTES).max(1);
    let chunk = |index: usize| {
        let data = whole.slice(index * CHUNK_BYTES..whole.len().min((index + 1) * CHUNK_BYTES));
        let chunk = Chunk { sender: sender as u32, label, index: index as u32, has_more: index + 1 < count, data };
        chunk.encode_to_vec().into()
    };
    (0..count).map(chunk).collect()
}

/// Puts the chunks of one partition together. It passes over those whose whole began before it did, or was compacted.
#[derive(Default)]
pub(super) struct Assembler(HashMap<u32, Begun>);

struct Begun {
    offset: i64,
    label: u64,
    chunks: Vec<Bytes>,
}

impl Assembler {
    /// Returns the whole that `chunk` ends, if any.
    pub(super) fn add<M: Message + Default>(&mut self, offset: i64, chunk: Chunk) -> Result<Option<M>> {
        let Chunk { sender, label, index, has_more, data } = chunk;
        let mut begun = match self.0.remove(&sender) {
            _ if index == 0 => Begun { offset, label, chunks: Vec::new() },
            Some(begun) if (begun.label, begun.chunks.len()) == (label, index as usize) => begun,
            _ => return Ok(None),
        };
        begun.chunks.push(data);
        if has_more {
            self.0.insert(sender, begun);
            return Ok(None);
        }
        format::decode(if index == 0 { begun.chunks.remove(0) } else { begun.chunks.concat().into() }).map(Some)
    }

    /// Where a reader that has come to `position` would have to begin again.
    pub(super) fn resumption(&self, position: i64) -> i64 {
        self.0.values().map(|begun| begun.offset).fold(position, i64::min)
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
        let (mut assembler, mut seen) = (Assembler::default(), Vec::new());
        let order = [&old[2], &old[0], &a[1], &a[2], &a[0], &b[0], &a[1], &b[1], &a[2], &b[2]];
        for (offset, chunk) in (0..).zip(order) {
            let whole: Option<String> = assembler.add(offset, format::decode(chunk.clone()).unwrap()).unwrap();
            seen.extend(whole.map(|whole| (whole, assembler.resumption(offset + 1))));
        }
        assert!(seen == [(text("a"), 5), (text("b"), 10)]);
    }
}
