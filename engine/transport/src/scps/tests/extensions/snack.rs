//! Selective negative acknowledgement (3.5), and fewer acknowledgements (6.2.2.10).

use super::super::host::{Host, route, settings, settings_on};
use super::{millis, open, open_on, unhindered};
use crate::DropReason;
use crate::scps::{RouteSettings, Snack};

/// The segments that have arrived in the example of 3.5.3.
const EXAMPLE: [u32; 7] = [3, 4, 5, 6, 8, 9, 12];

fn long() -> RouteSettings {
    RouteSettings { snack: Snack::Long, ..route() }
}

/// With 13 segments in flight for a round trip.
fn sender() -> Host {
    let mut host = open_on(unhindered());
    assert_eq!(host.burst(13_000), 13);
    host.wait(100);
    host
}

/// The options of its one answer to the example's segments.
fn report_of_example(mut host: Host) -> Vec<u8> {
    host.receive_ranks(EXAMPLE);
    let [answer] = host.packets().try_into().unwrap();
    answer.options
}

/// 3.5.3.4, figure 3-3
#[test]
fn the_example_in_long_form() {
    assert_eq!(report_of_example(open_on(long())), [0x15, 8, 0, 0, 0, 3, 0xF6, 0x40]);
}

/// 3.5.3.4, figure 3-4. It is also what a peer without SN2 gets.
#[test]
fn the_example_in_short_form() {
    let short = [[0x15, 6, 0, 0, 0, 3], [0x15, 6, 0, 7, 0, 1], [0x15, 6, 0, 10, 0, 2]];
    for host in [open_on(route()), open(settings_on(long()), "mss=1000 scps=4000")] {
        assert_eq!(report_of_example(host), [short.as_flattened(), &[0, 0]].concat());
    }
}

/// 3.5.3.3, 3.5.3.4, and 3.5.2.5.2 d for the zeroes at the end.
#[test]
fn either_form_draws_the_holes_in_rising_order() {
    for (report, options) in [("raw=150800000003f640", 1), ("snack=10/2 snack=0/3 snack=7/1", 3)] {
        let mut host = sender();
        assert_eq!(host.draws(&format!(". 1 ack=1 {report}")), [1, 1001, 2001, 7001, 10001, 11001]);
        assert_eq!(host.counter("snacks_received"), options);
    }
    assert_eq!(sender().draws(". 1 ack=1 snack=0/1/4000"), [1, 1001]);
}

/// 3.5.2.3.2
#[test]
fn the_offset_counts_from_the_acknowledgement() {
    assert_eq!(sender().draws(". 1 ack=4001 snack=2/1"), [6001]);
}

/// 3.5.2.3.2 b, 3.5.2.4.2 b
#[test]
fn remainders_go_into_the_size() {
    let mut host = open_on(route());
    host.on(". 301+1400 ack=1", &[". 1 ack=1 snack=0/1"]);
    host.on(". 2201+100 ack=1", &[". 1 ack=1 snack=1/2"]);
    assert_eq!(host.counter("snacks_sent"), 2);
}

/// 3.5.2.3.2 a
#[test]
fn the_unit_is_the_data_of_a_full_segment() {
    let mut host = open(settings(), "mss=1012 ts=1/0 scps=6000");
    host.on(". 1001+1000 ack=1 ts=2/0", &[". 1 ack=1 snack=0/1"]);
    host.on(". 3001+1000 ack=1 ts=2/0", &[". 1 ack=1 snack=2/1"]);
}

/// 3.5.2.5.2 b
#[test]
fn a_block_that_is_partly_there_counts_as_missing() {
    let mut host = open_on(long());
    host.receive(". 1001+1500 ack=1").unwrap();
    host.on(". 3001+1000 ack=1", &[". 1 ack=1 snack=0/1/a0"]);
}

/// 3.5.3.4, note 3
#[test]
fn holes_that_do_not_fit_go_on_a_further_acknowledgement() {
    let mut host = open_on(route());
    host.receive_ranks([1, 3, 5, 7, 9]);
    host.expect(&[". 1 snack=0/1 snack=2/1 snack=4/1 snack=6/1", ". 1 snack=8/1"]);
}

