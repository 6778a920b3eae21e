//! Which shard a datagram belongs to: once in Rust, and once as a classic BPF program.

use std::io;
use std::net::{IpAddr, SocketAddr};

use libc::{
    BPF_A, BPF_ABS, BPF_ADD, BPF_ALU, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JA, BPF_JEQ, BPF_JMP,
    BPF_K, BPF_LD, BPF_LDX, BPF_LSH, BPF_MEM, BPF_MISC, BPF_MOD, BPF_MSH, BPF_MUL, BPF_RET,
    BPF_RSH, BPF_ST, BPF_TAX, BPF_W, BPF_X, BPF_XOR,
};
use socket2::{SockFilter, Socket};

use crate::sys;

/// 2^32 divided by the golden ratio.
const MULTIPLIER: u32 = 0x9e37_79b1;
const SHIFT: u32 = 15;

/// BPF offsets count from the UDP payload. With this base added, they count from the IP header.
const IP_HEADER: u32 = libc::SKF_NET_OFF.cast_unsigned();
const IPV4_SOURCE: u32 = IP_HEADER + 12;
const IPV6_NEXT_HEADER: u32 = IP_HEADER + 6;
const IPV6_SOURCE: u32 = IP_HEADER + 8;
const IPV6_HEADER_LEN: u32 = 40;
/// Enough for hop-by-hop, routing, and destination options twice. Reassembly has removed any fragment
/// header.
const MAX_EXTENSION_HEADERS: usize = 4;

/// The function by which the kernel spreads flows over the sockets of a group.
///
/// A datagram can still reach another shard: when it is too short to hold the ports, when it came
/// while the group was being bound, or when the kernel coalesced it with one of another flow from
/// the same UDP address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Steering {
    shards: u32,
    basis: Basis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Basis {
    Kernel,
    /// The peer's IP address alone.
    Address,
    /// The peer's UDP address, and the transport ports at this offset.
    Ports(u8),
}

impl Steering {
    /// For `shards` shards (at least one), and a protocol whose 16-bit source and destination ports
    /// start at byte `ports_offset` of the UDP payload.
    pub fn new(shards: usize, ports_offset: u8) -> Self {
        Self {
            shards: u32::try_from(shards).unwrap_or(u32::MAX).max(1),
            basis: Basis::Ports(ports_offset),
        }
    }

    /// Leaves the choice to the kernel, which keeps each UDP address on one of `shards` by a secret
    /// hash. [`shard_of`](Self::shard_of) then predicts nothing.
    pub fn by_kernel(shards: usize) -> Self {
        Self { basis: Basis::Kernel, ..Self::new(shards, 0) }
    }

    /// Keeps each IP address on one of `shards`. [`shard_of`](Self::shard_of) then predicts nothing.
    pub fn by_address(shards: usize) -> Self {
        Self { basis: Basis::Address, ..Self::new(shards, 0) }
    }

    /// The shard that receives what `peer` sends from its transport port `peer_port` to `local_port`.
    pub fn shard_of(&self, peer: SocketAddr, peer_port: u16, local_port: u16) -> usize {
        let hash = mix(0, peer.port().into());
        let hash = match peer.ip().to_canonical() {
            IpAddr::V4(ip) => mix(hash, ip.to_bits()),
            IpAddr::V6(ip) => {
                ip.octets().as_chunks().0.iter().copied().map(u32::from_be_bytes).fold(hash, mix)
            }
        };
        let hash = mix(hash, u32::from(peer_port) << 16 | u32::from(local_port));
        (mix(hash, 0) % self.shards) as usize
    }

    pub(crate) fn shards(&self) -> usize {
        self.shards as usize
    }

    /// Has the kernel spread the SO_REUSEPORT group of `socket` this way.
    pub(crate) fn attach(&self, socket: &Socket) -> io::Result<()> {
        let Some(mut code) = self.program() else { return Ok(()) };
        code.push(op(BPF_RET | BPF_A, 0));
        // `SockFilter` is a transparent wrapper of `sock_filter`.
        let program = libc::sock_fprog { len: code.len() as u16, filter: code.as_mut_ptr().cast() };
        sys::set_option(socket, libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF, &program)
    }

    /// Every raw socket gets a copy of each packet, so each shard's has to drop the others'.
    pub(crate) fn filter(&self, socket: &Socket, shard: usize) -> io::Result<()> {
        let Some(mut code) = self.program() else { return Ok(()) };
        code.extend([
            branch_on(shard as u32, 0, 1),
            op(BPF_RET | BPF_K, u32::MAX),
            op(BPF_RET | BPF_K, 0),
        ]);
        socket.attach_filter(&code)
    }

    /// Leaves the shard in register A. The running hash is in X.
    fn program(&self) -> Option<Vec<SockFilter>> {
        let (mut ipv4, mut ipv6, last) = match self.basis {
            _ if self.shards == 1 => return None,
            Basis::Kernel => return None,
            Basis::Address => {
                let start = || vec![op(BPF_LDX | BPF_IMM, 0)];
                (start(), start(), op(BPF_LD | BPF_IMM, 0))
            }
            Basis::Ports(offset) => {
                (hash_ipv4_port(), hash_ipv6_port(), op(BPF_LD | BPF_W | BPF_ABS, offset.into()))
            }
        };
        let word = |offset| mix_in(op(BPF_LD | BPF_W | BPF_ABS, offset));
        ipv4.extend(word(IPV4_SOURCE));
        ipv6.extend((0..4).flat_map(|number| word(IPV6_SOURCE + 4 * number)));
        let mut program = vec![
            op(BPF_LD | BPF_B | BPF_ABS, IP_HEADER),
            op(BPF_ALU | BPF_RSH | BPF_K, 4),
            branch_on(4, 0, ipv4.len() + 1),
        ];
        program.extend(ipv4);
        program.push(op(BPF_JMP | BPF_JA, ipv6.len() as u32));
        program.extend(ipv6);
        program.extend(mix_in(last));
        program.extend(mix_in(op(BPF_LD | BPF_IMM, 0)));
        program.push(op(BPF_ALU | BPF_MOD | BPF_K, self.shards));
        Some(program)
    }
}

