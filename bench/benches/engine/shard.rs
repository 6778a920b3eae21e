//! The flow table and the timer wheel, within the cache and far beyond it.

use std::hint::black_box;
use std::net::Ipv4Addr;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion};
use tpgate_io::Path;
use tpgate_shard::internals::{FlowKey, Table, Wheel};
use tpgate_transport::{Instant, Ports};

const FLOWS: [u32; 2] = [512, 1_000_000];
const KEEPALIVE: Duration = Duration::from_secs(25);

fn key(flow: u32) -> FlowKey<Ports> {
    let peer = (Ipv4Addr::from(0x7F00_0000 + flow), 40_000).into();
    FlowKey::new(&Path { peer, local: Ipv4Addr::LOCALHOST.into() }, Ports { local: 1, peer: 1024 })
}

pub(crate) fn table(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("table");
    let mut random = fastrand::Rng::with_seed(1);
    for flows in FLOWS {
        let mut table = Table::new(&[7; 16]);
        for flow in 0..flows {
            table.insert(key(flow), flow);
        }
        group.bench_function(BenchmarkId::new("hit", flows), |bencher| {
            bencher.iter(|| table.find(&key(random.u32(..flows))).expect("the flow is there"));
        });
        group.bench_function(BenchmarkId::new("miss", flows), |bencher| {
            bencher.iter(|| table.find(&key(flows + random.u32(..flows))));
        });
        group.bench_function(BenchmarkId::new("insert-and-remove", flows), |bencher| {
            bencher.iter(|| {
                let (slot, _) = table.insert(key(flows + random.u32(..flows)), 0);
                table.remove(black_box(slot))
            });
        });
    }
}

/// One timer for each flow, spread evenly over a keep-alive period.
fn armed_wheel(flows: u32) -> Wheel {
    let mut wheel = Wheel::default();
    (0..flows).for_each(|flow| wheel.set(flow, Some(Instant::ZERO + KEEPALIVE / flows * flow)));
    wheel
}

pub(crate) fn wheel(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("wheel");
    let mut random = fastrand::Rng::with_seed(1);
    for flows in FLOWS {
        let mut wheel = armed_wheel(flows);
        group.bench_function(BenchmarkId::new("move", flows), |bencher| {
            bencher.iter(|| {
                let deadline = Instant::ZERO + Duration::from_millis(random.u64(1..25_000));
                wheel.set(random.u32(..flows), Some(deadline));
            });
        });

        let (mut wheel, mut now, mut budget) = (armed_wheel(flows), Instant::ZERO, usize::MAX);
        group.bench_function(BenchmarkId::new("fire-and-rearm", flows), |bencher| {
            bencher.iter(|| {
                loop {
                    match wheel.pop(now, &mut budget) {
                        Some(flow) => break wheel.set(flow, Some(now + KEEPALIVE)),
                        None => now = wheel.deadline().expect("every timer is set again"),
                    }
                }
            });
        });
    }
}
