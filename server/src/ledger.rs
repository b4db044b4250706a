//! The way of a stream's or a query's records to its readers: a queue, then the journal if there is one, then the logs.
//!
//! Nothing can be read before it is stored. Whatever is queued while one sync runs shares the next.

use std::{sync::Arc, time::Duration};

use arrow::datatypes::SchemaRef;
use futures::{FutureExt, future::Shared};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedMutexGuard, oneshot, watch};
use weir_engine::{NO_WATERMARK, batch_bytes, dropped_columns};

use crate::{
    error::{Error, Result},
    log::{End, Keeping, Log, Position},
    storage::{
        Channel, Journal, Record, Segments, blocking,
        stored::{Head, Note},
    },
    task::Task,
};

/// A writer waits while this much is queued. As much again can be on its way to the disk.
const MAX_QUEUED_BYTES: u64 = 16 << 20;
/// What an empty record counts for.
const RECORD_BYTES: u64 = 1 << 10;
/// Without a disk, this much of the newest dropped rows is kept.
const DROPPED_BYTES: u64 = 64 << 20;
/// With one, this much of a log stays in memory for the subscribers that keep up.
const CACHED_BYTES: u64 = 1 << 20;
const RETRY_PERIOD: Duration = Duration::from_millis(250);

pub(crate) struct Ledger {
    pub(crate) rows: Arc<Log>,
    pub(crate) dropped: Arc<Log>,
    pub(crate) segments: Option<Arc<Segments>>,
    /// Held from the start of a write until its records are in the logs.
    journal: Arc<tokio::sync::Mutex<Option<Journal>>>,
    queue: watch::Sender<Queue>,
    has_work: Notify,
    /// Once a stream's records were refused: what its journal has, until the stream has gone back to that.
    rewind: Mutex<Option<(Head, Note, String)>>,
}

#[derive(Default)]
struct Queue {
    records: Vec<(Record, Promise)>,
    bytes: u64,
    /// Of the records that were taken to be written.
    writing_bytes: u64,
    /// Why the last write failed, if it did.
    failure: Option<String>,
}

impl Queue {
    /// Records that are tried again are taken again, which must not make room each time.
    fn has_room(&self) -> bool {
        self.bytes < MAX_QUEUED_BYTES && self.bytes + self.writing_bytes < 2 * MAX_QUEUED_BYTES
    }

    fn take(&mut self) -> Vec<(Record, Promise)> {
        self.writing_bytes = std::mem::take(&mut self.bytes);
        std::mem::take(&mut self.records)
    }

    fn put_back(&mut self, records: Vec<Record>) {
        self.bytes += std::mem::take(&mut self.writing_bytes);
        self.records.splice(0..0, records.into_iter().map(|record| (record, promise().0)));
    }
}

/// What becomes of records that cannot be stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnFailure {
    /// They are given up, since their producers can send them again.
    Refuse,
    /// They are tried again, since only a replay could make them again.
    Retry,
}

/// Where the rows of a ledger are kept.
pub(crate) enum Medium {
    Memory { head: Head, kept_bytes: u64 },
    Disk(Box<Journal>),
}

/// Tells whether a record was stored.
#[derive(Clone)]
pub(crate) struct Receipt(Shared<oneshot::Receiver<Result<(), String>>>);

pub(crate) struct Promise(oneshot::Sender<Result<(), String>>);

pub(crate) fn promise() -> (Promise, Receipt) {
    let (sender, receiver) = oneshot::channel();
    (Promise(sender), Receipt(receiver.shared()))
}

impl Promise {
    pub(crate) fn fail(self, why: &str) {
        let _ = self.0.send(Err(why.into()));
    }
}

impl Receipt {
    pub(crate) async fn stored(self) -> Result<()> {
        let gone = |_| Error::NotFound("it was dropped or replaced before the rows were stored".into());
        self.0.await.map_err(gone)?.map_err(Error::Disk)
    }

    /// The failure, if it is known already.
    pub(crate) fn check(&self) -> Result<()> {
        tokio::task::unconstrained(self.clone().stored()).now_or_never().unwrap_or(Ok(()))
    }
}

