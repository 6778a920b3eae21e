//! Puts the gateway between a LAN and the host that routes for it.
//!
//! ```text
//!                 ┌─ TUN, LAN side ─ gateway ─ TUN, link side ─┐
//! hosts ─ LAN device ─────────── everything else ─────────────┴─ firewall, NAT, routing ─ link device
//! ```
//!
//! Programs on the LAN device divert to a TUN device each SYN that is routed between the two devices,
//! and the packets of the connections that the gateway has [claimed](Claims). What the gateway sends
//! towards the link enters the host as if it had come from the LAN. So the host sees one ordinary
//! connection between the real addresses, and needs no route, rule or sysctl for it.
//!
//! The programs, the table and the TUN devices are held only by descriptors. They go with the process,
//! however it ends, and the host then routes as before.

mod claims;
mod programs;
mod watchdog;

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};

use socket2::{Domain, Socket, Type};

use crate::bpf::Program;
use crate::{Device, TunDevice, sys, tun};
pub use claims::{Claim, Claims};
use programs::{ETHERNET_LEN, Layout};

const PROGRAM_CLASSIFIER: u32 = 3;
const TCX_INGRESS: u32 = 46;
const TCX_EGRESS: u32 = 47;
const ARPHRD_RAWIP: u16 = 519;

/// One of the two halves of a split connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// Towards the hosts.
    Lan,
    /// Towards the long link.
    Link,
}

/// The IP protocols that are diverted from the link besides TCP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Protocols {
    /// 106, which is SCPS-TP with a TCP header.
    pub scps: bool,
    /// 105, which is SCPS-TP with a compressed header.
    pub compressed: bool,
}

/// The programs between one LAN device and one link device. Dropping it ends the diversion.
#[derive(Debug)]
pub struct Interception {
    /// What the programs were assembled for, and their attachments.
    attached: Option<(Layout, Vec<OwnedFd>)>,
    claims: Claims,
    tuns: [u32; 2],
}

impl Interception {
    /// Creates the TUN devices with these names for the LAN's side and the link's, and returns their
    /// queues, one for each shard. Nothing is diverted before [`attach`](Self::attach).
    ///
    /// # Errors
    /// The error's text names the remedy.
    pub fn open(names: [&str; 2], shards: usize) -> io::Result<(Self, [Vec<TunDevice>; 2])> {
        let (lan_tun, lan_queues) = tun::open_diverted(names[0], shards)?;
        let (link_tun, link_queues) = tun::open_diverted(names[1], shards)?;
        let claims = Claims::new().map_err(explain)?;
        // A kernel that cannot do this should say so now, even if the LAN device comes only later.
        load(&programs::nothing())?.attach(lan_tun, TCX_INGRESS, 0).map_err(explain)?;
        Ok((Self { attached: None, claims, tuns: [lan_tun, link_tun] }, [lan_queues, link_queues]))
    }

    /// Makes the TUN device of one side again, after it has been deleted.
    ///
    /// # Errors
    /// As for [`open`](Self::open).
    pub fn reopen(&mut self, side: Side, name: &str, shards: usize) -> io::Result<Vec<TunDevice>> {
        self.detach();
        let (index, queues) = tun::open_diverted(name, shards)?;
        self.tuns[side as usize] = index;
        Ok(queues)
    }

    /// The table of diverted connections.
    pub fn claims(&self) -> &Claims {
        &self.claims
    }

    /// Call this about once a second while the shards work. If the calls cease, new connections go
    /// through without the gateway. Returns whether they had ceased.
    ///
    /// # Errors
    /// When the kernel refuses the update.
    pub fn reset_watchdog(&self) -> io::Result<bool> {
        self.claims.watchdog().reset()
    }

