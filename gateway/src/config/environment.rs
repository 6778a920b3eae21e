//! `${NAME}` and `${NAME:-default}` in the values of the file.
//!
//! Variables are replaced after the TOML is parsed, so their text cannot add keys or move a line.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::Problem;
use super::source::MAX_FILE_MIB;

type Lookup = fn(&str) -> Option<OsString>;

/// What has been replaced in one file.
pub(super) struct Expansion {
    lookup: Lookup,
    notes: BTreeSet<String>,
    /// A variable without a value or a default, by the offset of the text that names it.
    unset: BTreeMap<usize, String>,
    /// The bytes that have come from the environment.
    inserted: usize,
}

impl Expansion {
    pub(super) fn of(document: &mut DeTable<'_>, lookup: Lookup) -> Result<Self, Problem> {
        let (notes, unset) = Default::default();
        let mut expansion = Self { lookup, notes, unset, inserted: 0 };
        document.iter_mut().try_for_each(|(_, value)| expansion.visit(value))?;
        Ok(expansion)
    }

    /// A name or a path may hold `${` in its own right, so no replacement goes unmentioned.
    pub(super) fn notes(self) -> Vec<String> {
        self.notes.into_iter().collect()
    }

    /// Blames a problem on the variable if its value names one that is not set.
    pub(super) fn explain(&self, problem: Problem) -> Problem {
        let Some((&offset, name)) = problem.offset.and_then(|at| self.unset.get_key_value(&at))
        else {
            return problem;
        };
        let cause = format!("the environment variable {name} is not set");
        Problem::at(offset, cause, format!("set it, or give a default as in ${{{name}:-VALUE}}"))
    }

    fn visit(&mut self, value: &mut Spanned<DeValue<'_>>) -> Result<(), Problem> {
        let offset = value.span().start;
        match value.get_mut() {
            DeValue::String(text) if text.contains("${") => {
                *text = self.expand(text, offset)?.into();
                Ok(())
            }
            DeValue::Array(items) => items.iter_mut().try_for_each(|item| self.visit(item)),
            DeValue::Table(table) => table.iter_mut().try_for_each(|(_, it)| self.visit(it)),
            _ => Ok(()),
        }
    }

    fn expand(&mut self, text: &str, offset: usize) -> Result<String, Problem> {
        let mut pieces = text.split("${");
        let mut expanded = pieces.next().unwrap_or_default().to_owned();
        let mut is_escaped = expanded.ends_with('$');
        for piece in pieces {
            let mut replacement = None;
            if is_escaped {
                self.notes.insert("$${ in the configuration is read as ${".into());
                expanded.pop();
            } else if let Some((reference, rest)) = piece.split_once('}') {
                replacement = self.resolve(reference, offset)?.map(|value| value + rest);
            }
            expanded += &replacement.unwrap_or_else(|| format!("${{{piece}"));
            is_escaped = piece.ends_with('$');
        }
        Ok(expanded)
    }

    /// The text for what stands between the braces, or `None` if that stays as it is written.
    fn resolve(&mut self, reference: &str, offset: usize) -> Result<Option<String>, Problem> {
        let (name, default) =
            reference.split_once(":-").map_or((reference, None), |(name, it)| (name, Some(it)));
        let is_name = name.starts_with(|first: char| !first.is_ascii_digit())
            && name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_');
        if !is_name {
            return Ok(None);
        }
        // As in the shell, the default also stands in for an empty variable.
        let value = (self.lookup)(name).filter(|value| !value.is_empty() || default.is_none());
        let (text, fate) = match (value, default) {
            (Some(value), _) => {
                (Some(self.admit(name, value, offset)?), "is taken from the environment")
            }
            (None, Some(default)) => {
                (Some(default.to_owned()), "is not set, and takes its default")
            }
            (None, None) => {
                self.unset.entry(offset).or_insert_with(|| name.to_owned());
                (None, "is not set, and stays as it is written")
            }
        };
        self.notes.insert(format!("${{{name}}} in the configuration {fate}"));
        Ok(text)
    }

    fn admit(&mut self, name: &str, value: OsString, offset: usize) -> Result<String, Problem> {
        self.inserted += value.len();
        if self.inserted > (MAX_FILE_MIB as usize) << 20 {
            let cause = format!("the variables add more than {MAX_FILE_MIB} MiB to the file");
            return Err(Problem::at(offset, cause, "use fewer or shorter ones"));
        }
        value.into_string().map_err(|_| {
            let cause = format!("the environment variable {name} is not valid UTF-8");
            Problem::at(offset, cause, "set it again in UTF-8")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lookup(name: &str) -> Option<OsString> {
        match name {
            "A" => Some("a\"$".into()),
            "EMPTY" => Some("".into()),
            "NESTED" => Some("${A}".into()),
            "HUGE" => Some("x".repeat(3 << 20).into()),
            _ => None,
        }
    }

    fn expand(text: &str) -> Result<(String, usize), Problem> {
        let file = format!("table.list = [{{ key = '{text}' }}]");
        let mut document = DeTable::parse(&file).unwrap().into_inner();
        let notes = Expansion::of(&mut document, lookup)?.notes();
        let list = document["table"].get_ref().get("list").unwrap().get_ref();
        let value = list.get(0).unwrap().get_ref().get("key").unwrap().get_ref();
        Ok((value.as_str().unwrap().to_owned(), notes.len()))
    }

    #[test]
    fn each_form_gives_its_text_and_no_change_is_silent() {
        for (text, expected, notes) in [
            ("${A}${A}:1", "a\"$a\"$:1", 1),
            ("${A:-b} ${B:-b} ${EMPTY:-[::1]} ${C:-}", "a\"$ b [::1] ", 4),
            ("<${EMPTY}> ${NESTED}", "<> ${A}", 2),
            ("${B}", "${B}", 1),
            ("$${A}", "${A}", 1),
            ("$A ${} ${1} ${a b} ${A", "$A ${} ${1} ${a b} ${A", 0),
        ] {
            assert_eq!(expand(text).unwrap(), (expected.to_owned(), notes), "{text}");
        }
        assert!(expand("${HUGE}").is_ok() && expand("${HUGE}${HUGE}").is_err());
    }
}
