//! The opening end of one flow, on a UDP socket of its own: `connect`, and the demo's peers.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{self, Duration};

use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Token, Waker};

use tpgate_transport::{Buffers, Instant, Ports, Protocol};

/// A bound, not a reservation. It holds the largest SDUs in the smallest segments many times over.
const BUFFER_MEMORY: usize = 64 << 20;
/// Ports below this one are reserved for known services.
const FIRST_FREE_PORT: u16 = 1024;
const DATAGRAMS_PER_TURN: usize = 64;

/// Call [`turn`](Self::turn), then take events and SDUs from `flow` and give it new ones.
pub(crate) struct Client<P: Protocol> {
    pub(crate) flow: P,
    pub(crate) buffers: Buffers,
    /// Asked for each datagram, in either direction, whether to lose it on purpose.
    pub(crate) loses: Box<dyn FnMut() -> bool>,
    settings: Arc<P::Settings>,
    name: P::Name,
    socket: UdpSocket,
    poll: Poll,
    events: Events,
    origin: time::Instant,
    last_heard: Instant,
    /// The socket may hold more than the last turn took.
    has_backlog: bool,
    network_error: Option<io::Error>,
    datagram: Vec<u8>,
    packet: Vec<u8>,
}

impl<P: Protocol> Client<P> {
    pub(crate) fn open(
        peer: SocketAddr,
        peer_port: u16,
        settings: P::Settings,
    ) -> io::Result<Self> {
        let local: IpAddr = match peer.ip() {
            IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(ip) if ip.is_loopback() => Ipv6Addr::LOCALHOST.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let (poll, mut socket) = (Poll::new()?, UdpSocket::bind((local, 0).into())?);
        socket.connect(peer)?;
        poll.registry().register(&mut socket, Token(0), Interest::READABLE)?;
        let ports = Ports { local: fastrand::u16(FIRST_FREE_PORT..), peer: peer_port };
        let settings = Arc::new(settings);
        let name = P::name_for(&settings, ports, socket.local_addr()?.ip(), peer.ip());
        Ok(Self {
            flow: P::connect(settings.clone(), name, getrandom::u64()?, Instant::ZERO),
            buffers: Buffers::new(BUFFER_MEMORY),
            loses: Box::new(|| false),
            settings,
            name,
            socket,
            poll,
            events: Events::with_capacity(2),
            origin: time::Instant::now(),
            last_heard: Instant::ZERO,
            has_backlog: false,
            network_error: None,
            datagram: vec![0; usize::from(u16::MAX)],
            packet: Vec::new(),
        })
    }

    /// Lets other threads end the wait of a turn. A client can have only one.
    pub(crate) fn waker(&self) -> io::Result<Waker> {
        Waker::new(self.poll.registry(), Token(1))
    }

    pub(crate) fn now(&self) -> Instant {
        Instant::ZERO + self.origin.elapsed()
    }

    /// When the last packet of this flow arrived, or else when the flow began.
    pub(crate) fn last_heard(&self) -> Instant {
        self.last_heard
    }

    /// What ICMP reported. The kernel puts it ahead of datagrams that came earlier, so it is held
    /// back until those are read: they may have ended the flow in good order.
    pub(crate) fn take_network_error(&mut self) -> Option<io::Error> {
        self.network_error.take_if(|_| !self.has_backlog)
    }

    /// Sends what is due, waits for a packet, a timer, the waker or `until`, and takes what came.
    pub(crate) fn turn(&mut self, until: Option<Instant>) -> io::Result<()> {
        self.transmit();
        let deadline = until.into_iter().chain(self.flow.deadline()).min();
        let is_busy = self.has_backlog || self.network_error.is_some();
        let wait = if is_busy { Some(Duration::ZERO) } else { deadline.map(|at| at - self.now()) };
        match self.poll.poll(&mut self.events, wait) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => self.receive(),
        }
        self.flow.handle_timeout(self.now(), &mut self.buffers);
        Ok(())
    }

    /// Sends what is due.
    pub(crate) fn transmit(&mut self) {
        while self.flow.poll_transmit(self.now(), &mut self.buffers, &mut self.packet).is_some() {
            // A full send buffer is one more way to lose a packet, and retransmission covers it.
            if !(self.loses)()
                && let Err(error) = self.socket.send(&self.packet)
                && error.kind() != ErrorKind::WouldBlock
            {
                self.network_error = Some(error);
            }
            self.packet.clear();
        }
    }

    fn receive(&mut self) {
        self.has_backlog = false;
        for _ in 0..DATAGRAMS_PER_TURN {
            match self.socket.recv(&mut self.datagram) {
                Ok(_) if (self.loses)() => {}
                Ok(len) => self.handle(len),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => self.network_error = Some(error),
            }
        }
        self.has_backlog = true;
    }

    fn handle(&mut self, len: usize) {
        let (datagram, mut intact) = (&self.datagram[..len], [false]);
        P::verify(&[datagram], &mut intact);
        if let Ok(packet) = P::parse(&self.settings, datagram, intact[0])
            && [Some(self.name), self.flow.alias()].contains(&Some(P::name(&packet)))
        {
            self.last_heard = self.now();
            // A packet that the flow drops is the protocol's own affair.
            let _ = self.flow.handle_packet(&packet, self.last_heard, &mut self.buffers);
        }
    }
}
