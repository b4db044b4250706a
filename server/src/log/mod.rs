//! A log of rows and watermarks, as its readers see it. The newest are in memory, and the rest in an archive, if any.
//!
//! Each row has an offset. A reader that falls behind what the log retains gets an error. To prevent that, a reader
//! can pin the log, and the writer then waits for it.

mod pair;
mod reader;
mod writer;

use std::{
    collections::{HashMap, HashSet, VecDeque},
    ops::Range,
    sync::Arc,
    time::Instant,
};

use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use tokio::sync::watch;
use weir_engine::{END_OF_TIME, NO_WATERMARK, Time, batch_bytes};

pub(crate) use self::{
    pair::{LogPair, LogVersions},
    reader::Reader,
    writer::{CommitFuture, CommitSender, FailedWrite, Frozen, LogWriter, Medium, commit_channel},
};
pub(crate) use crate::storage::format::Position;
use crate::{
    error::{Error, Result},
    storage::{Channel, Cursor, LogBatch, Segments},
};

/// A writer waits while a pinning reader is this far behind. A single append may exceed the limit.
const MAX_BACKLOG_BYTES: u64 = 4 << 20;
/// The backlog limit of a log with an archive, where one sync publishes many batches at once.
const MAX_STORED_BACKLOG_BYTES: u64 = 32 << 20;

pub(crate) struct Log {
    /// The id of the definition that writes the log.
    pub(crate) id: u64,
    archive: Option<Arc<dyn Archive>>,
    state: Mutex<State>,
    written: watch::Sender<()>,
    released: watch::Sender<()>,
}

/// The rows of a log that one plan of its query has written.
#[derive(Clone)]
pub(crate) struct LogRevision {
    pub(crate) id: u64,
    pub(crate) first_offset: u64,
    /// The columns of the rows. Each batch also has its stamps.
    pub(crate) columns: SchemaRef,
}

/// Where a log keeps the rows that every pinning reader has read.
pub(crate) struct Backing {
    pub(crate) memory_bytes: u64,
    pub(crate) archive: Option<Arc<dyn Archive>>,
}

/// Durable storage for a log's rows: the segments of a write-ahead log, or a cluster's topic.
pub(crate) trait Archive: Send + Sync {
    fn earliest(&self) -> u64;

    /// Reads some batches with their positions, from the one that has the first of `offsets`. All of `offsets` must be
    /// stored. This blocks.
    fn read(&self, offsets: Range<u64>, cursor: &mut Cursor) -> Result<Vec<(Position, LogBatch)>>;

    /// Returns whether keeping `offset` makes the archive exceed its retention size.
    fn is_past_retention(&self, _offset: u64) -> bool {
        false
    }
}

impl Archive for (Arc<Segments>, Channel) {
    fn earliest(&self) -> u64 {
        self.0.earliest(self.1)
    }

    fn read(&self, offsets: Range<u64>, cursor: &mut Cursor) -> Result<Vec<(Position, LogBatch)>> {
        self.0.read(self.1, offsets.start, cursor)
    }

    fn is_past_retention(&self, offset: u64) -> bool {
        self.0.is_past_retention(self.1, offset)
    }
}

/// Why nothing more will be written.
#[derive(Clone)]
pub(crate) enum End {
    Finished,
    Dropped,
    /// The offsets go on in the log of the new definition.
    Replaced(Arc<Log>),
    Faulted(String),
}

pub(crate) enum Item {
    Rows { offset: u64, batch: LogBatch },
    Watermark(Time),
    End(End),
}

struct State {
    /// There is at least one revision, and the oldest comes first.
    revisions: Vec<LogRevision>,
    /// How much stays in memory of what every pinning reader has read.
    kept_bytes: u64,
    entries: VecDeque<Entry>,
    head: Position,
    /// When the input arrived that set the watermark of `head`.
    advanced: Option<Instant>,
    /// The size of all that was ever appended.
    written_bytes: u64,
    end: Option<End>,
    /// The offset of each pinning reader.
    pins: HashMap<u64, u64>,
    /// The pins whose readers will read the archive, and so keep nothing in memory.
    parked: HashSet<u64>,
    /// Why the archive has failed each pinning reader that is trying it again.
    read_errors: HashMap<u64, String>,
    next_pin: u64,
}

