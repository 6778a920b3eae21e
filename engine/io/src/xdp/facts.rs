//! What the queues and the program depend on in a device. When any of it changes, they are made again.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

use super::socket::MAX_MTU;
use crate::frame::link::Mac;
use crate::{Host, sys};

const ETHTOOL_GCHANNELS: u32 = 0x3C;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Facts {
    pub(super) index: u32,
    pub(super) mtu: usize,
    pub(super) mac: Mac,
    pub(super) receive_queues: u32,
    pub(super) transmit_queues: u32,
}

/// It keeps its sockets, so that a process without free descriptors can still ask.
#[derive(Debug)]
pub(super) struct Inspector {
    host: Host,
    ethtool: Socket,
}

impl Inspector {
    pub(super) fn open() -> io::Result<Self> {
        Ok(Self { host: Host::open()?, ethtool: Socket::new(Domain::IPV4, Type::DGRAM, None)? })
    }

    /// Fails with the remedy if AF_XDP cannot be used on the device as it is now.
    pub(super) fn facts(&mut self, name: &str) -> io::Result<Facts> {
        let missing =
            || io::Error::new(ErrorKind::NotFound, "there is no such device; `ip link` lists them");
        let device = self.host.device(name)?.ok_or_else(missing)?;
        let (index, mtu) = (device.index, device.mtu as usize);
        let obstacle = match Mac::try_from(device.hardware_address) {
            // A bond runs the program on its members, and the kernel drops a frame that is redirected
            // to a socket of another device than the one that received it.
            _ if device.kind == "bond" => {
                format!("a bond has no queues; name a member from `ip link show master {name}`")
            }
            _ if mtu > MAX_MTU => {
                format!("its MTU is above {MAX_MTU}; run: ip link set {name} mtu 1500")
            }
            _ if !device.is_up => format!("it is down; run: ip link set {name} up"),
            Err(_) => "it is no Ethernet device; use UDP sockets".into(),
            Ok(mac) => {
                let [receive_queues, transmit_queues] = self.count_queues(name);
                return Ok(Facts { index, mtu, mac, receive_queues, transmit_queues });
            }
        };
        Err(io::Error::other(obstacle))
    }

    /// The receive and transmit queues, as `ethtool -l` shows them. A driver that does not say has one.
    fn count_queues(&self, name: &str) -> [u32; 2] {
        // `struct ethtool_channels`: the command, four maxima, then the counts.
        let mut channels = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
        let mut request = sys::device_request(name);
        request.ifr_ifru.ifru_data = channels.as_mut_ptr().cast();
        // SAFETY: the request, and the structure that it points to, outlive the call.
        unsafe { libc::ioctl(self.ethtool.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
        let [.., receive, transmit, _other, combined] = channels;
        [receive, transmit].map(|count| (count + combined).max(1))
    }
}
