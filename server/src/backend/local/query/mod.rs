//! A running query: a Tokio task that reads its sources' logs, and has the workers run its tasks on them.

mod execution;
mod previews;
mod rebuild;
mod recover;
mod run;

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use weir_engine::{NO_WATERMARK, OperatorMetrics, Time};

use self::{execution::Execution, previews::Previews, run::Driver};
pub(super) use self::{
    rebuild::{Rebuild, Takeover},
    recover::Restored,
};
use super::{
    Local,
    entry::{Entry, Instance},
};
use crate::{
    backend::{Phase, snapshot::NewEntry},
    connector::DeadLetterStore,
    error::Result,
    log::{End, FailedWrite, Log, LogWriter, Position, Reader, commit_channel},
    storage::{Channel, LogBatch, Record, Snapshot, format::WriterState},
};

/// A job that runs between two steps of a query.
type Request = Box<dyn FnOnce(&mut Execution) -> Result<()> + Send>;

pub(super) struct Query {
    name: String,
    pub(super) writer: Arc<LogWriter>,
    /// The logs of the definitions that the query replaced, oldest first, for subscribers that resume.
    pub(super) previous_versions: Vec<Arc<LogWriter>>,
    /// Where a recovery would begin to read each source.
    pub(super) checkpointed: Mutex<Vec<Position>>,
    /// The offset of this definition's first result.
    pub(super) first_offset: u64,
    progress: watch::Sender<Progress>,
    control: watch::Sender<Control>,
    /// A new plan with its readers, which the driver has yet to take.
    successor: Mutex<Option<(Restored, Vec<Reader>)>>,
    /// How many rows the new plan of an ALTER has yet to replay.
    pub(super) left_to_replay: Mutex<Option<u64>>,
    requests: mpsc::Sender<Request>,
    /// The figures of the operators, as last measured.
    operators: Mutex<Vec<OperatorMetrics>>,
    previews: Previews,
}

/// One plan of a query, with its sources.
pub(super) struct Planned {
    /// The id under which the plan's checkpoints are stored.
    pub(super) revision: u64,
    plan: weir_engine::Query,
    pub(super) sources: Vec<Arc<Log>>,
    /// Where the query began in each source when it was created.
    pub(super) starts: Vec<Position>,
}

/// While either flag is set the driver takes no input, and still answers requests.
#[derive(Clone, Copy)]
struct Control {
    is_paused: bool,
    /// Whether an ALTER holds the query at its cut.
    is_held: bool,
}

#[derive(Clone)]
pub(super) struct Progress {
    pub(super) planned: Arc<Planned>,
    /// The query's counts, and how far it has processed each source of that plan.
    pub(super) state: WriterState,
    /// How many rows of its sources the query has processed in this process.
    pub(super) input_rows: u64,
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
}

impl Query {
    pub(super) fn start(
        new: &NewEntry<Arc<Instance>>,
        plan: &weir_engine::Query,
        parts: QueryParts,
        local: &Local,
    ) -> Result<Instance> {
        let QueryParts { writer, previous_versions, starts, restored, readers, state } = parts;
        let sources = readers.iter().map(|reader| Arc::clone(reader.log())).collect();
        let planned = Planned { revision: new.revisions.current, plan: plan.clone(), sources, starts }.into();
        let (requests, waiting_requests) = mpsc::channel(1);
        let query = Arc::new(Self {
            name: new.definition.name().into(),
            first_offset: writer.logs.rows.head().offset - state.rows,
            writer: Arc::clone(&writer),
            previous_versions,
            checkpointed: Mutex::new(restored.positions.clone()),
            progress: watch::Sender::new(Progress {
                planned,
                state,
                input_rows: 0,
                next_close: None,
                phase: Phase::Recovering,
            }),
            control: watch::Sender::new(Control { is_paused: new.definition.amendments.is_paused, is_held: false }),
            successor: Mutex::default(),
            left_to_replay: Mutex::default(),
            requests,
            operators: Mutex::default(),
            previews: Previews::new(local.resources.memory_pool.context.clone()),
        });
        let driver = Driver::new(Arc::clone(&query), local, waiting_requests);
        let log = Arc::clone(&writer);
        let tasks = vec![
            writer.supervise(&new.definition, async move { log.run(|failed: FailedWrite| failed.retry()).await }),
            writer.supervise(&new.definition, driver.run(restored, readers)),
        ];
        Ok(Instance::of_query(query, tasks))
    }

