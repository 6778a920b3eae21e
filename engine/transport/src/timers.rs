//! A flow's timers, which show outside as one deadline.

use std::marker::PhantomData;
use std::time::Duration;

use crate::Instant;
use crate::time::micros;

/// A period that is up to a quarter shorter, by a flow's own `jitter`. Flows that opened together would
/// otherwise act together, for as long as they live.
pub(crate) fn spread(period: Duration, jitter: u8) -> Duration {
    Duration::from_micros(spread_micros(micros(period), jitter))
}

pub(crate) fn spread_micros(period: u64, jitter: u8) -> u64 {
    period - period / 1024 * u64::from(jitter)
}

/// `N` timers, named by the values of `T`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timers<T, const N: usize>([Instant; N], PhantomData<T>);

impl<T, const N: usize> Default for Timers<T, N> {
    fn default() -> Self {
        Self([Instant::NEVER; N], PhantomData)
    }
}

impl<T: Copy + Into<usize>, const N: usize> Timers<T, N> {
    pub(crate) fn set(&mut self, timer: T, at: Instant) {
        self.0[timer.into()] = at;
    }

    /// Starts the timer for `period`, or stops it if there is none.
    pub(crate) fn set_after(&mut self, timer: T, now: Instant, period: Option<Duration>) {
        self.set(timer, period.map_or(Instant::NEVER, |period| now + period));
    }

    /// Starts the timer, or brings it forward.
    pub(crate) fn set_at_latest(&mut self, timer: T, at: Instant) {
        self.set(timer, at.min(self.0[timer.into()]));
    }

    pub(crate) fn stop(&mut self, timer: T) {
        self.set(timer, Instant::NEVER);
    }

    pub(crate) fn is_set(&self, timer: T) -> bool {
        self.0[timer.into()] != Instant::NEVER
    }

    /// When the timer is due. A timer that is not set is due at [`Instant::NEVER`].
    pub(crate) fn get(&self, timer: T) -> Instant {
        self.0[timer.into()]
    }

    pub(crate) fn earliest(&self) -> Option<Instant> {
        self.0.into_iter().min().filter(|&at| at != Instant::NEVER)
    }

    /// Stops the timer if it is due, and says whether it was.
    pub(crate) fn fires(&mut self, timer: T, now: Instant) -> bool {
        let due = self.is_set(timer) && self.0[timer.into()] <= now;
        if due {
            self.stop(timer);
        }
        due
    }
}
