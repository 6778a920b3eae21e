//! FIN each way, TIME-WAIT and resets (RFC 9293 3.6).

use super::host::{Host, settings};
use crate::scps::Settings;
use crate::{Cause, DropReason, Ending, Flow, SendError};

/// We closed first. The peer's FIN had number 1, and timestamp 50 if any were agreed.
fn time_wait(syn_fields: &str) -> Host {
    let mut host = Host::established(settings(), syn_fields);
    host.close(Cause::Normal, &["F. 1"]);
    host.on("F. 1 ack=2 ts=50/0", &[". 2 ack=2"]);
    assert_eq!(host.ended(), Some((Ending::Closed, 0)));
    host
}

#[test]
fn after_our_fin_the_peer_may_go_on_sending() {
    let mut host = Host::plain();
    host.write(10, &["P. 1+10"]);
    host.close(Cause::Normal, &["F. 11"]);
    assert_eq!(host.queue(1), Err(SendError::NotOpen));
    host.on(". 1+20 ack=12", &[". 12 ack=21"]);
    host.wait(3_600_000);
    assert_eq!(host.ended(), None);
    host.on("F. 21+5 ack=12", &[". 12 ack=27"]);
    assert_eq!((host.ended(), host.read), (Some((Ending::Closed, 0)), 25));
}

#[test]
fn after_the_peers_fin_we_may_go_on_sending_and_need_no_time_wait() {
    let mut host = Host::plain();
    host.reading = false;
    host.on("F. 1+5 ack=1", &[". 1 ack=7"]);
    assert!(!host.flow().0.peer_finished());
    host.drain();
    assert!(host.flow().0.peer_finished());
    host.drops(". 7+5 ack=1", DropReason::Unexpected, &[]);
    host.write(10, &["P. 1+10 ack=7"]);
    host.close(Cause::Normal, &["F. 11"]);
    host.on(". 7 ack=11", &[]);
    host.after(1000, &["F. 11"]);
    host.on(". 7 ack=12", &[]);
    assert_eq!((host.ended(), host.read), (Some((Ending::PeerClosed, 0)), 5));
    assert!(host.connection.is_none());
}

#[test]
fn simultaneous_close_ends_in_time_wait() {
    let mut host = Host::plain();
    host.close(Cause::Normal, &["F. 1 ack=1"]);
    host.on("F. 1 ack=1", &[". 2 ack=2"]);
    assert_eq!(host.ended(), None);
    host.on(". 2 ack=2", &[]);
    assert_eq!(host.ended(), Some((Ending::Closed, 0)));
    host.wait(59_999);
    assert!(host.connection.is_some());
    host.wait(1);
    assert!(host.connection.is_none());
}

#[test]
fn a_fin_beyond_a_hole_waits_for_the_data() {
    let mut host = Host::plain();
    host.on("F. 11+10 ack=1", &[". 1 ack=1"]);
    assert!(!host.flow().0.peer_finished());
    host.drops(". 22+10 ack=1", DropReason::OutOfWindow, &[". 1 ack=1"]);
    host.on(". 1+10 ack=1", &[". 1 ack=22"]);
    assert!(host.flow().0.peer_finished());
    assert_eq!(host.read, 20);
}

/// A peer that drops a FIN beyond its window would drop every acknowledgement numbered after it.
#[test]
fn acknowledgements_stay_acceptable_when_we_close_against_a_closed_window() {
    let mut host = Host::plain();
    host.on(". 1 ack=1 win=0", &[]);
    host.flow().0.close(Cause::Normal);
    host.output();
    host.on(". 1+10 ack=1 win=0", &[". 1 ack=11"]);
    host.on(". 11 ack=1", &["F. 1 ack=11"]);
}

#[test]
fn time_wait_starts_anew_for_a_repeated_fin_and_for_nothing_else() {
    let mut host = time_wait("");
    host.wait(50_000);
    host.drops("F. 1 ack=2", DropReason::Closed, &[". 2 ack=2"]);
    host.wait(59_999);
    host.drops("F. 9 ack=2", DropReason::Closed, &[". 2 ack=2"]);
    // RFC 1337
    host.drops("R 2", DropReason::Closed, &[]);
    host.drops(". 2 ack=2", DropReason::Closed, &[]);
    assert!(host.connection.is_some());
    host.wait(1);
    assert!(host.connection.is_none());
}

