//! The writing side of a write-ahead log: it appends records, starts new segments and removes expired ones.

use std::{
    fs::{self, File, OpenOptions},
    io::{Seek, SeekFrom, Write},
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{
    At, MAX_PRODUCERS, Producers, Record, Segments,
    folder::{remove_folder, sync_folder},
    format::{EndOffsets, WriterState},
    frame,
    segments::{self, Records, Segment},
};
use crate::{base::now, error::Result};

/// Whole segments expire, so a log is cut into about this many, by size and by age.
const SEGMENTS: u32 = 8;
const SEGMENT_BYTES: std::ops::RangeInclusive<u64> = 4 << 10..=64 << 20;
/// A larger buffer is not kept from one append to the next.
const KEPT_BUFFER_BYTES: usize = 4 << 20;
/// A disk with less room than this still counts as full.
const PROBE_BYTES: usize = 1 << 20;

/// Rows expire once they are past either bound.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Retention {
    pub(crate) age: Duration,
    pub(crate) bytes: u64,
}

pub(crate) struct WriteAheadLog {
    pub(crate) segments: Arc<Segments>,
    retention: Retention,
    file: File,
    /// Whether the file may have the remains of a failed write after its known length.
    has_torn_tail: bool,
    /// Whether a newer segment may be on the disk, which would hide what is added to this one.
    must_roll: bool,
    has_records: bool,
    end: EndOffsets,
    /// The last writer state, without its producers.
    state: WriterState,
    producers: Producers,
    buffer: Vec<u8>,
}

impl WriteAheadLog {
    pub(crate) fn create(folder: PathBuf, end: EndOffsets, state: WriterState, retention: Retention) -> Result<Self> {
        remove_folder(&folder)?;
        fs::create_dir(&folder).at(&folder)?;
        sync_folder(&folder.join(".."))?;
        begin_segment(&segments::path(&folder, 1), 1, end, state)?;
        Self::open(folder, retention)
    }

    /// Opens a log, checks its last segment and drops a torn tail. The other segments are checked when they are read.
    pub(crate) fn open(folder: PathBuf, retention: Retention) -> Result<Self> {
        let segments = Arc::new(Segments::open(folder, retention.bytes)?);
        let Segment { number, first, length, .. } = segments.last();
        let path = segments.path(number);
        let mut wal = Self {
            file: OpenOptions::new().write(true).open(&path).at(&path)?,
            segments,
            retention,
            has_torn_tail: true,
            must_roll: false,
            has_records: false,
            end: first,
            state: WriterState::default(),
            producers: Producers::new(MAX_PRODUCERS),
            buffer: Vec::new(),
        };
        let mut records = Records::new(&path, 0, length)?;
        while let Some((record, _)) = records.next_good()? {
            wal.end = record.after();
            wal.remember(record.state);
            wal.has_records |= wal.end != first;
        }
        if records.position < length {
            if frame::has_sync_marker(&fs::read(&path).at(&path)?[records.position as usize..], records.position) {
                return Err(records.damage());
            }
            tracing::warn!(
                "dropped {} bytes that were never acknowledged from the end of {}",
                length - records.position,
                path.display()
            );
        }
        // What a killed process wrote may be only in the system's cache, and is about to be shown to readers.
        wal.set_length(records.position);
        wal.truncate_torn_tail()?;
        sync_folder(&wal.segments.folder)?;
        Ok(wal)
    }

    pub(crate) fn end_offsets(&self) -> EndOffsets {
        self.end
    }

    pub(crate) fn state(&self) -> WriterState {
        WriterState { producers: self.producers.all(), ..self.state.clone() }
    }

    fn remember(&mut self, mut state: WriterState) {
        for producer in std::mem::take(&mut state.producers) {
            self.producers.record(producer);
        }
        self.state = state;
    }

    fn set_length(&self, length: u64) {
        if let Some(segment) = self.segments.list.lock().back_mut() {
            segment.length = length;
        }
    }

    fn truncate_torn_tail(&mut self) -> Result<()> {
        let Segment { number, length, .. } = self.segments.last();
        if self.has_torn_tail {
            let cut = self.file.set_len(length).and_then(|()| self.file.seek(SeekFrom::Start(length)));
            cut.and_then(|_| self.file.sync_data()).at(&self.segments.path(number))?;
        }
        self.has_torn_tail = false;
        Ok(())
    }

    /// Stores all of `records` with one sync, or none of them.
    pub(crate) fn append(&mut self, records: &[Record]) -> Result<()> {
        if records.iter().any(|record| record.state.is_some()) {
            let segment_bytes =
                (self.retention.bytes / u64::from(SEGMENTS)).clamp(*SEGMENT_BYTES.start(), *SEGMENT_BYTES.end());
            if self.must_roll || (self.has_records && self.segments.last().length >= segment_bytes) {
                self.roll()?;
            }
            self.truncate_torn_tail()?;
            // After a failed sync the system may call the pages clean, so they are cut off and never synced again.
            self.has_torn_tail = true;
            self.write(records).inspect_err(|_| _ = self.truncate_torn_tail())?;
        }
        for record in records {
            record.advance(&mut self.end);
            if let Some(state) = &record.state {
                self.remember(state.clone());
            }
        }
        Ok(())
    }

