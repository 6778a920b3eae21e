//! Cutting the input into SDUs: as it comes, or one for each line of hexadecimal.

use std::io::{BufRead, ErrorKind, Read};

use anyhow::{Context, Result, bail};

/// Two digits and a separator for each byte of the largest SDU, and some to spare.
const LONGEST_LINE: u64 = 256 << 10;

pub(super) fn read_chunk(input: &mut impl Read, max_sdu: usize) -> Result<Option<Vec<u8>>> {
    // If the peer takes no data at all, one byte is read all the same, so that sending it fails.
    let mut sdu = vec![0; max_sdu.max(1)];
    let len = loop {
        match input.read(&mut sdu) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => break result.context("cannot read standard input")?,
        }
    };
    sdu.truncate(len);
    Ok((len > 0).then_some(sdu))
}

/// Skips blank lines. `number` counts all lines, so that an error can name its line.
pub fn read_line(
    input: &mut impl BufRead,
    number: &mut usize,
    max_sdu: usize,
) -> Result<Option<Vec<u8>>> {
    loop {
        let mut line = Vec::new();
        let len = input
            .take(LONGEST_LINE)
            .read_until(b'\n', &mut line)
            .context("cannot read standard input")?;
        *number += 1;
        if len == 0 {
            return Ok(None);
        }
        if len as u64 == LONGEST_LINE {
            bail!(
                "line {number} of the input is too long: the peer takes SDUs of up to {max_sdu} bytes"
            );
        }
        let sdu = tpgate_text::parse_hex(&String::from_utf8_lossy(&line))
            .with_context(|| format!("line {number} of the input is not hexadecimal"))?;
        if sdu.len() > max_sdu {
            bail!(
                "line {number} of the input has {} bytes, and the peer takes SDUs of up to {max_sdu}",
                sdu.len()
            );
        }
        if !sdu.is_empty() {
            return Ok(Some(sdu));
        }
    }
}
