//! ISO 8073 (COTP), both ends of classes 0 to 4. Numbers in comments are the clauses of RFC 905.
//!
//! A datagram is one NSDU, without any carrier's header. [`Connection`] is one flow's state. A TPDU is
//! read in `wire`, and `arrive` passes it to `handshake`, `receive`, `acknowledged`, `expedited` or
//! `release`. What goes out is chosen in `send`. `network` deals with the TCP connection or UDP port
//! beneath the flow, which may change while the flow lasts.

mod acknowledged;
mod arrive;
mod class;
mod expedited;
mod flow;
mod handshake;
mod name;
mod negotiate;
mod network;
mod receive;
mod release;
mod send;
mod settings;
mod stranger;
mod timers;
mod wire;

#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use class::Class;
pub use name::Name;
pub use settings::{Need, Settings};
pub use stranger::reject;
pub use wire::Tpdu;

use crate::amplification::RepeatBudget;
use crate::congestion::Congestion;
use crate::events::PendingEvents;
use crate::pool::Pool;
use crate::receive_queue::ReceiveQueue;
use crate::recovery::Recovery;
use crate::rtt::RttEstimator;
use crate::send_queue::SendQueue;
use crate::time::ShortInstant;
use crate::{
    Assigned, Buffers, Call, Cause, DropReason, FlowName, Identity, Instant, Protocol, Refusal,
    Sent, Stranger,
};
use expedited::Expedited;
use handshake::PeerParameters;
use negotiate::Terms;
use network::Link;
use release::AfterEnd;
use stranger::Stray;
use timers::Timers;
use wire::{Address, Body, Number, Window};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    RequestSent,
    /// Classes 1, 3 and 4, until the CC is acknowledged.
    ConfirmSent,
    Open,
    /// Open, until all that is queued has been delivered.
    Closing(Cause),
    /// Over, with buffers still to be freed and the next state's timer to be started.
    Ended(AfterEnd),
    /// Our DR waits for its DC (6.7.5 a).
    Releasing,
    /// The reference may not be used again yet (6.18).
    Frozen,
    /// Finished as soon as nothing is owed.
    Released,
}

/// The TPDUs that are owed to the peer, apart from DT, ED, EA and ER.
#[derive(Clone, Copy, Debug, Default)]
struct Owed {
    /// Our CR or CC.
    connect: Option<Sent>,
    disconnect: Option<Sent>,
    disconnect_confirm: bool,
    ack: bool,
    /// An AK with a flow control confirmation.
    confirmation: bool,
    reject: bool,
    stray: Option<Stray>,
}

/// Data that most connections never have, so it is allocated only when needed.
#[derive(Debug, Default)]
struct OptionalData {
    connect_data: Vec<u8>,
    /// The user data of our CR or CC, if it is not that of the settings.
    own_connect_data: Option<Vec<u8>>,
    peer_disconnect_data: Vec<u8>,
    disconnect_data: Vec<u8>,
    /// The reason for our DR, if the user has chosen one.
    disconnect_reason: Option<u8>,
    /// Our CC waits for the user.
    holds_confirm: bool,
    /// An ER that is owed.
    error: Vec<u8>,
}

/// One transport connection. [`Protocol`] gives the calling order, and [`Assigned`] what its
/// carrier adds to that.
#[derive(Debug)]
pub struct Connection {
    settings: Arc<Settings>,
    terms: Terms,
    peer_parameters: PeerParameters,
    state: State,
    is_initiator: bool,
    was_open: bool,
    reference: u16,
    peer_reference: u16,
    tsap: Identity,
    peer_tsap: Identity,
    network: Option<u32>,
    link: Link,
    is_alone: bool,
    timers: Timers,
    /// When our CR or CC went out, if it has gone out exactly once.
    connect_sent_at: Option<ShortInstant>,
    confirm_repeats: RepeatBudget,
    /// Class 4: the copies of the peer's CR that have come since its last other TPDU.
    repeated_requests: u8,
    owed: Owed,
    /// The reason in our DR.
    reason: u8,
    events: PendingEvents,
    expedited: Option<Box<Expedited>>,
    optional: Option<Box<OptionalData>>,

    outgoing: SendQueue,
    /// The last AK or RJ that arrived in sequence.
    peer_window: Window,
    congestion: Congestion,
    rtt: RttEstimator,
    /// Timeouts since the peer last acknowledged something new, or ended a silence.
    retries: u8,
    jitter: u8,

    incoming: ReceiveQueue,
    /// The number of the DT that comes next in sequence.
    expected: Number,
    /// How far past `expected` the credit that we gave reaches.
    granted: u16,
    /// How far it reached before we reduced it. DTs up to there may be on their way.
    revoked: u16,
    /// What our last CR, CC or AK said.
    announced: Window,
    announced_closed_window: bool,
    /// Class 1: the newest DTs, which stay unacknowledged until the user has caught up.
    held_back: u8,
    /// How often an AK that opened the window may yet be repeated (12.2.3.8.3).
    reopenings: u8,
    takes_data: bool,
    needs_confirmation: bool,
    /// Normal TSDUs that were read and are not confirmed yet.
    unconfirmed_reads: u16,
}

impl Connection {
    /// The class in use. Until the CC has come, the one that we proposed.
    pub fn class(&self) -> Class {
        self.terms.class
    }

    /// The largest TPDU that we send.
    pub fn tpdu_size(&self) -> usize {
        self.terms.tpdu_size.into()
    }

