//! The kernel's network stack.

use super::kernel::{NET_ADMIN, has_host_wide};
use crate::doctor::fact::Fact;
use crate::doctor::finding::{Outcome, ok, size, warning};
use crate::doctor::host::Host;
use crate::doctor::needs::Needs;

/// This and the range below are the values that tuning/tune.sh sets.
const BACKLOG: u64 = 16_384;
const LOCAL_PORTS: (u64, u64) = (10_240, 65_535);

pub(super) fn receive_buffer(needs: &Needs, host: &Host) -> Outcome {
    buffer(host, needs.receive_buffer, "net.core.rmem_max", &host.rmem_max)
}

pub(super) fn send_buffer(needs: &Needs, host: &Host) -> Outcome {
    buffer(host, needs.send_buffer, "net.core.wmem_max", &host.wmem_max)
}

fn buffer(host: &Host, asked: Option<u64>, sysctl: &str, max: &Fact<u64>) -> Outcome {
    let Some(asked) = asked else { return Ok(None) };
    if has_host_wide(host, NET_ADMIN)? {
        return Ok(Some(ok(format!("CAP_NET_ADMIN lifts {sysctl}"))));
    }
    let max = max.clone()?;
    let reason = format!("{sysctl} is {}, and a socket asks for {}", size(max), size(asked));
    Ok(Some(if max < asked {
        warning(format!("{reason}, so bursts may be lost"), format!("sysctl -w {sysctl}={asked}"))
    } else {
        ok(reason)
    }))
}

pub(super) fn backlog(_: &Needs, host: &Host) -> Outcome {
    let backlog = host.backlog.clone()?;
    let reason = format!("net.core.netdev_max_backlog is {backlog}");
    Ok(Some(if backlog < BACKLOG {
        warning(
            format!("{reason}, so a longer burst over loopback, veth or RPS may be cut"),
            format!("sysctl -w net.core.netdev_max_backlog={BACKLOG}"),
        )
    } else {
        ok(reason)
    }))
}

pub(super) fn local_ports(needs: &Needs, host: &Host) -> Outcome {
    let Some((backend, servers)) = &needs.connection_backend else { return Ok(None) };
    let room = |(first, last): (u64, u64)| (last + 1).saturating_sub(first) * servers;
    let range = host.local_ports.clone()?;
    let reason = format!("ports {} to {} allow {} flows", range.0, range.1, room(range));
    let reason =
        format!("{reason} to the backend `{backend}`, and max_flows is {}", needs.max_flows);
    if room(range) >= needs.max_flows {
        return Ok(Some(ok(reason)));
    }
    let wide = (range.0.min(LOCAL_PORTS.0), LOCAL_PORTS.1);
    let remedy = if room(wide) >= needs.max_flows {
        format!("sysctl -w net.ipv4.ip_local_port_range='{} {}'", wide.0, wide.1)
    } else {
        format!(
            "# no range is enough: use mode = \"mux\", more servers, or max_flows = {}",
            room(range)
        )
    };
    Ok(Some(warning(reason, remedy)))
}

pub(super) fn conntrack(needs: &Needs, host: &Host) -> Outcome {
    if needs.udp_ports.is_empty() {
        return Ok(None);
    }
    let Some(table) = host.conntrack.as_ref().map_err(String::clone)? else {
        return Ok(Some(ok("not loaded")));
    };
    let firewall = table.firewall.as_ref();
    if table.entries == 0 && !firewall.map_err(String::clone)?.tracks {
        return Ok(Some(ok("its table is empty, and no nftables rule uses it")));
    }
    let tracked: Vec<_> = (needs.udp_ports.iter())
        .filter(|port| !firewall.is_ok_and(|firewall| firewall.exempt.contains(port)))
        .map(u16::to_string)
        .collect();
    if tracked.is_empty() {
        return Ok(Some(ok("the listeners' ports are exempt")));
    }
    let (ports, max) = (tracked.join(", "), table.max);
    let exemption = match firewall {
        Ok(_) => format!("no nftables rule exempts UDP port {ports}"),
        Err(why) => format!("an exemption of UDP port {ports} is not known ({why})"),
    };
    let reason = format!(
        "it is in use, and {exemption}: each datagram costs a look-up, and new peers are dropped \
         at {max} entries"
    );
    let exempt = |hook, field| {
        format!(
            "add chain inet tpgate {hook} {{ type filter hook {hook} priority raw; }}; \
             add rule inet tpgate {hook} udp {field} {{ {ports} }} notrack"
        )
    };
    let (inward, outward) = (exempt("prerouting", "dport"), exempt("output", "sport"));
    let remedy = format!(
        "nft 'add table inet tpgate; {inward}; {outward}'  \
         # not if NAT or a `ct state` rule carries this traffic"
    );
    Ok(Some(warning(reason, remedy)))
}
