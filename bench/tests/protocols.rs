//! `tpgate-bench load` with ISO 8073, EFCP and plain TCP.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

mod support;

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::thread;

use support::{Bench, Gateway, Outcome, backend, load, number, wait_until};
use tempfile::NamedTempFile;
use tpgate_shard::{CloseReason, Mode, MuxSettings, ProtocolSettings};
use tpgate_transport::cotp::{self, Class};
use tpgate_transport::efcp;

fn gateway(scheme: &str, protocol: ProtocolSettings, backend_flags: &str) -> Gateway {
    let backend = backend(&format!("--mode mux {backend_flags}"), &[]);
    Gateway::speaking(scheme, protocol, Mode::Mux(MuxSettings::default()), backend)
}

fn tpkt(classes: &[Class], backend_flags: &str) -> Gateway {
    let mut settings = cotp::Settings::connection_oriented();
    settings.classes = classes.into();
    gateway("cotp", ProtocolSettings::Cotp(settings), backend_flags)
}

fn class_4() -> Gateway {
    gateway("cotp", ProtocolSettings::Cotp(cotp::Settings::connectionless()), "")
}

fn efcp() -> Gateway {
    let mut settings = efcp::Settings::default();
    settings.max_pdu = 256;
    gateway("efcp", ProtocolSettings::Efcp(settings), "")
}

fn play(url: &str, flags: &str, scenario: &str) -> Outcome {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, scenario).unwrap();
    Bench::start(&format!("load {url} --json {flags} --scenario"), &[file.path()]).finish()
}

#[test]
fn every_class_plays_and_closes_each_session() {
    for class in 0..=4 {
        let gateway = if class == 4 { class_4() } else { tpkt(&Class::ALL[..4], "") };
        let flags = "--flows 8 --threads 2 --size 1..65535 --repeat 2 --arrival-rate 40 --io epoll";
        let url = format!("{}/01.02", gateway.url);
        let result = load(&url, &format!("--class {class} --duration 500ms {flags}")).result(0);
        assert_eq!(result["flows"]["opened"], 20);
        wait_until("every flow has closed normally", || {
            let listener = &gateway.report().listeners[0];
            (listener.sdus_in, listener.closes.get(CloseReason::PeerClosed)) == (40, 20)
        });
    }
}

#[test]
#[ignore = "needs io_uring"]
fn io_uring_carries_class_0() {
    let gateway = tpkt(&[Class::Zero], "");
    let result = load(&gateway.url, "--flows 200 --rate 1k --duration 1s --io uring").result(0);
    assert_eq!(result["exchanges"], 1000);
}

#[test]
fn class_0_fills_a_sink_no_faster_than_it_reads() {
    let gateway = tpkt(&[Class::Zero], "--sink");
    let flags = "--flows 2 --size 60000 --expect nothing --duration 500ms";
    let exchanges = number(&load(&gateway.url, flags).result(0), "/exchanges");
    assert!(exchanges > 0.0);
    assert!(gateway.report().listeners[0].sdus_in as f64 > exchanges - 1000.0);
}

#[test]
fn class_4_and_efcp_get_through_loss_in_the_packets_of_their_profile() {
    let profile =
        "[[profile]]\nmax_pdu = 256\nwindow = 8\nretransmit_timeout = '30ms'\nretries = 200";
    for (gateway, flags) in [(class_4(), "--class 4"), (efcp(), "")] {
        let flags = format!("{flags} --flows 10 --rate 20 --size 5000 --loss 3% --duration 1s");
        let result = play(&gateway.url, &format!("{flags} --timeout 30s"), profile).result(0);
        assert_eq!(result["exchanges"], 20);
        assert!(number(&result, "/retransmissions") > 0.0);
        assert!(number(&result, "/traffic/packets_sent") > 20.0 * 5000.0 / 256.0);
    }
}

#[test]
fn each_efcp_session_is_a_new_flow_in_both_cubes() {
    for qos in [1, 2] {
        let gateway = efcp();
        let flags = format!("--qos {qos} --flows 2 --repeat 2 --arrival-rate 40 --duration 500ms");
        load(&gateway.url, &flags).result(0);
        let report = gateway.report();
        assert_eq!((report.gateway_flows, report.listeners[0].sdus_in), (20, 40));
    }
}

#[test]
fn the_irati_profile_reaches_a_listener_that_has_it() {
    let settings = efcp::Settings::of(efcp::Profile::Irati);
    let gateway = gateway("efcp", ProtocolSettings::Efcp(settings), "");
    let flags = "--profile irati --flows 2 --rate 20 --duration 500ms";
    assert_eq!(load(&gateway.url, &format!("{flags} --size 1451")).result(0)["exchanges"], 10);
    load(&gateway.url, &format!("{flags} --size 1452")).assert_error("at most 1451 bytes");
}

#[test]
fn plain_tcp_loads_an_echo() {
    let (_echo, address) = backend("--framing raw", &[]);
    let flags = "--flows 10 --rate 100 --size 1..60000 --duration 500ms";
    assert_eq!(load(&format!("tcp://{address}"), flags).result(0)["exchanges"], 50);
}

#[test]
fn a_server_that_refuses_hangs_up_or_is_absent_is_named() {
    let flags = "--flows 2 --connect-timeout 1s --duration 1s";
    let gateway = tpkt(&[Class::Zero], "");
    load(&gateway.url, &format!("{flags} --class 2")).assert_error("does not accept that class");

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || listener.incoming().for_each(|it| _ = it.unwrap().read(&mut [0; 99])));
    load(&format!("cotp://{address}"), flags).assert_error("closed its TCP connections");

    // Nothing can listen on the port of a connected socket.
    let holder = TcpStream::connect(address).unwrap();
    for scheme in ["cotp", "tcp"] {
        let url = format!("{scheme}://{}", holder.local_addr().unwrap());
        load(&url, flags).assert_error("nothing listens");
    }
}

#[test]
fn what_a_protocol_cannot_do_is_refused() {
    for (scheme, flags, scenario, error) in [
        ("cotp", "--loss 1%", "", "tpgate-bench link"),
        ("cotp", "--sockets 2", "", "drop --sockets"),
        ("cotp", "--class 2 --carrier udp", "", "class 4 goes with"),
        ("cotp", "--qos 1", "", "for efcp:// only"),
        ("cotp", "", "[[profile]]\nwindow = 1", "no use for a profile's window"),
        ("cotp", "--class 2", "[[profile]]\nretries = 1", "no use for a profile's retries"),
        ("cotp", "--class 4", "[[profile]]\nmax_pdu = 100", "tpdu_size"),
        ("cattp", "--class 4", "", "for cotp:// only"),
        ("efcp", "", "[[step]]\nexpect = 5", "send first"),
        ("efcp", "", "[[profile]]\nkeepalive = '1s'", "no use for a profile's keepalive"),
        ("efcp", "--qos 2", "[[profile]]\nretries = 1", "no use for a profile's retries"),
    ] {
        let url = format!("{scheme}://127.0.0.1:9");
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("flows = 2\n{scenario}")).unwrap();
        let words = format!("load {url} --check {flags} --scenario");
        Bench::start(&words, &[file.path()]).finish().assert_error(error);
    }
}