struct Entry {
    /// The head of the log before the entry.
    at: Position,
    /// When the input arrived that set the watermark of `at`.
    advanced: Option<Instant>,
    /// When the input arrived that produced the rows.
    arrived: Option<Instant>,
    written_before: u64,
    batch: LogBatch,
}

impl Entry {
    fn next_offset(&self) -> u64 {
        self.at.offset + self.batch.rows.num_rows() as u64
    }
}

impl State {
    fn first_in_memory(&self) -> u64 {
        self.entries.front().map_or(self.head.offset, |entry| entry.at.offset)
    }

    fn entry(&self, offset: u64) -> Option<&Entry> {
        self.entries.get(self.entries.partition_point(|entry| entry.next_offset() <= offset))
    }

    fn bytes_from(&self, offset: u64) -> u64 {
        self.entry(offset).map_or(0, |entry| self.written_bytes - entry.written_before)
    }

    /// Returns the least offset of the pinning readers, except those that read the archive.
    fn least_pin(&self) -> u64 {
        let first = self.first_in_memory();
        let in_memory = self.pins.iter().filter(|&(pin, &offset)| offset >= first && !self.parked.contains(pin));
        in_memory.map(|(_, &offset)| offset).min().unwrap_or(self.head.offset)
    }

    /// Drops the oldest unpinned entries until `kept_bytes` are left. Unless that is 0, the last entry always stays,
    /// so that a result larger than the limit can still be read.
    fn evict(&mut self) {
        let kept_bytes = self.kept_bytes;
        let pinned = self.least_pin();
        let written = self.written_bytes;
        let is_evictable =
            |entry: &mut Entry| entry.next_offset() <= pinned && written - entry.written_before > kept_bytes;
        while self.entries.len() > usize::from(kept_bytes > 0) && self.entries.pop_front_if(is_evictable).is_some() {}
    }
}

impl Log {
    fn new(id: u64, columns: SchemaRef, head: Position, backing: Backing) -> Arc<Self> {
        let end = (head.watermark == END_OF_TIME).then_some(End::Finished);
        let state = State {
            revisions: vec![LogRevision { id, first_offset: 0, columns }],
            kept_bytes: backing.memory_bytes,
            parked: HashSet::new(),
            entries: VecDeque::new(),
            head,
            advanced: None,
            written_bytes: 0,
            end,
            pins: HashMap::new(),
            read_errors: HashMap::new(),
            next_pin: 0,
        };
        let state = Mutex::new(state);
        Arc::new(Self {
            id,
            archive: backing.archive,
            state,
            written: Default::default(),
            released: Default::default(),
        })
    }

    pub(crate) fn append(&self, batch: LogBatch, arrived: Option<Instant>) {
        self.write(|state| {
            let entry =
                Entry { at: state.head, advanced: state.advanced, arrived, written_before: state.written_bytes, batch };
            state.head.offset = entry.next_offset();
            state.written_bytes += batch_bytes(&entry.batch.rows) as u64;
            state.entries.push_back(entry);
            state.evict();
        });
    }

    pub(crate) fn advance(&self, watermark: Time, arrived: Option<Instant>) {
        if watermark > self.head().watermark {
            self.write(|state| {
                state.head.watermark = watermark;
                state.advanced = arrived;
                state.end = (watermark == END_OF_TIME).then_some(End::Finished);
            });
        }
    }

    /// Moves the head of a log whose rows another writer has put into its archive.
    pub(crate) fn skip_to(&self, head: Position) {
        if head.offset > self.head().offset {
            self.write(|state| state.head.offset = head.offset);
        }
        self.advance(head.watermark, None);
    }

    /// Applies `change` unless the log was closed, since a job of a dropped query may still be running. A log that has
    /// finished can still get the dead letters of a sink.
    fn write(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        if matches!(state.end, None | Some(End::Finished)) {
            change(&mut state);
            self.written.send_replace(());
        }
    }

