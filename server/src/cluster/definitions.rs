//! A manifest with its statements planned, and where each task runs. Every node works this out alike.

use std::sync::Arc;

use weir_engine::{Body, Catalog, Definition, DistributedPlan, END_OF_TIME, Parallelism, SqlVersion};
use weir_formats::ipc;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    kafka::Place,
    stored::{Entry, FORMAT, FeedId, Manifest, TaskId},
};
use crate::{
    error::{Error, Result},
    meters::Meters,
    storage::Channel,
};

#[derive(Default)]
pub(super) struct Definitions {
    pub(super) manifest: Manifest,
    pub(super) catalog: Catalog,
    /// One for each entry.
    members: Vec<Arc<Member>>,
}

pub(super) struct Member {
    pub(super) entry: Entry,
    pub(super) definition: Arc<Definition>,
    /// The slot that writes its results and its dropped rows. It follows from the title, so that offsets go on.
    pub(super) home: usize,
    /// Those of a query.
    pub(super) sources: Vec<Arc<Member>>,
    pub(super) layout: Option<DistributedPlan>,
    /// Of this node's subscribers.
    pub(super) meters: Arc<Meters>,
    /// How many the cluster has.
    pub(super) slots: usize,
}

impl Definitions {
    /// Those of a later `manifest`. This is work for a worker.
    pub(super) fn after(&self, manifest: Manifest, slots: usize) -> Result<Self> {
        if manifest.format != FORMAT {
            let found = manifest.format;
            return Err(Error::Cluster(format!("the cluster has format {found}, and this Weir {FORMAT}; upgrade it")));
        }
        let mut next = Self { manifest, ..Self::default() };
        for entry in &next.manifest.entries {
            let member = match self.get(entry.id) {
                Some(member) => Arc::clone(member),
                None => Arc::new(next.plan(entry, slots)?),
            };
            next.members.push(member);
        }
        Ok(Self { catalog: next.make_catalog(), ..next })
    }

    fn make_catalog(&self) -> Catalog {
        Catalog::of_cluster(self.members.iter().map(|member| Arc::clone(&member.definition)).collect())
    }

    fn plan(&self, entry: &Entry, slots: usize) -> Result<Member> {
        let mut load = |_: &weir_engine::Stream| ipc::decode(entry.table.clone()).map_err(|error| error.to_string());
        let statement = (entry.sql.as_str(), SqlVersion::from_stored(entry.sql_version)?);
        let (catalog, _) = self.make_catalog().plan_stored(&[statement], &mut load)?;
        let definition = Arc::clone(catalog.newest().ok_or_else(|| Error::Cluster("a definition is empty".into()))?);
        let (sources, layout) = match &definition.body {
            Body::Query(plan) => (
                plan.sources().iter().map(|name| self.named(name).cloned()).collect::<Result<_>>()?,
                Some(plan.distributed_plan(weir_engine::Deployment::Cluster)),
            ),
            _ => (Vec::new(), None),
        };
        let home = (xxh3_64(definition.title().to_lowercase().as_bytes()) % slots as u64) as usize;
        Ok(Member {
            entry: entry.clone(),
            meters: Meters::new(definition.name()),
            definition,
            home,
            sources,
            layout,
            slots,
        })
    }

    pub(super) fn get(&self, id: u64) -> Option<&Arc<Member>> {
        // A replacement comes last, so the ids rise.
        self.members.get(self.members.binary_search_by_key(&id, |member| member.entry.id).ok()?)
    }

    pub(super) fn named(&self, name: &str) -> Result<&Arc<Member>> {
        let name = name.to_lowercase();
        let found = self.members.iter().find(|member| member.name().to_lowercase() == name);
        found.ok_or_else(|| {
            self.catalog.get(&name).err().map_or(Error::NotFound(format!("there is no {name}")), Error::from)
        })
    }

    pub(super) fn stream(&self, name: &str) -> Result<&Arc<Member>> {
        self.named(name)
            .ok()
            .filter(|member| member.rules().is_some())
            .ok_or_else(|| Error::not_a(&self.catalog, name, "stream"))
    }

