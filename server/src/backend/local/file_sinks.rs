//! What a DDL transaction must do for file sinks, whose files hold no offset and have one header at most.

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use tokio::time::timeout;

use super::entry::{Entry, Instance};
use crate::{
    backend::{
        CONNECTOR_TIMEOUT,
        transition::{Step, Transition, cannot_alter},
    },
    connector::sink_of,
    error::Result,
};

/// Returns the file sinks that get other options, or are paused. Only the manifest says how far such a sink has written,
/// so it must be at rest for the commit. Otherwise it could resume in another file with results that the old one has.
pub(super) fn interrupted(transition: &Transition<Arc<Instance>>) -> Vec<Arc<Entry>> {
    let interrupted = |step: &Step<Arc<Instance>>| {
        let old = step.continued()?;
        let is_changed = step.definition.sink() != old.definition.sink()
            || (step.definition.is_paused_sink() && !old.definition.is_paused_sink());
        (is_changed && sink_of(old.definition.sink()).ok()??.is_local()).then(|| Arc::clone(old))
    };
    transition.steps.iter().filter_map(interrupted).collect()
}

/// Has each CSV sink that loses a column deliver all its results, as its next file has no place for their values. Its
/// query is held for the cut-over, and so emits no more.
pub(super) async fn deliver_lost_columns(transition: &Transition<Arc<Instance>>) -> Result<()> {
    for step in &transition.steps {
        let Some((old, delivery)) = step.continued().and_then(|old| Some((old, old.state.delivery()?))) else {
            continue;
        };
        let is_lost = |field: &&FieldRef| step.definition.columns().index_of(field.name()).is_err();
        let Some(lost) = old.definition.columns().fields().iter().find(is_lost) else { continue };
        if !sink_of(step.definition.sink())?.is_some_and(|sink| sink.has_fixed_columns()) {
            continue;
        }
        let _ = timeout(CONNECTOR_TIMEOUT, delivery.catch_up()).await;
        if delivery.undelivered() > 0 {
            let reason = format!(
                "the sink {} has yet to deliver results with the column {}, which its new file lacks; resume it or fix \
                 it first",
                old.name(),
                lost.name()
            );
            return Err(cannot_alter(old.sink_query(), &reason));
        }
    }
    Ok(())
}
