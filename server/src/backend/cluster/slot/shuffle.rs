//! What slots send each other, through a partition of the shuffle topic for each receiver.

use std::{collections::BTreeMap, mem};

use prost::Message;
use weir_engine::END_OF_TIME;

use super::Event;
use crate::{
    backend::cluster::{
        chunks::{Assembler, TopicMessage, slices},
        definitions::Entry,
        format::{Chunk, ShuffleBatch, ShuffleMessage, Status},
        topics::Topics,
    },
    error::Result,
    storage::LogBatch,
};

/// A batch is closed at this size, since a receiver holds the chunks of one batch from each slot.
const BATCH_BYTES: usize = 1 << 20;

pub(super) struct Outbox {
    slot: usize,
    topics: Topics,
    /// The version of the slot's manifest.
    pub(super) version: u64,
    /// The open batch for each receiver, with its size.
    open: BTreeMap<usize, (Vec<ShuffleMessage>, usize)>,
    closed: Vec<TopicMessage>,
    pub(super) sent_bytes: BTreeMap<u32, u64>,
    waiting_bytes: usize,
}

impl Outbox {
    pub(super) fn new(slot: usize, topics: Topics, sent_bytes: BTreeMap<u32, u64>) -> Self {
        Self { slot, topics, version: 0, open: BTreeMap::new(), closed: Vec::new(), sent_bytes, waiting_bytes: 0 }
    }

    pub(super) fn send(&mut self, receiver: usize, message: ShuffleMessage) {
        let (messages, bytes) = self.open.entry(receiver).or_default();
        *bytes += message.encoded_len();
        self.waiting_bytes += message.encoded_len();
        messages.push(message);
        if *bytes >= BATCH_BYTES {
            self.close_batch(receiver);
        }
    }

    /// Sends `batch` in messages that are otherwise like `empty`.
    pub(super) fn send_rows(&mut self, receiver: usize, empty: ShuffleMessage, batch: &LogBatch) -> Result<()> {
        for slice in slices(batch) {
            self.send(receiver, ShuffleMessage { rows: slice.to_bytes()?, ..empty.clone() });
        }
        Ok(())
    }

    pub(super) fn send_dead_letters(&mut self, entry: &Entry, batch: &LogBatch) -> Result<()> {
        self.send_rows(entry.state.home, ShuffleMessage { definition: entry.id, ..Default::default() }, batch)
    }

    /// Tells the home of `stream` that one of its partitions has sent its last dead letter.
    pub(super) fn send_end(&mut self, stream: &Entry) {
        let end = ShuffleMessage { definition: stream.id, watermark: Some(END_OF_TIME), ..Default::default() };
        self.send(stream.state.home, end);
    }

    fn close_batch(&mut self, receiver: usize) {
        let Some((messages, _)) = self.open.remove(&receiver) else { return };
        let batch = ShuffleBatch { version: self.version, messages };
        *self.sent_bytes.entry(receiver as u32).or_default() += batch.encoded_len() as u64;
        self.closed.extend(TopicMessage::appending(&self.topics.shuffle(receiver), &batch, self.slot, 0));
    }

    pub(super) fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    pub(super) fn take_messages(&mut self) -> Vec<TopicMessage> {
        while let Some(&receiver) = self.open.keys().next() {
            self.close_batch(receiver);
        }
        self.waiting_bytes = 0;
        mem::take(&mut self.closed)
    }
}

pub(super) struct Inbox {
    assembler: Assembler,
    /// The offset after all that was received.
    position: i64,
    /// The offset after the last whole batch from each slot.
    pub(super) delivered: BTreeMap<u32, i64>,
    pub(super) received_bytes: u64,
    /// The newest manifest that a sender has had. The slot must have that before it takes the sender's messages.
    pub(super) version: u64,
}

impl Inbox {
    pub(super) fn new(status: &Status) -> Self {
        Self {
            assembler: Assembler::default(),
            position: status.shuffle_offset,
            delivered: status.delivered.clone(),
            received_bytes: status.received_bytes,
            version: status.version,
        }
    }

    /// Takes `chunks`, after which the consumer is at `position`. Returns an event if the consumer has advanced.
    pub(super) fn receive(&mut self, chunks: Vec<(i64, Chunk)>, position: i64) -> Result<Option<Event>> {
        let mut batches = Vec::new();
        for (offset, chunk) in chunks {
            let delivered = self.delivered.entry(chunk.sender).or_default();
            // A restored slot goes back for the first chunk of one sender's batch, and meets those of others again.
            if offset >= *delivered
                && let Some(batch) = self.assembler.add::<ShuffleBatch>(offset, chunk)?
            {
                *delivered = offset + 1;
                self.version = self.version.max(batch.version);
                self.received_bytes += batch.encoded_len() as u64;
                batches.push(batch);
            }
        }
        Ok((mem::replace(&mut self.position, position) != position).then_some(Event::Shuffle(batches)))
    }

    /// Starts over at `first`, since the topic has lost what was before it. All that was `sent` counts as received.
    pub(super) fn skip_to(&mut self, first: i64, sent: u64) {
        *self = Self { position: first, received_bytes: sent, version: self.version, ..Self::new(&Status::default()) };
    }

    /// Returns the offset at which a restored slot would have to go on.
    pub(super) fn offset(&self) -> i64 {
        self.assembler.resumption(self.position)
    }
}
