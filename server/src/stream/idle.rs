//! `idle_timeout` and `partition_idle_timeout`: the two places where the clock moves event time.

use std::time::Duration;

use tokio::time::Instant;
use weir_engine::{NO_WATERMARK, StreamOptions, Timeline};

/// How often to look, or `None` if the stream has neither option.
pub(super) fn check_period(options: &StreamOptions) -> Option<Duration> {
    let shortest = options.idle_timeout.into_iter().chain(options.partition_idle_timeout).min()?;
    Some((shortest / 4).clamp(Duration::from_millis(5), Duration::from_millis(100)))
}

/// When each partition last had something to read.
pub(super) struct Activity {
    partitions: Vec<Partition>,
    /// The part of the present quiet that the watermark has advanced by.
    credited: Duration,
}

#[derive(Clone)]
struct Partition {
    /// Batches that wait to be decoded or for room. A producer that is pushed back on is not quiet.
    waiting: usize,
    last: Instant,
}

impl Activity {
    pub(super) fn new(partitions: usize, now: Instant) -> Self {
        Self { partitions: vec![Partition { waiting: 0, last: now }; partitions], credited: Duration::ZERO }
    }

    pub(super) fn begin(&mut self, partition: usize) {
        self.partitions[partition].waiting += 1;
        self.credited = Duration::ZERO;
    }

    pub(super) fn end(&mut self, partition: usize, now: Instant) {
        self.partitions[partition].waiting -= 1;
        self.partitions[partition].last = now;
    }

    pub(super) fn apply_timeouts(&mut self, options: &StreamOptions, timeline: &mut Timeline, now: Instant) {
        let mut stream_quiet = Duration::MAX;
        for (index, partition) in self.partitions.iter_mut().enumerate() {
            if partition.waiting > 0 || timeline.is_held(index) {
                (partition.last, self.credited) = (now, Duration::ZERO);
            }
            let quiet = now - partition.last;
            stream_quiet = stream_quiet.min(quiet);
            if options.partition_idle_timeout.is_some_and(|timeout| quiet >= timeout) {
                timeline.set_idle(index);
            }
        }
        if options.idle_timeout.is_some_and(|timeout| stream_quiet >= timeout) && timeline.watermark() != NO_WATERMARK {
            let elapsed = stream_quiet.saturating_sub(std::mem::replace(&mut self.credited, stream_quiet));
            timeline.advance(timeline.watermark().saturating_add(elapsed.as_micros() as i64));
        }
    }
}
