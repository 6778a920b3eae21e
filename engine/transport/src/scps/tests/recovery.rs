//! Loss and congestion: the timer (RFC 6298), fast recovery (RFC 5681, RFC 6582), SACK (RFC 2018,
//! RFC 8985) and ECN (RFC 3168).

use std::time::Duration;

use super::host::{Host, route, settings, settings_on};
use crate::scps::{Congestion, Loss, RouteSettings, Settings};
use crate::{DropReason, Ending};

/// The timeout is the formula's alone.
fn unbounded() -> Settings {
    settings_on(RouteSettings {
        min_timeout: Duration::from_millis(1),
        rtt: Duration::from_secs(1),
        rtt_variance: Duration::ZERO,
        ..route()
    })
}

/// The first window of ten segments has been in flight for 100 ms, with `queued` more behind it.
pub(super) fn in_flight(syn: &str, queued: usize) -> Host {
    in_flight_on(settings(), syn, queued)
}

fn in_flight_on(settings: Settings, syn: &str, queued: usize) -> Host {
    let mut host = Host::listening(settings);
    host.receive(&format!("{syn} mss=1000")).unwrap();
    host.output();
    host.wait(100);
    host.on(". 1 ack=1", &[]);
    host.queue((10 + queued) * 1000).unwrap();
    assert_eq!(host.output().len(), 10);
    host.wait(100);
    host
}

/// How many segments an acknowledgement lets out.
pub(super) fn released_by(host: &mut Host, ack: &str) -> usize {
    host.receive(ack).unwrap();
    host.output().len()
}

#[test]
fn the_timeout_follows_jacobsons_estimator() {
    let mut host = Host::listening(unbounded());
    host.on("S 0", &["S. 0"]);
    host.wait(400);
    host.on(". 1 ack=1", &[]);
    host.write(10, &["P. 1+10"]);
    host.wait(800);
    host.on(". 1 ack=11", &[]);
    host.write(10, &["P. 11+10"]);
    host.wait(1600);
    host.on(". 1 ack=21", &[]);
    host.write(10, &["P. 21+10"]);
    host.after(900 + 4 * 500, &["P. 21+10"]);
}

#[test]
fn karn_takes_no_sample_from_a_retransmission_and_keeps_the_back_off() {
    let mut host = Host::plain();
    host.write(10, &["P. 1+10"]);
    host.after(1000, &["P. 1+10"]);
    host.on(". 1 ack=11", &[]);
    host.write(10, &["P. 11+10"]);
    host.wait(1999);
    host.on(". 1 ack=21", &[]);
    host.write(10, &["P. 21+10"]);
    host.after(1999 + 4 * 1999 / 2, &["P. 21+10"]);
}

#[test]
fn a_timestamp_measures_a_retransmission_unless_we_never_sent_it() {
    for (echo, timeout) in [(1000, 1200), (-5000, 2000), (1201, 2000)] {
        let mut host = Host::established(settings(), "ts=0/0");
        host.write(10, &["P. 1+10 ts=0/0"]);
        host.after(1000, &["P. 1+10 ts=1000/0"]);
        host.wait(200);
        host.on(&format!(". 1 ack=11 ts=1/{echo}"), &[]);
        host.write(10, &["P. 11+10"]);
        host.after(timeout, &["P. 11+10"]);
    }
}

#[test]
fn timeouts_double_up_to_the_bound_and_then_end_the_connection() {
    let mut host = Host::plain();
    host.write(10, &["P. 1+10"]);
    for seconds in [1, 2, 4, 8, 16, 32, 60, 60, 60] {
        host.after(seconds * 1000, &["P. 1+10"]);
    }
    host.after(60_000, &["R. 11"]);
    assert_eq!(host.ended(), Some((Ending::RetriesExceeded, 1)));
    assert_eq!((host.counter("timeouts"), host.counter("r1_reached")), (9, 1));
}

#[test]
fn slow_start_doubles_the_window_and_a_pause_undoes_it() {
    let mut host = in_flight("S 0", 20);
    assert_eq!(released_by(&mut host, ". 1 ack=2001"), 4);
    assert_eq!(released_by(&mut host, ". 1 ack=10001"), 16);
    host.on(". 1 ack=30001", &[]);
    host.wait(5000);
    host.queue(30_000).unwrap();
    assert_eq!(host.output().len(), 10);
}

#[test]
fn a_timeout_starts_again_from_one_segment() {
    let mut host = in_flight("S 0", 0);
    host.after(1000, &[". 1+1000"]);
    host.on(". 1 ack=1001", &[". 1001+1000", ". 2001+1000"]);
}

