//! One partition of a stream, or the results of a query, on the way to the tasks that read them.

use std::sync::Arc;

use arrow::{
    array::{AsArray, RecordBatch},
    compute::max,
    datatypes::TimestampMicrosecondType,
};
use weir_engine::{END_OF_TIME, NO_WATERMARK, Time};
use weir_formats::Messages;

use super::sequencing::PartitionSequencer;
use crate::{
    backend::cluster::{
        chunks::Assembler,
        definitions::{Definitions, Entry},
        format::{Results, SplitState, decode},
    },
    error::Result,
    runtime::{Input, Lead, dead_letters, latest_time},
    storage::{Channel, LogBatch, format::LastRecord},
};

pub(super) struct Split {
    pub(super) source: Arc<Entry>,
    /// The sequencer's part of the state is filled in only by [`Self::snapshot`].
    pub(super) state: SplitState,
    pub(super) lead: Lead,
    kind: Kind,
    /// The messages that wait for the stream's schema id, and the offset after them. A restored split reads them again.
    deferred: Option<(Messages, i64)>,
    /// The latest event time among the results that the split has read.
    latest: Time,
}

enum Kind {
    Stream(Box<PartitionSequencer>),
    /// The rows before the offset `first` are from before the query that reads them.
    Results {
        assembler: Assembler,
        first: u64,
    },
}

pub(super) enum Emitted {
    Input(Input),
    /// The split's tasks can no longer emit complete results, for this reason.
    Fault(String),
}

impl Split {
    /// A shared split has no `reader`.
    pub(super) fn new(source: &Arc<Entry>, reader: Option<&Arc<Entry>>, mut state: SplitState) -> Result<Self> {
        let kind = match source.stream() {
            Some(stream) => {
                state.record_delay(stream.watermark_generator().delay());
                Kind::Stream(PartitionSequencer::restore(stream, source, &state)?.into())
            }
            None => {
                let start = reader.and_then(|reader| {
                    let index = reader.sources.iter().position(|read| read.id == source.id)?;
                    reader.state.stored.starts.get(index)?.after
                });
                Kind::Results { assembler: Assembler::default(), first: start.map_or(0, |start| start.offset) }
            }
        };
        let latest = state.times.latest();
        Ok(Self { source: Arc::clone(source), state, lead: Lead::default(), kind, deferred: None, latest })
    }

    /// Goes on with the entry that `definitions` have for the split's source, which may have been altered.
    pub(super) fn follow(&mut self, definitions: &Definitions) -> Result<()> {
        let Some(source) = definitions.get(self.state.id.source) else { return Ok(()) };
        if source.stream().is_some() && source.definition.sql != self.source.definition.sql {
            // The new options may well lead to a topic that is not rewound.
            *self = Self::new(source, None, SplitState { is_rewound: false, ..self.snapshot() })?;
        }
        self.source = Arc::clone(source);
        Ok(())
    }

    /// Returns whether the split has more to read, and can take it now.
    pub(super) fn is_open(&self) -> bool {
        self.is_planned() && self.state.watermark != END_OF_TIME && !self.state.is_rewound && self.deferred.is_none()
    }

    /// Returns whether this node can plan the split's source. If not, it only keeps the state for a node that can.
    pub(super) fn is_planned(&self) -> bool {
        self.source.definition.fault().is_none()
    }

    pub(super) fn lacks_schema_id(&self) -> bool {
        matches!(&self.kind, Kind::Stream(partition) if partition.sequencer.schema_id.is_none())
    }

