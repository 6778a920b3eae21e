//! The memif carrier: Ethernet frames in memory that is shared with DPDK or VPP, so that no kernel is
//! on the packet path.
//!
//! The client brings the memory and the rings, and describes them on a Unix socket. A thread of its own
//! has that socket, and the shards have the rings. Neither end trusts the other's memory.

#![allow(unreachable_pub, missing_docs, reason = "public under the feature for fuzzing")]

mod client;
#[cfg(test)]
mod connected_tests;
mod control;
pub mod message;
mod neighbours;
mod output;
mod queue;
pub mod region;
pub mod ring;
pub mod server;
mod supervisor;
#[cfg(test)]
mod tests;

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use ipnet::IpNet;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::SocketId;
use crate::bypass::{Binding, Handover};
use neighbours::Neighbours;
pub(crate) use queue::MemifQueues;
use queue::Rings;
use region::Interrupt;
use ring::Ring;
use supervisor::Supervisor;

/// For a whole handshake, so that a silent client keeps the next one out no longer.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const BACKLOG: i32 = 8;
/// The owner and the group may connect.
const SOCKET_MODE: u32 = 0o660;

/// An error for a peer that breaks the protocol. The text goes to the peer and into the log.
fn violation(reason: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, reason)
}

/// The rings of a completed handshake.
#[derive(Debug)]
pub struct Connection {
    /// The client's name for its program.
    peer: String,
    pub sending: Vec<Ring>,
    pub receiving: Vec<Ring>,
}

/// One end of a memif interface, in Ethernet mode and with id 0. It connects again whenever the
/// connection ends, until it is dropped.
#[derive(Debug)]
pub struct Memif {
    handovers: Vec<Arc<Handover<Rings>>>,
    neighbours: Arc<Neighbours>,
    stop: Arc<Interrupt>,
    thread: Option<JoinHandle<()>>,
    /// A server's socket file, with its inode.
    file: Option<(PathBuf, u64)>,
}

impl Memif {
    /// Listens at `path`, as the server. A socket file that nobody listens on is replaced.
    ///
    /// # Errors
    /// `AddrInUse` if something else is at `path`.
    pub fn listen(path: &Path, shards: usize) -> io::Result<Self> {
        let is_socket = fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket());
        let is_refused = |error: io::Error| error.kind() == ErrorKind::ConnectionRefused;
        if is_socket && supervisor::dial(path).is_err_and(is_refused) {
            fs::remove_file(path)?;
        }
        let listener = Socket::new(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)?;
        listener.bind(&SockAddr::unix(path)?)?;
        fs::set_permissions(path, Permissions::from_mode(SOCKET_MODE))?;
        listener.listen(BACKLOG)?;
        let inode = fs::symlink_metadata(path)?.ino();
        let mut memif = Self::start(path, Some(listener), shards)?;
        memif.file = Some((path.into(), inode));
        Ok(memif)
    }

    /// Connects to the server at `path`, with a pair of rings for each shard.
    ///
    /// # Errors
    /// When no server listens there, or it refuses.
    pub fn connect(path: &Path, shards: usize) -> io::Result<Self> {
        Self::start(path, None, shards)
    }

    fn start(path: &Path, listener: Option<Socket>, shards: usize) -> io::Result<Self> {
        let handovers =
            (0..shards.max(1)).map(|_| Handover::new()).collect::<io::Result<Vec<_>>>()?;
        let (neighbours, stop) = (Arc::<Neighbours>::default(), Arc::new(Interrupt::new()?));
        let supervisor = Supervisor {
            path: path.into(),
            listener,
            handovers: handovers.clone(),
            neighbours: neighbours.clone(),
            stop: stop.clone(),
        };
        let session = if supervisor.listener.is_none() { supervisor.connect()? } else { None };
        let thread = thread::Builder::new().name("memif".into());
        let thread = Some(thread.spawn(move || supervisor.run(session))?);
        Ok(Self { handovers, neighbours, stop, thread, file: None })
    }

    /// A UDP port for one shard, on each address of `network`. ARP, ND and pings are answered for those.
    ///
    /// # Panics
    /// If there is no such shard.
    pub fn port(&self, shard: usize, network: IpNet, port: u16) -> MemifPort {
        MemifPort {
            handover: self.handovers[shard].clone(),
            neighbours: self.neighbours.clone(),
            network,
            port,
            router: None,
            busy_poll: Duration::ZERO,
        }
    }
}

impl Drop for Memif {
    fn drop(&mut self) {
        if let Some((path, inode)) = &self.file
            && fs::symlink_metadata(path).is_ok_and(|file| file.ino() == *inode)
        {
            // If the file stays, the next start replaces it.
            let _ = fs::remove_file(path);
        }
        self.stop.raise();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// What takes the place of a UDP socket on memif.
#[derive(Clone, Debug)]
pub struct MemifPort {
    handover: Arc<Handover<Rings>>,
    neighbours: Arc<Neighbours>,
    network: IpNet,
    port: u16,
    router: Option<IpAddr>,
    busy_poll: Duration,
}

impl MemifPort {
    /// Sends datagrams that have no next hop to this neighbour. Without one, a peer has to be a
    /// neighbour itself.
    #[must_use]
    pub fn via(self, router: Option<IpAddr>) -> Self {
        Self { router, ..self }
    }

    /// Polls the rings with their interrupts masked, for this long after each frame. A shard's first
    /// port on an interface decides.
    #[must_use]
    pub fn polling(self, busy_poll: Duration) -> Self {
        Self { busy_poll, ..self }
    }

    pub(crate) fn binding(&self, socket: SocketId) -> Binding {
        let mut binding = Binding::new(socket, self.network, self.port);
        binding.router = self.router.filter(|it| it.is_ipv4() == binding.address.is_ipv4());
        binding
    }
}
