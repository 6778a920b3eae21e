//! `tpgate connect`, against a real gateway.

#![allow(clippy::unwrap_used)]

mod support;

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use support::echo::{Card, assert_fails_with, assert_relays, backend, config, echo_backend};
use support::{Gateway, PATIENCE, Signal, send_signal, wait_for};

const CLOSED: &str = "tpgate_flows_closed_total";

fn gateway_to(serve: impl Fn(TcpStream) + Clone + Send + 'static) -> Gateway {
    Gateway::start(&config("", backend(serve)))
}

fn echo_gateway() -> Gateway {
    Gateway::start(&config("", echo_backend()))
}

#[test]
fn a_reply_after_the_end_of_input_is_printed() {
    let gateway = gateway_to(|mut stream| {
        let mut request = [0; 7];
        stream.read_exact(&mut request).unwrap();
        thread::sleep(Duration::from_millis(200));
        stream.write_all(&request).unwrap();
    });
    let mut card = Card::spawn(gateway.address(), &["--wait", "60"]);
    card.send(b"hi\n");
    let output = card.finish();
    assert!(
        output.status.success() && output.stdout == b"hi\n" && output.stderr.is_empty(),
        "{output:?}"
    );
}

#[test]
fn the_end_of_input_closes_the_flow_normally() {
    let gateway = echo_gateway();
    assert_relays(&gateway);
    assert!(Card::spawn(gateway.address(), &[]).finish().status.success());
    gateway.wait_for_metric(CLOSED, &[("reason", "peer_closed")], 2);
}

#[test]
fn binary_data_survives_a_stalled_reader() {
    let gateway = echo_gateway();
    let mut card = Card::spawn(gateway.address(), &["--timeout", "20s", "--wait", "20s"]);
    let mut data = vec![0; 4 << 20];
    fastrand::Rng::with_seed(1).fill(&mut data);
    let (mut stdin, sent) = (card.0.stdin.take().unwrap(), data.clone());
    thread::spawn(move || stdin.write_all(&sent));
    // Nothing reads the output yet, so the echo has to back up in the gateway.
    let held = || gateway.metric("tpgate_buffer_bytes", &[("direction", "to_peer")]);
    wait_for("the card's window to close", || {
        let (before, relayed) = (held(), gateway.metric("tpgate_sdus_relayed_total", &[]));
        thread::sleep(Duration::from_millis(200));
        (before > 0 && relayed == gateway.metric("tpgate_sdus_relayed_total", &[])).then_some(())
    });
    assert!(card.receive(data.len()) == data);
}

#[test]
fn hex_keeps_the_boundaries_of_sdus() {
    let gateway = echo_gateway();
    let mut card = Card::spawn(gateway.address(), &["--hex", "--wait", "0"]);
    card.send(b"00FF\r\n\n01 02:03\n0a\n");
    assert_eq!(card.receive(15), b"00ff\n010203\n0a\n");
    assert!(card.finish().status.success());
}

#[test]
fn a_bad_hex_line_is_named_and_the_flow_does_not_end_normally() {
    let gateway = Gateway::start(&(config("", echo_backend()) + "[listener.cattp]\nmax_sdu = 2"));
    for (input, error) in [
        ("01\n0g\n", "line 2 of the input is not hex"),
        ("010203\n", "line 1 of the input has 3 bytes"),
    ] {
        let mut card = Card::spawn(gateway.address(), &["--hex", "--wait", "0"]);
        card.send(input.as_bytes());
        assert_fails_with(&card.finish(), error);
    }
    gateway.wait_for_metric(CLOSED, &[("reason", "peer_reset")], 2);
}

#[test]
fn the_iccid_reaches_the_backend() {
    let (report, received) = mpsc::channel();
    let server = backend(move |mut stream| {
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).unwrap();
        report.send(bytes).unwrap();
    });
    let gateway = Gateway::start(&(config("", server) + "proxy_protocol = true"));
    let options = ["--iccid", "8949012345678901234", "--wait", "0"];
    assert!(Card::spawn(gateway.address(), &options).finish().status.success());
    let tlv = [0xE0, 0, 10, 0x98, 0x94, 0x10, 0x32, 0x54, 0x76, 0x98, 0x10, 0x32, 0xF4];
    assert!(received.recv_timeout(PATIENCE).unwrap().ends_with(&tlv));
}

#[test]
fn a_peer_that_speaks_first_and_closes_ends_it_with_input_still_open() {
    let gateway = gateway_to(|mut stream| stream.write_all(b"\0\0\0\x03bye").unwrap());
    let output = Card::spawn(format!("localhost:{}", gateway.address().port()), &[]).wait();
    assert!(output.status.success() && output.stdout == b"bye", "{output:?}");
}

#[test]
fn a_reset_is_an_error_after_the_data_before_it() {
    let gateway = gateway_to(|mut stream| stream.write_all(b"\0\0\0\x03bye\0\0\0\x09cut").unwrap());
    let output = Card::spawn(gateway.address(), &[]).wait();
    assert_fails_with(&output, "reset the flow with reason 04");
    assert_eq!(output.stdout, b"bye");
}

#[test]
fn the_path_picks_the_cattp_port() {
    let text = config("", echo_backend())
        .replace("backend = 'ota'", "route = [{ ports = 500, backend = 'ota' }]");
    let gateway = Gateway::start(&text);
    assert!(Card::open(format!("{}/500", gateway.address())).finish().status.success());
    assert_fails_with(
        &Card::spawn(gateway.address(), &[]).wait(),
        "refused the flow with reason 03",
    );
}

#[test]
fn a_silent_or_closed_port_is_an_error() {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    assert_fails_with(
        &Card::spawn(address, &["--timeout", "200ms"]).wait(),
        "no answer within the timeout of 200ms",
    );
    // A connected socket keeps its port, and to everybody else it is closed.
    socket.connect(address).unwrap();
    assert_fails_with(&Card::spawn(address, &[]).wait(), "nothing listens on that UDP port");
}

#[test]
fn a_peer_that_falls_silent_is_an_error() {
    let gateway = echo_gateway();
    let mut card = Card::spawn(gateway.address(), &["--timeout", "3s"]);
    card.assert_echo(b"hello");
    gateway.signal(Signal::STOP);
    assert_fails_with(&card.wait(), "lost the flow");
}

#[test]
fn ctrl_c_resets_the_flow() {
    let (report, errors) = mpsc::channel();
    let gateway =
        gateway_to(move |stream| report.send(std::io::copy(&mut &stream, &mut &stream)).unwrap());
    let mut card = Card::open(gateway.address());
    send_signal(&card.0, Signal::INT);
    assert_eq!(card.wait().status.code(), Some(130));
    gateway.wait_for_metric(CLOSED, &[("reason", "peer_reset")], 1);
    assert_eq!(
        errors.recv_timeout(PATIENCE).unwrap().unwrap_err().kind(),
        ErrorKind::ConnectionReset
    );
}

#[test]
fn a_closed_output_is_an_error() {
    let gateway = echo_gateway();
    let mut card = Card::spawn(gateway.address(), &[]);
    drop(card.0.stdout.take());
    // Until it executes its program, a child of another test may hold the pipe open.
    wait_for("a write to fail", || {
        let _ = card.0.stdin.as_mut().unwrap().write_all(b"hello");
        card.0.try_wait().unwrap()
    });
    assert_fails_with(&card.wait(), "cannot write standard output");
}

#[test]
#[ignore = "needs IPv6"]
fn an_ipv6_literal_works() {
    assert_relays(&Gateway::start(
        &config("", echo_backend()).replace("'127.0.0.1:0'", "'[::1]:0'"),
    ));
}
