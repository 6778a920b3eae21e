//! The rows of a JSON array of ICCIDs or of objects, or of one object on each line.

use anyhow::{Context, ensure};
use serde_json::{Deserializer, Value};

use super::{Kind, MAX_ROW_BYTES, Row};

/// A title in brackets is not JSON.
pub(super) fn is_json(text: &str) -> bool {
    let start: String = text.chars().filter(|c| !c.is_whitespace()).take(3).collect();
    ["[\"", "[{", "[[", "[]", "[89", "[8.", "{\""].iter().any(|mark| start.starts_with(mark))
}

/// Parses one item at a time, because a tree of the whole file would take many times its size.
pub(super) fn for_each_row(
    text: &str,
    mut take: impl FnMut(&Row) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let list = text.trim();
    let mut rest = match list.strip_prefix('[') {
        Some(items) => items.strip_suffix(']').context("the JSON array has no end: add its ]")?,
        None => list,
    };
    let mut header = Row { kind: Kind::Header, ..Row::default() };
    for number in 1.. {
        rest = rest.trim_start();
        if rest.is_empty() {
            break;
        }
        let window = &rest[..rest.floor_char_boundary(MAX_ROW_BYTES)];
        let mut items = Deserializer::from_str(window).into_iter::<Value>();
        // The parser's own message may quote a key.
        let item = items.next().and_then(Result::ok).with_context(|| {
            format!("item {number} is not JSON of up to 1 MiB: write an array with an item for each card")
        })?;
        let (names, cells) = match &item {
            Value::Object(fields) => (fields.keys().collect(), fields.values().map(cell).collect()),
            Value::Array(values) => (Default::default(), values.iter().map(cell).collect()),
            value => (Default::default(), [cell(value)].into_iter().collect()),
        };
        ensure!(
            number > 1 || list.starts_with('[') || !wraps_a_list(&item),
            "the cards are inside a JSON object: give only their array"
        );
        if header.cells != names {
            (header.number, header.cells) = (number, names);
            take(&header)?;
        }
        take(&Row { number, cells, kind: Kind::Card })?;
        rest = rest[items.byte_offset()..].trim_start();
        rest = rest.strip_prefix(',').unwrap_or(rest);
    }
    Ok(())
}

fn wraps_a_list(item: &Value) -> bool {
    let holds_iccid = |value: &Value| value.to_string().split('"').any(super::cell::is_iccid);
    let mut fields = item.as_object().into_iter().flat_map(|fields| fields.values());
    fields.any(|value| (value.is_array() || value.is_object()) && holds_iccid(value))
}

fn cell(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Number(number) => match number.as_u64() {
            // A program that keeps numbers as doubles writes zeros for an ICCID's last digits.
            Some(whole) if !whole.is_multiple_of(100) => whole.to_string(),
            _ => super::workbook::number(number.as_f64().unwrap_or_default()),
        },
        _ => String::new(),
    }
}
