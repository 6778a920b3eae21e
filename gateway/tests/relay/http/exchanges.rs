//! What requests hold, and what responses do.

use std::collections::BTreeSet;
use std::time::Duration;

use tpgate_client::{Connection, Options};

use super::service::*;
use crate::peer::card::Card;
use crate::peer::pattern;
use crate::peer::server::End;
use crate::rig::{Rig, expect_closed};
use crate::support::PATIENCE;

on_every_runtime!(
    a_flow_is_a_series_of_posts,
    a_peers_bytes_reach_a_header_only_as_digits,
    every_form_of_response_gives_one_sdu,
    the_service_closes_a_flow_after_its_last_body,
    with_confirm_only_a_2xx_acknowledges,
    no_two_flows_have_the_same_name,
    all_four_protocols_reach_one_handler,
);

fn a_flow_is_a_series_of_posts(rig: Rig) {
    let (gateway, server) = start(rig, "path = '/ota?a=1'\nheaders.Authorization = 'Bearer 1'");
    let mut card = Card::new(gateway.address()).with(|card| card.max_sdu = 5000).open();
    let mut stream = server.accept();
    let open = expect(&mut stream, "open", 0);
    assert_eq!(open.line, "POST /ota?a=1 HTTP/1.1");
    let addresses = [card.address(), gateway.address(), server.address()].map(|it| it.to_string());
    let [peer, local, host] = addresses.each_ref().map(String::as_str);
    let headers: Vec<_> = open.headers.iter().map(|(a, b)| (a.as_str(), b.as_str())).collect();
    assert_eq!(
        headers,
        [
            ("authorization", "Bearer 1"),
            ("content-length", "0"),
            ("content-type", "application/octet-stream"),
            ("host", host),
            ("tpgate-event", "open"),
            ("tpgate-flow", open.get("flow").unwrap()),
            ("tpgate-iccid", "8949012345678901234"),
            ("tpgate-identity", "989410325476981032f4"),
            ("tpgate-listener", "cards"),
            ("tpgate-local", local),
            ("tpgate-local-port", "500"),
            ("tpgate-max-sdu", "5000"),
            ("tpgate-peer", peer),
            ("tpgate-peer-port", "1024"),
            ("tpgate-protocol", "cattp"),
            ("tpgate-sequence", "0"),
        ]
    );
    // Both fit the first window, which does not move on while an SDU waits for the backend.
    card.send(&pattern(1, 10_000));
    card.send(b"two");
    assert!(stays_silent(&stream) && server.try_accept().is_none(), "two requests at once");
    stream.write(&response(200, "Tpgate-State: step 1\r\n", b"hello"));
    assert_eq!(card.receive(), b"hello");

    let first = expect(&mut stream, "sdu", 1);
    assert_eq!((first.get("state"), first.get("flow")), (Some("step 1"), open.get("flow")));
    assert_eq!(first.body, pattern(1, 10_000));
    stream.write(NO_CONTENT);
    assert_eq!(expect(&mut stream, "sdu", 2).get("state"), Some("step 1"));
    stream.write(&response(200, "Tpgate-State: 2\r\n", b""));
    card.close(0);
    let close = expect(&mut stream, "close", 3);
    assert_eq!((close.get("reason"), close.get("state")), (Some("peer_closed"), Some("2")));
    stream.write(&response(200, "", b"ignored"));
    expect_closed(&gateway, "peer_closed", 1);
    expect_tries(&gateway, "ok", 4);
    assert_eq!(gateway.metric("tpgate_sdus_relayed_total", &[("direction", "to_backend")]), 2);
    assert_eq!(gateway.metric("tpgate_sdus_undelivered_total", &[]), 0);
    assert_eq!(gateway.metric("tpgate_backend_server_flows", &[]), 0);
}

fn a_peers_bytes_reach_a_header_only_as_digits(rig: Rig) {
    let (gateway, server) = start(rig, "headers = { host = 'ota.test', content-type = 'a/b' }");
    let _card = Card::new(gateway.address()).with(|it| it.identity = b"\r\nA: b".into()).open();
    let open = expect(&mut server.accept(), "open", 0);
    assert_eq!((open.get("identity"), open.get("iccid")), (Some("0d0a413a2062"), None));
    assert_eq!([&open.headers["host"], &open.headers["content-type"]], ["ota.test", "a/b"]);
}

