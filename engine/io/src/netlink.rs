//! The few rtnetlink requests that the carriers need: rtnetlink(7).

#![allow(unreachable_pub, missing_docs, reason = "public under the feature for fuzzing")]

use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Socket, Type};

const HEADER_LEN: usize = 16;
pub(crate) const LINK_HEADER_LEN: usize = 16;
const ROUTE_HEADER_LEN: usize = 12;
const NEIGHBOUR_STATE_OFFSET: usize = 8;
const ROUTE_TYPE_OFFSET: usize = 7;
const ROUTE_FLAGS_OFFSET: usize = 8;
/// Asks for the route in the table, whose device is the one that has a local address.
const RTM_F_FIB_MATCH: u32 = 0x2000;

#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub(crate) index: u32,
    pub(crate) mtu: u32,
    pub(crate) is_up: bool,
    /// For a TUN device: it is up and some program has it open.
    pub(crate) has_carrier: bool,
}

/// Where the kernel sends packets for an address.
#[derive(Clone, Copy, Debug)]
pub enum Destination {
    Nowhere,
    ThisHost,
    Device(u32),
}

/// What the kernel knows of the neighbour through which it reaches a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NextHop {
    /// Packets leave at once.
    Resolved,
    /// It has not been asked for its link-layer address yet.
    Unknown,
    /// It has been asked, and has not answered.
    Silent,
    /// The kernel has given up, and asks again only when there is something to send.
    Failed,
}

#[derive(Debug)]
pub(crate) struct Netlink(Socket);

pub(crate) fn socket() -> io::Result<Socket> {
    Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM, Some(libc::NETLINK_ROUTE.into()))
}

fn u32_at(bytes: &[u8], at: usize) -> Option<u32> {
    crate::sys::field(bytes, at).map(u32::from_ne_bytes)
}

pub fn push_attribute(body: &mut Vec<u8>, kind: u16, value: &[u8]) {
    body.extend_from_slice(&(4 + value.len() as u16).to_ne_bytes());
    body.extend_from_slice(&kind.to_ne_bytes());
    body.extend_from_slice(value);
    body.resize(body.len().next_multiple_of(4), 0);
}

pub(crate) fn attribute(mut attributes: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let &[len_0, len_1, kind_0, kind_1] = attributes.first_chunk()?;
        let len = usize::from(u16::from_ne_bytes([len_0, len_1])).max(4);
        if u16::from_ne_bytes([kind_0, kind_1]) & libc::NLA_TYPE_MASK as u16 == wanted {
            return attributes.get(4..len);
        }
        attributes = attributes.get(len.next_multiple_of(4)..)?;
    }
}

fn u32_attribute(attributes: &[u8], wanted: u16) -> Option<u32> {
    u32_at(attribute(attributes, wanted)?, 0)
}

/// `struct ifinfomsg`, with the flags to set.
fn link_header(index: u32, flags: u32) -> Vec<u8> {
    [0, index, flags, flags].map(u32::to_ne_bytes).concat()
}

/// `struct rtmsg` for one host, with its address.
fn host_route(address: IpAddr, [table, protocol, scope, kind]: [u8; 4]) -> Vec<u8> {
    let (family, octets) = match address {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
    };
    let mut body =
        vec![family as u8, octets.len() as u8 * 8, 0, 0, table, protocol, scope, kind, 0, 0, 0, 0];
    push_attribute(&mut body, libc::RTA_DST, &octets);
    body
}

pub fn message(kind: u16, flags: i32, body: &[u8]) -> Vec<u8> {
    let (len, flags) = ((HEADER_LEN + body.len()) as u32, flags as u16);
    [&len.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], body].concat()
}

/// Fails if the message reports an error.
pub fn body_of(message: &[u8]) -> io::Result<&[u8]> {
    let (header, body) = message.split_first_chunk::<HEADER_LEN>().ok_or(ErrorKind::InvalidData)?;
    let is_status = i32::from(u16::from_ne_bytes([header[4], header[5]])) == libc::NLMSG_ERROR;
    match u32_at(body, 0).map(u32::cast_signed) {
        Some(status) if is_status && status < 0 => {
            Err(io::Error::from_raw_os_error(status.saturating_neg()))
        }
        _ => Ok(body),
    }
}

impl Link {
    pub fn parse(body: &[u8]) -> Option<Self> {
        let has = |flag: i32| u32_at(body, 8).is_some_and(|flags| flags & flag as u32 != 0);
        Some(Self {
            index: u32_at(body, 4)?,
            mtu: u32_attribute(body.get(LINK_HEADER_LEN..)?, libc::IFLA_MTU)?,
            is_up: has(libc::IFF_UP),
            has_carrier: has(libc::IFF_LOWER_UP),
        })
    }
}

impl Destination {
    pub fn parse(body: &[u8]) -> Self {
        if body.get(ROUTE_TYPE_OFFSET) == Some(&libc::RTN_LOCAL) {
            return Self::ThisHost;
        }
        let attributes = body.get(ROUTE_HEADER_LEN..).unwrap_or_default();
        u32_attribute(attributes, libc::RTA_OIF).map_or(Self::Nowhere, Self::Device)
    }
}

impl Netlink {
    pub(crate) fn open() -> io::Result<Self> {
        socket().map(Self)
    }

    pub(crate) fn link(&mut self, name: &str) -> io::Result<Option<Link>> {
        let Some(reply) = self.describe_link(0, Some(name))? else { return Ok(None) };
        Link::parse(&reply).map(Some).ok_or(ErrorKind::InvalidData.into())
    }

