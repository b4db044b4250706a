//! Measures how much the fetches of a client grow when they are decompressed.

use parking_lot::Mutex;
use rdkafka::{ClientContext, config::RDKafkaLogLevel, consumer::ConsumerContext, error::KafkaError};
use serde::Deserialize;

/// An interval with fewer bytes of messages is quiet: the responses without any would distort its ratio.
const BUSY_BYTES: u64 = 128 << 10;

/// The context of a consumer. It measures only if the client has `statistics.interval.ms` set.
#[derive(Default)]
pub(super) struct FetchMeter(Mutex<Readings>);

#[derive(Default)]
struct Readings {
    last: Totals,
    /// The totals at the start of the last quiet interval. A fetch counts as received before it counts as messages, so
    /// a measurement from any later time could have its messages without its bytes.
    baseline: Totals,
    expansion: Option<usize>,
}

/// The part of librdkafka's statistics that the meter uses.
#[derive(Clone, Copy, Default, Deserialize)]
struct Totals {
    #[serde(rename = "rx_bytes")]
    received_bytes: u64,
    #[serde(rename = "rxmsg_bytes")]
    message_bytes: u64,
}

impl FetchMeter {
    /// Returns a meter that goes on from what this one has found, for a new client.
    pub(super) fn successor(&self) -> Self {
        Self(Mutex::new(Readings { expansion: self.expansion(), ..Readings::default() }))
    }

    /// Returns the highest ratio so far of decompressed to received bytes, rounded down to a power of two. It never
    /// falls, so it changes only a few times.
    pub(super) fn expansion(&self) -> Option<usize> {
        self.0.lock().expansion
    }
}

impl ClientContext for FetchMeter {
    /// Discards librdkafka's log. The metadata client meets the same faults, and reports them.
    fn log(&self, _: RDKafkaLogLevel, _: &str, _: &str) {}

    fn error(&self, _: KafkaError, _: &str) {}

    fn stats_raw(&self, statistics: &[u8]) {
        let Ok(totals) = serde_json::from_slice::<Totals>(statistics) else { return };
        let mut readings = self.0.lock();
        let last = std::mem::replace(&mut readings.last, totals);
        if totals.message_bytes.saturating_sub(last.message_bytes) < BUSY_BYTES {
            readings.baseline = last;
            return;
        }
        let message_bytes = totals.message_bytes.saturating_sub(readings.baseline.message_bytes);
        let received_bytes = totals.received_bytes.saturating_sub(readings.baseline.received_bytes);
        if let Some(ratio) = message_bytes.checked_div(received_bytes) {
            readings.expansion = readings.expansion.max(Some(1 << ratio.max(1).ilog2()));
        }
    }
}

impl ConsumerContext for FetchMeter {}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// Returns the expansion after each reading of the received bytes and the message bytes.
    fn expansions(readings: &[(u64, u64)]) -> Vec<Option<usize>> {
        let meter = FetchMeter::default();
        let read = |(received, messages): &(u64, u64)| {
            meter.stats_raw(format!(r#"{{"rx_bytes": {received}, "rxmsg_bytes": {messages}}}"#).as_bytes());
            meter.expansion()
        };
        readings.iter().map(read).collect()
    }

    #[test]
    fn a_long_idle_time_does_not_hide_a_high_ratio() {
        let readings = [(900 * MIB, 0), (900 * MIB + 100, 10), (901 * MIB, 600 * MIB)];
        assert_eq!(expansions(&readings), [None, None, Some(512)]);
    }

    #[test]
    fn a_fetch_that_spans_two_readings_is_no_high_ratio() {
        assert_eq!(expansions(&[(4 * MIB, 0), (4 * MIB + 100, 4 * MIB)]), [None, Some(1)]);
    }

    #[test]
    fn the_expansion_never_falls() {
        assert_eq!(expansions(&[(MIB, 9 * MIB), (100 * MIB, 109 * MIB)]), [Some(8), Some(8)]);
    }
}
