//! Opening a connection: the states SYN-SENT and SYN-RCVD (5.3.1.1, 5.4.2.4, 5.4.2.5).

use std::sync::Arc;

use super::parameters::Parameters;
use super::pdu::{Body, Payload, Pdu, RST_LEN, SYN_LEN, Syn, reason};
use super::restart::PeerSyn;
use super::timers::{Timer, Timers};
use super::{Connection, Owed, PendingEvents, Settings, State};
use crate::congestion::Congestion;
use crate::pool::Pool;
use crate::rtt::Opener;
use crate::seq::Seq;
use crate::{Buffers, DropReason, Ending, Instant, Ports, Sent};

/// The only version there is (5.3.1.7).
const VERSION: u8 = 0;

impl Connection {
    /// A connection in SYN-SENT that owes its SYN.
    pub(super) fn new(settings: &Arc<Settings>, ports: Ports, entropy: u64, now: Instant) -> Self {
        let mut timers = Timers::default();
        timers.set(Timer::State, now + settings.handshake_timeout);
        Self {
            ports,
            state: State::SynSent,
            was_open: false,
            timers,
            waiting_since: Instant::NEVER,
            syn_repeats: Default::default(),
            owed: Owed { syn: Some(Sent::Fresh), ..Owed::default() },
            events: PendingEvents::default(),
            peer_identity: Default::default(),
            outgoing: Default::default(),
            acked: Seq(entropy as u16),
            acked_count: 0,
            peer_window: 0,
            send_max_pdu: SYN_LEN as u16,
            send_max_sdu: 0,
            rtt: Default::default(),
            congestion: Congestion::default(),
            retries: 0,
            probes: 0,
            jitter: (entropy >> 16) as u8,
            incoming: Default::default(),
            peer_syn: PeerSyn::Awaited,
            peer_initial: Seq::default(),
            received: Seq::default(),
            granted: 0,
            announced_closed_window: false,
            takes_data: true,
            parameters: Parameters::of(settings),
        }
    }

    /// Our own limit stands for the path's MTU, so it bounds what we send too.
    pub(super) fn max_pdu_towards(&self, syn: &Syn<'_>) -> u16 {
        syn.max_pdu.clamp(SYN_LEN as u16, self.settings().max_pdu())
    }

    fn learn_peer(&mut self, seq: Seq, syn: &Syn<'_>) {
        (self.peer_syn, self.peer_initial, self.received) = (PeerSyn::Received, seq, seq);
        self.send_max_pdu = self.max_pdu_towards(syn);
        self.send_max_sdu = syn.max_sdu;
        self.peer_identity = syn.identification.into();
    }

    pub(super) fn answer_syn(&mut self, seq: Seq, syn: &Syn<'_>) {
        self.learn_peer(seq, syn);
        self.state = State::SynReceived;
        self.owed.syn = Some(Sent::Fresh);
        self.syn_repeats.note_request(syn.pdu_len());
    }

    pub(super) fn arrive_syn_sent(
        &mut self,
        pdu: &Pdu<'_>,
        now: Instant,
    ) -> Result<(), DropReason> {
        match (pdu.body, pdu.ack) {
            (Body::Rst { reason }, Some(ack)) if ack == self.acked => {
                self.end(Ending::Refused(reason), None)
            }
            (Body::Rst { .. }, _) => return Err(DropReason::BadAck),
            (_, Some(ack)) if ack != self.acked => return self.disown(ack),
            (Body::Syn(syn), ack) => {
                if usize::from(syn.max_pdu) < SYN_LEN {
                    self.reject(pdu.seq, &syn, reason::ILLEGAL_PARAMETERS);
                } else if ack.is_none() {
                    // Both ends opened at once.
                    self.answer_syn(pdu.seq, &syn);
                } else if syn.version != VERSION {
                    self.reject(pdu.seq, &syn, reason::VERSION_NOT_SUPPORTED);
                } else {
                    self.learn_peer(pdu.seq, &syn);
                    self.open(pdu.window, Opener::Answer, now);
                    self.owed.ack = true;
                    self.start_first_keepalive(now);
                }
            }
            (Body::Ack { .. }, _) => return Err(DropReason::Unexpected),
        }
        Ok(())
    }

