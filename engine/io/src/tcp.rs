//! TCP sockets, as far as both back ends treat them alike.

use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};

use crate::{Path, Steering, StreamEvent, sys, udp};

/// The kernel lowers the backlog to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// One shard's TCP listener of a group. Clones share it.
#[derive(Clone, Debug)]
pub struct Acceptor {
    pub(crate) socket: Arc<Socket>,
    local: SocketAddr,
}

impl Acceptor {
    /// The bound address.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// Takes over a listener that another process has bound.
    ///
    /// # Errors
    /// If it is no IP socket.
    pub fn inherit(fd: OwnedFd) -> io::Result<Self> {
        let socket = Socket::from(fd);
        Ok(Self { local: udp::local_addr(&socket)?, socket: Arc::new(socket) })
    }

    /// Sets how the kernel spreads connections over this listener's group.
    ///
    /// # Errors
    /// When the kernel refuses the program.
    pub fn steer(&self, steering: Steering) -> io::Result<()> {
        steering.attach(&self.socket)
    }
}

impl AsFd for Acceptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Listens on `address` with one socket for each shard. With port 0 they share one free port.
///
/// # Errors
/// `AddrInUse` when anything else listens there, even another such group.
pub fn listen_group(mut address: SocketAddr, shards: usize) -> io::Result<Vec<Acceptor>> {
    let mut listen = |is_first: bool| {
        let socket = open(address)?;
        socket.set_reuse_address(true)?;
        // The first socket binds without SO_REUSEPORT, so it cannot join somebody else's group.
        socket.set_reuse_port(!is_first)?;
        socket.bind(&address.into())?;
        socket.set_reuse_port(shards > 1)?;
        socket.listen(BACKLOG)?;
        address = udp::local_addr(&socket)?;
        Ok(Acceptor { socket: Arc::new(socket), local: address })
    };
    (0..shards).map(|shard| listen(shard == 0)).collect()
}

/// Accepted sockets inherit `TCP_NODELAY` from their listener.
pub(crate) fn open(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_nodelay(true)?;
    Ok(socket)
}

/// IPv6 gives `EADDRNOTAVAIL` both when no local port is free and when this host has no address to reach
/// `peer` from. The second becomes `ENETUNREACH`, as on IPv4. Connecting a UDP socket tells them apart.
pub(crate) fn connect_error(errno: i32, peer: SocketAddr) -> i32 {
    let lacks_source = || {
        let probe = Socket::new(Domain::IPV6, Type::DGRAM, None);
        let outcome = probe.and_then(|probe| probe.connect(&peer.into()));
        outcome.is_err_and(|error| error.raw_os_error() == Some(libc::EADDRNOTAVAIL))
    };
    if errno == libc::EADDRNOTAVAIL && peer.is_ipv6() && lacks_source() {
        libc::ENETUNREACH
    } else {
        errno
    }
}

/// Connecting a Unix socket succeeds or fails at once, so there is nothing to wait for.
pub(crate) fn connect_unix(path: &std::path::Path) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.connect(&SockAddr::unix(path)?).map(|()| socket)
}

pub(crate) fn accepted(socket: &Socket) -> StreamEvent<'static> {
    let path = || {
        let peer = udp::canonical(socket.peer_addr().ok()?.as_socket()?);
        Some(Path { peer, local: udp::local_addr(socket).ok()?.ip().to_canonical() })
    };
    StreamEvent::Accepted(path().unwrap_or(Path::DEVICE))
}

// The next two ignore errors. They fail only on a connection that is gone, which reads and writes report.

pub(crate) fn send_fin(socket: &Socket) {
    let _ = socket.shutdown(Shutdown::Write);
}

pub(crate) fn reset_on_close(socket: &Socket) {
    let _ = socket.set_linger(Some(Duration::ZERO));
}

/// A connection that has been reset has nothing left to send.
pub(crate) fn unsent(socket: Option<&Socket>) -> StreamEvent<'static> {
    let connected = socket.filter(|socket| socket.peer_addr().is_ok());
    StreamEvent::Unsent(connected.map_or(0, sys::unsent_bytes))
}
