//! `tpgate-bench backend`, behind a gateway and on its own.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

mod support;

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use support::{Bench, Gateway, PATIENCE, backend, load, number};
use tpgate_relay::Framing;
use tpgate_relay::mux::{Frame, Hello, Open};
use tpgate_shard::{ConnectionSettings, Mode};

#[test]
fn it_echoes_in_every_framing() {
    for (framing, flags) in [
        (Framing::U32, "--proxy-protocol"),
        (Framing::U16, "--framing u16"),
        (Framing::BerTlv, "--framing ber-tlv"),
        (Framing::Raw, "--framing raw --proxy-protocol"),
    ] {
        let mut settings = ConnectionSettings::default();
        (settings.framing, settings.proxy_protocol) = (framing, flags.contains("proxy"));
        let gateway = Gateway::start(Mode::Connection(settings), backend(flags, &[]));
        let result =
            load(&gateway.url, "--flows 4 --rate 200 --duration 200ms --size 2..300:3,65535:1");
        assert_eq!(result.result(0)["exchanges"], 40, "{flags}");
    }
}

#[test]
fn it_echoes_over_http() {
    let gateway = Gateway::start(Mode::Http(Default::default()), backend("--mode http", &[]));
    let result =
        load(&gateway.url, "--flows 4 --rate 200 --duration 200ms --size 2..300:3,65535:1");
    assert_eq!(result.result(0)["exchanges"], 40);
}

#[test]
fn no_reply_comes_before_the_delay() {
    let connection =
        Gateway::start(Mode::Connection(Default::default()), backend("--delay 30ms", &[]));
    let http =
        Gateway::start(Mode::Http(Default::default()), backend("--mode http --delay 30ms", &[]));
    for gateway in [Gateway::mux("--delay 30ms"), connection, http] {
        let result = load(&gateway.url, "--rate 200 --duration 500ms").result(0);
        assert_eq!(result["exchanges"], 100);
        assert!(number(&result, "/latency_us/min") >= 29_970.0, "{result}");
    }
}

#[test]
fn a_sink_says_nothing() {
    let gateway = Gateway::mux("--sink");
    assert_eq!(
        load(&gateway.url, "--rate 100 --duration 200ms --expect nothing").result(0)["exchanges"],
        20
    );
    let report = gateway.report();
    assert_eq!((report.listeners[0].sdus_in, report.listeners[0].sdus_out), (20, 0));
}

fn connect(flags: &str) -> (Bench, TcpStream) {
    let (process, address) = backend(flags, &[]);
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    (process, stream)
}

#[test]
fn an_echo_waits_for_credit() {
    let (_process, mut stream) = connect("--mode mux");
    let mut script = |send: &[(u64, Frame<'_>)], expect: &[(u64, Frame<'_>)]| {
        let [send, expect] = [send, expect].map(|frames| {
            let mut bytes = Vec::new();
            frames.iter().for_each(|(flow, frame)| frame.write(*flow, &mut bytes));
            bytes
        });
        stream.write_all(&send).unwrap();
        let mut got = vec![0; expect.len()];
        stream.read_exact(&mut got).unwrap();
        assert_eq!(got, expect);
    };
    let mut open = Open::default();
    (open.max_sdu, open.credit) = (4, 5);
    let (hello, ping, pong) =
        ((0, Frame::Hello(Hello::default())), (0, Frame::Ping(b"")), (0, Frame::Pong(b"")));
    let [one, two, three] = [&b"one"[..], b"two", b"3"].map(|sdu| (1, Frame::data(sdu)));
    script(&[hello, (1, Frame::Open(open)), one, two, three, ping], &[hello, one, pong]);
    script(&[(1, Frame::Credit(1)), ping], &[two, pong]);
    script(&[(1, Frame::Credit(1))], &[three]);
}

#[test]
fn all_that_came_before_fin_is_echoed() {
    let (_process, mut stream) = connect("--framing raw --delay 10ms");
    let sent: Vec<u8> = (0..3_000_000u32).map(|n| (n % 251) as u8).collect();
    stream.write_all(&sent).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    let mut got = Vec::new();
    stream.read_to_end(&mut got).unwrap();
    assert!(got == sent);
}

#[test]
fn flags_that_would_have_no_effect_are_errors() {
    Bench::start("backend --mode mux --framing u16", &[])
        .finish()
        .assert_error("--mode connection");
    Bench::start("backend --sink --delay 1ms", &[]).finish().assert_error("cannot be used with");
}
