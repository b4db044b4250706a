//! `FILE.offset`: how far `weir subscribe --out FILE` has come, so that it can go on after it was killed.

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io::{self, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

use serde_json::{Value, json};
use weir_client::Position;

use crate::{Failure, Result};

pub(crate) struct Bookmark {
    path: PathBuf,
    /// The output, which is locked.
    file: File,
    /// The query and the options that shape the output.
    subject: String,
}

/// What the output has.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    pub(crate) position: Position,
    /// Whether the present definition has its header.
    pub(crate) has_header: bool,
}

impl Bookmark {
    /// Opens the output, and cuts off what came after its last mark. Without a mark, it is left as it is.
    pub(crate) fn open(output: &Path, subject: String) -> Result<(Self, Option<Mark>)> {
        let (failed, existed) = (|error: io::Error| Failure::file(output, error), output.exists());
        let file = OpenOptions::new().write(true).create(true).truncate(false).open(output).map_err(failed)?;
        // Not every file system has locks.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            return Err(Failure::file(output, "another subscriber is writing it"));
        }
        let mut bookmark = Self { path: output.with_added_extension("offset"), file, subject };
        let text = match fs::read(&bookmark.path) {
            Ok(text) if existed => text,
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(Failure::file(&bookmark.path, error)),
            _ => return Ok((bookmark, None)),
        };
        let refusal =
            |why| Failure::file(output, format_args!("{why}; remove it to start afresh, or choose another --out"));
        let stored: Value = serde_json::from_slice(&text).unwrap_or_default();
        let (mark, bytes) = read(&stored).ok_or_else(|| refusal("its .offset file is damaged"))?;
        if stored["subject"] != bookmark.subject {
            return Err(refusal("it has the results of another query, or another format"));
        } else if bookmark.file.metadata().map_err(failed)?.len() < bytes {
            return Err(refusal("it is shorter than when it was last written"));
        }
        bookmark.cut(bytes).map_err(failed)?;
        Ok((bookmark, Some(mark)))
    }

    /// Another handle on the output, at its end.
    pub(crate) fn output(&self) -> io::Result<File> {
        self.file.try_clone()
    }

    /// Empties the output, for a first mark.
    pub(crate) fn clear(&mut self) -> Result {
        let removed = if self.path.exists() { fs::remove_file(&self.path) } else { Ok(()) };
        removed.and_then(|()| self.cut(0)).map_err(|error| Failure::file(&self.path, error))
    }

    fn cut(&mut self, bytes: u64) -> io::Result<()> {
        self.file.set_len(bytes).and_then(|()| self.file.seek(SeekFrom::Start(bytes)).map(drop))
    }

    /// Notes that the output, as it is now, ends at `mark`.
    pub(crate) fn save(&mut self, Mark { position, has_header }: Mark) -> Result {
        let unfinished = self.path.with_added_extension("new");
        let save = || {
            self.file.sync_data()?;
            let Position { history, definition, offset } = position;
            let stored = json!({
                "subject": self.subject, "history": history, "definition": definition, "offset": offset,
                "bytes": self.file.stream_position()?, "has_header": has_header,
            });
            let mut file = File::create(&unfinished)?;
            file.write_all(format!("{stored}\n").as_bytes()).and_then(|()| file.sync_data())?;
            fs::rename(&unfinished, &self.path)
        };
        tokio::task::block_in_place(save).map_err(|error| Failure::file(&self.path, error))
    }
}

fn read(stored: &Value) -> Option<(Mark, u64)> {
    let number = |key: &str| stored[key].as_u64();
    let position =
        Position { history: number("history")?, definition: number("definition")?, offset: number("offset")? };
    Some((Mark { position, has_header: stored["has_header"].as_bool()? }, number("bytes")?))
}
