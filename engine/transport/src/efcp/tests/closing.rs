//! The end of a flow, and the flow that follows it.

use super::host::{DELTA_T, Host, reliable, settings, timed, unreliable};
use crate::DropReason::{Closed, Duplicate, Overloaded};
use crate::{Cause, Ending, Event, Flow};

/// It has read `a` as 100, answered with `r` as 200, and closed.
fn closed() -> Host {
    let mut host = Host::receiving(settings(reliable()));
    host.write("r", &["DT 200! r"]);
    host.close(&[]);
    assert_eq!(host.ended(), None);
    host.on("ACK 200/6", &[]);
    assert_eq!(host.ended(), Some((Ending::Closed, 0)));
    host
}

#[test]
fn a_closed_flow_acknowledges_duplicates_until_the_timers_have_run_out() {
    let mut host = closed();
    host.wait(2 * DELTA_T - 200);
    host.drops("DT 100! a", Duplicate, &["ACK 100/6"]);
    host.wait(DELTA_T + 199);
    assert!(host.connection.is_some());
    host.wait(1);
    assert!(host.connection.is_none());
}

#[test]
fn a_close_sends_the_ack_that_was_waiting() {
    let mut host = Host::listening(timed(reliable()));
    host.on("DT 100! a", &[]);
    host.close(&["ACK 100/6"]);
}

#[test]
fn new_data_after_a_close_opens_a_flow_that_goes_on_with_the_numbers() {
    let mut host = closed();
    host.events.clear();
    host.drops("DT 102 c", Closed, &[]);
    host.on("DT 101! b", &["ACK 101/6"]);
    assert_eq!(host.events, [Event::Opened]);
    host.drops("DT 100! a", Duplicate, &["ACK 101/6"]);
    host.write("s", &["DT 201! s"]);
    host.has_read(&["b"]);
}

#[test]
fn without_retransmission_any_new_pdu_opens_the_next_flow() {
    let mut host = Host::receiving(settings(unreliable()));
    host.close(&[]);
    host.drops("DT 100! a", Duplicate, &["FC 100/6"]);
    host.on("DT 101 b", &["FC 101/6"]);
    host.has_read(&["b"]);
}

#[test]
fn no_flow_follows_while_the_peers_state_is_unknown() {
    let mut host = Host::receiving(settings(reliable()));
    host.write("r", &["DT 200! r"]);
    host.abort();
    host.drops("DT 101! b", Closed, &[]);
    host.wait(3 * DELTA_T);
    host.on("DT 101! b", &["ACK 101/6"]);
}

#[test]
fn what_ended_a_flow_does_not_open_another() {
    let mut host = Host::receiving(settings(reliable()));
    host.receive("DT 102 ..c").unwrap();
    host.receive("DT 101! b").unwrap();
    host.output();
    host.drops("DT 101! b", Closed, &[]);
    host.has_read(&["b"]);
}

#[test]
fn an_unconfirmed_sdu_is_not_acknowledged_after_the_end() {
    let mut host = Host::open(settings(reliable()));
    host.flow().require_confirmation();
    host.on("DT 100! a", &[]);
    host.abort();
    host.drops("DT 100! a", Duplicate, &["ACK 99/6"]);
}

#[test]
fn a_flow_that_stopped_receiving_acknowledges_nothing_new() {
    let mut host = Host::receiving(settings(reliable()));
    host.reading = false;
    host.on("DT 101! b", &["ACK 101/5"]);
    assert_eq!(host.connection.as_mut().unwrap().stop_receiving(&mut host.buffers), 1);
    host.drops("DT 102! c", Closed, &[]);
    // The peer's retries run out, which is its only sign that `b` was lost.
    host.close(&[]);
    host.drops("DT 102! c", Closed, &[]);
}

#[test]
fn no_flow_follows_one_that_discarded_what_it_had_selectively_acknowledged() {
    for stops in [false, true] {
        let mut host = Host::receiving(settings(reliable()));
        host.on("DT 102 c", &["SACK 100/6 102-102"]);
        if stops {
            host.connection.as_mut().unwrap().stop_receiving(&mut host.buffers);
        }
        host.flow().close(Cause::Normal);
        host.drops("DT 101! b", Closed, &[]);
    }
}

#[test]
fn a_flow_whose_successor_is_refused_keeps_its_state() {
    let mut host = closed();
    host.refuses = true;
    host.drops("DT 101! b", Overloaded, &[]);
    host.drops("DT 100! a", Duplicate, &["ACK 100/6"]);
    host.refuses = false;
    host.on("DT 101! b", &["ACK 101/6"]);
    host.write("s", &["DT 201! s"]);
}

#[test]
fn control_numbers_go_on_for_as_long_as_the_peers_run() {
    let mut host = Host::receiving(settings(reliable()));
    host.close(&[]);
    host.wait(3 * DELTA_T - 101);
    assert!(host.connection.is_some());
    // The host checks that this ack is numbered 2.
    host.on("DT 101! b", &["ACK 101/6"]);
}

#[test]
fn an_idle_flow_ends_and_the_next_run_starts_cleanly() {
    let mut host = Host::listening(settings(reliable()));
    host.on("DT 100! a", &["ACK 100/6"]);
    host.wait(599_999);
    assert_eq!(host.ended(), None);
    host.wait(1);
    assert_eq!(host.ended(), Some((Ending::Idle, 0)));
    assert!(host.connection.is_none());
    host.on("DT 7! b", &["ACK 7/6"]);
}
