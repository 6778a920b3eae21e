//! `tpgate run` on a host that refuses things: seccomp, resource limits and CPU masks.

#![allow(clippy::unwrap_used)]

mod support;

use std::collections::BTreeMap;
use std::process::Command;
use std::{env, fs, thread};

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};
use support::echo::{Card, assert_relays, config, echo_backend};
use support::{BINARY, Gateway, field};

fn echo_config(runtime: &str) -> String {
    config(runtime, echo_backend())
}

/// The gateway inherits what `restrict` does to its thread, and the other tests do not.
fn spawn_restricted(restrict: impl FnOnce() + Send, text: &str) -> Gateway {
    let spawn = || {
        restrict();
        Gateway::spawn(text)
    };
    thread::scope(|scope| scope.spawn(spawn).join().unwrap())
}

/// As a container runtime does it.
fn refuse(syscalls: &[libc::c_long]) {
    refuse_matching(syscalls.iter().map(|&syscall| (syscall, Vec::new())).collect());
}

fn refuse_matching(rules: BTreeMap<libc::c_long, Vec<SeccompRule>>) {
    let (refusal, arch) =
        (SeccompAction::Errno(libc::EPERM as u32), env::consts::ARCH.try_into().unwrap());
    let filter = SeccompFilter::new(rules, SeccompAction::Allow, refusal, arch).unwrap();
    seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
}

fn spawn_with_ulimit(limits: &str) -> Gateway {
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("{limits} && exec \"$0\" \"$@\""), BINARY]);
    Gateway::spawn_with(shell, &echo_config("shards = 2"))
}

/// The CPUs that each shard's thread may run on, by thread name.
fn shard_cpus(gateway: &Gateway) -> BTreeMap<String, String> {
    let threads = fs::read_dir(format!("/proc/{}/task", gateway.pid())).unwrap();
    let statuses =
        threads.filter_map(|task| fs::read_to_string(task.unwrap().path().join("status")).ok());
    let named = statuses.map(|status| {
        (status_field(&status, "Name:"), status_field(&status, "Cpus_allowed_list:"))
    });
    named.filter(|(name, _)| name.starts_with("shard-")).collect()
}

fn status_field(status: &str, name: &str) -> String {
    status.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim().to_owned()
}

fn allowed_cpus() -> Vec<usize> {
    let mask = sched_getaffinity(None).unwrap();
    (0..CpuSet::MAX_CPU).filter(|&cpu| mask.is_set(cpu)).collect()
}

#[test]
fn auto_falls_back_to_epoll_and_says_why_once() {
    let gateway =
        spawn_restricted(|| refuse(&[libc::SYS_io_uring_setup]), &echo_config("shards = 3"))
            .started();
    assert_eq!(field(&gateway.wait_for_log("started"), "io").unwrap(), "epoll");
    let warnings: Vec<_> =
        gateway.logs().into_iter().filter(|line| line.contains("falling back")).collect();
    assert!(matches!(&warnings[..], [warning] if warning.contains("seccomp")), "{warnings:?}");
    assert_relays(&gateway);
}

#[test]
fn uring_fails_with_the_reason() {
    let mut gateway =
        spawn_restricted(|| refuse(&[libc::SYS_io_uring_setup]), &echo_config("io = 'uring'"));
    assert_eq!(gateway.wait().code(), Some(1));
    assert!(gateway.wait_for_log("cannot be used").contains("seccomp"));
}

#[test]
#[ignore = "needs io_uring"]
fn auto_prefers_uring() {
    let gateway = Gateway::start(&echo_config(""));
    assert_eq!(field(&gateway.wait_for_log("started"), "io").unwrap(), "uring");
    assert_relays(&gateway);
}

#[test]
fn a_shard_that_fails_while_serving_ends_the_process() {
    #[cfg(target_arch = "x86_64")]
    const WAITS: &[libc::c_long] =
        &[libc::SYS_epoll_wait, libc::SYS_epoll_pwait, libc::SYS_epoll_pwait2];
    #[cfg(not(target_arch = "x86_64"))]
    const WAITS: &[libc::c_long] = &[libc::SYS_epoll_pwait, libc::SYS_epoll_pwait2];
    let mut gateway = spawn_restricted(|| refuse(WAITS), &echo_config("shards = 1\nio = 'epoll'"));
    assert_eq!(gateway.wait().code(), Some(1));
    gateway.wait_for_log("the shard-0 thread failed");
}

