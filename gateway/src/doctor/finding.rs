//! The outcome of one check.

use bytesize::ByteSize;
use serde::{Serialize, Serializer};

use super::fact::{Fact, UNLIMITED};

/// `None` if the configuration gives the check nothing to do. An error is an unreadable fact.
pub(super) type Outcome = Fact<Option<Verdict>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    Ok,
    /// The gateway runs, but slower or with fewer flows than configured; or a fact is unreadable.
    Warning,
    /// The gateway does not start.
    Failure,
}

impl Status {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Warning => "warning",
            Self::Failure => "failure",
        }
    }
}

impl Serialize for Status {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

#[derive(Debug, Serialize)]
pub(super) struct Finding {
    pub(super) check: &'static str,
    pub(super) status: Status,
    pub(super) reason: String,
    /// A line for a root shell. What no command can do is a comment in it.
    pub(super) remedy: Option<String>,
}

/// A finding that has yet to be given its check's name.
#[derive(Debug)]
pub(super) struct Verdict(Status, String, Option<String>);

impl Verdict {
    pub(super) fn named(self, check: &'static str) -> Finding {
        let Self(status, reason, remedy) = self;
        Finding { check, status, reason, remedy }
    }
}

pub(super) fn ok(reason: impl Into<String>) -> Verdict {
    Verdict(Status::Ok, reason.into(), None)
}

pub(super) fn warning(reason: impl Into<String>, remedy: impl Into<String>) -> Verdict {
    Verdict(Status::Warning, reason.into(), Some(remedy.into()))
}

pub(super) fn failure(reason: impl Into<String>, remedy: impl Into<String>) -> Verdict {
    Verdict(Status::Failure, reason.into(), Some(remedy.into()))
}

pub(super) fn unknown(why: &str) -> Verdict {
    Verdict(Status::Warning, format!("not checked: {why}"), None)
}

/// `text` as one word of a shell command.
pub(super) fn quoted(text: &str) -> String {
    let is_plain = text.chars().all(|it| it.is_ascii_alphanumeric() || "/._-@".contains(it));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

pub(super) fn size(bytes: u64) -> String {
    if bytes == UNLIMITED { "unlimited".to_owned() } else { ByteSize(bytes).to_string() }
}
