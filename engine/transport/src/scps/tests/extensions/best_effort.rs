//! The best-effort service (3.3.2).

use super::super::host::{Host, route, settings, settings_on};
use super::{millis, open, unhindered};
use crate::scps::{BestEffort, RouteSettings, Settings};
use crate::{Cause, DropReason, Ending, Event, Flow, Gap};

pub(super) const WILLING: &str = "mss=1000 scps=e000";

pub(super) fn best_effort(r2: u8, route: RouteSettings) -> Settings {
    let limits = BestEffort { r2, be1: 30, be2: millis(2000) };
    Settings { best_effort: Some(limits), ..settings_on(route) }
}

fn sender(r2: u8) -> Host {
    open(best_effort(r2, unhindered()), WILLING)
}

/// BE1 is 3,000 bytes.
fn receiving() -> Settings {
    best_effort(3, RouteSettings { receive_pipe: Some(10_000), ..route() })
}

fn gap(offset: u64, len: u64) -> Gap {
    Gap { offset, len }
}

/// 3.3.2.1, and note 1 of table 3-1.
#[test]
fn best_effort_needs_both_ends() {
    Host::connecting(receiving()).expect(&["SEC 0 scps=e000"]);
    Host::listening(receiving()).on("S 0 scps=e000", &["S. 0 scps=e000"]);
    for (settings, fields) in [(settings(), WILLING), (receiving(), super::SNACK)] {
        Host::listening(settings.clone()).on(&format!("S 0 {fields}"), &["S. 0 scps=6000"]);
        let mut host = open(settings, fields);
        host.receive_ranks(1..9);
        host.queue(10).unwrap();
        host.skip(100_000);
        assert!(host.sdus.is_empty() && host.gaps.is_empty() && host.abandoned.is_empty());
        assert!(host.counter("timeouts") > 3);
    }
}

/// 3.3.2.2.4, 3.3.2.2.8, 3.3.2.3.2
#[test]
fn a_segment_is_given_up_after_r2_transmissions() {
    let mut host = sender(3);
    host.write(1000, &["P. 1+1000"]);
    host.wait(100);
    host.on(". 1 ack=1001", &[]);
    host.write(300, &["P. 1001+300"]);
    host.after(1100, &["P. 1001+300"]);
    host.after(1100, &["P. 1001+300"]);
    host.wait(1100);
    assert_eq!(host.abandoned, [gap(1000, 300)]);
    assert_eq!(host.events.last(), Some(&Event::Acknowledged { sdus: 0, bytes: 300 }));
    assert_eq!((host.counter("best_effort_abandoned"), host.held_bytes()), (1, 0));
    host.write(10, &["P. 1301+10"]);
}

/// 3.3.2.2.8
#[test]
fn snack_counts_towards_r2() {
    let mut host = sender(2);
    host.burst(3000);
    host.wait(100);
    host.on(". 1 ack=1001 snack=0/1", &[". 1001+1000"]);
    host.wait(130);
    host.on(". 1 ack=1001 snack=0/1", &[]);
    assert_eq!(host.abandoned, [gap(1000, 1000)]);
    host.on(". 1 ack=1001 snack=0/1", &[]);
    host.on(". 1 ack=3001", &[]);
    assert_eq!(host.held_bytes(), 0);
}

/// 3.3.2.2.1, 3.3.2.2.6
#[test]
fn r1_counts_transmissions() {
    let mut host = open(Settings { r1: 2, ..best_effort(5, unhindered()) }, WILLING);
    host.write(10, &["P. 1+10"]);
    assert_eq!(host.counter("r1_reached"), 0);
    for _ in 0..2 {
        host.after(1100, &["P. 1+10"]);
        assert_eq!(host.counter("r1_reached"), 1);
    }
}

/// 3.3.2.2.5, 3.3.2.2.7 a
#[test]
fn r1_is_kept_below_r2() {
    for (r2, reached) in [(3, 1), (1, 0)] {
        let mut host = sender(r2);
        host.burst(10);
        host.skip(1100);
        assert_eq!(host.counter("r1_reached"), reached);
    }
}

/// 3.3.2.2.7 b, and 6.2.2.13: it needs no acknowledgements.
#[test]
fn with_r2_of_1_nothing_is_kept() {
    let mut host = sender(1);
    for _ in 0..3 {
        assert_eq!((host.burst(50_000), host.held_bytes()), (50, 0));
    }
    host.wait(400_000);
    assert_eq!(host.abandoned.iter().map(|gap| gap.len).sum::<u64>(), 150_000);
    assert_eq!(host.ended(), None);
}

/// 3.3.2.2.9
#[test]
fn r2_of_0_retransmits_for_ever() {
    let mut host = sender(0);
    host.write(10, &["P. 1+10"]);
    (0..400).for_each(|_| host.after(1100, &["P. 1+10"]));
    assert!(host.abandoned.is_empty());
}

/// 3.3.2.2.8, once the acknowledgement is two round trips late.
#[test]
fn a_full_window_gives_up_its_oldest_segment() {
    let mut host = sender(9);
    host.on(". 1 ack=1 win=2000", &[]);
    host.write(3000, &[". 1+1000", ". 1001+1000"]);
    host.wait(150);
    host.on(". 1 ack=1 win=2000", &[]);
    host.now = host.now + millis(51);
    host.on(". 1 ack=1 win=2000", &["P. 2001+1000"]);
    assert_eq!(host.abandoned, [gap(0, 1000)]);
}

