//! Descriptors and memory.

use super::kernel::{IPC_LOCK, has_host_wide};
use crate::config::IoChoice;
use crate::doctor::finding::{Outcome, failure, ok, quoted, size, warning};
use crate::doctor::host::Host;
use crate::doctor::needs::Needs;

const LOCKED_BY_RING: u64 = 512 << 10;
const LOCKED_BY_XDP_QUEUE: u64 = 8 << 20;

pub(super) fn descriptors(needs: &Needs, host: &Host) -> Outcome {
    let (limit, least) = (host.descriptors.clone()?, needs.descriptors);
    let wanted = least + if needs.has_descriptor_per_flow { needs.max_flows } else { 0 };
    let mut remedy = format!("ulimit -n {wanted}  # systemd: LimitNOFILE={wanted}");
    if host.nr_open.as_ref().is_ok_and(|&ceiling| ceiling < wanted) {
        remedy = format!("sysctl -w fs.nr_open={wanted} && {remedy}");
    }
    let state = format!("the hard RLIMIT_NOFILE is {limit}");
    Ok(Some(if limit < least {
        failure(format!("{state}, and {least} descriptors are needed to start"), remedy)
    } else if limit < wanted {
        let (room, flows) = (limit - least, needs.max_flows);
        warning(format!("{state}: room for {room} of {flows} flows in connection mode"), remedy)
    } else {
        ok(format!("{state}, and {wanted} are needed"))
    }))
}

pub(super) fn locked_memory(needs: &Needs, host: &Host) -> Outcome {
    if needs.io == IoChoice::Epoll && !needs.xdp() {
        return Ok(None);
    }
    if has_host_wide(host, IPC_LOCK)? {
        return Ok(Some(ok("CAP_IPC_LOCK lifts RLIMIT_MEMLOCK")));
    }
    let mut for_xdp = 0;
    for device in host.devices.values() {
        for_xdp += device.queues.as_ref().map_err(String::clone)?.receive * LOCKED_BY_XDP_QUEUE;
    }
    let rings = if needs.io == IoChoice::Epoll { 0 } else { needs.shards };
    let (limit, wanted) = (host.locked_memory.clone()?, for_xdp + rings * LOCKED_BY_RING);
    let reason = format!("RLIMIT_MEMLOCK is {}, and up to {} is locked", size(limit), size(wanted));
    let remedy = format!("ulimit -l {}  # systemd: LimitMEMLOCK={wanted}", wanted >> 10);
    Ok(Some(if limit < for_xdp {
        failure(reason, remedy)
    } else if limit < wanted {
        // Not every kernel counts io_uring's rings as locked memory.
        warning(format!("{reason}, so io_uring may be refused"), remedy)
    } else {
        ok(reason)
    }))
}

pub(super) fn memory(needs: &Needs, host: &Host) -> Outcome {
    let total = host.memory.clone()?;
    let reason = format!("the host has {}, and {}", size(total), demand(needs));
    Ok(Some(if total < at_full_load(needs) {
        warning(reason, format!("# {}", settings_that_fit(needs, total)))
    } else {
        ok(reason)
    }))
}

pub(super) fn cgroup_memory(needs: &Needs, host: &Host) -> Outcome {
    let Some((limit, file)) = host.cgroup_memory.clone()? else {
        return Ok(Some(ok("no limit")));
    };
    let reason = format!("the cgroup allows {}, and {}", size(limit), demand(needs));
    if limit >= at_full_load(needs) {
        return Ok(Some(ok(reason)));
    }
    // A quarter more, for sockets and the program itself.
    let (wanted, file) = (at_full_load(needs) / 4 * 5, quoted(&file.to_string_lossy()));
    let smaller = settings_that_fit(needs, limit);
    let remedy = format!("echo {wanted} > {file}  # systemd: MemoryMax={wanted}; or {smaller}");
    Ok(Some(warning(reason, remedy)))
}

fn at_full_load(needs: &Needs) -> u64 {
    needs.max_flows * needs.flow_bytes + needs.buffer_memory
}

fn demand(needs: &Needs) -> String {
    format!("max_flows and buffer_memory take about {} at full load", size(at_full_load(needs)))
}

/// Settings that take four fifths of `available`, of which buffers get at most half.
fn settings_that_fit(needs: &Needs, available: u64) -> String {
    let budget = available / 5 * 4;
    let least = needs.shards * tpgate_shard::MIN_BUFFER_MEMORY as u64;
    let buffers = needs.buffer_memory.min(budget / 2).max(least);
    let flows = (budget.saturating_sub(buffers) / needs.flow_bytes).clamp(1, needs.max_flows);
    format!("in [runtime]: max_flows = {flows}, buffer_memory = \"{} MiB\"", buffers >> 20)
}
