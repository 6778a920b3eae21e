//! CAT_TP (ETSI TS 102 127), both ends. Numbers in comments are its clauses.
//!
//! [`Connection`] is one flow's state, and each file adds the methods for one part of its life:
//!
//! | File | Job |
//! |---|---|
//! | `pdu` | Reads and writes the wire format |
//! | `settings`, `parameters` | Hold the limits and times, as given and as the packet path needs them |
//! | `stranger` | Answers PDUs that belong to no connection |
//! | `handshake`, `restart` | Open a connection, and tell a restarted card from a repeated SYN |
//! | `receive`, `send` | Carry data, acknowledgements and the window |
//! | `timers` | Retransmit, keep alive and give up |
//! | `closing` | Sends the last PDUs, and waits in CLOSE-WAIT |

mod closing;
mod handshake;
mod parameters;
mod pdu;
mod receive;
mod restart;
mod send;
mod settings;
mod stranger;
mod timers;

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

pub use pdu::{PORTS_OFFSET, Pdu};
pub use settings::{Preset, Settings};

use crate::amplification::RepeatBudget;
use crate::congestion::Congestion;
use crate::events::PendingEvents;
use crate::pool::{Lent, Pool};
use crate::receive_queue::ReceiveQueue;
use crate::recovery::Recovery;
use crate::rtt::RttEstimator;
use crate::send_queue::SendQueue;
use crate::seq::Seq;
use crate::{
    Buffers, Cause, DropReason, Ending, Event, Flow, Identity, Instant, Ports, Protocol, Refusal,
    SendError, Sent, Stranger,
};
use parameters::Parameters;
use restart::PeerSyn;
use timers::Timers;

/// The states of 5.3.1.3. LISTEN and CLOSED are the absence of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    SynSent,
    SynReceived,
    Open,
    /// Open, until the peer has acknowledged everything (5.3.1.5).
    Closing(Cause),
    /// Over, with the last PDUs still to be sent.
    Ended,
    CloseWait,
    Finished,
}

/// The PDUs that are owed to the peer, apart from data.
#[derive(Clone, Copy, Debug, Default)]
struct Owed {
    syn: Option<Sent>,
    ack: bool,
    nul: bool,
    /// The reason of the RST that ends this connection.
    rst: Option<u8>,
    /// An acknowledgement number of some other connection, which draws an RST (A.6). It is kept as
    /// bytes, which need no padding.
    disown: Option<[u8; 2]>,
}

/// One CAT_TP connection: the record of 5.3.1.4. [`Protocol`] gives the calling order.
#[derive(Debug)]
pub struct Connection {
    parameters: Arc<Parameters>,
    ports: Ports,
    state: State,
    was_open: bool,
    timers: Timers,
    /// Since when the peer has owed an answer and sent nothing. During the handshake it is when our SYN
    /// went out, or never if that SYN has gone out twice.
    waiting_since: Instant,
    syn_repeats: RepeatBudget,
    owed: Owed,
    events: PendingEvents,
    peer_identity: Identity,

    outgoing: Lent<SendQueue>,
    /// The last of our numbers that the peer has acknowledged in sequence. Until the handshake is
    /// complete, our initial one.
    acked: Seq,
    /// How far `acked` is past our initial number. The count stops at 255.
    acked_count: u8,
    /// How far past `acked` the peer's window reaches.
    peer_window: u16,
    /// The lower of the two ends' largest PDU.
    send_max_pdu: u16,
    send_max_sdu: u16,
    rtt: RttEstimator,
    congestion: Congestion,
    /// Timeouts since the peer last acknowledged something new, or ended a silence.
    retries: u8,
    /// Probes since the peer's window closed.
    probes: u8,
    jitter: u8,

    incoming: Lent<ReceiveQueue>,
    peer_syn: PeerSyn,
    /// The number of the peer's SYN, once that has come.
    peer_initial: Seq,
    /// The last of the peer's numbers that arrived in sequence.
    received: Seq,
    /// How far past `received` the window that we announced reaches.
    granted: u16,
    announced_closed_window: bool,
    takes_data: bool,
}

// A gateway holds millions of these.
const _: () = assert!(size_of::<Connection>() <= 152);

impl Connection {
    fn settings(&self) -> &Settings {
        &self.parameters.settings
    }

    fn is_open(&self) -> bool {
        matches!(self.state, State::Open | State::Closing(_))
    }