/// 3.5.3.1
#[test]
fn snack_needs_both_ends() {
    let off = settings_on(RouteSettings { snack: Snack::Off, ..route() });
    for mut host in [open(off, super::SNACK), open(settings(), "mss=1000 scps=0000")] {
        host.on(". 1001+1000 ack=1", &[". 1 ack=1 !snack"]);
        host.write(10, &["P. 1+10"]);
        host.on(". 2001 ack=1 snack=0/1", &[]);
    }
}

/// 3.5.3.2, note 1
#[test]
fn a_report_can_wait_for_reordering() {
    let mut host = open_on(RouteSettings { snack_delay: millis(30), ..route() });
    host.on(". 1001+1000 ack=1", &[". 1 ack=1 !snack"]);
    host.wait(20);
    host.on(". 1+1000 ack=1", &[". 1 ack=2001 !snack"]);
    host.on(". 3001+1000 ack=1", &[". 1 ack=2001 !snack"]);
    host.after(30, &[". 1 ack=2001 snack=0/1"]);
}

/// 3.5.3.2, note 2
#[test]
fn a_report_is_repeated_after_a_round_trip_until_the_peer_falls_silent() {
    let mut host = open_on(route());
    host.on(". 1001+1000 ack=1", &[". 1 snack=0/1"]);
    (0..3).for_each(|_| host.after(130, &[". 1 snack=0/1"]));
    host.wait(10_000);
    host.on(". 2001+1000 ack=1", &[". 1 snack=0/1"]);
    host.on(". 1+1000 ack=1", &[". 1 ack=3001 !snack"]);
    host.wait(10_000);
}

/// 3.5.3.2, note 2
#[test]
fn a_fin_beyond_a_hole_has_it_reported() {
    open_on(route()).on("F. 2001 ack=1", &[". 1 ack=1 snack=0/2"]);
}

/// 3.5.3.2, note 2, seen from the sender.
#[test]
fn a_report_that_crossed_the_retransmission_is_ignored() {
    let mut host = sender();
    assert_eq!(host.draws(". 1 ack=1 snack=1/1"), [1001]);
    host.wait(50);
    assert_eq!(host.draws(". 1 ack=1 snack=1/1 win=65000"), []);
    host.wait(50);
    assert_eq!(host.draws(". 1 ack=1 snack=1/1"), [1001]);
}

/// 3.5.2.2.2
#[test]
fn a_senseless_snack_does_no_harm() {
    let mut host = sender();
    host.drops(". 1 ack=1 raw=15040000", DropReason::Malformed, &[]);
    host.on(". 1 ack=1 snack=65535/65535/0001 snack=0/0 snack=13/1", &[]);
}

/// 6.2.2.10.1, 6.2.2.10.3
#[test]
fn acknowledgements_can_be_rare() {
    let mut host = open_on(RouteSettings { ack_every: 8, ack_delay: millis(700), ..route() });
    for rank in 0..7 {
        host.receive_ranks([rank]);
        host.wait(10);
    }
    host.on(". 7001+1000 ack=1", &[". 1 ack=8001"]);
    host.on(". 8001+1000 ack=1", &[]);
    host.after(700, &[". 1 ack=9001"]);
}

/// 6.2.2.10.1
#[test]
fn a_hole_then_draws_one_report_and_no_duplicates() {
    let mut host = open_on(RouteSettings { ack_every: 8, ack_delay: millis(50), ..route() });
    host.on(". 1001+1000 ack=1", &[". 1 ack=1 snack=0/1"]);
    for rank in 2..9 {
        host.receive_ranks([rank]);
        host.expect(&[]);
    }
}

/// 6.2.4.2.8.3
#[test]
fn half_a_window_is_acknowledged_however_rare_that_is_meant_to_be() {
    let rare = RouteSettings { ack_every: 100, ack_delay: millis(50), ..route() };
    let mut host = open_on(RouteSettings { receive_pipe: Some(6000), ..rare });
    host.receive_ranks(0..2);
    host.expect(&[]);
    host.on(". 2001+1000 ack=1", &[". 1 ack=3001"]);
}
