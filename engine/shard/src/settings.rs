//! What a shard is told to do. Every shard of a gateway gets the same settings.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use tpgate_io::Steering;
use tpgate_relay::Framing;
use tpgate_transport::{Protocol, cattp, scps};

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

/// Bounds for the whole gateway. `max_flows` is exact; each shard gets an equal part of the others.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Flows that are opening or open.
    pub max_flows: usize,
    /// Flows whose handshake is incomplete.
    pub max_half_open: usize,
    /// Bytes for SDUs in flight, half for each direction.
    pub buffer_memory: usize,
    /// Resets and refusals a second, for each listener, to peers that have no flow.
    pub stranger_replies: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_flows: 2_000_000,
            max_half_open: 65_536,
            buffer_memory: 1 << 30,
            stranger_replies: 1_000,
        }
    }
}

/// A transport protocol with its parameters.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum ProtocolSettings {
    /// CAT_TP over UDP.
    Cattp(cattp::Settings),
    /// SCPS-TP, in UDP or on a TUN device.
    Scps(scps::Settings),
}

impl ProtocolSettings {
    /// The protocol's name in configuration, URLs and mux frames.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Cattp(_) => cattp::Connection::NAME,
            Self::Scps(_) => scps::Connection::NAME,
        }
    }

    /// How a listener's datagrams have to be spread over `shards`.
    pub fn steering(&self, shards: usize) -> Steering {
        self.ports_offset()
            .map_or(Steering::by_kernel(shards), |offset| Steering::new(shards, offset))
    }

    /// Where every packet has its ports, if there is such a place.
    pub(crate) fn ports_offset(&self) -> Option<u8> {
        match self {
            Self::Cattp(_) => Some(cattp::PORTS_OFFSET),
            Self::Scps(_) => None,
        }
    }
}

/// One address on which flows arrive.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ListenerSettings {
    /// Its name in logs, metrics and mux frames.
    pub name: String,
    /// The address that its socket is bound to, with the real port.
    pub bind: SocketAddr,
    /// What it speaks.
    pub protocol: ProtocolSettings,
    /// The first route that holds a flow's transport port decides its backend.
    pub routes: Vec<Route>,
    /// The backend for the other ports. Without one they are refused.
    pub backend: Option<usize>,
    /// What its packets travel on.
    pub carrier: Carrier,
    /// Where it opens a flow for each TCP connection that it accepts.
    pub outbound: Option<OutboundSettings>,
}

/// What a listener's packets travel on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Carrier {
    /// A UDP socket.
    #[default]
    Udp,
    /// A UDP socket with AF_XDP beside it. The device's queues decide where packets arrive.
    Xdp,
    /// A TUN device, for a protocol whose packets are IP packets.
    Tun,
}

/// The other direction: plain TCP in, a flow to one peer out. The I/O back end has a TCP listener
/// to go with the socket.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OutboundSettings {
    /// The peer's address on the carrier.
    pub peer: SocketAddr,
    /// The peer's transport port.
    pub port: u16,
    /// Our address and the peer's inside the packets, where they are not the carrier's.
    pub inner: Option<(IpAddr, IpAddr)>,
    /// A connection-mode backend without servers, which gives the accepted connections their
    /// framing and counts their failures.
    pub backend: usize,
}

impl OutboundSettings {
    /// Flows to the transport port `port` of `peer`.
    pub fn new(peer: SocketAddr, port: u16, backend: usize) -> Self {
        Self { peer, port, inner: None, backend }
    }
}

impl ListenerSettings {
    /// A listener without routes.
    pub fn new(
        name: impl Into<String>,
        bind: SocketAddr,
        protocol: ProtocolSettings,
        backend: Option<usize>,
    ) -> Self {
        Self {
            name: name.into(),
            bind,
            protocol,
            routes: Vec::new(),
            backend,
            carrier: Carrier::Udp,
            outbound: None,
        }
    }

    /// The backends that its flows can reach.
    pub fn backends(&self) -> impl Iterator<Item = usize> {
        self.routes.iter().map(|route| route.backend).chain(self.backend)
    }

    pub(crate) fn route(&self, port: u16) -> Option<&Route> {
        self.routes.iter().find(|route| route.ports.contains(&port))
    }
}

/// Sends some transport ports to one backend.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Route {
    /// The gateway's transport ports.
    pub ports: RangeInclusive<u16>,
    /// A position in [`Settings::backends`].
    pub backend: usize,
}

impl Route {
    /// A route by port.
    pub fn new(ports: RangeInclusive<u16>, backend: usize) -> Self {
        Self { ports, backend }
    }
}

/// A service that takes SDUs over TCP.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BackendSettings {
    /// Its name in logs and metrics.
    pub name: String,
    /// New flows take turns among those that are up.
    pub servers: Vec<ServerSettings>,
    /// How flows map to TCP connections.
    pub mode: Mode,
    /// The longest wait for one address to accept, and in mux mode to send HELLO.
    pub connect_timeout: Duration,
}

impl BackendSettings {
    /// A backend with the default timeout.
    pub fn new(name: impl Into<String>, servers: Vec<ServerSettings>, mode: Mode) -> Self {
        Self { name: name.into(), servers, mode, connect_timeout: Duration::from_secs(5) }
    }
}

/// One server of a backend.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerSettings {
    /// As the user wrote it.
    pub name: String,
    /// What the name resolves to, tried in turn. Without any, the server is down.
    pub addresses: Vec<SocketAddr>,
}

impl ServerSettings {
    /// A server with the addresses known so far.
    pub fn new(name: impl Into<String>, addresses: Vec<SocketAddr>) -> Self {
        Self { name: name.into(), addresses }
    }
}

/// How flows map to TCP connections.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Mode {
    /// One connection for each flow.
    Connection(ConnectionSettings),
    /// A few links for all flows.
    Mux(MuxSettings),
}

/// Parameters of [`Mode::Connection`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ConnectionSettings {
    /// How SDUs are marked in the stream.
    pub framing: Framing,
    /// Whether a PROXY v2 header comes first.
    pub proxy_protocol: bool,
}

/// Parameters of [`Mode::Mux`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MuxSettings {
    /// Links from each shard to each server.
    pub links: usize,
    /// Bytes that a backend may send on a flow ahead of the peer's acknowledgements.
    pub credit: u32,
    /// A link that shows no life for this long is given up. PING goes out after a third of it.
    pub link_timeout: Duration,
}

impl Default for MuxSettings {
    fn default() -> Self {
        Self { links: 2, credit: 256 << 10, link_timeout: Duration::from_secs(60) }
    }
}
