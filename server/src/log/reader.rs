//! The reader of a log. It reads the archive until it reaches the rows in memory.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use tokio::{sync::watch, task::JoinHandle};
use weir_engine::{Time, batch_bytes};

use super::{End, Entry, Item, Log, Position};
use crate::{
    base::retry::Backoff,
    error::{Error, Result},
    storage::{Cursor, LogBatch},
};

pub(crate) struct Reader {
    log: Arc<Log>,
    position: Position,
    /// When the input arrived that produced the last item, if that is known.
    pub(crate) arrived: Option<Instant>,
    pin: Option<u64>,
    written: watch::Receiver<()>,
    /// Entries from the archive.
    loaded: VecDeque<Entry>,
    /// The running read of the archive. It is kept here so that it survives a cancelled wait.
    loading: Option<JoinHandle<Result<Loaded>>>,
    cursor: Cursor,
    /// Where the read of the loaded entries began.
    loaded_from: Cursor,
}

type Loaded = (Vec<(Position, LogBatch)>, Cursor);

impl Reader {
    pub(super) fn new(log: Arc<Log>, position: Position, pin: Option<u64>) -> Self {
        Self {
            written: log.written.subscribe(),
            log,
            position,
            arrived: None,
            pin,
            loaded: VecDeque::new(),
            loading: None,
            cursor: Cursor::default(),
            loaded_from: Cursor::default(),
        }
    }

    pub(crate) fn log(&self) -> &Arc<Log> {
        &self.log
    }

    pub(crate) fn position(&self) -> Position {
        self.position
    }

    pub(crate) fn check(&self) -> Result<()> {
        self.log.check(&self.log.state.lock(), self.position.offset)
    }

    /// A parked reader lets the writer get as far ahead as the archive's retention allows. Without an archive, parking
    /// changes nothing.
    pub(crate) fn set_parked(&self, is_parked: bool) {
        let Some(pin) = self.pin.filter(|_| self.log.archive.is_some()) else { return };
        let mut state = self.log.state.lock();
        let has_changed = if is_parked { state.parked.insert(pin) } else { state.parked.remove(&pin) };
        if has_changed {
            state.evict();
            self.log.released.send_replace(());
        }
    }

    /// Skips all watermarks up to and including `watermark`.
    pub(crate) fn skip_to(&mut self, watermark: Time) {
        self.position.watermark = self.position.watermark.max(watermark);
    }

    /// Returns the next item, with at most `max_rows`, or `None` if none is ready. At the end, every call returns that.
    pub(crate) fn try_next(&mut self, max_rows: usize) -> Result<Option<Item>> {
        self.try_next_within(max_rows, None)
    }

    /// Works like [`Self::try_next`], and returns about `max_bytes` of rows at most, but at least one row.
    pub(crate) fn try_next_within(&mut self, max_rows: usize, max_bytes: Option<usize>) -> Result<Option<Item>> {
        self.written.mark_unchanged();
        let mut state = self.log.state.lock();
        let offset = self.position.offset;
        self.loaded.pop_front_if(|entry| entry.next_offset() <= offset);
        if self.loaded.is_empty() && !(state.first_in_memory()..=state.head.offset).contains(&offset) {
            // The files of a dropped definition are gone.
            let dropped = state.end.clone().filter(|end| matches!(end, End::Dropped));
            return self.log.check(&state, offset).map(|()| dropped.map(Item::End));
        }
        let entry = self.loaded.front().or_else(|| state.entry(offset));
        let watermark = entry.map_or(state.head, |entry| entry.at).watermark;
        if watermark > self.position.watermark {
            self.position.watermark = watermark;
            self.arrived = entry.map_or(state.advanced, |entry| entry.advanced);
            return Ok(Some(Item::Watermark(watermark)));
        }
        let Some(Entry { at, batch, arrived, .. }) = entry else { return Ok(state.end.clone().map(Item::End)) };
        self.arrived = *arrived;
        let fitting = |bytes: usize| (bytes * batch.rows.num_rows() / batch_bytes(&batch.rows).max(1)).max(1);
        let max_rows = max_rows.min(max_bytes.map_or(usize::MAX, fitting));
        let skipped = (offset - at.offset) as usize;
        let batch = LogBatch {
            rows: batch.rows.slice(skipped, max_rows.min(batch.rows.num_rows() - skipped)),
            ..batch.clone()
        };
        self.position.offset += batch.rows.num_rows() as u64;
        if let Some(pin) = self.pin {
            state.pins.insert(pin, self.position.offset);
            state.evict();
            self.log.released.send_replace(());
        }
        Ok(Some(Item::Rows { offset, batch }))
    }

