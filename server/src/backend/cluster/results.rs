//! Results and dead letters, as logs whose archive is a topic. Their end offsets come from the slots' statuses, and a
//! node fetches their rows only if it has a reader for them.

use std::{collections::HashMap, sync::Arc};

use arrow::datatypes::SchemaRef;

use super::{Cluster, archive::TopicArchive, definitions::Entry, format::LogState, kafka::Kafka, view::View};
use crate::{
    backend::lineage::Revisions,
    connector::kafka::TopicPartition,
    error::{Error, Result},
    log::{Backing, End, LogPair, LogVersions, Position},
    storage::{Channel, decode_columns},
};

/// The logs of each stream and query that its home slot has heard of, and of those that they replaced, by id.
#[derive(Clone, Default)]
pub(super) struct Logs(Arc<HashMap<u64, TopicLogs>>);

#[derive(Clone)]
struct TopicLogs {
    logs: LogPair,
    /// The archives are in the order of [`Channel::BOTH`].
    archives: [Arc<TopicArchive>; 2],
}

impl TopicLogs {
    fn new(state: &LogState, columns: SchemaRef, partitions: [TopicPartition; 2], kafka: &Arc<Kafka>) -> Self {
        let [rows, dead_letters] = partitions;
        let archives = [(rows, state.first.rows), (dead_letters, state.first.dead_letters)]
            .map(|(partition, first)| Arc::new(TopicArchive::new(Arc::clone(kafka), partition, first)));
        let backing =
            |channel: Channel| Backing { memory_bytes: 0, archive: Some(Arc::clone(&archives[channel as usize]) as _) };
        Self { logs: LogPair::new(state.id, columns, state.first, backing), archives }
    }
}

impl Logs {
    pub(super) fn of(&self, id: u64) -> Option<&LogPair> {
        self.0.get(&id).map(|topic| &topic.logs)
    }

    /// Returns the logs of `view`, brought up to its statuses. All other logs end.
    pub(super) fn after(&self, view: &View, kafka: &Arc<Kafka>) -> Result<Self> {
        let mut all = HashMap::new();
        for entry in view.definitions.running() {
            let mut last: Option<LogPair> = None;
            for previous in entry.state.stored.previous_versions.iter().map(Some).chain([None]) {
                let id = previous.map_or(entry.id, |previous| previous.id);
                let Some(state) = view.log(entry, id) else { continue };
                let topic = match (self.0.get(&id), previous) {
                    (Some(known), _) => known.clone(),
                    (None, Some(old)) => {
                        let partitions = [0, 1].map(|partition| (old.topic.clone(), partition));
                        TopicLogs::new(state, decode_columns(&old.columns)?, partitions, kafka)
                    }
                    (None, None) => {
                        let partitions = Channel::BOTH.map(|channel| entry.log_partition(channel));
                        TopicLogs::new(state, Arc::clone(entry.definition.columns()), partitions, kafka)
                    }
                };
                let rows = &topic.logs.rows;
                match previous {
                    None if rows.last_revision().id != entry.revision() => {
                        rows.set_revisions(entry.revisions.of_log(entry.definition.columns())?);
                    }
                    Some(old) if rows.last_revision().id < old.revision => {
                        let revisions = Revisions::of_previous(id, old.revision, &old.earlier_revisions);
                        rows.set_revisions(revisions.of_log(&decode_columns(&old.columns)?)?);
                    }
                    _ => {}
                }
                // A slot that is ahead of this node's manifest may have rows of a plan that the log does not know yet.
                if view.statuses[entry.state.home].version <= view.definitions.manifest.version {
                    let watermark = state.end.watermark;
                    topic.logs.rows.skip_to(Position { offset: state.end.rows, watermark });
                    topic.logs.dead_letters.skip_to(Position { offset: state.end.dead_letters, watermark });
                }
                if let Some(old) = last.replace(topic.logs.clone())
                    && !matches!(old.rows.end(), Some(End::Replaced(_)))
                {
                    old.hand_over_to(&topic.logs);
                }
                all.insert(id, topic);
            }
            // Until a query's last task has stopped too, more results can come.
            if !view.faults.is_empty()
                && let Some(fault) = entry.tasks().last().and_then(|task| view.task(task)?.fault.clone())
                && let Some(topic) = all.get(&entry.id)
            {
                topic.logs.close(End::Faulted(fault));
            }
        }
        for (_, gone) in self.0.iter().filter(|(id, _)| !all.contains_key(id)) {
            gone.logs.close(End::Dropped);
        }
        Ok(Self(all.into()))
    }

    pub(super) fn versions(&self, entry: &Entry, channel: Channel) -> Option<LogVersions> {
        let logs = entry.version_ids().filter_map(|id| self.of(id));
        let mut previous: Vec<_> = logs.map(|logs| Arc::clone(logs.get(channel))).collect();
        Some(LogVersions { current: previous.pop()?, previous })
    }
}

impl Cluster {
    pub(super) async fn open_logs(&self, name: &str) -> Result<LogVersions> {
        let definitions = self.fresh_view().await?.definitions;
        let (entry, channel) = definitions.log_named(name)?;
        let view = self.wait_for("start it", |view| view.logs.of(entry.id).is_some() || view.is_gone(entry)).await?;
        let versions: Vec<TopicLogs> = entry.version_ids().filter_map(|id| view.logs.0.get(&id).cloned()).collect();
        let refresh = move |topic: &TopicLogs| {
            topic.archives[channel as usize].find_earliest(topic.logs.get(channel).head().offset)
        };
        self.with_kafka(move |_| versions.iter().try_for_each(refresh)).await?;
        view.logs.versions(entry, channel).ok_or_else(|| Error::NotFound(format!("{} was dropped", entry.name())))
    }
}
