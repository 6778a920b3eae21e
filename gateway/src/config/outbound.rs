//! `[[outbound]]`: a TCP listener whose connections each open a flow.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use tpgate_relay::Framing;
use tpgate_shard::{
    BackendSettings, Carrier, ConnectionSettings, ListenerSettings, Mode, OutboundSettings,
    ProtocolSettings,
};
use tpgate_text::Address;

use super::Config;
use super::backend::FRAMINGS;
use super::error::Problem;
use super::table::Table;
use super::transport::{Protocol, Transport, Users};
use super::value::Value;
use super::{listener, schema};

/// About the longest outage that an open flow of CAT_TP or COTP survives by default.
const DATAGRAM_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(180);
/// The `connect_timeout` of an outbound whose `retry_timeout` is off.
const ENDLESS: Duration = Duration::from_secs(365 * 24 * 3600);
/// A flow that only receives finds out by a probe that the peer has ended it, if the reset was lost.
/// The probes also keep a NAT's mapping.
const SCPS_KEEPALIVE: Duration = Duration::from_secs(25);

pub(super) fn add(table: &Table<'_>, folder: &Path, config: &mut Config) -> Result<(), Problem> {
    let transport = Transport::read(table)?;
    let accept = read_accept(table.require("accept", r#""127.0.0.1:8000""#)?, config)?;
    let (mut peer, unresolved) =
        read_peer(table.require("peer", r#""127.0.0.1:7168""#)?, transport.carrier)?;
    if transport.carrier == Carrier::Tpkt {
        table.refuse(&["bind"], "on this carrier")?;
    }
    if transport.protocol == Protocol::Cotp {
        table.refuse(&["port"], "for COTP, which has `called_tsap`")?;
    }
    let earlier = &config.settings.listeners;
    let bind = match (table.get("bind"), transport.carrier) {
        (None, Carrier::Udp | Carrier::Tpkt) => (any_address_for(peer.ip()), 0).into(),
        _ => listener::read_bind(table.require("bind", r#""192.0.2.2""#)?, transport, earlier)?,
    };
    if let Some(name) = &unresolved {
        peer.set_ip(if bind.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        });
        config
            .notes
            .push(format!("cannot resolve the peer {name}; connections wait until that succeeds"));
    }
    if bind.is_ipv4() != peer.is_ipv4() {
        let cause = "`bind` and `peer` are of different IP versions";
        return Err(table.problem_at(&["bind"], cause, "use the same for both"));
    }
    let name = listener::read_name(table, &format!("outbound-{}", accept.port()), earlier)?;
    if config.settings.backends.iter().any(|backend| backend.name == name) {
        let cause = format!("a backend is named `{name}` too");
        return Err(table.problem_at(&["name"], cause, "give each its own name"));
    }
    let users = Users { plain: Some("an outbound listener".into()), dial: true };
    let mut listener = transport.read_listener(table, name, bind, &users, config.shard_memory())?;
    outlast_outages(table, &mut listener)?;
    share_route(table, &mut listener, earlier)?;

    let mut outbound = OutboundSettings::new(peer, peer.port(), config.settings.backends.len());
    outbound.unresolved = unresolved;
    table.set("port", &mut outbound.port, |value| value.integer(1..=u16::MAX))?;
    if transport.protocol == Protocol::Scps && transport.carrier != Carrier::Tun {
        outbound.inner = Some(read_inner_addresses(table, bind.ip(), peer.ip())?);
    } else {
        table.refuse(&["inner_local", "inner_peer"], "unless SCPS-TP travels in UDP")?;
    }
    let mut connection = ConnectionSettings::default();
    connection.framing = Framing::Raw;
    table.set("framing", &mut connection.framing, |value| value.choice(&FRAMINGS))?;

    let mut socket = transport.read_socket(table, bind, folder, config)?;
    socket.accept = Some(accept);
    socket.udp.free_bind = matches!(transport.carrier, Carrier::Udp | Carrier::Ip);
    config.sockets.push(socket);
    // The accepted connections are served like those of a backend that has no servers.
    let backend = BackendSettings::new(&listener.name, Vec::new(), Mode::Connection(connection));
    config.settings.backends.push(backend);
    listener.outbound = Some(outbound);
    config.settings.listeners.push(listener);
    Ok(())
}

/// A listener's timeouts are short because anybody can begin a handshake. An outbound takes none, so a
/// connection that begins in an outage may wait for as long as an open one does.
fn outlast_outages(table: &Table<'_>, listener: &mut ListenerSettings) -> Result<(), Problem> {
    let (section, timeout) = match &mut listener.protocol {
        ProtocolSettings::Scps(scps) => {
            let section = table.section(&schema::SCPS)?;
            if section.get("keepalive").is_none() {
                scps.keepalive = Some(SCPS_KEEPALIVE);
            }
            if ["connect_timeout", "handshake_timeout"].iter().all(|key| section.get(key).is_none())
            {
                scps.connect_timeout = Some(scps.retry_timeout.unwrap_or(ENDLESS));
            }
            return Ok(());
        }
        ProtocolSettings::Cattp(cattp) => {
            (table.section(&schema::CATTP)?, &mut cattp.handshake_timeout)
        }
        ProtocolSettings::Cotp(cotp) if listener.carrier != Carrier::Tpkt => {
            (table.section(&schema::COTP)?, &mut cotp.handshake_timeout)
        }
        _ => return Ok(()),
    };
    if section.get("handshake_timeout").is_none() {
        *timeout = DATAGRAM_HANDSHAKE_TIMEOUT.max(*timeout);
    }
    Ok(())
}

/// With `route_of`, the flows take the routes of another listener, and so share its rate and its state.
fn share_route(
    table: &Table<'_>,
    listener: &mut ListenerSettings,
    earlier: &[ListenerSettings],
) -> Result<(), Problem> {
    let ProtocolSettings::Scps(ours) = &mut listener.protocol else {
        return table.refuse(&["route_of"], "unless the protocol is SCPS-TP");
    };
    let Some(value) = table.get("route_of") else { return Ok(()) };
    let name = value.text("link")?;
    let owner = earlier.iter().find(|it| it.name == name && it.carrier == listener.carrier);
    let Some(ProtocolSettings::Scps(theirs)) = owner.map(|it| &it.protocol) else {
        let cause =
            format!("no SCPS-TP listener or earlier outbound on this carrier is named `{name}`");
        return Err(value.problem(cause, "give the `name` of one"));
    };
    let (section, circumstance) =
        (table.section(&schema::SCPS)?, format!("with the routes of `{name}`"));
    section.refuse(schema::LINK_KEYS, &circumstance)?;
    section.refuse(&["route"], &circumstance)?;
    ours.routes.clone_from(&theirs.routes);
    ours.default_route.clone_from(&theirs.default_route);
    ours.check().map_err(|error| value.problem(error.cause, error.remedy))
}

fn any_address_for(peer: IpAddr) -> IpAddr {
    match peer {
        IpAddr::V4(peer) if peer.is_loopback() => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(peer) if peer.is_loopback() => Ipv6Addr::LOCALHOST.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

fn read_accept(value: Value<'_>, config: &Config) -> Result<SocketAddr, Problem> {
    let accept = value.local_address("127.0.0.1:8000")?;
    let mut taken = config.sockets.iter().filter_map(|other| other.accept);
    if taken.any(|other| listener::overlap(accept, other)) {
        let cause = format!("{accept} is already taken by another [[outbound]] or a TPKT listener");
        return Err(value.problem(cause, "use another port"));
    }
    Ok(accept)
}

/// The name server may be across the link. So a name without an address is no error: it is returned
/// beside an unspecified address, and the runtime tries again.
fn read_peer(value: Value<'_>, carrier: Carrier) -> Result<(SocketAddr, Option<String>), Problem> {
    let has_port = carrier != Carrier::Ip;
    let resolved = if has_port {
        value.local_address("127.0.0.1:7168")
    } else {
        value.host_address("127.0.0.1")
    };
    let mut peer = match (resolved, value.as_text().map(Address::parse)) {
        (Err(_), Some(Ok(Address::Name(host, port @ 1..)))) => {
            return Ok(((Ipv4Addr::UNSPECIFIED, port).into(), Some(format!("{host}:{port}"))));
        }
        (resolved, _) => resolved?,
    };
    peer.set_ip(peer.ip().to_canonical());
    if (has_port && peer.port() == 0) || peer.ip().is_unspecified() || peer.ip().is_multicast() {
        let remedy = "write the address and port that the peer listens on";
        return Err(value.problem(format!("{peer} is no peer's address"), remedy));
    }
    Ok((peer, None))
}

/// The addresses of SCPS-TP's IP header inside UDP. On a wildcard socket the local one stays
/// unspecified, and the runtime asks the kernel for it.
fn read_inner_addresses(
    table: &Table<'_>,
    mut local: IpAddr,
    mut peer: IpAddr,
) -> Result<(IpAddr, IpAddr), Problem> {
    let address = |value: Value<'_>| {
        let text = value.text("192.0.2.1")?;
        let address =
            text.parse().ok().filter(|ip: &IpAddr| !ip.is_unspecified() && !ip.is_multicast());
        let remedy = r#"write one without a port, as in "192.0.2.1""#;
        address.ok_or_else(|| value.problem(format!("{text:?} is not a host's IP address"), remedy))
    };
    table.set("inner_local", &mut local, address)?;
    table.set("inner_peer", &mut peer, address)?;
    if local.is_ipv4() != peer.is_ipv4() {
        let cause = "the inner addresses are of different IP versions";
        let remedy = "set both `inner_local` and `inner_peer`";
        return Err(table.problem_at(&["inner_local", "inner_peer"], cause, remedy));
    }
    Ok((local, peer))
}
