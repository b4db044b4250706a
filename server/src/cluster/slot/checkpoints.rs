//! The state of a slot's tasks, in its compacted partition. Each has a chain of links, as on a single server.
//!
//! A message is a piece of a link, and its key is `query/fragment/partition/link/piece`.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use rdkafka::Message;

use crate::{
    checkpoint::Chain,
    cluster::{
        kafka::{Inlet, Kafka, Place, Post, payload},
        pieces::PIECE_BYTES,
        stored::TaskId,
    },
    error::Result,
    storage::delta::Snapshot,
};

/// The links of each task.
pub(super) type Chains = BTreeMap<TaskId, Vec<Bytes>>;

/// A link and a piece of it.
type Number = (u32, u32);

pub(super) struct Checkpoints {
    place: Place,
    /// With the pieces that the partition has.
    chains: BTreeMap<TaskId, (Chain, BTreeSet<Number>)>,
    posts: Vec<Post>,
}

fn post(
    place: &Place,
    TaskId { query, fragment, partition }: TaskId,
    (link, piece): Number,
    value: Option<Bytes>,
) -> Post {
    Post { place: place.clone(), key: Some(format!("{query}/{fragment}/{partition}/{link}/{piece}")), value }
}

fn parse(key: &[u8]) -> Option<(TaskId, Number)> {
    let (query, rest) = str::from_utf8(key).ok()?.split_once('/')?;
    let numbers: Vec<u32> = rest.split('/').map(|number| number.parse().ok()).collect::<Option<_>>()?;
    let [fragment, partition, link, piece] = numbers[..] else { return None };
    Some((TaskId { query: query.parse().ok()?, fragment, partition }, (link, piece)))
}

impl Checkpoints {
    pub(super) fn read(kafka: &Kafka, inlet: &mut Inlet, slot: usize) -> Result<(Self, Chains)> {
        let (place, mut tasks) = (kafka.place("state", slot), BTreeMap::<TaskId, BTreeMap<Number, Bytes>>::new());
        let (first, end) = kafka.bounds(&place)?;
        inlet.go_to(&place, first)?;
        inlet.until(|inlet, patience| {
            inlet.take(end, patience, |message| {
                let Some((task, number)) = message.key().and_then(parse) else { return };
                let pieces = tasks.entry(task).or_default();
                if message.payload().is_some() {
                    pieces.insert(number, payload(message))
                } else {
                    pieces.remove(&number)
                };
            })?;
            Ok(inlet.position >= end)
        })?;

        let (mut chains, mut links) = (BTreeMap::new(), Chains::new());
        for (task, pieces) in tasks {
            chains.insert(task, (Chain::default(), pieces.keys().copied().collect()));
            let pieces = Vec::from_iter(pieces);
            let link = |pieces: &[(Number, Bytes)]| {
                pieces.iter().map(|(_, piece)| &piece[..]).collect::<Vec<_>>().concat().into()
            };
            links.insert(task, pieces.chunk_by(|((link, _), _), ((next, _), _)| link == next).map(link).collect());
        }
        Ok((Self { place, chains, posts: Vec::new() }, links))
    }

    pub(super) fn add(&mut self, task: TaskId, snapshot: &Snapshot) -> Result<()> {
        let (chain, numbers) = self.chains.entry(task).or_default();
        let (link, bytes);
        (*chain, link, bytes) = chain.extended(snapshot, false)?;
        let mut outdated = if link == 0 { std::mem::take(numbers) } else { BTreeSet::new() };
        for (number, piece) in (0..).map(|index| (link, index)).zip(bytes.chunks(PIECE_BYTES)) {
            numbers.insert(number);
            outdated.remove(&number);
            self.posts.push(post(&self.place, task, number, Some(bytes.slice_ref(piece))));
        }
        self.posts.extend(outdated.into_iter().map(|number| post(&self.place, task, number, None)));
        Ok(())
    }

    pub(super) fn retain(&mut self, is_kept: impl Fn(TaskId) -> bool) {
        for (task, (_, numbers)) in self.chains.extract_if(.., |&task, _| !is_kept(task)) {
            self.posts.extend(numbers.into_iter().map(|number| post(&self.place, task, number, None)));
        }
    }

    pub(super) fn take_posts(&mut self) -> Vec<Post> {
        std::mem::take(&mut self.posts)
    }
}
