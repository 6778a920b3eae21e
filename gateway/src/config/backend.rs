//! `[backend.NAME]`.

use std::path::Path;
use std::time::Duration;

use tpgate_relay::{Framing, http};
use tpgate_shard::{
    BackendSettings, Balance, ConnectionSettings, CotpSettings, HttpSettings, MIN_CREDIT, Mode,
    MuxSettings,
};

use super::error::Problem;
use super::table::Table;
use super::value::{MILLISECOND, Value};
use super::{schema, server, tls};

const MAX_LINKS: usize = 64;
const MAX_CREDIT: u32 = 1 << 30;
const MIN_LINK_TIMEOUT: Duration = Duration::from_millis(30);
const MAX_CONNECTIONS: usize = 4096;
const MAX_RETRIES: u32 = 100;

/// The keys that belong to one mode.
const MODE_KEYS: [(&str, &[&str]); 4] = [
    ("cotp", &["via"]),
    ("connection", &["framing", "proxy_protocol"]),
    ("mux", &["links", "credit", "link_timeout"]),
    (
        "http",
        &[
            "path",
            "headers",
            "confirm",
            "connections",
            "response_timeout",
            "retries",
            "health_path",
        ],
    ),
];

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
    let servers = server::read_all(table.require("servers", r#"["127.0.0.1:7000"]"#)?, folder)?;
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
    if backend.health_check.is_none() {
        table.refuse(&["health_path"], "without `health_check`")?;
    }
    table.set("tls", &mut backend.tls, |value| {
        tls::read(&value.table(&schema::TLS)?, folder).map(Some)
    })?;
    if backend.servers.iter().any(|server| server.path.is_some()) {
        name_unix_servers(&table, &mut backend)?;
    }
    Ok(backend)
}

/// A Unix socket has no host name, which TLS and HTTP both need.
fn name_unix_servers(table: &Table<'_>, backend: &mut BackendSettings) -> Result<(), Problem> {
    if backend.tls.as_ref().is_some_and(|tls| tls.server_name.is_none()) {
        let cause = "a Unix socket has no name that a certificate could prove";
        return Err(table.problem_at(&["tls"], cause, "add `server_name`"));
    }
    if let Mode::Http(http) = &mut backend.mode
        && !http.headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("host"))
    {
        if backend.servers.iter().any(|server| server.path.is_none()) {
            let cause = "Unix sockets and TCP servers together need one name for `Host`";
            let remedy = r#"add headers = { Host = "ota.example" }"#;
            return Err(table.problem_at(&["servers"], cause, remedy));
        }
        http.headers.push(("Host".into(), "localhost".into()));
    }
    Ok(())
}

fn read_mode(table: &Table<'_>) -> Result<Mode, Problem> {
    let mut name = "connection";
    let names = ["connection", "mux", "http", "cotp"].map(|name| (name, name));
    table.set("mode", &mut name, |value| value.choice(&names))?;
    let mut connection = ConnectionSettings::default();
    table.set("framing", &mut connection.framing, |value| value.choice(&FRAMINGS))?;
    table.set("proxy_protocol", &mut connection.proxy_protocol, Value::boolean)?;

    // Connection mode's keys may stay at their defaults, so changing `mode` alone is enough.
    let is_set = |key: &str| match key {
        "framing" => connection.framing != Framing::default(),
        "proxy_protocol" => connection.proxy_protocol,
        _ => table.get(key).is_some(),
    };
    for (other, keys) in MODE_KEYS.into_iter().filter(|&(other, _)| other != name) {
        if let Some(key) = keys.iter().find(|key| is_set(key)) {
            let remedy = format!("remove it, or set mode = \"{other}\"");
            return Err(table.problem_at(
                &[key],
                format!("`{key}` has no effect in {name} mode"),
                remedy,
            ));
        }
    }
    match name {
        "mux" => read_mux(table).map(Mode::Mux),
        "cotp" => read_cotp(table).map(Mode::Cotp),
        "http" => read_http(table).map(Mode::Http),
        _ => Ok(Mode::Connection(connection)),
    }
}

fn read_cotp(table: &Table<'_>) -> Result<CotpSettings, Problem> {
    table.refuse(&["tls"], "in cotp mode")?;
    let mut cotp = CotpSettings::default();
    table
        .set("via", &mut cotp.via, |value| value.text("plant").map(|name| Some(name.to_owned())))?;
    Ok(cotp)
}

fn read_mux(table: &Table<'_>) -> Result<MuxSettings, Problem> {
    let mut mux = MuxSettings::default();
    table.set("links", &mut mux.links, |value| value.integer(1..=MAX_LINKS))?;
    table.set("credit", &mut mux.credit, |value| value.bytes(MIN_CREDIT..=MAX_CREDIT))?;
    table.set("link_timeout", &mut mux.link_timeout, |value| value.duration(MIN_LINK_TIMEOUT))?;
    Ok(mux)
}

fn read_http(table: &Table<'_>) -> Result<HttpSettings, Problem> {
    let mut http = HttpSettings::default();
    table.set("path", &mut http.path, read_path)?;
    table.set("headers", &mut http.headers, read_headers)?;
    table.set("confirm", &mut http.confirm, Value::boolean)?;
    table.set("connections", &mut http.connections, |value| value.integer(1..=MAX_CONNECTIONS))?;
    table
        .set("response_timeout", &mut http.response_timeout, |value| value.duration(MILLISECOND))?;
    table.set("retries", &mut http.retries, |value| value.integer(0..=MAX_RETRIES))?;
    table.set("health_path", &mut http.health_path, |value| read_path(value).map(Some))?;
    Ok(http)
}

fn read_path(value: Value<'_>) -> Result<String, Problem> {
    let path = value.text("/ota")?;
    if !http::is_target(path) {
        let remedy = r##"start it with a slash, as in "/ota", and percent-encode spaces, "#" and what is not ASCII"##;
        return Err(value.problem(format!("`{}` is not a path", value.key()), remedy));
    }
    Ok(path.to_owned())
}

fn read_headers(value: Value<'_>) -> Result<Vec<(String, String)>, Problem> {
    if !value.value.is_table() {
        let remedy = r#"write names and values, as in { Authorization = "Bearer 1234" }"#;
        return Err(value.wrong_type("a table", remedy));
    }
    let mut headers: Vec<(String, String)> = Vec::new();
    for entry in value.entries(&schema::BACKEND)? {
        let (name, text) = (entry.key(), entry.text("Bearer 1234")?);
        let (fault, remedy) = if !http::is_field_name(name) {
            ("has a name that HTTP does not allow", "use letters, digits and hyphens")
        } else if http::is_reserved(name) {
            ("is the gateway's own to write", "remove it")
        } else if !http::is_field_value(text) {
            ("has a value that HTTP does not allow", "use only printable ASCII")
        } else if headers.iter().any(|(earlier, _)| earlier.eq_ignore_ascii_case(name)) {
            ("is listed twice", "remove one of the two")
        } else {
            headers.push((name.to_owned(), text.to_owned()));
            continue;
        };
        return Err(entry.problem(format!("the header {name:?} {fault}"), remedy));
    }
    Ok(headers)
}
