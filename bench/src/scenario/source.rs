//! Where options come from, so that an error can point there.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeArray, DeTable, DeValue, Deserializer};
use tpgate_text::file;

use super::options::Options;
use super::secure;

const MAX_FILE_MIB: u32 = 16;
/// The keys that take a list, where a single value counts as a list of one.
const LISTS: [&str; 6] = ["ramp", "thresholds", "inject", "tar", "step", "profile"];

/// A scenario file, or none, and the flags that overrule it.
#[derive(Debug, Default)]
pub(crate) struct Source {
    path: PathBuf,
    text: String,
    flags: Vec<&'static str>,
}

impl Source {
    pub(crate) fn read(path: Option<&Path>, flags: Options) -> anyhow::Result<(Self, Options)> {
        let mut source = Self::default();
        if let Some(path) = path {
            let text = file::read_lossy(path, MAX_FILE_MIB)
                .with_context(|| format!("cannot read {}", path.display()))?;
            // Text that is copied from a web page has no-break spaces, which TOML does not allow.
            source.text = file::without_fence(text.replace('\u{A0}', " "));
            source.path = path.to_owned();
            ensure!(
                !source.text.trim().is_empty(),
                "{} is empty: give it a key, such as flows = 100",
                path.display()
            );
        }
        let mut options = source.parse()?;
        source.flags = options.overrule(flags);
        Ok((source, options))
    }

    fn parse(&self) -> anyhow::Result<Options> {
        let mut offset = 0;
        for line in self.text.split_inclusive('\n') {
            if line.split('#').next().is_some_and(|code| code.contains('\u{FFFD}')) {
                return Err(self.error_at(offset, "this is not UTF-8: save the file as UTF-8"));
            }
            offset += line.len();
        }
        let mut table = self.table()?;
        // A later version may have keys that we would call unknown.
        if let Some(version) = table.get_ref().get("version")
            && self.text[version.span()].trim_matches(['"', '\'']) != "1"
        {
            let message = "only version 1 is known: write version = 1, or upgrade tpgate-bench";
            return Err(self.error_at(version.span().start, message));
        }
        secure::KEYS.into_iter().for_each(|key| drop(table.get_mut().remove(key)));
        self.deserialize(table)
    }

    /// The file's keys for secure cards. `T` takes those that it knows, and ignores the others.
    pub(crate) fn secure_keys<T: DeserializeOwned>(&self) -> anyhow::Result<T> {
        self.deserialize(self.table()?)
    }

    /// Notes that a flag has given the value of `key`.
    pub(crate) fn overrule(&mut self, key: &'static str) {
        self.flags.push(key);
    }

    fn table(&self) -> anyhow::Result<Spanned<DeTable<'_>>> {
        let mut table = DeTable::parse(&self.text).map_err(|error| self.explain(&error))?;
        for (key, value) in table.get_mut().iter_mut() {
            if LISTS.contains(&key.get_ref().as_ref()) && !value.get_ref().is_array() {
                let mut list = DeArray::new();
                list.push(value.clone());
                *value.get_mut() = DeValue::Array(list);
            }
        }
        Ok(table)
    }

    fn deserialize<T: DeserializeOwned>(&self, table: Spanned<DeTable<'_>>) -> anyhow::Result<T> {
        T::deserialize(Deserializer::from(table)).map_err(|error| self.explain(&error))
    }

    fn explain(&self, error: &toml::de::Error) -> anyhow::Error {
        let mut message = error.message().to_owned();
        // Serde lists the keys of the top level without those for secure cards.
        if message.starts_with("unknown field") && message.contains("`arrival_rate`") {
            message.extend(secure::KEYS.map(|key| format!(", `{key}`")));
        }
        self.error_at(error.span().map_or(0, |span| span.start), with_remedy(&message))
    }

    /// The folder where a relative path under `key` starts: the file's, unless a flag gave the path.
    pub(crate) fn folder_of(&self, key: &str) -> &Path {
        self.path.parent().filter(|_| !self.flags.contains(&key)).unwrap_or(Path::new(""))
    }

    /// An error about a key of the top level, or about its flag.
    pub(crate) fn error(&self, key: &str, message: impl Display) -> anyhow::Error {
        let in_file = DeTable::parse(&self.text).ok().filter(|_| !self.flags.contains(&key));
        match in_file.and_then(|table| Some(table.get_ref().get(key)?.span().start)) {
            Some(offset) => self.error_at(offset, message),
            None => anyhow!("--{}: {message}", key.replace('_', "-")),
        }
    }

    pub(super) fn error_at(&self, offset: usize, message: impl Display) -> anyhow::Error {
        let (number, line) = file::line_at(&self.text, offset);
        // Every card's keys follow from the key seed, so its line is not shown, even if misspelt.
        let key = line.split(['=', ':', ' ']).next().unwrap_or_default();
        let is_secret = key != "seed" && strsim::jaro(&key.to_lowercase(), "key_seed") > 0.75;
        let excerpt = if is_secret { String::new() } else { format!("\n    {line}") };
        anyhow!("{}:{number}: {message}{excerpt}", self.path.display())
    }
}

/// Serde names an unknown word and then the known ones, all in backquotes.
pub(super) fn with_remedy(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    if let Some(word) = quoted.next().filter(|_| message.starts_with("unknown ")) {
        let likeness = |known: &&str| (strsim::jaro(&word.to_lowercase(), known) * 100.0) as u32;
        if let Some(nearest) = quoted.max_by_key(likeness).filter(|known| likeness(known) >= 80) {
            return format!("{word:?} is unknown here: did you mean {nearest:?}?");
        }
    }
    let remedy = if message.contains("expected a sequence") {
        ": write a list in [ ], and steps and profiles under [[step]] and [[profile]]"
    } else if message.contains("invalid fraction") {
        ": a range needs quotes, as in \"64..512\""
    } else {
        ""
    };
    format!("{}{remedy}", message.replace("unknown field", "unknown key"))
}
