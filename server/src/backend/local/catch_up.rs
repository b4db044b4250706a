//! Waiting until a query has processed what was acknowledged before, and telling why it has not.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;

use super::{Local, entry::Entry};
use crate::backend::Phase;

/// A wait for a query looks this often whether it is in vain.
const STUCK_CHECK_PERIOD: Duration = Duration::from_secs(5);

impl Local {
    /// Waits until `entry` has processed every row that was acknowledged before. If it cannot, this returns why.
    pub(super) async fn catch_up(&self, entry: &Arc<Entry>) -> Option<String> {
        let upstream = entry.upstream();
        for stream in upstream.iter().filter_map(|entry| entry.state.stream()) {
            // What cannot be stored was not acknowledged.
            let _ = stream.flush().await;
        }
        let caught_up = async {
            for query in upstream.iter().filter_map(|entry| entry.state.query()) {
                query.catch_up().await;
            }
        };
        let stuck = async {
            loop {
                sleep(STUCK_CHECK_PERIOD).await;
                let cause = halt_in(&upstream)
                    .or_else(|| self.failing_sink_behind(&upstream))
                    .or_else(|| self.waiting_drop_in(&upstream));
                if let Some(cause) = cause {
                    return cause;
                }
            }
        };
        tokio::select! { () = caught_up => halt_in(&upstream), cause = stuck => Some(cause) }
    }

    /// Waits until `entry` has caught up and its sink has too, or until they cannot.
    pub(super) async fn drain(&self, entry: &Arc<Entry>) {
        self.catch_up(entry).await;
        if let Some(delivery) = entry.state.delivery() {
            delivery.catch_up().await;
        }
    }

    /// Describes the first of `entries` for which a DROP waits.
    fn waiting_drop_in(&self, entries: &[&Arc<Entry>]) -> Option<String> {
        let entry = entries.iter().find(|entry| self.ddl_lock.has_waiting_drop(entry.name()))?;
        Some(format!("the {} is about to be dropped", entry.definition.title()))
    }

    /// Describes a failing or paused sink whose back pressure has reached one of the queries among `entries`.
    fn failing_sink_behind(&self, entries: &[&Arc<Entry>]) -> Option<String> {
        let is_held = |entry: &&Arc<Entry>| {
            entries.iter().any(|awaited| awaited.id == entry.id)
                && entry.state.query().is_some_and(|query| !query.results().has_room())
        };
        self.snapshot().definitions.sinks().find_map(|owner| {
            let delivery = owner.state.delivery()?;
            let error = if delivery.is_paused() { "it is paused".into() } else { delivery.health.last_error()? };
            let held = owner.upstream().into_iter().find(is_held)?;
            let of = if owner.query().is_some() { "of " } else { "" };
            Some(format!("the query {} waits for the sink {of}{}: {error}", held.name(), owner.name()))
        })
    }
}

/// Describes the first query among `entries` that does not process its input now.
fn halt_in(entries: &[&Arc<Entry>]) -> Option<String> {
    entries.iter().filter_map(|entry| entry.state.query()).find_map(|query| {
        let name = query.name();
        match query.phase() {
            Phase::Faulted(fault) => Some(format!("the query {name} has stopped on a fault: {fault}")),
            Phase::Suspended(cause) => Some(format!("the query {name} is suspended: {cause}")),
            Phase::WaitingForDisk(cause) => Some(format!("the query {name} waits for the disk: {cause}")),
            Phase::Paused => Some(format!("the query {name} is paused")),
            Phase::Recovering | Phase::Running | Phase::Ended => None,
        }
    })
}
