//! Several transport connections on one TCP connection, at once or in turn.

use crate::entity::{Network, Peer};
use crate::peer::pattern;
use crate::peer::server::End;
use crate::rig::{Rig, expect_closed};
use crate::setup::Setup;

on_every_runtime!(
    flows_of_classes_2_and_3_share_a_connection,
    the_end_of_the_connection_ends_all_its_flows,
    classes_0_and_1_are_refused_on_a_connection_in_use,
    a_connection_serves_one_flow_of_class_1_after_another,
);

fn flows_of_classes_2_and_3_share_a_connection(rig: Rig) {
    let gateway = Setup::of_class(rig, 3).start_echo();
    let network = Network::tcp(gateway.address());
    let connect = |index: u8| Peer::connect(&network, 2 + index % 2, index.into());
    let mut peers: Vec<_> = (1..=8).map(connect).collect();
    while let Some(mut leaving) = peers.pop() {
        peers.iter_mut().enumerate().for_each(|(salt, peer)| peer.send(&pattern(salt, 2500)));
        leaving.release(&[]);
        for (salt, peer) in peers.iter_mut().enumerate().rev() {
            assert!(peer.receive() == pattern(salt, 2500));
        }
    }
    expect_closed(&gateway, "peer_closed", 8);
    connect(9).assert_echo(b"again");
    gateway.wait_for_metric("tpgate_network_connections", &[], 1);
}

fn the_end_of_the_connection_ends_all_its_flows(rig: Rig) {
    let (gateway, server) = Setup::tpkt(rig).start();
    let network = Network::tcp(gateway.address());
    let streams = [1, 2].map(|reference| {
        let (mut peer, mut stream) = (Peer::connect(&network, 2, reference), server.accept());
        peer.exchange(&mut stream);
        stream
    });
    network.close();
    assert_eq!(streams.map(|mut stream| stream.end()), [End::Reset, End::Reset]);
    expect_closed(&gateway, "network_lost", 2);
    gateway.wait_for_metric("tpgate_network_connections", &[], 0);
}

fn classes_0_and_1_are_refused_on_a_connection_in_use(rig: Rig) {
    let gateway = Setup::of_class(rig, 1).start_echo();
    let network = Network::tcp(gateway.address());
    let mut first = Peer::connect(&network, 2, 1);
    assert_eq!([0, 1].map(|class| Peer::new(&network, class, 2).refused(&[])), [130, 130]);
    first.assert_echo(b"unharmed");
    first.release(&[]);
    Peer::connect(&network, 0, 3).assert_echo(b"alone");
}

fn a_connection_serves_one_flow_of_class_1_after_another(rig: Rig) {
    let gateway = Setup::of_class(rig, 1).start_echo();
    let network = Network::tcp(gateway.address());
    for reference in 1..=3 {
        let mut peer = Peer::connect(&network, 1, reference);
        peer.assert_echo(b"next");
        peer.release(&[]);
    }
}
