//! What two processes say to each other in an upgrade. Every release has to understand earlier ones.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};
use socket2::Socket;

const MAX_MESSAGE: usize = 1 << 18;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    /// Old to new, first. A `Descriptor` follows for the admin listener, for each shard's link, and
    /// for each listener and shard in turn, the carrier and the TCP listener.
    Offer(Offer),
    Descriptor,
    /// New to old: the new process is able to serve.
    Ready,
    /// Old to new: the new process now takes the new flows.
    Go,
    /// New to old: true when a third process has taken over, and false when that one has failed.
    Superseded(bool),
    /// Either way: its sender is shutting down.
    Stop,
    /// New to old, before `Ready`: the new process will send `Serving`.
    Starting,
    /// New to old: the new process has the control socket, so the upgrade is complete.
    Serving,
    /// New to old: why the new process is about to exit instead of serving.
    Failed(String),
    /// New to old, with a stream on which the old process answers one control request.
    Request,
    /// New to old: open the files again, as on SIGUSR1.
    Reopen,
    /// Old to new, last, with a stream that holds the old process's final status and metrics.
    Totals,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Offer {
    pub shards: usize,
    /// Whether every backend has a server up, in which case the new process has to as well.
    pub is_ready: bool,
    /// The admin server's address as configured, so its port may be 0.
    pub admin: Option<SocketAddr>,
    /// In the order of the old process's settings.
    pub listeners: Vec<OfferedListener>,
    /// The backend's and the server's name, for each server that an operator has drained.
    pub draining: Vec<(String, String)>,
    /// The SCPS-TP routes for which an outage is signalled.
    pub routes_out: Vec<String>,
    /// Whether the old process answers a `Request`.
    #[serde(default)]
    pub answers_requests: bool,
    /// The devices whose AF_XDP queues the old process keeps until it ends.
    #[serde(default)]
    pub xdp_devices: Vec<String>,
    #[serde(default)]
    pub route_rates: Vec<RouteRate>,
}

/// A SCPS-TP route's rate as the file has it, and as `ctl` may have changed it.
#[derive(Debug, Serialize, Deserialize)]
pub struct RouteRate {
    pub listener: String,
    pub route: String,
    pub configured: Option<u64>,
    pub current: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct OfferedListener {
    pub key: String,
    pub address: SocketAddr,
    pub is_tun: bool,
    pub has_carrier: bool,
    pub has_acceptor: bool,
}

/// One end of the SOCK_SEQPACKET pair between the two processes.
#[derive(Clone, Debug)]
pub(crate) struct Channel(pub(crate) Arc<Socket>);

impl Channel {
    pub(crate) fn send(&self, message: &Message, fd: Option<BorrowedFd<'_>>) -> io::Result<()> {
        self.send_with(message, fd, SendFlags::empty())
    }

    /// Sends a message with one end of a new stream, and returns the other end. It does not wait for
    /// a process that has stopped reading.
    pub(crate) fn open_stream(&self, message: &Message) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        self.send_with(message, Some(theirs.as_fd()), SendFlags::DONTWAIT).map(|()| ours)
    }

    /// Gives a message up if the other process has gone or has stopped reading.
    pub(crate) fn tell(&self, message: &Message) {
        let _ = self.send_with(message, None, SendFlags::DONTWAIT);
    }

    fn send_with(
        &self,
        message: &Message,
        fd: Option<BorrowedFd<'_>>,
        flags: SendFlags,
    ) -> io::Result<()> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if fd.is_some() {
            control.push(SendAncillaryMessage::ScmRights(fd.as_slice()));
        }
        let bytes = serde_json::to_vec(message)?;
        let data = [IoSlice::new(&bytes)];
        let send = || sendmsg(&self.0, &data, &mut control, flags | SendFlags::NOSIGNAL);
        Ok(rustix::io::retry_on_intr(send).map(drop)?)
    }

    /// Skips a message that it cannot read, which may be one of a later release.
    pub(crate) fn receive(&self) -> io::Result<(Message, Option<OwnedFd>)> {
        let mut bytes = vec![0; MAX_MESSAGE];
        loop {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut control = RecvAncillaryBuffer::new(&mut space);
            let mut data = [IoSliceMut::new(&mut bytes)];
            let receive = || recvmsg(&self.0, &mut data, &mut control, RecvFlags::CMSG_CLOEXEC);
            let len = rustix::io::retry_on_intr(receive)?.bytes;
            if len == 0 {
                return Err(io::Error::new(ErrorKind::UnexpectedEof, "the other process has gone"));
            }
            let fd = control.drain().find_map(|message| match message {
                RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
                _ => None,
            });
            if let Ok(message) = serde_json::from_slice(&bytes[..len]) {
                return Ok((message, fd));
            }
        }
    }
}
