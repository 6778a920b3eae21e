//! Acknowledgements that wait for the upper layer.

use super::host::{Host, settings};
use crate::scps::Settings;
use crate::{Cause, Ending, Flow};

fn confirming(records: bool, syn_fields: &str) -> Host {
    let mut host = Host::established(Settings { records, ..settings() }, syn_fields);
    host.flow().0.require_confirmation();
    host
}

fn stream() -> Host {
    confirming(false, "mss=1000")
}

#[track_caller]
fn confirm(host: &mut Host, count: u32, segments: &[&str]) {
    host.flow().0.confirm(count);
    host.expect(segments);
}

#[test]
fn each_read_of_a_stream_waits_for_its_own_confirmation() {
    let mut host = stream();
    host.on(". 1+10 ack=1", &[]);
    host.on(". 11+20 ack=1", &[]);
    host.wait(10_000);
    confirm(&mut host, 1, &[". 1 ack=11"]);
    confirm(&mut host, 9, &[". 1 ack=31"]);
    confirm(&mut host, 1, &[]);
}

#[test]
fn the_unread_rest_of_a_stream_is_not_acknowledged() {
    let mut host = stream();
    host.reading = false;
    host.on(". 1+10 ack=1", &[]);
    let (flow, buffers) = host.flow();
    flow.read_part(4, buffers, &mut Vec::new());
    confirm(&mut host, 2, &[". 1 ack=5"]);
    host.checking = false;
}

#[test]
fn a_reply_carries_the_acknowledgement_only_with_a_confirmation() {
    let mut host = stream();
    host.on(". 1+10 ack=1", &[]);
    host.write(5, &["P. 1+5 ack=1"]);
    host.flow().0.confirm(1);
    host.write(5, &["P. 6+5 ack=11"]);
}

/// A record may be larger than the window, so its first segments cannot wait.
#[test]
fn only_the_end_of_a_record_waits() {
    let mut host = confirming(true, "mss=1000");
    host.on(". 1+1000 ack=1", &[". 1 ack=1001"]);
    host.on("P. 1001+10 ack=1 rec", &[]);
    host.on(". 1011+1000 ack=1", &[]);
    host.write(5, &["P. 1+5 ack=1001"]);
    confirm(&mut host, 1, &[". 6 ack=2011"]);
}

#[test]
fn after_a_loss_neither_a_repeat_nor_the_filled_hole_acknowledges() {
    let mut host = confirming(false, "mss=1000 sackok");
    host.on(". 11+10 ack=1", &[". 1 ack=1"]);
    host.on(". 1+10 ack=1", &[". 1 ack=1"]);
    assert!(host.receive(". 1+10 ack=1").is_err());
    host.expect(&[". 1 ack=1"]);
    confirm(&mut host, 1, &[". 1 ack=21"]);
    assert_eq!(host.read, 20);
}

#[test]
fn a_fin_waits_behind_the_data_and_so_does_the_end() {
    let mut host = stream();
    host.on("F. 1+10 ack=1", &[". 1 ack=1"]);
    assert!(host.flow().0.peer_finished());
    host.close(Cause::Normal, &["F. 1 ack=1"]);
    host.on(". 12 ack=2", &[]);
    assert_eq!(host.ended(), None);
    confirm(&mut host, 1, &[". 2 ack=12"]);
    assert_eq!(host.ended(), Some((Ending::PeerClosed, 0)));
}

#[test]
fn the_reset_acknowledges_nothing_that_was_discarded() {
    for records in [false, true] {
        let mut host = confirming(records, "mss=1000");
        host.on("P. 1+10 ack=1 rec", &[]);
        confirm(&mut host, 1, &[". 1 ack=11"]);
        host.reading = false;
        host.on("P. 11+10 ack=1 rec", &[]);
        let (flow, buffers) = host.flow();
        assert_eq!(flow.stop_receiving(buffers), 1);
        confirm(&mut host, 1, &["R. 1 ack=11"]);
    }
}

#[test]
fn data_that_came_with_the_handshake_waits_too() {
    let mut host = Host::listening(settings());
    host.on("S 0 mss=1000", &["S. 0 ack=1"]);
    host.receive(". 1+10 ack=1").unwrap();
    host.flow().0.require_confirmation();
    host.expect(&[". 1 ack=1"]);
    confirm(&mut host, 1, &[". 1 ack=11"]);
}
