//! What a single server keeps for each definition: the stream or the query that runs for it.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use weir_engine::Deployment;

use super::{query::Query, stream::Stream};
use crate::{
    backend::snapshot::{CatalogEntry, CatalogSnapshot},
    base::TaskHandle,
    error::{Error, Result},
    log::{LogVersions, LogWriter},
    storage::{
        Channel,
        format::{self, EndOffsets},
    },
};

pub(super) type Entry = CatalogEntry<Instance>;

#[derive(Clone)]
pub(super) struct Snapshot {
    pub(super) definitions: CatalogSnapshot<Instance>,
    /// Where the offsets of each dropped definition would have gone on, by its title in lower case.
    pub(super) next_offsets: BTreeMap<String, EndOffsets>,
}

/// A definition as it runs. Its tasks stop when it is dropped.
#[derive(Default)]
pub(super) struct Instance {
    kind: Kind,
    tasks: Mutex<Vec<TaskHandle>>,
}

#[derive(Default)]
enum Kind {
    Stream(Arc<Stream>),
    Query(Arc<Query>),
    /// A definition that no longer plans keeps all that it has stored, for a Weir that can plan it. Its logs, oldest first,
    /// are open only for savepoints, and so that a replacement can go on from their offsets.
    Unplannable(format::Definition, Vec<Arc<LogWriter>>),
    /// A view or a static table runs only as a part of the queries that read it.
    #[default]
    Passive,
}

impl Snapshot {
    pub(super) fn empty() -> Self {
        Self { definitions: CatalogSnapshot::new(Deployment::SingleServer, 0), next_offsets: BTreeMap::new() }
    }

    pub(super) fn stream(&self, name: &str) -> Result<Arc<Stream>> {
        let stream = self.definitions.stream(name)?.state.stream();
        stream.cloned().ok_or_else(|| Error::Panicked(format!("the stream {name} does not run")))
    }

    pub(super) fn streams(&self) -> impl Iterator<Item = &Arc<Stream>> {
        self.definitions.entries().iter().filter_map(|entry| entry.state.stream())
    }

    pub(super) fn queries(&self) -> impl Iterator<Item = &Arc<Query>> {
        self.definitions.entries().iter().filter_map(|entry| entry.state.query())
    }

    /// Returns whether the log `id` belongs to a definition that no longer plans.
    pub(super) fn is_unplannable(&self, id: u64) -> bool {
        let mut stored = self.definitions.entries().iter().filter_map(|entry| entry.state.unplannable());
        stored.any(|stored| stored.id == id || stored.previous_versions.iter().any(|version| version.id == id))
    }

    /// Returns all log writers, with those of replaced definitions. Each comes after those that its query reads.
    pub(super) fn writers(&self) -> impl Iterator<Item = &Arc<LogWriter>> {
        let instances = || self.definitions.entries().iter().map(|entry| &entry.state);
        instances().flat_map(Instance::previous_versions).chain(instances().filter_map(Instance::writer))
    }
}

impl Instance {
    pub(super) fn of_stream(stream: Arc<Stream>, tasks: Vec<TaskHandle>) -> Self {
        Self { kind: Kind::Stream(stream), tasks: tasks.into() }
    }

    pub(super) fn of_query(query: Arc<Query>, tasks: Vec<TaskHandle>) -> Self {
        Self { kind: Kind::Query(query), tasks: tasks.into() }
    }

    pub(super) fn stream(&self) -> Option<&Arc<Stream>> {
        if let Kind::Stream(stream) = &self.kind { Some(stream) } else { None }
    }

    pub(super) fn query(&self) -> Option<&Arc<Query>> {
        if let Kind::Query(query) = &self.kind { Some(query) } else { None }
    }

    pub(super) fn writer(&self) -> Option<&Arc<LogWriter>> {
        match &self.kind {
            Kind::Stream(stream) => Some(&stream.writer),
            Kind::Query(query) => Some(&query.writer),
            Kind::Unplannable(_, versions) => versions.last(),
            Kind::Passive => None,
        }
    }

    pub(super) fn of_unplannable(stored: format::Definition, versions: Vec<Arc<LogWriter>>) -> Self {
        Self { kind: Kind::Unplannable(stored, versions), tasks: Mutex::default() }
    }

    /// Returns how a definition that no longer plans was stored.
    pub(super) fn unplannable(&self) -> Option<&format::Definition> {
        if let Kind::Unplannable(stored, _) = &self.kind { Some(stored) } else { None }
    }

    pub(super) fn versions(&self, channel: Channel) -> Option<LogVersions> {
        let log = |writer: &Arc<LogWriter>| Arc::clone(writer.logs.get(channel));
        Some(LogVersions { current: log(self.writer()?), previous: self.previous_versions().iter().map(log).collect() })
    }

    fn previous_versions(&self) -> &[Arc<LogWriter>] {
        match &self.kind {
            Kind::Query(query) => &query.previous_versions,
            Kind::Unplannable(_, versions) => &versions[..versions.len().saturating_sub(1)],
            Kind::Stream(_) | Kind::Passive => &[],
        }
    }

    /// Stops the tasks now, though a call may still hold an older snapshot.
    pub(super) fn stop(&self) {
        self.tasks.lock().clear();
    }
}
