//! `tpgate connect` with ISO 8073 and EFCP.

#![allow(clippy::unwrap_used)]

mod support;

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use support::echo::{Card, assert_fails_with, backend, config, echo_backend};
use support::{Gateway, PATIENCE, Signal, send_signal};
use tpgate_testkit::namespace::in_namespace;

const CLOSED: &str = "tpgate_flows_closed_total";
const TPKT: &str = "'cotp'\ncotp.classes = [0, 1, 2, 3]";
const CLASS_4: &str = "'cotp'\ncarrier = 'udp'";
const EFCP: &str = "'efcp'";
/// A CC of class 0, in its TPKT.
const CONFIRM: &[u8] = b"\x03\0\0\x0b\x06\xd0\0\0\0\x01\0";

/// `protocol` is that key's value, and further keys of the listener.
fn listener(protocol: &str, server: SocketAddr) -> String {
    config("", server).replace("'cattp'", protocol)
}

fn connect(scheme: &str, target: impl std::fmt::Display, options: &str) -> Card {
    let options: Vec<_> = options.split_whitespace().collect();
    Card::spawn_url(&format!("{scheme}://{target}"), &options)
}

#[track_caller]
fn assert_echoes_much(mut card: Card, len: usize) {
    let mut data = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut data);
    let (mut stdin, sent) = (card.0.stdin.take().unwrap(), data.clone());
    let writer = thread::spawn(move || stdin.write_all(&sent).map(|()| stdin));
    // The echo backs up meanwhile.
    thread::sleep(Duration::from_millis(200));
    assert!(card.receive(len) == data);
    drop(writer.join().unwrap().unwrap());
    let output = card.wait();
    assert!(output.status.success() && output.stdout.is_empty(), "{output:?}");
}

