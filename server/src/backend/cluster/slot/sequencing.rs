//! The sequencer of one partition of a stream, fed from a source's messages or from those of producers.

use std::{mem, sync::Arc};

use weir_engine::{NO_WATERMARK, Stream, Time};
use weir_formats::{Messages, ipc};

use crate::{
    backend::cluster::{
        definitions::Entry,
        format::{ProducerMessage, SplitState, decode},
    },
    connector::Decoder,
    error::Result,
    runtime::{BatchSlice, Sequencer},
    storage::{
        Channel, LogBatch,
        format::{PartitionState, WriterState},
    },
};

/// Each status has all the producers of its partitions, so a cluster remembers fewer than a single server.
const MAX_PRODUCERS: usize = 1000;
/// A slot does not hear of a node that dies. So a backfill counts as abandoned when others send rows after it has been
/// silent for this many microseconds.
const BACKFILL_TIMEOUT: i64 = 60_000_000;

pub(super) struct PartitionSequencer {
    /// Only one of the sequencer's partitions ever has rows.
    pub(super) sequencer: Sequencer,
    partition: usize,
    /// A stream with a source has a decoder.
    decoder: Option<Decoder>,
}

impl PartitionSequencer {
    pub(super) fn restore(stream: &Arc<Stream>, entry: &Entry, state: &SplitState) -> Result<Self> {
        let partition = state.id.partition as usize;
        let mut sequencer = Sequencer::new(stream, MAX_PRODUCERS);
        sequencer.grow(partition + 1);
        for producer in state.backfills.keys() {
            sequencer.begin_backfill(partition, producer);
        }
        let empty = PartitionState { rows: 0, watermark: NO_WATERMARK, unheld: NO_WATERMARK, is_idle: false };
        let partitions = [&vec![empty; partition], &state.writer.partitions[..]].concat();
        sequencer.restore(NO_WATERMARK, &WriterState { partitions, ..state.writer.clone() });
        // A replay can begin in the middle of a partition, where only the watermark is known.
        sequencer.watermarks.advance(state.watermark);
        let decoder = entry.state.source.as_ref().map(|source| source.decoder(stream)).transpose()?;
        Ok(Self { sequencer, partition, decoder })
    }

    pub(super) fn store_in(&mut self, state: &mut SplitState) {
        // A producer that is missing from the status starts over, so the sequencer must not know it either.
        self.sequencer.producers.forget_oldest();
        let all = self.sequencer.state();
        let partitions = vec![all.partitions[self.partition]];
        state.writer = WriterState { partitions, producers: self.sequencer.producers.all(), ..all };
        state.far_ahead_row = self.sequencer.far_ahead_rows().pop().map(|(_, description)| description);
    }

    pub(super) fn watermark(&self) -> Time {
        self.sequencer.watermarks.partition_watermark(self.partition)
    }

    /// Returns the schema id that `messages` propose, if the stream needs one and has none yet.
    pub(super) fn propose_schema_id(&self, messages: &Messages) -> Option<u32> {
        self.decoder.as_ref().filter(|_| self.sequencer.schema_id.is_none())?.find_schema_id(messages)
    }

    /// Returns the stamped rows and the dead letters of `messages`.
    pub(super) fn append(&mut self, messages: &Messages, state: &mut SplitState) -> Result<Vec<LogBatch>> {
        let offsets = messages.offsets();
        let [rule, next] = state.rules_at(offsets.start);
        if let Some(rule) = rule.filter(|_| !offsets.is_empty()) {
            self.sequencer.watermarks.set_delay(rule.delay);
            self.sequencer.watermarks.advance(rule.floor);
        }
        if let Some(next) = next.filter(|next| next.offset < offsets.end) {
            let [before, after] = messages.split_at(next.offset);
            let mut batches = self.append(&before, state)?;
            batches.extend(self.append(&after, state)?);
            return Ok(batches);
        }
        let batches = self.sequence(messages, state)?;
        for batch in batches.iter().filter(|batch| batch.channel == Channel::Rows) {
            state.record_times(self.sequencer.watermarks.times(&batch.rows));
        }
        Ok(batches)
    }

    fn sequence(&mut self, messages: &Messages, state: &mut SplitState) -> Result<Vec<LogBatch>> {
        if let Some(decoder) = self.decoder.as_ref().filter(|_| messages.count() > 0) {
            state.received_bytes += messages.bytes() as u64;
            let request = decoder.decode(messages, self.sequencer.schema_id)?;
            return Ok(self.sequencer.append(request.whole())?.batches);
        }
        let mut batches = Vec::new();
        for (_, payload) in messages.values() {
            let mut message: ProducerMessage = decode(payload)?;
            self.track_backfills(&message, state);
            let producer = (message.sequence > 0).then(|| (mem::take(&mut message.producer), message.sequence));
            if matches!(self.sequencer.repeated_units(self.partition, producer.as_ref()), Ok(None)) {
                continue;
            }
            state.received_bytes += message.received_bytes;
            let slice = BatchSlice {
                partition: self.partition,
                producer,
                first_unit: message.first_unit,
                rows: (!message.rows.is_empty()).then(|| ipc::decode(message.rows)).transpose()?,
                lines: message.lines,
                dead_letters: LogBatch::from_bytes(message.dead_letters)?.map(|batch| batch.rows),
                rejected: message.rejected,
            };
            batches.extend(self.sequencer.append(slice)?.batches);
        }
        Ok(batches)
    }

    /// Begins and ends the watermark holds that follow from `message`.
    fn track_backfills(&mut self, message: &ProducerMessage, state: &mut SplitState) {
        let ProducerMessage { producer, sent_at, is_backfill, ends_backfill, abandons_backfill, .. } = message;
        let has_expired =
            |id: &String, last: &mut i64| sent_at - *last > BACKFILL_TIMEOUT && !(*is_backfill && id == producer);
        for _ in state.backfills.extract_if(.., has_expired) {
            self.sequencer.end_backfill(self.partition, false);
        }
        if *is_backfill && state.backfills.insert(producer.clone(), *sent_at).is_none() {
            self.sequencer.begin_backfill(self.partition, producer);
        }
        if (*ends_backfill || *abandons_backfill) && state.backfills.remove(producer).is_some() {
            self.sequencer.end_backfill(self.partition, *ends_backfill);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A producer that the status lacks begins again at 1, and none of those batches may count as a repeat.
    #[test]
    fn the_sequencer_knows_exactly_the_producers_in_the_status() {
        let script = weir_engine::Script { name: "", sql: "CREATE STREAM e (v INT)" };
        let (catalog, _) = weir_engine::Catalog::default().plan(&[script], &[], &mut |_| unreachable!()).unwrap();
        let weir_engine::Body::Stream(stream) = &catalog.get("e").unwrap().body else { panic!() };
        let mut partition = PartitionSequencer { sequencer: Sequencer::new(stream, 10), partition: 0, decoder: None };
        for id in 0..15 {
            let producer = crate::storage::format::ProducerState { id: id.to_string(), ..Default::default() };
            partition.sequencer.producers.record(producer);
        }
        let mut state = SplitState::default();
        partition.store_in(&mut state);
        let known = (0..15).map(|id| id.to_string()).filter(|id| partition.sequencer.producers.get(id, 0).is_some());
        assert_eq!(Vec::from_iter(known), Vec::from_iter(state.writer.producers.iter().map(|it| it.id.clone())));
        assert_eq!(state.writer.producers.len(), 10);
    }
}
