//! The waits around a change of definitions, which decide what rows belong to which.

use std::{collections::BTreeSet, time::Duration};

use futures::future::join_all;
use tokio::time::timeout;
use weir_engine::{Body, Change};

use super::Namespace;
use crate::error::{Error, Result};

/// How long a definition waits for a connector: for one that it ends to deliver, and for a new one to be tried.
pub(crate) const CONNECTOR_PATIENCE: Duration = Duration::from_secs(5);
const RETRY_PERIOD: Duration = Duration::from_secs(1);

impl Namespace {
    /// Once a script `has_defined` something the rest must follow, so it waits for a disk that refuses them.
    pub(crate) async fn define(&self, changes: &[Change], later: &[&Change], has_defined: bool) -> Result<Vec<String>> {
        // A row that came between the last of a query and the first of its replacement would belong to neither.
        let replaced = changes.iter().filter_map(|change| match change {
            Change::Replace(definition) => self.query(definition.name()).ok(),
            _ => None,
        });
        let read: BTreeSet<String> = replaced.flat_map(|query| query.streams.clone()).collect();
        let streams: Vec<_> = read.iter().filter_map(|name| self.stream(name).ok()).collect();
        let pauses = join_all(streams.iter().map(|stream| stream.pause())).await;
        // Rows from before a definition belong to the query that it replaces, and not to one that it starts.
        for change in changes {
            if let Some(definition) = change.made()
                && let Body::Query(plan) = &definition.body
            {
                for stream in plan.sources().iter().filter_map(|name| self.stream(name).ok()) {
                    let _ = stream.flush().await;
                }
                let names = plan.sources().iter().map(String::as_str).chain([definition.name()]);
                for query in names.filter_map(|name| self.query(name).ok()) {
                    self.settle(&query).await;
                }
            }
        }
        let ending = changes.iter().filter_map(|change| match change {
            Change::Drop(definition) | Change::Replace(definition) => self.query(definition.name()).ok(),
            _ => None,
        });
        let ending: Vec<_> = ending.filter(|query| query.sink.is_some()).collect();
        let _ = timeout(CONNECTOR_PATIENCE, join_all(ending.iter().map(|query| self.drain(query)))).await;
        let messages = loop {
            match self.apply(changes, later).await {
                Err(Error::Disk(_)) if has_defined => tokio::time::sleep(RETRY_PERIOD).await,
                outcome => break outcome?,
            }
        };
        drop(pauses);
        Ok(join_all(changes.iter().zip(messages).map(|(change, message)| self.with_trouble(change, message))).await)
    }

    /// Adds why a new connector does not work yet. A source that works has found where it starts.
    async fn with_trouble(&self, change: &Change, message: String) -> String {
        let Some(definition) = change.made() else { return message };
        let (stream, query) = (self.stream(definition.name()), self.query(definition.name()));
        let source = stream.as_ref().ok().and_then(|stream| Some(&stream.source.as_ref()?.link));
        let Some(link) = source.or(query.as_ref().ok().and_then(|query| Some(&query.sink.as_ref()?.link))) else {
            return message;
        };
        let _ = timeout(CONNECTOR_PATIENCE, link.started()).await;
        link.trouble().map_or(message.clone(), |trouble| format!("{message}, which keeps trying: {trouble}"))
    }
}
