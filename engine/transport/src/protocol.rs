//! The traits that join a protocol to a shard, a client or a simulator.

use std::fmt::Debug;
use std::hash::Hash;
use std::net::IpAddr;
use std::sync::Arc;

use crate::{Buffers, Cause, DropReason, Ending, Identity, Instant, Refusal};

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

/// Bytes of a best-effort flow that did not cross, or may not have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    /// Counted from the flow's first byte in that direction.
    pub offset: u64,
    /// How many.
    pub len: u64,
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

/// Something that the upper layer has to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The handshake is complete.
    Opened,
    /// The peer has acknowledged further data.
    Acknowledged {
        /// SDUs that it now has whole.
        sdus: u32,
        /// Bytes, those of an SDU's first segments included.
        bytes: u32,
    },
    /// The flow is over. SDUs that arrived before can still be read.
    Ended {
        /// Why.
        ending: Ending,
        /// SDUs that were queued and that the peer never acknowledged.
        undelivered: u32,
    },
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

/// Why [`Flow::send`] took nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// The handshake is incomplete, or the flow is closing.
    #[error("the flow is not open")]
    NotOpen,
    /// The protocol cannot carry an empty SDU.
    #[error("an empty SDU cannot be sent")]
    Empty,
    /// The SDU is above [`Flow::max_sdu`].
    #[error("the SDU is larger than the peer takes")]
    TooLarge,
    /// Try again once buffers have been freed.
    #[error("no buffer memory is free")]
    NoBuffers,
}

/// A flow as its upper layer sees it, the same for every protocol.
pub trait Flow {
    /// The next event. `Opened` comes first, unless the handshake fails, and `Ended` last.
    fn poll_event(&mut self) -> Option<Event>;

    /// What the peer said about itself in the handshake.
    fn identity(&self) -> &Identity;

    /// The largest SDU that the peer takes.
    fn max_sdu(&self) -> usize;

    /// Queues one SDU.
    ///
    /// # Errors
    /// Nothing of the SDU is queued then.
    fn send(&mut self, sdu: &[u8], buffers: &mut Buffers) -> Result<(), SendError>;

    /// The length of the next whole SDU from the peer. Unread SDUs close the peer's window.
    fn next_sdu(&self, buffers: &Buffers) -> Option<usize>;

    /// Appends that SDU to `out`.
    fn read_sdu(&mut self, buffers: &mut Buffers, out: &mut Vec<u8>);

    /// Acknowledges no more data, because nobody would read it. Discards the unread SDUs and
    /// returns their number.
    fn stop_receiving(&mut self, buffers: &mut Buffers) -> u32;

    /// Ends the flow once the peer has acknowledged all that is queued. Where each direction closes
    /// on its own, a normal close also waits for the peer's, and its SDUs arrive until then.
    fn close(&mut self, cause: Cause);

    /// Ends the flow now.
    fn abort(&mut self, cause: Cause, buffers: &mut Buffers);

    /// Whether the flow is a stream of bytes, which keeps no boundaries between SDUs. An SDU is
    /// then what has arrived, up to 65,535 bytes, and may be [read in part](Self::read_part).
    fn is_stream(&self) -> bool {
        false
    }

    /// Appends the first `len` bytes of a stream's next SDU to `out`. For other flows `len` is the
    /// SDU's length.
    fn read_part(&mut self, _len: usize, buffers: &mut Buffers, out: &mut Vec<u8>) {
        self.read_sdu(buffers, out);
    }

    /// The unacknowledged bytes that it takes to keep the path busy, if the protocol knows.
    fn send_pipe(&self) -> usize {
        0
    }

    /// Whether the peer has closed its direction alone, and all that it sent has been read. The
    /// flow goes on until [`close`](Self::close).
    fn peer_finished(&self) -> bool {
        false
    }

    /// The gap that comes next in the peer's data. No later SDU shows until it has been taken.
    fn take_gap(&mut self, _buffers: &mut Buffers) -> Option<Gap> {
        None
    }

    /// The oldest of our bytes that were given up unacknowledged. [`Event::Acknowledged`] counts
    /// them in its bytes, since they have left the queue, but not in its SDUs.
    fn take_abandoned(&mut self) -> Option<Gap> {
        None
    }

    /// Flows of higher precedence are served first.
    fn precedence(&self) -> u8 {
        0
    }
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

    /// Sets `intact[n]` to whether `datagrams[n]` has a good checksum.
    fn verify(datagrams: &[&[u8]], intact: &mut [bool]);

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

    /// Appends the packet that turns down a request for a flow.
    fn refuse(packet: &Self::Packet<'_>, refusal: Refusal, out: &mut Vec<u8>);

    /// Appends the packet that tells a [`Stranger::Mistaken`] sender that there is no such flow.
    fn disown(packet: &Self::Packet<'_>, out: &mut Vec<u8>);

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
    fn accept_data(&mut self, _packet: &Self::Packet<'_>, _now: Instant, _buffers: &mut Buffers) {}

    /// Active open. `entropy` is as for [`accept`](Self::accept).
    fn connect(settings: Arc<Self::Settings>, name: Self::Name, entropy: u64, now: Instant)
    -> Self;

    /// A second name under which the flow's packets arrive. It is fixed by the peer's first packet.
    fn alias(&self) -> Option<Self::Name> {
        None
    }

    /// Adds what the flow has counted since the last call to `totals`, in the order of
    /// [`COUNTERS`](Self::COUNTERS).
    fn take_counters(&mut self, _totals: &mut [u64]) {}

    /// Gives way if `packet` asks for a new flow on these ports, and returns whether it did. The
    /// packet is then a stranger's.
    fn yield_to(&mut self, packet: &Self::Packet<'_>) -> bool;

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
}
