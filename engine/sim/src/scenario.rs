//! The description of a simulation, and its results.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tpgate_relay::mux::Hello;
use tpgate_shard::{
    BackendSettings, Carrier, Command, Limits, ListenerSettings, Mode, MuxSettings,
    ProtocolSettings, Report, Route, ServerSettings, Settings,
};
use tpgate_transport::Protocol;

use crate::world::World;
use crate::{Cut, Faults, Side, Traffic};

pub(crate) const GATEWAY: SocketAddr = address(1, 1);
/// Server addresses that refuse, and that never answer.
pub(crate) const REFUSING: SocketAddr = address(3, 1);
pub(crate) const SILENT: SocketAddr = address(3, 2);
/// Flow `n` has this port plus `n`: as its peer's UDP port, as both transport ports, and as the
/// port of a server that it has to itself.
const FIRST_PORT: u16 = 100;

const fn address(host: u8, port: u16) -> SocketAddr {
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(127, 0, 0, host)), port)
}

pub(crate) fn peer_address(flow: usize) -> SocketAddr {
    address(2, FIRST_PORT + flow as u16)
}

pub(crate) fn peer_at(address: SocketAddr) -> usize {
    usize::from(address.port() - FIRST_PORT)
}

/// The flow that has this server to itself.
pub(crate) fn owner_of(server: SocketAddr) -> Option<usize> {
    server.port().checked_sub(FIRST_PORT).map(usize::from)
}

/// A gateway with one listener, its peers and its backends.
pub struct Scenario<P: Protocol> {
    /// Decides every chance event.
    pub seed: u64,
    /// The number of shards.
    pub shards: usize,
    /// The chance that a datagram goes to any shard, and not by the steering.
    pub missteering: f64,
    /// The listener's protocol, which has to be `P`.
    pub gateway: ProtocolSettings,
    /// `Udp`, or `Tpkt` with [`Script::cuts`] in place of the links' faults.
    pub carrier: Carrier,
    /// Whether the listener is bound to the unspecified address.
    pub wildcard: bool,
    /// The gateway's limits. At first no source is exempt from them, as on a real network.
    pub limits: Limits,
    /// The peers' parameters.
    pub peer: Arc<P::Settings>,
    /// Those of the peers that differ, by flow.
    pub other_peers: BTreeMap<usize, Arc<P::Settings>>,
    /// The backends' mode.
    pub mode: Mode,
    /// What mux backends ask for.
    pub hello: Hello,
    /// Whether mux backends spread SDUs over several DATA frames.
    pub continued_data: bool,
    /// Whether each server first has an address that refuses and one that never answers.
    pub bad_addresses: bool,
    /// How the backends read each connection or link.
    pub backend_pace: Pace,
    /// From all peers to the gateway.
    pub uplink: Faults,
    /// From the gateway to all peers.
    pub downlink: Faults,
    /// One for each peer. The first should start after a second, when the links are up.
    pub flows: Vec<Script>,
    /// Whether flows are of an unacknowledged service. Nobody closes them, and the only promise is
    /// that what arrives is an SDU that was sent.
    pub datagrams: bool,
    /// What the operator does, earliest first.
    pub orders: Vec<Order>,
}

/// A command for every shard. The peers are served then too, so making it may signal their routes.
pub struct Order {
    pub(crate) at: Duration,
    pub(crate) command: Box<dyn Fn() -> Command>,
}

impl Order {
    /// At that time, `command` is called once for each shard.
    pub fn new(at: Duration, command: impl Fn() -> Command + 'static) -> Self {
        Self { at, command: Box::new(command) }
    }
}

/// One end of a flow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// The end that speaks the transport protocol.
    #[default]
    Peer,
    /// The end behind the gateway.
    Backend,
}

/// How fast something reads. The default is at once.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pace {
    /// It reads nothing for this long after its first read.
    pub stall: Duration,
    /// The time after each read.
    pub pause: Duration,
}

/// What a backend does wrong, in place of its last SDU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Misdeed {
    /// It resets its connection or link.
    Dies,
    /// It closes in the middle of the SDU. Raw framing cannot tell.
    Truncates,
    /// It breaks the mux framing, or announces an SDU above the peer's limit.
    BreaksFraming,
    /// Mux: it sends an empty SDU.
    SendsEmpty,
    /// Mux: it has ignored its credit all along.
    OverrunsCredit,
}

/// A time in the middle of a flow in which neither end sends.
#[derive(Clone, Copy, Debug)]
pub struct Silence {
    /// It begins when so many of the peer's SDUs have crossed, which are not all,
    pub up: usize,
    /// and so many of the backend's.
    pub down: usize,
    /// After this time the peer goes on, and the backend when it hears of that.
    pub length: Duration,
}