    /// Waits until `try_next` is worth another try. This is cancel safe.
    pub(crate) async fn wait(&mut self) -> Result<()> {
        if !self.load().await? {
            self.written().await;
        }
        Ok(())
    }

    /// Waits until the log has changed since the last `try_next`. This is cancel safe.
    pub(crate) async fn written(&mut self) {
        let _ = self.written.changed().await;
    }

    /// Returns whether the next rows are only in the archive, and have not been loaded.
    pub(crate) fn must_load(&self) -> bool {
        let offset = self.position.offset;
        self.log.archive.is_some()
            && offset < self.log.state.lock().first_in_memory()
            && self.loaded.back().is_none_or(|last| last.next_offset() <= offset)
    }

    /// Returns whether the reader holds rows from the archive that it has yet to return.
    pub(crate) fn has_loaded(&self) -> bool {
        self.loaded.back().is_some_and(|last| last.next_offset() > self.position.offset)
    }

    /// Frees the rows that were loaded from the archive. Those that are still needed will be read again.
    pub(crate) fn unload(&mut self) {
        if self.has_loaded() {
            self.cursor = self.loaded_from;
        }
        self.loaded = VecDeque::new();
    }

    /// Reads the archive if the next rows are only there, and returns whether they were. This is cancel safe.
    ///
    /// A pinning reader waits out a failure of the disk, such as a moment without file descriptors: a query has no
    /// client that could try again.
    pub(crate) async fn load(&mut self) -> Result<bool> {
        let mut backoff = Backoff::default();
        loop {
            match (self.load_once().await, self.pin) {
                (Err(Error::Disk(cause)), Some(pin)) => {
                    if self.log.state.lock().read_errors.insert(pin, cause.clone()).is_none() {
                        tracing::error!("cannot read stored rows, and will keep trying: {cause}");
                    }
                    tokio::time::sleep(backoff.next_delay()).await;
                }
                (Ok(true), Some(pin)) => {
                    self.log.state.lock().read_errors.remove(&pin);
                    return Ok(true);
                }
                (outcome, _) => return outcome,
            }
        }
    }

    async fn load_once(&mut self) -> Result<bool> {
        let Some(archive) = self.log.archive.clone().filter(|_| self.must_load()) else { return Ok(false) };
        let offset = self.position.offset;
        let first_in_memory = self.log.state.lock().first_in_memory();
        let mut cursor = self.cursor;
        let read = move || Ok((archive.read(offset..first_in_memory, &mut cursor)?, cursor));
        let outcome = self.loading.get_or_insert_with(|| tokio::task::spawn_blocking(read)).await;
        self.loading = None;
        match outcome? {
            Ok((batches, cursor)) => {
                let count = batches.len();
                self.loaded_from = self.cursor;
                // Later batches may not have been published yet.
                let older = batches.into_iter().take_while(|(at, _)| at.offset < first_in_memory);
                self.loaded = older
                    .map(|(at, batch)| Entry { at, advanced: None, arrived: None, written_before: 0, batch })
                    .collect();
                if self.loaded.len() == count {
                    self.cursor = cursor;
                }
                Ok(true)
            }
            Err(_) if matches!(self.log.end(), Some(End::Dropped)) => Ok(true),
            // The file may have expired meanwhile.
            Err(error) => self.check().and(Err(error)),
        }
    }

    pub(crate) async fn next(&mut self, max_rows: usize) -> Result<Item> {
        loop {
            match self.try_next(max_rows)? {
                Some(item) => return Ok(item),
                None => self.wait().await?,
            }
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if let Some(pin) = self.pin {
            let mut state = self.log.state.lock();
            state.pins.remove(&pin);
            state.parked.remove(&pin);
            state.read_errors.remove(&pin);
            state.evict();
            self.log.released.send_replace(());
        }
    }
}
