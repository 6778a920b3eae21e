//! A flow's state and statistics. They are packed, since there are millions of flows.

use std::num::NonZeroU32;
use std::time::Duration;

use tpgate_transport::{Ending, Instant};

use crate::inspect::FlowState;
use crate::report::CloseReason;

/// An address that may be forged gets less than this many bytes for each that it has sent, as in
/// RFC 9000 section 8.
const AMPLIFICATION: u64 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum State {
    #[default]
    Opening,
    Open,
    Ended(Ending),
}

/// Who began a flow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Initiator {
    #[default]
    Peer,
    /// A peer whose source is exempt from the limits.
    ExemptPeer,
    Gateway,
}

#[derive(Debug, Default)]
pub(crate) struct Session {
    pub(crate) state: State,
    pub(crate) was_open: bool,
    /// Why we are closing the flow, if we are.
    pub(crate) reason: Option<CloseReason>,
    /// Some of one side's data will never reach the other.
    pub(crate) undelivered: bool,
    initiator: Initiator,
    pub(crate) began: Instant,
    /// Until the flow opens, these two count packets for the amplification limit. Then they count SDUs.
    pub(crate) bytes_in: u64,
    pub(crate) bytes_out: u64,
    pub(crate) retransmissions: u32,
    /// The data from the peer that is charged to its source: incomplete SDUs, or all that a stream holds.
    pub(super) inbound: u32,
    /// The unacknowledged data that is charged to the source, in units of 4 KiB.
    pub(super) queued: u16,
    /// When the oldest unanswered SDU went to the backend, in microseconds modulo 2^32.
    requested_at: Option<NonZeroU32>,
    /// When data last moved, in milliseconds modulo 2^32.
    progressed_at: u32,
}

fn millis(now: Instant) -> u32 {
    (now.as_micros() / 1000) as u32
}

impl Session {
    pub(crate) fn new(initiator: Initiator, now: Instant) -> Self {
        Self { initiator, began: now, progressed_at: millis(now), ..Self::default() }
    }

    /// Whether the flow counts against the limits of its source.
    pub(crate) fn is_limited(&self) -> bool {
        self.initiator == Initiator::Peer
    }

    pub(crate) fn is_dialled(&self) -> bool {
        self.initiator == Initiator::Gateway
    }

    /// Whether the handshake is under way, and we have not given up on it.
    pub(crate) fn is_half_open(&self) -> bool {
        self.state == State::Opening && self.reason.is_none()
    }

    /// Whether the flow holds memory that is charged to its source.
    pub(crate) fn is_charged(&self) -> bool {
        self.inbound | u32::from(self.queued) != 0
    }

    /// Whether the backend's data still goes to the peer.
    pub(crate) fn is_sending(&self) -> bool {
        self.state == State::Open && self.reason.is_none()
    }

    pub(crate) fn has_ended(&self) -> bool {
        matches!(self.state, State::Ended(_))
    }

    /// Why the flow ended, if it has.
    pub(crate) fn outcome(&self) -> Option<CloseReason> {
        use CloseReason::{BackendClosed, PeerClosed, Shutdown, Undelivered};
        let State::Ended(ending) = self.state else { return None };
        // A normal close counts as such only if the flow then ends well.
        Some(match (self.reason, CloseReason::of(ending)) {
            (None | Some(PeerClosed | BackendClosed), Some(PeerClosed))
            | (Some(PeerClosed | BackendClosed), None)
                if self.undelivered =>
            {
                Undelivered
            }
            (None | Some(PeerClosed | BackendClosed), Some(theirs)) => theirs,
            (ours, _) => ours.unwrap_or(Shutdown),
        })
    }

    pub(crate) fn flow_state(&self) -> FlowState {
        match self.outcome() {
            Some(reason) => FlowState::Ended(reason),
            None if self.state == State::Opening => FlowState::Opening,
            None if self.reason.is_some() => FlowState::Closing,
            None => FlowState::Open,
        }
    }

    /// Whether the peer's address may be forged, because no handshake has validated it.
    pub(crate) fn is_unvalidated(&self) -> bool {
        self.is_limited() && !self.was_open
    }

    /// Counts a packet to an unvalidated address, if the amplification limit allows it.
    pub(crate) fn spend_amplification(&mut self, len: usize) -> bool {
        let is_allowed = self.bytes_out + (len as u64) < AMPLIFICATION * self.bytes_in;
        self.bytes_out += if is_allowed { len as u64 } else { 0 };
        is_allowed
    }

    /// Notes that `len` bytes of an SDU went to the backend.
    pub(crate) fn note_request(&mut self, len: usize, now: Instant) {
        self.bytes_in += len as u64;
        self.note_progress(now);
        self.requested_at = self.requested_at.or(NonZeroU32::new((now.as_micros() as u32).max(1)));
    }

    pub(super) fn awaits_response(&self) -> bool {
        self.requested_at.is_some()
    }

    /// Notes data from the backend. Returns its response time, if it had an SDU to answer.
    #[inline(always)]
    pub(super) fn note_response(&mut self, now: Instant) -> Option<Duration> {
        // While the flow holds memory, only the peer's progress keeps it from counting as stalled.
        if !self.is_charged() {
            self.note_progress(now);
        }
        let micros = (now.as_micros() as u32).max(1).wrapping_sub(self.requested_at.take()?.get());
        Some(Duration::from_micros(micros.into()))
    }

    pub(crate) fn note_progress(&mut self, now: Instant) {
        self.progressed_at = millis(now);
    }

    pub(crate) fn since_progress(&self, now: Instant) -> Duration {
        Duration::from_millis(millis(now).wrapping_sub(self.progressed_at).into())
    }
}
