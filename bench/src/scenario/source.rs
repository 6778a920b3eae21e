//! Where options come from, so that an error can point there.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use toml::de::DeTable;
use tpgate_text::file;

use super::options::Options;

const MAX_FILE_MIB: u32 = 16;

/// A scenario file, or none, and the flags that overrule it.
#[derive(Debug, Default)]
pub(super) struct Source {
    path: PathBuf,
    text: String,
    flags: Vec<&'static str>,
}

impl Source {
    pub(super) fn read(path: Option<&Path>, flags: Options) -> anyhow::Result<(Self, Options)> {
        let mut source = Self::default();
        if let Some(path) = path {
            let text = file::read_lossy(path, MAX_FILE_MIB)
                .with_context(|| format!("cannot read {}", path.display()))?;
            // Text that is copied from a web page has no-break spaces, which TOML does not allow.
            source.text = text.replace('\u{A0}', " ");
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
        let explain = |error: toml::de::Error| {
            self.error_at(error.span().map_or(0, |span| span.start), with_remedy(error.message()))
        };
        let mut offset = 0;
        for line in self.text.split_inclusive('\n') {
            if line.split('#').next().is_some_and(|code| code.contains('\u{FFFD}')) {
                return Err(self.error_at(offset, "this is not UTF-8: save the file as UTF-8"));
            }
            offset += line.len();
        }
        let table = DeTable::parse(&self.text).map_err(explain)?;
        // A later version may have keys that we would call unknown.
        if let Some(version) = table.get_ref().get("version")
            && self.text[version.span()].trim_matches(['"', '\'']) != "1"
        {
            let message = "only version 1 is known: write version = 1, or upgrade tpgate-bench";
            return Err(self.error_at(version.span().start, message));
        }
        toml::from_str(&self.text).map_err(explain)
    }

    /// The folder where a relative path under `key` starts: the file's, unless a flag gave the path.
    pub(super) fn folder_of(&self, key: &str) -> &Path {
        self.path.parent().filter(|_| !self.flags.contains(&key)).unwrap_or(Path::new(""))
    }

    /// An error about a key of the top level, or about its flag.
    pub(super) fn error(&self, key: &str, message: impl Display) -> anyhow::Error {
        let in_file = DeTable::parse(&self.text).ok().filter(|_| !self.flags.contains(&key));
        match in_file.and_then(|table| Some(table.get_ref().get(key)?.span().start)) {
            Some(offset) => self.error_at(offset, message),
            None => anyhow!("--{}: {message}", key.replace('_', "-")),
        }
    }

    pub(super) fn error_at(&self, offset: usize, message: impl Display) -> anyhow::Error {
        let (number, line) = file::line_at(&self.text, offset);
        anyhow!("{}:{number}: {message}\n    {line}", self.path.display())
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
