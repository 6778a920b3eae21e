//! Where flows arrive, and which backend each goes to.

use std::any::Any;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use tpgate_io::{Side, Steering};
use tpgate_transport::{Identity, Protocol, cattp, cotp, efcp, scps};

use super::route::{Route, RouteIndex};
use super::transparent::TransparentSettings;

/// A transport protocol with its parameters.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum ProtocolSettings {
    /// CAT_TP over UDP.
    Cattp(cattp::Settings),
    /// SCPS-TP, in UDP or on a TUN device.
    Scps(scps::Settings),
    /// ISO 8073, on TPKT, UDP or IP.
    Cotp(cotp::Settings),
    /// EFCP over UDP.
    Efcp(efcp::Settings),
}

impl ProtocolSettings {
    /// The protocol's name in configuration, URLs and mux frames.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Cattp(_) => cattp::Connection::NAME,
            Self::Scps(_) => scps::Connection::NAME,
            Self::Cotp(_) => cotp::Connection::NAME,
            Self::Efcp(_) => efcp::Connection::NAME,
        }
    }

    /// How a listener's datagrams, or its TCP connections, have to be spread over `shards`.
    pub fn steering(&self, shards: usize) -> Steering {
        // A flow of class 1 or 3 can come back on a new connection, which has to reach its shard.
        let reassigns =
            |class: &cotp::Class| matches!(class, cotp::Class::One | cotp::Class::Three);
        if matches!(self, Self::Cotp(cotp) if cotp.classes.iter().any(reassigns)) {
            return Steering::by_address(shards);
        }
        self.ports_offset()
            .map_or(Steering::by_kernel(shards), |offset| Steering::new(shards, offset))
    }

    /// A copy of the parameters, for a listener that knows their type.
    pub(crate) fn to_any(&self) -> Box<dyn Any> {
        match self.clone() {
            Self::Cattp(settings) => Box::new(settings),
            Self::Scps(settings) => Box::new(settings),
            Self::Cotp(settings) => Box::new(settings),
            Self::Efcp(settings) => Box::new(settings),
        }
    }

    /// The offset of the ports in every packet, if the protocol has them at a fixed one.
    pub(crate) fn ports_offset(&self) -> Option<u8> {
        match self {
            Self::Cattp(_) => Some(cattp::PORTS_OFFSET),
            Self::Scps(_) | Self::Cotp(_) | Self::Efcp(_) => None,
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
    /// The first route that a flow matches decides its backend.
    pub routes: Vec<Route>,
    /// The backend for the other flows. Without one they are refused.
    pub backend: Option<usize>,
    /// What its packets travel on.
    pub carrier: Carrier,
    /// Where it opens a flow for each TCP connection that it accepts.
    pub outbound: Option<OutboundSettings>,
    /// If there are any, only these networks may begin flows.
    pub allow: Vec<IpNet>,
    /// These networks may not begin flows.
    pub deny: Vec<IpNet>,
    /// How long a peer may make no progress with an SDU that it has begun.
    pub stall_timeout: Option<Duration>,
    /// When a handshake completes, any older flow with the same identity ends, on whichever shard.
    pub one_flow_per_identity: bool,
    /// It takes no new flows.
    pub retired: bool,
    /// It splits the connections that the host routes, in place of serving an address.
    pub transparent: Option<TransparentSettings>,
    index: Arc<RouteIndex>,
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
    /// TCP connections, with each packet in a TPKT (RFC 1006).
    Tpkt,
    /// A raw IP socket.
    Ip,
    /// UDP in Ethernet frames, in memory that is shared with DPDK or VPP.
    Memif,
}

/// The other direction: plain TCP in, a flow to one peer out. The I/O back end has a TCP listener
/// to go with the socket.
#[derive(Clone, Debug, PartialEq, Eq)]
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
    /// The peer as `HOST:PORT`, if that name could not be resolved. The address in `peer` is then
    /// unspecified.
    pub unresolved: Option<String>,
}

impl OutboundSettings {
    /// Flows to the transport port `port` of `peer`.
    pub fn new(peer: SocketAddr, port: u16, backend: usize) -> Self {
        Self { peer, port, inner: None, backend, unresolved: None }
    }

    /// Whether all addresses are known. Until then, connections wait in the TCP listener's backlog.
    pub fn can_dial(&self) -> bool {
        self.unresolved.is_none() && self.inner.is_none_or(|(local, _)| !local.is_unspecified())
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
            allow: Vec::new(),
            deny: Vec::new(),
            stall_timeout: None,
            one_flow_per_identity: false,
            retired: false,
            transparent: None,
            index: Arc::default(),
        }
    }

    /// For the transparent listener at `position`, that of the listener with the other side.
    pub fn other_side(&self, position: usize) -> Option<usize> {
        match self.transparent.as_ref()?.side {
            Side::Lan => Some(position + 1),
            Side::Link => position.checked_sub(1),
        }
    }

    /// The backends that its flows can reach.
    pub fn backends(&self) -> impl Iterator<Item = usize> {
        self.routes.iter().map(|route| route.backend).chain(self.backend)
    }

    /// Whether this is one of its [`backends`](Self::backends), without a look at each route.
    pub(crate) fn reaches(&self, backend: usize) -> bool {
        self.backend == Some(backend) || self.index.names_backend(backend)
    }

    pub(crate) fn backend_for(
        &self,
        port: u16,
        service: &[u8],
        identity: &Identity,
    ) -> Option<usize> {
        let route = self.index.first_match(port, service, identity);
        route.map(|position| self.routes[position].backend).or(self.backend)
    }

    /// Prepares a shard's own copy for choosing routes. `former` is the copy that it replaces.
    pub(crate) fn index_routes(&mut self, former: Option<&Self>) {
        self.index = match former.filter(|former| former.routes == self.routes) {
            Some(former) => former.index.clone(),
            None => Arc::new(RouteIndex::new(&self.routes)),
        };
    }

    /// Whether `one_flow_per_identity` applies to a flow. It does not to a COTP flow that we dial, whose
    /// identity is only the TSAP that we called, the same for every host.
    pub(crate) fn claims_identity(&self, is_accepted: bool) -> bool {
        let is_cotp = matches!(self.protocol, ProtocolSettings::Cotp(_));
        self.one_flow_per_identity && (is_accepted || !is_cotp)
    }

    /// Whether it has a TCP socket, and can serve the connections that it accepts there.
    pub(crate) fn accepts_tcp(&self) -> bool {
        self.outbound.as_ref().map_or(self.carrier == Carrier::Tpkt, OutboundSettings::can_dial)
    }

    /// Whether a route names this port.
    pub(crate) fn listens_on(&self, port: u16) -> bool {
        self.index.names_port(port)
    }

    pub(crate) fn admits(&self, peer: IpAddr) -> bool {
        let has_peer = |networks: &[IpNet]| networks.iter().any(|network| network.contains(&peer));
        (self.allow.is_empty() || has_peer(&self.allow)) && !has_peer(&self.deny)
    }
}
