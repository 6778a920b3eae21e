//! What an operator can see of single flows.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime};

use tpgate_transport::{Identity, Ports};

use crate::report::CloseReason;

/// One flow at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FlowInfo {
    /// The shard that has it.
    pub shard: usize,
    /// Its number on that shard, which is the one that a mux backend sees.
    pub id: u64,
    /// Its listener's name.
    pub listener: String,
    /// Its protocol's name.
    pub protocol: &'static str,
    /// The peer's address, as its backend is told.
    pub peer: SocketAddr,
    /// Our address, as its backend is told.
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
    /// When this description was made.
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
    /// Delivering its last data.
    Closing,
    /// Over.
    Ended(CloseReason),
}

/// Selects the flows that meet all of its conditions. The default selects every flow.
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
        let is_match = |peer: &SocketAddr| {
            self.address.is_none_or(|wanted| wanted == peer.ip())
                && self.port.is_none_or(|wanted| wanted == peer.port())
        };
        self.listener.is_none_or(|wanted| wanted == listener)
            && peers.iter().any(is_match)
            && identity.starts_with(&self.identity)
    }
}

/// A place in a shard's flows. The default is their start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor {
    pub(crate) listener: usize,
    pub(crate) slot: u32,
}

/// The part of a listing that one turn produces. A page may be empty and still have a successor.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FlowPage {
    /// The flows that matched.
    pub flows: Vec<FlowInfo>,
    /// Where the next page starts.
    pub next: Option<Cursor>,
}
