//! Publishing a manifest, with optimistic concurrency: a node drafts the next version from a fresh view, fences whoever
//! else writes, and commits its draft unless another came between. Then it drafts again.

use std::time::Instant;

use super::{
    Cluster,
    chunks::TopicMessage,
    format::{FORMAT, Manifest},
    kafka::{Kafka, commit},
    view::View,
    waits::TIMEOUT,
};
use crate::{
    base::{blocking, retry::Backoff},
    error::{Error, Result},
};

impl Manifest {
    /// Returns a draft of the next version.
    pub(super) fn next(&self) -> Self {
        Self { version: self.version + 1, ..self.clone() }
    }
}

impl Cluster {
    /// Writes the first manifest if there is none, or upgrades its format, and returns the cluster's history.
    pub(super) async fn bootstrap(&self) -> Result<u64> {
        self.wait_for("answer", |view| !view.positions.is_empty()).await?;
        // A manifest comes before any status or topic, so the view below would have it.
        let has_status = self.fresh_view().await?.statuses.iter().any(|status| status.version > 0);
        let has_run = has_status || self.with_kafka(Kafka::has_rows_topics).await?;
        self.update_manifest(|view| async move {
            let manifest = &view.definitions.manifest;
            if manifest.version > 0 {
                // The slots are about to write checkpoints that an older release would misread.
                let upgraded = (manifest.format < FORMAT).then(|| Manifest { format: FORMAT, ..manifest.next() });
                return Ok((upgraded, manifest.history));
            } else if has_run {
                // An empty manifest would make the next CREATE delete the topics of all streams and queries.
                let (catalog, _) = self.kafka.topics.catalog();
                return Err(Error::BadRequest(format!(
                    "the topic {catalog} has lost the definitions of a cluster that has run; restore it, or delete all \
                     topics that begin with {}. to start afresh",
                    self.kafka.topics.prefix
                )));
            }
            let history = fastrand::u64(..);
            Ok((Some(Manifest { format: FORMAT, history, ..manifest.next() }), history))
        })
        .await
    }

    /// Calls `draft` with a fresh view until the next manifest that it returns is published, or until it returns none.
    /// Returns what the last call returned beside that.
    pub(super) async fn update_manifest<T, F>(&self, draft: impl Fn(View) -> F) -> Result<T>
    where
        F: Future<Output = Result<(Option<Manifest>, T)>>,
    {
        let began = Instant::now();
        let mut backoff = Backoff::default();
        loop {
            let (manifest, outcome) = draft(self.fresh_view().await?).await?;
            let Some(manifest) = manifest else { return Ok(outcome) };
            match self.try_to_publish(&manifest).await {
                Ok(true) => return Ok(outcome),
                Ok(false) => {}
                // Most likely another node has fenced this one.
                Err(error @ (Error::Connector(_) | Error::Cluster(_))) if began.elapsed() < TIMEOUT => {
                    tracing::debug!(version = manifest.version, "cannot publish a manifest: {error}");
                    tokio::time::sleep(backoff.next_delay()).await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Commits `draft` and returns true, unless the version before it is no longer the newest.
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
