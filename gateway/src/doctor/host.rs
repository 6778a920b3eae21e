//! Facts about the host and this process, mostly from /proc and /sys.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use tpgate_io::Uring;

use super::fact::{Fact, UNLIMITED, after, read, read_if_present};
use super::needs::Needs;
use super::tools::{self, Device, Firewall};

pub(super) const HUGE_PAGES: &str = "/sys/kernel/mm/transparent_hugepage/enabled";

#[derive(Debug)]
pub(super) struct Host {
    pub(super) program: Fact<String>,
    pub(super) kernel: Fact<(u32, u32)>,
    /// Why io_uring is unusable, if it is.
    pub(super) uring_refusal: Option<String>,
    pub(super) uring_disabled: Fact<u64>,
    pub(super) has_af_xdp: Fact<bool>,
    /// Why /dev/net/tun does not open. Tried only for a TUN listener, since it may load a module.
    pub(super) tun_refusal: Option<io::Error>,
    pub(super) capabilities: Fact<Capabilities>,
    pub(super) first_unprivileged_port: Fact<u64>,
    /// The hard RLIMIT_NOFILE. The gateway raises its soft limit to this.
    pub(super) descriptors: Fact<u64>,
    pub(super) nr_open: Fact<u64>,
    /// The soft RLIMIT_MEMLOCK.
    pub(super) locked_memory: Fact<u64>,
    pub(super) rmem_max: Fact<u64>,
    pub(super) wmem_max: Fact<u64>,
    pub(super) backlog: Fact<u64>,
    pub(super) local_ports: Fact<(u64, u64)>,
    pub(super) memory: Fact<u64>,
    /// The tightest limit of this cgroup and those above it, and the file that sets it.
    pub(super) cgroup_memory: Fact<Option<(u64, PathBuf)>>,
    pub(super) cpus: Vec<usize>,
    pub(super) cpu_quota: Option<usize>,
    /// `None` where the kernel has no such feature, here and below.
    pub(super) conntrack: Fact<Option<Conntrack>>,
    pub(super) huge_pages: Fact<Option<String>>,
    /// The frequency governor of each of `cpus` that has one.
    pub(super) governors: Fact<BTreeMap<usize, String>>,
    pub(super) has_irqbalance: Fact<bool>,
    /// The network devices of the xdp listeners.
    pub(super) devices: BTreeMap<String, Device>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Capabilities {
    pub(super) effective: u64,
    /// False in a user namespace, where capabilities do not count for BPF, locked memory or socket buffers.
    pub(super) are_host_wide: bool,
}

#[derive(Debug)]
pub(super) struct Conntrack {
    pub(super) entries: u64,
    pub(super) max: u64,
    pub(super) firewall: Fact<Firewall>,
}

impl Host {
    pub(super) fn inspect(needs: &Needs) -> Self {
        let cpus = tpgate_io::usable_cpus();
        let open_tun = || fs::File::options().read(true).write(true).open("/dev/net/tun").err();
        let limit = |name, column| parsed("/proc/self/limits", |text| rlimit(text, name, column));
        Self {
            program: (env::current_exe().map(|path| path.display().to_string()))
                .map_err(|error| format!("cannot find this program's file: {error}")),
            kernel: parsed("/proc/sys/kernel/osrelease", version),
            uring_refusal: Uring::probe().err().map(|error| error.to_string()),
            uring_disabled: sysctl("kernel/io_uring_disabled"),
            has_af_xdp: read("/proc/net/protocols").map(|text| after(&text, "XDP ").is_some()),
            tun_refusal: needs.tun.then(open_tun).flatten(),
            capabilities: capabilities(),
            first_unprivileged_port: sysctl("net/ipv4/ip_unprivileged_port_start"),
            descriptors: limit("Max open files", 1),
            nr_open: sysctl("fs/nr_open"),
            locked_memory: limit("Max locked memory", 0),
            rmem_max: sysctl("net/core/rmem_max"),
            wmem_max: sysctl("net/core/wmem_max"),
            backlog: sysctl("net/core/netdev_max_backlog"),
            local_ports: parsed("/proc/sys/net/ipv4/ip_local_port_range", |text| {
                Some((number(text, 0)?, number(text, 1)?))
            }),
            memory: parsed("/proc/meminfo", |text| {
                number(after(text, "MemTotal:")?, 0)?.checked_mul(1024)
            }),
            cgroup_memory: cgroup_memory(),
            conntrack: conntrack(&needs.udp_ports),
            huge_pages: read_if_present(HUGE_PAGES).map(|text| {
                text.and_then(|text| Some(text.split_once('[')?.1.split_once(']')?.0.to_owned()))
            }),
            governors: governors(&cpus.allowed),
            has_irqbalance: is_running("irqbalance"),
            devices: needs.xdp_devices.iter().map(|it| (it.clone(), tools::device(it))).collect(),
            cpus: cpus.allowed,
            cpu_quota: cpus.quota,
        }
    }
}

fn parsed<T>(path: &str, parse: impl FnOnce(&str) -> Option<T>) -> Fact<T> {
    parse(&read(path)?).ok_or_else(|| format!("{path} has an unknown format"))
}

fn sysctl(name: &str) -> Fact<u64> {
    parsed(&format!("/proc/sys/{name}"), |text| number(text, 0))
}

fn number(text: &str, column: usize) -> Option<u64> {
    match text.split_whitespace().nth(column)? {
        "unlimited" | "max" => Some(UNLIMITED),
        digits => digits.parse().ok(),
    }
}

fn rlimit(limits: &str, name: &str, column: usize) -> Option<u64> {
    number(after(limits, name)?, column)
}

fn version(release: &str) -> Option<(u32, u32)> {
    let mut parts = release.split(|it: char| !it.is_ascii_digit());
    Some((parts.next()?.parse().ok()?, parts.next()?.parse().ok()?))
}

fn capabilities() -> Fact<Capabilities> {
    let effective =
        parsed("/proc/self/status", |text| u64::from_str_radix(after(text, "CapEff:")?, 16).ok())?;
    let are_host_wide = read_if_present("/proc/self/uid_map")?
        .is_none_or(|map| map.split_whitespace().eq(["0", "0", "4294967295"]));
    Ok(Capabilities { effective, are_host_wide })
}

fn cgroup_memory() -> Fact<Option<(u64, PathBuf)>> {
    let Some(groups) = read_if_present("/proc/self/cgroup")? else { return Ok(None) };
    let files = memory_limit_files(&groups, &read("/proc/self/mountinfo")?)
        .ok_or("this process's memory cgroup is not mounted")?;
    let mut limits = Vec::new();
    for file in files {
        let limit = read_if_present(&file)?.and_then(|text| number(&text, 0));
        limits.extend(limit.map(|limit| (limit, file)));
    }
    // Version 1 writes "no limit" as the largest signed number of whole pages.
    Ok(limits.into_iter().filter(|&(limit, _)| limit < 1 << 62).min())
}

/// The files with a memory limit, from this process's cgroup up to the root. They are those of
/// cgroup version 1 if `groups` lists a memory controller.
fn memory_limit_files(groups: &str, mounts: &str) -> Option<Vec<PathBuf>> {
    let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
    let version_1 = groups.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        has_memory(controllers).then_some(path)
    });
    let group = Path::new(version_1.or_else(|| after(groups, "0::"))?);
    let file = if version_1.is_some() { "memory.limit_in_bytes" } else { "memory.max" };
    mounts.lines().find_map(|line| {
        let fields: Vec<_> = line.split(' ').collect();
        let [_, _, _, root, folder, .., kind, _, options] = fields[..] else { return None };
        let is_ours = match version_1 {
            Some(_) => kind == "cgroup" && has_memory(options),
            None => kind == "cgroup2",
        };
        let below = group.strip_prefix(root).ok().filter(|_| is_ours)?;
        Some(below.ancestors().map(|it| Path::new(folder).join(it).join(file)).collect())
    })
}