fn every_form_of_response_gives_one_sdu(rig: Rig) {
    let (gateway, server) = start(rig, "retries = 0");
    let (mut card, mut stream) = open(&gateway, &server);
    let forms = [
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n2;x\r\nbc\r\n0\r\nA: b\r\n\r\n",
        "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 202 Accepted\r\nContent-Length: 3\r\n\r\nabc",
        "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 3\r\n\r\nabc",
    ];
    for (form, sequence) in forms.into_iter().zip(1..) {
        card.send(b"?");
        expect(&mut stream, "sdu", sequence);
        form.as_bytes().chunks(5).for_each(|piece| stream.write(piece));
        assert_eq!(card.receive(), b"abc");
    }
    assert_eq!(stream.end(), End::Fin);
    card.send(b"?");
    let mut stream = server.accept();
    expect(&mut stream, "sdu", 4);
    stream.write(b"HTTP/1.0 200 OK\r\n\r\nuntil the end");
    drop(stream);
    assert_eq!(card.receive(), b"until the end");
    assert_eq!(gateway.metric("tpgate_backend_failures_total", &[]), 0);
}

fn the_service_closes_a_flow_after_its_last_body(rig: Rig) {
    for (value, rst, reason) in [("normal", 0, "backend_closed"), ("other", 2, "backend_error")] {
        let (gateway, server) = start(rig, "");
        let (mut card, mut stream) = open(&gateway, &server);
        card.send(b"?");
        expect(&mut stream, "sdu", 1);
        stream.write(&response(200, &format!("Tpgate-Close: {value}\r\n"), &pattern(0, 30_000)));
        assert_eq!((card.receive(), card.wait_for_reset()), (pattern(0, 30_000), rst));
        assert_eq!(expect(&mut stream, "close", 2).get("reason"), Some(reason));
    }
}

fn with_confirm_only_a_2xx_acknowledges(rig: Rig) {
    let (gateway, server) = start(rig, "confirm = true");
    let (mut card, mut stream) = open(&gateway, &server);
    card.queue(b"one");
    assert!(!card.flush_within(SILENCE));
    expect(&mut stream, "sdu", 1);
    stream.write(&response(503, "", b""));
    expect(&mut stream, "sdu", 1);
    assert!(!card.flush_within(SILENCE));
    stream.write(NO_CONTENT);
    card.flush();

    card.queue(b"two");
    assert!(!card.flush_within(SILENCE));
    assert_eq!(expect(&mut stream, "sdu", 2).body, b"two");
    stream.write(&response(400, "", b""));
    assert_eq!(card.wait_for_reset(), 2);
    assert!(!card.flush_within(Duration::ZERO));
}

fn no_two_flows_have_the_same_name(rig: Rig) {
    let service = Service::echo();
    for _ in 0..2 {
        let gateway = rig.start_text(&config(&[service.address], ""));
        let mut cards = [(); 4].map(|()| Card::connect(gateway.address()));
        cards.iter_mut().for_each(|card| echo(card, b"?"));
    }
    let opens = service.posts("open");
    assert_eq!(opens.iter().map(|open| open.get("flow")).collect::<BTreeSet<_>>().len(), 8);
}

fn all_four_protocols_reach_one_handler(rig: Rig) {
    for (protocol, scheme, keys) in [
        ("cattp", "cattp", ""),
        ("scps", "scps", ""),
        ("cotp", "cotp", "carrier = 'tpkt'"),
        ("efcp", "efcp", ""),
    ] {
        let service = Service::echo();
        let config = config(&[service.address], "confirm = true")
            .replace("protocol = 'cattp'", &format!("protocol = '{protocol}'\n{keys}"));
        let mut gateway = rig.start_text(&config);
        let url = format!("{scheme}://{}", gateway.address()).parse().unwrap();
        let peer = Connection::connect(&url, &Options::default()).unwrap();
        peer.set_timeout(Some(PATIENCE));
        let (sent, mut echoed) = (pattern(0, 9000), Vec::new());
        sent.chunks(3000).for_each(|sdu| peer.send(sdu).unwrap());
        // SCPS-TP closes one direction, and still gets the answers.
        if protocol == "scps" {
            peer.close().unwrap();
        }
        while echoed.len() < sent.len() {
            echoed.extend(peer.receive().unwrap().unwrap());
        }
        assert!(echoed == sent, "{protocol}");
        if protocol == "efcp" {
            // EFCP cannot tell its peer of a close.
            assert!(gateway.stop().success());
        } else {
            peer.close().unwrap();
            assert_eq!(service.wait_for_posts("close", 1)[0].get("reason"), Some("peer_closed"));
        }
        assert_eq!(service.wait_for_posts("close", 1)[0].get("protocol"), Some(protocol));
    }
}
