//! 6.1, 6.4 and 9.4: the syntax.

use proptest::prelude::*;

use super::notation::encode;
use crate::DropReason::{Checksum, Malformed, Oversized, Truncated};
use crate::efcp::delimiting::UserData;
use crate::efcp::pdu::{Body, Fields, Header, Kind, layout};
use crate::efcp::syntax::highest;
use crate::efcp::{ByteOrder, Connection, Name, Pdu, Protection, Settings, Syntax};
use crate::{FlowName, Ports, Protocol, Refusal, Stranger};

fn emitted(settings: &Settings) -> Vec<u8> {
    let name = Name {
        peer_address: 0x0102,
        local_address: 0x0304,
        qos_id: 6,
        peer_cep: 0x0708,
        local_cep: 0x090A,
    };
    let header = Header { name, second: false, drf: true, ecn: true, seq: 0x0B0C_0D0E };
    let mut out = Vec::new();
    header.emit(settings, &Body::Data(UserData { delimiter: Some(7), bytes: b"hi" }), &mut out);
    out
}

#[test]
fn the_default_header_has_19_octets_in_either_order() {
    let mut settings = Settings::default();
    let big = [1, 1, 2, 3, 4, 0, 6, 7, 8, 9, 10, 0x80, 0x81, 0, 22, 11, 12, 13, 14, 7, b'h', b'i'];
    assert_eq!(emitted(&settings), big);
    assert_eq!(big[settings.syntax.cep_ids_offset()..][..4], [7, 8, 9, 10]);
    settings.syntax.byte_order = ByteOrder::Little;
    let little =
        [1, 2, 1, 4, 3, 6, 0, 8, 7, 10, 9, 0x80, 0x81, 22, 0, 14, 13, 12, 11, 7, b'h', b'i'];
    assert_eq!(emitted(&settings), little);
}

#[test]
fn crc32_follows_the_pdu_and_catches_each_flipped_bit() {
    let settings = Settings { protection: Protection::Crc32, ..Settings::default() };
    let pdu = emitted(&settings);
    // What zlib's crc32 gives for the 22 octets.
    assert_eq!(pdu[22..], 0xE1FD_8D05_u32.to_be_bytes());
    assert!(Pdu::parse(&settings, &pdu).is_ok());
    for bit in 0..8 * pdu.len() {
        let mut damaged = pdu.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(Pdu::parse(&settings, &damaged).unwrap_err(), Checksum);
    }
}

#[test]
fn a_malformed_pdu_is_dropped_with_its_reason() {
    let reason = |pdu: &[u8]| Pdu::parse(&Settings::default(), pdu).unwrap_err();
    let changed = |text, at: usize, octet| {
        let mut pdu = encode(text, &mut 0);
        pdu[at] = octet;
        reason(&pdu)
    };
    assert_eq!(reason(&[]), Truncated);
    assert_eq!(reason(&[1; 1471]), Oversized);
    assert_eq!(changed("DT 1 a", 14, 22), Truncated);
    for (text, at, octet) in [
        ("DT 1 a", 0, 2),
        ("DT 1 a", 11, 0x40),
        ("DT 1 a", 11, 0xC5),
        ("DT 1 a", 14, 20),
        ("DT 1 a", 19, 3),
        ("DT 1 _", 19, 8),
        ("DT 1 a+b", 21, 2),
        ("ACK 1/1", 11, 0xC0),
        ("SACK 1/1 3-4", 39, 2),
    ] {
        assert_eq!(changed(text, at, octet), Malformed, "{text}, {at}");
    }
}

#[test]
fn the_qos_id_chooses_the_cube_and_the_cep_ids_are_the_ports() {
    let (settings, mut datagram) = (Settings::default(), encode("DT 1! a", &mut 0));
    for (qos_id, stranger) in [
        (1, Stranger::Opens),
        (2, Stranger::Opens),
        (3, Stranger::Refused(Refusal::IllegalParameters)),
    ] {
        datagram[6] = qos_id;
        let pdu = Pdu::parse(&settings, &datagram).unwrap();
        assert_eq!(Connection::stranger(&pdu), stranger);
        let name = Connection::name(&pdu);
        assert_eq!(name.ports(), Ports { local: 80, peer: 4000 });
        assert_eq!(Name { local_cep: 70_000, ..name }.ports().local, u16::MAX);
    }
}

prop_compose! {
    fn any_settings()(
        (address, qos_id, cep_id, length, sequence, control) in (0..=8u8, 1..=2u8, 1..=4u8, 1..=4u8, 1..=8u8, 1..=4u8),
        byte_order in prop_oneof![Just(ByteOrder::Big), Just(ByteOrder::Little)],
        protection in prop_oneof![Just(Protection::None), Just(Protection::Crc32)],
    ) -> Settings {
        let syntax = Syntax { address, qos_id, cep_id, length, sequence, control, byte_order, ..Syntax::default() };
        Settings { syntax, protection, ..Settings::default() }
    }
}

proptest! {
    #[test]
    fn every_pdu_survives_every_syntax_and_no_prefix_of_it_does(
        settings in any_settings(),
        values in any::<[u64; 12]>(),
        [second, drf, ecn] in any::<[bool; 3]>(),
        pdu_type in prop::sample::select(&[0x80u8, 0xC0, 0xC4, 0xC5, 0xC6, 0xCD, 0xCE, 0xCF]),
        bytes in prop::collection::vec(any::<u8>(), 0..100),
    ) {
        let syntax = settings.syntax;
        let cut = |index: usize, width| values[index] & highest(width);
        let (a, b, c, d) = (cut(0, syntax.address), cut(1, syntax.address), cut(2, syntax.cep_id) as u32, cut(3, syntax.cep_id) as u32);
        let qos_id = (cut(4, syntax.qos_id) / 2) as u16;
        let name = Name { local_address: a, peer_address: b, local_cep: c, peer_cep: d, qos_id };
        let header = Header { name, second, drf, ecn, seq: cut(5, syntax.sequence) };
        let kind = Kind::from_repr(pdu_type);
        let fields = (layout(&syntax, kind).iter().zip(6..))
            .fold(Fields::default(), |fields, (&field, index)| fields.with(field, cut(index, field.width(&syntax))));
        let range = 2 * usize::from(syntax.sequence);
        let body = match kind {
            Some(kind) if kind.has_list() => Body::Report { kind, fields, list: &bytes[..bytes.len() / range * range] },
            Some(kind) => Body::Report { kind, fields, list: &[] },
            None if pdu_type == 0xCF => Body::Rendezvous(fields),
            None => Body::Data(UserData { delimiter: Some(4 + values[6] as u8 % 4), bytes: &bytes }),
        };
        let mut out = vec![0xEE];
        header.emit(&settings, &body, &mut out);
        let pdu = Pdu::parse(&settings, &out[1..]).unwrap();
        let name = Name { local_address: b, peer_address: a, local_cep: d, peer_cep: c, qos_id };
        prop_assert_eq!((pdu.header, pdu.body), (Header { name, ..header }, body));
        prop_assert!((1..out.len()).all(|end| Pdu::parse(&settings, &out[1..end]).is_err()));
    }
}