fn conntrack(ports: &BTreeSet<u16>) -> Fact<Option<Conntrack>> {
    read("/proc/sys/net/core/somaxconn")?; // Otherwise a missing file would prove nothing.
    if read_if_present("/proc/sys/net/netfilter/nf_conntrack_max")?.is_none() {
        return Ok(None);
    }
    Ok(Some(Conntrack {
        entries: sysctl("net/netfilter/nf_conntrack_count")?,
        max: sysctl("net/netfilter/nf_conntrack_max")?,
        firewall: tools::firewall(ports),
    }))
}

pub(super) fn governor_file(cpu: &str) -> String {
    format!("/sys/devices/system/cpu/cpu{cpu}/cpufreq/scaling_governor")
}

fn governors(cpus: &[usize]) -> Fact<BTreeMap<usize, String>> {
    read("/sys/devices/system/cpu/online")?; // Otherwise a missing file would prove nothing.
    let mut governors = BTreeMap::new();
    for &cpu in cpus {
        let governor = read_if_present(governor_file(&cpu.to_string()))?;
        governors.extend(governor.map(|name| (cpu, name.trim().to_owned())));
    }
    Ok(governors)
}

fn is_running(program: &str) -> Fact<bool> {
    // With `hidepid`, other users' processes are missing from the list, the first among them.
    read("/proc/1/comm")?;
    let processes = fs::read_dir("/proc").map_err(|error| format!("cannot list /proc: {error}"))?;
    let mut names =
        processes.filter_map(|entry| fs::read_to_string(entry.ok()?.path().join("comm")).ok());
    Ok(names.any(|name| name.trim() == program))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn releases_and_limits_are_parsed() {
        assert_eq!(version("6.12-rc1\n"), Some((6, 12)));
        assert_eq!(version("5.14.0-427.el9.x86_64\n"), Some((5, 14)));
        assert_eq!(version("linux"), None);
        let limits = "Max open files  1024  4096  files\nMax locked memory  unlimited  unlimited";
        assert_eq!(rlimit(limits, "Max open files", 1), Some(4096));
        assert_eq!(rlimit(limits, "Max locked memory", 0), Some(UNLIMITED));
    }

    #[test]
    fn the_memory_limit_is_sought_in_every_cgroup_above_ours() {
        let mounts = "1 0 0:1 / /cg/two rw shared:9 - cgroup2 cgroup2 rw\n\
                      2 0 0:2 /box /cg/one rw - cgroup cgroup rw,memory\n";
        let files = |groups| memory_limit_files(groups, mounts);
        let expected =
            ["/cg/two/a/b/memory.max", "/cg/two/a/memory.max", "/cg/two/memory.max"].map(Path::new);
        assert_eq!(files("0::/a/b\n").unwrap(), expected);
        let expected = [Path::new("/cg/one/memory.limit_in_bytes")];
        assert_eq!(files("4:memory:/box\n0::/\n").unwrap(), expected);
        assert_eq!(files("4:memory:/elsewhere\n0::/\n"), None);
    }
}
