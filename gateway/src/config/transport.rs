//! The keys that `[[listener]]` and `[[outbound]]` have alike: protocol, carrier and socket.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use tpgate_io::UdpOptions;
use tpgate_shard::{Carrier, ListenerSettings, ProtocolSettings};

use super::error::Problem;
use super::table::Table;
use super::value::Value;
use super::{Between, Config, cattp, cotp, efcp, schema, scps};

/// The kernel doubles the value, in an `int`.
const SOCKET_BUFFER: RangeInclusive<usize> = 4096..=512 << 20;
const LONGEST_DEVICE_NAME: usize = 15;
/// A shard's half for one direction holds the largest SDU several times, whatever its segments cost.
const SDUS_IN_BUFFER: usize = 16;
/// Longer than any protocol goes on retransmitting by default.
const STALL_TIMEOUT: Duration = Duration::from_secs(300);

/// What the runtime opens for one listener.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Socket {
    pub(crate) udp: UdpOptions,
    /// The TUN device in place of a UDP socket, the device for AF_XDP beside one, or memif's socket.
    pub(crate) device: Option<String>,
    /// On memif, the neighbour that leads to the peers.
    pub(crate) router: Option<IpAddr>,
    /// Where it takes TCP connections: as an outbound listener, or for TPKT.
    pub(crate) accept: Option<SocketAddr>,
    /// For a transparent listener, the devices whose traffic is diverted to its TUN device.
    pub(crate) between: Option<Between>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    Cattp,
    Scps,
    Cotp,
    Efcp,
}

const PROTOCOLS: [(&str, Protocol); 4] = [
    ("cattp", Protocol::Cattp),
    ("scps", Protocol::Scps),
    ("cotp", Protocol::Cotp),
    ("efcp", Protocol::Efcp),
];
const OTHER_NAMES: [(&str, Protocol); 2] =
    [("scps-tp", Protocol::Scps), ("iso-8073", Protocol::Cotp)];
const CARRIERS: [(&str, Carrier); 6] = [
    ("udp", Carrier::Udp),
    ("tun", Carrier::Tun),
    ("xdp", Carrier::Xdp),
    ("tpkt", Carrier::Tpkt),
    ("ip", Carrier::Ip),
    ("memif", Carrier::Memif),
];

pub(crate) fn carrier_name(carrier: Carrier) -> &'static str {
    CARRIERS.iter().find(|(_, it)| *it == carrier).map_or("", |(name, _)| name)
}

impl Protocol {
    /// The first is the default.
    fn carriers(self) -> &'static [Carrier] {
        match self {
            Self::Cattp => &[Carrier::Udp, Carrier::Xdp, Carrier::Memif],
            Self::Scps => &[Carrier::Udp, Carrier::Tun, Carrier::Xdp, Carrier::Memif],
            Self::Cotp => &[Carrier::Tpkt, Carrier::Udp, Carrier::Ip],
            Self::Efcp => &[Carrier::Udp],
        }
    }
}

/// Who is on the TCP side of a listener.
pub(super) struct Users {
    /// One that takes only whole SDUs, as all but mux backends do.
    pub(super) plain: Option<String>,
    /// Whether any can open flows.
    pub(super) dial: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Transport {
    pub(super) protocol: Protocol,
    pub(super) carrier: Carrier,
}

impl Transport {
    pub(super) fn read(table: &Table<'_>) -> Result<Self, Problem> {
        let value = table.require("protocol", r#""cattp""#)?;
        let protocol = value.choice(&OTHER_NAMES).or_else(|_| value.choice(&PROTOCOLS))?;
        let mut transport = Self { protocol, carrier: protocol.carriers()[0] };
        table.set("carrier", &mut transport.carrier, |value| value.choice(&CARRIERS))?;
        let name = transport.protocol_name();
        if !protocol.carriers().contains(&transport.carrier) {
            let choices =
                protocol.carriers().iter().map(|&it| format!("carrier = {:?}", carrier_name(it)));
            let cause = format!(
                "{name} does not travel on the carrier {}",
                carrier_name(transport.carrier)
            );
            let remedy = format!("use {}", choices.collect::<Vec<_>>().join(" or "));
            return Err(table.problem_at(&["carrier"], cause, remedy));
        }
        let mut of_others: Vec<_> =
            PROTOCOLS.iter().map(|it| it.0).filter(|&it| it != name).collect();
        of_others.extend((protocol != Protocol::Scps).then_some("records"));
        table.refuse(&of_others, &format!("for the protocol {name}"))?;
        let of_carrier: &[_] = match transport.carrier {
            Carrier::Tun => &["receive_buffer", "send_buffer", "router"],
            Carrier::Memif => &["receive_buffer", "send_buffer"],
            Carrier::Tpkt => &["receive_buffer", "send_buffer", "device", "router"],
            Carrier::Xdp => &["router"],
            _ => &["device", "router"],
        };
        table.refuse(of_carrier, "on this carrier")?;
        Ok(transport)
    }

    pub(super) fn protocol_name(self) -> &'static str {
        PROTOCOLS[self.protocol as usize].0
    }

