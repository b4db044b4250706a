//! A manifest with its statements planned, and the slot of each task. Every node works this out alike.

use std::{collections::HashMap, ops::Deref, sync::Arc};

use weir_engine::{
    Amendments, Body, Catalog, Change, Definition, Deployment, DistributedPlan, END_OF_TIME, Parallelism,
    StoredStatement,
};
use weir_formats::ipc;
use xxhash_rust::xxh3::xxh3_64;

use super::format::{self, FORMAT, Manifest, Pending, SplitId, TaskId};
use crate::{
    backend::{
        lineage::{self, Revisions},
        snapshot::{CatalogEntry, CatalogSnapshot, NewEntry, plan_stored},
        transition::source_names,
    },
    connector::{REGISTRY, Source, kafka::TopicPartition, source_of},
    error::{Error, Result},
    storage::Channel,
};

pub(super) type Entry = CatalogEntry<Placement>;

pub(super) struct Definitions {
    pub(super) manifest: Manifest,
    /// The snapshot has one entry for each of the manifest's.
    snapshot: CatalogSnapshot<Placement>,
    /// The new plans of an ALTER that is under way. Each has the id of its query, and a revision of its own.
    pub(super) successors: Vec<Arc<Entry>>,
}

/// The id of a successor's source that does not exist yet.
pub(super) const NOT_CREATED: u64 = 0;

/// Where a definition's rows are, and where its work runs.
pub(super) struct Placement {
    pub(super) stored: format::Entry,
    /// The slot that writes the results and the dead letters. It follows from the title, so that offsets go on.
    pub(super) home: usize,
    /// The number of slots in the cluster.
    pub(super) slots: usize,
    pub(super) plan: Option<DistributedPlan>,
    pub(super) source: Option<Arc<dyn Source>>,
    /// Whether the entry is the new plan of an ALTER, whose output is discarded.
    pub(super) is_successor: bool,
}

impl Default for Definitions {
    fn default() -> Self {
        Self {
            manifest: Manifest::default(),
            snapshot: CatalogSnapshot::new(Deployment::Cluster, 0),
            successors: Vec::new(),
        }
    }
}

impl Deref for Definitions {
    type Target = CatalogSnapshot<Placement>;

    fn deref(&self) -> &Self::Target {
        &self.snapshot
    }
}

impl Definitions {
    /// Returns the definitions of `snapshot`, with all else as in `manifest`.
    pub(super) fn drafted(mut manifest: Manifest, snapshot: CatalogSnapshot<Placement>) -> Self {
        manifest.last_id = snapshot.last_id;
        manifest.entries = snapshot.entries().iter().map(|entry| entry.state.stored.clone()).collect();
        manifest.advances.retain(|&id, _| snapshot.get(id).is_some());
        manifest.waiting.retain(|&id| snapshot.get(id).is_some());
        manifest.pauses.retain(|&id, _| snapshot.get(id).is_some());
        Self { manifest, snapshot, successors: Vec::new() }
    }

    /// Returns the definitions of a later `manifest`, and plans only those that have changed. This is work for a worker.
    pub(super) fn after(&self, manifest: Manifest, slots: usize) -> Result<Self> {
        if !(1..=FORMAT).contains(&manifest.format) {
            let found = manifest.format;
            return Err(Error::Cluster(format!("the cluster has format {found}, and this Weir {FORMAT}; upgrade it")));
        }
        let mut snapshot = CatalogSnapshot::new(Deployment::Cluster, manifest.last_id);
        for stored in &manifest.entries {
            let known = self.get(stored.id);
            let definition = match known.filter(|known| self.is_current(known, stored, &snapshot.catalog)) {
                Some(known) if known.state.stored == *stored && snapshot.has_sources_of(known) => {
                    snapshot.insert(Arc::clone(known));
                    continue;
                }
                // The entry, or a stream that it reads, has gained partitions.
                Some(known) => Arc::clone(&known.definition),
                None => plan_stored(&snapshot.catalog, &statement(stored)?)?,
            };
            let new = match known {
                Some(known) => snapshot.prepare_next(known, &definition)?,
                None => snapshot.prepare(stored.id, &definition)?,
            };
            let revisions = Revisions::from_stored(stored.id, &stored.lineage);
            snapshot.insert(place(NewEntry { revisions, ..new }, stored.clone(), slots)?);
        }
        let successors = manifest.pending.as_ref().map(|pending| plan_successors(&snapshot, pending, slots));
        Ok(Self { successors: successors.transpose()?.unwrap_or_default(), manifest, snapshot })
    }