    fn is_open(&self) -> bool {
        matches!(self.state, State::Open | State::Closing(_))
    }

    fn is_opening(&self) -> bool {
        matches!(self.state, State::RequestSent | State::ConfirmSent)
    }

    fn recovery<'a>(&'a mut self, pool: &'a mut Pool, now: Instant) -> Recovery<'a> {
        let Self { outgoing: queue, congestion, rtt, .. } = self;
        Recovery { queue, congestion, rtt, pool, now }
    }

    fn address(&self) -> Address {
        let Terms { format, checksum, .. } = self.terms;
        Address { reference: self.peer_reference, format, checksum }
    }
}

impl Protocol for Connection {
    type Settings = Settings;
    type Packet<'a> = Tpdu<'a>;
    type Name = Name;

    const NAME: &'static str = "cotp";
    const IS_ASSIGNED: bool = true;

    fn separate(nsdu: &[u8]) -> usize {
        wire::separate(nsdu)
    }

    /// Only its header says whether a TPDU has a checksum, so [`parse`](Self::parse) checks that.
    fn parse<'a>(
        settings: &Settings,
        datagram: &'a [u8],
        _intact: bool,
    ) -> Result<Tpdu<'a>, DropReason> {
        stranger::parse(settings, datagram)
    }

    fn name(tpdu: &Tpdu<'_>) -> Name {
        tpdu.name()
    }

    fn stranger(tpdu: &Tpdu<'_>) -> Stranger {
        stranger::classify(tpdu)
    }

    fn service_of<'a>(tpdu: &Self::Packet<'a>) -> &'a [u8] {
        match &tpdu.body {
            Body::Request(request) => request.called_tsap.unwrap_or_default(),
            _ => &[],
        }
    }

    fn identity_of<'a>(tpdu: &Self::Packet<'a>) -> &'a [u8] {
        match &tpdu.body {
            Body::Request(request) => request.calling_tsap.unwrap_or_default(),
            _ => &[],
        }
    }

    fn needs_own_network(tpdu: &Tpdu<'_>) -> bool {
        tpdu.selected.is_some_and(|class| !class.multiplexes())
    }

    fn reject(nsdu: &[u8], out: &mut Vec<u8>) {
        stranger::reject(nsdu, out);
    }

    fn refuse(tpdu: &Tpdu<'_>, refusal: Refusal, out: &mut Vec<u8>) {
        stranger::refuse(tpdu, refusal, out);
    }

    fn disown(tpdu: &Tpdu<'_>, out: &mut Vec<u8>) {
        if let Some(stray) = Stray::of(tpdu) {
            stray.answer(tpdu.destination, out);
        }
    }

    fn accept(settings: Arc<Settings>, tpdu: &Tpdu<'_>, entropy: u64, now: Instant) -> Self {
        let mut connection = Self::new(settings, entropy, now);
        connection.answer_request(tpdu, now);
        connection
    }

    fn connect(settings: Arc<Settings>, name: Name, entropy: u64, now: Instant) -> Self {
        let mut connection = Self::new(settings, entropy, now);
        connection.initiate(name.ports().local);
        connection
    }

    fn set_call(&mut self, call: &Call<'_>) -> Result<(), Refusal> {
        self.word_request(call).then_some(()).ok_or(Refusal::IllegalParameters)
    }

    fn alias(&self) -> Option<Name> {
        (!self.is_initiator && self.terms.class.retains())
            .then(|| Name::of(0, Some(self.peer_reference)))
    }

    fn assigned(&mut self) -> Option<&mut dyn Assigned> {
        Some(self)
    }

    fn follows(&self, tpdu: &Tpdu<'_>) -> bool {
        self.is_moved_by(tpdu)
    }

    /// The flow itself stays as it is: peers on one host may well choose the same reference.
    fn yield_to(&mut self, tpdu: &Tpdu<'_>) -> bool {
        matches!(tpdu.body, Body::Request(_)) && self.alias().is_some() && !self.is_repeat(tpdu)
    }

    fn handle_packet(
        &mut self,
        tpdu: &Tpdu<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        self.arrive(tpdu, now, buffers)
    }

    fn handle_timeout(&mut self, now: Instant, buffers: &mut Buffers) {
        self.expire_timers(now, buffers);
        self.finish_ending(now, buffers);
    }

    fn poll_transmit(
        &mut self,
        now: Instant,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        self.finish_ending(now, buffers);
        if self.link == Link::Lost {
            return None;
        }
        if let Some(stray) = self.owed.stray.take() {
            stray.answer(self.reference, out);
            return Some(Sent::Fresh);
        }
        if let Some(sent) = self.owed.connect {
            if self.holds_confirm() {
                return None;
            }
            self.owed.connect = None;
            self.emit_connect(sent, now, &buffers.inbound, out);
            return Some(sent);
        }
        if self.is_open() {
            self.transmit_open(now, buffers, out)
        } else {
            self.transmit_last(now, out)
        }
    }

    /// Without AKs, sending a DT raises an event after the caller has polled, so it must come again.
    fn deadline(&self) -> Option<Instant> {
        let has_events = !self.terms.acknowledges() && !self.events.is_empty();
        if has_events || matches!(self.state, State::Ended(_)) {
            Some(Instant::ZERO)
        } else {
            self.timers.earliest()
        }
    }

    fn is_finished(&self) -> bool {
        self.state == State::Released && !self.owes_final_tpdus() && self.events.is_empty()
    }
}
