//! The vector and portable checksums against a word-by-word reference.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tpgate_checksum::{internet, internet_portable, verify_batch};

const SEED: u64 = 1071;

fn reference(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]);
    !bytes.chunks(2).map(word).fold(0, |sum: u16, word| {
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    })
}

fn assert_agree(bytes: &[u8]) {
    let expected = reference(bytes);
    let mut intact = [false];
    verify_batch(&[&[&expected.to_be_bytes(), bytes].concat()], &mut intact);
    assert!(intact[0], "{} bytes", bytes.len());
    assert_eq!(
        (internet(bytes), internet_portable(bytes)),
        (expected, expected),
        "{} bytes",
        bytes.len()
    );
}

#[test]
fn rfc_1071_example() {
    let bytes = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
    assert_eq!(internet(&bytes), !0xddf2);
    assert_agree(&bytes);
}

#[test]
fn every_short_length_at_every_alignment() {
    let bytes: Vec<u8> = (1..=300_u32).map(|n| (n.wrapping_mul(0x9e37_79b9) >> 24) as u8).collect();
    for start in 0..32 {
        for end in start..=bytes.len() {
            assert_agree(&bytes[start..end]);
        }
    }
}

#[test]
fn the_two_zeros_stay_apart() {
    for len in (2..300).step_by(2) {
        assert_eq!(internet(&vec![0x00; len]), 0xffff);
        assert_eq!(internet(&vec![0xff; len]), 0);
    }
}

#[test]
fn megabytes_of_carries_do_not_overflow() {
    let mut bytes = vec![0xff; (3 << 20) + 37];
    bytes.iter_mut().step_by(99_991).for_each(|byte| *byte = 0xfe);
    for len in [1 << 20, (1 << 20) + 1, bytes.len()] {
        assert_agree(&bytes[..len]);
    }
}

#[test]
fn a_batch_leaves_spare_results_alone() {
    let mut intact = [true; 3];
    verify_batch(&[&[], &[0xff, 0xff]], &mut intact);
    assert_eq!(intact, [false, true, true]);
}

/// Rich in the extremes, where carries go wrong.
fn bytes(max: usize) -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        vec(any::<u8>(), 0..max),
        vec(prop::sample::select(&[0x00_u8, 0x01, 0xfe, 0xff]), 0..max)
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(SEED), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn all_versions_agree(bytes in bytes(2000)) {
        for start in 0..bytes.len().min(32) {
            let bytes = &bytes[start..];
            let expected = reference(bytes);
            prop_assert_eq!((internet(bytes), internet_portable(bytes)), (expected, expected), "seed {}", SEED);
        }
    }

    #[test]
    fn a_batch_finds_each_flipped_bit(batch in vec((bytes(400), any::<(bool, usize)>()), 0..16)) {
        let mut packets = Vec::new();
        for (body, (good, bit)) in &batch {
            let mut packet = [&reference(body).to_be_bytes()[..], body].concat();
            let at = bit / 8 % packet.len();
            packet[at] ^= u8::from(!good) << (bit % 8);
            packets.push(packet);
        }
        let expected: Vec<bool> = batch.iter().map(|(_, (good, _))| *good).collect();
        let mut intact: Vec<bool> = expected.iter().map(|good| !good).collect();
        verify_batch(&packets.iter().map(Vec::as_slice).collect::<Vec<_>>(), &mut intact);
        prop_assert_eq!(intact, expected, "seed {}", SEED);
    }
}
