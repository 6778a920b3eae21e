//! Runs a fixed number of 128-byte CAT_TP exchanges through one shard in memory, for a profiler.
//!
//! The arguments are the number of flows and the number of exchanges on each. The work is the same in
//! every run, and includes that of the peers and the backend.

use tpgate_shard::ProtocolSettings;
use tpgate_sim::Exchange;
use tpgate_transport::cattp::{Connection, Settings};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let numbers: Result<Vec<usize>, _> = std::env::args().skip(1).map(|it| it.parse()).collect();
    let [flows, rounds] = numbers?[..] else { return Err("usage: exchanges FLOWS ROUNDS".into()) };
    let gateway = ProtocolSettings::Cattp(Settings::default());
    let mut exchange = Exchange::<Connection>::new(gateway, Settings::default(), flows);
    (0..rounds).for_each(|_| exchange.round(&[7; 128]));
    Ok(())
}
