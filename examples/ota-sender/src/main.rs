//! An example mux backend for tpgate that sends an OTA script to each card.
fn main() {}
