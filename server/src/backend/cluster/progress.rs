//! How far the plans of queries have read their sources, according to a view.

use weir_engine::{END_OF_TIME, NO_WATERMARK, Time};

use super::{
    definitions::Entry,
    format::{SplitId, SplitState, Start, TaskId},
    view::View,
};

impl View {
    pub(super) fn has_ended(&self, query: &Entry) -> bool {
        self.log(query, query.id).is_some_and(|log| log.end.watermark == END_OF_TIME)
    }

    /// Returns the split through which `query` reads a partition of `source`: its own, or else the shared one.
    pub(super) fn split_read_by(&self, query: &Entry, source: &Entry, partition: usize) -> Option<&SplitState> {
        let (shared, slot) = source.split(partition);
        let own_slot = if source.query().is_some() { query.state.home } else { slot };
        let own = self.find_split((SplitId { reader: query.revision(), ..shared }, own_slot));
        own.or_else(|| self.find_split((shared, slot)))
    }

    /// Returns the watermark of `source` as far as `query` has read it, or would have.
    pub(super) fn watermark_read(&self, query: &Entry, source: &Entry) -> Time {
        let of_log = || self.log(source, source.id).map(|log| log.end.watermark);
        let of_partition = |partition| match self.split_read_by(query, source, partition) {
            Some(split) => split.watermark,
            None => of_log().filter(|_| source.query().is_some()).unwrap_or(NO_WATERMARK),
        };
        (0..source.partitions()).map(of_partition).min().unwrap_or(NO_WATERMARK)
    }

    /// Returns where `query` began to read a partition of its source with this index, which is a stream.
    pub(super) fn origin(&self, query: &Entry, source: usize, partition: usize) -> Start {
        let stream = &query.sources[source];
        let mut inherited = query.state.stored.origins.iter();
        let inherited = inherited.find(|origin| (origin.source, origin.partition as usize) == (stream.id, partition));
        let task = TaskId { query: query.revision(), fragment: source as u32, partition: partition as u32 };
        let of_task = || self.task((task, stream.split(partition).1))?.origin;
        inherited.map(|origin| origin.start).or_else(of_task).unwrap_or(stream.state.stored.starts[partition])
    }

    /// Returns how many offsets `split`, of the successor of `query`, is behind that query.
    pub(super) fn left_to_read(&self, query: &Entry, split: &SplitState) -> u64 {
        let source = self.definitions.get(split.id.source);
        let goal = source.and_then(|source| self.split_read_by(query, source, split.id.partition as usize));
        goal.map_or(0, |goal| (goal.offset - split.offset).max(0) as u64)
    }

    fn own_splits(&self, reader: &Entry) -> impl Iterator<Item = &SplitState> {
        let splits = self.statuses.iter().flat_map(|status| &status.splits);
        splits.filter(|split| split.id.reader == reader.revision())
    }

    /// Returns how many offsets the successor of `query` has yet to replay, if it has a successor.
    pub(super) fn left_to_replay(&self, query: &Entry) -> Option<u64> {
        let successor = self.definitions.successors.iter().find(|successor| successor.id == query.id)?;
        Some(self.own_splits(successor).map(|split| self.left_to_read(query, split)).sum())
    }

    /// Returns whether `successor` reads its streams together with its query, and is within `offsets` of it in results.
    /// If the query is paused, the successor must stand exactly where that does.
    pub(super) fn is_near(&self, successor: &Entry, offsets: u64) -> bool {
        let Some(query) = self.definitions.get(successor.id) else { return true };
        self.own_splits(successor).all(|split| {
            let left = self.left_to_read(query, split);
            let is_stream = self.definitions.get(split.id.source).is_some_and(|source| source.stream().is_some());
            if query.definition.amendments.is_paused { left == 0 } else { !is_stream && left <= offsets }
        })
    }
}
