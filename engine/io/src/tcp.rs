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
/// The socket option, from Linux 5.15 on, that says which buffers the kernel may not tune.
const SO_BUF_LOCK: libc::c_int = 72;
const SOCK_RCVBUF_LOCK: libc::c_int = 2;
/// The largest receive buffer that any process can ask for under the default `net.core.rmem_max`.
const RESTORED_BUFFER: usize = 2 * 212_992;
/// Within this round trip, a [`RESTORED_BUFFER`] carries more than 1 Gbit/s.
const LAN_ROUND_TRIP_MICROS: u32 = 2000;
/// The position of `tcpi_min_rtt` among the 32-bit words of `struct tcp_info`.
const MIN_RTT_WORD: usize = 37;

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

/// Limits the bytes that wait for the window. Those in flight do not count, so no path gets slower.
pub(crate) fn limit_unsent(socket: &Socket, bytes: u32) {
    // A Unix socket has no such option, and its buffer is small.
    let _ = sys::set_option(socket, libc::SOL_TCP, libc::TCP_NOTSENT_LOWAT, &bytes);
}

/// Stops the kernel from enlarging the receive buffer beyond `bytes`, and shrinks one that is larger.
///
/// The window clamp cannot do this: it bounds each offer, and the buffer still fills up.
pub(crate) fn limit_unread(socket: &Socket, bytes: Option<u32>) {
    // It fails on a kernel that could not take a limit back, and such a kernel gets none.
    let _ = resize_receive_buffer(socket, bytes.map_or(usize::MAX, |bytes| bytes as usize));
}

fn resize_receive_buffer(socket: &Socket, limit: usize) -> io::Result<()> {
    let lock = |locks: libc::c_int| sys::set_option(socket, libc::SOL_SOCKET, SO_BUF_LOCK, &locks);
    let info = sys::option::<u32, { MIN_RTT_WORD + 1 }>(socket, libc::SOL_TCP, libc::TCP_INFO)?;
    let size = socket.recv_buffer_size()?;
    lock(SOCK_RCVBUF_LOCK)?;
    // The kernel doubles what it is asked for: socket(7).
    if size >= limit {
        // The kernel enlarges a buffer only when reads set a new record for one round trip. So a buffer
        // that a distant sender needs could not be had back, and it keeps its size.
        let shrinks = size > limit + limit / 4 && info[MIN_RTT_WORD] <= LAN_ROUND_TRIP_MICROS;
        return if shrinks { socket.set_recv_buffer_size(limit / 2) } else { Ok(()) };
    }
    let restored = limit.min(RESTORED_BUFFER);
    if size < restored {
        socket.set_recv_buffer_size(restored / 2)?;
        sys::set_option(socket, libc::SOL_TCP, libc::TCP_WINDOW_CLAMP, &(restored as u32))?;
    }
    if limit > RESTORED_BUFFER { lock(0) } else { Ok(()) }
}

/// A connection that has been reset has nothing left to send.
pub(crate) fn unsent(socket: Option<&Socket>) -> StreamEvent<'static> {
    let connected = socket.filter(|socket| socket.peer_addr().is_ok());
    StreamEvent::Unsent(connected.map_or(0, sys::unsent_bytes))
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    use super::*;

    /// What the kernel takes from a sender whose receiver does not read. It is then read.
    fn capacity(mut sender: &Socket, mut receiver: &Socket) -> usize {
        let (mut total, mut refusals) = (0, 0);
        while refusals < 5 {
            match sender.write(&[0; 4096]) {
                Ok(len) => (total, refusals) = (total + len, 0),
                Err(_) => {
                    refusals += 1;
                    std::thread::sleep(Duration::from_millis(20));
                }
            }
        }
        receiver.read_exact(&mut vec![0; total]).unwrap();
        total
    }

    #[test]
    #[ignore = "needs Linux 5.15"]
    fn the_limits_bound_what_both_kernels_hold_and_can_be_lifted() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let sender = Socket::from(TcpStream::connect(listener.local_addr().unwrap()).unwrap());
        let receiver = Socket::from(listener.accept().unwrap().0);
        sender.set_nonblocking(true).unwrap();
        receiver.set_recv_buffer_size(RESTORED_BUFFER / 2).unwrap();
        limit_unsent(&sender, 64 << 10);
        limit_unread(&receiver, Some(128 << 10));
        assert_eq!(receiver.recv_buffer_size().unwrap(), 128 << 10);
        for _ in 0..3 {
            assert!(capacity(&sender, &receiver) <= 256 << 10);
        }
        limit_unread(&receiver, None);
        assert_eq!(receiver.recv_buffer_size().unwrap(), RESTORED_BUFFER);
        assert_eq!(sys::option::<u32, 1>(&receiver, libc::SOL_SOCKET, SO_BUF_LOCK).unwrap(), [0]);
    }
}
