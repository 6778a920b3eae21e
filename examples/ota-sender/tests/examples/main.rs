//! Each example backend as a process, behind a real shard, with cards on UDP sockets.

#![allow(clippy::unwrap_used)]

mod card;
mod rig;

use std::net::UdpSocket;
use std::time::Duration;

use tpgate_client::Connection;
use tpgate_transport::Cause;

use crate::rig::{Backend, Gateway};

/// How long to wait for anything that should happen at once.
const WAIT_LIMIT: Duration = Duration::from_secs(60);

/// The packets of `sample.hex`.
const SCRIPT: [&str; 2] = [
    "01200d00010000b00000000000000100aa10220700a4000c022fe2220500b000000a",
    "01220d00010000b00000000000000200aa12220700a4000c022f05220700d6000002656e",
];

fn ota_sender(arguments: &[&str]) -> Backend {
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/sample.hex");
    Backend::start(env!("CARGO_BIN_EXE_ota-sender"), &[&[sample], arguments].concat())
}

fn python_echo() -> Backend {
    Backend::start("python3", &[concat!(env!("CARGO_MANIFEST_DIR"), "/../python/echo_backend.py")])
}

fn assert_runs_the_script(card: &Connection, sender: &Backend) {
    for (number, packet) in (1..).zip(SCRIPT) {
        assert_eq!(hex::encode(card.receive().unwrap().unwrap()), packet);
        card.send(&[0x02, 0x01, number]).unwrap();
    }
    assert_eq!(card.receive().unwrap(), None, "the sender closes normally");
    let result = "ok, 2 of 2 delivered, responses [020101 020102]";
    assert_eq!(sender.next_line(), format!("{}: {result}", card::label(card)));
}

#[test]
#[ignore = "needs io_uring"]
fn ota_sender_runs_its_script_on_each_card() {
    let sender = ota_sender(&[]);
    let gateway = Gateway::start(&sender);
    for card in [card::connect(gateway.address), card::connect(gateway.address)] {
        assert_runs_the_script(&card, &sender);
    }
}

#[test]
#[ignore = "needs io_uring"]
fn ota_sender_reports_how_far_a_failed_card_got() {
    let sender = ota_sender(&[]);
    let gateway = Gateway::start(&sender);
    let card = card::connect(gateway.address);
    card.receive().unwrap().unwrap();
    card.send(&[0x02, 0x00]).unwrap();
    card.receive().unwrap().unwrap();
    card.abort(Cause::Fault);
    let line = sender.next_line();
    assert!(line.starts_with(&format!("{}: failed (peer reset), ", card::label(&card))), "{line}");
    assert!(line.ends_with(" of 2 delivered, responses [0200]"), "{line}");
}

#[test]
#[ignore = "needs io_uring"]
fn ota_sender_dials_out() {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();
    let sender = ota_sender(&["--dial", "127.0.0.1:0", "--dial", &address]);
    let _gateway = Gateway::start(&sender);
    assert_eq!(sender.next_line(), "card at 127.0.0.1:0: dial failed (bad dial)");
    assert_runs_the_script(&card::accept(socket), &sender);
}

#[test]
#[ignore = "needs python3"]
fn python_echo_keeps_flows_apart() {
    let echo = python_echo();
    let gateway = Gateway::start(&echo);
    let cards = [0, 1, 2].map(|number| (number, card::connect(gateway.address)));
    for (number, card) in &cards {
        card.send(&[*number]).unwrap();
    }
    for (number, card) in &cards {
        assert_eq!(card.receive().unwrap().unwrap(), [*number]);
    }
}

/// The card sends several times the credit before it reads, so the echo has to wait for CREDIT.
#[test]
#[ignore = "needs python3"]
fn python_echo_stays_within_its_credit() {
    let echo = python_echo();
    let gateway = Gateway::start(&echo);
    let card = card::connect(gateway.address);
    let sdu = |number: usize| -> Vec<u8> { (number..65_535).map(|at| (at % 251) as u8).collect() };
    for number in 0..12 {
        card.send(&sdu(number)).unwrap();
    }
    for number in 0..12 {
        assert!(card.receive().unwrap().unwrap() == sdu(number), "SDU {number} differs");
    }
}