/// Keeps a ledger's logs as they are.
pub(crate) struct Frozen {
    ledger: Arc<Ledger>,
    journal: OwnedMutexGuard<Option<Journal>>,
}

impl Frozen {
    /// Ends the logs, and gives up what is queued. Their offsets go on in `next`, if there is one.
    pub(crate) fn close(self, next: Option<&Ledger>) {
        self.ledger.close(|channel| next.map_or(End::Dropped, |next| End::Replaced(Arc::clone(next.log(channel)))));
        drop(self.journal);
    }
}

impl Ledger {
    /// The ledger of a definition that takes no more records, until it is [started](Self::start).
    pub(crate) fn new(id: u64, columns: SchemaRef, medium: Medium) -> Arc<Self> {
        let (mut head, kept_bytes, journal) = match medium {
            Medium::Memory { head, kept_bytes } => (head, [kept_bytes, DROPPED_BYTES], None),
            Medium::Disk(journal) => (journal.head(), [CACHED_BYTES; 2], Some(*journal)),
        };
        let segments = journal.as_ref().map(|journal| Arc::clone(&journal.segments));
        let mut log = |channel: Channel, columns, memory_bytes| {
            let head = Position { offset: *channel.offset(&mut head), watermark: head.watermark };
            let archive = segments.clone().map(|segments| Arc::new((segments, channel)) as _);
            Log::new(id, columns, head, Keeping { memory_bytes, archive })
        };
        Arc::new(Self {
            rows: log(Channel::Rows, columns, kept_bytes[0]),
            dropped: log(Channel::Dropped, dropped_columns(), kept_bytes[1]),
            segments,
            journal: Arc::new(journal.into()),
            queue: watch::Sender::default(),
            has_work: Notify::new(),
            rewind: Mutex::default(),
        })
    }

    pub(crate) fn start(self: &Arc<Self>, on_failure: OnFailure) -> Task {
        let ledger = Arc::clone(self);
        Task::spawn(async move {
            loop {
                ledger.has_work.notified().await;
                while !ledger.write_queued(on_failure).await {
                    tokio::time::sleep(RETRY_PERIOD).await;
                }
            }
        })
    }

    pub(crate) fn id(&self) -> u64 {
        self.rows.id
    }

    pub(crate) fn log(&self, channel: Channel) -> &Arc<Log> {
        match channel {
            Channel::Rows => &self.rows,
            Channel::Dropped => &self.dropped,
        }
    }

    pub(crate) fn head(&self) -> Head {
        let Position { offset, watermark } = self.rows.head();
        Head { rows: offset, dropped: self.dropped.head().offset, watermark }
    }

    /// Waits until the disk and the pinning readers are near enough.
    pub(crate) async fn room(&self) {
        let _ = self.queue.subscribe().wait_for(Queue::has_room).await;
        self.rows.room().await;
        self.dropped.room().await;
    }

    pub(crate) fn submit(&self, record: Record, promise: Promise) {
        let rewind = self.rewind.lock();
        if let Some((.., why)) = &*rewind {
            return promise.fail(why);
        }
        self.queue.send_if_modified(|queue| {
            // Nobody may be left to take it.
            if matches!(self.rows.end(), None | Some(End::Finished)) {
                queue.bytes += size(&record);
                queue.records.push((record, promise));
            }
            false
        });
        self.has_work.notify_one();
    }

    /// Waits until all that was submitted is in the logs.
    pub(crate) async fn flush(&self) -> Result<()> {
        self.failure().map_or(Ok(()), |why| Err(Error::Disk(why)))?;
        let (promise, receipt) = promise();
        self.submit(Record::empty(NO_WATERMARK), promise);
        receipt.stored().await
    }

    /// Why the last write failed, if it did.
    pub(crate) fn failure(&self) -> Option<String> {
        self.queue.borrow().failure.clone()
    }

    /// Waits until a write fails.
    pub(crate) async fn failed(&self) {
        let _ = self.queue.subscribe().wait_for(|queue| queue.failure.is_some()).await;
    }

