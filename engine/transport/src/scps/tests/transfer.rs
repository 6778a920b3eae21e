//! Data without loss: order, Nagle, delayed acknowledgements, timestamps and idleness.

use std::time::Duration;

use super::host::{Host, route, settings, settings_on};
use crate::scps::{RouteSettings, Settings};
use crate::{Cause, DropReason, Ending, Event};

fn delaying() -> Host {
    let link = RouteSettings { ack_every: 2, ack_delay: Duration::from_millis(20), ..route() };
    Host::established(settings_on(link), "mss=1000 ts=0/0")
}

#[test]
fn overlapping_and_reordered_segments_make_one_stream() {
    let mut host = Host::plain();
    for early in ["31+10", "11+5", "13+10", "51+10"] {
        host.on(&format!(". {early} ack=1"), &[". 1 ack=1"]);
    }
    host.drops(". 32+5 ack=1", DropReason::Duplicate, &[". 1 ack=1"]);
    host.on(". 1+45 ack=1", &[". 1 ack=46"]);
    host.on(". 40+30 ack=1", &[". 1 ack=70"]);
    host.drops(". 1+69 ack=1", DropReason::Duplicate, &[". 1 ack=70"]);
    assert_eq!(host.read, 69);
}

#[test]
fn acknowledged_bytes_and_sdus_are_reported() {
    let mut host = Host::plain();
    host.write(10, &["P. 1+10"]);
    host.write(10, &["P. 11+10"]);
    host.on(". 1 ack=16", &[]);
    host.after(1000, &["P. 16+5"]);
    host.on(". 1 ack=21", &[]);
    assert_eq!(host.events, [15, 5].map(|bytes| Event::Acknowledged { sdus: 1, bytes }));
    assert_eq!(host.held_bytes(), 0);
}

#[test]
fn urgent_data_stays_in_line() {
    let mut host = Host::plain();
    host.on("U. 1+10 ack=1 urg=4", &[". 1 ack=11"]);
    host.on("U. 11+10 ack=1 urg=60000", &[". 1 ack=21"]);
    assert_eq!(host.read, 20);
}

#[test]
fn numbers_wrap_in_both_directions() {
    let mut host = Host::listening(settings());
    (host.notation.theirs, host.entropy) = (u32::MAX - 1500, u64::from(u32::MAX - 1500) << 32);
    let mut host = host.opened_by("S 0 mss=1000 sackok", ". 1 ack=1");
    assert_eq!(host.notation.ours, u32::MAX - 1500);
    host.on(". 1001+1000 ack=1", &[". 1 ack=1 sack=1001-2001"]);
    host.on(". 1+1000 ack=1", &[". 1 ack=2001"]);
    host.write(3000, &[". 1+1000", ". 1001+1000", "P. 2001+1000"]);
    host.on(". 2001 ack=1 sack=1001-3001", &[". 1+1000"]);
    host.on("F. 2001 ack=3001", &[". 3001 ack=2002"]);
    host.close(Cause::Normal, &["F. 3001"]);
    host.on(". 2002 ack=3002", &[]);
    assert_eq!((host.ended(), host.read), (Some((Ending::PeerClosed, 0)), 2000));
}

#[test]
fn nagle_holds_small_segments_until_an_acknowledgement_or_the_close() {
    let mut host = Host::established(Settings { nagle: true, ..settings() }, "mss=1000");
    host.write(10, &["P. 1+10"]);
    host.write(10, &[]);
    host.write(10, &[]);
    host.on(". 1 ack=11", &["P. 11+20"]);
    host.write(1010, &[". 31+1000"]);
    host.close(Cause::Normal, &["P. 1031+10", "F. 1041"]);
}

#[test]
fn every_second_segment_is_acknowledged_and_a_lone_one_after_the_delay() {
    let mut host = delaying();
    host.on(". 1+988 ack=1", &[]);
    host.on(". 989+988 ack=1", &[". 1 ack=1977"]);
    host.on(". 1977+10 ack=1", &[]);
    host.wait(15);
    host.on(". 1987+10 ack=1", &[]);
    host.after(5, &[". 1 ack=1997"]);
}

