//! The choice between a full checkpoint and an incremental one. A single server and a cluster's slot share it.

use bytes::Bytes;

use super::delta::{self, Fingerprints, Snapshot};
use crate::error::Result;

/// A recovery applies every delta, so a chain starts over after this many, or at twice the size of its first.
const MAX_DELTAS: u32 = 100;

/// What is known of the stored checkpoints of one query or task: a full one, and the deltas on it.
#[derive(Default)]
pub(crate) struct Chain {
    deltas: u32,
    pub(crate) bytes: u64,
    first_bytes: u64,
    /// The rows of the last checkpoint, or `None` if the next cannot build on them.
    rows: Option<Fingerprints>,
}

impl Chain {
    pub(super) fn recovered(deltas: &[Bytes]) -> Self {
        Self { bytes: deltas.iter().map(|delta| delta.len() as u64).sum(), ..Self::default() }
    }

    pub(super) fn force_full_checkpoint(&mut self) {
        self.rows = None;
    }

    /// Encodes `snapshot`. Returns the chain after it, its number in that chain, and its bytes. Number 0 is a full
    /// checkpoint, which replaces the chain.
    pub(crate) fn extended(&self, snapshot: &Snapshot, always_full: bool) -> Result<(Self, u32, Bytes)> {
        let is_short = self.deltas < MAX_DELTAS && self.bytes < 2 * self.first_bytes;
        let base = self.rows.as_ref().filter(|_| is_short && !always_full);
        let (delta, rows) = delta::encode(snapshot, base.map_or(&[], Vec::as_slice))?;
        let size = delta.len() as u64;
        let rows = (!always_full).then_some(rows);
        Ok(match base {
            Some(_) => (Self { deltas: self.deltas + 1, bytes: self.bytes + size, rows, ..*self }, self.deltas, delta),
            None => (Self { deltas: 1, bytes: size, first_bytes: size, rows }, 0, delta),
        })
    }
}
