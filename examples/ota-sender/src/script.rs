//! The script file: one command packet a line, in hexadecimal, with `#` comments.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use tpgate_relay::Framing;

/// The tag of a command packet (ETSI TS 102 225).
const COMMAND: u8 = 0x01;

pub(crate) fn load(path: &Path) -> Result<Vec<Vec<u8>>> {
    parse(&fs::read_to_string(path)?)
}

fn parse(text: &str) -> Result<Vec<Vec<u8>>> {
    let mut packets = Vec::new();
    for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
        let digits: String =
            line.chars().take_while(|&c| c != '#').filter(|c| !c.is_whitespace()).collect();
        if !digits.is_empty() {
            packets.push(packet(&digits).with_context(|| format!("line {number}"))?);
        }
    }
    ensure!(!packets.is_empty(), "the script has no packets");
    Ok(packets)
}

fn packet(digits: &str) -> Result<Vec<u8>> {
    let packet = hex::decode(digits)?;
    ensure!(packet.first() == Some(&COMMAND), "a command packet starts with tag 01");
    let tlv = Framing::BerTlv.split(&packet, usize::MAX)?;
    ensure!(
        tlv.is_some_and(|(_, len)| len == packet.len()),
        "the BER length does not match the line's bytes"
    );
    Ok(packet)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_spaces_a_bom_and_crlf_are_skipped() {
        assert_eq!(
            parse("\u{feff}# a\r\n\r\n01 01 aA # b\r\n0100").unwrap(),
            [&[1, 1, 0xaa][..], &[1, 0]]
        );
    }

    #[test]
    fn the_sample_is_valid() {
        assert_eq!(parse(include_str!("../sample.hex")).unwrap().len(), 2);
    }

    #[test]
    fn an_error_names_its_line() {
        for line in ["01 01 a", "01 01 zz", "02 00", "01 02 aa", "01 00 aa", "01 80"] {
            assert_eq!(
                parse(&format!("0100\n{line}")).unwrap_err().to_string(),
                "line 2",
                "{line}"
            );
        }
        assert_eq!(parse("# nothing").unwrap_err().to_string(), "the script has no packets");
    }
}
