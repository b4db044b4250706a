//! A running query: a task that reads its sources' logs and runs its pipeline on the workers.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::future::select_all;
use tokio::sync::{mpsc, oneshot, watch};
use weir_engine::{Cause, Definition, Dropped, END_OF_TIME, NO_WATERMARK, Pipeline, Preview, Sink, Time};

use crate::{
    error::{Error, Result},
    log::{End, Item, Log, Position, Reader},
    task::Task,
    workers::Workers,
};

/// A job takes this much from a source at most, so that queries take turns on the workers.
const MAX_JOB_ROWS: usize = 1 << 15;
const MAX_JOB_ITEMS: usize = 256;
const DESCRIBED_DROPS: u64 = 5;
const MAX_PREVIEW_ROWS: usize = 1000;

pub(crate) struct Query {
    pub(crate) definition: Arc<Definition>,
    pub(crate) results: Arc<Log>,
    /// The logs of the definitions that it replaced, oldest first, for subscribers that resume.
    pub(crate) earlier: Vec<Arc<Log>>,
    /// The names of the streams that it reads, directly or not.
    pub(crate) streams: Vec<String>,
    sources: Vec<Arc<Log>>,
    progress: watch::Receiver<Progress>,
    previews: mpsc::Sender<PreviewRequest>,
}

/// Is answered with the preview, and the offset of the first final result that came after it.
type PreviewRequest = oneshot::Sender<Result<(u64, Preview)>>;

#[derive(Clone, Default)]
pub(crate) struct Progress {
    pub(crate) rows: u64,
    pub(crate) late: u64,
    pub(crate) failed: u64,
    pub(crate) first_dropped: Vec<String>,
    pub(crate) next_close: Option<Time>,
    /// How far each source has been processed.
    pub(crate) positions: Vec<Position>,
}

impl Progress {
    pub(crate) fn watermark(&self) -> Time {
        self.positions.iter().map(|position| position.watermark).min().unwrap_or(NO_WATERMARK)
    }
}

/// What a query is made of.
pub(crate) struct Parts {
    pub(crate) definition: Arc<Definition>,
    pub(crate) pipeline: Pipeline,
    pub(crate) readers: Vec<Reader>,
    pub(crate) results: Arc<Log>,
    pub(crate) earlier: Vec<Arc<Log>>,
    pub(crate) streams: Vec<String>,
}

impl Query {
    pub(crate) fn start(parts: Parts, workers: Workers) -> (Arc<Self>, Task) {
        let Parts { definition, pipeline, readers, results, earlier, streams } = parts;
        let initial = Progress { positions: readers.iter().map(Reader::position).collect(), ..Progress::default() };
        let ((reports, progress), (previews, requests)) = (watch::channel(initial.clone()), mpsc::channel(1));
        let sources = readers.iter().map(|reader| Arc::clone(reader.log())).collect();
        let run = Box::new(Run { pipeline, output: Output { results: Arc::clone(&results), progress: initial } });
        let query = Arc::new(Self { definition, results, earlier, streams, sources, progress, previews });

        let this = Arc::clone(&query);
        let task = Task::spawn(async move {
            if let Err(error) = drive(run, readers, requests, &reports, &workers).await {
                tracing::error!(query = this.name(), %error, "a query stopped");
                this.results.close(|_| End::Faulted(error.to_string()));
            }
        });
        (query, task)
    }

    pub(crate) fn name(&self) -> &str {
        self.definition.name()
    }

    pub(crate) fn reads(&self, other: &Self) -> bool {
        self.sources.iter().any(|source| Arc::ptr_eq(source, &other.results))
    }

    pub(crate) fn progress(&self) -> Progress {
        self.progress.borrow().clone()
    }

    /// Waits until it has processed all that its sources hold now, or has stopped.
    pub(crate) async fn catch_up(&self) {
        let heads: Vec<Position> = self.sources.iter().map(|log| log.head()).collect();
        let has_reached =
            |progress: &Progress| progress.positions.iter().zip(&heads).all(|(at, &head)| at.has_reached(head));
        let _ = self.progress.clone().wait_for(has_reached).await;
    }

