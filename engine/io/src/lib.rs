//! tpgate's kernel interface: io_uring, epoll, sockets, TUN, AF_XDP and memif.
//!
//! A shard fills an [`Outbox`], calls [`Io::turn`], and reads what arrived. That one call is its
//! only contact with the kernel, so a simulator can stand in for it.

#![allow(unsafe_code)]

mod alarm;
mod arrivals;
mod attachment;
mod batching;
mod bpf;
mod bypass;
mod epoll;
mod frame;
mod hints;
mod host;
mod intercept;
mod interface;
mod limits;
mod mapping;
mod memif;
mod message;
mod netlink;
mod outbox;
mod paged;
mod sends;
mod steering;
mod sys;
mod tcp;
mod tun;
mod udp;
mod uring;
mod waker;
mod xdp;

pub use attachment::Attachment;
pub use epoll::Epoll;
pub use frame::link::NextHop;
pub use hints::{prefer_huge_pages, prefetch};
pub use host::{Device, Host, HostChanges};
pub use intercept::{Claim, Claims, Interception, Protocols, Side};
pub use interface::{
    Datagram, Io, IoCounters, Path, Reads, SocketId, StreamCommand, StreamEvent, StreamId,
};
pub use ipnet::IpNet;
pub use limits::{Cpus, raise_descriptor_limit, usable_cpus};
pub use memif::{Memif, MemifPort};
pub use outbox::{Outbox, Transmit};
pub use paged::PagedVec;
pub use steering::Steering;
pub use tcp::{Acceptor, listen_group};
pub use tun::{TunDevice, open_tun};
pub use udp::{UdpOptions, UdpSocket, bind_group, bind_raw_group};
pub use uring::Uring;
pub use waker::Waker;
pub use xdp::{XdpDevice, XdpQueues, echo_xdp, open_xdp};

/// For the fuzz targets only. It may change in any release.
#[cfg(feature = "unstable-internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::netlink::{Destination, Link, body_of, message, push_attribute};
    pub use crate::tun::coalesce;
    pub use crate::tun::diverted::tidy;

    pub mod frame {
        pub use crate::frame::{control, ip, link, udp};
    }

    pub mod memif {
        pub use crate::memif::{message, region, ring, server};
    }
}
