//! Retransmission, keep-alive and timeouts.

use std::time::Duration;

use super::host::{Host, settings};
use crate::cattp::Settings;
use crate::{DropReason, Ending};

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// 5.3.2.4, 5.4.3.1
#[test]
fn retransmission_backs_off_up_to_the_retry_limit() {
    let mut host = Host::open_with(Settings { max_retries: 4, ..settings() });
    host.write("a", &["DATA 201 100/5 a"]);
    for wait in [1000, 2000, 4000, 4000] {
        host.after(wait, &["DATA 201 100/5 a"]);
    }
    host.after(4000, &["RST 202 100/0 reason=5"]);
    assert_eq!(host.ended(), Some((Ending::RetriesExceeded, 1)));
}

/// 5.3.2.4
#[test]
fn every_pdu_gets_at_least_one_retry() {
    let mut host = Host::open_with(Settings { max_retries: 0, ..settings() });
    host.write("a", &["DATA 201 100/5 a"]);
    host.after(1000, &["DATA 201 100/5 a"]);
    host.on("ACK 101 201/5", &[]);
    host.write("b", &["DATA 202 100/5 b"]);
    host.after(1000, &["DATA 202 100/5 b"]);
    host.after(2000, &["RST 203 100/0 reason=5"]);
}

/// 5.3.2.4
#[test]
fn a_timeout_repeats_only_what_is_unacknowledged() {
    let mut host = Host::open();
    ["a", "b", "c"].into_iter().for_each(|sdu| host.queue(sdu).unwrap());
    assert_eq!(host.output().len(), 3);
    host.on("ACK 101 200/5 ea=202", &[]);
    host.after(1000, &["DATA 201 100/5 a"]);
    host.on("ACK 101 202/5", &["DATA 203 100/5 c"]);
}

/// 5.3.2.4
#[test]
fn the_timeout_follows_the_round_trip() {
    let mut host =
        Host::listening(Settings { min_timeout: Duration::from_millis(10), ..settings() });
    host.on("SYN 100", &["SYN 200 100/5"]);
    host.wait(200);
    host.on("ACK 101 200/5", &[]);
    host.write("a", &["DATA 201 100/5 a"]);
    host.wait(40);
    host.on("ACK 101 201/5", &[]);
    host.write("b", &["DATA 202 100/5 b"]);
    host.after(180 + 4 * 115, &["DATA 202 100/5 b"]);
    // The acknowledgement of a repeated PDU measures nothing.
    host.on("ACK 101 202/5", &[]);
    host.write("c", &["DATA 203 100/5 c"]);
    host.after(2 * (180 + 4 * 115), &["DATA 203 100/5 c"]);
}

/// 5.3.2.4, with the default settings.
#[test]
fn a_round_trip_of_seconds_soon_causes_no_retransmission() {
    let mut host = Host::open_with(Settings::default());
    let repeats: Vec<usize> = (201..=210)
        .map(|seq| {
            host.write("a", &[&format!("DATA {seq} 100/16 a")]);
            let (answer_at, mut repeats) = (host.now + seconds(5), 0);
            while (answer_at - host.now).as_millis() > 0 {
                repeats += host.run((answer_at - host.now).as_millis() as u64).len();
            }
            host.on(&format!("ACK 101 {seq}/1"), &[]);
            repeats
        })
        .collect();
    assert_eq!(repeats[2..], [0; 8], "{repeats:?}");
}

/// 5.3.2.4
#[test]
fn an_unanswered_syn_is_given_up_at_the_retry_limit() {
    let mut host = Host::connecting(Settings { max_retries: 1, ..settings() }, 200);
    host.expect(&["SYN 200"]);
    host.after(1000, &["SYN 200"]);
    host.after(2000, &["RST 201 reason=5"]);
    assert_eq!(host.ended(), Some((Ending::HandshakeTimeout, 0)));
}

/// 5.3.1.6
#[test]
fn a_handshake_expires_however_often_its_syn_comes() {
    let mut host = Host::listening(Settings { handshake_timeout: seconds(2), ..settings() });
    host.on("SYN 100", &["SYN 200 100/5"]);
    host.after(1000, &["SYN 200 100/5"]);
    host.drops("SYN 100", DropReason::Duplicate, &["SYN 200 100/5"]);
    host.after(1000, &["RST 201 100/0 reason=5"]);
    assert_eq!(host.ended(), Some((Ending::HandshakeTimeout, 0)));
    assert!(host.connection.is_none());
}

/// 5.3.1.6, 5.11
#[test]
fn keepalive_finds_a_dead_peer() {
    let mut host =
        Host::open_with(Settings { keepalive: Some(seconds(25)), max_retries: 1, ..settings() });
    host.wait(20_000);
    host.on("ACK 101 200/5", &[]);
    host.after(25_000, &["NUL 201 100/5"]);
    host.on("ACK 101 201/5", &[]);
    host.after(25_000, &["NUL 202 100/5"]);
    host.after(1000, &["NUL 202 100/5"]);
    host.after(2000, &["RST 203 100/0 reason=5"]);
    assert_eq!(host.ended(), Some((Ending::RetriesExceeded, 0)));
}

/// The server can repeat its SYN+ACK only once, so a client that hears nothing repeats its ACK as NUL.
#[test]
fn a_clients_first_keepalive_comes_within_the_handshake_timeout() {
    let mut host = Host::connecting(Settings { keepalive: Some(seconds(25)), ..settings() }, 200);
    host.expect(&["SYN 200"]);
    host.on("SYN 100 200/5", &["ACK 201 100/5"]);
    host.after(10_000, &["NUL 201 100/5"]);
    host.on("ACK 101 201/5", &[]);
    host.after(25_000, &["NUL 202 100/5"]);
}

/// 5.3.1.6
#[test]
fn only_data_puts_off_the_idle_timeout() {
    let mut host = Host::open_with(Settings { idle_timeout: Some(seconds(60)), ..settings() });
    host.wait(50_000);
    host.on("DATA 101 200/5 a", &["ACK 201 101/5"]);
    host.wait(50_000);
    host.write("b", &["DATA 201 101/5 b"]);
    host.on("ACK 102 201/5", &[]);
    host.wait(50_000);
    host.on("NUL 102 201/5", &["ACK 202 102/5"]);
    host.after(10_000, &["RST 202 102/0 reason=2"]);
    assert_eq!(host.ended(), Some((Ending::Idle, 0)));
}
