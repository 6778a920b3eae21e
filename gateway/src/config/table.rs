//! A TOML table whose keys have been checked against its section.

use toml::de::DeTable;

use super::error::{Problem, suggest};
use super::schema::{self, Section};
use super::value::Value;

pub(super) struct Table<'a> {
    /// `None` for a section that the file leaves out.
    entries: Option<&'a DeTable<'a>>,
    offset: usize,
    section: &'static Section,
}

impl<'a> Table<'a> {
    pub(super) fn new(
        entries: &'a DeTable<'a>,
        offset: usize,
        section: &'static Section,
    ) -> Result<Self, Problem> {
        let unknown = entries.keys().filter(|key| !section.has(key.get_ref()));
        match unknown.min_by_key(|key| key.span().start) {
            Some(key) => Err(unknown_key(key.get_ref(), key.span().start, section)),
            None => Ok(Self { entries: Some(entries), offset, section }),
        }
    }

    pub(super) fn get(&self, key: &str) -> Option<Value<'a>> {
        debug_assert!(self.section.has(key), "{key} is missing from the schema");
        let (key, value) = self.entries?.iter().find(|(name, _)| name.get_ref() == key)?;
        Some(Value::new(key.get_ref(), value))
    }

    pub(super) fn require(&self, key: &str, example: &str) -> Result<Value<'a>, Problem> {
        let cause = format!("{} has no `{key}`", self.section.header);
        self.get(key).ok_or_else(|| self.problem(cause, format!("add {key} = {example}")))
    }

    /// Replaces the default in `field` if the key is there.
    pub(super) fn set<T>(
        &self,
        key: &str,
        field: &mut T,
        read: impl FnOnce(Value<'a>) -> Result<T, Problem>,
    ) -> Result<(), Problem> {
        if let Some(value) = self.get(key) {
            *field = read(value)?;
        }
        Ok(())
    }

    /// Fails if the table has any of `keys`, which would have no effect in this `circumstance`.
    pub(super) fn refuse(&self, keys: &[&str], circumstance: &str) -> Result<(), Problem> {
        match keys.iter().find_map(|key| self.get(key)) {
            Some(value) => Err(value
                .problem(format!("`{}` has no effect {circumstance}", value.key()), "remove it")),
            None => Ok(()),
        }
    }

    /// An optional section within this one, empty if it is left out.
    pub(super) fn section(&self, section: &'static Section) -> Result<Self, Problem> {
        let empty = Self { entries: None, offset: self.offset, section };
        self.get(section.key).map_or(Ok(empty), |value| value.table(section))
    }

    /// A section that may be repeated.
    pub(super) fn sections(&self, section: &'static Section) -> Result<Vec<Self>, Problem> {
        self.get(section.key).map_or(Ok(Vec::new()), |value| value.tables(section))
    }

    pub(super) fn problem(&self, cause: impl Into<String>, remedy: impl Into<String>) -> Problem {
        Problem::at(self.offset, cause, remedy)
    }

    /// Reports an error from a protocol's own check of its settings. `key` need not be in this section.
    pub(super) fn unworkable(&self, key: &str, cause: &str, remedy: &str) -> Problem {
        let keys = self.section.has(key).then_some(key);
        self.problem_at(keys.as_slice(), format!("`{key}` cannot work: {cause}"), remedy)
    }

    /// A problem at the first of `keys` that is there, or else at the header.
    pub(super) fn problem_at(
        &self,
        keys: &[&str],
        cause: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Problem {
        match keys.iter().find_map(|key| self.get(key)) {
            Some(value) => value.problem(cause, remedy),
            None => self.problem(cause, remedy),
        }
    }
}

impl<'a> Value<'a> {
    pub(super) fn table(self, section: &'static Section) -> Result<Table<'a>, Problem> {
        let remedy = format!("put its keys under the header {}", section.header);
        let entries = self.value.as_table().ok_or_else(|| self.wrong_type("a section", remedy))?;
        Table::new(entries, self.offset, section)
    }

    pub(super) fn tables(self, section: &'static Section) -> Result<Vec<Table<'a>>, Problem> {
        if !self.value.is_array() {
            let remedy =
                format!("start each with the header {}, in double brackets", section.header);
            return Err(self.wrong_type("a list of sections", remedy));
        }
        self.items().into_iter().map(|item| item.table(section)).collect()
    }
}

fn unknown_key(key: &str, offset: usize, section: &Section) -> Problem {
    let nearest = suggest(key, &[section.keys, section.shared].concat());
    let remedy = match schema::ALL.iter().find(|other| other.has(key)) {
        Some(home) => format!("move it to {}; otherwise {nearest}", home.header),
        None => nearest,
    };
    Problem::at(offset, format!("unknown key `{key}` in {}", section.header), remedy)
}
