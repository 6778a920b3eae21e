//! `tpgate check`: says how a valid file was understood.

use std::io::{self, Write};
use std::path::Path;

use tpgate_shard::{Carrier, Route, ServerSettings};

use crate::config::{self, Config};

pub fn describe(path: &Path, config: &Config, out: &mut impl Write) -> io::Result<()> {
    let settings = &config.settings;
    writeln!(out, "{} is valid", path.display())?;
    config.notes.iter().try_for_each(|note| writeln!(out, "note: {note}"))?;
    for (listener, socket) in settings.listeners.iter().zip(&config.sockets) {
        let (name, protocol) = (&listener.name, listener.protocol.name());
        let carrier = match &socket.device {
            Some(device) if matches!(listener.carrier, Carrier::Xdp | Carrier::Memif) => {
                let carrier = config::carrier_name(listener.carrier);
                format!("udp {} by {carrier} on {device}", listener.bind)
            }
            Some(device) => format!("tun {device} as {}", listener.bind.ip()),
            None if listener.carrier == Carrier::Ip => format!("ip {}", listener.bind.ip()),
            None => format!("{} {}", config::carrier_name(listener.carrier), listener.bind),
        };
        if let Some((outbound, accept)) = listener.outbound.as_ref().zip(socket.accept) {
            writeln!(
                out,
                "outbound {name}: tcp {accept} -> {protocol} port {} at {}, from {carrier}",
                outbound.port, outbound.peer
            )?;
            continue;
        }
        writeln!(out, "listener {name}: {protocol} on {carrier}")?;
        for route in &listener.routes {
            writeln!(out, "  {} -> {}", conditions(route), settings.backends[route.backend].name)?;
        }
        let rest = if listener.routes.is_empty() { "all flows" } else { "other flows" };
        match listener.backend {
            Some(backend) => writeln!(out, "  {rest} -> {}", settings.backends[backend].name)?,
            None => writeln!(out, "  {rest} are refused")?,
        }
    }
    let used = config::used_backends(settings);
    let backends = settings.backends.iter().enumerate();
    for (index, backend) in backends.filter(|(_, backend)| !backend.servers.is_empty()) {
        let mode = backend.mode.name();
        let servers: Vec<_> = backend.servers.iter().map(server).collect();
        let note = if used.contains(&index) { "" } else { " (no listener uses it)" };
        let tls = if backend.tls.is_some() { " with TLS" } else { "" };
        let (name, servers) = (&backend.name, servers.join(", "));
        writeln!(out, "backend {name}: {mode} mode{tls} to {servers}{note}")?;
    }
    match config.admin {
        Some(address) => writeln!(out, "admin: http://{address}"),
        None => writeln!(out, "admin: off"),
    }
}

fn server(server: &ServerSettings) -> String {
    let weight =
        if server.weight.get() > 1 { &format!(" with weight {}", server.weight) } else { "" };
    format!("{}{weight}{}", server.name, if server.backup { " as a backup" } else { "" })
}

fn conditions(route: &Route) -> String {
    let ports = match route.ports.clone().into_inner() {
        _ if route.ports == Route::ANY_PORT => None,
        (first, last) if first == last => Some(format!("port {first}")),
        (first, last) => Some(format!("ports {first}-{last}")),
    };
    let tsap = route.service.as_ref().map(|tsap| format!("TSAP {}", hex::encode(tsap)));
    let identity = (!route.identity.is_empty()).then(|| format!("identity {}...", route.identity));
    [ports, tsap, identity].into_iter().flatten().collect::<Vec<_>>().join(", ")
}
