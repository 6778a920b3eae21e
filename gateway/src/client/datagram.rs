//! A connected UDP socket, or a raw one for an IP protocol.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use mio::net::UdpSocket;
use mio::{Interest, Registry};
use socket2::{Domain, Socket, Type};

use super::SOCKET;

/// The IP protocol number of ISO 8073 class 4.
const ISO_TP4: i32 = 29;

pub(super) struct Datagrams {
    socket: UdpSocket,
    /// A raw IPv4 socket delivers the IP header too.
    has_ip_header: bool,
}

impl Datagrams {
    pub(super) fn udp(peer: SocketAddr, registry: &Registry) -> io::Result<Self> {
        let socket = UdpSocket::bind((local_address(peer.ip()), 0).into())?;
        Self { socket, has_ip_header: false }.connect(peer, registry)
    }

    pub(super) fn ip(peer: SocketAddr, registry: &Registry) -> io::Result<Self> {
        let (domain, kind) = (Domain::for_address(peer), Type::RAW.nonblocking());
        let socket = Socket::new(domain, kind, Some(ISO_TP4.into())).map_err(|error| {
            io::Error::new(error.kind(), format!("a raw socket needs CAP_NET_RAW: {error}"))
        })?;
        // Without ports, two ends at one address would each take their own packets for the other's.
        let local = match local_address(peer.ip()) {
            IpAddr::V4(ip) if ip == peer.ip() => Ipv4Addr::from_bits(ip.to_bits() + 1).into(),
            other => other,
        };
        socket.bind(&SocketAddr::new(local, 0).into())?;
        let socket = UdpSocket::from_std(socket.into());
        Self { socket, has_ip_header: peer.is_ipv4() }.connect(peer, registry)
    }

    fn connect(mut self, peer: SocketAddr, registry: &Registry) -> io::Result<Self> {
        self.socket.connect(peer)?;
        registry.register(&mut self.socket, SOCKET, Interest::READABLE)?;
        Ok(self)
    }

    pub(super) fn local_ip(&self) -> io::Result<IpAddr> {
        Ok(self.socket.local_addr()?.ip())
    }

    /// A full send buffer is one more way to lose a packet, and retransmission covers it.
    pub(super) fn send(&self, packet: &[u8]) -> io::Result<()> {
        match self.socket.send(packet) {
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    pub(super) fn receive<'a>(&self, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
        let len = self.socket.recv(buffer)?;
        let header = if self.has_ip_header { 4 * usize::from(buffer[0] & 0x0F) } else { 0 };
        Ok(buffer.get(header..len).unwrap_or_default())
    }
}

fn local_address(peer: IpAddr) -> IpAddr {
    match peer {
        IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(ip) if ip.is_loopback() => Ipv6Addr::LOCALHOST.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}
