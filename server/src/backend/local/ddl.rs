//! A DDL transaction on a single server: the changes are prepared beside what runs, stored, and only then activated.

use std::{mem, sync::Arc, time::Duration};

use backon::Retryable;
use futures::future::join_all;
use tokio::{sync::OwnedRwLockWriteGuard, time::timeout};
use weir_engine::{Change, Deployment};

use super::{
    Local,
    entry::{Entry, Instance},
    file_sinks,
    query::{Rebuild, Takeover},
    transaction::Transaction,
};
use crate::{
    backend::{Assessment, CONNECTOR_TIMEOUT, Ddl, lineage::record_changes, transition::Transition},
    base::{blocking, retry},
    error::{Error, Result},
};

type LocalTransition = Transition<Arc<Instance>>;

/// A query that never catches up must not hold the DDL lock for ever. The message of a REPLACE counts what it skips.
const CATCH_UP_TIMEOUT: Duration = Duration::from_mins(5);

impl Local {
    pub(super) async fn run_ddl(&self, ddl: Ddl<'_>) -> Result<Vec<String>> {
        // Once a script has changed something the rest must follow, so it waits for a disk that refuses them.
        let must_wait = |error: &Error| ddl.follows_others && matches!(error, Error::Disk(_));
        let messages = (|| self.transact(ddl)).retry(retry::POLICY).when(must_wait).await?;
        let waits: Vec<_> =
            ddl.changes.iter().zip(messages).map(|(change, text)| self.with_health(change, text)).collect();
        let messages = join_all(waits).await;
        if ddl.later.is_empty() {
            self.start_sources();
        }
        Ok(messages)
    }

    pub(super) fn assess_changes(&self, changes: &[Change]) -> Vec<(String, Result<Assessment>)> {
        let transition = Transition::new(&self.snapshot().definitions, changes);
        let assess = |cut| Rebuild::new(cut, &self.resources)?.assess();
        transition.cuts(Deployment::SingleServer).map(|(name, cut)| (name.into(), cut.and_then(assess))).collect()
    }

    /// Makes the changes, and returns a message for each. After a crash, recovery makes the `later` ones too.
    pub(super) async fn transact(&self, ddl: Ddl<'_>) -> Result<Vec<String>> {
        self.start_indexing();
        self.snapshot().index_times();
        let transition = Transition::new(&self.snapshot().definitions, ddl.changes);
        let cuts = transition.cuts(Deployment::SingleServer);
        let mut rebuilds = cuts.map(|(_, cut)| Rebuild::new(cut?, &self.resources)).collect::<Result<Vec<_>>>()?;
        if !rebuilds.is_empty() {
            ddl.unless_cancelled(Rebuild::catch_up(&mut rebuilds)).await?;
        }
        let resting_sinks = file_sinks::interrupted(&transition);
        let pauses = self.prepare_for(&transition, &resting_sinks).await;
        for rebuild in &mut rebuilds {
            ddl.unless_cancelled(rebuild.hold()).await?;
        }
        file_sinks::deliver_lost_columns(&transition).await?;
        join_all(Vec::from_iter(resting_sinks.iter().map(|entry| entry.state.stop_sink()))).await;
        let committed = self.commit(ddl, &transition, &mut rebuilds).await;
        let (messages, altered) = committed.inspect_err(|_| {
            for entry in &resting_sinks {
                entry.state.follow_sink(&entry.definition);
            }
        })?;
        drop((pauses, rebuilds));

        // Once PAUSE has returned, nothing more may come out.
        let paused = altered.iter().filter(|entry| entry.definition.amendments.is_paused);
        let _ = timeout(CONNECTOR_TIMEOUT, join_all(Vec::from_iter(paused.map(|entry| entry.state.settled())))).await;
        Ok(messages)
    }

    /// Waits until each row so far has reached the query that it belongs to. No more come while the result lasts.
    async fn prepare_for(
        &self,
        transition: &LocalTransition,
        resting_sinks: &[Arc<Entry>],
    ) -> Vec<OwnedRwLockWriteGuard<()>> {
        let affected = transition.affected();
        let mut pauses = Vec::new();
        for stream in affected.paused.iter().filter_map(|entry| entry.state.stream()) {
            pauses.push(stream.hold_appends().await);
        }
        let waits: Vec<_> = affected.read.iter().chain(&affected.replaced).map(|entry| self.catch_up(entry)).collect();
        let _ = timeout(CATCH_UP_TIMEOUT, join_all(waits)).await;
        let has_sink = |entry: &&Arc<Entry>| entry.state.delivery().is_some();
        let drains: Vec<_> =
            affected.ending.iter().filter(has_sink).chain(resting_sinks).map(|entry| self.drain(entry)).collect();
        let waits: Vec<_> = affected.pausing.iter().map(|entry| self.drain(entry)).collect();
        let _ = timeout(CONNECTOR_TIMEOUT, join_all(drains.into_iter().chain(waits))).await;
        pauses
    }

