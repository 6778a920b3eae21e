//! Faults that have hurt other TCPs in user space.

use std::time::Duration;

use super::host::{Host, settings, settings_on};
use super::pair::Pair;
use super::window::{full, with_receive_pipe};
use crate::scps::{RouteSettings, Settings, Snack};
use crate::{Cause, Flow, Instant};

#[test]
fn draining_a_full_buffer_sends_a_window_update() {
    let mut host = full();
    host.wait(10_000);
    host.drain();
    host.expect(&[". 1 ack=4001 win=4000"]);
}

#[test]
fn small_writes_and_their_acknowledgements_do_not_put_off_the_retransmission() {
    let mut host = Host::plain();
    for round in 0..10 {
        host.write(64, &[&format!("P. {}+64", 1 + 64 * round)]);
        // The first is lost, and the changing window keeps these from being duplicates.
        host.on(&format!(". 1 ack=1 win={}", 60_000 - round), &[]);
        host.wait(99);
    }
    assert!(host.run(11)[0].starts_with(". 1+64 "));
}

#[test]
fn a_connection_inherits_nothing_from_the_one_before() {
    let mut host = Host::established(settings(), "mss=1460 ws=7 sackok ts=900/0");
    host.write(3000, &[". 1+1448", ". 1449+1448", "P. 2897+104"]);
    host.on(". 1 ack=1 win=0 sack=2897-3001", &[". 1+1448"]);
    host.on("R 1", &[]);
    host.events.clear();
    let mut host = host.opened_by("S 0 mss=500 sackok", ". 1 ack=1 win=1000");
    host.write(3000, &[". 1+500 win=65535 !ts", ". 501+500"]);
    host.on(". 1 ack=501 win=1000", &[". 1001+500"]);
}

#[test]
fn acknowledgements_count_while_our_window_is_closed() {
    // The last is from a peer that counts the byte of its window probe as sent.
    for segment in [". 4001", ". 4001+1", ". 4002"] {
        let mut host = full();
        host.on(". 4001 ack=1 win=1000", &[]);
        host.write(2000, &[". 1+1000"]);
        let _ = host.receive(&format!("{segment} ack=1001 win=1000"));
        host.expect(&["P. 1001+1000 ack=4001 win=0"]);
    }
}

#[test]
fn two_closed_windows_open_although_both_updates_are_lost() {
    let mut pair = Pair::open(|| with_receive_pipe(4000));
    for host in &mut pair.hosts {
        host.reading = false;
        host.queue(20_000).unwrap();
    }
    pair.run_until(|host| host.now - Instant::ZERO > Duration::from_secs(600));
    for host in &mut pair.hosts {
        host.reading = true;
        assert_eq!(host.output().len(), 1);
    }
    pair.run_until(|host| host.read == 20_000);
}

#[test]
fn a_tiny_round_trip_with_one_percent_loss_does_not_stall() {
    for (sack, snack) in [(true, Snack::Off), (false, Snack::Short), (false, Snack::Off)] {
        let link = RouteSettings { sack, snack, ..RouteSettings::default() };
        let mut pair = Pair::open(|| Settings { max_sdu: 1 << 20, ..settings_on(link.clone()) });
        pair.loss_percent = 1;
        pair.hosts.iter_mut().for_each(|host| host.queue(1 << 20).unwrap());
        pair.run_until(|host| host.read == 1 << 20);
        let taken = pair.hosts[0].now - Instant::ZERO;
        assert!(pair.lost > 5 && taken.as_millis() < 1000, "{taken:?} for {} losses", pair.lost);
        pair.hosts.iter_mut().for_each(|host| host.flow().0.close(Cause::Normal));
        pair.run_until(|host| host.ended().is_some());
    }
}

#[test]
fn port_probes_leave_nothing_behind() {
    let mut host = Host::listening(settings());
    host.on("S 0", &["S. 0 ack=1"]);
    host.on("R 1", &[]);
    assert!(host.connection.is_none());
    host.on("S 0", &["S. 0 ack=1"]);
    while !host.run(30_000).is_empty() {}
    assert!(host.connection.is_none());
}

#[test]
fn a_slow_handshake_is_forgotten_at_the_first_measurement() {
    let mut host = Host::listening(settings());
    host.on("S 0", &["S. 0 ack=1"]);
    host.wait(990);
    host.on(". 1 ack=1", &[]);
    host.write(10, &["P. 1+10"]);
    host.wait(10);
    host.on(". 1 ack=11", &[]);
    host.write(10, &["P. 11+10"]);
    host.after(1010, &["P. 11+10"]);
}

/// RFC 6298 5.7
#[test]
fn data_does_not_inherit_the_back_off_of_the_syn() {
    for syns in [1, 4] {
        let mut host = Host::connecting(settings());
        host.output();
        (0..syns).for_each(|round| host.after(1000 << round, &["SEC 0"]));
        host.on("S. 0 ack=1", &[". 1 ack=1"]);
        host.write(10, &["P. 1+10"]);
        host.after(4000, &["P. 1+10"]);
    }
}
