//! The round-trip estimator of RFC 6298, with Karn's back-off.

use std::time::Duration;

use crate::time::micros;

/// Beyond this the back-off is above any upper bound in use.
const MAX_DOUBLINGS: u8 = 24;
/// Each time that the back-off has ended this often without a sample, one more doubling stays.
const ENDS_PER_DOUBLING: u8 = 8;
/// How often a peer may be heard after a timeout without acknowledging anything.
const MAX_WAKINGS: u8 = 16;
/// What timers and scheduling add to a round trip, or take from it.
const SLACK: Duration = Duration::from_millis(5);

/// The kind of packet that completes a handshake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Opener {
    /// The handshake's own packet, which the peer sends at once.
    Answer,
    /// Data or a keep-alive. If the answer before it was lost, it may have left seconds later.
    Later,
}

impl Opener {
    /// Whether the time until this packet came may serve as the first round trip. A long wait for a
    /// later packet may be the peer's own pause, and would make the first timeout three times as long.
    pub(crate) fn measures(self, wait: Duration, initial_timeout: Duration) -> bool {
        self == Self::Answer || wait <= initial_timeout
    }
}

/// The retransmission timeout before the first sample, and its bounds, in microseconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timeouts {
    initial: u64,
    min: u64,
    max: u64,
}

impl Timeouts {
    #[inline]
    pub(crate) fn new(initial: Duration, min: Duration, max: Duration) -> Self {
        Self { initial: micros(initial.max(min)), min: micros(min), max: micros(max) }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RttEstimator {
    /// Microseconds; 0 until the first sample.
    smoothed: u32,
    variation: u32,
    doublings: u8,
    /// How often the back-off has ended since the last sample.
    back_off_ends: u8,
    /// Timeouts since the peer was last heard.
    unanswered: u8,
    /// The times that the peer was heard after a timeout, since it last acknowledged anything.
    wakings: u8,
}

impl RttEstimator {
    /// Takes the round trip of a packet that was sent only once.
    pub(crate) fn sample(&mut self, rtt: Duration) {
        self.sample_micros(micros(rtt));
    }

    #[inline(always)]
    pub(crate) fn sample_micros(&mut self, rtt: u64) {
        let rtt = u32::try_from(rtt).unwrap_or(u32::MAX).max(1);
        if self.smoothed == 0 {
            (self.smoothed, self.variation) = (rtt, rtt / 2);
        } else {
            self.variation = self.variation - self.variation / 4 + self.smoothed.abs_diff(rtt) / 4;
            self.smoothed = self.smoothed - self.smoothed / 8 + rtt / 8;
        }
        (self.doublings, self.back_off_ends, self.unanswered) = (0, 0, 0);
    }

    /// Notes that the peer was heard after a timeout.
    pub(crate) fn note_waking(&mut self) {
        self.wakings = self.wakings.saturating_add(1);
    }

    pub(crate) fn note_progress(&mut self) {
        self.wakings = 0;
    }

    /// Whether the peer keeps being heard and never acknowledges, as behind an MTU black hole. Hearing
    /// it then no longer puts off the end of the flow.
    pub(crate) fn is_peer_deaf(&self) -> bool {
        self.wakings > MAX_WAKINGS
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
        Self { smoothed: narrow(smoothed), variation: narrow(variation), ..Self::default() }
    }

    /// An acknowledgement that comes sooner than this after a packet is for an earlier copy.
    pub(crate) fn shortest_plausible(&self) -> Duration {
        (self.estimate().0 / 2).saturating_sub(SLACK)
    }

    /// Most packets are acknowledged within this time.
    pub(crate) fn overdue(&self) -> Duration {
        let (smoothed, variation) = self.estimate();
        smoothed + variation + SLACK
    }

    /// Doubles the timeout, until the next sample or [`end_back_off`](Self::end_back_off).
    pub(crate) fn back_off(&mut self) {
        self.doublings = (self.doublings + 1).min(MAX_DOUBLINGS);
        self.unanswered = self.unanswered.saturating_add(1);
    }

    /// Ends the back-off without a sample, because the path seems to work again. If the round trip has
    /// in fact outgrown the timeout, no packet would ever measure it. So a little more of the back-off
    /// stays each time.
    pub(crate) fn end_back_off(&mut self) {
        self.back_off_ends = self.back_off_ends.saturating_add((self.doublings > 0).into());
        self.doublings = self.doublings.min(self.back_off_ends / ENDS_PER_DOUBLING);
    }

    /// Data starts with at most two of a handshake's doublings, as in RFC 6298 5.7.
    pub(crate) fn end_handshake(&mut self) {
        (self.doublings, self.unanswered) = (self.doublings.min(2), 0);
    }

    pub(crate) fn doublings(&self) -> u8 {
        self.doublings
    }

    pub(crate) fn is_unanswered(&self) -> bool {
        self.unanswered > 0
    }

    /// Notes that the peer was heard, and returns how many timeouts it had left unanswered.
    pub(crate) fn take_unanswered(&mut self) -> u8 {
        std::mem::take(&mut self.unanswered)
    }

    pub(crate) fn without_back_off(self) -> Self {
        Self { doublings: 0, ..self }
    }

    /// `min` is also the least margin above the round trip: on a steady path the variation fades,
    /// and the first slightly late acknowledgement would otherwise cause a retransmission.
    pub(crate) fn timeout(&self, initial: Duration, min: Duration, max: Duration) -> Duration {
        Duration::from_micros(self.timeout_micros(&Timeouts::new(initial, min, max)))
    }

    #[inline(always)]
    pub(crate) fn timeout_micros(&self, &Timeouts { initial, min, max }: &Timeouts) -> u64 {
        let base = match u64::from(self.smoothed) {
            0 => initial,
            smoothed => smoothed.saturating_add((4 * u64::from(self.variation)).max(min)),
        };
        let backed_off =
            if self.doublings == 0 { base } else { base.saturating_mul(1 << self.doublings) };
        backed_off.min(max).max(1)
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
