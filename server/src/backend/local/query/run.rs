//! The driver of a query: step after step, with a pause whenever its state fits neither in memory nor on the disk.

use std::sync::Arc;

use backon::Retryable;
use futures::future::select_all;
use tokio::sync::mpsc;
use weir_engine::END_OF_TIME;

use super::{
    Control, Query, Request,
    execution::{Execution, MAX_STEP_ITEMS, MAX_STEP_ROWS, StateSize, Step},
    recover::{Restored, replay},
    sum_of_offsets,
};
use crate::{
    backend::{Phase, local::Local},
    base::{catch_panic_async, retry, retry::Backoff},
    error::{Error, Result},
    log::{self, End, LogWriter, Reader, Start, commit_channel},
    runtime::{Input, Item, Reservation, Resources, SMALL_STATE_BYTES},
    storage::Storage,
};

pub(super) struct Driver {
    query: Arc<Query>,
    resources: Resources,
    storage: Option<Arc<Storage>>,
    requests: mpsc::Receiver<Request>,
}

/// Why a plan has stopped.
enum Stop<'a> {
    /// Its sources have ended.
    Ended,
    /// An ALTER has put this plan in its place.
    Succeeded(Restored, Vec<Reader>),
    /// It must free its state, which has this size.
    Suspended(&'a Reservation, u64),
}

impl Driver {
    pub(super) fn new(query: Arc<Query>, local: &Local, requests: mpsc::Receiver<Request>) -> Self {
        Self { query, resources: local.resources.clone(), storage: local.storage.clone(), requests }
    }

    /// Runs the query until its sources end. `readers` are at the positions of `restored`.
    pub(super) async fn run(self, restored: Restored, readers: Vec<Reader>) -> Result<()> {
        let writer = Arc::clone(&self.query.writer);
        let outcome = catch_panic_async(self.drive(restored, readers)).await;
        if outcome.is_err() {
            // The results before a fault are good.
            let _ = writer.flush().await;
        }
        outcome
    }

    async fn drive(mut self, mut restored: Restored, mut readers: Vec<Reader>) -> Result<()> {
        if self.query.results().head().watermark == END_OF_TIME {
            self.set_phase(Phase::Running);
            return Ok(());
        }
        let reservation = self.resources.memory_pool.reserve();
        loop {
            (restored, readers) = match self.work(restored, readers, reservation.as_ref()).await? {
                Stop::Ended => return Ok(()),
                Stop::Succeeded(restored, readers) => (restored, readers),
                Stop::Suspended(reservation, bytes) => {
                    let restored = self.suspend(reservation, bytes).await?;
                    let planned = self.query.progress().planned;
                    let positions = planned.sources.iter().zip(&restored.positions);
                    let readers = positions.map(|(log, &position)| log.reader(Start::After(position), true)).collect();
                    (restored, readers)
                }
            };
        }
    }

