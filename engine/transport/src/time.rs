//! Time as a value that the caller supplies.

use std::num::NonZeroU32;
use std::ops::{Add, Sub};
use std::time::Duration;

/// A point in time, in microseconds from an origin of the caller's choice. Arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(u64);

impl Instant {
    /// The origin.
    pub const ZERO: Self = Self(0);
    /// Stands for a timer that is not running.
    pub(crate) const NEVER: Self = Self(u64::MAX);

    /// Microseconds since the origin.
    pub const fn as_micros(self) -> u64 {
        self.0
    }

    // These two spare the packet path the conversion to a `Duration` and back.

    pub(crate) fn after_micros(self, micros: u64) -> Self {
        Self(self.0.saturating_add(micros))
    }

    pub(crate) fn micros_since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// An [`Instant`] in four bytes, also as an `Option`. It measures waits of up to 71 minutes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ShortInstant(NonZeroU32);

impl ShortInstant {
    pub(crate) fn new(now: Instant) -> Self {
        Self(NonZeroU32::new(now.0 as u32).unwrap_or(NonZeroU32::MIN))
    }

    pub(crate) fn elapsed(self, now: Instant) -> Duration {
        Duration::from_micros(Self::new(now).0.get().wrapping_sub(self.0.get()).into())
    }
}

#[inline]
pub(crate) fn micros(duration: Duration) -> u64 {
    let (seconds, rest) = (duration.as_secs(), u64::from(duration.subsec_micros()));
    if seconds > i32::MAX as u64 {
        std::hint::cold_path();
        return seconds.saturating_mul(1_000_000).saturating_add(rest);
    }
    seconds * 1_000_000 + rest
}

impl Add<Duration> for Instant {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        self.after_micros(micros(duration))
    }
}

impl Sub for Instant {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.micros_since(earlier))
    }
}
