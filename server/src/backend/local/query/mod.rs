//! A running query: a Tokio task that reads its sources' logs, and has the workers run its tasks on them.

mod execution;
mod previews;
mod recover;
mod run;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use weir_engine::{Definition, NO_WATERMARK, Time};

pub(super) use self::recover::Restored;
use self::{execution::Execution, previews::Previews, run::Driver};
use super::{
    Local, checkpoint,
    entry::{Entry, Instance},
};
use crate::{
    backend::{Phase, snapshot::NewEntry},
    connector::{DeadLetterStore, Delivery, Stores, sink_of},
    error::Result,
    log::{End, FailedWrite, Log, LogWriter, Position, Reader, commit_channel},
    storage::{
        Channel, LogBatch, Record,
        delta::Snapshot,
        format::{SinkOffset, WriterState},
    },
};

/// A job that runs between two steps of a query.
type Request = Box<dyn FnOnce(&mut Execution) -> Result<()> + Send>;

pub(super) struct Query {
    pub(super) writer: Arc<LogWriter>,
    /// The logs of the definitions that the query replaced, oldest first, for subscribers that resume.
    pub(super) previous_versions: Vec<Arc<LogWriter>>,
    pub(super) sources: Vec<Arc<Log>>,
    /// Where the query began in each source when it was created.
    pub(super) starts: Vec<Position>,
    /// Where a recovery would begin to read each source.
    pub(super) checkpointed: Mutex<Vec<Position>>,
    pub(super) delivery: Option<Arc<Delivery>>,
    definition: Arc<Definition>,
    plan: weir_engine::Query,
    /// The offset of this definition's first result.
    first_offset: u64,
    /// The sum of the query's offsets in its sources when this process began to run it.
    read_before: u64,
    progress: watch::Sender<Progress>,
    requests: mpsc::Sender<Request>,
    activated: Notify,
    previews: Previews,
}

#[derive(Clone)]
pub(super) struct Progress {
    /// The query's counts, and how far it has processed each source.
    pub(super) state: WriterState,
    pub(super) next_close: Option<Time>,
    /// This is what the driver does. [`Query::phase`] adds what the log knows.
    pub(super) phase: Phase,
}

impl Progress {
    pub(super) fn watermark(&self) -> Time {
        self.state.positions.iter().map(|position| position.watermark).min().unwrap_or(NO_WATERMARK)
    }
}

/// What a new or a recovered query starts from.
pub(super) struct QueryParts {
    pub(super) writer: Arc<LogWriter>,
    pub(super) previous_versions: Vec<Arc<LogWriter>>,
    pub(super) starts: Vec<Position>,
    pub(super) restored: Restored,
    /// The readers are at the positions of `restored`.
    pub(super) readers: Vec<Reader>,
    /// The state that was stored with the last results.
    pub(super) state: WriterState,
    /// The stored offset of the sink, if it has begun.
    pub(super) sink_offset: Option<SinkOffset>,
}

impl Query {
    pub(super) fn start(
        new: &NewEntry<Instance>,
        plan: &weir_engine::Query,
        parts: QueryParts,
        local: &Local,
    ) -> Result<Instance> {
        let QueryParts { writer, previous_versions, starts, restored, readers, state, sink_offset } = parts;
        let results = &writer.logs.rows;
        let next_offset = results.head().offset;
        let first_offset = next_offset - state.rows;
        let stored = sink_offset.unwrap_or(SinkOffset { offset: first_offset, file_length: None });
        let delivery = sink_of(plan.options().sink.as_ref())?.map(|sink| {
            Arc::new(Delivery::new(new.definition.name(), sink, Arc::clone(results), first_offset, stored, next_offset))
        });
        let (requests, waiting_requests) = mpsc::channel(1);
        let query = Arc::new(Self {
            writer: Arc::clone(&writer),
            previous_versions,
            sources: readers.iter().map(|reader| Arc::clone(reader.log())).collect(),
            starts,
            checkpointed: Mutex::new(restored.positions.clone()),
            delivery,
            definition: Arc::clone(&new.definition),
            plan: plan.clone(),
            first_offset,
            read_before: sum_of_offsets(&state.positions),
            progress: watch::Sender::new(Progress { state, next_close: None, phase: Phase::Recovering }),
            requests,
            activated: Notify::new(),
            previews: Previews::default(),
        });
        for upstream in new.sources.iter().flat_map(Entry::upstream) {
            if let Some(stream) = upstream.state.stream() {
                stream.add_reader(new.id, query.progress.subscribe());
            }
        }

        let driver = Driver::new(Arc::clone(&query), local, waiting_requests);
        let log = Arc::clone(&writer);
        let mut tasks = vec![
            writer.supervise(&new.definition, async move { log.run(|failed: FailedWrite| failed.retry()).await }),
            writer.supervise(&new.definition, driver.run(restored, readers)),
        ];
        if let Some(delivery) = &query.delivery {
            let offsets = local.storage.clone().map(|storage| checkpoint::offset_store(storage, new.id));
            let stores = Stores { offsets, dead_letters: query.dead_letter_store() };
            let deliver = delivery.run(Arc::clone(&new.meters), local.resources.clone(), stores);
            let query = Arc::clone(&query);
            tasks.push(writer.supervise(&new.definition, async move {
                query.activated.notified().await;
                deliver.await
            }));
        }
        Ok(Instance::of_query(query, tasks))
    }

