//! Agreement on the one schema id that a stream reads, if it has Avro from a registry and does not list its ids.
//!
//! Two ids can stand for the same types in another order, so no partition may choose for itself. A feed that finds a
//! message that fits defers its batch, and proposes that id in its slot's status. The stream's home chooses the first
//! proposal that it sees, and commits that in its own status. Feeds adopt only a committed choice, so a failover at any
//! step cannot lead to a second one.

use super::machine::{Input, Machine};
use crate::cluster::board::View;

/// Returns the proposals that the slot has yet to choose from, and the choices that its feeds have yet to adopt.
pub(super) fn news(machine: &Machine, view: &View) -> impl Iterator<Item = Input> {
    let all_feeds = view.statuses.iter().flat_map(|status| &status.feeds);
    let proposals = all_feeds.filter_map(|feed| {
        let proposed = feed.proposed_schema_id?;
        // Only a stream's home has its log.
        let log = machine.logs.get(feed.id.source)?;
        log.schema_id.is_none().then_some(Input::ProposedSchemaId(log.id, proposed))
    });
    let undecided = machine.feeds.values().filter(|feed| feed.stored.note.schema_id.is_none());
    let choices = undecided.filter_map(|feed| {
        let chosen = view.log(&feed.source, feed.stored.id.source)?.schema_id?;
        Some(Input::ChosenSchemaId(feed.stored.id, chosen))
    });
    proposals.chain(choices)
}
