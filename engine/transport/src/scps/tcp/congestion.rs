//! The congestion window: Van Jacobson (RFC 5681), Vegas, or none under rate control (3.4.2).
//! Under BBR the window is the path's, and this one only marks the rounds for ECN.

use std::num::NonZeroU32;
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
/// This part of a round trip is noise, beside what the hosts add.
const VEGAS_NOISE: u32 = 32;
/// Without any queue, a large window grows by this part in a round, since one segment would take
/// many minutes to fill a long path.
const VEGAS_GROWTH: u32 = 8;

#[derive(Clone, Copy, Debug)]
pub(super) struct CongestionWindow {
    algorithm: Congestion,
    segment: u16,
    window: u32,
    threshold: u32,
    /// Bytes acknowledged towards the next segment of growth (RFC 3465).
    credit: u32,
    /// One reduction answers for all that was sent before this offset.
    reduced_for: u64,
    /// The window does not grow before that has been acknowledged.
    recovering: bool,
    pub(super) duplicate_acks: u16,
    /// The window and threshold before the last reduction, and until when it can be undone (3.4.2.8).
    undo: (u32, u32, Instant),
    /// Vegas: where this round trip ends, modulo 2^32, its lowest sample in microseconds, and whether
    /// slow start rests in it.
    round_end: u32,
    round_rtt: Option<NonZeroU32>,
    resting: bool,
    /// The end of a tail loss probe, modulo 2^32, until it is known whether that repaired a loss.
    probe_end: Option<NonZeroU32>,
}

impl CongestionWindow {
    pub(super) fn new(algorithm: Congestion, segment: u16, threshold: Option<u32>) -> Self {
        Self {
            algorithm,
            segment,
            window: Self::initial(segment.into()),
            threshold: threshold.unwrap_or(MAX_WINDOW),
            credit: 0,
            reduced_for: 0,
            recovering: false,
            duplicate_acks: 0,
            undo: (0, 0, Instant::ZERO),
            round_end: 0,
            round_rtt: None,
            resting: false,
            probe_end: None,
        }
    }

    fn segment(&self) -> u32 {
        self.segment.into()
    }

    fn initial(segment: u32) -> u32 {
        (INITIAL_SEGMENTS * segment).min((2 * segment).max(14_600))
    }

    /// Each duplicate acknowledgement stands for a segment that has left the network, unless the
    /// scoreboard counts those itself.
    pub(super) fn allows(&self, in_flight: u64, len: u64, counts_duplicates: bool) -> bool {
        let duplicates = if counts_duplicates { self.duplicate_acks } else { 0 };
        let in_flight = in_flight.saturating_sub(u64::from(duplicates) * u64::from(self.segment));
        self.algorithm == Congestion::Rate
            || in_flight == 0
            || in_flight + len <= self.window.into()
    }

    pub(super) fn is_bbr(&self) -> bool {
        self.algorithm == Congestion::Bbr
    }

    pub(super) fn window(&self) -> u64 {
        self.window.into()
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
        let micros = NonZeroU32::new(rtt.as_micros().try_into().unwrap_or(u32::MAX));
        let rtt = micros.unwrap_or(NonZeroU32::MIN);
        self.round_rtt = Some(self.round_rtt.map_or(rtt, |lowest| lowest.min(rtt)));
    }

