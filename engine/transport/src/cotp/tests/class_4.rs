//! Clause 12.

use std::time::Duration;

use super::host::{CLASS_4_OPTIONS, Host, settings};
use crate::cotp::{Need, Settings};
use crate::{Assigned, Cause, DropReason, Ending, Event, Flow};

const REQUEST: &str = "e4 0000 000a 40 c00107 c60101 85020000 f204000249f0 ck";

/// Long enough to pay for a repeat of the CC.
const FULL_REQUEST: &str = "e3 0000 000b 40 c00107 c60101 85020000 ck";

fn confirm() -> String {
    format!("d4 000b 000a 40 c00107 {CLASS_4_OPTIONS}")
}

/// 12.2.2.2.
#[test]
fn each_step_of_the_three_way_open_is_repeated() {
    let mut host = Host::connecting(settings(4));
    host.sends(&[REQUEST]);
    host.after(1000, &[REQUEST]);
    host.drops("d3 000a 000b 40", DropReason::Checksum, &[]);
    host.on("d3 000a 000b 40 ck", &["64 000b 00 ck"]);
    host.drops("d3 000a 000b 40 ck", DropReason::Duplicate, &["64 000b 00 ck"]);

    let mut host = Host::listening(settings(4));
    host.on(FULL_REQUEST, &[&confirm()]);
    host.drops(FULL_REQUEST, DropReason::Duplicate, &[&confirm()]);
    host.after(2499, &[]);
    host.after(1, &[&confirm()]);
    assert_eq!(host.events, []);
    host.on("63 000a 00 ck", &[]);
    host.drops(FULL_REQUEST, DropReason::Duplicate, &[]);
    assert_eq!(host.events, [Event::Opened]);
}

#[test]
fn the_pause_after_a_lost_first_ak_is_not_taken_for_the_round_trip() {
    for (opener, pause, is_measured) in [
        ("f0 000a 80 ck | y", 4500, false),
        ("f0 000a 80 ck | y", 200, true),
        ("63 000a 00 ck", 1200, true),
    ] {
        let mut host = Host::listening(settings(4));
        host.on(FULL_REQUEST, &[&confirm()]);
        host.after(pause, &[]);
        host.receive(opener).unwrap();
        let expected = is_measured.then(|| Duration::from_millis(pause));
        assert_eq!(host.flow().round_trip(), expected, "{opener} after {pause} ms");
    }
}

#[test]
fn another_request_with_the_same_reference_is_a_strangers() {
    let mut host = Host::open(4);
    host.drops("e3 0000 000b 40 c20101 ck", DropReason::NoFlow, &[]);
    host.network = 2;
    host.drops("e3 0000 000b 40 ck", DropReason::NoFlow, &[]);
    assert_eq!((host.other_requests, host.flow().network()), (2, Some(1)));
    assert_eq!(host.events, []);
}

/// The CCs and the DR together stay below three times the CR.
#[test]
fn a_half_open_connection_ends_with_one_disconnect() {
    let confirm = confirm();
    for (request, repeats) in [(FULL_REQUEST, &[&*confirm][..]), ("e3 0000 000b 40 ck", &[])] {
        let mut host = Host::listening(settings(4));
        host.on(request, &[&confirm]);
        host.after(4999, &[]);
        host.after(1, repeats);
        host.after(14_999, &[]);
        host.after(60_000, &["80 000b 000a 00 ck"]);
        assert_eq!(host.ending(), Some(Ending::HandshakeTimeout));
    }
}

#[test]
fn a_request_with_other_terms_is_no_repeat() {
    let mut host = Host::listening(settings(4));
    host.on("e3 0000 000b 40 ck", &[&confirm()]);
    host.drops("e3 0000 000b 40 c60103 ck", DropReason::NoFlow, &[]);
    assert_eq!(host.other_requests, 1);
}

#[test]
fn a_peer_that_restarts_with_its_old_reference_gets_a_new_connection() {
    let (request, ack) = ("e3 0000 000b 40 ck", "64 000b 00 ck");
    let mut host = Host::open(4);
    // However many late copies come, the connection lasts while the peer sends anything else.
    for _ in 0..2 {
        host.receive("63 000a 00 8c08 00000000 0000 0004 ck").unwrap();
        host.after(3000, &[]);
        host.drops(request, DropReason::Duplicate, &[]);
        host.drops(request, DropReason::Duplicate, &[ack]);
    }
    // Copies in quick succession prove nothing, since the peer has had no time to answer the AK.
    host.drops(request, DropReason::Duplicate, &[ack]);
    host.after(2000, &[]);
    host.drops(request, DropReason::Duplicate, &[]);
    assert_eq!(host.ending(), Some(Ending::PeerReset(0)));
    host.drops(request, DropReason::NoFlow, &[]);
    assert_eq!(host.other_requests, 1);
}

