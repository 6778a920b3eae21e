//! An assembler for the few BPF instructions that our programs use (RFC 9669).

use std::os::fd::RawFd;

/// The register that points to the top of the stack. 0 is a result, and 1 to 5 are arguments.
pub(crate) const STACK: u8 = 10;

pub(crate) const LOAD_8: u8 = 0x71;
pub(crate) const LOAD_16: u8 = 0x69;
pub(crate) const LOAD_32: u8 = 0x61;
pub(crate) const STORE_16: u8 = 0x6B;
pub(crate) const STORE_32: u8 = 0x63;
pub(crate) const STORE_CONSTANT_8: u8 = 0x72;
pub(crate) const STORE_CONSTANT_32: u8 = 0x62;
pub(crate) const COPY: u8 = 0xBF;
pub(crate) const SET: u8 = 0xB7;
pub(crate) const ADD: u8 = 0x07;
pub(crate) const ADD_REGISTER: u8 = 0x0F;
pub(crate) const MULTIPLY: u8 = 0x27;
pub(crate) const SHIFT_RIGHT: u8 = 0x77;
pub(crate) const AND_32: u8 = 0x54;
pub(crate) const GO: u8 = 0x05;
pub(crate) const IF_EQUAL: u8 = 0x15;
pub(crate) const IF_NOT_EQUAL: u8 = 0x55;
pub(crate) const IF_ANY_BIT: u8 = 0x45;
pub(crate) const CALL: u8 = 0x85;
pub(crate) const EXIT: u8 = 0x95;
const IF_ABOVE_REGISTER: u8 = 0x2D;
const LOAD_MAP: u8 = 0x18;

/// The helper function that looks a key up in a map.
pub(crate) const MAP_LOOKUP: i32 = 1;

/// A 16-bit field as a program loads it.
pub(crate) fn on_the_wire(value: u16) -> i32 {
    value.to_be().into()
}

/// `L` names the places that a program jumps to.
pub(crate) struct Assembler<L> {
    code: Vec<[u8; 8]>,
    jumps: Vec<(usize, L)>,
}

impl<L: PartialEq> Assembler<L> {
    pub(crate) fn new() -> Self {
        Self { code: Vec::new(), jumps: Vec::new() }
    }

    pub(crate) fn op(&mut self, code: u8, destination: u8, source: u8, offset: i16, constant: i32) {
        let registers = if cfg!(target_endian = "little") {
            source << 4 | destination
        } else {
            destination << 4 | source
        };
        let ([o0, o1], [c0, c1, c2, c3]) = (offset.to_ne_bytes(), constant.to_ne_bytes());
        self.code.push([code, registers, o0, o1, c0, c1, c2, c3]);
    }

    /// Jumps if a register and a constant meet the condition.
    pub(crate) fn jump(&mut self, condition: u8, register: u8, constant: i32, to: L) {
        self.jumps.push((self.code.len(), to));
        self.op(condition, register, 0, 0, constant);
    }

    pub(crate) fn jump_if_above(&mut self, register: u8, other: u8, to: L) {
        self.jumps.push((self.code.len(), to));
        self.op(IF_ABOVE_REGISTER, register, other, 0, 0);
    }

    /// Places a label, and points the earlier jumps to it here. No jump goes backwards.
    pub(crate) fn label(&mut self, label: L) {
        let here = self.code.len();
        for (at, _) in self.jumps.extract_if(.., |(_, to)| *to == label) {
            self.code[at][2..4].copy_from_slice(&((here - at - 1) as i16).to_ne_bytes());
        }
    }

    pub(crate) fn load_map(&mut self, register: u8, map: RawFd) {
        const MAP_DESCRIPTOR: u8 = 1;
        self.op(LOAD_MAP, register, MAP_DESCRIPTOR, 0, map);
        self.op(0, 0, 0, 0, 0);
    }

    pub(crate) fn finish(&mut self) -> Vec<[u8; 8]> {
        debug_assert!(self.jumps.is_empty(), "a label is missing");
        std::mem::take(&mut self.code)
    }
}