/// 3.3.2.2.11: SYN has a limit of its own. So has FIN, or the peer would never see the end.
#[test]
fn syn_and_fin_are_never_given_up() {
    let mut host = Host::connecting(best_effort(1, unhindered()));
    host.expect(&["S 0"]);
    host.after(1000, &["S 0"]);
    let mut host = sender(1);
    host.queue(10).unwrap();
    host.close(Cause::Normal, &["P. 1+10", "F. 11"]);
    (0..3).for_each(|_| host.after(1100, &["F. 11"]));
    host.on("F. 1 ack=12", &[". 12 ack=2"]);
    assert_eq!(host.ended(), Some((Ending::Closed, 0)));
}

/// 6.2.4.2.11: the probe's number has to be old for a peer that never saw the last data.
#[test]
fn a_probe_is_answered_after_the_tail_was_given_up() {
    let keepalive = Some(millis(5000));
    let mut host = open(Settings { keepalive, ..best_effort(1, unhindered()) }, WILLING);
    host.burst(3000);
    let probe = host.run(5000).remove(0);
    let probe = format!(". {} ack=1", probe.split(' ').nth(1).unwrap());
    sender(1).drops(&probe, DropReason::Duplicate, &[". 1 ack=1"]);
}

/// 3.3.2.4.4 a, 3.3.2.4.6
#[test]
fn be1_skips_a_gap_when_enough_waits_behind_it() {
    let mut host = open(receiving(), WILLING);
    host.receive_ranks([0, 3, 4]);
    host.expect(&[". 1 ack=1001"]);
    assert_eq!((host.gaps.len(), host.read), (0, 1000));
    host.on(". 5001+1000 ack=1", &[". 1 ack=6001 !snack"]);
    assert_eq!((host.sdu_lens(), &host.gaps), (vec![1000, 3000], &vec![gap(1000, 2000)]));
    assert_eq!(host.counter("best_effort_gaps"), 1);
    host.drops(". 1001+1000 ack=1", DropReason::Duplicate, &[". 1 ack=6001"]);
}

/// 3.3.2.4.4 b, 3.3.2.4.7
#[test]
fn be2_skips_each_gap_in_its_own_time() {
    let mut host = open(receiving(), "mss=1000 scps=8000");
    host.on(". 101+100 ack=1", &[". 1 ack=1"]);
    host.wait(500);
    host.on(". 501+100 ack=1", &[". 1 ack=1"]);
    host.after(1500, &[". 1 ack=201"]);
    host.after(2000, &[". 1 ack=601"]);
    assert_eq!((host.sdu_lens(), &host.gaps), (vec![100, 100], &vec![gap(0, 100), gap(200, 300)]));
}

/// 3.3.2.4.7 b
#[test]
fn a_hole_that_is_filled_stops_be2() {
    let mut host = open(receiving(), WILLING);
    host.on(". 1001+1000 ack=1", &[". 1 ack=1"]);
    host.on(". 1+1000 ack=1", &[". 1 ack=2001"]);
    host.wait(10_000);
    assert_eq!((host.gaps.len(), host.read), (0, 2000));
}

/// 3.3.2.4.6 b, c
#[test]
fn a_slow_reader_meets_the_gap_at_its_place() {
    let mut host = open(receiving(), WILLING);
    host.reading = false;
    host.receive_ranks([0, 2, 3, 4]);
    let (flow, buffers) = host.flow();
    assert_eq!((flow.take_gap(buffers), flow.next_sdu(buffers)), (None, Some(1000)));
    flow.read_sdu(buffers, &mut Vec::new());
    assert_eq!((flow.next_sdu(buffers), flow.take_gap(buffers)), (None, Some(gap(1000, 1000))));
    host.read = 2000;
    host.drain();
    assert_eq!(host.sdu_lens(), [3000]);
}

/// 3.3.2.2.8 lets a sender run beyond the window.
#[test]
fn a_receiver_catches_up_with_data_beyond_its_window() {
    let mut host = open(receiving(), WILLING);
    host.on(". 50001+1000 ack=1", &[". 1 ack=51001"]);
    assert_eq!((host.sdu_lens(), &host.gaps), (vec![1000], &vec![gap(0, 50_000)]));
}

/// D3.2.6
#[test]
fn a_lost_tail_is_a_gap_before_the_end() {
    let mut host = open(receiving(), "mss=1000 scps=8000");
    host.on("F. 701 ack=1", &[". 1 ack=1"]);
    host.after(2000, &[". 1 ack=702"]);
    assert_eq!(host.gaps, [gap(0, 700)]);
    assert!(host.flow().0.peer_finished());
}

/// 3.3.1.3.9
#[test]
fn a_gap_ends_the_record_that_it_interrupts() {
    let mut host = open(Settings { records: true, ..receiving() }, WILLING);
    host.receive(". 1+100 ack=1").unwrap();
    host.receive(". 201+50 ack=1 rec").unwrap();
    host.skip(2000);
    assert_eq!((host.sdu_lens(), &host.gaps), (vec![100, 50], &vec![gap(100, 100)]));
}

#[test]
fn no_gap_is_kept_for_a_reader_that_has_stopped() {
    let mut host = open(receiving(), WILLING);
    let (connection, buffers) = host.flow();
    connection.stop_receiving(buffers);
    host.drops("F. 1001 ack=1", DropReason::Closed, &["R. 1"]);
    assert_eq!(host.held_bytes(), 0);
}
