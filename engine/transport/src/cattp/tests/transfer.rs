//! Data in the OPEN state: segments, acknowledgements and sequence numbers.

use std::time::Duration;

use super::host::{Host, settings};
use super::notation::ea;
use crate::cattp::Settings;
use crate::{DropReason, Ending, Event, SendError};

/// The peer takes 5 bytes of data in a PDU.
fn with_small_peer() -> Host {
    Host::listening(settings()).opened_by("SYN 100 pdu=23", "ACK 101 200/5")
}

fn delaying() -> Host {
    Host::open_with(Settings { ack_delay: Duration::from_millis(20), ..settings() })
}

/// 5.2.2, 5.2.3
#[test]
fn segments_have_equal_length_but_for_the_last() {
    let mut host = with_small_peer();
    host.write("abcdefghijk", &["SEG 201 100/5 abcde", "SEG 202 100/5 fghij", "DATA 203 100/5 k"]);
    host.write("lmnop", &["DATA 204 100/5 lmnop"]);
    host.on("ACK 101 202/5", &[]);
    host.on("ACK 101 204/5", &[]);
    assert_eq!(
        host.events,
        [Event::Acknowledged { sdus: 0, bytes: 10 }, Event::Acknowledged { sdus: 2, bytes: 6 }]
    );
}

/// 5.2.3. Some stacks deliver only the first segment.
#[test]
fn unequal_segments_make_one_sdu() {
    let mut host = Host::open();
    host.on("SEG 101 200/5 a", &["ACK 201 101/5"]);
    host.on("NUL 102 200/5", &["ACK 201 102/5"]);
    host.on("DATA 104 200/5 efghi", &["ACK 201 102/5 ea=104"]);
    assert!(host.sdus.is_empty());
    host.on("SEG 103 200/5 bcd", &["ACK 201 104/5"]);
    assert_eq!(host.sdus, ["abcdefghi"]);
}

/// 5.2.3, 5.3.3
#[test]
fn an_sdu_may_be_longer_than_the_window() {
    let mut host = Host::open();
    host.reading = false;
    for seq in 101..120 {
        host.on(&format!("SEG {seq} 200/5 x"), &[&format!("ACK 201 {seq}/5")]);
    }
    host.reading = true;
    host.on("DATA 120 200/5 x", &["ACK 201 120/5"]);
    assert_eq!(host.sdus, ["x".repeat(20)]);
}

/// 5.7.1.5
#[test]
fn an_sdu_above_our_limit_resets_the_connection() {
    let mut host = Host::open_with(Settings { max_sdu: 4, ..settings() });
    host.on("DATA 101 200/5 abcd", &["ACK 201 101/5"]);
    host.on("SEG 102 200/5 abc", &["ACK 201 102/5"]);
    host.on("DATA 103 200/5 de", &["RST 201 102/0 reason=4"]);
    assert_eq!(host.ended(), Some((Ending::SduTooLarge, 0)));
    assert_eq!(host.sdus, ["abcd"]);
}

/// 5.8.1.1: a PDU without data is a bare acknowledgement.
#[test]
fn an_empty_sdu_cannot_be_sent() {
    assert_eq!(Host::open().queue(""), Err(SendError::Empty));
}

/// 5.3.2.3
#[test]
fn a_duplicate_is_acknowledged_and_not_delivered() {
    let mut host = Host::open();
    host.on("DATA 101 200/5 a", &["ACK 201 101/5"]);
    host.drops("DATA 101 200/5 a", DropReason::Duplicate, &["ACK 201 101/5"]);
    host.on("DATA 103 200/5 c", &["ACK 201 101/5 ea=103"]);
    host.drops("DATA 103 200/5 c", DropReason::Duplicate, &["ACK 201 101/5 ea=103"]);
    host.on("DATA 102 200/5 b", &["ACK 201 103/5"]);
    assert_eq!(host.sdus, ["a", "b", "c"]);
}

/// 5.3.2.3
#[test]
fn a_bare_ack_is_never_answered() {
    let mut host = Host::open();
    for pdu in ["ACK 101 200/5", "ACK 50 200/5", "ACK 9000 190/5", "ACK 101 200/5 ea=7,202"] {
        host.on(pdu, &[]);
    }
    host.drops("ACK 101 201/5", DropReason::BadAck, &[]);
}

/// pySim numbers a bare ACK past the PDUs that it has queued.
#[test]
fn a_bare_ack_counts_whatever_its_own_number() {
    let mut host = Host::listening(settings()).opened_by("SYN 100", "ACK 150 200/1");
    host.write("a", &["DATA 201 100/5 a"]);
    host.write("b", &[]);
    host.on("ACK 150 201/1", &["DATA 202 100/5 b"]);
}

/// 5.6.6
#[test]
fn data_counts_beside_an_old_acknowledgement_but_not_beside_a_false_one() {
    let mut host = Host::open();
    host.write("a", &["DATA 201 100/5 a"]);
    host.on("ACK 101 201/5", &[]);
    host.drops("DATA 101 202/5 x", DropReason::BadAck, &[]);
    host.on("DATA 101 200/5 y", &["ACK 202 101/5"]);
    assert_eq!(host.sdus, ["y"]);
}

/// 5.9.1.1. Some stacks drop it.
#[test]
fn data_on_an_eack_is_delivered() {
    let mut host = Host::open();
    host.write("a", &["DATA 201 100/5 a"]);
    host.write("b", &["DATA 202 100/5 b"]);
    host.on("SEG 101 200/5 ea=202 x", &["ACK 203 101/5"]);
    host.on("DATA 102 200/5 ea=202 y", &["ACK 203 102/5"]);
    assert_eq!(host.sdus, ["xy"]);
    host.after(1000, &["DATA 201 102/5 a"]);
}