#[test]
fn time_wait_gives_way_to_a_higher_number() {
    let mut host = time_wait("");
    host.drops("S 0", DropReason::Closed, &[". 2 ack=2"]);
    host.on("S 1000", &["S. 0 ack=1001"]);
}

#[test]
fn time_wait_gives_way_to_a_later_timestamp() {
    let mut host = time_wait("ts=1/0");
    host.drops("S -1000 ts=50/0", DropReason::Closed, &[". 2 ack=2"]);
    host.on("S -1000 ts=51/0", &["S. 0 ack=-999"]);
}

#[test]
fn a_reset_is_never_a_clean_end() {
    let mut host = Host::plain();
    host.write(10, &["P. 1+10"]);
    host.reading = false;
    host.on(". 1+5 ack=1", &[". 11 ack=6"]);
    host.on("F. 10+5 ack=1", &[". 11 ack=6"]);
    host.receive("R 6").unwrap();
    host.drain();
    assert!(!host.flow().0.peer_finished());
    host.expect(&[]);
    assert_eq!((host.ended(), host.read), (Some((Ending::PeerReset(0), 1)), 5));
}

#[test]
fn a_reset_instead_of_the_last_acknowledgement_is_reported() {
    let mut host = Host::plain();
    host.on("F. 1 ack=1", &[". 1 ack=2"]);
    host.write(10, &["P. 1+10"]);
    host.close(Cause::Normal, &["F. 11"]);
    host.on("R 2", &[]);
    assert_eq!(host.ended(), Some((Ending::PeerReset(0), 1)));
}

#[test]
fn an_abort_is_a_reset_at_once() {
    let mut host = Host::plain();
    host.write(10, &["P. 1+10"]);
    let (connection, buffers) = host.flow();
    connection.close(Cause::Normal);
    connection.abort(Cause::Fault, buffers);
    host.expect(&["R. 11 ack=1"]);
    assert_eq!((host.ended(), host.counter("resets_sent")), (Some((Ending::Aborted, 1)), 1));
    // A peer that lacks the data challenges that reset, and gets one that fits.
    host.on(". 1 ack=1", &["R 1"]);
}

#[test]
fn a_close_for_a_fault_delivers_and_then_resets() {
    for cause in [Cause::Fault, Cause::Unavailable] {
        let mut host = Host::plain();
        host.write(10, &["P. 1+10"]);
        host.close(cause, &[]);
        host.close(Cause::Normal, &[]);
        host.on(". 1 ack=11", &["R. 11"]);
    }
}

/// RFC 1122 4.2.2.13
#[test]
fn data_that_nobody_will_read_draws_a_reset() {
    let mut host = Host::plain();
    host.reading = false;
    host.on(". 1+5 ack=1", &[". 1 ack=6"]);
    let (connection, buffers) = host.flow();
    assert_eq!(connection.stop_receiving(buffers), 1);
    host.close(Cause::Normal, &["R. 1"]);

    let mut host = Host::plain();
    let (connection, buffers) = host.flow();
    assert_eq!(connection.stop_receiving(buffers), 0);
    host.close(Cause::Normal, &["F. 1"]);
    host.drops(". 1+5 ack=2", DropReason::Closed, &["R. 2 ack=1"]);
}

#[test]
fn a_record_that_is_cut_short_or_too_large_ends_the_flow_with_its_reason() {
    let records = || Settings { records: true, max_sdu: 100, ..settings() };
    for (last, ending) in [("F. 161+5", Ending::Truncated), (". 161+41", Ending::SduTooLarge)] {
        let mut host = Host::established(records(), "scps=0000");
        host.on(". 1+100 ack=1 rec", &[". 1 ack=101"]);
        host.on(". 101+60 ack=1", &[". 1 ack=161"]);
        host.on(&format!("{last} ack=1"), &["R. 1"]);
        assert_eq!((host.ended(), host.read), (Some((ending, 0)), 100));
    }
}
