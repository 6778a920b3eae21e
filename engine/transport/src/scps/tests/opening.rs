//! The three opens, and what the SYNs agree on (RFC 9293 3.5).

use std::time::Duration;

use super::host::{Host, route, settings, settings_on};
use crate::scps::{RouteSettings, Service, Settings};
use crate::{Cause, DropReason, Ending, Event, Flow, Refusal, SendError};

#[test]
fn passive_open() {
    let mut host = Host::listening(settings());
    host.on("S 0 mss=1000 ts=5/0 scps=6000", &["S. 0 ack=1 mss=1460 ts=0/5 scps=6000 !ws"]);
    assert_eq!((host.queue(1), &host.events[..]), (Err(SendError::NotOpen), &[][..]));
    host.on("P. 1+10 ack=1 ts=6/0", &[". 1 ack=11"]);
    host.write(5, &["P. 1+5 ack=11"]);
    assert_eq!((&host.events[..], host.read), (&[Event::Opened][..], 10));
    assert_eq!(host.counter("plain_connections"), 0);
}

#[test]
fn a_pause_after_a_lost_acknowledgement_is_no_round_trip() {
    for (millis, last, is_measured) in [
        (5000, ". 1 ack=1", true),
        (600, "P. 1+10 ack=1", true),
        (5000, "P. 1+10 ack=1 ts=9/0", false),
        (5000, "F. 1 ack=1", false),
    ] {
        let mut host = Host::listening(settings());
        host.on("S 0 ts=5/0", &["S. 0"]);
        host.wait(millis);
        host.receive(last).unwrap();
        let expected = is_measured.then_some(Duration::from_millis(millis));
        assert_eq!(host.flow().0.round_trip(), expected, "{last}");
    }
}

#[test]
fn a_handshake_that_a_keep_alive_revives_takes_no_round_trip_from_an_old_echo() {
    let mut host = Host::listening(settings());
    host.on("S 0 ts=5/0", &["S. 0"]);
    host.wait(5000);
    host.drops(". 0 ack=1 ts=8/0", DropReason::Duplicate, &["S. 0"]);
    host.wait(100);
    host.receive(". 1 ack=1 ts=9/0").unwrap();
    assert_eq!(host.flow().0.round_trip(), None);
}

#[test]
fn a_delayed_handshake_earns_no_wider_window() {
    let [slow, slower] = [1000, 7000].map(|millis| {
        let mut host = Host::listening(settings());
        host.on("S 0 mss=1000 ws=0 sackok ts=5/0", &["S. 0"]);
        host.wait(millis);
        host.on(". 1 ack=1", &[]);
        host.receive(". 1+10 ack=1").unwrap();
        host.packets()[0].window
    });
    // One second of 25 Mbit/s, scaled by 1,024.
    assert_eq!([slow, slower], [3051; 2]);
}

#[test]
fn active_open() {
    let mut host = Host::connecting(settings());
    host.expect(&["SEC 0 win=65535 mss=1460 ws=10 sackok ts=0/0 scps=6000 proto=6"]);
    host.on("S. 0 ack=1 mss=1000 ws=2 ts=9/0", &[". 1 ack=1 win=256 ts=0/9"]);
    assert_eq!(host.events, [Event::Opened]);
    host.write(1000, &[". 1+988", "P. 989+12"]);
    // Our acknowledgement was lost.
    host.drops("S. 0 ack=1 mss=1000 ws=2 ts=10/0", DropReason::Duplicate, &[". 1001 ack=1"]);
}

#[test]
fn simultaneous_open_ends_with_a_syn_ack_or_a_bare_ack() {
    for (last, answers) in [("S. 0 ack=1", &[". 1 ack=1"][..]), (". 1 ack=1", &[])] {
        let mut host = Host::connecting(settings());
        host.expect(&["SEC 0"]);
        host.on("S 0 mss=1000", &["S. 0 ack=1 !ws !ts !sackok !scps"]);
        assert_eq!(host.events, []);
        host.on(last, answers);
        assert_eq!(host.events, [Event::Opened]);
        host.write(5, &["P. 1+5 ack=1"]);
    }
}

#[test]
fn a_plain_peer_hears_of_no_option_that_it_did_not_offer() {
    let mut host = Host::listening(settings());
    host.on("S 0 raw=fe04abcd", &["S. 0 ack=1 mss=1460 !ws !ts !sackok !scps"]);
    host.on(". 1 ack=1", &[]);
    host.on(". 101+100 ack=1", &[". 1 ack=1 !sack !snack !ts"]);
    host.write(600, &[". 1+536 class=00", "P. 537+64"]);
    host.on(". 201 ack=1 snack=0/1", &[]);
    assert_eq!(host.counter("plain_connections"), 1);
}

#[test]
fn answers_travel_as_the_protocol_of_the_syn() {
    let mut host = Host::listening(settings());
    host.drops("R 0 proto=106", DropReason::NoFlow, &[]);
    host.on(". 1 ack=5 proto=106", &["R 5 proto=106"]);
    host.on("S 0 proto=106", &["S. 0 ack=1 proto=106"]);
    Host::connecting(Settings { opens: Service::Scps, ..settings() }).expect(&["SEC 0 proto=106"]);
}

