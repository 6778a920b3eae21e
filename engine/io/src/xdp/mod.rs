//! The AF_XDP carrier: UDP datagrams between a device's queues and the shards, past the kernel's stack.
//!
//! Every address keeps its UDP socket. That socket receives fragmented datagrams, and sends those that
//! have no known next hop or are too large for a frame. So routes, neighbours and fragments need no
//! second implementation here.

mod bpf;
pub mod frame;
mod program;
mod queue;
mod ring;
mod socket;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, PoisonError};

use socket2::{Domain, Socket, Type};

use crate::netlink::Netlink;
use crate::sys;
use program::Program;
pub(crate) use queue::Bypass;
use socket::{MAX_MTU, UMEM_LEN, XdpSocket};

const ETHTOOL_GCHANNELS: u32 = 0x3C;

#[derive(Debug)]
struct Shared {
    /// A back end takes the sockets out while it runs, since each ring can have only one user.
    sockets: Mutex<Option<Vec<XdpSocket>>>,
    queues: usize,
    zero_copy: bool,
    mtu: usize,
    _program: Arc<Program>,
}

/// The queues of a device that one shard serves. Clones share them. The XDP program is detached when
/// the device's last `XdpQueues` is dropped, or when the process ends in any way.
#[derive(Clone, Debug)]
pub struct XdpQueues(Arc<Shared>);

impl XdpQueues {
    /// The number of queues. With more shards than the device has queues, some shards have none.
    pub fn count(&self) -> usize {
        self.0.queues
    }

    /// Whether the driver works in our memory. Otherwise the kernel copies each frame.
    pub fn is_zero_copy(&self) -> bool {
        self.0.zero_copy
    }

    fn swap_sockets(&self, sockets: Option<Vec<XdpSocket>>) -> Option<Vec<XdpSocket>> {
        let mut kept = self.0.sockets.lock().unwrap_or_else(PoisonError::into_inner);
        std::mem::replace(&mut kept, sockets)
    }
}

/// Takes the UDP datagrams for `addresses` off every queue of `device`, and leaves all else to the
/// kernel. Queue `q` goes to shard `q % shards`.
///
/// # Errors
/// The error's text names the remedy. `ResourceBusy` may be temporary, if another user has just left.
pub fn open_xdp(
    device: &str,
    addresses: &[SocketAddr],
    shards: usize,
) -> io::Result<Vec<XdpQueues>> {
    let missing =
        || io::Error::new(ErrorKind::NotFound, "there is no such device; `ip link` lists them");
    let link = Netlink::open()?.link(device)?.ok_or_else(missing)?;
    if link.mtu as usize > MAX_MTU {
        return Err(io::Error::other(format!(
            "its MTU is above {MAX_MTU}; run: ip link set {device} mtu 1500"
        )));
    }
    if !link.is_up {
        return Err(io::Error::other(format!("it is down; run: ip link set {device} up")));
    }
    let queues = count_queues(device);
    let open = || {
        let mut sockets: Vec<Vec<XdpSocket>> = (0..shards).map(|_| Vec::new()).collect();
        let program = Program::attach(link.index, addresses, queues)?;
        for queue in 0..queues {
            let socket = XdpSocket::open(link.index, queue, link.mtu as usize)?;
            program.serve_queue(queue, socket.fd())?;
            sockets[queue as usize % shards].push(socket);
        }
        Ok((Arc::new(program), sockets))
    };
    let (program, sockets) = open().map_err(|error| explain(error, queues))?;
    let zero_copy = sockets.iter().flatten().all(XdpSocket::is_zero_copy);
    let share = |sockets: Vec<XdpSocket>| Shared {
        queues: sockets.len(),
        sockets: Mutex::new(Some(sockets)),
        zero_copy,
        mtu: link.mtu as usize,
        _program: program.clone(),
    };
    Ok(sockets.into_iter().map(|sockets| XdpQueues(Arc::new(share(sockets)))).collect())
}

/// The receive queues in use, as `ethtool -l` shows them. A driver that does not say has one.
fn count_queues(device: &str) -> u32 {
    // `struct ethtool_channels`: the command, four maxima, then the counts.
    let mut channels = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    let mut request = sys::device_request(device);
    request.ifr_ifru.ifru_data = channels.as_mut_ptr().cast();
    if let Ok(socket) = Socket::new(Domain::IPV4, Type::DGRAM, None) {
        // SAFETY: the request, and the structure that it points to, outlive the call.
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    }
    let [.., receive, _transmit, _other, combined] = channels;
    (receive + combined).max(1)
}

fn explain(error: io::Error, queues: u32) -> io::Error {
    let locked = (queues as usize * UMEM_LEN) >> 10;
    let (kind, remedy) = match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => (error.kind(), "grant CAP_NET_ADMIN, CAP_NET_RAW and CAP_BPF".to_owned()),
        Some(libc::ENOBUFS) => (error.kind(), format!("raise RLIMIT_MEMLOCK by {locked} KiB (ulimit -l), or grant CAP_IPC_LOCK")),
        Some(libc::EBUSY | libc::EEXIST) => {
            (ErrorKind::ResourceBusy, "another program uses XDP on the device; `ip link show` names it".to_owned())
        }
        Some(libc::EOPNOTSUPP) => (error.kind(), "the driver has no native XDP; use another device, or UDP sockets".to_owned()),
        Some(libc::EAFNOSUPPORT | libc::ENOSYS | libc::EINVAL) => {
            (error.kind(), "it takes Linux 5.9 or later with CONFIG_XDP_SOCKETS, and a driver that allows XDP at this MTU".to_owned())
        }
        _ => return error,
    };
    io::Error::new(kind, format!("{error}; {remedy}"))
}
