//! The bpf(2) commands that the XDP program needs.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use crate::sys;

const MAP_CREATE: i32 = 0;
const MAP_UPDATE_ELEMENT: i32 = 2;
const PROGRAM_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;

pub(super) const MAP_HASH: u32 = 1;
pub(super) const MAP_XSK: u32 = 17;
const PROGRAM_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;
const DRIVER_MODE: u32 = 1 << 2;

/// # Safety
/// `attributes` has to be the start of `union bpf_attr` for `command`, with valid pointers.
unsafe fn call<T>(command: i32, attributes: &T) -> io::Result<i32> {
    // SAFETY: the caller's promise.
    sys::check(unsafe {
        libc::syscall(libc::SYS_bpf, command, std::ptr::from_ref(attributes), size_of::<T>())
    } as i32)
}

/// # Safety
/// As for [`call`], and the command has to return a new descriptor.
unsafe fn create<T>(command: i32, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: the caller's promise.
    unsafe { Ok(OwnedFd::from_raw_fd(call(command, attributes)?)) }
}

/// A map whose keys have `KEY` bytes, and whose values are one word.
#[derive(Debug)]
pub(super) struct Map<const KEY: usize>(pub(super) OwnedFd);

impl<const KEY: usize> Map<KEY> {
    pub(super) fn new(kind: u32, entries: u32) -> io::Result<Self> {
        // SAFETY: the type, the sizes of key and value, and the number of entries.
        unsafe { create(MAP_CREATE, &[kind, KEY as u32, 4, entries.max(1)]) }.map(Self)
    }

    pub(super) fn insert(&self, key: &[u8; KEY], value: u32) -> io::Result<()> {
        #[repr(C)]
        struct Update {
            map: u32,
            padding: u32,
            key: u64,
            value: u64,
        }
        let update = Update {
            map: self.0.as_raw_fd() as u32,
            padding: 0,
            key: key.as_ptr() as u64,
            value: (&raw const value) as u64,
        };
        // SAFETY: the key and the value have the map's sizes, and outlive the call.
        unsafe { call(MAP_UPDATE_ELEMENT, &update) }.map(drop)
    }
}

pub(super) fn load(instructions: &[[u8; 8]]) -> io::Result<OwnedFd> {
    #[repr(C)]
    struct Load {
        kind: u32,
        count: u32,
        instructions: u64,
        licence: u64,
        log_and_flags: [u32; 6],
        name: [u8; 16],
    }
    let load = Load {
        kind: PROGRAM_XDP,
        count: instructions.len() as u32,
        instructions: instructions.as_ptr() as u64,
        licence: c"MIT".as_ptr() as u64,
        log_and_flags: [0; 6],
        name: *b"tpgate\0\0\0\0\0\0\0\0\0\0",
    };
    // SAFETY: the instructions and the licence outlive the call.
    unsafe { create(PROGRAM_LOAD, &load) }
}

/// Attaches a program in native mode, for as long as the result stays open.
pub(super) fn attach(program: &OwnedFd, device: u32) -> io::Result<OwnedFd> {
    // SAFETY: the program, the device, the kind of attachment and its flags.
    unsafe { create(LINK_CREATE, &[program.as_raw_fd() as u32, device, ATTACH_XDP, DRIVER_MODE]) }
}

/// The program's verdict on one frame.
#[cfg(test)]
pub(super) fn test_run(program: &OwnedFd, frame: &[u8]) -> io::Result<i32> {
    const TEST_RUN: i32 = 10;
    #[repr(C)]
    struct Run {
        program: i32,
        verdict: std::cell::Cell<i32>,
        lengths: std::cell::Cell<[u32; 2]>,
        frames: [u64; 2],
        repeat_and_duration: std::cell::Cell<[u32; 2]>,
    }
    let run = Run {
        program: program.as_raw_fd(),
        verdict: 0.into(),
        lengths: [frame.len() as u32, 0].into(),
        frames: [frame.as_ptr() as u64, 0],
        repeat_and_duration: [0; 2].into(),
    };
    // SAFETY: the frame outlives the call.
    unsafe { call(TEST_RUN, &run) }.map(|_| run.verdict.get())
}