    /// Ends the log. A fault is ignored if the log has already ended.
    pub(crate) fn close(&self, end: End) {
        let mut state = self.state.lock();
        if state.end.is_none() || !matches!(end, End::Faulted(_)) {
            state.end = Some(end);
        }
        self.written.send_replace(());
        self.released.send_replace(());
    }

    /// Returns whether the pinning readers are near enough for more rows, or the log has ended.
    pub(crate) fn has_room(&self) -> bool {
        let state = self.state.lock();
        let max_backlog = if self.archive.is_some() { MAX_STORED_BACKLOG_BYTES } else { MAX_BACKLOG_BYTES };
        let is_past_retention = || {
            let least = state.pins.values().min().filter(|&&pin| pin < state.first_in_memory());
            self.archive.as_ref().zip(least).is_some_and(|(archive, &pin)| archive.is_past_retention(pin))
        };
        state.end.is_some() || (state.bytes_from(state.least_pin()) < max_backlog && !is_past_retention())
    }

    pub(crate) async fn room(&self) {
        let mut released = self.released.subscribe();
        while !self.has_room() {
            let _ = released.changed().await;
        }
    }

    /// Returns the revision that has written the row at `offset`, or that will.
    pub(crate) fn revision_at(&self, offset: u64) -> LogRevision {
        let revisions = &self.state.lock().revisions;
        revisions[revisions.partition_point(|revision| revision.first_offset <= offset).saturating_sub(1)].clone()
    }

    pub(crate) fn revisions(&self) -> Vec<LogRevision> {
        self.state.lock().revisions.clone()
    }

    pub(crate) fn last_revision(&self) -> LogRevision {
        self.revision_at(u64::MAX)
    }

    /// Sets the revisions. The last must be known before its first row is appended.
    pub(crate) fn set_revisions(&self, revisions: Vec<LogRevision>) {
        self.state.lock().revisions = revisions;
        self.written.send_replace(());
    }

    /// Sets how much of its rows a log without an archive keeps.
    pub(crate) fn set_retention(&self, bytes: u64) {
        if self.archive.is_none() {
            let mut state = self.state.lock();
            state.kept_bytes = bytes;
            state.evict();
        }
    }

    pub(crate) fn head(&self) -> Position {
        self.state.lock().head
    }

    pub(crate) fn end(&self) -> Option<End> {
        self.state.lock().end.clone()
    }

    pub(crate) async fn ended(&self) {
        let mut written = self.written.subscribe();
        while self.end().is_none() {
            let _ = written.changed().await;
        }
    }

    pub(crate) fn earliest(&self) -> u64 {
        self.earliest_with(&self.state.lock())
    }

    fn earliest_with(&self, state: &State) -> u64 {
        self.archive.as_ref().map_or_else(|| state.first_in_memory(), |archive| archive.earliest())
    }

    fn check(&self, state: &State, offset: u64) -> Result<()> {
        let earliest = self.earliest_with(state);
        let next = state.head.offset;
        if (earliest..=next).contains(&offset) { Ok(()) } else { Err(Error::OutOfRange { offset, earliest, next }) }
    }

    pub(crate) fn bytes_in_memory(&self) -> u64 {
        self.state.lock().bytes_from(0)
    }

    /// Returns why a pinning reader cannot read the archive now, if one cannot.
    pub(crate) fn read_error(&self) -> Option<String> {
        self.state.lock().read_errors.values().next().cloned()
    }

    /// Creates a reader. If the log does not have the offset, the first read fails, and so does [`Reader::check`].
    pub(crate) fn reader(self: &Arc<Self>, start: Start, pins: bool) -> Reader {
        let mut state = self.state.lock();
        let at = |offset| Position { offset, watermark: NO_WATERMARK };
        let position = match start {
            Start::Earliest => at(self.earliest_with(&state)),
            Start::Latest => at(state.head.offset),
            Start::Offset(offset) => at(offset),
            Start::After(position) => position,
        };
        let pin = pins.then_some(state.next_pin);
        state.next_pin += 1;
        if let Some(pin) = pin {
            state.pins.insert(pin, position.offset);
        }
        Reader::new(Arc::clone(self), position, pin)
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Start {
    Earliest,
    Latest,
    Offset(u64),
    /// Resumes at the position of another reader, without returning its watermark again.
    After(Position),
}
