//! A DDL transaction in a cluster: the changes become the next manifest, and are active once every slot has that.

use std::sync::Arc;

use tokio::time::timeout;
use weir_engine::{Body, Change, Definition};
use weir_formats::ipc;

use super::{
    Cluster,
    definitions::{Definitions, Entry, Placement, place},
    format::{self, Manifest, PreviousVersion, Start},
    pause::Pause,
    view::View,
    waits::TIMEOUT,
};
use crate::{
    backend::{
        CONNECTOR_TIMEOUT, Ddl,
        snapshot::{MAX_PREVIOUS_VERSIONS, NewEntry, describe_change},
    },
    base::blocking,
    connector::{Resumption, sink_of, source_of},
    error::{Error, Result},
    storage::{Channel, encode_columns},
};

/// What one change did.
struct Outcome {
    message: String,
    /// The id of the running query that the change replaced, if it did.
    replaced: Option<u64>,
}

impl Cluster {
    pub(super) async fn run_ddl(&self, ddl: Ddl<'_>) -> Result<Vec<String>> {
        for definition in ddl.changes.iter().filter_map(Change::made) {
            check_sink(definition)?;
        }
        let affected = self.fresh_view().await?.definitions.affected_by(ddl.changes);
        // The rows of a stream are acknowledged only once its slot has processed them, so only queries are waited for.
        let read: Vec<_> = affected.read.iter().filter(|entry| entry.query().is_some()).cloned().collect();
        self.catch_up(&read).await?;
        // A query that is stuck must still go.
        let limit = if affected.replaced.is_empty() { CONNECTOR_TIMEOUT } else { TIMEOUT };
        let _ = timeout(limit, self.catch_up(&affected.ending)).await;

        // Another node may have replaced the same queries while this one waited for its pause.
        let (pause, affected) = if affected.replaced.is_empty() {
            (Pause::default(), affected)
        } else {
            self.pause_and_drain(ddl.changes).await?
        };
        let has_delivered = |view: &View| affected.ending.iter().all(|query| view.undelivered(query).unwrap_or(0) == 0);
        let _ = timeout(CONNECTOR_TIMEOUT, self.wait_for("deliver", has_delivered)).await;

        let (version, outcomes) = match self.update_manifest(|view| self.draft_ddl(view, ddl, &pause)).await {
            Ok(committed) => committed,
            Err(error) => {
                self.resume(&pause).await;
                return Err(error);
            }
        };
        let describe = |Outcome { message, replaced }| match replaced {
            Some(id) if !pause.has_kept_drained(id) => {
                format!("{message}; rows that were on their way through the old one may be skipped")
            }
            _ => message,
        };
        let messages = outcomes.into_iter().map(describe).collect();
        let view = self.wait_for("activate the stored definitions", |view| view.is_active(version)).await?;
        if let Err(error) = self.with_kafka(move |kafka| kafka.delete_unused_topics(&view.definitions.manifest)).await {
            tracing::warn!("unused topics stay until the next definition: {error}");
        }
        Ok(messages)
    }

    /// Drafts a manifest with the changes, which also ends `pause`. Returns it with the version that has the changes.
    async fn draft_ddl(
        &self,
        view: View,
        ddl: Ddl<'_>,
        pause: &Pause,
    ) -> Result<(Option<Manifest>, (u64, Vec<Outcome>))> {
        let before = &view.definitions.manifest;
        let mut manifest = before.next();
        let mut snapshot = (**view.definitions).clone();
        let mut outcomes = Vec::new();
        for change in self.rebase(&view, ddl).await? {
            let old = snapshot.remove(&change)?;
            if let Some(definition) = change.made() {
                let id = snapshot.next_id();
                let new = snapshot.prepare(id, definition)?;
                let stored = self.create_entry(&new, old.as_deref(), manifest.version, before.last_id).await?;
                let entry = place(new, stored, self.kafka.slots)?;
                if entry.state.source.is_some() {
                    manifest.waiting.push(id);
                }
                snapshot.insert(entry);
            }
            let ran = old.filter(|old| old.query().is_some() && old.id <= before.last_id);
            outcomes.push(Outcome {
                message: describe_change(&change, ran.as_ref().and_then(|old| view.undelivered(old)).unwrap_or(0)),
                replaced: ran.filter(|_| change.made().is_some()).map(|old| old.id),
            });
        }
        if ddl.later.is_empty() {
            manifest.waiting.clear();
        }
        pause.lift(&mut manifest);
        let draft = Arc::new(Definitions::drafted(manifest, snapshot));
        if draft.manifest == before.next() {
            return Ok((None, (before.version, outcomes)));
        }
        *self.cache.drafted.lock() = Some(Arc::clone(&draft));
        Ok((Some(draft.manifest.clone()), (draft.manifest.version, outcomes)))
    }

