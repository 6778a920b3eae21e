//! The memory and the eventfds that a client passes to its server.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Duration;

use super::violation;
use crate::mapping::Mapping;
use crate::sys;

/// A mapping of a file that cannot shrink, so that no access is beyond its end and raises SIGBUS. Only
/// a hole still can, if `vm.overcommit_memory` is 2 and the host has no memory left to commit.
#[derive(Debug)]
pub struct Region {
    memory: Mapping,
    len: usize,
}

// SAFETY: the bytes are reached only through raw pointers and atomics, as another process changes them.
unsafe impl Sync for Region {}

/// A new file of zeros that can be a region.
pub fn create_file(len: usize) -> io::Result<File> {
    let flags = libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING;
    // SAFETY: the name is a C string, and nothing else owns the new descriptor.
    let file =
        unsafe { File::from_raw_fd(sys::check(libc::memfd_create(c"memif".as_ptr(), flags))?) };
    file.set_len(len as u64).map(|()| file)
}

impl Region {
    pub fn map(file: &File, len: usize) -> io::Result<Self> {
        let fd = file.as_raw_fd();
        // SAFETY: neither call takes a pointer. The first fails if the seals are final already.
        let seals = unsafe {
            libc::fcntl(fd, libc::F_ADD_SEALS, libc::F_SEAL_SHRINK);
            libc::fcntl(fd, libc::F_GET_SEALS)
        };
        if seals < 0 || seals & libc::F_SEAL_SHRINK == 0 {
            return Err(violation("a region is no memfd with F_SEAL_SHRINK; turn zero-copy off"));
        }
        // SAFETY: statfs is integers, for which zero is valid, and the kernel writes only to it.
        let is_in_tmpfs = unsafe {
            let mut system: libc::statfs = std::mem::zeroed();
            sys::check(libc::fstatfs(fd, &raw mut system))?;
            system.f_type == libc::TMPFS_MAGIC
        };
        // A hole can be punched despite the seal, and there may be no huge page left to fill it.
        if !is_in_tmpfs {
            return Err(violation("a region is in huge pages; turn zero-copy off"));
        }
        if len == 0 || file.metadata()?.len() < len as u64 {
            return Err(violation("a region is empty, or longer than its file"));
        }
        Ok(Self { memory: Mapping::of_file(fd, len)?, len })
    }

    /// Frames go round all the buffers, so with small pages nearly each one would miss the TLB.
    /// Only the client does this. A server would pay for pages that the client can keep for good.
    pub(super) fn use_huge_pages(&self) {
        self.memory.collapse(self.len);
    }

    /// The start of `len` bytes at `offset`, if they are all within the region.
    #[inline]
    pub(super) fn span(&self, offset: u32, len: usize) -> Option<*mut u8> {
        let is_within = u64::from(offset) + len as u64 <= self.len as u64;
        is_within.then(|| self.memory.pointer(0).wrapping_add(offset as usize))
    }
}

/// The eventfd by which a ring's sender wakes its receiver. The receiver watches it edge-triggered,
/// and so never reads it.
#[derive(Debug)]
pub struct Interrupt(File);

impl Interrupt {
    pub fn new() -> io::Result<Self> {
        let flags = libc::EFD_CLOEXEC | libc::EFD_NONBLOCK;
        // SAFETY: the call takes no pointers, and nothing else owns the new descriptor.
        Ok(Self(unsafe { File::from_raw_fd(sys::check(libc::eventfd(0, flags))?) }))
    }

    /// Any other kind of file could block a shard, or be impossible to wait for.
    pub(super) fn adopt(fd: OwnedFd) -> io::Result<Self> {
        let kind = fs::read_link(format!("/proc/self/fd/{}", fd.as_raw_fd()))?;
        if kind.as_os_str() != "anon_inode:[eventfd]" {
            return Err(violation("a ring's interrupt is no eventfd"));
        }
        // SAFETY: the call takes no pointers.
        sys::check(unsafe { libc::fcntl(fd.as_raw_fd(), libc::F_SETFL, libc::O_NONBLOCK) })?;
        Ok(Self(fd.into()))
    }

    pub(super) fn raise(&self) {
        // It fails only if the counter is full, and then the receiver has been woken already.
        let _ = (&self.0).write(&1u64.to_ne_bytes());
    }

    /// Whether the counter is full. If the peer has also cleared `O_NONBLOCK`, which it shares with us,
    /// a shard may be stuck in `raise`. So the counter is emptied, in a way that cannot block.
    pub(super) fn clear_if_full(&self) -> bool {
        let ready = sys::poll([self.as_fd()], libc::POLLOUT, Duration::ZERO);
        let is_full = ready.is_ok_and(|[is_writable]| !is_writable);
        if is_full {
            let mut count = 0u64;
            let buffer = libc::iovec { iov_base: (&raw mut count).cast(), iov_len: 8 };
            // SAFETY: the kernel writes at most the eight bytes of `count`.
            unsafe {
                libc::preadv2(self.0.as_raw_fd(), &raw const buffer, 1, -1, libc::RWF_NOWAIT)
            };
        }
        is_full
    }
}

impl AsFd for Interrupt {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
