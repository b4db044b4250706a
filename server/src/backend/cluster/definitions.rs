//! A manifest with its statements planned, and the slot of each task. Every node works this out alike.

use std::{ops::Deref, sync::Arc};

use weir_engine::{
    Body, Definition, Deployment, DistributedPlan, END_OF_TIME, Parallelism, SqlVersion, StoredStatement,
};
use weir_formats::ipc;
use xxhash_rust::xxh3::xxh3_64;

use super::format::{self, FORMAT, Manifest, SplitId, TaskId};
use crate::{
    backend::snapshot::{CatalogEntry, CatalogSnapshot, NewEntry, plan_stored},
    connector::{Source, kafka::TopicPartition, source_of},
    error::{Error, Result},
    storage::Channel,
};

pub(super) type Entry = CatalogEntry<Placement>;

pub(super) struct Definitions {
    pub(super) manifest: Manifest,
    /// The snapshot has one entry for each of the manifest's.
    snapshot: CatalogSnapshot<Placement>,
}

/// Where a definition's rows are, and where its work runs.
pub(super) struct Placement {
    pub(super) stored: format::Entry,
    /// The slot that writes the results and the dead letters. It follows from the title, so that offsets go on.
    pub(super) home: usize,
    /// The number of slots in the cluster.
    pub(super) slots: usize,
    pub(super) plan: Option<DistributedPlan>,
    pub(super) source: Option<Arc<dyn Source>>,
}

impl Default for Definitions {
    fn default() -> Self {
        Self { manifest: Manifest::default(), snapshot: CatalogSnapshot::new(Deployment::Cluster, 0) }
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
        Self { manifest, snapshot }
    }

    /// Returns the definitions of a later `manifest`, and plans only those that are new. This is work for a worker.
    pub(super) fn after(&self, manifest: Manifest, slots: usize) -> Result<Self> {
        if manifest.format != FORMAT {
            let found = manifest.format;
            return Err(Error::Cluster(format!("the cluster has format {found}, and this Weir {FORMAT}; upgrade it")));
        }
        let mut snapshot = CatalogSnapshot::new(Deployment::Cluster, manifest.last_id);
        for stored in &manifest.entries {
            let is_current = |source: &Arc<Entry>| snapshot.get(source.id).is_some_and(|now| Arc::ptr_eq(now, source));
            let entry = match self.get(stored.id) {
                Some(known) if known.state.stored.starts == stored.starts && known.sources.iter().all(is_current) => {
                    Arc::clone(known)
                }
                // The entry, or a stream that it reads, has gained partitions.
                Some(known) => {
                    let meters = Arc::clone(&known.meters);
                    place(
                        NewEntry { meters, ..snapshot.prepare(stored.id, &known.definition)? },
                        stored.clone(),
                        slots,
                    )?
                }
                None => {
                    let definition = plan_stored(&snapshot.catalog, &statement(stored)?)?;
                    place(snapshot.prepare(stored.id, &definition)?, stored.clone(), slots)?
                }
            };
            snapshot.insert(entry);
        }
        Ok(Self { manifest, snapshot })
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

    /// Returns whether `stream` must not move at the time `now`, since one of its queries is being replaced.
    pub(super) fn is_paused(&self, stream: u64, now: i64) -> bool {
        self.manifest.pauses.get(&stream).is_some_and(|&until| now < until)
    }
}

fn statement(stored: &format::Entry) -> Result<StoredStatement> {
    Ok(StoredStatement {
        sql: stored.sql.clone(),
        sql_version: SqlVersion::from_stored(stored.sql_version)?,
        table_rows: (!stored.table.is_empty()).then(|| ipc::decode(stored.table.clone())).transpose()?,
    })
}

pub(super) fn place(new: NewEntry<Placement>, stored: format::Entry, slots: usize) -> Result<Arc<Entry>> {
    let definition: &Definition = &new.definition;
    let home = (xxh3_64(definition.title().to_lowercase().as_bytes()) % slots as u64) as usize;
    let mut placement = Placement { stored, home, slots, plan: None, source: None };
    match &definition.body {
        Body::Stream(stream) => placement.source = source_of(stream.options())?,
        Body::Query(query) => placement.plan = Some(query.distributed_plan(Deployment::Cluster)),
        Body::Table(_) | Body::View(_) | Body::Unplannable(_) => {}
    }
    Ok(new.with_state(placement))
}

impl Entry {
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
            let id = move |partition| TaskId { query: self.id, fragment: fragment as u32, partition };
            (0..).map(id).zip(self.slots_of(fragment))
        })
    }
}
