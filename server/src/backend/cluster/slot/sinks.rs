//! The sinks of the queries that have their home in a slot. They read committed results, as on a single server.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{Event, Slot};
use crate::{
    backend::cluster::{format::SinkState, view::View},
    base::TaskHandle,
    connector::{DeadLetterStore, Delivery, DeliveryParts},
    error::{Error, Result},
    runtime::Resources,
    storage::{Channel, LogBatch, format::SinkOffset},
};

/// Tells a delivery that its dead letters are committed.
type Confirmation = oneshot::Sender<()>;

#[derive(Default)]
pub(super) struct Sinks {
    /// The running deliveries, by the id of their sink.
    deliveries: HashMap<u64, (Arc<Delivery>, TaskHandle)>,
    /// The dead letters that the slot has yet to take. Each delivery waits for its own, so it has one batch here at most.
    dead_letters: Arc<Mutex<Vec<(Event, Confirmation)>>>,
    /// The deliveries whose dead letters wait for the next commit.
    uncommitted: Vec<Confirmation>,
}

impl Sinks {
    /// Starts and stops deliveries, and returns the progress that the slot does not know yet.
    pub(super) fn progress(&mut self, slot: &Slot, view: &View, resources: &Resources) -> Result<Vec<Event>> {
        self.deliveries.retain(|&id, _| slot.definitions.get(id).is_some_and(|it| it.definition.sink().is_some()));
        let mut events = Vec::new();
        for sink in slot.definitions.sinks() {
            let query = sink.sink_query();
            let Some((state, logs)) = slot.logs.get(query.id).zip(view.logs.of(query.id)) else { continue };
            let committed = state.sink(sink.id);
            if !self.deliveries.contains_key(&sink.id) {
                let offset = state.sink_offset(&sink.state.stored);
                let running = Delivery::start(DeliveryParts {
                    id: sink.id,
                    definition: &sink.definition,
                    results: Arc::clone(&logs.rows),
                    first_offset: state.first.rows,
                    stored: SinkOffset { offset, ..SinkOffset::default() },
                    // Another node may have delivered any of the results, and they never change.
                    offered: u64::MAX,
                    meters: Arc::clone(&query.meters),
                    resources: resources.clone(),
                    offsets: None,
                    dead_letters: self.dead_letter_store(query.id),
                })?;
                self.deliveries.insert(sink.id, running);
            }
            let Some((delivery, _)) = self.deliveries.get(&sink.id) else { continue };
            delivery.follow(&sink.definition);
            let progress = SinkState { delivered: delivery.offset().offset, error: delivery.health.last_error() };
            if progress != committed {
                events.push(Event::SinkProgress(query.id, sink.id, progress));
            }
        }
        for (event, waiting) in self.dead_letters.lock().drain(..) {
            events.push(event);
            self.uncommitted.push(waiting);
        }
        Ok(events)
    }

    /// Tells the deliveries that the slot has committed all events so far.
    pub(super) fn confirm_dead_letters(&mut self) {
        for waiting in self.uncommitted.drain(..) {
            let _ = waiting.send(());
        }
    }

    fn dead_letter_store(&self, query: u64) -> DeadLetterStore {
        let queue = Arc::clone(&self.dead_letters);
        Box::new(move |letters| {
            let (waiting, committed) = oneshot::channel();
            queue.lock().push((Event::SinkDeadLetters(query, LogBatch::of(Channel::DeadLetters, letters)), waiting));
            Box::pin(async { committed.await.map_err(|_| Error::Stopping) })
        })
    }
}