#[test]
fn a_segment_is_the_smaller_mss_less_the_options() {
    for (syn, len) in [("mss=9000", 1460), ("mss=700", 700), ("mss=700 ts=1/0", 688), ("mss=0", 88)]
    {
        let mut host = Host::established(settings(), syn);
        host.write(len + 1, &[&format!(". 1+{len}"), &format!("P. {}+1", len + 1)]);
    }
    let mut host = Host::listening(settings_on(RouteSettings { mtu: 576, ..route() }));
    host.on("S 0 mss=1460", &["S. 0 ack=1 mss=536"]);
}

#[test]
fn ipv6_has_its_own_segment_sizes() {
    let mut host = Host::listening(settings()).over_ipv6();
    host.on("SEC 0", &["SE. 0 ack=1 mss=1440"]);
    host.on(". 1+10 ack=1 class=03", &["E. 1 ack=11"]);
    host.write(1221, &["E. 1+1220 class=02", "PE. 1221+1"]);
}

#[test]
fn an_unanswered_syn_backs_off_until_the_handshake_timeout() {
    let mut host = Host::connecting(settings());
    host.expect(&["SEC 0"]);
    for millis in [1000, 2000, 4000, 8000, 10_000] {
        host.after(millis, &["SEC 0"]);
    }
    host.wait(4999);
    assert_eq!(host.ended(), None);
    host.wait(1);
    assert_eq!(host.ended(), Some((Ending::HandshakeTimeout, 0)));
}

#[test]
fn a_lost_syn_ack_goes_again_by_timer_and_for_a_repeated_syn() {
    let mut host = Host::listening(settings());
    host.on("SEC 0 ts=1/0", &["SE. 0 ack=1 ts=0/1"]);
    host.after(7500, &["SE. 0 ack=1 ts=7500/1"]);
    // The echo is of the SYN that got the answer, and a peer may retreat from ECN (RFC 3168 6.1.1.1).
    host.drops("S 0 ts=1001/0", DropReason::Duplicate, &["S. 0 ack=1 ts=7500/1001"]);
    host.on(". 1 ack=1 ts=1002/7500", &[]);
    host.write(5, &["P. 1+5 class=00"]);
}

#[test]
fn one_syn_pays_for_one_repeat_and_the_final_reset() {
    let mut host = Host::listening(settings());
    host.on("SEC 0 ts=1/0", &["SE. 0 ack=1 ts=0/1"]);
    host.after(7500, &["SE. 0 ack=1 ts=7500/1"]);
    host.after(22_500, &["R. 1 ack=1"]);
    assert!(host.connection.is_none());
}

#[test]
fn syn_sent_believes_only_what_acknowledges_the_syn() {
    let mut host = Host::connecting(settings());
    host.expect(&["SEC 0"]);
    host.drops("S. 0 ack=0", DropReason::BadAck, &["R 0"]);
    host.drops(". 300 ack=100", DropReason::BadAck, &["R 100"]);
    host.drops("R. 0 ack=2", DropReason::BadAck, &[]);
    host.drops("R 0", DropReason::Unexpected, &[]);
    host.drops(". 1+5 ack=1", DropReason::Unexpected, &[]);
    host.on("R. 0 ack=1", &[]);
    assert_eq!(host.events, [Event::Ended { ending: Ending::Refused(0), undelivered: 0 }]);
}

#[test]
fn syn_received_resets_a_wrong_acknowledgement_and_goes_on() {
    let mut host = Host::listening(settings());
    host.on("S 0", &["S. 0 ack=1"]);
    host.drops(". 1+5 ack=2", DropReason::BadAck, &["R 2"]);
    host.drops(". 1 ack=0", DropReason::BadAck, &["R 0"]);
    host.on(". 1 ack=1", &[]);
    assert_eq!((&host.events[..], host.read), (&[Event::Opened][..], 0));
}

/// RFC 9293 figure 8.
#[test]
fn an_old_duplicate_syn_is_cleared_by_the_peers_reset() {
    let mut host = Host::listening(settings());
    host.on("S -10", &["S. 0 ack=-9"]);
    host.on("R -9", &[]);
    host.on("S 0", &["S. 0 ack=1"]);
}

#[test]
fn data_on_a_syn_waits_for_the_handshake() {
    let mut host = Host::listening(settings());
    host.on("SF 0+10", &["S. 0 ack=1"]);
    assert_eq!(host.read, 0);
    host.on("F. 1+10 ack=1", &[". 1 ack=12"]);
    assert_eq!(host.read, 10);
}

/// RFC 9293 3.10.7.1
#[test]
fn strangers_are_reset_with_numbers_that_they_accept() {
    let mut host = Host::listening(settings());
    host.on(". 5+10 ack=77", &["R 77"]);
    host.on("S. 0 ack=9", &["R 9"]);
    host.drops("R. 5 ack=77", DropReason::NoFlow, &[]);
    host.drops("SR 0", DropReason::NoFlow, &[]);
    host.refusal = Some(Refusal::PortNotServed);
    host.on("S 0+10", &["R. 0 ack=11"]);
    host.refusal = None;
    host.notation.peer.set_port(0);
    host.on("S 0", &["R. 0 ack=1"]);
    assert!(host.connection.is_none());
}

#[test]
fn closing_during_the_handshake_resets_only_a_peer_that_has_spoken() {
    let mut host = Host::connecting(settings());
    host.expect(&["SEC 0"]);
    host.close(Cause::Normal, &[]);
    assert_eq!(host.ended(), Some((Ending::Aborted, 0)));
    host.on("S 0", &["S. 0 ack=1"]);
    host.close(Cause::Normal, &["R. 1 ack=1"]);
}
