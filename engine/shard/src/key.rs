//! What tells one flow of a listener from another.

#![allow(unreachable_pub, reason = "public under the feature for benchmarks")]

use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};

use tpgate_io::Path;
use tpgate_transport::Ports;

/// Both addresses, the peer's UDP port and both transport ports. Our UDP port is the listener's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowKey {
    peer: Ipv6Addr,
    local: Ipv6Addr,
    scope: u32,
    peer_udp_port: u16,
    ports: Ports,
}

fn widen(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

impl FlowKey {
    /// The key of the flow with these ends.
    pub fn new(path: &Path, ports: Ports) -> Self {
        let scope = match path.peer {
            SocketAddr::V4(_) => 0,
            SocketAddr::V6(peer) => peer.scope_id(),
        };
        Self {
            peer: widen(path.peer.ip()),
            local: widen(path.local),
            scope,
            peer_udp_port: path.peer.port(),
            ports,
        }
    }

    pub(crate) fn path(&self) -> Path {
        let peer = match self.peer.to_ipv4_mapped() {
            Some(peer) => (peer, self.peer_udp_port).into(),
            None => SocketAddrV6::new(self.peer, self.peer_udp_port, 0, self.scope).into(),
        };
        Path { peer, local: self.local.to_canonical() }
    }

    pub(crate) fn ports(&self) -> Ports {
        self.ports
    }

    /// The fields that a peer can vary. It cannot choose the scope.
    pub(crate) fn hash_input(&self) -> [u8; 38] {
        let mut bytes = [0; 38];
        bytes[..16].copy_from_slice(&self.peer.octets());
        bytes[16..32].copy_from_slice(&self.local.octets());
        bytes[32..34].copy_from_slice(&self.peer_udp_port.to_le_bytes());
        bytes[34..36].copy_from_slice(&self.ports.peer.to_le_bytes());
        bytes[36..].copy_from_slice(&self.ports.local.to_le_bytes());
        bytes
    }
}
