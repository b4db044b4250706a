//! The sinks of the queries that have their home in a slot. They read committed results, as on a single server.

use std::{collections::HashMap, sync::Arc};

use super::{Event, Slot};
use crate::{
    backend::cluster::view::View,
    base::TaskHandle,
    connector::{Delivery, sink_of},
    error::Result,
    runtime::Resources,
    storage::format::SinkOffset,
};

/// The running deliveries, by the id of their query.
#[derive(Default)]
pub(super) struct Sinks(HashMap<u64, (Arc<Delivery>, TaskHandle)>);

impl Sinks {
    /// Starts and stops deliveries, and returns the progress that the slot does not know yet.
    pub(super) fn progress(&mut self, slot: &Slot, view: &View, resources: &Resources) -> Result<Vec<Event>> {
        self.0.retain(|&id, _| slot.definitions.get(id).is_some());
        let mut events = Vec::new();
        for query in slot.definitions.queries() {
            let Some((state, logs)) = slot.logs.get(query.id).zip(view.logs.of(query.id)) else { continue };
            if !self.0.contains_key(&query.id)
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
                let work = delivery.run(Arc::clone(&query.meters), resources.clone(), None);
                let span = tracing::debug_span!("run", definition = query.definition.title());
                let task = TaskHandle::spawn(span, work, async |error| tracing::error!("a sink stopped: {error}"));
                self.0.insert(query.id, (delivery, task));
            }
            let Some((delivery, _)) = self.0.get(&query.id) else { continue };
            let delivered = delivery.offset().offset;
            let error = delivery.health.last_error();
            if delivered != state.delivered || error != state.sink_error {
                events.push(Event::SinkProgress { query: query.id, delivered, error });
            }
        }
        Ok(events)
    }
}
