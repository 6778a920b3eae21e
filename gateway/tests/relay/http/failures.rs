//! Servers that refuse, close, hang or talk nonsense.

use super::service::*;
use crate::peer::card::Card;
use crate::peer::server::{End, Server, Stream};
use crate::rig::{Rig, expect_closed};
use crate::support::{Gateway, wait_for};

on_every_runtime!(
    a_bad_response_ends_its_flow_with_a_reason,
    a_request_goes_to_another_server_unchanged,
    retries_are_bounded,
    a_connection_that_the_server_has_just_closed_loses_no_sdu,
    a_closed_connection_is_no_reason_to_use_a_backup,
    a_silent_server_is_given_up,
    a_flow_waits_for_a_server_that_comes_back,
    a_flow_ends_when_no_server_comes_back,
);

fn undelivered(gateway: &Gateway) -> u64 {
    gateway.metric("tpgate_sdus_undelivered_total", &[("direction", "to_backend")])
}

fn a_bad_response_ends_its_flow_with_a_reason(rig: Rig) {
    // The service answers with the bytes of the SDU, and so says whatever the card wants.
    let service = Service::start(|request| match &request.body[..] {
        [] => NO_CONTENT.into(),
        body => body.into(),
    });
    let gateway = rig.start_text(&config(&[service.address], ""));
    let mut bystander = Card::connect(gateway.address());
    let chunked = |rest| format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{rest}");
    let cases = [
        (response(404, "", &[b'a'; 500]), 2, "backend_error"),
        (response(500, "", b""), 2, "backend_error"),
        (response(302, "Location: /\r\n", b""), 2, "backend_error"),
        (response(200, "", &[0; 101]), 4, "backend_sdu_too_large"),
        (chunked("65\r\n").into(), 4, "backend_sdu_too_large"),
        (chunked("1\r\nabc").into(), 4, "backend_framing"),
        (b"220 mail.test ESMTP\r\n".into(), 4, "backend_framing"),
        ([response(200, "", b"short"), b"er".into()].concat(), 4, "backend_framing"),
        (response(200, &format!("A: {}\r\n", "a".repeat(20_000)), b""), 4, "backend_framing"),
    ];
    for (number, (answer, rst, reason)) in cases.iter().enumerate() {
        let mut card = Card::new(gateway.address()).with(|card| card.max_sdu = 100).open();
        card.queue(answer);
        assert_eq!((card.wait_for_reset(), card.sdus.len()), (*rst, 0), "case {number}");
        let closes = service.wait_for_posts("close", number + 1);
        assert_eq!(closes[number].get("reason"), Some(*reason), "case {number}");
    }
    assert_eq!((undelivered(&gateway), service.posts("sdu").len()), (9, 9));
    gateway.wait_for_log("status 404");
    bystander.send(&response(200, "", b"unharmed"));
    assert_eq!(bystander.receive(), b"unharmed");
}

fn a_request_goes_to_another_server_unchanged(rig: Rig) {
    for status in [502, 503, 504] {
        let bad = Service::start(move |_| response(status, "Tpgate-State: bad\r\n", b"sorry"));
        let good = Service::echo();
        let gateway = rig.start_text(&config(&[bad.address, good.address], "retries = 1"));
        let mut card = Card::connect(gateway.address());
        (0..4).for_each(|number| echo(&mut card, &[number]));
        let (failed, served) = (bad.posts("sdu"), good.posts("sdu"));
        assert_eq!((failed.is_empty(), served.len()), (false, 4));
        for mut request in failed {
            request.headers.insert("host".into(), good.address.to_string());
            assert!(served.contains(&request) && request.get("state").is_none(), "{request:?}");
        }
    }
}

