//! Waiting until the board shows what a call needs. This is how a node hears of the others' work.

use std::{sync::Arc, time::Duration};

use rdkafka::Offset;
use tokio::time::timeout;

use super::{
    Cluster,
    board::{Board, View},
    definitions::Member,
    kafka::{Kafka, Place},
    stored::{FeedId, Status},
};
use crate::{
    error::{Error, Result},
    storage::{Channel, blocking},
};

/// Several times what a failover takes.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);

impl Cluster {
    pub(super) async fn ask<T: Send + 'static>(
        &self,
        ask: impl FnOnce(&Kafka) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let kafka = Arc::clone(&self.kafka);
        // Clients try again after this kind.
        blocking(move || ask(&kafka))
            .await
            .map_err(|error| if let Error::Connector(why) = error { Error::Cluster(why) } else { error })
    }

    /// The first view that `holds`. `what` is what the cluster did not do otherwise.
    pub(super) async fn until(&self, what: &str, mut holds: impl FnMut(&View) -> bool) -> Result<View> {
        let mut views = self.board.0.subscribe();
        let found =
            timeout(PATIENCE, async { views.wait_for(|view| holds(view)).await.map(|view| view.clone()) }).await;
        found.ok().and_then(Result::ok).ok_or_else(|| {
            let why = self.board.view().trouble.unwrap_or("SHOW NODES and the nodes' logs tell why".into());
            Error::Cluster(format!("the cluster did not {what} within {} s: {why}", PATIENCE.as_secs()))
        })
    }

    /// A view with all that any node had seen before this call.
    pub(super) async fn fresh(&self) -> Result<View> {
        self.board.view().trouble.map_or(Ok(()), |why| Err(Error::Cluster(why)))?;
        let ends = self.ask(|kafka| kafka.committed.bounds_of(&Board::places(kafka), Offset::End)).await?;
        let has_read = |view: &View| {
            view.positions.len() == ends.len() && view.positions.iter().zip(&ends).all(|(at, end)| at >= end)
        };
        let view = self.until("answer", |view| has_read(view) || view.trouble.is_some()).await?;
        view.trouble.clone().map_or(Ok(view), |why| Err(Error::Cluster(why)))
    }

    /// Waits until all that follows from the rows acknowledged so far has reached the logs of `members`.
    ///
    /// Each round waits for the slots to read all that was sent to them, which takes that one hop further.
    pub(super) async fn settle(&self, members: &[&Member]) -> Result<View> {
        let hops = |member: &&Member| -> usize {
            member
                .upstream()
                .iter()
                .map(|member| member.layout.as_ref().map_or(1, |layout| layout.fragments.len()))
                .sum()
        };
        let mut goals: Vec<(Place, usize, Option<FeedId>)> =
            (0..self.kafka.slots).map(|slot| (self.kafka.place("shuffle", slot), slot, None)).collect();
        for reader in members.iter().flat_map(|member| member.upstream()) {
            for source in reader.sources.iter().filter(|source| source.layout.is_some()) {
                let feed = FeedId { source: source.entry.id, partition: 0, reader: reader.entry.id };
                goals.push((source.log(Channel::Rows), reader.home, Some(feed)));
            }
        }
        let mut places: Vec<Place> = goals.iter().map(|(place, ..)| place.clone()).collect();
        places.sort();
        places.dedup();

        self.fresh().await?;
        // A query that begins with the retained rows reads them through feeds of its own, until it has caught up.
        let ids: Vec<u64> = members.iter().flat_map(|member| member.upstream()).map(|member| member.entry.id).collect();
        let is_catching_up = |view: &View| {
            let mut feeds = view.statuses.iter().flat_map(|status| &status.feeds).map(|feed| feed.id);
            feeds.any(|id| {
                ids.contains(&id.reader)
                    && view.definitions.get(id.source).is_some_and(|source| source.rules().is_some())
            })
        };
        let mut view = self.until("catch up", |view| !is_catching_up(view)).await?;
        for _ in 0..members.iter().map(hops).max().unwrap_or(0) {
            let asked = places.clone();
            let ends = self.ask(move |kafka| kafka.written.bounds_of(&asked, Offset::End)).await?;
            let has_read = |view: &View| {
                goals.iter().all(|(place, slot, feed)| {
                    places.binary_search(place).is_ok_and(|index| position(&view.statuses[*slot], *feed) >= ends[index])
                })
            };
            if has_read(&view) {
                break;
            }
            view = self.until("catch up", has_read).await?;
        }
        Ok(view)
    }
}

/// How far a slot has read its mail, or with a `feed`. One that has ended or is gone needs to read no more.
fn position(status: &Status, feed: Option<FeedId>) -> i64 {
    let Some(id) = feed else { return status.mail_offset };
    let feed = status.feeds.iter().find(|feed| feed.id == id && feed.watermark != weir_engine::END_OF_TIME);
    feed.map_or(i64::MAX, |feed| feed.offset)
}
