//! The idle timeouts of streams. A slot works out the whole stream's watermark from its view, and raises its own splits.
//!
//! The slot looks at the partitions first, and uses only ends that were asked for afterwards. So a row that was written
//! before those that moved the watermark shows as unread, and its partition is not passed.

use std::{
    collections::{BTreeMap, HashMap},
    mem,
    sync::Arc,
    time::Instant,
};

use weir_engine::{END_OF_TIME, NO_WATERMARK, Stream, Time, WatermarkGenerator};

use super::{Event, Now, split::Split};
use crate::{
    backend::cluster::{
        definitions::{Definitions, Entry},
        format::SplitId,
        poller::Ends,
        view::{View, set_watermarks},
    },
    runtime::{Heartbeat, IdleTracker},
};

/// The clock of each stream that has a timeout and a partition in the slot, by the stream's id.
#[derive(Default)]
pub(super) struct Idleness(HashMap<u64, StreamClock>);

struct StreamClock {
    watermarks: WatermarkGenerator,
    tracker: IdleTracker,
    heartbeat: Heartbeat,
    /// The watermark to which the slot raises its splits.
    published: Time,
    /// Each partition at the last look, unless it has not begun or has ended.
    seen: Vec<Option<PartitionProgress>>,
    seen_at: Instant,
    /// The offset of each partition at the look before.
    offsets: Vec<i64>,
}

#[derive(Clone, Copy)]
struct PartitionProgress {
    offset: i64,
    watermark: Time,
    is_held: bool,
}

impl Idleness {
    pub(super) fn timeouts(
        &mut self,
        definitions: &Definitions,
        splits: &BTreeMap<SplitId, Split>,
        view: &View,
        now: Now,
    ) -> Vec<Event> {
        self.0.retain(|&id, clock| definitions.get(id).is_some_and(|stream| stream.partitions() == clock.seen.len()));
        let mut events = Vec::new();
        for (&id, split) in splits.iter().filter(|(id, split)| id.is_shared() && split.state.watermark != END_OF_TIME) {
            let entry = &split.source;
            let Some(stream) = entry.stream().filter(|stream| stream.options().has_timeout()) else { continue };
            let clock = self.0.entry(entry.id).or_insert_with(|| StreamClock::new(stream, entry, view, now.instant));
            match view.ends(entry).filter(|_| !entry.is_paused() && !definitions.is_held(entry.id, now.wall)) {
                Some(ends) if ends.asked >= clock.seen_at => {
                    let advance = definitions.manifest.advances.get(&entry.id).map(|advance| advance.watermark);
                    clock.watermarks.advance(advance.filter(|&time| time != END_OF_TIME).unwrap_or(NO_WATERMARK));
                    clock.observe(stream, &ends);
                    clock.seen = look(entry, view);
                    clock.seen_at = now.instant;
                }
                Some(_) => {}
                // The time without a broker, or in a pause, does not count as idle.
                None => {
                    for partition in 0..entry.partitions() {
                        clock.tracker.touch(partition, now.instant);
                    }
                }
            }
            // Only FINISH ends a partition, once that has been read.
            let watermark = clock.watermarks.watermark();
            if watermark != END_OF_TIME
                && clock.heartbeat.beat(clock.published, watermark, awaited(entry, view), now.instant)
            {
                clock.published = watermark;
            }
            if clock.published > split.state.watermark {
                events.push(Event::Timeout(id, clock.published));
            }
        }
        events
    }
}

/// Returns the watermark at which each task that depends on `stream` next emits.
fn awaited(stream: &Entry, view: &View) -> impl Iterator<Item = Time> {
    let reads = |query: &&Arc<Entry>| query.upstream().iter().any(|source| source.id == stream.id);
    let tasks = view.definitions.queries().filter(reads).flat_map(|query| query.tasks());
    tasks.filter_map(|task| view.task(task)?.next_close)
}

fn look(stream: &Entry, view: &View) -> Vec<Option<PartitionProgress>> {
    let progress = |partition| {
        let split = view.split(stream, partition).filter(|split| split.watermark != END_OF_TIME)?;
        Some(PartitionProgress {
            offset: split.offset,
            watermark: split.watermark,
            is_held: !split.backfills.is_empty(),
        })
    };
    (0..stream.partitions()).map(progress).collect()
}

impl StreamClock {
    fn new(stream: &Stream, entry: &Entry, view: &View, now: Instant) -> Self {
        Self {
            watermarks: stream.watermark_generator(),
            tracker: IdleTracker::new(entry.partitions(), now),
            heartbeat: Heartbeat::new(now),
            published: NO_WATERMARK,
            seen: look(entry, view),
            seen_at: now,
            offsets: vec![-1; entry.partitions()],
        }
    }

    fn observe(&mut self, stream: &Stream, ends: &Ends) {
        let mut has_moved = false;
        for (partition, (seen, offset)) in self.seen.iter().zip(&mut self.offsets).enumerate() {
            let is_busy = |seen: PartitionProgress| {
                mem::replace(offset, seen.offset) != seen.offset
                    || seen.offset < ends.written[partition]
                    || seen.is_held
            };
            if seen.is_none_or(is_busy) {
                self.tracker.touch(partition, ends.asked);
                has_moved = true;
            }
        }
        // While all is idle the other slots count the same time, which must not count twice.
        if has_moved {
            self.heartbeat = Heartbeat::new(ends.asked);
            set_watermarks(&mut self.watermarks, self.seen.iter().map(|seen| seen.map(|seen| seen.watermark)));
        }
        self.tracker.apply_timeouts(stream.options(), &mut self.watermarks, ends.asked);
    }
}
