//! A limit on events a second.

use std::sync::atomic::{AtomicU64, Ordering};

use tpgate_transport::Instant;

const SECOND: u64 = 1_000_000_000;

/// A token bucket that holds a second's worth of events. Its one word is the nanosecond at which the
/// events allowed so far would have ended at the steady rate.
#[derive(Debug, Default)]
pub(crate) struct RateLimiter(AtomicU64);

impl RateLimiter {
    /// Counts an event, if the rate allows it. `None` is no limit.
    pub(crate) fn allows(&self, per_second: Option<u32>, now: Instant) -> bool {
        per_second.is_none_or(|per_second| self.allows_share(per_second, 1, now))
    }

    /// The same for one of `shares` equal parts of the rate.
    pub(crate) fn allows_share(&self, per_second: u32, shares: usize, now: Instant) -> bool {
        let (now, interval) =
            (now.as_micros() * 1000, (SECOND * shares as u64).checked_div(per_second.into()));
        let pay = |paid: u64| Some(paid.max(now) + interval.filter(|_| paid < now + SECOND)?);
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, pay).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn allows_a_burst_and_then_the_rate() {
        let rate = RateLimiter::default();
        let allowed = |millis| {
            let now = Instant::ZERO + Duration::from_millis(millis);
            (0..1000).filter(|_| rate.allows_share(200, 2, now)).count()
        };
        assert_eq!([0, 0, 100, 60_000].map(allowed), [100, 0, 10, 100]);
    }

    #[test]
    fn a_rate_of_zero_allows_nothing() {
        assert!(!RateLimiter::default().allows(Some(0), Instant::ZERO));
    }
}
