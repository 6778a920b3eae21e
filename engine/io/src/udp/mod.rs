//! Binding and configuring datagram sockets: UDP, or raw ones for another IP protocol.

mod offload;
mod peer_cache;
mod send_queue;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use libc::c_int;
use socket2::{Domain, Socket, Type};

use crate::{Steering, Transmit, sys};
use offload::Offload;
use send_queue::SendQueue;

const DEFAULT_BUFFER: usize = 4 << 20;
const ON: &c_int = &1;

/// Settings of the sockets of one group.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UdpOptions {
    /// Bytes to ask for. Without `CAP_NET_ADMIN` the kernel grants at most `net.core.rmem_max`.
    pub receive_buffer: usize,
    /// Bytes to ask for. Without `CAP_NET_ADMIN` the kernel grants at most `net.core.wmem_max`.
    pub send_buffer: usize,
    /// Whether a socket bound to `[::]` leaves IPv4 alone.
    pub v6_only: bool,
    /// Whether to send a train of datagrams as one, with segmentation offload.
    pub gso: bool,
    /// Whether it may be bound to an address that the host does not have yet.
    pub free_bind: bool,
}

impl Default for UdpOptions {
    fn default() -> Self {
        Self {
            receive_buffer: DEFAULT_BUFFER,
            send_buffer: DEFAULT_BUFFER,
            v6_only: false,
            gso: true,
            free_bind: false,
        }
    }
}

/// One shard's socket of a group. Clones share it, and it closes with the last one.
#[derive(Clone, Debug)]
pub struct UdpSocket {
    socket: Arc<Socket>,
    local: SocketAddr,
    /// These two follow from `local`, and are kept because each datagram needs them.
    pub(crate) local_ip: IpAddr,
    pub(crate) is_wildcard: bool,
    receive_buffer: usize,
    send_buffer: usize,
    pub(crate) offload: Offload,
    send_queue: Box<SendQueue>,
    /// A raw IPv4 socket receives the IP header too: raw(7).
    has_ip_header: bool,
}

impl UdpSocket {
    fn new(socket: Socket, options: &UdpOptions) -> io::Result<Self> {
        let (mut local, is_raw) = (local_addr(&socket)?, socket.r#type()? == Type::RAW);
        if is_raw {
            // For a raw socket the kernel reports the IP protocol number as the port.
            local.set_port(0);
        }
        Ok(Self {
            local,
            local_ip: local.ip(),
            is_wildcard: local.ip().is_unspecified(),
            has_ip_header: is_raw && local.is_ipv4(),
            // The kernel doubles what it grants, for its own bookkeeping: socket(7).
            receive_buffer: socket.recv_buffer_size()? / 2,
            send_buffer: socket.send_buffer_size()? / 2,
            // A kernel without the option would ignore it, and send a train as one datagram.
            offload: Offload::new(
                options.gso
                    && !is_raw
                    && sys::option::<u32, 1>(&socket, libc::SOL_UDP, libc::UDP_SEGMENT).is_ok(),
            ),
            send_queue: Box::default(),
            socket: Arc::new(socket),
        })
    }

    /// Takes over a socket that another process has bound, and gives it these buffers.
    ///
    /// # Errors
    /// If it is no IP socket.
    pub fn inherit(fd: OwnedFd, options: &UdpOptions) -> io::Result<Self> {
        let socket = Socket::from(fd);
        set_buffers(&socket, options)?;
        Self::new(socket, options)
    }

    /// What was received, without any header before it.
    #[inline]
    pub(crate) fn payload<'a>(&self, received: &'a [u8]) -> &'a [u8] {
        if self.has_ip_header
            && let Some(first) = received.first()
        {
            return received.get(usize::from(first & 0xF) * 4..).unwrap_or_default();
        }
        received
    }

    /// The bound address.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// What the kernel granted of [`UdpOptions::receive_buffer`].
    pub fn receive_buffer(&self) -> usize {
        self.receive_buffer
    }

    /// What the kernel granted of [`UdpOptions::send_buffer`].
    pub fn send_buffer(&self) -> usize {
        self.send_buffer
    }

    /// Has [`admits_at_once`](Self::admits_at_once) count for the turn that began at `now`.
    pub(crate) fn begin_turn(&mut self, now: Duration) {
        self.send_queue.begin_turn(now);
    }

    /// Admits a single datagram, unless that takes the checks of [`admits`](Self::admits).
    #[inline]
    pub(crate) fn admits_at_once(&mut self, len: usize) -> bool {
        self.send_queue.admits_at_once(2 * self.send_buffer, len)
    }

    /// Whether the train may take room in the send buffer. `now` is when the turn began.
    pub(crate) fn admits(&mut self, train: &Transmit<'_>, now: Duration) -> bool {
        let is_admitted = self.send_queue.admits(&*self.socket, 2 * self.send_buffer, train, now);
        if is_admitted && train.bytes.len() > train.segment {
            self.offload.note_train(train, now);
        }
        is_admitted
    }

    pub(crate) fn is_half_full(&self) -> bool {
        sys::option(&self.as_fd(), libc::SOL_SOCKET, libc::SO_MEMINFO)
            .is_ok_and(|[used, limit]: [u32; 2]| used > limit / 2)
    }

    /// Datagrams that the kernel has dropped at this socket.
    pub fn kernel_drops(&self) -> u64 {
        const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
        sys::option::<u32, { DROPS + 1 }>(&self.as_fd(), libc::SOL_SOCKET, libc::SO_MEMINFO)
            .map_or(0, |info| info[DROPS].into())
    }
}