#[test]
fn every_class_carries_data_and_closes_normally() {
    for (protocol, classes) in [(TPKT, 0..4), (CLASS_4, 4..5)] {
        let gateway = Gateway::start(&listener(protocol, echo_backend()));
        for class in classes.clone() {
            let options = format!("--class {class} --timeout 20s --wait 0");
            assert_echoes_much(connect("cotp", gateway.address(), &options), 2 << 20);
        }
        gateway.wait_for_metric(CLOSED, &[("reason", "peer_closed")], classes.len() as u64);
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn class_4_runs_on_ip() {
    in_namespace(|| {
        let text = listener("'cotp'\ncarrier = 'ip'", echo_backend());
        let gateway = Gateway::start(&text.replace("'127.0.0.1:0'", "'127.0.0.1'"));
        let card = connect("cotp", "127.0.0.1/01", "--carrier ip --timeout 20s --wait 0");
        assert_echoes_much(card, 100_000);
        gateway.wait_for_metric(CLOSED, &[("reason", "peer_closed")], 1);
    });
}

#[test]
fn efcp_carries_data() {
    let gateway = Gateway::start(&listener(EFCP, echo_backend()));
    assert_echoes_much(connect("efcp", gateway.address(), "--timeout 20s --wait 0"), 2 << 20);
}

#[test]
fn efcp_without_retransmission_ends_with_no_answer_at_all() {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let target = format!("{}/7", socket.local_addr().unwrap());
    let mut card = connect("efcp", target, "--qos 2 --wait 0");
    card.send(b"hi");
    let output = card.finish();
    assert!(output.status.success(), "{output:?}");
    let mut pdu = [0; 100];
    let len = socket.recv(&mut pdu).unwrap();
    // The QoS id and the destination CEP-id, and at the end a whole SDU.
    assert_eq!((&pdu[5..9], &pdu[19..len]), (&[0, 2, 0, 7][..], &b"\x07hi"[..]));
}

#[test]
fn classes_1_and_3_go_on_after_each_cut() {
    let gateway = Gateway::start(&listener(TPKT, echo_backend()));
    for class in [1, 3] {
        let (target, connections) = (gateway.address(), Arc::new(AtomicUsize::new(0)));
        let count = connections.clone();
        let cutter = backend(move |near| {
            let limit = if count.fetch_add(1, Relaxed) < 3 { 100_001 } else { u64::MAX };
            let far = TcpStream::connect(target).unwrap();
            thread::scope(|scope| {
                scope.spawn(|| io::copy(&mut &far, &mut &near));
                let _ = io::copy(&mut (&near).take(limit), &mut &far);
                let _ = [near.shutdown(Shutdown::Both), far.shutdown(Shutdown::Both)];
            });
        });
        let options = format!("--class {class} --timeout 20s --wait 0");
        assert_echoes_much(connect("cotp", cutter, &options), 1 << 20);
        assert_eq!(connections.load(Relaxed), 4);
    }
}

#[test]
fn a_gateway_that_is_gone_is_an_error_in_every_class_on_tcp() {
    let gateway = Gateway::start(&listener(TPKT, echo_backend()));
    let cards = [1, 2, 3].map(|class| {
        let mut card = connect("cotp", gateway.address(), &format!("--class {class} --timeout 3s"));
        card.assert_echo(b"hello");
        card
    });
    drop(gateway);
    for mut card in cards {
        assert_fails_with(&card.wait(), "lost the flow");
    }
}

#[test]
fn an_idle_flow_outlasts_the_timeout() {
    let gateways = [(TPKT, "cotp", ""), (CLASS_4, "cotp", "--class 4"), (EFCP, "efcp", "")];
    let mut flows = gateways.map(|(protocol, scheme, options)| {
        let gateway = Gateway::start(&listener(protocol, echo_backend()));
        let mut card = connect(scheme, gateway.address(), &format!("--timeout 3s {options}"));
        card.assert_echo(b"hello");
        (card, gateway)
    });
    thread::sleep(Duration::from_millis(3500));
    flows.iter_mut().for_each(|(card, _)| card.assert_echo(b"again"));
}

#[test]
fn the_request_has_the_class_the_tsaps_and_the_data() {
    let (report, received) = mpsc::channel();
    let server = backend(move |mut stream| {
        let mut request = vec![0; 200];
        let len = stream.read(&mut request).unwrap();
        report.send(request[..len].to_vec()).unwrap();
    });
    let options = "--class 2 --calling-tsap 01.00 --connect-data text:hello";
    let output = connect("cotp", format!("{server}/text:MMS"), options).wait();
    assert_fails_with(&output, "it closed TCP");
    let request = received.recv_timeout(PATIENCE).unwrap();
    let has = |part: &[u8]| request.windows(part.len()).any(|window| window == part);
    assert!(has(b"\xc1\x02\x01\x00") && has(b"\xc2\x03MMS"), "{request:02x?}");
    assert!(request[10] >> 4 == 2 && request.ends_with(b"hello"), "{request:02x?}");
}

#[test]
fn a_refusal_is_explained() {
    let text = listener("'cotp'\ncotp.classes = [0]", echo_backend())
        .replace("backend = 'ota'", "route = [{ tsap = '0102', backend = 'ota' }]");
    let gateway = Gateway::start(&text);
    let dial = |tsap, options| connect("cotp", format!("{}/{tsap}", gateway.address()), options);
    dial("01.02", "").assert_echo(b"hello");
    assert_fails_with(&dial("0103", "").wait(), "reason 3: that TSAP is not served");
    assert_fails_with(&dial("0102", "--class 2").wait(), "reason 130");
}

#[test]
fn a_peer_that_is_silent_absent_or_foreign_is_an_error() {
    let foreign = backend(|mut stream| {
        stream.write_all(b"220 ready\r\n").unwrap();
        let _ = stream.read_to_end(&mut Vec::new());
    });
    assert_fails_with(&connect("cotp", foreign, "").wait(), "not TPKT");
    let silent = backend(|mut stream| _ = stream.read_to_end(&mut Vec::new()));
    assert_fails_with(&connect("cotp", silent, "--timeout 200ms").wait(), "no answer");
    // Nothing can listen on the port of a connected socket.
    let holder = TcpStream::connect(silent).unwrap();
    let output = connect("cotp", holder.local_addr().unwrap(), "").wait();
    assert_fails_with(&output, "nothing listens on that TCP port");

    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut card = connect("efcp", socket.local_addr().unwrap(), "--timeout 200ms");
    card.send(b"hello");
    assert_fails_with(&card.finish(), "no answer");
}

#[test]
fn class_0_succeeds_only_if_tcp_ends_in_order() {
    for (resets, status) in [(false, 0), (true, 1)] {
        let server = backend(move |mut stream| {
            stream.write_all(CONFIRM).unwrap();
            stream.read_to_end(&mut Vec::new()).unwrap();
            let linger = resets.then_some(Duration::ZERO);
            socket2::SockRef::from(&stream).set_linger(linger).unwrap();
        });
        let mut card = connect("cotp", server, "--wait 0 --timeout 20s");
        card.send(b"hello");
        assert_eq!(card.finish().status.code(), Some(status));
    }
}

#[test]
fn a_close_by_the_backend_ends_it_and_ctrl_c_resets_the_backend() {
    let (report, errors) = mpsc::channel();
    let echo = backend(move |stream| report.send(io::copy(&mut &stream, &mut &stream)).unwrap());
    let brief = backend(|mut stream| stream.write_all(b"\0\0\0\x03bye").unwrap());
    for (protocol, class) in [(TPKT, 0), (TPKT, 1), (TPKT, 2), (CLASS_4, 4)] {
        let options = format!("--class {class} --timeout 20s");
        let gateway = Gateway::start(&listener(protocol, brief));
        let output = connect("cotp", gateway.address(), &options).wait();
        assert!(output.status.success() && output.stdout == b"bye", "{class}: {output:?}");

        let gateway = Gateway::start(&listener(protocol, echo));
        let mut card = connect("cotp", gateway.address(), &options);
        card.assert_echo(b"hello");
        send_signal(&card.0, Signal::INT);
        assert_eq!(card.wait().status.code(), Some(130));
        let error = errors.recv_timeout(PATIENCE).unwrap().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionReset, "{class}");
    }
}
