//! The CPUs that the shards run on.

use crate::doctor::finding::{Outcome, ok, warning};
use crate::doctor::host::{HUGE_PAGES, Host, governor_file};
use crate::doctor::needs::Needs;

pub(super) fn shards(needs: &Needs, host: &Host) -> Outcome {
    let (shards, cpus) = (needs.shards, host.cpus.len() as u64);
    let state = format!("shards = {shards}, and");
    let fewer = |count| format!("# in [runtime]: shards = {count}; or under systemd:");
    Ok(Some(match host.cpu_quota.map(|quota| quota as u64) {
        Some(quota) if quota < shards => warning(
            format!("{state} the cgroup's CPU quota has room for {quota}, so all get throttled"),
            format!("{} CPUQuota={}%", fewer(quota), shards * 100),
        ),
        _ if cpus < shards => warning(
            format!("{state} the affinity mask has room for {cpus}, so they wait for each other"),
            format!("{} a wider CPUAffinity=", fewer(cpus)),
        ),
        quota => ok(format!("{state} there are CPUs for {}", quota.unwrap_or(cpus))),
    }))
}

pub(super) fn huge_pages(_: &Needs, host: &Host) -> Outcome {
    Ok(Some(match host.huge_pages.clone()?.as_deref() {
        None => ok("the kernel shows no transparent huge pages to set"),
        // A large flow table asks for huge pages with madvise.
        Some(mode @ ("always" | "madvise")) => ok(format!("the mode is {mode}")),
        Some(mode) => warning(
            format!(
                "the mode is {mode}, so a large flow table lies in small pages and misses the TLB"
            ),
            format!("echo madvise > {HUGE_PAGES}"),
        ),
    }))
}

pub(super) fn governor(_: &Needs, host: &Host) -> Outcome {
    let governors = host.governors.clone()?;
    let slow: Vec<_> = governors.iter().filter(|(_, name)| *name != "performance").collect();
    let Some((_, name)) = slow.first() else {
        let state = if governors.is_empty() { "no CPU has one" } else { "performance" };
        return Ok(Some(ok(state)));
    };
    let cpus = slow.iter().map(|(cpu, _)| cpu.to_string()).collect::<Vec<_>>().join(" ");
    Ok(Some(warning(
        format!("a governor such as {name} lets the start of a burst meet a slow clock"),
        format!("for n in {cpus}; do echo performance > {}; done", governor_file("$n")),
    )))
}

pub(super) fn irqbalance(needs: &Needs, host: &Host) -> Outcome {
    if !needs.pin {
        return Ok(None);
    }
    Ok(Some(if host.has_irqbalance.clone()? {
        warning(
            "it runs, and moves the queues' interrupts away from the pinned shards",
            "systemctl disable --now irqbalance  # then place them with tuning/tune.sh",
        )
    } else {
        ok("not among the processes visible from here")
    }))
}
