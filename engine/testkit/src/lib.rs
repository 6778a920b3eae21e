//! What the tests of several tpgate crates share. It depends on none of them, and panics on any fault.

#![allow(missing_docs, clippy::unwrap_used, reason = "helpers of tests")]

pub mod namespace;
pub mod packet;

use std::thread;
use std::time::{Duration, Instant};

/// How long any condition may take, on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Polls until `probe` gives a value, and panics with `what` if it never does.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}
