//! One set of names, with the streams and the queries that run under them.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use parking_lot::Mutex;
use weir_engine::{Body, Catalog, Change, Definition};

use crate::{
    error::{Error, Result},
    log::{End, Log, Reader, Start},
    query::{Parts, Query},
    stream::Stream,
    task::Task,
    workers::Workers,
};

/// The most logs of replaced definitions that a query keeps.
const MAX_EARLIER_LOGS: usize = 16;

pub(crate) struct Namespace {
    /// Held by a script until its last definition is in force.
    pub(crate) defining: Arc<tokio::sync::Mutex<()>>,
    /// Whether it has one client, whose subscribers may hold its queries back.
    pub(crate) is_private: bool,
    pub(crate) workers: Workers,
    retention_bytes: u64,
    contents: Mutex<Contents>,
}

/// Keys are names in lower case.
#[derive(Default)]
struct Contents {
    catalog: Catalog,
    streams: BTreeMap<String, (Arc<Stream>, Task)>,
    /// Each comes after those that it reads.
    queries: Vec<(Arc<Query>, Task)>,
    /// Where the offsets of each dropped query would have gone on.
    next_offsets: HashMap<String, u64>,
}

impl Namespace {
    pub(crate) fn new(workers: Workers, retention_bytes: u64, is_private: bool) -> Arc<Self> {
        Arc::new(Self { defining: Arc::default(), is_private, workers, retention_bytes, contents: Mutex::default() })
    }

    pub(crate) fn catalog(&self) -> Catalog {
        self.contents.lock().catalog.clone()
    }

    pub(crate) fn set_catalog(&self, catalog: Catalog) {
        self.contents.lock().catalog = catalog;
    }

    pub(crate) fn streams(&self) -> Vec<Arc<Stream>> {
        self.contents.lock().streams.values().map(|(stream, _)| Arc::clone(stream)).collect()
    }

    pub(crate) fn queries(&self) -> Vec<Arc<Query>> {
        self.contents.lock().queries.iter().map(|(query, _)| Arc::clone(query)).collect()
    }

    pub(crate) fn stream(&self, name: &str) -> Result<Arc<Stream>> {
        let contents = self.contents.lock();
        contents.stream(name).cloned().ok_or_else(|| contents.not_found(name, "stream"))
    }

    pub(crate) fn query(&self, name: &str) -> Result<Arc<Query>> {
        let contents = self.contents.lock();
        contents.query(name).cloned().ok_or_else(|| contents.not_found(name, "query"))
    }

    /// Waits until `query` has processed every row that was acknowledged before.
    pub(crate) async fn settle(&self, query: &Arc<Query>) {
        self.streams()
            .iter()
            .filter(|stream| query.streams.iter().any(|name| name == stream.name()))
            .for_each(|stream| stream.flush());
        let queries = self.queries();
        let mut needed = vec![query];
        for earlier in queries.iter().rev() {
            if needed.iter().any(|later| later.reads(earlier)) {
                needed.push(earlier);
            }
        }
        for query in needed.into_iter().rev() {
            query.catch_up().await;
        }
    }

    /// Makes `changes` in one step, and says what each did. Queries that it starts begin at the same row of a stream.
    pub(crate) fn apply(&self, changes: &[Change]) -> Result<Vec<String>> {
        let mut contents = self.contents.lock();
        let mut starts = Starts::default();
        let apply = |change: &Change| match change {
            Change::Nothing(reason) => Ok(reason.clone()),
            Change::Drop(definition) => {
                contents.stop(definition.name());
                Ok(format!("dropped {}", definition.title()))
            }
            Change::Create(definition) | Change::Replace(definition) => {
                match &definition.body {
                    Body::Stream(rules) => {
                        contents.stop(definition.name());
                        contents
                            .streams
                            .insert(key(definition.name()), Stream::start(Arc::clone(definition), Arc::clone(rules)));
                    }
                    Body::Query(plan) => self.start_query(&mut contents, &mut starts, definition, plan)?,
                    Body::Table => contents.stop(definition.name()),
                    Body::View(_) => {}
                }
                Ok(format!(
                    "{} {}",
                    if matches!(change, Change::Create(_)) { "created" } else { "replaced" },
                    definition.title()
                ))
            }
        };
        changes.iter().map(apply).collect()
    }

