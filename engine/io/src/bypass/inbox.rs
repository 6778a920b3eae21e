//! From frames to the datagrams of one turn, each with the socket that it is for.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use crate::frame::ip::widen;
use crate::frame::link::{Frame, IPV4, Mac, NextHop};
use crate::frame::{Rejection, udp};
use crate::{Datagram, IoCounters, Path, SocketId};

/// A UDP port on one address, or on each address of a network.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Binding {
    pub(crate) socket: SocketId,
    /// The source of datagrams whose path names none.
    pub(crate) address: SocketAddr,
    /// The bits of an IPv6 or IPv6-mapped address that have to match, and their values.
    mask: u128,
    network: u128,
    /// The scope id for link-local peers.
    pub(crate) scope: u32,
    /// memif only: the neighbour that leads to all peers.
    pub(crate) router: Option<IpAddr>,
}

impl Binding {
    pub(crate) fn new(socket: SocketId, network: IpNet, port: u16) -> Self {
        let mask = !host_bits(network);
        let (address, network) = ((network.addr(), port).into(), widen(network.addr()).to_bits());
        Self { socket, address, mask, network: network & mask, scope: 0, router: None }
    }

    #[inline(always)]
    pub(crate) fn covers(&self, address: IpAddr) -> bool {
        widen(address).to_bits() & self.mask == self.network
            && address.is_ipv4() == self.address.is_ipv4()
    }

    /// Our end of a path, unless its peer is of the other IP version.
    #[inline]
    pub(crate) fn source(&self, path: &Path) -> Option<SocketAddr> {
        let ip = if path.local.is_unspecified() { self.address.ip() } else { path.local };
        (ip.is_ipv4() == path.peer.is_ipv4()).then(|| (ip, self.address.port()).into())
    }
}

/// The bits in which the addresses of a network differ.
pub(crate) fn host_bits(network: IpNet) -> u128 {
    u128::MAX.unbounded_shr(u128::BITS - u32::from(network.max_prefix_len() - network.prefix_len()))
}

#[derive(Debug)]
struct Received {
    socket: SocketId,
    path: Path,
    sender: NextHop,
    bytes: *const [u8],
}

#[derive(Debug, Default)]
pub(crate) struct Inbox {
    /// Sorted by port.
    bindings: Vec<Binding>,
    received: Vec<Received>,
}

impl Inbox {
    pub(crate) fn bind(&mut self, binding: Binding) {
        let port = binding.address.port();
        self.bindings
            .insert(self.bindings.partition_point(|it| it.address.port() <= port), binding);
    }

    pub(crate) fn unbind(&mut self, socket: SocketId) {
        self.bindings.retain(|binding| binding.socket != socket);
    }

    /// A binding that has this address, on whichever port.
    pub(crate) fn owner(&self, address: IpAddr) -> Option<&Binding> {
        self.bindings.iter().find(|binding| binding.covers(address))
    }

    /// Takes the frame's datagram if it is for one of the bindings, and for the MAC address that
    /// `mac_of` gives that binding.
    #[inline(always)]
    pub(crate) fn take(
        &mut self,
        frame: &Frame<'_>,
        mac_of: impl FnOnce(&Binding) -> Mac,
    ) -> Result<(), Rejection> {
        // With the family known, IPv4's copy of the code keeps the addresses in registers.
        if frame.ether_type == IPV4 {
            self.take_datagram(&Frame { ether_type: IPV4, ..*frame }, mac_of)
        } else {
            self.take_datagram(frame, mac_of)
        }
    }

    #[inline(always)]
    fn take_datagram(
        &mut self,
        frame: &Frame<'_>,
        mac_of: impl FnOnce(&Binding) -> Mac,
    ) -> Result<(), Rejection> {
        let udp::Received { mut source, destination, payload } = udp::parse(frame)?;
        let (local, port) = (destination.ip(), destination.port());
        let first = self.bindings.partition_point(|it| it.address.port() < port);
        let mut on_port = self.bindings[first..].iter().take_while(|it| it.address.port() == port);
        let binding = on_port.find(|it| it.covers(local));
        let binding =
            binding.filter(|it| mac_of(it) == frame.destination).ok_or(Rejection::Foreign)?;
        // A link-local source gets its scope id, as it would from a UDP socket.
        if let SocketAddr::V6(source) = &mut source
            && source.ip().is_unicast_link_local()
        {
            source.set_scope_id(binding.scope);
        }
        let (socket, path) = (binding.socket, Path { peer: source, local });
        self.received.push(Received { socket, path, sender: frame.sender, bytes: payload });
        Ok(())
    }

    pub(crate) fn len(&self) -> usize {
        self.received.len()
    }

    pub(crate) fn clear(&mut self) {
        self.received.clear();
    }

    /// # Safety
    /// The frames that were taken since the last `clear` have to be there still, and unchanged.
    #[inline]
    pub(crate) unsafe fn datagrams(&self) -> impl Iterator<Item = (Datagram<'_>, NextHop)> {
        self.received.iter().map(|&Received { socket, path, sender, bytes }| {
            // SAFETY: the caller's promise.
            (Datagram { socket, path, bytes: unsafe { &*bytes }, verified: false }, sender)
        })
    }
}

impl IoCounters {
    pub(crate) fn count_rejection(&mut self, rejection: Rejection) {
        match rejection {
            Rejection::Damaged => self.bad_frames += 1,
            Rejection::Fragment => self.fragments += 1,
            Rejection::Foreign => self.foreign_frames += 1,
        }
    }
}
