//! When waiting for a batch of datagrams is worth the latency that it adds.

use std::time::Duration;

/// A batch this large shares the fixed costs of a turn well enough, so no more is waited for.
pub(crate) const FULL_BATCH: usize = 64;
/// A turn with this many receives shows load.
const BUSY_TRAINS: usize = 12;
/// One such turn may be a mere burst, after which a wait would only hold up the backend's replies. So
/// the rate of the last window also has to promise this many receives within one wait.
const LEAST_GATHERED: u32 = 7;
const WINDOW: Duration = Duration::from_millis(5);

#[derive(Debug, Default)]
pub(crate) struct Batching {
    /// The longest wait. Zero means none.
    pub(crate) wait: Duration,
    window_began: Duration,
    window_trains: u32,
    is_sustained: bool,
    /// How long a full batch took to arrive, at the rate of the last window.
    fill_time: Duration,
}

impl Batching {
    /// Takes the receives of the turn that ended at `now`, and gives the wait for a batch, if any.
    pub(crate) fn wait_after(&mut self, trains: usize, now: Duration) -> Option<Duration> {
        self.window_trains = self.window_trains.saturating_add(trains as u32);
        let elapsed = now.saturating_sub(self.window_began);
        if elapsed >= WINDOW {
            self.is_sustained =
                self.wait.saturating_mul(self.window_trains) >= elapsed * LEAST_GATHERED;
            self.fill_time = elapsed * FULL_BATCH as u32 / self.window_trains.max(1);
            (self.window_began, self.window_trains) = (now, 0);
        }
        (self.is_sustained && trains >= BUSY_TRAINS).then_some(self.wait)
    }

    /// The same for a wait that a full batch cannot end, in which a socket could overflow.
    pub(crate) fn sleep_after(&mut self, trains: usize, now: Duration) -> Option<Duration> {
        self.wait_after(trains, now).map(|wait| wait.min(self.fill_time))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether it waits after 20 ms in which a turn brought `trains` each `interval` microseconds.
    fn waits(wait: u64, trains: usize, interval: usize) -> bool {
        let mut batching = Batching { wait: Duration::from_micros(wait), ..Batching::default() };
        let times = (0..20_000).step_by(interval).map(Duration::from_micros);
        times.fold(false, |_, now| batching.wait_after(trains, now).is_some())
    }

    #[test]
    fn only_a_sustained_rate_is_batched() {
        assert!(waits(100, 20, 200));
        assert!(!waits(100, 50, 1000), "bursts at 50,000 a second");
        assert!(waits(1000, 50, 1000), "the same, where a longer wait is allowed");
        assert!(!waits(100, 2, 10), "a shard that keeps up with single datagrams");
        assert!(!waits(0, 200, 200));
    }

    #[test]
    fn a_sleep_lasts_no_longer_than_a_batch_takes_to_arrive() {
        let mut batching = Batching { wait: Duration::from_millis(10), ..Batching::default() };
        let times = (0..20_000).step_by(200).map(Duration::from_micros);
        let sleep = times.fold(None, |_, now| batching.sleep_after(20, now));
        assert_eq!(sleep, Some(Duration::from_micros(640)));
    }
}
