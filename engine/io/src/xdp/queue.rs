//! A shard's AF_XDP sockets on one device, and the next hop towards each peer.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::Range;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use super::XdpQueues;
use super::frame::{self, LinkHeader};
use super::socket::XdpSocket;
use crate::{Datagram, IoCounters, Path, SocketId, Transmit};

/// Next hops are cached by hash. A peer whose entry is displaced or expired is reached through the kernel.
const HOP_BITS: u32 = 14;
const HOP_LIFETIME: Duration = Duration::from_secs(30);

/// The neighbour that a peer's last frame came from. Answers go to that neighbour, which works with
/// any routing in which it can reach the peer.
#[derive(Clone, Copy, Debug)]
struct NextHop {
    peer: Ipv6Addr,
    link: LinkHeader,
    queue: u16,
    expires: Duration,
}

fn hop_index(peer: Ipv6Addr) -> usize {
    let folded = (peer.to_bits() >> 64) as u64 ^ peer.to_bits() as u64;
    (folded.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (u64::BITS - HOP_BITS)) as usize
}

#[derive(Debug)]
pub(crate) struct Bypass {
    handle: XdpQueues,
    sockets: Vec<XdpSocket>,
    addresses: HashMap<(IpAddr, u16), (SocketId, u32)>,
    /// The entry of `addresses` that the last frame matched, which nearly always spares the look-up.
    recent: Option<(SocketAddr, (SocketId, u32))>,
    hops: Box<[NextHop]>,
    received: Vec<(SocketId, Path, usize, Range<usize>)>,
}

impl Bypass {
    pub(crate) fn new(handle: XdpQueues) -> io::Result<Self> {
        let sockets = handle
            .swap_sockets(None)
            .ok_or_else(|| io::Error::other("another back end has these XDP queues"))?;
        let unknown = NextHop {
            peer: Ipv6Addr::UNSPECIFIED,
            link: LinkHeader::default(),
            queue: 0,
            expires: Duration::ZERO,
        };
        let hops = vec![unknown; 1 << HOP_BITS].into();
        Ok(Self {
            handle,
            sockets,
            addresses: HashMap::new(),
            recent: None,
            hops,
            received: Vec::new(),
        })
    }

    pub(crate) fn is_of(&self, queues: &XdpQueues) -> bool {
        Arc::ptr_eq(&self.handle.0, &queues.0)
    }

    pub(crate) fn add_address(&mut self, address: SocketAddr, socket: SocketId) {
        let scope = if let SocketAddr::V6(address) = address { address.scope_id() } else { 0 };
        self.addresses.insert((address.ip(), address.port()), (socket, scope));
    }

    pub(crate) fn fds(&self) -> impl Iterator<Item = RawFd> {
        self.sockets.iter().map(XdpSocket::fd)
    }

    pub(crate) fn has_frames(&self) -> bool {
        self.sockets.iter().any(XdpSocket::has_frames)
    }

    pub(crate) fn needs_retry(&self) -> bool {
        self.sockets.iter().any(XdpSocket::needs_retry)
    }

    pub(crate) fn is_half_full(&self) -> bool {
        self.sockets.iter().any(XdpSocket::is_half_full)
    }

    pub(crate) fn drops(&self) -> u64 {
        self.sockets.iter().map(XdpSocket::drops).sum()
    }

    pub(crate) fn received(&self) -> usize {
        self.received.len()
    }

    /// Returns whether the train was queued on XDP. If not, the kernel has to send it.
    pub(crate) fn send(
        &mut self,
        train: &Transmit<'_>,
        source: SocketAddr,
        now: Duration,
        counters: &mut IoCounters,
    ) -> bool {
        let (peer, count) = (train.path.peer, train.bytes.len().div_ceil(train.segment));
        let hop = &self.hops[hop_index(frame::widen(peer.ip()))];
        let is_known = hop.peer == frame::widen(peer.ip())
            && now < hop.expires
            && source.is_ipv4() == peer.is_ipv4();
        let fits = frame::packet_len(peer.ip(), train.segment) <= self.handle.0.mtu;
        let Some(socket) =
            self.sockets.get_mut(usize::from(hop.queue)).filter(|_| is_known && fits)
        else {
            return false;
        };
        if !socket.make_room(count) {
            return false;
        }
        for payload in train.bytes.chunks(train.segment) {
            socket.send(|frame| frame::write(frame, &hop.link, source, peer, payload));
        }
        counters.bypassed_out += count as u64;
        true
    }

    /// Sends what is queued, and gives up the frames of the last turn.
    pub(crate) fn flush(&mut self) {
        self.received.clear();
        for socket in &mut self.sockets {
            socket.refill();
            socket.flush();
        }
    }

    pub(crate) fn receive(&mut self, now: Duration, counters: &mut IoCounters) {
        for (queue, socket) in self.sockets.iter_mut().enumerate() {
            socket.receive(|start, bytes| {
                let found = frame::parse(bytes).and_then(|datagram| {
                    let address = datagram.destination;
                    let recent = self.recent.filter(|&(recent, _)| recent == address);
                    self.recent = recent.or_else(|| {
                        Some((address, *self.addresses.get(&(address.ip(), address.port()))?))
                    });
                    Some((datagram, self.recent?.1))
                });
                let Some((mut datagram, (id, scope))) = found else {
                    return counters.bad_frames += 1;
                };
                // A link-local source gets its scope id, as it would from a UDP socket.
                if let SocketAddr::V6(source) = &mut datagram.source
                    && source.ip().is_unicast_link_local()
                {
                    source.set_scope_id(scope);
                }
                let peer = frame::widen(datagram.source.ip());
                self.hops[hop_index(peer)] = NextHop {
                    peer,
                    link: datagram.way_back,
                    queue: queue as u16,
                    expires: now + HOP_LIFETIME,
                };
                let path = Path { peer: datagram.source, local: datagram.destination.ip() };
                let Range { start: from, end: to } = datagram.payload;
                self.received.push((id, path, queue, start + from..start + to));
                counters.bypassed_in += 1;
            });
        }
    }

    pub(crate) fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        self.received.iter().map(|(socket, path, queue, range)| {
            // SAFETY: `flush` empties the list before it refills.
            let bytes = unsafe { self.sockets[*queue].bytes(range.clone()) };
            Datagram { socket: *socket, path: *path, bytes, verified: false }
        })
    }
}

impl Drop for Bypass {
    fn drop(&mut self) {
        self.handle.swap_sockets(Some(std::mem::take(&mut self.sockets)));
    }
}