    /// Goes on by the definition of `entry`, and with the new plan of `takeover` if there is one.
    pub(super) fn follow(&self, entry: &Arc<Entry>, takeover: Option<Takeover>) -> Result<()> {
        self.results().set_revisions(entry.revisions.of_log(entry.definition.columns())?);
        if let Some(Takeover { planned, restored, readers, state, .. }) = takeover {
            self.checkpointed.lock().clone_from(&restored.positions);
            self.progress.send_modify(|progress| {
                progress.planned = planned;
                progress.state = state;
            });
            *self.successor.lock() = Some((restored, readers));
        }
        for stream in entry.upstream().into_iter().filter_map(|upstream| upstream.state.stream()) {
            stream.add_reader(entry.id, self.progress.subscribe());
        }
        self.control.send_modify(|control| control.is_paused = entry.definition.amendments.is_paused);
        Ok(())
    }

    pub(super) fn dead_letter_store(self: &Arc<Self>) -> DeadLetterStore {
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

    pub(super) fn name(&self) -> &str {
        &self.name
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
        let Progress { phase, planned, .. } = self.progress();
        let read_error = || planned.sources.iter().find_map(|log| log.read_error());
        match (self.results().end(), phase) {
            (Some(End::Faulted(fault)), _) => Phase::Faulted(fault),
            (Some(_), _) => Phase::Ended,
            (None, Phase::Running) if self.control.borrow().is_paused => Phase::Paused,
            (None, Phase::Running) if let Some(cause) = self.writer.last_error() => Phase::WaitingForDisk(cause),
            (None, Phase::Running | Phase::Recovering) if let Some(cause) = read_error() => {
                Phase::WaitingForDisk(cause)
            }
            (None, phase) => phase,
        }
    }

    /// Waits until the results of all that the sources hold now are in the log, or until the query cannot go on.
    pub(super) async fn catch_up(&self) {
        let sources = &self.progress().planned.sources;
        // An ALTER can change the sources meanwhile, so they go by their ids.
        let heads: HashMap<u64, Position> = sources.iter().map(|log| (log.id, log.head())).collect();
        let is_read = |(log, at): (&Arc<Log>, &Position)| heads.get(&log.id).is_none_or(|&head| at.has_reached(head));
        let has_reached = |progress: &Progress| match progress.phase {
            Phase::Running => progress.planned.sources.iter().zip(&progress.state.positions).all(is_read),
            Phase::Recovering => false,
            _ => true,
        };
        let mut progress = self.progress.subscribe();
        let mut control = self.control.subscribe();
        tokio::select! {
            () = async { _ = control.wait_for(|control| control.is_paused).await } => {}
            () = async { _ = progress.wait_for(has_reached).await } => drop(self.writer.flush().await),
            () = self.writer.failed() => {}
            () = self.results().ended() => {}
        }
    }

    /// Returns the query's state, or its changes since the `stored` checkpoint. Its results may not be durable yet.
    /// Returns `None` if the query has stopped, is in the middle of a watermark, or does not begin the copy within `timeout`.
    pub(super) async fn snapshot(&self, stored: Option<u64>, timeout: Duration) -> Option<Result<Snapshot>> {
        let (began, has_begun) = oneshot::channel();
        let copy = self.ask(move |execution| {
            let _ = began.send(());
            execution.output.counts.closing.is_none().then(|| execution.snapshot(stored))
        });
        tokio::select! {
            snapshot = copy => snapshot.flatten(),
            Err(_) = tokio::time::timeout(timeout, has_begun) => None,
        }
    }

    /// Returns the figures of each operator, and whether they are new. A busy or ended query has its last ones.
    pub(super) async fn operators(&self, timeout: Duration) -> (Vec<OperatorMetrics>, bool) {
        let measure = self.ask(|execution| Vec::from_iter(execution.tasks.metrics()));
        let answer = tokio::time::timeout(timeout, measure).await;
        let is_new = answer.is_ok();
        let mut operators = self.operators.lock();
        match answer {
            Ok(Some(measured)) => *operators = measured,
            Ok(None) => operators.iter_mut().for_each(|operator| operator.state_bytes = 0),
            Err(_) => {}
        }
        (operators.clone(), is_new)
    }

    /// Waits until the step that is under way has ended, and its results are in the log.
    pub(super) async fn settled(&self) {
        self.ask(|_| ()).await;
        let _ = self.writer.flush().await;
    }

    /// Returns how many rows of its sources wait for the query.
    pub(super) fn backlog(&self) -> u64 {
        let Progress { planned, state, .. } = self.progress();
        planned
            .sources
            .iter()
            .map(|log| log.head().offset)
            .sum::<u64>()
            .saturating_sub(sum_of_offsets(&state.positions))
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
