//! TCP for Transactions (6.2.2.4, RFC 1644).

use super::super::host::{Host, settings};
use super::millis;
use crate::scps::{RouteSettings, Settings};
use crate::{Cause, DropReason, Ending, Event, Flow, SendError};

fn enabled() -> Settings {
    let route = RouteSettings { ack_delay: millis(20), ecn: false, ..super::route() };
    Settings { transactions: true, ..super::settings_on(route) }
}

/// Settings whose route has the peer's count of 100 from a handshake.
fn acquainted() -> Settings {
    let settings = enabled();
    Host::listening(settings.clone()).opened_by("S 0 ccnew=100", ". 1 ack=1 cc=100");
    settings
}

/// Whether the data of a SYN with this option is delivered at once.
fn passes(settings: &Settings, option: &str) -> bool {
    let mut host = Host::listening(settings.clone());
    host.receive(&format!("S 0+10 {option}")).unwrap();
    host.output();
    host.read == 10
}

/// A client that has sent a request with its SYN and FIN, and that SYN's count.
fn requesting() -> (Host, String) {
    let mut host = Host::connecting(acquainted());
    host.queue(100).unwrap();
    host.flow().0.close(Cause::Normal);
    let count = host.field_of("SF 0+100", "cc");
    (host, count)
}

/// 6.2.2.4.1 b
#[test]
fn transactions_are_off_by_default() {
    let mut host = Host::connecting(settings());
    assert_eq!(host.queue(10), Err(SendError::NotOpen));
    host.expect(&["SEC 0 !cc !ccnew"]);
    Host::listening(settings()).on("S 0+10 cc=101", &["S. 0 ack=1 !cc !ccecho"]);
}

/// RFC 1644 3.2, 3.4
#[test]
fn a_first_open_sends_cc_new_and_waits_for_the_handshake() {
    let mut host = Host::connecting(enabled());
    assert_eq!(host.queue(10), Err(SendError::NotOpen));
    let count = host.field_of("S 0 !cc", "ccnew");
    host.on(&format!("S. 0 ack=1 cc=100 ccecho={count}"), &[&format!(". 1 cc={count}")]);
    host.write(2000, &[&format!(". 1+528 cc={count}"), ". 529+528", ". 1057+528", "P. 1585+416"]);

    let mut next = Host::connecting((*host.settings).clone());
    next.queue(10).unwrap();
    let next_count = next.field_of("S 0+10", "cc");
    assert!(next_count.parse::<u32>().unwrap() > count.parse().unwrap());
}

/// 6.2.2.4.1 a; RFC 1644 3.3
#[test]
fn a_client_needs_three_segments() {
    let (mut host, count) = requesting();
    host.on(&format!("SF. 0+200 ack=102 cc=101 ccecho={count}"), &[". 102 ack=202"]);
    assert_eq!((host.sdu_lens(), host.ended()), (vec![200], Some((Ending::Closed, 0))));
}

/// RFC 1644 3.3, and the TAO test of 3.4.
#[test]
fn a_server_needs_three_segments() {
    let mut host = Host::listening(acquainted());
    host.on("SF 0+100 cc=101", &[]);
    assert_eq!((host.sdu_lens(), &host.events), (vec![100], &vec![Event::Opened]));
    assert!(host.flow().0.peer_finished());
    host.wait(10);
    host.queue(200).unwrap();
    host.close(Cause::Normal, &["SF. 0+200 ack=102 cc ccecho=101"]);
    host.on(". 102 ack=202 cc=101", &[]);
    assert_eq!((host.ended(), host.counter("transactions")), (Some((Ending::PeerClosed, 0)), 1));
}

/// RFC 1644 4.2
#[test]
fn a_syn_waits_for_data_only_as_long_as_an_acknowledgement() {
    let mut host = Host::listening(acquainted());
    host.on("S 0+100 cc=101", &[]);
    host.after(20, &["S. 0 ack=101"]);
    Host::connecting(acquainted()).after(20, &["S 0 cc"]);
}

