//! Appends results to a file, exactly once.
//!
//! After a crash, the file can be longer than its sink offset says. Equal results encode to equal bytes, so the bytes
//! that are already there are compared, and then written over. Nothing that a reader has seen is taken back.

use std::{
    fmt::Display,
    fs::{File, OpenOptions},
    io::{self, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

use arrow::{array::RecordBatch, datatypes::SchemaRef};
use weir_formats::{Style, Writer};

use crate::{
    connector::SinkWriter,
    error::{Error, Result},
    storage::{At, format::SinkOffset, sync_folder},
};

pub(super) struct FileWriter {
    path: PathBuf,
    file: File,
    writer: Writer,
    /// The length of the file up to the last result that was delivered.
    length: u64,
}

impl FileWriter {
    pub(super) fn open(
        path: PathBuf,
        style: Style,
        columns: SchemaRef,
        stored: SinkOffset,
    ) -> Result<(Self, SinkOffset)> {
        let is_new = stored.file_length.is_none_or(|length| length == 0);
        let file = OpenOptions::new().read(true).write(true).create(is_new).open(&path);
        let file = file.map_err(|error| refusal(&path, error))?;
        sync_folder(path.parent().unwrap_or(&path))?;
        let is_locked = file.try_lock().is_ok();
        let length = stored.file_length.unwrap_or(file.metadata().at(&path)?.len());
        let mut file_writer = Self { path, file, writer: Writer::new(style, columns.clone())?, length };
        if !is_locked {
            return Err(refusal(&file_writer.path, "another query writes to it"));
        } else if length > 0 {
            // The file has its header already. Writing no rows makes the writer emit the header here, and not again.
            let mut header = Vec::new();
            file_writer.writer.write(&RecordBatch::new_empty(columns), &mut header)?;
            if file_writer.read(0, header.len())? != header || file_writer.read(length - 1, 1)? != b"\n" {
                return Err(refusal(&file_writer.path, "it has other columns, or was cut short"));
            }
        }
        Ok((file_writer, SinkOffset { file_length: Some(length), ..stored }))
    }

    /// Reads up to `count` bytes from `start`.
    fn read(&self, start: u64, count: usize) -> Result<Vec<u8>> {
        let mut file = &self.file;
        let mut bytes = Vec::new();
        file.seek(SeekFrom::Start(start))
            .and_then(|_| file.take(count as u64).read_to_end(&mut bytes))
            .at(&self.path)?;
        Ok(bytes)
    }

    /// Returns whether the file has only zeros from `start`, which a power loss can leave in place of unsynced bytes.
    fn has_only_zeros_from(&self, start: u64) -> io::Result<bool> {
        let mut file = io::BufReader::new(&self.file);
        file.seek(SeekFrom::Start(start))?;
        Ok(file.bytes().find(|byte| !matches!(byte, Ok(0))).transpose()?.is_none())
    }
}

fn refusal(path: &Path, why: impl Display) -> Error {
    let way_out = "put that right, or give the sink another path with ALTER";
    Error::Connector(format!("cannot append to {}: {why}; {way_out}", path.display()))
}

impl SinkWriter for FileWriter {
    fn write(&mut self, batches: &[RecordBatch], offset: u64) -> Result<(SinkOffset, usize)> {
        let mut bytes = Vec::new();
        batches.iter().try_for_each(|rows| self.writer.write(rows, &mut bytes))?;
        let present = self.read(self.length, bytes.len())?;
        let same = present.iter().zip(&bytes).take_while(|(present, new)| present == new).count();
        let end = self.length + same as u64;
        if same < present.len() && self.has_only_zeros_from(end).at(&self.path)? {
            self.file.set_len(end).at(&self.path)?;
        } else if same < present.len() || self.file.metadata().at(&self.path)?.len() < end {
            return Err(refusal(&self.path, "something else has changed it"));
        }
        // After a failed sync the system may call its pages clean, though they never reached the disk. So the bytes that
        // seem to be there are written again.
        self.file
            .seek(SeekFrom::Start(self.length))
            .and_then(|_| self.file.write_all(&bytes))
            .and_then(|()| self.file.sync_data())
            .at(&self.path)?;
        self.length += bytes.len() as u64;
        Ok((SinkOffset { offset, file_length: Some(self.length), ..SinkOffset::default() }, bytes.len()))
    }

    fn blame(&mut self, rows: &RecordBatch) -> Result<()> {
        Ok(self.writer.write(rows, &mut io::sink())?)
    }
}
