//! The encoding (clause 13), the checksum (6.17) and separation (6.4).

use std::time::Duration;

use super::host::{Host, settings};
use super::notation::{hex, nsdu, sums};
use crate::cotp::{Connection, Settings};
use crate::{Cause, DropReason, Ending, Protocol};

/// In each format: our CC, then DT, AK, ED, EA and RJ to reference `R`, some of them twice.
const FORMATS: [[&str; 8]; 2] = [
    ["30", "f0 R 80", "f0 R 01", "64 R 01", "10 R 80", "20 R 00", "54 R 00", "54 R 01"],
    [
        "32",
        "f0 R 80000000",
        "f0 R 00000001",
        "60 R 00000001 0004",
        "10 R 80000000",
        "20 R 00000000",
        "50 R 00000000 0004",
        "50 R 00000001 0004",
    ],
];

#[test]
fn all_ten_tpdus_are_read_and_written_in_both_formats() {
    for format in FORMATS {
        let [class, dt, _, ak, ed, ea, _, rj] = format.map(|text| text.replace('R', "000b"));
        let [_, dt_in, more_in, ak_in, ed_in, ea_in, rj_in, _] =
            format.map(|text| text.replace('R', "000a"));
        let mut host = Host::connecting(Settings { extended_format: class == "32", ..settings(3) });
        host.sends(&[&format!("e4 0000 000a {class} c00107 c60101 8b02003c")]);
        host = host.opened_by(&[&format!("d4 000a 000b {class}")]);
        host.write("a", &[&format!("{dt} | a")]);
        host.on(&rj_in, &[&format!("{dt} | a")]);
        host.on(&ak_in, &[]);
        host.on(&format!("{dt_in} | b"), &[&ak]);
        host.write("!c", &[&format!("{ed} | c")]);
        host.on(&ea_in, &[]);
        host.on(&format!("{ed_in} | d"), &[&ea]);
        host.lose_network(false);
        host.reassign();
        host.sends(&[&rj]);
        host.receive(&format!("{more_in} | e")).unwrap();
        assert_eq!(host.sdus, ["b", "!d"]);
        host.on("80 000a 000b 80", &["c0 000b 000a"]);
        assert_eq!(host.ending(), Some(Ending::Truncated));

        let mut host = Host::listening(Settings { extended_format: true, ..settings(3) });
        host.on(
            &format!("e4 0000 000b {class}"),
            &[&format!("d4 000b 000a {class} c00107 c60101")],
        );
        host.drops(
            "30 000a 0000",
            DropReason::Malformed,
            &["70 000b 02 c102 0530", "80 000b 000a 85"],
        );
        host.on("c0 000a 000b", &[]);
        assert!(host.connection.is_none());
    }
}

#[test]
fn every_tpdu_of_class_4_satisfies_the_two_sums() {
    let mut host =
        Host::connecting(Settings { extended_format: true, ..Settings::connectionless() });
    let mut sent = host.output();
    host.receive("df 000a 000b 42 c0010a ck").unwrap();
    sent.extend(host.output());
    for len in [1, 31, 32, 33, 5000] {
        host.queue(&"\u{7f}".repeat(len)).unwrap();
    }
    sent.extend(host.output());
    host.queue("!now").unwrap();
    host.receive("10 000a 80000000 ck | x").unwrap();
    sent.extend(host.output());
    host.abort(Cause::Fault);
    sent.extend(host.output());
    assert_eq!(sent.len(), 14);
    for nsdu in sent {
        let (first, rest) = nsdu.split_at(Connection::separate(&nsdu));
        assert_eq!((sums(first), sums(rest)), ((0, 0), (0, 0)));
    }
}

#[test]
fn any_flipped_bit_keeps_a_tpdu_of_class_4_out() {
    let valid = hex("08 f0 1234 81 c302 9d0a 6869");
    let mut host = Host::listening(settings(4));
    host.reference = 0x1234;
    host = host.opened_by(&["e3 0000 000b 40 ck", "f0 1234 80 ck | first"]);
    for bit in 0..valid.len() * 8 {
        let mut damaged = valid.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(host.deliver(&damaged).is_err());
        host.sends(&[]);
    }
    host.deliver(&valid).unwrap();
    host.sends(&["64 000b 02 ck"]);
    assert_eq!(host.sdus, ["first", "hi"]);
}

#[test]
fn concatenated_tpdus_are_separated_by_their_length_indicators() {
    let parts =
        ["61 0001 00", "20 0002 00", "51 0003 00", "70 0004 00", "c0 0005 0001", "f0 0006 80 | a"];
    let mut rest = &nsdu(&parts.join(" + "))[..];
    for end_by_agreement in parts.map(nsdu) {
        assert_eq!(Connection::separate(rest), end_by_agreement.len());
        rest = &rest[end_by_agreement.len()..];
    }
    for whole in ["00", "0060", "0960 0001", "ff60 0001 00"].map(hex) {
        assert_eq!(Connection::separate(&whole), whole.len());
    }
}

#[test]
fn a_reply_carries_the_acknowledgement_in_its_nsdu() {
    let ack_delay = Duration::from_millis(20);
    let mut host = Host::listening(Settings { ack_delay, ..settings(4) }).opened(4);
    host.on("f0 000a 80 ck | ping", &[]);
    host.after(19, &[]);
    host.write("pong", &["64 000b 01 ck + f0 000b 80 ck | pong"]);
    host.on("63 000a 01 ck + f0 000a 81 ck | ping", &[]);
    assert_eq!(host.held_bytes(), 0);
    // No NSDU exceeds the TPDU size.
    let full = "x".repeat(119);
    host.write(&full, &[&format!("f0 000b 81 ck | {full}")]);
    host.after(20, &["64 000b 02 ck"]);
    assert!(host.flow().optional.is_none() && host.flow().expedited.is_none());
}

/// 13.2.3.
#[test]
fn a_request_may_hold_unknown_and_repeated_parameters() {
    let mut host = Host::listening(Settings::connection_oriented());
    let request = "e0 0000 000b 20 c00108 c40101 c502abcd 8603010203 87020001 d900 f301ff c00109";
    host.on(request, &["df 000b 000a 20 c00109 c60101"]);
}

#[test]
fn an_idle_connection_is_small() {
    assert!(size_of::<Connection>() <= 320, "{}", size_of::<Connection>());
}
