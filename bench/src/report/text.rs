//! Numbers and foreign text, made fit to show.

use crate::result::Hardware;

/// Whole numbers from 100 up, in groups of three digits. Smaller ones get three digits in all.
pub(crate) fn grouped(value: f64) -> String {
    if !(99.95..1e21).contains(&value) {
        return three_digits(value);
    }
    let mut text = format!("{value:.0}");
    for at in (1..text.len()).rev().skip(2).step_by(3) {
        text.insert(at, ',');
    }
    text
}

/// Such as 250k, for an axis.
pub(crate) fn compact(value: f64) -> String {
    scaled(value, &[(1e9, "G"), (1e6, "M"), (1e3, "k")], "")
}

pub(crate) fn microseconds(value: f64) -> String {
    scaled(value, &[(1e6, " s"), (1e3, " ms")], " µs")
}

pub(crate) fn bytes(value: f64) -> String {
    scaled(value, &[(1e12, " TB"), (1e9, " GB"), (1e6, " MB"), (1e3, " kB")], " B")
}

pub(crate) fn memory(hardware: &Hardware) -> String {
    format!("{:.1} GiB", hardware.memory_bytes as f64 / f64::from(1 << 30))
}

fn scaled(value: f64, units: &[(f64, &str)], smallest: &str) -> String {
    // What would round to 1000 takes the next unit.
    let unit = units.iter().find(|(factor, _)| value >= factor * 0.9995);
    let &(factor, unit) = unit.unwrap_or(&(1.0, smallest));
    format!("{}{unit}", grouped(value / factor))
}

fn three_digits(value: f64) -> String {
    let rounded: f64 = format!("{value:.2e}").parse().unwrap_or(value);
    let is_plain = rounded == 0.0 || (1e-6..1e6).contains(&rounded.abs());
    if is_plain { rounded.to_string() } else { format!("{rounded:e}") }
}

/// Replaces what XML forbids, and the marks that reverse the text around them.
pub(crate) fn printable(character: char) -> char {
    match character {
        '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}' | '\u{FFFE}' | '\u{FFFF}' => '\u{FFFD}',
        _ if character.is_control() => '\u{FFFD}',
        _ => character,
    }
}

/// For HTML text and quoted attributes.
pub(super) fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' => escaped.push_str("&quot;"),
            '\'' => escaped.push_str("&#39;"),
            _ => escaped.push(printable(character)),
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits_or_all() {
        let shown =
            [0.0, 0.012_34, 17.26, 99.96, 999.6, 123_456.0, 1_234_567.0, 1e300].map(grouped);
        assert_eq!(shown, ["0", "0.0123", "17.3", "100", "1,000", "123,456", "1,234,567", "1e300"]);
    }

    #[test]
    fn times_take_the_unit_that_suits() {
        let shown = [0.5, 999.0, 999.7, 12_340.0, 1.5e6, 3.6e9].map(microseconds);
        assert_eq!(shown, ["0.5 µs", "999 µs", "1 ms", "12.3 ms", "1.5 s", "3,600 s"]);
    }

    #[test]
    fn markup_and_controls_are_defused() {
        assert_eq!(
            escape("<a b='&\">\0\u{202E}é"),
            "&lt;a b=&#39;&amp;&quot;&gt;\u{FFFD}\u{FFFD}é"
        );
    }
}
