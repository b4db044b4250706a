//! A running query: a task that reads its sources' logs and runs its pipeline on the workers.

mod output;
mod recover;
mod run;

use std::{path::PathBuf, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use weir_engine::{Definition, NO_WATERMARK, Preview, Time};

use self::run::{Request, Run};
pub(crate) use self::{
    output::{DESCRIBED_DROPS, Output},
    recover::Restored,
};
use crate::{
    budget::Budget,
    connector::{Results, Sink},
    error::Result,
    ledger::{Ledger, OnFailure},
    log::{End, Log, Position, Reader},
    meters::Meters,
    persistence::Persistence,
    space::Readable,
    storage::{
        Channel,
        delta::Snapshot,
        stored::{Mark, Note},
    },
    task::Task,
    workers::Workers,
};

pub(crate) struct Query {
    pub(crate) definition: Arc<Definition>,
    pub(crate) ledger: Arc<Ledger>,
    /// Those of the definitions that it replaced, oldest first, for subscribers that resume.
    pub(crate) earlier: Vec<Arc<Ledger>>,
    /// The names of the streams that it reads, directly or not.
    pub(crate) streams: Vec<String>,
    pub(crate) sources: Vec<Arc<Log>>,
    /// Where a recovery would begin to read each source.
    pub(crate) checkpointed: Mutex<Vec<Position>>,
    pub(crate) sink: Option<Arc<Sink>>,
    pub(crate) meters: Arc<Meters>,
    /// Where it began to read each source in this process.
    began: Vec<Position>,
    plan: weir_engine::Query,
    /// That of the first result of this definition.
    first_offset: u64,
    progress: watch::Receiver<Progress>,
    requests: mpsc::Sender<Request>,
}

#[derive(Clone)]
pub(crate) struct Progress {
    /// Its counts, and how far each source has been processed.
    pub(crate) note: Note,
    pub(crate) next_close: Option<Time>,
    pub(crate) activity: Activity,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Activity {
    Recovering,
    Running,
    /// With the reason.
    Suspended(String),
}

/// What the streams and the queries of a namespace share.
#[derive(Clone)]
pub(crate) struct Resources {
    pub(crate) workers: Workers,
    pub(crate) budget: Budget,
    /// `None` if the namespace is in memory alone.
    pub(crate) persistence: Option<Arc<Persistence>>,
    /// Where SQL may name files.
    pub(crate) allowed_folder: Option<PathBuf>,
    /// Tells its offsets from those of any other, such as those before a restart without a disk.
    pub(crate) history: u64,
    /// Whether it has one client, whose subscribers may hold its queries back.
    pub(crate) is_private: bool,
}

impl Progress {
    pub(crate) fn watermark(&self) -> Time {
        self.note.positions.iter().map(|position| position.watermark).min().unwrap_or(NO_WATERMARK)
    }
}

/// What a query is made of.
pub(crate) struct Parts {
    pub(crate) definition: Arc<Definition>,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) earlier: Vec<Arc<Ledger>>,
    pub(crate) streams: Vec<String>,
    pub(crate) plan: weir_engine::Query,
    pub(crate) restored: Restored,
    /// They are where `restored` is.
    pub(crate) readers: Vec<Reader>,
    /// That of its last stored results.
    pub(crate) note: Note,
    /// That of its sink, if it has begun.
    pub(crate) mark: Option<Mark>,
}

impl Query {
    /// The query, and the tasks that run it and write its ledger.
    pub(crate) fn start(parts: Parts, resources: Resources) -> (Arc<Self>, Vec<Task>) {
        let Parts { definition, ledger, earlier, streams, plan, restored, readers, note, mark } = parts;
        let (writer, first_offset) = (ledger.start(OnFailure::Retry), ledger.head().rows - note.rows);
        let mark = mark.unwrap_or(Mark { offset: first_offset, length: None });
        let meters = Meters::new(definition.name());
        let sink = plan.options().sink.clone().map(|options| {
            let results = Results { log: Arc::clone(&ledger.rows), first_offset, meters: Arc::clone(&meters) };
            Arc::new(Sink::new(definition.name(), options, results, mark, ledger.head().rows))
        });
        let began = note.positions.clone();
        let (reports, progress) = watch::channel(Progress { note, next_close: None, activity: Activity::Recovering });
        let (asking, requests) = mpsc::channel(1);
        let query = Arc::new(Self {
            sources: readers.iter().map(|reader| Arc::clone(reader.log())).collect(),
            checkpointed: Mutex::new(restored.positions.clone()),
            meters,
            sink,
            began,
            requests: asking,
            definition,
            ledger,
            earlier,
            streams,
            plan,
            first_offset,
            progress,
        });

        let delivery = query.sink.as_ref().map(|sink| sink.start(resources.clone()));
        let (this, run) = (Arc::clone(&query), Run { query: Arc::clone(&query), resources, reports, requests });
        let runner = Task::spawn(async move {
            // `catch_up` returns when the last sender goes, which must be after a fault shows in the log.
            let _reports = run.reports.clone();
            if let Err(error) = run.drive(restored, readers).await {
                tracing::error!(query = this.name(), %error, "a query stopped");
                // The results before the fault are good.
                let _ = this.ledger.flush().await;
                this.ledger.close(|_| End::Faulted(error.to_string()));
            }
        });
        (query, [writer, runner].into_iter().chain(delivery).collect())
    }

    pub(crate) fn name(&self) -> &str {
        self.definition.name()
    }

    pub(crate) fn results(&self) -> &Arc<Log> {
        &self.ledger.rows
    }

    pub(crate) fn readable(&self, channel: Channel) -> Readable {
        let log = |ledger: &Arc<Ledger>| Arc::clone(ledger.log(channel));
        Readable { log: log(&self.ledger), earlier: self.earlier.iter().map(log).collect() }
    }

    /// How many results its sink has yet to deliver.
    pub(crate) fn undelivered(&self) -> u64 {
        self.sink.as_ref().map_or(0, |sink| sink.undelivered())
    }

    pub(crate) fn reads(&self, other: &Self) -> bool {
        self.sources.iter().any(|source| Arc::ptr_eq(source, other.results()))
    }

    pub(crate) fn progress(&self) -> Progress {
        self.progress.borrow().clone()
    }

    /// Waits until the results of all that its sources hold now are in its log, or until it cannot go on.
    pub(crate) async fn catch_up(&self) {
        let heads: Vec<Position> = self.sources.iter().map(|log| log.head()).collect();
        let has_reached = |progress: &Progress| match progress.activity {
            Activity::Recovering => false,
            Activity::Running => progress.note.positions.iter().zip(&heads).all(|(at, &head)| at.has_reached(head)),
            Activity::Suspended(_) => true,
        };
        let mut progress = self.progress.clone();
        tokio::select! {
            () = async { _ = progress.wait_for(has_reached).await } => drop(self.ledger.flush().await),
            () = self.ledger.failed() => {}
        }
    }

    /// What its open windows hold, and the offset of the next final result; `None` once it has stopped.
    pub(crate) async fn preview(&self) -> Option<Result<(u64, Preview)>> {
        self.ask(Request::Preview).await
    }

    /// Its state, whose results may not be stored yet; `None` once it has stopped.
    pub(crate) async fn snapshot(&self) -> Option<Result<Snapshot>> {
        self.ask(Request::Snapshot).await
    }

    pub(crate) async fn state_bytes(&self) -> u64 {
        self.ask(Request::StateBytes).await.unwrap_or(0)
    }

    /// How many rows of its sources it has processed in this process, and how many wait.
    pub(crate) fn input_rows(&self) -> (u64, u64) {
        let sum = |positions: &[Position]| positions.iter().map(|position| position.offset).sum::<u64>();
        let read = sum(&self.progress.borrow().note.positions);
        let written: u64 = self.sources.iter().map(|log| log.head().offset).sum();
        (read.saturating_sub(sum(&self.began)), written.saturating_sub(read))
    }

    async fn ask<T>(&self, request: fn(oneshot::Sender<T>) -> Request) -> Option<T> {
        let (sender, answer) = oneshot::channel();
        self.requests.send(request(sender)).await.ok()?;
        answer.await.ok()
    }
}