    /// After records were refused: the journal's head and note, and the reason. Until this is taken, all are refused.
    pub(crate) fn take_rewind(&self) -> Option<(Head, Note, String)> {
        self.rewind.lock().take()
    }

    pub(crate) async fn freeze(self: &Arc<Self>) -> Frozen {
        Frozen { journal: Arc::clone(&self.journal).lock_owned().await, ledger: Arc::clone(self) }
    }

    pub(crate) fn close(&self, end: impl Fn(Channel) -> End) {
        [Channel::Rows, Channel::Dropped].into_iter().for_each(|channel| self.log(channel).close(end(channel)));
        self.queue.send_replace(Queue::default());
    }

    /// Removes the rows that have expired and are before `needed`.
    pub(crate) async fn trim(&self, needed: u64) -> Result<()> {
        let mut journal = Arc::clone(&self.journal).lock_owned().await;
        blocking(move || journal.as_mut().map_or(Ok(()), |journal| journal.trim(needed))).await
    }

    /// Returns false if records are left to try again.
    async fn write_queued(&self, on_failure: OnFailure) -> bool {
        let mut journal = Arc::clone(&self.journal).lock_owned().await;
        let mut taken = Vec::new();
        self.queue.send_modify(|queue| taken = queue.take());
        let (records, promises): (Vec<_>, Vec<_>) = taken.into_iter().unzip();
        let writes = journal.is_some() && records.iter().any(|record| record.note.is_some());
        let append = move || {
            let outcome = journal.as_mut().map_or(Ok(()), |journal| journal.append(&records));
            Ok((journal, records, outcome))
        };
        match if writes { blocking(append).await } else { append() } {
            Ok((_journal, records, Ok(()))) => self.publish(records, promises, writes),
            Ok((journal, records, Err(error))) => {
                let why = if let Error::Disk(why) = error { why } else { error.to_string() };
                if self.failure().is_none() {
                    tracing::error!("cannot store rows: {why}");
                }
                let stored = journal.as_ref().filter(|_| on_failure == OnFailure::Refuse);
                self.fail(records, promises, stored, why);
                return on_failure == OnFailure::Refuse;
            }
            Err(error) => self.close(|_| End::Faulted(error.to_string())),
        }
        true
    }

    fn publish(&self, records: Vec<Record>, promises: Vec<Promise>, was_written: bool) {
        for Record { parts, watermark, arrived, .. } in records {
            parts.into_iter().for_each(|part| self.log(part.channel).append(part, arrived));
            self.dropped.advance(watermark, arrived);
            self.rows.advance(watermark, arrived);
        }
        self.queue.send_modify(|queue| {
            queue.writing_bytes = 0;
            queue.failure.take_if(|_| was_written).inspect(|_| tracing::info!("rows are stored again"));
        });
        promises.into_iter().for_each(|promise| _ = promise.0.send(Ok(())));
    }

    /// Gives up `records` and those after them, for a writer that goes back to `stored`; or else queues them again.
    fn fail(&self, records: Vec<Record>, promises: Vec<Promise>, stored: Option<&Journal>, why: String) {
        let mut rewind = self.rewind.lock();
        self.queue.send_modify(|queue| {
            if stored.is_some() {
                std::mem::take(queue).records.into_iter().for_each(|(_, promise)| promise.fail(&why));
            } else {
                queue.put_back(records);
            }
            queue.failure = Some(why.clone());
        });
        // Whoever hears of the failure must find it recorded.
        promises.into_iter().for_each(|promise| promise.fail(&why));
        *rewind = stored.map(|journal| (journal.head(), journal.note(), why));
    }
}

fn size(record: &Record) -> u64 {
    RECORD_BYTES + record.parts.iter().map(|part| batch_bytes(&part.rows) as u64).sum::<u64>()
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
                queue.records.push((Record::empty(NO_WATERMARK), promise().0));
            }
            queue.put_back(taken.into_iter().map(|(record, _)| record).collect());
        }
        assert_eq!(queue.records.len() as u64 * RECORD_BYTES, 2 * MAX_QUEUED_BYTES);
    }
}