#[test]
fn an_answer_carries_the_acknowledgement() {
    let mut host = delaying();
    host.on("P. 1+10 ack=1", &[]);
    host.write(10, &["P. 1+10 ack=11"]);
    host.wait(999);
}

/// RFC 5681 4.2
#[test]
fn a_hole_its_filling_and_a_fin_are_acknowledged_at_once() {
    let mut host = delaying();
    host.on(". 21+10 ack=1", &[". 1 ack=1"]);
    host.on(". 1+10 ack=1", &[". 1 ack=11"]);
    host.on(". 11+10 ack=1", &[". 1 ack=31"]);
    host.on("F. 31 ack=1", &[". 1 ack=32"]);
}

/// RFC 7323 4.3
#[test]
fn the_echo_is_of_the_segment_that_last_moved_the_acknowledgement() {
    let mut host = delaying();
    host.on(". 1+988 ack=1 ts=1/0", &[]);
    host.on(". 989+988 ack=1 ts=2/0", &[". 1 ack=1977 ts=0/1"]);
    host.wait(7);
    host.on(". 1987+10 ack=1 ts=4/0", &[". 1 ack=1977 ts=7/1"]);
    host.on(". 1977+10 ack=1 ts=5/0", &[". 1 ack=1997 ts=7/5"]);
}

#[test]
fn paws_rejects_an_old_timestamp_across_the_wrap_but_not_on_a_reset() {
    let mut host = Host::established(settings(), "ts=-5/0");
    host.on(". 1+10 ack=1 ts=5/0", &[". 1 ack=11 ts=0/5"]);
    host.drops(". 11+10 ack=1 ts=-1/0", DropReason::Duplicate, &[". 1 ack=11 ts=0/5"]);
    host.on(". 11+10 ack=1 ts=5/0", &[". 1 ack=21"]);
    host.on("R 21 ts=1/0", &[]);
    assert_eq!(host.ended(), Some((Ending::PeerReset(0), 0)));
}

/// The reference implementation's clock turns half of the way round in 36 minutes, which is less
/// than the time between two passes of a satellite.
#[test]
fn paws_lets_a_microsecond_clock_come_back_after_a_long_silence() {
    let mut host = Host::established(settings(), "ts=0/0");
    host.wait(2_200_000);
    host.on(". 1+10 ack=1 ts=2200000000/0", &[". 1 ack=11 ts=2200000/2200000000"]);
}

#[test]
fn timestamps_that_were_not_agreed_mean_nothing() {
    let link = RouteSettings { timestamps: false, ..route() };
    let mut host = Host::established(settings_on(link), "ts=9/0");
    host.on(". 1+10 ack=1 ts=1/0", &[". 1 ack=11 !ts"]);
}

#[test]
fn keep_alive_probes_after_silence_and_gives_up_after_the_retry_timeout() {
    let [keepalive, retry_timeout] = [100, 10].map(|seconds| Some(Duration::from_secs(seconds)));
    let mut host = Host::established(Settings { keepalive, retry_timeout, ..settings() }, "");
    host.after(100_000, &[". 0 ack=1"]);
    host.on(". 1 ack=1", &[]);
    for millis in [100_000, 2000, 4000] {
        host.after(millis, &[". 0 ack=1"]);
    }
    host.after(8000, &["R. 1"]);
    assert_eq!(host.ended(), Some((Ending::RetriesExceeded, 0)));
}

#[test]
fn only_data_puts_off_the_idle_timeout() {
    let idle_timeout = Some(Duration::from_secs(10));
    let mut host = Host::established(Settings { idle_timeout, ..settings() }, "");
    host.wait(9000);
    host.on(". 1+10 ack=1", &[". 1 ack=11"]);
    host.wait(9000);
    host.on(". 11 ack=1", &[]);
    host.after(1000, &["R. 1"]);
    assert_eq!(host.ended(), Some((Ending::Idle, 0)));
}