    pub(super) fn query(&self, name: &str) -> Result<&Arc<Member>> {
        self.named(name)
            .ok()
            .filter(|member| member.layout.is_some())
            .ok_or_else(|| Error::not_a(&self.catalog, name, "query"))
    }

    pub(super) fn streams(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.members.iter().filter(|member| member.rules().is_some())
    }

    pub(super) fn queries(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.members.iter().filter(|member| member.layout.is_some())
    }

    /// The streams and the queries, each after those that it reads.
    pub(super) fn running(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.members.iter().filter(|member| !member.entry.topic.is_empty())
    }

    /// Whether a stream from Kafka is to be read. Its first query would miss whatever was read before it.
    pub(super) fn is_wanted(&self, stream: &Member) -> bool {
        let id = stream.entry.id;
        let has_query = || self.queries().any(|query| query.sources.iter().any(|source| source.entry.id == id));
        let is_finishing = self.manifest.advances.get(&id).is_some_and(|advance| advance.watermark == END_OF_TIME);
        is_finishing || (!self.manifest.waiting.contains(&id) && has_query())
    }
}

impl Member {
    pub(super) fn name(&self) -> &str {
        self.definition.name()
    }

    pub(super) fn rules(&self) -> Option<&Arc<weir_engine::Stream>> {
        if let Body::Stream(rules) = &self.definition.body { Some(rules) } else { None }
    }

    pub(super) fn plan(&self) -> Option<&weir_engine::Query> {
        if let Body::Query(plan) = &self.definition.body { Some(plan) } else { None }
    }

    pub(super) fn kafka(&self) -> Option<&weir_engine::KafkaSource> {
        self.rules()?.options().kafka.as_ref()
    }

    pub(super) fn partitions(&self) -> usize {
        if self.layout.is_some() { 1 } else { self.entry.starts.len() }
    }

    /// Where a partition of its rows is.
    pub(super) fn rows(&self, partition: usize) -> Place {
        (self.kafka().map_or(&self.entry.topic, |kafka| &kafka.topic.name).clone(), partition as i32)
    }

    pub(super) fn log(&self, channel: Channel) -> Place {
        let is_first = channel == Channel::Rows || self.kafka().is_some();
        (self.entry.topic.clone(), if is_first { 0 } else { self.partitions() as i32 })
    }

    /// A stream's own feed of a partition, and its slot.
    pub(super) fn feed(&self, partition: usize) -> (FeedId, usize) {
        (FeedId { source: self.entry.id, partition: partition as u32, reader: 0 }, (self.home + partition) % self.slots)
    }

    /// The slot of each task of a fragment.
    pub(super) fn slots_of(&self, fragment: usize) -> Vec<usize> {
        let fragments = self.layout.as_ref().map_or(&[][..], |layout| &layout.fragments);
        match fragments[fragment].parallelism {
            Parallelism::PerPartition(source) => match &self.sources[source] {
                stream if stream.rules().is_some() => {
                    (0..stream.partitions()).map(|partition| stream.feed(partition).1).collect()
                }
                _ => vec![self.home],
            },
            Parallelism::Keyed => (0..self.slots).collect(),
            Parallelism::Single => vec![(self.home + fragments.len() - 1 - fragment) % self.slots],
        }
    }

    /// Each with its slot.
    pub(super) fn tasks(&self) -> impl Iterator<Item = (TaskId, usize)> {
        (0..self.layout.as_ref().map_or(0, |layout| layout.fragments.len())).flat_map(move |fragment| {
            let id = move |partition| TaskId { query: self.entry.id, fragment: fragment as u32, partition };
            (0..).map(id).zip(self.slots_of(fragment)).collect::<Vec<_>>()
        })
    }

    /// It and all that it reads, directly or not, each once.
    pub(super) fn upstream(&self) -> Vec<&Self> {
        let (mut all, mut next) = (vec![self], 0);
        while let Some(&member) = all.get(next) {
            for source in &member.sources {
                if all.iter().all(|known| known.entry.id != source.entry.id) {
                    all.push(source);
                }
            }
            next += 1;
        }
        all
    }
}
