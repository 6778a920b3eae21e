//! What tells one flow of a listener from another.

#![allow(unreachable_pub, reason = "public under the feature for benchmarks")]

use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};

use tpgate_io::Path;
use tpgate_transport::FlowName;

/// The carrier's addresses and the protocol's name for the flow. Our UDP port is the listener's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowKey<N> {
    peer: Ipv6Addr,
    local: Ipv6Addr,
    scope: u32,
    peer_udp_port: u16,
    name: N,
}

pub(crate) fn widen(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

impl<N: FlowName> FlowKey<N> {
    /// The key of the flow with these ends.
    pub fn new(path: &Path, name: N) -> Self {
        let scope = match path.peer {
            SocketAddr::V4(_) => 0,
            SocketAddr::V6(peer) => peer.scope_id(),
        };
        Self {
            peer: widen(path.peer.ip()),
            local: widen(path.local),
            scope,
            peer_udp_port: path.peer.port(),
            name,
        }
    }

    pub(crate) fn path(&self) -> Path {
        let peer = match self.peer.to_ipv4_mapped() {
            Some(peer) => (peer, self.peer_udp_port).into(),
            None => SocketAddrV6::new(self.peer, self.peer_udp_port, 0, self.scope).into(),
        };
        Path { peer, local: self.local.to_canonical() }
    }

    pub(crate) fn name(&self) -> N {
        self.name
    }

    /// The key of another flow between the same carrier addresses.
    pub(crate) fn renamed(&self, name: N) -> Self {
        Self { name, ..*self }
    }

    /// What stays the same when a flow dialled from a wildcard address learns its own.
    pub(crate) fn without_local(&self) -> impl Hash + use<N> {
        (self.peer, self.peer_udp_port, self.name)
    }
}

/// One write for the carrier's fields, since a keyed hash pays for each.
impl<N: Hash> Hash for FlowKey<N> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let mut bytes = [0; 34];
        bytes[..16].copy_from_slice(&self.peer.octets());
        bytes[16..32].copy_from_slice(&self.local.octets());
        bytes[32..].copy_from_slice(&self.peer_udp_port.to_le_bytes());
        hasher.write(&bytes);
        self.name.hash(hasher);
    }
}

/// `hasher` holds the secret.
pub(crate) fn keyed_hash(mut hasher: impl Hasher, value: &impl Hash) -> u64 {
    value.hash(&mut hasher);
    hasher.finish()
}
