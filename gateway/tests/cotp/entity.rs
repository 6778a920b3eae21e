//! The gateway's peer: network connections, and transport connections on them.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Shutdown, SocketAddr, TcpStream};
use std::rc::Rc;

use socket2::{Domain, Socket, Type};

use crate::peer::server::{End, Stream};
use crate::support::PATIENCE;
use crate::tpdu::*;

const ISO_TP4: i32 = 29;
const IP_HEADER: usize = 20;
const CREDIT: u8 = 15;
/// The data of a DT, within a TPDU of 1,024 octets.
const SEGMENT: usize = 1000;

/// A network connection. Its clones are the same one.
#[derive(Clone)]
pub(crate) struct Network {
    socket: Rc<Socket>,
    /// What has come for other transport connections.
    waiting: Rc<RefCell<VecDeque<Tpdu>>>,
}

impl Network {
    pub(crate) fn over(socket: impl Into<Socket>) -> Self {
        let socket: Socket = socket.into();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { socket: socket.into(), waiting: Rc::default() }
    }

    pub(crate) fn tcp(gateway: SocketAddr) -> Self {
        Self::tcp_from(1, gateway)
    }

    /// From the loopback address that ends in `host`.
    pub(crate) fn tcp_from(host: u8, gateway: SocketAddr) -> Self {
        let network = Self::open(Type::STREAM, 0, host, gateway);
        network.socket.set_tcp_nodelay(true).unwrap();
        network
    }

    pub(crate) fn udp(gateway: SocketAddr) -> Self {
        Self::open(Type::DGRAM, 0, 1, gateway)
    }

    pub(crate) fn ip_from(host: u8, gateway: IpAddr) -> Self {
        Self::open(Type::RAW, ISO_TP4, host, (gateway, 0).into())
    }

    fn open(kind: Type, protocol: i32, host: u8, gateway: SocketAddr) -> Self {
        let socket = Socket::new(Domain::IPV4, kind, Some(protocol.into())).unwrap();
        socket.bind(&SocketAddr::from((Ipv4Addr::new(127, 0, 0, host), 0)).into()).unwrap();
        socket.connect(&gateway.into()).unwrap();
        Self::over(socket)
    }

    pub(crate) fn stream(&self) -> Stream {
        Stream(TcpStream::from(self.socket.try_clone().unwrap()))
    }

    pub(crate) fn write(&self, bytes: &[u8]) {
        (&*self.socket).write_all(bytes).unwrap();
    }

    pub(crate) fn send(&self, tpdu: &Tpdu) {
        match self.socket.r#type().unwrap() {
            Type::STREAM => self.write(&tpkt(&tpdu.0)),
            _ => self.write(&tpdu.0),
        }
    }

    #[track_caller]
    fn nsdu(&self) -> Vec<u8> {
        let (mut socket, kind) = (&*self.socket, self.socket.r#type().unwrap());
        if kind == Type::STREAM {
            let mut header = [0; 4];
            socket.read_exact(&mut header).unwrap();
            assert_eq!(header[..2], [3, 0]);
            let mut nsdu = vec![0; usize::from(u16::from_be_bytes([header[2], header[3]])) - 4];
            socket.read_exact(&mut nsdu).unwrap();
            return nsdu;
        }
        let mut packet = [0; 2048];
        let len = socket.read(&mut packet).unwrap();
        packet[if kind == Type::RAW { IP_HEADER } else { 0 }..len].to_vec()
    }

    #[track_caller]
    pub(crate) fn take(&self, wanted: impl Fn(&Tpdu) -> bool) -> Tpdu {
        let mut waiting = self.waiting.borrow_mut();
        loop {
            if let Some(position) = waiting.iter().position(&wanted) {
                return waiting.remove(position).unwrap();
            }
            waiting.extend(Tpdu::separate(&self.nsdu()));
        }
    }

    #[track_caller]
    pub(crate) fn next(&self) -> Tpdu {
        self.take(|_| true)
    }

    pub(crate) fn close(&self) {
        self.socket.shutdown(Shutdown::Write).unwrap();
    }

    #[track_caller]
    pub(crate) fn expect_end(&self) {
        assert_eq!(self.stream().end(), End::Fin);
    }
}

/// One end of a transport connection. It loses nothing, so it repeats nothing.
pub(crate) struct Peer {
    pub(crate) network: Network,
    class: u8,
    ours: u16,
    pub(crate) theirs: u16,
    /// The numbers of the next DT in each direction.
    pub(crate) sent: u8,
    pub(crate) received: u8,
    /// The gateway's last AK.
    acknowledged: u8,
    pub(crate) credit: u8,
}

impl Peer {
    pub(crate) fn new(network: &Network, class: u8, ours: u16) -> Self {
        let network = network.clone();
        Self { network, class, ours, theirs: 0, sent: 0, received: 0, acknowledged: 0, credit: 0 }
    }

    #[track_caller]
    pub(crate) fn connect(network: &Network, class: u8, ours: u16) -> Self {
        Self::new(network, class, ours).open(&[], &[])
    }

    #[track_caller]
    pub(crate) fn open(mut self, parameters: &[u8], data: &[u8]) -> Self {
        self.network.send(&self.connect_tpdu(CR, parameters, data));
        let confirm = self.expect(CC);
        assert_eq!(confirm.class(), self.class);
        (self.theirs, self.credit) = (confirm.source(), confirm.credit());
        if ![0, 2].contains(&self.class) {
            self.acknowledge(AK);
        }
        self
    }