    fn write(&mut self, records: &[Record]) -> Result<()> {
        let Segment { number, mut length, .. } = self.segments.last();
        let path = self.segments.path(number);
        let mut end = self.end;
        for record in records {
            if let Some(state) = &record.state {
                encode_frame(record, end, state.clone(), length, &mut self.buffer)?;
                self.file.write_all(&self.buffer).at(&path)?;
                #[cfg(target_os = "linux")]
                start_writeback(&self.file, length, self.buffer.len());
                length += self.buffer.len() as u64;
            }
            record.advance(&mut end);
        }
        self.buffer.clear();
        self.buffer.shrink_to(KEPT_BUFFER_BYTES);
        self.file.sync_data().at(&path)?;
        // The records are durable even if their sync marker cannot be written.
        self.has_torn_tail = self.file.write_all(&frame::sync_marker(length)).is_err();
        self.has_records = true;
        self.set_length(length + if self.has_torn_tail { 0 } else { frame::HEADER_BYTES as u64 });
        Ok(())
    }

    /// Fails unless the disk takes some more bytes now. They are cut off again, and count as a torn tail until then.
    pub(crate) fn probe(&mut self) -> Result<()> {
        self.truncate_torn_tail()?;
        self.has_torn_tail = true;
        let written = self.file.write_all(&vec![0; PROBE_BYTES]).and_then(|()| self.file.sync_data());
        self.truncate_torn_tail().and(written.at(&self.segments.folder))
    }

    fn roll(&mut self) -> Result<()> {
        // Only the last segment may have a torn tail, so this segment's last sync marker is synced now.
        self.has_torn_tail = true;
        self.truncate_torn_tail()?;
        self.must_roll = true;
        let number = self.segments.last().number + 1;
        let (segment, file) = begin_segment(&self.segments.path(number), number, self.end, self.state())?;
        self.segments.list.lock().push_back(segment);
        self.file = file;
        self.must_roll = false;
        self.has_records = false;
        Ok(())
    }

    /// Removes the segments that have expired by the present `retention`, unless they have a row at `needed` or after.
    pub(crate) fn trim(&mut self, needed: u64, retention: Retention) -> Result<()> {
        self.retention = retention;
        self.segments.retention_bytes.store(retention.bytes, Relaxed);
        let is_older = |segment: &Segment, age: Duration| (now() - segment.begun_at).max(0) as u128 >= age.as_micros();
        let last = self.segments.last();
        let is_due = is_older(&last, self.retention.age / SEGMENTS) || last.length > self.retention.bytes;
        // Removing files must go on when there is no room for a new one.
        let rolled = if self.has_records && is_due { self.roll() } else { Ok(()) };
        loop {
            let list = self.segments.list.lock();
            let is_too_large = list.iter().map(|segment| segment.length).sum::<u64>() > self.retention.bytes;
            let has_expired =
                |next: &Segment| next.first.rows <= needed && (is_too_large || is_older(next, self.retention.age));
            if !list.get(1).is_some_and(has_expired) {
                return rolled;
            }
            let oldest = self.segments.path(list[0].number);
            drop(list);
            fs::remove_file(&oldest).at(&oldest)?;
            self.segments.list.lock().pop_front();
            // If a later removal survived a crash and this one did not, the log would have a gap.
            sync_folder(&self.segments.folder)?;
        }
    }
}

/// Lets the disk work on a large record while the next is encoded, which leaves less to the sync.
#[cfg(target_os = "linux")]
fn start_writeback(file: &File, position: u64, bytes: usize) {
    use rustix::fs::{Advice, fadvise};
    const LARGE_BYTES: usize = 256 << 10;
    // Linux starts to write dirty pages on this advice, and keeps them cached. The sync reports any failure.
    if bytes >= LARGE_BYTES {
        let _ = fadvise(file, position, std::num::NonZero::new(bytes as u64), Advice::DontNeed);
    }
}

fn encode_frame(
    record: &Record,
    before: EndOffsets,
    state: WriterState,
    position: u64,
    frame: &mut Vec<u8>,
) -> Result<()> {
    frame.clear();
    frame.resize(frame::HEADER_BYTES, 0);
    record.encode(before, state, frame)?;
    frame::close(frame, position);
    Ok(())
}

/// Creates a segment. The file gets its name only once its first record is durable.
fn begin_segment(path: &Path, number: u64, end: EndOffsets, state: WriterState) -> Result<(Segment, File)> {
    let unfinished = path.with_extension("new");
    let mut bytes = Vec::new();
    encode_frame(&Record::empty(end.watermark), end, state, 0, &mut bytes)?;
    let mut file = File::create(&unfinished).at(&unfinished)?;
    file.write_all(&bytes).and_then(|()| file.sync_data()).and_then(|()| fs::rename(&unfinished, path)).at(path)?;
    sync_folder(path.parent().unwrap_or(path))?;
    Ok((Segment { number, first: end, begun_at: now(), length: bytes.len() as u64 }, file))
}
