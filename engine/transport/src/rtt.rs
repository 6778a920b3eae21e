//! The round-trip estimator of RFC 6298, with Karn's back-off.

use std::time::Duration;

use crate::time::micros;

/// Beyond this the back-off is above any upper bound in use.
const MAX_DOUBLINGS: u8 = 24;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RttEstimator {
    /// Microseconds; 0 until the first sample.
    smoothed: u32,
    variation: u32,
    doublings: u8,
}

impl RttEstimator {
    /// Takes the round trip of a packet that was sent only once.
    pub(crate) fn sample(&mut self, rtt: Duration) {
        let rtt = u32::try_from(micros(rtt)).unwrap_or(u32::MAX).max(1);
        if self.smoothed == 0 {
            (self.smoothed, self.variation) = (rtt, rtt / 2);
        } else {
            self.variation = self.variation - self.variation / 4 + self.smoothed.abs_diff(rtt) / 4;
            self.smoothed = self.smoothed - self.smoothed / 8 + rtt / 8;
        }
        self.doublings = 0;
    }

    pub(crate) fn smoothed(&self) -> Option<Duration> {
        (self.smoothed > 0).then(|| Duration::from_micros(self.smoothed.into()))
    }

    /// The smoothed round trip and its variation, both zero until the first sample.
    pub(crate) fn estimate(&self) -> (Duration, Duration) {
        (Duration::from_micros(self.smoothed.into()), Duration::from_micros(self.variation.into()))
    }

    pub(crate) fn from_estimate(smoothed: Duration, variation: Duration) -> Self {
        let narrow = |time| u32::try_from(micros(time)).unwrap_or(u32::MAX);
        Self { smoothed: narrow(smoothed), variation: narrow(variation), doublings: 0 }
    }

    /// Doubles the timeout until the next sample.
    pub(crate) fn back_off(&mut self) {
        self.doublings = (self.doublings + 1).min(MAX_DOUBLINGS);
    }

    /// `min` is also the least margin above the round trip: on a steady path the variation fades,
    /// and the first slightly late acknowledgement would otherwise cause a retransmission.
    pub(crate) fn timeout(&self, initial: Duration, min: Duration, max: Duration) -> Duration {
        let base = match self.smoothed {
            0 => micros(initial).max(micros(min)),
            smoothed => {
                u64::from(smoothed).saturating_add((4 * u64::from(self.variation)).max(micros(min)))
            }
        };
        Duration::from_micros(base.saturating_mul(1 << self.doublings).min(micros(max)).max(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn timeout_ms(estimator: &RttEstimator) -> u128 {
        estimator
            .timeout(Duration::from_secs(1), Duration::from_millis(100), Duration::from_secs(10))
            .as_millis()
    }

    #[test]
    fn follows_the_formulas_of_rfc_6298() {
        let mut estimator = RttEstimator::default();
        assert_eq!(timeout_ms(&estimator), 1000);
        estimator.sample(Duration::from_millis(800));
        assert_eq!(timeout_ms(&estimator), 800 + 4 * 400);
        estimator.sample(Duration::from_millis(1600));
        assert_eq!(timeout_ms(&estimator), 900 + 4 * 500);
    }

    #[test]
    fn backs_off_to_the_bound_until_the_next_sample() {
        let mut estimator = RttEstimator::default();
        estimator.back_off();
        assert_eq!(timeout_ms(&estimator), 2000);
        (0..300).for_each(|_| estimator.back_off());
        assert_eq!(timeout_ms(&estimator), 10_000);
        estimator.sample(Duration::from_millis(2));
        assert_eq!(timeout_ms(&estimator), 102);
    }
}
