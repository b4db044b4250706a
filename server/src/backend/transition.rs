//! The net effect of a DDL transaction: what becomes of each running definition, however many statements touch it.

use std::{collections::HashMap, sync::Arc};

use arrow::datatypes::Schema;
use weir_engine::{Body, Change, Cutover, Definition, Deployment, History, NO_WATERMARK, Time, converts};

use super::{
    Ddl,
    snapshot::{CatalogEntry, CatalogSnapshot},
};
use crate::{
    error::{Error, Result},
    storage::{decode_columns, encode_columns, format::Revision},
};

/// The reasons why either backend refuses to cut over a query that does not run.
pub(super) const HAS_ENDED: &str = "its streams are finished, so the new SQL would have no results";
pub(super) const HAS_FAULTED: &str = "it has stopped on a fault, and must run until the new SQL takes over";

pub(super) struct Transition<T> {
    /// There is a step for each definition after the transaction, in the order of the catalog.
    pub(super) steps: Vec<Step<T>>,
    /// The entries that are dropped or replaced.
    pub(super) ended: Vec<Arc<CatalogEntry<T>>>,
}

pub(super) struct Step<T> {
    pub(super) definition: Arc<Definition>,
    pub(super) origin: Origin<T>,
    keep_state: bool,
}

pub(super) enum Origin<T> {
    New,
    Replaces(Arc<CatalogEntry<T>>),
    /// The entry goes on, as it is or in a new form.
    Continues(Arc<CatalogEntry<T>>),
}

/// A query that goes on with a new plan.
pub(super) struct Cut<T> {
    pub(super) old: Arc<CatalogEntry<T>>,
    pub(super) plan: weir_engine::Query,
    pub(super) keep_state: bool,
    pub(super) cutover: Cutover,
    pub(super) sources: Vec<CutSource<T>>,
}

/// A source of a new plan.
pub(super) struct CutSource<T> {
    /// The source as it runs, unless the transaction creates it.
    pub(super) running: Option<Arc<CatalogEntry<T>>>,
    /// The source's index in the old plan, if that reads it too.
    pub(super) old_index: Option<usize>,
    /// The last revision of the source whose results lack a column that the new plan reads.
    pub(super) last_unfit: Option<Revision>,
    /// Whether all results of the source so far lack one, since the same transaction adds it.
    pub(super) is_unfit_now: bool,
}

impl<T> Transition<T> {
    pub(super) fn new(snapshot: &CatalogSnapshot<T>, changes: &[Change]) -> Self {
        let key = |definition: &Definition| definition.name().to_lowercase();
        let continued = |entry: &Arc<CatalogEntry<T>>| (key(&entry.definition), Origin::Continues(Arc::clone(entry)));
        let mut origins: HashMap<String, Origin<T>> = snapshot.entries().iter().map(continued).collect();
        let mut keep_state = HashMap::new();
        let mut catalog = snapshot.catalog.clone();
        for change in changes {
            catalog.apply(change);
            match change {
                Change::Replace(definition) => {
                    if let Some(Origin::Continues(old) | Origin::Replaces(old)) = origins.remove(&key(definition)) {
                        origins.insert(key(definition), Origin::Replaces(old));
                    }
                }
                Change::Drop(definition) => _ = origins.remove(&key(definition)),
                Change::Alter(alteration) => {
                    // State of the right shape is kept only if each change of the plan has asked for that.
                    for (old, new) in alteration.forms() {
                        if old.query().zip(new.query()).is_some_and(|(old, new)| !new.has_same_plan(old)) {
                            *keep_state.entry(key(new)).or_insert(true) &= alteration.keep_state;
                        }
                    }
                }
                Change::Create(_) | Change::Keep(_) | Change::Nothing(_) => {}
            }
        }
        let goes_on =
            |entry: &CatalogEntry<T>| matches!(origins.get(&key(&entry.definition)), Some(Origin::Continues(_)));
        let ended = snapshot.entries().iter().filter(|entry| !goes_on(entry)).cloned().collect();
        let step = |definition: &Arc<Definition>| Step {
            definition: Arc::clone(definition),
            origin: origins.remove(&key(definition)).unwrap_or(Origin::New),
            keep_state: keep_state.get(&key(definition)) == Some(&true),
        };
        Self { steps: catalog.definitions().iter().map(step).collect(), ended }
    }

    fn step(&self, name: &str) -> Option<&Step<T>> {
        self.steps.iter().find(|step| step.definition.name() == name)
    }

