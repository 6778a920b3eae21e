//! What a flow's packets travel on: UDP, IP or TCP.

mod datagram;
mod stream;
mod tpkt;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use mio::{Registry, Token};
use tpgate_text::Scheme;
use tpgate_transport::cotp::Class;
use tpgate_transport::{Instant, Protocol};

use crate::driver::Driver;
use crate::options::Options;
use crate::peer::Peer;
pub(crate) use datagram::Datagrams;
use stream::Stream;
use tpkt::Tpkt;

const SOCKET: Token = Token(0);

pub(crate) enum Carrier {
    Datagrams(Datagrams),
    Tpkt(Tpkt),
}

impl Carrier {
    pub(crate) fn dial(peer: Peer, options: &Options, registry: &Registry) -> io::Result<Self> {
        if peer.scheme == Scheme::Cotp && options.cotp.preferred_class != Class::Four {
            return Tpkt::dial(peer.address, options.cotp.inactivity_time, registry)
                .map(Self::Tpkt);
        }
        let socket = Datagrams::bind_for(peer.address)?;
        Datagrams::connect(socket, peer.address, options, registry).map(Self::Datagrams)
    }

    pub(crate) fn local_address(&self) -> SocketAddr {
        match self {
            Self::Datagrams(datagrams) => datagrams.local,
            Self::Tpkt(tpkt) => tpkt.local,
        }
    }

    pub(crate) fn transmit<P: Protocol>(&mut self, driver: &mut Driver<P>, now: Instant) {
        match self {
            Self::Datagrams(datagrams) => datagrams.transmit(driver, now),
            Self::Tpkt(tpkt) => tpkt.transmit(driver, now),
        }
    }

    pub(crate) fn receive<P: Protocol>(
        &mut self,
        driver: &mut Driver<P>,
        now: Instant,
        buffer: &mut [u8],
        registry: &Registry,
    ) {
        match self {
            Self::Datagrams(datagrams) => datagrams.receive(driver, now, buffer),
            Self::Tpkt(tpkt) => tpkt.receive(driver, now, buffer, registry),
        }
    }

    /// When the carrier needs a turn even if its socket reports nothing new.
    pub(crate) fn deadline<P: Protocol>(&self, driver: &mut Driver<P>) -> Option<Instant> {
        match self {
            Self::Datagrams(it) => (it.has_backlog || it.error.is_some()).then_some(Instant::ZERO),
            Self::Tpkt(tpkt) => tpkt.deadline(driver),
        }
    }

    /// An error of which the flow knows nothing: what ICMP reported, or why the first TCP connection
    /// was not made. The kernel reports ICMP ahead of datagrams that came earlier. Those may end the
    /// flow normally, so the error is held back until they are read.
    pub(crate) fn take_error(&mut self) -> Option<io::Error> {
        let (error, port) = match self {
            Self::Datagrams(it) => (it.error.take_if(|_| !it.has_backlog)?, "UDP"),
            Self::Tpkt(tpkt) => (tpkt.error.take_if(|_| !tpkt.has_connected)?, "TCP"),
        };
        Some(match error.kind() {
            ErrorKind::ConnectionRefused => io::Error::other(format!(
                "nothing listens on that {port} port (connection refused)"
            )),
            _ => error,
        })
    }

    /// Whether TCP has yet to take packets that the flow has sent, or never will.
    pub(crate) fn has_unwritten(&self) -> bool {
        let Self::Tpkt(tpkt) = self else { return false };
        self.stream().map_or(tpkt.has_lost_output, Stream::has_output)
    }

    /// Whether nothing is under way beneath the flow, not even a new TCP connection.
    pub(crate) fn is_idle(&self) -> bool {
        let is_idle = |it: &Stream| it.is_connected && !it.has_output() && !it.has_input();
        matches!(self, Self::Datagrams(_)) || self.stream().is_some_and(is_idle)
    }

    /// Closes TCP in order once its output is written. Returns whether the peer has closed it too.
    pub(crate) fn shut_down(&self) -> bool {
        self.stream().into_iter().filter(|it| !it.has_output()).for_each(Stream::send_fin);
        self.stream().is_none()
    }

    /// Makes TCP end with a reset when the carrier is dropped.
    pub(crate) fn reset(&self) {
        self.stream().into_iter().for_each(Stream::reset_on_drop);
    }

    /// Why the flow has no TCP connection, unless the peer closed that in order.
    pub(crate) fn tcp_error(&self) -> Option<&io::Error> {
        if let Self::Tpkt(tpkt) = self { tpkt.error.as_ref() } else { None }
    }

    fn stream(&self) -> Option<&Stream> {
        if let Self::Tpkt(tpkt) = self { tpkt.stream.as_ref() } else { None }
    }
}
