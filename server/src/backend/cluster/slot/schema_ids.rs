//! Agreement on the one schema id that a stream reads, if it has Avro from a registry and does not list its ids.
//!
//! Two ids can stand for the same types in another order, so no partition may choose for itself. A split that finds a
//! message that fits defers its batch, and proposes that id in its slot's status. The stream's home chooses the first
//! proposal that it sees, and commits that in its own status. Splits adopt only a committed choice, so a failover at any
//! step cannot lead to a second one.

use super::{Event, Slot};
use crate::backend::cluster::view::View;

impl Slot {
    /// Returns the proposals that the slot has yet to choose from, and the choices that its splits have yet to adopt.
    pub(super) fn schema_id_events(&self, view: &View) -> impl Iterator<Item = Event> {
        let all_splits = view.statuses.iter().flat_map(|status| &status.splits);
        let proposals = all_splits.filter_map(|split| {
            let proposed = split.proposed_schema_id?;
            // Only a stream's home has its log.
            let log = self.logs.get(split.id.source)?;
            log.schema_id.is_none().then_some(Event::ProposedSchemaId(log.id, proposed))
        });
        let undecided = self.splits.iter().filter(|(_, split)| split.lacks_schema_id());
        let choices = undecided.filter_map(|(&id, split)| {
            let chosen = view.log(&split.source, id.source)?.schema_id?;
            Some(Event::ChosenSchemaId(id, chosen))
        });
        proposals.chain(choices)
    }
}
