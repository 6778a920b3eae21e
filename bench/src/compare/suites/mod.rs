//! The suites. Each is one file with a `suite` function, and one entry here.

mod exchanges;
mod generator;
mod long_link;
mod scps_idle;
mod tun_bulk;

use super::suite::Suite;

pub(super) fn all() -> Vec<Suite> {
    vec![
        exchanges::suite(),
        generator::suite(),
        tun_bulk::suite(),
        scps_idle::suite(),
        long_link::suite(),
    ]
}