    /// Runs one plan, for as long as it can go on.
    async fn work<'a>(
        &mut self,
        restored: Restored,
        mut readers: Vec<Reader>,
        reservation: Option<&'a Reservation>,
    ) -> Result<Stop<'a>> {
        let execution = restored.execution;
        let first_step = replay(&execution, &mut readers, self.query.progress().state, &|_| Ok(())).await?;
        let mut has_backlog = first_step.has_backlog;
        let mut size = self.publish(first_step);
        let pool = self.resources.memory_pool.clone();
        let mut backoff = Backoff::default();
        let mut control = self.query.control.subscribe();
        tracing::debug!("a query runs");
        loop {
            // A takeover is there before the hold ends, so the flags must be read first.
            let Control { is_paused, is_held } = *control.borrow_and_update();
            if let Some((restored, readers)) = self.query.successor.lock().take() {
                return Ok(Stop::Succeeded(restored, readers));
            } else if self.query.progress.borrow().watermark() == END_OF_TIME && !is_held {
                break;
            }
            for reader in &readers {
                reader.set_parked(is_paused);
            }
            if let Some(reservation) = reservation {
                reservation.report(size.pinned);
            }
            let suspension = async { Some(Stop::Suspended(reservation?, reservation?.suspension().await)) };
            // A cut-over cannot be in the middle of a watermark.
            let may_step = !is_paused && (!is_held || self.query.progress.borrow().state.closing.is_some());
            let can_spill = size.bytes.saturating_sub(size.pinned) >= SMALL_STATE_BYTES;
            let spill_error = pool.context.spill_error().filter(|_| can_spill && size.waits_for_disk);
            let waits_for_disk = spill_error.is_some();
            self.show_spill_error(spill_error);
            let should_spill = async {
                if waits_for_disk {
                    tokio::time::sleep(backoff.next_delay()).await;
                } else {
                    backoff.reset();
                    pool.pressure().await;
                }
            };
            tokio::select! {
                biased;
                _ = control.changed() => {}
                Some(suspended) = suspension, if !is_held => return Ok(suspended),
                Some(request) = self.requests.recv() => execution.run(request).await?,
                () = should_spill, if can_spill => {
                    size = execution.run(|execution: &mut Execution| execution.tasks.spill_if_needed().map(|()| execution.size())).await?;
                }
                items = next_items(&self.query.writer, &mut readers, has_backlog), if may_step && !waits_for_disk => {
                    let items = items?;
                    let step = execution.run(|execution| execution.step(items)).await?;
                    has_backlog = step.has_backlog;
                    size = self.publish(step);
                    pool.spread_pressure();
                }
            }
        }
        *self.query.operators.lock() = execution.run(|execution| Ok(execution.tasks.metrics().collect())).await?;
        Ok(Stop::Ended)
    }

    /// Submits the results of `step`, and shows its progress.
    fn publish(&self, Step { record, state, next_close, size, .. }: Step) -> StateSize {
        // Whoever finds the last result in the log must find its counts too, and whoever finds the counts and then
        // flushes must find the results. So both change under one lock.
        self.query.progress.send_modify(|progress| {
            self.query.writer.submit(record, commit_channel().0);
            progress.input_rows +=
                sum_of_offsets(&state.positions).saturating_sub(sum_of_offsets(&progress.state.positions));
            progress.state = state;
            progress.next_close = next_close;
            progress.phase = Phase::Running;
        });
        size
    }

    /// Shows that the query waits because its state cannot be spilled, or that it no longer does.
    fn show_spill_error(&self, error: Option<String>) {
        let phase =
            error.map_or(Phase::Running, |error| Phase::WaitingForDisk(format!("cannot spill its state: {error}")));
        if self.query.progress.borrow().phase != phase {
            self.set_phase(phase);
        }
    }

    fn set_phase(&self, phase: Phase) {
        self.query.progress.send_modify(|progress| progress.phase = phase);
    }

    /// Waits until there is room for a state of `bytes`, and loads the last checkpoint.
    async fn suspend(&mut self, reservation: &Reservation, bytes: u64) -> Result<Restored> {
        let mib = |bytes| bytes as f64 / f64::from(1 << 20);
        let cause = format!(
            "{:.1} MiB of its state cannot be spilled, and such state of all queries together passed the memory limit of {:.1} MiB",
            mib(bytes),
            mib(reservation.limit)
        );
        let Some(storage) = &self.storage else {
            let name = self.query.name();
            return Err(Error::Limit(format!("{name} needs a higher --memory-limit: {cause}")));
        };
        tracing::warn!(query = self.query.name(), "a query is suspended: {cause}");
        self.set_phase(Phase::Suspended(cause));
        let query = &self.query;
        let resources = &self.resources;
        let resume = async {
            reservation.resumption().await;
            query.progress.send_modify(|progress| progress.phase = Phase::Recovering);
            let planned = query.progress().planned;
            let load = || {
                let starts = query.checkpointed.lock().clone();
                Restored::load(storage, (planned.revision, query.name()), &planned.plan, starts, resources)
            };
            load.retry(retry::POLICY).when(|error| matches!(error, Error::Disk(_))).await
        };
        // Whoever asks for the state meanwhile must not wait for the query to resume.
        let refuse_requests = async { while self.requests.recv().await.is_some() {} };
        tokio::select! { restored = resume => restored, () = refuse_requests => Err(Error::Stopping) }
    }
}

/// Waits for the input of the next step. All items are taken at once, so the wait can be cancelled.
async fn next_items(writer: &LogWriter, readers: &mut [Reader], has_backlog: bool) -> Result<Vec<Item>> {
    writer.room().await;
    if has_backlog {
        return Ok(Vec::new());
    }
    loop {
        // A source that is on the disk must not wait for a pause of the others.
        for reader in readers.iter_mut() {
            reader.load().await?;
        }
        let mut items = Vec::new();
        for (source, reader) in readers.iter_mut().enumerate() {
            let first = reader.position().offset;
            for _ in 0..MAX_STEP_ITEMS {
                let data = match reader.try_next(usize::MAX)? {
                    Some(log::Item::Rows { batch, .. }) => Input::Rows(batch),
                    Some(log::Item::Watermark(watermark)) => Input::Watermark(watermark),
                    Some(log::Item::End(End::Faulted(fault))) if items.is_empty() => {
                        return Err(Error::Faulted(format!("in its input: {fault}")));
                    }
                    Some(log::Item::End(_)) | None => break,
                };
                items.push(Item { input: source, data, arrived: reader.arrived });
                if reader.position().offset - first >= MAX_STEP_ROWS {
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