#[test]
fn a_timeout_repeats_one_dt_and_progress_ends_the_back_off() {
    let mut host = Host::open(4);
    ["a", "b", "c"].iter().for_each(|sdu| host.queue(sdu).unwrap());
    host.output();
    host.after(301, &["f0 000b 80 ck | a"]);
    host.on("63 000a 01 ck", &["f0 000b 81 ck | b", "f0 000b 82 ck | c"]);
    host.after(301, &["f0 000b 81 ck | b"]);
}

#[test]
fn a_peer_that_wakes_gets_its_data_at_once() {
    let (mut host, data) = (Host::open(4), "f0 000b 80 ck | a");
    host.write("a", &[data]);
    host.after(7000, &[data; 4]);
    host.on("63 000a 00 ck", &[data]);
    host.after(301, &[data]);
}

/// 6.7.5 b 2.
#[test]
fn a_disconnect_without_our_reference_finds_the_connection() {
    let mut host = Host::listening(settings(4));
    host.on("e3 0000 000b 40 ck", &[&confirm()]);
    host.on("80 0000 000b 00 ck", &["c0 000b 000a ck"]);
}

#[test]
fn without_the_checksum_only_the_request_has_one() {
    let mut host = Host::connecting(Settings { checksum: Need::Waived, ..settings(4) });
    host.sends(&[&REQUEST.replace("c60101", "c60103")]);
    host.on("d3 000a 000b 40 c60103", &["64 000b 00"]);
    host.write("a", &["f0 000b 80 | a"]);
}

/// 12.2.1.2 j.
#[test]
fn unacknowledged_data_goes_again_until_the_peer_is_given_up() {
    let settings = Settings { max_retries: 2, ..settings(4) };
    let mut host = Host::listening(settings).opened(4);
    let data = "f0 000b 80 ck | a";
    host.write("a", &[data]);
    host.after(300, &[]);
    host.after(1, &[data]);
    host.after(599, &[]);
    host.after(1, &[data]);
    host.after(1200, &["80 000b 000a 00 ck"]);
    assert_eq!(host.events, [Event::Ended { ending: Ending::RetriesExceeded, undelivered: 1 }]);
}

/// 12.2.1.1.4.
#[test]
fn the_peers_acknowledge_time_lengthens_t1() {
    let script = ["e3 0000 000b 40 850203e8 ck", "63 000a 00 ck"];
    let mut host = Host::listening(settings(4)).opened_by(&script);
    host.write("a", &["f0 000b 80 ck | a"]);
    host.after(1300, &[]);
    host.after(1, &["f0 000b 80 ck | a"]);
}

#[test]
fn two_repeated_acknowledgements_bring_the_oldest_data_again() {
    let mut host = Host::open(4);
    ["a", "b", "c"].iter().for_each(|sdu| host.queue(sdu).unwrap());
    host.output();
    host.on("63 000a 00 ck", &[]);
    host.on("63 000a 00 ck", &["f0 000b 80 ck | a"]);
    host.on("63 000a 00 ck", &[]);
}

#[test]
fn a_disconnect_is_repeated_until_it_is_confirmed() {
    let mut host = Host::open(4);
    let disconnect = "64 000b 00 ck + 80 000b 000a 80 ck";
    host.flow().close(Cause::Normal);
    host.sends(&[disconnect]);
    host.after(301, &[disconnect]);
    host.on("c0 000a 000b ck", &[]);
    // 12.2.2.2 b 4.
    host.drops("d3 000a 000b 40 ck", DropReason::Closed, &["80 000b 000a 84 ck"]);
    host.after(60_000, &[]);
}

/// 12.2.3.5.
#[test]
fn data_is_resequenced_within_the_window() {
    let mut host = Host::open(4);
    host.on("f0 000a 83 ck | d", &["64 000b 00 ck"]);
    host.on("f0 000a 81 ck | b", &["64 000b 00 ck"]);
    host.drops("f0 000a 81 ck | b", DropReason::Duplicate, &["64 000b 00 ck"]);
    host.drops("f0 000a 84 ck | e", DropReason::OutOfWindow, &["64 000b 00 ck"]);
    host.on("f0 000a 00 ck | a", &["64 000b 02 ck"]);
    host.drops("f0 000a 00 ck | a", DropReason::Duplicate, &["64 000b 02 ck"]);
    host.on("80 000a 000b 80 ck", &["c0 000b 000a ck"]);
    assert_eq!(host.sdus, ["ab"]);
    assert_eq!(host.ending(), Some(Ending::Truncated));
}

