//! The state of one listener, and the interface to its carrier.

use std::collections::VecDeque;
use std::sync::Arc;

use tpgate_io::{Datagram, NextHop, Path, StreamCommand, StreamEvent, StreamId};
use tpgate_transport::{Buffers, Instant, Protocol};

use super::entropy::Entropy;
use super::flow_set::FlowSet;
use super::references::Requests;
use crate::capture::Capture;
use crate::env::Env;
use crate::flow::{FlowId, FlowKey};
use crate::group::RateLimiter;
use crate::relay::Relay;
use crate::report::ListenerReport;
use crate::tcp::Sockets;
use crate::upgrade::Upgrade;

/// The parts of the shard that a listener borrows while it handles packets.
pub(crate) struct Turn<'a> {
    pub(crate) env: &'a Env,
    pub(crate) buffers: &'a mut Buffers,
    pub(crate) sockets: &'a mut Sockets,
    pub(crate) relay: &'a mut Relay,
    pub(crate) upgrade: &'a mut Upgrade,
}

/// Where the packets for a peer go.
pub(crate) struct ReturnPath<'a> {
    pub(crate) path: &'a Path,
    /// The flow that sends. Without one, the packet at hand is being answered.
    pub(crate) slot: Option<u32>,
    /// The carrier's number for the connection to the peer, if there is one.
    pub(crate) connection: Option<u32>,
    pub(crate) capture: Option<Capture<'a>>,
}

impl ReturnPath<'_> {
    /// Sends the packet that `write` appends, if any, and returns whether there was one.
    #[inline(always)]
    pub(crate) fn send<P: Protocol>(
        &self,
        carrier: &mut impl PacketCarrier<P>,
        counters: &mut ListenerReport,
        sockets: &mut Sockets,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> bool {
        let len = carrier.send(
            self,
            sockets,
            #[inline(always)]
            |out| {
                let start = out.len();
                write(out);
                if let Some(capture) = self.capture.filter(|_| out.len() > start) {
                    capture.sent(self.path, &out[start..]);
                }
            },
        );
        counters.packets_out += u64::from(len > 0);
        counters.bytes_out += len as u64;
        len > 0
    }
}

/// What a listener's packets travel on. A carrier of datagrams needs none of the methods that have a
/// default, except `receive` and `overhead`.
///
/// A connection is what ISO 8073 calls a network connection: a TCP connection, or a peer's UDP port.
pub(crate) trait PacketCarrier<P: Protocol>: Sized + 'static {
    /// Whether it validates the peer's address and delivers each packet once, as TCP does.
    const IS_STREAM: bool;

    /// Sends what `write` appends, and returns its length.
    fn send(&mut self, to: &ReturnPath, _: &mut Sockets, write: impl FnOnce(&mut Vec<u8>))
    -> usize;

    /// Returns a flow's connection, and fills in what the `path` from the flow's key lacks.
    fn locate(&self, slot: u32, flow: &mut P, path: &mut Path) -> Option<u32>;

    /// The key of a flow that we open.
    fn dial_key(&self, path: &Path, name: P::Name) -> FlowKey<P::Name>;

    /// Returns the connection for a flow that we open.
    fn dial(&mut self, path: Path, now: Instant) -> u32;

    /// The bytes of headers around a packet, which count for the amplification limit.
    fn overhead(&self, _: &Path) -> usize {
        0
    }

    /// Takes a batch of datagrams, and the neighbour that each came from.
    fn receive(_: &mut Endpoint<P, Self>, _: &[Datagram], _: &[NextHop], _: &mut Turn) {}

    /// The packet at hand has begun a flow.
    fn admitted(&mut self, _slot: u32, _: Instant) {}

    /// Takes a TCP connection that has been accepted.
    fn accept(_: &mut Endpoint<P, Self>, socket: StreamId, _: Path, turn: &mut Turn) {
        turn.sockets.close(socket, StreamCommand::Reset);
    }

    fn handle_event(_: &mut Endpoint<P, Self>, _connection: usize, _: StreamEvent, _: &mut Turn) {}

    /// Runs before the flows are served.
    fn resume(_: &mut Endpoint<P, Self>, _: &mut Turn) {}

    /// Runs after the flows have been served.
    fn flush(_: &mut Endpoint<P, Self>, _: &mut Turn) {}

    /// Whether a flow may send more now.
    fn has_room(&self, _: &ReturnPath) -> bool {
        true
    }

    /// A flow has been put on this connection.
    fn assigned(&mut self, _slot: u32, _: &mut P, _connection: u32, _: Instant) {}

    /// A flow has been served. Returns whether packets can still reach it.
    fn served(&mut self, _slot: u32, _: &mut P, _: &FlowKey<P::Name>, _: &Env) -> bool {
        true
    }

    fn removed(&mut self, _slot: u32, _: Instant) {}

    /// The settings or the stage have changed.
    fn reconcile(&mut self) {}

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn report(&self, _: &mut ListenerReport) {}
}

pub(crate) struct Endpoint<P: Protocol, C> {
    /// The listener's position in the settings.
    pub(crate) number: usize,
    pub(crate) carrier: C,
    pub(crate) flows: FlowSet<P>,
    pub(crate) counters: ListenerReport,
    /// The protocol's parameters for new flows.
    pub(crate) protocol: Arc<P::Settings>,
    pub(super) protocol_totals: Vec<u64>,
    pub(super) entropy: Entropy,
    pub(super) requests: Requests<P>,
    /// The flows that peers have begun and not yet opened, oldest first.
    pub(super) handshakes: VecDeque<FlowId>,
    pub(super) cookies_valid_until: Instant,
    pub(super) stranger_replies: RateLimiter,
    /// Whether packets come faster than they are served.
    pub(super) is_overloaded: bool,
    pub(super) packets_at_load_check: u64,
}

impl<P: Protocol, C: PacketCarrier<P>> Endpoint<P, C> {
    pub(crate) fn new(
        number: usize,
        protocol: P::Settings,
        carrier: C,
        [table_secret, entropy_secret]: &[[u8; 16]; 2],
        env: &Env,
    ) -> Self {
        Self {
            number,
            carrier,
            flows: FlowSet::new(number, C::IS_STREAM, table_secret, env),
            counters: ListenerReport::default(),
            protocol: Arc::new(protocol),
            protocol_totals: vec![0; P::COUNTERS.len()],
            entropy: Entropy::new(entropy_secret),
            requests: Requests::<P>::new(),
            handshakes: VecDeque::new(),
            cookies_valid_until: Instant::ZERO,
            stranger_replies: RateLimiter::default(),
            is_overloaded: false,
            packets_at_load_check: 0,
        }
    }
}