    /// What its open windows hold, and the offset of the next final result; `None` once it has stopped.
    pub(crate) async fn preview(&self) -> Option<Result<(u64, Preview)>> {
        let (request, answer) = oneshot::channel();
        self.previews.send(request).await.ok()?;
        answer.await.ok()
    }
}

/// What goes to a worker and back.
struct Run {
    pipeline: Pipeline,
    output: Output,
}

async fn drive(
    mut run: Box<Run>,
    mut readers: Vec<Reader>,
    mut previews: mpsc::Receiver<PreviewRequest>,
    reports: &watch::Sender<Progress>,
    workers: &Workers,
) -> Result<()> {
    while run.output.progress.watermark() != END_OF_TIME {
        let results = Arc::clone(&run.output.results);
        run = tokio::select! {
            Some(request) = previews.recv() => workers.run(move || {
                let offset = run.output.results.head().offset;
                let preview = run.pipeline.preview(MAX_PREVIEW_ROWS).map(|preview| (offset, preview));
                let _ = request.send(preview.map_err(Error::from));
                Ok(run)
            }).await?,
            events = next_events(&results, &mut readers) => {
                let events = events?;
                run.output.progress.positions = readers.iter().map(Reader::position).collect();
                workers.run(move || run.process(events).map(|()| run)).await?
            }
        };
        reports.send_replace(run.output.progress.clone());
    }
    Ok(())
}

enum Event {
    Rows(RecordBatch),
    Watermark(Time),
}

/// Some events, each with the index of its source. They are taken in one step, so the wait can be cancelled.
async fn next_events(results: &Log, readers: &mut [Reader]) -> Result<Vec<(usize, Event)>> {
    results.room().await;
    loop {
        let mut events = Vec::new();
        for (source, reader) in readers.iter_mut().enumerate() {
            let mut room = MAX_JOB_ROWS;
            for _ in 0..MAX_JOB_ITEMS {
                let event = match reader.try_next(usize::MAX)? {
                    Some(Item::Rows { rows, .. }) => {
                        room = room.saturating_sub(rows.num_rows());
                        Event::Rows(rows)
                    }
                    Some(Item::Watermark(watermark)) => Event::Watermark(watermark),
                    Some(Item::End(End::Faulted(fault))) if events.is_empty() => {
                        return Err(Error::Faulted(format!("in its input: {fault}")));
                    }
                    Some(Item::End(_)) | None => break,
                };
                events.push((source, event));
                if room == 0 {
                    break;
                }
            }
        }
        if !events.is_empty() {
            return Ok(events);
        }
        select_all(readers.iter_mut().map(|reader| Box::pin(reader.written()))).await;
    }
}

impl Run {
    fn process(&mut self, events: Vec<(usize, Event)>) -> Result<()> {
        for (source, event) in events {
            match event {
                Event::Rows(rows) => self.pipeline.push(source, &rows, &mut self.output)?,
                Event::Watermark(watermark) => self.pipeline.advance(source, watermark, &mut self.output)?,
            }
        }
        self.output.progress.next_close = self.pipeline.next_close();
        Ok(())
    }
}

struct Output {
    results: Arc<Log>,
    progress: Progress,
}

impl Sink for Output {
    fn rows(&mut self, rows: RecordBatch) -> weir_engine::Result<()> {
        self.progress.rows += rows.num_rows() as u64;
        self.results.append(rows);
        Ok(())
    }

    fn watermark(&mut self, watermark: Time) -> weir_engine::Result<()> {
        self.results.advance(watermark);
        Ok(())
    }

    fn dropped(&mut self, Dropped { cause, .. }: Dropped) {
        let count =
            if matches!(cause, Cause::Late { .. }) { &mut self.progress.late } else { &mut self.progress.failed };
        *count += 1;
        if *count <= DESCRIBED_DROPS {
            self.progress.first_dropped.push(cause.to_string());
        }
    }
}
