//! The addresses and control messages around a datagram: ip(7), ipv6(7), udp(7), cmsg(3).

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};
use std::os::fd::{AsFd, AsRawFd};

use libc::c_int;

use crate::sys::{self, field};
use crate::udp::canonical;
use crate::{IoCounters, Path, Transmit, UdpSocket};

/// Room for a `sockaddr_in6`, padded so that what follows is aligned.
pub(crate) const NAME_LEN: usize = 32;
/// Room for packet information and a segment size.
pub(crate) const CONTROL_LEN: usize = 64;
/// Room for the largest datagram, or train of coalesced ones.
pub(crate) const PAYLOAD_LEN: usize = 1 << 16;

const WORD: usize = size_of::<usize>();
/// `struct cmsghdr`: a length of one word, a level and a type.
const CONTROL_HEADER_LEN: usize = WORD + 8;

/// The addresses and segment size of a received train: datagrams that GRO has coalesced.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ReceiveInfo {
    pub(crate) path: Path,
    /// The length of each datagram but the last. Never 0.
    pub(crate) segment: usize,
}

/// The address in a `sockaddr_in`, if the name is one.
#[inline(always)]
pub(crate) fn ipv4_peer(name: &[u8]) -> Option<SocketAddrV4> {
    let is_ipv4 = c_int::from(u16::from_ne_bytes(field(name, 0)?)) == libc::AF_INET;
    let (address, port) = (field::<4>(name, 4)?, u16::from_be_bytes(field(name, 2)?));
    is_ipv4.then(|| SocketAddrV4::new(address.into(), port))
}

/// The address in a `sockaddr_in6`.
fn ipv6_peer(name: &[u8]) -> Option<SocketAddr> {
    let (port, scope) = (u16::from_be_bytes(field(name, 2)?), u32::from_ne_bytes(field(name, 24)?));
    Some(canonical(SocketAddrV6::new(field::<16>(name, 8)?.into(), port, 0, scope).into()))
}

impl ReceiveInfo {
    #[inline(always)]
    pub(crate) fn parse(socket: &UdpSocket, name: &[u8], mut control: &[u8]) -> Option<Self> {
        let peer = ipv4_peer(name).map(SocketAddr::V4).or_else(|| ipv6_peer(name))?;
        let mut info = Self { path: Path { peer, local: socket.local_ip }, segment: PAYLOAD_LEN };
        while let Some(len) = field(control, 0).map(usize::from_ne_bytes) {
            let value = control.get(CONTROL_HEADER_LEN..len)?;
            let level = c_int::from_ne_bytes(field(control, WORD)?);
            let kind = c_int::from_ne_bytes(field(control, WORD + 4)?);
            match (level, kind) {
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    info.segment = u32::from_ne_bytes(field(value, 0)?).max(1) as usize
                }
                (libc::SOL_IP, libc::IP_PKTINFO) => info.path.local = field::<4>(value, 8)?.into(),
                (libc::SOL_IPV6, libc::IPV6_PKTINFO) => {
                    info.path.local = Ipv6Addr::from(field::<16>(value, 0)?).to_canonical()
                }
                _ => {}
            }
            control = control.get(len.next_multiple_of(WORD)..).unwrap_or_default();
        }
        Some(info)
    }
}

/// The destination, control messages and payload pointer of one `sendmsg`.
#[derive(Debug)]
#[repr(C)]
pub(crate) struct Outgoing {
    payload: libc::iovec,
    name: [u8; NAME_LEN],
    control: [u8; CONTROL_LEN],
    name_len: u32,
    control_len: usize,
}

