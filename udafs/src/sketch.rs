//! One group's t-digest.
//!
//! `TDigest::push` reserves five times the compression for every digest and takes only finite values. This wrapper
//! keeps a small group small, and ranks infinities and NaN where SQL sorts them.

use tdigest::{Centroid, TDigest};

/// Values are buffered until there are this many for each unit of compression.
const PENDING_FACTOR: usize = 4;

#[derive(Debug, Clone)]
pub(crate) struct Sketch {
    centroids: Vec<Centroid>,
    pending: Vec<f64>,
    /// The least and the greatest finite value.
    extremes: (f64, f64),
    /// How often each of `NOT_FINITE` was added.
    not_finite: [f64; 3],
}

const NOT_FINITE: [f64; 3] = [f64::NEG_INFINITY, f64::INFINITY, f64::NAN];

impl Default for Sketch {
    fn default() -> Self {
        let extremes = (f64::INFINITY, f64::NEG_INFINITY);
        Self { centroids: Vec::new(), pending: Vec::new(), extremes, not_finite: [0.0; 3] }
    }
}

impl Sketch {
    /// Adds `weight` values whose mean is `mean`.
    pub(crate) fn add(&mut self, mean: f64, weight: f64, compression: usize) {
        if !mean.is_finite() {
            self.not_finite[if mean.is_nan() { 2 } else { usize::from(mean > 0.0) }] += weight;
            return;
        }
        self.widen((mean, mean));
        if weight == 1.0 {
            self.pending.push(mean);
        } else {
            self.centroids.push(Centroid::new(mean, weight));
        }
        if self.pending.len() + self.centroids.len() > (PENDING_FACTOR + 1) * compression {
            self.centroids = self.digest(compression).centroids().to_vec();
            self.pending.clear();
        }
    }

    pub(crate) fn widen(&mut self, (least, greatest): (f64, f64)) {
        self.extremes = (self.extremes.0.min(least), self.extremes.1.max(greatest));
    }

    pub(crate) fn extremes(&self) -> (f64, f64) {
        self.extremes
    }

    /// Returns the means and weights from which, with the extremes, the sketch can be rebuilt.
    pub(crate) fn parts(&self) -> impl Iterator<Item = (f64, f64)> {
        let centroids = self.centroids.iter().map(|centroid| (centroid.mean(), centroid.weight()));
        let not_finite = NOT_FINITE.into_iter().zip(self.not_finite).filter(|&(_, weight)| weight > 0.0);
        centroids.chain(self.pending.iter().map(|&value| (value, 1.0))).chain(not_finite)
    }

    /// Sorts the sketch's values, once for any number of quantiles.
    pub(crate) fn ranked(&self, compression: usize) -> Ranked {
        let finite = match self.centroids.is_empty() {
            true => Finite::Exact(sorted(&self.pending)),
            false => Finite::Digest(self.digest(compression)),
        };
        Ranked { finite, not_finite: self.not_finite }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.centroids.capacity() * size_of::<Centroid>() + self.pending.capacity() * size_of::<f64>()
    }

    fn digest(&self, compression: usize) -> TDigest {
        let merged = if self.centroids.is_empty() {
            TDigest::new_with_size(compression)
        } else {
            let count = self.centroids.iter().map(Centroid::weight).sum();
            let (least, greatest) = self.extremes;
            // The sum only serves `TDigest::mean`.
            TDigest::new(self.centroids.clone(), 0.0, count, Some(greatest), Some(least), compression)
        };
        merged.merge_sorted(sorted(&self.pending))
    }
}

/// A sketch from which quantiles can be read.
pub(crate) struct Ranked {
    finite: Finite,
    not_finite: [f64; 3],
}

enum Finite {
    /// No values have been merged yet. A digest would interpolate, which among few values is far more than 1% of rank.
    Exact(Vec<f64>),
    Digest(TDigest),
}

impl Ranked {
    pub(crate) fn quantile(&self, quantile: f64) -> Option<f64> {
        let [below, above, nan] = self.not_finite;
        let finite = match &self.finite {
            Finite::Exact(values) => values.len() as f64,
            Finite::Digest(digest) => digest.count(),
        };
        let rank = quantile * (below + finite + above + nan);
        if below > 0.0 && rank <= below {
            Some(f64::NEG_INFINITY)
        } else if finite > 0.0 && rank <= below + finite {
            match &self.finite {
                Finite::Exact(values) => exact(values, rank - below),
                Finite::Digest(digest) => digest.estimate_quantile((rank - below) / finite),
            }
        } else if above > 0.0 && rank <= below + finite + above {
            Some(f64::INFINITY)
        } else {
            (nan > 0.0).then_some(f64::NAN)
        }
    }
}

/// Returns the one of the sorted `values` at `rank`. A rank between two values has their mean.
fn exact(values: &[f64], rank: f64) -> Option<f64> {
    let at = |index: f64| values.get((index as usize).min(values.len().checked_sub(1)?)).copied();
    // A quantile such as 0.1 is not exact as a DOUBLE, so a whole rank may be slightly off.
    let is_whole = (rank - rank.round()).abs() < 1e-9;
    if is_whole { Some(at(rank.round() - 1.0)?.midpoint(at(rank.round())?)) } else { at(rank) }
}

/// Sorts the bits of `values` as integers, which spares `total_cmp` its conversion in each comparison.
fn sorted(values: &[f64]) -> Vec<f64> {
    // A negative float grows as its bits fall, so those bits are flipped. The mapping is its own inverse.
    let ordered = |bits: i64| bits ^ ((bits >> 63) & i64::MAX);
    let mut keys: Vec<i64> = values.iter().map(|value| ordered(value.to_bits() as i64)).collect();
    keys.sort_unstable();
    keys.into_iter().map(|key| f64::from_bits(ordered(key) as u64)).collect()
}