/// RFC 1644 3.4
#[test]
fn a_replayed_syn_is_not_delivered_again() {
    let settings = acquainted();
    let verdicts = ["cc=105", "cc=105", "cc=103", "", "cc=106"].map(|cc| passes(&settings, cc));
    assert_eq!(verdicts, [true, false, false, false, true]);
}

/// RFC 1644 3.4
#[test]
fn a_late_handshake_does_not_turn_the_count_back() {
    let settings = acquainted();
    let mut slow = Host::listening(settings.clone());
    slow.receive("S 0 cc=101").unwrap();
    slow.after(20, &["S. 0"]);
    assert!(passes(&settings, "cc=102"));
    slow.on(". 1 ack=1 cc=101", &[]);
    assert!(!passes(&settings, "cc=102"));
}

/// RFC 1644 3.2
#[test]
fn cc_new_forgets_the_count_until_a_handshake() {
    let settings = acquainted();
    assert!(!passes(&settings, "ccnew=200") && !passes(&settings, "cc=201"));
    Host::listening(settings.clone()).opened_by("S 0 ccnew=5", ". 1 ack=1 cc=5");
    assert!(passes(&settings, "cc=6"));
}

/// RFC 1644 3.4
#[test]
fn data_of_an_unproved_syn_comes_again_after_the_handshake() {
    let mut host = Host::listening(enabled());
    host.on("SF 0+100 cc=101", &["S. 0 ack=1 ccecho=101"]);
    assert!(host.events.is_empty());
    host.on("F. 1+100 ack=1 cc=101", &[". 1 ack=102"]);
    assert_eq!((host.sdu_lens(), host.counter("transactions")), (vec![100], 0));
}

/// RFC 1644 3.4
#[test]
fn a_client_falls_back_to_plain_tcp() {
    let (mut host, _) = requesting();
    host.on("S. 0 ack=1", &["P. 1+100 !cc", "F. 101 !cc"]);
    Host::connecting((*host.settings).clone()).expect(&["S 0 ccnew"]);
}

/// RFC 1644 3.4
#[test]
fn a_syn_ack_that_echoes_another_count_is_dropped() {
    let (mut host, _) = requesting();
    host.drops("SF. 0+200 ack=102 cc=101 ccecho=0", DropReason::BadAck, &[]);
    assert!(host.sdus.is_empty());
}

/// RFC 1644 3.4
#[test]
fn a_segment_of_another_count_is_dropped() {
    let mut host = Host::listening(enabled()).opened_by("S 0 ccnew=100", ". 1 ack=1 cc=100");
    host.drops(". 1+10 ack=1 cc=99", DropReason::Unexpected, &[]);
    host.drops(". 1+10 ack=1", DropReason::Unexpected, &[]);
}

/// 3.3.1.3.3
#[test]
fn a_syn_carries_one_record_or_496_bytes() {
    let mut host = Host::connecting(Settings { records: true, ..acquainted() });
    host.queue(10).unwrap();
    host.write(10, &["S 0+10 rec"]);
    let mut host = Host::connecting(acquainted());
    host.queue(600).unwrap();
    let count = host.field_of("S 0+496", "cc");
    host.on(&format!("S. 0 ack=497 cc=101 ccecho={count}"), &["P. 497+104"]);
}

/// RFC 1644 3.4: eight timeouts, unless a new count ends it sooner.
#[test]
fn time_wait_is_short() {
    let finished = || {
        let (mut host, count) = requesting();
        host.wait(100);
        host.on(&format!("SF. 0 ack=102 cc=101 ccecho={count}"), &[". 102 ack=2"]);
        host
    };
    let mut host = finished();
    host.wait(8 * 1100 - 1);
    assert!(host.connection.is_some());
    host.wait(1);
    assert!(host.connection.is_none());

    let mut host = finished();
    host.drops("S -5 cc=101", DropReason::Closed, &[". 102"]);
    host.receive("S -5 cc=102").unwrap();
    host.after(20, &["S. 0 ccecho=102"]);
}
