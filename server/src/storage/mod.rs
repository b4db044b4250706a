//! The data folder. Unless a function is async, it blocks.
//!
//! ```text
//! format            the version of all the rest; locked by the server that uses the folder
//! store.redb        the manifest, the rows of static tables, and the checkpoints
//! logs/ID/N.log     the write-ahead log of a stream or a query, in segments
//! reserve           room that is given up when the disk is full, so that DROP and retention can still free it
//! savepoints/       copies on their way to a client
//! ```
//!
//! `format` defines every message that is stored. A `wal` is `frame`s, each with one `record`. The checkpoints of a
//! query are a `chain` in the `store`. All who change the store take turns on its `metadata`. State that does not fit in
//! memory goes to the `spill` file, which has no name.

mod chain;
mod deltas;
mod folder;
pub(crate) mod format;
mod frame;
mod metadata;
mod packed;
mod producers;
mod record;
mod savepoint;
mod segments;
mod spill;
mod staging;
mod store;
mod wal;

use std::{io, path::Path};

pub(crate) use chain::{Chain, ChainEdit, Snapshot, StoredChain, joined};
pub(crate) use folder::{FORMAT_FILE, Folder, sync_folder};
pub use metadata::StorageConfig;
pub(crate) use metadata::{MetadataGuard, Storage};
pub(crate) use producers::{MAX_PRODUCERS, Producers};
pub(crate) use record::{Channel, LogBatch, Record, decode_columns, encode_columns};
pub(crate) use savepoint::Savepoint;
pub(crate) use segments::{Cursor, Segments};
pub(crate) use spill::SpillFile;
pub(crate) use staging::{Staged, Staging};
pub(crate) use store::{Edit, Store};
pub(crate) use wal::{Retention, WriteAheadLog};

use crate::error::{Error, Result};

/// Names the file in an error.
pub(crate) trait At<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|error| Error::Disk(format!("{}: {error}", path.display())))
    }
}

pub(crate) fn damaged(path: &Path, what: impl ToString) -> Error {
    Error::Damaged { path: path.into(), what: what.to_string() }
}
