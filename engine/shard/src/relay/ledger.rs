//! What is counted and timed for each flow. It is small, since there are millions.

use std::time::Duration;

use tpgate_transport::Instant;

use crate::Histogram;

/// A spoofed source gets less than this many bytes for each that it sent (as in RFC 9000 section 8).
const AMPLIFICATION: u64 = 3;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ledger {
    pub(super) began: Instant,
    /// Of packets until the flow opens, and from then on of SDUs.
    pub(super) bytes_in: u64,
    pub(super) bytes_out: u64,
    pub(crate) retransmissions: u32,
    /// When the oldest SDU that has had no answer went to the backend, in microseconds modulo 2^32.
    asked: Option<std::num::NonZeroU32>,
    /// What its source has been charged: bytes that are no whole SDU yet, and units that wait for it.
    pub(super) fragments: u32,
    pub(super) queued: u16,
    /// When data last moved, in milliseconds modulo 2^32. While it holds either, only the peer counts.
    progressed: u32,
}

fn millis(now: Instant) -> u32 {
    (now.as_micros() / 1000) as u32
}

impl Ledger {
    pub(super) fn new(began: Instant) -> Self {
        Self { began, progressed: millis(began), ..Self::default() }
    }

    /// Counts a packet from a peer that has not shown its address to be its own.
    pub(super) fn earn(&mut self, len: usize) {
        self.bytes_in += len as u64;
    }

    /// Counts a packet to such a peer, if it may go.
    pub(super) fn spend(&mut self, len: usize) -> bool {
        let allowed = self.bytes_out + (len as u64) < AMPLIFICATION * self.bytes_in;
        self.bytes_out += if allowed { len as u64 } else { 0 };
        allowed
    }

    pub(super) fn note_request(&mut self, len: usize, now: Instant) {
        self.bytes_in += len as u64;
        self.note_progress(now);
        self.asked = self.asked.or((now.as_micros() as u32).max(1).try_into().ok());
    }

    /// How long the backend has been silent about an SDU.
    pub(super) fn unanswered(&self, now: Instant) -> Option<Duration> {
        let micros = (now.as_micros() as u32).max(1).wrapping_sub(self.asked?.get());
        Some(Duration::from_micros(micros.into()))
    }

    pub(super) fn note_answer(&mut self, responses: &mut Histogram, now: Instant) {
        if (self.fragments, self.queued) == (0, 0) {
            self.note_progress(now);
        }
        if let Some(wait) = self.unanswered(now) {
            responses.record(wait);
            self.asked = None;
        }
    }

    pub(super) fn note_progress(&mut self, now: Instant) {
        self.progressed = millis(now);
    }

    pub(super) fn since_progress(&self, now: Instant) -> Duration {
        Duration::from_millis(millis(now).wrapping_sub(self.progressed).into())
    }
}
