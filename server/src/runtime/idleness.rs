//! `idle_timeout` and `partition_idle_timeout`: the two places where the clock moves event time.

use std::time::{Duration, Instant};

use weir_engine::{NO_WATERMARK, StreamOptions, WatermarkGenerator};

/// Tracks when each partition last had something to read.
pub(crate) struct IdleTracker {
    partitions: Vec<Partition>,
    /// How much of the current idle time has already been added to the watermark.
    credited: Duration,
}

#[derive(Clone)]
struct Partition {
    /// The number of batches that wait to be decoded or for room. A producer under backpressure is not idle.
    waiting: usize,
    last: Instant,
}

impl IdleTracker {
    /// Returns how often to apply the timeouts, or `None` if the stream has neither option.
    pub(crate) fn check_period(options: &StreamOptions) -> Option<Duration> {
        let shortest = options.idle_timeout.into_iter().chain(options.partition_idle_timeout).min()?;
        Some((shortest / 4).clamp(Duration::from_millis(5), Duration::from_millis(100)))
    }

    pub(crate) fn new(partitions: usize, now: Instant) -> Self {
        Self { partitions: vec![Partition { waiting: 0, last: now }; partitions], credited: Duration::ZERO }
    }

    pub(crate) fn grow(&mut self, partitions: usize, now: Instant) {
        self.partitions.resize(partitions.max(self.partitions.len()), Partition { waiting: 0, last: now });
    }

    /// Records that `partition` had something to read at `now`.
    pub(crate) fn touch(&mut self, partition: usize, now: Instant) {
        let last = &mut self.partitions[partition].last;
        *last = now.max(*last);
        self.credited = Duration::ZERO;
    }

    pub(crate) fn begin(&mut self, partition: usize) {
        self.partitions[partition].waiting += 1;
        self.credited = Duration::ZERO;
    }

    pub(crate) fn end(&mut self, partition: usize, now: Instant) {
        self.partitions[partition].waiting -= 1;
        self.partitions[partition].last = now;
    }

    pub(crate) fn apply_timeouts(
        &mut self,
        options: &StreamOptions,
        watermarks: &mut WatermarkGenerator,
        now: Instant,
    ) {
        let mut stream_idle = Duration::MAX;
        for (index, partition) in self.partitions.iter_mut().enumerate() {
            if partition.waiting > 0 || watermarks.is_held(index) {
                partition.last = now;
                self.credited = Duration::ZERO;
            }
            let idle = now - partition.last;
            stream_idle = stream_idle.min(idle);
            if options.partition_idle_timeout.is_some_and(|timeout| idle >= timeout) {
                watermarks.set_idle(index);
            }
        }
        if options.idle_timeout.is_some_and(|timeout| stream_idle >= timeout) && watermarks.watermark() != NO_WATERMARK
        {
            let elapsed = stream_idle.saturating_sub(std::mem::replace(&mut self.credited, stream_idle));
            watermarks.advance(watermarks.watermark().saturating_add(elapsed.as_micros() as i64));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, RecordBatch, TimestampMicrosecondArray};
    use weir_engine::{Body, Catalog, Script};

    use super::*;

    /// A stream of two partitions. All times are in seconds.
    struct Clocked {
        options: StreamOptions,
        watermarks: WatermarkGenerator,
        tracker: IdleTracker,
        now: Instant,
    }

    impl Clocked {
        fn new(option: &str) -> Self {
            let sql = format!(
                "CREATE STREAM e (ts TIMESTAMP, WATERMARK FOR ts AS ts) WITH (partitions = 2, {option} = '10 seconds')"
            );
            let (catalog, _) =
                Catalog::default().plan(&[Script { name: "", sql: &sql }], &[], &mut |_| unreachable!()).unwrap();
            let Body::Stream(stream) = &catalog.get("e").unwrap().body else { panic!() };
            let now = Instant::now();
            Self {
                options: stream.options().clone(),
                watermarks: stream.watermark_generator(),
                tracker: IdleTracker::new(2, now),
                now,
            }
        }

        fn row(&mut self, partition: usize, time: i64) {
            let times: ArrayRef = Arc::new(TimestampMicrosecondArray::from(vec![time * 1_000_000]));
            self.tracker.begin(partition);
            self.watermarks.stamp(partition, &RecordBatch::try_from_iter([("ts", times)]).unwrap()).unwrap();
            self.tracker.end(partition, self.now);
        }

        /// Lets time pass, and returns the watermark afterwards.
        fn wait(&mut self, seconds: u64) -> Option<i64> {
            self.now += Duration::from_secs(seconds);
            self.tracker.apply_timeouts(&self.options, &mut self.watermarks, self.now);
            Some(self.watermarks.watermark()).filter(|&time| time != NO_WATERMARK).map(|time| time / 1_000_000)
        }
    }

    #[test]
    fn an_idle_stream_advances_by_the_idle_time() {
        let mut stream = Clocked::new("idle_timeout");
        assert_eq!(stream.wait(60), None);
        stream.row(0, 100);
        stream.row(1, 105);
        assert_eq!([stream.wait(9), stream.wait(1), stream.wait(5)], [100, 110, 115].map(Some));
        stream.row(0, 116);
        assert_eq!([stream.wait(9), stream.wait(1)], [115, 125].map(Some));
    }

    #[test]
    fn an_idle_partition_comes_back_at_the_watermark_of_the_stream() {
        let mut stream = Clocked::new("partition_idle_timeout");
        stream.row(1, 50);
        stream.wait(6);
        stream.row(0, 100);
        assert_eq!([stream.wait(3), stream.wait(1), stream.wait(60)], [50, 100, 100].map(Some));
        stream.row(1, 60);
        stream.row(0, 200);
        assert_eq!(stream.wait(0), Some(100));
    }

    #[test]
    fn a_partition_that_is_pushed_back_on_or_backfilled_is_not_idle() {
        for option in ["idle_timeout", "partition_idle_timeout"] {
            let mut stream = Clocked::new(option);
            stream.row(0, 100);
            stream.row(1, 50);
            stream.tracker.begin(1);
            assert_eq!(stream.wait(60), Some(50));
            stream.tracker.end(1, stream.now);
            stream.watermarks.hold(1, None);
            assert_eq!(stream.wait(60), Some(50));
        }
    }
}
