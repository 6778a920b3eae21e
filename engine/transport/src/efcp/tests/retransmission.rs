//! 7.5.2, 9.5 and 9.6.2 to 9.6.5: what a reliable flow sends, and sends again.

use std::time::Duration;

use super::host::{FRAGMENT, Host, PDU_LIFETIME, reliable, settings, timed};
use crate::DropReason::{BadAck, Duplicate};
use crate::efcp::{Cube, GapReport, Settings};
use crate::{Buffers, Ending, Flow, SendError};

#[test]
fn the_data_run_flag_says_that_all_before_is_acknowledged() {
    let mut host = Host::open(settings(reliable()));
    host.write("a b", &["DT 200! a", "DT 201 b"]);
    host.on("ACK 200/6", &[]);
    host.write("c", &["DT 202 c"]);
    host.on("ACK 202/6", &[]);
    host.write("d", &["DT 203! d"]);
}

#[test]
fn an_sdu_is_cut_into_fragments_and_may_be_empty() {
    let (mut host, full) = (Host::open(settings(reliable())), "x".repeat(FRAGMENT));
    let pdus = [format!("DT 200! {full}.."), format!("DT 201 ..{full}.."), "DT 202 ..y".into()];
    host.write(&format!("{full}{full}y"), &pdus.each_ref().map(String::as_str));
    host.on("ACK 202/6", &[]);
    host.write("_", &["DT 203! _"]);
    host.on("ACK 203/6", &[]);
    assert_eq!((host.acknowledged(), host.held_bytes()), ((2, 81), 0));
}

#[test]
fn sdus_that_wait_together_are_concatenated() {
    let mut host = Host::open(settings(Cube { concatenation: true, ..reliable() }));
    let long = "x".repeat(FRAGMENT - 9);
    let second = format!("DT 201 {long}");
    host.write(&format!("a _ bc {long}"), &["DT 200! a+_+bc", &second]);
    host.after(1000, &["DT 200! a+_+bc"]);
    host.on("ACK 200/6", &[]);
    assert_eq!(host.acknowledged(), (3, 3));
    host.write("d e", &["DT 202 d+e"]);
    host.abort();
    assert_eq!(host.ended(), Some((Ending::Aborted, 3)));
}

#[test]
fn a_write_that_cannot_be_taken_says_why() {
    let mut host = Host::open(settings(reliable()));
    assert_eq!(host.queue(&"x".repeat(201)), Err(SendError::TooLarge));
    host.buffers = Buffers::new(0);
    assert_eq!(host.queue("_"), Err(SendError::NoBuffers));
    host.flow().close(crate::Cause::Normal);
    assert_eq!(host.queue("a"), Err(SendError::NotOpen));
}

#[test]
fn an_ack_releases_pdus_and_measures_the_round_trip() {
    let mut host = Host::sending(timed(reliable()));
    host.wait(800);
    host.on("ACK 201/6", &[]);
    assert_eq!(host.acknowledged(), (2, 2));
    assert_eq!(host.flow().round_trip(), Some(Duration::from_millis(800)));
    host.after(800 + 4 * 400 + 100, &["DT 202! c"]);
    host.on("ACK 203/6", &[]);
    assert_eq!(host.flow().round_trip(), Some(Duration::from_millis(800)));
    host.wait(60_000);
}

#[test]
fn an_ack_of_what_was_not_sent_is_dropped() {
    let mut host = Host::sending(settings(reliable()));
    host.drops("ACK 204/6", BadAck, &[]);
    host.drops("ACK 7/6", BadAck, &[]);
    host.on("SACK 199/6 200-204", &[]);
    assert_eq!(host.acknowledged(), (0, 0));
}

#[test]
fn a_nack_asks_for_everything_from_its_number_and_counts_as_a_retry() {
    let mut host = Host::sending(settings(reliable()));
    for _ in 0..3 {
        host.on("NACK 202/3", &["DT 202 c", "DT 203 d"]);
    }
    host.on("NACK 202/3", &[]);
    assert_eq!(
        (host.ended(), host.counted("nacks_received")),
        (Some((Ending::RetriesExceeded, 4)), 4)
    );
}

#[test]
fn a_selective_ack_spares_its_ranges_and_shows_a_loss() {
    let mut host = Host::sending(settings(reliable()));
    host.on("SACK 199/6 202-202", &[]);
    host.on("SACK 199/6 202-203", &["DT 200! a", "DT 201 b"]);
    host.after(1000, &["DT 200! a"]);
    host.after(2000, &["DT 200! a"]);
    host.on("SACK 199/6 200-200 202-203", &["DT 201! b"]);
    assert_eq!(host.acknowledged(), (1, 1));
}