impl Outgoing {
    /// A send of nothing.
    pub(crate) const EMPTY: Self = Self {
        payload: libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 },
        name: [0; NAME_LEN],
        control: [0; CONTROL_LEN],
        name_len: 0,
        control_len: 0,
    };

    /// Makes this the send of `bytes`, in datagrams of `segment` bytes. They have to stay where they are
    /// until the send is over.
    #[inline(always)]
    pub(crate) fn set(&mut self, socket: &UdpSocket, path: &Path, segment: usize, bytes: &[u8]) {
        self.payload =
            libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        self.control_len = 0;
        self.set_name(&path.peer);
        if socket.is_wildcard && !path.local.is_unspecified() {
            // A dual-stack socket hands an IPv4 destination to the IPv4 code, which reads IP_PKTINFO.
            match path.local {
                IpAddr::V4(local) => {
                    let info = [[0; 4], local.octets(), Ipv4Addr::UNSPECIFIED.octets()];
                    self.push_control(libc::SOL_IP, libc::IP_PKTINFO, info.as_flattened());
                }
                IpAddr::V6(local) => {
                    let mut info = [0; 20];
                    info[..16].copy_from_slice(&local.octets());
                    self.push_control(libc::SOL_IPV6, libc::IPV6_PKTINFO, &info);
                }
            }
        }
        if bytes.len() > segment {
            let size = (segment as u16).to_ne_bytes();
            self.push_control(libc::SOL_UDP, libc::UDP_SEGMENT, &size);
        }
    }

    #[inline(always)]
    fn set_name(&mut self, peer: &SocketAddr) {
        self.name = [0; NAME_LEN];
        let (family, len) = match peer {
            SocketAddr::V4(peer) => {
                self.name[4..8].copy_from_slice(&peer.ip().octets());
                (libc::AF_INET, size_of::<libc::sockaddr_in>())
            }
            SocketAddr::V6(peer) => {
                self.name[8..24].copy_from_slice(&peer.ip().octets());
                self.name[24..28].copy_from_slice(&peer.scope_id().to_ne_bytes());
                (libc::AF_INET6, size_of::<libc::sockaddr_in6>())
            }
        };
        self.name[..2].copy_from_slice(&(family as u16).to_ne_bytes());
        self.name[2..4].copy_from_slice(&peer.port().to_be_bytes());
        self.name_len = len as u32;
    }

    fn push_control(&mut self, level: c_int, kind: c_int, value: &[u8]) {
        let (len, control) =
            (CONTROL_HEADER_LEN + value.len(), &mut self.control[self.control_len..]);
        control[..WORD].copy_from_slice(&len.to_ne_bytes());
        control[WORD..CONTROL_HEADER_LEN]
            .copy_from_slice([level.to_ne_bytes(), kind.to_ne_bytes()].as_flattened());
        control[CONTROL_HEADER_LEN..len].copy_from_slice(value);
        self.control_len += len.next_multiple_of(WORD);
    }

    /// Points a header at `self`, which must not move or change until the send is over.
    #[inline(always)]
    pub(crate) fn point(&self, header: &mut libc::msghdr) {
        (header.msg_name, header.msg_namelen) =
            (self.name.as_ptr().cast_mut().cast(), self.name_len);
        (header.msg_iov, header.msg_iovlen) = (std::ptr::from_ref(&self.payload).cast_mut(), 1);
        (header.msg_control, header.msg_controllen) =
            (self.control.as_ptr().cast_mut().cast(), self.control_len as _);
    }

    pub(crate) fn len(&self) -> usize {
        self.payload.iov_len
    }
}

pub(crate) fn empty_header() -> libc::msghdr {
    // SAFETY: msghdr is integers and pointers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}

/// Deals with a send of `len` bytes of `train` that failed with `errno`.
///
/// Some devices and paths refuse segmentation offload. A path is spared it only if the same datagrams
/// then go out one by one, since the fault may be another, such as a bad destination.
pub(crate) fn send_failed(
    socket: &mut UdpSocket,
    train: &Transmit<'_>,
    len: usize,
    errno: i32,
    counters: &mut IoCounters,
) {
    if len > train.segment {
        socket.offload.note_failure();
    }
    if len <= train.segment || !matches!(errno, libc::EIO | libc::EINVAL | libc::EMSGSIZE) {
        counters.send_errors += len.div_ceil(train.segment) as u64;
        return;
    }
    for bytes in train.bytes.chunks(train.segment) {
        let mut outgoing = Outgoing::EMPTY;
        outgoing.set(socket, &train.path, train.segment, bytes);
        match send_one(socket, &outgoing) {
            Err(_) => counters.send_errors += 1,
            Ok(()) if socket.offload.takes(train) => {
                counters.gso_fallbacks += 1;
                if socket.offload.note_refusal(train) {
                    let (peer, error) = (train.path.peer.ip(), io::Error::from_raw_os_error(errno));
                    tracing::warn!(%peer, %error, "segmentation offload is off for this path; further such paths are only counted");
                }
            }
            Ok(()) => {}
        }
    }
}

fn send_one(socket: &UdpSocket, outgoing: &Outgoing) -> io::Result<()> {
    let (fd, mut header) = (socket.as_fd().as_raw_fd(), empty_header());
    outgoing.point(&mut header);
    // SAFETY: the header points into `outgoing` and its payload, which outlive the call.
    let sent = unsafe { libc::sendmsg(fd, &raw const header, libc::MSG_DONTWAIT) };
    sys::check(sent as c_int).map(drop)
}
