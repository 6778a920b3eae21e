//! Three cards behind a gateway, and a platform that each test plays by hand.

use std::collections::VecDeque;
use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::time::Instant;

use tempfile::TempDir;
use tpgate_ota::smpp::{Address, Message, Pdu, command};
use tpgate_ota::{Bearer, Header, Key, Keys, Push, Spi, Status, sms};
use tpgate_relay::mux::{Frame, Hello, Reason};
use tpgate_shard::Mode;

use crate::support::{Bench, Gateway, PATIENCE, backend};

pub(crate) const KIC: [u8; 16] = [0xC7; 16];
pub(crate) const KID: [u8; 16] = [0xD9; 16];
/// Card `n` has this ICCID with `n` appended, and the number 4910`n`.
pub(crate) const ICCID: &str = "894901234567890123";

pub(crate) fn keys() -> Keys {
    Keys { kic: Key::new(&KIC).unwrap(), kid: Key::new(&KID).unwrap() }
}

pub(crate) fn header(counter: u64) -> Header {
    Header::new(Spi([0x16, 0x39]), 0x12, 0x12, [0xB0, 0, 0], counter)
}

/// The status and the data, in hexadecimal.
pub(crate) fn open(bearer: Bearer, counter: u64, packet: &[u8]) -> (Status, String) {
    let mut packet = packet.to_vec();
    let response = header(counter).open_response(bearer, &keys(), &mut packet).unwrap();
    (response.status, hex::encode(response.data))
}

/// A flow as the backend sees it open.
#[derive(Debug)]
pub(crate) struct Link {
    flow: u64,
    pub(crate) identity: Vec<u8>,
    pub(crate) max_sdu: u32,
}

pub(crate) struct Rig {
    pub(crate) gateway: Gateway,
    folder: TempDir,
    mux: TcpStream,
    input: Vec<u8>,
    opened: VecDeque<Link>,
    last_closed: u64,
    /// The gateway's PINGs would keep a wait for something else alive for ever.
    deadline: Instant,
}