    pub(super) fn arrive_syn_received(
        &mut self,
        pdu: &Pdu<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        match (pdu.body, pdu.ack) {
            // A restarted card resets each late PDU of its old connection (A.6). Those RSTs can fall
            // into our new window, but they acknowledge nothing of ours.
            (Body::Rst { .. }, ack) if ack != Some(self.acked) && pdu.seq != self.received + 1 => {
                Err(DropReason::OutOfWindow)
            }
            (Body::Rst { reason }, _) => {
                self.check_rst(pdu)?;
                self.end(Ending::Refused(reason), None);
                Ok(())
            }
            (Body::Syn(_), _) if pdu.seq != self.received => Err(DropReason::Unexpected),
            (Body::Syn(syn), None) => {
                self.syn_repeats.note_request(syn.pdu_len());
                self.owed.syn.get_or_insert(Sent::Again);
                Err(DropReason::Duplicate)
            }
            (_, Some(ack)) if ack != self.acked => self.disown(ack),
            (Body::Syn(syn), _) if syn.version != VERSION => {
                self.reject(pdu.seq, &syn, reason::VERSION_NOT_SUPPORTED);
                Ok(())
            }
            (Body::Syn(_), _) => {
                self.open(pdu.window, Opener::Answer, now);
                self.owed.ack = true;
                Ok(())
            }
            (Body::Ack { payload, .. }, _) => {
                let opener = if payload == Payload::None { Opener::Answer } else { Opener::Later };
                self.open(pdu.window, opener, now);
                self.arrive_open(pdu, now, buffers)
            }
        }
    }

    fn disown(&mut self, ack: Seq) -> Result<(), DropReason> {
        self.owed.disown = Some(ack.0.to_be_bytes());
        Err(DropReason::BadAck)
    }

    fn reject(&mut self, seq: Seq, syn: &Syn<'_>, reason: u8) {
        self.learn_peer(seq, syn);
        self.end(Ending::Incompatible, Some(reason));
    }

    fn open(&mut self, window: u16, opener: Opener, now: Instant) {
        if self.waiting_since != Instant::NEVER
            && self.retries == 0
            && opener.measures(now - self.waiting_since, self.settings().initial_timeout)
        {
            self.rtt.sample(now - self.waiting_since);
        }
        self.rtt.end_handshake();
        self.congestion = Congestion::after_handshake(self.rtt.smoothed());
        (self.state, self.was_open, self.events.opened) = (State::Open, true, true);
        (self.owed.syn, self.retries) = (None, 0);
        self.peer_window = window.min(*Settings::WINDOW.end());
        self.timers.stop(Timer::Retransmit);
        self.note_data_progress(now);
        self.note_peer_alive(now);
    }

    pub(super) fn transmit_syn(
        &mut self,
        now: Instant,
        inbound: &Pool,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        let sent = self.owed.syn.take()?;
        let first = !self.timers.is_set(Timer::Retransmit) && self.retries == 0;
        // Karn's rule: only a SYN that went out once measures the round trip.
        self.waiting_since = if first { now } else { Instant::NEVER };
        self.extend_window(inbound);

        let ack = self.knows_peer().then_some(self.peer_initial);
        let room =
            if ack.is_some() { usize::from(self.send_max_pdu) - SYN_LEN } else { usize::MAX };
        let identification = self.parameters.settings.identification.as_bytes();
        let identification =
            &identification[..identification.len().min(Settings::MAX_IDENTIFICATION)];
        let syn = Syn {
            version: VERSION,
            max_pdu: self.settings().max_pdu(),
            max_sdu: self.settings().max_sdu(),
            // The peer would discard a SYN+ACK above its limit.
            identification: if identification.len() <= room { identification } else { &[] },
        };
        if self.state == State::SynReceived {
            self.syn_repeats.note_answer(syn.pdu_len(), RST_LEN);
        }
        let Ports { local: source, peer: destination } = self.ports;
        Pdu {
            source,
            destination,
            seq: self.acked,
            ack,
            window: self.granted,
            body: Body::Syn(syn),
        }
        .emit(out);
        self.start_syn_timer(now);
        Some(sent)
    }
}
