//! Numbers with units, and octets in hexadecimal.

use std::time::Duration;

use crate::error::Error;

/// The largest count or rate. Many of them can be added up in 64 bits.
const MAX_NUMBER: f64 = 1e12;

/// Reads a number that is not negative, times what `scale` makes of the letters after it.
fn quantity(text: &str, scale: impl FnOnce(&str) -> Option<f64>) -> Option<f64> {
    let text = text.trim().replace('_', "");
    let digits = text.trim_end_matches(|c: char| c.is_alphabetic() || c == '/');
    let value = digits.trim().parse::<f64>().ok()? * scale(&text[digits.len()..])?;
    (value.is_finite() && value >= 0.0).then_some(value)
}

/// Bytes, as in `1500`, `750kB` or `1.5 MiB`. The caller decides about a fraction of a byte.
pub fn parse_size(text: &str) -> Result<f64, Error> {
    let scale = |unit: &str| match unit {
        "" => Some(1.0),
        _ => unit.parse().ok().map(|unit: bytesize::Unit| 1.0 * unit),
    };
    quantity(text, scale)
        .ok_or_else(|| Error::not_a("size", text, "write bytes, as in 1500, 750kB or 4KiB"))
}

/// Bits a second, as in `20Mbit`, `9.6 kbit/s` or `20M`. A number alone is refused.
pub fn parse_bit_rate(text: &str) -> Result<f64, Error> {
    let scale = |unit: &str| {
        let unit = unit.trim_end_matches("/s");
        let lower = unit.to_ascii_lowercase();
        // A capital B on its own would mean bytes.
        let is_in_bits = unit.ends_with("bps") || text.trim().ends_with("b/s");
        let names = if is_in_bits { ["bps", "b"] } else { ["bits", "bit"] };
        match names.iter().find_map(|name| lower.strip_suffix(name)).unwrap_or(&lower) {
            "" if !unit.is_empty() => Some(1.0),
            "k" => Some(1e3),
            "m" => Some(1e6),
            "g" => Some(1e9),
            _ => None,
        }
    };
    quantity(text, scale)
        .ok_or_else(|| Error::not_a("rate", text, "write bits a second, as in 64kbit or 20Mbit"))
}

/// Events a second, as in `0.5`, `2000` or `50k/s`, up to 10¹².
pub fn parse_rate(text: &str) -> Result<f64, Error> {
    let scale = |unit: &str| match unit {
        "" => Some(1.0),
        "k" | "K" => Some(1e3),
        "M" => Some(1e6),
        _ => None,
    };
    quantity(text.trim_end_matches("/s"), scale)
        .filter(|&rate| rate <= MAX_NUMBER)
        .ok_or_else(|| Error::not_a("rate", text, "write 0.5, 2000 or 50k"))
}

/// A whole number, as in `500`, `1.5k` or `1_000_000`, from 0 to 10¹².
pub fn parse_count(text: &str) -> Result<u64, Error> {
    // The tolerance is for products such as 1.1 × 1000, which are inexact in binary.
    let count = parse_rate(text).ok().filter(|count| (count - count.round()).abs() < 1e-6);
    count
        .map(|count| count.round() as u64)
        .ok_or_else(|| Error::not_a("whole number", text, "write 500, 10k or 1M"))
}

/// A percentage, as a number from 0 to 1. Only `0` may lack the sign: `0.1` could mean 10% or 0.1%.
pub fn parse_share(text: &str) -> Result<f64, Error> {
    let percent = text.trim().strip_suffix('%').or((text.trim() == "0").then_some(text));
    percent
        .and_then(|percent| quantity(percent, |unit| unit.is_empty().then_some(1.0)))
        .filter(|&percent| percent <= 100.0)
        .map(|percent| percent / 100.0)
        .ok_or_else(|| Error::not_a("share", text, "write from \"0%\" to \"100%\", with its sign"))
}

/// A time, as in `250us`, `1.5s` or `1h 30m`. Only `0` may lack a unit.
pub fn parse_duration(text: &str) -> Result<Duration, Error> {
    let refuse = |remedy| Error::not_a("time", text, remedy);
    let (mut rest, mut total) = (text.trim(), Duration::ZERO);
    // The terms are added here, since humantime panics if its own sum just overflows.
    loop {
        let is_letter = |c: char| c.is_alphabetic();
        let after = rest.trim_start_matches(|c| !is_letter(c)).trim_start_matches(is_letter);
        let term = &rest[..rest.len() - after.len()];
        if term.trim_start_matches(|c| !is_letter(c)) == "M" {
            return Err(refuse("write min or months, since M could mean either"));
        }
        let sum = humantime::parse_duration(term).ok().and_then(|term| total.checked_add(term));
        total = sum.ok_or_else(|| refuse("write a unit, such as 500ms, 30s or 1h 30m"))?;
        if after.is_empty() {
            return Ok(total);
        }
        rest = after;
    }
}

/// As [`parse_duration`], but a number alone is seconds, as it is for netcat.
pub fn parse_duration_or_seconds(text: &str) -> Result<Duration, Error> {
    let seconds = || Duration::try_from_secs_f64(text.parse().ok()?).ok();
    parse_duration(text).or_else(|error| seconds().ok_or(error))
}

/// Pairs of hexadecimal digits, as in `0102`, `0x0102`, `01.02`, `01:02` or `01 02`.
pub fn parse_hex(text: &str) -> Result<Vec<u8>, Error> {
    let digits = text.replace(|c: char| c.is_whitespace() || ".:\u{feff}".contains(c), "");
    let remedy = "write pairs of the digits 0 to 9 and A to F";
    hex::decode(digits.trim_start_matches("0x"))
        .map_err(|error| Error::new(error.to_string(), remedy))
}

/// A TSAP, or other octets that are written like one: hexadecimal, or `text:` and the text.
pub fn parse_octets(text: &str) -> Result<Vec<u8>, Error> {
    let remedy = r#"write hexadecimal as in "0102" or "01.02", or text as in "text:MMS""#;
    match text.strip_prefix("text:") {
        Some(text) => Ok(text.into()),
        None => parse_hex(text).map_err(|_| Error::not_a("string of octets", text, remedy)),
    }
}
