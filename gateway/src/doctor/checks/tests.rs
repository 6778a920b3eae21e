//! Made-up hosts, each with one thing wrong.

use std::io::ErrorKind;

use super::*;
use crate::config::Config;
use crate::doctor::finding::Status::{self, Failure, Warning};
use crate::doctor::finding::quoted;
use crate::doctor::host::{Capabilities, Conntrack};
use crate::doctor::tools::{Channels, Device, Firewall, Link, Queues};

const NETWORK_AND_BPF: u64 = 1 << 10 | 1 << 12 | 1 << 13 | 1 << 39;
const EVERY_CARRIER: &str = r#"
listener = [
  { protocol = "cattp", bind = "127.0.0.1:500", backend = "b" },
  { protocol = "cattp", bind = "192.0.2.1:6001", backend = "b", carrier = "xdp", device = "eth0" },
  { protocol = "scps", bind = "192.0.2.2", backend = "b", carrier = "tun", device = "tpg0" },
]
runtime = { shards = 4, max_flows = 50000, buffer_memory = "1 GiB" }
backend.b = { servers = ["127.0.0.1:7000", "127.0.0.1:7001"], mode = "connection" }
"#;

type Change = fn(&mut Needs, &mut Host);

fn sound_host() -> Host {
    let device = Device {
        link: Ok(Some(Link {
            is_up: true,
            mtu: 3498,
            has_xdp_program: false,
            is_bond: false,
            bond: None,
        })),
        queues: Ok(Queues {
            receive: 4,
            transmit: 4,
            max: 8,
            channels: Channels::Combined,
            driver: "ice".into(),
        }),
        strips_vlan_tags: Ok(false),
    };
    Host {
        program: Ok("/opt/my tools/tpgate".into()),
        kernel: Ok((6, 1)),
        uring_refusal: None,
        uring_disabled: Ok(0),
        has_af_xdp: Ok(true),
        tun_refusal: None,
        capabilities: Ok(Capabilities { effective: NETWORK_AND_BPF, are_host_wide: true }),
        first_unprivileged_port: Ok(1024),
        descriptors: Ok(50_072),
        nr_open: Ok(1 << 20),
        locked_memory: Ok(34 << 20),
        rmem_max: Ok(212_992),
        wmem_max: Ok(212_992),
        backlog: Ok(16_384),
        local_ports: Ok((32_768, 60_999)),
        memory: Ok(8 << 30),
        cgroup_memory: Ok(None),
        cpus: vec![2, 3, 4, 5],
        cpu_quota: None,
        conntrack: Ok(None),
        huge_pages: Ok(Some("always".into())),
        governors: Ok([(2, "performance".into())].into()),
        has_irqbalance: Ok(false),
        devices: [("eth0".into(), device)].into(),
    }
}

fn findings(change: Change) -> Vec<Finding> {
    let mut needs = Needs::of(&Config::parse("test", EVERY_CARRIER).unwrap());
    let mut host = sound_host();
    change(&mut needs, &mut host);
    judge(&needs, &host)
}

#[track_caller]
fn finds(check: &str, status: Status, remedy: &str, change: Change) {
    let finding = findings(change).into_iter().find(|it| it.check == check).unwrap();
    assert_eq!(finding.status, status, "{finding:?}");
    assert!(finding.remedy.as_ref().unwrap().contains(remedy), "{finding:?}");
}

#[track_caller]
fn is_sound(change: Change) {
    let findings = findings(change);
    assert!(findings.iter().all(|it| it.status == Status::Ok), "{findings:#?}");
}

fn eth0(host: &mut Host) -> &mut Device {
    host.devices.get_mut("eth0").unwrap()
}

fn link(host: &mut Host) -> &mut Link {
    eth0(host).link.as_mut().unwrap().as_mut().unwrap()
}

fn queues(host: &mut Host) -> &mut Queues {
    eth0(host).queues.as_mut().unwrap()
}

fn grant(host: &mut Host, effective: u64, are_host_wide: bool) {
    host.capabilities = Ok(Capabilities { effective, are_host_wide });
}

