//! The XDP program. It redirects a frame to its queue's socket if it is for the device's MAC address,
//! and holds a whole UDP datagram for one of our ports, behind at most two VLAN tags and a plain IP
//! header.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use ipnet::IpNet;

use super::facts::Facts;
use crate::bpf::assembler::*;
use crate::bpf::{self, MAP_HASH, MAP_XSK, Map};
use crate::bypass::host_bits;
use crate::frame::ip::{FRAGMENT_BITS, IPV4_LEN, IPV6_LEN, PLAIN_IPV4, UDP, widen};
use crate::frame::link::{ETHERNET_LEN, IPV4, IPV6, MAX_TAGS, Mac, TAG_LEN, TAGS};
use crate::frame::udp::UDP_LEN;

/// An IPv6 or IPv6-mapped address, a port and padding.
const KEY_LEN: usize = 20;
const PROGRAM_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;
const DRIVER_MODE: u32 = 1 << 2;
const PASS: i32 = 2;
/// Helper functions.
const REDIRECT_MAP: i32 = 51;
const LOAD_BYTES: i32 = 189;
/// Offsets in `struct xdp_md`.
const DATA: i16 = 0;
const DATA_END: i16 = 4;
const QUEUE: i16 = 16;

// Registers. 0 is the result of a call, and 1 to 4 are its arguments.
const HEADER: u8 = 2;
const END: u8 = 3;
const VALUE: u8 = 4;
const CONTEXT: u8 = 6;
const OFFSET: u8 = 7;
/// The places on the BPF stack for the map key, and for the copy of a header.
const KEY: i16 = -24;
const COPIED: i32 = KEY as i32 - (IPV6_LEN + UDP_LEN) as i32;

#[derive(Debug)]
pub(super) struct Program {
    sockets: Map<4>,
    _link: OwnedFd,
}

impl Program {
    pub(super) fn attach(facts: &Facts, ports: &[(IpNet, u16)]) -> io::Result<Self> {
        let ((ours, mask), sockets) = (map_ports(ports)?, Map::new(MAP_XSK, facts.receive_queues)?);
        let load = |copies_headers| {
            let (ports, sockets) = (ours.0.as_raw_fd(), sockets.0.as_raw_fd());
            let filter = Filter { mac: facts.mac, mask, ports, sockets, copies_headers };
            load_program(&filter.assemble(PASS))
        };
        let program = load(false).or_else(|refusal| match refusal.raw_os_error() {
            Some(libc::EACCES) => load(true).or(Err(refusal)),
            _ => Err(refusal),
        })?;
        Ok(Self { _link: program.attach(facts.index, ATTACH_XDP, DRIVER_MODE)?, sockets })
    }

    /// Redirects a queue's frames to `socket`. Until this call they go to the kernel.
    pub(super) fn serve_queue(&self, queue: u32, socket: RawFd) -> io::Result<()> {
        self.sockets.insert(&queue.to_ne_bytes(), socket as u32)
    }
}

