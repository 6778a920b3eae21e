//! The suites. Each is one file with a `suite` function, and one entry here.

mod exchanges;

use super::suite::Suite;

pub(super) fn all() -> Vec<Suite> {
    vec![exchanges::suite()]
}
