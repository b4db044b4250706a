//! The sinks of the queries that have their home in a slot. They read committed results, as on a single server.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{Event, Slot};
use crate::{
    backend::cluster::view::View,
    base::TaskHandle,
    connector::{DeadLetterStore, Delivery, Stores, sink_of},
    error::{Error, Result},
    runtime::Resources,
    storage::{Channel, LogBatch, format::SinkOffset},
};

/// Tells a delivery that its dead letters are committed.
type Confirmation = oneshot::Sender<()>;

#[derive(Default)]
pub(super) struct Sinks {
    /// The running deliveries, by the id of their query.
    deliveries: HashMap<u64, (Arc<Delivery>, TaskHandle)>,
    /// The dead letters that the slot has yet to take. Each delivery waits for its own, so it has one batch here at most.
    dead_letters: Arc<Mutex<Vec<(Event, Confirmation)>>>,
    /// The deliveries whose dead letters wait for the next commit.
    uncommitted: Vec<Confirmation>,
}

impl Sinks {
    /// Starts and stops deliveries, and returns the progress that the slot does not know yet.
    pub(super) fn progress(&mut self, slot: &Slot, view: &View, resources: &Resources) -> Result<Vec<Event>> {
        self.deliveries.retain(|&id, _| slot.definitions.get(id).is_some());
        let mut events = Vec::new();
        for query in slot.definitions.queries() {
            let Some((state, logs)) = slot.logs.get(query.id).zip(view.logs.of(query.id)) else { continue };
            if !self.deliveries.contains_key(&query.id)
                && let Some(sink) = sink_of(query.query().and_then(|query| query.options().sink.as_ref()))?
            {
                let stored = SinkOffset { offset: state.delivered, file_length: None };
                // Another node may have delivered any of the results, and they never change.
                let delivery = Arc::new(Delivery::new(
                    query.name(),
                    sink,
                    Arc::clone(&logs.rows),
                    state.first.rows,
                    stored,
                    u64::MAX,
                ));
                let work = delivery.run(
                    Arc::clone(&query.meters),
                    resources.clone(),
                    Stores { offsets: None, dead_letters: self.dead_letter_store(query.id) },
                );
                let span = tracing::debug_span!("run", definition = query.definition.title());
                let task = TaskHandle::spawn(span, work, async |error| tracing::error!("a sink stopped: {error}"));
                self.deliveries.insert(query.id, (delivery, task));
            }
            let Some((delivery, _)) = self.deliveries.get(&query.id) else { continue };
            let delivered = delivery.offset().offset;
            let error = delivery.health.last_error();
            if delivered != state.delivered || error != state.sink_error {
                events.push(Event::SinkProgress { query: query.id, delivered, error });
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
