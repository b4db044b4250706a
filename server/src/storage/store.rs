//! The embedded store: the manifest, and for each definition a chain of values that change together with it.

use std::path::{Path, PathBuf};

use bytes::Bytes;
use prost::Message;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::{ChainEdit, Staged, Staging, StoredChain, damaged, format::Manifest};
use crate::error::{Error, Result};

const MANIFEST: TableDefinition<(), &[u8]> = TableDefinition::new("manifest");
/// The key is the definition's id, the number of the value in its chain, and the index of the value's chunk.
const CHAINS: TableDefinition<(u64, u32, u32), &[u8]> = TableDefinition::new("chains");
/// redb rounds a page up to a power of two, and needs some of it for the key.
const CHUNK_BYTES: usize = (256 << 10) - 128;
const CACHE_BYTES: usize = 8 << 20;

pub(crate) struct Store {
    path: PathBuf,
    /// The database is `None` after a failure, from which redb recovers only by being opened again.
    database: Option<Database>,
}

/// A change to the chain of a definition.
pub(crate) struct Edit {
    pub(crate) id: u64,
    pub(crate) change: ChainEdit,
}

impl Edit {
    /// Returns the edit that makes `value` the whole chain.
    pub(crate) fn only(id: u64, value: Bytes) -> Self {
        Self { id, change: ChainEdit { removed: None, written: vec![(0, Staged::InMemory(value))] } }
    }
}

impl Store {
    pub(super) fn create(path: &Path, manifest: &Manifest) -> Result<()> {
        let database = Database::create(path).map_err(|error| failure(path, error.into()))?;
        Self { path: path.into(), database: Some(database) }.commit(manifest, manifest, &[])
    }

    pub(crate) fn new(path: PathBuf) -> Self {
        Self { path, database: None }
    }

    fn with<T>(&mut self, work: impl FnOnce(&Database) -> Result<T, redb::Error>) -> Result<T> {
        let open =
            || Database::builder().set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true).open(&self.path);
        let database = self.database.take().map_or_else(open, Ok).map_err(|error| failure(&self.path, error.into()))?;
        let outcome = work(&database).map_err(|error| failure(&self.path, error))?;
        self.database = Some(database);
        Ok(outcome)
    }

    pub(crate) fn manifest(&mut self) -> Result<Manifest> {
        let bytes = self.with(|database| {
            Ok(database.begin_read()?.open_table(MANIFEST)?.get(())?.map(|bytes| bytes.value().to_vec()))
        })?;
        let bytes = bytes.ok_or_else(|| damaged(&self.path, "it has no manifest"))?;
        Manifest::decode(bytes.as_slice()).map_err(|error| damaged(&self.path, error))
    }

    pub(crate) fn chain(&mut self, id: u64, mut staging: Staging) -> Result<StoredChain> {
        self.with(|database| {
            let table = database.begin_read()?.open_table(CHAINS)?;
            let mut values = StoredChain::new();
            for entry in table.range((id, 0, 0)..(id + 1, 0, 0))? {
                let (key, chunk) = entry?;
                values.entry(key.value().1).or_default().push(staging.hold(Bytes::copy_from_slice(chunk.value())));
            }
            Ok(values)
        })
    }

    /// Stores `manifest` and `edits` atomically. A commit that seems to fail may still be stored, and then be undone
    /// by storing `before` again. So a chain is deleted only once both manifests lack its definition.
    pub(crate) fn commit(&mut self, before: &Manifest, manifest: &Manifest, edits: &[Edit]) -> Result<()> {
        self.with(|database| {
            let mut transaction = database.begin_write()?;
            // Otherwise redb would take damage to the last commit for a crash, and go back to the one before.
            transaction.set_two_phase_commit(true);
            transaction.open_table(MANIFEST)?.insert((), manifest.encode_to_vec().as_slice())?;
            let mut chains = transaction.open_table(CHAINS)?;
            let mut next = 0;
            while let Some(id) = first_id(&chains, next)? {
                let is_kept = [before, manifest]
                    .iter()
                    .flat_map(|manifest| manifest.definitions.iter().chain(&manifest.unfinished))
                    .any(|definition| definition.chain() == id);
                if !is_kept || edits.iter().any(|edit| edit.id == id && edit.change.removed.is_none()) {
                    chains.retain_in((id, 0, 0)..(id + 1, 0, 0), |_, _| false)?;
                }
                next = id + 1;
            }
            for &Edit { id, change: ChainEdit { ref removed, ref written } } in edits {
                for &number in removed.iter().flatten().chain(written.iter().map(|(number, _)| number)) {
                    chains.retain_in((id, number, 0)..=(id, number, u32::MAX), |_, _| false)?;
                }
                for (number, value) in written {
                    let value = value.read().map_err(|error| std::io::Error::other(error.to_string()))?;
                    for (index, chunk) in (0..).zip(value.chunks(CHUNK_BYTES)) {
                        chains.insert((id, *number, index), chunk)?;
                    }
                }
            }
            drop(chains);
            Ok(transaction.commit()?)
        })
    }

    /// Closes the database, which leaves its file ready to be copied or opened again.
    pub(crate) fn close(&mut self) -> Result<()> {
        self.database.take().map_or(Ok(()), Database::close).map_err(|error| failure(&self.path, error.into()))
    }
}

fn first_id(chains: &redb::Table<(u64, u32, u32), &[u8]>, least: u64) -> Result<Option<u64>, redb::Error> {
    Ok(chains.range((least, 0, 0)..)?.next().transpose()?.map(|(key, _)| key.value().0))
}

fn failure(path: &Path, error: redb::Error) -> Error {
    use std::io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    match error {
        redb::Error::Io(error) if ![InvalidData, NotFound, UnexpectedEof].contains(&error.kind()) => {
            Error::Disk(format!("{}: {error}", path.display()))
        }
        redb::Error::PreviousIo => Error::Disk(format!("{}: {error}", path.display())),
        other => damaged(path, other),
    }
}
