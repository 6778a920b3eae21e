//! When things go wrong.

use std::time::Instant;

use crate::entity::{Network, Peer};
use crate::peer::server::{End, Server};
use crate::rig::{Rig, expect_closed};
use crate::setup::{Setup, hex, network};
use crate::support::Gateway;
use crate::tpdu::*;

on_every_runtime!(
    an_invalid_tpdu_harms_no_other_flow,
    a_reference_is_of_no_use_on_another_connection,
    a_tsdu_that_never_ends_stops_at_the_limit,
    a_tpkt_that_never_ends_is_a_stall,
    without_a_backend_the_peer_is_released,
    a_denied_address_is_reset,
);

fn an_invalid_tpdu_harms_no_other_flow(rig: Rig) {
    for class in 0..=4 {
        let gateway = Setup::of_class(rig, class).start_echo();
        let [mut bystander, mut peer] =
            [1, 2].map(|reference| Peer::connect(&network(&gateway, class), class, reference));
        // A DT has no such parameter.
        peer.network.send(&peer.tpdu(DT, &[EOT, 0x01, 1, 0], b"invalid"));
        if class == 4 {
            peer.assert_echo(b"ignored");
        } else {
            peer.expect(ER);
            match class {
                0 => peer.network.expect_end(),
                _ => assert_eq!(peer.released().reason(), 133),
            }
            expect_closed(&gateway, "protocol_error", 1);
        }
        for garbage in [&b"GET / HTTP/1.1\r\n\r\n"[..], &hex("03000004"), &hex("03000006 0130")] {
            let stranger = network(&gateway, class);
            stranger.write(garbage);
            if class < 4 {
                std::io::copy(&mut stranger.stream().0, &mut std::io::sink()).unwrap();
            }
        }
        bystander.assert_echo(b"unharmed");
    }
}

fn a_reference_is_of_no_use_on_another_connection(rig: Rig) {
    let gateway = Setup::tpkt(rig).start_echo();
    let mut peer = Peer::connect(&Network::tcp(gateway.address()), 2, 1);
    let other = Network::tcp(gateway.address());
    other.send(&peer.tpdu(DT, &[EOT], b"foreign"));
    other.send(&peer.tpdu(DT, &[EOT, 0x01, 1, 0], b"invalid"));
    other.send(&peer.tpdu(DR, &[0, 1, 128], &[]));
    other.take(|tpdu| tpdu.code() == DC);
    peer.assert_echo(b"unharmed");
}

fn a_tsdu_that_never_ends_stops_at_the_limit(rig: Rig) {
    for class in [0, 2] {
        let (gateway, server) = Setup { cotp: "max_sdu = 4000", ..Setup::tpkt(rig) }.start();
        let mut peer = Peer::connect(&Network::tcp(gateway.address()), class, 1);
        let mut stream = server.accept();
        peer.exchange(&mut stream);
        for _ in 0..5 {
            let tpdu = peer.data_tpdu(0, &[7; 1000]);
            peer.network.send(&tpdu);
        }
        match class {
            0 => peer.network.expect_end(),
            _ => assert_eq!(peer.released().reason(), 0),
        }
        assert_eq!(stream.end(), End::Reset);
        expect_closed(&gateway, "sdu_too_large", 1);
        gateway.wait_for_metric("tpgate_buffer_bytes", &[], 0);
    }
}

fn a_tpkt_that_never_ends_is_a_stall(rig: Rig) {
    let gateway = Setup { listener: "stall_timeout = '1s'", ..Setup::tpkt(rig) }.start_echo();
    let peer = Peer::connect(&Network::tcp(gateway.address()), 0, 1);
    peer.network.write(&hex("0300ffff 02f080"));
    assert_eq!(peer.network.stream().end(), End::Reset);
    expect_closed(&gateway, "network_lost", 1);
}

fn without_a_backend_the_peer_is_released(rig: Rig) {
    let server = Server::down();
    let gateway = Gateway::start(&Setup::tpkt(rig).text(server.address()));
    let peer = Peer::new(&Network::tcp(gateway.address()), 2, 1);
    peer.network.send(&peer.connect_tpdu(CR, &[], &[]));
    assert_eq!(peer.network.take(|tpdu| tpdu.code() == DR).reason(), 2);
}

fn a_denied_address_is_reset(rig: Rig) {
    let gateway = Setup { listener: "deny = ['127.0.0.2/32']", ..Setup::tpkt(rig) }.start_echo();
    // The reset may come before the connect has returned.
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&std::net::SocketAddr::from(([127, 0, 0, 2], 0)).into()).unwrap();
    if socket.connect(&gateway.address().into()).is_ok() {
        assert_eq!(Network::over(socket).stream().end(), End::Reset);
    }
    gateway.wait_for_metric("tpgate_packets_dropped_total", &[("reason", "denied")], 1);
    Peer::connect(&Network::tcp(gateway.address()), 0, 1).assert_echo(b"allowed");
}

#[test]
fn a_client_that_says_nothing_times_out() {
    let gateway = Setup::tpkt(Rig::new("epoll", 1)).start_echo();
    let mut patient = Peer::connect(&Network::tcp(gateway.address()), 0, 1);
    let start = Instant::now();
    let [silent, halting] = [(); 2].map(|()| Network::tcp(gateway.address()));
    halting.write(&hex("03000016 11e0"));
    silent.expect_end();
    halting.expect_end();
    assert!(start.elapsed().as_secs() >= 9);
    patient.assert_echo(b"a flow may be silent");
}

#[test]
fn running_out_of_references_gives_reason_135() {
    const BATCH: u16 = 257;
    // On an idle machine these requests come faster than one source may begin flows by default.
    let runtime = "max_flows = 100000\n[sources]\nnew_flows = 'off'";
    let rig = Rig { runtime, ..Rig::new("epoll", 1) };
    let (gateway, _mux) = Setup::tpkt(rig).start_mux();
    let network = Network::tcp(gateway.address());
    let request = |reference| tpkt(&Peer::new(&network, 2, reference).connect_tpdu(CR, &[], &[]).0);
    let mut references = std::collections::BTreeSet::new();
    let mut answers = (0..256).flat_map(|batch: u16| {
        let ours = (1..=BATCH).map(|index| batch.wrapping_mul(BATCH).wrapping_add(index).max(1));
        network.write(&ours.flat_map(request).collect::<Vec<_>>());
        (0..BATCH).map(|_| network.next())
    });
    let refusal = answers.find(|it| it.code() != CC || !references.insert(it.source())).unwrap();
    assert_eq!((refusal.code(), refusal.reason()), (DR, 135));
    assert!(references.len() > 63_000 && !references.contains(&0), "{}", references.len());
    // References are counted for each address.
    Peer::connect(&Network::tcp_from(2, gateway.address()), 2, 1);
}
