//! Each codec against bytes that are written out, and against seeded random input.

mod framing;
mod http;
mod mux;
mod mux_properties;
mod proxy;

use proptest::test_runner::{Config, RngSeed};

const SEED: u64 = 0x5450_4757;

/// The harness shows the seed when a test fails.
fn seeded() -> Config {
    println!("seed {SEED:#x}");
    Config { rng_seed: RngSeed::Fixed(SEED), failure_persistence: None, ..Config::default() }
}

fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).expect("hexadecimal digits");
    (0..digits.len()).step_by(2).map(byte).collect()
}
