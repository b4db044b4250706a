//! Publishing a manifest, with optimistic concurrency: a node drafts the next version from a fresh view, fences whoever
//! else writes, and commits its draft unless another came between. Then it drafts again.

use std::time::Instant;

use super::{
    Cluster,
    chunks::TopicMessage,
    format::{FORMAT, Manifest},
    kafka::commit,
    waits::TIMEOUT,
};
use crate::{
    base::{blocking, retry::Backoff},
    error::{Error, Result},
};

/// The attempts to publish one change.
pub(super) struct Attempts {
    began: Instant,
    backoff: Backoff,
}

impl Attempts {
    pub(super) fn new() -> Self {
        Self { began: Instant::now(), backoff: Backoff::default() }
    }
}

impl Manifest {
    /// Returns a draft of the next version.
    pub(super) fn next(&self) -> Self {
        Self { version: self.version + 1, ..self.clone() }
    }
}

impl Cluster {
    /// Writes the first manifest if there is none, and returns the cluster's history.
    pub(super) async fn bootstrap(&self) -> Result<u64> {
        self.wait_for("answer", |view| !view.positions.is_empty()).await?;
        let mut attempts = Attempts::new();
        loop {
            let manifest = &self.fresh_view().await?.definitions.manifest;
            if manifest.version > 0 {
                return Ok(manifest.history);
            }
            let first = Manifest { format: FORMAT, history: fastrand::u64(..), ..manifest.next() };
            self.publish(&first, &mut attempts).await?;
        }
    }

    /// Commits `draft` and returns true, unless the version before it is no longer the newest.
    pub(super) async fn publish(&self, draft: &Manifest, attempts: &mut Attempts) -> Result<bool> {
        match self.try_to_publish(draft).await {
            // Most likely another node has fenced this one.
            Err(error @ (Error::Connector(_) | Error::Cluster(_))) if attempts.began.elapsed() < TIMEOUT => {
                tracing::debug!(version = draft.version, "cannot publish a manifest: {error}");
                tokio::time::sleep(attempts.backoff.next_delay()).await;
                Ok(false)
            }
            outcome => outcome,
        }
    }

    async fn try_to_publish(&self, draft: &Manifest) -> Result<bool> {
        let writer = self.with_kafka(|kafka| kafka.fence("catalog", &[kafka.topics.catalog()])).await?;
        let is_next = self.fresh_view().await?.definitions.manifest.version + 1 == draft.version;
        let partition = self.kafka.topics.catalog();
        let manifest = draft.clone();
        // Closing the producer blocks, even if it has nothing to commit.
        blocking(
            move || if is_next { commit(&writer, &TopicMessage::replacing(&partition, &manifest, 0)) } else { Ok(()) },
        )
        .await?;
        if is_next {
            self.wait_for("store the definitions", |view| view.definitions.manifest.version >= draft.version).await?;
        }
        Ok(is_next)
    }
}
