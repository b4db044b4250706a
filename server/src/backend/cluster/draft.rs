//! The manifest that follows a DDL transaction in a cluster.

use std::sync::Arc;

use weir_engine::{Body, Change, Definition, Deployment, SinkStart};
use weir_formats::ipc;

use super::{
    Cluster,
    cutover::{CAME_BETWEEN, interference, successors_of},
    definitions::{Definitions, Entry, Placement, place},
    format::{self, Manifest, PreviousVersion, Start},
    pause::Pause,
    view::View,
};
use crate::{
    backend::{
        Ddl,
        lineage::record_changes,
        snapshot::{CatalogSnapshot, MAX_PREVIOUS_VERSIONS, NewEntry},
        transition::{Cut, Transition},
    },
    base::blocking,
    connector::{Resumption, source_of},
    error::{Error, Result},
    log::Start as LogStart,
    storage::{Channel, encode_columns},
};

/// What a transaction has done once its manifest is published.
pub(super) struct Outcome {
    /// The version of the manifest that has the changes.
    pub(super) version: u64,
    pub(super) messages: Vec<String>,
    /// The entries whose topics must get a new retention.
    pub(super) retained_differently: Vec<Arc<Entry>>,
}

impl Cluster {
    /// Drafts a manifest with the changes of `ddl`. `alter` is the id of its successors, if it has any. Without them, the
    /// draft also ends `pause`.
    pub(super) async fn draft_ddl(
        &self,
        view: View,
        ddl: Ddl<'_>,
        pause: &Pause,
        alter: Option<u64>,
    ) -> Result<(Option<Manifest>, Outcome)> {
        let before = &view.definitions.manifest;
        let mut manifest = before.next();
        let changes = self.rebase(&view, ddl).await?;
        let ddl = Ddl { changes: &changes, ..ddl };
        let transition = Transition::new(&view.definitions, &changes);
        let cuts = transition.cuts(Deployment::Cluster).map(|(_, cut)| cut).collect::<Result<Vec<_>>>()?;
        let successors = alter.map(|id| successors_of(&view, id)).transpose()?.unwrap_or_default();
        if cuts.len() != successors.len() || !cuts.iter().all(|cut| pause.has_kept_drained(cut.old.id)) {
            return Err(interference(CAME_BETWEEN));
        }

        let mut snapshot = CatalogSnapshot::new(Deployment::Cluster, before.last_id);
        let mut retained_differently = Vec::new();
        for step in &transition.steps {
            let definition = &step.definition;
            let entry = match step.continued() {
                Some(old) if Arc::ptr_eq(&old.definition, definition) && snapshot.has_sources_of(old) => {
                    Arc::clone(old)
                }
                Some(old) => {
                    let cut = cuts.iter().find(|cut| cut.old.id == old.id);
                    let entry = self.carry_over(&view, old, snapshot.prepare_next(old, definition)?, cut).await?;
                    let is_retained_differently = old.definition.retention() != definition.retention();
                    retained_differently.extend(is_retained_differently.then(|| Arc::clone(&entry)));
                    entry
                }
                None => {
                    let id = snapshot.next_id();
                    let new = snapshot.prepare(id, definition)?;
                    let stored = self.create_entry(&view, &new, step.replaced()).await?;
                    let entry = place(new, stored, self.kafka.slots)?;
                    manifest.waiting.extend(entry.state.source.is_some().then_some(id));
                    entry
                }
            };
            snapshot.insert(entry);
        }
        let skipped = |old: &Entry| {
            let warning = "rows that were on their way through the old one may be skipped";
            (!pause.has_kept_drained(old.id)).then(|| warning.into())
        };
        let messages = transition.messages(ddl, |old| view.undelivered(view.definitions.get(old.id)?), skipped);
        record_changes(&mut manifest.changes, ddl, &messages);
        if manifest.changes != before.changes {
            // Another node's successors were planned against the definitions before these.
            manifest.pending = None;
        }
        if ddl.later.is_empty() {
            manifest.waiting.clear();
        }
        if alter.is_none() {
            pause.lift(&mut manifest);
        }
        let draft = Arc::new(Definitions::drafted(manifest, snapshot));
        if draft.manifest == before.next() {
            return Ok((None, Outcome { version: before.version, messages, retained_differently }));
        } else if draft.manifest.pending.is_none() {
            *self.cache.drafted.lock() = Some(Arc::clone(&draft));
        }
        Ok((Some(draft.manifest.clone()), Outcome { version: draft.manifest.version, messages, retained_differently }))
    }

