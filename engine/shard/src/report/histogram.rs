//! A histogram of times, with buckets that double in width.

use std::time::Duration;

/// The first bucket ends at 2^this microseconds, and each further one at twice the last.
const FIRST_BITS: u32 = 5;
const BOUNDED: usize = 21;

/// Buckets from 32 µs to 34 s, and one for all that is longer.
#[derive(Clone, Debug, Default)]
pub struct Histogram {
    counts: [u64; BOUNDED + 1],
    micros: u64,
}

impl Histogram {
    pub(crate) fn record(&mut self, time: Duration) {
        let micros = time.as_micros() as u64;
        let bucket = (micros.saturating_sub(1) >> (FIRST_BITS - 1) | 1).ilog2();
        self.counts[(bucket as usize).min(BOUNDED)] += 1;
        self.micros = self.micros.wrapping_add(micros);
    }

    /// Adds another's times.
    pub fn merge(&mut self, other: &Self) {
        self.counts.iter_mut().zip(other.counts).for_each(|(count, more)| *count += more);
        self.micros = self.micros.wrapping_add(other.micros);
    }

    /// Each bucket's longest time and its own count. The last has no bound.
    pub fn buckets(&self) -> impl Iterator<Item = (Option<Duration>, u64)> {
        let bound = |bucket| {
            (bucket < BOUNDED).then(|| Duration::from_micros(1 << (FIRST_BITS + bucket as u32)))
        };
        self.counts.into_iter().enumerate().map(move |(bucket, count)| (bound(bucket), count))
    }

    /// All times together.
    pub fn sum(&self) -> Duration {
        Duration::from_micros(self.micros)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_belongs_to_its_own_bucket() {
        let mut histogram = Histogram::default();
        for micros in [0, 32, 33, 64, 1 << 25, (1 << 25) + 1] {
            histogram.record(Duration::from_micros(micros));
        }
        let used = histogram.buckets().filter(|&(_, count)| count > 0);
        let used: Vec<_> =
            used.map(|(bound, count)| (bound.map(|it| it.as_micros()), count)).collect();
        assert_eq!(used, [(Some(32), 2), (Some(64), 2), (Some(1 << 25), 1), (None, 1)]);
    }
}
