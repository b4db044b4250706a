//! A running stream: it puts the rows of all its producers in one order, and into micro-batches.

mod reader;
mod source;
mod state;
mod writer;

use std::{
    collections::HashMap,
    convert::Infallible,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedRwLockWriteGuard, RwLock, watch};
use weir_engine::{Body, Definition, END_OF_TIME, Time};

pub(super) use self::writer::LocalWriter;
use self::{source::SourceDriver, state::State};
use super::{entry::Instance, query::Progress};
use crate::{
    backend::{InFlight, StreamStatus},
    connector::source_of,
    error::{Error, Result},
    log::{CommitFuture, End, FailedWrite, LogWriter},
    runtime::{AppendRequest, IdleTracker, Resources, latest_time},
    storage::format::{LastRecord, WriterState},
};

/// A micro-batch closes when it has this many rows, or when the last one closed [`LINGER`] ago.
const MICRO_BATCH_ROWS: usize = 4096;
const LINGER: Duration = Duration::from_millis(1);
/// A larger batch from a producer is cut up.
const MAX_BATCH_ROWS: usize = 1 << 16;

pub(super) struct Stream {
    pub(super) writer: Arc<LogWriter>,
    pub(super) source: Option<SourceDriver>,
    /// The offset of this definition's first row.
    pub(super) first_offset: u64,
    name: String,
    /// An ALTER or a PAUSE replaces the form, under the lock of the state.
    form: watch::Sender<Form>,
    received_bytes: AtomicU64,
    state: Mutex<State>,
    /// Appends share this lock, and a REPLACE of a query takes it for itself.
    append_lock: Arc<RwLock<()>>,
    /// The progress of each query that reads the stream, directly or not, by its id.
    readers: Mutex<HashMap<u64, watch::Receiver<Progress>>>,
    has_open_batch: Notify,
    is_stopping: AtomicBool,
}

/// A stream's definition, and the stream in it.
#[derive(Clone)]
struct Form {
    definition: Arc<Definition>,
    spec: Arc<weir_engine::Stream>,
}

impl Stream {
    /// Starts a stream that goes on from the `stored` state.
    pub(super) fn start(
        definition: &Arc<Definition>,
        spec: &Arc<weir_engine::Stream>,
        writer: Arc<LogWriter>,
        stored: &WriterState,
        resources: &Resources,
    ) -> Result<Instance> {
        let stream = Arc::new(Self {
            state: Mutex::new(State::new(spec, writer.logs.rows.head().watermark, stored)),
            first_offset: writer.logs.rows.head().offset - stored.rows,
            writer,
            source: source_of(spec.options())?.map(|source| SourceDriver::new(definition.name(), source)),
            name: definition.name().into(),
            form: watch::Sender::new(Form { definition: Arc::clone(definition), spec: Arc::clone(spec) }),
            received_bytes: AtomicU64::default(),
            append_lock: Arc::default(),
            readers: Mutex::default(),
            has_open_batch: Notify::new(),
            is_stopping: AtomicBool::default(),
        });
        let tasks = vec![
            stream.writer.supervise(definition, Arc::clone(&stream).write_log()),
            stream.writer.supervise(definition, Arc::clone(&stream).keep_time(resources.clone())),
        ];
        Ok(Instance::of_stream(stream, tasks))
    }

    /// Goes on by `definition`. The rows so far keep their columns.
    pub(super) fn follow(&self, definition: &Arc<Definition>) -> Result<()> {
        let Body::Stream(spec) = &definition.body else { return Ok(()) };
        let mut state = self.state.lock();
        if Arc::ptr_eq(&self.form.borrow().definition, definition) {
            return Ok(());
        }
        state.submit(&self.writer)?;
        state.sequencer.follow(spec);
        if let Some((driver, source)) = self.source.as_ref().zip(source_of(spec.options())?) {
            driver.follow(source);
        }
        self.form.send_replace(Form { definition: Arc::clone(definition), spec: Arc::clone(spec) });
        Ok(())
    }

    fn spec(&self) -> Arc<weir_engine::Stream> {
        Arc::clone(&self.form.borrow().spec)
    }

    /// Returns a time that no row of the stream has passed.
    pub(super) fn latest_time(&self) -> Time {
        let state = self.state.lock();
        latest_time(&self.form.borrow().definition, &state.sequencer.watermarks)
    }

