//! One connection on the control socket: messages, each with at most one descriptor.

use std::io::{self, ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::OnceLock;
use std::time::Instant;

use socket2::{MaybeUninitSlice, MsgHdr, MsgHdrMut, Socket};

use super::message::{MESSAGE_LEN, Message};
use super::ring::Fault;
use super::violation;
use crate::sys;

/// A control message with descriptors. The kernel closes those for which it has no room.
#[repr(C)]
struct Rights {
    header: libc::cmsghdr,
    fds: [RawFd; 2],
}

const RIGHTS_HEADER_LEN: usize = std::mem::offset_of!(Rights, fds);

impl Rights {
    fn empty() -> Self {
        // SAFETY: it is all integers, for which zero is valid.
        unsafe { std::mem::zeroed() }
    }
}

#[derive(Debug)]
pub(super) struct Control {
    socket: Socket,
    fault: OnceLock<Fault>,
}

impl Control {
    pub(super) fn new(socket: Socket) -> Self {
        Self { socket, fault: OnceLock::new() }
    }

    /// Fails rather than waits, if the peer does not read.
    pub(super) fn send(&self, message: &Message, fd: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let (bytes, mut rights) = (message.to_bytes(), Rights::empty());
        (rights.header.cmsg_level, rights.header.cmsg_type) = (libc::SOL_SOCKET, libc::SCM_RIGHTS);
        rights.header.cmsg_len = (RIGHTS_HEADER_LEN + size_of::<RawFd>()) as _;
        rights.fds[0] = fd.map_or(-1, |fd| fd.as_raw_fd());
        let len = fd.map_or(0, |_| size_of::<Rights>());
        // SAFETY: the bytes are those of `rights`, which has no padding.
        let control = unsafe { std::slice::from_raw_parts((&raw const rights).cast(), len) };
        let buffers = [IoSlice::new(&bytes)];
        let header = MsgHdr::new().with_buffers(&buffers).with_control(control);
        self.socket.sendmsg(&header, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL).map(drop)
    }

    /// Waits for the next message. A `Disconnect` and the end of the connection are errors.
    pub(super) fn receive(&self, deadline: Instant) -> io::Result<(Message, Option<OwnedFd>)> {
        loop {
            let wait = deadline.saturating_duration_since(Instant::now());
            if sys::poll([self.as_fd()], libc::POLLIN, wait)? == [true] {
                break;
            }
            if wait.is_zero() {
                return Err(io::Error::new(ErrorKind::TimedOut, "the peer does not answer"));
            }
        }
        let (mut bytes, mut rights) = ([MaybeUninit::new(0); MESSAGE_LEN + 1], Rights::empty());
        // SAFETY: the bytes are those of `rights`, for which any value is valid.
        let control = unsafe {
            std::slice::from_raw_parts_mut((&raw mut rights).cast(), size_of::<Rights>())
        };
        let mut buffers = [MaybeUninitSlice::new(&mut bytes)];
        let mut header = MsgHdrMut::new().with_buffers(&mut buffers).with_control(control);
        let len = self.socket.recvmsg(&mut header, libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC)?;
        let has_rights = rights.header.cmsg_type == libc::SCM_RIGHTS;
        let rights_len: usize = rights.header.cmsg_len as _;
        let count = rights_len.saturating_sub(RIGHTS_HEADER_LEN) / size_of::<RawFd>();
        let fds = rights.fds.into_iter().take(if has_rights { count } else { 0 });
        // SAFETY: the kernel has just installed these descriptors, so nothing else owns them.
        let fd = fds.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }).reduce(|first, _| first);
        // SAFETY: the bytes were initialised from the start.
        let bytes = bytes.map(|byte| unsafe { byte.assume_init() });
        let left = |reason: &str| io::Error::new(ErrorKind::ConnectionAborted, reason);
        match (self.fault.get(), Message::parse(&bytes[..len])) {
            (Some(fault), _) => Err(violation(fault)),
            (None, Some(Message::Disconnect { reason })) => {
                Err(left(&format!("it says: {reason}")))
            }
            (None, Some(message)) => Ok((message, fd)),
            (None, None) if len == 0 => Err(left("it has closed the socket")),
            (None, None) => Err(violation("a message has the wrong length or an unknown type")),
        }
    }

    /// From a shard: makes the thread that waits on this connection end it.
    pub(super) fn fail(&self, fault: Fault) {
        self.fault.get_or_init(|| fault);
        // It fails only if the connection has ended already.
        let _ = self.socket.shutdown(Shutdown::Read);
    }

    /// Tells the peer why the connection ends, if it still listens.
    pub(super) fn disconnect(&self, reason: &str) {
        let _ = self.send(&Message::Disconnect { reason: reason.into() }, None);
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

impl AsFd for Control {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
