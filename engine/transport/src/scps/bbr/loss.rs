//! Tells a queue that overflows from a link that loses segments anyway. Counts are in segments.

/// Loss beyond this is never taken as usual.
const MAX_USUAL: f64 = 0.3;
/// A rate of loss is over at least this many segments, where there have been as many.
const MEMORY: f64 = 400.0;

#[derive(Clone, Copy, Debug, Default)]
struct Ratio {
    lost: f64,
    sent: f64,
}

impl Ratio {
    fn get(self) -> f64 {
        self.lost / self.sent.max(1.0)
    }

    /// Earlier counts fade, so that it covers about this many `rounds`.
    fn add(&mut self, lost: f64, sent: f64, rounds: f64) {
        let kept = (MEMORY.max(rounds * sent) / self.sent.max(1.0)).min(1.0);
        (self.lost, self.sent) = (self.lost * kept + lost, self.sent * kept + sent);
    }
}

#[derive(Debug, Default)]
pub(super) struct Losses {
    /// Of the rounds in which we cannot have filled a queue, and of all.
    usual: Ratio,
    recent: Ratio,
}

impl Losses {
    /// The part of the segments that the path loses whatever we do.
    pub(super) fn usual(&self) -> f64 {
        self.usual.get().min(MAX_USUAL)
    }

    /// The most of `sent` segments that chance explains: three standard deviations above the usual.
    pub(super) fn plausible(&self, sent: f64) -> f64 {
        // Losses show late, so a growing sender measures too few.
        let expected = 1.2 * self.usual() * sent;
        expected + 3.0 * (expected * (1.0 + sent / self.usual.sent.max(MEMORY))).sqrt()
    }

    /// They have had their response.
    pub(super) fn forget_recent(&mut self) {
        self.recent = Ratio::default();
    }

    /// Returns whether the last rounds together have lost more than chance explains.
    pub(super) fn note_round(&mut self, lost: f64, sent: f64, is_blameless: bool) -> bool {
        // An outage must not pass for the usual.
        let most = (2.0 * self.usual() + 0.1) * sent + 2.0;
        self.recent.add(lost.min(most), sent, 8.0);
        if is_blameless {
            self.usual.add(lost.min(most), sent, 4.0);
        } else if self.recent.sent >= MEMORY {
            self.usual.lost = self.usual.lost.min(2.0 * self.recent.get() * self.usual.sent);
        }
        !is_blameless
            && lost > self.usual() * sent
            && self.recent.lost > self.plausible(self.recent.sent)
    }
}