    /// Returns whether planning `stored` against `catalog` would give the definition that `known` has.
    fn is_current(&self, known: &Entry, stored: &format::Entry, catalog: &Catalog) -> bool {
        let definition = &known.definition;
        let is_unchanged = |used: &String| {
            self.catalog.get(used).is_ok_and(|before| catalog.get(used).is_ok_and(|now| Arc::ptr_eq(before, now)))
        };
        (&definition.sql, &definition.amendments) == (&stored.sql, &Amendments::from(&stored.lineage))
            && known.revision() == stored.lineage.revision_of(stored.id)
            && definition.uses.iter().all(is_unchanged)
    }

    /// Returns the queries and their successors: all that has tasks.
    pub(super) fn plans(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.queries().chain(&self.successors)
    }

    /// Returns the query or the successor whose plan has the id `revision`.
    pub(super) fn plan(&self, revision: u64) -> Option<&Arc<Entry>> {
        let is_it = |entry: &&Arc<Entry>| entry.revision() == revision;
        self.snapshot.by_revision(revision).or_else(|| self.successors.iter().find(is_it))
    }

    /// Returns how the manifest has `entry`, if that is a successor.
    pub(super) fn successor(&self, entry: &Entry) -> Option<&format::Successor> {
        let mut successors = self.manifest.pending.iter().flat_map(|pending| &pending.successors);
        successors.find(|successor| successor.revision == entry.revision())
    }

    /// Returns the streams and the queries, each after those that it reads.
    pub(super) fn running(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.entries().iter().filter(|entry| !entry.state.stored.topic.is_empty())
    }

    pub(super) fn is_finishing(&self, stream: u64) -> bool {
        self.manifest.advances.get(&stream).is_some_and(|advance| advance.watermark == END_OF_TIME)
    }

    /// Returns whether the source of `stream` is to be read. Its first query would miss whatever was read before it.
    pub(super) fn is_wanted(&self, stream: u64) -> bool {
        self.is_finishing(stream) || (!self.manifest.waiting.contains(&stream) && self.has_reader(stream))
    }

    /// Returns whether `stream` must not move at the time `now`, since one of its queries is being replaced or cut over.
    pub(super) fn is_held(&self, stream: u64, now: i64) -> bool {
        self.manifest.pauses.get(&stream).is_some_and(|&until| now < until)
    }
}

/// Plans the definitions as `pending` will leave them, and returns an entry for each of its successors.
fn plan_successors(snapshot: &CatalogSnapshot<Placement>, pending: &Pending, slots: usize) -> Result<Vec<Arc<Entry>>> {
    let mut catalog = Catalog::new(&REGISTRY, Deployment::Cluster);
    let mut ids = HashMap::new();
    for stored in &pending.entries {
        let definition = match snapshot.get(stored.id).filter(|_| stored.sql.is_empty()) {
            Some(unchanged) => Arc::clone(&unchanged.definition),
            None => plan_stored(&catalog, &statement(stored)?)?,
        };
        ids.insert(definition.name().to_owned(), stored.id);
        catalog.apply(&Change::Create(definition));
    }
    // A source that the ALTER's transaction creates has no rows yet, and so gets no tasks until the takeover.
    let source = |name: &String| match ids.get(name).and_then(|&id| snapshot.get(id)) {
        Some(running) => Ok(Arc::clone(running)),
        None => place(NewEntry::new(NOT_CREATED, catalog.get(name)?, Vec::new()), format::Entry::default(), slots),
    };
    let plan = |successor: &format::Successor| {
        let query = snapshot.get(successor.query).ok_or_else(|| Error::Panicked("a successor has no query".into()))?;
        let definition = catalog.get(query.name())?;
        let sources = source_names(definition).iter().map(source).collect::<Result<_>>()?;
        let new = NewEntry {
            revisions: Revisions::first(successor.revision),
            ..NewEntry::new(query.id, definition, sources)
        };
        let stored = format::Entry { starts: successor.starts.clone(), ..format::Entry::default() };
        let placement = placement(definition, stored, slots)?;
        Ok(new.with_state(Placement { is_successor: true, ..placement }))
    };
    pending.successors.iter().map(plan).collect()
}

