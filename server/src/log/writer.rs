//! The writer of a stream's or a query's logs: a queue, then the write-ahead log if there is one, then the readers.
//!
//! No row can be read before it is durable. The writer uses group commit: all that is queued during one sync shares
//! the next.

use std::{mem, sync::Arc, time::Duration};

use arrow::datatypes::SchemaRef;
use futures::{FutureExt, future::Shared};
use tokio::{
    sync::{Mutex, Notify, OwnedMutexGuard, oneshot, watch},
    time::{Instant, timeout_at},
};
use weir_engine::{Body, Definition, NO_WATERMARK, batch_bytes};

use super::{Backing, End, LogPair};
use crate::{
    base::{TaskHandle, blocking, retry::Backoff},
    error::{Error, Result},
    storage::{
        Channel, Folder, Record, Retention, Segments, WriteAheadLog,
        format::{EndOffsets, WriterState},
    },
};

/// A stream or a query waits while this much is queued. As much again can be on its way to the disk.
const MAX_QUEUED_BYTES: u64 = 16 << 20;
/// An empty record counts for this much, so that their number is bounded too.
const RECORD_BYTES: u64 = 1 << 10;
/// Without a disk, this much of the newest dead letters is kept.
const DEAD_LETTER_BYTES: u64 = 64 << 20;
/// With a disk, this much of a log stays in memory for the subscribers that keep up.
const CACHED_BYTES: u64 = 1 << 20;
/// A disk that has refused rows is tried this often.
const PROBE_PERIOD: Duration = Duration::from_secs(1);

pub(crate) struct LogWriter {
    pub(crate) logs: LogPair,
    pub(crate) segments: Option<Arc<Segments>>,
    /// The lock is held from the start of a write until its records are in the logs.
    wal: Arc<Mutex<Option<WriteAheadLog>>>,
    queue: watch::Sender<Queue>,
    has_work: Notify,
}

#[derive(Default)]
struct Queue {
    records: Vec<(Record, CommitSender)>,
    bytes: u64,
    /// The size of the records that are being written.
    writing_bytes: u64,
    /// Why the last write failed, if it did.
    last_error: Option<String>,
}

impl Queue {
    /// The second bound keeps each retry of a failed write from making room for more.
    fn has_room(&self) -> bool {
        self.bytes < MAX_QUEUED_BYTES && self.bytes + self.writing_bytes < 2 * MAX_QUEUED_BYTES
    }

    fn take(&mut self) -> Vec<(Record, CommitSender)> {
        self.writing_bytes = mem::take(&mut self.bytes);
        mem::take(&mut self.records)
    }

    fn put_back(&mut self, records: Vec<Record>) {
        self.bytes += mem::take(&mut self.writing_bytes);
        self.records.splice(0..0, records.into_iter().map(|record| (record, commit_channel().0)));
    }
}

/// Where a writer keeps its rows.
pub(crate) enum Medium {
    Memory { end: EndOffsets, kept_bytes: u64 },
    Disk(Box<WriteAheadLog>),
}

/// Tells whether a record became durable.
#[derive(Clone)]
pub(crate) struct CommitFuture(Shared<oneshot::Receiver<Result<(), String>>>);

pub(crate) struct CommitSender(oneshot::Sender<Result<(), String>>);

pub(crate) fn commit_channel() -> (CommitSender, CommitFuture) {
    let (sender, receiver) = oneshot::channel();
    (CommitSender(sender), CommitFuture(receiver.shared()))
}

impl CommitSender {
    pub(crate) fn fail(self, cause: &str) {
        let _ = self.0.send(Err(cause.into()));
    }
}

impl CommitFuture {
    pub(crate) async fn durable(self) -> Result<()> {
        let gone = |_| Error::NotFound("it was dropped or replaced before the rows were stored".into());
        self.0.await.map_err(gone)?.map_err(Error::Disk)
    }

    /// Fails if the commit is already known to have failed.
    pub(crate) fn check(&self) -> Result<()> {
        tokio::task::unconstrained(self.clone().durable()).now_or_never().unwrap_or(Ok(()))
    }
}

/// Records that the disk did not take. The writer's owner decides what becomes of them.
pub(crate) struct FailedWrite<'a> {
    pub(crate) cause: String,
    queue: &'a watch::Sender<Queue>,
    wal: &'a WriteAheadLog,
    records: Vec<Record>,
    senders: Vec<CommitSender>,
}

