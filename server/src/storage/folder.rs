//! The data folder: its lock, its format version, and its restore from a savepoint.

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io::{self, Read, Seek, Write},
    path::{Path, PathBuf},
};

use super::{At, Store, damaged, format::Manifest};
use crate::error::{Error, Result};

pub(crate) const FORMAT_FILE: &str = "format";
pub(crate) const STORE_FILE: &str = "store.redb";
const LOGS: &str = "logs";
const SAVEPOINTS: &str = "savepoints";
const RESERVE: &str = "reserve";
/// This is room for a commit of the manifest, and for the first record of some new segments.
const RESERVE_BYTES: u64 = 4 << 20;
const FORMAT_PREFIX: &str = "weir ";
/// Version 2 only adds to version 1, but a Weir that ignored the additions would run altered queries wrongly.
const VERSION: u32 = 2;

/// A data folder that this process has locked. Until its format file has a version, it counts as empty.
pub(crate) struct Folder {
    path: PathBuf,
    format: File,
}

impl Drop for Folder {
    /// Closing the file would not free the lock while a child process that is being started has a copy of it.
    fn drop(&mut self) {
        let _ = self.format.unlock();
    }
}

impl Folder {
    /// Opens and locks a folder. An empty one is filled from `savepoint` if given, or else with the manifest `new`.
    pub(crate) fn open(path: &Path, savepoint: Option<&Path>, new: &Manifest) -> Result<Self> {
        let mut folder = Self::lock(path)?;
        let mut text = String::new();
        folder.format.read_to_string(&mut text).at(&path.join(FORMAT_FILE))?;
        match (text.is_empty(), savepoint) {
            (true, _) => folder.fill(savepoint, new)?,
            (false, None) if check_version(&text, path)? == VERSION => {}
            // One byte changes, so a crash leaves the file with one version or the other.
            (false, None) => folder.write_version()?,
            (false, Some(_)) => {
                return Err(refusal(path, "has data already; restore into a new folder, or leave out --restore"));
            }
        }
        remove_folder(&path.join(SAVEPOINTS))?;
        Ok(folder)
    }

