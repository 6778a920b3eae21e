//! What tells one flow of a listener from another.

use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use tpgate_io::Path;
use tpgate_transport::FlowName;

/// The carrier's addresses and the protocol's name for the flow. Our UDP port is the listener's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowKey<N> {
    pub(super) remote: Remote<N>,
    pub(super) local: Local,
}

/// The part of a key that differs from flow to flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Remote<N> {
    address: Ipv6Addr,
    udp_port: u16,
    name: N,
}

/// The part that most flows share: our address, and the link that a link-local peer is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Local {
    address: Ipv6Addr,
    scope: u32,
}

pub(crate) fn widen(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

/// The reverse of [`widen`]. It compares words where `to_ipv4_mapped` compares each byte.
#[inline]
fn narrow(address: Ipv6Addr) -> Option<Ipv4Addr> {
    let bits = address.to_bits();
    (bits >> 32 == 0xFFFF).then(|| Ipv4Addr::from_bits(bits as u32))
}

impl<N: FlowName> FlowKey<N> {
    /// The key of the flow with these ends.
    pub fn new(path: &Path, name: N) -> Self {
        let scope = match path.peer {
            SocketAddr::V4(_) => 0,
            SocketAddr::V6(peer) => peer.scope_id(),
        };
        Self {
            remote: Remote { address: widen(path.peer.ip()), udp_port: path.peer.port(), name },
            local: Local { address: widen(path.local), scope },
        }
    }

    pub(crate) fn path(&self) -> Path {
        let Remote { address, udp_port, .. } = self.remote;
        let peer = match narrow(address) {
            Some(address) => (address, udp_port).into(),
            None => SocketAddrV6::new(address, udp_port, 0, self.local.scope).into(),
        };
        let local = self.local.address;
        Path { peer, local: narrow(local).map_or(local.into(), IpAddr::V4) }
    }

    pub(crate) fn name(&self) -> N {
        self.remote.name
    }

    /// The key of another flow between the same carrier addresses.
    pub(crate) fn renamed(&self, name: N) -> Self {
        Self { remote: Remote { name, ..self.remote }, ..*self }
    }

    pub(crate) fn without_peer_port(&self) -> Self {
        Self { remote: Remote { udp_port: 0, ..self.remote }, ..*self }
    }

    /// The part of the key that stays when a flow dialled from a wildcard address learns our address.
    pub(crate) fn without_local(&self) -> impl Hash + use<N> {
        self.remote
    }
}

/// SipHash costs time for each word, so two IPv4 addresses are packed into one.
impl<N: Hash> Hash for FlowKey<N> {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let (peer, local) = (self.remote.address, self.local.address);
        match (narrow(peer), narrow(local)) {
            (Some(peer), Some(local)) => {
                hasher.write_u64(u64::from(peer.to_bits()) << 32 | u64::from(local.to_bits()));
            }
            _ => hasher.write([peer.octets(), local.octets()].as_flattened()),
        }
        hasher.write_u16(self.remote.udp_port);
        self.remote.name.hash(hasher);
    }
}

/// Hashes `value` under the secret key that `hasher` holds.
pub(crate) fn keyed_hash(mut hasher: impl Hasher, value: &impl Hash) -> u64 {
    value.hash(&mut hasher);
    hasher.finish()
}
