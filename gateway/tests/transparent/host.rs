//! The router around the gateway: its firewall, its NAT, its MTUs and its devices.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::thread;

use tpgate_testkit::namespace::Host;

use crate::site::*;
use crate::support::wait_for;

#[test]
#[ignore = "needs root and nft"]
fn a_stateful_firewall_and_nat_apply_as_before() {
    let site = Site::new(CLEAN);
    site.near.run(
        r#"nft "table inet site {
            chain forward {
                type filter hook forward priority 0; policy drop
                ct state invalid counter drop
                ct state established,related accept
                iif lan0 oif sat0 tcp dport 23 reject with tcp reset
                iif lan0 oif sat0 accept
                iif sat0 ct status dnat accept
                meta l4proto tcp reject with tcp reset
            }
            chain in { type nat hook prerouting priority -100; iif sat0 tcp dport 8080 dnat ip to 192.0.2.2:80; }
            chain out { type nat hook postrouting priority 100; oif sat0 meta nfproto ipv4 masquerade; }
        }""#,
    );
    let gateways = site.pair();
    let ends = site.connect_both();
    ends.iter().for_each(|ends| ends.exchange(300_000));
    assert_eq!(ends[0].server.peer_addr().unwrap().ip().to_string(), "203.0.113.1");

    let inner = listen(&site.client, CLIENT[0], 80);
    let forwarded = dial(&site.server, SocketAddr::from(([203, 0, 113, 1], 8080))).unwrap();
    Ends::accept(forwarded, &inner).exchange(300_000);
    assert_eq!(gateways.each_ref().map(Gateway::split), [3, 3]);
    assert!(site.near.run("nft list ruleset").contains("invalid counter packets 0 "));

    for (from, forbidden) in [
        (&site.client, listen(&site.server, SERVER[0], 23)),
        (&site.server, listen(&site.client, CLIENT[1], 80)),
    ] {
        let error = dial(from, forbidden.local_addr().unwrap()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionRefused);
    }
}

#[test]
#[ignore = "needs root"]
fn icmp_too_big_reaches_the_leg_or_the_host_that_sent_the_packet() {
    let site = Site::new(CLEAN);
    let gateway =
        Gateway::start(&site.near, "[[transparent.rule]]\nports = 5000\naccelerate = false");
    let errors =
        |listener| gateway.metric("tpgate_scps_icmp_errors_total", &[("listener", listener)]);
    // First a router beyond the link has the narrow hop, and then the link itself is one.
    for narrow in [(&site.far, "lan0 mtu 1400"), (&site.near, "sat0 mtu 1300")] {
        narrow.0.run(&format!("ip link set {}", narrow.1));
        for address in SERVER {
            let before = errors("sat0");
            site.connect(address, 0).exchange(100_000);
            assert!(errors("sat0") > before, "{address}");
        }
    }
    assert!(!site.client.run("ip route get 198.51.100.2").contains("mtu"));
    SERVER.iter().for_each(|address| site.connect(address, 5000).exchange(100_000));
    assert!(site.client.run("ip route get 198.51.100.2").contains("mtu 1300"));

    // With the roles changed, the far router is part of the gateway's LAN.
    drop(gateway);
    site.near.run("ip link set sat0 mtu 1500");
    let gateway = Gateway::with(&site.near, "[[transparent]]\nlan = 'sat0'\nlink = 'lan0'");
    site.client.run("ip route flush cache; ip -6 route flush cache");
    for address in SERVER {
        let errors =
            || gateway.metric("tpgate_scps_icmp_errors_total", &[("listener", "lan0-lan")]);
        let before = errors();
        site.connect(address, 0).exchange(100_000);
        assert!(errors() > before, "{address}");
    }
}

#[test]
#[ignore = "needs root"]
fn segments_fit_the_links_mtu_from_the_start() {
    let site = Site::new(CLEAN);
    for router in [&site.near, &site.far] {
        router.run("ip link set sat0 mtu 1280");
    }
    let gateway = Gateway::start(&site.near, "");
    site.connect_both().iter().for_each(|ends| ends.exchange(100_000));
    assert_eq!((gateway.split(), gateway.metric("tpgate_scps_icmp_errors_total", &[])), (2, 0));
}

#[test]
#[ignore = "needs root and nft"]
fn a_narrow_lan_needs_no_icmp_to_reach_the_server() {
    let site = Site::new(CLEAN);
    site.near.run("ip link set lan0 mtu 1300");
    site.client.run("ip link set eth0 mtu 1300");
    site.server.run(
        r#"nft "table inet host { chain in { type filter hook input priority 0
            icmp type destination-unreachable drop; icmpv6 type packet-too-big drop; }; }""#,
    );
    let gateway = Gateway::start(&site.near, "");
    site.connect_both().iter().for_each(|ends| ends.exchange(100_000));
    assert_eq!(gateway.split(), 2);
}

