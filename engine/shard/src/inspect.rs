//! What an operator can see of single flows and their packets.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use crossbeam::channel::Sender;
use tpgate_io::Path;
use tpgate_transport::{Identity, Ports};

use crate::CloseReason;

/// One flow at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FlowInfo {
    /// The shard that has it.
    pub shard: usize,
    /// Its number there, which is the one that a mux backend sees.
    pub id: u64,
    /// Its listener's name.
    pub listener: String,
    /// Its protocol's name.
    pub protocol: &'static str,
    /// The peer's address, as its backend is told.
    pub peer: SocketAddr,
    /// Our address, likewise.
    pub local: SocketAddr,
    /// The address that lists and limits go by. For SCPS-TP in UDP it is the outer one.
    pub source: IpAddr,
    /// Its transport ports.
    pub ports: Ports,
    /// What the peer said about itself.
    pub identity: Identity,
    /// How far it is in its life.
    pub state: FlowState,
    /// Its backend's name, once it has a server.
    pub backend: Option<String>,
    /// That server's name.
    pub server: Option<String>,
    /// That moment.
    pub time: SystemTime,
    /// The time since its first packet.
    pub age: Duration,
    /// Bytes of the SDUs passed to the backend.
    pub bytes_in: u64,
    /// Bytes that the peer has acknowledged.
    pub bytes_out: u64,
    /// Packets sent again.
    pub retransmissions: u32,
    /// The smoothed round trip to the peer.
    pub round_trip: Option<Duration>,
}

/// How far a flow is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FlowState {
    /// In its handshake.
    Opening,
    /// Carrying data.
    Open,
    /// Delivering the last of it.
    Closing,
    /// Over.
    Ended(CloseReason),
}

/// Which flows are meant: those that meet all of its conditions. The default has none.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Filter {
    /// The listener's position in the settings.
    pub listener: Option<usize>,
    /// How the identity starts, as text.
    pub identity: String,
    /// The peer's IP address, inner or outer.
    pub address: Option<IpAddr>,
    /// The port in the peer's address.
    pub port: Option<u16>,
}

impl Filter {
    pub(crate) fn matches(
        &self,
        listener: usize,
        peers: [SocketAddr; 2],
        identity: &Identity,
    ) -> bool {
        let is_meant = |peer: &SocketAddr| {
            self.address.is_none_or(|wanted| wanted == peer.ip())
                && self.port.is_none_or(|wanted| wanted == peer.port())
        };
        self.listener.is_none_or(|wanted| wanted == listener)
            && peers.iter().any(is_meant)
            && identity.starts_with(&self.identity)
    }
}

/// A place in a shard's flows. The default is their start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor {
    pub(crate) listener: usize,
    pub(crate) slot: u32,
}

/// As many of a shard's flows as one turn looks at. There may be none, and still more to come.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FlowPage {
    /// Those that matched.
    pub flows: Vec<FlowInfo>,
    /// Where to go on.
    pub next: Option<Cursor>,
}

/// A copy of a packet, as the protocol saw it: without the carrier's headers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Captured {
    /// When the shard handled it.
    pub time: SystemTime,
    /// The listener's position in the settings.
    pub listener: usize,
    /// The carrier's addresses. Our port is the listener's.
    pub path: Path,
    /// Whether the gateway sent it.
    pub is_outgoing: bool,
    /// The packet.
    pub bytes: Vec<u8>,
}

/// Where a shard copies packets to.
#[derive(Clone, Debug)]
pub struct Tap {
    filter: Filter,
    packets: Sender<Captured>,
    missed: Arc<AtomicU64>,
}

impl Tap {
    /// Copies the packets of the flows that `filter` means, and those without a flow that it can
    /// judge.
    pub fn new(filter: Filter, packets: Sender<Captured>) -> Self {
        Self { filter, packets, missed: Arc::default() }
    }

    /// The packets for which the channel had no room, from all clones together.
    pub fn missed(&self) -> u64 {
        self.missed.load(Ordering::Relaxed)
    }

    pub(crate) fn wants(
        &self,
        listener: usize,
        peers: [SocketAddr; 2],
        identity: &Identity,
    ) -> bool {
        self.filter.matches(listener, peers, identity)
    }

    pub(crate) fn copy(&self, listener: usize, path: Path, is_outgoing: bool, bytes: &[u8]) {
        let packet = Captured {
            time: SystemTime::now(),
            listener,
            path,
            is_outgoing,
            bytes: bytes.to_vec(),
        };
        if self.packets.try_send(packet).is_err() {
            self.missed.fetch_add(1, Ordering::Relaxed);
        }
    }
}
