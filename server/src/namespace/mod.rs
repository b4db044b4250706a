//! One set of names, with the streams and the queries that run under them.

mod change;
mod contents;
mod define;
mod recover;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use weir_engine::Catalog;

pub(crate) use self::{change::CONNECTOR_PATIENCE, contents::Contents, define::MAX_EARLIER_LOGS};
use crate::{
    error::{Error, Result},
    log::End,
    query::{Activity, Query, Resources},
    space::{Readable, split_channel},
    storage::Channel,
    stream::Stream,
};

const STUCK_TIME: Duration = Duration::from_secs(5);

pub(crate) struct Namespace {
    /// Held by a script until its last definition is in force.
    pub(crate) defining: Arc<tokio::sync::Mutex<()>>,
    pub(crate) resources: Resources,
    /// How much of its results a query keeps without a disk.
    result_log_bytes: u64,
    contents: Mutex<Arc<Contents>>,
}

impl Namespace {
    pub(crate) fn new(resources: Resources, result_log_bytes: u64) -> Self {
        let (defining, contents) = Default::default();
        Self { defining, resources, result_log_bytes, contents }
    }

    pub(crate) fn contents(&self) -> Arc<Contents> {
        Arc::clone(&self.contents.lock())
    }

    pub(crate) fn catalog(&self) -> Catalog {
        self.contents().catalog.clone()
    }

    /// Ends the definitions of a script. Only now do sources begin, so that each of its queries gets all their rows.
    pub(crate) fn set_catalog(&self, catalog: Catalog) {
        Arc::make_mut(&mut self.contents.lock()).catalog = catalog;
        let contents = self.contents();
        for (name, source) in contents.streams().filter_map(|stream| Some((stream.name(), stream.source.as_ref()?))) {
            source.set_has_query(contents.queries().any(|query| query.streams.iter().any(|read| read == name)));
        }
    }

    /// By name.
    pub(crate) fn streams(&self) -> Vec<Arc<Stream>> {
        let mut streams: Vec<_> = self.contents().streams().cloned().collect();
        streams.sort_by_key(|stream| stream.name().to_lowercase());
        streams
    }

    /// Each comes after those that it reads.
    pub(crate) fn queries(&self) -> Vec<Arc<Query>> {
        self.contents().queries().cloned().collect()
    }

    pub(crate) fn stream(&self, name: &str) -> Result<Arc<Stream>> {
        self.contents().stream(name).cloned()
    }

    pub(crate) fn query(&self, name: &str) -> Result<Arc<Query>> {
        self.contents().query(name).cloned()
    }

    /// If it `settles`, either wait ends early only if the disk fails, and what is stored can still be read.
    pub(crate) async fn readable(&self, name: &str, settles: bool) -> Result<Readable> {
        let (channel, name) = split_channel(name);
        if let (Ok(stream), Channel::Dropped) = (self.stream(name), channel) {
            if settles {
                let _ = stream.flush().await;
            }
            return Ok(Readable { log: Arc::clone(&stream.ledger.dropped), earlier: Vec::new() });
        }
        let query = self.query(name)?;
        if settles {
            self.settle(&query).await;
        }
        Ok(query.readable(channel))
    }

    /// Waits until `query` has given the results of every row that was acknowledged before, or until it cannot.
    pub(crate) async fn settle(&self, query: &Arc<Query>) {
        for stream in query.streams.iter().filter_map(|name| self.stream(name).ok()) {
            // What cannot be stored was not acknowledged.
            let _ = stream.flush().await;
        }
        let queries = self.queries();
        let mut needed = vec![query];
        for earlier in queries.iter().rev() {
            if needed.iter().any(|later| later.reads(earlier)) {
                needed.push(earlier);
            }
        }
        let catch_up = async {
            for query in needed.into_iter().rev() {
                query.catch_up().await;
            }
        };
        // A sink in trouble pushes back on all that is before it, for as long as that lasts.
        let is_stuck = |query: &Arc<Query>| query.sink.as_ref().is_some_and(|sink| sink.link.trouble().is_some());
        let give_up = async {
            tokio::time::sleep(STUCK_TIME).await;
            while !queries.iter().any(is_stuck) {
                tokio::time::sleep(STUCK_TIME).await;
            }
        };
        tokio::select! { () = catch_up => {}, () = give_up => {} }
    }

    /// The same, and until its sink has them too, or cannot.
    pub(crate) async fn drain(&self, query: &Arc<Query>) {
        self.settle(query).await;
        if let Some(sink) = &query.sink {
            sink.catch_up().await;
        }
    }

    /// Why it should be sent no rows now, if so.
    pub(crate) fn unreadiness(&self) -> Option<String> {
        let contents = self.contents();
        let stopping = contents.streams().any(|stream| stream.is_stopping()).then(|| Error::Stopping.to_string());
        let refusing = contents.ledgers().find_map(|ledger| ledger.failure()).map(|why| Error::Disk(why).to_string());
        let is_recovering =
            |query: &&Arc<Query>| query.results().end().is_none() && query.progress().activity == Activity::Recovering;
        let recovering = contents.queries().find(is_recovering);
        stopping.or(refusing).or(recovering.map(|query| format!("the query {} replays its log", query.name())))
    }

    /// Stops everything, and ends the calls that use it.
    pub(crate) fn close(&self) {
        let contents = std::mem::take(&mut *self.contents.lock());
        contents.ledgers().for_each(|ledger| ledger.close(|_| End::Dropped));
    }
}