    /// Returns the name of each query whose plan changes, with its cut or with the reason why it can have none.
    pub(super) fn cuts(&self, deployment: Deployment) -> impl Iterator<Item = (&str, Result<Cut<T>>)> {
        self.steps.iter().filter_map(move |step| {
            let old = step.continued().filter(|old| !Arc::ptr_eq(&old.definition, &step.definition))?;
            let (old_plan, plan) = old.query().zip(step.definition.query())?;
            let has_lost_source = old.sources.iter().any(|source| self.ended.iter().any(|ended| ended.id == source.id));
            let cut = || {
                let cutover = plan.cutover_from(old_plan, step.keep_state, deployment);
                let cutover = cutover.map_err(|error| cannot_alter(old, &error.to_string()))?;
                if has_lost_source && plan.sources() == old_plan.sources() {
                    return Err(cannot_alter(old, "the same script drops or replaces what it reads"));
                }
                let sources = (0..plan.sources().len()).map(|index| self.source(old, plan, index));
                Ok(Cut {
                    old: Arc::clone(old),
                    plan: plan.clone(),
                    keep_state: step.keep_state,
                    cutover,
                    sources: sources.collect::<Result<_>>()?,
                })
            };
            (has_lost_source || !plan.has_same_plan(old_plan)).then(|| (old.name(), cut()))
        })
    }

    fn source(&self, old: &CatalogEntry<T>, plan: &weir_engine::Query, index: usize) -> Result<CutSource<T>> {
        let running = self.step(&plan.sources()[index]).and_then(Step::continued).cloned();
        let old_index = running.as_ref().and_then(|running| old.sources.iter().position(|read| read.id == running.id));
        let mut source = CutSource { running, old_index, last_unfit: None, is_unfit_now: false };
        // A stream's older rows have NULL in a new column, by definition. A query's results were published without it.
        if let Some(query) = source.running.as_ref().filter(|running| running.query().is_some()) {
            let is_unfit = |columns: &Schema| {
                plan.read_columns(index).any(|read| {
                    !columns.field_with_name(read.name()).is_ok_and(|had| converts(had.data_type(), read.data_type()))
                })
            };
            source.is_unfit_now = is_unfit(query.definition.columns());
            for revision in &query.revisions.earlier {
                if is_unfit(&*decode_columns(&revision.columns)?) {
                    source.last_unfit = Some(revision.clone());
                }
            }
        }
        Ok(source)
    }

    /// Returns the running definitions that the transaction must wait for, so that each row belongs to the right query.
    pub(super) fn affected(&self) -> Affected<T> {
        let mut affected = Affected::default();
        for Step { definition, origin, .. } in &self.steps {
            let is_new_reader = match origin {
                Origin::Continues(old) => {
                    let is_paused_now = definition.amendments.is_paused && !old.definition.amendments.is_paused;
                    let gains_sink = definition.sink().is_some() && old.definition.sink().is_none();
                    affected.read.extend(gains_sink.then(|| Arc::clone(old)));
                    affected.pausing.extend(is_paused_now.then(|| Arc::clone(old)));
                    let loses_sink = definition.sink().is_none() && old.definition.sink().is_some();
                    affected.ending.extend(loses_sink.then(|| Arc::clone(old)));
                    false
                }
                Origin::Replaces(old) if old.query().is_some() => {
                    affected.replaced.push(Arc::clone(old));
                    affected.paused.extend(old.upstream_streams().into_iter().cloned());
                    true
                }
                Origin::New | Origin::Replaces(_) => true,
            };
            if is_new_reader {
                let sources = source_names(definition).iter().filter_map(|name| self.step(name)?.continued());
                affected.read.extend(sources.cloned());
            }
        }
        let delivers = |entry: &&Arc<CatalogEntry<T>>| entry.query().is_some() || entry.definition.sink().is_some();
        affected.ending.extend(self.ended.iter().filter(delivers).cloned());
        for entries in [&mut affected.read, &mut affected.paused] {
            entries.sort_by_key(|entry| entry.id);
            entries.dedup_by_key(|entry| entry.id);
        }
        affected
    }

    /// Returns the message for each change of `ddl`. `undelivered` counts the results that wait for an entry's sink, and
    /// `skipped` says what a replaced query has not processed.
    pub(super) fn messages(
        &self,
        ddl: Ddl,
        undelivered: impl Fn(&CatalogEntry<T>) -> Option<u64>,
        skipped: impl Fn(&CatalogEntry<T>) -> Option<String>,
    ) -> Vec<String> {
        let describe = |(index, change): (usize, &Change)| {
            let is_subject = |entry: &&Arc<CatalogEntry<T>>| {
                change.subject().is_some_and(|subject| subject.name().to_lowercase() == entry.name().to_lowercase())
            };
            let old = match change {
                Change::Replace(_) | Change::Drop(_) => self.ended.iter().find(is_subject),
                Change::Alter(alteration) if alteration.new.sink().is_none() => {
                    self.step(alteration.new.name()).and_then(Step::continued)
                }
                _ => None,
            };
            let mut parts = vec![change.to_string()];
            if let Some(count @ 1..) = old.and_then(|old| undelivered(old)) {
                parts.push(format!("{count} of its results may not have reached its sink"));
            }
            let replaced = old.filter(|old| old.query().is_some() && matches!(change, Change::Replace(_)));
            parts.extend(replaced.and_then(|old| skipped(old)));
            parts.extend(ddl.notes.get(index).cloned().flatten());
            parts.join("; ")
        };
        ddl.changes.iter().enumerate().map(describe).collect()
    }
}

