//! Class 4 on its two carriers.

use crate::entity::{Network, Peer};
use crate::peer::pattern;
use crate::rig::{Rig, expect_closed};
use crate::setup::Setup;
use crate::tpdu::*;
use tpgate_testkit::namespace::in_namespace;

on_every_runtime!(
    tpdus_from_many_ports_are_recombined,
    a_repeated_request_opens_one_flow,
    what_is_damaged_or_unacknowledged_comes_again,
);

fn tpdus_from_many_ports_are_recombined(rig: Rig) {
    let (gateway, server) = Setup::of_class(Rig { shards: 4, ..rig }, 4).start();
    let networks: Vec<_> = (0..12).map(|_| Network::udp(gateway.address())).collect();
    let (mut peer, mut stream) = (Peer::connect(&networks[0], 4, 1), server.accept());
    let tpdus: Vec<_> =
        (0..12).map(|index| peer.data_tpdu(if index == 11 { EOT } else { 0 }, &[index])).collect();
    tpdus.iter().zip(&networks).rev().for_each(|(tpdu, network)| network.send(tpdu));
    assert_eq!(stream.receive(), (0..12).collect::<Vec<_>>());
    peer.network = Network::udp(gateway.address());
    peer.exchange(&mut stream);
    peer.release(&[]);
    expect_closed(&gateway, "peer_closed", 1);
    assert!(gateway.metric("tpgate_packets_forwarded_total", &[]) > 0);
}

fn a_repeated_request_opens_one_flow(rig: Rig) {
    let (gateway, server) = Setup::of_class(rig, 4).start();
    let mut peer = Peer::new(&Network::udp(gateway.address()), 4, 1);
    peer.network.send(&peer.connect_tpdu(CR, &[], &[]));
    let first = peer.expect(CC);
    assert!(server.try_accept().is_none());
    let mut peer = peer.open(&[], &[]);
    assert_eq!(peer.theirs, first.source());
    peer.exchange(&mut server.accept());

    // Another program on the same host may choose the same reference.
    let mut other = Peer::connect(&Network::udp(gateway.address()), 4, 1);
    assert_ne!(other.theirs, peer.theirs);
    other.exchange(&mut server.accept());
}

fn what_is_damaged_or_unacknowledged_comes_again(rig: Rig) {
    let cotp = "min_timeout = '50ms'\nmax_retries = 50";
    let (gateway, server) = Setup { cotp, ..Setup::of_class(rig, 4) }.start();
    let mut peer = Peer::connect(&Network::udp(gateway.address()), 4, 1);
    let (mut stream, intact) = (server.accept(), peer.data_tpdu(EOT, b"request"));
    let mut damaged = intact.clone();
    *damaged.0.last_mut().unwrap() ^= 4;
    [&damaged, &intact, &intact].iter().for_each(|tpdu| peer.network.send(tpdu));
    peer.send(b"next");
    assert_eq!([stream.receive(), stream.receive()], [&b"request"[..], b"next"]);
    gateway.wait_for_metric("tpgate_packets_dropped_total", &[("reason", "checksum")], 1);
    stream.send(b"response");
    assert_eq!(peer.expect(DT), peer.expect(DT));
}

fn over_ip(io: &str) {
    let rig = Rig { bind: "127.0.0.1", ..Rig::new(io, 4) };
    let gateway = Setup { carrier: "ip", ..Setup::of_class(rig, 4) }.start_echo();
    for host in 2..8 {
        let network = Network::ip_from(host, [127, 0, 0, 1].into());
        let mut peers = [1, 2].map(|reference| Peer::connect(&network, 4, reference));
        peers.iter_mut().for_each(|peer| peer.assert_echo(&pattern(host.into(), 20_000)));
        peers.iter_mut().for_each(|peer| peer.release(&[]));
    }
    expect_closed(&gateway, "peer_closed", 12);
    assert_eq!(gateway.metric("tpgate_packets_dropped_total", &[]), 0);
}

#[test]
#[ignore = "needs root"]
fn ip_protocol_29_carries_flows() {
    in_namespace(|| over_ip("epoll"));
}

#[test]
#[ignore = "needs root and io_uring"]
fn ip_protocol_29_carries_flows_on_io_uring() {
    in_namespace(|| over_ip("uring"));
}
