//! Durations, counted in fixed buckets.

/// Each bucket's inclusive upper bound, in seconds: from a near-cache hit to a slow origin.
const BOUNDS: [f64; BUCKETS] = [
    25e-6,
    50e-6,
    1e-4,
    2.5e-4,
    5e-4,
    1e-3,
    2.5e-3,
    5e-3,
    0.01,
    0.025,
    0.05,
    0.1,
    0.25,
    0.5,
    1.,
    2.5,
    5.,
    10.,
    30.,
    f64::INFINITY,
];
pub const BUCKETS: usize = 20;

#[inline]
pub fn bucket_of(seconds: f64) -> usize {
    BOUNDS.iter().position(|&bound| seconds <= bound).unwrap_or(BUCKETS - 1)
}

#[derive(Clone, Debug, Default)]
pub struct Histogram {
    pub(super) counts: [u64; BUCKETS],
    pub sum: f64,
}

impl Histogram {
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Each bucket's upper bound and its own count, which is not cumulative.
    pub fn buckets(&self) -> [(f64, u64); BUCKETS] {
        std::array::from_fn(|index| (BOUNDS[index], self.counts[index]))
    }

    /// What was observed after `earlier` was taken.
    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            counts: std::array::from_fn(|index| self.counts[index].wrapping_sub(earlier.counts[index])),
            sum: self.sum - earlier.sum,
        }
    }

    /// Estimates a quantile in seconds, interpolating within a bucket as Prometheus does. `None` when empty.
    pub fn quantile(&self, quantile: f64) -> Option<f64> {
        let mut rank = quantile * self.count() as f64;
        let mut lower = 0.0;
        for (upper, count) in self.buckets() {
            let count = count as f64;
            if count > 0.0 && rank <= count {
                return Some(if upper.is_finite() { lower + (upper - lower) * rank / count } else { lower });
            }
            rank -= count;
            lower = upper;
        }
        None
    }
}
