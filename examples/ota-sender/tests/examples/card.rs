//! A card: one CAT_TP connection on a blocking UDP socket. It runs only while it is waited on.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use tpgate_transport::cattp::{Connection, Settings};
use tpgate_transport::{Buffers, Cause, Ending, Event, Flow, Identity, Instant, Ports, Protocol};

use crate::PATIENCE;

pub(crate) const ICCID: &str = "8949012345678901234";

const ENTROPY: u64 = 0x5eed;
const TICK: Duration = Duration::from_millis(5);
const MAX_DATAGRAM: usize = 2048;

pub(crate) struct Card {
    socket: UdpSocket,
    settings: Arc<Settings>,
    connection: Connection,
    buffers: Buffers,
    started: std::time::Instant,
    opened: bool,
    ending: Option<Ending>,
}

pub(crate) fn socket() -> UdpSocket {
    UdpSocket::bind("127.0.0.1:0").expect("a socket")
}

fn settings() -> Arc<Settings> {
    let mut settings = Settings::default();
    settings.identification = Identity::from_iccid(ICCID).expect("an ICCID");
    Arc::new(settings)
}

fn parse<'a>(settings: &Settings, datagram: &'a [u8]) -> <Connection as Protocol>::Packet<'a> {
    let mut intact = [false];
    Connection::verify(&[datagram], &mut intact);
    Connection::parse(settings, datagram, intact[0]).expect("a valid PDU")
}

impl Card {
    pub(crate) fn connect(gateway: SocketAddr) -> Self {
        let connection =
            Connection::connect(settings(), Ports { local: 1025, peer: 1 }, ENTROPY, Instant::ZERO);
        Self::open(socket(), gateway, connection)
    }

    pub(crate) fn accept(socket: UdpSocket) -> Self {
        let mut datagram = [0; MAX_DATAGRAM];
        socket.set_read_timeout(Some(PATIENCE)).expect("a timeout");
        let (len, gateway) = socket.recv_from(&mut datagram).expect("a SYN");
        let syn = parse(&settings(), &datagram[..len]);
        Self::open(socket, gateway, Connection::accept(settings(), &syn, ENTROPY, Instant::ZERO))
    }

    fn open(socket: UdpSocket, gateway: SocketAddr, connection: Connection) -> Self {
        socket.connect(gateway).expect("a route");
        socket.set_read_timeout(Some(TICK)).expect("a timeout");
        let (buffers, started) = (Buffers::new(16 << 20), std::time::Instant::now());
        let mut card = Self {
            socket,
            settings: settings(),
            connection,
            buffers,
            started,
            opened: false,
            ending: None,
        };
        card.run_until(|card| card.opened);
        card
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.socket.local_addr().expect("an address")
    }

    pub(crate) fn send(&mut self, sdu: &[u8]) {
        self.connection.send(sdu, &mut self.buffers).expect("room for the SDU");
        self.transmit();
    }

    pub(crate) fn receive(&mut self) -> Vec<u8> {
        self.run_until(|card| card.connection.next_sdu(&card.buffers).is_some());
        let mut sdu = Vec::new();
        self.connection.read_sdu(&mut self.buffers, &mut sdu);
        sdu
    }

    pub(crate) fn abort(&mut self, cause: Cause) {
        self.connection.abort(cause, &mut self.buffers);
        self.transmit();
    }

    pub(crate) fn ending(&mut self) -> Ending {
        self.run_until(|card| card.ending.is_some());
        self.ending.expect("just waited for")
    }

    fn run_until(&mut self, done: impl Fn(&Self) -> bool) {
        let deadline = self.now() + PATIENCE;
        self.transmit();
        while !done(self) {
            assert_eq!(self.ending, None, "the flow ended early");
            assert!(self.now() < deadline, "the card waits in vain");
            self.take_input();
            self.transmit();
        }
    }

    fn take_input(&mut self) {
        let mut datagram = [0; MAX_DATAGRAM];
        if let Ok(len) = self.socket.recv(&mut datagram) {
            let packet = parse(&self.settings, &datagram[..len]);
            // On a loaded machine the gateway retransmits, and duplicates are dropped.
            let _ = self.connection.handle_packet(&packet, self.now(), &mut self.buffers);
        }
        self.connection.handle_timeout(self.now(), &mut self.buffers);
        while let Some(event) = self.connection.poll_event() {
            match event {
                Event::Opened => self.opened = true,
                Event::Ended { ending, .. } => self.ending = Some(ending),
                _ => {}
            }
        }
    }

    fn transmit(&mut self) {
        let mut datagram = Vec::new();
        while self.connection.poll_transmit(self.now(), &mut self.buffers, &mut datagram).is_some()
        {
            self.socket.send(&datagram).expect("the gateway is there");
            datagram.clear();
        }
    }

    fn now(&self) -> Instant {
        Instant::ZERO + self.started.elapsed()
    }
}
