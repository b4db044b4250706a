//! An open data folder, and the metadata store in it.

use std::{
    collections::HashMap,
    ops::{Deref, DerefMut},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use tokio::sync::{Mutex, OwnedMutexGuard, watch};
use weir_engine::Definition;

use super::{
    Chain, Edit, Folder, Retention, Snapshot, SpillFile, Staging, Store,
    format::{Checkpoint, Manifest},
};
use crate::{
    base::blocking,
    error::{Error, Result},
};

/// How a [`Service`](crate::Service) keeps its data on disk.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct StorageConfig {
    /// The data folder. It is made if it is not there.
    pub folder: PathBuf,
    /// A savepoint to fill the folder from, which must then be empty.
    pub restore: Option<PathBuf>,
    /// The time from one checkpoint to the next.
    pub checkpoint_interval: Duration,
    /// Whether each checkpoint writes all the state, and not only what has changed.
    pub full_checkpoints: bool,
    /// How long a stream or a query keeps its rows, unless its definition says otherwise.
    pub retention: Duration,
    /// How many bytes of rows a stream or a query keeps, unless its definition says otherwise.
    pub retention_bytes: u64,
}

impl StorageConfig {
    /// Returns the defaults, for `folder`.
    pub fn new(folder: impl Into<PathBuf>) -> Self {
        Self {
            folder: folder.into(),
            restore: None,
            checkpoint_interval: Duration::from_secs(5),
            full_checkpoints: false,
            retention: Duration::from_hours(7 * 24),
            retention_bytes: 1 << 30,
        }
    }
}

pub(crate) struct Storage {
    pub(crate) config: StorageConfig,
    pub(crate) folder: Arc<Folder>,
    pub(crate) spill_file: SpillFile,
    /// A copy of the manifest's list, which can be read while a checkpoint is being written.
    pub(crate) checkpoints: watch::Sender<Vec<Checkpoint>>,
    /// Checkpoints take turns, so that none is stored after a later one.
    pub(crate) checkpoint_turn: Mutex<()>,
    metadata: Arc<Mutex<MetadataStore>>,
}

/// Definitions, checkpoints, retention and savepoints take turns on the metadata store.
pub(crate) struct MetadataStore {
    folder: Arc<Folder>,
    pub(crate) store: Store,
    pub(crate) manifest: Manifest,
    /// The chain of each query that has a checkpoint, by the id of the query's plan.
    pub(crate) chains: HashMap<u64, Chain>,
    pub(crate) is_closed: bool,
    /// Whether the store may hold a manifest whose commit failed, and so must be written again.
    pub(crate) is_in_doubt: bool,
}

/// The lock on the metadata store. It can move to a blocking thread and back.
pub(crate) struct MetadataGuard(OwnedMutexGuard<MetadataStore>);

impl Storage {
    pub(crate) fn open(config: StorageConfig, spill_file: SpillFile) -> Result<Self> {
        let new = Manifest { history: fastrand::u64(..), ..Manifest::default() };
        let folder = Arc::new(Folder::open(&config.folder, config.restore.as_deref(), &new)?);
        let mut store = Store::new(folder.store());
        let manifest = folder.with_reserve(|| store.manifest())?;
        folder.remove_unused_logs(&manifest)?;
        folder.fill_reserve();
        let checkpoints = watch::Sender::new(manifest.checkpoints.clone());
        let metadata = MetadataStore {
            folder: Arc::clone(&folder),
            store,
            manifest,
            chains: HashMap::new(),
            is_closed: false,
            is_in_doubt: false,
        };
        Ok(Self {
            config,
            folder,
            spill_file,
            checkpoints,
            checkpoint_turn: Mutex::default(),
            metadata: Arc::new(metadata.into()),
        })
    }

    pub(crate) async fn lock(&self) -> Result<MetadataGuard> {
        let metadata = Arc::clone(&self.metadata).lock_owned().await;
        if metadata.is_closed { Err(Error::Stopping) } else { Ok(MetadataGuard(metadata)) }
    }

    pub(crate) fn retention(&self, definition: &Definition) -> Retention {
        let own = definition.retention();
        Retention {
            age: own.age.unwrap_or(self.config.retention),
            bytes: own.bytes.unwrap_or(self.config.retention_bytes),
        }
    }

    /// Returns the id of the checkpoint on which the next can build, by the id of each plan that has one.
    pub(crate) async fn checkpoint_bases(&self) -> Result<HashMap<u64, u64>> {
        let metadata = self.lock().await?;
        let chains = metadata.chains.iter().filter(|_| !self.config.full_checkpoints);
        Ok(chains.filter_map(|(&id, chain)| Some((id, chain.base()?))).collect())
    }

    /// Loads the last checkpoint of a query that is being recovered.
    pub(crate) async fn load_checkpoint(&self, id: u64) -> Result<Option<Snapshot>> {
        let mut metadata = self.lock().await?;
        let staging = Staging::new(&self.spill_file);
        blocking(move || {
            let (mut chain, snapshot) = Chain::open(metadata.store.chain(id, staging)?)?;
            if metadata.chains.get(&id).is_some_and(|known| known.base().is_none()) {
                chain.force_full_checkpoint();
            }
            if snapshot.is_some() {
                metadata.chains.insert(id, chain);
            }
            Ok(snapshot)
        })
        .await
    }
}

impl Deref for MetadataGuard {
    type Target = MetadataStore;

    fn deref(&self) -> &MetadataStore {
        &self.0
    }
}

impl DerefMut for MetadataGuard {
    fn deref_mut(&mut self) -> &mut MetadataStore {
        &mut self.0
    }
}

impl MetadataGuard {
    pub(crate) async fn commit(mut self, manifest: Manifest, edits: Vec<Edit>) -> Result<Self> {
        blocking(move || {
            let MetadataStore { folder, store, manifest: before, chains, is_in_doubt, .. } = &mut *self;
            *is_in_doubt = false;
            let mut commit = || store.commit(before, &manifest, &edits);
            // A checkpoint or a static table would only use the reserve up.
            if let Err(error) = if edits.is_empty() { folder.with_reserve(commit) } else { commit() } {
                // A commit that failed may yet be on the disk, so nothing may build on what is thought to be there.
                chains.values_mut().for_each(Chain::force_full_checkpoint);
                *is_in_doubt = store.commit(before, before, &[]).is_err();
                return Err(error);
            }
            self.chains.retain(|id, _| manifest.definitions.iter().any(|definition| definition.chain() == *id));
            self.manifest = manifest;
            Ok(self)
        })
        .await
    }
}
