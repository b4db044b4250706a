//! A running stream: it puts the rows of all its producers in one order, and into micro-batches.

mod consumed;
mod far_ahead;
mod idle;
mod producers;
mod state;

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use arrow::array::RecordBatch;
use parking_lot::{Mutex, MutexGuard};
pub(crate) use producers::Producers;
use tokio::{
    sync::{Notify, OwnedRwLockWriteGuard, RwLock},
    time::Instant,
};
use weir_engine::{Definition, END_OF_TIME, StreamOptions, Time, WatermarkGenerator};
use weir_formats::Decoded;

use self::state::State;
pub(crate) use self::{consumed::Standing, far_ahead::FarAhead, idle::Activity};
use crate::{
    connector::Source,
    error::{Error, Result},
    ledger::{Ledger, OnFailure, Receipt},
    log::End,
    query::Resources,
    storage::stored::{Lines, Note, Producer},
    task::Task,
};

/// A micro-batch closes when it has this many rows,
const MICRO_BATCH_ROWS: usize = 4096;
/// or when the last one closed this long ago.
const LINGER: Duration = Duration::from_millis(1);
/// A larger batch from a producer is cut up.
const MAX_BATCH_ROWS: usize = 1 << 16;
/// Input that skips lines all the time is traced only this far in a micro-batch.
pub(crate) const MAX_LINE_RUNS: usize = 4096;

pub(crate) struct Stream {
    pub(crate) definition: Arc<Definition>,
    pub(crate) rules: Arc<weir_engine::Stream>,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) source: Option<Source>,
    pub(crate) received_bytes: AtomicU64,
    state: Mutex<State>,
    /// Appends share it.
    entrance: Arc<RwLock<()>>,
    has_pending: Notify,
    is_stopping: AtomicBool,
}

/// A producer's batch, admitted.
pub(crate) struct Delivery<'a> {
    pub(crate) partition: usize,
    /// The producer's id and the batch's sequence number, if it must count only once.
    pub(crate) once: Option<(&'a str, u64)>,
    /// Where Kafka's partition goes on after it.
    pub(crate) next_offset: Option<i64>,
    pub(crate) decoded: &'a Decoded,
    /// Its rejected rows, for the log of dropped ones.
    pub(crate) rejected: Option<RecordBatch>,
    pub(crate) arrived: std::time::Instant,
    pub(crate) source: &'a str,
    pub(crate) first_line: u64,
    /// 0 leaves the size of micro-batches to the stream.
    pub(crate) max_batch_rows: usize,
    /// Whether it must be stored whole or not at all, however large it is.
    pub(crate) is_atomic: bool,
}

impl Delivery<'_> {
    /// Where some of its rows came from.
    pub(crate) fn line_runs(&self, rows: Range<usize>, first_arrival: u64) -> impl Iterator<Item = Lines> {
        line_runs(&self.decoded.lines[rows], self.source, self.first_line, first_arrival)
    }
}

/// `lines` count from `first_line`, and their rows arrive from `arrival` on.
pub(crate) fn line_runs(lines: &[u32], source: &str, first_line: u64, mut arrival: u64) -> impl Iterator<Item = Lines> {
    lines.chunk_by(|line, next| line + 1 == *next).map(move |run| {
        let (count, first_line) = (run.len() as u64, first_line.saturating_add(run[0].into()));
        arrival += count;
        Lines { first_arrival: arrival - count, count, source: source.into(), first_line }
    })
}

pub(crate) struct Progress {
    pub(crate) accepted: u64,
    pub(crate) rejected: u64,
    pub(crate) timeline: WatermarkGenerator,
    /// Each partition that has a far-ahead row, with the description of that row.
    pub(crate) far_ahead: Vec<(usize, String)>,
}

impl Stream {
    /// The stream as `note` left it, and the tasks that keep its time and write its ledger.
    pub(crate) fn start(
        definition: Arc<Definition>,
        rules: Arc<weir_engine::Stream>,
        ledger: Arc<Ledger>,
        note: Note,
        resources: Resources,
    ) -> (Arc<Self>, Vec<Task>) {
        let (writer, state) =
            (ledger.start(OnFailure::Refuse), State::new(rules.watermark_generator(), ledger.head(), note));
        let (state, (received_bytes, entrance, has_pending, is_stopping)) = (Mutex::new(state), Default::default());
        let source = rules.options().kafka.clone().map(|kafka| Source::new(definition.name(), kafka));
        let stream = Arc::new(Self {
            definition,
            rules,
            ledger,
            source,
            received_bytes,
            state,
            entrance,
            has_pending,
            is_stopping,
        });
        let this = Arc::clone(&stream);
        let clock = Task::spawn(async move {
            match &this.source {
                Some(source) => tokio::join!(this.close_micro_batches(), source.run(&this, &resources)),
                None => tokio::join!(this.close_micro_batches(), this.watch_for_quiet()),
            };
        });
        (stream, vec![writer, clock])
    }

