//! /healthz, /readyz and /metrics, with good and bad HTTP clients.

#![allow(clippy::unwrap_used)]

mod support;

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::time::Duration;
use std::{fs, thread};

use socket2::{Domain, SockRef, Socket, Type};
use support::echo::{Card, config, echo_backend};
use support::{Gateway, PATIENCE, http, wait_for};

/// Its HELLO is all that a mux server needs to count as up.
const HELLO: &[u8] = b"\0\0\0\x06\x01\0\0\0\0\0\0\0\0\0\0\0TPGW\0\x01";

fn gateway() -> Gateway {
    Gateway::start(&config("shards = 2", echo_backend()))
}

fn descriptors(gateway: &Gateway) -> usize {
    fs::read_dir(format!("/proc/{}/fd", gateway.pid())).unwrap().count()
}

#[test]
fn readiness_follows_the_backend_and_health_does_not() {
    // Bound, but not listening yet.
    let server = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    server.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let address = server.local_addr().unwrap().as_socket().unwrap();
    let gateway = Gateway::start(&(config("shards = 2", address) + "mode = 'mux'\nlinks = 1"));
    assert_eq!(gateway.get("/healthz"), (200, "ok\n".into()));
    assert_eq!(
        gateway.get("/readyz"),
        (503, format!("backend ota has no server up on 2 of 2 shards: {address}\n"))
    );
    assert_eq!(gateway.metric("tpgate_backend_server_up", &[("backend", "ota")]), 0);

    server.listen(8).unwrap();
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    let greet = || {
        let mut link = TcpStream::from(server.accept().unwrap().0);
        link.write_all(HELLO).unwrap();
        link
    };
    let first = greet();
    wait_for("one shard", || gateway.get("/readyz").1.contains("on 1 of 2 shards").then_some(()));
    let _second = greet();
    gateway.wait_until_ready();
    assert_eq!(gateway.metric("tpgate_backend_server_up", &[("server", &address.to_string())]), 1);

    drop(first);
    wait_for("/readyz to fail", || (gateway.get("/readyz").0 == 503).then_some(()));
    assert_eq!(gateway.get("/healthz").0, 200);
}

#[test]
fn metrics_count_what_happened_on_all_shards() {
    let gateway = gateway();
    let cards: Vec<_> = (0..6).map(|_| Card::open(gateway.address())).collect();
    assert_eq!(gateway.metric("tpgate_flows", &[("listener", "cards"), ("state", "open")]), 6);
    assert_eq!(gateway.metric("tpgate_flows_accepted_total", &[]), 6);
    assert_eq!(gateway.metric("tpgate_backend_sockets", &[]), 6);
    gateway.wait_for_metric("tpgate_sdus_relayed_total", &[("direction", "to_peer")], 6);
    assert!(gateway.metric("tpgate_packets_received_total", &[]) >= 12);
    assert!(gateway.metric("tpgate_packets_sent_total", &[]) >= 12);
    for mut card in cards {
        assert!(card.finish().status.success());
    }
    gateway.wait_for_metric("tpgate_flows_closed_total", &[("reason", "peer_closed")], 6);

    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(b"short", gateway.address()).unwrap();
    gateway.wait_for_metric(
        "tpgate_packets_dropped_total",
        &[("listener", "cards"), ("reason", "truncated")],
        1,
    );
}

fn family(series: &str) -> &str {
    ["_bucket", "_sum", "_count"].iter().find_map(|it| series.strip_suffix(it)).unwrap_or(series)
}

