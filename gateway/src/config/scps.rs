//! `[listener.scps]` and the sections within it.

use std::collections::HashSet;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use tpgate_shard::Carrier;
use tpgate_transport::SettingsError;
use tpgate_transport::scps::{
    BestEffort, Compression, Congestion, Loss, Prefix, Preset, Route, RouteSettings, Service,
    Settings, Snack,
};

use super::error::Problem;
use super::schema;
use super::table::Table;
use super::value::{MILLISECOND, Value};

const TUN_MTU: u16 = 1500;
const UDP_OVER_IPV4: u16 = 28;
const UDP_OVER_IPV6: u16 = 48;
/// About as long as the kernel's own SYNs go on.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(120);
/// In bits a second.
pub(crate) const RATES: RangeInclusive<f64> = 100.0..=1e12;

/// What the section's listener says.
pub(super) struct Surroundings<'a> {
    pub(super) name: &'a str,
    pub(super) carrier: Carrier,
    pub(super) address: IpAddr,
    pub(super) records: bool,
}

pub(super) fn read(table: &Table<'_>, around: &Surroundings<'_>) -> Result<Settings, Problem> {
    let mut settings = Settings::default();
    settings.records = around.records;
    settings.address = (around.carrier == Carrier::Tun).then_some(around.address);
    let services = [
        ("tcp", Service::Tcp),
        ("scps", Service::Scps),
        ("udp", Service::Udp),
        ("auto", Service::Either),
    ];
    // On a device, other hosts and firewalls would see the SYNs of protocol 106.
    if around.carrier == Carrier::Udp {
        settings.opens = Service::Either;
    }
    let positive = |value: Value<'_>| value.duration(MILLISECOND);
    let precedence = |value: Value<'_>| value.integer(Settings::PRECEDENCE);
    table.set("opens", &mut settings.opens, |value| value.choice(&services))?;
    table.set("datagrams", &mut settings.datagrams, Value::boolean)?;
    table.set("max_sdu", &mut settings.max_sdu, |value| value.bytes(Settings::MAX_SDU))?;
    table.set("nagle", &mut settings.nagle, Value::boolean)?;
    table.set("transactions", &mut settings.transactions, Value::boolean)?;
    table.set("precedence", &mut settings.precedence, precedence)?;
    table.set("max_precedence", &mut settings.max_precedence, precedence)?;
    table.set("r1", &mut settings.r1, |value| value.integer(1..=u8::MAX))?;
    table.set("retry_timeout", &mut settings.retry_timeout, Value::duration_or_off)?;
    table.set("handshake_timeout", &mut settings.handshake_timeout, positive)?;
    settings.connect_timeout = table.get("handshake_timeout").is_none().then_some(CONNECT_TIMEOUT);
    table
        .set("connect_timeout", &mut settings.connect_timeout, |value| positive(value).map(Some))?;
    table.set("keepalive", &mut settings.keepalive, Value::duration_or_off)?;
    table.set("idle_timeout", &mut settings.idle_timeout, Value::duration_or_off)?;
    table.set("datagram_timeout", &mut settings.datagram_timeout, positive)?;
    table.set("time_wait", &mut settings.time_wait, |value| value.duration(Duration::ZERO))?;

    let mut default = RouteSettings::default();
    default.name = around.name.to_owned();
    // Only a transparent gateway has a device and no address. Its far end speaks for many hosts.
    default.shared_path = around.carrier == Carrier::Tun && around.address.is_unspecified();
    match around.carrier {
        Carrier::Tun => default.mtu = TUN_MTU,
        _ => {
            default.overhead = if around.address.is_ipv4() { UDP_OVER_IPV4 } else { UDP_OVER_IPV6 }
        }
    }
    let default = read_link(table, default)?;
    let mut prefixes = HashSet::new();
    for route in table.sections(&schema::SCPS_ROUTE)? {
        settings.routes.push(Arc::new(Route::new(read_route(&route, &default, &mut prefixes)?)));
    }
    settings.default_route = Arc::new(Route::new(default));

    let best_effort = table.section(&schema::BEST_EFFORT)?;
    if table.get("best_effort").is_some() {
        settings.best_effort = Some(read_best_effort(&best_effort)?);
    }
    settings
        .check()
        .map_err(|error| problem(if error.key == "r2" { &best_effort } else { table }, &error))?;
    Ok(settings)
}

fn problem(table: &Table<'_>, error: &SettingsError) -> Problem {
    table.unworkable(error.key, &error.cause, &error.remedy)
}

fn read_best_effort(table: &Table<'_>) -> Result<BestEffort, Problem> {
    let mut limits = BestEffort::default();
    table.set("r2", &mut limits.r2, |value| value.integer(0..=u8::MAX))?;
    table.set("be1", &mut limits.be1, |value| value.integer(1..=100))?;
    table.set("be2", &mut limits.be2, |value| value.duration(MILLISECOND))?;
    Ok(limits)
}

