//! The backend mode `mux`.

use crate::peer::card::{Card, ICCID};
use crate::peer::mux::{
    CLOSE, CREDIT, DATA, DIAL_FAILED, Flow, Mux, OPEN, RECEIPT, attribute, frame, number,
};
use crate::peer::pattern;
use crate::peer::pdu::SYN;
use crate::peer::server::Server;
use crate::rig::{Rig, exchange_on};
use crate::support::{Gateway, PATIENCE, Signal};

on_every_runtime!(
    a_flow_opens_carries_sdus_and_closes,
    each_side_learns_why_the_other_closed,
    a_receipt_follows_the_cards_acknowledgement,
    credit_paces_megabytes_before_a_close,
    the_backends_credit_closes_the_window,
    a_bad_sdu_ends_only_its_flow,
    a_late_lost_or_broken_link_is_made_again,
    the_backend_dials_out,
    sigterm_closes_flows_with_a_reason,
);

const NORMAL: u16 = 0;
const PEER_RESET: u16 = 1;
const SDU_TOO_LARGE: u16 = 4;
const EMPTY_SDU: u16 = 5;
const CREDIT_OVERRUN: u16 = 6;
const SHUTDOWN: u16 = 7;
const INCOMPLETE: u16 = 8;
const REFUSED: u64 = 9;
const BAD_DIAL: u64 = 10;
const BACKEND_ERROR: u16 = 12;

fn open(gateway: &Gateway, mux: &mut Mux, change: impl FnOnce(&mut Card)) -> (Card, Flow) {
    (Card::new(gateway.address()).with(change).open(), mux.opened().0)
}

fn a_flow_opens_carries_sdus_and_closes(rig: Rig) {
    let (gateway, mut mux) = rig.start_mux(&attribute(999, b"unknown"));
    let card = Card::new(gateway.address()).with(|card| card.max_sdu = 5000);
    let answer = card.knock().unwrap();
    assert!(mux.has_no(OPEN), "OPEN came before the handshake was complete");
    let mut card = card.complete(&answer);
    let (flow, attributes) = mux.opened();
    let texts = [1, 2, 3, 4].map(|tag| String::from_utf8(attributes[&tag].clone()).unwrap());
    let (peer, local) = (card.address().to_string(), gateway.address().to_string());
    assert_eq!(texts, ["cattp", "cards", &peer, &local]);
    assert_eq!(attributes[&5], ICCID);
    assert_eq!([6, 8, 9].map(|tag| number(&attributes[&tag])), [5000, 500, 1024]);

    mux.send(flow, 200, b"an unknown type");
    mux.send((flow.0, flow.1 + 1_000_000), DATA, b"an unknown flow");
    mux.links[flow.0].write(&frame(DATA, 0x01, flow.1, b"in two "));
    mux.send(flow, DATA, b"parts");
    assert_eq!(card.receive(), b"in two parts");
    card.send(&pattern(0, 65_535));
    card.close(0);
    assert_eq!(mux.expect(flow, DATA), pattern(0, 65_535));
    assert_eq!(mux.closed(flow), NORMAL);
}

fn each_side_learns_why_the_other_closed(rig: Rig) {
    let (gateway, mut mux) = rig.start_mux(&[]);
    let (card, flow) = open(&gateway, &mut mux, |_| ());
    card.close(4);
    assert_eq!(mux.closed(flow), PEER_RESET);

    let (card, flow) = open(&gateway, &mut mux, |card| card.window = 0);
    mux.send(flow, DATA, b"never taken");
    mux.sync(flow.0);
    card.close(0);
    assert_eq!(mux.closed(flow), INCOMPLETE);

    let (mut card, flow) = open(&gateway, &mut mux, |_| ());
    mux.send(flow, DATA, b"last words");
    mux.send(flow, CLOSE, b"\0\x63out of order");
    assert_eq!((card.receive(), card.wait_for_reset()), (b"last words".to_vec(), 2));
    assert_eq!(mux.closed(flow), BACKEND_ERROR);
}

fn a_receipt_follows_the_cards_acknowledgement(rig: Rig) {
    let (gateway, mut mux) = rig.start_mux(&attribute(2, &[]));
    let (mut card, flow) = open(&gateway, &mut mux, |_| ());
    for count in 1..=3 {
        mux.send(flow, DATA, &pattern(0, 3000));
        mux.sync(flow.0);
        assert!(mux.has_no(RECEIPT));
        card.receive();
        assert_eq!(number(&mux.expect(flow, RECEIPT)), count);
    }
}

fn credit_paces_megabytes_before_a_close(rig: Rig) {
    const LEN: u64 = 50_000;
    let (gateway, mut mux) = rig.start_mux(&[]);
    let mut card = Card::connect(gateway.address());
    let (flow, attributes) = mux.opened();
    let mut credit = number(&attributes[&7]);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..60).for_each(|salt| assert!(card.receive() == pattern(salt, LEN as usize)));
            assert_eq!(card.wait_for_reset(), 0);
        });
        for salt in 0..60 {
            while credit < LEN {
                credit += number(&mux.expect(flow, CREDIT));
            }
            credit -= LEN;
            mux.send(flow, DATA, &pattern(salt, LEN as usize));
        }
        mux.send(flow, CLOSE, &NORMAL.to_be_bytes());
        assert_eq!(mux.closed(flow), NORMAL);
    });
}

