//! `[[listener.route]]`.

use std::num::NonZeroU16;
use std::ops::RangeInclusive;

use tpgate_shard::{BackendSettings, Route};

use super::error::{Problem, suggest};
use super::table::Table;
use super::transport::Protocol;
use super::value::Value;

pub(super) fn find_backend(
    value: Value<'_>,
    backends: &[BackendSettings],
) -> Result<usize, Problem> {
    let name = value.text("ota")?;
    let names: Vec<_> = backends.iter().map(|backend| backend.name.as_str()).collect();
    names.iter().position(|known| *known == name).ok_or_else(|| {
        let add = format!("add a [backend.{name}] section with `servers`");
        let remedy =
            if names.is_empty() { add } else { format!("{}; or {add}", suggest(name, &names)) };
        value.problem(format!("unknown backend `{name}`"), remedy)
    })
}

pub(super) fn add(
    table: &Table<'_>,
    protocol: Protocol,
    routes: &mut Vec<Route>,
    backends: &[BackendSettings],
) -> Result<(), Problem> {
    let (lacking, usual): (&[_], _) = match protocol {
        Protocol::Cattp => (&["tsap"], ("ports", r#""1-1023""#)),
        Protocol::Cotp => (&["ports"], ("tsap", r#""0102""#)),
        Protocol::Scps | Protocol::Efcp => (&["tsap", "identity"], ("ports", r#""1-1023""#)),
    };
    table.refuse(lacking, "for this protocol")?;
    let condition =
        table.require(usual.0, usual.1).or_else(|missing| table.get("identity").ok_or(missing))?;
    let backend = find_backend(table.require("backend", r#""NAME""#)?, backends)?;
    let mut route = Route::new(Route::ANY_PORT, backend);
    table.set("tsap", &mut route.service, |value| value.octets().map(Some))?;
    table.set("identity", &mut route.identity, read_identity)?;
    let Some(list) = table.get("ports") else { return push(route, condition, routes, backends) };
    if list.items().is_empty() {
        return Err(list.problem("`ports` is empty", "list at least one port, or remove the route"));
    }
    list.items().into_iter().try_for_each(|item| {
        route.ports = read_ports(item)?;
        push(route.clone(), item, routes, backends)
    })
}

/// Adds a route, unless an earlier one would take its flows: the first route that matches wins.
fn push(
    route: Route,
    at: Value<'_>,
    routes: &mut Vec<Route>,
    backends: &[BackendSettings],
) -> Result<(), Problem> {
    let (first, last) = (route.ports.start(), route.ports.end());
    for other in routes.iter() {
        let name = &backends[other.backend].name;
        let is_alike = other.service == route.service && other.identity == route.identity;
        let is_wider = (other.service.is_none() || other.service == route.service)
            && route.identity.starts_with(&other.identity);
        if is_alike
            && route.ports != Route::ANY_PORT
            && other.ports.start() <= last
            && first <= other.ports.end()
        {
            let port = first.max(other.ports.start());
            let cause = format!("routes overlap: port {port} already goes to the backend `{name}`");
            return Err(at.problem(
                cause,
                "give each port to one route; the listener's `backend` takes the rest",
            ));
        }
        if is_wider && other.ports.contains(first) && other.ports.contains(last) {
            let cause =
                format!("an earlier route sends all flows of this one to the backend `{name}`");
            return Err(at.problem(cause, "put the narrower route first, or remove one of them"));
        }
    }
    routes.push(route);
    Ok(())
}

fn read_identity(value: Value<'_>) -> Result<String, Problem> {
    let text = value.text("894901")?;
    if text.is_empty() || !text.chars().all(|digit| digit.is_ascii_hexdigit()) {
        let remedy = r#"write the first digits of an ICCID as in "894901", or hexadecimal for another identity"#;
        return Err(value.problem(format!("{text:?} is not how an identity starts"), remedy));
    }
    Ok(text.to_ascii_lowercase())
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
