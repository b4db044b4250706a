//! The metrics of the delivery of a query's results.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use parking_lot::Mutex;
use prometheus::{Histogram, HistogramOpts};

const LATENCY_BUCKETS: [f64; 14] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];

pub(crate) struct Meters {
    pub(crate) sent_bytes: AtomicU64,
    pub(crate) latency: Histogram,
    subscribers: Mutex<Vec<Weak<AtomicU64>>>,
}

/// Measures the deliveries to one subscriber or sink.
pub(crate) struct Follower {
    meters: Arc<Meters>,
    offset: Arc<AtomicU64>,
    /// When the follower began. Older results waited for the follower, not the server, so their latency is left out.
    since: Instant,
}

impl Meters {
    pub(crate) fn new(query: &str) -> Arc<Self> {
        let help = "From the arrival that closed a window to the delivery of its results.";
        let options = HistogramOpts::new("weir_query_latency_seconds", help).const_label("query", query);
        let latency = Histogram::with_opts(options.buckets(LATENCY_BUCKETS.into())).expect("the options are valid");
        Arc::new(Self { sent_bytes: AtomicU64::default(), latency, subscribers: Mutex::default() })
    }

    pub(crate) fn follow(self: &Arc<Self>, offset: u64) -> Follower {
        Follower { meters: Arc::clone(self), offset: Arc::new(offset.into()), since: Instant::now() }
    }

    /// Returns a follower that counts as a subscriber while it lasts.
    pub(crate) fn subscribe(self: &Arc<Self>, offset: u64) -> Follower {
        let follower = self.follow(offset);
        let mut subscribers = self.subscribers.lock();
        subscribers.retain(|offset| offset.strong_count() > 0);
        subscribers.push(Arc::downgrade(&follower.offset));
        follower
    }

    pub(crate) fn subscriber_offsets(&self) -> Vec<u64> {
        self.subscribers.lock().iter().filter_map(Weak::upgrade).map(|offset| offset.load(Relaxed)).collect()
    }
}

impl Follower {
    /// Records the delivery of the rows before `offset`. `arrived` is when the input of the latest rows arrived.
    pub(crate) fn delivered(&self, offset: u64, bytes: usize, arrived: impl IntoIterator<Item = Instant>) {
        self.offset.store(offset, Relaxed);
        self.meters.sent_bytes.fetch_add(bytes as u64, Relaxed);
        for arrived in arrived.into_iter().filter(|&arrived| arrived >= self.since) {
            self.meters.latency.observe(arrived.elapsed().as_secs_f64());
        }
    }
}
