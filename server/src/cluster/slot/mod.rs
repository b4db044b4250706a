//! One slot, as a thread of the node that has it: it reads, has its `machine` work on that, and commits.
//!
//! All that it does between two commits is only in memory. So any failure just ends the session, and the next one, on
//! this node or another, begins at the last commit.

mod checkpoints;
mod feed;
mod inlets;
mod logs;
mod machine;
mod mail;
mod quiet;
mod schema_ids;
mod sinks;
mod stamper;
mod task;

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use futures::executor::block_on;
use parking_lot::Mutex;

use self::{checkpoints::Checkpoints, inlets::Inlets, machine::Machine, mail::Mailbox, quiet::Quiet, sinks::Sinks};
use super::{
    board::{Board, View},
    daemon::{Daemon, Stop},
    kafka::{Kafka, Post, commit},
    pieces::cut,
    stored::Status,
};
use crate::{
    connector::kafka::{TIMEOUT, Transactions},
    error::{Error, Result},
    query::Resources,
};

/// Its inlets wake it. This is for the board, and for a commit that comes due.
const NAP: Duration = Duration::from_millis(25);
const LEAST_COMMIT_INTERVAL: Duration = Duration::from_millis(50);
/// It works this many times as long as it took to copy out its state, before it does that again.
const WORK_PER_CHECKPOINT: u32 = 4;
/// More than this waits in memory only within one round.
const MAX_UNCOMMITTED_BYTES: usize = 32 << 20;
/// By then the board shows its own commit, unless another node has had the slot since.
const RECLAIM_TIME: Duration = Duration::from_secs(2);

pub(super) fn start(slot: usize, kafka: Arc<Kafka>, board: Arc<Board>, resources: Resources) -> Result<Daemon> {
    Daemon::spawn(format!("slot-{slot}"), move |stop| Session::open(slot, &kafka, &board, &resources)?.run(stop))
}

struct Session<'a> {
    slot: usize,
    kafka: &'a Kafka,
    board: &'a Board,
    resources: &'a Resources,
    writer: Transactions,
    /// A worker has it during a job.
    machine: Arc<Mutex<Machine>>,
    mailbox: Mailbox,
    inlets: Inlets,
    quiet: Quiet,
    sinks: Sinks,
    has_news: bool,
    committed: Instant,
    interval: Duration,
}

impl<'a> Session<'a> {
    fn open(slot: usize, kafka: &'a Kafka, board: &'a Board, resources: &'a Resources) -> Result<Self> {
        let place = kafka.place("status", slot);
        // Only after this is the last commit sure to stay the last.
        let writer = kafka.fence(&format!("slot.{slot}"), &[place.clone(), kafka.place("state", slot)])?;
        let bounds = kafka.bounds(&place)?;
        let mut inlet = kafka.restless()?;
        inlet.go_to(&place, bounds.1)?;
        let status: Status = inlet.last(bounds)?.unwrap_or_default();
        let (checkpoints, chains) = Checkpoints::read(kafka, &mut inlet, slot)?;
        let mailbox = Mailbox::open(kafka, slot, &status)?;

        let (definitions, mail) = (view_of(board, status.version)?.definitions, kafka.place("shuffle", 0).0);
        let restore = move || Machine::restore(slot, status, checkpoints, chains, definitions, mail);
        let machine = Arc::new(Mutex::new(block_on(resources.workers.run(restore))?));
        let (inlets, quiet, sinks, interval) = Default::default();
        // The first commit tells that the slot is here now.
        let (has_news, committed) = (true, Instant::now());
        Ok(Self {
            slot,
            kafka,
            board,
            resources,
            writer,
            machine,
            mailbox,
            inlets,
            quiet,
            sinks,
            has_news,
            committed,
            interval,
        })
    }

    fn run(mut self, stop: &Stop) -> Result<()> {
        while !stop.is_due() {
            let is_busy = self.round()?;
            let is_full = self.machine.lock().uncommitted_bytes() >= MAX_UNCOMMITTED_BYTES;
            if self.has_news && (is_full || self.committed.elapsed() >= self.interval) {
                self.commit()?;
            } else if !is_busy {
                thread::park_timeout(NAP);
            }
            if !self.has_news {
                self.mailbox.trim(self.kafka);
                self.inlets.tell_groups();
            }
        }
        Ok(())
    }

    /// Works on a batch from each of its inputs, and returns whether there was any.
    fn round(&mut self) -> Result<bool> {
        let mut inputs = Vec::from_iter(self.mailbox.take(self.board)?);
        let view = view_of(self.board, self.mailbox.version)?;
        if view.definitions.manifest.version > self.machine.lock().definitions.manifest.version {
            let definitions = Arc::clone(&view.definitions);
            self.work(move |machine| machine.redefine(definitions))?;
        }
        {
            let machine = self.machine.lock();
            inputs.extend(machine.faults_elsewhere(&view));
            inputs.extend(schema_ids::news(&machine, &view));
            if !view.is_congested {
                inputs.extend(self.inlets.take(&machine, self.kafka, self.resources));
            }
            inputs.extend(self.quiet.timeouts(&machine, &view));
            inputs.extend(self.sinks.progress(&machine, &view, self.resources));
        }
        // A node that woke from a pause may have fenced this one, which only a commit would find out.
        self.has_news |= view.statuses[self.slot].node != self.kafka.node && self.committed.elapsed() >= RECLAIM_TIME;
        let is_busy = !inputs.is_empty();
        if is_busy {
            self.work(|machine| machine.process(inputs))?;
        }
        Ok(is_busy)
    }

    fn work<T: Send + 'static>(&mut self, job: impl FnOnce(&mut Machine) -> Result<T> + Send + 'static) -> Result<T> {
        let machine = Arc::clone(&self.machine);
        self.has_news = true;
        block_on(self.resources.workers.run(move || job(&mut machine.lock())))
    }

    fn commit(&mut self) -> Result<()> {
        let (mut status, mut posts, took) = self.work(|machine| {
            let began = Instant::now();
            machine.conclude().map(|(status, posts)| (status, posts, began.elapsed()))
        })?;
        status.node.clone_from(&self.kafka.node);
        self.mailbox.note(&mut status);
        posts.extend(Post::replacing(
            &self.kafka.place("status", self.slot),
            cut(&status, self.slot, fastrand::u64(..)),
        ));
        commit(&self.writer, &posts)?;
        (self.has_news, self.committed) = (false, Instant::now());
        self.interval = LEAST_COMMIT_INTERVAL.max(WORK_PER_CHECKPOINT * took);
        Ok(())
    }
}

/// One whose manifest is no older than `version`.
fn view_of(board: &Board, version: u64) -> Result<View> {
    let began = Instant::now();
    loop {
        match board.view() {
            view if view.definitions.manifest.version >= version => return Ok(view),
            _ if began.elapsed() < TIMEOUT => thread::sleep(NAP),
            view => return Err(Error::Cluster(view.trouble.unwrap_or("cannot read the newest definitions".into()))),
        }
    }
}