fn retries_are_bounded(rig: Rig) {
    let (gateway, server) = start(rig, "retries = 2");
    let (mut card, mut stream) = open(&gateway, &server);
    [b"one", b"two"].iter().for_each(|sdu| card.send(*sdu));
    for _ in 0..2 {
        expect(&mut stream, "sdu", 1);
        stream.write(&response(503, "", b""));
    }
    expect(&mut stream, "sdu", 1);
    stream.write(b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhalf");
    drop(stream);
    assert_eq!((card.wait_for_reset(), card.sdus.len()), (2, 0));
    assert_eq!(expect(&mut server.accept(), "close", 2).get("reason"), Some("backend_lost"));
    assert_eq!(undelivered(&gateway), 2);
}

fn a_connection_that_the_server_has_just_closed_loses_no_sdu(rig: Rig) {
    let (gateway, server) = start(rig, "retries = 0\nconnections = 1");
    let (mut card, mut stream) = open(&gateway, &server);
    for sequence in 1..=4 {
        if sequence == 4 {
            // This time the gateway sees the end before it has a request.
            stream.0.shutdown(std::net::Shutdown::Write).unwrap();
            assert_eq!(stream.end(), End::Fin);
        }
        card.send(b"request");
        if sequence < 4 {
            expect(&mut stream, "sdu", sequence);
        }
        match sequence {
            1 => stream.reset(),
            2 => stream.write(&response(408, "Connection: close\r\n", b"")),
            _ => drop(stream),
        }
        stream = server.accept();
        assert_eq!(expect(&mut stream, "sdu", sequence).body, b"request");
        stream.write(&response(200, "", b"response"));
        assert_eq!(card.receive(), b"response");
    }
    expect_tries(&gateway, "retried", 3);
    assert_eq!(gateway.metric("tpgate_backend_failures_total", &[]), 0);

    // A server that drops every connection does not keep the request going round.
    card.send(b"request");
    expect(&mut stream, "sdu", 5);
    drop(stream);
    expect(&mut server.accept(), "sdu", 5);
    assert_eq!(card.wait_for_reset(), 2);
}

fn a_closed_connection_is_no_reason_to_use_a_backup(rig: Rig) {
    let (main, backup) = (Server::up(), Server::up());
    let servers =
        format!("['{}', {{ address = '{}', backup = true }}]", main.address(), backup.address());
    let gateway = rig.start_text(&config(&[], "").replace("[]", &servers));
    let (mut card, mut stream) = open(&gateway, &main);
    card.send(b"request");
    expect(&mut stream, "sdu", 1);
    drop(stream);
    let mut stream = main.accept();
    expect(&mut stream, "sdu", 1);
    stream.write(&response(200, "", b"response"));
    assert_eq!(card.receive(), b"response");
    assert!(backup.try_accept().is_none());
}

fn a_silent_server_is_given_up(rig: Rig) {
    let service = Service::start(|_| b"HTTP/1.1 200 OK\r\n".into());
    let keys = "response_timeout = '100ms'\nretries = 1";
    let gateway = rig.start_text(&config(&[service.address], keys));
    assert_eq!(Card::connect(gateway.address()).wait_for_reset(), 2);
    expect_closed(&gateway, "backend_timeout", 1);
    // Both `open` and `close` have had two tries.
    assert_eq!(gateway.metric("tpgate_backend_failures_total", &[("reason", "timeout")]), 4);
    expect_tries(&gateway, "failed", 2);
    gateway.wait_for_metric("tpgate_backend_sockets", &[], 0);
}

fn a_flow_waits_for_a_server_that_comes_back(rig: Rig) {
    let server = Server::down();
    let gateway = rig.start_text(&config(&[server.address()], "retries = 100"));
    let mut card = Card::connect(gateway.address());
    card.send(b"early");
    let failures = || gateway.metric("tpgate_backend_failures_total", &[("reason", "connect")]);
    wait_for("two tries", || (failures() >= 2).then_some(()));
    server.listen(8);
    // The gateway's own check of the failed server sends nothing, and may come first.
    let has_request = |stream: &Stream| stream.0.peek(&mut [0]).unwrap() > 0;
    let mut stream = wait_for("a request", || server.try_accept().filter(has_request));
    expect(&mut stream, "open", 0);
    stream.write(NO_CONTENT);
    assert_eq!(expect(&mut stream, "sdu", 1).body, b"early");
}

fn a_flow_ends_when_no_server_comes_back(rig: Rig) {
    let servers = [Server::down(), Server::down()];
    let gateway = rig.start_text(&config(&servers.each_ref().map(Server::address), "retries = 2"));
    assert_eq!(Card::connect(gateway.address()).wait_for_reset(), 2);
    expect_closed(&gateway, "no_backend", 1);
    // `open` and `close` get three tries each. The gateway's own checks fail beside them.
    let tries = |result| gateway.metric("tpgate_backend_requests_total", &[("result", result)]);
    assert_eq!(["retried", "failed"].map(tries), [4, 2]);
    assert!(gateway.metric("tpgate_backend_failures_total", &[("reason", "connect")]) >= 6);
    assert_eq!(gateway.metric("tpgate_backend_server_flows", &[]), 0);
}
