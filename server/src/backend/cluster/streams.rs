//! The changes of a running stream that go through the manifest: ADVANCE, FINISH, and partitions that its source gains.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use weir_engine::{END_OF_TIME, Time};

use super::{
    Cluster,
    definitions::Entry,
    format::{Advance, Manifest, Pending, Start},
    view::View,
};
use crate::{
    base::{TaskHandle, blocking, now},
    connector::{Bound, Connection, Resumption},
    error::{Error, Result},
};

const PARTITION_CHECK_PERIOD: Duration = Duration::from_secs(1);

impl Cluster {
    /// Raises the watermark of each partition of a stream. FINISH does so only once they have been read to their ends.
    pub(super) async fn advance_stream(&self, name: &str, watermark: Time) -> Result<()> {
        if watermark == END_OF_TIME {
            self.add_partitions(self.fresh_view().await?.definitions.stream(name)?.id).await?;
        }
        let stream = self.update_manifest(|view| self.draft_advance(view, name, watermark)).await?;
        let has_reached = |view: &View| {
            let reached = view.splits(&stream).filter(|split| split.watermark >= watermark);
            reached.count() == stream.partitions() || view.is_gone(&stream)
        };
        // A long backlog is no failure, for as long as it shrinks.
        let read = |view: &View| view.splits(&stream).map(|split| split.offset).sum::<i64>();
        let mut view = self.cache.view();
        while !has_reached(&view) {
            let before = read(&view);
            view = self.wait_for("move the stream", |view| has_reached(view) || read(view) != before).await?;
        }
        Ok(())
    }

    async fn draft_advance(&self, view: View, name: &str, watermark: Time) -> Result<(Option<Manifest>, Arc<Entry>)> {
        let stream = Arc::clone(view.definitions.stream(name)?);
        let mut draft = view.definitions.manifest.next();
        match draft.advances.get(&stream.id).map(|advance| advance.watermark) {
            _ if stream.is_paused() => return Err(Error::Paused(stream.name().into())),
            Some(END_OF_TIME) if watermark != END_OF_TIME => return Err(Error::Finished(stream.name().into())),
            Some(reached) if reached >= watermark => return Ok((None, stream)),
            _ => {}
        }
        let count = stream.partitions();
        // As on a single server, ADVANCE does not wait for the rows that Kafka has.
        let mut ends = vec![0; count];
        if watermark == END_OF_TIME {
            // An added partition begins at the others' watermark, so it must have begun before they end.
            let have_begun = |view: &View| view.splits(&stream).count() == count || view.is_gone(&stream);
            self.wait_for("begin to read the stream", have_begun).await?;
            ends = self.with_connection(&stream, move |connection| connection.offsets(count, Bound::Committed)).await?;
        }
        draft.advances.insert(stream.id, Advance { watermark, ends });
        Ok((Some(draft), stream))
    }

    /// Adds the partitions that the pollers find, and removes the successors of an ALTER whose node has died. Every node
    /// does this, and the first to publish the change wins.
    pub(super) fn watch_manifest(self: &Arc<Self>) -> TaskHandle {
        async fn watch(cluster: Weak<Cluster>) -> Result<()> {
            loop {
                tokio::time::sleep(PARTITION_CHECK_PERIOD).await;
                let Some(cluster) = cluster.upgrade() else { return Ok(()) };
                let view = cluster.cache.view();
                let is_abandoned = |pending: &Pending| pending.until <= now();
                if view.definitions.manifest.pending.as_ref().is_some_and(is_abandoned) {
                    cluster.remove_successors(is_abandoned).await;
                }
                for stream in view.definitions.streams().collect::<Vec<_>>() {
                    if view.ends(stream).is_some_and(|ends| ends.committed.len() > stream.partitions())
                        && can_grow(&view, stream)
                        && let Err(error) = cluster.add_partitions(stream.id).await
                    {
                        tracing::warn!(stream = stream.name(), "cannot add the new partitions yet: {error}");
                    }
                }
            }
        }
        let on_error = async |error| tracing::error!("new partitions are no longer added: {error}");
        TaskHandle::spawn(tracing::Span::none(), watch(Arc::downgrade(self)), on_error)
    }

    /// Gives the stream `id` all the partitions that its source has now. Each new one is read whole.
    async fn add_partitions(&self, id: u64) -> Result<()> {
        self.update_manifest(|view| async move {
            let Some(stream) = view.definitions.get(id).filter(|stream| can_grow(&view, stream)) else {
                return Ok((None, ()));
            };
            let topic = stream.rows_topic().to_owned();
            let known: Vec<i64> = stream.state.stored.starts.iter().map(|start| start.offset).collect();
            let find = move |connection: &mut dyn Connection| Resumption::find(connection, &topic, &known, false);
            let added = self.with_connection(stream, find).await?.offsets.split_off(stream.partitions());
            let mut draft = view.definitions.manifest.next();
            let added_in = draft.version;
            if let Some(entry) = draft.entries.iter_mut().find(|entry| entry.id == id) {
                entry.starts.extend(added.iter().map(|&offset| Start { offset, after: None, added_in }));
            }
            Ok(((!added.is_empty()).then_some(draft), ()))
        })
        .await
    }

    pub(super) async fn with_connection<T: Send + 'static>(
        &self,
        stream: &Arc<Entry>,
        call: impl FnOnce(&mut dyn Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let stream = Arc::clone(stream);
        let kafka = Arc::clone(&self.kafka);
        let resources = self.resources.clone();
        blocking(move || call(&mut *kafka.connect(&stream, &resources)?)).await
    }
}

fn can_grow(view: &View, stream: &Entry) -> bool {
    stream.state.source.is_some()
        && !stream.is_paused()
        && !view.definitions.is_finishing(stream.id)
        && !view.splits(stream).any(|split| split.is_rewound)
}
