//! `FILE.offset` records the progress of `weir subscribe --out FILE`, so that the command can resume after a kill.

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io::{self, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

use serde_json::{Value, json};
use weir_client::Position;

use crate::{Failure, Result, output::sync_parent};

pub(crate) struct OffsetFile {
    path: PathBuf,
    /// The output, which is locked.
    file: File,
    /// The query and the options that shape the output.
    subject: String,
}

/// How much of the results the output holds.
pub(crate) struct Checkpoint {
    pub(crate) position: Position,
    /// Whether the header of the query's current columns has been written.
    pub(crate) has_header: bool,
    /// A description of those columns. The file of an older release has none.
    pub(crate) columns: Option<String>,
}

impl OffsetFile {
    /// Opens the output, and truncates it to the last checkpoint. An output without a checkpoint is left unchanged.
    pub(crate) fn open(output: &Path, subject: String) -> Result<(Self, Option<Checkpoint>)> {
        let failed = |error: io::Error| Failure::file(output, error);
        let existed = output.exists();
        let file = OpenOptions::new().write(true).create(true).truncate(false).open(output).map_err(failed)?;
        // Not every file system has locks.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            return Err(Failure::file(output, "another subscriber is writing it"));
        }
        let mut offset_file = Self { path: output.with_added_extension("offset"), file, subject };
        let text = match fs::read(&offset_file.path) {
            Ok(text) if existed => text,
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(Failure::file(&offset_file.path, error));
            }
            _ => return Ok((offset_file, None)),
        };
        let refusal =
            |why| Failure::file(output, format_args!("{why}; remove it to start afresh, or choose another --out"));
        let stored: Value = serde_json::from_slice(&text).unwrap_or_default();
        let (checkpoint, bytes) = read(&stored).ok_or_else(|| refusal("its .offset file is damaged"))?;
        if stored["subject"] != offset_file.subject {
            return Err(refusal("it has the results of another query, or another format"));
        } else if offset_file.file.metadata().map_err(failed)?.len() < bytes {
            return Err(refusal("it is shorter than when it was last written"));
        }
        offset_file.truncate(bytes).map_err(failed)?;
        Ok((offset_file, Some(checkpoint)))
    }

    /// Returns another handle on the output, positioned at its end.
    pub(crate) fn output(&self) -> io::Result<File> {
        self.file.try_clone()
    }

    /// Empties the output and removes any stale offset file, before the first checkpoint.
    pub(crate) fn clear(&mut self) -> Result {
        let removed = if self.path.exists() { fs::remove_file(&self.path) } else { Ok(()) };
        // A stale offset file that came back after a power loss would describe the new output.
        removed
            .and_then(|()| sync_parent(&self.path))
            .and_then(|()| self.truncate(0))
            .map_err(|error| Failure::file(&self.path, error))
    }

    fn truncate(&mut self, bytes: u64) -> io::Result<()> {
        self.file.set_len(bytes).and_then(|()| self.file.seek(SeekFrom::Start(bytes)).map(drop))
    }

    /// Syncs the output, and then atomically records its length with the checkpoint.
    pub(crate) fn save(&mut self, Checkpoint { position, has_header, columns }: Checkpoint) -> Result {
        let unfinished = self.path.with_added_extension("new");
        let save = || {
            self.file.sync_data()?;
            let Position { history, definition, offset } = position;
            let stored = json!({
                "subject": self.subject, "history": history, "definition": definition, "offset": offset,
                "bytes": self.file.stream_position()?, "has_header": has_header, "columns": columns,
            });
            let mut file = File::create(&unfinished)?;
            file.write_all(format!("{stored}\n").as_bytes()).and_then(|()| file.sync_data())?;
            fs::rename(&unfinished, &self.path)?;
            sync_parent(&self.path)
        };
        tokio::task::block_in_place(save).map_err(|error| Failure::file(&self.path, error))
    }
}

fn read(stored: &Value) -> Option<(Checkpoint, u64)> {
    let number = |key: &str| stored[key].as_u64();
    let position =
        Position { history: number("history")?, definition: number("definition")?, offset: number("offset")? };
    let columns = stored["columns"].as_str().map(String::from);
    Some((Checkpoint { position, has_header: stored["has_header"].as_bool()?, columns }, number("bytes")?))
}
