//! The opening end of one flow, on a socket of its own: `connect`, and the demo's peers.

mod datagram;
mod end;
mod stream;
mod tpkt;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{self, Duration};

use mio::{Events, Poll, Token, Waker};
use tpgate_transport::{Cause, Instant, Ports, Protocol};

use datagram::Datagrams;
use end::End;
use stream::Stream;
use tpkt::Tpkt;

/// Ports below this one are reserved for known services.
const FIRST_FREE_PORT: u16 = 1024;
const DATAGRAMS_PER_TURN: usize = 64;
const SOCKET: Token = Token(0);
const WAKER: Token = Token(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Carrier {
    Tpkt,
    Udp,
    Ip,
}

/// Where a flow goes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Destination {
    pub(crate) carrier: Carrier,
    pub(crate) address: SocketAddr,
    /// The transport's.
    pub(crate) port: u16,
    /// How long to wait for a peer that does not answer, where the flow has no timer for it.
    pub(crate) patience: Duration,
}

enum Link {
    Datagrams {
        socket: Datagrams,
        /// The socket may hold more than the last turn took.
        has_backlog: bool,
        error: Option<io::Error>,
    },
    Tpkt(Tpkt),
}

/// Call [`turn`](Self::turn), then take events and SDUs from the flow and give it new ones. After
/// its last event, call [`finish`](Self::finish) or [`abort`](Self::abort).
pub(crate) struct Client<P: Protocol> {
    pub(crate) end: End<P>,
    /// Asked for each datagram, in either direction, whether to lose it on purpose.
    pub(crate) loses: Box<dyn FnMut() -> bool>,
    link: Link,
    patience: Duration,
    poll: Poll,
    events: Events,
    origin: time::Instant,
    received: Vec<u8>,
    packet: Vec<u8>,
}

impl<P: Protocol> Client<P> {
    pub(crate) fn open(to: Destination, settings: P::Settings) -> io::Result<Self> {
        let (poll, peer) = (Poll::new()?, to.address);
        let of_datagrams = |socket: Datagrams| {
            let local = socket.local_ip()?;
            io::Result::Ok((Link::Datagrams { socket, has_backlog: false, error: None }, local))
        };
        let (link, local) = match to.carrier {
            Carrier::Udp => of_datagrams(Datagrams::udp(peer, poll.registry())?)?,
            Carrier::Ip => of_datagrams(Datagrams::ip(peer, poll.registry())?)?,
            // No protocol on TPKT has addresses in its names.
            Carrier::Tpkt => {
                (Link::Tpkt(Tpkt::open(peer, to.patience, poll.registry())?), peer.ip())
            }
        };
        let ports = Ports { local: fastrand::u16(FIRST_FREE_PORT..), peer: to.port };
        let settings = Arc::new(settings);
        let name = P::name_for(&settings, ports, local, peer.ip());
        let mut end = End::<P>::new(settings, name, getrandom::u64()?);
        if let (Link::Datagrams { .. }, Some(flow)) = (&link, end.flow.assigned()) {
            flow.assign(0, Instant::ZERO);
        }
        Ok(Self {
            end,
            loses: Box::new(|| false),
            link,
            patience: to.patience,
            poll,
            events: Events::with_capacity(2),
            origin: time::Instant::now(),
            received: vec![0; usize::from(u16::MAX)],
            packet: Vec::new(),
        })
    }

    /// Lets other threads end the wait of a turn. A client can have only one.
    pub(crate) fn waker(&self) -> io::Result<Waker> {
        Waker::new(self.poll.registry(), WAKER)
    }

    pub(crate) fn now(&self) -> Instant {
        Instant::ZERO + self.origin.elapsed()
    }

    /// Whether TCP has yet to take packets that the flow has sent, or never will.
    pub(crate) fn has_unwritten(&self) -> bool {
        let Link::Tpkt(tpkt) = &self.link else { return false };
        tpkt.stream.as_ref().map_or(tpkt.has_lost_output, Stream::has_output)
    }

    /// Whether nothing is under way beneath the flow, not even a new TCP connection.
    pub(crate) fn is_idle(&self) -> bool {
        let Link::Tpkt(Tpkt { stream, .. }) = &self.link else { return true };
        stream.as_ref().is_some_and(|it| it.is_connected && !it.has_output() && !it.has_input())
    }

