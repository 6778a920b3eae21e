//! An edge-triggered epoll instance: epoll(7).

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::time::Duration;

use strum::VariantArray;

use crate::sys;

const EVENTS: usize = 1024;

/// What has become ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray)]
pub(super) enum Source {
    Waker,
    Alarm,
    Udp,
    Device,
    Acceptor,
    Stream,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Readiness {
    pub(super) source: Source,
    pub(super) index: usize,
    pub(super) readable: bool,
    pub(super) writable: bool,
    /// FIN, a reset or an error waits behind the data.
    pub(super) ending: bool,
}

pub(super) struct Poller {
    fd: OwnedFd,
    events: Vec<libc::epoll_event>,
}

impl Poller {
    pub(super) fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointers, and nothing else owns the new descriptor.
        let fd =
            unsafe { OwnedFd::from_raw_fd(sys::check(libc::epoll_create1(libc::EPOLL_CLOEXEC))?) };
        Ok(Self { fd, events: vec![libc::epoll_event { events: 0, u64: 0 }; EVENTS] })
    }

    /// Watches `fd` until it is closed.
    pub(super) fn watch(&self, fd: RawFd, source: Source, index: usize) -> io::Result<()> {
        let of_streams =
            if source == Source::Stream { libc::EPOLLOUT | libc::EPOLLRDHUP } else { 0 };
        let events = (libc::EPOLLET | libc::EPOLLIN | of_streams) as u32;
        self.control(libc::EPOLL_CTL_ADD, fd, events, (source as u64) << 32 | index as u64)
    }

    /// Closing `fd` would not end the watch while another descriptor of the same file is open.
    pub(super) fn unwatch(&self, fd: RawFd) -> io::Result<()> {
        self.control(libc::EPOLL_CTL_DEL, fd, 0, 0)
    }

    fn control(&self, operation: i32, fd: RawFd, events: u32, tag: u64) -> io::Result<()> {
        let mut event = libc::epoll_event { events, u64: tag };
        // SAFETY: the event outlives the call.
        sys::check(unsafe { libc::epoll_ctl(self.fd.as_raw_fd(), operation, fd, &raw mut event) })?;
        Ok(())
    }

    pub(super) fn wait(
        &mut self,
        wait: Option<Duration>,
        ready: &mut Vec<Readiness>,
    ) -> io::Result<()> {
        let millis = wait
            .map_or(-1, |wait| wait.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(i32::MAX));
        // SAFETY: the kernel writes at most EVENTS entries, which is the vector's length.
        let count = unsafe {
            libc::epoll_wait(self.fd.as_raw_fd(), self.events.as_mut_ptr(), EVENTS as i32, millis)
        };
        let count = match sys::check(count) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
            count => count?,
        };
        let readiness = |&libc::epoll_event { events, u64: tag }| {
            let has = |flags: i32| events & (flags | libc::EPOLLERR | libc::EPOLLHUP) as u32 != 0;
            Readiness {
                source: Source::VARIANTS[(tag >> 32) as usize],
                index: tag as u32 as usize,
                readable: has(libc::EPOLLIN | libc::EPOLLRDHUP),
                writable: has(libc::EPOLLOUT),
                ending: has(libc::EPOLLRDHUP),
            }
        };
        ready.extend(self.events[..count as usize].iter().map(readiness));
        Ok(())
    }
}