    /// Returns the message of each change, and the entries that go on in a new form.
    async fn commit(
        &self,
        ddl: Ddl<'_>,
        transition: &LocalTransition,
        rebuilds: &mut [Rebuild],
    ) -> Result<(Vec<String>, Vec<Arc<Entry>>)> {
        let mut metadata = match &self.storage {
            Some(storage) => Some(storage.lock().await?),
            None => None,
        };
        let mut transaction = Transaction::new(self, transition, rebuilds).await?;
        let skipped = |old: &Entry| {
            let count = Some(old.state.query()?.backlog()).filter(|&count| count > 0)?;
            Some(format!("{count} rows that waited for the old one are skipped"))
        };
        let messages = transition.messages(ddl, |old| Some(old.state.delivery()?.undelivered()), skipped);
        let mut changes = self.changes.lock().clone();
        record_changes(&mut changes, ddl, &messages);
        if let Some(guard) = metadata.take() {
            let mut manifest = transaction.manifest(&guard.manifest, ddl.later).await?;
            manifest.changes.clone_from(&changes);
            // A transaction that changes nothing must work on a full disk too.
            if (&manifest.changes, &manifest.unfinished) != (&guard.manifest.changes, &guard.manifest.unfinished) {
                let mut guard = guard.commit(manifest, mem::take(&mut transaction.edits)).await?;
                guard.chains.extend(mem::take(&mut transaction.chains));
                metadata = Some(guard);
            }
        }
        *self.changes.lock() = changes;
        let altered = transaction.activate();
        if let Some((metadata, storage)) = metadata.zip(self.storage.as_ref()) {
            let folder = Arc::clone(&storage.folder);
            let remove = move || folder.remove_unused_logs(&metadata.manifest).inspect(|()| folder.fill_reserve());
            if let Err(error) = blocking(remove).await {
                tracing::warn!("cannot remove the files of what was dropped: {error}");
            }
        }
        Ok((messages, altered))
    }

    /// Has what runs for `entry` go on by its definition, which is stored. Until then nothing may leave the server in its
    /// name.
    pub(super) fn activate(&self, entry: &Arc<Entry>, takeover: Option<Takeover>) -> Result<()> {
        if let Some(writer) = entry.state.writer() {
            writer.logs.rows.set_retention(self.kept_bytes(&entry.definition));
        }
        if let Some(stream) = entry.state.stream() {
            stream.follow(&entry.definition)?;
        }
        if let Some(query) = entry.state.query() {
            query.follow(entry, takeover)?;
        }
        entry.state.follow_sink(&entry.definition);
        Ok(())
    }

    /// Lets each source read if its stream has a query. This waits for the end of a script's definitions, so that each
    /// of its queries gets all the rows.
    pub(super) fn start_sources(&self) {
        let snapshot = self.snapshot();
        for entry in snapshot.definitions.streams() {
            if let Some(source) = entry.state.stream().and_then(|stream| stream.source.as_ref()) {
                source.set_has_query(snapshot.definitions.has_reader(entry.id));
            }
        }
    }

    /// Adds to `message` why a new or altered connector does not work yet. A source that works has found where it starts.
    async fn with_health(&self, change: &Change, message: String) -> String {
        let snapshot = self.snapshot();
        let subject = change.subject().filter(|_| change.action().is_some_and(|action| action != "drop"));
        let Some(entry) = subject.and_then(|subject| snapshot.definitions.named(subject.name()).ok()) else {
            return message;
        };
        let delivery = entry.state.delivery();
        let source = entry.state.stream().and_then(|stream| Some(&stream.source.as_ref()?.health));
        let Some(health) = source.or(delivery.as_ref().map(|delivery| &delivery.health)) else { return message };
        let _ = timeout(CONNECTOR_TIMEOUT, health.started()).await;
        match health.last_error() {
            Some(error) => format!("{message}, which keeps trying: {error}"),
            None => message,
        }
    }
}
