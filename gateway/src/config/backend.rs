//! `[backend.NAME]`.

use std::path::Path;
use std::time::Duration;

use tpgate_relay::Framing;
use tpgate_shard::{
    BackendSettings, Balance, ConnectionSettings, MIN_CREDIT, Mode, MuxSettings, ServerSettings,
};
use tpgate_text::Address;

use super::error::Problem;
use super::table::Table;
use super::value::{MILLISECOND, Value};
use super::{schema, tls};

const MAX_LINKS: usize = 64;
const MAX_CREDIT: u32 = 1 << 30;
const MIN_LINK_TIMEOUT: Duration = Duration::from_millis(30);

pub(super) const FRAMINGS: [(&str, Framing); 4] = [
    ("u32", Framing::U32),
    ("u16", Framing::U16),
    ("ber-tlv", Framing::BerTlv),
    ("raw", Framing::Raw),
];

pub(super) fn read_all(root: &Table<'_>, folder: &Path) -> Result<Vec<BackendSettings>, Problem> {
    let Some(backends) = root.get("backend") else { return Ok(Vec::new()) };
    backends.entries(&schema::BACKEND)?.into_iter().map(|entry| read(entry, folder)).collect()
}

fn read(entry: Value<'_>, folder: &Path) -> Result<BackendSettings, Problem> {
    let table = entry.table(&schema::BACKEND)?;
    let name = entry.check_name(entry.key())?;
    let servers = read_servers(table.require("servers", r#"["127.0.0.1:7000"]"#)?)?;
    let mut backend = BackendSettings::new(name, servers, read_mode(&table)?);
    table.set("connect_timeout", &mut backend.connect_timeout, |value| {
        value.duration(MILLISECOND)
    })?;
    let balances = [("least-flows", Balance::LeastFlows), ("identity", Balance::Identity)];
    table.set("balance", &mut backend.balance, |value| value.choice(&balances))?;
    table.set("health_check", &mut backend.health_check, Value::duration_or_off)?;
    if matches!(backend.mode, Mode::Mux(_)) {
        table.refuse(&["health_check"], "in mux mode, whose links are checked by PING")?;
    }
    table.set("tls", &mut backend.tls, |value| {
        tls::read(&value.table(&schema::TLS)?, folder).map(Some)
    })?;
    Ok(backend)
}

fn read_servers(list: Value<'_>) -> Result<Vec<ServerSettings>, Problem> {
    const EXAMPLE: &str = "127.0.0.1:7000";
    let mut servers: Vec<ServerSettings> = Vec::new();
    for item in list.items() {
        let (name, address) = (item.text(EXAMPLE)?, item.address(EXAMPLE)?);
        if address.port() == 0 {
            return Err(item.problem(
                format!("the server {name} has port 0"),
                "write the port that it listens on",
            ));
        }
        if servers.iter().any(|server| server.name.eq_ignore_ascii_case(name)) {
            return Err(
                item.problem(format!("the server {name} is listed twice"), "remove one of the two")
            );
        }
        let addresses = if let Address::Ip(address) = address { vec![address] } else { Vec::new() };
        servers.push(ServerSettings::new(name, addresses));
    }
    if servers.is_empty() {
        return Err(
            list.problem("`servers` is empty", format!("list at least one, as in [\"{EXAMPLE}\"]"))
        );
    }
    Ok(servers)
}

fn read_mode(table: &Table<'_>) -> Result<Mode, Problem> {
    let mut is_mux = false;
    table
        .set("mode", &mut is_mux, |value| value.choice(&[("connection", false), ("mux", true)]))?;
    let mut connection = ConnectionSettings::default();
    table.set("framing", &mut connection.framing, |value| value.choice(&FRAMINGS))?;
    table.set("proxy_protocol", &mut connection.proxy_protocol, Value::boolean)?;

    let no_effect = |key: &str, mode: &str, other: &str| {
        let remedy = format!("remove it, or set mode = \"{other}\"");
        Err(table.problem_at(&[key], format!("`{key}` has no effect in {mode} mode"), remedy))
    };
    if !is_mux {
        return match ["links", "credit", "link_timeout"]
            .into_iter()
            .find(|key| table.get(key).is_some())
        {
            Some(key) => no_effect(key, "connection", "mux"),
            None => Ok(Mode::Connection(connection)),
        };
    }
    // Connection mode's keys may stay at their defaults, so changing `mode` alone is enough.
    if connection.framing != Framing::default() {
        return no_effect("framing", "mux", "connection");
    }
    if connection.proxy_protocol {
        return no_effect("proxy_protocol", "mux", "connection");
    }
    let mut mux = MuxSettings::default();
    table.set("links", &mut mux.links, |value| value.integer(1..=MAX_LINKS))?;
    table.set("credit", &mut mux.credit, |value| value.bytes(MIN_CREDIT..=MAX_CREDIT))?;
    table.set("link_timeout", &mut mux.link_timeout, |value| value.duration(MIN_LINK_TIMEOUT))?;
    Ok(Mode::Mux(mux))
}
