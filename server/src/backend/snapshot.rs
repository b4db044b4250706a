//! The definitions of a namespace at one moment: their ids, their names, and what reads what.
//! Each backend adds what it keeps for a definition, as the `T` of each entry.

use std::{collections::HashMap, sync::Arc};

use weir_engine::{Body, Catalog, Change, DROPPED_PREFIX, Definition, Deployment, StoredStatement};

use super::{lineage::Revisions, transition::source_names};
use crate::{
    connector::REGISTRY,
    error::{Error, Result},
    runtime::Meters,
    storage::Channel,
};

/// A query keeps the logs of at most this many definitions that it replaced.
pub(super) const MAX_PREVIOUS_VERSIONS: usize = 16;

/// A DDL transaction builds another snapshot, which then takes the place of the active one.
pub(super) struct CatalogSnapshot<T> {
    pub(super) catalog: Catalog,
    /// Each entry comes after those that it reads.
    entries: Vec<Arc<CatalogEntry<T>>>,
    /// An entry is here under its id, and under that of its present plan.
    by_id: HashMap<u64, Arc<CatalogEntry<T>>>,
    /// The greatest id that was ever used.
    pub(super) last_id: u64,
}

pub(super) struct CatalogEntry<T> {
    pub(super) id: u64,
    pub(super) revisions: Revisions,
    pub(super) definition: Arc<Definition>,
    /// The streams and the queries that a query reads directly, in the order of its plan, or the query of a sink.
    pub(super) sources: Vec<Arc<Self>>,
    /// The most steps from the entry to a stream.
    depth: usize,
    pub(super) meters: Arc<Meters>,
    pub(super) state: T,
}

/// An entry for which the backend has yet to make its state.
pub(super) struct NewEntry<T> {
    pub(super) id: u64,
    pub(super) revisions: Revisions,
    pub(super) definition: Arc<Definition>,
    pub(super) sources: Vec<Arc<CatalogEntry<T>>>,
    pub(super) meters: Arc<Meters>,
}

impl<T> CatalogSnapshot<T> {
    pub(super) fn new(deployment: Deployment, last_id: u64) -> Self {
        Self { catalog: Catalog::new(&REGISTRY, deployment), entries: Vec::new(), by_id: HashMap::new(), last_id }
    }

    pub(super) fn entries(&self) -> &[Arc<CatalogEntry<T>>] {
        &self.entries
    }

    pub(super) fn get(&self, id: u64) -> Option<&Arc<CatalogEntry<T>>> {
        self.by_id.get(&id).filter(|entry| entry.id == id)
    }

    /// Returns the entry whose present plan has this id.
    pub(super) fn by_revision(&self, revision: u64) -> Option<&Arc<CatalogEntry<T>>> {
        self.by_id.get(&revision).filter(|entry| entry.revision() == revision)
    }

    pub(super) fn named(&self, name: &str) -> Result<&Arc<CatalogEntry<T>>> {
        let definition = self.catalog.get(name)?;
        let found = self.entries.iter().find(|entry| Arc::ptr_eq(&entry.definition, definition));
        found.ok_or_else(|| Error::Panicked(format!("the {} has no entry", definition.title())))
    }

    pub(super) fn stream(&self, name: &str) -> Result<&Arc<CatalogEntry<T>>> {
        let entry = self.named(name)?;
        if entry.stream().is_some() { Ok(entry) } else { Err(entry.is_no("stream", name)) }
    }

    pub(super) fn query(&self, name: &str) -> Result<&Arc<CatalogEntry<T>>> {
        let entry = self.named(name)?;
        if entry.query().is_some() { Ok(entry) } else { Err(entry.is_no("query", name)) }
    }

    pub(super) fn streams(&self) -> impl Iterator<Item = &Arc<CatalogEntry<T>>> {
        self.entries.iter().filter(|entry| entry.stream().is_some())
    }

    pub(super) fn queries(&self) -> impl Iterator<Item = &Arc<CatalogEntry<T>>> {
        self.entries.iter().filter(|entry| entry.query().is_some())
    }

    /// Returns the sinks, and the queries that have one among their options.
    pub(super) fn sinks(&self) -> impl Iterator<Item = &Arc<CatalogEntry<T>>> {
        self.entries.iter().filter(|entry| entry.definition.sink().is_some())
    }

    pub(super) fn sinks_of(&self, query: u64) -> impl Iterator<Item = &Arc<CatalogEntry<T>>> {
        self.sinks().filter(move |sink| sink.sink_query().id == query)
    }

    /// Returns the stream `name`, or all streams by name.
    pub(super) fn select_streams(&self, name: Option<&str>) -> Result<Vec<&Arc<CatalogEntry<T>>>> {
        let mut streams =
            name.map_or_else(|| Ok(self.streams().collect()), |name| self.stream(name).map(|one| vec![one]))?;
        streams.sort_by_key(|stream| stream.name().to_lowercase());
        Ok(streams)
    }

    /// Returns the query `name`, or all queries. A definition of any kind that no longer plans counts as a query here,
    /// so that its fault shows where users look for faults.
    pub(super) fn select_queries(&self, name: Option<&str>) -> Result<Vec<&Arc<CatalogEntry<T>>>> {
        let is_listed = |entry: &&Arc<CatalogEntry<T>>| entry.query().is_some() || entry.definition.fault().is_some();
        let Some(name) = name else { return Ok(self.entries.iter().filter(is_listed).collect()) };
        Ok(vec![Some(self.named(name)?).filter(is_listed).map_or_else(|| self.query(name), Ok)?])
    }