    async fn write_log(self: Arc<Self>) -> Result<()> {
        self.writer.run(|failed: FailedWrite| self.roll_back(failed)).await
    }

    /// Forgets all that is not durable. Whoever hears of the failure finds that done, since it holds the state's lock.
    fn roll_back(&self, failed: FailedWrite) {
        let mut state = self.state.lock();
        let cause = failed.cause.clone();
        let (end, stored) = failed.refuse();
        state.roll_back(end.watermark, &stored, &cause);
    }

    /// Closes micro-batches, and reads the source or else applies the idle timeouts.
    async fn keep_time(self: Arc<Self>, resources: Resources) -> Result<()> {
        let mut form = self.form.subscribe();
        let follow_each_form = async {
            loop {
                form.mark_unchanged();
                tokio::select! { biased; _ = form.changed() => {}, never = self.move_on(&resources) => match never {} }
                // The time in a pause does not count as idle.
                self.state.lock().touch_all();
            }
        };
        tokio::join!(self.close_micro_batches(), follow_each_form);
        Ok(())
    }

    /// Does what moves the stream in its present form.
    async fn move_on(&self, resources: &Resources) -> Infallible {
        match (&self.source, self.check_not_paused()) {
            (Some(source), Ok(())) => source.run(self, resources).await,
            (Some(source), Err(_)) => source.health.set_working(),
            (None, Ok(())) => self.apply_timeouts().await,
            (None, Err(_)) => {}
        }
        std::future::pending().await
    }

    async fn close_micro_batches(&self) {
        loop {
            self.has_open_batch.notified().await;
            self.close_batch();
            tokio::time::sleep(LINGER).await;
        }
    }

    async fn apply_timeouts(&self) {
        let spec = self.spec();
        let options = spec.options();
        let Some(period) = IdleTracker::check_period(options) else { return };
        // A producer that is being turned away is not idle.
        while !self.is_stopping() {
            let awaited = self.awaited_watermarks();
            let is_due = {
                let state = &mut *self.state.lock();
                state.idle.apply_timeouts(options, &mut state.sequencer.watermarks, Instant::now());
                state.is_due(awaited.into_iter())
            };
            if is_due {
                let _ = self.flush().await;
            }
            tokio::time::sleep(period).await;
        }
    }

    pub(super) fn add_reader(&self, query: u64, progress: watch::Receiver<Progress>) {
        let mut readers = self.readers.lock();
        readers.retain(|_, progress| progress.has_changed().is_ok());
        readers.insert(query, progress);
    }

    /// Returns the watermark at which each query of the stream next emits.
    fn awaited_watermarks(&self) -> Vec<Time> {
        let readers = self.readers.lock();
        let running = readers.values().filter(|progress| progress.has_changed().is_ok());
        running.filter_map(|progress| progress.borrow().next_close).collect()
    }

    fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    pub(super) fn check_not_paused(&self) -> Result<()> {
        if self.form.borrow().definition.amendments.is_paused { Err(Error::Paused(self.name.clone())) } else { Ok(()) }
    }

    pub(super) fn check_open(&self) -> Result<()> {
        self.check_open_with(&self.state.lock())
    }

    fn check_open_with(&self, state: &State) -> Result<()> {
        match self.writer.logs.rows.end() {
            Some(End::Dropped | End::Replaced(_)) => {
                Err(Error::NotFound(format!("the stream {} was dropped or replaced", self.name())))
            }
            Some(End::Faulted(fault)) => Err(Error::Faulted(fault)),
            _ if self.is_stopping() => Err(Error::Stopping),
            _ if state.sequencer.watermarks.is_finished() => Err(Error::Finished(self.name().into())),
            _ => self.check_not_paused(),
        }
    }

