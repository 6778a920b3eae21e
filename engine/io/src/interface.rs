//! What every I/O back end offers to a shard.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use crate::{Attachment, NextHop, Outbox};

/// A datagram socket: its position in the list that the back end was created with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SocketId(pub u16);

/// A TCP connection. The caller picks small numbers, and reuses one only after
/// [`StreamEvent::Closed`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StreamId(pub u32);

/// The two ends of a datagram. IPv4 addresses are never in their IPv6-mapped form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    /// The remote address.
    pub peer: SocketAddr,
    /// The address that the peer wrote to. When sending, an unspecified one lets the kernel choose.
    pub local: IpAddr,
}

impl Path {
    /// The path of every packet on a TUN device, whose addresses are in the packets.
    pub const DEVICE: Self = Self {
        peer: SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0),
        local: IpAddr::V4(Ipv4Addr::UNSPECIFIED),
    };
}

/// One received datagram. Those that the kernel coalesced are already apart again.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// The socket on which the datagram arrived.
    pub socket: SocketId,
    /// The sender, and the address that it sent to.
    pub path: Path,
    /// The UDP payload, or the IP packet from a TUN device.
    pub bytes: &'a [u8],
    /// The kernel vouches for the packet's transport checksum, which may be unfinished.
    pub verified: bool,
}

/// How far a stream reads ahead of its consumer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reads {
    /// As fast as data comes. After a pause, as much as the receive buffers hold may still arrive.
    Continuous,
    /// One buffer a turn, so at most one more arrives after a pause.
    Paced,
}

/// A request concerning one stream. Commands take effect in order.
#[derive(Debug)]
#[non_exhaustive]
pub enum StreamCommand {
    /// Connects without blocking, with `TCP_NODELAY`. Reading starts once connected.
    Connect(SocketAddr, Reads),
    /// As `Connect`, to a Unix socket. It fails with `EAGAIN` if the server's backlog is full.
    ConnectUnix(Arc<std::path::Path>, Reads),
    /// As `Connect`, but takes the next connection from the TCP listener that goes with a socket.
    Accept(SocketId, Reads),
    /// Ends an `Accept` with [`StreamEvent::ConnectFailed`], unless it has a connection already.
    StopAccepting,
    /// As `Connect`, for a stream socket that is connected and does not block.
    Adopt(OwnedFd, Reads),
    /// Writes all of the bytes. Allowed once connected and while no other write is outstanding.
    /// The back end gives the buffer to [`Outbox::recycle`] afterwards.
    Write(Vec<u8>),
    /// Stops reading.
    Pause,
    /// Reads again.
    Resume,
    /// Sends FIN. Allowed while no write is outstanding.
    Shutdown,
    /// Asks for [`StreamEvent::Unsent`].
    QueryUnsent,
    /// Cancels what is outstanding and closes. Every `Connect` is followed by one `Close` or
    /// `Reset`, even when it failed, and the only event after that is [`StreamEvent::Closed`].
    Close,
    /// As `Close`, but the other end sees a reset.
    Reset,
    /// Holds the kernel's receive buffer to about this many bytes, or lets it grow again. Give a limit
    /// only while reading is paused. It is a hint, which a back end may ignore.
    LimitUnread(Option<u32>),
    /// Lets the kernel hold about this many bytes that it has not sent yet. It is a hint too.
    LimitUnsent(u32),
}

impl StreamCommand {
    /// How the stream is to be read, if this command opens it.
    pub(crate) fn reads(&self) -> Option<Reads> {
        match *self {
            Self::Connect(_, reads)
            | Self::ConnectUnix(_, reads)
            | Self::Accept(_, reads)
            | Self::Adopt(_, reads) => Some(reads),
            _ => None,
        }
    }
}

