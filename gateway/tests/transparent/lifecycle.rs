//! Starting, stopping, dying and changing, and what an operator sees meanwhile.

use tpgate_testkit::namespace::Host;

use crate::site::*;
use crate::support::{self, BINARY, Signal, config_file, wait_for};

/// All that a gateway might leave behind.
fn state(router: &Host) -> String {
    router.run(
        "ip -br link | cut -d\\  -f1; ip rule; ip -6 rule; ip route show table all type unicast
        nft list ruleset; tc qdisc show dev lan0",
    )
}

#[test]
#[ignore = "needs root and nft"]
fn connections_from_before_the_start_are_left_alone_and_a_stop_leaves_nothing() {
    let site = Site::new(CLEAN);
    let (older, before) = (site.connect_both(), state(&site.near));
    let mut gateway = Gateway::start(&site.near, "");
    assert_ne!(state(&site.near), before);
    older.iter().for_each(|ends| ends.exchange(100_000));
    assert_eq!(gateway.metric("tpgate_packets_received_total", &[]), 0);

    let split = site.connect(SERVER[0], 0);
    split.exchange(1000);
    assert!(gateway.process.stop().success());
    assert_reset(&split.client);
    assert_reset(&split.server);
    wait_for("the devices to go", || (state(&site.near) == before).then_some(()));
    older.iter().chain(&site.connect_both()).for_each(|ends| ends.exchange(100_000));
}

#[test]
#[ignore = "needs root and nft"]
fn after_sigkill_new_connections_go_through_and_a_restart_takes_over() {
    let site = Site::new(CLEAN);
    let before = state(&site.near);
    let [mut near, far] = site.pair();
    site.connect(SERVER[0], 0).exchange(1000);
    near.signal(Signal::KILL);
    near.process.wait();
    let meanwhile = site.connect_both();
    meanwhile.iter().for_each(|ends| ends.exchange(100_000));
    assert_eq!(far.metric("tpgate_scps_plain_connections_total", &[("listener", "sat0")]), 2);
    wait_for("the devices to go", || (state(&site.near) == before).then_some(()));

    let near = Gateway::start(&site.near, "");
    meanwhile.iter().chain(&site.connect_both()).for_each(|ends| ends.exchange(100_000));
    assert_eq!(near.split(), 2);
}

#[test]
#[ignore = "needs root"]
fn the_keepalive_finds_a_host_that_has_gone_from_the_lan() {
    let site = Site::new(CLEAN);
    let _gateway =
        Gateway::start(&site.near, "[transparent.scps]\nkeepalive = '1s'\nretry_timeout = '3s'");
    let ends = site.connect(SERVER[0], 0);
    ends.exchange(1000);
    site.client.run("ip address flush eth0");
    assert_reset(&ends.server);
}

#[test]
#[ignore = "needs root and setpriv"]
fn the_two_capabilities_of_the_drop_in_are_enough() {
    let site = Site::new(CLEAN);
    let mut command = site.near.command("setpriv");
    command.args(["--bounding-set=-all,+net_admin,+bpf", BINARY]);
    let gateway = Gateway::by(command, &site.near, TRANSPARENT);
    site.connect_both().iter().for_each(|ends| ends.exchange(100_000));
    assert_eq!(gateway.split(), 2);
}

#[test]
#[ignore = "needs root"]
fn a_second_gateway_between_the_same_devices_is_refused() {
    let site = Site::new(CLEAN);
    let gateway = Gateway::start(&site.near, "");
    let mut second = support::Gateway::spawn_with(site.near.command(BINARY), TRANSPARENT);
    assert!(!second.wait().success());
    second.wait_for_log("another gateway has these devices");
    site.connect(SERVER[0], 0).exchange(1000);
    assert_eq!(gateway.split(), 1);
}

#[test]
#[ignore = "needs root and nft"]
fn a_reload_changes_removes_and_adds_it_and_open_connections_go_on() {
    const ANOTHER: &str =
        "[[outbound]]\nprotocol = 'cattp'\naccept = '127.0.0.1:0'\npeer = '127.0.0.1:9'";
    let site = Site::new(CLEAN);
    let before = state(&site.near);
    let gateway = Gateway::start(&site.near, "[transparent.scps]\ntime_wait = '0s'");
    let first = site.connect(SERVER[0], 0);
    for text in [&format!("{TRANSPARENT}accelerate = false\n{ANOTHER}"), ANOTHER] {
        gateway.reload(text);
        site.connect(SERVER[0], 0).exchange(1000);
        first.exchange(100_000);
        assert_eq!(gateway.split(), 1);
    }
    drop(first);
    wait_for("the devices to go", || (state(&site.near) == before).then_some(()));

    gateway.reload(TRANSPARENT);
    site.connect(SERVER[1], 0).exchange(100_000);
    assert_eq!(gateway.split(), 2);
}

#[test]
#[ignore = "needs root"]
fn ctl_shows_and_steers_it_and_an_upgrade_is_refused() {
    let site = Site::new(CLEAN);
    let gateway = Gateway::start(&site.near, "");
    let ends = site.connect(SERVER[0], 0);
    ends.exchange(1000);
    let flows = gateway.ctl("flows");
    let line = |end: &std::net::TcpStream| {
        let peer = end.local_addr().unwrap().to_string();
        flows.lines().find(|line| line.contains(&peer)).unwrap_or_else(|| panic!("{flows}"))
    };
    assert!(line(&ends.client).contains("sat0-lan") && !line(&ends.server).contains("-lan"));

    for (signal, is_up) in [("out", 0), ("up", 1)] {
        let answer = gateway.ctl(&format!("route sat0 {signal}"));
        assert_eq!(gateway.metric("tpgate_scps_route_up", &[("route", "sat0")]), is_up, "{answer}");
    }
    gateway.ctl("route sat0 rate 5Mbit");
    let routes = gateway.ctl("routes");
    assert!(routes.contains(" 5000000 "), "{routes}");
    let answer = gateway.ctl("upgrade");
    assert!(answer.contains("[[transparent]] cannot be handed over; restart instead"), "{answer}");
    ends.exchange(1000);

    let id = line(&ends.client).split_whitespace().next().unwrap();
    gateway.ctl(&format!("close {id}"));
    assert_reset(&ends.client);
    assert_reset(&ends.server);
}

#[test]
#[ignore = "needs root"]
fn doctor_finds_a_missing_device_and_a_host_that_does_not_forward() {
    let (site, file) = (Site::new(CLEAN), config_file(TRANSPARENT));
    let findings = |host: &Host| {
        let output = host.command(BINARY).args(["doctor", "--config"]).arg(file.path()).output();
        String::from_utf8(output.unwrap().stdout).unwrap()
    };
    let (router, other) = (findings(&site.near), findings(&site.client));
    assert!(router.contains("lan0 and sat0 are up") && router.contains("CAP_BPF"), "{router}");
    assert!(router.contains("forwards IPv4 and IPv6"), "{router}");
    assert!(other.contains("lan0 does not exist") && other.contains("ip_forward=1"), "{other}");
}
