//! Establishment (6.5), refusal (6.6) and association (6.9).

use super::host::{Host, name, settings};
use super::notation::nsdu;
use crate::cotp::{Class, Connection, Settings};
use crate::{Assigned, Cause, DropReason, Ending, Event, Flow, FlowName, Protocol, Refusal};

#[test]
fn tsaps_and_connect_data_reach_the_user() {
    let request = "e3 0000 000b 20 c102 0102 c201 07 | hello";
    let mut host = Host::listening(settings(2));
    let bytes = nsdu(request);
    assert_eq!(
        Connection::service_of(&Connection::parse(&host.settings, &bytes, true).unwrap()),
        [7]
    );
    host.on(request, &["d4 000b 000a 20 c00107 c1020102 c20107 c60101"]);
    let flow = host.flow();
    assert_eq!((flow.identity().as_bytes(), flow.service()), (&[1, 2][..], &[7][..]));
    assert_eq!(flow.connect_data(), b"hello");

    let (calling_tsap, called_tsap, connect_data) = (vec![1], vec![2], b"hi".into());
    let mut host =
        Host::connecting(Settings { calling_tsap, called_tsap, connect_data, ..settings(2) });
    host.sends(&["e4 0000 000a 20 c00107 c10101 c20102 c60101 | hi"]);
    host.on("d1 000a 000b 20 | welcome", &[]);
    let flow = host.flow();
    assert_eq!((flow.identity().as_bytes(), flow.service()), (&[2][..], &[1][..]));
    assert_eq!(flow.connect_data(), b"welcome");
}

/// Table 5.
#[test]
fn classes_1_and_3_acknowledge_the_confirm() {
    let mut host = Host::connecting(settings(1));
    host.sends(&["e0 0000 000a 10 c00107 c60101 8b02003c"]);
    host.on("d0 000a 000b 10", &["6f 000b 00"]);

    let mut host = Host::listening(settings(3));
    host.on("e3 0000 000b 30", &["d4 000b 000a 30 c00107 c60101"]);
    assert_eq!(host.events, []);
    host.on("f0 000a 80 | a", &["64 000b 01"]);
    assert_eq!(host.events, [Event::Opened]);
}

/// 6.5.4 h and 6.15.
#[test]
fn only_classes_2_to_4_share_a_network_connection() {
    for class in 0..5 {
        assert_eq!(Host::open(class).flow().is_alone(), class < 2);
        assert_eq!(Host::connecting(settings(class)).flow().is_alone(), class < 2);
    }
    let mut host =
        Host::connecting(Settings { alternative_classes: vec![Class::Zero], ..settings(2) });
    assert!(host.flow().is_alone());
    assert!(!host.opened_by(&["d0 000a 000b 20"]).flow().is_alone());

    let mut host = Host::open(2);
    host.drops("63 000c 00 + f0 000a 80 | ours", DropReason::NoFlow, &["64 000b 01"]);
    host.drops("f0 000c 81 | another's", DropReason::NoFlow, &[]);
    assert_eq!(host.sdus, ["ours"]);
}

#[test]
fn a_name_is_our_reference_or_else_the_peers() {
    let named =
        |text| Connection::name(&Connection::parse(&settings(0), &nsdu(text), true).unwrap());
    assert_eq!(named("f0 000a 80"), name(10, 99));
    assert_eq!(named("e0 0000 000b 00").ports().local, 0);
    assert_ne!(named("e0 0000 000b 00"), name(11, 0));
    assert_ne!(named("f0 80"), named("e0 0000 0000 00"));
    for class in 0..5 {
        let alias = [1, 3, 4].contains(&class).then(|| named("e0 0000 000b 00"));
        assert_eq!(Host::open(class).flow().alias(), alias);
        assert_eq!(Host::connecting(settings(class)).flow().alias(), None);
    }
}

#[test]
fn a_refusal_gives_its_reason() {
    for (refusal, class_0, class_4) in [
        (Refusal::IllegalParameters, "82", "82"),
        (Refusal::PortNotServed, "03", "03"),
        (Refusal::NoBackend, "02", "02"),
        (Refusal::NoReference, "87", "87"),
        (Refusal::Full, "01", "81"),
        (Refusal::Draining, "01", "81"),
    ] {
        for (class, reason) in [("00", class_0.to_owned()), ("40 ck", format!("{class_4} ck"))] {
            let (request, mut out) = (nsdu(&format!("e0 0000 000b {class}")), Vec::new());
            Connection::refuse(
                &Connection::parse(&settings(0), &request, true).unwrap(),
                refusal,
                &mut out,
            );
            assert_eq!(out, nsdu(&format!("80 000b 0000 {reason}")));
        }
    }
}

#[test]
fn an_abort_before_the_confirm_is_a_refusal() {
    for request in ["e0 0000 000b 00", "e0 0000 000b 30"] {
        let mut host = Host::listening(settings(0));
        host.receive(request).unwrap();
        host.abort(Cause::Unavailable);
        host.sends(&["80 000b 0000 02"]);
        assert!(host.connection.is_none());
    }
}

#[test]
fn the_initiator_is_refused_by_a_disconnect_or_an_error() {
    for (answer, ending) in
        [("80 000a 0000 03", Ending::Refused(3)), ("70 000a 03", Ending::ProtocolError)]
    {
        for class in 0..4 {
            let mut host = Host::connecting(settings(class));
            host.output();
            host.on(answer, &[]);
            assert_eq!(host.ending(), Some(ending));
        }
    }
}

#[test]
fn a_silent_peer_runs_out_the_handshake() {
    for class in 0..4 {
        let mut host = Host::connecting(settings(class));
        assert_eq!((host.run(19_999).len(), host.ending()), (1, None));
        host.after(1, &[]);
        assert_eq!(host.ending(), Some(Ending::HandshakeTimeout));
    }
}

/// 6.7.5 b 1.
#[test]
fn a_confirm_after_an_abort_draws_a_disconnect() {
    let mut host = Host::connecting(settings(2));
    host.output();
    host.abort(Cause::Normal);
    host.sends(&[]);
    host.drops("d0 000a 000b 20", DropReason::Closed, &["80 000b 000a 84"]);
}

/// 6.9.4.2 a.
#[test]
fn of_the_tpdus_without_a_connection_only_cc_and_dr_are_answered() {
    let mut host = Host::listening(settings(0));
    host.drops("d0 0005 000b 20", DropReason::NoFlow, &["80 000b 0005 84"]);
    host.drops("80 0005 000b 80 ck", DropReason::NoFlow, &["c0 000b 0005 ck"]);
    for other in
        ["80 0005 0000 03", "c0 0005 000b", "f0 80 | a", "f0 0005 80", "61 0005 00", "70 0005 00"]
    {
        host.drops(other, DropReason::NoFlow, &[]);
    }
}

/// 6.9.4.2 b 3 to e.
#[test]
fn a_wrong_source_or_network_connection_leaves_the_flow_alone() {
    let mut host = Host::open(2);
    host.drops("80 000a 000c 80", DropReason::NoFlow, &["c0 000c 000a"]);
    host.drops("d0 000a 000c 20", DropReason::NoFlow, &["80 000c 000a 84"]);
    host.drops("c0 000a 000c", DropReason::NoFlow, &[]);
    host.network = 2;
    host.drops("80 000a 000b 80", DropReason::NoFlow, &["c0 000b 000a"]);
    host.drops("30 000a 00", DropReason::NoFlow, &[]);
    assert_eq!(host.events, []);
}
