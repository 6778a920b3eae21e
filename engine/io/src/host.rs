//! The host's devices and addresses, and the news that they have changed: rtnetlink(7).
//!
//! Notifications are never parsed. Each only prompts the caller to ask for the present state, so
//! nothing goes wrong when the kernel drops some.

use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;

use crate::netlink::{self, Link, Netlink};
use crate::sys;

/// A network device, as it is at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Device {
    /// The interface index. A device that is replaced under the same name gets another.
    pub index: u32,
    /// The interface name.
    pub name: String,
    /// The largest IP packet.
    pub mtu: u32,
    /// The link-layer address, which is empty for a device without one.
    pub hardware_address: Vec<u8>,
    /// The kind of a virtual device, such as `bond` or `veth`. It is empty for hardware.
    pub kind: String,
    /// Whether the device is administratively up.
    pub is_up: bool,
    /// Whether it has a link.
    pub has_carrier: bool,
}

impl Device {
    fn parse(body: &[u8]) -> Option<Self> {
        let Link { index, mtu, is_up, has_carrier } = Link::parse(body)?;
        let find = |kind| netlink::attribute(body.get(netlink::LINK_HEADER_LEN..)?, kind);
        let text = |bytes| String::from_utf8_lossy(bytes).trim_end_matches('\0').to_owned();
        let kind = find(libc::IFLA_LINKINFO)
            .and_then(|nested| netlink::attribute(nested, libc::IFLA_INFO_KIND));
        Some(Self {
            index,
            name: text(find(libc::IFLA_IFNAME)?),
            mtu,
            hardware_address: find(libc::IFLA_ADDRESS).unwrap_or_default().into(),
            kind: text(kind.unwrap_or_default()),
            is_up,
            has_carrier,
        })
    }

    /// Why the device passes no packets, as a sentence.
    pub fn fault(&self) -> Option<String> {
        match (self.is_up, self.has_carrier) {
            (false, _) => Some(format!("the device {} is down", self.name)),
            (true, false) => Some(format!("the device {} has no link", self.name)),
            (true, true) => None,
        }
    }
}

/// Asks the kernel about this host's network. Every method fails if the kernel does not answer.
#[derive(Debug)]
pub struct Host(pub(crate) Netlink);

#[allow(clippy::missing_errors_doc, reason = "the type's comment covers them all")]
impl Host {
    /// Takes one descriptor, so that later questions need none.
    pub fn open() -> io::Result<Self> {
        Netlink::open().map(Self)
    }

    /// The device of this name, if there is one.
    pub fn device(&mut self, name: &str) -> io::Result<Option<Device>> {
        Ok(self.0.describe_link(0, Some(name))?.and_then(|body| Device::parse(&body)))
    }

    /// The device with this index, if there is one.
    pub fn device_at(&mut self, index: u32) -> io::Result<Option<Device>> {
        Ok(self.0.describe_link(index, None)?.and_then(|body| Device::parse(&body)))
    }

    /// The device on which `address` is this host's own, if there is one. The port is ignored.
    pub fn device_with(&mut self, address: SocketAddr) -> io::Result<Option<Device>> {
        let scope = match address {
            SocketAddr::V4(_) => 0,
            SocketAddr::V6(address) => address.scope_id(),
        };
        let owner = self.0.owner(address.ip().to_canonical(), scope)?;
        owner.map_or(Ok(None), |index| self.device_at(index))
    }

    /// Routes `address` to a device unless a route leads there already, and says whether it had to.
    pub fn route_to(&mut self, address: IpAddr, device: &Device) -> io::Result<bool> {
        crate::tun::route(&mut self.0, address, device.index)
    }
}

/// Wakes a thread when a device or an address changes. Clones share one subscription.
#[derive(Clone, Debug)]
pub struct HostChanges(Arc<Socket>);

impl HostChanges {
    /// Subscribes to the changes from now on.
    ///
    /// # Errors
    /// When netlink sockets are forbidden.
    pub fn subscribe() -> io::Result<Self> {
        let socket = netlink::socket()?;
        // SAFETY: sockaddr_nl is integers, for which zero is valid.
        let mut address: libc::sockaddr_nl = unsafe { std::mem::zeroed() };
        address.nl_family = libc::AF_NETLINK as libc::sa_family_t;
        address.nl_groups =
            (libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR) as u32;
        let len = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the kernel reads `len` bytes, all within `address`.
        sys::check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), len) })?;
        Ok(Self(Arc::new(socket)))
    }

    /// Ends the present or the next [`wait`](Self::wait), as a change would.
    ///
    /// # Errors
    /// When the socket is broken.
    pub fn wake(&self) -> io::Result<()> {
        // The kernel's acknowledgement arrives among the notifications: netlink(7).
        let flags = libc::NLM_F_REQUEST | libc::NLM_F_ACK;
        self.0.send(&netlink::message(libc::NLMSG_NOOP as u16, flags, &[])).map(drop)
    }

    /// Waits up to `timeout`, or without end, and says whether something has changed since the last call.
    ///
    /// # Errors
    /// When the socket is broken.
    pub fn wait(&mut self, timeout: Option<Duration>) -> io::Result<bool> {
        /// Bounds one call, on a host that never stops changing.
        const MAX_NOTIFICATIONS: usize = 4096;
        self.0.set_nonblocking(false)?;
        self.0.set_read_timeout(timeout.map(|it| it.max(Duration::from_micros(1))))?;
        if !self.take_notification()? {
            return Ok(false);
        }
        self.0.set_nonblocking(true)?;
        for _ in 0..MAX_NOTIFICATIONS {
            if !self.take_notification()? {
                break;
            }
        }
        Ok(true)
    }

    fn take_notification(&mut self) -> io::Result<bool> {
        match (&*self.0).read(&mut [0]) {
            Ok(_) => Ok(true),
            // The queue has overflowed, which is news too.
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => Ok(true),
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }
}