    /// An error of which the flow knows nothing: what ICMP reported, or why the first TCP connection
    /// was not made. The kernel puts ICMP's ahead of datagrams that came earlier, so it is held back
    /// until those are read: they may have ended the flow in good order.
    pub(crate) fn take_network_error(&mut self) -> Option<io::Error> {
        match &mut self.link {
            Link::Datagrams { has_backlog, error, .. } => error.take_if(|_| !*has_backlog),
            Link::Tpkt(tpkt) => tpkt.error.take_if(|_| tpkt.connections == 0),
        }
    }

    /// Why the flow has no TCP connection, unless the peer closed that in order.
    pub(crate) fn take_tcp_error(&mut self) -> Option<io::Error> {
        self.tpkt()?.error.take()
    }

    fn tpkt(&mut self) -> Option<&mut Tpkt> {
        if let Link::Tpkt(tpkt) = &mut self.link { Some(tpkt) } else { None }
    }

    /// Sends what is due, waits for a packet, a timer, the waker or `until`, and takes what came.
    pub(crate) fn turn(&mut self, until: Option<Instant>) -> io::Result<()> {
        let was_idle = self.is_idle();
        self.transmit();
        let has_drained = !was_idle && self.is_idle();
        let (is_busy, own) = match &self.link {
            Link::Datagrams { has_backlog, error, .. } => (*has_backlog || error.is_some(), None),
            Link::Tpkt(tpkt) => (tpkt.has_backlog && self.end.takes_input(), tpkt.deadline()),
        };
        let deadline = [until, own, self.end.flow.deadline()].into_iter().flatten().min();
        let is_busy = is_busy || has_drained;
        let wait = if is_busy { Some(Duration::ZERO) } else { deadline.map(|at| at - self.now()) };
        match self.poll.poll(&mut self.events, wait) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => self.receive(),
        }
        self.end.flow.handle_timeout(self.now(), &mut self.end.buffers);
        Ok(())
    }

    /// Sees a normal end through: COTP's DR has to be confirmed, and TCP to be closed.
    ///
    /// # Errors
    /// If the end of TCP is all that confirms the flow's data, and it did not come in order.
    pub(crate) fn finish(&mut self) -> io::Result<()> {
        self.transmit();
        if !P::IS_ASSIGNED {
            return Ok(());
        }
        let (is_alone, limit) = (self.end.is_alone(), self.now() + self.patience);
        while self.now() < limit && self.take_network_error().is_none() {
            self.transmit();
            let is_finished = self.end.flow.is_finished();
            match self.tpkt().and_then(|tpkt| tpkt.stream.as_ref()) {
                Some(stream) if is_finished && !stream.has_output() => stream.send_fin(),
                None if is_finished => {
                    return self.take_tcp_error().filter(|_| is_alone).map_or(Ok(()), Err);
                }
                _ => {}
            }
            self.turn(Some(limit))?;
        }
        if is_alone {
            return Err(io::Error::other("the peer did not answer the close within the timeout"));
        }
        Ok(())
    }

    /// Unless the flow has ended already, the peer must not take this for a normal close.
    pub(crate) fn abort(&mut self) {
        self.end.flow.abort(Cause::Unavailable, &mut self.end.buffers);
        self.transmit();
        while self.end.flow.poll_event().is_some() {}
        // Class 0 has no other way to say so.
        if self.end.is_alone()
            && self.end.flow.is_finished()
            && let Some(stream) = self.tpkt().and_then(|tpkt| tpkt.stream.take())
        {
            stream.reset();
        }
    }

    fn transmit(&mut self) {
        let (now, End { flow, buffers, .. }) = (self.now(), &mut self.end);
        match &mut self.link {
            Link::Tpkt(tpkt) => tpkt.transmit(&mut self.end, now),
            Link::Datagrams { socket, error, .. } => {
                while flow.poll_transmit(now, buffers, &mut self.packet).is_some() {
                    if !(self.loses)()
                        && let Err(cause) = socket.send(&self.packet)
                    {
                        *error = Some(cause);
                    }
                    self.packet.clear();
                }
            }
        }
    }

    fn receive(&mut self) {
        let now = self.now();
        match &mut self.link {
            Link::Tpkt(tpkt) => {
                tpkt.receive(&mut self.end, now, &mut self.received, self.poll.registry());
            }
            Link::Datagrams { socket, has_backlog, error } => {
                *has_backlog = (0..DATAGRAMS_PER_TURN).all(|_| {
                    match socket.receive(&mut self.received) {
                        Ok(_) if (self.loses)() => {}
                        Ok(datagram) => self.end.take_datagram(datagram, now),
                        Err(cause) if cause.kind() == ErrorKind::WouldBlock => return false,
                        Err(cause) => *error = Some(cause),
                    }
                    true
                });
            }
        }
    }
}
