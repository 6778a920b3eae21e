//! The kernel's features, and the right to use them.

use std::io::ErrorKind;

use crate::config::IoChoice;
use crate::doctor::fact::Fact;
use crate::doctor::finding::{Outcome, failure, ok, quoted, warning};
use crate::doctor::host::Host;
use crate::doctor::needs::Needs;

const XDP_KERNEL: (u32, u32) = (5, 9);
/// The first version in which a traffic-control program can belong to a process.
const TRANSPARENT_KERNEL: (u32, u32) = (6, 6);
/// The first version in which io_uring has deferred task work.
const URING_KERNEL: (u32, u32) = (6, 1);

/// The name, and the bit in linux/capability.h.
pub(super) type Capability = (&'static str, u32);
const NET_BIND_SERVICE: Capability = ("cap_net_bind_service", 10);
pub(super) const NET_ADMIN: Capability = ("cap_net_admin", 12);
const NET_RAW: Capability = ("cap_net_raw", 13);
pub(super) const IPC_LOCK: Capability = ("cap_ipc_lock", 14);
const SYS_ADMIN: Capability = ("cap_sys_admin", 21);
const BPF: Capability = ("cap_bpf", 39);

fn has(host: &Host, (_, bit): Capability) -> Fact<bool> {
    Ok(host.capabilities.clone()?.effective >> bit & 1 == 1)
}

pub(super) fn has_host_wide(host: &Host, capability: Capability) -> Fact<bool> {
    Ok(has(host, capability)? && host.capabilities.clone()?.are_host_wide)
}

pub(super) fn version(needs: &Needs, host: &Host) -> Outcome {
    let version = host.kernel.clone()?;
    let linux = |(major, minor)| format!("Linux {major}.{minor}");
    let older = |what, least| format!("{}, and {what} takes {}", linux(version), linux(least));
    let remedy = format!("# install {} or later", linux(URING_KERNEL));
    Ok(Some(if needs.transparent && version < TRANSPARENT_KERNEL {
        let remedy = format!("# install {} or later", linux(TRANSPARENT_KERNEL));
        failure(older("[[transparent]]", TRANSPARENT_KERNEL), remedy)
    } else if needs.xdp() && version < XDP_KERNEL {
        failure(older("the xdp carrier", XDP_KERNEL), remedy)
    } else if needs.io != IoChoice::Epoll && host.uring_refusal.is_some() && version < URING_KERNEL
    {
        warning(older("the io_uring back end", URING_KERNEL), remedy)
    } else {
        ok(linux(version))
    }))
}

pub(super) fn io_uring(needs: &Needs, host: &Host) -> Outcome {
    if needs.io == IoChoice::Epoll {
        return Ok(None);
    }
    let Some(why) = &host.uring_refusal else { return Ok(Some(ok("usable"))) };
    let remedy = match host.uring_disabled {
        Ok(1..) => "sysctl -w kernel.io_uring_disabled=0",
        _ => "# do as the reason says, or in [runtime]: io = \"epoll\"",
    };
    Ok(Some(match needs.io {
        IoChoice::Uring => failure(why, remedy),
        _ => warning(format!("the gateway will use epoll: {why}"), remedy),
    }))
}

pub(super) fn af_xdp(needs: &Needs, host: &Host) -> Outcome {
    Ok(Some(match (host.has_af_xdp.clone()?, needs.xdp()) {
        (true, _) => ok("the kernel has it"),
        (false, false) => ok("the kernel lacks it, and no listener uses it"),
        (false, true) => failure(
            "the kernel lacks it",
            "# install a kernel with CONFIG_XDP_SOCKETS, or use carrier = \"udp\"",
        ),
    }))
}

pub(super) fn tun(needs: &Needs, host: &Host) -> Outcome {
    let Some(error) = &host.tun_refusal else {
        return Ok(needs.tun.then(|| ok("/dev/net/tun opens")));
    };
    let remedy = match error.kind() {
        ErrorKind::NotFound => "mkdir -p /dev/net && mknod -m 666 /dev/net/tun c 10 200",
        ErrorKind::PermissionDenied => {
            "chmod 666 /dev/net/tun  # systemd: DeviceAllow=/dev/net/tun"
        }
        _ => "modprobe tun",
    };
    Ok(Some(failure(format!("cannot open /dev/net/tun: {error}"), remedy)))
}

pub(super) fn capabilities(needs: &Needs, host: &Host) -> Outcome {
    let has_low_port = match needs.lowest_port {
        Some(port) => u64::from(port) < host.first_unprivileged_port.clone()?,
        None => false,
    };
    let uses = [
        (NET_BIND_SERVICE, has_low_port),
        (NET_ADMIN, needs.tun || needs.xdp()),
        (NET_RAW, needs.raw_ip || needs.xdp()),
        (BPF, needs.xdp() || needs.transparent),
    ];
    let (mut needed, mut missing) = (Vec::new(), Vec::new());
    for (capability, _) in uses.into_iter().filter(|&(_, is_used)| is_used) {
        needed.push(capability.0);
        if !(has(host, capability)? || capability == BPF && has(host, SYS_ADMIN)?) {
            missing.push(capability.0);
        }
    }
    let listed = |names: &[&str], separator| names.join(separator).to_uppercase();
    Ok(Some(if needed.is_empty() {
        ok("none is needed")
    } else if !missing.is_empty() {
        // setcap replaces a file's whole set, so the remedy names every needed capability.
        let program = host.program.as_deref().map_or("\"$(command -v tpgate)\"".into(), quoted);
        let (set, ambient) = (needed.join(","), listed(&needed, " "));
        failure(
            format!("the process lacks {}", listed(&missing, ", ")),
            format!("setcap {set}+ep {program}  # systemd: AmbientCapabilities={ambient}"),
        )
    } else if needs.transparent && !host.capabilities.clone()?.are_host_wide {
        failure("CAP_BPF does not count inside a user namespace", "# run the gateway outside it")
    } else if needs.xdp() && !host.capabilities.clone()?.are_host_wide {
        failure(
            "CAP_BPF does not count inside a user namespace",
            "# run the gateway outside it, or use carrier = \"udp\"",
        )
    } else {
        ok(format!("the process has {}", listed(&needed, ", ")))
    }))
}
