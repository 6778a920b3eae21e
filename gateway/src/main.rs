//! A transport gateway: CAT_TP flows to ordinary TCP services.
fn main() {}
