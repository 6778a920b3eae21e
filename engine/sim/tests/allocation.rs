//! The packet path does not use the allocator.

use allocation_counter::measure;
use tpgate_shard::ProtocolSettings;
use tpgate_sim::Exchange;
use tpgate_transport::cattp::{Connection, Settings};

#[test]
fn a_steady_mux_exchange_allocates_nothing() {
    let gateway = ProtocolSettings::Cattp(Settings::default());
    let mut exchange = Exchange::<Connection>::new(gateway, Settings::default(), 16);
    // Long enough for credit to come back several times.
    let mut run = || (0..400).for_each(|_| exchange.round(&[7; 1000]));
    assert!(measure(&mut run).count_total > 0, "the buffers have to come from somewhere");
    assert_eq!(measure(&mut run).count_total, 0);
}