/// What happened on one stream. Errors are `errno` values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StreamEvent<'a> {
    /// The connection is established.
    Connected,
    /// As `Connected`, for an `Accept`. The path is [`Path::DEVICE`] if the peer has gone already.
    Accepted(Path),
    /// The connection could not be made.
    ConnectFailed(i32),
    /// The next bytes of the stream.
    Data(&'a [u8]),
    /// The other end sent FIN. Reading has ended, and writing may go on.
    Eof,
    /// Reading has ended with an error, after all the data that came before it.
    ReadFailed(i32),
    /// The kernel has taken all of the outstanding write.
    Written,
    /// The outstanding write failed. Reading goes on to its own end.
    WriteFailed(i32),
    /// The bytes that were written and that the other end's kernel has not acknowledged.
    Unsent(usize),
    /// The stream is gone and its number is free.
    Closed,
}

/// Running totals of one back end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct IoCounters {
    /// Datagrams that the kernel dropped at our sockets, mostly for a full receive buffer.
    pub kernel_drops: u64,
    /// Datagrams dropped because they did not fit a receive buffer.
    pub truncated: u64,
    /// Datagrams that could not be sent.
    pub send_errors: u64,
    /// Receives that ended on an empty buffer ring and were armed again, and times that AF_XDP found
    /// its fill ring empty.
    pub ring_exhaustions: u64,
    /// Times that segmentation offload failed and was switched off for a path.
    pub gso_fallbacks: u64,
    /// Datagrams received through AF_XDP or memif.
    pub bypassed_in: u64,
    /// Datagrams sent through AF_XDP or memif.
    pub bypassed_out: u64,
    /// Frames from AF_XDP or memif with a damaged or impossible header or descriptor.
    pub bad_frames: u64,
    /// The longest time between two waits.
    pub longest_turn: Duration,
    /// How often the time between two waits was above 10 ms.
    pub long_turns: u64,
    /// IP fragments from memif, which are dropped.
    pub fragments: u64,
    /// Frames from AF_XDP or memif for another host, protocol or port.
    pub foreign_frames: u64,
    /// The AF_XDP queues and memif rings that are being read now.
    pub bypass_queues: u64,
}

/// One shard's sockets and clock.
pub trait Io {
    /// Carries out and empties `outbox`, then waits up to `wait` (without end for `None`) for
    /// something to arrive or for a wake-up. It may return early with nothing. The arrivals of the
    /// turn before are forgotten.
    ///
    /// # Errors
    /// Only when the back end itself is broken. Faults of a socket are events or counters.
    fn turn(&mut self, outbox: &mut Outbox, wait: Option<Duration>) -> io::Result<()>;

    /// Monotonic time at the end of the last turn, from an origin that all shards share.
    fn now(&self) -> Duration;

    /// The datagrams of the last turn, in order of arrival for each socket.
    fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>>;

    /// The same datagrams, each with the neighbour that it came from if it has bypassed the kernel. A
    /// reply bypasses the kernel too if that neighbour is given to [`Outbox::set_next_hop`].
    fn datagrams_with_senders(&self) -> impl Iterator<Item = (Datagram<'_>, NextHop)> {
        self.datagrams().map(|datagram| (datagram, NextHop::UNKNOWN))
    }

    /// The stream events of the last turn, in order for each stream.
    fn stream_events(&self) -> impl Iterator<Item = (StreamId, StreamEvent<'_>)>;

    /// Attaches a socket, device or listener to a socket number, or detaches it.
    ///
    /// # Errors
    /// When the back end cannot watch the attachment.
    fn attach(&mut self, _socket: SocketId, _attachment: Option<Attachment>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Stops or resumes reading a socket. While it is stopped, another process can read the datagrams.
    /// The next turn may still bring some.
    fn set_reading(&mut self, _socket: SocketId, _reading: bool) {}

    /// Whether the socket's receive queue is more than half full. It asks the kernel.
    fn is_overloaded(&self, _socket: SocketId) -> bool {
        false
    }

    /// The totals so far. This may make system calls, so keep it off the packet path.
    fn counters(&self) -> IoCounters;
}
