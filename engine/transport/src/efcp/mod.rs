//! EFCP (ISO/IEC 4396-9), both ends. Numbers in comments are its clauses.
//!
//! There is no handshake and no closing exchange. Each direction of a flow is a series of runs,
//! which the timers keep apart.

mod check;
mod closing;
mod control;
mod counters;
mod delimiting;
mod irati;
mod name;
mod pdu;
mod policies;
mod receive;
mod report;
mod send;
mod settings;
mod syntax;
mod timers;

#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

pub use name::Name;
pub use pdu::Pdu;
pub use policies::{
    DefaultPolicies, Inactivity, Policies, Probe, Receiving, Resend, RoundTrip, Sending,
};
pub use settings::{Cube, GapReport, Rate, Settings};
pub use syntax::{ByteOrder, Profile, Protection, Syntax};

use crate::events::PendingEvents;
use crate::pool::Pool;
use crate::receive_queue::pieces::Reassembly;
use crate::recovery::Recovery;
use crate::send_queue::SendQueue;
use crate::{
    Buffers, Cause, DropReason, Ending, Event, Flow, Gap, Identity, Instant, Ports, Protocol,
    Refusal, SendError, Sent, Stranger,
};
use control::ControlNumbers;
use counters::{Counter, Counts};
use pdu::Body;
use receive::Receiver;
use send::Sender;
use timers::Timers;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Open,
    /// Open, until the peer has acknowledged everything.
    Closing,
    /// Over, with buffers still to be freed.
    Ended,
    /// Over, until the runs have timed out at both ends. Duplicates are still acknowledged.
    Lingering,
}

/// The PDUs that are owed to the peer, apart from data.
#[derive(Clone, Copy, Debug, Default)]
struct Owed {
    /// An ack, or without retransmission control a flow control PDU.
    update: bool,
    /// A gap has appeared, of which a nack may tell.
    gap: bool,
    nack: Option<pdu::Kind>,
    control_ack: bool,
    rendezvous: bool,
    empty_pdu: bool,
}

/// One EFCP flow: the state vectors of 7.2 and 9.3. [`Protocol`] gives the calling order.
#[derive(Debug)]
pub struct Connection {
    settings: Arc<Settings>,
    name: Name,
    /// An index into the settings' cubes.
    cube: u8,
    state: State,
    timers: Timers,
    owed: Owed,
    events: PendingEvents,
    counts: Counts,
    control: ControlNumbers,
    sender: Sender,
    outgoing: SendQueue,
    receiver: Receiver,
    incoming: Reassembly,
}

impl Connection {
    fn new(settings: Arc<Settings>, name: Name, entropy: u64, now: Instant) -> Self {
        let cube = settings.cubes.iter().position(|cube| cube.id == name.qos_id);
        let cube = cube.and_then(|index| u8::try_from(index).ok());
        let mut connection = Self {
            settings,
            name,
            cube: cube.unwrap_or(0),
            state: State::Open,
            timers: Timers::default(),
            owed: Owed::default(),
            events: PendingEvents::default(),
            counts: Counts::default(),
            control: ControlNumbers::default(),
            sender: Sender::new(entropy),
            outgoing: SendQueue::default(),
            receiver: Receiver::default(),
            incoming: Reassembly::default(),
        };
        if cube.is_some() {
            connection.events.opened = true;
            connection.note_data_progress(now);
        } else {
            connection.end(Ending::Incompatible);
        }
        connection
    }

    fn cube(&self) -> &Cube {
        self.settings.cubes.get(usize::from(self.cube)).unwrap_or(const { &Cube::reliable(0) })
    }

    fn is_open(&self) -> bool {
        matches!(self.state, State::Open | State::Closing)
    }

    fn recovery<'a>(&'a mut self, pool: &'a mut Pool, now: Instant) -> Recovery<'a> {
        let Sender { congestion, rtt, .. } = &mut self.sender;
        Recovery { queue: &mut self.outgoing, congestion, rtt, pool, now }
    }
}

impl Flow for Connection {
    fn sdu_continues(&self, buffers: &Buffers) -> bool {
        self.incoming.sdu_continues(&buffers.inbound)
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.events.poll()
    }

    fn identity(&self) -> &Identity {
        static NONE: LazyLock<Identity> = LazyLock::new(Identity::default);
        &NONE
    }

    fn max_sdu(&self) -> usize {
        self.settings.largest_sdu()
    }

    fn send(&mut self, sdu: &[u8], buffers: &mut Buffers) -> Result<(), SendError> {
        if self.state != State::Open {
            return Err(SendError::NotOpen);
        }
        if sdu.len() > self.max_sdu() {
            return Err(SendError::TooLarge);
        }
        // Without a delimiting octet, an empty SDU would look like an empty transfer PDU.
        if sdu.is_empty() && !self.settings.syntax.delimiting {
            return Err(SendError::Empty);
        }
        let fragment = self.settings.max_fragment();
        let queued =
            self.takes_writes() && self.outgoing.push_marked(&mut buffers.outbound, sdu, fragment);
        queued.then_some(()).ok_or(SendError::NoBuffers)
    }

    #[inline]
    fn next_sdu(&self, buffers: &Buffers) -> Option<usize> {
        self.incoming.next_sdu(&buffers.inbound)
    }

    fn read_sdu(&mut self, buffers: &mut Buffers, out: &mut Vec<u8>) {
        self.incoming.read_sdu(&mut buffers.inbound, out);
        self.receiver.has_changed = true;
    }