fn the_backends_credit_closes_the_window(rig: Rig) {
    let (gateway, mut mux) = rig.start_mux(&attribute(1, &100u32.to_be_bytes()));
    let (mut card, flow) = open(&gateway, &mut mux, |_| ());
    (0..40).for_each(|salt| card.queue(&pattern(salt, 100)));
    assert!(card.run(PATIENCE, |card| card.gateway_window == 0));
    assert_eq!(mux.expect(flow, DATA), pattern(0, 100));
    assert!(mux.has_no(DATA));
    let (mut other, its_flow) = open(&gateway, &mut mux, |_| ());
    exchange_on(&mut other, &mut mux, its_flow);

    mux.send(flow, CREDIT, &3800u32.to_be_bytes());
    card.flush();
    card.close(0);
    (1..39).for_each(|salt| assert_eq!(mux.expect(flow, DATA), pattern(salt, 100)));
    mux.send(flow, CREDIT, &100u32.to_be_bytes());
    assert_eq!(mux.expect(flow, DATA), pattern(39, 100));
    assert_eq!(mux.closed(flow), NORMAL);

    other.queue(&pattern(0, 101));
    assert_eq!(other.wait_for_reset(), 4);
    assert_eq!(mux.closed(its_flow), SDU_TOO_LARGE);
}

fn a_bad_sdu_ends_only_its_flow(rig: Rig) {
    let (gateway, mut mux) = Rig { backend: "credit = 65536", ..rig }.start_mux(&[]);
    let (mut other, its_flow) = open(&gateway, &mut mux, |_| ());
    for (len, reason) in [(40_001, SDU_TOO_LARGE), (0, EMPTY_SDU), (40_000, CREDIT_OVERRUN)] {
        let (mut card, flow) = open(&gateway, &mut mux, |card| card.max_sdu = 40_000);
        mux.send(flow, DATA, &pattern(0, 40_000));
        mux.send(flow, DATA, &pattern(1, len));
        mux.sync(flow.0);
        assert_eq!(card.wait_for_reset(), 4);
        assert!(card.sdus == [pattern(0, 40_000)]);
        assert_eq!(mux.closed(flow), reason);
        exchange_on(&mut other, &mut mux, its_flow);
    }
}

fn a_late_lost_or_broken_link_is_made_again(rig: Rig) {
    let server = Server::down();
    let gateway = rig.start_mux_with(&server);
    assert_eq!(Card::new(gateway.address()).knock(), Err(2));
    server.listen(8);
    for breaks_framing in [false, true, false] {
        let mut mux = Mux::accept(&server, rig.shards, &[]);
        let (mut card, flow) = open(&gateway, &mut mux, |_| ());
        exchange_on(&mut card, &mut mux, flow);
        mux.send(flow, DATA, b"last words");
        mux.sync(flow.0);
        if breaks_framing {
            mux.links.iter_mut().for_each(|link| link.write(&[0xFF; 16]));
        } else {
            drop(mux);
        }
        assert_eq!((card.receive(), card.wait_for_reset()), (b"last words".to_vec(), 2));
    }
    let broken = [("reason", "framing")];
    gateway.wait_for_metric("tpgate_backend_failures_total", &broken, rig.shards as u64);
}

fn the_backend_dials_out(rig: Rig) {
    let (gateway, mut mux) = rig.start_mux(&[]);
    for token in 0..8 {
        let (card, link) = (Card::new(gateway.address()), token as usize % rig.shards);
        mux.dial(link, token, card.address(), card.port);
        let mut card = card.accept();
        let (flow, attributes) = mux.opened();
        assert_eq!((flow.0, number(&attributes[&10])), (link, token));
        assert_eq!(attributes[&5], ICCID);
        assert!(card.gateway_port >= 1024);
        exchange_on(&mut card, &mut mux, flow);
    }
    assert_eq!(gateway.metric("tpgate_packets_forwarded_total", &[]), 0);

    let mut card = Card::new(gateway.address());
    mux.dial(0, 8, card.address(), card.port);
    let syn = card.get(|pdu| pdu.flags == SYN);
    (card.gateway_port, card.received) = (syn.source, syn.seq);
    card.close(3);
    for (token, reason) in [(8, REFUSED), (9, BAD_DIAL)] {
        if reason == BAD_DIAL {
            mux.dial(0, token, card.address(), 0);
        }
        let failure = mux.expect((0, 0), DIAL_FAILED);
        assert_eq!((number(&failure[..8]), number(&failure[8..10])), (token, reason));
    }
}

fn sigterm_closes_flows_with_a_reason(rig: Rig) {
    let (mut gateway, mut mux) = rig.start_mux(&[]);
    let (mut card, flow) = open(&gateway, &mut mux, |_| ());
    gateway.signal(Signal::TERM);
    assert_eq!(card.wait_for_reset(), 2);
    assert_eq!(mux.closed(flow), SHUTDOWN);
    drop(mux);
    assert!(gateway.wait().success());
}