    fn start_query(
        &self,
        contents: &mut Contents,
        starts: &mut Starts,
        definition: &Arc<Definition>,
        plan: &weir_engine::Query,
    ) -> Result<()> {
        let pipeline = plan.start()?;
        let (mut readers, mut streams) = (Vec::new(), Vec::new());
        for source in plan.sources() {
            if let Some(stream) = contents.stream(source) {
                stream.flush();
                streams.push(source.clone());
                readers.push(starts.reader(&stream.log)?);
            } else {
                let query = contents.query(source).ok_or_else(|| contents.not_found(source, "query"))?;
                streams.extend(query.streams.iter().cloned());
                readers.push(starts.reader(&query.results)?);
            }
        }
        streams.sort();
        streams.dedup();

        let new_log = |first_offset| Log::new(Arc::clone(definition.columns()), first_offset, self.retention_bytes);
        let mut results = new_log(contents.next_offsets.remove(&key(definition.name())).unwrap_or(0));
        let mut earlier = Vec::new();
        if let Some(old) = contents.take_query(definition.name()) {
            old.results.close(|next_offset| {
                results = new_log(next_offset);
                End::Replaced(Arc::clone(&results))
            });
            earlier = [&old.earlier[..], &[Arc::clone(&old.results)]].concat();
            let is_too_much = |logs: &[Arc<Log>]| {
                logs.len() > MAX_EARLIER_LOGS
                    || logs.iter().map(|log| log.retained_bytes()).sum::<u64>() > self.retention_bytes
            };
            while earlier.len() > 1 && is_too_much(&earlier) {
                earlier.remove(0);
            }
        }
        // A query later in the script must get all of its results.
        starts.reader(&results)?;
        let parts = Parts { definition: Arc::clone(definition), pipeline, readers, results, earlier, streams };
        contents.queries.push(Query::start(parts, self.workers.clone()));
        Ok(())
    }

    /// Stops everything, and ends the calls that use it.
    pub(crate) fn close(&self) {
        let names: Vec<String> = self
            .queries()
            .iter()
            .map(|query| query.name().into())
            .chain(self.streams().iter().map(|stream| stream.name().into()))
            .collect();
        let mut contents = self.contents.lock();
        names.iter().for_each(|name| contents.stop(name));
    }
}

fn key(name: &str) -> String {
    name.to_lowercase()
}

impl Contents {
    fn stream(&self, name: &str) -> Option<&Arc<Stream>> {
        self.streams.get(&key(name)).map(|(stream, _)| stream)
    }

    fn query(&self, name: &str) -> Option<&Arc<Query>> {
        self.queries.iter().map(|(query, _)| query).find(|query| key(query.name()) == key(name))
    }

    fn not_found(&self, name: &str, kind: &str) -> Error {
        match self.catalog.get(name) {
            Ok(other) => Error::NotFound(format!("there is no {kind} named {name}, only the {}", other.title())),
            Err(error) => error.into(),
        }
    }

    /// Stops its task.
    fn take_query(&mut self, name: &str) -> Option<Arc<Query>> {
        let index = self.queries.iter().position(|(query, _)| key(query.name()) == key(name))?;
        Some(self.queries.remove(index).0)
    }

    fn stop(&mut self, name: &str) {
        if let Some((stream, _)) = self.streams.remove(&key(name)) {
            stream.log.close(|_| End::Dropped);
        }
        if let Some(query) = self.take_query(name) {
            query.results.close(|next_offset| {
                self.next_offsets.insert(key(name), next_offset);
                End::Dropped
            });
        }
    }
}

/// Pins each log where the first new query began to read it.
#[derive(Default)]
struct Starts(Vec<Reader>);

impl Starts {
    fn reader(&mut self, log: &Arc<Log>) -> Result<Reader> {
        match self.0.iter().find(|first| Arc::ptr_eq(first.log(), log)) {
            Some(first) => log.reader(Start::Offset(first.position().offset), true),
            None => {
                self.0.push(log.reader(Start::Latest, true)?);
                self.reader(log)
            }
        }
    }
}
