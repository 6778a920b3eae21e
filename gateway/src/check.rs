//! `tpgate check`: says how a valid file was understood.

use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::path::Path;

use ipnet::IpNet;
use tpgate_io::Side;
use tpgate_shard::{Carrier, Route, ServerSettings, TransparentRule};

use crate::config::{self, Between, Config};

pub fn describe(path: &Path, config: &Config, out: &mut impl Write) -> io::Result<()> {
    let settings = &config.settings;
    writeln!(out, "{} is valid", path.display())?;
    config.notes.iter().try_for_each(|note| writeln!(out, "note: {note}"))?;
    for (listener, socket) in settings.listeners.iter().zip(&config.sockets) {
        let (name, protocol) = (&listener.name, listener.protocol.name());
        if let Some((side, devices)) = listener.transparent.as_ref().zip(socket.between.as_ref()) {
            if side.side == Side::Link {
                describe_transparent(name, devices, &side.rules, out)?;
            }
            continue;
        }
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

fn describe_transparent(
    name: &str,
    devices: &Between,
    rules: &[TransparentRule],
    out: &mut impl Write,
) -> io::Result<()> {
    let (Between { lan, link }, [lan_tun, link_tun]) = (devices, devices.tuns());
    writeln!(
        out,
        "transparent {name}: splits TCP that is routed between {lan} (lan) and {link} (link)"
    )?;
    writeln!(out, "  creates the TUN devices {lan_tun} and {link_tun}")?;
    writeln!(
        out,
        "  diverts to them with BPF programs on {lan}, and changes no route or firewall rule"
    )?;
    for rule in rules {
        let networks = |role, list: &[IpNet]| {
            let texts: Vec<_> = list.iter().map(IpNet::to_string).collect();
            (!list.is_empty()).then(|| format!("{role} {}", texts.join(" or ")))
        };
        let ports: Vec<_> = rule.ports.iter().map(port_range).collect();
        let ports = (!ports.is_empty()).then(|| ports.join(" or "));
        let all = [networks("clients", &rule.clients), networks("servers", &rule.servers), ports];
        let conditions = match all.into_iter().flatten().collect::<Vec<_>>().join(", ") {
            conditions if !conditions.is_empty() => conditions,
            _ if rules.len() == 1 => "all connections".into(),
            _ => "other connections".into(),
        };
        match rule.precedence {
            Some(level) => writeln!(out, "  {conditions} -> accelerated at precedence {level}")?,
            None => writeln!(out, "  {conditions} -> routed as before")?,
        }
    }
    Ok(())
}

fn port_range(ports: &RangeInclusive<u16>) -> String {
    match (ports.start(), ports.end()) {
        (first, last) if first == last => format!("port {first}"),
        (first, last) => format!("ports {first}-{last}"),
    }
}

fn server(server: &ServerSettings) -> String {
    let weight =
        if server.weight.get() > 1 { &format!(" with weight {}", server.weight) } else { "" };
    format!("{}{weight}{}", server.name, if server.backup { " as a backup" } else { "" })
}

fn conditions(route: &Route) -> String {
    let ports = (route.ports != Route::ANY_PORT).then(|| port_range(&route.ports));
    let tsap = route.service.as_ref().map(|tsap| format!("TSAP {}", hex::encode(tsap)));
    let identity = (!route.identity.is_empty()).then(|| format!("identity {}...", route.identity));
    [ports, tsap, identity].into_iter().flatten().collect::<Vec<_>>().join(", ")
}
