//! The XDP program, assembled here (RFC 9669). It redirects a frame to its queue's socket if it is a
//! whole UDP datagram for one of our addresses, behind at most two VLAN tags and a plain IP header.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use super::bpf::{self, MAP_HASH, MAP_XSK, Map};
use super::frame::{
    self, ETHERNET_LEN, IPV4, IPV4_LEN, IPV6, IPV6_LEN, MAX_TAGS, TAG_LEN, TAGS, UDP, UDP_LEN,
};

/// An IPv6 or IPv6-mapped address, a port and padding.
const KEY_LEN: usize = 20;
const PASS: i32 = 2;
const MAP_LOOKUP: i32 = 1;
const REDIRECT_MAP: i32 = 51;
/// Offsets in `struct xdp_md`.
const DATA: i16 = 0;
const DATA_END: i16 = 4;
const QUEUE: i16 = 16;

#[derive(Debug)]
pub(super) struct Program {
    sockets: Map<4>,
    _link: OwnedFd,
}

impl Program {
    pub(super) fn attach(device: u32, addresses: &[SocketAddr], queues: u32) -> io::Result<Self> {
        let (ours, sockets) =
            (Map::<KEY_LEN>::new(MAP_HASH, addresses.len() as u32)?, Map::new(MAP_XSK, queues)?);
        for address in addresses {
            let mut key = [0; KEY_LEN];
            key[..16].copy_from_slice(&frame::widen(address.ip()).octets());
            key[16..18].copy_from_slice(&address.port().to_be_bytes());
            ours.insert(&key, 1)?;
        }
        Ok(Self {
            _link: bpf::attach(&assemble(ours.0.as_raw_fd(), sockets.0.as_raw_fd()), device)?,
            sockets,
        })
    }

    /// Redirects a queue's frames to `socket`. Until this call they go to the kernel.
    pub(super) fn serve_queue(&self, queue: u32, socket: RawFd) -> io::Result<()> {
        self.sockets.insert(&queue.to_ne_bytes(), socket as u32)
    }
}

// Registers. 0 is the result, and 1 to 3 are arguments.
const HEADER: u8 = 2;
const END: u8 = 3;
const VALUE: u8 = 4;
const CONTEXT: u8 = 6;
const STACK: u8 = 10;
/// The place on the BPF stack where the map key is built.
const KEY: i16 = -24;

// Opcodes.
const LOAD_8: u8 = 0x71;
const LOAD_16: u8 = 0x69;
const LOAD_32: u8 = 0x61;
const LOAD_MAP: u8 = 0x18;
const STORE_16: u8 = 0x6B;
const STORE_32: u8 = 0x63;
const STORE_CONSTANT_32: u8 = 0x62;
const COPY: u8 = 0xBF;
const SET: u8 = 0xB7;
const ADD: u8 = 0x07;
const GO: u8 = 0x05;
const IF_EQUAL: u8 = 0x15;
const IF_NOT_EQUAL: u8 = 0x55;
const IF_ANY_BIT: u8 = 0x45;
const IF_ABOVE_REGISTER: u8 = 0x2D;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Label {
    Tagged(usize),
    Untagged,
    Ipv6,
    LookUp,
    Pass,
}

#[derive(Default)]
struct Assembler {
    code: Vec<[u8; 8]>,
    jumps: Vec<(usize, Label)>,
}

/// A 16-bit field as the program loads it.
fn on_the_wire(value: u16) -> i32 {
    value.to_be().into()
}

impl Assembler {
    fn op(&mut self, code: u8, destination: u8, source: u8, offset: i16, constant: i32) {
        let registers = if cfg!(target_endian = "little") {
            source << 4 | destination
        } else {
            destination << 4 | source
        };
        let ([o0, o1], [c0, c1, c2, c3]) = (offset.to_ne_bytes(), constant.to_ne_bytes());
        self.code.push([code, registers, o0, o1, c0, c1, c2, c3]);
    }

    fn jump(&mut self, code: u8, register: u8, constant: i32, to: Label) {
        self.jumps.push((self.code.len(), to));
        self.op(code, register, if code == IF_ABOVE_REGISTER { END } else { 0 }, 0, constant);
    }

    /// Places a label, and points the earlier jumps to it here. No jump goes backwards.
    fn label(&mut self, label: Label) {
        let here = self.code.len();
        for (at, _) in self.jumps.extract_if(.., |(_, to)| *to == label) {
            self.code[at][2..4].copy_from_slice(&((here - at - 1) as i16).to_ne_bytes());
        }
    }