#[test]
fn a_low_descriptor_limit_is_named_with_a_value_that_works() {
    let mut gateway = spawn_with_ulimit("ulimit -n 16");
    assert_eq!(gateway.wait().code(), Some(1));
    let error = gateway.wait_for_log("RLIMIT_NOFILE is 16");
    assert_relays(&spawn_with_ulimit(error.split('`').nth(1).unwrap()).started());
}

#[test]
fn a_low_soft_limit_is_raised() {
    let gateway = spawn_with_ulimit("ulimit -S -n 16 && ulimit -H -n 200").started();
    let limits = fs::read_to_string(format!("/proc/{}/limits", gateway.pid())).unwrap();
    assert_eq!(status_field(&limits, "Max open files").split_whitespace().next(), Some("200"));
}

#[test]
fn shards_stay_within_the_affinity_mask() {
    let cpu = *allowed_cpus().last().unwrap();
    let confine = || {
        let mut mask = CpuSet::new();
        mask.set(cpu);
        sched_setaffinity(None, &mask).unwrap();
    };
    for (runtime, shards) in [("", 1), ("shards = 3", 3)] {
        let gateway = spawn_restricted(confine, &echo_config(runtime)).started();
        assert_eq!(
            shard_cpus(&gateway).into_values().collect::<Vec<_>>(),
            vec![cpu.to_string(); shards]
        );
        assert_relays(&gateway);
    }
}

#[test]
fn each_shard_is_pinned_unless_told_otherwise() {
    let cpus_with = |runtime| {
        shard_cpus(&Gateway::start(&echo_config(runtime))).into_values().collect::<Vec<_>>()
    };
    let in_turn: Vec<_> = allowed_cpus().iter().cycle().take(3).map(usize::to_string).collect();
    assert_eq!(cpus_with("shards = 3"), in_turn);
    let all = status_field(
        &fs::read_to_string("/proc/thread-self/status").unwrap(),
        "Cpus_allowed_list:",
    );
    assert_eq!(cpus_with("shards = 1\npin = false"), [all]);
}

#[test]
fn a_smaller_receive_buffer_draws_a_warning_with_the_sysctl() {
    // Root could force the size, so that option is refused as it is for everybody else.
    let forced = SeccompCondition::new(
        2,
        SeccompCmpArgLen::Dword,
        SeccompCmpOp::Eq,
        libc::SO_RCVBUFFORCE as u64,
    );
    let rules = [(libc::SYS_setsockopt, vec![SeccompRule::new(vec![forced.unwrap()]).unwrap()])];
    let text = echo_config("").replace("name = ", "receive_buffer = '512 MiB'\nname = ");
    let gateway = spawn_restricted(|| refuse_matching(rules.into()), &text);
    assert!(
        gateway
            .wait_for_log("smaller receive buffer")
            .contains("sysctl -w net.core.rmem_max=536870912")
    );
    assert_relays(&gateway.started());
}

#[test]
fn the_admin_server_answers_when_flows_have_taken_every_descriptor() {
    let gateway = Gateway::start(&echo_config("shards = 1"));
    let limit =
        Some(fs::read_dir(format!("/proc/{}/fd", gateway.pid())).unwrap().count() as u64 + 3);
    prlimit(
        Pid::from_raw(gateway.pid() as i32),
        Resource::Nofile,
        Rlimit { current: limit, maximum: limit },
    )
    .unwrap();
    let _cards: Vec<_> = (0..8).map(|_| Card::spawn(gateway.address(), &[])).collect();
    gateway.wait_for_log("sockets=");
    for _ in 0..8 {
        assert_eq!(gateway.get("/healthz").0, 200);
    }
    assert!(gateway.metric("tpgate_backend_failures_total", &[("reason", "descriptors")]) > 0);
}
