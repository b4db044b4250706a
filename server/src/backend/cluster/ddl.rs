//! A DDL transaction in a cluster: the changes become the next manifest, and are active once every slot has that.

use tokio::time::timeout;
use weir_engine::{Change, Definition, Deployment};

use super::{Cluster, draft::Outcome, pause::Pause, view::View, waits::TIMEOUT};
use crate::{
    backend::{CONNECTOR_TIMEOUT, Ddl, transition::Transition},
    connector::sink_of,
    error::{Error, Result},
};

impl Cluster {
    pub(super) async fn run_ddl(&self, ddl: Ddl<'_>) -> Result<Vec<String>> {
        for definition in ddl.changes.iter().flat_map(|change| change.made().into_iter().chain(change.altered())) {
            check_sink(definition)?;
        }
        let transition = Transition::new(&self.fresh_view().await?.definitions, ddl.changes);
        let has_cuts = transition.cuts(Deployment::Cluster).next().is_some();
        let alter = if has_cuts { Some(self.start_successors(ddl).await?) } else { None };
        let mut pause = Pause::default();
        let published = self.publish(ddl, alter, &mut pause).await;
        if let (Err(_), Some(id)) = (&published, alter) {
            self.remove_successors(|pending| pending.id == id).await;
        }
        // No row may move until every slot has the new plans, or a reader of their results could still have its old one.
        let activate = async {
            let outcome: Outcome = published?;
            Ok((
                self.wait_for("activate the stored definitions", |view| view.is_active(outcome.version)).await?,
                outcome,
            ))
        };
        let activated: Result<_> = activate.await;
        if activated.is_err() || alter.is_some() {
            self.resume(&pause).await;
        }
        let (view, Outcome { mut messages, retained_differently, .. }) = activated?;

        for entry in retained_differently {
            let is_subject = |change: &Change| change.subject().is_some_and(|subject| subject.name() == entry.name());
            if let Err(error) = self.kafka.set_retention(&entry.state.stored.topic, &entry.definition).await
                && let Some(index) = ddl.changes.iter().rposition(is_subject)
            {
                messages[index] += &format!("; its topic keeps its old retention: {error}");
            }
        }
        if let Err(error) = self.with_kafka(move |kafka| kafka.delete_unused_topics(&view.definitions.manifest)).await {
            tracing::warn!("unused topics stay until the next definition: {error}");
        }
        Ok(messages)
    }

    /// Waits until each row so far has reached the query that it belongs to, and publishes the changes. `alter` is the id
    /// of their successors, if they have any. Any pause that this needs is left in `pause`.
    async fn publish(&self, ddl: Ddl<'_>, alter: Option<u64>, pause: &mut Pause) -> Result<Outcome> {
        if let Some(id) = alter {
            ddl.unless_cancelled(self.catch_up_successors(id)).await?;
        }
        let mut affected = Transition::new(&self.fresh_view().await?.definitions, ddl.changes).affected();
        // The rows of a stream are acknowledged only once its slot has processed them, so only queries are waited for.
        let read: Vec<_> = affected.read.iter().filter(|entry| entry.query().is_some()).cloned().collect();
        self.catch_up(&read).await?;
        // A query that is stuck must still go.
        let limit = if affected.replaced.is_empty() { CONNECTOR_TIMEOUT } else { TIMEOUT };
        let _ = timeout(limit, self.catch_up(&[&affected.ending[..], &affected.pausing].concat())).await;

        // Another node may have replaced the same queries while this one waited for its pause.
        if !affected.replaced.is_empty() || alter.is_some() {
            (*pause, affected) = self.pause_and_drain(ddl.changes, alter.is_some()).await?;
        }
        let sinks = [&affected.ending[..], &affected.pausing].concat();
        let has_delivered = |view: &View| {
            sinks.iter().all(|sink| sink.definition.amendments.is_paused || view.undelivered(sink).unwrap_or(0) == 0)
        };
        let _ = timeout(CONNECTOR_TIMEOUT, self.wait_for("deliver", has_delivered)).await;
        if let Some(id) = alter {
            self.adopt_state(id, pause).await?;
        }
        self.update_manifest(|view| self.draft_ddl(view, ddl, pause, alter)).await
    }
}

fn check_sink(definition: &Definition) -> Result<()> {
    if sink_of(definition.sink())?.is_some_and(|sink| sink.is_local()) {
        let way_out = "write to Kafka, or use `weir subscribe --out`";
        return Err(Error::Connector(format!("the {}: a cluster has no file sinks; {way_out}", definition.title())));
    }
    Ok(())
}
