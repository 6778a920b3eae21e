//! Release (6.7, 6.8) and frozen references (6.18).

use super::host::Host;
use crate::{Assigned, Cause, DropReason, Ending, Event, Flow, Protocol, SendError};

#[test]
fn class_0_delivers_what_is_queued_and_then_is_finished() {
    let mut host = Host::open(0);
    host.queue("last").unwrap();
    host.flow().close(Cause::Normal);
    assert_eq!(host.queue("more"), Err(SendError::NotOpen));
    host.sends(&["f0 80 | last"]);
    assert_eq!(host.ending(), Some(Ending::Closed));
    assert!(host.connection.is_none());
}

#[test]
fn the_end_of_the_network_connection_ends_classes_0_and_2() {
    for (class, data, clean, ending) in [
        (0, "f0 80 | a", true, Ending::PeerClosed),
        (0, "f0 00 | a", true, Ending::Truncated),
        (0, "f0 80 | a", false, Ending::NetworkLost),
        (2, "f0 000a 80 | a", true, Ending::NetworkLost),
    ] {
        let mut host = Host::open(class);
        host.receive(data).unwrap();
        host.queue("unsent").unwrap();
        host.lose_network(clean);
        host.sends(&[]);
        assert_eq!(host.events, [Event::Ended { ending, undelivered: 1 }]);
        assert_eq!(host.sdus.len(), usize::from(ending != Ending::Truncated));
        assert!(host.connection.is_none());
    }
}

#[test]
fn a_disconnect_waits_for_what_is_queued_and_carries_user_data() {
    let mut host = Host::open(2);
    host.write("a", &["f0 000b 80 | a"]);
    host.flow().set_disconnect_data(&[b'z'; 70]);
    host.flow().close(Cause::Normal);
    host.sends(&[]);
    host.on("63 000a 01", &[&format!("64 000b 00 + 80 000b 000a 80 | {}", "z".repeat(64))]);
    assert_eq!(host.ending(), Some(Ending::Closed));
    host.drops("f0 000a 80 | late", DropReason::Closed, &[]);
    host.on("c0 000a 000b", &[]);
    assert!(host.connection.is_none());
}

#[test]
fn a_disconnect_from_the_peer_is_confirmed() {
    for (reason, ending) in [("80", Ending::PeerClosed), ("02", Ending::PeerReset(2))] {
        let mut host = Host::open(2);
        host.receive(&format!("80 000a 000b {reason} e00101 | bye")).unwrap();
        assert_eq!(host.flow().disconnect_data(), b"bye");
        host.sends(&["c0 000b 000a"]);
        assert_eq!(host.ending(), Some(ending));
        assert!(host.connection.is_none());
    }
}

#[test]
fn disconnects_that_cross_need_no_confirm() {
    let mut host = Host::open(2);
    host.abort(Cause::Fault);
    host.sends(&["64 000b 00 + 80 000b 000a 00"]);
    host.on("80 000a 000b 80", &[]);
    assert!(host.connection.is_none());
}

/// The carrier does not ask for output while its peer reads nothing.
#[test]
fn a_release_ends_in_time_even_if_nothing_can_be_sent() {
    for (class, invalid) in [(0, "61 000a 00"), (2, "53 000a 00")] {
        let mut host = Host::open(class);
        host.queue("stuck").unwrap();
        host.receive(invalid).unwrap_err();
        let flow = host.connection.as_mut().unwrap();
        while flow.poll_event().is_some() {}
        while let Some(deadline) = flow.deadline() {
            flow.handle_timeout(deadline.max(host.now), &mut host.buffers);
        }
        assert!(flow.is_finished() && host.held_bytes() == 0);
    }
}

#[test]
fn references_are_frozen_as_the_class_requires() {
    for (class, checksum, frozen) in [(1, "", 125_000), (3, "", 125_000), (4, "ck", 5000)] {
        let (request, confirm) =
            (format!("80 000a 000b 80 {checksum}"), format!("c0 000b 000a {checksum}"));
        let mut host = Host::open(class);
        host.on(&request, &[&confirm]);
        host.drops(&request, DropReason::Closed, &[&confirm]);
        host.after(frozen - 1, &[]);
        assert!(!host.flow().is_alone());
        host.after(1, &[]);
        assert!(host.connection.is_none());

        let mut host = Host::open(class);
        host.flow().close(Cause::Normal);
        host.output();
        host.on(&format!("c0 000a 000b {checksum}"), &[]);
        assert_eq!(host.connection.is_some(), class == 4);
    }
}
