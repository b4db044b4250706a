//! A savepoint: the files of a data folder as a crash just after a checkpoint could have left them.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use super::{At, Folder, Segments, Store, folder::STORE_FILE};
use crate::error::Result;

/// The files are put aside, so that the server can go on however slowly they are read.
pub(crate) struct Savepoint {
    pub(crate) files: Vec<SavepointFile>,
    _scratch: tempfile::TempDir,
}

pub(crate) struct SavepointFile {
    /// The file's name in the savepoint.
    pub(crate) name: String,
    pub(crate) path: PathBuf,
    /// A log may have grown since, and only this many of its bytes count.
    pub(crate) length: u64,
}

impl Savepoint {
    /// Each of `logs` must come after those that its query reads.
    pub(crate) fn gather(folder: &Folder, store: &mut Store, logs: &[Arc<Segments>]) -> Result<Self> {
        let scratch = folder.scratch()?;
        let copy = scratch.path().join(STORE_FILE);
        store.close()?;
        let length = fs::copy(folder.store(), &copy).at(&copy)?;
        let mut files = vec![SavepointFile { name: STORE_FILE.into(), path: copy, length }];
        // Readers go first, so that each source is copied at least as far as it has been read.
        for (path, length) in logs.iter().rev().flat_map(|segments| segments.files()) {
            let aside = scratch.path().join(files.len().to_string());
            fs::hard_link(&path, &aside).or_else(|_| fs::copy(&path, &aside).map(drop)).at(&aside)?;
            files.push(SavepointFile { name: name_in(folder.path(), &path), path: aside, length });
        }
        Ok(Self { files, _scratch: scratch })
    }
}

fn name_in(folder: &Path, file: &Path) -> String {
    let parts = file.strip_prefix(folder).unwrap_or(file).iter().map(|part| part.to_string_lossy());
    parts.collect::<Vec<_>>().join("/")
}