impl FailedWrite<'_> {
    /// Queues the records again. A query does this, since only a replay could compute them again.
    pub(crate) fn retry(self) {
        self.queue.send_modify(|queue| {
            queue.put_back(self.records);
            queue.last_error = Some(self.cause.clone());
        });
        // Whoever hears of the failure must find it recorded, so the senders fail last.
        for sender in self.senders {
            sender.fail(&self.cause);
        }
    }

    /// Gives up the records, and all that were queued after them. A stream does this, since its producers can send
    /// them again. Returns what is durable, to which the caller must roll back before it submits another record.
    pub(crate) fn refuse(self) -> (EndOffsets, WriterState) {
        let queued = self.queue.send_replace(Queue { last_error: Some(self.cause.clone()), ..Queue::default() });
        for sender in self.senders.into_iter().chain(queued.records.into_iter().map(|(_, sender)| sender)) {
            sender.fail(&self.cause);
        }
        (self.wal.end_offsets(), self.wal.state())
    }
}

/// Keeps a writer's logs as they are, until a change of definitions has been decided.
pub(crate) struct Frozen {
    writer: Arc<LogWriter>,
    _wal: OwnedMutexGuard<Option<WriteAheadLog>>,
}

impl Frozen {
    /// Ends the logs, and gives up what is queued. Their offsets go on in `next`, if there is one.
    pub(crate) fn close(self, next: Option<&LogWriter>) {
        match next {
            Some(next) => self.writer.logs.hand_over_to(&next.logs),
            None => self.writer.logs.close(End::Dropped),
        }
        self.writer.queue.send_replace(Queue::default());
    }
}

impl LogWriter {
    /// Creates the writer of the definition `id`. It writes nothing until it [runs](Self::run).
    pub(crate) fn new(id: u64, columns: SchemaRef, medium: Medium) -> Arc<Self> {
        let (end, memory_bytes, wal) = match medium {
            Medium::Memory { end, kept_bytes } => (end, [kept_bytes, DEAD_LETTER_BYTES], None),
            Medium::Disk(wal) => (wal.end_offsets(), [CACHED_BYTES; 2], Some(*wal)),
        };
        let segments = wal.as_ref().map(|wal| Arc::clone(&wal.segments));
        let backing = |channel: Channel| Backing {
            memory_bytes: memory_bytes[channel as usize],
            archive: segments.clone().map(|segments| Arc::new((segments, channel)) as _),
        };
        let logs = LogPair::new(id, columns, end, backing);
        Arc::new(Self { logs, segments, wal: Arc::new(wal.into()), queue: Default::default(), has_work: Notify::new() })
    }

    /// Spawns a task of the stream or the query that owns the writer. If the task fails or panics, the logs end with a
    /// fault, so that no reader waits for ever.
    pub(crate) fn supervise(
        self: &Arc<Self>,
        owner: &Arc<Definition>,
        work: impl Future<Output = Result<()>> + Send + 'static,
    ) -> TaskHandle {
        let writer = Arc::clone(self);
        let owner = Arc::clone(owner);
        let span = tracing::debug_span!(parent: None, "run", definition = owner.title());
        TaskHandle::spawn(span, work, async move |error| {
            match owner.body {
                Body::Query(_) => tracing::error!(query = owner.name(), %error, "a query stopped"),
                _ => tracing::error!(stream = owner.name(), %error, "a stream stopped"),
            }
            writer.close(End::Faulted(error.to_string()));
        })
    }

    /// Writes the submitted records, for as long as the future lasts.
    pub(crate) async fn run(&self, on_failure: impl Fn(FailedWrite)) -> Result<()> {
        let mut backoff = Backoff::default();
        let mut next_probe = Instant::now();
        loop {
            // A steady flow of empty records must not put the probe off.
            if self.last_error().is_none() {
                self.has_work.notified().await;
            } else if timeout_at(next_probe, self.has_work.notified()).await.is_err() || Instant::now() >= next_probe {
                self.probe().await?;
            }
            while !self.write_queued(&on_failure).await? {
                tokio::time::sleep(backoff.next_delay()).await;
            }
            backoff.reset();
            if self.last_error().is_none() || Instant::now() >= next_probe {
                next_probe = Instant::now() + PROBE_PERIOD;
            }
        }
    }

    /// Finds out whether a disk that has refused rows works again. A load balancer sends none until it does.
    async fn probe(&self) -> Result<()> {
        let mut wal = Arc::clone(&self.wal).lock_owned().await;
        if blocking(move || Ok(wal.as_mut().is_none_or(|wal| wal.probe().is_ok()))).await? {
            self.queue.send_modify(|queue| queue.last_error = None);
            tracing::info!("the disk takes rows again");
        }
        Ok(())
    }

