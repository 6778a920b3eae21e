//! The wire format, and the checks of 5.4.2.0.

use proptest::prelude::*;

use super::host::Host;
use super::notation::{SIZE, encode};
use super::random::seeded;
use crate::cattp::Connection;
use crate::cattp::pdu::{Body, Payload, Pdu, Syn};
use crate::seq::Seq;
use crate::{DropReason, Protocol, Refusal, Stranger};

fn parse(datagram: &[u8]) -> Result<Pdu<'_>, DropReason> {
    Pdu::parse(datagram, true, SIZE)
}

/// Any flags, variable header and data, with lengths that agree.
fn raw(flags: u8, variable: &[u8], data: &[u8]) -> Vec<u8> {
    let mut header = encode("ACK 1 2/3");
    (header[0], header[3], header[9]) = (flags, 18 + variable.len() as u8, data.len() as u8);
    [&header, variable, data].concat()
}

/// 5.3.2.2, 5.6, 5.7
#[test]
fn a_syn_has_the_known_bytes() {
    let body = Body::Syn(Syn { version: 0, max_pdu: 1024, max_sdu: 1024, identification: &[] });
    let mut out = Vec::new();
    Pdu { source: 1024, destination: 6001, seq: Seq(100), ack: None, window: 4, body }
        .emit(&mut out);
    let hex: String = out.iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(hex, "800000170400177100000064000000045c0f0400040000");
}

/// 5.6.1, 5.12
#[test]
fn only_the_listed_flag_combinations_are_valid() {
    let valid = |variable: &[u8], data: &[u8]| -> Vec<u8> {
        (0..=255).step_by(4).filter(|&flags| parse(&raw(flags, variable, data)).is_ok()).collect()
    };
    assert_eq!(valid(&[], &[]), [0x40, 0x48, 0x60, 0x68]);
    assert_eq!(valid(&[], b"x"), [0x40, 0x44, 0x60, 0x64]);
    assert_eq!(valid(&[0, 9], &[]), [0x60, 0x68]);
    assert_eq!(valid(&[0, 9], b"x"), [0x60, 0x64]);
    assert_eq!(valid(&[0], &[]), [0x10, 0x50]);
    assert_eq!(valid(&[4, 0, 4, 0, 0], &[]), [0x80, 0xC0]);
    for (variable, data) in [
        (&[0][..], &b"x"[..]),
        (&[4, 0, 4, 0, 0], b"x"),
        (&[0, 9, 9], b""),
        (&[4, 0, 4, 0, 1], b""),
    ] {
        assert_eq!(valid(variable, data), []);
    }
}

/// 5.3.1.7, 5.6.10
#[test]
fn what_a_later_version_may_add_is_skipped() {
    assert!(parse(&raw(0x81, &[4, 0, 4, 0, 0, 7, 7], &[])).is_ok());
    assert_eq!(parse(&raw(0x80, &[4, 0, 4, 0, 0, 7, 7], &[])), Err(DropReason::Malformed));
    let mut ack = raw(0x43, &[], &[]);
    ack[1..3].fill(0xFF);
    assert_eq!(parse(&ack), parse(&encode("ACK 1 2/3")));
}

/// 5.3.1.2
#[test]
fn port_0_opens_nothing() {
    for (at, refusal) in [(4, Refusal::IllegalParameters), (6, Refusal::PortNotServed)] {
        let mut syn = encode("SYN 100");
        syn[at..at + 2].fill(0);
        assert_eq!(Connection::stranger(&parse(&syn).unwrap()), Stranger::Refused(refusal));
    }
}

/// 5.1, 5.3.2.2, 5.4.2.0
#[test]
fn an_invalid_pdu_is_dropped_in_silence() {
    let mut host = Host::open();
    let good = encode("DATA 101 200/5 odd");
    for len in 0..good.len() {
        assert_eq!(host.receive_bytes(&good[..len]), Err(DropReason::Truncated));
    }
    for bit in 0..good.len() * 8 {
        let mut damaged = good.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        let dropped = host.receive_bytes(&damaged);
        assert!(matches!(dropped, Err(DropReason::Checksum | DropReason::Truncated)), "{bit}");
    }
    assert_eq!(host.receive_bytes(&[&good[..], &[0]].concat()), Err(DropReason::Malformed));
    host.drops(&format!("DATA 101 200/5 {}", "x".repeat(1007)), DropReason::Oversized, &[]);
    host.on(&format!("DATA 101 200/5 {}", "x".repeat(1006)), &["ACK 201 101/5"]);
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn every_pdu_survives_a_round_trip(
        [source, destination, seq, ack, window, max_pdu, max_sdu] in any::<[u16; 7]>(),
        (kind, flag, byte) in (0..5, any::<bool>(), any::<u8>()),
        eacks in prop::collection::vec(any::<[u8; 2]>(), 0..=118),
        bytes in prop::collection::vec(any::<u8>(), 1..=233),
    ) {
        let carrying = |payload| Body::Ack { eacks: &eacks, payload };
        let body = match kind {
            0 => Body::Syn(Syn { version: byte % 4, max_pdu, max_sdu, identification: &bytes[1..] }),
            1 => Body::Rst { reason: byte },
            2 => carrying(Payload::None),
            3 => carrying(Payload::Nul),
            _ => carrying(Payload::Data { bytes: &bytes, more: flag }),
        };
        let ack = (kind > 1 || flag).then_some(Seq(ack));
        let pdu = Pdu { source, destination, seq: Seq(seq), ack, window, body };
        let mut out = vec![byte];
        pdu.emit(&mut out);
        prop_assert_eq!(tpgate_checksum::internet(&out[1..]), 0);
        prop_assert_eq!(parse(&out[1..]), Ok(pdu));
    }

    #[test]
    fn random_bytes_are_refused_or_mean_one_pdu(
        mut bytes in prop::collection::vec(any::<u8>(), 0..40),
        header_len in prop::option::weighted(0.9, 0..40u8),
    ) {
        // Lengths that agree take the bytes past the first checks.
        if let Some(header_len) = header_len.filter(|_| bytes.len() >= 18) {
            let data_len = (bytes.len() as u8).saturating_sub(header_len);
            (bytes[3], bytes[8], bytes[9]) = (header_len, 0, data_len);
        }
        if let Ok(pdu) = parse(&bytes) {
            let mut out = Vec::new();
            pdu.emit(&mut out);
            prop_assert_eq!(parse(&out), Ok(pdu));
        }
    }
}