fn read_route(
    table: &Table<'_>,
    default: &RouteSettings,
    prefixes: &mut HashSet<(IpAddr, u8)>,
) -> Result<RouteSettings, Problem> {
    let value = table.require("prefix", r#""192.0.2.0/24""#)?;
    let mut route = read_link(table, default.clone())?;
    let network = value.network()?;
    let prefix = Prefix { address: network.addr(), len: network.prefix_len() };
    (route.prefix, route.name) = (Some(prefix), value.text("192.0.2.0/24")?.to_owned());
    if !prefixes.insert((prefix.address, prefix.len)) {
        return Err(value
            .problem(format!("two routes have the prefix {}", route.name), "remove one of them"));
    }
    table.set("name", &mut route.name, |value| value.check_name(value.text("relay-2")?))?;
    Ok(route)
}

/// The keys that a route and the default route have alike. They change `link`, after any preset.
fn read_link(table: &Table<'_>, mut link: RouteSettings) -> Result<RouteSettings, Problem> {
    if let Some(value) = table.get("preset") {
        link.apply(value.choice(&[
            ("leo", Preset::Leo),
            ("geo", Preset::Geo),
            ("lunar", Preset::Lunar),
        ])?);
    }
    let controls = [
        ("bbr", Congestion::Bbr),
        ("van-jacobson", Congestion::VanJacobson),
        ("vegas", Congestion::Vegas),
        ("rate", Congestion::Rate),
    ];
    let compressions =
        [("accept", Compression::Accept), ("offer", Compression::Offer), ("off", Compression::Off)];
    let positive = |value: Value<'_>| value.duration(MILLISECOND);
    let delay = |value: Value<'_>| value.duration(Duration::ZERO);
    let pipe = |value: Value<'_>| value.bytes(RouteSettings::PIPE).map(Some);
    table.set("mtu", &mut link.mtu, |value| value.bytes(RouteSettings::MTU))?;
    table.set("rate", &mut link.rate, read_rate)?;
    table.set("overhead", &mut link.overhead, |value| value.bytes(0..=1024))?;
    table.set("congestion", &mut link.congestion, |value| value.choice(&controls))?;
    table.set("shared_path", &mut link.shared_path, Value::boolean)?;
    table.set("loss", &mut link.loss, |value| {
        value.choice(&[("congestion", Loss::Congestion), ("corruption", Loss::Corruption)])
    })?;
    table.set("receive_pipe", &mut link.receive_pipe, pipe)?;
    table.set("send_pipe", &mut link.send_pipe, pipe)?;
    table.set("ssthresh", &mut link.ssthresh, pipe)?;
    table.set("rtt", &mut link.rtt, positive)?;
    table.set("rtt_variance", &mut link.rtt_variance, delay)?;
    table.set("min_timeout", &mut link.min_timeout, positive)?;
    table.set("max_timeout", &mut link.max_timeout, positive)?;
    table.set("ack_every", &mut link.ack_every, |value| value.integer(1..=u16::MAX))?;
    table.set("ack_delay", &mut link.ack_delay, delay)?;
    table.set("snack", &mut link.snack, |value| {
        value.choice(&[("short", Snack::Short), ("long", Snack::Long), ("off", Snack::Off)])
    })?;
    table.set("snack_delay", &mut link.snack_delay, delay)?;
    table.set("sack", &mut link.sack, Value::boolean)?;
    table.set("timestamps", &mut link.timestamps, Value::boolean)?;
    table.set("ecn", &mut link.ecn, Value::boolean)?;
    table.set("compression", &mut link.compression, |value| value.choice(&compressions))?;
    table.set("compressed_snack", &mut link.compressed_snack, Value::boolean)?;
    table.set("transmissions", &mut link.transmissions, |value| value.integer(1..=16))?;
    table.set("corruption_age", &mut link.corruption_age, positive)?;
    settle_congestion(table, &mut link)?;
    link.check().map_err(|error| problem(table, &error))?;
    Ok(link)
}

/// Refuses the keys that have no effect under the link's congestion control.
fn settle_congestion(table: &Table<'_>, link: &mut RouteSettings) -> Result<(), Problem> {
    // Only the standard's algorithms have a threshold, so setting one chooses the first of them.
    if link.congestion == Congestion::Bbr && table.get("ssthresh").is_some() {
        if table.get("congestion").is_some() {
            let remedy = "remove it, or choose another `congestion`";
            return Err(table.problem_at(
                &["ssthresh"],
                "`ssthresh` has no effect under BBR",
                remedy,
            ));
        }
        link.congestion = Congestion::VanJacobson;
    } else if link.congestion == Congestion::Bbr {
        // A route that asks for BBR leaves its listener's threshold behind.
        link.ssthresh = None;
    }
    if link.congestion == Congestion::Rate {
        if link.rate.is_none() {
            let remedy =
                r#"add the link's rate, as in rate = "20 Mbit/s", or set congestion = "bbr""#;
            return Err(table.problem_at(
                &["congestion", "preset"],
                "rate control needs a `rate`",
                remedy,
            ));
        }
        let asks_for_window = [
            ("ssthresh", link.ssthresh.is_some()),
            ("ecn", link.ecn),
            ("loss", link.loss == Loss::Congestion),
        ];
        if let Some((key, _)) =
            asks_for_window.iter().find(|(key, asks)| *asks && table.get(key).is_some())
        {
            return Err(table.problem_at(
                &[key],
                format!("`{key}` has no effect under rate control"),
                "remove it, or choose another `congestion`",
            ));
        }
    }
    Ok(())
}

/// Bits a second, or `None` for `"off"`.
fn read_rate(value: Value<'_>) -> Result<Option<u64>, Problem> {
    let Some(text) = value.as_text().filter(|text| text.parse::<u64>().is_err()) else {
        return value.integer(*RATES.start() as u64..=*RATES.end() as u64).map(Some);
    };
    if text.eq_ignore_ascii_case("off") {
        return Ok(None);
    }
    let remedy = r#"write bits a second from 100 to 1000 Gbit/s, as in "20 Mbit/s" or "9.6 kbit/s", or "off""#;
    let rate = tpgate_text::parse_bit_rate(text).ok().filter(|rate| RATES.contains(rate));
    rate.map(|rate| Some(rate.round() as u64))
        .ok_or_else(|| value.problem(format!("{text:?} is not a rate"), remedy))
}
