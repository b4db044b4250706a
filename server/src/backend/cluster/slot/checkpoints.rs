//! The state of a slot's tasks, in its compacted partition. Each task has a chain, as on a single server.
//!
//! A message is a chunk of one of the chain's values, and its key is `query/fragment/partition/value/chunk`.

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
    storage::{Chain, ChainEdit, Snapshot, SpillFile, Staged, Staging, StoredChain},
};

/// The number of a value in its chain, and that of a chunk in the value.
type ChunkId = (u32, u32);

/// The chunks that the partition has, as they are read.
pub(super) struct StoredCheckpoints {
    chunks: BTreeMap<TaskId, BTreeMap<ChunkId, Staged>>,
    spill_file: SpillFile,
    staging: Staging,
}

impl StoredCheckpoints {
    pub(super) fn new(spill_file: &SpillFile) -> Self {
        Self { chunks: BTreeMap::new(), spill_file: spill_file.clone(), staging: Staging::new(spill_file) }
    }

    pub(super) fn apply(&mut self, key: Option<&[u8]>, value: Option<&[u8]>) {
        let Some((task, id)) = key.and_then(parse_key) else { return };
        let chunks = self.chunks.entry(task).or_default();
        if let Some(replaced) = chunks.remove(&id) {
            self.staging.release(replaced);
        }
        chunks.extend(value.map(|value| (id, self.staging.hold(Bytes::copy_from_slice(value)))));
    }

    /// Returns a writer that goes on in `partition`, and the last checkpoint of each task.
    pub(super) fn open(self, partition: TopicPartition) -> (Checkpoints, BTreeMap<TaskId, Result<Option<Snapshot>>>) {
        let mut chains = BTreeMap::new();
        let mut snapshots = BTreeMap::new();
        for (task, chunks) in self.chunks {
            let ids = chunks.keys().copied().collect();
            let mut stored = StoredChain::new();
            for ((number, _), chunk) in chunks {
                stored.entry(number).or_default().push(chunk);
            }
            let (chain, snapshot) = match Chain::open(stored) {
                Ok((chain, snapshot)) => (chain, Ok(snapshot)),
                Err(error) => (Chain::default(), Err(error)),
            };
            chains.insert(task, (chain, ids));
            snapshots.insert(task, snapshot);
        }
        (Checkpoints { partition, spill_file: self.spill_file, chains, messages: Vec::new() }, snapshots)
    }
}

pub(super) struct Checkpoints {
    partition: TopicPartition,
    spill_file: SpillFile,
    /// The chain of each task, with the chunks that the partition has of it.
    chains: BTreeMap<TaskId, (Chain, BTreeSet<ChunkId>)>,
    messages: Vec<TopicMessage>,
}

impl Checkpoints {
    /// Returns the id of the checkpoint of `task` on which the next can build.
    pub(super) fn base(&self, task: TaskId) -> Option<u64> {
        self.chains.get(&task)?.0.base()
    }

    pub(super) fn add(&mut self, task: TaskId, snapshot: Snapshot) -> Result<()> {
        let (chain, stored) = self.chains.entry(task).or_default();
        let ChainEdit { removed, written } = chain.extend(snapshot, &self.spill_file)?;
        let mut outdated = if removed.is_none() { mem::take(stored) } else { BTreeSet::new() };
        for &number in removed.iter().flatten().chain(written.iter().map(|(number, _)| number)) {
            outdated.extend(stored.extract_if((number, 0)..=(number, u32::MAX), |_| true));
        }
        let mut staging = Staging::new(&self.spill_file);
        for (number, value) in written {
            let bytes = value.read()?;
            for (id, chunk) in (0..).map(|index| (number, index)).zip(bytes.chunks(CHUNK_BYTES)) {
                stored.insert(id);
                outdated.remove(&id);
                self.messages.push(message(&self.partition, task, id, Some(staging.hold(bytes.slice_ref(chunk)))));
            }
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

fn message(partition: &TopicPartition, task: TaskId, (number, chunk): ChunkId, value: Option<Staged>) -> TopicMessage {
    let key = format!("{}/{}/{}/{number}/{chunk}", task.query, task.fragment, task.partition);
    TopicMessage { partition: partition.clone(), key: Some(key), value }
}

fn parse_key(key: &[u8]) -> Option<(TaskId, ChunkId)> {
    let (query, rest) = str::from_utf8(key).ok()?.split_once('/')?;
    let numbers: Vec<u32> = rest.split('/').map(|number| number.parse().ok()).collect::<Option<_>>()?;
    let [fragment, partition, number, chunk] = numbers[..] else { return None };
    Some((TaskId { query: query.parse().ok()?, fragment, partition }, (number, chunk)))
}
