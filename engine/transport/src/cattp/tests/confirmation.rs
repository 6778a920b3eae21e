//! Acknowledgements that wait for the upper layer.

use super::host::{Host, settings};
use crate::{Cause, DropReason, Ending, Flow};

fn confirming() -> Host {
    let mut host = Host::open();
    host.flow().0.require_confirmation();
    host
}

#[track_caller]
fn confirm(host: &mut Host, count: u32, pdus: &[&str]) {
    host.flow().0.confirm(count);
    host.expect(pdus);
}

#[test]
fn each_sdu_waits_for_its_own_confirmation() {
    let mut host = confirming();
    host.on("DATA 101 200/5 a", &[]);
    host.on("DATA 102 200/5 b", &[]);
    host.wait(10_000);
    confirm(&mut host, 1, &["ACK 201 101/5"]);
    confirm(&mut host, 9, &["ACK 201 102/5"]);
    confirm(&mut host, 1, &[]);
    host.on("DATA 103 200/5 c", &[]);
    assert_eq!(host.sdus, ["a", "b", "c"]);
}

#[test]
fn a_reply_carries_the_acknowledgement_only_with_a_confirmation() {
    let mut host = confirming();
    host.on("DATA 101 200/5 a", &[]);
    host.write("x", &["DATA 201 100/5 x"]);
    host.flow().0.confirm(1);
    host.write("y", &["DATA 202 101/5 y"]);
}

#[test]
fn only_the_last_segment_of_an_sdu_waits() {
    let mut host = confirming();
    host.on("SEG 101 200/5 a", &["ACK 201 101/5"]);
    host.on("DATA 102 200/5 b", &[]);
    host.on("SEG 103 200/5 c", &["ACK 201 101/5"]);
    confirm(&mut host, 1, &["ACK 201 103/5"]);
}

#[test]
fn an_unread_sdu_cannot_be_confirmed() {
    let mut host = confirming();
    host.reading = false;
    host.on("DATA 101 200/5 a", &[]);
    confirm(&mut host, 1, &[]);
}

#[test]
fn sdus_that_came_with_the_handshake_wait_too() {
    let mut host = Host::listening(settings());
    host.on("SYN 100", &["SYN 200 100/5"]);
    host.receive("DATA 101 200/5 a").and(host.receive("DATA 102 200/5 b")).unwrap();
    host.flow().0.require_confirmation();
    host.expect(&["ACK 201 100/5"]);
    confirm(&mut host, 1, &["ACK 201 100/5"]);
    confirm(&mut host, 1, &["ACK 201 102/5"]);
}

/// The peer would forget what an EACK names.
#[test]
fn after_a_loss_neither_a_repeat_nor_an_eack_acknowledges() {
    let mut host = confirming();
    host.on("DATA 102 200/5 b", &["ACK 201 100/5"]);
    host.on("DATA 101 200/5 a", &["ACK 201 100/5"]);
    host.drops("DATA 101 200/5 a", DropReason::Duplicate, &["ACK 201 100/5"]);
    host.on("NUL 103 200/5", &["ACK 201 100/5"]);
    confirm(&mut host, 2, &["ACK 201 103/5"]);
    assert_eq!(host.sdus, ["a", "b"]);
}

#[test]
fn an_eack_names_all_but_the_last_segment_of_an_sdu() {
    let mut host = confirming();
    host.on("SEG 102 200/5 b", &["ACK 201 100/5 ea=102"]);
    host.on("DATA 103 200/5 c", &["ACK 201 100/5 ea=102"]);
    host.on("NUL 104 200/5", &["ACK 201 100/5 ea=102,104"]);
    host.on("SEG 101 200/5 a", &["ACK 201 102/5"]);
    confirm(&mut host, 1, &["ACK 201 104/5"]);
}

/// A.6
#[test]
fn a_restarted_card_resets_with_the_number_after_our_acknowledgement() {
    let mut host = confirming();
    host.on("DATA 101 200/5 a", &[]);
    host.on("DATA 102 200/5 b", &[]);
    host.drops("SYN 5000", DropReason::Unexpected, &["ACK 201 100/5"]);
    host.drops("RST 100 reason=4", DropReason::OutOfWindow, &[]);
    host.on("RST 101 reason=4", &[]);
    assert_eq!(host.ended(), Some((Ending::PeerReset(4), 0)));
}

#[test]
fn unconfirmed_sdus_fill_the_window() {
    let mut host = confirming();
    (101..=105).for_each(|seq| host.on(&format!("DATA {seq} 200/5 a"), &[]));
    host.drops("DATA 106 200/5 b", DropReason::OutOfWindow, &["ACK 201 100/5"]);
    confirm(&mut host, 5, &["NUL 201 105/5"]);
}

#[test]
fn the_end_acknowledges_nothing_that_was_unconfirmed_or_discarded() {
    let mut host = confirming();
    host.on("DATA 101 200/5 a", &[]);
    host.reading = false;
    host.on("DATA 102 200/5 b", &[]);
    let (flow, buffers) = host.flow();
    assert_eq!(flow.stop_receiving(buffers), 1);
    confirm(&mut host, 2, &["ACK 201 101/5"]);
    host.close(Cause::Unavailable, &["RST 201 101/0 reason=2"]);
}
