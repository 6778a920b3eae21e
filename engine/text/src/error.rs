//! The error of every parser.

/// Why a text was refused, and what to write instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}: {remedy}")]
#[non_exhaustive]
pub struct Error {
    /// What is wrong, such as `the port is missing`.
    pub cause: String,
    /// Advice that starts with `write`.
    pub remedy: &'static str,
}

impl Error {
    pub(crate) fn new(cause: impl Into<String>, remedy: &'static str) -> Self {
        Self { cause: cause.into(), remedy }
    }

    pub(crate) fn not_a(kind: &str, text: &str, remedy: &'static str) -> Self {
        Self::new(format!("{text:?} is not a {kind}"), remedy)
    }
}

impl From<Error> for String {
    fn from(error: Error) -> Self {
        error.to_string()
    }
}
