//! What a change of definitions discards, and what a new query has missed, in words for the user.

use std::{collections::HashSet, time::Duration};

use tokio::time::timeout;
use weir_engine::{Body, Change, Definition};

use crate::{
    backend::{Backend, Freshness, Phase, QueryStatus, SinkStatus, StreamStatus},
    error::Result,
};

/// A query that is stuck must not hold up its own DROP, so its figures can be behind.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(1);

/// What the running definitions hold, just before some changes.
#[derive(Default)]
pub(super) struct Holdings {
    streams: Vec<StreamStatus>,
    queries: Vec<QueryStatus>,
}

impl Holdings {
    pub(super) async fn before(changes: &[Change], backend: &dyn Backend) -> Result<Self> {
        if changes.iter().all(|change| change.action().is_none()) {
            return Ok(Self::default());
        }
        let mut holdings = Self { streams: backend.streams(None).await?, queries: Vec::new() };
        let ends = |change: &Change| matches!(change, Change::Replace(_) | Change::Drop(_));
        if changes.iter().any(ends) {
            holdings.queries = match timeout(CATCH_UP_TIMEOUT, backend.queries(None, Freshness::CaughtUp)).await {
                Ok(queries) => queries?,
                Err(_) => backend.queries(None, Freshness::Current).await?,
            };
        }
        Ok(holdings)
    }

    fn stream(&self, name: &str) -> Option<&StreamStatus> {
        self.streams.iter().find(|stream| is_named(&stream.definition, name))
    }

    fn query(&self, name: &str) -> Option<&QueryStatus> {
        self.queries.iter().find(|query| is_named(&query.definition, name))
    }

    fn sink(&self, name: &str) -> Option<&SinkStatus> {
        self.queries.iter().flat_map(|query| &query.sinks).find(|sink| is_named(&sink.definition, name))
    }

    /// Lists what `change` discards, other than the results that wait for a sink.
    pub(super) fn discarded_by(&self, change: &Change) -> Vec<String> {
        let (Change::Replace(subject) | Change::Drop(subject)) = change else { return Vec::new() };
        let mut lost = Vec::new();
        if let Some(stream) = self.stream(subject.name()) {
            // A cluster leaves the events of a source in their topic.
            let uncounted = || (stream.source.is_none() && stream.accepted > 0).then(|| "its retained events".into());
            lost.extend(stream.retained.map_or_else(uncounted, |count| counted(count, "retained event")));
            let source = stream.source.as_ref().filter(|_| stream.accepted + stream.rejected > 0);
            lost.extend(source.map(|source| format!("its positions in the topic {}", source.connector.topic())));
        }
        if let Some(query) = self.query(subject.name()) {
            let has_lasting_state = query.definition.query().is_some_and(|plan| plan.has_lasting_state());
            if has_lasting_state && query.has_read && query.phase != Phase::Ended {
                lost.push("its state".into());
            } else if query.next_close.is_some() {
                lost.push("its open windows".into());
            }
            // Subscribers can still get the results of a query that was replaced.
            if matches!(change, Change::Drop(_)) {
                lost.extend(retained_results(query));
            }
        }
        lost
    }

    /// Lists what `change` puts out of the reach of SQL, although it may still be stored.
    pub(super) fn hidden_by(&self, change: &Change) -> Vec<String> {
        match change {
            Change::Replace(subject) => Vec::from_iter(self.query(subject.name()).and_then(retained_results)),
            Change::Alter(alteration) if self.stream(alteration.old.name()).is_some_and(|it| it.accepted > 0) => {
                let names = alteration.old.columns().fields().iter().map(|field| field.name());
                let dropped = names.filter(|name| alteration.new.columns().index_of(name).is_err());
                dropped.map(|name| format!("the values of its column {name}")).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Describes the results that `change` leaves without their sink, if there are any.
    pub(super) fn undelivered_by(&self, change: &Change) -> Option<String> {
        let (Change::Replace(subject) | Change::Drop(subject)) = change else { return None };
        counted(self.sink(subject.name())?.undelivered, "undelivered result")
    }

    /// Returns what the message of each of `changes` must add.
    pub(super) fn notes(&self, changes: &[Change]) -> Vec<Option<String>> {
        let mut fresh = HashSet::new();
        let note = |change: &Change| {
            let is_first = change.subject().is_some_and(|subject| !fresh.contains(&subject.name().to_lowercase()));
            let lost = if is_first { self.discarded_by(change).join(" and ") } else { String::new() };
            let mut parts = Vec::new();
            if !lost.is_empty() {
                parts.push(format!("that discarded {lost}, which ALTER would keep"));
            }
            parts.extend(change.made().and_then(|made| self.missed_by(made, &fresh)));
            if matches!(change, Change::Create(_) | Change::Replace(_) | Change::Drop(_)) {
                fresh.extend(change.subject().map(|subject| subject.name().to_lowercase()));
            }
            (!parts.is_empty()).then(|| parts.join("; "))
        };
        changes.iter().map(note).collect()
    }

    /// Says that a new query with state begins after some rows of a stream. The `fresh` streams have had none.
    fn missed_by(&self, new: &Definition, fresh: &HashSet<String>) -> Option<String> {
        let Body::Query(query) = &new.body else { return None };
        let from_earliest = query.options().starts_at_earliest;
        let sources = query.sources().iter().filter(|name| query.has_state() && !fresh.contains(&name.to_lowercase()));
        sources.filter_map(|name| self.stream(name)).find_map(|stream| {
            let name = stream.definition.name();
            let partial = "so its first windows can be partial";
            match (from_earliest, stream.accepted) {
                (_, 0) => None,
                (false, _) => Some(format!("it starts after the rows that {name} has had, {partial}")),
                (true, accepted) if stream.retained.is_some_and(|retained| retained < accepted) => {
                    Some(format!("older rows of {name} are not retained, {partial}"))
                }
                (true, _) => None,
            }
        })
    }
}

fn retained_results(query: &QueryStatus) -> Option<String> {
    counted(query.next_offset - query.earliest_offset, "retained result")
}

fn is_named(definition: &Definition, name: &str) -> bool {
    definition.name().to_lowercase() == name.to_lowercase()
}

/// Returns a text such as `3 rows`, unless `count` is 0.
pub(super) fn counted(count: u64, noun: &str) -> Option<String> {
    (count > 0).then(|| format!("{count} {noun}{}", if count == 1 { "" } else { "s" }))
}
