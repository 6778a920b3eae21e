//! The devices and the forwarding that `[[transparent]]` relies on.

use std::io;

use tpgate_io::{Host, Side};

use super::fact::read_if_present;
use super::finding::{Finding, Verdict, failure, ok, quoted, unknown, warning};
use crate::config::{Between, Config};

pub(super) fn findings(config: &Config) -> Vec<Finding> {
    let listeners = config.settings.listeners.iter().zip(&config.sockets);
    let sections = listeners
        .filter(|(it, _)| it.transparent.as_ref().is_some_and(|it| it.side == Side::Link))
        .filter_map(|(_, socket)| socket.between.as_ref());
    let judge = |between| devices(between).unwrap_or_else(|error| unknown(&error.to_string()));
    let mut findings: Vec<_> = sections.map(|it| judge(it).named("transparent")).collect();
    if !findings.is_empty() {
        findings.push(forwarding().unwrap_or_else(|why| unknown(&why)).named("forwarding"));
    }
    findings
}

/// The gateway waits for a device, so a missing one is no failure.
fn devices(Between { lan, link }: &Between) -> io::Result<Verdict> {
    let mut host = Host::open()?;
    for name in [lan, link] {
        let Some(device) = host.device(name)? else {
            let reason = format!("{name} does not exist, so nothing is accelerated until it does");
            return Ok(warning(reason, "ip link  # and set `lan` and `link` to two of these"));
        };
        if let Some(fault) = device.fault() {
            return Ok(warning(fault, format!("ip link set {} up", quoted(name))));
        }
    }
    Ok(ok(format!("{lan} and {link} are up")))
}

fn forwarding() -> Result<Verdict, String> {
    let is_on = |name| {
        let value = read_if_present(format!("/proc/sys/net/{name}"))?;
        Ok::<_, String>(value.is_some_and(|value| value.trim() != "0"))
    };
    Ok(match (is_on("ipv4/ip_forward")?, is_on("ipv6/conf/all/forwarding")?) {
        (true, true) => ok("the host forwards IPv4 and IPv6"),
        (true, false) => ok("the host forwards IPv4 only"),
        (false, true) => ok("the host forwards IPv6 only"),
        (false, false) => failure(
            "the host forwards nothing, so there is nothing to accelerate",
            "sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1",
        ),
    })
}
