//! One partition of a stream, or the results of a query, on the way to the tasks that read them.

use std::sync::Arc;

use bytes::Bytes;
use weir_engine::{END_OF_TIME, Time};
use weir_formats::Messages;

use super::stamper::Stamper;
use crate::{
    cluster::{
        definitions::Member,
        pieces::Assembler,
        stored::{self, Results},
    },
    dropped,
    error::Result,
    storage::{Channel, Part},
};

pub(super) struct Feed {
    pub(super) source: Arc<Member>,
    pub(super) stored: stored::Feed,
    reading: Reading,
    /// The batch that waits for the stream's schema id, and the offset after it. A restored feed reads it again.
    deferred: Option<(Taken, i64)>,
}

enum Reading {
    Stream(Box<Stamper>),
    /// The rows before this offset are from before its reader.
    Results(Assembler, u64),
}

pub(super) enum Taken {
    /// From a user's topic.
    Foreign(Messages),
    /// From one of the cluster's, each with its offset.
    Own(Vec<(i64, Bytes)>),
}

pub(super) enum Given {
    Part(Part),
    Watermark(Time),
    /// Why its tasks cannot give whole results any more.
    Fault(String),
}

impl Taken {
    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Foreign(messages) => messages.bytes(),
            Self::Own(messages) => messages.iter().map(|(_, payload)| payload.len()).sum(),
        }
    }
}

impl Feed {
    /// A stream's own has no `reader`.
    pub(super) fn new(source: &Arc<Member>, reader: Option<&Arc<Member>>, stored: stored::Feed) -> Result<Self> {
        let mut starts = reader.into_iter().flat_map(|reader| reader.sources.iter().zip(&reader.entry.starts));
        let after = starts.find(|(read, _)| read.entry.id == source.entry.id).and_then(|(_, start)| start.after);
        let reading = match source.rules() {
            Some(rules) => Reading::Stream(Stamper::new(rules, source.partitions(), &stored)?.into()),
            None => Reading::Results(Assembler::default(), after.map_or(0, |after| after.offset)),
        };
        Ok(Self { source: Arc::clone(source), stored, reading, deferred: None })
    }

    /// Whether the feed has more to read, and can take it now.
    pub(super) fn is_open(&self) -> bool {
        self.stored.watermark != END_OF_TIME && !self.stored.is_rewound && self.deferred.is_none()
    }

    /// `position` is the offset after the messages.
    pub(super) fn take(&mut self, taken: Taken, mut position: i64) -> Result<Vec<Given>> {
        let (mut given, place) = (Vec::new(), self.place());
        match (&mut self.reading, taken) {
            (Reading::Stream(stamper), taken) => {
                if self.stored.note.schema_id.is_none()
                    && let Some(id) = stamper.find_schema_id(&taken)
                {
                    self.stored.proposed_schema_id = Some(id);
                    self.deferred = Some((taken, position));
                    return Ok(given);
                }
                given.extend(stamper.take(taken, &place, &mut self.stored)?.into_iter().map(Given::Part));
                let watermark = stamper.watermark();
                given.extend(self.raise(watermark));
            }
            (Reading::Results(assembler, first), Taken::Own(messages)) => {
                for (offset, payload) in messages {
                    let Some(Results { at, rows }) = assembler.add(offset, stored::decode(payload)?)? else { continue };
                    if at.watermark > self.stored.watermark {
                        self.stored.watermark = at.watermark;
                        given.push(Given::Watermark(at.watermark));
                    }
                    given.extend(Part::from_bytes(rows)?.filter(|_| at.offset >= *first).map(Given::Part));
                }
                position = assembler.resumption(position);
            }
            (Reading::Results(..), Taken::Foreign(_)) => {}
        }
        self.stored.offset = position;
        Ok(given)
    }

    /// Adopts the stream's schema id, and decodes the batch that has waited for it.
    pub(super) fn adopt_schema_id(&mut self, id: u32) -> Result<Vec<Given>> {
        self.stored.note.schema_id = Some(id);
        self.stored.proposed_schema_id = None;
        match self.deferred.take() {
            Some((taken, position)) => self.take(taken, position),
            None => Ok(Vec::new()),
        }
    }

    pub(super) fn raise(&mut self, watermark: Time) -> Option<Given> {
        let is_news = watermark > self.stored.watermark;
        self.stored.watermark = self.stored.watermark.max(watermark);
        if let Reading::Stream(stamper) = &mut self.reading {
            stamper.raise(&mut self.stored);
        }
        is_news.then_some(Given::Watermark(watermark))
    }

    /// Goes on at `first`, since retention has taken all before it.
    pub(super) fn skip_to(&mut self, first: i64) -> Result<Vec<Given>> {
        let (offsets, name) = (std::mem::replace(&mut self.stored.offset, first)..first, self.source.name());
        Ok(match self.reading {
            Reading::Results(..) => {
                vec![Given::Fault(format!(
                    "results of {name} expired before they were read; give it a longer retention"
                ))]
            }
            // Its query asked only for what is retained.
            Reading::Stream(_) if self.stored.id.reader != 0 => Vec::new(),
            Reading::Stream(_) => {
                self.stored.note.lost += (offsets.end - offsets.start) as u64;
                let described = dropped::batch(&[dropped::lost(name, self.place(), &offsets)])?;
                Vec::from_iter(described.map(|rows| Given::Part(Part::of(Channel::Dropped, rows))))
            }
        })
    }

    fn place(&self) -> String {
        let (topic, partition) = self.source.rows(self.stored.id.partition as usize);
        format!("{topic}/{partition}")
    }
}
