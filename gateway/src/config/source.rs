//! The file's bytes as text.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use super::error::Problem;

const MAX_FILE_BYTES: u64 = 4 << 20;

pub(super) fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::new(ErrorKind::FileTooLarge, "it is larger than 4 MiB"));
    }
    Ok(bytes)
}

pub(super) fn read(path: &Path) -> Result<Vec<u8>, Problem> {
    read_bounded(path).map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => "let this user read the file",
            _ => "give --config the path of a TOML file; gateway/tpgate.example.toml is one to start from",
        };
        Problem::of_file(format!("cannot read the file: {error}"), remedy)
    })
}

/// Gives text with plain line feeds. A problem comes with the text that its offset refers to.
pub(super) fn decode(bytes: &[u8]) -> Result<String, (Problem, String)> {
    // TOML starts with an ASCII character, so a zero byte gives away UTF-16 without a mark.
    let decoded = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    };
    let tidy = |text: String| {
        text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
    };
    let (cause, text) = match decoded.map(tidy).map_err(tidy) {
        Ok(text) => match text.split_once('\0') {
            None => return Ok(text),
            Some((before, _)) => {
                ("the file holds a zero byte, so it is not UTF-8 or UTF-16 text", before.to_owned())
            }
        },
        Err(before) => ("this line is not valid UTF-8 or UTF-16", before),
    };
    Err((Problem::at(text.len(), cause, "save the file as UTF-8"), text))
}

/// The error is the text before the first fault.
fn utf8(bytes: &[u8]) -> Result<String, String> {
    let Some(chunk) = bytes.utf8_chunks().next() else { return Ok(String::new()) };
    if chunk.invalid().is_empty() {
        Ok(chunk.valid().to_owned())
    } else {
        Err(chunk.valid().to_owned())
    }
}

/// The error is the text before the first fault.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let Ok(character) = character else { return Err(text) };
        text.push(character);
    }
    if rest.is_empty() { Ok(text) } else { Err(text) }
}

pub(super) fn syntax_problem(error: &toml::de::Error, text: &str) -> Problem {
    let offset = error.span().map_or(0, |span| span.start);
    let start =
        text.get(..offset).and_then(|before| before.rfind('\n')).map_or(0, |newline| newline + 1);
    let line = text[start..].lines().next().unwrap_or_default();
    let code = line.split('#').next().unwrap_or_default();
    let remedy = if error.message().contains("duplicate") {
        "keep one of the two, or give them different names; each listener starts with [[listener]]"
            .to_owned()
    } else if code.trim_start().starts_with("```") {
        "remove this Markdown fence, and the one that closes it".to_owned()
    } else if let Some(odd) = code.chars().find(|character| !character.is_ascii()) {
        format!(
            "replace the character U+{:04X} with a plain space, quote or letter, or put it in quotes",
            u32::from(odd)
        )
    } else {
        r#"write `key = value` or `[section]`, with text in quotes, as in bind = "127.0.0.1:6001""#
            .to_owned()
    };
    Problem::at(offset, format!("invalid TOML: {}", error.message()), remedy)
}