    fn is_opening(&self) -> bool {
        matches!(self.state, State::SynSent | State::SynReceived)
    }

    /// Returns `None` if nothing is queued, and so nothing can be lost.
    fn recovery<'a>(&'a mut self, pool: &'a mut Pool, now: Instant) -> Option<Recovery<'a>> {
        let Self { outgoing, congestion, rtt, .. } = self;
        Some(Recovery { queue: outgoing.get_mut()?, congestion, rtt, pool, now })
    }

    /// The acknowledgement number of our next PDU, which stops short of unconfirmed SDUs.
    fn ack_number(&self) -> Seq {
        self.received - self.incoming.withheld()
    }
}

impl Flow for Connection {
    #[inline]
    fn poll_event(&mut self) -> Option<Event> {
        self.events.poll()
    }

    fn identity(&self) -> &Identity {
        &self.peer_identity
    }

    fn max_sdu(&self) -> usize {
        self.send_max_sdu.into()
    }

    #[inline(always)]
    fn send(&mut self, sdu: &[u8], buffers: &mut Buffers) -> Result<(), SendError> {
        if self.state != State::Open {
            return Err(SendError::NotOpen);
        }
        if sdu.is_empty() {
            return Err(SendError::Empty);
        }
        if sdu.len() > self.max_sdu() {
            return Err(SendError::TooLarge);
        }
        // 5.2.2: all segments but the last have the same length.
        let segment = usize::from(self.send_max_pdu) - pdu::HEADER_LEN;
        let queue = self.outgoing.get_or_borrow(&mut buffers.send_queues);
        if !queue.push(&mut buffers.outbound, sdu, segment) {
            self.outgoing.give_back_if_idle(&mut buffers.send_queues);
            return Err(SendError::NoBuffers);
        }
        Ok(())
    }

    #[inline(always)]
    fn next_sdu(&self, buffers: &Buffers) -> Option<usize> {
        self.incoming.get()?.next_sdu(&buffers.inbound)
    }

    fn read_sdu(&mut self, buffers: &mut Buffers, out: &mut Vec<u8>) {
        self.read_part(0, buffers, out);
    }

    /// The flow is no stream, so this reads a whole SDU.
    #[inline(always)]
    fn read_part(&mut self, _len: usize, buffers: &mut Buffers, out: &mut Vec<u8>) {
        if let Some(queue) = self.incoming.get_mut() {
            queue.read_sdu(&mut buffers.inbound, out);
            self.incoming.give_back_if_idle(&mut buffers.receive_queues);
        }
    }

    fn stop_receiving(&mut self, buffers: &mut Buffers) -> u32 {
        self.takes_data = false;
        let Some(queue) = self.incoming.get_mut() else { return 0 };
        queue.discard_fragments(&mut buffers.inbound);
        let discarded = queue.discard_ready(&mut buffers.inbound);
        self.incoming.give_back_if_idle(&mut buffers.receive_queues);
        discarded
    }

    fn close(&mut self, cause: Cause) {
        match self.state {
            State::Open => self.state = State::Closing(cause),
            _ if self.is_opening() => self.end(Ending::Aborted, Some(closing::reason_for(cause))),
            _ => {}
        }
        self.end_if_delivered();
    }

    fn abort(&mut self, cause: Cause, buffers: &mut Buffers) {
        if self.is_open() || self.is_opening() {
            self.end(Ending::Aborted, Some(closing::reason_for(cause)));
            self.discard_in_transit(buffers);
        }
    }

    #[inline]
    fn fragment_bytes(&self, buffers: &Buffers) -> usize {
        self.incoming.get().map_or(0, |queue| queue.fragment_bytes(&buffers.inbound))
    }

    fn require_confirmation(&mut self) {
        let queue = self.incoming.get_or_allocate();
        queue.unconfirmed.require_with(queue.ready_sdus());
    }

    fn confirm(&mut self, count: u32) {
        let is_news = self.incoming.get_mut().is_some_and(|queue| queue.unconfirmed.confirm(count));
        self.owed.ack |= is_news && self.is_open();
    }

    fn round_trip(&self) -> Option<Duration> {
        self.rtt.smoothed()
    }
}

impl Protocol for Connection {
    type Settings = Settings;
    type Packet<'a> = Pdu<'a>;
    type Name = Ports;

    const NAME: &'static str = "cattp";

    fn verify(datagrams: &[&[u8]], intact: &mut [bool]) {
        tpgate_checksum::verify_batch(datagrams, intact);
    }

