//! Packets in datagrams: UDP, AF_XDP, memif, raw IP and TUN. The I/O back end hides most differences.

mod input;
mod next_hops;

use tpgate_io::{Datagram, NextHop, Path, SocketId};
use tpgate_transport::{Instant, Protocol};

use crate::flow::FlowKey;
use crate::listener::{Endpoint, PacketCarrier, ReturnPath, Turn, flow_key};
use crate::settings::Carrier;
use crate::tcp::Sockets;
use next_hops::NextHops;

const UDP_HEADER: usize = 8;

pub(super) struct Datagrams {
    socket: SocketId,
    kind: Carrier,
    bypass: Option<Bypass>,
}

/// What a carrier has to know if no kernel routes its packets.
#[derive(Default)]
struct Bypass {
    next_hops: NextHops,
    /// The neighbour that the packet at hand came from.
    sender: NextHop,
    /// The time of the turn whose flows are being served.
    now: Instant,
}

impl Datagrams {
    pub(super) fn new(listener: usize, kind: Carrier) -> Self {
        let bypass = matches!(kind, Carrier::Xdp | Carrier::Memif).then(Bypass::default);
        Self { socket: SocketId(listener as u16), kind, bypass }
    }
}

impl<P: Protocol> PacketCarrier<P> for Datagrams {
    const IS_STREAM: bool = false;

    fn receive(
        endpoint: &mut Endpoint<P, Self>,
        batch: &[Datagram],
        senders: &[NextHop],
        turn: &mut Turn,
    ) {
        endpoint.receive_batch(batch, senders, turn);
    }

    fn admitted(&mut self, slot: u32, now: Instant) {
        if let Some(Bypass { next_hops, sender, .. }) = &mut self.bypass {
            next_hops.set(slot, *sender, now);
        }
    }

    fn removed(&mut self, slot: u32, _: Instant) {
        if let Some(bypass) = &mut self.bypass {
            bypass.next_hops.remove(slot);
        }
    }

    fn resume(endpoint: &mut Endpoint<P, Self>, turn: &mut Turn) {
        if let Some(bypass) = &mut endpoint.carrier.bypass {
            bypass.now = turn.env.now;
        }
    }

    #[inline(always)]
    fn send(
        &mut self,
        to: &ReturnPath,
        sockets: &mut Sockets,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> usize {
        if let Some(Bypass { next_hops, sender, now }) = &self.bypass {
            sockets.outbox.set_next_hop(to.slot.map_or(*sender, |slot| next_hops.get(slot, *now)));
        }
        sockets.outbox.datagram(self.socket, to.path, write)
    }

    /// The connection is the peer's UDP port. A flow that can change ports keeps its own.
    fn locate(&self, _slot: u32, flow: &mut P, path: &mut Path) -> Option<u32> {
        let Some(flow) = flow.assigned() else { return Some(path.peer.port().into()) };
        path.peer.set_port(flow.network().unwrap_or_default() as u16);
        flow.network()
    }

    fn dial_key(&self, path: &Path, name: P::Name) -> FlowKey<P::Name> {
        flow_key::<P>(if self.kind == Carrier::Tun { &Path::DEVICE } else { path }, name)
    }

    fn dial(&mut self, path: Path, _: Instant) -> u32 {
        path.peer.port().into()
    }

    fn overhead(&self, path: &Path) -> usize {
        let ip_header = if path.peer.is_ipv4() { 20 } else { 40 };
        match self.kind {
            Carrier::Tun => 0,
            Carrier::Ip => ip_header,
            _ => ip_header + UDP_HEADER,
        }
    }
}
