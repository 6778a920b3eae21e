//! NSDUs as text, with a codec that shares nothing with the one under test.
//!
//! A TPDU is its header in hexadecimal, without the length indicator. `ck` stands for a correct
//! checksum parameter, and text after `|` is the data field. ` + ` concatenates. An NSDU that
//! starts with `=` is hexadecimal throughout, and taken as it is.

pub(super) fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let octet = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(octet).collect()
}

pub(super) fn show(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The two formulas of 6.17.
pub(super) fn sums(tpdu: &[u8]) -> (u64, u64) {
    let terms = || (1u64..).zip(tpdu.iter().map(|&octet| u64::from(octet)));
    (
        terms().map(|(_, octet)| octet).sum::<u64>() % 255,
        terms().map(|(position, octet)| position * octet).sum::<u64>() % 255,
    )
}

pub(super) fn nsdu(text: &str) -> Vec<u8> {
    text.strip_prefix('=').map_or_else(|| text.split(" + ").flat_map(tpdu).collect(), hex)
}

fn tpdu(text: &str) -> Vec<u8> {
    let (header, data) = text.split_once(" | ").unwrap_or((text, ""));
    let mut bytes = hex(&format!("00 {}", header.replace("ck", "c302 0000")));
    bytes[0] = (bytes.len() - 1) as u8;
    bytes.extend(data.bytes());
    if let Some((before, _)) = header.split_once("ck") {
        let (at, sum) = (hex(before).len() + 3, sums(&bytes).0);
        let found = (0..255).any(|first| {
            (bytes[at], bytes[at + 1]) = (first as u8, ((510 - sum - first) % 255) as u8);
            sums(&bytes) == (0, 0)
        });
        assert!(found);
    }
    bytes
}
