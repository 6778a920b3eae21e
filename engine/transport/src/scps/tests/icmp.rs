//! ICMP errors and the path's MTU (RFC 1122 4.2.3.9, RFC 1191, RFC 5927, RFC 8201).

use super::host::{Host, settings};
use super::notation::Notation;
use super::packet::{Packet, checksum};
use crate::scps::Connection;
use crate::{DropReason, Ending, Protocol};

/// An error from a router, which quotes as little as it may of our segment `seq`.
pub(super) fn error(notation: &Notation, [kind, code]: [u8; 2], mtu: u32, seq: u32) -> Vec<u8> {
    let Notation { local, peer, ours, .. } = *notation;
    let quoted = Packet { seq: ours.wrapping_add(seq), ..Packet::new(local, peer) }.encode();
    let quoted = &quoted[..quoted.len() - 12];
    let mut message = [&[kind, code, 0, 0], &mtu.to_be_bytes(), quoted].concat();
    if local.is_ipv6() {
        let router = "[2001:db8::9]:0".parse().unwrap();
        return Packet { protocol: 58, ..Packet::new(router, local) }.seal(message, 2);
    }
    let sum = checksum(&message);
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    Packet { protocol: 1, ..Packet::new("192.0.2.9:0".parse().unwrap(), local) }.wrap(&message)
}

fn report(host: &mut Host, kind: [u8; 2], mtu: u32, seq: u32) -> Result<(), DropReason> {
    host.receive_bytes(&error(&host.notation, kind, mtu, seq))
}

#[test]
fn an_error_is_named_after_the_flow_that_it_quotes() {
    let host = Host::listening(settings());
    let packets = [error(&host.notation, [3, 1], 0, 0), host.notation.read("S 0").encode()];
    let [error, syn] = packets
        .map(|bytes| Connection::name(&Connection::parse(&host.settings, &bytes, true).unwrap()));
    assert_eq!(error, syn);
}

#[test]
fn too_big_cuts_the_segments_anew_at_once() {
    let mut host = Host::established(settings(), "mss=1460");
    host.write(2000, &[". 1+1460", "P. 1461+540"]);
    report(&mut host, [3, 4], 1040, 1).unwrap();
    host.expect(&[". 1+1000", ". 1001+460", "P. 1461+540"]);
    for mtu in [1040, 9000] {
        report(&mut host, [3, 4], mtu, 1).unwrap();
        host.expect(&[]);
    }
    host.on(". 1 ack=2001", &[]);
    host.write(1001, &[". 2001+1000", "P. 3001+1"]);
    assert_eq!((host.counter("icmp_errors"), host.counter("timeouts")), (3, 0));
}

#[test]
fn too_big_is_not_believed_below_what_every_path_carries() {
    let mut host = Host::plain();
    host.write(1000, &["P. 1+1000"]);
    report(&mut host, [3, 4], 0, 1).unwrap();
    host.expect(&[". 1+536", "P. 537+464"]);

    let mut host = Host::listening(settings()).over_ipv6().opened_by("S 0 mss=1440", ". 1 ack=1");
    host.write(1440, &["P. 1+1440"]);
    report(&mut host, [2, 0], 68, 1).unwrap();
    host.expect(&[". 1+1220", "P. 1221+220"]);
}

#[test]
fn an_error_has_to_quote_data_in_flight() {
    let mut host = Host::plain();
    host.write(2000, &[". 1+1000", "P. 1001+1000"]);
    host.on(". 1 ack=1001", &[]);
    for seq in [1, 1000, 2001] {
        assert_eq!(report(&mut host, [3, 4], 600, seq), Err(DropReason::OutOfWindow));
    }
    host.expect(&[]);
}

#[test]
fn only_a_hard_error_ends_a_handshake() {
    for (ipv6, soft, hard) in
        [(false, [3, 1], [3, 3]), (false, [11, 0], [3, 2]), (true, [1, 0], [1, 4])]
    {
        let mut host = Host::listening(settings());
        host = if ipv6 { host.over_ipv6() } else { host };
        host.connect();
        host.expect(&["SEC 0"]);
        report(&mut host, soft, 0, 0).unwrap();
        assert_eq!(report(&mut host, hard, 0, 1), Err(DropReason::OutOfWindow));
        host.after(1000, &["SEC 0"]);
        report(&mut host, hard, 0, 0).unwrap();
        host.expect(&[]);
        assert_eq!(host.ended(), Some((Ending::Refused(0), 0)));
    }
}

#[test]
fn no_error_ends_an_established_connection_and_plain_tcp_ignores_a_quench() {
    let mut host = Host::plain();
    host.write(10, &["P. 1+10"]);
    for kind in [[3, 1], [3, 2], [3, 3], [4, 0], [11, 0], [12, 0]] {
        report(&mut host, kind, 0, 1).unwrap();
    }
    host.write(2000, &[". 11+1000", "P. 1011+1000"]);
}

#[test]
fn other_messages_and_errors_for_no_flow_draw_no_answer() {
    let mut host = Host::listening(settings());
    assert_eq!(report(&mut host, [8, 0], 0, 0), Err(DropReason::Foreign));
    assert_eq!(report(&mut host, [3, 3], 0, 0), Err(DropReason::NoFlow));
    host.expect(&[]);
}
