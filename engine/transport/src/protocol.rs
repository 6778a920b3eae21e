//! The traits that join a protocol to a shard, a client or a simulator.

use std::fmt::Debug;
use std::hash::Hash;
use std::net::IpAddr;
use std::sync::Arc;

use crate::{Assigned, Buffers, DropReason, Flow, Instant, Refusal};

/// A flow's transport ports, as seen from our end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ports {
    /// Ours.
    pub local: u16,
    /// The peer's.
    pub peer: u16,
}

/// What tells a flow from the others that share its carrier's addresses.
pub trait FlowName: Copy + Debug + Eq + Hash + 'static {
    /// The name of a flow that we open. Only a protocol whose packets hold addresses uses them.
    fn new(ports: Ports, local: IpAddr, peer: IpAddr) -> Self;

    /// The transport ports.
    fn ports(&self) -> Ports;

    /// Our address and the peer's, if the protocol's packets hold them.
    fn addresses(&self) -> Option<(IpAddr, IpAddr)> {
        None
    }
}

impl FlowName for Ports {
    fn new(ports: Ports, _local: IpAddr, _peer: IpAddr) -> Self {
        ports
    }

    fn ports(&self) -> Ports {
        *self
    }
}

/// What one request for a flow says, in place of its settings. `None` keeps the setting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Call<'a> {
    /// Our TSAP.
    pub calling_tsap: Option<&'a [u8]>,
    /// The peer's TSAP.
    pub called_tsap: Option<&'a [u8]>,
    /// The user data of the request.
    pub connect_data: Option<&'a [u8]>,
}

/// What a packet that belongs to no flow calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stranger {
    /// It asks for a flow: [`Protocol::accept`] or [`Protocol::refuse`] it.
    Opens,
    /// It asks for a flow that cannot work: [`Protocol::refuse`] it.
    Refused(Refusal),
    /// Its sender believes in a flow: answer with [`Protocol::disown`].
    Mistaken,
    /// No answer.
    Ignored,
}

/// What [`Protocol::poll_transmit`] wrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sent {
    /// A packet for the first time.
    Fresh,
    /// A retransmission.
    Again,
}

