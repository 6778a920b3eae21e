//! What is wrong with a configuration, where, and what to do about it.

use std::fmt;

use tpgate_text::file::{line_at, printable};

/// A fault at a byte offset of the text, or with the file as a whole.
#[derive(Debug)]
pub(super) struct Problem {
    pub(super) offset: Option<usize>,
    cause: String,
    remedy: String,
}

impl Problem {
    pub(super) fn at(offset: usize, cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { offset: Some(offset), cause: cause.into(), remedy: remedy.into() }
    }

    pub(super) fn of_file(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { offset: None, cause: cause.into(), remedy: remedy.into() }
    }

    pub(super) fn locate(self, file: &str, text: &str) -> ConfigError {
        let mut line = self.offset.map(|offset| line_at(text, offset));
        // Errors go to the log, and an HTTP header may hold a secret.
        let is_secret = |text: &str| {
            ["header", "authorization"].iter().any(|it| text.to_lowercase().contains(it))
        };
        if let Some((_, text)) =
            line.as_mut().filter(|(_, text)| is_secret(text) || is_secret(&self.cause))
        {
            text.clear();
        }
        ConfigError { file: file.to_owned(), line, cause: self.cause, remedy: self.remedy }
    }
}

/// A [`Problem`] with its file, and its line's number and text.
#[derive(Debug)]
pub struct ConfigError {
    file: String,
    line: Option<(usize, String)>,
    cause: String,
    remedy: String,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (file, cause) = (&self.file, printable(&self.cause));
        match &self.line {
            None => writeln!(f, "{file}: {cause}")?,
            Some((number, text)) if text.is_empty() => writeln!(f, "{file}:{number}: {cause}")?,
            Some((number, text)) => writeln!(f, "{file}:{number}: {cause}\n{number:>5} | {text}")?,
        }
        write!(f, "remedy: {}", printable(&self.remedy))
    }
}

impl std::error::Error for ConfigError {}

/// The remedy for a word that is none of `known`.
pub(super) fn suggest(word: &str, known: &[&str]) -> String {
    let list = known.iter().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ");
    let word = word.to_lowercase();
    let likeness = |name: &str| strsim::jaro_winkler(&word, &name.to_lowercase());
    let nearest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match nearest.filter(|name| likeness(name) > 0.6) {
        Some(name) => format!("did you mean `{name}`? The choices are {list}"),
        None => format!("use one of {list}"),
    }
}
