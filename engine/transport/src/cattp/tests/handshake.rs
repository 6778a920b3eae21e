//! CLOSED, LISTEN, SYN-SENT and SYN-RCVD.

use super::host::{Host, settings};
use crate::cattp::Settings;
use crate::{DropReason, Ending, Event, Flow, Refusal, SendError};

fn syn_sent() -> Host {
    let mut host = Host::connecting(settings(), 200);
    host.expect(&["SYN 200"]);
    host
}

fn syn_received() -> Host {
    let mut host = Host::listening(settings());
    host.on("SYN 100", &["SYN 200 100/5"]);
    host
}

/// 5.4.2.1
#[test]
fn a_stranger_is_reset_unless_it_resets() {
    let mut host = Host::listening(settings());
    for pdu in ["ACK 7 500/5", "NUL 7 500/5", "DATA 7 500/5 a", "SYN 7 500/5"] {
        host.on(pdu, &["RST 501 reason=4"]);
    }
    host.on("ACK 7 65535/5", &["RST 0 reason=4"]);
    host.drops("RST 7 reason=4", DropReason::NoFlow, &[]);
    host.drops("RST 7 500/0 reason=0", DropReason::NoFlow, &[]);
    assert!(host.connection.is_none());
}

/// 5.4.2.3
#[test]
fn a_syn_with_a_max_pdu_below_23_is_refused() {
    let mut host = Host::listening(settings());
    host.on("SYN 100 pdu=22", &["RST 0 100/0 reason=1"]);
    host.on("SYN 100 pdu=23", &["SYN 200 100/5"]);
}

/// 5.4.2.4
#[test]
fn a_syn_ack_with_a_max_pdu_below_23_is_reset() {
    let mut host = syn_sent();
    host.on("SYN 100 200/5 pdu=22", &["RST 201 100/0 reason=1"]);
    assert_eq!(host.events, [Event::Ended { ending: Ending::Incompatible, undelivered: 0 }]);
}

/// 5.10.1.4
#[test]
fn a_refusal_gives_its_reason() {
    let mut host = Host::listening(settings());
    for refusal in [Refusal::Full, Refusal::HalfOpenFull, Refusal::NoBackend, Refusal::Draining] {
        host.refusal = Some(refusal);
        host.on("SYN 100", &["RST 0 100/0 reason=2"]);
    }
    host.refusal = Some(Refusal::PortNotServed);
    host.on("SYN 100", &["RST 0 100/0 reason=3"]);
}

/// 5.3.1.7
#[test]
fn a_higher_version_is_answered_with_version_0() {
    for version in 1..=3 {
        let mut host = Host::listening(settings());
        host.on(&format!("SYN 100 version={version}"), &["SYN 200 100/5"]);
        host.on("RST 101 200/0 reason=6", &[]);
        assert_eq!(host.events, [Event::Ended { ending: Ending::Refused(6), undelivered: 0 }]);
    }
    Host::listening(settings()).opened_by("SYN 100 version=1", "ACK 101 200/5");
}

/// 5.3.1.7
#[test]
fn a_syn_ack_of_a_higher_version_is_reset() {
    for mut host in [syn_sent(), syn_received()] {
        host.on("SYN 100 200/5 version=1", &["RST 201 100/0 reason=6"]);
        assert_eq!(host.ended(), Some((Ending::Incompatible, 0)));
    }
}

/// 5.4.2.4
#[test]
fn only_a_reset_that_acknowledges_the_syn_refuses_it() {
    let mut host = syn_sent();
    host.drops("RST 0 reason=3", DropReason::BadAck, &[]);
    host.drops("RST 0 199/0 reason=3", DropReason::BadAck, &[]);
    host.on("RST 0 200/0 reason=3", &[]);
    assert_eq!(host.ended(), Some((Ending::Refused(3), 0)));
    assert!(host.connection.is_none());
}

/// 5.4.2.4, 5.4.2.5
#[test]
fn a_wrong_acknowledgement_is_reset_and_the_open_goes_on() {
    let mut host = syn_sent();
    host.drops("SYN 100 300/5", DropReason::BadAck, &["RST 301 reason=4"]);
    host.drops("DATA 101 200/5 a", DropReason::Unexpected, &[]);
    host.on("SYN 100 200/5", &["ACK 201 100/5"]);

    let mut host = syn_received();
    host.drops("DATA 101 300/5 a", DropReason::BadAck, &["RST 301 reason=4"]);
    assert_eq!(host.events, []);
    host.on("ACK 101 200/5", &[]);
    assert_eq!(host.events, [Event::Opened]);
}

/// 5.4.2.5
#[test]
fn a_repeated_syn_repeats_the_syn_ack() {
    syn_received().drops("SYN 100", DropReason::Duplicate, &["SYN 200 100/5"]);
}