    /// The kernel's description of the device with this name, or else with this index.
    pub(crate) fn describe_link(
        &mut self,
        index: u32,
        name: Option<&str>,
    ) -> io::Result<Option<Vec<u8>>> {
        let mut body = link_header(index, 0);
        if let Some(name) = name {
            push_attribute(&mut body, libc::IFLA_IFNAME, &[name.as_bytes(), &[0]].concat());
        }
        match self.request(libc::RTM_GETLINK, 0, &body) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            reply => reply.map(Some),
        }
    }

    /// The device on which `address` is local. `scope` is the device of a link-local one, or 0.
    pub(crate) fn owner(&mut self, address: IpAddr, scope: u32) -> io::Result<Option<u32>> {
        let mut body = host_route(address, [0; 4]);
        body[ROUTE_FLAGS_OFFSET..ROUTE_HEADER_LEN].copy_from_slice(&RTM_F_FIB_MATCH.to_ne_bytes());
        push_attribute(&mut body, libc::RTA_OIF, &scope.to_ne_bytes());
        let reply = match self.request(libc::RTM_GETROUTE, 0, &body) {
            Err(error) if error.raw_os_error().is_some() => return Ok(None),
            reply => reply?,
        };
        let is_local = matches!(Destination::parse(&reply), Destination::ThisHost);
        let attributes = reply.get(ROUTE_HEADER_LEN..).filter(|_| is_local);
        Ok(attributes.and_then(|attributes| u32_attribute(attributes, libc::RTA_OIF)))
    }

    pub(crate) fn bring_up(&mut self, index: u32, mtu: u32, queue_len: u32) -> io::Result<()> {
        let mut body = link_header(index, libc::IFF_UP as u32);
        push_attribute(&mut body, libc::IFLA_MTU, &mtu.to_ne_bytes());
        push_attribute(&mut body, libc::IFLA_TXQLEN, &queue_len.to_ne_bytes());
        self.request(libc::RTM_SETLINK, libc::NLM_F_ACK, &body).map(drop)
    }

    pub(crate) fn destination(&mut self, address: IpAddr) -> io::Result<Destination> {
        match self.request(libc::RTM_GETROUTE, 0, &host_route(address, [0; 4])) {
            // The error is the one that a packet would meet.
            Err(error) if error.raw_os_error().is_some() => Ok(Destination::Nowhere),
            reply => Ok(Destination::parse(&reply?)),
        }
    }

    /// `None` if there is no route, or the kernel does not say.
    pub(crate) fn next_hop(&mut self, peer: SocketAddr) -> Option<NextHop> {
        let mut question = host_route(peer.ip(), [0; 4]);
        if let SocketAddr::V6(peer) = peer {
            push_attribute(&mut question, libc::RTA_OIF, &peer.scope_id().to_ne_bytes());
        }
        let route = self.request(libc::RTM_GETROUTE, 0, &question).ok()?;
        let Destination::Device(device) = Destination::parse(&route) else { return None };
        let find = |kind| attribute(route.get(ROUTE_HEADER_LEN..)?, kind);
        // `struct rtvia` has a router of the other IP version, behind its address family.
        let via = find(libc::RTA_VIA).and_then(|via| via.get(2..));
        let neighbour = via.or(find(libc::RTA_GATEWAY)).or(find(libc::RTA_DST))?;
        let family = if neighbour.len() == 4 { libc::AF_INET } else { libc::AF_INET6 };
        // `struct ndmsg`.
        let mut question = [[family as u8, 0, 0, 0], device.to_ne_bytes(), [0; 4]].concat();
        push_attribute(&mut question, libc::NDA_DST, neighbour);
        match self.request(libc::RTM_GETNEIGH, 0, &question) {
            Ok(entry) => {
                Some(match u16::from_ne_bytes(crate::sys::field(&entry, NEIGHBOUR_STATE_OFFSET)?) {
                    libc::NUD_NONE => NextHop::Unknown,
                    libc::NUD_INCOMPLETE => NextHop::Silent,
                    libc::NUD_FAILED => NextHop::Failed,
                    _ => NextHop::Resolved,
                })
            }
            Err(error) if error.raw_os_error() == Some(libc::ENOENT) => {
                let flags = u32_at(&self.describe_link(device, None).ok()??, 8)?;
                let has_no_neighbours = flags & libc::IFF_NOARP as u32 != 0;
                Some(if has_no_neighbours { NextHop::Resolved } else { NextHop::Unknown })
            }
            Err(_) => None,
        }
    }

    pub(crate) fn add_route(&mut self, address: IpAddr, device: u32) -> io::Result<()> {
        let route =
            [libc::RT_TABLE_MAIN, libc::RTPROT_STATIC, libc::RT_SCOPE_LINK, libc::RTN_UNICAST];
        let mut body = host_route(address, route);
        push_attribute(&mut body, libc::RTA_OIF, &device.to_ne_bytes());
        let flags = libc::NLM_F_ACK | libc::NLM_F_CREATE | libc::NLM_F_EXCL;
        self.request(libc::RTM_NEWROUTE, flags, &body).map(drop)
    }

    /// Returns the body of the one answer.
    fn request(&mut self, kind: u16, flags: i32, body: &[u8]) -> io::Result<Vec<u8>> {
        self.0.send(&message(kind, flags | libc::NLM_F_REQUEST, body))?;
        let mut reply = vec![0; 32 << 10];
        let len = self.0.read(&mut reply)?;
        body_of(&reply[..len]).map(Vec::from)
    }
}
