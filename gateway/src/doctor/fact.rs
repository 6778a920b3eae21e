//! Reading what the kernel shows in files, any of which may be hidden from this process.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

/// Something about the host, or why it could not be read.
pub(super) type Fact<T> = Result<T, String>;

/// The value of a limit that is not set.
pub(super) const UNLIMITED: u64 = u64::MAX;

pub(super) fn read_if_present(path: impl AsRef<Path>) -> Fact<Option<String>> {
    match fs::read(&path) {
        Ok(bytes) => Ok(Some(String::from_utf8_lossy(&bytes).into_owned())),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(format!("cannot read {}: {error}", path.as_ref().display())),
    }
}

pub(super) fn read(path: &str) -> Fact<String> {
    read_if_present(path)?.ok_or_else(|| format!("{path} is not visible from here"))
}

/// The rest of the first line that starts with `label`.
pub(super) fn after<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(label)).map(str::trim)
}
