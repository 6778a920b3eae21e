//! A flow on a connected UDP socket, or on a raw socket for COTP directly on IP.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use mio::net::UdpSocket;
use mio::{Interest, Registry};
use socket2::{Domain, Socket, Type};
use tpgate_transport::{Instant, Protocol};

use super::SOCKET;
use crate::driver::Driver;
use crate::options::Options;

/// The IP protocol number of ISO 8073 class 4.
const ISO_TP4: i32 = 29;
const DATAGRAMS_PER_TURN: usize = 64;

pub(crate) struct Datagrams {
    socket: UdpSocket,
    pub(super) local: SocketAddr,
    /// A raw IPv4 socket delivers the IP header too.
    has_ip_header: bool,
    loss: Option<Arc<dyn Fn() -> bool + Send + Sync>>,
    /// Whether the socket may hold more than the last turn read.
    pub(super) has_backlog: bool,
    /// The socket's last error, most often from ICMP.
    pub(super) error: Option<io::Error>,
}

impl Datagrams {
    /// A `peer` without a port is reached directly on IP.
    pub(super) fn bind_for(peer: SocketAddr) -> io::Result<std::net::UdpSocket> {
        let local: IpAddr = match peer.ip() {
            // Without ports, two ends at one address would each take their own packets for the other's.
            IpAddr::V4(Ipv4Addr::LOCALHOST) if peer.port() == 0 => [127, 0, 0, 2].into(),
            IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(ip) if ip.is_loopback() => Ipv6Addr::LOCALHOST.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let domain = Domain::for_address(peer);
        let socket = match peer.port() {
            0 => Socket::new(domain, Type::RAW, Some(ISO_TP4.into())).map_err(|error| {
                io::Error::new(error.kind(), format!("a raw socket needs CAP_NET_RAW: {error}"))
            })?,
            _ => Socket::new(domain, Type::DGRAM, None)?,
        };
        socket.bind(&SocketAddr::new(local, 0).into())?;
        Ok(socket.into())
    }

    pub(crate) fn connect(
        socket: std::net::UdpSocket,
        peer: SocketAddr,
        options: &Options,
        registry: &Registry,
    ) -> io::Result<Self> {
        socket.connect(peer).and(socket.set_nonblocking(true))?;
        let mut socket = UdpSocket::from_std(socket);
        registry.register(&mut socket, SOCKET, Interest::READABLE)?;
        let (has_ip_header, loss) = (peer.port() == 0 && peer.is_ipv4(), options.loss.clone());
        Ok(Self {
            local: socket.local_addr()?,
            socket,
            has_ip_header,
            loss,
            has_backlog: false,
            error: None,
        })
    }

    fn simulates_loss(&self) -> bool {
        self.loss.as_ref().is_some_and(|is_lost| is_lost())
    }

    /// A full send buffer is one more way to lose a packet, and retransmission covers it.
    pub(super) fn transmit<P: Protocol>(&mut self, driver: &mut Driver<P>, now: Instant) {
        for packet in driver.transmits(now) {
            if !self.simulates_loss()
                && let Err(error) = self.socket.send(&packet)
                && error.kind() != ErrorKind::WouldBlock
            {
                self.error = Some(error);
            }
        }
    }

    pub(super) fn receive<P: Protocol>(
        &mut self,
        driver: &mut Driver<P>,
        now: Instant,
        buffer: &mut [u8],
    ) {
        self.has_backlog = (0..DATAGRAMS_PER_TURN).all(|_| {
            match self.socket.recv(buffer) {
                Ok(_) if self.simulates_loss() => {}
                Ok(len) => {
                    let header = if self.has_ip_header { 4 * (buffer[0] & 0x0F) } else { 0 };
                    driver.handle_datagram(buffer.get(header.into()..len).unwrap_or_default(), now);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                Err(error) => self.error = Some(error),
            }
            true
        });
    }
}