    /// Returns the changes of `ddl`. They are planned again only if another node has changed the catalog meanwhile.
    async fn rebase(&self, view: &View, ddl: Ddl<'_>) -> Result<Vec<Change>> {
        if view.definitions.catalog.is_same(ddl.base) {
            return Ok(ddl.changes.to_vec());
        } else if ddl.changes.iter().any(|change| change.action() == Some("alter")) {
            // The statement of an alteration is its whole new definition, which would undo the other node's change.
            return Err(interference(CAME_BETWEEN));
        }
        let catalog = view.definitions.catalog.clone();
        let statements = ddl.changes.iter().filter_map(|change| change.statement().transpose());
        let statements = statements.collect::<Result<Vec<_>, _>>()?;
        let mut planned = self.resources.workers.run(move || Ok(catalog.plan_stored(&statements)?)).await?.into_iter();
        let again = |change: &Change| if change.action().is_none() { Some(change.clone()) } else { planned.next() };
        Ok(ddl.changes.iter().filter_map(again).collect())
    }

    /// Returns the entry with which `old` goes on as `new`. After a `cut`, it has the tasks of its successor.
    async fn carry_over(
        &self,
        view: &View,
        old: &Arc<Entry>,
        mut new: NewEntry<Placement>,
        cut: Option<&Cut<Placement>>,
    ) -> Result<Arc<Entry>> {
        let manifest = &view.definitions.manifest;
        let mut stored = old.state.stored.clone();
        let results_end = view.log(old, old.id).map_or(0, |log| log.end.rows);
        if old.definition.sql != new.definition.sql {
            stored.sql.clone_from(&new.definition.sql);
            stored.sql_version = new.definition.sql_version.number();
            stored.altered_in = manifest.version + 1;
        }
        if old.definition.sink().is_none() && new.definition.sink().is_some() {
            stored.sink_start = results_end;
        }
        let mut successors = manifest.pending.iter().flat_map(|pending| &pending.successors);
        if let Some((cut, successor)) = cut.zip(successors.find(|successor| successor.query == old.id)) {
            let ended = cut.ended_revision(results_end, self.end_of_results(old).await?)?;
            new.revisions = new.revisions.after(ended, successor.revision);
            stored.starts.clone_from(&successor.starts);
            stored.origins.clone_from(&successor.origins);
            stored.earlier_counts = view.counts(old);
        }
        stored.lineage = new.revisions.lineage(&new.definition);
        place(new, stored, self.kafka.slots)
    }

    /// Makes the topic of a `new` definition, and returns the entry to store.
    async fn create_entry(
        &self,
        view: &View,
        new: &NewEntry<Placement>,
        replaced: Option<&Arc<Entry>>,
    ) -> Result<format::Entry> {
        let definition = &new.definition;
        let has_results = |source: &Entry| source.query().is_some() && view.definitions.get(source.id).is_some();
        let sql_version = definition.sql_version.number();
        let mut entry = format::Entry { id: new.id, sql: definition.sql.clone(), sql_version, ..Default::default() };
        let row_partitions = match &definition.body {
            Body::View(_) | Body::Unplannable(_) => return Ok(entry),
            Body::Sink(sink) => {
                entry.sink_start = match (sink.start, has_results(&new.sources[0])) {
                    (start, true) => self.first_result(definition, start).await?,
                    (SinkStart::Offset(offset @ 1..), false) => {
                        let way_out = "create it first, or leave out start";
                        return Err(Error::BadRequest(format!(
                            "{} has no result at {offset} yet; {way_out}",
                            sink.query
                        )));
                    }
                    (_, false) => 0,
                };
                return Ok(entry);
            }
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
                    let from_earliest = query.options().starts_at_earliest;
                    entry.starts.push(if has_results(source) {
                        self.start_in(source, from_earliest).await?
                    } else {
                        Start::default()
                    });
                }
                if let Some(old) = replaced {
                    let columns = encode_columns(old.definition.columns())?;
                    let versions = &mut entry.previous_versions;
                    versions.clone_from(&old.state.stored.previous_versions);
                    versions.push(PreviousVersion {
                        id: old.id,
                        topic: old.state.stored.topic.clone(),
                        columns,
                        revision: old.revision(),
                        earlier_revisions: old.revisions.earlier.clone(),
                    });
                    versions.drain(..versions.len().saturating_sub(MAX_PREVIOUS_VERSIONS));
                }
                1
            }
        };
        // The last partition is for the dead letters.
        entry.topic =
            self.kafka.create_rows_topic(definition, row_partitions + 1, view.definitions.manifest.version + 1).await?;
        Ok(entry)
    }

    /// Returns the offset of the result at which `sink` begins.
    async fn first_result(&self, sink: &Definition, start: SinkStart) -> Result<u64> {
        let start = match start {
            SinkStart::Earliest => LogStart::Earliest,
            SinkStart::Latest => LogStart::Latest,
            SinkStart::Offset(offset) => LogStart::Offset(offset),
        };
        let reader = self.open_logs(&sink.uses[0]).await?.current.reader(start, false);
        reader.check().map(|()| reader.position().offset)
    }

    /// Returns the start before or after the results that the query `source` has now.
    pub(super) async fn start_in(&self, source: &Entry, from_earliest: bool) -> Result<Start> {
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