/// The running definitions that a DDL transaction must wait for.
pub(super) struct Affected<T> {
    /// Rows from before the transaction must be through these, since they are not for their new readers.
    pub(super) read: Vec<Arc<CatalogEntry<T>>>,
    /// These queries are replaced. They must have processed all that came before the transaction.
    pub(super) replaced: Vec<Arc<CatalogEntry<T>>>,
    /// These streams feed a replaced query. They must pause, or a row could fall between it and its replacement.
    pub(super) paused: Vec<Arc<CatalogEntry<T>>>,
    /// These are paused. They get some time for the rows that came before.
    pub(super) pausing: Vec<Arc<CatalogEntry<T>>>,
    /// These queries and sinks end, or lose their sink. Their sinks get some time to deliver.
    pub(super) ending: Vec<Arc<CatalogEntry<T>>>,
}

impl<T> Default for Affected<T> {
    fn default() -> Self {
        Self { read: Vec::new(), replaced: Vec::new(), paused: Vec::new(), pausing: Vec::new(), ending: Vec::new() }
    }
}

impl<T> Step<T> {
    pub(super) fn continued(&self) -> Option<&Arc<CatalogEntry<T>>> {
        if let Origin::Continues(old) = &self.origin { Some(old) } else { None }
    }

    pub(super) fn replaced(&self) -> Option<&Arc<CatalogEntry<T>>> {
        if let Origin::Replaces(old) = &self.origin { Some(old) } else { None }
    }
}

impl<T> Cut<T> {
    /// Returns the event time from which the new plan needs its input, when its sources are at these `watermarks`.
    /// Returns `None` if it needs no past input.
    pub(super) fn needed_since(&self, watermarks: impl Iterator<Item = Time>) -> Option<Time> {
        Some(match self.cutover.history? {
            History::Recent(length) => watermarks.min().unwrap_or(NO_WATERMARK).saturating_sub(length),
            History::All => NO_WATERMARK,
        })
    }

    /// Returns the record of the old plan, whose results end at these offsets in their log and in a cluster's topic.
    pub(super) fn ended_revision(&self, end_offset: u64, topic_offset: i64) -> Result<Revision> {
        let columns = encode_columns(self.old.definition.columns())?;
        Ok(Revision { id: self.old.revision(), end_offset, columns, topic_offset })
    }

    /// Returns the refusal for a source that no longer has the rows that the new plan needs.
    pub(super) fn expired(&self, source: usize) -> Error {
        self.cannot_rebuild(&format!("{} no longer has all the rows that it needs", self.plan.sources()[source]))
    }

    /// Returns the refusal for a source whose results lack a column that the new plan needs.
    pub(super) fn unfit(&self, source: usize) -> Error {
        self.cannot_rebuild(&format!("earlier results of {} lack a column that it reads", self.plan.sources()[source]))
    }

    /// Returns whether the cut follows from an ALTER of a column's type, which has no `keep_state`.
    fn reads_widened_column(&self) -> bool {
        self.sources.iter().enumerate().any(|(index, source)| {
            let type_now =
                |name| Some(source.running.as_ref()?.definition.columns().field_with_name(name).ok()?.data_type());
            self.plan.read_columns(index).any(|read| type_now(read.name()).is_some_and(|now| now != read.data_type()))
        })
    }

    /// Returns the refusal for a replay that cannot be made, for the reason `why`.
    pub(super) fn cannot_rebuild(&self, why: &str) -> Error {
        let mut operators = self.cutover.rebuilt.clone();
        operators.dedup();
        let reason = match operators.join(" and ") {
            none if none.is_empty() => why.into(),
            operators if self.cutover.can_keep_state && !self.reads_widened_column() => format!(
                "its {operators} must be rebuilt, and {why}; ALTER … WITH (keep_state = true) AS keeps the state that \
                 the old SQL has made"
            ),
            operators => format!("its {operators} must be rebuilt, and {why}"),
        };
        cannot_alter(&self.old, &reason)
    }
}

pub(super) fn cannot_alter<T>(query: &CatalogEntry<T>, reason: &str) -> Error {
    Error::CannotAlter { query: query.name().into(), reason: reason.into() }
}

/// Returns the names of the streams and the queries whose logs `definition` reads.
pub(super) fn source_names(definition: &Definition) -> &[String] {
    match &definition.body {
        Body::Query(query) => query.sources(),
        Body::Sink(sink) => std::slice::from_ref(&sink.query),
        _ => &[],
    }
}
