//! The four programs of an interception, assembled here.

use std::os::fd::RawFd;

use super::claims::{self, DESTINATION, KEY_LEN, PORTS, SOURCE, TAG};
use super::watchdog::{DEADLINE_TICKS, TICK_BITS};
use super::{Protocols, Side};
use crate::bpf::assembler::{
    ADD, ADD_REGISTER, AND_32, Assembler, CALL, COPY, EXIT, GO, IF_ANY_BIT, IF_EQUAL, IF_NOT_EQUAL,
    LOAD_8, LOAD_16, LOAD_32, MAP_LOOKUP, MULTIPLY, SET, SHIFT_RIGHT, STACK, STORE_16, STORE_32,
    STORE_CONSTANT_8, STORE_CONSTANT_32, on_the_wire,
};

/// What the programs are assembled for. Devices are given by their indexes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Layout {
    pub(super) lan: u32,
    /// The length of the LAN device's link-layer header.
    pub(super) lan_header: i32,
    /// 0 while the device is absent.
    pub(super) link: u32,
    /// The TUN device of each [`Side`].
    pub(super) tuns: [u32; 2],
    pub(super) claims: RawFd,
    pub(super) watchdog: RawFd,
    pub(super) protocols: Protocols,
}

impl Layout {
    /// Tells our own packets for the link from those of the LAN. It is cleared before anything else sees it.
    fn mark(&self) -> i32 {
        0x7467_0000 ^ (self.tuns[Side::Link as usize] & 0xFF_FFFF).cast_signed()
    }
}

pub(super) const ETHERNET_LEN: i32 = 14;
const ETHER_TYPE: i32 = 12;
const TCP: i32 = 6;
const COMPRESSED_SCPS: i32 = 105;
const SCPS: i32 = 106;
const TCP_FLAGS: i16 = 13;
const SYN: i32 = 0x02;
const FIN_SYN_RST_ACK: i32 = 0x17;
const ICMP_LEN: i32 = 8;
const VLAN_ID: i32 = 0xFFF;
const IPV4_FRAGMENT_BITS: u16 = 0x3FFF;

// Verdicts.
const NEXT: i32 = -1;
const DROP: i32 = 2;

// Helper functions, and their flags.
const NANOSECONDS: i32 = 5;
const STORE_BYTES: i32 = 9;
const REMOVE_VLAN_TAG: i32 = 19;
const REDIRECT: i32 = 23;
const LOAD_BYTES: i32 = 26;
const CHANGE_TYPE: i32 = 32;
const CHANGE_HEAD: i32 = 43;
const FIB_LOOKUP: i32 = 69;
const REDIRECT_TO_NEIGHBOUR: i32 = 152;
const TO_INGRESS: i32 = 1;
const SKIP_NEIGHBOUR: i32 = 4;

// Offsets in `struct __sk_buff`.
const PACKET_TYPE: i16 = 4;
const MARK: i16 = 8;
const ETHER_PROTOCOL: i16 = 16;
const HAS_VLAN_TAG: i16 = 20;
const VLAN_TAG: i16 = 24;
const INGRESS_DEVICE: i16 = 36;
const FOR_THIS_HOST: i32 = 0;

// The length of `struct bpf_fib_lookup`, and offsets in it.
const ROUTE_LEN: i16 = 64;
const ROUTE_PROTOCOL: i16 = 1;
const ROUTE_PORTS: i16 = 2;
const ROUTE_DEVICE: i16 = 8;
const ROUTE_ADDRESSES: i16 = 16;

// Registers.
const VALUE: u8 = 0;
const CONTEXT: u8 = 6;
/// The offset in the packet of the next header.
const OFFSET: u8 = 7;
const PROTOCOL: u8 = 8;
const NOW: u8 = 9;

// Places on the stack: the key of a claim, a copy of one header, and a question for the routing table.
const KEY: i16 = -(KEY_LEN as i16);
const HEADER: i16 = KEY - 40;
const ROUTE: i16 = HEADER - ROUTE_LEN;

