//! Class 0 has no credit, so TCP has to hold back whoever is faster.

use std::io::Write;
use std::net::Shutdown;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use crate::entity::{Network, Peer};
use crate::peer::server::{End, Stream};
use crate::rig::{Rig, expect_closed};
use crate::setup::{Setup, hex};
use crate::support::Gateway;
use crate::tpdu::*;

on_every_runtime!(
    a_slow_backend_stops_the_peer,
    a_slow_peer_stops_the_backend,
    a_peer_that_resets_while_both_directions_are_full_is_noticed,
);

const SDU_LEN: usize = 60_000;
/// More than the kernel buffers for two connections.
const SDUS: usize = 1200;
/// A sender that makes no progress for this long counts as held up.
const STALL: Duration = Duration::from_millis(300);

fn sdu(index: usize) -> Vec<u8> {
    [&index.to_be_bytes()[..], &vec![index as u8; SDU_LEN - 8]].concat()
}

fn packet(index: usize) -> Vec<u8> {
    tpkt(&Tpdu::new(&[DT, EOT], &sdu(index), false).0)
}

/// With the largest TPDUs.
fn connect(gateway: &Gateway) -> Network {
    let network = Network::tcp(gateway.address());
    network.write(&hex("0300000b 06e00000000100"));
    assert_eq!(network.next().code(), CC);
    network
}

/// Sends every SDU and closes. `meanwhile` runs once the sender is held up.
fn flood(mut stream: Stream, send: fn(&mut Stream, usize), meanwhile: impl FnOnce()) {
    let written = &AtomicUsize::new(0);
    thread::scope(|scope| {
        scope.spawn(move || {
            for index in 0..SDUS {
                send(&mut stream, index);
                written.fetch_add(1, Relaxed);
            }
            stream.0.shutdown(Shutdown::Write).unwrap();
        });
        let mut before = usize::MAX;
        while std::mem::replace(&mut before, written.load(Relaxed)) != before {
            thread::sleep(STALL);
        }
        assert!(before < SDUS, "the sender was never held up");
        meanwhile();
    });
}

fn resident_bytes(gateway: &Gateway) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", gateway.pid())).unwrap();
    let kib = status.split("RssAnon:").nth(1).unwrap().split_whitespace().next().unwrap();
    kib.parse::<usize>().unwrap() << 10
}

#[track_caller]
fn assert_little_is_held(gateway: &Gateway, before: usize) {
    let growth = resident_bytes(gateway).saturating_sub(before);
    assert!(growth < 24 << 20, "it grew by {growth} bytes");
    for gauge in ["tpgate_buffer_bytes", "tpgate_backend_queued_bytes"] {
        let bytes = gateway.metric(gauge, &[]);
        assert!(bytes < 2 << 20, "{gauge} is {bytes}");
    }
}

fn a_slow_backend_stops_the_peer(rig: Rig) {
    let (gateway, server) = Setup::tpkt(rig).start();
    let (network, mut stream) = (connect(&gateway), server.accept());
    let before = resident_bytes(&gateway);
    let send = |stream: &mut Stream, index| stream.write(&packet(index));
    flood(network.stream(), send, || {
        assert_little_is_held(&gateway, before);
        Peer::connect(&Network::tcp(gateway.address()), 0, 1).exchange(&mut server.accept());
        (0..SDUS).for_each(|index| assert!(stream.receive() == sdu(index)));
        assert_eq!(stream.end(), End::Fin);
    });
}

fn a_slow_peer_stops_the_backend(rig: Rig) {
    let (gateway, server) = Setup::tpkt(rig).start();
    let (network, stream) = (connect(&gateway), server.accept());
    let before = resident_bytes(&gateway);
    let send = |stream: &mut Stream, index| stream.send(&sdu(index));
    flood(stream, send, || {
        assert_little_is_held(&gateway, before);
        Peer::connect(&Network::tcp(gateway.address()), 0, 1).exchange(&mut server.accept());
        (0..SDUS).for_each(|index| assert!(network.next().data() == sdu(index)));
        network.expect_end();
    });
}

fn a_peer_that_resets_while_both_directions_are_full_is_noticed(rig: Rig) {
    let gateway = Setup::tpkt(rig).start_echo();
    let mut stream = connect(&gateway).stream();
    stream.0.set_write_timeout(Some(STALL)).unwrap();
    let packet = packet(0);
    while stream.0.write_all(&packet).is_ok() {}
    stream.reset();
    expect_closed(&gateway, "network_lost", 1);
    gateway.wait_for_metric("tpgate_network_connections", &[], 0);
    gateway.wait_for_metric("tpgate_buffer_bytes", &[], 0);
}
