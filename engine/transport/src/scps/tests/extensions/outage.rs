//! Link outages (3.4.3).

use super::super::host::{Host, route, settings};
use super::best_effort::{WILLING, best_effort};
use super::congestion::Rounds;
use super::{SNACK, millis, open, open_on};
use crate::Cause;
use crate::scps::Settings;

fn signal(host: &Host, available: bool) {
    host.settings.default_route.set_available(available);
    assert_eq!(host.settings.default_route.is_available(), available);
}

/// With three segments in flight.
fn interrupted(settings: Settings) -> Host {
    let mut host = open(settings, SNACK);
    assert_eq!(host.burst(3000), 3);
    signal(&host, false);
    host
}

/// 3.4.3 a to e
#[test]
fn an_outage_leaves_only_probes_of_one_octet() {
    let mut host = interrupted(settings());
    host.write(1000, &[]);
    (0..5).for_each(|_| host.after(2200, &[". 1+1"]));
    assert_eq!((host.counter("link_probes"), host.counter("timeouts")), (5, 0));
}

/// 3.4.3 d 1, d 2
#[test]
fn probes_need_something_to_deliver() {
    let mut host = open(Settings { keepalive: Some(millis(1000)), ..settings() }, SNACK);
    signal(&host, false);
    host.wait(60_000);
    host.write(100, &[]);
    host.after(2200, &[". 1+1"]);
    host.on(". 1 ack=2", &["P. 2+99"]);
}

/// 3.4.3 d
#[test]
fn a_fin_serves_as_the_probe() {
    let mut host = open_on(route());
    host.close(Cause::Normal, &["F. 1"]);
    signal(&host, false);
    host.after(2200, &["F. 1"]);
}

/// 3.4.3 f 2. The answer to the oldest and the newest shows what else is missing.
#[test]
fn the_end_of_an_outage_can_be_signalled() {
    let mut host = interrupted(settings());
    host.skip(30_000);
    signal(&host, true);
    host.expect(&[". 1+1000", "P. 2001+1000"]);
    host.wait(100);
    host.on(". 1 ack=1001 snack=0/1", &[". 1001+1000"]);
}

/// 3.4.3 f 3
#[test]
fn only_an_answer_after_a_round_trip_ends_an_outage() {
    let mut host = interrupted(settings());
    host.write(1000, &[]);
    host.wait(99);
    host.on(". 1 ack=1001", &[]);
    host.wait(1);
    host.on(". 1 ack=3001", &["P. 3001+1000"]);
}

/// 3.4.3 a, f 3
#[test]
fn a_connection_that_resumed_by_itself_heeds_the_next_signal() {
    let mut host = interrupted(settings());
    host.after(2200, &[". 1+1"]);
    host.on(". 1 ack=3001", &[]);
    signal(&host, false);
    host.write(1000, &[]);
    host.after(2200, &[". 3001+1"]);
}

/// 3.4.3 e
#[test]
fn an_outage_costs_neither_window_nor_timeout() {
    let mut rounds = Rounds::new(open_on(route()));
    assert_eq!(rounds.next(100), 20);
    signal(&rounds.host, false);
    rounds.host.skip(30_000);
    signal(&rounds.host, true);
    rounds.host.output();
    assert_eq!(rounds.next(100), 40);
    rounds.host.advance(5000);
    assert_eq!(rounds.host.now - crate::Instant::ZERO, millis(30_300 + 1100));
}

/// 3.4.3 b
#[test]
fn no_limit_runs_out_during_an_outage() {
    let limit = Some(millis(5000));
    let mut host =
        interrupted(Settings { retry_timeout: limit, idle_timeout: limit, ..settings() });
    host.skip(3_600_000);
    signal(&host, true);
    host.skip(4900);
    assert_eq!(host.ended(), None);
    host.skip(200);
    assert!(host.ended().is_some());
}

/// 3.3.2.4.7: the peer cannot fill the hole meanwhile.
#[test]
fn be2_starts_again_after_an_outage() {
    let mut host = open(best_effort(3, route()), WILLING);
    host.on(". 1001+1000 ack=1", &[". 1 ack=1"]);
    signal(&host, false);
    host.skip(10_000);
    signal(&host, true);
    host.after(2000, &[". 1 ack=2001"]);
}
