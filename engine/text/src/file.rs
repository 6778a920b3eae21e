//! Text files as editors and spreadsheets save them.
//!
//! Decoded text has no byte-order mark, and its lines end in a plain line feed.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

/// The characters of a line that an error quotes.
const LONGEST_EXCERPT: usize = 120;

/// The place where a file stops being text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
#[non_exhaustive]
pub struct NotText {
    /// What is wrong there.
    pub cause: &'static str,
    /// The text up to that place.
    pub before: String,
}

/// Reads a file of at most `max_mib` MiB. A device or a pipe is not read beyond that.
pub fn read(path: &Path, max_mib: u32) -> io::Result<Vec<u8>> {
    let (limit, mut bytes) = (u64::from(max_mib) << 20, Vec::new());
    if File::open(path)?.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
        let cause = format!("it is larger than {max_mib} MiB");
        return Err(io::Error::new(ErrorKind::FileTooLarge, cause));
    }
    Ok(bytes)
}

/// As [`read`] and then [`decode_lossy`]. A spreadsheet in its own format is an error.
pub fn read_lossy(path: &Path, max_mib: u32) -> io::Result<String> {
    let bytes = read(path, max_mib)?;
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0") {
        let cause = "it is a workbook or an archive, not text: save the sheet as CSV";
        return Err(io::Error::new(ErrorKind::InvalidData, cause));
    }
    Ok(decode_lossy(&bytes))
}

/// Decodes UTF-8 or UTF-16, and refuses anything else.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let (mut text, is_valid) = utf8_or_utf16(bytes);
    let (cause, offset) = match text.find('\0') {
        _ if !is_valid => {
            ("this line is not valid UTF-8 or UTF-16", text.find(char::REPLACEMENT_CHARACTER))
        }
        None => return Ok(text),
        zero => ("the file holds a zero byte, so it is not UTF-8 or UTF-16 text", zero),
    };
    text.truncate(offset.unwrap_or(text.len()));
    Err(NotText { cause, before: text })
}

/// Decodes UTF-8, UTF-16 or UTF-32. Bytes of another encoding become U+FFFD, which is harmless in
/// comments and in columns that are not used.
pub fn decode_lossy(bytes: &[u8]) -> String {
    let unit = match bytes {
        [0xFF, 0xFE, 0, 0, ..] => u32::from_le_bytes,
        [0, 0, 0xFE, 0xFF, ..] => u32::from_be_bytes,
        _ => return utf8_or_utf16(bytes).0,
    };
    let character = |&bytes| char::from_u32(unit(bytes)).unwrap_or(char::REPLACEMENT_CHARACTER);
    tidy(&bytes.as_chunks().0.iter().map(character).collect::<String>())
}

/// Returns the text, with U+FFFD for what is invalid, and whether all of it was valid.
fn utf8_or_utf16(bytes: &[u8]) -> (String, bool) {
    // These files start with an ASCII character, so a zero byte gives away UTF-16 without a mark.
    let unit = match bytes {
        [0xFF, 0xFE, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => return (tidy(&String::from_utf8_lossy(bytes)), str::from_utf8(bytes).is_ok()),
    };
    let (pairs, rest) = bytes.as_chunks();
    let units: Vec<_> = pairs.iter().copied().map(unit).collect();
    (tidy(&String::from_utf16_lossy(&units)), rest.is_empty() && String::from_utf16(&units).is_ok())
}

fn tidy(text: &str) -> String {
    // DOS tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// The number of the line that holds the byte at `offset`, from 1, and its start for an error to quote.
pub fn line_at(text: &str, offset: usize) -> (usize, String) {
    let index = text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    let line = text.lines().nth(index).unwrap_or_default().trim();
    (index + 1, printable(&line.chars().take(LONGEST_EXCERPT).collect::<String>()))
}

/// Replaces control characters, so that a file's contents cannot command the terminal.
pub fn printable(text: &str) -> String {
    text.replace('\t', " ").replace(char::is_control, "\u{fffd}")
}
