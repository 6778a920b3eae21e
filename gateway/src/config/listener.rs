//! `[[listener]]` and its routes.

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::ops::RangeInclusive;

use tpgate_io::UdpOptions;
use tpgate_shard::{BackendSettings, ListenerSettings, MAX_LISTENERS, ProtocolSettings, Route};

use super::error::{Problem, suggest};
use super::table::Table;
use super::value::{Value, is_spelling_of};
use super::{cattp, schema};

/// The kernel doubles the value, in an `int`.
const SOCKET_BUFFER: RangeInclusive<usize> = 4096..=512 << 20;

pub(super) fn read_all(
    root: &Table<'_>,
    backends: &[BackendSettings],
    gso: bool,
) -> Result<(Vec<ListenerSettings>, Vec<UdpOptions>), Problem> {
    let tables = root.sections(&schema::LISTENER)?;
    if tables.is_empty() {
        let remedy = "add a [[listener]] section with `protocol`, `bind` and `backend`";
        return Err(root.problem("the file has no listener", remedy));
    }
    if let Some(extra) = tables.get(MAX_LISTENERS) {
        let cause = format!("there are more than {MAX_LISTENERS} listeners");
        return Err(extra.problem(cause, "bind a wildcard address, or run a second gateway"));
    }
    let mut listeners = Vec::new();
    for table in &tables {
        listeners.push(read(table, &listeners, backends)?);
    }
    let sockets = tables.iter().zip(&listeners).map(|(table, listener)| {
        let mut options = UdpOptions::default();
        table.set("receive_buffer", &mut options.receive_buffer, |value| {
            value.bytes(SOCKET_BUFFER)
        })?;
        table.set("send_buffer", &mut options.send_buffer, |value| value.bytes(SOCKET_BUFFER))?;
        options.gso = gso;
        options.v6_only = leaves_ipv4_to_another(listener.bind, &listeners);
        Ok(options)
    });
    let sockets = sockets.collect::<Result<_, Problem>>()?;
    Ok((listeners, sockets))
}

fn leaves_ipv4_to_another(bind: SocketAddr, listeners: &[ListenerSettings]) -> bool {
    let takes_ipv4 =
        |other: &ListenerSettings| other.bind.is_ipv4() && other.bind.port() == bind.port();
    bind.is_ipv6() && bind.port() != 0 && listeners.iter().any(takes_ipv4)
}

fn read(
    table: &Table<'_>,
    earlier: &[ListenerSettings],
    backends: &[BackendSettings],
) -> Result<ListenerSettings, Problem> {
    expect(
        table.require("protocol", r#""cattp""#)?,
        "cattp",
        &["scps", "scps-tp", "cotp", "efcp"],
    )?;
    if let Some(carrier) = table.get("carrier") {
        expect(carrier, "udp", &["xdp", "tun", "tpkt", "ip"])?;
    }
    let bind = read_bind(table.require("bind", r#""127.0.0.1:6001""#)?, earlier)?;
    let name = read_name(table, bind, earlier)?;
    let protocol = ProtocolSettings::Cattp(cattp::read(&table.section(&schema::CATTP)?)?);
    let backend = table.get("backend").map(|value| find_backend(value, backends)).transpose()?;
    let mut listener = ListenerSettings::new(name, bind, protocol, backend);
    for route in table.sections(&schema::ROUTE)? {
        add_route(&route, &mut listener.routes, backends)?;
    }
    if backend.is_none() && listener.routes.is_empty() {
        let remedy =
            r#"add backend = "NAME" for a [backend.NAME] section, or a [[listener.route]]"#;
        return Err(table.problem("[[listener]] has no `backend`", remedy));
    }
    Ok(listener)
}

/// For a key with one working value, whose `lacking` ones deserve better than "unknown".
fn expect(value: Value<'_>, only: &str, lacking: &[&str]) -> Result<(), Problem> {
    let (key, text) = (value.key(), value.text(only)?);
    if lacking.iter().any(|name| is_spelling_of(text, name)) {
        let cause = format!("the {key} {text:?} is not supported by this version");
        return Err(value.problem(cause, format!("use {key} = \"{only}\"")));
    }
    value.choice(&[(only, ())])
}

fn read_bind(value: Value<'_>, earlier: &[ListenerSettings]) -> Result<SocketAddr, Problem> {
    let bind = value.local_address("127.0.0.1:6001")?;
    let overlaps = |other: SocketAddr| {
        let is_wildcard = bind.ip().is_unspecified() || other.ip().is_unspecified();
        other == bind
            || (is_wildcard && other.port() == bind.port() && other.is_ipv4() == bind.is_ipv4())
    };
    match earlier.iter().find(|other| bind.port() != 0 && overlaps(other.bind)) {
        Some(other) => Err(value.problem(
            format!("{bind} is already taken by the listener `{}` on {}", other.name, other.bind),
            "use another port, or one listener with routes",
        )),
        None => Ok(bind),
    }
}

fn read_name(
    table: &Table<'_>,
    bind: SocketAddr,
    earlier: &[ListenerSettings],
) -> Result<String, Problem> {
    let is_taken = |name: &str| earlier.iter().any(|other| other.name == name);
    let mut name = format!("cattp-{}", bind.port());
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