fn statement(stored: &format::Entry) -> Result<StoredStatement> {
    let table_rows = (!stored.table.is_empty()).then(|| ipc::decode(stored.table.clone())).transpose()?;
    lineage::statement(&stored.sql, stored.sql_version, table_rows, &stored.lineage)
}

pub(super) fn place(new: NewEntry<Placement>, stored: format::Entry, slots: usize) -> Result<Arc<Entry>> {
    let placement = placement(&new.definition, stored, slots)?;
    Ok(new.with_state(placement))
}

fn placement(definition: &Definition, stored: format::Entry, slots: usize) -> Result<Placement> {
    let home = (xxh3_64(definition.title().to_lowercase().as_bytes()) % slots as u64) as usize;
    let mut placement = Placement { stored, home, slots, plan: None, source: None, is_successor: false };
    match &definition.body {
        Body::Stream(stream) => placement.source = source_of(stream.options())?,
        Body::Query(query) => placement.plan = Some(query.distributed_plan(Deployment::Cluster)),
        Body::Table(_) | Body::View(_) | Body::Sink(_) | Body::Unplannable(_) => {}
    }
    Ok(placement)
}

impl Entry {
    /// Returns whether the entry reads nothing. A successor reads up to where its query is paused.
    pub(super) fn is_paused(&self) -> bool {
        self.definition.amendments.is_paused && !self.state.is_successor
    }

    /// Returns the number of partitions of a stream. The results of a query have one.
    pub(super) fn partitions(&self) -> usize {
        if self.query().is_some() { 1 } else { self.state.stored.starts.len() }
    }

    /// Returns the name of the topic that has the entry's rows.
    pub(super) fn rows_topic(&self) -> &str {
        self.state.source.as_ref().map_or(&self.state.stored.topic, |source| source.topic())
    }

    /// Returns where the home slot writes the results or the dead letters.
    pub(super) fn log_partition(&self, channel: Channel) -> TopicPartition {
        let is_first = channel == Channel::Rows || self.state.source.is_some();
        (self.state.stored.topic.clone(), if is_first { 0 } else { self.partitions() as i32 })
    }

    /// Returns the ids of the definitions that this one replaced, oldest first, and then its own.
    pub(super) fn version_ids(&self) -> impl Iterator<Item = u64> {
        self.state.stored.previous_versions.iter().map(|version| version.id).chain([self.id])
    }

    /// Returns the shared split of a stream's partition, and its slot.
    pub(super) fn split(&self, partition: usize) -> (SplitId, usize) {
        let id = SplitId { source: self.id, partition: partition as u32, reader: 0 };
        (id, (self.state.home + partition) % self.state.slots)
    }

    pub(super) fn fragment_count(&self) -> usize {
        self.state.plan.as_ref().map_or(0, |plan| plan.fragments.len())
    }

    /// Returns the slot of each task of a fragment.
    pub(super) fn slots_of(&self, fragment: usize) -> Vec<usize> {
        let Placement { home, slots, plan: Some(plan), .. } = &self.state else { return Vec::new() };
        match plan.fragments[fragment].parallelism {
            Parallelism::PerPartition(source) => match &self.sources[source] {
                source if source.id == NOT_CREATED => Vec::new(),
                query if query.query().is_some() => vec![*home],
                stream => (0..stream.partitions()).map(|partition| stream.split(partition).1).collect(),
            },
            Parallelism::Keyed => (0..*slots).collect(),
            Parallelism::Single => vec![(home + plan.fragments.len() - 1 - fragment) % slots],
        }
    }

    /// Returns each task of a query with its slot. The task that emits the results comes last.
    pub(super) fn tasks(&self) -> impl Iterator<Item = (TaskId, usize)> {
        (0..self.fragment_count()).flat_map(move |fragment| {
            let id = move |partition| TaskId { query: self.revision(), fragment: fragment as u32, partition };
            (0..).map(id).zip(self.slots_of(fragment))
        })
    }
}
