//! SYNs that are unusual, repeated, or meet what is left of an earlier connection.

use std::fs;
use std::net::TcpListener;

use crate::site::*;
use crate::support::{Signal, wait_for};

const EXCLUDE: &str = "accelerate = false";

/// A host 192.0.2.9 on the client's LAN, which sends the frames that a test makes and answers nothing.
struct Sender<'a> {
    site: &'a Site,
    _server: TcpListener,
}

/// A SYN to the server's port 80.
#[derive(Clone, Copy)]
struct Syn {
    port: u16,
    sequence: u8,
    vlan_tag: &'static [u8],
    hops: u8,
    ip_options: &'static [u8],
    tcp_options: [u8; 4],
}

const SYN: Syn = Syn {
    port: 1000,
    sequence: 1,
    vlan_tag: &[],
    hops: 64,
    ip_options: &[],
    tcp_options: [2, 4, 5, 180],
};

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let sum: u32 = bytes.chunks(2).map(|it| u32::from(it[0]) << 8 | u32::from(it[1])).sum();
    (!((sum % 0xFFFF) as u16)).to_be_bytes()
}

impl Syn {
    fn frame(self) -> Vec<u8> {
        let (addresses, len) = ([192, 0, 2, 9, 198, 51, 100, 2], 20 + self.ip_options.len() as u8);
        let ip = [0x40 + len / 4, 0, 0, len + 24, 0, 0, 0x40, 0, self.hops, 6, 0, 0];
        let mut ip = [&ip[..], &addresses, self.ip_options].concat();
        let tcp = [0, 80, 0, 0, 0, self.sequence, 0, 0, 0, 0, 0x60, 2, 16, 0, 0, 0, 0, 0];
        let mut tcp = [&self.port.to_be_bytes()[..], &tcp, &self.tcp_options].concat();
        let sums = [&ip, &[&addresses[..], &[0, 6, 0, 24], &tcp].concat()].map(|it| checksum(it));
        ip[10..12].copy_from_slice(&sums[0]);
        tcp[16..18].copy_from_slice(&sums[1]);
        [&[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 9], self.vlan_tag, &[8, 0], &ip, &tcp].concat()
    }
}

impl<'a> Sender<'a> {
    fn new(site: &'a Site) -> Self {
        site.near.run(
            "ip link set lan0 address 02:00:00:00:00:01
            ip neighbour add 192.0.2.9 lladdr 02:00:00:00:00:09 dev lan0",
        );
        Self { site, _server: listen(&site.server, SERVER[0], 80) }
    }

    fn send(&self, syn: Syn) {
        let script = format!(
            "import socket as s; s.socket(s.AF_PACKET, s.SOCK_RAW).sendto(bytes({:?}), ('eth0', 0))",
            syn.frame()
        );
        assert!(
            self.site.client.command("python3").args(["-c", &script]).status().unwrap().success()
        );
    }

    /// Only a gateway completes the handshake, so a SYN that was passed on leaves the server in SYN-RECV.
    fn expect(&self, syn: Syn, state: &str) {
        self.send(syn);
        let sockets = format!("ss -Htn state {state} dport = :{}", syn.port);
        wait_for(&sockets, || self.site.server.run(&sockets).contains("192.0.2.9").then_some(()));
    }
}

#[test]
#[ignore = "needs root and python3"]
fn a_syn_that_a_split_would_change_or_lose_reaches_the_server() {
    let site = Site::new(CLEAN);
    let (sender, gateway) = (Sender::new(&site), Gateway::start(&site.near, ""));
    for syn in [
        Syn { port: 1001, hops: 5, ..SYN },
        Syn { port: 1002, ip_options: &[1, 1, 1, 0], ..SYN },
        Syn { port: 1003, tcp_options: [2, 3, 5, 1], ..SYN },
    ] {
        sender.expect(syn, "syn-recv");
    }
    assert_eq!((gateway.split(), gateway.metric("tpgate_scps_excluded_syns_total", &[])), (0, 3));
}

#[test]
#[ignore = "needs root and python3"]
fn a_vlan_on_the_lan_is_left_alone_but_a_tag_with_only_a_priority_is_not() {
    let site = Site::new(CLEAN);
    let (sender, gateway) = (Sender::new(&site), Gateway::start(&site.near, ""));
    sender.send(Syn { port: 1001, vlan_tag: &[0x81, 0, 0, 5], ..SYN });
    sender.expect(Syn { vlan_tag: &[0x81, 0, 0xA0, 0], ..SYN }, "established");
    assert_eq!(gateway.split(), 1);
}

