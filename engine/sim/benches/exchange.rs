//! Requests and replies of 128 bytes through one shard in memory. The time includes the peers' and
//! the backend's work.

#![allow(missing_docs, reason = "criterion's macros make undocumented items")]

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use tpgate_shard::ProtocolSettings;
use tpgate_sim::Exchange;
use tpgate_transport::cattp::{Connection, Settings};

fn exchange(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("exchange");
    for flows in [1, 512] {
        let gateway = ProtocolSettings::Cattp(Settings::default());
        let mut exchange = Exchange::<Connection>::new(gateway, Settings::default(), flows);
        group.throughput(Throughput::Elements(flows as u64));
        group.bench_function(format!("cattp/{flows}"), |b| b.iter(|| exchange.round(&[7; 128])));
    }
    group.finish();
}

criterion_group!(benches, exchange);
criterion_main!(benches);