/// The map of our ports, and the mask that turns an address into its network.
fn map_ports(ports: &[(IpNet, u16)]) -> io::Result<(Map<KEY_LEN>, u128)> {
    let map = Map::new(MAP_HASH, ports.len() as u32)?;
    let mask = !ports.first().map_or(0, |&(network, _)| host_bits(network));
    for &(network, port) in ports {
        if mask != !host_bits(network) {
            return Err(io::Error::new(ErrorKind::InvalidInput, "the networks differ in size"));
        }
        let mut key = [0; KEY_LEN];
        key[..16].copy_from_slice(&widen(network.network()).octets());
        key[16..18].copy_from_slice(&port.to_be_bytes());
        map.insert(&key, 1)?;
    }
    Ok((map, mask))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Label {
    Tagged(usize),
    Untagged,
    Ipv6,
    LookUp,
    Pass,
}

type Code = Assembler<Label>;

struct Filter {
    mac: Mac,
    mask: u128,
    ports: RawFd,
    sockets: RawFd,
    /// Before Linux 6.6, comparing a pointer with the frame's end takes `CAP_PERFMON`. From 5.18 on, a
    /// helper can copy each header to the stack instead, which is a little slower.
    copies_headers: bool,
}

fn load_program(code: &[[u8; 8]]) -> io::Result<bpf::Program> {
    bpf::Program::load(PROGRAM_XDP, code, c"MIT")
}

/// Passes the frame on if a field of the present header meets the condition.
fn pass_if(code: &mut Code, load: u8, offset: i16, condition: u8, constant: i32) {
    code.op(load, VALUE, HEADER, offset, 0);
    code.jump(condition, VALUE, constant, Label::Pass);
}

impl Filter {
    /// Makes the next `len` bytes readable at HEADER, or passes the frame on if it is shorter.
    fn need(&self, code: &mut Code, len: usize) {
        if !self.copies_headers {
            code.op(COPY, VALUE, HEADER, 0, 0);
            code.op(ADD, VALUE, 0, 0, len as i32);
            return code.jump_if_above(VALUE, END, Label::Pass);
        }
        code.op(COPY, 1, CONTEXT, 0, 0);
        code.op(COPY, 2, OFFSET, 0, 0);
        code.op(COPY, 3, STACK, 0, 0);
        code.op(ADD, 3, 0, 0, COPIED);
        code.op(SET, 4, 0, 0, len as i32);
        code.op(CALL, 0, 0, 0, LOAD_BYTES);
        code.jump(IF_NOT_EQUAL, 0, 0, Label::Pass);
        code.op(COPY, HEADER, STACK, 0, 0);
        code.op(ADD, HEADER, 0, 0, COPIED);
    }

    /// Moves on to the IP header, and leaves the EtherType in VALUE.
    fn skip_ethernet(&self, code: &mut Code) {
        for (depth, len) in std::iter::once(ETHERNET_LEN).chain([TAG_LEN; MAX_TAGS]).enumerate() {
            code.label(Label::Tagged(depth));
            self.need(code, len);
            let mac = if depth == 0 { self.mac.as_chunks().0 } else { &[] };
            for (offset, &part) in (0..).step_by(2).zip(mac) {
                pass_if(code, LOAD_16, offset, IF_NOT_EQUAL, u16::from_ne_bytes(part).into());
            }
            code.op(LOAD_16, VALUE, HEADER, len as i16 - 2, 0);
            code.op(ADD, if self.copies_headers { OFFSET } else { HEADER }, 0, 0, len as i32);
            if depth < MAX_TAGS {
                for tag in TAGS {
                    code.jump(IF_EQUAL, VALUE, on_the_wire(tag), Label::Tagged(depth + 1));
                }
                code.jump(GO, 0, 0, Label::Untagged);
            }
        }
        code.label(Label::Untagged);
    }

    /// Puts a word of the destination address into the key, without the bits of its host.
    fn copy_address(&self, code: &mut Code, from: i16, word: usize) {
        let mask = i32::from_ne_bytes(self.mask.to_be_bytes().as_chunks().0[word]);
        code.op(LOAD_32, VALUE, HEADER, from, 0);
        code.op(AND_32, VALUE, 0, 0, mask);
        code.op(STORE_32, STACK, VALUE, KEY + 4 * word as i16, 0);
    }

    /// Builds the key from the destination address and port.
    ///
    /// The address is written from its last word to its first. Without `CAP_PERFMON`, Linux 6.1 refuses
    /// a write to the second half of an 8-byte stack slot whose first half holds a tracked number.
    fn read_destination(&self, code: &mut Code) {
        let copy_port = |code: &mut Code, ip_len: usize| {
            code.op(LOAD_16, VALUE, HEADER, ip_len as i16 + 2, 0);
            code.op(STORE_16, STACK, VALUE, KEY + 16, 0);
        };
        code.op(STORE_CONSTANT_32, STACK, 0, KEY + 16, 0);
        code.jump(IF_EQUAL, VALUE, on_the_wire(IPV6), Label::Ipv6);
        code.jump(IF_NOT_EQUAL, VALUE, on_the_wire(IPV4), Label::Pass);
        self.need(code, IPV4_LEN + UDP_LEN);
        pass_if(code, LOAD_8, 0, IF_NOT_EQUAL, PLAIN_IPV4.into());
        pass_if(code, LOAD_16, 6, IF_ANY_BIT, on_the_wire(FRAGMENT_BITS));
        pass_if(code, LOAD_8, 9, IF_NOT_EQUAL, UDP.into());
        self.copy_address(code, 16, 3);
        for (offset, word) in [(8, 0xFFFFi32.to_be()), (4, 0), (0, 0)] {
            code.op(STORE_CONSTANT_32, STACK, 0, KEY + offset, word);
        }
        copy_port(code, IPV4_LEN);
        code.jump(GO, 0, 0, Label::LookUp);

        code.label(Label::Ipv6);
        self.need(code, IPV6_LEN + UDP_LEN);
        pass_if(code, LOAD_8, 6, IF_NOT_EQUAL, UDP.into());
        (0..4).rev().for_each(|word| self.copy_address(code, 24 + 4 * word as i16, word));
        copy_port(code, IPV6_LEN);
        code.label(Label::LookUp);
    }

    /// `unserved` is the verdict on a frame of ours whose queue has no socket.
    fn assemble(&self, unserved: i32) -> Vec<[u8; 8]> {
        let code = &mut Code::new();
        code.op(COPY, CONTEXT, 1, 0, 0);
        if self.copies_headers {
            code.op(SET, OFFSET, 0, 0, 0);
        } else {
            code.op(LOAD_32, HEADER, CONTEXT, DATA, 0);
            code.op(LOAD_32, END, CONTEXT, DATA_END, 0);
        }
        self.skip_ethernet(code);
        self.read_destination(code);

        code.load_map(1, self.ports);
        code.op(COPY, 2, STACK, 0, 0);
        code.op(ADD, 2, 0, 0, KEY.into());
        code.op(CALL, 0, 0, 0, MAP_LOOKUP);
        code.jump(IF_EQUAL, 0, 0, Label::Pass);

        code.load_map(1, self.sockets);
        code.op(LOAD_32, 2, CONTEXT, QUEUE, 0);
        code.op(SET, 3, 0, 0, unserved);
        code.op(CALL, 0, 0, 0, REDIRECT_MAP);
        code.op(EXIT, 0, 0, 0, 0);

        code.label(Label::Pass);
        code.op(SET, 0, 0, 0, PASS);
        code.op(EXIT, 0, 0, 0, 0);
        code.finish()
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;
    use crate::NextHop;
    use crate::frame::udp::Envelope;

    const OURS: Mac = [0x82, 0x99, 0xAA, 0xBB, 0xCC, 0xDD];
    const DROP: i32 = 1;

    fn frame(mac: Mac, tags: usize, destination: &str) -> Vec<u8> {
        let destination: SocketAddr = destination.parse().unwrap();
        let next_hop = NextHop::new(mac, &[0x81, 0, 0, 7].repeat(tags));
        let envelope = Envelope { next_hop, source_mac: [2; 6], source: destination, destination };
        envelope.to_frame(b"", &mut Default::default())
    }

    #[test]
    #[ignore = "needs root and Linux 5.18"]
    fn both_forms_of_the_program_take_only_our_frames() {
        let networks = ["192.0.2.0/25", "2001:db8::/121"].map(|it| (it.parse().unwrap(), 6001));
        let ((ports, mask), sockets) =
            (map_ports(&networks).unwrap(), Map::<4>::new(MAP_XSK, 1).unwrap());
        let (ports, sockets) = (ports.0.as_raw_fd(), sockets.0.as_raw_fd());
        for copies_headers in [false, true] {
            let filter = Filter { mac: OURS, mask, ports, sockets, copies_headers };
            let program = load_program(&filter.assemble(DROP)).unwrap();
            let takes = |frame: &[u8]| program.test_run(frame).unwrap() == DROP;
            for (tags, ours) in
                (0..3).flat_map(|n| [(n, "192.0.2.127:6001"), (n, "[2001:db8::7f]:6001")])
            {
                let good = frame(OURS, tags, ours);
                assert!(takes(&good) && !takes(&good[..good.len() - 1]));
                for byte in 0..OURS.len() {
                    let mut other = OURS;
                    other[byte] ^= 2;
                    assert!(!takes(&frame(other, tags, ours)));
                }
            }
            for other in ["192.0.2.128:6001", "192.0.2.1:6002", "[2001:db8::80]:6001"] {
                assert!(!takes(&frame(OURS, 0, other)), "{other}");
            }
        }
    }
}