#[test]
fn the_manual_and_a_fresh_gateway_name_the_same_metrics() {
    let manual = include_str!("../../docs/operations.md");
    let listener = |protocol| {
        format!("[[listener]]\nprotocol = '{protocol}'\nbind = '127.0.0.1:0'\nbackend = 'ota'\n")
    };
    let others = ["scps", "cotp", "efcp"].map(listener).concat();
    let metrics = Gateway::start(&(config("shards = 2", echo_backend()) + &others)).metrics();
    let served: BTreeSet<_> =
        metrics.keys().map(|series| series.split('{').next().unwrap()).map(family).collect();
    let rows = manual.lines().filter(|line| line.starts_with("| `tpgate_"));
    // Only a transparent listener has these. It needs root, so its own tests look for them.
    let transparent = ["excluded_syns", "failed_claims", "asymmetric_routes"]
        .map(|name| format!("tpgate_scps_{name}_total"));
    let served = served.into_iter().chain(transparent.iter().map(String::as_str));
    let named: BTreeSet<_> = rows.map(|row| row.split('`').nth(1).unwrap()).collect();
    assert_eq!(named, served.collect());

    let reasons = metrics
        .iter()
        .filter_map(|(series, value)| Some((series.split_once("reason=\"")?.1, value)));
    let reasons: Vec<_> =
        reasons.map(|(rest, value)| (rest.split('"').next().unwrap(), *value)).collect();
    assert!(
        reasons.contains(&("port_not_served", 0)) && reasons.iter().all(|(_, value)| *value == 0)
    );
    let missing: Vec<_> =
        reasons.iter().filter(|(reason, _)| !manual.contains(&format!("| `{reason}` |"))).collect();
    assert!(missing.is_empty(), "the manual lacks {missing:?}");
}

#[test]
fn each_kind_of_request_gets_its_status() {
    let gateway = gateway();
    let huge = format!("GET /healthz HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(100_000));
    for (request, status, end) in [
        ("GET /healthz?verbose HTTP/1.0\n\n", "200", "ok\n"),
        ("HEAD /readyz HTTP/1.1\r\n\r\n", "200", "\r\n\r\n"),
        ("GET /metrics HTTP/1.1\r\n\r\n", "200", "# EOF\n"),
        ("GET / HTTP/1.1\r\n\r\n", "404", "/metrics\n"),
        ("POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", "405", "read-only\n"),
        ("\x16\x03\x01\x02\0", "400", "\n"),
        (&huge, "431", "too large\n"),
    ] {
        let response = http(gateway.admin(), request.as_bytes());
        assert!(
            response.starts_with(&format!("HTTP/1.1 {status} ")) && response.ends_with(end),
            "{response}"
        );
    }
}

#[test]
fn bad_clients_neither_block_others_nor_leak() {
    let gateway = gateway();
    let before = descriptors(&gateway);
    let connect = |request: &[u8]| {
        let mut stream = TcpStream::connect(gateway.admin()).unwrap();
        stream.write_all(request).unwrap();
        stream
    };
    for request in [&b""[..], b"GET /hea", b"GET /metrics HTTP/1.1\r\n\r\n"].repeat(30) {
        SockRef::from(&connect(request)).set_linger(Some(Duration::ZERO)).unwrap();
    }
    let _stalled: Vec<_> = [&b""[..], b"GET /hea", b"GET /metrics HTTP/1.1\r\n\r\n"]
        .repeat(40)
        .into_iter()
        .map(connect)
        .collect();
    let mut slow = connect(b"GET /heal");
    assert_eq!(gateway.get("/healthz").0, 200);
    assert!(descriptors(&gateway) <= before + 64);

    slow.write_all(b"thz HTTP/1.1\r\n\r\n").unwrap();
    let mut response = String::new();
    slow.read_to_string(&mut response).unwrap();
    assert!(response.ends_with("ok\n"));
    wait_for("the stalled clients to be cut off", || {
        (descriptors(&gateway) <= before).then_some(())
    });
}

#[test]
fn an_idle_gateway_does_not_wake() {
    let gateway = gateway();
    assert_eq!(gateway.get("/healthz").0, 200);
    let activity = || -> Vec<String> {
        let tasks = fs::read_dir(format!("/proc/{}/task", gateway.pid())).unwrap();
        let statuses: String = tasks
            .map(|task| fs::read_to_string(task.unwrap().path().join("status")).unwrap())
            .collect();
        statuses
            .lines()
            .filter(|line| line.contains("ctxt_switches") || line.starts_with("State"))
            .map(Into::into)
            .collect()
    };
    wait_for("two seconds in which no thread runs", || {
        let before = activity();
        thread::sleep(Duration::from_secs(2));
        (before == activity() && !before.iter().any(|line| line.contains("running"))).then_some(())
    });
}