    pub(crate) fn name(&self) -> &str {
        self.definition.name()
    }

    pub(crate) fn options(&self) -> &StreamOptions {
        self.rules.options()
    }

    /// The state, less whatever the disk has refused.
    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        self.ledger.take_rewind().into_iter().for_each(|(head, note, why)| state.rewind(head, note, &why));
        state
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Relaxed)
    }

    pub(crate) fn check_open(&self) -> Result<()> {
        self.check_open_with(&self.state())
    }

    pub(crate) async fn finish(&self) -> Result<()> {
        match &self.source {
            Some(source) => source.finish(self).await,
            None => self.advance(END_OF_TIME).await,
        }
    }

    fn check_open_with(&self, state: &State) -> Result<()> {
        match self.ledger.rows.end() {
            Some(End::Dropped | End::Replaced(_)) => {
                Err(Error::NotFound(format!("the stream {} was dropped or replaced", self.name())))
            }
            Some(End::Faulted(fault)) => Err(Error::Faulted(fault)),
            _ if self.is_stopping() => Err(Error::Stopping),
            _ if state.timeline.is_finished() => Err(Error::Finished(self.name().into())),
            _ => Ok(()),
        }
    }

    /// How many rows of a batch were taken before, or `None` if all of it was.
    pub(crate) fn taken_rows(&self, delivery: &Delivery) -> Result<Option<usize>> {
        taken_rows(&self.state(), delivery)
    }

    /// Takes `rows` of a delivery once there is room, and with the last of them the rejected ones. Rows that it has
    /// taken before are skipped. `last` is the receipt of the call's rows so far, and is then that of these too.
    pub(crate) async fn append(
        &self,
        delivery: &Delivery<'_>,
        rows: Range<usize>,
        last: &mut Option<Receipt>,
    ) -> Result<()> {
        self.ledger.room().await;
        let _entered = self.entrance.read().await;
        let mut state = self.state();
        // No row may follow on one that was refused.
        last.iter().try_for_each(Receipt::check)?;
        if let Some(taken) = taken_rows(&state, delivery)?
            .filter(|&taken| taken < rows.end || rows.end == delivery.decoded.batch.num_rows())
        {
            self.check_open_with(&state)?;
            self.take(&mut state, delivery, rows.start.max(taken).min(rows.end)..rows.end)?;
        }
        *last = Some(state.open.receipt.clone());
        if delivery.max_batch_rows > 0 || state.open.row_count >= MICRO_BATCH_ROWS {
            state.submit(&self.ledger)?;
        } else {
            self.has_pending.notify_one();
        }
        Ok(())
    }

    fn take(&self, state: &mut State, delivery: &Delivery, rows: Range<usize>) -> Result<()> {
        let most = if delivery.is_atomic { rows.len() } else { MAX_BATCH_ROWS };
        let limit = if delivery.max_batch_rows > 0 { most.min(delivery.max_batch_rows) } else { most };
        let mut first = rows.start;
        loop {
            let end = rows.end.min(first + limit);
            if first < end {
                state.add(delivery, first..end)?;
            }
            let is_whole = end == delivery.decoded.batch.num_rows();
            if is_whole {
                state.add_rejected(delivery.decoded.rejected.count(), delivery.rejected.clone());
            }
            if let Some(offset) = delivery.next_offset {
                state.offsets[delivery.partition] = offset;
                state.activity.touch(delivery.partition, Instant::now());
            }
            if let Some((id, sequence)) = delivery.once {
                let (sequence, rows_of_next) = if is_whole { (sequence, 0) } else { (sequence - 1, end as u64) };
                let (partition, unheld) = (delivery.partition as u32, state.timeline.unheld(delivery.partition));
                state.record(Producer { id: id.into(), partition, sequence, rows_of_next, unheld });
            }
            if end == rows.end {
                return Ok(());
            }
            state.submit(&self.ledger)?;
            first = end;
        }
    }

    /// Changes the stream's time, and closes the micro-batch.
    fn update(&self, change: impl FnOnce(&mut State)) -> Result<Receipt> {
        let mut state = self.state();
        change(&mut state);
        state.submit(&self.ledger).inspect_err(|error| self.ledger.close(|_| End::Faulted(error.to_string())))
    }

    /// Closes the micro-batch without waiting for more rows. Its producers hear of a failure.
    pub(crate) fn hurry(&self) {
        let _ = self.update(|_| {});
    }

    /// Waits until the queries can see all that it has taken.
    pub(crate) async fn flush(&self) -> Result<()> {
        self.update(|_| {})?.stored().await
    }

    pub(crate) async fn advance(&self, watermark: Time) -> Result<()> {
        self.update(|state| state.timeline.advance(watermark))?.stored().await
    }

    /// Lets no row in until the result is dropped.
    pub(crate) async fn pause(&self) -> OwnedRwLockWriteGuard<()> {
        Arc::clone(&self.entrance).write_owned().await
    }

    /// Takes no more rows, and stores those that it has.
    pub(crate) async fn stop(&self) -> Result<()> {
        self.update(|_| self.is_stopping.store(true, Ordering::Relaxed))?.stored().await
    }

    /// Holds the watermark of `partition`. Unless the result is given to `release`, the rows until then never move it,
    /// or only once `producer` comes back to end its backfill.
    pub(crate) fn hold(self: &Arc<Self>, partition: usize, producer: &str) -> Guard {
        let _ = self.update(|state| {
            state.timeline.hold(partition, state.producers.get(producer, partition).map(|producer| producer.unheld));
        });
        let undo = |stream: &Self, partition| _ = stream.update(|state| state.timeline.abandon(partition));
        Guard { stream: Arc::clone(self), partition, undo }
    }

    pub(crate) async fn release(&self, mut hold: Guard) -> Result<()> {
        hold.undo = |_, _| {};
        self.update(|state| state.timeline.release(hold.partition))?.stored().await
    }

    /// Keeps `partition` from counting as quiet until the result is dropped: a batch for it is on its way in.
    pub(crate) fn expect(self: &Arc<Self>, partition: usize) -> Guard {
        self.state().activity.begin(partition);
        let undo = |stream: &Self, partition| stream.state().activity.end(partition, Instant::now());
        Guard { stream: Arc::clone(self), partition, undo }
    }

    pub(crate) fn last_sequence(&self, producer: &str, partition: usize) -> u64 {
        self.state().producers.get(producer, partition).map_or(0, |producer| producer.sequence)
    }

    pub(crate) fn partition_watermark(&self, partition: usize) -> Time {
        self.state().timeline.partition_watermark(partition)
    }

    pub(crate) fn progress(&self) -> Progress {
        let state = self.state();
        let (delay, partitions) = (state.timeline.delay(), state.far_ahead.iter().enumerate());
        let far_ahead = partitions.filter_map(|(partition, row)| Some((partition, row.describe(delay)?))).collect();
        Progress { accepted: state.accepted, rejected: state.rejected, timeline: state.timeline.clone(), far_ahead }
    }

    async fn close_micro_batches(&self) {
        loop {
            self.has_pending.notified().await;
            self.hurry();
            tokio::time::sleep(LINGER).await;
        }
    }

    async fn watch_for_quiet(&self) {
        let options = self.rules.options();
        let Some(period) = idle::check_period(options) else { return };
        // A producer that is being turned away is not quiet.
        while !self.is_stopping() {
            let now = Instant::now();
            if let Ok(receipt) =
                self.update(|State { activity, timeline, .. }| activity.apply_timeouts(options, timeline, now))
            {
                let _ = receipt.stored().await;
            }
            tokio::time::sleep(period).await;
        }
    }
}

fn taken_rows(state: &State, delivery: &Delivery) -> Result<Option<usize>> {
    delivery.once.map_or(Ok(Some(0)), |(id, sequence)| state.producers.taken_rows(id, delivery.partition, sequence))
}

/// Undoes something on a partition when dropped, however the call that did it ends.
pub(crate) struct Guard {
    stream: Arc<Stream>,
    partition: usize,
    undo: fn(&Stream, usize),
}

impl Drop for Guard {
    fn drop(&mut self) {
        (self.undo)(&self.stream, self.partition);
    }
}