    /// Takes the gateway's CR, and selects the class that it prefers.
    #[track_caller]
    pub(crate) fn answer(network: &Network) -> (Self, Tpdu) {
        let request = network.take(|tpdu| tpdu.code() == CR);
        let mut peer = Self::new(network, request.class(), 0x4242);
        (peer.theirs, peer.credit) = (request.source(), request.credit());
        network.send(&peer.connect_tpdu(CC, &[], &[]));
        (peer, request)
    }

    pub(crate) fn connect_tpdu(&self, code: u8, parameters: &[u8], data: &[u8]) -> Tpdu {
        let credit = if self.class >= 2 { CREDIT } else { 0 };
        let fixed = [&self.ours.to_be_bytes()[..], &[self.class << 4], &parameter(SIZE, &[10])];
        self.tpdu(code | credit, &[&fixed.concat(), parameters].concat(), data)
    }

    /// `rest` is what follows the destination reference.
    pub(crate) fn tpdu(&self, code: u8, rest: &[u8], data: &[u8]) -> Tpdu {
        Tpdu::new(&[&[code][..], &self.theirs.to_be_bytes(), rest].concat(), data, self.class == 4)
    }

    /// The next DT.
    pub(crate) fn data_tpdu(&mut self, mark: u8, data: &[u8]) -> Tpdu {
        let number = self.sent | mark;
        self.sent = (self.sent + u8::from(self.class > 0)) % 128;
        match self.class {
            0 | 1 => Tpdu::new(&[DT, number], data, false),
            _ => self.tpdu(DT, &[number], data),
        }
    }

    /// With an AK or an RJ.
    pub(crate) fn acknowledge(&self, code: u8) {
        self.network.send(&self.tpdu(code | CREDIT, &[self.received], &[]));
    }

    #[track_caller]
    pub(crate) fn send(&mut self, tsdu: &[u8]) {
        let last = tsdu.len().div_ceil(SEGMENT) - 1;
        for (index, data) in tsdu.chunks(SEGMENT).enumerate() {
            while self.class >= 2 && self.sent.wrapping_sub(self.acknowledged) % 128 >= self.credit
            {
                self.expect(AK);
            }
            let tpdu = self.data_tpdu(if index == last { EOT } else { 0 }, data);
            self.network.send(&tpdu);
        }
    }

    /// AKs may come first, and in class 4 a repeated CC.
    #[track_caller]
    pub(crate) fn expect(&mut self, code: u8) -> Tpdu {
        loop {
            let tpdu = self.network.take(|it| it.destination().is_none_or(|it| it == self.ours));
            assert!(self.class != 4 || sums(&tpdu.0) == (0, 0), "{tpdu:x?}");
            if [AK, RJ].contains(&tpdu.code()) {
                (self.acknowledged, self.credit) = (tpdu.number(), tpdu.credit());
            }
            match tpdu.code() {
                found if found == code => return tpdu,
                AK if self.class > 0 => {}
                CC if self.class == 4 => {}
                _ => panic!("expected {code:x}, and got {tpdu:x?}"),
            }
        }
    }

    #[track_caller]
    pub(crate) fn receive(&mut self) -> Vec<u8> {
        let mut tsdu = Vec::new();
        loop {
            let tpdu = self.expect(DT);
            assert!(tpdu.0.len() <= 1024 && !tpdu.data().is_empty());
            assert_eq!(tpdu.number() & !EOT, self.received);
            tsdu.extend(tpdu.data());
            if self.class > 0 {
                self.received = (self.received + 1) % 128;
                self.acknowledge(AK);
            }
            if tpdu.number() & EOT != 0 {
                return tsdu;
            }
        }
    }

    /// With an echoing backend.
    #[track_caller]
    pub(crate) fn assert_echo(&mut self, tsdu: &[u8]) {
        self.send(tsdu);
        assert!(self.receive() == tsdu);
    }

    /// A request and its response.
    #[track_caller]
    pub(crate) fn exchange(&mut self, stream: &mut Stream) {
        self.send(b"request");
        assert_eq!(stream.receive(), b"request");
        stream.send(b"response");
        assert_eq!(self.receive(), b"response");
    }

    #[track_caller]
    pub(crate) fn release(&mut self, data: &[u8]) {
        if self.class == 0 {
            self.network.close();
            return self.network.expect_end();
        }
        self.network.send(&self.tpdu(DR, &[&self.ours.to_be_bytes()[..], &[128]].concat(), data));
        assert_eq!(self.expect(DC).source(), self.theirs);
    }

    /// Confirms the gateway's DR.
    #[track_caller]
    pub(crate) fn released(&mut self) -> Tpdu {
        let request = self.expect(DR);
        self.network.send(&self.tpdu(DC, &self.ours.to_be_bytes(), &[]));
        request
    }

    /// The reason of the DR that answers a CR with these parameters.
    #[track_caller]
    pub(crate) fn refused(mut self, parameters: &[u8]) -> u8 {
        self.network.send(&self.connect_tpdu(CR, parameters, &[]));
        self.expect(DR).reason()
    }
}
