//! Against blind attackers: RFC 5961, initial numbers (RFC 6528) and SYN cookies (RFC 4987).

use super::host::{Host, settings};
use crate::{DropReason, Ending, Event};

/// It has answered `syn` with a cookie.
fn cookie_for(syn: &str, answer: &str) -> Host {
    let mut host = Host::listening(settings());
    host.cookies = true;
    host.on(syn, &[answer]);
    assert!(host.connection.is_none());
    host
}

#[test]
fn only_a_reset_with_the_exact_number_ends_the_connection() {
    let mut host = Host::plain();
    host.drops("R 0", DropReason::OutOfWindow, &[]);
    host.drops("R 70000", DropReason::OutOfWindow, &[]);
    host.drops("R 2", DropReason::Unexpected, &[". 1 ack=1"]);
    assert_eq!(host.ended(), None);
    host.on("R 1", &[]);
    assert_eq!(host.ended(), Some((Ending::PeerReset(0), 0)));
}

#[test]
fn any_syn_is_challenged_and_a_restarted_peer_then_resets() {
    let mut host = Host::plain();
    for syn in ["S 1", "S 500", "S 900000", "S. 1 ack=1"] {
        host.drops(syn, DropReason::Unexpected, &[". 1 ack=1"]);
        host.wait(100);
    }
    host.on("R 1", &[]);
    host.on("S 900000", &["S. 0 ack=900001"]);
}

#[test]
fn data_with_an_impossible_acknowledgement_is_not_taken() {
    let mut host = Host::listening(settings()).opened_by("S 0 win=100", ". 1 ack=1 win=100");
    for start in [1, 101] {
        host.write(100, &[&format!("P. {start}+100")]);
        host.on(&format!(". 1 ack={} win=100", start + 100), &[]);
    }
    host.drops(". 1+10 ack=202", DropReason::BadAck, &[". 201 ack=1"]);
    host.drops("F. 1+10 ack=100", DropReason::BadAck, &[". 201 ack=1"]);
    host.on(". 1+10 ack=101", &[". 201 ack=11"]);
}

#[test]
fn a_blind_segment_cannot_set_the_timestamp_that_paws_goes_by() {
    let mut host = Host::established(settings(), "ts=0/0");
    host.on(". 1+10 ack=1 ts=1/0", &[". 1 ack=11"]);
    for (segment, reason) in [
        (". 1+5 ack=900000", DropReason::Duplicate),
        (". -9000000+5 ack=1", DropReason::Duplicate),
        (". 11+5 ack=900000", DropReason::BadAck),
    ] {
        host.drops(&format!("{segment} ts=1000000/0"), reason, &[". 1 ack=11 ts=0/1"]);
    }
    host.on(". 11+10 ack=1 ts=2/0", &[". 1 ack=21 ts=0/2"]);
}

#[test]
fn challenges_are_limited_but_a_retransmission_is_always_answered() {
    let mut host = Host::plain();
    host.on(". 1+10 ack=1", &[". 1 ack=11"]);
    host.drops("R 20", DropReason::Unexpected, &[". 1 ack=11"]);
    host.wait(99);
    host.drops("S 20", DropReason::Unexpected, &[]);
    host.drops(". 11 ack=9", DropReason::BadAck, &[]);
    host.drops(". 1+10 ack=1", DropReason::Duplicate, &[". 1 ack=11"]);
    host.wait(1);
    host.drops(". 11 ack=9", DropReason::BadAck, &[". 1 ack=11"]);
}

#[test]
fn initial_numbers_are_the_keyed_hash_plus_a_clock_of_four_microseconds() {
    let initial = |entropy, millis| {
        let mut host = Host::listening(settings());
        host.entropy = entropy;
        host.wait(millis);
        host.on("S 0", &["S. 0"]);
        host.notation.ours
    };
    assert_eq!(initial(77 << 32, 0), 77);
    assert_eq!(initial(77 << 32 | 5, 1000), 250_077);
}

#[test]
fn a_cookie_keeps_the_options_of_plain_tcp() {
    let syn = "SEC 0 mss=1300 ws=4 sackok ts=5/0 scps=7001";
    let mut host = cookie_for(syn, "S. 0 ack=1 mss=1460 ws=10 sackok ts=0/5 !scps");
    host.wait(30);
    host.on(". 1+10 ack=1 win=151 ts=6/0", &[". 1 ack=11 win=256 ts=30/6"]);
    assert_eq!((&host.events[..], host.read), (&[Event::Opened][..], 10));
    host.write(4000, &[". 1+1208 class=00", ". 1209+1208"]);
    host.on(". 21+10 ack=1 win=151 ts=7/30", &[". 2417 ack=11 sack=21-31 !snack"]);
}

#[test]
fn a_cookie_for_a_bare_syn_offers_nothing() {
    let mut host = cookie_for("S 0", "S. 0 ack=1 !ws !sackok !ts");
    host.on(". 1 ack=1 win=600", &[]);
    host.write(2000, &[". 1+536 win=65535 !ts"]);
}

#[test]
fn a_cookie_connection_has_the_peers_precedence() {
    let mut host = cookie_for("S 0 class=60", "S. 0 ack=1");
    host.on(". 1+10 ack=1 class=60", &[". 1 ack=11 class=60"]);
}

#[test]
fn a_cookie_with_any_bit_changed_or_for_another_flow_is_reset() {
    let mut host = cookie_for("S 0 mss=1460 ws=2", "S. 0 ack=1");
    host.wait(64_000);
    let cookie = host.notation.ours;
    for bit in 0..32 {
        host.notation.ours = cookie ^ 1 << bit;
        host.on(". 1 ack=1", &["R 1"]);
    }
    host.notation.ours = cookie;
    // Otherwise the stream would start without its first bytes.
    host.on(". 4+3 ack=1", &["R 1"]);
    host.on("S. 1 ack=1", &["R 1"]);
    host.entropy += 1;
    host.on(". 1 ack=1", &["R 1"]);
    assert_eq!(host.events, []);
}

#[test]
fn a_cookie_expires() {
    for (millis, answers) in [(127_999, &[][..]), (128_000, &["R 1"]), (200_000, &["R 1"])] {
        let mut host = cookie_for("S 0", "S. 0 ack=1");
        host.wait(millis);
        host.on(". 1 ack=1", answers);
    }
}