/// A protocol's state machine for one flow, as the packet path sees it.
///
/// A received batch goes through [`verify`](Self::verify), then each packet through
/// [`parse`](Self::parse) and [`handle_packet`](Self::handle_packet), or through
/// [`stranger`](Self::stranger) if its [`name`](Self::name) is no flow's. After any input, and
/// after any call of a [`Flow`] method:
///
/// 1. take the events and SDUs through [`Flow`];
/// 2. call [`poll_transmit`](Self::poll_transmit) until it has nothing;
/// 3. arrange for [`handle_timeout`](Self::handle_timeout) at the [`deadline`](Self::deadline).
///
/// A flow holds buffers until it has ended and its SDUs have been read or discarded.
pub trait Protocol: Flow + Sized + 'static {
    /// The parameters that the flows of one listener share.
    type Settings;
    /// A checked view of a received packet.
    type Packet<'a>;
    /// What tells its flows apart.
    type Name: FlowName;

    /// The name in URLs, configuration and mux frames.
    const NAME: &'static str;
    /// The name in snake case and the meaning of each of the protocol's own counters.
    const COUNTERS: &'static [(&'static str, &'static str)] = &[];

    /// Whether its flows are [`Assigned`].
    const IS_ASSIGNED: bool = false;

    /// The length of a datagram's first packet, where several may be concatenated. It is between 1
    /// and the length of a datagram that is not empty.
    fn separate(datagram: &[u8]) -> usize {
        datagram.len()
    }

    /// Sets `intact[n]` to whether `datagrams[n]` has a good checksum. By default that is left to
    /// [`parse`](Self::parse).
    fn verify(_datagrams: &[&[u8]], intact: &mut [bool]) {
        intact.fill(true);
    }

    /// Checks everything about a datagram that needs no flow.
    ///
    /// # Errors
    /// Why it is invalid.
    fn parse<'a>(
        settings: &Self::Settings,
        datagram: &'a [u8],
        intact: bool,
    ) -> Result<Self::Packet<'a>, DropReason>;

    /// The name, or the [alias](Self::alias), of the flow that a received packet belongs to.
    fn name(packet: &Self::Packet<'_>) -> Self::Name;

    /// The name for [`connect`](Self::connect), where the settings bear on it.
    fn name_for(
        _settings: &Self::Settings,
        ports: Ports,
        local: IpAddr,
        peer: IpAddr,
    ) -> Self::Name {
        FlowName::new(ports, local, peer)
    }

    /// What to do about a packet for which there is no flow.
    fn stranger(packet: &Self::Packet<'_>) -> Stranger;

    /// The [`identity`](Flow::identity) in a packet that [`Stranger::Opens`].
    fn identity_of<'a>(_packet: &Self::Packet<'a>) -> &'a [u8] {
        &[]
    }

    /// The [`service`](Flow::service) that a packet which [`Stranger::Opens`] asks for.
    fn service_of<'a>(_packet: &Self::Packet<'a>) -> &'a [u8] {
        &[]
    }

    /// Appends the packet that turns down a request for a flow.
    fn refuse(packet: &Self::Packet<'_>, refusal: Refusal, out: &mut Vec<u8>);

    /// Appends the packet that tells a [`Stranger::Mistaken`] sender that there is no such flow.
    fn disown(packet: &Self::Packet<'_>, out: &mut Vec<u8>);

    /// Appends the answer to a packet that does not [`parse`](Self::parse), before its network
    /// connection is closed.
    fn reject(_datagram: &[u8], _out: &mut Vec<u8>) {}

    /// Appends an answer to a packet that [`Stranger::Opens`] which needs no state to be kept, if
    /// the protocol has one. `secret` is a keyed hash of the flow's addresses and name.
    fn offer_cookie(
        _settings: &Self::Settings,
        _packet: &Self::Packet<'_>,
        _secret: u64,
        _now: Instant,
        _out: &mut Vec<u8>,
    ) {
    }

    /// The flow that a [`Stranger::Mistaken`] packet belongs to, if it returns a valid cookie. The
    /// packet then goes to [`handle_packet`](Self::handle_packet).
    fn redeem_cookie(
        _settings: &Arc<Self::Settings>,
        _packet: &Self::Packet<'_>,
        _secret: u64,
        _now: Instant,
    ) -> Option<Self> {
        None
    }

    /// Passive open, for a packet that [`Stranger::Opens`], which is thereby handled. `entropy` must
    /// be unpredictable: its low half new for each flow, and its high half a keyed hash of the
    /// flow's addresses and name (RFC 6528) or new as well.
    fn accept(
        settings: Arc<Self::Settings>,
        packet: &Self::Packet<'_>,
        entropy: u64,
        now: Instant,
    ) -> Self;

    /// Takes the data of the packet that [`accept`](Self::accept) was just given, if it has any.
    ///
    /// # Errors
    /// Why the data was dropped.
    fn accept_data(
        &mut self,
        _packet: &Self::Packet<'_>,
        _now: Instant,
        _buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        Ok(())
    }

    /// Active open. `entropy` is as for [`accept`](Self::accept).
    fn connect(settings: Arc<Self::Settings>, name: Self::Name, entropy: u64, now: Instant)
    -> Self;

    /// Words the request of a flow that [`connect`](Self::connect) has just made.
    ///
    /// # Errors
    /// If the protocol's request cannot hold that. The flow is then of no use.
    fn set_call(&mut self, call: &Call<'_>) -> Result<(), Refusal> {
        (*call == Call::default()).then_some(()).ok_or(Refusal::IllegalParameters)
    }

    /// Tells a new flow its peer's address in the carrier. A protocol that shares what it learns of a
    /// path needs it, since the addresses inside packets are the peer's to choose.
    fn set_carrier_peer(&mut self, _address: IpAddr) {}

    /// A second name under which the flow's packets arrive. It is fixed by the peer's first packet.
    fn alias(&self) -> Option<Self::Name> {
        None
    }

    /// The flow's dealings with network connections, if the protocol
    /// [has any](Self::IS_ASSIGNED).
    fn assigned(&mut self) -> Option<&mut dyn Assigned> {
        None
    }

    /// Whether the flow that this packet opens could not share a network connection.
    fn needs_own_network(_packet: &Self::Packet<'_>) -> bool {
        false
    }

    /// Whether this packet, which came on another network connection than the flow's, moves the
    /// flow there. If not, the packet is a stranger's.
    ///
    /// For a flow that is not [`Assigned`], it says whether a packet from another neighbour shows
    /// enough of the flow's numbers to move the flow's next hop.
    fn follows(&self, _packet: &Self::Packet<'_>) -> bool {
        false
    }

    /// Adds what the flow has counted since the last call to `totals`, in the order of
    /// [`COUNTERS`](Self::COUNTERS).
    fn take_counters(&mut self, _totals: &mut [u64]) {}

    /// Gives way if `packet` asks for a new flow on these ports, and returns whether it did. The
    /// packet is then a stranger's.
    fn yield_to(&mut self, packet: &Self::Packet<'_>) -> bool;

    /// The flow has [yielded](Self::yield_to) and its name is now another's, so it has nothing left to
    /// wait for. Until then it keeps its packets, since the new flow may be refused.
    fn replace(&mut self) {}

    /// Takes one packet of this flow.
    ///
    /// # Errors
    /// Why it was dropped. It may draw an answer all the same.
    fn handle_packet(
        &mut self,
        packet: &Self::Packet<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason>;

    /// Acts on the timers that are due. An early call does no harm.
    fn handle_timeout(&mut self, now: Instant, buffers: &mut Buffers);

    /// Whether the flow is sure to need nothing but the exchange of whole SDUs, so that a caller may
    /// take a shorter way. It is open in both directions, has no [alias](Self::alias), holds no
    /// [fragments](Flow::fragment_bytes) and [yields](Self::yield_to) to no packet. Its only event can be
    /// one [`Event::Acknowledged`](crate::Event::Acknowledged).
    /// Reading its SDUs and polling its packets change none of that.
    fn is_steady(&self) -> bool {
        false
    }

    /// Whether [`poll_transmit`](Self::poll_transmit) is sure to do nothing, so that a caller may skip it.
    fn is_quiet(&self) -> bool {
        false
    }

    /// Appends the next packet to `out`, if there is one.
    fn poll_transmit(
        &mut self,
        now: Instant,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Option<Sent>;

    /// When the next timer is due.
    fn deadline(&self) -> Option<Instant>;

    /// Whether the flow has ended, and has nothing left to send or to wait for.
    fn is_finished(&self) -> bool;

    /// Whether the flow has ended, and holds back the packet that tells its peer until its
    /// [`deadline`](Self::deadline). A caller that does not wait for ended flows has to wait for this.
    fn owes_last_packet(&self) -> bool {
        false
    }
}