    #[inline(always)]
    fn parse<'a>(
        settings: &Settings,
        datagram: &'a [u8],
        intact: bool,
    ) -> Result<Pdu<'a>, DropReason> {
        Pdu::parse(datagram, intact, settings.max_pdu())
    }

    fn name(pdu: &Pdu<'_>) -> Ports {
        pdu.ports()
    }

    fn stranger(pdu: &Pdu<'_>) -> Stranger {
        stranger::classify(pdu)
    }

    fn identity_of<'a>(pdu: &Self::Packet<'a>) -> &'a [u8] {
        if let pdu::Body::Syn(syn) = &pdu.body { syn.identification } else { &[] }
    }

    fn refuse(pdu: &Pdu<'_>, refusal: Refusal, out: &mut Vec<u8>) {
        stranger::refuse(pdu, refusal, out);
    }

    fn disown(pdu: &Pdu<'_>, out: &mut Vec<u8>) {
        stranger::disown(pdu.ports(), pdu.ack.unwrap_or_default(), out);
    }

    fn accept(settings: Arc<Settings>, pdu: &Pdu<'_>, entropy: u64, now: Instant) -> Self {
        let mut connection = Self::new(&settings, pdu.ports(), entropy, now);
        if let pdu::Body::Syn(syn) = &pdu.body {
            connection.answer_syn(pdu.seq, syn);
        }
        connection
    }

    fn connect(settings: Arc<Settings>, ports: Ports, entropy: u64, now: Instant) -> Self {
        Self::new(&settings, ports, entropy, now)
    }

    #[inline]
    fn yield_to(&mut self, pdu: &Pdu<'_>) -> bool {
        matches!(pdu.body, pdu::Body::Syn(_)) && self.yield_to_new_syn(pdu)
    }

    #[inline(always)]
    fn handle_packet(
        &mut self,
        pdu: &Pdu<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        if self.state == State::Open {
            return self.arrive_open(pdu, now, buffers);
        }
        std::hint::cold_path();
        match self.state {
            State::Closing(_) => self.arrive_open(pdu, now, buffers),
            State::SynSent => self.arrive_syn_sent(pdu, now),
            State::SynReceived => self.arrive_syn_received(pdu, now, buffers),
            _ => Err(DropReason::Closed),
        }
    }

    fn follows(&self, pdu: &Pdu<'_>) -> bool {
        /// How far behind a repeated PDU may be.
        const REPEATS: u16 = 64;
        let acks_ours =
            pdu.ack.is_some_and(|ack| ack.since(self.acked) <= self.outgoing.in_flight());
        let is_near = pdu.seq.since(self.received - REPEATS) <= REPEATS + 1 + self.granted;
        acks_ours && (is_near || matches!(self.state, State::SynSent))
    }

    fn handle_timeout(&mut self, now: Instant, buffers: &mut Buffers) {
        self.expire_timers(now, buffers);
    }

    #[inline]
    fn is_steady(&self) -> bool {
        self.state == State::Open
            && !self.events.opened
            && !self.incoming.get().is_some_and(ReceiveQueue::has_fragments)
    }

    #[inline]
    fn is_quiet(&self) -> bool {
        let Owed { ack, nul, disown, .. } = self.owed;
        self.state == State::Open
            && !(ack | nul | disown.is_some() | self.announced_closed_window)
            && !self.outgoing.get().is_some_and(SendQueue::may_have_output)
    }

    #[inline(always)]
    fn poll_transmit(
        &mut self,
        now: Instant,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        if let Some(ack) = self.owed.disown {
            std::hint::cold_path();
            self.owed.disown = None;
            stranger::disown(self.ports, Seq(u16::from_be_bytes(ack)), out);
            return Some(Sent::Fresh);
        }
        if self.state == State::Open {
            return self.transmit_open(now, buffers, out);
        }
        std::hint::cold_path();
        match self.state {
            State::SynSent | State::SynReceived => self.transmit_syn(now, &buffers.inbound, out),
            State::Closing(_) => self.transmit_open(now, buffers, out),
            State::Ended => self.transmit_last(now, buffers, out),
            _ => None,
        }
    }

    #[inline]
    fn deadline(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    fn is_finished(&self) -> bool {
        self.state == State::Finished
    }

    fn owes_last_packet(&self) -> bool {
        self.owed.rst.is_some()
    }
}