    /// Returns the log that `name` stands for: the results of a query, or the dead letters of a query or a stream.
    pub(super) fn log_named(&self, name: &str) -> Result<(&Arc<CatalogEntry<T>>, Channel)> {
        match name.split_at_checked(DROPPED_PREFIX.len()) {
            Some((prefix, name)) if prefix.eq_ignore_ascii_case(DROPPED_PREFIX) => {
                Ok((self.stream(name).or_else(|_| self.query(name))?, Channel::DeadLetters))
            }
            _ => Ok((self.query(name)?, Channel::Rows)),
        }
    }

    /// Returns whether any query reads the stream `id`. Until one does, its source waits, so that it misses no row.
    pub(super) fn has_reader(&self, id: u64) -> bool {
        self.entries.iter().flat_map(|entry| &entry.sources).any(|source| source.id == id)
    }

    pub(super) fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// Finds the sources of a new definition that is to be [inserted](Self::insert).
    pub(super) fn prepare(&self, id: u64, definition: &Arc<Definition>) -> Result<NewEntry<T>> {
        let sources = source_names(definition).iter().map(|name| self.named(name).cloned()).collect::<Result<_>>()?;
        Ok(NewEntry::new(id, definition, sources))
    }

    /// Does the same for `definition` as the next form of `old`, an entry of an earlier snapshot.
    pub(super) fn prepare_next(&self, old: &CatalogEntry<T>, definition: &Arc<Definition>) -> Result<NewEntry<T>> {
        let new = self.prepare(old.id, definition)?;
        Ok(NewEntry { revisions: old.revisions.clone(), meters: Arc::clone(&old.meters), ..new })
    }

    /// Returns whether `entry`, of an earlier snapshot, can be inserted as it is: none of its sources has a new entry.
    pub(super) fn has_sources_of(&self, entry: &CatalogEntry<T>) -> bool {
        entry.sources.iter().all(|source| self.get(source.id).is_some_and(|now| Arc::ptr_eq(now, source)))
    }

    pub(super) fn insert(&mut self, entry: Arc<CatalogEntry<T>>) {
        self.catalog.apply(&Change::Create(Arc::clone(&entry.definition)));
        self.by_id.extend([entry.id, entry.revision()].map(|id| (id, Arc::clone(&entry))));
        self.entries.push(entry);
    }
}

/// Plans one stored CREATE against the definitions that were stored before it. This is work for a worker.
pub(super) fn plan_stored(catalog: &Catalog, statement: &StoredStatement) -> Result<Arc<Definition>> {
    let definition = catalog.restore(statement)?;
    if let Some(fault) = definition.fault() {
        tracing::error!("{fault}");
    }
    Ok(definition)
}

impl<T> NewEntry<T> {
    pub(super) fn new(id: u64, definition: &Arc<Definition>, sources: Vec<Arc<CatalogEntry<T>>>) -> Self {
        let meters = Meters::new(definition.name());
        Self { id, revisions: Revisions::first(id), definition: Arc::clone(definition), sources, meters }
    }

    pub(super) fn with_state(self, state: T) -> Arc<CatalogEntry<T>> {
        let Self { id, revisions, definition, sources, meters } = self;
        let depth = sources.iter().map(|source| source.depth + 1).max().unwrap_or(0);
        Arc::new(CatalogEntry { id, revisions, definition, sources, depth, meters, state })
    }
}

impl<T> CatalogEntry<T> {
    pub(super) fn name(&self) -> &str {
        self.definition.name()
    }

    pub(super) fn stream(&self) -> Option<&Arc<weir_engine::Stream>> {
        if let Body::Stream(stream) = &self.definition.body { Some(stream) } else { None }
    }

    pub(super) fn query(&self) -> Option<&weir_engine::Query> {
        self.definition.query()
    }

    /// Returns the query whose results the entry's sink takes: the entry itself, unless CREATE SINK made it.
    pub(super) fn sink_query(self: &Arc<Self>) -> &Arc<Self> {
        self.sources.first().filter(|_| self.query().is_none()).unwrap_or(self)
    }

    /// Returns this entry and all that it reads, directly or not. Each comes once, and after those that it reads.
    pub(super) fn upstream(self: &Arc<Self>) -> Vec<&Arc<Self>> {
        let mut all = vec![self];
        let mut next = 0;
        while let Some(&entry) = all.get(next) {
            for source in &entry.sources {
                if all.iter().all(|known| !Arc::ptr_eq(known, source)) {
                    all.push(source);
                }
            }
            next += 1;
        }
        all.sort_by_key(|entry| (entry.depth, entry.id));
        all
    }

    /// Returns the streams that a query reads, directly or not, by name.
    pub(super) fn upstream_streams(self: &Arc<Self>) -> Vec<&Arc<Self>> {
        let mut streams = self.upstream();
        streams.retain(|entry| entry.stream().is_some());
        streams.sort_by_key(|entry| entry.name());
        streams
    }

    fn is_no(&self, kind: &str, name: &str) -> Error {
        if let Some(fault) = self.definition.fault() {
            return Error::Faulted(fault.into());
        }
        Error::NotFound(format!("there is no {kind} named {name}, only the {}", self.definition.title()))
    }
}
