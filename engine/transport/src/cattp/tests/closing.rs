//! RST and CLOSE-WAIT.

use std::time::Duration;

use super::host::{Host, settings};
use crate::cattp::Settings;
use crate::{Cause, DropReason, Ending, Flow, SendError};

/// 5.3.1.5, in the shape of an OTA session: the server speaks first and closes.
#[test]
fn a_close_waits_until_everything_is_acknowledged() {
    let mut host = Host::listening(settings()).opened_by("SYN 100", "ACK 101 200/1");
    host.write("a", &["DATA 201 100/5 a"]);
    host.write("b", &[]);
    host.close(Cause::Normal, &[]);
    assert_eq!(host.queue("c"), Err(SendError::NotOpen));
    host.on("DATA 101 201/1 x", &["DATA 202 101/5 b"]);
    host.after(1000, &["DATA 202 101/5 b"]);
    host.on("DATA 102 202/1 y", &["ACK 203 102/5", "RST 203 102/0 reason=0"]);
    assert_eq!(host.sdus, ["x", "y"]);
    assert_eq!(host.ended(), Some((Ending::Closed, 0)));
}

/// 5.3.1.5
#[test]
fn a_delayed_acknowledgement_goes_before_the_reset() {
    let mut host = Host::open_with(Settings { ack_delay: Duration::from_secs(1), ..settings() });
    host.on("DATA 101 200/5 a", &[]);
    host.close(Cause::Normal, &["ACK 201 101/5", "RST 201 101/0 reason=0"]);
}

/// 5.10.1.4
#[test]
fn a_close_gives_its_reason() {
    for (cause, reason) in [(Cause::Normal, 0), (Cause::Unavailable, 2), (Cause::Fault, 4)] {
        Host::open().close(cause, &[&format!("RST 201 100/0 reason={reason}")]);
    }
}

/// 5.4.1.2
#[test]
fn a_close_during_the_handshake_resets_at_once() {
    let mut client = Host::connecting(settings(), 200);
    client.expect(&["SYN 200"]);
    client.close(Cause::Normal, &["RST 201 reason=0"]);

    let mut server = Host::listening(settings());
    server.on("SYN 100", &["SYN 200 100/5"]);
    server.close(Cause::Unavailable, &["RST 201 100/0 reason=2"]);
    assert_eq!(server.ended(), Some((Ending::Aborted, 0)));
}

/// 5.4.1.2
#[test]
fn an_abort_counts_what_it_leaves_undelivered() {
    let mut host = Host::listening(settings()).opened_by("SYN 100", "ACK 101 200/1");
    host.write("a", &["DATA 201 100/5 a"]);
    host.write("b", &[]);
    let (connection, buffers) = host.flow();
    connection.abort(Cause::Fault, buffers);
    assert_eq!(host.held_bytes(), 0);
    host.expect(&["RST 202 100/0 reason=4"]);
    assert_eq!(host.ended(), Some((Ending::Aborted, 2)));
}

/// 5.10.1.4
#[test]
fn every_reason_of_the_peer_is_reported() {
    for reason in 0..=255 {
        let mut host = Host::open();
        host.on(&format!("RST 101 reason={reason}"), &[]);
        let ending = if reason == 0 { Ending::PeerClosed } else { Ending::PeerReset(reason) };
        assert_eq!(host.ended(), Some((ending, 0)));
    }
}

/// 5.3.3
#[test]
fn a_reset_counts_within_the_window_or_one_past_it() {
    let mut host = Host::open();
    host.drops("RST 100 reason=4", DropReason::OutOfWindow, &[]);
    host.drops("RST 107 200/0 reason=4", DropReason::OutOfWindow, &[]);
    assert_eq!(host.ended(), None);
    host.on("RST 106 reason=4", &[]);
    assert_eq!(host.ended(), Some((Ending::PeerReset(4), 0)));
}

/// 5.10.0, 5.10.1.3
#[test]
fn a_reset_acknowledges_and_stops_all_sending() {
    let mut host = Host::open();
    host.write("a", &["DATA 201 100/5 a"]);
    host.write("b", &["DATA 202 100/5 b"]);
    host.on("RST 101 201/0 reason=0", &[]);
    assert_eq!(host.ended(), Some((Ending::PeerClosed, 1)));
    host.wait(60_000);
}

/// 5.3.1.5
#[test]
fn a_normal_reset_with_data_missing_is_a_truncation() {
    for (data, reset) in
        [("SEG 102 200/5 b", "RST 103 reason=0"), ("DATA 103 200/5 c", "RST 104 reason=0")]
    {
        let mut host = Host::open();
        host.receive("DATA 101 200/5 a").unwrap();
        host.receive(data).unwrap();
        host.on(reset, &[]);
        assert_eq!(host.ended(), Some((Ending::Truncated, 0)));
        assert_eq!(host.sdus, ["a"]);
    }
}

/// 5.3.1.3.6, 5.4.2.6, 5.4.3.2
#[test]
fn close_wait_discards_until_it_times_out() {
    let (mut closer, mut closed) = (Host::open(), Host::open());
    closer.close(Cause::Normal, &["RST 201 100/0 reason=0"]);
    closed.on("RST 101 reason=0", &[]);
    for mut host in [closer, closed] {
        host.wait(4999);
        for pdu in ["DATA 101 200/5 a", "NUL 101 200/5", "RST 101 reason=0", "SYN 100", "SYN 9 7/5"]
        {
            host.drops(pdu, DropReason::Closed, &[]);
        }
        host.wait(1);
        host.on("DATA 101 200/5 a", &["RST 201 reason=4"]);
    }
}

/// Cards reconnect at once from the same ports, and the SYN may share a batch with the RST.
#[test]
fn a_new_syn_cuts_close_wait_short() {
    for same_batch in [false, true] {
        let mut host = Host::open();
        host.receive("DATA 101 200/5 a").unwrap();
        host.receive("RST 102 reason=0").unwrap();
        if !same_batch {
            host.expect(&[]);
        }
        host.initial = 700;
        host.on("SYN 400", &["SYN 700 400/5"]);
        assert_eq!(host.sdus, ["a"]);
        assert_eq!(host.ended(), Some((Ending::PeerClosed, 0)));
    }
}

/// 5.3.2.3: only what is accepted is acknowledged.
#[test]
fn data_that_nobody_will_read_is_not_acknowledged() {
    let mut host = Host::open();
    host.write("a", &["DATA 201 100/5 a"]);
    let (connection, buffers) = host.flow();
    assert_eq!(connection.stop_receiving(buffers), 0);
    host.close(Cause::Unavailable, &[]);
    host.drops("DATA 101 201/5 x", DropReason::Closed, &["RST 202 100/0 reason=2"]);
}
