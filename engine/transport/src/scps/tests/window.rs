//! Both windows: scaling, probes and silly windows (RFC 9293 3.8.6, RFC 7323 section 2).

use super::host::{Host, route, settings, settings_on};
use crate::scps::{RouteSettings, Settings};
use crate::{DropReason, Ending, Flow};

pub(super) fn with_receive_pipe(bytes: u32) -> Settings {
    settings_on(RouteSettings { receive_pipe: Some(bytes), ..route() })
}

/// 4,000 bytes are unread, and its window is closed.
pub(super) fn full() -> Host {
    let mut host = Host::established(with_receive_pipe(4000), "mss=1000");
    host.reading = false;
    for end in [1001, 2001, 3001, 4001] {
        let answer = format!(". 1 ack={end} win={}", 4001 - end);
        host.on(&format!(". {}+1000 ack=1", end - 1000), &[&answer]);
    }
    host
}

fn read(host: &mut Host, len: usize) {
    let (connection, buffers) = host.flow();
    connection.read_part(len, buffers, &mut Vec::new());
    host.read += len as u64;
}

#[test]
fn windows_are_scaled_after_the_syns() {
    let mut host = Host::listening(with_receive_pipe(1 << 20));
    host.on("S 0 mss=1000 ws=3 win=100", &["S. 0 ack=1 win=65535 ws=5"]);
    host.on(". 1+10 ack=1 win=250", &[". 1 ack=11 win=32768"]);
    host.write(3000, &[". 1+1000", ". 1001+1000"]);
    host.on(". 1000001+10 ack=1 win=250", &[". 2001 ack=11"]);
    host.drops(". 1100001+10 ack=1 win=250", DropReason::OutOfWindow, &[". 2001 ack=11"]);
}

#[test]
fn the_window_of_a_syn_ack_is_not_scaled() {
    let mut host = Host::connecting(settings());
    host.expect(&["SEC 0"]);
    host.on("S. 0 ack=1 mss=1000 ws=3 win=1000", &[". 1 ack=1"]);
    host.write(3000, &[". 1+1000"]);
}

#[test]
fn scaling_needs_both_ends() {
    let mut host = Host::connecting(settings());
    host.expect(&["SEC 0 ws=10"]);
    host.on("S. 0 ack=1", &[". 1 ack=1 win=65535"]);
    host.drops(". 70000+10 ack=1 ws=7", DropReason::OutOfWindow, &[". 1 ack=1 win=65535"]);
}

#[test]
fn a_shift_above_14_counts_as_14() {
    let link = RouteSettings { mtu: 20_000, ..route() };
    let mut host =
        Host::listening(settings_on(link)).opened_by("S 0 mss=16384 ws=200", ". 1 ack=1 win=1");
    host.write(2 * 16_384, &[". 1+16384"]);
}

#[test]
fn data_is_trimmed_to_the_window_at_both_ends() {
    let mut host = Host::established(with_receive_pipe(2048), "mss=1460");
    host.reading = false;
    host.on(". 1+1000 ack=1", &[". 1 ack=1001 win=1048"]);
    host.on("F. 901+1400 ack=1", &[". 1 ack=2049 win=0"]);
    host.drain();
    host.expect(&[". 1 ack=2049 win=2048"]);
    assert_eq!((host.read, host.flow().0.peer_finished()), (2048, false));
}

#[test]
fn our_closed_window_answers_both_kinds_of_probe_and_takes_a_fin() {
    let mut host = full();
    host.drops(". 4001+1 ack=1", DropReason::OutOfWindow, &[". 1 ack=4001 win=0"]);
    host.drops(". 4000 ack=1", DropReason::Duplicate, &[". 1 ack=4001 win=0"]);
    host.on("F. 4001 ack=1", &[". 1 ack=4002 win=0"]);
}

#[test]
fn our_window_opens_by_whole_segments() {
    let mut host = full();
    read(&mut host, 999);
    host.expect(&[]);
    host.drops(". 4000 ack=1", DropReason::Duplicate, &[". 1 ack=4001 win=0"]);
    read(&mut host, 1);
    host.expect(&[". 1 ack=4001 win=1000"]);
}

/// A sender that avoids silly windows sends nothing into less than a segment.
#[test]
fn a_window_below_one_large_segment_is_updated() {
    let link = RouteSettings { mtu: 40_040, receive_pipe: Some(65_000), ..route() };
    let mut host = Host::established(settings_on(link), "mss=40000");
    host.reading = false;
    host.on(". 1+40000 ack=1", &[". 1 ack=40001 win=25000"]);
    host.drain();
    host.expect(&[". 1 ack=40001 win=65000"]);
}

#[test]
fn a_closed_window_is_probed_with_back_off_for_as_long_as_the_peer_answers() {
    let mut host = Host::plain();
    host.on(". 1 ack=1 win=0", &[]);
    host.write(10, &[]);
    for seconds in [1, 2, 4, 8, 16, 32].into_iter().chain([60; 20]) {
        host.after(seconds * 1000, &[". 0 ack=1"]);
        host.on(". 1 ack=1 win=0", &[]);
    }
    host.on(". 1 ack=1 win=10", &["P. 1+10"]);
}

#[test]
fn unanswered_window_probes_end_the_connection() {
    let mut host = Host::plain();
    host.on(". 1 ack=1 win=0", &[]);
    host.write(10, &[]);
    for seconds in [1, 2, 4, 8, 16, 32, 60, 60, 60] {
        host.after(seconds * 1000, &[". 0 ack=1"]);
    }
    host.after(60_000, &["R. 1"]);
    assert_eq!(host.ended(), Some((Ending::RetriesExceeded, 1)));
}

#[test]
fn a_silly_window_is_used_only_after_a_timeout() {
    let mut host = Host::plain();
    host.on(". 1 ack=1 win=1300", &[]);
    host.write(3000, &[". 1+1000"]);
    host.on(". 1 ack=1001 win=300", &[]);
    host.after(1000, &[". 1001+300"]);
    host.on(". 1 ack=1301 win=1000", &[". 1301+1000"]);
}

#[test]
fn a_peer_whose_window_is_always_small_is_served_at_once() {
    let mut host = Host::listening(settings()).opened_by("S 0 win=300", ". 1 ack=1 win=300");
    host.write(1000, &[". 1+300"]);
    host.on(". 1 ack=301 win=300", &[". 301+300"]);
}

#[test]
fn a_window_that_shrinks_under_data_in_flight_does_not_end_the_connection() {
    let mut host = Host::plain();
    host.write(1000, &["P. 1+1000"]);
    for _ in 0..20 {
        host.on(". 1 ack=1 win=0", &[]);
        host.advance(60_000);
        host.expect(&["P. 1+1000"]);
    }
    host.on(". 1 ack=1001", &[]);
    assert_eq!(host.ended(), None);
}

#[test]
fn an_overtaken_segment_does_not_set_the_window() {
    let mut host = Host::plain();
    host.on(". 11+10 ack=1 win=0", &[". 1 ack=1"]);
    host.on(". 1+10 ack=1 win=5000", &[". 1 ack=21"]);
    host.write(10, &[]);
    host.on(". 21 ack=1 win=5000", &["P. 1+10"]);
}
