//! tpgate's kernel interface: io_uring, epoll and sockets.
//!
//! A shard fills an [`Outbox`], calls [`Io::turn`], and reads what arrived. That one call is its
//! only contact with the kernel, so a simulator can stand in for it.

#![allow(unsafe_code)]

mod interface;
mod limits;
mod outbox;
mod steering;
mod sys;
mod udp;
mod waker;

pub use interface::{Datagram, Io, IoCounters, Path, Reads, SocketId, StreamCommand, StreamEvent, StreamId};
pub use outbox::{Outbox, Transmit};
pub use limits::{Cpus, raise_descriptor_limit, usable_cpus};
pub use steering::Steering;
pub use udp::{UdpOptions, UdpSocket, bind_group};
pub use waker::Waker;
