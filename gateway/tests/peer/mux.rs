//! A backend in the mode `mux`, with one link from each shard.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, Read};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::mpsc::{Receiver, channel};
use std::thread;

use super::be16;
use super::server::{Server, Stream};
use crate::support::PATIENCE;

pub(crate) const HELLO: u8 = 1;
pub(crate) const OPEN: u8 = 2;
pub(crate) const DATA: u8 = 3;
pub(crate) const CLOSE: u8 = 4;
pub(crate) const CREDIT: u8 = 5;
pub(crate) const PING: u8 = 6;
pub(crate) const PONG: u8 = 7;
pub(crate) const RECEIPT: u8 = 8;
pub(crate) const DIAL: u8 = 9;
pub(crate) const DIAL_FAILED: u8 = 10;
const GREETING: &[u8] = b"TPGW\0\x01";

/// A link's position, and a flow number on it.
pub(crate) type Flow = (usize, u64);
pub(crate) type Attributes = BTreeMap<u16, Vec<u8>>;

struct Frame {
    flow: Flow,
    kind: u8,
    flags: u8,
    payload: Vec<u8>,
}

pub(crate) struct Mux {
    pub(crate) links: Vec<Stream>,
    arriving: Receiver<Frame>,
    skipped: VecDeque<Frame>,
}

pub(crate) fn attribute(tag: u16, value: &[u8]) -> Vec<u8> {
    [&tag.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat()
}

pub(crate) fn frame(kind: u8, flags: u8, flow: u64, payload: &[u8]) -> Vec<u8> {
    let len = (payload.len() as u32).to_be_bytes();
    [&len[..], &[kind, flags, 0, 0], &flow.to_be_bytes(), payload].concat()
}

/// A big-endian integer of any width.
pub(crate) fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

fn read_frame(link: usize, stream: &mut TcpStream) -> io::Result<Frame> {
    let mut header = [0; 16];
    stream.read_exact(&mut header)?;
    assert_eq!(header[6..8], [0; 2], "the reserved field");
    let mut payload = vec![0; number(&header[..4]) as usize];
    stream.read_exact(&mut payload)?;
    Ok(Frame { flow: (link, number(&header[8..])), kind: header[4], flags: header[5], payload })
}

impl Mux {
    /// Returns once the gateway has read our HELLO, with these attributes, on every link.
    pub(crate) fn accept(server: &Server, links: usize, attributes: &[u8]) -> Self {
        let (sender, arriving) = channel();
        let mut mux = Self { links: Vec::new(), arriving, skipped: VecDeque::new() };
        for link in 0..links {
            mux.links.push(server.accept());
            let (mut stream, sender) = (mux.links[link].0.try_clone().unwrap(), sender.clone());
            thread::spawn(move || {
                while read_frame(link, &mut stream).is_ok_and(|frame| sender.send(frame).is_ok()) {}
            });
            assert!(mux.expect((link, 0), HELLO).starts_with(GREETING));
            mux.send((link, 0), HELLO, &[GREETING, attributes].concat());
            mux.sync(link);
        }
        mux
    }

    pub(crate) fn send(&mut self, (link, flow): Flow, kind: u8, payload: &[u8]) {
        self.links[link].write(&frame(kind, 0, flow, payload));
    }

    /// Waits until the gateway has read all that was sent on the link.
    pub(crate) fn sync(&mut self, link: usize) {
        self.send((link, 0), PING, b"12345678");
        assert_eq!(self.expect((link, 0), PONG), b"12345678");
    }

    pub(crate) fn dial(&mut self, link: usize, token: u64, peer: SocketAddr, port: u16) {
        let peer = attribute(3, peer.to_string().as_bytes());
        let payload = [&token.to_be_bytes()[..], &peer, &attribute(9, &port.to_be_bytes())];
        self.send((link, 0), DIAL, &payload.concat());
    }

    #[track_caller]
    fn take(&mut self, wanted: impl Fn(&Frame) -> bool) -> Frame {
        loop {
            if let Some(position) = self.skipped.iter().position(&wanted) {
                return self.skipped.remove(position).unwrap();
            }
            self.skipped.push_back(self.arriving.recv_timeout(PATIENCE).expect("no frame"));
        }
    }

    /// The flow's next frame is of this kind. CREDIT and PING may come in between.
    #[track_caller]
    pub(crate) fn expect(&mut self, flow: Flow, kind: u8) -> Vec<u8> {
        self.expect_flagged(flow, kind, 0)
    }

    #[track_caller]
    pub(crate) fn expect_flagged(&mut self, flow: Flow, kind: u8, flags: u8) -> Vec<u8> {
        let counts =
            |other: u8| other == kind || (kind != CREDIT && ![CREDIT, PING].contains(&other));
        let frame = self.take(|frame| frame.flow == flow && counts(frame.kind));
        assert_eq!((frame.kind, frame.flags), (kind, flags), "{}", frame.payload.escape_ascii());
        frame.payload
    }

    #[track_caller]
    pub(crate) fn opened(&mut self) -> (Flow, Attributes) {
        let frame = self.take(|frame| frame.kind == OPEN);
        let (mut attributes, mut rest) = (Attributes::new(), &frame.payload[..]);
        while !rest.is_empty() {
            let (value, after) = rest[4..].split_at(be16(rest, 2).into());
            attributes.insert(be16(rest, 0), value.to_vec());
            rest = after;
        }
        (frame.flow, attributes)
    }

    /// The reason of the CLOSE that comes next.
    #[track_caller]
    pub(crate) fn closed(&mut self, flow: Flow) -> u16 {
        be16(&self.expect(flow, CLOSE), 0)
    }

    /// Whether no frame of this kind waits, once the gateway has answered a PING on every link.
    pub(crate) fn has_no(&mut self, kind: u8) -> bool {
        (0..self.links.len()).for_each(|link| self.sync(link));
        self.skipped.iter().all(|frame| frame.kind != kind)
    }
}

impl Drop for Mux {
    fn drop(&mut self) {
        for link in &self.links {
            link.0.shutdown(Shutdown::Both).ok();
        }
    }
}
