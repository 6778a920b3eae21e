//! `servers` in `[backend.NAME]`: each an address, or a table with one.

use std::collections::HashSet;
use std::num::NonZeroU16;
use std::path::Path;

use tpgate_shard::ServerSettings;
use tpgate_text::Address;

use super::error::Problem;
use super::schema;
use super::value::Value;

const EXAMPLE: &str = "127.0.0.1:7000";
const MAX_WEIGHT: u16 = 1000;

pub(super) fn read_all(list: Value<'_>, folder: &Path) -> Result<Vec<ServerSettings>, Problem> {
    let (mut servers, mut names) = (Vec::new(), HashSet::new());
    for item in list.items() {
        let server = read(item, folder)?;
        let name = &server.name;
        // Case matters in a path, and not in a host name.
        if !names.insert(if server.path.is_some() { name.clone() } else { name.to_lowercase() }) {
            let cause = format!("the server {name} is listed twice");
            return Err(item.problem(cause, "remove one of the two"));
        }
        servers.push(server);
    }
    if servers.is_empty() {
        let remedy = format!("list at least one, as in [\"{EXAMPLE}\"]");
        return Err(list.problem("`servers` is empty", remedy));
    }
    if servers.iter().all(|server| server.backup) {
        return Err(list.problem("every server is a backup", "remove `backup` from at least one"));
    }
    Ok(servers)
}

fn read(item: Value<'_>, folder: &Path) -> Result<ServerSettings, Problem> {
    if !item.value.is_table() {
        return read_address(item, folder);
    }
    let table = item.table(&schema::SERVER)?;
    let mut server = read_address(table.require("address", &format!("{EXAMPLE:?}"))?, folder)?;
    table.set("weight", &mut server.weight, |value| {
        value.integer(1..=MAX_WEIGHT).map(|weight| NonZeroU16::MIN.saturating_add(weight - 1))
    })?;
    table.set("backup", &mut server.backup, Value::boolean)?;
    Ok(server)
}

fn read_address(value: Value<'_>, folder: &Path) -> Result<ServerSettings, Problem> {
    let name = value.text(EXAMPLE)?;
    let mut server = ServerSettings::new(name, Vec::new());
    // `unix:7000` is a host of that name.
    let path = name.strip_prefix("unix:").filter(|rest| rest.parse::<u16>().is_err());
    if let Some(path) = path.or(name.starts_with('/').then_some(name)) {
        // The name appears in logs and metric labels, so it must need no escaping.
        if path.contains(|it: char| it.is_control() || "\"\\".contains(it)) {
            let remedy = "use a path without quotes, backslashes or control characters";
            return Err(value.problem(format!("{name:?} cannot be a server"), remedy));
        }
        server.path = Some(value.socket_path(path, folder)?.into());
        return Ok(server);
    }
    match value.address(EXAMPLE)? {
        address if address.port() == 0 => {
            let cause = format!("the server {name} has port 0");
            return Err(value.problem(cause, "write the port that it listens on"));
        }
        Address::Ip(address) => server.addresses.push(address),
        Address::Name(..) => {}
    }
    Ok(server)
}