/// 5.9.1.4
#[test]
fn an_eack_list_may_be_in_any_order_and_name_what_was_never_sent() {
    let mut host = with_small_peer();
    host.queue("aaaaabbbbbc").unwrap();
    assert_eq!(host.output().len(), 3);
    host.on("ACK 101 200/5 ea=9000,203,200,202,204", &["SEG 201 100/5 aaaaa"]);
    assert_eq!(host.events, []);
}

/// 5.9.0
#[test]
fn an_eack_list_that_does_not_fit_goes_before_the_data() {
    let mut host = with_small_peer();
    host.receive("DATA 102 200/5 x").unwrap();
    host.write("abc", &["DATA 201 100/5 ea=102 abc"]);
    host.receive("DATA 103 201/5 y").unwrap();
    host.write("abcde", &["ACK 202 100/5 ea=102,103", "DATA 202 100/5 abcde"]);
}

/// 5.9.0
#[test]
fn an_eack_list_goes_before_a_retransmission() {
    let mut host = with_small_peer();
    host.queue("aaaaabbbbbc").unwrap();
    assert_eq!(host.output().len(), 3);
    host.on("DATA 102 200/5 ea=202,203 x", &["ACK 204 100/5 ea=102", "SEG 201 100/5 aaaaa"]);
}

/// 5.6.2, 5.7.1.4
#[test]
fn an_eack_list_is_cut_to_the_header_and_to_the_peers_pdu() {
    for (pdu, fits) in [(23, 2), (1024, 118)] {
        let mut host = Host::listening(Settings { window: 300, ..settings() })
            .opened_by(&format!("SYN 100 pdu={pdu}"), "ACK 101 200/5");
        (102..=300).for_each(|seq| host.receive(&format!("DATA {seq} 200/5 x")).unwrap());
        host.expect(&[&format!("ACK 201 100/300 {}", ea(301 - fits..=300))]);
        host.on("DATA 101 200/5 x", &["ACK 201 300/300"]);
        assert_eq!(host.sdus.len(), 200);
    }
}

/// 5.11
#[test]
fn nul_is_acknowledged_and_not_delivered() {
    let mut host = delaying();
    host.on("NUL 101 200/5", &["ACK 201 101/5"]);
    host.on("NUL 103 200/5", &["ACK 201 101/5 ea=103"]);
    host.on("DATA 102 200/5 a", &["ACK 201 103/5"]);
    assert_eq!(host.sdus, ["a"]);
}

/// 5.8.0
#[test]
fn an_acknowledgement_rides_on_a_prompt_reply() {
    let mut host = delaying();
    host.on("DATA 101 200/5 ping", &[]);
    host.wait(19);
    host.write("pong", &["DATA 201 101/5 pong"]);
    host.wait(500);
    host.on("DATA 102 201/5 ping", &[]);
    host.after(20, &["ACK 202 102/5"]);
}

/// 5.3.2.3
#[test]
fn an_acknowledgement_waits_only_for_a_lone_whole_sdu() {
    let mut host = delaying();
    host.on("SEG 101 200/5 a", &["ACK 201 101/5"]);
    host.on("DATA 102 200/5 b", &[]);
    host.on("DATA 103 200/5 c", &["ACK 201 103/5"]);
    host.wait(60_000);
}

/// 5.6.5. Some stacks stall at 32767.
#[test]
fn sequence_numbers_wrap() {
    for start in (32_762..=32_768).chain(65_530..=65_535) {
        let [n0, n1, n2, n3, n4] = [0, 1, 2, 3, 4].map(|step| u16::wrapping_add(start, step));
        let mut host = Host::listening(settings());
        host.initial = n0;
        let mut host = host.opened_by(&format!("SYN {n0}"), &format!("ACK {n1} {n0}/3"));
        for seq in [n1, n2, n3] {
            host.write("x", &[&format!("DATA {seq} {n0}/5 x")]);
        }
        host.on(&format!("ACK {n1} {n0}/3 ea={n2},{n3}"), &[&format!("DATA {n1} {n0}/5 x")]);
        host.on(&format!("DATA {n3} {n3}/3 c"), &[&format!("ACK {n4} {n0}/5 ea={n3}")]);
        host.on(&format!("DATA {n2} {n3}/3 b"), &[&format!("ACK {n4} {n0}/5 ea={n2},{n3}")]);
        host.on(&format!("DATA {n1} {n3}/3 a"), &[&format!("ACK {n4} {n3}/5")]);
        assert_eq!(host.receive(&format!("DATA {n1} {n3}/3 a")), Err(DropReason::Duplicate));
        host.on(&format!("RST {n4} reason=0"), &[]);
        assert_eq!(host.sdus, ["a", "b", "c"]);
        assert_eq!(host.ended(), Some((Ending::PeerClosed, 0)));
    }
}

/// 5.6.5
#[test]
fn a_connection_outlasts_its_sequence_space() {
    let mut host = Host::open();
    for step in 0..66_000u32 {
        let (theirs, ours) = ((101 + step) as u16, (200 + step) as u16);
        host.receive(&format!("DATA {theirs} {ours}/1 q")).unwrap();
        host.write("r", &[&format!("DATA {} {theirs}/5 r", ours.wrapping_add(1))]);
    }
    assert_eq!(host.sdus.len(), 66_000);
}
