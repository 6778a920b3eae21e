//! What tells one flow of a listener from another.

use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use tpgate_io::Path;
use tpgate_transport::{FlowName, Ports};

/// The carrier's addresses and the protocol's name for the flow. Our UDP port is the listener's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowKey<N> {
    pub(super) remote: Remote<N>,
    pub(super) local: Local,
}

/// The part of a key that differs from flow to flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Remote<N> {
    address: Address,
    udp_port: u16,
    name: N,
}

/// The part that most flows share: our address, and the link that a link-local peer is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Local {
    address: Address,
    scope: u32,
}

pub(crate) fn widen(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

/// An IPv6 address, or an IPv4 address mapped to one. It is kept in little-endian words, because an
/// `Ipv6Addr` is built and compared byte by byte.
#[derive(Clone, Copy, Debug, Eq)]
struct Address([u64; 2]);

impl Address {
    /// The low half of the second word in a mapped address.
    const MAPPED: u32 = 0xFFFF_0000;

    #[inline]
    fn new(address: IpAddr) -> Self {
        Self(match address {
            IpAddr::V4(address) => {
                [0, u64::from(u32::from_le_bytes(address.octets())) << 32 | u64::from(Self::MAPPED)]
            }
            IpAddr::V6(address) => {
                let bits = u128::from_le_bytes(address.octets());
                [bits as u64, (bits >> 64) as u64]
            }
        })
    }

    #[inline]
    fn ipv4(self) -> Option<Ipv4Addr> {
        let [prefix, rest] = self.0;
        (prefix == 0 && rest as u32 == Self::MAPPED)
            .then(|| ((rest >> 32) as u32).to_le_bytes().into())
    }

    fn ipv6(self) -> Ipv6Addr {
        (u128::from(self.0[1]) << 64 | u128::from(self.0[0])).to_le_bytes().into()
    }
}

/// Word by word, since comparing arrays would first copy a new key from registers to memory.
impl PartialEq for Address {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.0[1] == other.0[1] && self.0[0] == other.0[0]
    }
}

impl Hash for Address {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.into_iter().for_each(|word| hasher.write_u64(word));
    }
}

impl<N: FlowName> FlowKey<N> {
    /// The key of the flow with these ends.
    #[inline]
    pub fn new(path: &Path, name: N) -> Self {
        let scope = match path.peer {
            SocketAddr::V4(_) => 0,
            SocketAddr::V6(peer) => peer.scope_id(),
        };
        Self {
            remote: Remote {
                address: Address::new(path.peer.ip()),
                udp_port: path.peer.port(),
                name,
            },
            local: Local { address: Address::new(path.local), scope },
        }
    }

    #[inline]
    pub(crate) fn path(&self) -> Path {
        let Remote { address, udp_port, .. } = self.remote;
        let peer = match address.ipv4() {
            Some(address) => (address, udp_port).into(),
            None => SocketAddrV6::new(address.ipv6(), udp_port, 0, self.local.scope).into(),
        };
        let local = self.local.address;
        Path { peer, local: local.ipv4().map_or_else(|| local.ipv6().into(), IpAddr::V4) }
    }

    /// The same if both ends are IPv4. The compiler then knows the family, and the path fits in registers.
    #[inline(always)]
    pub(crate) fn ipv4_path(&self) -> Option<Path> {
        let (peer, local) = (self.remote.address.ipv4()?, self.local.address.ipv4()?);
        Some(Path { peer: (peer, self.remote.udp_port).into(), local: local.into() })
    }

    pub(crate) fn name(&self) -> N {
        self.remote.name
    }

    /// A hash whose high bits tell most keys apart. It is quick, but anybody can make it collide.
    #[inline]
    pub(super) fn digest(&self) -> u64 {
        /// 2^64 divided by the golden ratio, which spreads neighbouring numbers evenly.
        const MULTIPLIER: u64 = 0x9E37_79B9_7F4A_7C15;
        let Remote { address: Address([subnet, host]), udp_port, name } = self.remote;
        let Ports { local, peer } = name.ports();
        let ports = u64::from(udp_port) << 16 | u64::from(local.wrapping_add(peer));
        (u64::from((((subnet ^ host) >> 32) as u32).swap_bytes()) << 32 | ports)
            .wrapping_mul(MULTIPLIER)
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
    #[inline(always)]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let (peer, local) = (self.remote.address, self.local.address);
        match (peer.ipv4(), local.ipv4()) {
            (Some(peer), Some(local)) => {
                hasher.write_u64(u64::from(peer.to_bits()) << 32 | u64::from(local.to_bits()));
            }
            _ => [peer, local].map(|it| it.ipv6().to_bits()).into_iter().for_each(|bits| {
                hasher.write_u64((bits >> 64) as u64);
                hasher.write_u64(bits as u64);
            }),
        }
        hasher.write_u16(self.remote.udp_port);
        self.remote.name.hash(hasher);
    }
}

/// Hashes `value` under the secret key that `hasher` holds.
#[inline]
pub(crate) fn keyed_hash(mut hasher: impl Hasher, value: &impl Hash) -> u64 {
    value.hash(&mut hasher);
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_gives_its_path_back() {
        let path = |peer: &str, local: &str| Path {
            peer: peer.parse().unwrap(),
            local: local.parse().unwrap(),
        };
        let through_key = |path| FlowKey::new(&path, Ports { local: 1, peer: 2 }).path();
        let plain = path("192.0.2.1:7", "192.0.2.2");
        for path in [plain, path("[fe80::1:2:3:4%5]:7", "2001:db8:1:2:3:4:5:6"), Path::DEVICE] {
            assert_eq!(through_key(path), path);
        }
        assert_eq!(through_key(path("[::ffff:192.0.2.1]:7", "::ffff:192.0.2.2")), plain);
    }
}
