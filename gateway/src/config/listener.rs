//! `[[listener]]`.

use std::net::SocketAddr;
use std::path::Path;

use tpgate_shard::{Carrier, ListenerSettings, Mode, ProtocolSettings};

use super::error::Problem;
use super::table::Table;
use super::transport::{Transport, Users};
use super::value::Value;
use super::{Config, cotp_relay, route, schema};

pub(super) fn add(table: &Table<'_>, folder: &Path, config: &mut Config) -> Result<(), Problem> {
    let (earlier, backends) = (&config.settings.listeners, &config.settings.backends);
    let transport = Transport::read(table)?;
    let bind = read_bind(table.require("bind", r#""127.0.0.1:6001""#)?, transport, earlier)?;
    let name =
        read_name(table, &format!("{}-{}", transport.protocol_name(), bind.port()), earlier)?;
    let mut routes = route::Routes::new(backends);
    let backend = table.get("backend").map(|value| routes.find_backend(value)).transpose()?;
    for route in table.sections(&schema::ROUTE)? {
        route::add(&route, transport.protocol, &mut routes)?;
    }
    let routes = routes.list;
    let relays = backends.iter().enumerate().any(|(index, it)| {
        let is_routed = backend == Some(index) || routes.iter().any(|route| route.backend == index);
        cotp_relay::dials_for(it, &name, is_routed)
    });
    if backend.is_none() && routes.is_empty() && !relays {
        let remedy =
            r#"add backend = "NAME" for a [backend.NAME] section, or a [[listener.route]]"#;
        return Err(table.problem("[[listener]] has no `backend`", remedy));
    }
    let used =
        routes.iter().map(|route| route.backend).chain(backend).map(|index| &backends[index]);
    let (muxed, plain): (Vec<_>, Vec<_>) = used.partition(|it| matches!(it.mode, Mode::Mux(_)));
    let plain = plain.first().map(|backend| format!("the backend `{}`", backend.name));
    if relays && muxed.is_empty() {
        let keys = ["calling_tsap", "called_tsap", "connect_data"];
        table.section(&schema::COTP)?.refuse(&keys, "in a relay, which passes on the client's")?;
    }
    let users = Users { plain, dial: relays || !muxed.is_empty() };
    let mut listener = transport.read_listener(table, name, bind, &users, config.shard_memory())?;
    (listener.routes, listener.backend) = (routes, backend);
    read_access(table, &mut listener)?;
    read_identity_rule(table, &mut listener)?;
    let mut socket = transport.read_socket(table, bind, folder, config)?;
    socket.accept = (transport.carrier == Carrier::Tpkt).then_some(bind);
    config.sockets.push(socket);
    config.settings.listeners.push(listener);
    Ok(())
}

fn read_identity_rule(table: &Table<'_>, listener: &mut ListenerSettings) -> Result<(), Problem> {
    const KEY: &str = "one_flow_per_identity";
    table.set(KEY, &mut listener.one_flow_per_identity, Value::boolean)?;
    let has_identities =
        matches!(listener.protocol, ProtocolSettings::Cattp(_) | ProtocolSettings::Cotp(_));
    if listener.one_flow_per_identity && !has_identities {
        let cause = format!(
            "`{KEY}` has no effect, since {} peers have no identity",
            listener.protocol.name()
        );
        return Err(table.problem_at(&[KEY], cause, "remove it"));
    }
    Ok(())
}

fn read_access(table: &Table<'_>, listener: &mut ListenerSettings) -> Result<(), Problem> {
    table.set("allow", &mut listener.allow, Value::networks)?;
    table.set("deny", &mut listener.deny, Value::networks)?;
    if let Some(list) = table.get("allow").filter(|_| listener.allow.is_empty()) {
        return Err(
            list.problem("`allow` is empty", "list a network, or remove the key to allow all")
        );
    }
    let ProtocolSettings::Efcp(efcp) = &listener.protocol else { return Ok(()) };
    if listener.allow.is_empty() && !listener.bind.ip().is_loopback() {
        let cause = "EFCP has no handshake, so any forged packet would open a flow";
        let remedy = r#"name the peers, as in allow = ["192.0.2.0/24"]"#;
        return Err(table.problem_at(&["bind"], cause, remedy));
    }
    let most = efcp.syntax.max_cep_id();
    if listener.routes.iter().any(|route| u32::from(*route.ports.start()) > most) {
        let remedy = format!("use CEP-ids up to {most}, or widen `cep_id`");
        let cause = "a route is for CEP-ids that the syntax cannot hold";
        return Err(table.problem_at(&["route"], cause, remedy));
    }
    Ok(())
}

/// Whether two sockets of one protocol would want the same packets.
pub(super) fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    let is_wildcard = one.ip().is_unspecified() || other.ip().is_unspecified();
    one.port() != 0
        && (one == other
            || (is_wildcard && one.port() == other.port() && one.is_ipv4() == other.is_ipv4()))
}

pub(super) fn read_bind(
    value: Value<'_>,
    transport: Transport,
    earlier: &[ListenerSettings],
) -> Result<SocketAddr, Problem> {
    let bind = transport.read_bind(value)?;
    let clashes = |other: &&ListenerSettings| match (transport.carrier, other.carrier) {
        (Carrier::Tun, _) | (_, Carrier::Tun) => bind.ip() == other.bind.ip(),
        (Carrier::Ip, Carrier::Ip) => overlap((bind.ip(), 1).into(), (other.bind.ip(), 1).into()),
        (one, another) => {
            (one == Carrier::Tpkt) == (another == Carrier::Tpkt) && overlap(bind, other.bind)
        }
    };
    match earlier.iter().find(clashes) {
        Some(other) => Err(value.problem(
            format!("{bind} is already taken by the listener `{}` on {}", other.name, other.bind),
            "use another port, or one listener with routes",
        )),
        None => Ok(bind),
    }
}

/// If two listeners would get the same `default` name, the second has its position appended.
pub(super) fn read_name(
    table: &Table<'_>,
    default: &str,
    earlier: &[ListenerSettings],
) -> Result<String, Problem> {
    let is_taken = |name: &str| earlier.iter().any(|other| other.name == name);
    let mut name = default.to_owned();
    if is_taken(&name) {
        name = format!("{name}-{}", earlier.len() + 1);
    }
    table.set("name", &mut name, |value| value.check_name(value.text("cards")?))?;
    if is_taken(&name) {
        let cause = format!("two listeners are named `{name}`");
        return Err(table.problem_at(&["name"], cause, "give each its own name"));
    }
    Ok(name)
}