    /// On a TUN device the gateway answers for every port of the address.
    pub(super) fn read_bind(self, value: Value<'_>) -> Result<SocketAddr, Problem> {
        if self.carrier == Carrier::Ip {
            return value.host_address("127.0.0.1").map(|it| (it.ip(), 0).into());
        }
        if self.carrier == Carrier::Memif {
            let bind = value.local_address("192.0.2.2:6001")?;
            let address = station(value, bind.ip())?;
            let no_port = || value.problem("memif has no kernel to choose a port", "write one");
            return (bind.port() != 0).then(|| (address, bind.port()).into()).ok_or_else(no_port);
        }
        if self.carrier != Carrier::Tun {
            let bind = value.local_address("127.0.0.1:6001")?;
            if self.carrier == Carrier::Xdp && bind.ip().is_unspecified() {
                let cause = "with a wildcard address XDP would take other hosts' packets too";
                return Err(value.problem(
                    cause,
                    "write one of this host's addresses, with a listener for each",
                ));
            }
            return Ok(bind);
        }
        let bind = value.host_address("192.0.2.2:5001")?;
        if bind.ip().is_unspecified() || bind.ip().is_multicast() || bind.ip().is_loopback() {
            let remedy = r#"write an address that no interface has, as in "192.0.2.2""#;
            return Err(
                value.problem(format!("{} cannot be routed to a TUN device", bind.ip()), remedy)
            );
        }
        Ok(bind)
    }

    /// A listener without routes. `memory` is one shard's.
    pub(super) fn read_listener(
        self,
        table: &Table<'_>,
        name: String,
        bind: SocketAddr,
        users: &Users,
        memory: usize,
    ) -> Result<ListenerSettings, Problem> {
        let schemas = [&schema::CATTP, &schema::SCPS, &schema::COTP, &schema::EFCP];
        let section = table.section(schemas[self.protocol as usize])?;
        // With each, the key that lets its flows deliver less than whole SDUs, if one does.
        let (max_sdu, partial, protocol) = match self.protocol {
            Protocol::Cattp => (0, None, ProtocolSettings::Cattp(cattp::read(&section)?)),
            Protocol::Scps => {
                let mut around = scps::Surroundings {
                    name: &name,
                    carrier: self.carrier,
                    address: bind.ip(),
                    records: false,
                };
                table.set("records", &mut around.records, Value::boolean)?;
                let scps = scps::read(&section, &around)?;
                let partial = scps
                    .best_effort
                    .is_some()
                    .then_some(("best_effort", "best effort leaves gaps"));
                (scps.max_sdu, partial, ProtocolSettings::Scps(scps))
            }
            Protocol::Cotp => {
                let cotp = cotp::read(&section, self.carrier, users.dial)?;
                (cotp.max_sdu, None, ProtocolSettings::Cotp(cotp))
            }
            Protocol::Efcp => {
                let efcp = efcp::read(&section, users.plain.is_none(), users.dial)?;
                let partial = (efcp.leaves_gaps() || efcp.delivers_parts())
                    .then_some(("qos", "a QoS cube leaves gaps or delivers parts"));
                (efcp.max_sdu, partial, ProtocolSettings::Efcp(efcp))
            }
        };
        if let Some(((key, cause), plain)) = partial.zip(users.plain.as_ref()) {
            let cause = format!("{cause}, and the framing of {plain} cannot say where");
            return Err(section.problem_at(
                &[key],
                cause,
                r#"use it with backends of mode = "mux", or remove the section"#,
            ));
        }
        let needed = SDUS_IN_BUFFER * max_sdu as usize;
        if needed > memory {
            let remedy = format!(
                "lower it, or raise `buffer_memory` to {} MiB for each shard",
                needed.div_ceil(1 << 20)
            );
            return Err(section.problem_at(
                &["max_sdu"],
                "`max_sdu` is too large for `buffer_memory`",
                remedy,
            ));
        }
        let stall_timeout = match &protocol {
            // A space link may be out for hours.
            ProtocolSettings::Scps(_) => None,
            // A card may fall asleep in the middle of an SDU.
            ProtocolSettings::Cattp(cattp) => cattp.silence_timeout.max(Some(STALL_TIMEOUT)),
            _ => Some(STALL_TIMEOUT),
        };
        let mut listener = ListenerSettings::new(name, bind, protocol, None);
        listener.carrier = self.carrier;
        listener.stall_timeout = stall_timeout;
        table.set("stall_timeout", &mut listener.stall_timeout, Value::duration_or_off)?;
        Ok(listener)
    }

