//! The segment files of a write-ahead log, and their reading.
//!
//! Each segment begins with a record that has no rows and the whole writer state.

use std::{
    collections::VecDeque,
    fs::{self, File},
    io::{BufReader, ErrorKind, Seek, SeekFrom},
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;

use super::{
    At, Channel, LogBatch, damaged,
    format::{self, EndOffsets, Position},
    frame::{self, Frame},
    record::take_batch,
};
use crate::error::{Error, Result};

/// One read returns about this much.
const READ_BYTES: u64 = 1 << 20;

pub(crate) struct Segments {
    pub(super) folder: PathBuf,
    pub(super) retention_bytes: AtomicU64,
    /// The segments, oldest first. There is always at least one, and only the last grows.
    pub(super) list: Mutex<VecDeque<Segment>>,
}

#[derive(Clone, Copy)]
pub(super) struct Segment {
    pub(super) number: u64,
    pub(super) first: EndOffsets,
    pub(super) begun_at: i64,
    /// The number of bytes that are known to be on the disk.
    pub(super) length: u64,
}

/// Where a read stopped, so that the next read need not search.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    pub(crate) segment: u64,
    pub(crate) position: u64,
}

impl Segments {
    pub(super) fn open(folder: PathBuf, retention_bytes: u64) -> Result<Self> {
        let mut list = Vec::new();
        for entry in fs::read_dir(&folder).map_err(|error| damaged(&folder, error))? {
            let path = entry.at(&folder)?.path();
            if let Some(number) = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".log")?.parse().ok()) {
                let length = path.metadata().at(&path)?.len();
                let (first, _) =
                    Records::new(&path, 0, length)?.next()?.ok_or_else(|| damaged(&path, "it is empty"))?;
                list.push(Segment { number, first: first.before, begun_at: first.written_at, length });
            }
        }
        list.sort_by_key(|segment| segment.number);
        let missing = list.array_windows().find(|[earlier, later]| earlier.number + 1 != later.number);
        match missing.map(|[earlier, _]| path(&folder, earlier.number + 1)) {
            Some(missing) => Err(damaged(&missing, "it is missing")),
            None if list.is_empty() => Err(damaged(&folder, "it has no log file")),
            None => Ok(Self { folder, retention_bytes: retention_bytes.into(), list: Mutex::new(list.into()) }),
        }
    }

    pub(super) fn path(&self, number: u64) -> PathBuf {
        path(&self.folder, number)
    }

    pub(super) fn last(&self) -> Segment {
        let list = self.list.lock();
        list[list.len() - 1]
    }

    pub(crate) fn earliest(&self, channel: Channel) -> u64 {
        let mut first = self.list.lock()[0].first;
        *channel.offset(&mut first)
    }

    /// Returns whether the segments after the one that has `offset` exceed the retention size.
    pub(crate) fn is_past_retention(&self, channel: Channel, offset: u64) -> bool {
        let list = self.list.lock();
        let later = list.iter().filter(|segment| *channel.offset(&mut { segment.first }) > offset);
        later.map(|segment| segment.length).sum::<u64>() > self.retention_bytes.load(Relaxed)
    }

    /// Returns the path and the current length of each segment.
    pub(crate) fn files(&self) -> Vec<(PathBuf, u64)> {
        self.list.lock().iter().map(|segment| (self.path(segment.number), segment.length)).collect()
    }

    /// Reads some batches of `channel` with their positions, from the one that has `offset`. That row must be stored.
    pub(crate) fn read(&self, channel: Channel, offset: u64, cursor: &mut Cursor) -> Result<Vec<(Position, LogBatch)>> {
        let segment = {
            let list = self.list.lock();
            list[list.partition_point(|segment| *channel.offset(&mut { segment.first }) <= offset).saturating_sub(1)]
        };
        let path = self.path(segment.number);
        let mut batches = Vec::new();
        let start = if cursor.segment == segment.number { cursor.position } else { 0 };
        let mut records = Records::new(&path, start, segment.length)?;
        let mut bytes = 0;
        while bytes < READ_BYTES
            && let Some((record, mut payload)) = records.next()?
        {
            let mut at =
                Position { offset: *channel.offset(&mut { record.before }), watermark: record.before.watermark };
            for header in record.batches {
                let batch = take_batch(&mut payload).map_err(|error| damaged(&path, error))?;
                if header.channel() == channel {
                    let next = at.offset + header.count;
                    if next > offset {
                        bytes += batch.len() as u64 + header.unpacked_bytes();
                        batches.push((at, header.decode(batch).map_err(|error| damaged(&path, error))?));
                    }
                    at.offset = next;
                }
            }
        }
        *cursor = Cursor { segment: segment.number, position: records.position };
        match batches.first() {
            Some((at, _)) if at.offset <= offset => Ok(batches),
            _ => Err(damaged(&path, format!("it lacks the row at offset {offset}"))),
        }
    }
}

pub(super) fn path(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{number:010}.log"))
}

/// Reads the records of one segment, each with the bytes of its batches.
pub(super) struct Records<'a> {
    path: &'a Path,
    file: BufReader<File>,
    /// The end of the last good frame.
    pub(super) position: u64,
    length: u64,
}

impl<'a> Records<'a> {
    pub(super) fn new(path: &'a Path, position: u64, length: u64) -> Result<Self> {
        let mut file = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(damaged(path, "it is missing")),
            opened => opened.at(path)?,
        };
        file.seek(SeekFrom::Start(position)).at(path)?;
        Ok(Self { path, file: BufReader::new(file), position, length })
    }

    pub(super) fn next(&mut self) -> Result<Option<(format::RecordHeader, Bytes)>> {
        let next = self.next_good()?;
        if next.is_none() && self.position < self.length { Err(self.damage()) } else { Ok(next) }
    }

    /// Returns the next record, or `None` at the end of the file or at a bad frame.
    pub(super) fn next_good(&mut self) -> Result<Option<(format::RecordHeader, Bytes)>> {
        loop {
            match frame::read(&mut self.file, &mut self.position, self.length).at(self.path)? {
                Frame::SyncMarker => {}
                Frame::Bad => return Ok(None),
                Frame::Payload(mut payload) => {
                    let record = format::RecordHeader::decode_length_delimited(&mut payload);
                    return Ok(Some((record.map_err(|error| damaged(self.path, error))?, payload)));
                }
            }
        }
    }

    pub(super) fn damage(&self) -> Error {
        damaged(self.path, format!("the checksum of the record at byte {} is wrong", self.position))
    }
}
