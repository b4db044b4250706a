//! The values of a checkpoint on their way to or from the store. A checkpoint can be larger than the memory.

use std::sync::Arc;

use bytes::Bytes;
use weir_engine::{Blob, SpillStore};
use xxhash_rust::xxh3::xxh3_64;

use super::SpillFile;
use crate::error::{Error, Result};

/// Values beyond this many bytes wait in the spill file.
const MEMORY_BYTES: usize = 16 << 20;

/// Holds the values of one checkpoint.
pub(crate) struct Staging {
    file: SpillFile,
    room: usize,
}

#[derive(Clone)]
pub(crate) enum Staged {
    InMemory(Bytes),
    OnDisk { blob: Arc<dyn Blob>, len: usize, checksum: u64 },
}

impl Staging {
    pub(crate) fn new(file: &SpillFile) -> Self {
        Self { file: file.clone(), room: MEMORY_BYTES }
    }

    /// Keeps `bytes`. If the disk is full they stay in memory, since a server must be able to start then.
    pub(crate) fn hold(&mut self, bytes: Bytes) -> Staged {
        match self.room.checked_sub(bytes.len()) {
            Some(left) => self.room = left,
            None if let Ok(blob) = self.file.write(&bytes) => {
                return Staged::OnDisk { blob: blob.into(), len: bytes.len(), checksum: xxh3_64(&bytes) };
            }
            None => {}
        }
        Staged::InMemory(bytes)
    }

    /// Drops a value, and gives its room to later ones.
    pub(crate) fn release(&mut self, value: Staged) {
        if let Staged::InMemory(bytes) = value {
            self.room = MEMORY_BYTES.min(self.room + bytes.len());
        }
    }
}

impl Staged {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::InMemory(bytes) => bytes.len(),
            Self::OnDisk { len, .. } => *len,
        }
    }

    pub(crate) fn read(&self) -> Result<Bytes> {
        match self {
            Self::InMemory(bytes) => Ok(bytes.clone()),
            Self::OnDisk { blob, len, checksum } => match blob.read(0..*len) {
                Ok(bytes) if xxh3_64(&bytes) == *checksum => Ok(bytes.into()),
                Ok(_) => Err(Error::Disk("a part of a checkpoint has changed in the spill file".into())),
                Err(error) => Err(Error::Disk(error.to_string())),
            },
        }
    }
}
