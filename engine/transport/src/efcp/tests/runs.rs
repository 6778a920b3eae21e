//! 7.5.4, 7.5.5 and 5.2: the inactivity timers, and the change of connection.

use std::sync::Arc;

use super::host::{DELTA_T, Host, PDU_LIFETIME, reliable, settings, unreliable};
use crate::DropReason::{Duplicate, OutOfWindow, Unexpected};
use crate::Ending;
use crate::efcp::{Cube, DefaultPolicies, Settings};

/// No SDU begins after this number.
const THRESHOLD: u64 = (3 << 30) - 1;

#[test]
fn the_receiver_forgets_a_run_after_two_delta_t() {
    let mut host = Host::listening(settings(reliable()));
    host.on("DT 100! a..", &["ACK 100/6"]);
    host.wait(2 * DELTA_T - 1);
    host.drops("DT 7! z", Duplicate, &["ACK 100/6"]);
    host.wait(1);
    assert_eq!(host.held_bytes(), 0);
    host.drops("DT 101! ..b", Unexpected, &[]);
    host.drops("DT 8 y", Unexpected, &[]);
    host.on("DT 7! z", &["ACK 7/6"]);
    host.has_read(&["z"]);
    assert_eq!((host.counted("runs"), host.ended()), (2, None));
}

#[test]
fn unread_sdus_outlast_their_run_and_count_against_the_next() {
    let mut host = Host::listening(settings(Cube { window: Some(1), ..reliable() }));
    host.reading = false;
    host.on("DT 100! a", &["ACK 100/0"]);
    host.wait(2 * DELTA_T);
    host.drops("DT 7! b", OutOfWindow, &["ACK 6/0"]);
    host.reading = true;
    host.expect(&["ACK 6/1"]);
    host.on("DT 7! b", &["ACK 7/1"]);
    host.has_read(&["a", "b"]);
}

#[test]
fn a_rendezvous_begins_a_run_that_the_receiver_has_forgotten() {
    let mut host = Host::receiving(settings(reliable()));
    host.wait(2 * DELTA_T);
    host.on("RV 100", &["CACK 100/6"]);
    host.on("DT 101! b", &["ACK 101/6"]);
}

#[test]
fn an_sdu_that_was_delivered_in_part_and_never_finished_ends_the_flow() {
    let mut host = Host::listening(settings(Cube { partial_delivery: true, ..reliable() }));
    host.on("DT 100! a..", &["ACK 100/6"]);
    host.wait(2 * DELTA_T);
    assert_eq!(host.ended(), Some((Ending::Truncated, 0)));
}

#[test]
fn the_sender_begins_a_new_run_after_three_delta_t() {
    let mut host = Host::sending(settings(reliable()));
    host.on("ACK 203/1", &[]);
    host.wait(3 * DELTA_T - 1);
    host.write("e", &["DT 204! e"]);
    host.on("ACK 204/0", &[]);
    host.wait(3 * DELTA_T);
    host.write("f g", &["DT 200! f", "DT 201 g"]);
}

#[test]
fn by_default_each_run_starts_at_a_random_number() {
    let mut host =
        Host::open(Settings { policies: Arc::new(DefaultPolicies), ..settings(unreliable()) });
    let mut firsts = std::collections::HashSet::new();
    for _ in 0..20 {
        host.queue("a").unwrap();
        assert!(firsts.insert(host.output()));
        host.wait(3 * DELTA_T);
    }
}

#[test]
fn the_sender_drains_a_connection_and_changes_before_its_numbers_roll_over() {
    let mut host = Host::sending(settings(reliable()));
    host.on("ACK 203/6", &[]);
    let sender = &mut host.flow().sender;
    (sender.left_edge, sender.last_sent, sender.right_edge) =
        (THRESHOLD - 1, THRESHOLD - 1, THRESHOLD + 5);
    host.write("e f", &[&format!("DT {THRESHOLD}! e")]);
    host.on(&format!("ACK {THRESHOLD}/6"), &[]);
    host.after(DELTA_T + PDU_LIFETIME, &["DT 200! f SECOND"]);
    host.on("ACK 200/6", &[]);
    assert_eq!(host.acknowledged().0, 5);
    host.on("ACK 200/6 SECOND", &[]);
    assert_eq!((host.acknowledged().0, host.counted("rollovers")), (6, 1));
}

#[test]
fn the_receiver_follows_to_the_new_connection_and_drops_what_is_late_on_the_old() {
    let mut host = Host::receiving(settings(reliable()));
    host.wait(PDU_LIFETIME);
    host.drops("DT 8 c SECOND", Unexpected, &[]);
    host.on("DT 7! b SECOND", &["ACK 7/6 SECOND"]);
    host.wait(PDU_LIFETIME - 1);
    host.drops("DT 100! a", Duplicate, &[]);
    host.wait(DELTA_T);
    host.on("DT 100! c", &["ACK 100/6"]);
    host.has_read(&["b", "c"]);
    assert_eq!((host.counted("runs"), host.counted("rollovers")), (1, 2));
}

#[test]
fn without_retransmission_no_sdu_is_joined_across_connections() {
    let mut host = Host::receiving(settings(unreliable()));
    host.on("DT 101 b..", &["FC 101/6"]);
    host.wait(PDU_LIFETIME);
    host.on("DT 8! ..c SECOND", &["FC 8/6 SECOND"]);
    host.has_read(&["<1:0>"]);
}
