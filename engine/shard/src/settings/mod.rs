//! What a shard is told to do. Every shard of a gateway gets the same settings.

mod backend;
mod listener;
mod route;
mod transparent;

use ipnet::IpNet;

pub use backend::{
    BackendSettings, Balance, ConnectionSettings, CotpSettings, HttpSettings, Mode, MuxSettings,
    ServerSettings, TlsSettings,
};
pub use listener::{Carrier, ListenerSettings, OutboundSettings, ProtocolSettings};
pub use route::Route;
pub use transparent::{TransparentRule, TransparentSettings};

/// The most listeners of one gateway: a mux flow number has 8 bits for them.
pub const MAX_LISTENERS: usize = 256;
/// The highest `max_flows`: a mux flow number has 28 bits for the slot, and closed flows linger.
pub const MAX_FLOWS: usize = 100_000_000;
/// The least buffer memory of one shard: each direction must hold the largest SDU in the smallest
/// segments.
pub const MIN_BUFFER_MEMORY: usize = 4 << 20;
/// The least credit for a flow: it must cover the largest SDU.
pub const MIN_CREDIT: u32 = 65_536;

/// Everything that a gateway's shards need to know.
///
/// Listeners, backends and servers keep their positions across a reload. Those that it removes stay
/// as retired, and new ones come last.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Settings {
    /// Listener `n` uses the datagram socket `SocketId(n)`.
    pub listeners: Vec<ListenerSettings>,
    /// Routes refer to these by position.
    pub backends: Vec<BackendSettings>,
    /// Bounds for all shards together.
    pub limits: Limits,
}

/// Bounds for the whole gateway. Each shard gets an equal part of `max_half_open`, `buffer_memory`
/// and `stranger_replies`, and the others are exact. A source is an IPv4 address or an IPv6 /64.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Flows that are opening or open.
    pub max_flows: usize,
    /// Flows whose handshake is incomplete, for each listener.
    pub max_half_open: usize,
    /// Bytes for SDUs in flight, half for each direction.
    pub buffer_memory: usize,
    /// Resets and refusals a second, for each listener, to peers that have no flow.
    pub stranger_replies: u32,
    /// Flows that peers may begin in a second.
    pub new_flows: Option<u32>,
    /// Flows that one source has begun and that have not ended.
    pub flows_per_source: Option<u32>,
    /// Flows that one source may begin in a second.
    pub new_flows_per_source: Option<u32>,
    /// Bytes that one source may hold in incomplete SDUs, in streams from it, and unacknowledged, each.
    /// It is slowed down where that is possible, and otherwise loses a flow. On a shard whose memory
    /// runs short, that shard's part of the limit holds.
    pub memory_per_source: Option<usize>,
    /// Sources that have no limits of their own, and whose addresses are taken to be genuine.
    pub exempt: Vec<IpNet>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_flows: 2_000_000,
            max_half_open: 65_536,
            buffer_memory: 1 << 30,
            stranger_replies: 1_000,
            new_flows: None,
            flows_per_source: Some(100_000),
            new_flows_per_source: Some(20_000),
            memory_per_source: Some(256 << 20),
            exempt: ["127.0.0.0/8", "::1/128"].iter().filter_map(|it| it.parse().ok()).collect(),
        }
    }
}
