//! The congestion window: Van Jacobson (RFC 5681), Vegas, or none under rate control (3.4.2).

use std::time::Duration;

use crate::Instant;
use crate::scps::Congestion;

/// RFC 6928.
const INITIAL_SEGMENTS: u32 = 10;
const MAX_WINDOW: u32 = 1 << 30;
/// Vegas keeps between α and β segments queued in the network, and leaves slow start above γ.
const VEGAS_ALPHA: f64 = 2.0;
const VEGAS_BETA: f64 = 4.0;
const VEGAS_GAMMA: f64 = 1.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct CongestionWindow {
    algorithm: Congestion,
    segment: u32,
    window: u32,
    threshold: u32,
    /// Bytes acknowledged towards the next segment of growth (RFC 3465).
    credit: u32,
    /// One reduction answers for all that was sent before this offset.
    reduced_for: u64,
    /// The window does not grow before that has been acknowledged.
    recovering: bool,
    /// Without SACK, each stands for a segment that has left the network.
    pub(super) duplicate_acks: u16,
    /// The window and threshold before the last reduction, and until when it can be undone (3.4.2.8).
    undo: (u32, u32, Instant),
    /// Vegas: where this round trip ends, its lowest sample, and whether slow start rests in it.
    round_end: u64,
    round_rtt: Option<Duration>,
    resting: bool,
}

impl CongestionWindow {
    pub(super) fn new(algorithm: Congestion, segment: u16, threshold: Option<u32>) -> Self {
        let segment = u32::from(segment);
        Self {
            algorithm,
            segment,
            window: Self::initial(segment),
            threshold: threshold.unwrap_or(MAX_WINDOW),
            credit: 0,
            reduced_for: 0,
            recovering: false,
            duplicate_acks: 0,
            undo: (0, 0, Instant::ZERO),
            round_end: 0,
            round_rtt: None,
            resting: false,
        }
    }

    fn initial(segment: u32) -> u32 {
        (INITIAL_SEGMENTS * segment).min((2 * segment).max(14_600))
    }

    pub(super) fn allows(&self, in_flight: u64, len: u64) -> bool {
        let in_flight =
            in_flight.saturating_sub(u64::from(self.duplicate_acks) * u64::from(self.segment));
        self.algorithm == Congestion::Rate
            || in_flight == 0
            || in_flight + len <= self.window.into()
    }

    /// The bytes that the window would let go now.
    pub(super) fn room(&self, in_flight: u64) -> u64 {
        let window = if self.algorithm == Congestion::Rate { MAX_WINDOW } else { self.window };
        u64::from(window).saturating_sub(in_flight)
    }

    pub(super) fn is_recovering(&self, acked: u64) -> bool {
        acked < self.reduced_for
    }

    /// After a timeout, duplicates answer segments that no longer count as in flight (RFC 6582 4).
    pub(super) fn note_duplicate_ack(&mut self, acked: u64) {
        if self.recovering || !self.is_recovering(acked) {
            self.duplicate_acks = self.duplicate_acks.saturating_add(1);
        }
    }

    pub(super) fn note_rtt(&mut self, rtt: Duration) {
        self.round_rtt = Some(self.round_rtt.map_or(rtt, |lowest| lowest.min(rtt)));
    }

    /// `bytes` more are acknowledged, up to `acked`, of all that was `sent`.
    pub(super) fn grow(&mut self, bytes: u32, acked: u64, sent: u64, min_rtt: Duration) {
        let segments = (bytes / self.segment).saturating_sub(1).try_into().unwrap_or(u16::MAX);
        self.duplicate_acks = if self.is_recovering(acked) {
            self.duplicate_acks.saturating_sub(segments)
        } else {
            0
        };
        if self.recovering {
            self.recovering = self.is_recovering(acked);
            return;
        }
        // A window that is not used says nothing about the path (RFC 7661).
        let is_used = 2 * (sent - acked + u64::from(bytes)) >= self.window.into();
        if self.algorithm == Congestion::Vegas && acked >= self.round_end {
            self.end_vegas_round(min_rtt, is_used);
            self.round_end = sent;
        }
        if !is_used {
            return;
        }
        if self.window < self.threshold {
            let growth = if self.resting { 0 } else { bytes };
            self.window = self.window.saturating_add(growth).min(self.threshold);
        } else if self.algorithm == Congestion::VanJacobson {
            self.credit = self.credit.saturating_add(bytes);
            if self.credit >= self.window {
                self.credit -= self.window;
                self.window = (self.window + self.segment).min(MAX_WINDOW);
            }
        }
    }

    /// The round trip's excess over the lowest says how many of our segments are queued. Slow start
    /// grows in every other round, so that the one between measures a steady window.
    fn end_vegas_round(&mut self, min_rtt: Duration, is_used: bool) {
        let Some(rtt) = self.round_rtt.take() else { return };
        let excess = rtt.saturating_sub(min_rtt).as_secs_f64() / rtt.as_secs_f64().max(1e-6);
        let queued = f64::from(self.window / self.segment) * excess;
        if self.window < self.threshold && queued <= VEGAS_GAMMA {
            self.resting = !self.resting;
            return;
        }
        if self.window < self.threshold {
            self.window = (f64::from(self.window) * (1.0 - excess)) as u32 + self.segment;
        } else if queued < VEGAS_ALPHA && is_used {
            self.window += self.segment;
        } else if queued > VEGAS_BETA {
            self.window -= self.segment;
        }
        self.window = self.window.clamp(2 * self.segment, MAX_WINDOW);
        (self.threshold, self.resting) = (self.threshold.min(self.window), false);
    }

    /// A loss or an ECN echo. Returns whether it was the first for this window of data.
    pub(super) fn reduce(&mut self, acked: u64, sent: u64, undo_until: Instant) -> bool {
        if self.is_recovering(acked) {
            return false;
        }
        self.undo = (self.window, self.threshold, undo_until);
        let used = self.window.min((sent - acked).try_into().unwrap_or(u32::MAX));
        let kept = if self.algorithm == Congestion::Vegas { used / 4 * 3 } else { used / 2 };
        self.threshold = kept.max(2 * self.segment);
        (self.window, self.credit, self.reduced_for, self.recovering) =
            (self.threshold, 0, sent, true);
        true
    }

    /// A timeout or a source quench: slow start from one segment.
    pub(super) fn collapse(&mut self, acked: u64, sent: u64, undo_until: Instant) {
        self.reduce(acked, sent, undo_until);
        (self.window, self.reduced_for, self.recovering, self.duplicate_acks) =
            (self.segment, sent, false, 0);
        self.undo.2 = undo_until;
    }

    /// 3.4.2.8.3: the last loss was corruption after all.
    pub(super) fn undo(&mut self, now: Instant) {
        let (window, threshold, until) = std::mem::take(&mut self.undo);
        if until > now {
            (self.window, self.threshold, self.recovering) =
                (self.window.max(window), self.threshold.max(threshold), false);
        }
    }

    /// RFC 5681 4.1: after silence the window is no longer known to be right.
    pub(super) fn restart(&mut self) {
        self.window = self.window.min(Self::initial(self.segment));
    }
}