    /// Takes `messages`, after which the split's reader is at `position`.
    pub(super) fn read(&mut self, messages: Messages, position: i64) -> Result<Vec<Emitted>> {
        let mut emitted = Vec::new();
        match &mut self.kind {
            Kind::Stream(partition) => {
                if let Some(id) = partition.propose_schema_id(&messages) {
                    self.state.proposed_schema_id = Some(id);
                    self.deferred = Some((messages, position));
                    return Ok(emitted);
                }
                self.lead.record(self.state.watermark, messages.bytes());
                let batches = partition.append(&messages, &mut self.state)?;
                emitted.extend(batches.into_iter().map(|batch| Emitted::Input(Input::Rows(batch))));
                let watermark = partition.watermark();
                emitted.extend(self.raise(watermark));
                self.state.offset = position;
                if self.source.state.source.is_some() {
                    self.state.last_record = LastRecord::of(&messages).or(self.state.last_record);
                }
            }
            Kind::Results { assembler, first } => {
                for (offset, payload) in messages.values() {
                    let Some(Results { at, rows }) = assembler.add(offset, decode(payload)?)? else { continue };
                    if at.watermark > self.state.watermark {
                        self.state.watermark = at.watermark;
                        emitted.push(Emitted::Input(Input::Watermark(at.watermark)));
                    }
                    if let Some(batch) = LogBatch::from_bytes(rows)?.filter(|_| at.offset >= *first) {
                        self.latest = self.latest.max(latest_result(&self.source, &batch.rows));
                        emitted.push(Emitted::Input(Input::Rows(batch)));
                    }
                }
                self.state.offset = assembler.resumption(position);
            }
        }
        Ok(emitted)
    }

    /// Adopts the stream's schema id, and decodes the messages that have waited for it.
    pub(super) fn adopt_schema_id(&mut self, id: u32) -> Result<Vec<Emitted>> {
        if let Kind::Stream(partition) = &mut self.kind {
            partition.sequencer.schema_id = Some(id);
        }
        self.state.proposed_schema_id = None;
        match self.deferred.take() {
            Some((messages, position)) => self.read(messages, position),
            None => Ok(Vec::new()),
        }
    }

    pub(super) fn raise(&mut self, watermark: Time) -> Option<Emitted> {
        if watermark <= self.state.watermark {
            return None;
        }
        self.state.watermark = watermark;
        if let Kind::Stream(partition) = &mut self.kind {
            if watermark > partition.watermark() {
                self.state.record_floor(watermark);
            }
            partition.sequencer.watermarks.advance(watermark);
        }
        Some(Emitted::Input(Input::Watermark(watermark)))
    }

    /// Goes on at `first`, since retention has deleted all before it.
    pub(super) fn skip_to(&mut self, first: i64) -> Result<Vec<Emitted>> {
        let gone = std::mem::replace(&mut self.state.offset, first)..first;
        let name = self.source.name();
        Ok(match &mut self.kind {
            Kind::Results { .. } => {
                vec![Emitted::Fault(format!(
                    "results of {name} expired before they were read; give it a longer retention"
                ))]
            }
            Kind::Stream(_) if self.state.needs_all_rows => {
                vec![Emitted::Fault(format!(
                    "rows of {name} expired before they were read; give it a longer retention"
                ))]
            }
            // The split's query asked only for what is retained.
            Kind::Stream(_) if !self.state.id.is_shared() => Vec::new(),
            Kind::Stream(partition) => {
                partition.sequencer.lost += (gone.end - gone.start) as u64;
                let system = self.source.state.source.as_ref().map_or("Kafka", |source| source.system());
                let partition = format!("{}/{}", self.source.rows_topic(), self.state.id.partition);
                let letter = dead_letters::batch(&[dead_letters::lost(system, name, partition, &gone)])?;
                Vec::from_iter(letter.map(|rows| Emitted::Input(Input::Rows(LogBatch::of(Channel::DeadLetters, rows)))))
            }
        })
    }

    pub(super) fn snapshot(&mut self) -> SplitState {
        let latest = match &self.kind {
            Kind::Stream(partition) => Some(latest_time(&self.source.definition, &partition.sequencer.watermarks)),
            // Format version 1 has no index, and the times of the results that were read under it are not known.
            Kind::Results { .. } => Some(self.latest).filter(|_| !self.state.times.marks.is_empty()),
        };
        if let Some(latest) = latest.filter(|_| !self.source.definition.time_columns().is_empty()) {
            self.state.times.record(self.state.offset as u64, latest);
        }
        let mut state = self.state.clone();
        if let Kind::Stream(partition) = &mut self.kind {
            partition.store_in(&mut state);
        }
        state
    }
}

/// Returns the latest event time among these results of `query`.
fn latest_result(query: &Entry, rows: &RecordBatch) -> Time {
    let definition = &query.definition;
    let latest_in = |&column: &usize| {
        let times = rows.column_by_name(definition.columns().field(column).name())?;
        max(times.as_primitive_opt::<TimestampMicrosecondType>()?)
    };
    definition.time_columns().iter().filter_map(latest_in).max().unwrap_or(NO_WATERMARK)
}
