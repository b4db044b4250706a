//! The task of a query: job after job, and a pause whenever its state does not fit in memory.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::{OptionFuture, select_all};
use tokio::sync::{mpsc, oneshot, watch};
use weir_engine::{END_OF_TIME, Pipeline, Preview};

use super::{
    Activity, Progress, Query, Resources,
    output::Output,
    recover::{Restored, replay},
};
use crate::{
    budget::Share,
    error::{Error, Result},
    ledger::{Ledger, promise},
    log::{End, Item, Position, Reader, Start},
    storage::{Record, delta::Snapshot},
};

/// A job takes this much from a source at most, so that queries take turns on the workers.
const MAX_JOB_ROWS: usize = 1 << 15;
const MAX_JOB_ITEMS: usize = 256;
const MAX_PREVIEW_ROWS: usize = 1000;
/// Measuring the state may take one part in this many of a query's time.
const MEASURING_SHARE: u32 = 20;

pub(super) enum Request {
    Preview(oneshot::Sender<Result<(u64, Preview)>>),
    Snapshot(oneshot::Sender<Result<Snapshot>>),
    StateBytes(oneshot::Sender<u64>),
}

pub(super) struct Input {
    pub(super) source: usize,
    pub(super) item: Item,
    pub(super) arrived: Option<Instant>,
}

pub(super) struct Run {
    pub(super) query: Arc<Query>,
    pub(super) resources: Resources,
    pub(super) reports: watch::Sender<Progress>,
    pub(super) requests: mpsc::Receiver<Request>,
}

/// What goes to a worker and back.
pub(super) struct Machine {
    pipeline: Pipeline,
    pub(super) output: Output,
    /// The size of its state, and when to measure it again; `None` if nobody asks.
    size: Option<(u64, Instant)>,
    /// Whether it has processed input since its size was measured.
    is_size_stale: bool,
}

impl Run {
    /// `readers` are where `restored` is.
    pub(super) async fn drive(mut self, mut restored: Restored, mut readers: Vec<Reader>) -> Result<()> {
        let share = self.resources.budget.share();
        if self.query.ledger.head().watermark == END_OF_TIME {
            self.reports.send_modify(|progress| progress.activity = Activity::Running);
            return Ok(());
        }
        while let Some((share, bytes)) = self.work(restored, readers, share.as_ref()).await? {
            restored = self.pause(share, bytes).await?;
            let at = self.query.sources.iter().zip(&restored.positions);
            readers = at.map(|(log, &position)| log.reader(Start::After(position), true)).collect();
        }
        Ok(())
    }

    /// Runs until its sources end; or until it must give way, and then returns the size of the state that it has
    /// dropped.
    async fn work<'a>(
        &mut self,
        restored: Restored,
        mut readers: Vec<Reader>,
        share: Option<&'a Share>,
    ) -> Result<Option<(&'a Share, u64)>> {
        let (ledger, workers) = (&self.query.ledger, &self.resources.workers);
        let (note, sources) =
            (self.reports.borrow().note.clone(), self.query.sources.iter().map(|log| Arc::clone(&log.columns)));
        let output = Output::new(note, self.query.first_offset, restored.watermark, sources);
        let size = share.map(|_| (0, Instant::now()));
        let machine = Machine { pipeline: restored.pipeline, output, size, is_size_stale: false };
        let mut machine = replay(Box::new(machine), &mut readers, workers).await?;
        let mut record = Some(machine.output.take(readers.iter().map(Reader::position).collect())?);
        loop {
            record.take().into_iter().for_each(|record| ledger.submit(record, promise().0));
            share.zip(machine.size).into_iter().for_each(|(share, (bytes, _))| share.report(bytes));
            let (note, next_close) = (machine.output.note.clone(), machine.pipeline.next_close());
            self.reports.send_replace(Progress { note, next_close, activity: Activity::Running });
            if self.reports.borrow().watermark() == END_OF_TIME {
                return Ok(None);
            }
            let query = Arc::clone(&self.query);
            let suspension = async { Some((share?, share?.suspension().await)) };
            // A measurement that was put off must happen even if no more input comes.
            let due =
                machine.size.filter(|_| machine.is_size_stale).map(|(_, due)| tokio::time::sleep_until(due.into()));
            (machine, record) = tokio::select! {
                biased;
                Some(suspended) = suspension => {
                    // Freeing much state takes long.
                    workers.run(move || { drop(machine); Ok(()) }).await?;
                    return Ok(Some(suspended));
                }
                Some(request) = self.requests.recv() => workers.run(move || {
                    machine.answer(request, &query.plan);
                    Ok((machine, None))
                }).await?,
                items = next_items(ledger, &mut readers) => {
                    let (items, positions) = (items?, readers.iter().map(Reader::position).collect());
                    workers.run(move || machine.process(items, positions).map(|record| (machine, Some(record)))).await?
                }
                Some(()) = OptionFuture::from(due) => workers.run(move || {
                    machine.measure();
                    Ok((machine, None))
                }).await?,
            };
        }
    }

    /// Waits for room, and loads the last checkpoint.
    async fn pause(&mut self, share: &Share, bytes: u64) -> Result<Restored> {
        let (query, mib) = (&self.query, |bytes| bytes as f64 / f64::from(1 << 20));
        let why = format!(
            "its state of {:.1} MiB was the largest when all passed the memory limit of {:.1} MiB",
            mib(bytes),
            mib(share.limit)
        );
        let Some(persistence) = &self.resources.persistence else {
            return Err(Error::Limit(format!("{why}, and it has no data folder to resume from")));
        };
        tracing::warn!(query = query.name(), "a query is suspended: {why}");
        self.reports.send_modify(|progress| progress.activity = Activity::Suspended(why));
        let resume = async {
            share.resumption().await;
            self.reports.send_modify(|progress| progress.activity = Activity::Recovering);
            let starts = query.checkpointed.lock().clone();
            Restored::load(
                persistence,
                (query.ledger.id(), query.name()),
                query.plan.clone(),
                starts,
                &self.resources.workers,
            )
            .await
        };
        // A checkpoint that waits for an answer holds the store, which the load needs.
        let turn_away = async { while self.requests.recv().await.is_some() {} };
        tokio::select! { restored = resume => restored, () = turn_away => Err(Error::Stopping) }
    }
}

