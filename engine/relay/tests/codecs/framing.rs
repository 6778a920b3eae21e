use proptest::collection::vec;
use proptest::prelude::*;
use tpgate_relay::Framing::{self, BerTlv, Raw, U16, U32};
use tpgate_relay::FramingError::{Malformed, TooLarge};

use crate::{hex, seeded};

const ALL: [Framing; 4] = [U32, U16, BerTlv, Raw];

#[test]
fn prefixes_are_big_endian_payload_lengths() {
    for (framing, expected) in ALL.into_iter().zip(["00000102", "0102", "", ""]) {
        let mut out = Vec::new();
        framing.write_prefix(0x0102, &mut out);
        assert_eq!(out, hex(expected), "{framing:?}");
    }
}

#[test]
#[should_panic = "cannot frame 65536 bytes"]
fn a_length_is_never_truncated() {
    U16.write_prefix(U16.max_sdu() + 1, &mut Vec::new());
}

#[test]
fn an_empty_sdu_is_passed_on() {
    assert_eq!(U32.split(&hex("00000000 ff"), 9), Ok(Some((&[][..], 4))));
    assert_eq!(U16.split(&hex("0000 ff"), 9), Ok(Some((&[][..], 2))));
}

#[test]
fn a_tlv_is_whole_in_every_length_form() {
    for tlv in [
        "0100",
        "0102 aabb",
        "018102 aabb",
        "01820002 aabb",
        "0183000002 aabb",
        "ff8400000002 aabb",
    ] {
        let (tlv, stream) = (hex(tlv), hex(&format!("{tlv} 0203")));
        assert_eq!(BerTlv.split(&stream, tlv.len()), Ok(Some((&tlv[..], tlv.len()))));
        assert_eq!(BerTlv.split(&stream, tlv.len() - 1), Err(TooLarge));
    }
}

#[test]
fn indefinite_and_overlong_ber_lengths_are_malformed() {
    for first in (0x85..=0xff).chain([0x80]) {
        assert_eq!(BerTlv.split(&[0x01, first], usize::MAX), Err(Malformed));
    }
}

#[test]
fn too_large_is_known_from_the_length_alone() {
    for (framing, header) in
        [(U32, "ffffffff"), (U32, "00000101"), (U16, "0101"), (BerTlv, "0184ffffffff")]
    {
        assert_eq!(framing.split(&hex(header), 256), Err(TooLarge));
        assert_eq!(framing.split(&hex(header), framing.max_sdu()), Ok(None));
    }
}

#[test]
fn raw_takes_what_is_there_up_to_the_limit() {
    assert_eq!(Raw.split(b"", 2), Ok(None));
    assert_eq!(Raw.split(b"a", 2), Ok(Some((&b"a"[..], 1))));
    assert_eq!(Raw.split(b"abc", 2), Ok(Some((&b"ab"[..], 2))));
    assert_eq!(Raw.split(b"abc", 0), Err(TooLarge));
}

fn tlv(value: &[u8]) -> Vec<u8> {
    let header = match u16::try_from(value.len()).expect("a short value").to_be_bytes() {
        [0, short @ ..0x80] => vec![0x01, short],
        [0, low] => vec![0x01, 0x81, low],
        [high, low] => vec![0x01, 0x82, high, low],
    };
    [&header, value].concat()
}

#[test]
fn an_sdu_appears_with_its_last_byte() {
    proptest!(seeded(), |(value in vec(any::<u8>(), 0..400), next in vec(any::<u8>(), 0..8))| {
        for (framing, sdu) in [(U32, value.clone()), (U16, value.clone()), (BerTlv, tlv(&value))] {
            let mut stream = Vec::new();
            framing.write_prefix(sdu.len(), &mut stream);
            stream.extend(&sdu);
            let len = stream.len();
            stream.extend(&next);
            for cut in 0..=stream.len() {
                prop_assert_eq!(framing.split(&stream[..cut], sdu.len()), Ok((cut >= len).then_some((&sdu[..], len))));
            }
        }
    });
}

#[test]
fn random_input_makes_progress_within_the_limit() {
    let byte = prop_oneof![Just(0_u8), 0x80..0x86_u8, any::<u8>()];
    proptest!(seeded(), |(input in vec(byte, 0..300), limit in prop_oneof![0..300_usize, Just(usize::MAX)])| {
        for framing in ALL {
            for start in 0..input.len() {
                if let Ok(Some((sdu, used))) = framing.split(&input[start..], limit) {
                    prop_assert!(used > 0 && sdu.len() <= limit && input[start..][..used].ends_with(sdu));
                }
            }
        }
    });
}
