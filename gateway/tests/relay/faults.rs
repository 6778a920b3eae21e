//! Backends and cards that fail, in the mode `connection`.

use std::net::{Shutdown, TcpStream};

use crate::peer::card::Card;
use crate::peer::pattern;
use crate::peer::server::{End, Server};
use crate::rig::{Rig, connect, exchange, expect_closed};
use crate::support::wait_for;

on_every_runtime!(
    a_bad_sdu_from_the_backend_ends_only_its_flow,
    an_oversized_sdu_from_the_card_ends_only_its_flow,
    a_reset_on_one_side_reaches_the_other,
    a_card_that_closes_first_loses_nothing,
    a_silent_card_is_given_up,
    a_late_backend_is_found,
    a_pending_connect_blocks_no_other_flow,
);

fn a_bad_sdu_from_the_backend_ends_only_its_flow(rig: Rig) {
    for (framing, good, bad, reason) in [
        ("u32", &b"\0\0\0\x02\x01\0"[..], &b"\0\0\0\x65"[..], "backend_sdu_too_large"),
        ("u32", b"\0\0\0\x02\x01\0", b"\0\0\0\0", "empty_sdu"),
        ("u16", b"\0\x02\x01\0", b"\0\x05ab", "backend_truncated"),
        ("ber-tlv", b"\x01\0", b"\x01\xFF", "backend_framing"),
    ] {
        let (gateway, server) = Rig { backend: &format!("framing = '{framing}'"), ..rig }.start();
        let (mut other, mut its_stream) = connect(&gateway, &server);
        let mut card = Card::new(gateway.address()).with(|card| card.max_sdu = 100).open();
        let mut stream = server.accept();
        stream.write(&[good, bad].concat());
        if reason == "backend_truncated" {
            stream.0.shutdown(Shutdown::Write).unwrap();
        }
        assert_eq!(card.wait_for_reset(), 4, "{reason}");
        assert_eq!(card.sdus, [b"\x01\0"]);
        assert_eq!(stream.end(), End::Reset);
        expect_closed(&gateway, reason, 1);
        its_stream.write(good);
        assert_eq!(other.receive(), b"\x01\0");
    }
}

fn an_oversized_sdu_from_the_card_ends_only_its_flow(rig: Rig) {
    let (gateway, server) = Rig { cattp: "max_sdu = 2000", ..rig }.start();
    let (mut other, mut its_stream) = connect(&gateway, &server);
    let (mut card, mut stream) = connect(&gateway, &server);
    card.send(&pattern(0, 2000));
    card.queue(&pattern(0, 2001));
    assert_eq!(card.wait_for_reset(), 4);
    assert_eq!(stream.receive(), pattern(0, 2000));
    assert_eq!(stream.end(), End::Reset);
    expect_closed(&gateway, "sdu_too_large", 1);
    exchange(&mut other, &mut its_stream);
}

fn a_reset_on_one_side_reaches_the_other(rig: Rig) {
    let (gateway, server) = rig.start();
    let (mut card, mut stream) = connect(&gateway, &server);
    let (mut other, mut its_stream) = connect(&gateway, &server);
    exchange(&mut card, &mut stream);
    stream.reset();
    assert_eq!(card.wait_for_reset(), 2);
    expect_closed(&gateway, "backend_lost", 1);

    other.send(b"last words");
    other.close(4);
    assert_eq!(its_stream.receive(), b"last words");
    assert_eq!(its_stream.end(), End::Reset);
    expect_closed(&gateway, "peer_reset", 1);
}

/// The flow is over before the backend reads its first byte.
fn a_card_that_closes_first_loses_nothing(rig: Rig) {
    for (reason, end) in [(0, End::Fin), (4, End::Reset)] {
        let (gateway, server) = rig.start();
        let mut card = Card::connect(gateway.address());
        (0..5).for_each(|salt| card.send(&pattern(salt, 40_000)));
        card.close(reason);
        gateway.wait_for_metric("tpgate_flows", &[("state", "open")], 0);
        let mut stream = server.accept();
        (0..5).for_each(|salt| assert!(stream.receive() == pattern(salt, 40_000)));
        assert_eq!(stream.end(), end);
    }
}

fn a_silent_card_is_given_up(rig: Rig) {
    let cattp = "keepalive = '50ms'\nmax_retries = 1\nmin_timeout = '20ms'";
    let (gateway, server) = Rig { cattp, ..rig }.start();
    let (card, mut stream) = connect(&gateway, &server);
    assert_eq!(stream.end(), End::Reset);
    assert_eq!(card.get(|pdu| pdu.reset_reason().is_some()).reset_reason(), Some(5));
    expect_closed(&gateway, "retries_exceeded", 1);
}

fn a_late_backend_is_found(rig: Rig) {
    let server = Server::down();
    let gateway = rig.start_with(&server);
    assert_eq!(Card::connect(gateway.address()).wait_for_reset(), 2);
    expect_closed(&gateway, "no_backend", 1);

    server.listen(8);
    // The gateway's own check comes first.
    assert_eq!(server.accept().end(), End::Fin);
    let mut card = wait_for("a SYN to be accepted", || {
        let card = Card::new(gateway.address());
        let answer = card.knock().inspect_err(|&reason| assert_eq!(reason, 2)).ok()?;
        Some(card.complete(&answer))
    });
    exchange(&mut card, &mut server.accept());
}

fn a_pending_connect_blocks_no_other_flow(rig: Rig) {
    let (stuck, good) = (Server::down(), Server::up());
    // With its queue full, the kernel ignores further SYNs.
    stuck.listen(0);
    let _filler = TcpStream::connect(stuck.address()).unwrap();
    let gateway = rig.start_text(&format!(
        "[[listener]]\nprotocol = 'cattp'\nbind = '127.0.0.1:0'\nbackend = 'good'\n\
         [[listener.route]]\nports = 1\nbackend = 'stuck'\n\
         [backend.stuck]\nservers = ['{}']\nconnect_timeout = '5m'\n\
         [backend.good]\nservers = ['{}']\n",
        stuck.address(),
        good.address()
    ));
    let mut waiting = Card::new(gateway.address()).with(|card| card.gateway_port = 1).open();
    waiting.send(b"early");
    for _ in 0..4 {
        let (mut card, mut stream) = connect(&gateway, &good);
        exchange(&mut card, &mut stream);
    }
    assert_eq!(gateway.metric("tpgate_backend_connects_total", &[("backend", "stuck")]), 0);

    drop(stuck.accept());
    assert_eq!(stuck.accept().receive(), b"early");
}