    /// Returns the changes of `ddl`. They are planned again only if another node has changed the catalog meanwhile.
    async fn rebase(&self, view: &View, ddl: Ddl<'_>) -> Result<Vec<Change>> {
        if view.definitions.catalog.is_same(ddl.base) {
            return Ok(ddl.changes.to_vec());
        }
        let catalog = view.definitions.catalog.clone();
        let statements: Vec<_> = ddl.changes.iter().filter_map(Change::statement).collect();
        let mut planned = self.resources.workers.run(move || Ok(catalog.plan_stored(&statements)?)).await?.into_iter();
        let again =
            |change: &Change| if let Change::Nothing(_) = change { Some(change.clone()) } else { planned.next() };
        Ok(ddl.changes.iter().filter_map(again).collect())
    }

    /// Makes the topic of a `new` definition for the manifest `version`, and returns the entry to store. Definitions
    /// with ids after `last_running` are as new as this one.
    async fn create_entry(
        &self,
        new: &NewEntry<Placement>,
        replaced: Option<&Entry>,
        version: u64,
        last_running: u64,
    ) -> Result<format::Entry> {
        let definition = &new.definition;
        let sql_version = definition.sql_version.number();
        let mut entry = format::Entry { id: new.id, sql: definition.sql.clone(), sql_version, ..Default::default() };
        let row_partitions = match &definition.body {
            Body::View(_) | Body::Unplannable(_) => return Ok(entry),
            Body::Table(rows) => {
                let rows = rows.clone();
                entry.table = self.resources.workers.run(move || Ok(ipc::encode(&rows)?)).await?;
                return Ok(entry);
            }
            Body::Stream(stream) if let Some(source) = source_of(stream.options())? => {
                let name = definition.name().to_owned();
                let resources = self.resources.clone();
                let find =
                    move || Resumption::find(&mut *source.connect(&name, &resources)?, source.topic(), &[], false);
                let offsets = blocking(find).await?.offsets;
                entry.starts = offsets.into_iter().map(|offset| Start { offset, ..Start::default() }).collect();
                0
            }
            Body::Stream(stream) => {
                entry.starts = vec![Start::default(); stream.options().partitions];
                entry.starts.len()
            }
            Body::Query(query) => {
                for source in &new.sources {
                    let has_results = source.query().is_some() && source.id <= last_running;
                    let from_earliest = query.options().starts_at_earliest;
                    entry.starts.push(if has_results {
                        self.start_in(source, from_earliest).await?
                    } else {
                        Start::default()
                    });
                }
                if let Some(old) = replaced {
                    let columns = encode_columns(old.definition.columns())?;
                    let versions = &mut entry.previous_versions;
                    versions.clone_from(&old.state.stored.previous_versions);
                    versions.push(PreviousVersion { id: old.id, topic: old.state.stored.topic.clone(), columns });
                    versions.drain(..versions.len().saturating_sub(MAX_PREVIOUS_VERSIONS));
                }
                1
            }
        };
        // The last partition is for the dead letters.
        entry.topic = self.kafka.create_rows_topic(definition, row_partitions + 1, version).await?;
        Ok(entry)
    }

    /// Returns the start before or after the results that the query `source` has now.
    async fn start_in(&self, source: &Entry, from_earliest: bool) -> Result<Start> {
        let partition = source.log_partition(Channel::Rows);
        let (first, end) = self.with_kafka(move |kafka| kafka.bounds(&partition)).await?;
        // Retention may have left nothing, not even the last watermark.
        if from_earliest && first < end {
            return Ok(Start { offset: first, ..Start::default() });
        }
        let after = self.fresh_view().await?.logs.of(source.id).map(|logs| logs.rows.head());
        Ok(Start { offset: end, after, added_in: 0 })
    }
}

fn check_sink(definition: &Definition) -> Result<()> {
    let Body::Query(query) = &definition.body else { return Ok(()) };
    if sink_of(query.options().sink.as_ref())?.is_some_and(|sink| sink.is_local()) {
        let way_out = "write to Kafka, or use `weir subscribe --out`";
        return Err(Error::Connector(format!("the {}: a cluster has no file sinks; {way_out}", definition.title())));
    }
    Ok(())
}
