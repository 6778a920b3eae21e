//! Benchmarks for tpgate.
fn main() {}
