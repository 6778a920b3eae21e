//! `[[transparent]]`: two listeners that split the TCP which the host routes between two devices.

use std::net::Ipv4Addr;
use std::sync::Arc;

use tpgate_io::Side;
use tpgate_shard::{
    BackendSettings, Carrier, ConnectionSettings, ListenerSettings, Mode, ProtocolSettings,
    TransparentRule, TransparentSettings,
};
use tpgate_transport::scps::{Compression, Congestion, Route, RouteSettings, Service, Settings};

use super::error::Problem;
use super::table::Table;
use super::transport::{Socket, read_device};
use super::value::Value;
use super::{Config, listener, route, schema, scps};

const ETHERNET_MTU: u16 = 1500;

/// The two devices of an accelerator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Between {
    pub(crate) lan: String,
    pub(crate) link: String,
}

impl Between {
    /// The names of its TUN devices, for the LAN's side and the link's. They follow from the two devices
    /// alone, so a second gateway between the same two finds them taken.
    pub(crate) fn tuns(&self) -> [String; 2] {
        let bytes = self.lan.bytes().chain([b' ']).chain(self.link.bytes());
        // FNV-1a, since the result must not change between releases.
        let hash = bytes
            .fold(0x811C_9DC5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
        ["lan", "link"].map(|side| format!("tpg-{side}-{:06x}", (hash ^ hash >> 24) & 0xFF_FFFF))
    }
}

pub(super) fn add(table: &Table<'_>, config: &mut Config) -> Result<(), Problem> {
    let between = read_devices(table, config)?;
    let name = listener::read_name(table, &between.link, &config.settings.listeners)?;
    let lan_name = format!("{name}-lan");
    if config.settings.listeners.iter().any(|other| other.name == lan_name)
        || config.settings.backends.iter().any(|backend| backend.name == name)
    {
        let cause = format!("a backend is named `{name}`, or a listener `{lan_name}`");
        return Err(table.problem_at(&["name"], cause, "give [[transparent]] another `name`"));
    }
    let section = table.section(&schema::SCPS)?;
    let mut link = read_link(&section, &name)?;
    share_routes(&section, &mut link, &between, config)?;
    let rules = read_rules(table, &link)?;
    // The rules give each connection its precedence, which may be below the section's.
    link.precedence = 0;
    let lan = lan_settings(&lan_name, &link);

    let backend = config.settings.backends.len();
    let mode = Mode::Connection(ConnectionSettings::default());
    config.settings.backends.push(BackendSettings::new(&name, Vec::new(), mode));
    let sides = [(Side::Lan, lan_name, lan), (Side::Link, name, link)];
    for ((side, name, protocol), tun) in sides.into_iter().zip(between.tuns()) {
        let (anywhere, protocol) = ((Ipv4Addr::UNSPECIFIED, 0), ProtocolSettings::Scps(protocol));
        let mut listener = ListenerSettings::new(name, anywhere.into(), protocol, None);
        listener.carrier = Carrier::Tun;
        listener.transparent = Some(TransparentSettings::new(side, backend, rules.clone()));
        config.settings.listeners.push(listener);
        let between = Some(between.clone());
        config.sockets.push(Socket { device: Some(tun), between, ..Socket::default() });
    }
    Ok(())
}

fn read_devices(table: &Table<'_>, config: &Config) -> Result<Between, Problem> {
    let lan = read_device(table.require("lan", r#""eth0""#)?)?;
    let link = read_device(table.require("link", r#""sat0""#)?)?;
    if lan == link {
        let remedy = "name the device towards the hosts, and the one towards the long link";
        return Err(table.problem_at(&["link"], "`lan` and `link` are the same device", remedy));
    }
    let mut earlier = config.sockets.iter().filter_map(|socket| socket.between.as_ref());
    if earlier.any(|it| [[&it.lan, &it.link], [&it.link, &it.lan]].contains(&[&lan, &link])) {
        let cause = format!("two [[transparent]] sections are between {lan} and {link}");
        return Err(table.problem(cause, "remove one, since each works in both directions"));
    }
    Ok(Between { lan, link })
}

fn read_link(table: &Table<'_>, name: &str) -> Result<Settings, Problem> {
    let keys = ["datagrams", "datagram_timeout", "max_sdu", "best_effort", "transactions"];
    table.refuse(&keys, "in [[transparent]], which carries ordinary TCP connections")?;
    let address = Ipv4Addr::UNSPECIFIED.into();
    let around = scps::Surroundings { name, carrier: Carrier::Tun, address, records: false };
    let mut settings = scps::read(table, &around)?;
    settings.address = None;
    if settings.opens == Service::Udp {
        let cause = "a TCP connection cannot be carried as datagrams";
        return Err(table.problem_at(&["opens"], cause, r#"use "tcp" or "scps""#));
    }
    if settings.opens == Service::Either {
        let cause = "the link's side carries one protocol";
        return Err(table.problem_at(&["opens"], cause, r#"use "tcp" or "scps""#));
    }
    // Firewalls and NAT cannot follow compressed headers, so a peer gets them only if the file says so.
    if table.get("compression").is_none() {
        let sections = table.sections(&schema::SCPS_ROUTE)?;
        let routes = settings.routes.iter_mut().zip(&sections);
        let unset = routes.filter(|(_, it)| it.get("compression").is_none()).map(|(it, _)| it);
        for route in unset.chain([&mut settings.default_route]) {
            let mut link = route.settings().clone();
            link.compression = Compression::Off;
            *route = Arc::new(Route::new(link));
        }
    }
    Ok(settings)
}

/// Several LANs may use one link, which has only one rate and one state.
fn share_routes(
    table: &Table<'_>,
    ours: &mut Settings,
    between: &Between,
    config: &Config,
) -> Result<(), Problem> {
    let first = config.settings.listeners.iter().zip(&config.sockets).find(|(listener, socket)| {
        listener.transparent.as_ref().is_some_and(|it| it.side == Side::Link)
            && socket.between.as_ref().is_some_and(|it| it.link == between.link)
    });
    if let Some((ListenerSettings { name, protocol: ProtocolSettings::Scps(theirs), .. }, _)) =
        first
    {
        let keys = [schema::LINK_KEYS, &["route"]].concat();
        table.refuse(&keys, &format!("here, since `{name}` has the routes of this link"))?;
        (ours.routes, ours.default_route) = (theirs.routes.clone(), theirs.default_route.clone());
    }
    Ok(())
}

/// Plain TCP towards the hosts. They share no bottleneck, so each connection finds its own rate.
fn lan_settings(name: &str, link: &Settings) -> Settings {
    let mut route = RouteSettings::default();
    (route.name, route.mtu) = (name.into(), ETHERNET_MTU);
    (route.congestion, route.compression) = (Congestion::VanJacobson, Compression::Off);
    let mut settings = Settings::default();
    (settings.plain, settings.default_route) = (true, Arc::new(Route::new(route)));
    // These decide how long a silent or closed connection lasts, which has to hold for both of its halves.
    (settings.keepalive, settings.retry_timeout) = (link.keepalive, link.retry_timeout);
    settings.time_wait = link.time_wait;
    // A client's handshake lasts for that of the link, and then for its own.
    settings.handshake_timeout = settings.handshake_timeout.saturating_add(link.handshake_timeout);
    settings
}

/// The last rule has no condition, and takes what the others leave.
fn read_rules(table: &Table<'_>, link: &Settings) -> Result<Arc<[TransparentRule]>, Problem> {
    let sections = table.sections(&schema::TRANSPARENT_RULE)?;
    let mut rules = sections.iter().map(|it| read_rule(it, link)).collect::<Result<Vec<_>, _>>()?;
    let (mut last, mut accelerate) = (TransparentRule::default(), true);
    table.set("accelerate", &mut accelerate, Value::boolean)?;
    last.precedence = accelerate.then_some(link.precedence);
    rules.push(last);
    Ok(rules.into())
}

fn read_rule(table: &Table<'_>, link: &Settings) -> Result<TransparentRule, Problem> {
    let conditions: Vec<_> =
        ["clients", "servers", "ports"].iter().filter_map(|key| table.get(key)).collect();
    if conditions.is_empty() {
        let remedy =
            "add `clients`, `servers` or `ports`; `accelerate` in [[transparent]] is for the rest";
        return Err(table.problem("the rule has no condition", remedy));
    }
    if let Some(list) = conditions.iter().find(|list| list.items().is_empty()) {
        let cause = format!("`{}` is empty", list.key());
        return Err(list.problem(cause, "list at least one, or remove the key to match all"));
    }
    let (mut rule, mut accelerate, mut precedence) =
        (TransparentRule::default(), true, link.precedence);
    table.set("clients", &mut rule.clients, Value::networks)?;
    table.set("servers", &mut rule.servers, Value::networks)?;
    table.set("ports", &mut rule.ports, |list| {
        list.items().into_iter().map(route::read_ports).collect()
    })?;
    table.set("accelerate", &mut accelerate, Value::boolean)?;
    if !accelerate {
        table.refuse(&["precedence"], "on connections that are not accelerated")?;
    }
    table.set("precedence", &mut precedence, |value| value.integer(0..=link.max_precedence))?;
    rule.precedence = accelerate.then_some(precedence);
    Ok(rule)
}