/// Some items. They are taken in one step, so the wait can be cancelled.
async fn next_items(ledger: &Ledger, readers: &mut [Reader]) -> Result<Vec<Input>> {
    ledger.room().await;
    loop {
        // A source that is on the disk must not wait for a pause of the others.
        for reader in readers.iter_mut() {
            reader.load().await?;
        }
        let mut items = Vec::new();
        for (source, reader) in readers.iter_mut().enumerate() {
            let first = reader.position().offset;
            for _ in 0..MAX_JOB_ITEMS {
                match reader.try_next(usize::MAX)? {
                    Some(Item::End(End::Faulted(fault))) if items.is_empty() => {
                        return Err(Error::Faulted(format!("in its input: {fault}")));
                    }
                    Some(Item::End(_)) | None => break,
                    Some(item) => items.push(Input { source, item, arrived: reader.arrived }),
                }
                if reader.position().offset - first >= MAX_JOB_ROWS as u64 {
                    break;
                }
            }
        }
        if !items.is_empty() {
            return Ok(items);
        }
        select_all(readers.iter_mut().map(|reader| Box::pin(reader.wait()))).await.0?;
    }
}

impl Machine {
    /// Returns all that follows from `items`, after which the sources are at `positions`.
    pub(super) fn process(&mut self, items: Vec<Input>, positions: Vec<Position>) -> Result<Record> {
        for Input { source, item, arrived } in items {
            self.output.begin_item(arrived);
            match item {
                Item::Rows { part, .. } => self.output.push(&mut self.pipeline, source, &part)?,
                Item::Watermark(watermark) => self.pipeline.advance(source, watermark, &mut self.output)?,
                Item::End(_) => {}
            }
            self.output.describe_dropped(None)?;
        }
        self.is_size_stale = true;
        self.measure();
        self.output.take(positions)
    }

    /// Measures the size of the state, if that is due.
    fn measure(&mut self) {
        if let Some((bytes, due)) = self.size.as_mut().filter(|(_, due)| Instant::now() >= *due) {
            let began = Instant::now();
            *bytes = self.pipeline.state_bytes() as u64;
            *due = began + MEASURING_SHARE * began.elapsed().saturating_sub(Duration::from_millis(1));
            self.is_size_stale = false;
        }
    }

    fn answer(&mut self, request: Request, plan: &weir_engine::Query) {
        match request {
            Request::StateBytes(answer) => _ = answer.send(self.pipeline.state_bytes() as u64),
            Request::Preview(answer) => {
                let preview = self
                    .pipeline
                    .export()
                    .and_then(|state| plan.preview(&state, MAX_PREVIEW_ROWS))
                    .map_err(Error::from);
                let _ = answer.send(preview.map(|preview| (self.output.next_offset(), preview)));
            }
            Request::Snapshot(answer) => {
                let (positions, watermark) = (self.output.note.positions.clone(), self.output.watermark);
                let state = self.pipeline.export().map_err(Error::from);
                let _ = answer.send(state.map(|state| Snapshot { positions, watermark, state }));
            }
        }
    }
}
