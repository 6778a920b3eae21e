//! Just enough of an assembler for BPF (RFC 9669).

use std::os::fd::RawFd;

// Opcodes.
pub(super) const LOAD_8: u8 = 0x71;
pub(super) const LOAD_16: u8 = 0x69;
pub(super) const LOAD_32: u8 = 0x61;
const LOAD_MAP: u8 = 0x18;
pub(super) const STORE_16: u8 = 0x6B;
pub(super) const STORE_32: u8 = 0x63;
pub(super) const STORE_CONSTANT_32: u8 = 0x62;
pub(super) const COPY: u8 = 0xBF;
pub(super) const SET: u8 = 0xB7;
pub(super) const ADD: u8 = 0x07;
pub(super) const AND_32: u8 = 0x54;
pub(super) const GO: u8 = 0x05;
pub(super) const IF_EQUAL: u8 = 0x15;
pub(super) const IF_NOT_EQUAL: u8 = 0x55;
pub(super) const IF_ANY_BIT: u8 = 0x45;
const IF_ABOVE_REGISTER: u8 = 0x2D;
pub(super) const CALL: u8 = 0x85;
pub(super) const EXIT: u8 = 0x95;

/// `L` is the type of its labels.
pub(super) struct Assembler<L> {
    pub(super) code: Vec<[u8; 8]>,
    jumps: Vec<(usize, L)>,
}

impl<L: PartialEq> Assembler<L> {
    pub(super) fn new() -> Self {
        Self { code: Vec::new(), jumps: Vec::new() }
    }

    pub(super) fn op(&mut self, code: u8, destination: u8, source: u8, offset: i16, constant: i32) {
        let registers = if cfg!(target_endian = "little") {
            source << 4 | destination
        } else {
            destination << 4 | source
        };
        let ([o0, o1], [c0, c1, c2, c3]) = (offset.to_ne_bytes(), constant.to_ne_bytes());
        self.code.push([code, registers, o0, o1, c0, c1, c2, c3]);
    }

    /// Jumps if a register and a constant meet the condition.
    pub(super) fn jump(&mut self, code: u8, register: u8, constant: i32, to: L) {
        self.jumps.push((self.code.len(), to));
        self.op(code, register, 0, 0, constant);
    }

    pub(super) fn jump_if_above(&mut self, register: u8, other: u8, to: L) {
        self.jumps.push((self.code.len(), to));
        self.op(IF_ABOVE_REGISTER, register, other, 0, 0);
    }

    /// Places a label, and points the earlier jumps to it here. No jump goes backwards.
    pub(super) fn label(&mut self, label: L) {
        let here = self.code.len();
        for (at, _) in self.jumps.extract_if(.., |(_, to)| *to == label) {
            self.code[at][2..4].copy_from_slice(&((here - at - 1) as i16).to_ne_bytes());
        }
    }

    pub(super) fn load_map(&mut self, register: u8, map: RawFd) {
        const MAP_DESCRIPTOR: u8 = 1;
        self.op(LOAD_MAP, register, MAP_DESCRIPTOR, 0, map);
        self.op(0, 0, 0, 0, 0);
    }
}
