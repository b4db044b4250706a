//! What commands do about PAUSE, which could otherwise make them wait in silence.

use std::{convert::Infallible, time::Duration};

use weir_client::{Client, QueryInfo, StreamInfo};

use crate::{Failure, Result, sinks::Sink};

/// A command that ends sooner than this never asks whether its query is paused.
const FIRST_POLL: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_secs(10);

/// Fails if a command's own script has left anything paused. Nobody else can resume it in a private namespace.
pub(crate) fn refuse(streams: &[StreamInfo], queries: &[QueryInfo], sinks: &[Sink]) -> Result {
    let streams = streams.iter().filter(|stream| stream.paused).map(|stream| ("stream", &stream.name));
    let queries = queries.iter().filter(|query| query.paused).map(|query| ("query", &query.name));
    let sinks = sinks.iter().filter(|sink| sink.paused).map(|sink| ("sink", &sink.name));
    match streams.chain(queries).chain(sinks).next() {
        Some((kind, name)) => Err(Failure::Error(format!(
            "the SQL leaves the {kind} {name} paused, so its work could never end; remove the PAUSE"
        ))),
        None => Ok(()),
    }
}

/// Calls `tell` with a message each time that `query` is found to have been paused or resumed.
pub(crate) async fn watch(client: &Client, query: &str, tell: impl Fn(String)) -> Infallible {
    // The subscription itself reports outages and a dropped query, so errors are ignored here.
    let client = client.without_retry();
    let mut was_paused = false;
    tokio::time::sleep(FIRST_POLL).await;
    loop {
        let is_paused = client.query(query).await.map_or(was_paused, |info| info.paused);
        match (was_paused, is_paused) {
            (false, true) => tell(format!("{query} is paused; its results go on after RESUME QUERY {query}")),
            (true, false) => tell(format!("{query} was resumed")),
            _ => {}
        }
        was_paused = is_paused;
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
