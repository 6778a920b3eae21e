//! What the relay keeps for each flow.

use tpgate_transport::{Buffers, Ending, Flow, Instant};

use super::ledger::Ledger;
use super::link::Channel;
use crate::CloseReason;

#[derive(Clone, Copy, Debug)]
pub(super) enum Tie {
    /// No stream yet. This backend will hear of the flow after its handshake.
    Pending {
        backend: u32,
    },
    Connection {
        stream: u32,
        unacknowledged: u32,
    },
    Link {
        stream: u32,
        channel: Channel,
    },
    /// The backend has had all that it will get. It was this server of this backend.
    Released(Option<(u32, u32)>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Life {
    Opening,
    Open,
    Ended(Ending),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Session {
    pub(super) tie: Tie,
    pub(super) life: Life,
    pub(super) was_open: bool,
    /// Why we are closing the flow, and once it has ended, why it did.
    pub(super) reason: Option<CloseReason>,
    /// Some of one side's data will never reach the other.
    pub(super) undelivered: bool,
    /// The peer began it, and its source is held to the limits.
    pub(super) is_limited: bool,
    pub(crate) ledger: Ledger,
}

impl Session {
    pub(super) fn new(tie: Tie, now: Instant) -> Self {
        Self {
            tie,
            life: Life::Opening,
            was_open: false,
            reason: None,
            undelivered: false,
            is_limited: false,
            ledger: Ledger::new(now),
        }
    }

    pub(crate) fn accepted(backend: usize, is_limited: bool, now: Instant) -> Self {
        Self { is_limited, ..Self::new(Tie::Pending { backend: backend as u32 }, now) }
    }

    /// Since when the peer has left its handshake unfinished.
    pub(crate) fn half_open_since(&self) -> Option<Instant> {
        (self.life == Life::Opening && self.reason.is_none()).then_some(self.ledger.began)
    }

    pub(crate) fn has_ended(&self) -> bool {
        matches!(self.life, Life::Ended(_))
    }

    /// Whether its source address may be forged.
    fn is_unproven(&self) -> bool {
        self.is_limited && !self.was_open
    }

    /// `len` is with the carrier's headers.
    pub(crate) fn note_packet(&mut self, len: usize) {
        if self.is_unproven() {
            self.ledger.earn(len);
        }
    }

    /// Counts a packet to the peer, unless it would amplify a forged one too much.
    pub(crate) fn may_send(&mut self, len: usize) -> bool {
        !self.is_unproven() || self.ledger.spend(len)
    }

    pub(super) fn stream(&self) -> Option<usize> {
        match self.tie {
            Tie::Connection { stream, .. } | Tie::Link { stream, .. } => Some(stream as usize),
            Tie::Pending { .. } | Tie::Released(_) => None,
        }
    }

    /// Whether the flow has ended, and the relay has nothing more to do with it.
    pub(crate) fn is_released(&self) -> bool {
        matches!((self.tie, self.life), (Tie::Released(_), Life::Ended(_)))
    }

    pub(super) fn stop_waiting(&mut self) {
        if let Tie::Link { channel, .. } = &mut self.tie {
            channel.waiting = false;
        }
    }

    /// Whether the backend's data still goes to the peer.
    pub(super) fn is_sending(&self) -> bool {
        self.life == Life::Open && self.reason.is_none()
    }

    /// Ends the flow once the peer has what is queued. The first reason stands.
    pub(super) fn close(&mut self, flow: &mut (impl Flow + ?Sized), reason: CloseReason) {
        if self.reason.is_none() {
            self.reason = Some(reason);
            flow.close(reason.cause());
        }
    }

    /// Ends the flow now, for this reason whatever came before.
    pub(crate) fn abort(
        &mut self,
        flow: &mut (impl Flow + ?Sized),
        reason: CloseReason,
        buffers: &mut Buffers,
    ) {
        // One that has ended may still wait for its backend, which only an operator cuts short.
        if !self.has_ended() || reason == CloseReason::Operator {
            self.reason = Some(reason);
            flow.abort(reason.cause(), buffers);
        }
    }

    /// Why the flow ended, if it has.
    pub(super) fn outcome(&self) -> Option<CloseReason> {
        let Life::Ended(ending) = self.life else { return None };
        // A normal close holds only if the flow then ends well.
        let reason = match (self.reason, CloseReason::of(ending)) {
            (None | Some(CloseReason::PeerClosed | CloseReason::BackendClosed), Some(theirs)) => {
                theirs
            }
            (ours, _) => ours.unwrap_or(CloseReason::Shutdown),
        };
        let is_normal = matches!(reason, CloseReason::PeerClosed | CloseReason::BackendClosed);
        Some(if is_normal && self.undelivered { CloseReason::Undelivered } else { reason })
    }
}
