//! The error for settings that cannot work, and the helper with which each protocol reports one.

use std::fmt::Display;
use std::ops::RangeInclusive;

/// From one byte to the largest mux frame.
pub(crate) const MAX_SDU: RangeInclusive<u32> = 1..=16 << 20;

/// Why a protocol's settings cannot work.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{key}`: {cause}; {remedy}")]
#[non_exhaustive]
pub struct SettingsError {
    /// The field to look at, such as `max_pdu`, `syntax.sequence` or `cubes.window`.
    pub key: &'static str,
    /// The id of the EFCP cube in question, if there is one.
    pub cube: Option<u16>,
    /// What is wrong.
    pub cause: String,
    /// What to do.
    pub remedy: String,
}

pub(crate) type Checked = Result<(), SettingsError>;

impl SettingsError {
    pub(crate) fn new(key: &'static str, cause: impl Display, remedy: impl Display) -> Self {
        Self { key, cube: None, cause: cause.to_string(), remedy: remedy.to_string() }
    }
}

pub(crate) fn require(
    holds: bool,
    key: &'static str,
    cause: impl Display,
    remedy: impl Display,
) -> Checked {
    if holds { Ok(()) } else { Err(SettingsError::new(key, cause, remedy)) }
}

pub(crate) fn within<T: PartialOrd + Display>(
    key: &'static str,
    value: T,
    range: RangeInclusive<T>,
) -> Checked {
    let remedy = format_args!("use {} to {}", range.start(), range.end());
    require(range.contains(&value), key, format_args!("{value} is out of range"), remedy)
}