    pub(super) fn read_socket(
        self,
        table: &Table<'_>,
        bind: SocketAddr,
        folder: &Path,
        config: &Config,
    ) -> Result<Socket, Problem> {
        let (mut socket, earlier) = (Socket::default(), &config.sockets);
        socket.udp.gso = config.runtime.gso;
        // A long link may be down at the start, and its address then often comes only with it.
        socket.udp.free_bind = self.protocol == Protocol::Scps && self.carrier == Carrier::Udp;
        table.set("receive_buffer", &mut socket.udp.receive_buffer, |value| {
            value.bytes(SOCKET_BUFFER)
        })?;
        table
            .set("send_buffer", &mut socket.udp.send_buffer, |value| value.bytes(SOCKET_BUFFER))?;
        if self.carrier == Carrier::Xdp {
            socket.device = Some(read_device(table.require("device", r#""eth0""#)?)?);
        } else if self.carrier == Carrier::Memif {
            let value = table.require("device", r#""/run/tpgate/memif.sock""#)?;
            let path = value.socket_path(value.text("/run/tpgate/memif.sock")?, folder)?;
            socket.device = Some(path.to_string_lossy().into());
            table.set("router", &mut socket.router, |value| read_router(value, bind).map(Some))?;
        } else if self.carrier == Carrier::Tun {
            let mut device = format!(
                "tpg{}",
                earlier
                    .iter()
                    .flat_map(|other| &other.device)
                    .filter(|name| name.starts_with("tpg"))
                    .count()
            );
            table.set("device", &mut device, read_device)?;
            if earlier.iter().any(|other| other.device.as_ref() == Some(&device)) {
                return Err(table.problem_at(
                    &["device"],
                    format!("two listeners use the device {device}"),
                    "give each its own `device`",
                ));
            }
            socket.device = Some(device);
        }
        Ok(socket)
    }
}

/// An address that one station on an Ethernet can have.
fn station(value: Value<'_>, address: IpAddr) -> Result<IpAddr, Problem> {
    let address = address.to_canonical();
    let is_broadcast = matches!(address, IpAddr::V4(address) if address.is_broadcast());
    if address.is_unspecified() || address.is_multicast() || address.is_loopback() || is_broadcast {
        let remedy = "write an address of the network behind the memif client";
        return Err(value.problem(format!("{address} cannot be used on memif"), remedy));
    }
    Ok(address)
}

fn read_router(value: Value<'_>, bind: SocketAddr) -> Result<IpAddr, Problem> {
    let text = value.text("192.0.2.1")?;
    let remedy = r#"write an address of the same IP version as `bind`, as in "192.0.2.1""#;
    let router = text.parse::<IpAddr>().ok().map(|it| it.to_canonical());
    let router = router.filter(|it| it.is_ipv4() == bind.is_ipv4() && *it != bind.ip());
    station(
        value,
        router.ok_or_else(|| value.problem(format!("{text:?} cannot be the router"), remedy))?,
    )
}

pub(super) fn read_device(value: Value<'_>) -> Result<String, Problem> {
    let name = value.text("tpg0")?;
    if (1..=LONGEST_DEVICE_NAME).contains(&name.len())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    {
        return Ok(name.to_owned());
    }
    Err(value.problem(
        format!("{name:?} cannot be a device's name"),
        format!("use 1 to {LONGEST_DEVICE_NAME} letters, digits, `-`, `_` or `.`"),
    ))
}
