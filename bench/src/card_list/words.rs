//! The words that mark headings, labels and footers.

const STARTS: [&str; 8] = ["starting", "start", "first", "from", "begin", "von", "min", "range"];
const ENDS: [&str; 7] = ["ending", "end", "last", "stop", "bis", "max", "to"];
/// What a label may have beside one of those, as in "First SIM number".
const FILLERS: [&str; 10] =
    ["iccids", "iccid", "sim", "card", "serial", "number", "range", "no", "nr", "of"];
const FOOTERS: [&str; 16] = [
    "total",
    "totals",
    "subtotal",
    "sum",
    "count",
    "quantity",
    "rows",
    "records",
    "end",
    "eof",
    "page",
    "generated",
    "exported",
    "summe",
    "gesamt",
    "anzahl",
];

/// A heading in the form in which headings are compared.
pub(super) fn letters(text: &str) -> String {
    text.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "")
}

fn is_filler(letters: &str) -> bool {
    FILLERS.iter().fold(letters.to_owned(), |rest, filler| rest.replace(filler, "")).is_empty()
}

/// Whether the text is one of `words`, with any fillers around it.
fn is_label(text: &str, words: &[&str]) -> bool {
    let text = letters(text);
    let mut splits = words.iter().filter_map(|word| text.split_once(word));
    splits.any(|(before, after)| is_filler(before) && is_filler(after))
}

/// Such as "First ICCID".
pub(super) fn names_start(text: &str) -> bool {
    is_label(text, &STARTS)
}

/// Such as "ICCID to".
pub(super) fn names_end(text: &str) -> bool {
    is_label(text, &ENDS)
}

/// Such as "ICCID:".
pub(super) fn names_iccid(text: &str) -> bool {
    is_label(text, &["iccid"])
}

/// Such as "SIM" or "Card number", but not "Spare SIM".
pub(super) fn names_card(text: &str) -> bool {
    let text = letters(text);
    ["iccid", "sim", "card"].iter().any(|word| text.contains(word)) && is_filler(&text)
}

pub(super) fn names_quantity(text: &str) -> bool {
    ["quantity", "qty"].iter().any(|word| letters(text).starts_with(word))
}

pub(super) fn has_footer_word(text: &str) -> bool {
    text.to_lowercase().split(|c: char| !c.is_alphabetic()).any(|word| FOOTERS.contains(&word))
}
