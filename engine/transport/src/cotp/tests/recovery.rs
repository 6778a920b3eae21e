//! Reassignment (6.12), resynchronisation (6.14) and RJ (11.2.3.2), in classes 1 and 3.

use std::time::Duration;

use super::host::{Host, settings};
use crate::cotp::Settings;
use crate::{Assigned, Cause, DropReason, Ending, Flow};

fn initiator(settings: Settings) -> Host {
    Host::connecting(settings).opened_by(&["d0 000a 000b 10"])
}

#[test]
fn the_initiator_resynchronises_and_sends_again_what_is_unacknowledged() {
    let mut host = initiator(settings(1));
    host.on("f0 80 | x", &["6f 000b 01"]);
    host.write("a", &["f0 80 | a"]);
    host.write("b", &["f0 81 | b"]);
    host.write("!c", &["10 000b 80 | c"]);
    host.lose_network(true);
    host.write("d", &[]);
    host.reassign();
    host.sends(&["10 000b 80 | c", "5f 000b 01"]);
    host.on("20 000a 00", &[]);
    host.on("5f 000a 01", &["f0 81 | b", "f0 82 | d"]);
    host.after(600_000, &[]);
    assert_eq!(host.ending(), None);
}

#[test]
fn the_responder_waits_for_the_reject_and_discards_duplicates() {
    let mut host = Host::open(3);
    host.on("f0 000a 80 | x", &["64 000b 01"]);
    host.on("10 000a 87 | y", &["20 000b 07"]);
    host.write("a", &["f0 000b 80 | a"]);
    host.lose_network(false);
    assert!(!host.flow().wants_network());
    host.drops("10 000a 87 | y", DropReason::Duplicate, &["20 000b 07"]);
    host.on("53 000a 00", &["54 000b 01", "f0 000b 80 | a"]);
    host.drops("f0 000a 80 | x", DropReason::Duplicate, &["64 000b 01"]);
    assert_eq!(host.sdus, ["x", "!y"]);
}

#[test]
fn only_a_fitting_reject_takes_a_flow_from_a_connection_that_seems_alive() {
    let mut host = Host::open(3);
    host.network = 2;
    for other in ["f0 000a 80 | a", "63 000a 00", "53 000a 09", "e3 0000 000b 30"] {
        host.drops(other, DropReason::NoFlow, &[]);
    }
    host.on("53 000a 00", &["54 000b 00"]);
    assert_eq!((host.flow().network(), host.other_requests), (Some(2), 1));
}

#[test]
fn an_unanswered_request_or_disconnect_is_repeated() {
    let mut host = Host::connecting(settings(3));
    let request = host.output();
    host.lose_network(false);
    host.reassign();
    assert_eq!(host.output(), request);
    host = host.opened_by(&["d3 000a 000b 30"]);
    host.flow().close(Cause::Normal);
    let disconnect = host.output();
    host.lose_network(false);
    host.reassign();
    assert_eq!(host.output(), disconnect);

    let mut host = Host::listening(settings(3));
    let confirm = "d4 000b 000a 30 c00107 c60101";
    host.on("e3 0000 000b 30", &[confirm]);
    host.lose_network(false);
    host.after(100_000, &[]);
    host.drops("e3 0000 000b 30 c20101", DropReason::NoFlow, &[]);
    host.drops("e3 0000 000b 30", DropReason::Duplicate, &[confirm]);
}

#[test]
fn the_initiator_gives_up_after_ttr() {
    let mut host = initiator(settings(1));
    for _ in 0..3 {
        host.lose_network(false);
        host.run(19_999);
        host.reassign();
    }
    host.lose_network(false);
    host.run(2);
    assert_eq!(host.ending(), None);
    host.run(1);
    assert_eq!(host.ending(), Some(Ending::NetworkLost));
    assert!(!host.flow().wants_network());

    let mut host = initiator(Settings { reassignment_time: Duration::ZERO, ..settings(1) });
    host.lose_network(false);
    assert!(!host.flow().wants_network());
}

/// 6.12.3 a 3.
#[test]
fn after_ttr_the_connection_that_was_reached_is_the_last() {
    let mut host = initiator(settings(1));
    host.lose_network(false);
    host.reassign();
    host.run(100_000);
    assert_eq!(host.ending(), None);
    host.lose_network(false);
    host.sends(&[]);
    assert_eq!(host.ending(), Some(Ending::NetworkLost));
}

#[test]
fn the_responder_gives_up_after_twr() {
    for (parameter, wait) in [("", 120_000), ("8b020005", 15_000), ("8b02ffff", 120_000)] {
        let request = format!("e0 0000 000b 10 {parameter}");
        let mut host = Host::listening(settings(1)).opened_by(&[&request, "6f 000a 00"]);
        host.lose_network(true);
        host.after(wait - 1, &[]);
        assert_eq!(host.ending(), None);
        host.after(1, &[]);
        assert_eq!(host.ending(), Some(Ending::NetworkLost));
        assert!(host.connection.is_none());
    }
}

#[test]
fn a_reject_reduces_the_credit_of_class_3() {
    let mut host = Host::open(3);
    ["a", "b", "c", "d"].iter().for_each(|sdu| host.queue(sdu).unwrap());
    host.output();
    host.on("50 000a 00", &[]);
    host.on("61 000a 00", &["f0 000b 80 | a"]);
    // 11.2.3.3 b: it acknowledges what went out before the RJ.
    host.on("62 000a 02", &["f0 000b 82 | c", "f0 000b 83 | d"]);
}