    /// Diverts traffic between these devices. Call it again whenever one may have been replaced.
    /// Without a link, only the connections that have been claimed are diverted.
    ///
    /// # Errors
    /// The error's text names the remedy. Nothing is diverted afterwards.
    pub fn attach(
        &mut self,
        lan: &Device,
        link: Option<&Device>,
        protocols: Protocols,
    ) -> io::Result<()> {
        let former = self.attached.take();
        let layout = Layout {
            lan: lan.index,
            lan_header: header_len(&lan.name)?,
            link: link.map_or(0, |link| link.index),
            tuns: self.tuns,
            claims: self.claims.descriptor(),
            watchdog: self.claims.watchdog().descriptor(),
            protocols,
        };
        let attachments = match former.filter(|(former, _)| former.lan == layout.lan) {
            Some((former, attachments)) if former == layout => attachments,
            former => install(&layout, former.map(|(_, it)| it).unwrap_or_default())?,
        };
        self.attached = Some((layout, attachments));
        Ok(())
    }

    /// Diverts nothing until the next [`attach`](Self::attach).
    pub fn detach(&mut self) {
        self.attached = None;
    }
}

/// Puts the programs into the `attachments` that there are, and makes the others.
fn install(layout: &Layout, mut attachments: Vec<OwnedFd>) -> io::Result<Vec<OwnedFd>> {
    // The ways out come first, so that whatever is diverted can be answered.
    let hooks = [
        (layout.tuns[0], TCX_INGRESS, programs::tun_ingress(Side::Lan, layout)),
        (layout.tuns[1], TCX_INGRESS, programs::tun_ingress(Side::Link, layout)),
        (layout.lan, TCX_INGRESS, programs::lan_ingress(layout)),
        (layout.lan, TCX_EGRESS, programs::lan_egress(layout)),
    ];
    for (position, (device, hook, code)) in hooks.into_iter().enumerate() {
        let program = load(&code)?;
        match attachments.get(position) {
            Some(attachment) => program.replace(attachment)?,
            None => attachments.push(program.attach(device, hook, 0).map_err(explain)?),
        }
    }
    Ok(attachments)
}

fn load(code: &[[u8; 8]]) -> io::Result<Program> {
    // The kernel lets a program ask its routing table only under a licence that it lists as compatible
    // with its own. This is its name for MIT.
    Program::load(PROGRAM_CLASSIFIER, code, c"Dual MIT/GPL").map_err(explain)
}

/// The bytes before the IP header in a device's frames.
fn header_len(device: &str) -> io::Result<i32> {
    let (socket, mut request) =
        (Socket::new(Domain::UNIX, Type::DGRAM, None)?, sys::device_request(device));
    // SAFETY: SIOCGIFHWADDR reads and writes one ifreq, which outlives the call.
    sys::check(unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFHWADDR as _, &raw mut request)
    })?;
    // SAFETY: the call has filled this member of the union.
    match unsafe { request.ifr_ifru.ifru_hwaddr.sa_family } {
        libc::ARPHRD_ETHER => Ok(ETHERNET_LEN),
        libc::ARPHRD_NONE | ARPHRD_RAWIP => Ok(0),
        _ => Err(io::Error::new(
            ErrorKind::Unsupported,
            format!("{device} carries neither Ethernet nor bare IP; choose another `lan`"),
        )),
    }
}

fn explain(error: io::Error) -> io::Error {
    let remedy = match error.kind() {
        ErrorKind::PermissionDenied => "grant CAP_NET_ADMIN and CAP_BPF, outside a user namespace",
        ErrorKind::InvalidInput | ErrorKind::Unsupported => {
            "use Linux 6.6 or later, with CONFIG_BPF_SYSCALL and CONFIG_NET_XGRESS"
        }
        _ => return error,
    };
    io::Error::new(error.kind(), format!("{error}; {remedy}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[ignore = "needs root"]
    fn the_kernel_accepts_every_variant_of_the_programs() {
        let claims = Claims::new().unwrap();
        for variant in 0..8 {
            let layout = Layout {
                lan: 2,
                lan_header: variant % 2 * ETHERNET_LEN,
                link: 3,
                tuns: [4, 5],
                claims: claims.descriptor(),
                watchdog: claims.watchdog().descriptor(),
                protocols: Protocols { scps: variant & 2 != 0, compressed: variant & 4 != 0 },
            };
            load(&programs::tun_ingress(Side::Lan, &layout)).unwrap();
            load(&programs::tun_ingress(Side::Link, &layout)).unwrap();
            load(&programs::lan_ingress(&layout)).unwrap();
            load(&programs::lan_egress(&layout)).unwrap();
        }
    }
}
