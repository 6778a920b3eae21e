//! What backends of `mode = "cotp"` and their listeners need of each other.

use std::net::SocketAddr;

use tpgate_shard::{BackendSettings, Carrier, ListenerSettings, Mode, ProtocolSettings, Settings};

use super::error::Problem;
use super::schema;
use super::table::Table;

/// Whether the listener with this name opens the backend's connections. `is_routed` if it has the
/// backend among its own.
pub(super) fn dials_for(backend: &BackendSettings, listener: &str, is_routed: bool) -> bool {
    matches!(&backend.mode, Mode::Cotp(cotp) if cotp.via.as_ref().map_or(is_routed, |via| via == listener))
}

pub(super) fn check(root: &Table<'_>, settings: &Settings) -> Result<(), Problem> {
    let Some(backends) = root.get("backend") else { return Ok(()) };
    for (position, entry) in backends.entries(&schema::BACKEND)?.into_iter().enumerate() {
        check_backend(&entry.table(&schema::BACKEND)?, position, settings)?;
    }
    Ok(())
}

fn check_backend(table: &Table<'_>, position: usize, settings: &Settings) -> Result<(), Problem> {
    let backend = &settings.backends[position];
    let Mode::Cotp(cotp) = &backend.mode else { return Ok(()) };
    if backend.servers.iter().any(|server| server.path.is_some()) {
        let (cause, remedy) = ("no COTP carrier reaches a Unix socket", "write a host and a port");
        return Err(table.problem_at(&["servers"], cause, remedy));
    }
    let listeners = || settings.listeners.iter().filter(|listener| listener.outbound.is_none());
    if let Some(via) = cotp.via.as_ref().filter(|&via| listeners().all(|it| it.name != *via)) {
        let remedy = "write the `name` of a COTP [[listener]]";
        return Err(table.problem_at(&["via"], format!("no listener is named `{via}`"), remedy));
    }
    for listener in listeners() {
        let ListenerSettings { name, bind, carrier, protocol, .. } = listener;
        let is_routed = listener.backends().any(|used| used == position);
        let dials = dials_for(backend, name, is_routed);
        if (is_routed || dials) && !matches!(protocol, ProtocolSettings::Cotp(_)) {
            let cause = format!("the listener `{name}` does not speak COTP");
            return Err(table.problem_at(
                &["mode"],
                cause,
                "use this backend with COTP listeners only",
            ));
        }
        if dials && *carrier != Carrier::Tpkt {
            table.refuse(&["health_check"], "unless the servers are reached over TCP")?;
        }
        let is_tcp = |it: &ListenerSettings| it.carrier == Carrier::Tpkt;
        let dialler =
            listeners().find(|it| Some(&it.name) == cotp.via.as_ref()).unwrap_or(listener);
        let mut addresses = backend.servers.iter().flat_map(|server| &server.addresses);
        let is_own = |server: &SocketAddr| {
            let is_covered = bind.ip().is_unspecified() && server.ip().is_loopback();
            server == bind || (is_covered && server.port() == bind.port())
        };
        if is_routed && is_tcp(dialler) == is_tcp(listener) && addresses.any(is_own) {
            let cause = format!("the listener `{name}` would relay to itself");
            return Err(table.problem_at(&["servers"], cause, "write the servers' own addresses"));
        }
    }
    Ok(())
}
