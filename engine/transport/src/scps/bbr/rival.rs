//! The window with which to hold our share against senders that fill the queue until it overflows.
//! It moves as theirs does (CUBIC, RFC 9438), so neither side crowds out the other.

use std::time::Duration;

use crate::Instant;

const C: f64 = 0.4;
const BETA: f64 = 0.7;
/// Segments for each round trip that make it as fast as Reno.
const ALPHA: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);

/// All sizes are in segments.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rival {
    pub(super) window: f64,
    /// The window at the last overflow, when that was, and the seconds to get back to it.
    plateau: f64,
    since: Instant,
    climb: f64,
    reno: f64,
}

impl Rival {
    pub(super) fn new(window: f64, now: Instant) -> Self {
        Self { window, plateau: window, since: now, climb: 0.0, reno: window }
    }

    pub(super) fn grow(&mut self, delivered: f64, now: Instant) {
        self.reno += ALPHA * delivered / self.window;
        let cubic = self.plateau + C * ((now - self.since).as_secs_f64() - self.climb).powi(3);
        self.window = cubic.max(self.reno).clamp(self.window, self.window + delivered / 2.0);
    }

    /// A segment is lost. Those that follow within `pause` are of the same overflow.
    pub(super) fn reduce(&mut self, pause: Duration, now: Instant) {
        if now - self.since < pause {
            return;
        }
        let window = self.window;
        let plateau = if window < self.plateau { window * (1.0 + BETA) / 2.0 } else { window };
        let window = (window * BETA).max(2.0);
        let climb = ((plateau - window).max(0.0) / C).cbrt();
        *self = Self { plateau, climb, ..Self::new(window, now) };
    }
}
