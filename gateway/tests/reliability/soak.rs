//! Memory and descriptors stay flat under churn and loss.

use std::thread;
use std::time::Duration;

use crate::backend::Backend;
use crate::fleet::{Fleet, Plan};
use crate::kind::Kind;
use crate::service::Service;
use crate::sized;
use crate::support::wait_for;

const SAMPLES_A_QUARTER: u32 = 20;
/// What the allocator, and the number of flows at one moment, may add.
const SLACK_KIB: u64 = 2048;
const SLACK_DESCRIPTORS: u64 = 64;

/// The timers let the table reach its steady size within the first quarter of the long run, and end
/// the flows whose peer's last packet was lost.
fn config() -> String {
    [
        "[runtime]\nshards = 2\npin = false\n".into(),
        Kind::Cattp.listener("mux")
            + "cattp.keepalive = '2s'\nroute = [{ ports = 501, backend = 'plain' }]\n",
        Kind::Scps.listener("confirming"),
        Kind::Cotp.listener("mux"),
        Kind::Efcp.listener("mux") + "efcp.idle_timeout = '200s'\n",
        Backend::default().named("mux"),
        Backend { confirm: true, ..Backend::default() }.named("confirming"),
        Backend { connection_mode: true, ..Backend::default() }.named("plain"),
    ]
    .concat()
}

#[test]
fn memory_and_descriptors_stay_flat() {
    let service = Service::start(&config());
    let idle_descriptors = service.descriptors();
    let plan = Plan {
        lasting: sized(10, 100),
        churn: sized(10, 25),
        brief_sdus: 3,
        interval: Duration::from_millis(sized(200, 1000)),
        sdu_len: 2000,
        loss: 0.02,
        ..Plan::LIGHT
    };
    let mut fleets = Vec::from(Kind::ALL.map(|kind| service.fleet(kind, plan)));
    fleets.push(service.fleet(Kind::Cattp, Plan { port: 501, lasting: 10, churn: 10, ..plan }));
    fleets.iter().for_each(|fleet| fleet.wait_until_connected());

    let quarter = Duration::from_secs(sized(1, 300));
    let peaks = [1, 2, 3, 4].map(|number| {
        let samples = (0..SAMPLES_A_QUARTER).map(|_| {
            thread::sleep(quarter / SAMPLES_A_QUARTER);
            (service.resident_kib(), service.descriptors())
        });
        let (kib, descriptors) = samples.reduce(|a, b| (a.0.max(b.0), a.1.max(b.1))).unwrap();
        println!("soak, quarter {number}: at most {kib} KiB and {descriptors} descriptors");
        (kib, descriptors)
    });
    assert!(peaks[3].0 <= peaks[1].0 + SLACK_KIB, "{peaks:?}");
    assert!(peaks[3].1 <= peaks[1].1 + SLACK_DESCRIPTORS, "{peaks:?}");

    let tallies: Vec<_> = fleets.iter().map(Fleet::finish).collect();
    for listener in ["cattp", "scps"] {
        service.wait_for_metric("tpgate_flows", &[("listener", listener), ("state", "open")], 0);
    }
    wait_for("the descriptors to be closed", || {
        (service.descriptors() <= idle_descriptors + 1).then_some(())
    });
    let retransmitted = service.metric("tpgate_packets_retransmitted_total", &[]);
    assert!(retransmitted > 0);
    println!(
        "soak: {} flows, {} SDUs each way, {retransmitted} retransmissions by the gateway",
        tallies.iter().map(|it| it.connected).sum::<u32>(),
        tallies.iter().map(|it| it.echoes).sum::<u64>()
    );
}