    /// Appends `rows` of a request once there is room. `previous` is the commit of the caller's rows so far, and the
    /// result is the commit of these too. The `last_record` from a source is stored with them.
    async fn append(
        &self,
        request: &AppendRequest,
        rows: Range<usize>,
        last_record: Option<LastRecord>,
        previous: Option<CommitFuture>,
    ) -> Result<CommitFuture> {
        self.writer.room().await;
        let _shared = self.append_lock.read().await;
        let mut state = self.state.lock();
        if let Some(previous) = previous {
            previous.check()?;
        }
        let repeated = state.sequencer.repeated_units(request.partition, request.producer.as_ref())?;
        if let Some(repeated) = repeated.map(|units| units as usize)
            && (repeated < rows.end || rows.end == request.row_count())
        {
            self.check_open_with(&state)?;
            self.add(&mut state, request, repeated.clamp(rows.start, rows.end)..rows.end)?;
        }
        if let Some(record) = last_record {
            state.source_offsets[request.partition] = record.offset + 1;
            state.last_records.insert(request.partition as u32, record);
            state.idle.touch(request.partition, Instant::now());
        }
        if request.max_batch_rows > 0 || state.open_rows() >= MICRO_BATCH_ROWS {
            return state.submit(&self.writer);
        }
        self.has_open_batch.notify_one();
        Ok(state.open_commit())
    }

    /// Adds `rows` to the open micro-batch, and closes that whenever the request has more than one may take.
    fn add(&self, state: &mut State, request: &AppendRequest, mut rows: Range<usize>) -> Result<()> {
        let most = if request.is_atomic { rows.len() } else { MAX_BATCH_ROWS };
        let limit = if request.max_batch_rows > 0 { most.min(request.max_batch_rows) } else { most };
        loop {
            let end = rows.end.min(rows.start + limit);
            state.add(request.slice(request.units(rows.start..end)), request.arrived)?;
            if end == rows.end {
                return Ok(());
            }
            state.submit(&self.writer)?;
            rows.start = end;
        }
    }

    /// Changes the stream's state, and closes the micro-batch.
    fn update(&self, change: impl FnOnce(&mut State)) -> Result<CommitFuture> {
        let mut state = self.state.lock();
        change(&mut state);
        state.submit(&self.writer).inspect_err(|error| self.writer.close(End::Faulted(error.to_string())))
    }

    /// Closes the micro-batch without waiting for more rows. Its producers hear of a failure.
    fn close_batch(&self) {
        let _ = self.update(|_| {});
    }

    /// Waits until the queries can see all that was appended.
    pub(super) async fn flush(&self) -> Result<()> {
        self.update(|_| {})?.durable().await
    }

    pub(super) async fn advance(&self, watermark: Time) -> Result<()> {
        self.update(|state| state.sequencer.watermarks.advance(watermark))?.durable().await
    }

    pub(super) async fn finish(&self) -> Result<()> {
        match &self.source {
            Some(source) => source.finish(self).await,
            None => self.advance(END_OF_TIME).await,
        }
    }

    /// Lets no row in until the result is dropped.
    pub(super) async fn hold_appends(&self) -> OwnedRwLockWriteGuard<()> {
        Arc::clone(&self.append_lock).write_owned().await
    }

    /// Takes no more rows, and stores those that were appended.
    pub(super) async fn stop(&self) -> Result<()> {
        self.update(|_| self.is_stopping.store(true, Relaxed))?.durable().await
    }

    /// Keeps `partition` from counting as idle until the result is dropped.
    fn keep_busy(self: &Arc<Self>, partition: usize) -> InFlight {
        struct Busy(Arc<Stream>, usize);

        impl Drop for Busy {
            fn drop(&mut self) {
                self.0.state.lock().idle.end(self.1, Instant::now());
            }
        }

        self.state.lock().idle.begin(partition);
        Box::new(Busy(Arc::clone(self), partition))
    }

    pub(super) fn keep_all_busy(self: &Arc<Self>) -> Vec<InFlight> {
        let count = self.state.lock().sequencer.watermarks.partitions().count();
        (0..count).map(|partition| self.keep_busy(partition)).collect()
    }

    pub(super) fn status(&self) -> StreamStatus {
        let state = self.state.lock();
        let has_ended = self.writer.logs.rows.end().is_some();
        let Form { definition, spec } = self.form.borrow().clone();
        let log = &self.writer.logs.rows;
        StreamStatus {
            definition,
            stream: spec,
            retained: Some(log.head().offset.saturating_sub(log.earliest())),
            accepted: state.sequencer.accepted,
            rejected: state.sequencer.rejected,
            received_bytes: self.received_bytes.load(Relaxed),
            watermarks: state.sequencer.watermarks.clone(),
            far_ahead_rows: state.sequencer.far_ahead_rows(),
            last_error: self.source.as_ref().and_then(|source| source.health.last_error()),
            source: self.source.as_ref().map(|source| source.status(&state, has_ended)),
        }
    }
}
