//! The timeouts of streams. A slot works out the whole stream's watermark from the board, and raises its own partitions.
//!
//! It looks at the partitions first and asks the broker afterwards. So a row that was written before those that moved
//! the watermark shows as unread, and its partition is not passed.

use std::{collections::HashMap, time::Instant};

use weir_engine::{END_OF_TIME, NO_WATERMARK, StreamOptions, WatermarkGenerator};

use super::machine::{Input, Machine};
use crate::{
    cluster::{board::View, definitions::Member, report::show_watermarks},
    stream::Activity,
};

/// By the id of each stream that has a timeout, and a partition in the slot.
#[derive(Default)]
pub(super) struct Quiet(HashMap<u64, Watch>);

struct Watch {
    timeline: WatermarkGenerator,
    activity: Activity,
    /// Each partition at the last look, and when that was.
    seen: (Vec<Option<Standing>>, Instant),
    /// Their offsets at the look before.
    offsets: Vec<i64>,
}

#[derive(Clone, Copy)]
struct Standing {
    offset: i64,
    watermark: i64,
    is_held: bool,
}

impl Quiet {
    pub(super) fn timeouts(&mut self, machine: &Machine, view: &View) -> Vec<Input> {
        self.0.retain(|&id, _| machine.definitions.get(id).is_some());
        let mut inputs = Vec::new();
        for (&id, feed) in
            machine.feeds.iter().filter(|(id, feed)| id.reader == 0 && feed.stored.watermark != END_OF_TIME)
        {
            let stream = &feed.source;
            let Some(rules) = stream.rules().filter(|rules| rules.options().has_timeout()) else { continue };
            let watch =
                self.0.entry(id.source).or_insert_with(|| Watch::new(rules.watermark_generator(), stream, view));
            match view.surveys.get(&id.source).and_then(|survey| survey.findings().ends) {
                Some((ends, asked)) if asked >= watch.seen.1 => {
                    let advance =
                        machine.definitions.manifest.advances.get(&id.source).map(|advance| advance.watermark);
                    watch.timeline.advance(advance.filter(|&time| time != END_OF_TIME).unwrap_or(NO_WATERMARK));
                    watch.observe(rules.options(), &ends, asked);
                    watch.seen = look(stream, view);
                }
                Some(_) => {}
                // The time without a broker does not count as quiet.
                None => (0..stream.partitions())
                    .for_each(|partition| watch.activity.touch(partition, Instant::now().into())),
            }
            // Only FINISH ends a partition, once that has been read.
            let watermark = watch.timeline.watermark();
            if watermark > feed.stored.watermark && watermark != END_OF_TIME {
                inputs.push(Input::Quiet(id, watermark));
            }
        }
        inputs
    }
}

fn look(stream: &Member, view: &View) -> (Vec<Option<Standing>>, Instant) {
    let standing = |partition| {
        let feed = view.feed(stream, partition).filter(|feed| feed.watermark != END_OF_TIME)?;
        Some(Standing { offset: feed.offset, watermark: feed.watermark, is_held: feed.is_held() })
    };
    ((0..stream.partitions()).map(standing).collect(), Instant::now())
}

impl Watch {
    fn new(timeline: WatermarkGenerator, stream: &Member, view: &View) -> Self {
        let (count, seen) = (stream.partitions(), look(stream, view));
        Self { timeline, activity: Activity::new(count, seen.1.into()), seen, offsets: vec![-1; count] }
    }

    fn observe(&mut self, options: &StreamOptions, ends: &[i64], asked: Instant) {
        let mut has_moved = false;
        for (partition, ((standing, offset), &end)) in self.seen.0.iter().zip(&mut self.offsets).zip(ends).enumerate() {
            let is_busy =
                |now: Standing| std::mem::replace(offset, now.offset) != now.offset || now.offset < end || now.is_held;
            if standing.is_none_or(is_busy) {
                self.activity.touch(partition, asked.into());
                has_moved = true;
            }
        }
        // While all is quiet the other slots count the same time, which must not count twice.
        if has_moved {
            show_watermarks(
                &mut self.timeline,
                self.seen.0.iter().map(|standing| standing.map(|standing| standing.watermark)),
            );
        }
        self.activity.apply_timeouts(options, &mut self.timeline, asked.into());
    }
}
