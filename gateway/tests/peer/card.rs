//! A simple card: it takes PDUs only in order, and runs only while a test waits on it.

use std::collections::{BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::be16;
use super::pdu::{ACK, HEADER_LEN, NUL, Pdu, RST, SEG, SYN};
use crate::support::{PATIENCE, wait_for};

pub(crate) const ICCID: [u8; 10] = [0x98, 0x94, 0x10, 0x32, 0x54, 0x76, 0x98, 0x10, 0x32, 0xF4];
/// Close to the wrap, so that every longer session crosses it.
const INITIAL: u16 = 65_530;
const TICK: Duration = Duration::from_millis(20);

pub(crate) struct Card {
    socket: UdpSocket,
    pub(crate) identity: Vec<u8>,
    pub(crate) port: u16,
    pub(crate) gateway_port: u16,
    pub(crate) window: u16,
    pub(crate) max_sdu: u16,
    /// The silence after which it sends again what is unacknowledged.
    pub(crate) timeout: Duration,
    pub(crate) next: u16,
    pub(crate) received: u16,
    pub(crate) gateway_window: u16,
    pub(crate) pdus_received: usize,
    pub(crate) sdus: VecDeque<Vec<u8>>,
    pub(crate) reset: Option<u8>,
    segment_len: usize,
    /// Flags and data, from number `next` on. The first `in_flight` of them have been sent.
    unacknowledged: VecDeque<(u8, Vec<u8>)>,
    in_flight: usize,
    partial: Vec<u8>,
}

impl Card {
    /// It hears only from this very address, as a card behind NAT does.
    pub(crate) fn new(gateway: SocketAddr) -> Self {
        let local: IpAddr = match gateway {
            _ if !gateway.ip().is_loopback() => Ipv6Addr::UNSPECIFIED.into(),
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        };
        // With the port of a card that has gone, it would meet that card's flow.
        static TAKEN: Mutex<BTreeSet<(SocketAddr, u16)>> = Mutex::new(BTreeSet::new());
        let is_new = |socket: &UdpSocket| {
            TAKEN.lock().unwrap().insert((gateway, socket.local_addr().unwrap().port()))
        };
        let socket = (0..100).map(|_| UdpSocket::bind((local, 0)).unwrap()).find(is_new);
        Self::on(socket.expect("no unused port"), gateway)
    }

    pub(crate) fn on(socket: UdpSocket, gateway: SocketAddr) -> Self {
        socket.connect(gateway).unwrap();
        socket.set_read_timeout(Some(TICK)).unwrap();
        Self {
            socket,
            identity: ICCID.into(),
            port: 1024,
            gateway_port: 500,
            window: 8,
            max_sdu: u16::MAX,
            timeout: Duration::from_millis(500),
            next: INITIAL,
            received: 0,
            gateway_window: 0,
            pdus_received: 0,
            sdus: VecDeque::new(),
            reset: None,
            segment_len: 0,
            unacknowledged: VecDeque::new(),
            in_flight: 0,
            partial: Vec::new(),
        }
    }

    #[track_caller]
    pub(crate) fn connect(gateway: SocketAddr) -> Self {
        Self::new(gateway).open()
    }

    pub(crate) fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    pub(crate) fn pdu(&self, flags: u8) -> Pdu {
        let variable = match flags & !ACK {
            SYN => {
                let len = [self.identity.len() as u8];
                [&8192u16.to_be_bytes()[..], &self.max_sdu.to_be_bytes(), &len, &self.identity]
                    .concat()
            }
            _ => Vec::new(),
        };
        Pdu {
            flags,
            source: self.port,
            destination: self.gateway_port,
            seq: self.next,
            ack: self.received,
            window: self.window,
            variable,
            data: Vec::new(),
        }
    }

    pub(crate) fn put(&self, pdu: &Pdu) {
        self.put_bytes(&pdu.to_bytes());
    }

    pub(crate) fn put_bytes(&self, datagram: &[u8]) {
        self.socket.send(datagram).unwrap();
    }

    /// The next PDU for its port, if one comes at once.
    pub(crate) fn poll(&self) -> Option<Pdu> {
        let mut buffer = [0; 8192];
        let len = self.socket.recv(&mut buffer).ok()?;
        Some(Pdu::from_bytes(&buffer[..len])).filter(|pdu| pdu.destination == self.port)
    }

    /// Skips PDUs until one is `wanted`.
    #[track_caller]
    pub(crate) fn get(&self, wanted: impl Fn(&Pdu) -> bool) -> Pdu {
        let deadline = Instant::now() + PATIENCE;
        loop {
            if let Some(pdu) = self.poll().filter(&wanted) {
                return pdu;
            }
            assert!(Instant::now() < deadline, "the PDU did not come");
        }
    }

    /// Sends SYN, and gives the SYN+ACK or the reason of the refusal.
    #[track_caller]
    pub(crate) fn knock(&self) -> Result<Pdu, u8> {
        self.put(&self.pdu(SYN));
        let answer = self.get(|pdu| pdu.flags & (SYN | RST) != 0 && pdu.ack == self.next);
        answer.reset_reason().map_or(Ok(answer), Err)
    }

    #[track_caller]
    pub(crate) fn open(self) -> Self {
        let answer = self.knock().expect("refused");
        self.complete(&answer)
    }

    /// Repeats the SYN until it is answered.
    #[track_caller]
    pub(crate) fn open_patiently(self) -> Self {
        let answer = wait_for("a SYN+ACK", || {
            self.put(&self.pdu(SYN));
            self.poll().filter(|pdu| pdu.flags & SYN != 0)
        });
        self.complete(&answer)
    }

    pub(crate) fn complete(mut self, syn_ack: &Pdu) -> Self {
        self.learn(syn_ack);
        self.next = self.next.wrapping_add(1);
        self.put(&self.pdu(ACK));
        self
    }

    /// Passive open.
    #[track_caller]
    pub(crate) fn accept(mut self) -> Self {
        let syn = self.get(|pdu| pdu.flags == SYN);
        self.learn(&syn);
        self.put(&self.pdu(SYN | ACK));
        self.next = self.next.wrapping_add(1);
        self
    }

    fn learn(&mut self, syn: &Pdu) {
        (self.gateway_port, self.received, self.gateway_window) = (syn.source, syn.seq, syn.window);
        self.segment_len = usize::from(be16(&syn.variable, 0)) - HEADER_LEN;
    }

    pub(crate) fn queue(&mut self, sdu: &[u8]) {
        let last = (sdu.len() - 1) / self.segment_len;
        let segments = sdu.chunks(self.segment_len).enumerate();
        let flags = |index| if index == last { ACK } else { ACK | SEG };
        self.unacknowledged.extend(segments.map(|(index, data)| (flags(index), data.to_vec())));
    }

    /// Returns once the gateway has acknowledged it.
    #[track_caller]
    pub(crate) fn send(&mut self, sdu: &[u8]) {
        self.queue(sdu);
        self.flush();
    }

    #[track_caller]
    pub(crate) fn flush(&mut self) {
        assert!(self.flush_within(PATIENCE), "no acknowledgement; reset: {:?}", self.reset);
    }

    pub(crate) fn flush_within(&mut self, time: Duration) -> bool {
        self.run(time, |card| card.unacknowledged.is_empty())
    }

    #[track_caller]
    pub(crate) fn receive(&mut self) -> Vec<u8> {
        self.run(PATIENCE, |card| !card.sdus.is_empty());
        self.sdus.pop_front().unwrap_or_else(|| panic!("no SDU; reset: {:?}", self.reset))
    }

    /// Waits for RST and gives its reason. SDUs that came before are in `sdus`.
    #[track_caller]
    pub(crate) fn wait_for_reset(&mut self) -> u8 {
        self.run(PATIENCE, |_| false);
        self.reset.expect("no RST")
    }

    pub(crate) fn set_window(&mut self, window: u16) {
        self.window = window;
        self.put(&self.pdu(ACK));
    }

    pub(crate) fn close(&self, reason: u8) {
        self.put(&Pdu { variable: vec![reason], ..self.pdu(RST | ACK) });
    }

    /// Works until it is `done`, reset, or out of time, and says whether it is done.
    pub(crate) fn run(&mut self, time: Duration, done: impl Fn(&Self) -> bool) -> bool {
        let (start, mut heard) = (Instant::now(), Instant::now());
        while !done(self) && self.reset.is_none() && start.elapsed() < time {
            self.transmit();
            match self.poll() {
                Some(pdu) => self.take(pdu),
                None if heard.elapsed() >= self.timeout => self.in_flight = 0,
                None => continue,
            }
            heard = Instant::now();
        }
        done(self)
    }

    fn transmit(&mut self) {
        while self.in_flight < self.gateway_window.into()
            && let Some((flags, data)) = self.unacknowledged.get(self.in_flight)
        {
            let seq = self.next.wrapping_add(self.in_flight as u16);
            self.put(&Pdu { seq, data: data.clone(), ..self.pdu(*flags) });
            self.in_flight += 1;
        }
    }

    fn take(&mut self, pdu: Pdu) {
        self.pdus_received += 1;
        self.reset = pdu.reset_reason();
        let newly = usize::from(pdu.ack.wrapping_add(1).wrapping_sub(self.next));
        if pdu.flags & ACK != 0 && newly <= self.unacknowledged.len() {
            self.unacknowledged.drain(..newly);
            self.in_flight = self.in_flight.saturating_sub(newly);
            (self.next, self.gateway_window) = (pdu.ack.wrapping_add(1), pdu.window);
        }
        if pdu.flags & (NUL | SYN) == 0 && pdu.data.is_empty() {
            return;
        }
        if pdu.seq == self.received.wrapping_add(1) {
            self.received = pdu.seq;
            self.partial.extend(&pdu.data);
            if pdu.flags & (NUL | SEG) == 0 {
                self.sdus.push_back(std::mem::take(&mut self.partial));
            }
        }
        self.put(&self.pdu(ACK));
    }
}
