//! The definitions of a namespace at one moment: their ids, their names, what reads what, and what a change does to
//! them. Each backend adds what it keeps for a definition, as the `T` of each entry.

use std::sync::Arc;

use weir_engine::{Body, Catalog, Change, DROPPED_PREFIX, Definition, Deployment, StoredStatement};

use crate::{
    connector::REGISTRY,
    error::{Error, Result},
    runtime::Meters,
    storage::Channel,
};

/// A query keeps the logs of at most this many definitions that it replaced.
pub(super) const MAX_PREVIOUS_VERSIONS: usize = 16;

/// A DDL transaction changes a copy, which then takes the place of the active snapshot.
pub(super) struct CatalogSnapshot<T> {
    pub(super) catalog: Catalog,
    /// The ids rise, so each entry comes after those that it reads.
    entries: Vec<Arc<CatalogEntry<T>>>,
    /// The greatest id that was ever used.
    pub(super) last_id: u64,
}

pub(super) struct CatalogEntry<T> {
    pub(super) id: u64,
    pub(super) definition: Arc<Definition>,
    /// The streams and the queries that a query reads directly, in the order of its plan.
    pub(super) sources: Vec<Arc<Self>>,
    pub(super) meters: Arc<Meters>,
    pub(super) state: T,
}

/// An entry for which the backend has yet to make its state.
pub(super) struct NewEntry<T> {
    pub(super) id: u64,
    pub(super) definition: Arc<Definition>,
    pub(super) sources: Vec<Arc<CatalogEntry<T>>>,
    pub(super) meters: Arc<Meters>,
}

/// The running definitions that a DDL transaction must wait for, so that each row belongs to the right query.
pub(super) struct Affected<T> {
    /// New queries read these. Rows from before the transaction must be through them, since they are not for those.
    pub(super) read: Vec<Arc<CatalogEntry<T>>>,
    /// These queries are replaced. They must have processed all that came before the transaction.
    pub(super) replaced: Vec<Arc<CatalogEntry<T>>>,
    /// These streams feed a replaced query. They must pause, or a row could fall between it and its replacement.
    pub(super) paused: Vec<Arc<CatalogEntry<T>>>,
    /// These queries are dropped or replaced. Their sinks get some time to deliver.
    pub(super) ending: Vec<Arc<CatalogEntry<T>>>,
}

impl<T> Clone for CatalogSnapshot<T> {
    fn clone(&self) -> Self {
        Self { catalog: self.catalog.clone(), entries: self.entries.clone(), last_id: self.last_id }
    }
}

impl<T> CatalogSnapshot<T> {
    pub(super) fn new(deployment: Deployment, last_id: u64) -> Self {
        Self { catalog: Catalog::new(&REGISTRY, deployment), entries: Vec::new(), last_id }
    }

    pub(super) fn entries(&self) -> &[Arc<CatalogEntry<T>>] {
        &self.entries
    }

    pub(super) fn get(&self, id: u64) -> Option<&Arc<CatalogEntry<T>>> {
        self.entries.get(self.entries.binary_search_by_key(&id, |entry| entry.id).ok()?)
    }

    fn named(&self, name: &str) -> Result<&Arc<CatalogEntry<T>>> {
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

    pub(super) fn affected_by(&self, changes: &[Change]) -> Affected<T> {
        let mut affected = Affected { read: Vec::new(), replaced: Vec::new(), paused: Vec::new(), ending: Vec::new() };
        for change in changes {
            if let Some(Body::Query(plan)) = change.made().map(|definition| &definition.body) {
                affected.read.extend(plan.sources().iter().filter_map(|name| self.named(name).ok()).cloned());
            }
            if let Change::Replace(definition) | Change::Drop(definition) = change
                && let Ok(old) = self.query(definition.name())
            {
                affected.ending.push(Arc::clone(old));
                if matches!(change, Change::Replace(_)) {
                    affected.replaced.push(Arc::clone(old));
                    affected.paused.extend(old.upstream_streams().into_iter().cloned());
                }
            }
        }
        for entries in [&mut affected.read, &mut affected.paused] {
            entries.sort_by_key(|entry| entry.id);
            entries.dedup_by_key(|entry| entry.id);
        }
        affected
    }

    /// Removes the entry that `change` drops or replaces, and returns it.
    pub(super) fn remove(&mut self, change: &Change) -> Result<Option<Arc<CatalogEntry<T>>>> {
        let (Change::Replace(definition) | Change::Drop(definition)) = change else { return Ok(None) };
        let old = Arc::clone(self.named(definition.name())?);
        self.entries.retain(|entry| entry.id != old.id);
        self.catalog.apply(&Change::Drop(Arc::clone(&old.definition)));
        Ok(Some(old))
    }

    pub(super) fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// Finds the sources of a definition that is to be [inserted](Self::insert).
    pub(super) fn prepare(&self, id: u64, definition: &Arc<Definition>) -> Result<NewEntry<T>> {
        let names = if let Body::Query(plan) = &definition.body { plan.sources() } else { &[] };
        let sources = names.iter().map(|name| self.named(name).cloned()).collect::<Result<_>>()?;
        Ok(NewEntry { id, definition: Arc::clone(definition), sources, meters: Meters::new(definition.name()) })
    }

    pub(super) fn insert(&mut self, entry: Arc<CatalogEntry<T>>) {
        self.catalog.apply(&Change::Create(Arc::clone(&entry.definition)));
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

/// Returns the message for `change`, which ended a query with results that its sink had yet to deliver, if any.
pub(super) fn describe_change(change: &Change, undelivered: u64) -> String {
    match undelivered {
        0 => change.to_string(),
        count => format!("{change}; {count} of its results may not have reached its sink"),
    }
}

impl<T> NewEntry<T> {
    pub(super) fn with_state(self, state: T) -> Arc<CatalogEntry<T>> {
        let Self { id, definition, sources, meters } = self;
        Arc::new(CatalogEntry { id, definition, sources, meters, state })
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
        if let Body::Query(query) = &self.definition.body { Some(query) } else { None }
    }

    /// Returns this entry and all that it reads, directly or not. Each comes once, and after those that it reads.
    pub(super) fn upstream(self: &Arc<Self>) -> Vec<&Arc<Self>> {
        let mut all = vec![self];
        let mut next = 0;
        while let Some(&entry) = all.get(next) {
            for source in &entry.sources {
                if all.iter().all(|known| known.id != source.id) {
                    all.push(source);
                }
            }
            next += 1;
        }
        all.sort_by_key(|entry| entry.id);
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
