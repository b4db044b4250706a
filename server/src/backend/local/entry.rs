//! What a single server keeps for each definition: the stream or the query that runs for it.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use weir_engine::{Definition, Deployment};

use super::{Local, checkpoint, query::Query, stream::Stream};
use crate::{
    backend::snapshot::{CatalogEntry, CatalogSnapshot},
    base::TaskHandle,
    connector::{Delivery, DeliveryParts},
    error::{Error, Result},
    log::{LogVersions, LogWriter},
    storage::{
        Channel,
        format::{self, EndOffsets, Manifest, SinkOffset, TimeIndex},
    },
};

/// The entries of a definition before and after an ALTER share one instance.
pub(super) type Entry = CatalogEntry<Arc<Instance>>;

pub(super) struct Snapshot {
    pub(super) definitions: CatalogSnapshot<Arc<Instance>>,
    /// Where the offsets of each dropped definition would have gone on, by its title in lower case.
    pub(super) next_offsets: BTreeMap<String, EndOffsets>,
}

/// A definition as it runs. Its tasks stop when it is dropped.
#[derive(Default)]
pub(super) struct Instance {
    kind: Kind,
    tasks: Mutex<Vec<TaskHandle>>,
    /// The sink that the definition is, or that it has among its options.
    sink: Mutex<Option<RunningSink>>,
    /// The index of a stream's or a query's log.
    pub(super) times: Mutex<TimeIndex>,
}

pub(super) struct RunningSink {
    pub(super) delivery: Arc<Delivery>,
    _task: TaskHandle,
}

#[derive(Default)]
enum Kind {
    Stream(Arc<Stream>),
    Query(Arc<Query>),
    /// A definition that no longer plans keeps all that it has stored, for a Weir that can plan it. Its logs, oldest first,
    /// are open only for savepoints, and so that a replacement can go on from their offsets.
    Unplannable(Box<format::Definition>, Vec<Arc<LogWriter>>),
    /// A view or a static table runs only as a part of the queries that read it, and a sink has no log.
    #[default]
    Passive,
}

impl Snapshot {
    pub(super) fn empty() -> Self {
        Self { definitions: CatalogSnapshot::new(Deployment::SingleServer, 0), next_offsets: BTreeMap::new() }
    }

    pub(super) fn stream(&self, name: &str) -> Result<Arc<Stream>> {
        let stream = self.definitions.stream(name)?.state.stream();
        stream.cloned().ok_or_else(|| Error::Panicked(format!("the stream {name} does not run")))
    }

    pub(super) fn streams(&self) -> impl Iterator<Item = &Arc<Stream>> {
        self.definitions.entries().iter().filter_map(|entry| entry.state.stream())
    }

    pub(super) fn queries(&self) -> impl Iterator<Item = &Arc<Query>> {
        self.definitions.entries().iter().filter_map(|entry| entry.state.query())
    }

    /// Brings the offsets of the sinks and the indexes of the logs in `manifest` up to date.
    pub(super) fn record_progress(&self, manifest: &mut Manifest) {
        for entry in self.definitions.sinks() {
            if let Some(delivery) = entry.state.delivery() {
                checkpoint::record_sink_offset(manifest, entry.id, delivery.offset());
            }
        }
        let indexes = self.definitions.entries().iter().map(|entry| (entry.id, entry.state.times.lock().clone()));
        manifest.time_indexes = indexes.filter(|(_, index)| !index.marks.is_empty()).collect();
    }

    /// Adds a mark to the index of each log that has event times, and that a query reads or could read.
    pub(super) fn index_times(&self) {
        let entries = self.definitions.entries().iter().filter(|entry| !entry.definition.time_columns().is_empty());
        for entry in entries.filter(|entry| entry.stream().is_some() || self.definitions.has_reader(entry.id)) {
            let Some(writer) = entry.state.writer() else { continue };
            // No result has a time after those of its streams. The offset is read first, so the time covers its rows.
            let offset = writer.logs.rows.head().offset;
            let streams = entry.upstream().into_iter().filter_map(|upstream| upstream.state.stream());
            if let Some(latest) = streams.map(|stream| stream.latest_time()).max() {
                entry.state.times.lock().record(offset, latest);
            }
        }
    }

    /// Returns all log writers, with those of replaced definitions. Each comes after those that its query reads.
    pub(super) fn writers(&self) -> impl Iterator<Item = &Arc<LogWriter>> {
        let instances = || self.definitions.entries().iter().map(|entry| &entry.state);
        instances().flat_map(|it| it.previous_versions()).chain(instances().filter_map(|it| it.writer()))
    }
}

impl Instance {
    pub(super) fn of_stream(stream: Arc<Stream>, tasks: Vec<TaskHandle>) -> Self {
        Self { kind: Kind::Stream(stream), tasks: tasks.into(), ..Self::default() }
    }

    pub(super) fn of_query(query: Arc<Query>, tasks: Vec<TaskHandle>) -> Self {
        Self { kind: Kind::Query(query), tasks: tasks.into(), ..Self::default() }
    }