impl Rig {
    pub(crate) fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let greeter = std::thread::spawn(move || {
            let (mut mux, mut hello) = (listener.accept().unwrap().0, Vec::new());
            Frame::Hello(Hello::default()).write(0, &mut hello);
            mux.write_all(&hello).unwrap();
            mux.set_read_timeout(Some(PATIENCE)).unwrap();
            mux
        });
        let gateway = Gateway::start(Mode::Mux(Default::default()), (backend("", &[]).0, address));
        let (folder, [kic, kid]) = (TempDir::new().unwrap(), [KIC, KID].map(hex::encode));
        let rows: String =
            (0..3).map(|n| format!("{ICCID}{n};+4910{n};{kic};{kid};10\r\n")).collect();
        fs::write(
            folder.path().join("cards.csv"),
            format!("ICCID;MSISDN;KIc;KID;Counter\r\n{rows}"),
        )
        .unwrap();
        Self {
            gateway,
            folder,
            mux: greeter.join().unwrap(),
            input: Vec::new(),
            opened: VecDeque::new(),
            last_closed: 0,
            deadline: Instant::now() + 4 * PATIENCE,
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn load(&self, flags: &str) -> Bench {
        let words =
            format!("load {} --json --connect-timeout 60s {flags} --cards", self.gateway.url);
        Bench::start(&words, &[&self.path("cards.csv")])
    }

    /// Returns the SMSC's address too. The run ends with the platform's unbind.
    pub(crate) fn load_with_smsc(&self, flags: &str) -> (Bench, SocketAddr) {
        let mut load = self.load(&format!("--smsc 127.0.0.1:0 --until-unbind {flags}"));
        let address = load.first_error_line().rsplit(' ').next().unwrap().parse().unwrap();
        (load, address)
    }

    /// A push that names the gateway.
    pub(crate) fn push(&self) -> Push {
        let address: SocketAddr = self.gateway.url["cattp://".len()..].parse().unwrap();
        let mut push = Push::default();
        (push.address, push.udp_port, push.port) =
            (Some(address.ip()), Some(address.port()), address.port());
        push
    }

    /// Reads one frame, and returns its flow and SDU if it is DATA.
    fn read_frame(&mut self) -> Option<(u64, Vec<u8>)> {
        assert!(Instant::now() < self.deadline, "gave up waiting for a frame");
        while Frame::split(&self.input).unwrap().is_none() {
            let mut buffer = [0; 4096];
            let len = self.mux.read(&mut buffer).unwrap();
            assert!(len > 0, "the gateway has closed the link");
            self.input.extend_from_slice(&buffer[..len]);
        }
        let input = std::mem::take(&mut self.input);
        let (flow, frame, len) = Frame::split(&input).unwrap().unwrap();
        self.input = input[len..].to_vec();
        match frame {
            Frame::Data { sdu, .. } => return Some((flow, sdu.to_vec())),
            Frame::Open(open) => {
                self.opened.push_back(Link {
                    flow,
                    identity: open.identity.to_vec(),
                    max_sdu: open.max_sdu,
                });
            }
            Frame::Close { .. } => self.last_closed = flow,
            Frame::Ping(bytes) => self.write_frame(0, &Frame::Pong(bytes)),
            _ => {}
        }
        None
    }

    fn write_frame(&mut self, flow: u64, frame: &Frame<'_>) {
        let mut bytes = Vec::new();
        frame.write(flow, &mut bytes);
        self.mux.write_all(&bytes).unwrap();
    }

    pub(crate) fn accept(&mut self) -> Link {
        while self.opened.is_empty() {
            assert_eq!(self.read_frame(), None);
        }
        self.opened.pop_front().unwrap()
    }

    pub(crate) fn send(&mut self, link: &Link, counter: u64, commands: &str) {
        let commands = tpgate_text::parse_hex(commands).unwrap();
        let packet = header(counter).seal_command(Bearer::Cattp, &keys(), &commands).unwrap();
        self.write_frame(link.flow, &Frame::data(&packet));
    }

    pub(crate) fn exchange(
        &mut self,
        link: &Link,
        counter: u64,
        commands: &str,
    ) -> (Status, String) {
        self.send(link, counter, commands);
        let (flow, sdu) = std::iter::repeat_with(|| self.read_frame()).flatten().next().unwrap();
        assert_eq!(flow, link.flow);
        open(Bearer::Cattp, counter, &sdu)
    }

    pub(crate) fn close(&mut self, link: &Link) {
        self.write_frame(link.flow, &Frame::Close { reason: Reason::NORMAL, text: b"" });
    }

    /// Returns once the gateway has told the card, so that the run's end cannot overtake the close.
    pub(crate) fn close_and_wait(&mut self, link: &Link) {
        self.close(link);
        while self.last_closed != link.flow {
            self.read_frame();
        }
    }
}

/// The user data of the messages that carry these commands.
pub(crate) fn user_data(counter: u64, commands: &[u8]) -> Vec<Vec<u8>> {
    let packet = header(counter).seal_command(Bearer::Sms, &keys(), commands).unwrap();
    sms::split(sms::COMMAND, counter as u8, &packet).unwrap()
}

pub(crate) struct Transceiver(TcpStream);

impl Transceiver {
    pub(crate) fn bind(address: SocketAddr) -> Self {
        let mut session = Self(TcpStream::connect(address).unwrap());
        session.0.set_read_timeout(Some(PATIENCE)).unwrap();
        session.send(command::BIND_TRANSCEIVER, b"test\0\0\0\x34\0\0\0");
        session
    }

    fn send(&mut self, command: u32, body: &[u8]) {
        let mut bytes = Vec::new();
        Pdu { command, status: 0, sequence: 1, body }.write(&mut bytes);
        self.0.write_all(&bytes).unwrap();
    }

    /// Returns the body of the next PDU with this command. No PDU before it may report an error.
    fn expect(&mut self, command: u32) -> Vec<u8> {
        loop {
            let mut bytes = vec![0; 4];
            self.0.read_exact(&mut bytes).unwrap();
            bytes.resize(u32::from_be_bytes(bytes[..].try_into().unwrap()) as usize, 0);
            self.0.read_exact(&mut bytes[4..]).unwrap();
            let pdu = Pdu::take(&mut &bytes[..]).unwrap().unwrap();
            assert_eq!(pdu.status, 0);
            if pdu.command == command {
                return pdu.body.to_vec();
            }
        }
    }

    pub(crate) fn push(&mut self, card: u8, counter: u64, push: &Push) {
        for part in user_data(counter, &push.commands().unwrap()) {
            let [from, to] = ["1", &format!("4910{card}")].map(Address::international);
            self.send(command::SUBMIT_SM, &Message::secured(from, to, part).to_bytes().unwrap());
        }
    }

    pub(crate) fn proof(&mut self, counter: u64) -> (Status, String) {
        let message = Message::parse(&self.expect(command::DELIVER_SM)).unwrap();
        open(Bearer::Sms, counter, message.short_message.strip_prefix(&[2, 0x71, 0]).unwrap())
    }

    pub(crate) fn unbind(mut self) {
        self.send(command::UNBIND, b"");
        self.expect(command::UNBIND | command::RESPONSE);
    }
}
