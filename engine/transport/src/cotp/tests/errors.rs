//! Protocol errors (6.22) and limits.

use super::host::{Host, settings};
use super::notation::{hex, nsdu};
use crate::cotp::{Settings, reject};
use crate::{Buffers, DropReason, Ending, SendError};

#[test]
fn class_0_quotes_the_tpdu_up_to_its_fault_and_ends() {
    for (invalid, why, error) in [
        ("61 000a 00", DropReason::Unexpected, "02 c102 0461"),
        ("f0 000a 80 | a", DropReason::Unexpected, "02 c102 04f0"),
        ("e0 0000 000b 00", DropReason::Unexpected, "02 c102 06e0"),
        ("90 000a 00", DropReason::Malformed, "02 c102 0490"),
        ("80 000a 000b 00 d10100", DropReason::Malformed, "01 c108 0980 000a 000b 00 d1"),
    ] {
        let mut host = Host::open(0);
        host.drops(invalid, why, &[&format!("70 000b {error}")]);
        assert_eq!(host.ending(), Some(Ending::ProtocolError));
        assert!(host.connection.is_none());
    }
}

/// 6.11.4, 10.2.4 and table 8.
#[test]
fn classes_1_to_3_report_the_error_and_release() {
    for (class, invalid) in [
        (1, "f0 81 | ahead"),
        (1, "6f 000a 01"),
        (1, "10 000a 80"),
        (2, "f0 000a 81 | ahead"),
        (2, "f0 000a ff | behind"),
        (2, "f0 000a 80000000 | extended"),
        (2, "62 000a 00"),
        (2, "53 000a 00"),
        (2, "10 000a 80 | seventeen octets."),
        (2, "c0 000a 000b"),
        (2, &format!("f0 000a 80 | {}", "x".repeat(124))),
        (3, "62 000a 00"),
        (3, "53 000a 01"),
    ] {
        let mut host = Host::open(class);
        assert!(host.receive(invalid).is_err(), "{invalid}");
        let sent = host.output();
        assert!(sent.len() == 2 && sent[0][1..4] == [0x70, 0, 0x0B], "{invalid}");
        assert!(sent[1].ends_with(&nsdu("80 000b 000a 85")));
        assert_eq!(host.ending(), Some(Ending::ProtocolError));
        // Note 2: no loop.
        host.drops(invalid.replace("c0", "30").as_str(), DropReason::Closed, &[]);
    }
}

#[test]
fn class_4_ignores_what_is_invalid() {
    let mut host = Host::open(4);
    for invalid in
        ["30 000a 00 ck", "53 000a 00 ck", "63 000a 05 ck", "f0 000a 80 | bare", "80 000a 000b 80"]
    {
        assert!(host.receive(invalid).is_err());
        host.sends(&[]);
    }
    assert_eq!(host.events, []);
}

#[test]
fn an_error_from_the_peer_releases_and_draws_no_error() {
    let mut host = Host::open(2);
    host.on("70 000a 01 c102 04f0", &["64 000b 00 + 80 000b 000a 85"]);
    assert_eq!(host.ending(), Some(Ending::ProtocolError));
    Host::open(0).drops("70 000a 01 d100", DropReason::Malformed, &[]);
}

/// 6.6.3 and 6.9.4.1.
#[test]
fn what_cannot_be_parsed_is_rejected_unless_it_is_an_error_or_damaged() {
    let rejection = |text| {
        let mut out = Vec::new();
        reject(&nsdu(text), &mut out);
        out
    };
    assert_eq!(rejection("=09f0"), nsdu("70 0000 00 c10109"));
    assert_eq!(rejection("e0 0000 000b 50"), nsdu("70 000b 03 c107 06e0 0000 000b 50"));
    assert_eq!(rejection("=0461000a00 01"), nsdu("70 0000 00 c10101"));
    for quiet in ["=", "=0970", "e0 0000 000b 40 c3020101"] {
        assert_eq!(rejection(quiet), hex(""));
    }
}

#[test]
fn over_datagrams_an_invalid_request_is_answered_only_if_it_is_undamaged() {
    let mut host = Host::listening(settings(4));
    let error = "70 000b 03 c10a 0de0 0000 000b 40 c00106 ck";
    host.drops("e0 0000 000b 40 c00106 ck", DropReason::NoFlow, &[error]);
    host.drops("e0 0000 000b 40 c00106 c3020101", DropReason::Malformed, &[]);
    host.drops("e0 0000 000b 40", DropReason::Checksum, &[]);
    host.drops("e0 0000 000b 20", DropReason::NoFlow, &["80 000b 0000 82"]);
}

#[test]
fn a_tsdu_that_never_ends_stops_at_the_limit() {
    let mut host = Host::listening(Settings { max_sdu: 10, ..settings(0) }).opened(0);
    assert_eq!(host.queue("eleven long"), Err(SendError::TooLarge));
    host.on("f0 00 | 0123456789", &[]);
    host.on("f0 00 | x", &[]);
    assert_eq!(host.ending(), Some(Ending::SduTooLarge));
    assert!(host.connection.is_none());
}

#[test]
fn a_tpdu_without_memory_has_no_effect_and_can_be_offered_again() {
    for (class, data) in
        [(0, "f0 80 | a"), (1, "f0 80 | a"), (2, "f0 000a 80 | a"), (3, "10 000a 80 | a")]
    {
        let mut host = Host::open(class);
        let buffers = std::mem::replace(&mut host.buffers, Buffers::new(0));
        let reduction: &[_] = if class == 3 { &["51 000b 00"] } else { &[] };
        host.drops(data, DropReason::NoBuffers, reduction);
        assert_eq!(host.queue("b"), Err(SendError::NoBuffers));
        host.buffers = buffers;
        host.receive(data).unwrap();
        host.output();
        assert_eq!(host.sdus.len(), 1);
    }
}

#[test]
fn only_data_keeps_a_flow_from_going_idle() {
    let mut host = Host::open(0);
    host.run(3_000_000);
    host.on("f0 80 | a", &[]);
    host.run(3_000_000);
    host.on("f0 00", &[]);
    host.run(599_999);
    assert_eq!(host.ending(), None);
    host.run(1);
    assert_eq!(host.ending(), Some(Ending::Idle));
}