#[test]
fn the_third_duplicate_retransmits_and_recovery_halves_the_window() {
    let mut host = in_flight("S 0", 40);
    // RFC 3042
    host.on(". 1 ack=1", &[". 10001+1000"]);
    host.on(". 1 ack=1", &[". 11001+1000"]);
    host.on(". 1 ack=1", &[". 1+1000"]);
    (0..4).for_each(|_| host.on(". 1 ack=1", &[]));
    host.on(". 1 ack=1", &[". 12001+1000"]);
    host.wait(100);
    assert_eq!(released_by(&mut host, ". 1 ack=13001"), 5);
    // Congestion avoidance: one more segment for each window.
    assert_eq!(released_by(&mut host, ". 1 ack=18001"), 6);
    assert_eq!(host.counter("timeouts"), 0);
}

#[test]
fn a_partial_acknowledgement_retransmits_the_next_hole() {
    let mut host = in_flight("S 0", 0);
    (0..2).for_each(|_| host.on(". 1 ack=1", &[]));
    host.on(". 1 ack=1", &[". 1+1000"]);
    host.wait(100);
    host.on(". 1 ack=4001", &[". 4001+1000"]);
}

#[test]
fn window_updates_and_data_are_no_duplicates() {
    let mut host = in_flight("S 0", 0);
    for round in 0..4 {
        host.on(&format!(". {} ack=1 win={}", round + 1, 20_000 + round), &[]);
        host.on(&format!(". {}+1 ack=1 win={}", round + 1, 20_000 + round), &[". 10001"]);
    }
}

#[test]
fn a_batch_beyond_a_hole_draws_the_three_duplicates_that_a_plain_sender_needs() {
    let mut host = Host::plain();
    for start in (1001..9001).step_by(1000) {
        host.receive(&format!(". {start}+1000 ack=1")).unwrap();
    }
    host.expect(&[". 1 ack=1 win=65535"; 3]);
}

/// The third example of RFC 2018 section 7, with more holes than blocks.
#[test]
fn our_sack_lists_the_latest_block_first() {
    let mut host = Host::established(settings(), "sackok ts=0/0");
    host.on(". 101+100 ack=1", &[". 1 ack=1 sack=101-201"]);
    host.on(". 301+100 ack=1", &[". 1 ack=1 sack=301-401,101-201"]);
    host.on(". 501+100 ack=1", &[". 1 ack=1 sack=501-601,301-401,101-201"]);
    host.on(". 701+100 ack=1", &[". 1 ack=1 sack=701-801,501-601,301-401"]);
    host.on(". 201+100 ack=1", &[". 1 ack=1 sack=101-401,701-801,501-601"]);
    host.on(". 1+100 ack=1", &[". 1 ack=401 sack=701-801,501-601"]);
    host.on(". 401+300 ack=1", &[". 1 ack=801 !sack"]);
}

#[test]
fn the_peers_sack_has_only_the_holes_sent_again() {
    let mut host = in_flight("S 0 sackok", 0);
    host.on(". 1 ack=1 sack=5001-10001,1001-4001", &[]);
    // A quarter of the round trip is allowed for reordering.
    host.after(25, &[". 1+1000", ". 4001+1000"]);
    host.wait(100);
    // The first retransmission was lost too.
    host.on(". 1 ack=1 sack=1001-10001", &[". 1+1000"]);
    host.on(". 1 ack=10001", &[]);
    assert_eq!(host.counter("timeouts"), 0);
}

#[test]
fn a_little_reordering_is_no_loss() {
    let mut host = in_flight("S 0 sackok", 0);
    host.on(". 1 ack=1001", &[]);
    host.on(". 1 ack=1001 sack=2001-3001", &[]);
    host.wait(20);
    host.on(". 1 ack=10001", &[]);
}

#[test]
fn a_lost_tail_is_probed_before_the_timeout() {
    let mut host = in_flight("S 0 sackok", 0);
    host.on(". 1 ack=8001", &[]);
    host.after(200, &["P. 9001+1000"]);
    host.wait(100);
    host.on(". 1 ack=8001 sack=9001-10001", &[". 8001+1000"]);
}

/// The segments that go in the second round after a tail probe, which has drawn these answers.
fn window_after_a_probe(route: RouteSettings, answers: &[&str]) -> usize {
    let mut host = in_flight_on(settings_on(route), "S 0 sackok", 0);
    host.on(". 1 ack=9001", &[]);
    host.after(250, &["P. 9001+1000"]);
    host.wait(100);
    answers.iter().for_each(|answer| host.on(answer, &[]));
    host.write(1000, &["P. 10001+1000"]);
    host.wait(100);
    host.on(". 1 ack=11001", &[]);
    host.queue(40_000).unwrap();
    host.output().len()
}