    pub(super) fn stream(&self) -> Option<&Arc<Stream>> {
        if let Kind::Stream(stream) = &self.kind { Some(stream) } else { None }
    }

    pub(super) fn query(&self) -> Option<&Arc<Query>> {
        if let Kind::Query(query) = &self.kind { Some(query) } else { None }
    }

    pub(super) fn writer(&self) -> Option<&Arc<LogWriter>> {
        match &self.kind {
            Kind::Stream(stream) => Some(&stream.writer),
            Kind::Query(query) => Some(&query.writer),
            Kind::Unplannable(_, versions) => versions.last(),
            Kind::Passive => None,
        }
    }

    pub(super) fn of_unplannable(stored: format::Definition, versions: Vec<Arc<LogWriter>>) -> Self {
        Self { kind: Kind::Unplannable(stored.into(), versions), ..Self::default() }
    }

    /// Returns how a definition that no longer plans was stored.
    pub(super) fn unplannable(&self) -> Option<&format::Definition> {
        if let Kind::Unplannable(stored, _) = &self.kind { Some(stored) } else { None }
    }

    pub(super) fn versions(&self, channel: Channel) -> Option<LogVersions> {
        let log = |writer: &Arc<LogWriter>| Arc::clone(writer.logs.get(channel));
        Some(LogVersions { current: log(self.writer()?), previous: self.previous_versions().iter().map(log).collect() })
    }

    pub(super) fn previous_versions(&self) -> &[Arc<LogWriter>] {
        match &self.kind {
            Kind::Query(query) => &query.previous_versions,
            Kind::Unplannable(_, versions) => &versions[..versions.len().saturating_sub(1)],
            Kind::Stream(_) | Kind::Passive => &[],
        }
    }

    /// Returns the offset of the first row that the stream or the query has written.
    pub(super) fn first_offset(&self) -> u64 {
        match &self.kind {
            Kind::Stream(stream) => stream.first_offset,
            Kind::Query(query) => query.first_offset,
            Kind::Unplannable(..) | Kind::Passive => 0,
        }
    }

    pub(super) fn delivery(&self) -> Option<Arc<Delivery>> {
        self.sink.lock().as_ref().map(|sink| Arc::clone(&sink.delivery))
    }

    pub(super) fn set_sink(&self, sink: RunningSink) {
        *self.sink.lock() = Some(sink);
    }

    /// Has the sink go on by `definition`, or stops it if that has none.
    pub(super) fn follow_sink(&self, definition: &Definition) {
        let mut sink = self.sink.lock();
        sink.take_if(|_| definition.sink().is_none());
        if let Some(sink) = &*sink {
            sink.delivery.follow(definition);
        }
    }

    /// Brings the sink to rest, until it is told to [follow](Self::follow_sink) a definition.
    pub(super) async fn stop_sink(&self) {
        if let Some(delivery) = self.delivery() {
            delivery.stop().await;
        }
    }

    /// Waits until the log has all that follows from the input so far, or until it cannot.
    pub(super) async fn flush_or_catch_up(&self) {
        match &self.kind {
            // What cannot be stored was not acknowledged.
            Kind::Stream(stream) => _ = stream.flush().await,
            Kind::Query(query) => query.catch_up().await,
            Kind::Unplannable(..) | Kind::Passive => {}
        }
    }

    /// Waits until what was under way when the definition was paused has come out.
    pub(super) async fn settled(&self) {
        match &self.kind {
            Kind::Stream(stream) => _ = stream.flush().await,
            Kind::Query(query) => query.settled().await,
            _ if let Some(delivery) = self.delivery() => delivery.settled().await,
            _ => {}
        }
    }

    /// Stops the tasks now, though a call may still hold an older snapshot.
    pub(super) fn stop(&self) {
        self.tasks.lock().clear();
        self.sink.lock().take();
    }
}

impl RunningSink {
    /// Starts the sink of `entry`. Without a `stored` offset, it begins with its query's first result.
    pub(super) fn start(entry: &Arc<Entry>, stored: Option<SinkOffset>, local: &Local) -> Result<Self> {
        let owner = entry.sink_query();
        let query = owner.state.query().ok_or_else(|| Error::Panicked("a sink has no query".into()))?;
        let (delivery, _task) = Delivery::start(DeliveryParts {
            id: entry.id,
            definition: &entry.definition,
            results: Arc::clone(query.results()),
            first_offset: query.first_offset,
            stored: stored.unwrap_or(SinkOffset { offset: query.first_offset, ..SinkOffset::default() }),
            offered: query.results().head().offset,
            meters: Arc::clone(&owner.meters),
            resources: local.resources.clone(),
            offsets: local.storage.clone().map(|storage| checkpoint::offset_store(storage, entry.id)),
            dead_letters: query.dead_letter_store(),
        })?;
        Ok(Self { delivery, _task })
    }
}
