//! A multi-queue TUN device with checksum and segmentation offload.
//!
//! One read or write moves up to 64 KB of a TCP stream, so plain system calls are enough, and the
//! back ends only report that a queue is readable.

pub mod coalesce;

pub(crate) mod diverted;
mod queue;

use std::ffi::CStr;
use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use crate::netlink::{Destination, Netlink};
use crate::sys;
pub(crate) use queue::TunQueue;

/// Packets that the kernel holds for each queue. Its default of 500 is a millisecond of a burst.
const QUEUE_LEN: u32 = 8192;

/// One queue of a TUN device. A device that the gateway created goes when its last queue closes.
#[derive(Clone, Debug)]
pub struct TunDevice {
    file: Arc<File>,
    /// Its packets are taken from another device, and not routed to it.
    is_diverted: bool,
}

impl TunDevice {
    /// Takes over a queue that another process has opened.
    pub fn inherit(fd: OwnedFd) -> Self {
        Self { file: Arc::new(fd.into()), is_diverted: false }
    }

    /// The present name of the device of which `queue` is a queue, unless it has been deleted.
    pub fn name_of(queue: BorrowedFd<'_>) -> Option<String> {
        let mut request = sys::device_request("");
        // SAFETY: TUNGETIFF writes one ifreq, which outlives the call.
        sys::check(unsafe { libc::ioctl(queue.as_raw_fd(), libc::TUNGETIFF, &raw mut request) })
            .ok()?;
        let name = request.ifr_name.map(|character| character.to_ne_bytes()[0]);
        Some(CStr::from_bytes_until_nul(&name).ok()?.to_string_lossy().into())
    }
}

impl AsFd for TunDevice {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

/// Opens one queue for each shard of the device `name`, which is created if it is missing. Brings
/// it up, and routes `address` to it unless a route leads there already.
///
/// # Errors
/// The error's text names the remedy.
pub fn open_tun(
    name: &str,
    address: IpAddr,
    mtu: u16,
    shards: usize,
) -> io::Result<Vec<TunDevice>> {
    let mut netlink = Netlink::open()?;
    let existing = netlink.link(name)?;
    if existing.is_some_and(|link| link.has_carrier) {
        let text = "another program has the device open; choose another `device`";
        return Err(io::Error::new(ErrorKind::ResourceBusy, text));
    }
    let queues =
        (0..shards).map(|_| attach(name)).collect::<io::Result<Vec<_>>>().map_err(explain)?;
    let link = netlink.link(name)?.ok_or(ErrorKind::NotFound)?;
    // A device that was prepared for us needs no privileges.
    if existing.is_none() || !link.is_up || link.mtu < mtu.into() {
        netlink.bring_up(link.index, mtu.into(), QUEUE_LEN).map_err(explain)?;
    }
    route(&mut netlink, address, link.index)?;
    Ok(queues)
}

/// Creates a device for diverted packets, which has no address and no route. Returns its index and one
/// queue for each shard.
pub(crate) fn open_diverted(name: &str, shards: usize) -> io::Result<(u32, Vec<TunDevice>)> {
    /// Diverted packets are held to no MTU. This one is too small for IPv6, so the kernel sends no
    /// packets of its own on the device.
    const MTU: u32 = 1000;
    let mut netlink = Netlink::open()?;
    if netlink.link(name)?.is_some() {
        let text = format!("{name} exists, so another gateway has these devices; stop it first");
        return Err(io::Error::new(ErrorKind::ResourceBusy, text));
    }
    let open = |_| Ok(TunDevice { is_diverted: true, ..attach(name)? });
    let queues =
        (0..shards).map(open).collect::<io::Result<_>>().map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => {
                io::Error::other(format!("{error}; grant CAP_NET_ADMIN"))
            }
            _ => explain(error),
        })?;
    let index = netlink.link(name)?.ok_or(ErrorKind::NotFound)?.index;
    netlink.bring_up(index, MTU, QUEUE_LEN)?;
    Ok((index, queues))
}

/// Routes `address` to a device unless a route leads there already, and says whether it had to.
pub(crate) fn route(netlink: &mut Netlink, address: IpAddr, device: u32) -> io::Result<bool> {
    match netlink.destination(address)? {
        Destination::Device(index) if index == device => Ok(false),
        Destination::ThisHost => {
            let text = format!(
                "{address} belongs to this host, so the kernel would answer for it; use a free address"
            );
            Err(io::Error::new(ErrorKind::AddrInUse, text))
        }
        _ => netlink.add_route(address, device).map(|()| true).map_err(explain),
    }
}

fn attach(name: &str) -> io::Result<TunDevice> {
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")?;
    let (fd, mut request) = (file.as_raw_fd(), sys::device_request(name));
    request.ifr_ifru.ifru_flags =
        (libc::IFF_TUN | libc::IFF_NO_PI | libc::IFF_MULTI_QUEUE | libc::IFF_VNET_HDR)
            as libc::c_short;
    // SAFETY: TUNSETIFF reads and writes one ifreq, which outlives the call.
    sys::check(unsafe { libc::ioctl(fd, libc::TUNSETIFF, &raw mut request) })?;
    let offloads = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
    // SAFETY: TUNSETOFFLOAD takes its argument by value.
    sys::check(unsafe { libc::ioctl(fd, libc::TUNSETOFFLOAD, libc::c_ulong::from(offloads)) })?;
    Ok(TunDevice::inherit(file.into()))
}

fn explain(error: io::Error) -> io::Error {
    let remedy = match error.kind() {
        ErrorKind::PermissionDenied => {
            "grant CAP_NET_ADMIN, or prepare the device and its route: ip tuntap add NAME mode tun multi_queue user USER"
        }
        ErrorKind::NotFound => "load the tun module, and in a container pass /dev/net/tun",
        ErrorKind::InvalidInput => {
            "a device of this name exists and is no multi-queue TUN device; choose another `device`"
        }
        ErrorKind::AlreadyExists => {
            "a host route to this address leads elsewhere; remove it or use another address"
        }
        _ => return error,
    };
    io::Error::new(error.kind(), format!("{error}; {remedy}"))
}