/// The life of one flow.
#[derive(Clone, Debug, Default)]
pub struct Script {
    /// When it is opened.
    pub start: Duration,
    /// Who opens it. A backend needs mux mode for that.
    pub opener: Role,
    /// Who holds back its SDUs until something has arrived.
    pub listener: Option<Role>,
    /// Who closes it, once that end has sent and received everything.
    pub closer: Role,
    /// Whether it closes as soon as it has sent everything, and receives the rest afterwards.
    pub half_close: bool,
    /// The lengths of the peer's SDUs. From 4 bytes on, an SDU is a BER-TLV. Only a flow that keeps
    /// boundaries can have empty ones.
    pub up: Vec<usize>,
    /// The lengths of the backend's SDUs.
    pub down: Vec<usize>,
    /// How the peer reads SDUs.
    pub peer_pace: Pace,
    /// When both ends pause.
    pub silence: Option<Silence>,
    /// What the backend does wrong.
    pub misdeed: Option<Misdeed>,
    /// TPKT: how its first TCP connections end.
    pub cuts: Vec<Cut>,
}

/// The end of a simulation.
#[derive(Debug)]
pub struct Outcome {
    /// For each flow, what its peer and its backend saw.
    pub flows: Vec<(Side, Side)>,
    /// Each shard's last report.
    pub reports: Vec<Report>,
    /// What the peers sent.
    pub uplink: Traffic,
    /// What the gateway sent.
    pub downlink: Traffic,
    /// The cuts that took place.
    pub cuts: usize,
    /// A hash of all that the shards sent, and when.
    pub trace: u64,
}

impl<P: Protocol> Scenario<P> {
    /// One shard, a mux backend, a perfect network, and no flows yet.
    pub fn new(seed: u64, gateway: ProtocolSettings, peer: P::Settings) -> Self {
        let mut limits = Limits::default();
        limits.exempt.clear();
        Self {
            seed,
            shards: 1,
            missteering: 0.0,
            gateway,
            carrier: Carrier::Udp,
            wildcard: false,
            limits,
            peer: Arc::new(peer),
            other_peers: BTreeMap::new(),
            mode: Mode::Mux(MuxSettings::default()),
            hello: Hello::default(),
            continued_data: false,
            bad_addresses: false,
            backend_pace: Pace::default(),
            uplink: Faults::default(),
            downlink: Faults::default(),
            flows: Vec::new(),
            datagrams: false,
            orders: Vec::new(),
        }
    }

    /// Plays every flow to its end, and then drains the gateway.
    ///
    /// # Panics
    /// When one of [the promises](crate) is broken.
    pub fn run(&self) -> Outcome {
        World::new(self).run()
    }

    /// Whether each direction closes on its own, and packets name their addresses.
    pub(crate) fn is_tcp(&self) -> bool {
        matches!(self.gateway, ProtocolSettings::Scps(_))
    }

    /// Whether a flow stays on the shard where it was dialled or its first packet landed.
    pub(crate) fn is_unsteered(&self) -> bool {
        !matches!(self.gateway, ProtocolSettings::Cattp(_))
    }

    /// Without PROXY, only its address tells a server whose flow it has. And a misdeed that takes a
    /// link down must not share it.
    pub(crate) fn has_own_server(&self, script: &Script) -> bool {
        match &self.mode {
            Mode::Connection(settings) => !settings.proxy_protocol,
            _ => matches!(script.misdeed, Some(Misdeed::Dies | Misdeed::BreaksFraming)),
        }
    }

    pub(crate) fn settings(&self) -> Settings {
        let ip = if self.wildcard { Ipv4Addr::UNSPECIFIED.into() } else { GATEWAY.ip() };
        let bind = SocketAddr::new(ip, GATEWAY.port());
        let mut listener = ListenerSettings::new("sim", bind, self.gateway.clone(), Some(0));
        listener.carrier = self.carrier;
        let mut settings = Settings::default();
        settings.backends.push(self.backend(&[1, 2]));
        for (flow, script) in self.flows.iter().enumerate() {
            if self.has_own_server(script) {
                let port = peer_address(flow).port();
                listener.routes.push(Route::new(port..=port, settings.backends.len()));
                settings.backends.push(self.backend(&[port]));
            }
        }
        settings.listeners.push(listener);
        settings.limits = self.limits.clone();
        settings
    }

    fn backend(&self, ports: &[u16]) -> BackendSettings {
        let bad: &[_] = if self.bad_addresses { &[REFUSING, SILENT] } else { &[] };
        let server = |&port| ServerSettings::new("sim", [bad, &[address(4, port)]].concat());
        let mut backend =
            BackendSettings::new("sim", ports.iter().map(server).collect(), self.mode.clone());
        backend.connect_timeout = Duration::from_millis(200);
        backend
    }
}