fn track(host: &mut Host, entries: u64, tracks: bool, exempt: &[u16]) {
    let firewall = Ok(Firewall { tracks, exempt: exempt.iter().copied().collect() });
    host.conntrack = Ok(Some(Conntrack { entries, max: 65_536, firewall }));
}

#[test]
fn a_sound_host_passes_every_check_and_the_manual_names_each() {
    is_sound(|_, _| {});
    let findings = findings(|_, _| {});
    assert_eq!(findings.len(), CHECKS.len() + 4);
    let manual = include_str!("../../../../docs/tuning.md");
    findings.iter().for_each(|it| assert!(manual.contains(&format!("`{}`", it.check)), "{it:?}"));
}

#[test]
fn an_unreadable_fact_is_said_and_not_guessed() {
    let findings = findings(|_, host| eth0(host).queues = Err("no ethtool".into()));
    let unsound: Vec<_> = (findings.iter().filter(|it| it.status != Status::Ok))
        .map(|it| (it.check, it.status, it.reason.as_str(), it.remedy.is_some()))
        .collect();
    let expected = [
        ("locked_memory", Warning, "not checked: no ethtool", false),
        ("device_queues", Warning, "not checked: eth0: no ethtool", false),
    ];
    assert_eq!(unsound, expected);
}

#[test]
fn a_missing_feature_fails_only_where_it_is_needed() {
    use crate::config::IoChoice;
    finds("kernel", Failure, "6.1", |_, host| host.kernel = Ok((5, 8)));
    finds("af_xdp", Failure, "CONFIG_XDP_SOCKETS", |_, host| host.has_af_xdp = Ok(false));
    finds("tun", Failure, "mknod", |_, host| host.tun_refusal = Some(ErrorKind::NotFound.into()));
    finds("io_uring", Warning, "kernel.io_uring_disabled=0", |_, host| {
        (host.uring_refusal, host.uring_disabled) = (Some("refused".into()), Ok(2));
    });
    finds("io_uring", Failure, "epoll", |needs, host| {
        (needs.io, host.uring_refusal) = (IoChoice::Uring, Some("refused".into()));
    });
    is_sound(|needs, host| {
        (needs.io, host.uring_refusal) = (IoChoice::Epoll, Some("refused".into()));
        (host.kernel, host.has_af_xdp) = (Ok((4, 19)), Ok(false));
        needs.xdp_devices.clear();
    });
}

#[test]
fn capabilities_follow_the_carriers_and_ports() {
    let all = "setcap cap_net_bind_service,cap_net_admin,cap_net_raw,cap_bpf+ep '/opt/my tools/";
    finds("capabilities", Failure, all, |_, host| grant(host, 1 << 12, true));
    finds("capabilities", Failure, "setcap cap_net_admin+ep", |needs, host| {
        needs.xdp_devices.clear();
        host.first_unprivileged_port = Ok(500);
        grant(host, 0, true);
    });
    finds("capabilities", Failure, "outside", |_, host| grant(host, u64::MAX, false));
    is_sound(|_, host| grant(host, NETWORK_AND_BPF ^ 1 << 39 | 1 << 21, true));
    assert_eq!(quoted("it's"), r"'it'\''s'");
}

#[test]
fn limits_fail_if_it_cannot_start_and_warn_if_it_cannot_fill() {
    finds("descriptors", Failure, "ulimit -n 50072 ", |_, host| host.descriptors = Ok(71));
    finds("descriptors", Warning, "ulimit -n 50072 ", |_, host| host.descriptors = Ok(72));
    finds("descriptors", Warning, "fs.nr_open=2000072 &&", |needs, _| needs.max_flows = 2_000_000);
    finds("locked_memory", Failure, "-l 34816 ", |_, host| host.locked_memory = Ok(8 << 20));
    finds("locked_memory", Warning, "-l 34816 ", |_, host| host.locked_memory = Ok(32 << 20));
    is_sound(|_, host| {
        host.locked_memory = Ok(0);
        grant(host, NETWORK_AND_BPF | 1 << 14, true);
    });
    let smaller = "max_flows = 50000, buffer_memory = \"400 MiB\"";
    finds("memory", Warning, smaller, |_, host| host.memory = Ok(1000 << 20));
    finds("cgroup_memory", Warning, "echo 1406177280 > /cg/memory.max", |_, host| {
        host.cgroup_memory = Ok(Some((1 << 30, "/cg/memory.max".into())));
    });
}