impl AsFd for UdpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Binds one socket for each shard to `address`, in shard order. With port 0 they share one free port.
///
/// Keep all of them open: when one closes, the kernel renumbers the rest.
///
/// # Errors
/// `AddrInUse` when anything else is bound there, even another such group.
pub fn bind_group(
    address: SocketAddr,
    steering: Steering,
    options: &UdpOptions,
) -> io::Result<Vec<UdpSocket>> {
    let address = canonical(address);
    // The first socket binds without SO_REUSEPORT, so it cannot join somebody else's group.
    let first = open(address, options)?;
    first.bind(&address.into())?;
    let address = local_addr(&first)?;
    let mut sockets = vec![first];
    if steering.shards() > 1 {
        sockets[0].set_reuse_port(true)?;
        for _ in 1..steering.shards() {
            let socket = open(address, options)?;
            socket.set_reuse_port(true)?;
            socket.bind(&address.into())?;
            sockets.push(socket);
        }
    }
    steering.attach(&sockets[0])?;
    sockets.into_iter().map(|socket| UdpSocket::new(socket, options)).collect()
}

/// Binds one raw socket for each shard to `address`, for this IP protocol. Each peer's packets go to
/// one of them, and paths have port 0.
///
/// # Errors
/// `PermissionDenied` without `CAP_NET_RAW`.
pub fn bind_raw_group(
    address: IpAddr,
    protocol: u8,
    shards: usize,
    options: &UdpOptions,
) -> io::Result<Vec<UdpSocket>> {
    let address = SocketAddr::new(address.to_canonical(), 0);
    let bind = |shard| {
        let protocol = Some(c_int::from(protocol).into());
        let socket = Socket::new(Domain::for_address(address), Type::RAW.nonblocking(), protocol)?;
        Steering::by_address(shards).filter(&socket, shard)?;
        configure(&socket, address, options)?;
        socket.bind(&address.into())?;
        UdpSocket::new(socket, options)
    };
    (0..shards).map(bind).collect()
}

fn open(address: SocketAddr, options: &UdpOptions) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(options.v6_only)?;
    }
    configure(&socket, address, options)?;
    // A kernel without GRO delivers datagrams one by one, which is only slower.
    let _ = sys::set_option(&socket, libc::SOL_UDP, libc::UDP_GRO, ON);
    Ok(socket)
}

fn configure(socket: &Socket, address: SocketAddr, options: &UdpOptions) -> io::Result<()> {
    if options.free_bind && !address.ip().is_unspecified() {
        match address {
            SocketAddr::V4(_) => socket.set_freebind_v4(true)?,
            SocketAddr::V6(_) => socket.set_freebind_v6(true)?,
        }
    }
    if address.ip().is_unspecified() {
        match address {
            SocketAddr::V4(_) => sys::set_option(socket, libc::SOL_IP, libc::IP_PKTINFO, ON)?,
            // The IPv6 option covers IPv4 as well, with mapped addresses.
            SocketAddr::V6(_) => {
                sys::set_option(socket, libc::SOL_IPV6, libc::IPV6_RECVPKTINFO, ON)?
            }
        }
    }
    set_buffers(socket, options)
}

fn set_buffers(socket: &Socket, options: &UdpOptions) -> io::Result<()> {
    set_buffer(socket, libc::SO_RCVBUFFORCE, libc::SO_RCVBUF, options.receive_buffer)?;
    set_buffer(socket, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, options.send_buffer)
}

fn set_buffer(socket: &Socket, privileged: c_int, capped: c_int, bytes: usize) -> io::Result<()> {
    let bytes = c_int::try_from(bytes).unwrap_or(c_int::MAX);
    sys::set_option(socket, libc::SOL_SOCKET, privileged, &bytes)
        .or_else(|_| sys::set_option(socket, libc::SOL_SOCKET, capped, &bytes))
}

pub(crate) fn local_addr(socket: &Socket) -> io::Result<SocketAddr> {
    socket.local_addr()?.as_socket().ok_or_else(|| io::Error::other("not an IP socket"))
}

/// Unmaps an IPv4 address. An IPv6 one keeps its scope.
pub(crate) fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}
