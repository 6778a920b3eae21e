//! Datagrams and handshakes that never become a flow.

use std::collections::BTreeSet;
use std::time::Instant;

use crate::peer::card::Card;
use crate::peer::pattern;
use crate::peer::pdu::{ACK, Pdu, RST, SYN};
use crate::peer::server::End;
use crate::rig::{Rig, connect, exchange, expect_closed};
use crate::support::wait_for;

on_every_runtime!(
    garbage_is_counted_and_disturbs_no_flow,
    half_open_flows_are_bounded,
    half_open_flows_expire,
    replies_to_strangers_are_rate_limited,
    health_checks_leak_no_slot,
    a_card_reconnects_from_the_same_ports,
    initial_numbers_are_unpredictable,
);

fn garbage_is_counted_and_disturbs_no_flow(rig: Rig) {
    let (gateway, server) = rig.start();
    let (mut card, mut stream) = connect(&gateway, &server);
    let with_data = |flags, len| Pdu { data: pattern(0, len), ..card.pdu(flags) }.to_bytes();
    let mut damaged = with_data(ACK, 10);
    damaged[20] ^= 1;
    let bad = [
        ("checksum", vec![damaged]),
        ("truncated", vec![Vec::new(), vec![0x40], with_data(ACK, 10)[..27].to_vec()]),
        ("oversized", vec![with_data(ACK, 1215), with_data(ACK, 1400)]),
        ("malformed", vec![with_data(SYN | RST, 0), with_data(SYN, 1)]),
    ];
    for (reason, datagrams) in bad {
        datagrams.iter().for_each(|datagram| card.put_bytes(datagram));
        let count = datagrams.len() as u64;
        gateway.wait_for_metric("tpgate_packets_dropped_total", &[("reason", reason)], count);
    }
    let (before, mut random) = (gateway.logs().len(), fastrand::Rng::with_seed(1));
    let noise = Card::new(gateway.address());
    for _ in 0..5 {
        let dropped = gateway.metric("tpgate_packets_dropped_total", &[]);
        for _ in 0..40 {
            noise.put_bytes(&(0..random.usize(..200)).map(|_| random.u8(..)).collect::<Vec<_>>());
        }
        let counted = || gateway.metric("tpgate_packets_dropped_total", &[]) >= dropped + 40;
        wait_for("the noise to be counted", || counted().then_some(()));
        exchange(&mut card, &mut stream);
    }
    assert_eq!(noise.poll(), None);
    assert!(gateway.logs().len() < before + 5, "packets are logged");
}

fn half_open_flows_are_bounded(rig: Rig) {
    let cattp = "handshake_timeout = '5m'";
    let (gateway, server) = Rig { runtime: "max_half_open = 4", cattp, ..rig }.start();
    let (mut card, mut stream) = connect(&gateway, &server);
    let knockers: Vec<Card> = (0..60).map(|_| Card::new(gateway.address())).collect();
    let refusals: Vec<u8> = knockers.iter().filter_map(|card| card.knock().err()).collect();
    assert!(refusals.iter().all(|&reason| reason == 2));
    // The others took the place of a handshake that was overdue.
    expect_closed(&gateway, "evicted", 56 - refusals.len() as u64);
    assert_eq!(gateway.metric("tpgate_flows", &[("state", "half_open")]), 4);
    exchange(&mut card, &mut stream);
    assert!(server.try_accept().is_none(), "the backend heard of a half-open flow");
}

fn half_open_flows_expire(rig: Rig) {
    let cattp = "handshake_timeout = '100ms'";
    let (gateway, server) = Rig { runtime: "max_flows = 1", cattp, ..rig }.start();
    for count in 1..=3 {
        let card = Card::new(gateway.address());
        card.knock().unwrap();
        assert_eq!(card.get(|pdu| pdu.flags & RST != 0).reset_reason(), Some(5));
        expect_closed(&gateway, "handshake_timeout", count);
    }
    gateway.wait_for_metric("tpgate_flows", &[], 0);
    assert!(server.try_accept().is_none());
}

fn replies_to_strangers_are_rate_limited(rig: Rig) {
    let (gateway, server) = Rig { runtime: "stranger_replies = 4", ..rig }.start();
    let (stranger, start) = (Card::new(gateway.address()), Instant::now());
    (0..100).for_each(|_| stranger.put(&Pdu { ack: 700, ..stranger.pdu(ACK) }));
    gateway.wait_for_metric("tpgate_packets_dropped_total", &[("reason", "no_flow")], 100);
    let replies = 100 - gateway.metric("tpgate_replies_withheld_total", &[]);
    assert!((1..=4 * (start.elapsed().as_secs() + 2)).contains(&replies), "{replies}");
    for _ in 0..replies {
        let reply = stranger.get(|_| true);
        assert_eq!((reply.flags, reply.seq, reply.reset_reason()), (RST, 701, Some(4)));
    }
    assert_eq!(stranger.poll(), None);
    let (mut card, mut stream) = connect(&gateway, &server);
    exchange(&mut card, &mut stream);
}

fn health_checks_leak_no_slot(rig: Rig) {
    let (gateway, server) = Rig { runtime: "max_flows = 2", ..rig }.start();
    let (mut card, mut stream) = connect(&gateway, &server);
    for round in 1..=6 {
        let mut half = Card::new(gateway.address());
        half.received = half.knock().unwrap().seq;
        assert_eq!(Card::new(gateway.address()).knock(), Err(2));
        half.next += 1;
        half.close(0);
        expect_closed(&gateway, "refused", round);

        Card::connect(gateway.address()).close(0);
        assert_eq!(server.accept().end(), End::Fin);
        expect_closed(&gateway, "peer_closed", round);
    }
    gateway.wait_for_metric("tpgate_backend_sockets", &[], 1);
    exchange(&mut card, &mut stream);
}

fn a_card_reconnects_from_the_same_ports(rig: Rig) {
    let (gateway, server) = Rig { cattp: "close_wait = '5m'", ..rig }.start();
    let (mut card, mut stream) = connect(&gateway, &server);
    for initial in [1000, 2000, 3000] {
        exchange(&mut card, &mut stream);
        card.close(0);
        card = card.with(|card| card.next = initial).open();
        assert_eq!(stream.end(), End::Fin);
        stream = server.accept();
    }
}

fn initial_numbers_are_unpredictable(rig: Rig) {
    let draw = || -> Vec<u16> {
        let (gateway, _server) = rig.start();
        let mut card = Card::new(gateway.address());
        let next = |port| {
            card.port = port;
            card.knock().unwrap().seq
        };
        (2000..2032).map(next).collect()
    };
    let (first, second) = (draw(), draw());
    let steps: BTreeSet<u16> = first.windows(2).map(|pair| pair[1].wrapping_sub(pair[0])).collect();
    assert!(steps.len() > 25, "{first:?}");
    assert!(first.iter().filter(|number| second.contains(number)).count() < 8, "{first:?}");
}