    /// Runs `work`, which must write a little before it can free the disk. If that fails, it gets the room that the
    /// reserve file has kept, and one more try.
    pub(crate) fn with_reserve<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        match work() {
            Err(Error::Disk(_)) if fs::remove_file(self.path.join(RESERVE)).is_ok() => {
                let outcome = work();
                self.fill_reserve();
                outcome
            }
            outcome => outcome,
        }
    }

    /// Brings the reserve file up to its size, or as near as the disk allows.
    pub(crate) fn fill_reserve(&self) {
        let fill = || {
            let mut file = OpenOptions::new().append(true).create(true).open(self.path.join(RESERVE))?;
            // A file system that compresses would keep no room for zeros.
            let mut filler = vec![0; RESERVE_BYTES.saturating_sub(file.metadata()?.len()) as usize];
            fastrand::fill(&mut filler);
            file.write_all(&filler)
        };
        let _ = fill();
    }

    fn lock(path: &Path) -> Result<Self> {
        let mut private = fs::DirBuilder::new();
        // Definitions can have passwords in them.
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut private, 0o700);
        private.recursive(true).create(path).at(path)?;
        let file = path.join(FORMAT_FILE);
        let is_foreign = |entry: io::Result<fs::DirEntry>| entry.is_ok_and(|entry| entry.file_name() != "lost+found");
        if !file.exists() && fs::read_dir(path).at(path)?.any(is_foreign) {
            return Err(refusal(
                path,
                "is not empty, and has no format file of Weir's; choose another with --data-dir",
            ));
        }
        let format = OpenOptions::new().read(true).write(true).create(true).truncate(false).open(&file).at(&file)?;
        match format.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), format }),
            Err(TryLockError::WouldBlock) => {
                Err(refusal(path, "is in use by another server; stop that, or choose another --data-dir"))
            }
            Err(TryLockError::Error(error)) => Err(error).at(&file),
        }
    }

    /// Builds the contents in a staging folder. Only that is ever cleared, so an emptied format file costs no data.
    fn fill(&mut self, savepoint: Option<&Path>, new: &Manifest) -> Result<()> {
        let staging = self.path.join("new");
        let file = self.path.join(FORMAT_FILE);
        if !staging.exists() && self.store().exists() {
            return Err(damaged(&file, "it is empty"));
        }
        fs::create_dir_all(&staging).at(&staging)?;
        sync_folder(&self.path)?;
        remove_folder(&self.path.join(LOGS))?;
        remove_folder(&staging.join(LOGS))?;
        let store = staging.join(STORE_FILE);
        File::create(&store).at(&store)?;
        match savepoint {
            Some(savepoint) => {
                let format = fs::read_to_string(savepoint.join(FORMAT_FILE));
                check_version(&format.map_err(|_| refusal(savepoint, "is not a whole savepoint"))?, savepoint)?;
                copy(&savepoint.join(STORE_FILE), &store)?;
                copy(&savepoint.join(LOGS), &staging.join(LOGS))?;
                // From here on, offsets mean other rows than on the server that went on after the savepoint.
                let mut store = Store::new(store);
                let manifest = Manifest { history: new.history, ..store.manifest()? };
                store.commit(&manifest, &manifest, &[])?;
                store.close()?;
            }
            None => Store::create(&store, new)?,
        }
        fs::create_dir_all(staging.join(LOGS)).at(&staging)?;
        for name in [LOGS, STORE_FILE] {
            fs::rename(staging.join(name), self.path.join(name)).at(&self.path)?;
        }
        sync_folder(&self.path)?;
        self.write_version()?;
        sync_folder(&self.path.join(".."))?;
        remove_folder(&staging)
    }

    fn write_version(&mut self) -> Result<()> {
        let written = self.format.rewind().and_then(|()| self.format.write_all(Self::format().as_bytes()));
        written.and_then(|()| self.format.sync_all()).at(&self.path.join(FORMAT_FILE))
    }

    /// Returns the contents of the format file.
    pub(crate) fn format() -> String {
        format!("{FORMAT_PREFIX}{VERSION}\n")
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn store(&self) -> PathBuf {
        self.path.join(STORE_FILE)
    }

    pub(crate) fn wal(&self, id: u64) -> PathBuf {
        self.path.join(LOGS).join(id.to_string())
    }

    /// Creates a temporary folder for a savepoint that is being sent to a client.
    pub(crate) fn scratch(&self) -> Result<tempfile::TempDir> {
        let parent = self.path.join(SAVEPOINTS);
        fs::create_dir_all(&parent).and_then(|()| tempfile::tempdir_in(&parent)).at(&parent)
    }

    /// Removes the write-ahead logs of definitions that were dropped, or never created in full.
    pub(crate) fn remove_unused_logs(&self, manifest: &Manifest) -> Result<()> {
        let logs = self.path.join(LOGS);
        let previous =
            manifest.definitions.iter().flat_map(|definition| &definition.previous_versions).map(|old| old.id);
        let kept: Vec<u64> = manifest.definitions.iter().map(|definition| definition.id).chain(previous).collect();
        for entry in fs::read_dir(&logs).at(&logs)? {
            let entry = entry.at(&logs)?;
            if entry.file_name().to_str().and_then(|name| name.parse().ok()).is_some_and(|id| !kept.contains(&id)) {
                remove_folder(&entry.path())?;
            }
        }
        Ok(())
    }
}

fn refusal(folder: &Path, why: &str) -> Error {
    Error::BadRequest(format!("the folder {} {why}", folder.display()))
}

fn check_version(text: &str, folder: &Path) -> Result<u32> {
    match text.trim_end().strip_prefix(FORMAT_PREFIX).and_then(|version| version.parse::<u32>().ok()) {
        Some(version @ 1..=VERSION) => Ok(version),
        Some(other) => Err(refusal(
            folder,
            &format!("has format {other}, and this Weir reads up to format {VERSION}; use a newer Weir"),
        )),
        None => Err(damaged(&folder.join(FORMAT_FILE), "it names no version")),
    }
}

/// Copies a file or a folder, if it is there, and syncs the copy.
fn copy(from: &Path, to: &Path) -> Result<()> {
    if from.is_dir() {
        fs::create_dir(to).at(to)?;
        for entry in fs::read_dir(from).at(from)? {
            let name = entry.at(from)?.file_name();
            copy(&from.join(&name), &to.join(name))?;
        }
        sync_folder(to)?;
    } else if from.exists() {
        // Unlike `fs::copy`, this leaves the copy of a read-only savepoint writable.
        let mut source = File::open(from).at(from)?;
        let mut target = File::create(to).at(to)?;
        io::copy(&mut source, &mut target).and_then(|_| target.sync_all()).at(to)?;
    }
    Ok(())
}

pub(super) fn remove_folder(path: &Path) -> Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome.at(path),
    }
}

/// Makes the entries of a folder durable. This is possible, and necessary, only on Unix.
pub(crate) fn sync_folder(path: &Path) -> Result<()> {
    if cfg!(unix) { File::open(path).and_then(|folder| folder.sync_all()).at(path) } else { Ok(()) }
}