#[test]
fn a_selective_nack_asks_for_its_ranges_and_releases_nothing() {
    let mut host = Host::sending(settings(reliable()));
    host.on("SNACK 200/6 201-201 203-4000000000", &["DT 201 b", "DT 203 d"]);
    assert_eq!(host.acknowledged(), (0, 0));
}

#[test]
fn the_retransmission_timer_backs_off_and_then_ends_the_flow() {
    let mut host = Host::open(settings(reliable()));
    host.write("a", &["DT 200! a"]);
    for timeout in [1000, 2000, 4000] {
        host.after(timeout, &["DT 200! a"]);
    }
    host.wait(4000);
    assert_eq!((host.ended(), host.counted("timeouts")), (Some((Ending::RetriesExceeded, 1)), 3));
    assert_eq!(host.held_bytes(), 0);
}

#[test]
fn repeated_acks_show_a_loss_where_gaps_are_not_reported() {
    let mut host = Host::sending(settings(Cube { gap_report: GapReport::Ack, ..reliable() }));
    host.on("ACK 199/6", &[]);
    host.on("ACK 199/6", &["DT 200! a"]);
    host.on("ACK 199/6", &[]);
}

#[test]
fn sixteen_pdus_go_before_the_first_ack_which_shows_how_near_the_peer_is() {
    for (round_trip, next) in [(1, 50), (100, 32)] {
        let mut host = Host::open(settings(Cube { window: Some(50), ..reliable() }));
        (0..100).for_each(|_| host.queue("x").unwrap());
        assert_eq!(host.output().len(), 16);
        host.wait(round_trip);
        host.receive("ACK 215/50").unwrap();
        assert_eq!(host.output().len(), next);
    }
}

#[test]
fn progress_ends_the_back_off() {
    let mut host = Host::sending(settings(reliable()));
    host.on("ACK 200/6", &[]);
    host.after(1000, &["DT 201! b"]);
    host.on("ACK 201/6", &["DT 202! c", "DT 203 d"]);
    host.after(1000, &["DT 202! c"]);
}

#[test]
fn a_peer_that_wakes_gets_its_data_at_once() {
    let mut host = Host::open(settings(reliable()));
    host.write("a", &["DT 200! a"]);
    host.after(1000, &["DT 200! a"]);
    host.after(2000, &["DT 200! a"]);
    host.wait(1500);
    host.on("ACK 199/6", &["DT 200! a"]);
    host.after(1000, &["DT 200! a"]);
}

#[test]
fn nothing_is_sent_again_after_r() {
    let retry_time = Duration::from_secs(5);
    let mut host = Host::open(Settings { retry_time, max_retries: 200, ..settings(reliable()) });
    host.write("a", &["DT 200! a"]);
    host.after(1000, &["DT 200! a"]);
    host.after(2000, &["DT 200! a"]);
    host.wait(2000);
    assert_eq!(host.ended(), Some((Ending::RetriesExceeded, 1)));
}

#[test]
fn an_old_control_pdu_is_dropped_for_a_pdu_lifetime() {
    let mut host = Host::sending(settings(reliable()));
    host.on("ACK 200/6 #1", &[]);
    host.on("ACK 203/6 #2", &[]);
    host.drops("ACK 203/0 #2", Duplicate, &[]);
    host.drops("ACK 203/0 #1", Duplicate, &[]);
    host.wait(PDU_LIFETIME + 1);
    host.on("ACK 203/1 #1", &[]);
    host.write("e f", &["DT 204! e"]);
}

#[test]
fn a_lost_control_pdu_draws_an_empty_transfer_pdu() {
    let mut host = Host::sending(settings(reliable()));
    host.on("ACK 201/6 #3", &["DT 201"]);
    host.on("ACK 202/6 #5", &[]);
    assert_eq!(host.counted("control_lost"), 2);
    Host::receiving(settings(reliable())).drops("DT 100", Duplicate, &["ACK 100/6"]);
}

#[test]
fn a_control_ack_that_is_behind_draws_an_update() {
    let mut host = Host::receiving(settings(reliable()));
    host.on("CACK 0/0 seen=1", &[]);
    host.on("CACK 0/0 seen=0", &["ACK 100/6"]);
}