    /// Waits until the disk and the pinning readers are near enough.
    pub(crate) async fn room(&self) {
        let _ = self.queue.subscribe().wait_for(Queue::has_room).await;
        self.logs.rows.room().await;
        self.logs.dead_letters.room().await;
    }

    pub(crate) fn submit(&self, record: Record, sender: CommitSender) {
        self.queue.send_if_modified(|queue| {
            // Once the logs are closed, no task may be left to write the record.
            if matches!(self.logs.rows.end(), None | Some(End::Finished)) {
                let rows: usize = record.batches.iter().map(|batch| batch_bytes(&batch.rows)).sum();
                queue.bytes += RECORD_BYTES + rows as u64;
                queue.records.push((record, sender));
            }
            false
        });
        self.has_work.notify_one();
    }

    /// Waits until all that was submitted is in the logs.
    pub(crate) async fn flush(&self) -> Result<()> {
        if let Some(cause) = self.last_error() {
            return Err(Error::Disk(cause));
        }
        let (sender, commit) = commit_channel();
        self.submit(Record::empty(NO_WATERMARK), sender);
        commit.durable().await
    }

    /// Returns why the last write failed, if it did.
    pub(crate) fn last_error(&self) -> Option<String> {
        self.queue.borrow().last_error.clone()
    }

    /// Waits until a write fails.
    pub(crate) async fn failed(&self) {
        let _ = self.queue.subscribe().wait_for(|queue| queue.last_error.is_some()).await;
    }

    pub(crate) async fn freeze(self: &Arc<Self>) -> Frozen {
        Frozen { _wal: Arc::clone(&self.wal).lock_owned().await, writer: Arc::clone(self) }
    }

    /// Ends the logs, and gives up what is queued.
    pub(crate) fn close(&self, end: End) {
        self.logs.close(end);
        self.queue.send_replace(Queue::default());
    }

    /// Removes the rows that have expired and are before the offset `needed`.
    pub(crate) async fn trim(&self, needed: u64, retention: Retention, folder: Arc<Folder>) -> Result<()> {
        let mut wal = Arc::clone(&self.wal).lock_owned().await;
        blocking(move || wal.as_mut().map_or(Ok(()), |wal| folder.with_reserve(|| wal.trim(needed, retention)))).await
    }

    /// Writes what is queued. Returns false if a failed write is queued to be tried again.
    async fn write_queued(&self, on_failure: &impl Fn(FailedWrite)) -> Result<bool> {
        let mut wal = Arc::clone(&self.wal).lock_owned().await;
        let mut taken = Vec::new();
        self.queue.send_modify(|queue| taken = queue.take());
        let (records, senders): (Vec<_>, Vec<_>) = taken.into_iter().unzip();
        let uses_disk = wal.is_some() && records.iter().any(|record| record.state.is_some());
        let append = move || {
            let outcome = wal.as_mut().map_or(Ok(()), |wal| wal.append(&records));
            Ok((wal, records, outcome))
        };
        let (wal, records, outcome) = if uses_disk { blocking(append).await? } else { append()? };
        let (Err(error), Some(wal)) = (outcome, wal.as_ref()) else {
            self.publish(records, senders, uses_disk);
            return Ok(true);
        };
        let cause = if let Error::Disk(cause) = error { cause } else { error.to_string() };
        if self.last_error().is_none() {
            tracing::error!("cannot store rows: {cause}");
        }
        on_failure(FailedWrite { cause, queue: &self.queue, wal, records, senders });
        Ok(self.queue.borrow().records.is_empty())
    }

    fn publish(&self, records: Vec<Record>, senders: Vec<CommitSender>, used_disk: bool) {
        for Record { batches, watermark, arrived, .. } in records {
            for batch in batches {
                self.logs.get(batch.channel).append(batch, arrived);
            }
            self.logs.dead_letters.advance(watermark, arrived);
            self.logs.rows.advance(watermark, arrived);
        }
        self.queue.send_modify(|queue| {
            queue.writing_bytes = 0;
            if used_disk && queue.last_error.take().is_some() {
                tracing::info!("rows are stored again");
            }
        });
        for sender in senders {
            let _ = sender.0.send(Ok(()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_that_keep_failing_leave_the_queue_bounded() {
        let mut queue = Queue::default();
        for _ in 0..5 {
            let taken = queue.take();
            while queue.has_room() {
                queue.bytes += RECORD_BYTES;
                queue.records.push((Record::empty(NO_WATERMARK), commit_channel().0));
            }
            queue.put_back(taken.into_iter().map(|(record, _)| record).collect());
        }
        assert_eq!(queue.records.len() as u64 * RECORD_BYTES, 2 * MAX_QUEUED_BYTES);
    }
}