#[test]
fn the_network_stack_is_held_against_the_configuration() {
    finds("receive_buffer", Warning, "sysctl -w net.core.rmem_max=212993", |needs, host| {
        needs.receive_buffer = Some(212_993);
        grant(host, 0, true);
    });
    finds("send_buffer", Warning, "wmem_max", |_, host| grant(host, u64::MAX, false));
    finds("backlog", Warning, "netdev_max_backlog=16384", |_, host| host.backlog = Ok(1000));
    finds("local_ports", Warning, "='10240 65535'", |needs, _| needs.max_flows = 56_465);
    finds("local_ports", Warning, "max_flows = 56464", |needs, _| needs.max_flows = 200_000);
    finds("conntrack", Warning, "dport { 500 } notrack", |_, host| track(host, 9, false, &[]));
    finds("conntrack", Warning, "sport { 500 } notrack", |_, host| track(host, 0, true, &[]));
    is_sound(|_, host| track(host, 0, false, &[]));
    is_sound(|_, host| track(host, 9, true, &[500]));
}

#[test]
fn the_cpus_are_held_against_the_shards() {
    finds("shards", Warning, "shards = 3;", |_, host| host.cpus.truncate(3));
    finds("shards", Warning, "CPUQuota=400%", |_, host| host.cpu_quota = Some(2));
    finds("huge_pages", Warning, "echo", |_, host| host.huge_pages = Ok(Some("never".into())));
    finds("governor", Warning, "for n in 3; do", |_, host| {
        host.governors.as_mut().unwrap().insert(3, "powersave".into());
    });
    finds("irqbalance", Warning, "systemctl", |_, host| host.has_irqbalance = Ok(true));
    is_sound(|needs, host| (needs.pin, host.has_irqbalance) = (false, Ok(true)));
}

#[test]
fn an_xdp_device_is_checked() {
    finds("device", Failure, "ip link", |_, host| eth0(host).link = Ok(None));
    finds("device", Failure, "ip link set eth0 up", |_, host| link(host).is_up = false);
    finds("device", Warning, "ip link show eth0", |_, host| link(host).has_xdp_program = true);
    finds("device_mtu", Failure, "ip link set eth0 mtu 1500", |_, host| link(host).mtu = 3499);
    finds("device_queues", Warning, "ethtool -L eth0 combined 3", |needs, _| needs.shards = 3);
    finds("device_queues", Warning, "combined 8  # ", |needs, _| needs.shards = 9);
    is_sound(|needs, _| needs.shards = 2);
    finds("device_vlan", Warning, "rxvlan off", |_, host| eth0(host).strips_vlan_tags = Ok(true));
}

#[test]
fn the_advice_on_queues_keeps_them_in_pairs_and_within_what_the_driver_allows() {
    finds("device", Failure, "ip link show master eth0", |_, host| link(host).is_bond = true);
    is_sound(|_, host| link(host).bond = Some("bond0".into()));
    finds("device_queues", Warning, "ethtool -L eth0 rx 4 tx 4", |_, host| {
        (queues(host).channels, queues(host).transmit) = (Channels::Separate, 1);
    });
    is_sound(|_, host| queues(host).driver = "ena".into());
    finds("device_queues", Failure, "ethtool -L eth0 combined 2  # ", |_, host| {
        (queues(host).driver, queues(host).max) = ("ena".into(), 4);
    });
    finds("device_queues", Warning, "shards = 4", |needs, host| {
        (needs.shards, queues(host).driver) = (8, "ena".into());
    });
    finds("device_queues", Failure, "ethtool -L eth0 rx 4 tx 4", |_, host| {
        let queues = queues(host);
        (queues.driver, queues.channels, queues.transmit) = ("gve".into(), Channels::Separate, 8);
    });
    finds("device_queues", Failure, "udp", |_, host| {
        (queues(host).driver, queues(host).max) = ("ena".into(), 1);
    });
}
