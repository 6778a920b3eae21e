//! The bpf(2) commands that our programs need.

pub(crate) mod assembler;

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use crate::sys;

const MAP_CREATE: i32 = 0;
const MAP_LOOKUP_ELEMENT: i32 = 1;
const MAP_UPDATE_ELEMENT: i32 = 2;
const MAP_DELETE_ELEMENT: i32 = 3;
const PROGRAM_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;
const LINK_UPDATE: i32 = 29;

pub(crate) const MAP_HASH: u32 = 1;
pub(crate) const MAP_ARRAY: u32 = 2;
pub(crate) const MAP_XSK: u32 = 17;
/// A hash map allocates each entry when it is inserted.
const NO_PREALLOCATION: u32 = 1;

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
pub(crate) struct Map<const KEY: usize>(pub(crate) OwnedFd);

impl<const KEY: usize> Map<KEY> {
    pub(crate) fn new(kind: u32, entries: u32) -> io::Result<Self> {
        let flags = if kind == MAP_HASH { NO_PREALLOCATION } else { 0 };
        // SAFETY: the type, the sizes of key and value, the number of entries and the flags.
        unsafe { create(MAP_CREATE, &[kind, KEY as u32, 4, entries.max(1), flags]) }.map(Self)
    }

    pub(crate) fn insert(&self, key: &[u8; KEY], mut value: u32) -> io::Result<()> {
        self.access(MAP_UPDATE_ELEMENT, key, Some(&mut value))
    }

    pub(crate) fn get(&self, key: &[u8; KEY]) -> Option<u32> {
        let mut value = 0;
        self.access(MAP_LOOKUP_ELEMENT, key, Some(&mut value)).ok().map(|()| value)
    }

    pub(crate) fn remove(&self, key: &[u8; KEY]) -> io::Result<()> {
        self.access(MAP_DELETE_ELEMENT, key, None)
    }

    fn access(&self, command: i32, key: &[u8; KEY], value: Option<&mut u32>) -> io::Result<()> {
        #[repr(C)]
        struct Element {
            map: u32,
            padding: u32,
            key: u64,
            value: u64,
        }
        let element = Element {
            map: self.0.as_raw_fd() as u32,
            padding: 0,
            key: key.as_ptr() as u64,
            value: value.map_or(0, |value| std::ptr::from_mut(value) as u64),
        };
        // SAFETY: the key and the value have the map's sizes, and outlive the call.
        unsafe { call(command, &element) }.map(drop)
    }
}

/// A program that the kernel has verified.
#[derive(Debug)]
pub(crate) struct Program(OwnedFd);

impl Program {
    pub(crate) fn load(kind: u32, instructions: &[[u8; 8]], licence: &CStr) -> io::Result<Self> {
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
            kind,
            count: instructions.len() as u32,
            instructions: instructions.as_ptr() as u64,
            licence: licence.as_ptr() as u64,
            log_and_flags: [0; 6],
            name: *b"tpgate\0\0\0\0\0\0\0\0\0\0",
        };
        // SAFETY: the instructions and the licence outlive the call.
        unsafe { create(PROGRAM_LOAD, &load) }.map(Self)
    }

    /// Attaches the program to a hook of a device, for as long as the result stays open.
    pub(crate) fn attach(&self, device: u32, hook: u32, flags: u32) -> io::Result<OwnedFd> {
        // SAFETY: the program, the device, the kind of attachment and its flags.
        unsafe { create(LINK_CREATE, &[self.0.as_raw_fd() as u32, device, hook, flags]) }
    }

    /// Takes the place of the program that `attachment` holds, so that no packet misses both.
    pub(crate) fn replace(&self, attachment: &OwnedFd) -> io::Result<()> {
        // SAFETY: the attachment and its new program.
        unsafe { call(LINK_UPDATE, &[attachment.as_raw_fd(), self.0.as_raw_fd()]) }.map(drop)
    }

    /// The program's verdict on one frame.
    #[cfg(test)]
    pub(crate) fn test_run(&self, frame: &[u8]) -> io::Result<i32> {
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
            program: self.0.as_raw_fd(),
            verdict: 0.into(),
            lengths: [frame.len() as u32, 0].into(),
            frames: [frame.as_ptr() as u64, 0],
            repeat_and_duration: [0; 2].into(),
        };
        // SAFETY: the frame outlives the call.
        unsafe { call(TEST_RUN, &run) }.map(|_| run.verdict.get())
    }
}