/// How the two versions of IP differ.
struct Version {
    is_ipv4: bool,
    ether_type: u16,
    family: i32,
    header_len: i32,
    protocol_at: i16,
    source_at: i16,
    address_len: i16,
    icmp: i32,
    icmp_errors: &'static [i32],
}

const VERSIONS: [Version; 2] = [
    Version {
        is_ipv4: true,
        ether_type: 0x0800,
        family: libc::AF_INET,
        header_len: 20,
        protocol_at: 9,
        source_at: 12,
        address_len: 4,
        icmp: 1,
        icmp_errors: &[3, 11, 12],
    },
    Version {
        is_ipv4: false,
        ether_type: 0x86DD,
        family: libc::AF_INET6,
        header_len: 40,
        protocol_at: 6,
        source_at: 8,
        address_len: 16,
        icmp: 58,
        icmp_errors: &[1, 2, 3, 4],
    },
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Label {
    NotOurs,
    OtherVersion,
    Icmp,
    IcmpError,
    Tcp,
    NotCompressed,
    Syn,
    HasDeadline,
    Divert,
    Untagged,
    Next,
    Drop,
}

#[derive(Clone, Copy)]
enum Argument {
    Register(u8),
    Constant(i32),
    OnStack(i16),
}
use Argument::{Constant, OnStack, Register};

type Code = Assembler<Label>;

impl Code {
    fn begin() -> Self {
        let mut code = Self::new();
        code.op(COPY, CONTEXT, 1, 0, 0);
        code
    }

    fn call(&mut self, helper: i32, arguments: &[Argument]) {
        for (register, &argument) in (1..).zip(arguments) {
            self.set(register, argument);
        }
        self.op(CALL, 0, 0, 0, helper);
    }

    fn set(&mut self, register: u8, argument: Argument) {
        match argument {
            Register(source) => self.op(COPY, register, source, 0, 0),
            Constant(value) => self.op(SET, register, 0, 0, value),
            OnStack(place) => {
                self.op(COPY, register, STACK, 0, 0);
                self.op(ADD, register, 0, 0, place.into());
            }
        }
    }

    fn end_with(&mut self, verdict: i32) {
        self.set(VALUE, Constant(verdict));
        self.op(EXIT, 0, 0, 0, 0);
    }

    /// Jumps if a field of the context meets the condition.
    fn check(&mut self, field: i16, condition: u8, constant: i32, to: Label) {
        self.op(LOAD_32, VALUE, CONTEXT, field, 0);
        self.jump(condition, VALUE, constant, to);
    }

    fn clear(&mut self, place: i16, len: i16) {
        (place..place + len).step_by(4).for_each(|at| self.op(STORE_CONSTANT_32, STACK, 0, at, 0));
    }

    fn copy_words(&mut self, from: i16, to: i16, len: i16) {
        for offset in (0..len).step_by(4) {
            self.op(LOAD_32, VALUE, STACK, from + offset, 0);
            self.op(STORE_32, STACK, VALUE, to + offset, 0);
        }
    }

    fn copy_port(&mut self, from: i16, to: i16) {
        self.op(LOAD_16, VALUE, STACK, from, 0);
        self.op(STORE_16, STACK, VALUE, to, 0);
    }

    /// Copies the next header to the stack. A packet that is too short is left alone.
    fn read_header(&mut self, len: i32) {
        let arguments = [Register(CONTEXT), Register(OFFSET), OnStack(HEADER), Constant(len)];
        self.call(LOAD_BYTES, &arguments);
        self.jump(IF_NOT_EQUAL, VALUE, 0, Label::Next);
    }

    /// Reads an IP header into the key and PROTOCOL. A quoted one is of a packet that we sent, so its
    /// addresses change places. A fragment is left alone.
    fn read_ip(&mut self, version: &Version, is_quoted: bool) {
        self.read_header(version.header_len);
        if version.is_ipv4 {
            self.op(LOAD_16, VALUE, STACK, HEADER + 6, 0);
            self.jump(IF_ANY_BIT, VALUE, on_the_wire(IPV4_FRAGMENT_BITS), Label::Next);
            self.op(LOAD_8, VALUE, STACK, HEADER, 0);
            self.op(AND_32, VALUE, 0, 0, 0xF);
            self.op(MULTIPLY, VALUE, 0, 0, 4);
            self.op(ADD_REGISTER, OFFSET, VALUE, 0, 0);
        } else {
            self.op(ADD, OFFSET, 0, 0, version.header_len);
        }
        self.op(LOAD_8, PROTOCOL, STACK, HEADER + version.protocol_at, 0);
        let (source, len) = (HEADER + version.source_at, version.address_len);
        let (peer, local) = if is_quoted { (source + len, source) } else { (source, source + len) };
        self.copy_words(peer, KEY + SOURCE as i16, len);
        self.copy_words(local, KEY + DESTINATION as i16, len);
    }

    /// Leaves the packet alone unless PROTOCOL has a TCP header.
    fn require_tcp(&mut self, protocols: Protocols) {
        if protocols.scps {
            self.jump(IF_EQUAL, PROTOCOL, SCPS, Label::Tcp);
        }
        self.jump(IF_NOT_EQUAL, PROTOCOL, TCP, Label::Next);
        self.label(Label::Tcp);
    }

    fn look_up(&mut self, map: RawFd, key: i16) {
        self.load_map(1, map);
        self.set(2, OnStack(key));
        self.op(CALL, 0, 0, 0, MAP_LOOKUP);
    }

    fn divert_if_claimed(&mut self, layout: &Layout) {
        self.look_up(layout.claims, KEY);
        self.jump(IF_NOT_EQUAL, VALUE, 0, Label::Divert);
    }

    /// Asks where the host would forward the packet whose key has been read.
    fn require_route_to_link(&mut self, version: &Version, layout: &Layout) {
        // Only a SYN has to be for the device's own address. A host may answer one of ours through
        // another address of this router, as with VRRP.
        self.check(PACKET_TYPE, IF_NOT_EQUAL, FOR_THIS_HOST, Label::Next);
        self.clear(ROUTE, ROUTE_LEN);
        self.op(STORE_CONSTANT_8, STACK, 0, ROUTE, version.family);
        self.op(STORE_CONSTANT_8, STACK, 0, ROUTE + ROUTE_PROTOCOL, TCP);
        self.copy_port(HEADER, ROUTE + ROUTE_PORTS);
        self.copy_port(HEADER + 2, ROUTE + ROUTE_PORTS + 2);
        self.op(STORE_CONSTANT_32, STACK, 0, ROUTE + ROUTE_DEVICE, layout.lan.cast_signed());
        self.copy_words(KEY, ROUTE + ROUTE_ADDRESSES, PORTS as i16);
        let len = Constant(ROUTE_LEN.into());
        self.call(FIB_LOOKUP, &[Register(CONTEXT), OnStack(ROUTE), len, Constant(SKIP_NEIGHBOUR)]);
        self.jump(IF_NOT_EQUAL, VALUE, 0, Label::Next);
        self.op(LOAD_32, VALUE, STACK, ROUTE + ROUTE_DEVICE, 0);
        self.jump(IF_NOT_EQUAL, VALUE, layout.link.cast_signed(), Label::Next);
    }

    fn require_arrival_from_link(&mut self, layout: &Layout) {
        // The host's own packets have no ingress device, and must not match a link that is absent.
        self.check(INGRESS_DEVICE, IF_EQUAL, 0, Label::Next);
        self.jump(IF_NOT_EQUAL, VALUE, layout.link.cast_signed(), Label::Next);
    }

    /// Sets the watchdog's deadline if there is none, and leaves the packet alone if it has passed.
    fn require_live_gateway(&mut self, layout: &Layout) {
        const DEADLINE: u8 = 1;
        self.call(NANOSECONDS, &[]);
        self.op(COPY, NOW, VALUE, 0, 0);
        self.op(SHIFT_RIGHT, NOW, 0, 0, TICK_BITS);
        self.clear(HEADER, 4);
        self.look_up(layout.watchdog, HEADER);
        self.jump(IF_EQUAL, VALUE, 0, Label::Next);
        self.op(LOAD_32, DEADLINE, VALUE, 0, 0);
        self.jump(IF_NOT_EQUAL, DEADLINE, 0, Label::HasDeadline);
        self.op(COPY, DEADLINE, NOW, 0, 0);
        self.op(ADD, DEADLINE, 0, 0, DEADLINE_TICKS);
        self.op(STORE_32, VALUE, DEADLINE, 0, 0);
        self.label(Label::HasDeadline);
        self.jump_if_above(NOW, DEADLINE, Label::Next);
    }

    /// Decides on a packet of this version of IP. One of another version falls through.
    fn classify(&mut self, version: &Version, side: Side, layout: &Layout) {
        let protocols = if side == Side::Link { layout.protocols } else { Protocols::default() };
        let ether_type = on_the_wire(version.ether_type);
        self.check(ETHER_PROTOCOL, IF_NOT_EQUAL, ether_type, Label::OtherVersion);
        let tag = claims::tag(side, version.is_ipv4).cast_signed();
        self.op(STORE_CONSTANT_32, STACK, 0, KEY + TAG as i16, tag);
        self.read_ip(version, false);
        self.jump(IF_EQUAL, PROTOCOL, version.icmp, Label::Icmp);
        // A compressed header has no ports, so only the gateway can tell whose it is.
        if protocols.compressed {
            self.jump(IF_NOT_EQUAL, PROTOCOL, COMPRESSED_SCPS, Label::NotCompressed);
            self.require_arrival_from_link(layout);
            self.jump(GO, 0, 0, Label::Divert);
            self.label(Label::NotCompressed);
        }
        self.require_tcp(protocols);
        self.read_header(i32::from(TCP_FLAGS) + 1);
        self.copy_words(HEADER, KEY + PORTS as i16, 4);
        self.divert_if_claimed(layout);
        self.op(LOAD_8, VALUE, STACK, HEADER + TCP_FLAGS, 0);
        self.op(AND_32, VALUE, 0, 0, FIN_SYN_RST_ACK);
        self.jump(IF_NOT_EQUAL, VALUE, SYN, Label::Next);
        match side {
            Side::Lan => self.require_route_to_link(version, layout),
            Side::Link => self.require_arrival_from_link(layout),
        }
        self.jump(GO, 0, 0, Label::Syn);

        self.label(Label::Icmp);
        self.read_header(1);
        self.op(LOAD_8, VALUE, STACK, HEADER, 0);
        for &kind in version.icmp_errors {
            self.jump(IF_EQUAL, VALUE, kind, Label::IcmpError);
        }
        self.jump(GO, 0, 0, Label::Next);
        self.label(Label::IcmpError);
        self.op(ADD, OFFSET, 0, 0, ICMP_LEN);
        self.read_ip(version, true);
        self.require_tcp(protocols);
        self.read_header(4);
        self.copy_port(HEADER, KEY + PORTS as i16 + 2);
        self.copy_port(HEADER + 2, KEY + PORTS as i16);
        self.divert_if_claimed(layout);
        self.jump(GO, 0, 0, Label::Next);
        self.label(Label::OtherVersion);
    }

    /// The part that the two programs on the LAN device share, up to their end.
    fn divert(mut self, side: Side, layout: &Layout) -> Vec<[u8; 8]> {
        // A tagged frame belongs to a VLAN device on top of this one, unless the tag has only a priority.
        self.check(VLAN_TAG, IF_ANY_BIT, VLAN_ID, Label::Next);
        self.clear(KEY, KEY_LEN as i16);
        self.set(OFFSET, Constant(layout.lan_header));
        VERSIONS.iter().for_each(|version| self.classify(version, side, layout));
        self.jump(GO, 0, 0, Label::Next);
        self.label(Label::Syn);
        self.require_live_gateway(layout);
        self.label(Label::Divert);
        // The TUN device would write the tag into the IP header.
        self.check(HAS_VLAN_TAG, IF_EQUAL, 0, Label::Untagged);
        self.call(REMOVE_VLAN_TAG, &[Register(CONTEXT)]);
        self.label(Label::Untagged);
        self.call(REDIRECT, &[Constant(layout.tuns[side as usize].cast_signed()), Constant(0)]);
        self.op(EXIT, 0, 0, 0, 0);
        self.label(Label::Next);
        self.end_with(NEXT);
        self.finish()
    }
}

/// A program that leaves every packet alone.
pub(super) fn nothing() -> Vec<[u8; 8]> {
    let mut code = Code::begin();
    code.end_with(NEXT);
    code.finish()
}

/// For what arrives on the LAN device: the hosts' packets, and ours for the link.
pub(super) fn lan_ingress(layout: &Layout) -> Vec<[u8; 8]> {
    let mut code = Code::begin();
    code.check(MARK, IF_NOT_EQUAL, layout.mark(), Label::NotOurs);
    code.set(VALUE, Constant(0));
    code.op(STORE_32, CONTEXT, VALUE, MARK, 0);
    // Our frame lacks the device's address, so the host would not forward it.
    code.call(CHANGE_TYPE, &[Register(CONTEXT), Constant(FOR_THIS_HOST)]);
    code.end_with(NEXT);
    code.label(Label::NotOurs);
    code.divert(Side::Lan, layout)
}

/// For what leaves on the LAN device: packets from the link, and ours for the hosts.
pub(super) fn lan_egress(layout: &Layout) -> Vec<[u8; 8]> {
    let mut code = Code::begin();
    let ours = layout.tuns[Side::Lan as usize].cast_signed();
    code.check(INGRESS_DEVICE, IF_EQUAL, ours, Label::Next);
    code.divert(Side::Link, layout)
}

/// For what the gateway writes to the TUN device of one side.
pub(super) fn tun_ingress(side: Side, layout: &Layout) -> Vec<[u8; 8]> {
    let (mut code, lan) = (Code::begin(), Constant(layout.lan.cast_signed()));
    // Both redirections take an Ethernet header, and remove it for a device that has none.
    code.call(CHANGE_HEAD, &[Register(CONTEXT), Constant(ETHERNET_LEN), Constant(0)]);
    code.jump(IF_NOT_EQUAL, VALUE, 0, Label::Drop);
    match side {
        Side::Lan => {
            code.call(REDIRECT_TO_NEIGHBOUR, &[lan, Constant(0), Constant(0), Constant(0)]);
        }
        Side::Link => {
            code.op(LOAD_32, VALUE, CONTEXT, ETHER_PROTOCOL, 0);
            code.op(STORE_16, STACK, VALUE, HEADER, 0);
            let (at, len) = (Constant(ETHER_TYPE), Constant(2));
            code.call(STORE_BYTES, &[Register(CONTEXT), at, OnStack(HEADER), len, Constant(0)]);
            code.set(VALUE, Constant(layout.mark()));
            code.op(STORE_32, CONTEXT, VALUE, MARK, 0);
            code.call(REDIRECT, &[lan, Constant(TO_INGRESS)]);
        }
    }
    code.op(EXIT, 0, 0, 0, 0);
    code.label(Label::Drop);
    code.end_with(DROP);
    code.finish()
}
