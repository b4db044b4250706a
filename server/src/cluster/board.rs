//! What a node knows of its cluster: the newest manifest, and the newest status of each slot.

use std::{
    collections::HashMap,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use futures::executor::block_on;
use prost::Message;
use rdkafka::Offset;
use tokio::sync::watch;

use super::{
    daemon::{Daemon, Stop},
    definitions::{Definitions, Member},
    kafka::{Inlet, Kafka, Place},
    pieces::Assembler,
    results::Logs,
    stored::{self, Manifest, Status},
    survey::Survey,
};
use crate::{
    error::{Error, Result},
    query::Resources,
};

const NAP: Duration = Duration::from_millis(100);
/// A quiet topic looks like a broker that is away, so it is asked this often.
const PROBE_PERIOD: Duration = Duration::from_secs(1);
const MAX_UNREAD_BYTES: u64 = 128 << 20;

pub(super) struct Board(pub(super) watch::Sender<View>);

#[derive(Clone, Default)]
pub(super) struct View {
    pub(super) definitions: Arc<Definitions>,
    /// By slot.
    pub(super) statuses: Vec<Arc<Status>>,
    pub(super) logs: Logs,
    /// Whether a slot is so far behind with its mail that no source should be read.
    pub(super) is_congested: bool,
    /// By the id of each query with a task that has stopped.
    pub(super) faults: Arc<HashMap<u64, String>>,
    /// By the id of each stream that reads Kafka or has a timeout.
    pub(super) surveys: Arc<HashMap<u64, Arc<Survey>>>,
    /// How far it has read each of [`Board::places`]; none before it has begun.
    pub(super) positions: Vec<i64>,
    /// Why it may be out of date.
    pub(super) trouble: Option<String>,
}

impl View {
    /// That of a partition of `stream`, once its slot has heard of it.
    pub(super) fn feed(&self, stream: &Member, partition: usize) -> Option<&stored::Feed> {
        let (id, slot) = stream.feed(partition);
        let feeds = &self.statuses[slot].feeds;
        feeds.get(feeds.binary_search_by_key(&id, |feed| feed.id).ok()?)
    }

    pub(super) fn task(&self, (id, slot): (stored::TaskId, usize)) -> Option<&stored::Task> {
        let tasks = &self.statuses[slot].tasks;
        tasks.get(tasks.binary_search_by_key(&id, |task| task.id).ok()?)
    }

    /// That of `member`, or of a definition that it replaced.
    pub(super) fn log(&self, member: &Member, id: u64) -> Option<&stored::Log> {
        let logs = &self.statuses[member.home].logs;
        logs.get(logs.binary_search_by_key(&id, |log| log.id).ok()?)
    }

    /// The size of all letters that were ever committed for `slot`.
    pub(super) fn bytes_sent_to(&self, slot: usize) -> u64 {
        self.statuses.iter().filter_map(|status| status.sent_bytes.get(&(slot as u32))).sum()
    }

    /// The most mail that waits for any slot.
    fn unread_bytes(&self) -> u64 {
        let unread =
            |(slot, status): (usize, &Arc<Status>)| self.bytes_sent_to(slot).saturating_sub(status.received_bytes);
        self.statuses.iter().enumerate().map(unread).max().unwrap_or(0)
    }

    /// What has stopped a task of `query`, or of one that it reads.
    pub(super) fn fault(&self, query: &Member) -> Option<String> {
        query.upstream().into_iter().enumerate().find_map(|(index, member)| {
            let fault = self.faults.get(&member.entry.id)?.clone();
            Some(if index == 0 { fault } else { format!("in its input: {fault}") })
        })
    }
}

impl Board {
    pub(super) fn follow(kafka: Arc<Kafka>, resources: Resources) -> Result<(Arc<Self>, Daemon)> {
        let view = View { statuses: vec![Arc::default(); kafka.slots], ..View::default() };
        let board = Arc::new(Self(watch::Sender::new(view)));
        let this = Arc::clone(&board);
        let session = move |stop: &Stop| {
            let outcome = this.session(&kafka, &resources, stop);
            outcome.inspect_err(|error| this.0.send_modify(|view| view.trouble = Some(error.to_string())))
        };
        Ok((board, Daemon::spawn("board".into(), session)?))
    }

    pub(super) fn view(&self) -> View {
        self.0.borrow().clone()
    }

    /// The status of each slot, then the catalog.
    pub(super) fn places(kafka: &Kafka) -> Vec<Place> {
        (0..kafka.slots).map(|slot| kafka.place("status", slot)).chain([kafka.place("catalog", 0)]).collect()
    }

    fn session(&self, kafka: &Arc<Kafka>, resources: &Resources, stop: &Stop) -> Result<()> {
        let (places, mut probed) = (Self::places(kafka), Instant::now());
        let [firsts, ends] = [Offset::Beginning, Offset::End].map(|side| kafka.committed.bounds_of(&places, side));
        let follow = |(place, bounds): (_, (_, i64))| {
            Ok(Follower {
                inlet: Inlet::open(&kafka.config, place, bounds.1)?,
                assembler: Assembler::default(),
                bounds: Some(bounds),
            })
        };
        let mut followers =
            places.iter().zip(firsts?.into_iter().zip(ends?)).map(follow).collect::<Result<Vec<_>>>()?;
        while !stop.is_due() {
            let mut view = self.view();
            for (follower, status) in followers.iter_mut().zip(&mut view.statuses) {
                follower.newest()?.into_iter().for_each(|newest| *status = Arc::new(newest));
            }
            if let Some(manifest) = followers[kafka.slots].newest::<Manifest>()? {
                let (before, slots) = (Arc::clone(&view.definitions), kafka.slots);
                view.definitions = block_on(resources.workers.run(move || before.after(manifest, slots)))?.into();
                view.surveys = Survey::of_all(&view, kafka, resources)?.into();
            }
            let positions: Vec<i64> = followers.iter().map(|follower| follower.inlet.position).collect();
            if positions != view.positions || view.trouble.is_some() {
                let tasks = view.statuses.iter().flat_map(|status| &status.tasks);
                view.is_congested = view.unread_bytes() > MAX_UNREAD_BYTES;
                view.faults = Arc::new(tasks.filter_map(|task| Some((task.id.query, task.fault.clone()?))).collect());
                let logs = view.logs.after(&view, kafka)?;
                self.0.send_replace(View { logs, positions, trouble: None, ..view });
            } else {
                thread::park_timeout(NAP);
            }
            if probed.elapsed() >= PROBE_PERIOD {
                kafka.committed.bounds_of(&places[kafka.slots..], Offset::End)?;
                probed = Instant::now();
            }
        }
        Ok(())
    }
}

struct Follower {
    inlet: Inlet,
    assembler: Assembler,
    /// Those of what was there before it began, until it has looked at that.
    bounds: Option<(i64, i64)>,
}

impl Follower {
    fn newest<M: Message + Default>(&mut self) -> Result<Option<M>> {
        let mut newest = self.bounds.take().map(|bounds| self.inlet.last(bounds)).transpose()?.flatten();
        for (offset, piece) in self.inlet.take_pieces(i64::MAX, Duration::ZERO)? {
            newest = self.assembler.add(offset, piece)?.or(newest);
        }
        if self.inlet.is_lost {
            Err(Error::Cluster("a topic of the cluster has lost messages".into()))
        } else {
            Ok(newest)
        }
    }
}
