//! `[[listener]]` and its routes.

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::ops::RangeInclusive;

use tpgate_shard::{
    BackendSettings, Carrier, ListenerSettings, MAX_LISTENERS, Mode, ProtocolSettings, Route,
};

use super::error::{Problem, suggest};
use super::table::Table;
use super::transport::Transport;
use super::value::Value;
use super::{Config, outbound, schema};

/// Adds the listeners of both kinds to a configuration that has its backends.
pub(super) fn add_all(root: &Table<'_>, config: &mut Config) -> Result<(), Problem> {
    let (listeners, outbounds) =
        (root.sections(&schema::LISTENER)?, root.sections(&schema::OUTBOUND)?);
    if listeners.is_empty() && outbounds.is_empty() {
        let remedy = "add a [[listener]] section with `protocol`, `bind` and `backend`";
        return Err(root.problem("the file has no listener", remedy));
    }
    if let Some(extra) = listeners.iter().chain(&outbounds).nth(MAX_LISTENERS) {
        let cause = format!("there are more than {MAX_LISTENERS} listeners");
        return Err(extra.problem(cause, "bind a wildcard address, or run a second gateway"));
    }
    listeners.iter().try_for_each(|table| add(table, config))?;
    outbounds.iter().try_for_each(|table| outbound::add(table, config))?;
    for (socket, listener) in config.sockets.iter_mut().zip(&config.settings.listeners) {
        socket.udp.v6_only = leaves_ipv4_to_another(listener.bind, &config.settings.listeners);
    }
    Ok(())
}

fn leaves_ipv4_to_another(bind: SocketAddr, listeners: &[ListenerSettings]) -> bool {
    let takes_ipv4 = |other: &ListenerSettings| {
        other.carrier != Carrier::Tun && other.bind.is_ipv4() && other.bind.port() == bind.port()
    };
    bind.is_ipv6() && bind.port() != 0 && listeners.iter().any(takes_ipv4)
}

fn add(table: &Table<'_>, config: &mut Config) -> Result<(), Problem> {
    let (earlier, backends) = (&config.settings.listeners, &config.settings.backends);
    let transport = Transport::read(table)?;
    let bind = read_bind(table.require("bind", r#""127.0.0.1:6001""#)?, transport, earlier)?;
    let name =
        read_name(table, &format!("{}-{}", transport.protocol_name(), bind.port()), earlier)?;
    let protocol = transport.read_protocol(table, &name, bind, config.shard_memory())?;
    let backend = table.get("backend").map(|value| find_backend(value, backends)).transpose()?;
    let mut listener = ListenerSettings::new(name, bind, protocol, backend);
    listener.carrier = transport.carrier;
    for route in table.sections(&schema::ROUTE)? {
        add_route(&route, &mut listener.routes, backends)?;
    }
    if backend.is_none() && listener.routes.is_empty() {
        let remedy =
            r#"add backend = "NAME" for a [backend.NAME] section, or a [[listener.route]]"#;
        return Err(table.problem("[[listener]] has no `backend`", remedy));
    }
    let plain = listener
        .backends()
        .map(|index| &backends[index])
        .find(|backend| !matches!(backend.mode, Mode::Mux(_)));
    let plain = plain.map(|backend| format!("the backend `{}`", backend.name));
    check_gaps_can_be_told(table, &listener.protocol, plain.as_deref())?;
    config.sockets.push(transport.read_socket(table, &config.sockets, config.runtime.gso)?);
    config.settings.listeners.push(listener);
    Ok(())
}

/// `plain` names a user of the listener that has a plain TCP connection for each flow.
pub(super) fn check_gaps_can_be_told(
    table: &Table<'_>,
    protocol: &ProtocolSettings,
    plain: Option<&str>,
) -> Result<(), Problem> {
    match (protocol, plain) {
        (ProtocolSettings::Scps(scps), Some(plain)) if scps.best_effort.is_some() => {
            Err(table.section(&schema::SCPS)?.problem_at(
                &["best_effort"],
                format!("best effort leaves gaps, and the framing of {plain} cannot say where"),
                r#"use it with backends of mode = "mux", or remove the section"#,
            ))
        }
        _ => Ok(()),
    }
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
        _ => overlap(bind, other.bind),
    };
    match earlier.iter().find(clashes) {
        Some(other) => Err(value.problem(
            format!("{bind} is already taken by the listener `{}` on {}", other.name, other.bind),
            "use another port, or one listener with routes",
        )),
        None => Ok(bind),
    }
}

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
        return Err(table.problem_at(
            &["name"],
            format!("two listeners are named `{name}`"),
            "give each its own name",
        ));
    }
    Ok(name)
}

fn find_backend(value: Value<'_>, backends: &[BackendSettings]) -> Result<usize, Problem> {
    let name = value.text("ota")?;
    let names: Vec<_> = backends.iter().map(|backend| backend.name.as_str()).collect();
    names.iter().position(|known| *known == name).ok_or_else(|| {
        let add = format!("add a [backend.{name}] section with `servers`");
        let remedy =
            if names.is_empty() { add } else { format!("{}; or {add}", suggest(name, &names)) };
        value.problem(format!("unknown backend `{name}`"), remedy)
    })
}

fn add_route(
    table: &Table<'_>,
    routes: &mut Vec<Route>,
    backends: &[BackendSettings],
) -> Result<(), Problem> {
    let list = table.require("ports", r#""1-1023""#)?;
    let backend = find_backend(table.require("backend", r#""NAME""#)?, backends)?;
    if list.items().is_empty() {
        return Err(list.problem("`ports` is empty", "list at least one port, or remove the route"));
    }
    for item in list.items() {
        let ports = read_ports(item)?;
        let overlaps = |other: &&Route| {
            other.ports.start() <= ports.end() && ports.start() <= other.ports.end()
        };
        if let Some(other) = routes.iter().find(overlaps) {
            let (port, name) =
                (ports.start().max(other.ports.start()), &backends[other.backend].name);
            let cause = format!("routes overlap: port {port} already goes to the backend `{name}`");
            return Err(item.problem(
                cause,
                "give each port to one route; the listener's `backend` takes the rest",
            ));
        }
        routes.push(Route::new(ports, backend));
    }
    Ok(())
}

fn read_ports(value: Value<'_>) -> Result<RangeInclusive<u16>, Problem> {
    let Some(text) = value.as_text() else {
        return value.integer(1..=u16::MAX).map(|port| port..=port);
    };
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse::<NonZeroU16>(), last.trim().parse::<NonZeroU16>()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first.get()..=last.get()),
        (Ok(first), Ok(last)) => Err(value.problem(
            format!("the range {text:?} runs backwards"),
            format!("write \"{last}-{first}\""),
        )),
        _ => Err(value.problem(
            format!("{text:?} is not a port or a range of ports"),
            r#"write ports from 1 to 65535 as 500, "1-1023" or [500, "600-699"]"#,
        )),
    }
}