#[test]
#[ignore = "needs root"]
fn hosts_may_send_to_a_virtual_address_of_the_router() {
    let site = Site::new(CLEAN);
    site.near.run(
        "ip link add vrrp link lan0 up address 00:00:5e:00:01:01 type macvlan
        ip address add 192.0.2.254/32 dev vrrp; echo 2 >/proc/sys/net/ipv4/conf/vrrp/rp_filter",
    );
    site.client.run(
        "ip neighbour add 192.0.2.254 lladdr 00:00:5e:00:01:01 dev eth0
        ip route replace default via 192.0.2.254",
    );
    let gateway = Gateway::start(&site.near, "");
    connect(&site.server, &listen(&site.client, CLIENT[0], 0)).exchange(100_000);
    site.connect(SERVER[0], 0).exchange(100_000);
    assert_eq!(gateway.split(), 1);
}

#[test]
#[ignore = "needs root and ethtool"]
fn the_lan_may_be_stacked_on_a_device_that_joins_segments_and_offloads_no_checksum() {
    let site = Site::new(CLEAN);
    site.near.run(
        "ip link set lan0 down; ip address flush lan0; ip link set lan0 name port
        ip link set port up; ip link add lan0 link port up type macvlan
        ip address add 192.0.2.1/24 dev lan0; ip address add 2001:db8:1::1/64 dev lan0
        ethtool -K port gro on tx off",
    );
    site.client.run("ethtool -K eth0 tx off");
    let gateway = Gateway::start(&site.near, "");
    site.connect_both().iter().for_each(|ends| ends.exchange(1_000_000));
    assert_eq!(gateway.split(), 2);
}

#[test]
#[ignore = "needs root"]
fn connections_outlast_a_link_that_goes_down() {
    let site = Site::new(CLEAN);
    let [near, _far] = site.pair();
    let (ends, listener) = (site.connect(SERVER[0], 0), listen(&site.server, SERVER[0], 0));
    site.far.run("ip link set sat0 down");
    thread::scope(|scope| {
        scope.spawn(|| connect(&site.client, &listener).exchange(1000));
        wait_for("the new connection", || (near.split() == 2).then_some(()));
        site.near.run("ip link set sat0 down");
        near.wait_for_readiness(503, "sat0 is down");
        scope.spawn(|| ends.exchange(100_000));
        let timeouts = || near.metric("tpgate_scps_timeouts_total", &[("listener", "sat0")]);
        wait_for("a timeout", || (timeouts() > 1).then_some(()));
        [&site.far, &site.near].into_iter().for_each(raise_link);
    });
    near.wait_for_readiness(200, "");
}

#[test]
#[ignore = "needs root"]
fn devices_may_come_late_and_be_replaced() {
    let site = Site::new(CLEAN);
    site.near.run("ip link delete lan0; ip link set sat0 down; ip link set sat0 name later");
    let gateway = Gateway::start(&site.near, "");
    gateway.wait_for_readiness(503, "lan0 does not exist");
    site.plug_in_client();
    gateway.wait_for_readiness(503, "sat0 does not exist");
    site.near.run("ip link set later name sat0");
    raise_link(&site.near);
    gateway.wait_for_readiness(200, "");
    site.connect(SERVER[0], 0).exchange(1000);

    site.near.run("ip link delete lan0");
    gateway.wait_for_readiness(503, "lan0 does not exist");
    site.plug_in_client();
    gateway.wait_for_readiness(200, "");
    site.connect(SERVER[0], 0).exchange(1000);
    assert_eq!(gateway.split(), 2);

    // Without one of its own devices it diverts nothing, and a deleted one is made again.
    let own = site.near.run("ip -br link | grep -o tpg-link-......");
    site.near.run(&format!("ip link set down dev {own}"));
    gateway.wait_for_readiness(503, "is down");
    site.connect(SERVER[0], 0).exchange(1000);
    site.near.run(&format!("ip link delete {own}"));
    gateway.wait_for_readiness(200, "");
    site.connect(SERVER[0], 0).exchange(1000);
    assert_eq!(gateway.split(), 3);
}

#[test]
#[ignore = "needs root"]
fn the_lan_may_be_a_bridge() {
    let site = Site::new(CLEAN);
    site.near.run(
        "ip link set lan0 down; ip address flush lan0; ip link set lan0 name port
        ip link add lan0 up type bridge; ip link set port up master lan0
        ip address add 192.0.2.1/24 dev lan0; ip address add 2001:db8:1::1/64 dev lan0",
    );
    let gateway = Gateway::start(&site.near, "");
    site.connect_both().iter().for_each(|ends| ends.exchange(300_000));
    assert_eq!(gateway.split(), 2);
}

#[test]
#[ignore = "needs root"]
fn two_lans_share_the_link_and_their_traffic_with_each_other_is_left_alone() {
    let (site, neighbour) = (Site::new(CLEAN), Host::new());
    plug_in(&site.near, "lan1", &neighbour, "10.0.0", "2001:db8:4");
    site.near.run("ip link set sat0 mtu 1400");
    let gateway = Gateway::start(&site.near, "[[transparent]]\nlan = 'lan1'\nlink = 'sat0'");
    connect(&site.client, &listen(&neighbour, "10.0.0.2", 0)).exchange(10_000);
    assert_eq!(gateway.split(), 0);
    for host in [&site.client, &neighbour] {
        connect(host, &listen(&site.server, SERVER[0], 0)).exchange(100_000);
    }
    assert_eq!(gateway.split(), 2);
    assert_eq!(gateway.metric("tpgate_scps_route_up", &[("route", "sat0")]), 2);
}
