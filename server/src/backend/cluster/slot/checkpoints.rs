//! The state of a slot's tasks, in its compacted partition. Each task has a chain of deltas, as on a single server.
//!
//! A message is a chunk of a delta, and its key is `query/fragment/partition/delta/chunk`.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
};

use bytes::Bytes;

use crate::{
    backend::cluster::{
        chunks::{CHUNK_BYTES, TopicMessage},
        format::TaskId,
    },
    connector::kafka::TopicPartition,
    error::Result,
    storage::{Chain, delta::Snapshot},
};

/// The number of a delta in its chain, and that of a chunk in the delta.
type ChunkId = (u32, u32);

/// The chunks that the partition has, as they are read.
#[derive(Default)]
pub(super) struct StoredCheckpoints(BTreeMap<TaskId, BTreeMap<ChunkId, Bytes>>);

impl StoredCheckpoints {
    pub(super) fn apply(&mut self, key: Option<&[u8]>, value: Option<&[u8]>) {
        let Some((task, id)) = key.and_then(parse_key) else { return };
        let chunks = self.0.entry(task).or_default();
        match value {
            Some(value) => chunks.insert(id, Bytes::copy_from_slice(value)),
            None => chunks.remove(&id),
        };
    }

    /// Returns a writer that goes on in `partition`, and the deltas of each task.
    pub(super) fn into_chains(self, partition: TopicPartition) -> (Checkpoints, BTreeMap<TaskId, Vec<Bytes>>) {
        let mut checkpoints = Checkpoints { partition, chains: BTreeMap::new(), messages: Vec::new() };
        let mut deltas = BTreeMap::new();
        for (task, chunks) in self.0 {
            checkpoints.chains.insert(task, (Chain::default(), chunks.keys().copied().collect()));
            let join = |chunks: &[(ChunkId, Bytes)]| {
                Vec::from_iter(chunks.iter().map(|(_, bytes)| &bytes[..])).concat().into()
            };
            let chunks = Vec::from_iter(chunks);
            deltas.insert(task, chunks.chunk_by(|((delta, _), _), ((next, _), _)| delta == next).map(join).collect());
        }
        (checkpoints, deltas)
    }
}

pub(super) struct Checkpoints {
    partition: TopicPartition,
    /// The chain of each task, with the chunks that the partition has of it.
    chains: BTreeMap<TaskId, (Chain, BTreeSet<ChunkId>)>,
    messages: Vec<TopicMessage>,
}

impl Checkpoints {
    pub(super) fn add(&mut self, task: TaskId, snapshot: &Snapshot) -> Result<()> {
        let (chain, stored) = self.chains.entry(task).or_default();
        let (extended, delta, bytes) = chain.extended(snapshot, false)?;
        *chain = extended;
        let mut outdated = if delta == 0 { mem::take(stored) } else { BTreeSet::new() };
        for (id, chunk) in (0..).map(|index| (delta, index)).zip(bytes.chunks(CHUNK_BYTES)) {
            stored.insert(id);
            outdated.remove(&id);
            self.messages.push(message(&self.partition, task, id, Some(bytes.slice_ref(chunk))));
        }
        self.messages.extend(outdated.into_iter().map(|id| message(&self.partition, task, id, None)));
        Ok(())
    }

    /// Removes the checkpoints of all other tasks.
    pub(super) fn retain(&mut self, is_kept: impl Fn(TaskId) -> bool) {
        for (task, (_, stored)) in self.chains.extract_if(.., |&task, _| !is_kept(task)) {
            self.messages.extend(stored.into_iter().map(|id| message(&self.partition, task, id, None)));
        }
    }

    pub(super) fn take_messages(&mut self) -> Vec<TopicMessage> {
        mem::take(&mut self.messages)
    }
}

fn message(partition: &TopicPartition, task: TaskId, (delta, chunk): ChunkId, value: Option<Bytes>) -> TopicMessage {
    let key = format!("{}/{}/{}/{delta}/{chunk}", task.query, task.fragment, task.partition);
    TopicMessage { partition: partition.clone(), key: Some(key), value }
}

fn parse_key(key: &[u8]) -> Option<(TaskId, ChunkId)> {
    let (query, rest) = str::from_utf8(key).ok()?.split_once('/')?;
    let numbers: Vec<u32> = rest.split('/').map(|number| number.parse().ok()).collect::<Option<_>>()?;
    let [fragment, partition, delta, chunk] = numbers[..] else { return None };
    Some((TaskId { query: query.parse().ok()?, fragment, partition }, (delta, chunk)))
}
