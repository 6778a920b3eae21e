//! Cards that restart with the same ports and the same initial number (5.3.1.6, A.6).

use super::host::{Host, settings};
use crate::{DropReason, Ending, Flow};

fn opened_with_0() -> Host {
    let mut host = Host::listening(settings()).opened_by("SYN 0 id=a", "ACK 1 200/5");
    host.initial = 700;
    host
}

#[test]
fn a_card_that_has_sent_no_data_is_made_to_reset_its_old_connection() {
    let mut host = opened_with_0();
    host.drops("SYN 0 id=a", DropReason::Duplicate, &["ACK 201 0/5"]);
    host.drops("RST 0 reason=4", DropReason::OutOfWindow, &[]);
    host.drops("SYN 0 id=a", DropReason::Duplicate, &["ACK 201 65535/5"]);
    host.on("RST 0 reason=4", &[]);
    assert_eq!(host.ended(), Some((Ending::PeerReset(4), 0)));
    host.on("SYN 0 id=a", &["SYN 700 0/5"]);
}

#[test]
fn late_copies_of_the_syn_do_an_open_connection_no_harm() {
    let mut host = opened_with_0();
    for _ in 0..5 {
        assert_eq!(host.receive("SYN 0 id=a"), Err(DropReason::Duplicate));
        assert_eq!(host.output().len(), 1);
    }
    host.on("DATA 1 200/5 a", &["ACK 201 1/5"]);
    host.drops("SYN 0 id=a", DropReason::Duplicate, &["ACK 201 1/5"]);
    host.drops("RST 1 reason=4", DropReason::OutOfWindow, &[]);
}

#[test]
fn a_card_that_has_sent_data_does_not_wait_for_close_wait_either() {
    let mut host = opened_with_0();
    host.on("DATA 1 200/5 a", &["ACK 201 1/5"]);
    host.drops("SYN 0 id=a", DropReason::Duplicate, &["ACK 201 1/5"]);
    host.on("RST 2 reason=4", &[]);
    host.on("SYN 0 id=a", &["SYN 700 0/5"]);
}

#[test]
fn another_card_on_the_same_ports_is_challenged_at_once() {
    let mut host = opened_with_0();
    host.drops("SYN 0 id=b", DropReason::Unexpected, &["ACK 201 65535/5"]);
    host.on("RST 0 reason=4", &[]);
    host.on("SYN 0 id=b", &["SYN 700 0/5"]);
}

/// 5.4.2.5
#[test]
fn a_syn_with_the_same_number_and_other_contents_is_a_new_one() {
    for (syn, identity) in
        [("SYN 0 id=b", "b"), ("SYN 0 id=a pdu=99", "a"), ("SYN 0 id=a sdu=9", "a")]
    {
        let mut host = Host::listening(settings());
        host.on("SYN 0 id=a", &["SYN 200 0/5"]);
        host.initial = 700;
        host.on(syn, &["SYN 700 0/5"]);
        host.drops("ACK 1 200/5", DropReason::BadAck, &["RST 201 reason=4"]);
        host.on("ACK 1 700/5", &[]);
        assert_eq!(host.flow().0.identity().as_bytes(), identity.as_bytes());
    }
}

#[test]
fn another_card_cuts_close_wait_short() {
    let mut host = opened_with_0();
    host.on("RST 1 reason=0", &[]);
    host.drops("SYN 0 id=a", DropReason::Closed, &[]);
    host.on("SYN 0 id=b", &["SYN 700 0/5"]);
}

#[test]
fn late_data_from_before_a_restart_stays_out_of_the_new_connection() {
    let mut host = opened_with_0();
    host.drops("SYN 0 id=b", DropReason::Unexpected, &["ACK 201 65535/5"]);
    host.on("RST 0 reason=4", &[]);
    host.on("SYN 0 id=b", &["SYN 700 0/5"]);
    host.on("ACK 1 700/5", &[]);
    host.drops("DATA 1 200/5 old", DropReason::BadAck, &[]);
    host.write("x", &["DATA 701 0/5 x"]);
    host.on("ACK 1 701/5", &[]);
    // An old acknowledgement of this connection is no reason to drop data.
    host.on("DATA 1 700/5 new", &["ACK 702 1/5"]);
}

#[test]
fn the_resets_for_the_old_connection_spare_the_new_handshake() {
    let mut host = opened_with_0();
    host.on("DATA 1 200/5 a", &["ACK 201 1/5"]);
    host.drops("SYN 0 id=a", DropReason::Duplicate, &["ACK 201 1/5"]);
    host.on("RST 2 reason=4", &[]);
    host.on("SYN 0 id=a", &["SYN 700 0/5"]);
    host.drops("RST 2 reason=4", DropReason::OutOfWindow, &[]);
    host.on("DATA 1 700/5 b", &["ACK 701 1/5"]);
}