    fn dead_letter_store(self: &Arc<Self>) -> DeadLetterStore {
        let query = Arc::clone(self);
        Box::new(move |letters| {
            let (sender, commit) = commit_channel();
            // The driver submits under this lock too, so the record has the state of the last record before it.
            let progress = query.progress.borrow();
            let batches = vec![LogBatch::of(Channel::DeadLetters, letters)];
            let state = Some(progress.state.clone());
            query.writer.submit(Record { batches, state, ..Record::empty(NO_WATERMARK) }, sender);
            Box::pin(commit.durable())
        })
    }

    /// Lets the sink begin. Until the query's definition is stored, nothing may leave the server in its name.
    pub(super) fn activate(&self) {
        self.activated.notify_one();
    }

    pub(super) fn name(&self) -> &str {
        self.definition.name()
    }

    pub(super) fn results(&self) -> &Arc<Log> {
        &self.writer.logs.rows
    }

    pub(super) fn progress(&self) -> Progress {
        self.progress.borrow().clone()
    }

    pub(super) fn is_recovering(&self) -> bool {
        self.results().end().is_none() && self.progress.borrow().phase == Phase::Recovering
    }

    pub(super) fn phase(&self) -> Phase {
        let phase = self.progress.borrow().phase.clone();
        let read_error = || self.sources.iter().find_map(|log| log.read_error());
        match (self.results().end(), phase) {
            (Some(End::Faulted(fault)), _) => Phase::Faulted(fault),
            (Some(_), _) => Phase::Ended,
            (None, Phase::Running) if let Some(cause) = self.writer.last_error() => Phase::WaitingForDisk(cause),
            (None, Phase::Running | Phase::Recovering) if let Some(cause) = read_error() => {
                Phase::WaitingForDisk(cause)
            }
            (None, phase) => phase,
        }
    }

    /// Waits until the results of all that the sources hold now are in the log, or until the query cannot go on.
    pub(super) async fn catch_up(&self) {
        let heads: Vec<Position> = self.sources.iter().map(|log| log.head()).collect();
        let has_reached = |progress: &Progress| match progress.phase {
            Phase::Running => progress.state.positions.iter().zip(&heads).all(|(at, &head)| at.has_reached(head)),
            Phase::Recovering => false,
            _ => true,
        };
        let mut progress = self.progress.subscribe();
        tokio::select! {
            () = async { _ = progress.wait_for(has_reached).await } => drop(self.writer.flush().await),
            () = self.writer.failed() => {}
            () = self.results().ended() => {}
        }
    }

    /// Returns the query's state, whose results may not be durable yet. Returns `None` if the query has stopped, or does
    /// not begin the copy within `timeout`.
    pub(super) async fn snapshot(&self, timeout: Duration) -> Option<Result<Snapshot>> {
        let (began, has_begun) = oneshot::channel();
        let copy = self.ask(|execution| {
            let _ = began.send(());
            execution.snapshot()
        });
        tokio::select! {
            snapshot = copy => snapshot,
            Err(_) = tokio::time::timeout(timeout, has_begun) => None,
        }
    }

    pub(super) async fn state_bytes(&self) -> u64 {
        self.ask(|execution| execution.tasks.state_bytes()).await.unwrap_or(0)
    }

    /// Returns how many rows of its sources the query has processed in this process.
    pub(super) fn input_rows(&self) -> u64 {
        sum_of_offsets(&self.progress.borrow().state.positions).saturating_sub(self.read_before)
    }

    /// Returns how many rows of its sources wait for the query.
    pub(super) fn backlog(&self) -> u64 {
        let read = sum_of_offsets(&self.progress.borrow().state.positions);
        self.sources.iter().map(|log| log.head().offset).sum::<u64>().saturating_sub(read)
    }

    async fn ask<T: Send + 'static>(&self, job: impl FnOnce(&mut Execution) -> T + Send + 'static) -> Option<T> {
        let (sender, answer) = oneshot::channel();
        let request = |execution: &mut Execution| {
            if !sender.is_closed() {
                let _ = sender.send(job(execution));
            }
            Ok(())
        };
        self.requests.send(Box::new(request)).await.ok()?;
        answer.await.ok()
    }
}

fn sum_of_offsets(positions: &[Position]) -> u64 {
    positions.iter().map(|position| position.offset).sum()
}
