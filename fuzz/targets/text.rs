//! The parsers of `tpgate-text`: URLs, addresses, units and the encodings of files.

#![no_main]

use libfuzzer_sys::fuzz_target;
use tpgate_fuzz::sow;
use tpgate_text::file::NotText;
use tpgate_text::*;

/// A refusal has to say what to write instead.
fn accepted<T>(outcome: Result<T, Error>) -> Option<T> {
    outcome.inspect_err(|error| assert!(error.remedy.starts_with("write "), "{error}")).ok()
}

fn check_addresses(text: &str) {
    if let Some(Address::Ip(address)) = accepted(Address::parse(text)) {
        assert_eq!(parse_ip_and_port(text), Some((address.ip(), Some(address.port()))));
    }
    let target = accepted(Url::parse_load_target(text));
    if let Some(url) = accepted(Url::parse(text)).filter(|it| it.has_port() && text == text.trim())
    {
        assert_eq!(target, Some(url), "the load tester reads it otherwise");
    }
}

fn check_units(text: &str) {
    for parse in [parse_size, parse_bit_rate, parse_rate, parse_share] {
        assert!(accepted(parse(text)).is_none_or(|value| value.is_finite() && value >= 0.0));
    }
    if let Some(count) = accepted(parse_count(text)) {
        assert_eq!(parse_count(&count.to_string()), Ok(count));
    }
    let or_seconds = accepted(parse_duration_or_seconds(text));
    assert!(accepted(parse_duration(text)).is_none_or(|time| or_seconds == Some(time)));
    let octets = accepted(parse_octets(text));
    assert!(accepted(parse_hex(text)).is_none_or(|bytes| octets == Some(bytes)));
}

fn check_file(bytes: &[u8]) {
    let lossy = file::decode_lossy(bytes);
    assert!(!lossy.contains('\r'));
    match file::decode_toml(bytes) {
        Ok(text) => assert_eq!(text.replace('\u{a0}', " "), lossy.replace('\u{a0}', " ")),
        Err(NotText { before, .. }) => {
            let (number, line) = file::line_at(&before, before.len());
            assert!(number == before.split('\n').count() && !line.contains(char::is_control));
        }
    }
}

fn run(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    check_addresses(&text);
    check_units(&text);
    check_file(bytes);
}

/// Each example of the manual, and a line in UTF-16.
fn seeds() -> Vec<Vec<u8>> {
    let examples = include_str!("../../docs/units.md").split('`').skip(1).step_by(2);
    let texts = examples.map(|text| text.replace("HOST:PORT[/PORT]", "[::1]:6001/500"));
    let texts = texts.map(|text| text.replace("HOST:PORT[/TSAP]", "plc.example:102/text:MMS"));
    let utf16 = "\u{feff}# Units\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    texts.map(String::into_bytes).chain([utf16]).collect()
}

fuzz_target!(init: sow(seeds), |bytes: &[u8]| run(bytes));
