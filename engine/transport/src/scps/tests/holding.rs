//! What a splitting proxy needs: a SYN-ACK that waits, a precedence of its choice, and plain TCP.

use super::host::{Host, settings};
use crate::scps::Settings;
use crate::{Cause, DropReason, Event, Flow};

fn holding() -> Host {
    let mut host = Host::listening(settings());
    host.receive("S 0 mss=1000").unwrap();
    host.flow().0.hold_answer();
    host.expect(&[]);
    host
}

#[test]
fn a_held_syn_ack_goes_when_the_upper_layer_answers() {
    let mut host = holding();
    host.drops("S 0 mss=1000", DropReason::Duplicate, &[]);
    host.flow().0.raise_precedence(6);
    host.flow().0.answer(&[]);
    host.expect(&["S. 0 ack=1 class=60"]);
    host.on(". 1 ack=1", &[]);
    assert_eq!(host.events, [Event::Opened]);
}

#[test]
fn a_close_in_place_of_the_answer_is_a_reset() {
    let mut host = holding();
    host.flow().0.close(Cause::Unavailable);
    // No SYN has told the script our numbers, and the peer goes by the acknowledgement alone.
    host.notation.ours = 0x1234_5678;
    host.expect(&["R. 1 ack=1"]);
}

#[test]
fn an_abort_in_place_of_the_answer_lets_the_peer_try_again() {
    let mut host = holding();
    let (flow, buffers) = host.flow();
    flow.abort(Cause::Unavailable, buffers);
    host.expect(&[]);
}

#[test]
fn a_plain_entity_offers_and_answers_without_capabilities() {
    let plain = || Settings { plain: true, ..settings() };
    Host::connecting(plain()).expect(&["SEC 0 !scps"]);
    let mut host = Host::listening(plain());
    host.on("S 0 mss=1000 scps=6000", &["S. 0 ack=1 !scps"]);
    host.on(". 1 ack=1", &[]);
    host.on(". 101+100 ack=1", &[". 1 ack=1 !snack"]);
}