/// 12.2.3.4.
#[test]
fn expedited_data_is_repeated_and_taken_once_and_in_order() {
    let mut host = Host::open(4);
    host.drops("10 000a 81 ck | early", DropReason::OutOfWindow, &[]);
    host.on("10 000a 80 ck | a", &["20 000b 00 ck"]);
    host.drops("10 000a 80 ck | a", DropReason::Duplicate, &["20 000b 00 ck"]);
    assert_eq!(host.sdus, ["!a"]);
    host.write("!b", &["10 000b 80 ck | b"]);
    host.write("c", &[]);
    host.drops("20 000a 01 ck", DropReason::Duplicate, &[]);
    host.after(301, &["10 000b 80 ck | b"]);
    host.on("20 000a 00 ck", &["f0 000b 80 ck | c"]);
}

/// 12.2.3.3 and 12.2.3.8.1.
#[test]
fn acknowledgements_keep_a_connection_alive_and_silence_ends_it() {
    let mut host = Host::open(4);
    host.after(149_999, &["64 000b 00 ck"; 5]);
    assert_eq!(host.ending(), None);
    host.receive("63 000a 00 ck").unwrap();
    host.run(149_999);
    assert_eq!(host.ending(), None);
    host.after(1, &["80 000b 000a 00 ck"]);
    assert_eq!(host.ending(), Some(Ending::RetriesExceeded));
}

#[test]
fn the_peers_inactivity_time_shortens_the_window_time_within_reason() {
    for (millis, acks) in [("00001770", 3), ("00000000", 30)] {
        let mut host = Host::listening(settings(4));
        let confirm = confirm().replace("ck", "f204000249f0 ck");
        host.on(&format!("e3 0000 000b 40 f204{millis} ck"), &[&confirm]);
        host.on("63 000a 00 ck", &[]);
        assert_eq!(host.run(3000).len(), acks);
    }
}

/// 12.2.3.7, 12.2.3.9 c and 12.2.1.2 j.
#[test]
fn a_subsequence_number_reduces_credit_and_older_acknowledgements_are_ignored() {
    let mut host = Host::open(4);
    host.write("a", &["f0 000b 80 ck | a"]);
    host.drops("60 000a 00 ck", DropReason::Duplicate, &[]);
    host.on("60 000a 00 8a020001 ck", &[]);
    host.drops("63 000a 00 ck", DropReason::Duplicate, &[]);
    host.write("b", &[]);
    host.after(100_000, &["64 000b 00 ck"; 4]);
    let confirmation = "64 000b 00 8c08 00000000 0001 0001 ck";
    host.on("61 000a 00 8a020001 ck", &[&format!("{confirmation} + f0 000b 80 ck | a")]);
    host.on("61 000a 01 ck", &["f0 000b 81 ck | b"]);
    host.drops("6f 000a 00 8a020002 ck", DropReason::Duplicate, &[]);
}

/// 12.2.3.9 a and b.
#[test]
fn a_repeated_or_reopening_acknowledgement_is_confirmed() {
    let mut host = Host::open(4);
    host.on("63 000a 00 ck", &["64 000b 00 8c08 00000000 0000 0003 ck"]);
    host.on("63 000a 00 8c08 00000000 0000 0004 ck", &[]);
    host.write("a", &["f0 000b 80 ck | a"]);
    host.on("60 000a 01 ck", &[]);
    host.on("62 000a 01 ck", &["64 000b 00 8c08 00000001 0000 0002 ck"]);
}

/// 12.2.3.8.3.
#[test]
fn an_acknowledgement_that_opens_the_window_is_repeated_until_confirmed() {
    let reopened = || {
        let mut host = Host::listening(Settings { credit: 1, ..settings(4) }).opened(4);
        host.reading = false;
        host.on("f0 000a 80 ck | a", &["60 000b 01 ck"]);
        host.reading = true;
        host.after(301, &["61 000b 01 ck"; 2]);
        host
    };
    reopened().after(20_000, &["61 000b 01 ck"; 7]);
    let mut host = reopened();
    host.on("63 000a 00 8c08 00000001 0000 0001 ck", &[]);
    host.after(20_000, &[]);
}

/// 6.23.
#[test]
fn tpdus_are_recombined_from_any_network_connection() {
    let mut host = Host::open(4);
    host.network = 2;
    host.drops("f0 000a 81 | unchecked", DropReason::NoFlow, &[]);
    host.on("f0 000a 81 ck | b", &["64 000b 00 ck"]);
    assert_eq!(host.flow().network(), Some(2));
    host.lose_network(false);
    host.on("f0 000a 00 ck | a", &["64 000b 02 ck"]);
    assert_eq!(host.flow().network(), Some(3));
    assert_eq!(host.sdus, ["ab"]);
}
