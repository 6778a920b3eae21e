//! Fletcher's checksum against its definition.

use proptest::prelude::*;
use tpgate_checksum::{fletcher, fletcher_portable, set_fletcher};

fn bytewise(bytes: &[u8]) -> [u8; 2] {
    let step = |[plain, weighted]: [u32; 2], &byte: &u8| {
        let plain = (plain + u32::from(byte)) % 255;
        [plain, (weighted + plain) % 255]
    };
    bytes.iter().fold([0, 0], step).map(|sum| sum as u8)
}

/// The two formulas of ISO 8073, 6.17.
fn satisfies_both_sums(packet: &[u8]) -> bool {
    let terms = || (1u64..).zip(packet.iter().map(|&byte| u64::from(byte)));
    terms().map(|(_, byte)| byte).sum::<u64>() % 255 == 0
        && terms().map(|(position, byte)| position * byte).sum::<u64>() % 255 == 0
}

#[test]
fn a_known_packet_gets_its_check_bytes() {
    let mut packet = *b"\x08\xf0\x12\x34\x81\xc3\x02??hi";
    set_fletcher(&mut packet, 7);
    assert_eq!(packet[7..9], [0x9d, 0x0a]);
    assert_eq!(fletcher(&packet), [0, 0]);
}

#[test]
fn the_largest_bytes_overflow_no_lane() {
    let bytes = vec![0xFE; 70_000];
    for len in (0..200).chain(4090..4135).chain([65_535, 70_000]) {
        assert_eq!(fletcher(&bytes[..len]), bytewise(&bytes[..len]), "{len}");
        assert_eq!(fletcher_portable(&bytes[..len]), bytewise(&bytes[..len]), "{len}");
    }
}

proptest! {
    #[test]
    fn every_kernel_gives_the_running_sums(bytes in prop::collection::vec(any::<u8>(), 0..9000)) {
        for bytes in [&bytes[..], &bytes[bytes.len() - bytes.len() % 131..]] {
            prop_assert_eq!(fletcher(bytes), bytewise(bytes));
            prop_assert_eq!(fletcher_portable(bytes), bytewise(bytes));
        }
    }

    #[test]
    fn check_bytes_anywhere_satisfy_both_sums(
        mut packet in prop::collection::vec(any::<u8>(), 2..700),
        offset: prop::sample::Index,
    ) {
        let offset = offset.index(packet.len() - 1);
        set_fletcher(&mut packet, offset);
        prop_assert!(satisfies_both_sums(&packet));
    }
}
