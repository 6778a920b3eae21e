//! `[[listener.route]]`.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::num::NonZeroU16;
use std::ops::RangeInclusive;

use tpgate_shard::{BackendSettings, Route};

use super::error::{Problem, suggest};
use super::table::Table;
use super::transport::Protocol;
use super::value::Value;

/// One listener's routes, while they are being read.
pub(super) struct Routes<'a> {
    pub(super) list: Vec<Route>,
    backends: &'a [BackendSettings],
    positions: HashMap<&'a str, usize>,
    /// The routes so far, by their TSAP and identity.
    groups: HashMap<(Option<Vec<u8>>, String), Group>,
    identity_lengths: BTreeSet<usize>,
}

/// Routes that differ only in their ports.
#[derive(Default)]
struct Group {
    /// The backend of the route for any port.
    any_port: Option<usize>,
    /// Each range's last port and backend, by its first port. The ranges do not overlap.
    ranges: BTreeMap<u16, (u16, usize)>,
}

impl Group {
    /// The ports and the backend of a route that shares a port with `ports`.
    fn overlapping(&self, ports: &RangeInclusive<u16>) -> Option<(RangeInclusive<u16>, usize)> {
        let nearest = self.ranges.range(..=ports.end()).next_back();
        let range = nearest.map(|(&first, &(last, backend))| (first..=last, backend));
        let range = range.filter(|(range, _)| ports.start() <= range.end());
        self.any_port.map(|backend| (Route::ANY_PORT, backend)).or(range)
    }
}

impl<'a> Routes<'a> {
    pub(super) fn new(backends: &'a [BackendSettings]) -> Self {
        let positions = backends.iter().map(|it| it.name.as_str()).zip(0..).collect();
        let (list, groups, identity_lengths) = Default::default();
        Self { list, backends, positions, groups, identity_lengths }
    }

    pub(super) fn find_backend(&self, value: Value<'_>) -> Result<usize, Problem> {
        let name = value.text("ota")?;
        self.positions.get(name).copied().ok_or_else(|| {
            let names: Vec<_> = self.backends.iter().map(|it| it.name.as_str()).collect();
            let add = format!("add a [backend.{name}] section with `servers`");
            let remedy =
                if names.is_empty() { add } else { format!("{}; or {add}", suggest(name, &names)) };
            value.problem(format!("unknown backend `{name}`"), remedy)
        })
    }

    /// Adds a route, unless an earlier one would take its flows: the first route that matches wins.
    fn push(&mut self, route: Route, at: Value<'_>) -> Result<(), Problem> {
        let (first, last) = (*route.ports.start(), *route.ports.end());
        let earlier = |service: &Option<Vec<u8>>, identity: &str| {
            let group = self.groups.get(&(service.clone(), identity.to_owned()))?;
            let (ports, backend) = group.overlapping(&route.ports)?;
            Some((ports, &self.backends[backend].name))
        };
        if route.ports != Route::ANY_PORT
            && let Some((ports, name)) = earlier(&route.service, &route.identity)
        {
            let port = first.max(*ports.start());
            let cause = format!("routes overlap: port {port} already goes to the backend `{name}`");
            let remedy = "give each port to one route; the listener's `backend` takes the rest";
            return Err(at.problem(cause, remedy));
        }
        let lengths = self.identity_lengths.range(..=route.identity.len());
        let prefixes = lengths.map(|&len| &route.identity[..len]);
        let wider = prefixes.flat_map(|it| [earlier(&None, it), earlier(&route.service, it)]);
        if let Some((_, name)) =
            wider.flatten().find(|(ports, _)| ports.contains(&first) && ports.contains(&last))
        {
            let cause =
                format!("an earlier route sends all flows of this one to the backend `{name}`");
            return Err(at.problem(cause, "put the narrower route first, or remove one of them"));
        }
        let group = self.groups.entry((route.service.clone(), route.identity.clone())).or_default();
        if route.ports == Route::ANY_PORT {
            group.any_port = Some(route.backend);
        } else {
            group.ranges.insert(first, (last, route.backend));
        }
        self.identity_lengths.insert(route.identity.len());
        self.list.push(route);
        Ok(())
    }
}

pub(super) fn add(
    table: &Table<'_>,
    protocol: Protocol,
    routes: &mut Routes<'_>,
) -> Result<(), Problem> {
    let (lacking, usual): (&[_], _) = match protocol {
        Protocol::Cattp => (&["tsap"], ("ports", r#""1-1023""#)),
        Protocol::Cotp => (&["ports"], ("tsap", r#""0102""#)),
        Protocol::Scps | Protocol::Efcp => (&["tsap", "identity"], ("ports", r#""1-1023""#)),
    };
    table.refuse(lacking, "for this protocol")?;
    let condition =
        table.require(usual.0, usual.1).or_else(|missing| table.get("identity").ok_or(missing))?;
    let backend = routes.find_backend(table.require("backend", r#""NAME""#)?)?;
    let mut route = Route::new(Route::ANY_PORT, backend);
    table.set("tsap", &mut route.service, |value| value.octets().map(Some))?;
    table.set("identity", &mut route.identity, read_identity)?;
    let Some(list) = table.get("ports") else { return routes.push(route, condition) };
    if list.items().is_empty() {
        return Err(list.problem("`ports` is empty", "list at least one port, or remove the route"));
    }
    list.items().into_iter().try_for_each(|item| {
        route.ports = read_ports(item)?;
        routes.push(route.clone(), item)
    })
}

fn read_identity(value: Value<'_>) -> Result<String, Problem> {
    let text = value.text("894901")?;
    if text.is_empty() || !text.chars().all(|digit| digit.is_ascii_hexdigit()) {
        let remedy = r#"write the first digits of an ICCID as in "894901", or hexadecimal for another identity"#;
        return Err(value.problem(format!("{text:?} is not how an identity starts"), remedy));
    }
    Ok(text.to_ascii_lowercase())
}

pub(super) fn read_ports(value: Value<'_>) -> Result<RangeInclusive<u16>, Problem> {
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
