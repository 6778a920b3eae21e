//! Running a test for many seeds, or for the one that failed.

use fastrand::Rng;

struct NameOnPanic(u64);

impl Drop for NameOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("to replay this failure: TPGATE_SIM_SEED={}", self.0);
        }
    }
}

fn variable(name: &str) -> Option<u64> {
    let value = std::env::var(name).ok()?;
    Some(value.parse().unwrap_or_else(|_| panic!("{name} is not a number: {value}")))
}

/// Runs `test` for the first `count` seeds, and prints the seed of a failure.
///
/// `TPGATE_SIM_SEED=n` runs that seed alone. `TPGATE_SIM_SEEDS=n` runs that many, starting at
/// `TPGATE_SIM_SEED` if both are set.
pub fn for_each_seed(count: u64, mut test: impl FnMut(&mut Rng)) {
    let first = variable("TPGATE_SIM_SEED");
    let count = variable("TPGATE_SIM_SEEDS").unwrap_or(if first.is_some() { 1 } else { count });
    for seed in (first.unwrap_or(0)..).take(count as usize) {
        let _name = NameOnPanic(seed);
        test(&mut Rng::with_seed(seed));
    }
}