#[test]
#[ignore = "needs root and python3"]
fn the_repeat_of_a_syn_that_was_passed_on_is_passed_on_too() {
    let site = Site::new(CLEAN);
    let (sender, gateway) = (Sender::new(&site), Gateway::start(&site.near, EXCLUDE));
    sender.expect(SYN, "syn-recv");
    gateway.reload(TRANSPARENT);
    sender.send(SYN);
    gateway.wait_for_metric("tpgate_packets_received_total", &[], 2);
    assert_eq!(gateway.metric("tpgate_flows", &[("state", "half_open")]) + gateway.split(), 0);
    sender.send(Syn { sequence: 2, ..SYN });
    wait_for("the new connection", || (gateway.split() == 1).then_some(()));
}

#[test]
#[ignore = "needs root"]
fn time_wait_on_the_link_does_not_hold_up_a_connection_that_is_passed_on() {
    let site = Site::new(CLEAN);
    let (gateway, listener) = (Gateway::start(&site.near, ""), listen(&site.server, SERVER[0], 0));
    // The client's own TIME-WAIT would keep it from its port.
    site.client.run("echo 0 >/proc/sys/net/ipv4/tcp_max_tw_buckets");
    let first = connect_from(&site, 40_000, &listener);
    finish(&first.client, &first.server);
    finish(&first.server, &first.client);
    drop(first);
    gateway.wait_for_metric("tpgate_flows", &[("state", "open")], 0);
    gateway.reload(&format!("{TRANSPARENT}{EXCLUDE}"));
    connect_from(&site, 40_000, &listener).exchange(100_000);
    assert_eq!(gateway.split(), 1);
}

#[test]
#[ignore = "needs root"]
fn new_connections_get_past_a_stopped_gateway_and_outlast_its_return() {
    let site = Site::new(CLEAN);
    let gateway = Gateway::start(&site.near, "");
    let split = site.connect(SERVER[0], 0);
    split.exchange(1000);
    gateway.signal(Signal::STOP);
    // A shard that has yet to stop would take the next SYN.
    for thread in fs::read_dir(format!("/proc/{}/task", gateway.pid())).unwrap() {
        let status = thread.unwrap().path().join("status");
        let has_stopped =
            || fs::read_to_string(&status).map_or(true, |it| it.contains("(stopped)"));
        wait_for("each thread to stop", || has_stopped().then_some(()));
    }
    // The first SYNs of the first one wait for the gateway, which finds them when it goes on.
    let outwards = site.connect(SERVER[1], 0);
    let inwards = connect(&site.server, &listen(&site.client, CLIENT[0], 0));
    outwards.exchange(1000);
    gateway.signal(Signal::CONT);
    gateway.wait_for_log("has stalled");
    [split, outwards, inwards].iter().for_each(|ends| ends.exchange(100_000));
    assert_eq!(gateway.split(), 1);
    wait_for("a split", || {
        site.connect(SERVER[0], 0).exchange(1000);
        (gateway.split() > 1).then_some(())
    });
}

#[test]
#[ignore = "needs root"]
fn a_connection_whose_answers_go_another_way_opens_unaccelerated() {
    let site = Site::new(CLEAN);
    // The server reaches the client directly, and the client reaches the server through the routers.
    site.client.run(&format!("ip link add back up type veth peer back netns {}", site.server.id()));
    site.client
        .run("ip address add 10.0.0.1/24 dev back; ip address add 2001:db8:5::1/64 dev back");
    site.server.run(
        "ip link set back up; ip address add 10.0.0.2/24 dev back; ip address add 2001:db8:5::2/64 dev back
        ip route add 192.0.2.2 via 10.0.0.1; ip route add 2001:db8:1::2 via 2001:db8:5::1",
    );
    for router in [&site.near, &site.far] {
        let gateway = Gateway::start(router, "");
        site.connect_both().iter().for_each(|ends| ends.exchange(100_000));
        assert_eq!(gateway.metric("tpgate_scps_asymmetric_routes_total", &[]), 2);
    }
    let _gateways = site.pair();
    site.connect(SERVER[0], 0).exchange(100_000);
}