    /// `bytes` more are acknowledged, up to `acked`, of all that was `sent`. The `delays` are the
    /// least round trip, and what the hosts may add to it.
    pub(super) fn grow(&mut self, bytes: u32, acked: u64, sent: u64, delays: (Duration, Duration)) {
        let segments = (bytes / self.segment()).saturating_sub(1).try_into().unwrap_or(u16::MAX);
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
        if self.algorithm == Congestion::Vegas
            && (acked as u32).wrapping_sub(self.round_end).cast_signed() >= 0
        {
            self.end_vegas_round(delays, is_used);
            self.round_end = sent as u32;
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
                self.window = (self.window + self.segment()).min(MAX_WINDOW);
            }
        }
    }

    /// The round trip's excess over the lowest says how many of our segments are queued. Slow start
    /// grows in every other round, so that the one between measures a steady window.
    fn end_vegas_round(&mut self, (min_rtt, noise): (Duration, Duration), is_used: bool) {
        let Some(rtt) = self.round_rtt.take() else { return };
        let rtt = Duration::from_micros(rtt.get().into());
        let is_noise = rtt <= min_rtt + noise + min_rtt / VEGAS_NOISE;
        let excess = if is_noise { 0.0 } else { 1.0 - min_rtt.div_duration_f64(rtt) };
        let queued = f64::from(self.window / self.segment()) * excess;
        if self.window < self.threshold && queued <= VEGAS_GAMMA {
            self.resting = !self.resting;
            return;
        }
        if self.window < self.threshold {
            self.window = (f64::from(self.window) * (1.0 - excess)) as u32 + self.segment();
        } else if queued < VEGAS_ALPHA && is_used {
            let segments = if is_noise { self.window / self.segment() / VEGAS_GROWTH } else { 0 };
            self.window += self.segment() * segments.max(1);
        } else if queued > VEGAS_BETA {
            self.window -= self.segment() * ((queued - VEGAS_BETA) as u32 / 4).max(1);
        }
        self.window = self.window.clamp(2 * self.segment(), MAX_WINDOW);
        (self.threshold, self.resting) = (self.threshold.min(self.window), false);
    }

    pub(super) fn kept_after_loss(&self) -> f64 {
        if self.algorithm == Congestion::Vegas { 0.75 } else { 0.5 }
    }

    /// A loss or an ECN echo. Returns whether it was the first for this window of data.
    pub(super) fn reduce(&mut self, acked: u64, sent: u64, undo_until: Instant) -> bool {
        let is_first = self.reduce_to(self.kept_after_loss(), acked, sent);
        self.undo.2 = if is_first { undo_until } else { self.undo.2 };
        is_first
    }

    /// Likewise, keeping this part of the window. No news of corruption undoes it.
    pub(super) fn reduce_to(&mut self, kept: f64, acked: u64, sent: u64) -> bool {
        if self.is_recovering(acked) {
            return false;
        }
        (self.undo, self.probe_end) = ((self.window, self.threshold, Instant::ZERO), None);
        let used = self.window.min((sent - acked).try_into().unwrap_or(u32::MAX));
        self.threshold = ((f64::from(used) * kept) as u32).max(2 * self.segment());
        (self.window, self.credit, self.reduced_for, self.recovering) =
            (self.threshold, 0, sent, true);
        true
    }

    /// The segment that ends here goes again as a tail loss probe. A reduction that is under way, or
    /// that an earlier probe may yet cause, answers for its loss too.
    pub(super) fn note_probe(&mut self, end: u64, acked: u64) {
        if !self.is_bbr() && !self.is_recovering(acked) {
            self.probe_end = self.probe_end.or(NonZeroU32::new(end as u32));
        }
    }

    /// Where the probe ends, modulo 2^32, if this acknowledgement has reached it.
    pub(super) fn answered_probe(&self, ack: u64) -> Option<u32> {
        let end = self.probe_end?.get();
        ((ack as u32).wrapping_sub(end).cast_signed() >= 0).then_some(end)
    }

    pub(super) fn forget_probe(&mut self) {
        self.probe_end = None;
    }

    /// For a loss that is repaired already. What is in flight now says nothing of the window then.
    pub(super) fn reduce_after_repair(&mut self, kept: f64, undo_until: Instant) {
        self.undo = (self.window, self.threshold, undo_until);
        self.threshold = ((f64::from(self.window) * kept) as u32).max(2 * self.segment());
        (self.window, self.credit) = (self.threshold.min(self.window), 0);
    }

    /// A timeout or a source quench: slow start from one segment.
    pub(super) fn collapse(&mut self, acked: u64, sent: u64, undo_until: Instant) {
        self.reduce(acked, sent, undo_until);
        (self.window, self.reduced_for, self.recovering, self.duplicate_acks) =
            (self.segment(), sent, false, 0);
        self.undo.2 = undo_until;
    }

    /// 3.4.2.8.3: the last loss was corruption after all.
    pub(super) fn undo(&mut self, now: Instant) {
        if std::mem::take(&mut self.undo.2) > now {
            self.restore();
        }
    }

    /// Takes back the last reduction.
    pub(super) fn restore(&mut self) {
        let (window, threshold, _) = std::mem::take(&mut self.undo);
        (self.window, self.threshold, self.recovering) =
            (self.window.max(window), self.threshold.max(threshold), false);
    }

    /// The next loss is a new one.
    pub(super) fn end_recovery(&mut self) {
        self.reduced_for = 0;
    }

    /// RFC 5681 4.1: after silence the window is no longer known to be right.
    pub(super) fn restart(&mut self) {
        self.window = self.window.min(Self::initial(self.segment()));
    }
}
