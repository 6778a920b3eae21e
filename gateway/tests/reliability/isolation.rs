//! One backend's trouble is not the other's.

use std::time::Duration;

use crate::backend::{Backend, Process, listen, serve_if_asked};
use crate::fleet::{Fleet, Plan};
use crate::kind::Kind;
use crate::service::Service;
use crate::sized;
use crate::support::{Signal, wait_for};

const BUFFER_KIB: u64 = 4096;
/// Besides `buffer_memory`: the links' and connections' queues, the table, and receive buffers that
/// had not been touched.
const OVERHEAD_KIB: u64 = 16_384;
const INBOUND: &[(&str, &str)] = &[("direction", "to_backend")];

/// Its SDUs take several packets, so they need memory outside the reserve.
const SOUND: Plan = Plan { sdu_len: 4000, lasting: 4, ..Plan::LIGHT };

/// Together these would fill the buffer memory many times.
const PUSHY: Plan = Plan {
    lasting: 8,
    churn: 0,
    interval: Duration::from_millis(2),
    ahead: 100,
    sdu_len: 16_000,
    ..Plan::LIGHT
};

/// A sound backend and `troubled`, each with a listener for each protocol.
fn start(troubled: &Backend) -> (Process, Service) {
    serve_if_asked();
    let listener = listen();
    // Or the kernel would take megabytes on each connection.
    let socket = socket2::SockRef::from(&listener);
    socket.set_tcp_mss(1400).and(socket.set_recv_buffer_size(32 << 10)).unwrap();
    let mut config =
        format!("[runtime]\nshards = 1\npin = false\nbuffer_memory = '{BUFFER_KIB} KiB'\n");
    config += &troubled.section("troubled", listener.local_addr().unwrap());
    config += &Backend::default().named("sound");
    for kind in Kind::ALL {
        config += &kind.listener("sound");
        config += &kind.listener("troubled").replacen("name = '", "name = 'troubled-", 1);
    }
    (troubled.spawn(listener), Service::start(&config))
}

fn troubled_fleets(service: &Service, plan: Plan) -> [Fleet; 4] {
    let listener = |kind: Kind| service.listener(&format!("troubled-{}", kind.name()));
    Kind::ALL.map(|kind| Fleet::start(kind, listener(kind), plan))
}

/// `troubled` gets `signal` once it has flows.
fn isolate(troubled: &Backend, signal: Option<Signal>) {
    let (process, service) = start(troubled);
    let sound = Kind::ALL.map(|kind| service.fleet(kind, SOUND));
    let victims = troubled_fleets(&service, Plan { churn: 0, lasting: 4, ..Plan::LIGHT });
    sound.iter().chain(&victims).for_each(Fleet::wait_until_connected);
    let before = service.resident_kib();

    signal.into_iter().for_each(|signal| process.signal(signal));
    let _pushy = troubled_fleets(&service, PUSHY);
    if signal == Some(Signal::KILL) {
        // EFCP has no way to tell its peer.
        for fleet in &victims[..3] {
            wait_for("the peers to be told", || (fleet.tally().ended == 4).then_some(()));
        }
    } else {
        let dropped =
            || service.metric("tpgate_packets_dropped_total", &[("reason", "no_buffers")]);
        wait_for("the memory to run short", || (dropped() > 0).then_some(()));
    }
    let (mut held, mut resident) = (0, 0);
    for _ in 0..sized(3, 60) {
        Fleet::assert_all_go_on(&sound);
        held = held.max(service.metric("tpgate_buffer_bytes", INBOUND) >> 10);
        resident = resident.max(service.resident_kib());
    }
    println!(
        "{troubled:?}, {signal:?}: {held} KiB of buffers; resident {before} KiB, then {resident}"
    );
    assert!(held <= BUFFER_KIB / 2 && resident <= before + BUFFER_KIB + OVERHEAD_KIB);
    sound.into_iter().for_each(|fleet| drop(fleet.finish()));

    if signal == Some(Signal::STOP) {
        process.signal(Signal::CONT);
        victims.into_iter().for_each(|fleet| drop(fleet.finish()));
    }
}

#[test]
fn a_dead_mux_backend() {
    isolate(&Backend::default(), Some(Signal::KILL));
}

#[test]
fn a_dead_connection_mode_backend() {
    isolate(&Backend { connection_mode: true, ..Backend::default() }, Some(Signal::KILL));
}

#[test]
fn a_stalled_mux_backend() {
    isolate(&Backend::default(), Some(Signal::STOP));
}

#[test]
fn a_stalled_connection_mode_backend() {
    isolate(&Backend { connection_mode: true, ..Backend::default() }, Some(Signal::STOP));
}

#[test]
fn a_backend_that_grants_no_more_credit() {
    isolate(&Backend { credit: Some(16_000), ..Backend::default() }, None);
}

/// Each new flow takes memory before it shows that it has stalled.
#[test]
fn new_flows_of_a_stalled_backend_leave_memory_to_the_others() {
    let (_process, service) = start(&Backend { credit: Some(4000), ..Backend::default() });
    let plan = Plan { lasting: 0, churn: 40, brief_sdus: 100, sdu_len: 4000, ..PUSHY };
    let pushy = troubled_fleets(&service, plan);
    let begun = || pushy.iter().map(|fleet| fleet.tally().begun).sum::<u32>();
    // Two unread SDUs of each are more than the memory holds.
    wait_for("many flows", || (begun() > 600).then_some(()));

    let sound = Kind::ALL.map(|kind| service.fleet(kind, SOUND));
    sound.iter().for_each(Fleet::wait_until_connected);
    Fleet::assert_all_go_on(&sound);
    let held = service.metric("tpgate_buffer_bytes", INBOUND) >> 10;
    assert!(held > BUFFER_KIB / 4, "memory was not scarce: {held} KiB");
    sound.into_iter().for_each(|fleet| drop(fleet.finish()));
}