    fn stop_receiving(&mut self, buffers: &mut Buffers) -> u32 {
        self.receiver.is_stopped = true;
        self.discard_fragments(&mut buffers.inbound);
        let discarded = self.incoming.discard_ready(&mut buffers.inbound);
        self.receiver.is_broken |= discarded > 0 && self.cube().retransmission;
        discarded
    }

    /// EFCP cannot tell the peer.
    fn close(&mut self, _cause: Cause) {
        if self.state == State::Open {
            self.state = State::Closing;
            self.end_if_delivered();
        }
    }

    fn abort(&mut self, _cause: Cause, buffers: &mut Buffers) {
        self.end(Ending::Aborted);
        self.discard_in_transit(buffers);
    }

    /// Nobody knows the size of what is missing, so `offset` counts the bytes that were read before
    /// the gap, and `len` the PDUs that are known to be missing, which may be 0.
    fn take_gap(&mut self, buffers: &mut Buffers) -> Option<Gap> {
        self.incoming.take_gap(&mut buffers.inbound)
    }

    fn fragment_bytes(&self, buffers: &Buffers) -> usize {
        self.incoming.fragment_bytes(&buffers.inbound)
    }

    fn require_confirmation(&mut self) {
        if self.cube().retransmission {
            self.incoming.require_confirmation();
        }
    }

    fn confirm(&mut self, count: u32) {
        let confirmed = self.incoming.confirm(count);
        self.owed.update |= confirmed;
        self.receiver.was_confirmed |= confirmed;
    }

    fn round_trip(&self) -> Option<Duration> {
        self.sender.rtt.smoothed()
    }
}

impl Protocol for Connection {
    type Settings = Settings;
    type Packet<'a> = Pdu<'a>;
    type Name = Name;

    const NAME: &'static str = "efcp";
    const COUNTERS: &'static [(&'static str, &'static str)] = counters::COUNTERS;

    /// SDU protection depends on the settings, so [`parse`](Self::parse) checks it.
    fn parse<'a>(
        settings: &Settings,
        datagram: &'a [u8],
        _intact: bool,
    ) -> Result<Pdu<'a>, DropReason> {
        Pdu::parse(settings, datagram)
    }

    fn name(pdu: &Pdu<'_>) -> Name {
        pdu.header.name
    }

    /// Our port is cut to the width of a CEP-id. The peer's has to [fit](Syntax::max_cep_id).
    fn name_for(settings: &Settings, ports: Ports, _local: IpAddr, _peer: IpAddr) -> Name {
        Name::dialled(settings, ports)
    }

    fn stranger(pdu: &Pdu<'_>) -> Stranger {
        match pdu.is_reliable {
            _ if !pdu.begins_run() => Stranger::Ignored,
            Some(_) => Stranger::Opens,
            None => Stranger::Refused(Refusal::IllegalParameters),
        }
    }

    /// EFCP has no such PDU.
    fn refuse(_pdu: &Pdu<'_>, _refusal: Refusal, _out: &mut Vec<u8>) {}

    /// EFCP has no such PDU.
    fn disown(_pdu: &Pdu<'_>, _out: &mut Vec<u8>) {}

    fn accept(settings: Arc<Settings>, pdu: &Pdu<'_>, entropy: u64, now: Instant) -> Self {
        let mut connection = Self::new(settings, pdu.header.name, entropy, now);
        if let Some(carryover) = pdu.carryover.get() {
            connection.take_carryover(carryover);
        }
        connection
    }

    fn accept_data(
        &mut self,
        pdu: &Pdu<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        self.handle_packet(pdu, now, buffers)
    }

    fn connect(settings: Arc<Settings>, name: Name, entropy: u64, now: Instant) -> Self {
        Self::new(settings, name, entropy, now)
    }

    fn take_counters(&mut self, totals: &mut [u64]) {
        self.counts.move_to(totals);
    }

    /// The same `pdu` has to go to [`accept`](Self::accept): it takes our numbering to the new flow.
    fn yield_to(&mut self, pdu: &Pdu<'_>) -> bool {
        !self.is_open() && self.yield_to_next_flow(pdu)
    }

    fn replace(&mut self) {
        (self.timers, self.owed) = (Timers::default(), Owed::default());
    }

    fn handle_packet(
        &mut self,
        pdu: &Pdu<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        if pdu.header.ecn {
            self.counts.add(Counter::Ecn);
        }
        let outcome = match &pdu.body {
            Body::Data(data) => self.arrive_data(pdu, *data, now, &mut buffers.inbound),
            Body::Report { kind, fields, list } => {
                self.check_control_number(&pdu.header, now)?;
                self.arrive_report(&pdu.header, *kind, fields, list, now, &mut buffers.outbound)
            }
            Body::Rendezvous(fields) => {
                self.check_control_number(&pdu.header, now)?;
                self.arrive_rendezvous(&pdu.header, fields, now, &mut buffers.inbound)
            }
        };
        if self.sender.rtt.is_unanswered() && matches!(outcome, Ok(()) | Err(DropReason::Duplicate))
        {
            self.resume_after_silence(now, &mut buffers.outbound);
        }
        outcome
    }

    fn handle_timeout(&mut self, now: Instant, buffers: &mut Buffers) {
        self.expire_timers(now, buffers);
    }

    fn poll_transmit(
        &mut self,
        now: Instant,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        self.discard_in_transit(buffers);
        if self.transmit_report(now, &buffers.inbound, out) {
            return Some(Sent::Fresh);
        }
        self.is_open().then(|| self.transmit_as_sender(now, &mut buffers.outbound, out))?
    }

    fn deadline(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    fn is_finished(&self) -> bool {
        self.state == State::Lingering && self.timers.earliest().is_none()
    }
}
