//! Flows of classes 1 and 3 that outlive their TCP connection.

use crate::entity::{Network, Peer};
use crate::peer::server::{End, Server};
use crate::rig::{Rig, expect_closed};
use crate::setup::Setup;
use crate::support::Gateway;
use crate::tpdu::*;

on_every_runtime!(
    a_flow_is_found_from_any_new_connection,
    a_reload_that_allows_class_3_steers_by_address,
    a_flow_that_does_not_come_back_is_lost,
);

/// With four shards, chance would bring this many connections to the right one once in 65,536 runs.
const MOVES: usize = 8;

/// Each cut is in the middle of a DT, and before the AK of a response.
fn move_about(gateway: &Gateway, server: &Server, class: u8, host: u8) {
    let mut peer = Peer::connect(&Network::tcp_from(host, gateway.address()), class, 1);
    let mut stream = server.accept();
    for round in 0..MOVES {
        peer.exchange(&mut stream);
        stream.send(b"unacknowledged");
        peer.expect(DT);
        let cut_off = peer.data_tpdu(EOT, b"cut off");
        peer.network.write(&tpkt(&cut_off.0)[..9]);

        let new = Network::tcp_from(host, gateway.address());
        let old = std::mem::replace(&mut peer.network, new);
        // Every other time the gateway does not hear of the failure.
        if round % 2 == 0 {
            old.close();
        }
        peer.acknowledge(RJ);
        assert_eq!(peer.expect(RJ).number(), cut_off.number() & !EOT);
        assert_eq!(peer.receive(), b"unacknowledged");
        peer.network.send(&cut_off);
        assert_eq!(stream.receive(), b"cut off");
    }
    peer.release(&[]);
    assert_eq!(stream.end(), End::Fin);
}

fn a_flow_is_found_from_any_new_connection(rig: Rig) {
    let (gateway, server) = Setup::of_class(Rig { shards: 4, ..rig }, 1).start();
    for (class, host) in [(1, 1), (3, 1), (1, 2), (3, 3)] {
        move_about(&gateway, &server, class, host);
    }
    expect_closed(&gateway, "peer_closed", 4);
    gateway.wait_for_metric("tpgate_network_connections", &[], 0);
}

fn a_reload_that_allows_class_3_steers_by_address(rig: Rig) {
    let rig = Rig { shards: 4, ..rig };
    let (gateway, server) = Setup::tpkt(rig).start();
    let verdict = gateway.reload(&Setup::of_class(rig, 3).text(server.address()));
    assert!(verdict.contains("reloaded"), "{verdict}");
    move_about(&gateway, &server, 3, 1);
}

fn a_flow_that_does_not_come_back_is_lost(rig: Rig) {
    let cotp = "classes = [3]\nreassignment_time = '100ms'\nreassignment_wait = '200ms'";
    let (gateway, server) = Setup { cotp, ..Setup::tpkt(rig) }.start();
    let mut peer = Peer::connect(&Network::tcp(gateway.address()), 3, 1);
    let mut stream = server.accept();
    peer.exchange(&mut stream);
    peer.network.close();
    assert_eq!(stream.end(), End::Reset);
    expect_closed(&gateway, "network_lost", 1);
}
