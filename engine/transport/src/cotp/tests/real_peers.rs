//! What the peers of class 0 that exist really do, against the default settings.

use super::host::Host;
use super::notation::{hex, nsdu};
use crate::cotp::Settings;
use crate::{DropReason, Ending, Flow};

const USUAL_REQUEST: &str = "=11 e0 0000 0001 00 c1020100 c2020102 c0010a";

fn listening() -> Host {
    Host::listening(Settings::connection_oriented())
}

fn open() -> Host {
    listening().opened_by(&[USUAL_REQUEST])
}

#[test]
fn the_confirm_echoes_both_tsaps_and_the_size() {
    listening().on(USUAL_REQUEST, &["=11 d0 0001 000a 00 c0010a c1020100 c2020102"]);
}

#[test]
fn tpdus_above_the_agreed_size_are_taken_and_never_sent() {
    let mut host = open();
    let sdus = ["x".repeat(1024), "y".repeat(60_000)];
    sdus.iter().for_each(|sdu| host.on(&format!("f0 80 | {sdu}"), &[]));
    assert_eq!(host.sdus, sdus);
    host.queue(&"z".repeat(2043)).unwrap();
    assert_eq!(host.output().iter().map(Vec::len).collect::<Vec<_>>(), [1024, 1024, 4]);
}

#[test]
fn a_disconnect_counts_whatever_its_references() {
    for disconnect in ["=06 80 0001 0001 00 00", "80 0000 0000 00", "80 1234 5678 80"] {
        let mut host = open();
        host.receive(disconnect).unwrap();
        assert_eq!(host.flow().disconnect_data(), []);
        host.sends(&[]);
        assert_eq!(host.ending(), Some(Ending::PeerClosed));
        assert!(host.connection.is_none());
    }
}

#[test]
fn empty_data_tpdus_are_taken_and_never_sent() {
    let mut host = open();
    for data in ["=02f000", "f0 00 | a", "=02f000", "f0 80 | b", "=02f000", "=02f080"] {
        host.on(data, &[]);
    }
    assert_eq!(host.sdus, ["ab"]);
    let full = "x".repeat(1021);
    host.write(&full, &[&format!("f0 80 | {full}")]);
    host.lose_network(true);
    host.sends(&[]);
    assert_eq!(host.ending(), Some(Ending::PeerClosed));
}

#[test]
fn a_size_of_8192_text_tsaps_reference_0_and_any_number_are_taken() {
    let tsap = super::notation::show(b"SIMATIC-ROOT-HMI");
    let mut host = listening();
    host.on(
        &format!("e0 0000 0000 00 c0010d c210{tsap} c110{tsap}"),
        &[&format!("d0 0000 000a 00 c0010d c110{tsap} c210{tsap}")],
    );
    assert_eq!(host.flow().service(), b"SIMATIC-ROOT-HMI");
    host.on("f0 05 | a", &[]);
    host.on("f0 c3 | b", &[]);
    assert_eq!(host.sdus, ["ab"]);
}

#[test]
fn a_size_out_of_range_is_a_protocol_error() {
    let mut host = listening();
    let error = "70 0001 03 c10a 0de0 0000 0001 00 c001a2";
    host.drops("e0 0000 0001 00 c001a2 c1020100", DropReason::Malformed, &[error]);
    assert!(host.connection.is_none());
}

#[test]
fn a_wrong_header_length_is_a_protocol_error() {
    let mut host = open();
    assert_eq!(host.deliver(&hex("03f08032 0100")), Err(DropReason::Malformed));
    assert_eq!(host.output(), [nsdu("70 0001 00 c10103")]);
    assert_eq!(host.ending(), Some(Ending::ProtocolError));
    assert!(host.connection.is_none() && host.sdus.is_empty());
}

#[test]
fn a_size_above_8192_is_answered_with_8192() {
    for code in ["0e", "0f", "10", "1f"] {
        listening().on(&format!("e0 0000 0001 00 c001{code}"), &["d0 0001 000a 00 c0010d"]);
    }
}

#[test]
fn parameters_of_other_classes_are_skipped_whatever_they_hold() {
    // The first is the routed request of python-snap7.
    for foreign in ["c6020001 c7020103", "c600", "c70140", "850101", "8b00", "f20101"] {
        listening().on(
            &format!("e0 0000 0001 00 c1020100 c2020102 c0010a {foreign}"),
            &["d0 0001 000a 00 c0010a c1020100 c2020102"],
        );
    }
}

#[test]
fn our_request_has_only_the_parameters_that_every_server_knows() {
    let mut settings = Settings::connection_oriented();
    (settings.calling_tsap, settings.called_tsap) = (vec![1, 0], vec![1, 2]);
    Host::connecting(settings).sends(&["e0 0000 000a 00 c1020100 c2020102 c0010b"]);
}
