//! The sinks of the queries that have their home in a slot. They read committed results, as on a single server.

use std::{collections::HashMap, sync::Arc};

use super::machine::{Input, Machine};
use crate::{
    cluster::board::View,
    connector::{Results, Sink},
    query::Resources,
    storage::stored::Mark,
    task::Task,
};

#[derive(Default)]
pub(super) struct Sinks(HashMap<u64, (Arc<Sink>, Task)>);

impl Sinks {
    /// Starts and stops them, and tells what the status does not know yet.
    pub(super) fn progress(&mut self, machine: &Machine, view: &View, resources: &Resources) -> Vec<Input> {
        self.0.retain(|&id, _| machine.definitions.get(id).is_some());
        let mut inputs = Vec::new();
        for query in machine.definitions.queries() {
            let (id, options) = (query.entry.id, query.plan().and_then(|plan| plan.options().sink.as_ref()));
            let (Some(options), Some(stored), Some(logs)) = (options, machine.logs.get(id), view.logs.of(id)) else {
                continue;
            };
            let (sink, _) = self.0.entry(id).or_insert_with(|| {
                let results = Results {
                    log: Arc::clone(&logs.rows),
                    first_offset: stored.first.rows,
                    meters: Arc::clone(&query.meters),
                };
                // Another node may have delivered any of the results, and they never change.
                let (mark, offered) = (Mark { offset: stored.delivered, length: None }, u64::MAX);
                let sink = Arc::new(Sink::new(query.name(), options.clone(), results, mark, offered));
                sink.put_in_force();
                (Arc::clone(&sink), sink.start(resources.clone()))
            });
            let (delivered, trouble) = (sink.mark().offset, sink.link.trouble());
            if (delivered, &trouble) != (stored.delivered, &stored.trouble) {
                inputs.push(Input::Sink(id, delivered, trouble));
            }
        }
        inputs
    }
}
