//! Packets in datagrams: UDP, AF_XDP, raw IP and TUN. The I/O back end hides most differences.

mod input;

use tpgate_io::{Datagram, Path, SocketId};
use tpgate_transport::{Instant, Protocol};

use crate::flow::FlowKey;
use crate::listener::{Endpoint, PacketCarrier, ReturnPath, Turn, flow_key};
use crate::settings::Carrier;
use crate::tcp::Sockets;

const UDP_HEADER: usize = 8;

pub(super) struct Datagrams {
    socket: SocketId,
    kind: Carrier,
}

impl Datagrams {
    pub(super) fn new(listener: usize, kind: Carrier) -> Self {
        Self { socket: SocketId(listener as u16), kind }
    }
}

impl<P: Protocol> PacketCarrier<P> for Datagrams {
    const IS_STREAM: bool = false;

    fn receive(endpoint: &mut Endpoint<P, Self>, batch: &[Datagram], turn: &mut Turn) {
        endpoint.receive_batch(batch, turn);
    }

    #[inline]
    fn send(
        &mut self,
        to: &ReturnPath,
        sockets: &mut Sockets,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> usize {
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
