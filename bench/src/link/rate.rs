//! A link's rate, which may swing.

use std::f64::consts::TAU;
use std::time::Duration;

const NANOS_PER_SECOND: u128 = 1_000_000_000;

/// Bits a second, never zero. Times count from the link's start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rate {
    Fixed(u64),
    Swinging(Swing),
}

/// A rate that starts at its highest, and is at its lowest half a period later.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Swing {
    pub(super) low: u64,
    pub(super) high: u64,
    pub(super) period: Duration,
    /// Whether it jumps between the two rates. Otherwise it follows a cosine.
    pub(super) abrupt: bool,
}

impl Rate {
    /// How long these bits occupy the transmitter, at the rate that it has at their `start`.
    pub(super) fn airtime(self, bits: u128, start: Duration) -> Duration {
        let rate = match self {
            Self::Fixed(rate) => rate,
            Self::Swinging(swing) => swing.at(start),
        };
        Duration::from_nanos((bits * NANOS_PER_SECOND).div_ceil(rate.into()) as u64)
    }

    /// The bits that the link carries between two times.
    pub(super) fn capacity(self, from: Duration, to: Duration) -> u128 {
        match self {
            _ if to <= from => 0,
            Self::Fixed(rate) => (to - from).as_nanos() * u128::from(rate) / NANOS_PER_SECOND,
            Self::Swinging(swing) => (swing.bits_until(to) - swing.bits_until(from)) as u128,
        }
    }
}

impl Swing {
    fn at(self, time: Duration) -> u64 {
        let cosine = (TAU * self.phase(time)).cos();
        let deflection = if self.abrupt { cosine.signum() } else { cosine };
        ((self.mean() + self.amplitude() * deflection) as u64).max(self.low)
    }

    /// The integral of [`at`](Self::at).
    fn bits_until(self, time: Duration) -> f64 {
        let sine = (TAU * self.phase(time)).sin();
        let surplus = if self.abrupt { sine.asin() } else { sine } / TAU;
        self.mean() * time.as_secs_f64() + self.amplitude() * self.period.as_secs_f64() * surplus
    }

    /// From 0 to 1.
    fn phase(self, time: Duration) -> f64 {
        time.div_duration_f64(self.period).fract()
    }

    fn mean(self) -> f64 {
        (self.high + self.low) as f64 / 2.0
    }

    fn amplitude(self) -> f64 {
        (self.high - self.low) as f64 / 2.0
    }
}
