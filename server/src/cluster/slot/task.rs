//! One stage of a query on one partition. A fault stops its query, and nothing else in the slot.

use std::sync::Arc;

use bytes::Bytes;
use weir_engine::{DistributedPlan, END_OF_TIME, NO_WATERMARK, Pipeline};

use super::{checkpoints::Checkpoints, feed::Given, logs::Logs, mail::Outbox};
use crate::{
    cluster::{
        definitions::Member,
        stored::{self, FeedId, Parcel},
    },
    error::{Error, Result},
    log::Position,
    query::Output,
    storage::{
        Channel, Part,
        delta::{self, Snapshot},
    },
    workers::guarded,
};

pub(super) struct Task {
    query: Arc<Member>,
    /// Only a commit brings it up to date.
    pub(super) stored: stored::Task,
    /// `None` once it has ended or stopped.
    running: Option<Box<Running>>,
    has_moved: bool,
}

struct Running {
    pipeline: Pipeline,
    output: Output,
}

fn layout(query: &Member) -> Result<&DistributedPlan> {
    query.layout.as_ref().ok_or_else(|| Error::Panicked("a task has no query".into()))
}

impl Task {
    /// It goes on from the checkpoints in `chain`, if there are any.
    pub(super) fn new(query: &Arc<Member>, stored: stored::Task, chain: Vec<Bytes>) -> Result<Self> {
        let mut running = None;
        if stored.watermark != END_OF_TIME && stored.fault.is_none() {
            let mut pipeline = layout(query)?.fragments[stored.id.fragment as usize].start()?;
            if let Some(snapshot) = delta::decode(chain)? {
                pipeline = pipeline.restored(&snapshot.state)?;
            }
            let sources = query.sources.iter().map(|source| Arc::clone(source.definition.columns()));
            running = Some(
                Running { pipeline, output: Output::new(stored.note.clone(), 0, stored.watermark, sources) }.into(),
            );
        }
        Ok(Self { query: Arc::clone(query), stored, running, has_moved: false })
    }

    pub(super) fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// If it reads a source: the feed that it has when it does not share the stream's.
    pub(super) fn own_feed(&self) -> Option<FeedId> {
        let id = self.stored.id;
        Some(FeedId {
            source: self.query.sources.get(id.fragment as usize)?.entry.id,
            partition: id.partition,
            reader: id.query,
        })
    }

    pub(super) fn stop(&mut self, fault: String) {
        if self.running.take().is_some() {
            tracing::error!(query = self.query.name(), "a task stopped: {fault}");
            (self.stored.fault, self.stored.state_bytes, self.stored.next_close) = (Some(fault), 0, None);
        }
    }

    fn run(&mut self, work: impl FnOnce(&mut Running, &mut stored::Task, &Member) -> Result<()>) {
        let Some(running) = &mut self.running else { return };
        if let Err(error) = guarded(|| work(running, &mut self.stored, &self.query)) {
            self.stop(error.to_string());
        }
    }

    /// From its feed.
    pub(super) fn take(&mut self, given: &Given) {
        self.has_moved = true;
        self.run(|Running { pipeline, output }, stored, _| {
            let source = stored.id.fragment as usize;
            match given {
                Given::Part(part) => {
                    stored.input_rows += part.rows.num_rows() as u64;
                    output.push(pipeline, source, part)?;
                }
                Given::Watermark(watermark) => pipeline.advance(source, *watermark, output)?,
                Given::Fault(fault) => return Err(Error::Limit(fault.clone())),
            }
            output.describe_dropped(None)
        });
    }

    /// From the exchange with this `index`.
    pub(super) fn receive(&mut self, index: u32, parcel: &Parcel) {
        self.has_moved = true;
        self.run(|Running { pipeline, output }, stored, query| {
            let exchange = &layout(query)?.exchanges[index as usize];
            if let Some(part) = Part::from_bytes(parcel.rows.clone())? {
                pipeline.push(exchange.input, &part.rows, output)?;
            }
            if let Some(watermark) = parcel.watermark {
                let senders = &mut stored.senders.entry(index).or_default().each;
                senders.resize(query.slots_of(exchange.from).len(), NO_WATERMARK);
                senders[parcel.sender as usize] = watermark;
                pipeline.advance(exchange.input, senders.iter().copied().fold(watermark, i64::min), output)?;
            }
            output.describe_dropped(None)
        });
    }

    /// Sends the rows that it has given so far.
    pub(super) fn hand_on(&mut self, outbox: &mut Outbox, logs: &mut Logs) {
        if !self.has_moved {
            return;
        }
        self.run(|Running { output, .. }, stored, query| {
            let layout = layout(query)?;
            let is_last = stored.id.fragment as usize == layout.fragments.len() - 1;
            for (exchange, rows) in std::mem::take(&mut output.sent) {
                for (receiver, rows) in layout.partition(exchange, &rows, query.slots)? {
                    let slot = query.slots_of(layout.exchanges[exchange].to)[receiver];
                    outbox.send_rows(slot, Parcel::of(stored.id, exchange), &Part::of(Channel::Rows, rows))?;
                }
            }
            let parts = output.take(Vec::new())?.parts;
            parts
                .iter()
                .try_for_each(|part| if is_last { logs.append(query, part) } else { outbox.send_dropped(query, part) })
        });
    }

    /// Before a commit: its last rows, then its watermark, and its state.
    pub(super) fn conclude(&mut self, outbox: &mut Outbox, logs: &mut Logs, checkpoints: &mut Checkpoints) {
        self.hand_on(outbox, logs);
        if !std::mem::take(&mut self.has_moved) {
            return;
        }
        self.run(|Running { pipeline, output }, stored, query| {
            let (layout, fragment, watermark) = (layout(query)?, stored.id.fragment as usize, output.watermark);
            (stored.note, stored.next_close) = (output.note.clone(), pipeline.next_close());
            stored.state_bytes = if watermark == END_OF_TIME { 0 } else { pipeline.state_bytes() as u64 };
            if std::mem::replace(&mut stored.watermark, watermark) < watermark {
                for (index, exchange) in
                    layout.exchanges.iter().enumerate().filter(|(_, exchange)| exchange.from == fragment)
                {
                    let parcel = Parcel { watermark: Some(watermark), ..Parcel::of(stored.id, index) };
                    query.slots_of(exchange.to).into_iter().for_each(|slot| outbox.send(slot, parcel.clone()));
                }
                if fragment == layout.fragments.len() - 1 {
                    logs.advance(query, watermark);
                }
            }
            let state = pipeline.export()?;
            if watermark != END_OF_TIME && !state.operators.is_empty() {
                let positions = state.watermarks.iter().map(|&watermark| Position { offset: 0, watermark }).collect();
                checkpoints.add(stored.id, &Snapshot { positions, watermark, state })?;
            }
            Ok(())
        });
        self.running.take_if(|_| self.stored.watermark == END_OF_TIME);
    }
}
