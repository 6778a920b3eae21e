//! `tpgate run`: start, logs, signals and exit.

#![allow(clippy::unwrap_used)]

mod support;

use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;

use support::echo::{Card, assert_fails_with, assert_relays, backend, config, echo_backend};
use support::{BINARY, Gateway, Signal, config_file, field, send_signal, wait_for};

/// A gateway that cannot finish draining: its card is frozen, with an SDU unacknowledged.
fn stuck_gateway(drain_timeout: &str) -> (Gateway, Card) {
    let (hand_over, streams) = std::sync::mpsc::channel();
    let server = backend(move |stream| hand_over.send(stream).unwrap());
    let gateway =
        Gateway::start(&config(&format!("shards = 2\ndrain_timeout = '{drain_timeout}'"), server));
    let card = Card::spawn(gateway.address(), &["--timeout", "60s"]);
    let mut stream = streams.recv_timeout(support::PATIENCE).unwrap();
    send_signal(&card.0, Signal::STOP);
    let status = format!("/proc/{}/status", card.0.id());
    wait_for("the card to stop", || {
        std::fs::read_to_string(&status).unwrap().contains("(stopped)").then_some(())
    });
    stream.write_all(b"\0\0\0\x02hi").unwrap();
    wait_for("the SDU to be queued", || {
        (gateway.metric("tpgate_buffer_bytes", &[]) > 0).then_some(())
    });
    std::thread::spawn(move || io::copy(&mut stream, &mut io::sink()));
    (gateway, card)
}

#[test]
fn sigterm_and_sigint_close_the_flows_and_exit_with_0() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut gateway = Gateway::start(&config("drain_timeout = '1h'", echo_backend()));
        let mut card = Card::open(gateway.address());
        gateway.signal(signal);
        assert_eq!(gateway.wait().code(), Some(0));
        assert_fails_with(&card.wait(), "reset the flow with reason 02");
        assert!(gateway.logs().last().unwrap().ends_with("stopped"));
    }
}

#[test]
fn a_draining_gateway_is_healthy_and_not_ready_until_a_second_signal() {
    let (mut gateway, mut card) = stuck_gateway("1h");
    gateway.signal(Signal::TERM);
    gateway.wait_for_metric("tpgate_draining", &[], 1);
    assert_eq!(gateway.get("/readyz"), (503, "draining\n".into()));
    assert_eq!(gateway.get("/healthz").0, 200);
    for _ in 0..6 {
        assert_fails_with(
            &Card::spawn(gateway.address(), &[]).wait(),
            "refused the flow with reason 02",
        );
    }
    assert_eq!(gateway.stop().code(), Some(0));
    send_signal(&card.0, Signal::CONT);
    assert_fails_with(&card.wait(), "reset the flow with reason 02");
}

#[test]
fn draining_delivers_what_is_in_flight() {
    let (mut gateway, mut card) = stuck_gateway("1h");
    gateway.signal(Signal::TERM);
    gateway.wait_for_metric("tpgate_draining", &[], 1);
    send_signal(&card.0, Signal::CONT);
    assert_eq!(gateway.wait().code(), Some(0));
    assert_eq!(card.wait().stdout, b"hi");
}

#[test]
fn draining_ends_at_its_timeout() {
    let (mut gateway, _card) = stuck_gateway("100ms");
    assert_eq!(gateway.stop().code(), Some(0));
    gateway.wait_for_log("resetting the flows that are left");
}

#[test]
fn a_second_gateway_cannot_take_the_same_ports() {
    let text = config("shards = 2", echo_backend());
    let first = Gateway::start(&text);
    for (text, what) in [
        (text.replace("127.0.0.1:0", &first.address().to_string()), "the listener `cards`"),
        (format!("{text}[admin]\nlisten = '{}'", first.admin()), "the admin server"),
    ] {
        let mut second = Gateway::spawn(&text);
        assert_eq!(second.wait().code(), Some(1));
        assert!(
            second
                .wait_for_log(&format!("cannot bind {what}"))
                .contains("remedy: choose another port")
        );
    }
    let without_admin = Gateway::spawn(&text).started();
    assert!(!without_admin.logs().iter().any(|line| line.contains("admin")));
    assert_relays(&first);
    assert_relays(&without_admin);
}

#[test]
fn a_server_may_have_a_host_name() {
    let gateway =
        Gateway::start(&config("shards = 2", format!("localhost:{}", echo_backend().port())));
    gateway.wait_until_ready();
    assert_relays(&gateway);
}

#[test]
fn a_name_that_does_not_resolve_does_not_stop_the_start() {
    // A label of 64 bytes fits no DNS query, so the lookup fails without sending one.
    let gateway = Gateway::start(&config("", format!("{}.invalid:7000", "x".repeat(64))));
    gateway.wait_for_log("cannot resolve");
    assert_eq!((gateway.get("/healthz").0, gateway.get("/readyz").0), (200, 503));
    assert_fails_with(
        &Card::spawn(gateway.address(), &[]).wait(),
        "refused the flow with reason 02",
    );
}

#[test]
fn json_logs_are_one_object_a_line_and_text_has_no_colour() {
    for format in ["text", "json"] {
        let mut gateway =
            Gateway::start(&format!("{}[log]\nformat = '{format}'", config("", echo_backend())));
        assert_ne!(gateway.listener("cards").port(), 0);
        gateway.stop();
        for line in gateway.logs() {
            let has_fields =
                ["timestamp", "level", "message"].iter().all(|name| field(&line, name).is_some());
            assert!(has_fields == (format == "json") && !line.contains('\x1b'), "{line}");
        }
    }
}

#[test]
fn a_blocked_stderr_holds_up_neither_flows_nor_the_exit() {
    let text = support::with_real_sources(&config("", echo_backend())) + "[log]\nlevel = 'debug'";
    let (file, (log, stderr)) = (config_file(text), UnixStream::pair().unwrap());
    let mut command = Command::new(BINARY);
    command
        .args(["run", "--config"])
        .arg(file.path())
        .stderr(OwnedFd::from(stderr.try_clone().unwrap()));
    let mut gateway = Card(command.spawn().unwrap());
    log.set_read_timeout(Some(support::PATIENCE)).unwrap();
    let address =
        BufReader::new(&log).lines().find_map(|line| field(&line.unwrap(), "address")).unwrap();
    let flags = libc::MSG_DONTWAIT;
    while socket2::SockRef::from(&stderr).send_with_flags(&[b'\n'; 1024], flags).is_ok() {}

    // The end of each flow is logged by its shard.
    for _ in 0..4 {
        assert!(Card::open(&address).finish().status.success());
    }
    send_signal(&gateway.0, Signal::TERM);
    assert_eq!(wait_for("the exit", || gateway.0.try_wait().unwrap()).code(), Some(0));
}

/// This fails if the tests' own peers become exempt again.
#[test]
fn a_peer_on_loopback_is_held_to_the_limits_of_a_source() {
    let gateway = Gateway::start(&(config("", echo_backend()) + "[sources]\nmax_flows = 1"));
    let _first = Card::open(gateway.address());
    assert!(!Card::spawn(gateway.address(), &[]).wait().status.success());
    assert!(gateway.metric("tpgate_flows_refused_total", &[("reason", "source_full")]) > 0);
}