/// A SYN of 23 bytes pays for less than 69: two SYN+ACKs of 23 and an RST of 19.
#[test]
fn one_syn_pays_for_one_repeat_and_the_final_reset() {
    let mut host = Host::listening(Settings {
        window: 5,
        max_pdu: 1024,
        max_sdu: 1024,
        ..Settings::default()
    });
    host.on("SYN 100", &["SYN 200 100/5"]);
    host.after(5000, &["SYN 200 100/5"]);
    host.after(15_000, &["RST 201 100/0 reason=5"]);
}

#[test]
fn a_long_identification_leaves_room_for_the_reset_alone() {
    let mut host = Host::listening(Settings { identification: b"gate"[..].into(), ..settings() });
    host.on("SYN 100", &["SYN 200 100/5 id=gate"]);
    host.after(20_000, &["RST 201 100/0 reason=5"]);
}

/// pySim resets on a SYN+ACK that it has already answered.
#[test]
fn a_syn_ack_waits_three_seconds_however_many_repeats_are_paid_for() {
    let mut host = syn_received();
    (0..3).for_each(|_| host.drops("SYN 100", DropReason::Duplicate, &["SYN 200 100/5"]));
    for wait in [3000, 3000, 4000, 4000] {
        host.after(wait, &["SYN 200 100/5"]);
    }
    host.after(6000, &["RST 201 100/0 reason=5"]);
}

/// 5.4.2.5
#[test]
fn a_new_syn_replaces_an_incomplete_handshake() {
    let mut host = syn_received();
    host.initial = 700;
    host.on("SYN 400", &["SYN 700 400/5"]);
    assert_eq!(host.ended(), Some((Ending::HandshakeTimeout, 0)));
}

/// 5.4.2.5
#[test]
fn a_reset_ends_a_handshake_only_within_the_window() {
    let mut host = syn_received();
    host.drops("RST 100 reason=0", DropReason::OutOfWindow, &[]);
    host.drops("RST 107 reason=0", DropReason::OutOfWindow, &[]);
    host.on("RST 101 reason=0", &[]);
    assert!(host.connection.is_none());
}

/// 5.4.2.5
#[test]
fn data_completes_a_handshake_whose_ack_was_lost() {
    let mut host = syn_received();
    host.on("DATA 101 200/5 a", &["ACK 201 101/5"]);
    assert_eq!(host.events, [Event::Opened]);
    assert_eq!(host.sdus, ["a"]);
}

/// 5.4.2.2. Some stacks reset here.
#[test]
fn a_lost_handshake_ack_is_repeated() {
    let mut server = syn_received();
    server.after(4000, &["SYN 200 100/5"]);
    server.on("ACK 101 200/5", &[]);
    server.drops("SYN 100", DropReason::Duplicate, &["ACK 201 100/5"]);
    assert_eq!(server.events, [Event::Opened]);

    let mut client = syn_sent();
    client.on("SYN 100 200/5", &["ACK 201 100/5"]);
    client.drops("SYN 100 200/5", DropReason::Duplicate, &["ACK 201 100/5"]);
    assert_eq!(client.events, [Event::Opened]);
}

/// 5.4.2.4
#[test]
fn both_ends_may_open_at_once() {
    for (last, answers) in [("SYN 100 200/5", &["ACK 201 100/5"][..]), ("ACK 101 200/5", &[])] {
        let mut host = syn_sent();
        host.on("SYN 100", &["SYN 200 100/5"]);
        host.on(last, answers);
        host.write("a", &["DATA 201 100/5 a"]);
    }
}

/// 5.7.1.4, 5.7.1.5. Some stacks echo the peer's limits.
#[test]
fn each_end_announces_its_own_limits() {
    let mut host = Host::listening(Settings { max_pdu: 512, max_sdu: 2000, ..settings() });
    host.on("SYN 100 pdu=256 sdu=3", &["SYN 200 100/5 pdu=512 sdu=2000"]);
    host.on("ACK 101 200/5", &[]);
    host.on(&format!("DATA 101 200/5 {}", "x".repeat(494)), &["ACK 201 101/5"]);
    assert_eq!(host.queue("abcd"), Err(SendError::TooLarge));
    host.write("abc", &["DATA 201 101/5 abc"]);
}

/// 5.5
#[test]
fn identification_travels_both_ways() {
    let named = || Settings { identification: b"gate"[..].into(), ..settings() };
    let mut server = Host::listening(named());
    server.on("SYN 100 id=card", &["SYN 200 100/5 id=gate"]);
    assert_eq!(server.flow().0.identity().as_bytes(), b"card");

    let mut client = Host::connecting(named(), 200);
    client.expect(&["SYN 200 id=gate"]);
    client.on(&format!("SYN 100 200/5 id={}", "c".repeat(232)), &["ACK 201 100/5"]);
    assert_eq!(client.flow().0.identity().as_bytes(), [b'c'; 232]);

    // It is left out where the peer would discard the SYN+ACK for its size.
    Host::listening(named()).on("SYN 100 pdu=26", &["SYN 200 100/5"]);
}

/// 5.4.1.4
#[test]
fn nothing_is_sent_before_the_handshake_is_complete() {
    for mut host in [syn_sent(), syn_received()] {
        assert_eq!(host.queue("a"), Err(SendError::NotOpen));
    }
}
