//! Reading the configuration file, and explaining faults of its encoding and its TOML.

use std::io::ErrorKind;
use std::path::Path;

use tpgate_text::file;

use super::error::Problem;

/// The limit of the configuration, and of each file that it names.
pub(super) const MAX_FILE_MIB: u32 = 4;

pub(super) fn read(path: &Path) -> Result<Vec<u8>, Problem> {
    file::read(path, MAX_FILE_MIB).map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => "let this user read the file",
            _ => "give --config the path of a TOML file; gateway/tpgate.example.toml is one to start from",
        };
        Problem::of_file(format!("cannot read the file: {error}"), remedy)
    })
}

/// Gives text with plain line feeds. A problem comes with the text that its offset refers to.
pub(super) fn decode(bytes: &[u8]) -> Result<String, (Problem, String)> {
    file::decode_toml(bytes).map_err(|fault| {
        (Problem::at(fault.before.len(), fault.cause, "save the file as UTF-8"), fault.before)
    })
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
    } else if code.split_once('=').is_some_and(|(_, value)| value.trim_start().starts_with("${")) {
        r#"put the variable in quotes, as in shards = "${SHARDS}""#.to_owned()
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
