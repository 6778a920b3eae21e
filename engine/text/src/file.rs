//! Text files as editors and spreadsheets save them.
//!
//! Decoded text has no byte-order mark, and its lines end in a plain line feed.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

/// The characters of a line that an error quotes.
const LONGEST_EXCERPT: usize = 120;
const NOT_UNICODE: &str = "this line is not valid UTF-8 or UTF-16";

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

/// Decodes a TOML file. Bytes of another encoding may stand in comments, but not in a value, whose
/// meaning would be a guess. A no-break space outside quotes, as a web page has it, becomes a space,
/// and a code fence around the file is dropped.
pub fn decode_toml(bytes: &[u8]) -> Result<String, NotText> {
    let (text, is_valid) = decode_unicode(bytes);
    let text = without_fence(text);
    let mut before = String::with_capacity(text.len());
    for (piece, context) in toml_pieces(&text) {
        for character in piece.chars() {
            let cause = match character {
                '\0' => "the file holds a zero byte, so it is not UTF-8 or UTF-16 text",
                char::REPLACEMENT_CHARACTER if !is_valid && context != Context::Comment => {
                    NOT_UNICODE
                }
                _ => {
                    let is_space = character == '\u{a0}' && context == Context::Bare;
                    before.push(if is_space { ' ' } else { character });
                    continue;
                }
            };
            return Err(NotText { cause, before });
        }
    }
    // A file that stops in the middle of a character has been cut short.
    if !is_valid && !text.contains(char::REPLACEMENT_CHARACTER) {
        return Err(NotText { cause: NOT_UNICODE, before });
    }
    Ok(before)
}

/// Removes a Markdown code fence around the whole text, and keeps each line's number.
pub fn without_fence(text: String) -> String {
    let inner = || {
        let (before, fenced) = text.split_once("```").filter(|it| it.0.trim().is_empty())?;
        let lines = fenced.trim_start_matches(|c: char| c.is_ascii_alphabetic() || c == ' ');
        Some([before, lines.trim_end().strip_suffix("```")?].concat())
    };
    inner().unwrap_or(text)
}

#[derive(Clone, Copy, PartialEq)]
enum Context {
    Bare,
    Quoted,
    Comment,
}

/// Cuts TOML into its strings, its comments and what lies between them.
fn toml_pieces(mut rest: &str) -> impl Iterator<Item = (&str, Context)> {
    std::iter::from_fn(move || {
        let (len, context) = match rest.as_bytes().first()? {
            b'#' => (rest.find('\n'), Context::Comment),
            b'"' | b'\'' => (string_len(rest.as_bytes()), Context::Quoted),
            _ => (rest.find(['#', '"', '\'']), Context::Bare),
        };
        let piece;
        (piece, rest) = rest.split_at(len.unwrap_or(rest.len()));
        Some((piece, context))
    })
}

/// The length of the string at the start of `text`, with its quotes, if it ends.
fn string_len(text: &[u8]) -> Option<usize> {
    let quote = text[0];
    let quotes_at = |at: usize| text[at..].iter().take(5).take_while(|&&it| it == quote).count();
    let is_multiline = quotes_at(0) >= 3;
    let mut at = if is_multiline { 3 } else { 1 };
    loop {
        match *text.get(at)? {
            b'\\' if quote == b'"' => at += 1,
            byte if !is_multiline && (byte == quote || byte == b'\n') => return Some(at + 1),
            _ if is_multiline && quotes_at(at) >= 3 => return Some(at + quotes_at(at)),
            _ => {}
        }
        at += 1;
    }
}

/// Decodes UTF-8, UTF-16 or UTF-32. Bytes of another encoding become U+FFFD, which is harmless in
/// comments and in columns that are not used.
pub fn decode_lossy(bytes: &[u8]) -> String {
    decode_unicode(bytes).0
}

/// Returns the text, with U+FFFD for what is invalid, and whether all of it was valid.
fn decode_unicode(bytes: &[u8]) -> (String, bool) {
    let characters: Vec<Option<char>> = match bytes {
        [0xFF, 0xFE, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, ..] => utf32(bytes, u32::from_be_bytes),
        // These files start with an ASCII character, so a zero byte gives away UTF-16 without a mark.
        [0xFF, 0xFE, ..] | [_, 0, ..] => return utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, _, ..] => return utf16(bytes, u16::from_be_bytes),
        _ => return (tidy(&String::from_utf8_lossy(bytes)), str::from_utf8(bytes).is_ok()),
    };
    let text = characters.iter().map(|it| it.unwrap_or(char::REPLACEMENT_CHARACTER));
    (tidy(&text.collect::<String>()), !characters.contains(&None))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Vec<Option<char>> {
    bytes.as_chunks().0.iter().map(|&bytes| char::from_u32(unit(bytes))).collect()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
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
