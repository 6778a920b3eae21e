//! Telling a card that has restarted from a SYN that has merely come twice (5.3.1.6, A.6).
//!
//! Cards reconnect at once from the same ports, and many begin every connection with the same number.
//! A NAT may also give those ports to another card.

use super::pdu::{Body, Eacks, Payload, Pdu, Syn};
use super::{Connection, State};
use crate::seq::Seq;
use crate::{DropReason, Ending, Sent};

/// What we have seen of the peer's SYNs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PeerSyn {
    Awaited,
    Received,
    /// Another has come while the connection was open, so the peer may have restarted.
    ReceivedAgain,
    /// That SYN's number is the one that we acknowledge, so our usual ACK would look right to a peer in
    /// SYN-SENT. It is owed an ACK that looks wrong, which it then answers with RST.
    ChallengeOwed,
    ChallengeSent,
    /// The peer has reset the connection after another SYN, so its next SYN is a new one.
    Restarted,
}

impl Connection {
    pub(super) fn knows_peer(&self) -> bool {
        self.peer_syn != PeerSyn::Awaited
    }

    /// Whether this is a copy of the SYN that began the connection, in number and in contents.
    fn is_first_syn(&self, seq: Seq, syn: &Syn<'_>) -> bool {
        !matches!(self.peer_syn, PeerSyn::Awaited | PeerSyn::Restarted)
            && seq == self.peer_initial
            && syn.identification == self.peer_identity.as_bytes()
            && (self.max_pdu_towards(syn), syn.max_sdu) == (self.send_max_pdu, self.send_max_sdu)
    }

    /// A new SYN replaces a handshake or a connection that has ended, but never an open one.
    pub(super) fn yield_to_new_syn(&mut self, pdu: &Pdu<'_>) -> bool {
        let (Body::Syn(syn), None) = (&pdu.body, pdu.ack) else { return false };
        if self.is_open() || self.state == State::SynSent || self.is_first_syn(pdu.seq, syn) {
            return false;
        }
        if self.state == State::SynReceived {
            self.end(Ending::HandshakeTimeout, None);
        }
        self.forgo_close_wait();
        true
    }

    /// Either our ACK was lost, or the SYN is a late copy, or the peer has restarted. Our answer makes
    /// a restarted peer reset us (A.6), and changes nothing for one that is open.
    #[cold]
    pub(super) fn arrive_syn_when_open(&mut self, pdu: &Pdu<'_>, syn: &Syn<'_>) -> DropReason {
        let is_copy = self.is_first_syn(pdu.seq, syn);
        self.owed.ack = true;
        if pdu.ack.is_none() {
            // One late copy is common on a slow path, and gets the usual answer.
            let is_suspect = !is_copy || self.peer_syn != PeerSyn::Received;
            self.peer_syn = if is_suspect && pdu.seq == self.ack_number() {
                PeerSyn::ChallengeOwed
            } else {
                PeerSyn::ReceivedAgain
            };
        }
        if is_copy { DropReason::Duplicate } else { DropReason::Unexpected }
    }

    /// Sends an ACK whose number is one too low. An open peer takes it for an old one.
    #[cold]
    pub(super) fn transmit_challenge(&mut self, out: &mut Vec<u8>) -> Sent {
        (self.peer_syn, self.owed.ack) = (PeerSyn::ChallengeSent, self.incoming.has_gap());
        let eacks: Eacks<'_> = &[];
        Pdu {
            source: self.ports.local,
            destination: self.ports.peer,
            seq: self.next_seq(),
            ack: Some(self.ack_number() - 1),
            window: self.granted + self.incoming.withheld(),
            body: Body::Ack { eacks, payload: Payload::None },
        }
        .emit(out);
        Sent::Fresh
    }

    /// Whether an RST has the number that a restarted peer gives it: one past an acknowledgement of
    /// ours (A.6). That lies before the window while SDUs are unconfirmed, and after a challenge.
    pub(super) fn answers_our_ack(&self, seq: Seq) -> bool {
        let is_challenged =
            matches!(self.peer_syn, PeerSyn::ChallengeOwed | PeerSyn::ChallengeSent);
        let behind = (self.received + 1).since(seq);
        behind <= self.incoming.withheld() + u16::from(is_challenged)
    }

    /// Whether the peer can have acknowledged this number on this connection. A late PDU from before
    /// its restart may have the right sequence number, and only its acknowledgement gives it away.
    pub(super) fn is_old_ack(&self, ack: Seq) -> bool {
        match self.acked_count {
            u8::MAX => ack.is_at_or_before(self.acked),
            count => self.acked.since(ack) <= count.into(),
        }
    }

    pub(super) fn note_reset(&mut self) {
        if self.peer_syn != PeerSyn::Received {
            self.peer_syn = PeerSyn::Restarted;
        }
    }
}
