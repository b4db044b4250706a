//! The reader of a log. It reads the archive until it reaches the rows in memory.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use tokio::{sync::watch, task::JoinHandle};
use weir_engine::Time;

use super::{End, Entry, Item, Log, Position};
use crate::{
    error::Result,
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

    /// Skips all watermarks up to and including `watermark`.
    pub(crate) fn skip_to(&mut self, watermark: Time) {
        self.position.watermark = self.position.watermark.max(watermark);
    }

    /// Returns the next item, with at most `max_rows`, or `None` if none is ready. At the end, every call returns that.
    pub(crate) fn try_next(&mut self, max_rows: usize) -> Result<Option<Item>> {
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
        let skipped = (offset - at.offset) as usize;
        let batch = LogBatch {
            rows: batch.rows.slice(skipped, max_rows.min(batch.rows.num_rows() - skipped)),
            ..batch.clone()
        };
        self.position.offset += batch.rows.num_rows() as u64;
        if let Some(pin) = self.pin {
            state.pins.insert(pin, self.position.offset);
            state.evict(self.log.backing.memory_bytes);
            self.log.released.send_replace(());
        }
        Ok(Some(Item::Rows { offset, batch }))
    }

    /// Waits until `try_next` is worth another try. This is cancel safe.
    pub(crate) async fn wait(&mut self) -> Result<()> {
        if !self.load().await? {
            let _ = self.written.changed().await;
        }
        Ok(())
    }

    /// Reads the archive if the next rows are only there, and returns whether they were. This is cancel safe.
    pub(crate) async fn load(&mut self) -> Result<bool> {
        let offset = self.position.offset;
        let first_in_memory = self.log.state.lock().first_in_memory();
        let is_needed = offset < first_in_memory && self.loaded.back().is_none_or(|last| last.next_offset() <= offset);
        let Some(archive) = self.log.backing.archive.clone().filter(|_| is_needed) else { return Ok(false) };
        let mut cursor = self.cursor;
        let read = move || Ok((archive.read(offset..first_in_memory, &mut cursor)?, cursor));
        let outcome = self.loading.get_or_insert_with(|| tokio::task::spawn_blocking(read)).await;
        self.loading = None;
        match outcome? {
            Ok((batches, cursor)) => {
                let count = batches.len();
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
            state.evict(self.log.backing.memory_bytes);
            self.log.released.send_replace(());
        }
    }
}