    /// Passes the frame on unless it has `len` more bytes.
    fn need(&mut self, len: usize) {
        self.op(COPY, VALUE, HEADER, 0, 0);
        self.op(ADD, VALUE, 0, 0, len as i32);
        self.jump(IF_ABOVE_REGISTER, VALUE, 0, Label::Pass);
    }

    /// Passes the frame on if a field meets the condition.
    fn pass_if(&mut self, load: u8, offset: i16, condition: u8, constant: i32) {
        self.op(load, VALUE, HEADER, offset, 0);
        self.jump(condition, VALUE, constant, Label::Pass);
    }

    fn copy_to_key(&mut self, (load, store): (u8, u8), from: i16, to: i16) {
        self.op(load, VALUE, HEADER, from, 0);
        self.op(store, STACK, VALUE, KEY + to, 0);
    }

    fn load_map(&mut self, register: u8, map: RawFd) {
        const MAP_DESCRIPTOR: u8 = 1;
        self.op(LOAD_MAP, register, MAP_DESCRIPTOR, 0, map);
        self.op(0, 0, 0, 0, 0);
    }

    /// Leaves HEADER at the IP header, and VALUE with the EtherType.
    fn skip_ethernet(&mut self) {
        for (depth, len) in std::iter::once(ETHERNET_LEN).chain([TAG_LEN; MAX_TAGS]).enumerate() {
            self.label(Label::Tagged(depth));
            self.need(len);
            self.op(LOAD_16, VALUE, HEADER, len as i16 - 2, 0);
            self.op(ADD, HEADER, 0, 0, len as i32);
            if depth < MAX_TAGS {
                TAGS.into_iter().for_each(|tag| {
                    self.jump(IF_EQUAL, VALUE, on_the_wire(tag), Label::Tagged(depth + 1))
                });
                self.jump(GO, 0, 0, Label::Untagged);
            }
        }
        self.label(Label::Untagged);
    }

    /// Builds the key from the destination address and port.
    fn read_destination(&mut self) {
        const WORD: (u8, u8) = (LOAD_32, STORE_32);
        const PORT: (u8, u8) = (LOAD_16, STORE_16);
        for (offset, word) in (0..).step_by(4).zip([0, 0, 0xFFFFi32.to_be(), 0, 0]) {
            self.op(STORE_CONSTANT_32, STACK, 0, KEY + offset, word);
        }
        self.jump(IF_EQUAL, VALUE, on_the_wire(IPV6), Label::Ipv6);
        self.jump(IF_NOT_EQUAL, VALUE, on_the_wire(IPV4), Label::Pass);
        self.need(IPV4_LEN + UDP_LEN);
        self.pass_if(LOAD_8, 0, IF_NOT_EQUAL, frame::PLAIN_IPV4.into());
        self.pass_if(LOAD_16, 6, IF_ANY_BIT, on_the_wire(frame::FRAGMENT_BITS));
        self.pass_if(LOAD_8, 9, IF_NOT_EQUAL, UDP.into());
        self.copy_to_key(WORD, 16, 12);
        self.copy_to_key(PORT, IPV4_LEN as i16 + 2, 16);
        self.jump(GO, 0, 0, Label::LookUp);

        self.label(Label::Ipv6);
        self.need(IPV6_LEN + UDP_LEN);
        self.pass_if(LOAD_8, 6, IF_NOT_EQUAL, UDP.into());
        (0..16).step_by(4).for_each(|offset| self.copy_to_key(WORD, 24 + offset, offset));
        self.copy_to_key(PORT, IPV6_LEN as i16 + 2, 16);
        self.label(Label::LookUp);
    }
}

fn assemble(addresses: RawFd, sockets: RawFd) -> Vec<[u8; 8]> {
    let mut program = Assembler::default();
    program.op(COPY, CONTEXT, 1, 0, 0);
    program.op(LOAD_32, HEADER, CONTEXT, DATA, 0);
    program.op(LOAD_32, END, CONTEXT, DATA_END, 0);
    program.skip_ethernet();
    program.read_destination();

    program.load_map(1, addresses);
    program.op(COPY, 2, STACK, 0, 0);
    program.op(ADD, 2, 0, 0, KEY.into());
    program.op(CALL, 0, 0, 0, MAP_LOOKUP);
    program.jump(IF_EQUAL, 0, 0, Label::Pass);

    // The last argument is the verdict for a queue without a socket.
    program.load_map(1, sockets);
    program.op(LOAD_32, 2, CONTEXT, QUEUE, 0);
    program.op(SET, 3, 0, 0, PASS);
    program.op(CALL, 0, 0, 0, REDIRECT_MAP);
    program.op(EXIT, 0, 0, 0, 0);

    program.label(Label::Pass);
    program.op(SET, 0, 0, 0, PASS);
    program.op(EXIT, 0, 0, 0, 0);
    program.code
}
