//! A limit on events a second.

use std::time::Duration;

use tpgate_transport::Instant;

const BURST: Duration = Duration::from_secs(1);

/// Allows a steady rate, and a second's worth at once after a pause.
#[derive(Debug)]
pub(crate) struct RateLimit {
    /// `None` allows nothing.
    interval: Option<Duration>,
    /// When the events allowed so far would have ended at the steady rate.
    paid_until: Instant,
}

impl RateLimit {
    /// One of `shares` equal parts of `per_second`.
    pub(crate) fn new(per_second: u32, shares: usize) -> Self {
        Self {
            interval: (BURST * shares as u32).checked_div(per_second),
            paid_until: Instant::ZERO,
        }
    }

    pub(crate) fn allows(&mut self, now: Instant) -> bool {
        let Some(interval) = self.interval.filter(|_| self.paid_until < now + BURST) else {
            return false;
        };
        self.paid_until = self.paid_until.max(now) + interval;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allowed(limit: &mut RateLimit, millis: u64) -> usize {
        (0..1000).filter(|_| limit.allows(Instant::ZERO + Duration::from_millis(millis))).count()
    }

    #[test]
    fn allows_a_burst_and_then_the_rate() {
        let mut limit = RateLimit::new(200, 2);
        assert_eq!(
            [0, 0, 100, 60_000].map(|millis| allowed(&mut limit, millis)),
            [100, 0, 10, 100]
        );
    }

    #[test]
    fn a_rate_of_zero_allows_nothing() {
        assert_eq!(allowed(&mut RateLimit::new(0, 1), 5000), 0);
    }
}