fn mix(hash: u32, word: u32) -> u32 {
    let product = (hash ^ word).wrapping_mul(MULTIPLIER);
    product ^ (product >> SHIFT)
}

/// [`mix`] of X and the word that `load` puts in A. The result is in both.
fn mix_in(load: SockFilter) -> [SockFilter; 7] {
    [
        load,
        op(BPF_ALU | BPF_XOR | BPF_X, 0),
        op(BPF_ALU | BPF_MUL | BPF_K, MULTIPLIER),
        op(BPF_MISC | BPF_TAX, 0),
        op(BPF_ALU | BPF_RSH | BPF_K, SHIFT),
        op(BPF_ALU | BPF_XOR | BPF_X, 0),
        op(BPF_MISC | BPF_TAX, 0),
    ]
}

/// Starts the hash with the UDP source port, given the length of the IP headers in X.
fn hash_udp_port() -> impl Iterator<Item = SockFilter> {
    [op(BPF_LD | BPF_H | BPF_IND, IP_HEADER)].into_iter().chain(mix_in(op(BPF_LDX | BPF_IMM, 0)))
}

fn hash_ipv4_port() -> Vec<SockFilter> {
    let mut code = vec![op(BPF_LDX | BPF_B | BPF_MSH, IP_HEADER)];
    code.extend(hash_udp_port());
    code
}

fn hash_ipv6_port() -> Vec<SockFilter> {
    let mut code = vec![
        op(BPF_LDX | BPF_IMM, IPV6_HEADER_LEN),
        op(BPF_LD | BPF_B | BPF_ABS, IPV6_NEXT_HEADER),
    ];
    // Classic BPF has no loops.
    for later in (0..MAX_EXTENSION_HEADERS).rev() {
        let skip = skip_extension_header();
        code.push(branch_on(libc::IPPROTO_UDP as u32, skip.len() + later * (skip.len() + 1), 0));
        code.extend(skip);
    }
    code.extend(hash_udp_port());
    code
}

/// Moves X past the header that it points to, and leaves the next one's type in A (RFC 8200, 4.3).
fn skip_extension_header() -> [SockFilter; 8] {
    [
        op(BPF_LD | BPF_B | BPF_IND, IP_HEADER),
        op(BPF_ST, 0),
        op(BPF_LD | BPF_B | BPF_IND, IP_HEADER + 1),
        op(BPF_ALU | BPF_ADD | BPF_K, 1),
        op(BPF_ALU | BPF_LSH | BPF_K, 3),
        op(BPF_ALU | BPF_ADD | BPF_X, 0),
        op(BPF_MISC | BPF_TAX, 0),
        op(BPF_LD | BPF_MEM, 0),
    ]
}

fn op(code: u32, operand: u32) -> SockFilter {
    SockFilter::new(code as u16, 0, 0, operand)
}

/// Skips some instructions: one count applies if A equals `value`, and the other if not.
fn branch_on(value: u32, if_equal: usize, otherwise: usize) -> SockFilter {
    SockFilter::new((BPF_JMP | BPF_JEQ | BPF_K) as u16, if_equal as u8, otherwise as u8, value)
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;

    #[test]
    fn any_one_input_spreads_evenly() {
        let v4 = |ip: u32, port: u16| SocketAddr::from((Ipv4Addr::from_bits(ip), port));
        let v6 = |ip: u128| SocketAddr::from((Ipv6Addr::from_bits(0x2001_0db8 << 96 | ip), 9));
        let inputs: [&dyn Fn(u16) -> (SocketAddr, u16, u16); 7] = [
            &|n| (v4(0x0a00_0000 + u32::from(n), 9), 1, 2),
            &|n| (v4(u32::from(n) << 16, 9), 1, 2),
            &|n| (v6(n.into()), 1, 2),
            &|n| (v6(u128::from(n) << 64), 1, 2),
            &|n| (v4(1, n), 1, 2),
            &|n| (v4(1, 9), n, 2),
            &|n| (v4(1, 9), 1, n),
        ];
        for shards in [1, 2, 3, 7, 16, 64] {
            for (which, input) in inputs.iter().enumerate() {
                let mut counts = vec![0; shards];
                for (peer, peer_port, local_port) in (0..500 * shards as u16).map(input) {
                    counts[Steering::new(shards, 4).shard_of(peer, peer_port, local_port)] += 1;
                }
                assert!(
                    counts.iter().all(|count| (400..600).contains(count)),
                    "input {which}: {counts:?}"
                );
            }
        }
    }

    #[test]
    fn a_mapped_address_is_steered_as_ipv4() {
        let (steering, ip) = (Steering::new(1000, 4), Ipv4Addr::new(192, 0, 2, 1));
        assert_eq!(
            steering.shard_of((ip, 9).into(), 1, 2),
            steering.shard_of((ip.to_ipv6_mapped(), 9).into(), 1, 2)
        );
    }
}
