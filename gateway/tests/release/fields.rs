//! Compares what two builds put out by its names and types, since the values differ from run to run.

use std::collections::BTreeSet;

use serde_json::Value;

/// Each field's path and type, as in `/status/shards[]/up: boolean`.
pub(crate) fn fields<'a>(values: impl IntoIterator<Item = &'a Value>) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    values.into_iter().for_each(|value| collect("", value, &mut found));
    found
}

fn collect(path: &str, value: &Value, found: &mut BTreeSet<String>) {
    found.insert(path.to_owned());
    let kind = match value {
        Value::Null => return,
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "fraction",
        Value::Number(_) => "integer",
        Value::String(_) => "text",
        Value::Array(items) => {
            items.iter().for_each(|item| collect(&format!("{path}[]"), item, found));
            "array"
        }
        Value::Object(members) => {
            members.iter().for_each(|(key, it)| collect(&format!("{path}/{key}"), it, found));
            "object"
        }
    };
    found.insert(format!("{path}: {kind}"));
}

pub(crate) fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// This tree has all that the release has. `sample` is in that, to show that it was read properly.
#[track_caller]
pub(crate) fn assert_kept([release, this_tree]: [BTreeSet<String>; 2], sample: &str) {
    assert!(release.contains(sample), "the release has no {sample:?} among {release:#?}");
    let lost: Vec<_> = release.difference(&this_tree).collect();
    assert!(lost.is_empty(), "this tree has lost {lost:#?}");
}