/// RFC 8985 7.4.2
#[test]
fn a_loss_that_only_the_probe_repairs_reduces_the_window() {
    let vegas = RouteSettings { congestion: Congestion::Vegas, ..route() };
    for (route, whole, reduced) in [(route(), 19, 9), (vegas, 10, 7)] {
        let window = |answers| window_after_a_probe(route.clone(), answers);
        assert_eq!(window(&[". 1 ack=10001"]), reduced);
        assert_eq!(window(&[". 1 ack=10001", ". 1 ack=10001 sack=1-1001"]), reduced);
        // Both copies have arrived, which a peer without D-SACK shows by a duplicate.
        assert_eq!(window(&[". 1 ack=10001 sack=9001-10001"]), whole);
        assert_eq!(window(&[". 1 ack=10001", ". 1 ack=10001 sack=9001-10001"]), whole);
        assert_eq!(window(&[". 1 ack=10001", ". 1 ack=10001"]), whole);
    }
    let corrupting = RouteSettings { loss: Loss::Corruption, ..route() };
    assert_eq!(window_after_a_probe(corrupting, &[". 1 ack=10001"]), 19);
}

#[test]
fn a_probe_that_the_rate_holds_back_reduces_nothing() {
    let window_after = |delay| {
        // A segment takes a second, so the probe is due long before it may leave.
        let slow = RouteSettings { rate: Some(8320), ..route() };
        let mut host = Host::established(settings_on(slow), "sackok mss=1000");
        for (start, delay) in [(1, 10), (1001, delay), (2001, 10)] {
            host.advance(2000);
            host.write(1000, &[&format!("P. {start}+1000")]);
            host.wait(delay);
            host.on(&format!(". 1 ack={}", start + 1000), &[]);
        }
        host.settings.default_route.set_rate(Some(1 << 30)).unwrap();
        host.advance(2000);
        host.queue(40_000).unwrap();
        host.run(5).len()
    };
    assert_eq!([10, 400].map(window_after), [10, 10]);
}

#[test]
fn a_probe_that_begins_a_recovery_costs_no_second_reduction() {
    let mut host = in_flight("S 0 sackok", 0);
    host.on(". 1 ack=2001", &[]);
    host.after(200, &["P. 9001+1000"]);
    host.wait(100);
    host.on(". 1 ack=2001 sack=3001-10001", &[". 2001+1000"]);
    host.wait(100);
    host.on(". 1 ack=10001", &[]);
    host.write(1000, &["P. 10001+1000"]);
    host.wait(100);
    host.on(". 1 ack=11001", &[]);
    host.queue(40_000).unwrap();
    assert_eq!(host.output().len(), 4);
}

/// RFC 2018 section 8
#[test]
fn data_that_the_peer_listed_and_dropped_goes_again() {
    let mut host = in_flight("S 0 sackok", 0);
    host.on(". 1 ack=1 sack=1001-10001", &[]);
    host.after(25, &[". 1+1000"]);
    host.on(". 1 ack=1001", &[]);
    host.advance(5000);
    host.expect(&[". 1001+1000"]);
}

#[test]
fn sack_blocks_outside_what_was_sent_are_ignored() {
    let mut host = in_flight("S 0 sackok", 0);
    host.on(". 1 ack=1 sack=5001-10002,9001-2001,2000000000-2000000100", &[]);
    host.wait(99);
}

#[test]
fn ecn_needs_the_setup_flags_of_the_peer() {
    for (syn_ack, class) in [("SE.", "02"), ("SEC.", "00"), ("S.", "00")] {
        let mut host = Host::connecting(settings());
        host.expect(&["SEC 0 class=00"]);
        host.on(&format!("{syn_ack} 0 ack=1"), &[". 1 ack=1 class=00"]);
        host.write(10, &[&format!("P. 1+10 class={class}")]);
        host.after(1000, &["P. 1+10 class=00"]);
    }
    Host::listening(settings()).on("SE 0", &["S. 0"]);
    Host::listening(settings_on(RouteSettings { ecn: false, ..route() })).on("SEC 0", &["S. 0"]);
}

#[test]
fn a_congestion_mark_is_echoed_until_the_peer_has_reduced() {
    let mut host = Host::listening(settings()).opened_by("SEC 0", ". 1 ack=1");
    host.drops(". 99999+10 ack=1 class=03", DropReason::OutOfWindow, &[". 1 ack=1"]);
    host.on(". 1+10 ack=1 class=03", &["E. 1 ack=11"]);
    host.on(". 11+10 ack=1 class=02", &["E. 1 ack=21"]);
    host.on("C. 21+10 ack=1 class=03", &["E. 1 ack=31"]);
    host.on("C. 31+10 ack=1 class=02", &[". 1 ack=41"]);
    Host::plain().on(". 1+10 ack=1 class=03", &[". 1 ack=11"]);
}

#[test]
fn an_echo_halves_the_window_once_for_each_round_trip() {
    let mut host = in_flight("SEC 0", 20);
    host.on("E. 1 ack=1", &[]);
    host.on("E. 1 ack=5001", &[]);
    host.on("E. 1 ack=6001", &["C. 10001+1000 class=02"]);
    assert_eq!(released_by(&mut host, "E. 1 ack=10001"), 4);
    assert_eq!(host.counter("congestion_echoes"), 1);
    host.on("E. 1 ack=11001", &[]);
    assert_eq!(host.counter("congestion_echoes"), 2);
}
