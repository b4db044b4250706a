//! How a slot's partitions keep in step with those of other slots: which may be read now, and when a new one may begin.

use weir_engine::{END_OF_TIME, NO_WATERMARK, Time};

use super::{Event, Now, Slot};
use crate::{
    backend::cluster::{definitions::Entry, format::SplitId, view::View},
    runtime::horizon,
};

/// What a slot wants of one of its splits that has more to read.
#[derive(Clone, Copy)]
pub(super) struct Demand {
    pub(super) split: SplitId,
    /// The offset before which to read, or `None` if the split must wait for now.
    pub(super) end: Option<i64>,
}

impl Slot {
    /// Returns the splits to read. A query's own split comes before the shared one, at whose offset it must stop.
    pub(super) fn demands(&mut self, view: &View, now: Now) -> Vec<Demand> {
        let mut demands = Vec::new();
        let is_congested = view.is_congested || self.is_backed_up();
        for id in Vec::from_iter(self.splits.keys().rev().copied()) {
            let goal = self.goal_of(id).filter(|&(watermark, _)| !id.is_shared() || watermark == END_OF_TIME);
            let paused_at = self.paused_predecessor(id).map(|paused| paused.state.offset);
            if self.has_paused_reader(id) || paused_at.is_some_and(|offset| self.splits[&id].state.offset >= offset) {
                continue;
            }
            let Some(split) = self.splits.get_mut(&id).filter(|split| split.is_open()) else { continue };
            let stream = &split.source;
            // The rows that producers sent before a PAUSE are still read, since they wait to be acknowledged.
            if id.is_shared()
                && stream.state.source.is_some()
                && (stream.is_paused() || !self.definitions.is_wanted(id.source))
            {
                continue;
            }
            let must_wait = is_congested
                || (id.is_shared() && self.definitions.is_held(id.source, now.wall))
                || split.lead.exceeds(self.max_lead_bytes, || horizon_of(id, stream, view));
            demands.push(Demand { split: id, end: (!must_wait).then_some(goal.map_or(i64::MAX, |(_, end)| end)) });
        }
        demands
    }

    /// Returns an event for each partition that was added to its stream, and can now begin in this slot.
    ///
    /// A new partition must begin at a watermark that no task has passed, or its rows would count as on time for windows
    /// that are closed. A task waits for the new partition from the manifest that adds it. Until then, the task has had
    /// only watermarks that the older partitions sent under earlier manifests. So the watermarks that those partitions
    /// commit under the new manifest are safe.
    pub(super) fn added_splits(&self, view: &View) -> Vec<Event> {
        let mut events = Vec::new();
        for stream in self.definitions.streams() {
            let starts = &stream.state.stored.starts;
            for (partition, start) in starts.iter().enumerate().filter(|(_, start)| start.added_in > 0) {
                let (id, slot) = stream.split(partition);
                if slot != self.index || self.splits.contains_key(&id) || !view.is_active(start.added_in) {
                    continue;
                }
                let older = (0..starts.len()).filter(|&older| starts[older].added_in < start.added_in);
                let watermarks: Option<Vec<Time>> =
                    older.map(|older| Some(view.split(stream, older)?.watermark)).collect();
                events.extend(watermarks.and_then(|all| all.into_iter().min()).map(|least| Event::AddSplit(id, least)));
            }
        }
        events
    }
}

/// Returns the horizon that the other partitions of `stream` set for the split `id`.
fn horizon_of(id: SplitId, stream: &Entry, view: &View) -> Time {
    // As on a single server, producers set their own pace, and only a source is held back.
    let ends = view.ends(stream).filter(|_| stream.state.source.is_some());
    let watermark_if_unread = |partition: usize| {
        let (shared, slot) = stream.split(partition);
        let Some(split) = view.find_split((SplitId { reader: id.reader, ..shared }, slot)) else {
            let has_unread = stream.state.stored.starts[partition].offset < ends.as_ref()?.committed[partition];
            return (id.is_shared() && has_unread).then_some(NO_WATERMARK);
        };
        // A query's own split exists only until it has caught up. A partition that fails must not stop the others.
        let has_unread = !id.is_shared() || split.offset < ends.as_ref()?.committed[partition];
        (has_unread && split.last_error.is_none()).then_some(split.watermark)
    };
    horizon(
        (0..stream.partitions())
            .filter(|&partition| partition != id.partition as usize)
            .filter_map(watermark_if_unread),
    )
}
