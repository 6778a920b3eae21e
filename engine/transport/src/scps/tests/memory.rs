//! Memory is bounded whatever the peer sends, and what finds none is not acknowledged.

use super::host::{Host, settings};
use super::window::with_receive_pipe;
use crate::scps::Settings;
use crate::{Buffers, DropReason, SendError};

fn with_memory(bytes: usize, settings: Settings, syn: &str) -> Host {
    let mut host = Host::listening(settings);
    host.buffers = Buffers::new(2 * bytes);
    host.opened_by(syn, ". 1 ack=1")
}

/// Sends every other byte, and returns how many were kept.
fn scatter(host: &mut Host, count: u64) -> usize {
    let kept = |index: &u64| match host.receive(&format!(". {}+1 ack=1", 2 * index)) {
        Err(DropReason::NoBuffers) => false,
        other => other.map(|()| true).unwrap(),
    };
    (1..=count).filter(kept).count()
}

/// Whatever was dropped comes again, and the stream is whole.
fn fill_in(host: &mut Host, len: u64) {
    for start in (1..len).step_by(1000) {
        host.receive(&format!(". {start}+1000 ack=1")).unwrap();
        host.output();
    }
    assert_eq!((host.read, host.held_bytes()), (len, 0));
}

#[test]
fn scattered_bytes_take_at_most_three_receive_pipes() {
    let mut host = Host::established(with_receive_pipe(20_000), "sackok scps=6000");
    assert!((1..10_000).contains(&scatter(&mut host, 9999)));
    assert!(host.held_bytes() <= 60_000);
    fill_in(&mut host, 20_000);
}

#[test]
fn the_number_of_holes_is_bounded() {
    let mut host = Host::established(settings(), "ws=0 sackok scps=6000");
    assert_eq!(scatter(&mut host, 5000), 4096);
    fill_in(&mut host, 11_000);
}

#[test]
fn scattered_bytes_leave_memory_for_data_in_order() {
    let mut host = with_memory(40_000, settings(), "S 0");
    scatter(&mut host, 4000);
    assert!((20_000..=30_000).contains(&host.held_bytes()));
    fill_in(&mut host, 9000);
}

#[test]
fn tiny_unread_records_are_bounded_too() {
    let settings = Settings { records: true, max_sdu: 100, ..with_receive_pipe(20_000) };
    let mut host = Host::established(settings, "scps=0000");
    host.reading = false;
    let taken = (1..20_000).take_while(|seq| host.receive(&format!(". {seq}+1 ack=1 rec")).is_ok());
    let taken = taken.count();
    assert!(host.held_bytes() < 64_000);
    host.expect(&[&format!(". 1 ack={}", taken + 1)]);
    host.drain();
    assert_eq!(host.sdus.len(), taken);
}

#[test]
fn the_window_promises_no_more_than_memory_backs() {
    let mut host = Host::listening(settings());
    host.buffers = Buffers::new(2 * 16_000);
    host.on("S 0", &["S. 0 ack=1 win=6000"]);
}

#[test]
fn data_that_finds_no_memory_is_neither_acknowledged_nor_listed() {
    let mut host = Host::established(settings(), "sackok");
    // Other flows have taken it since the window was announced.
    let plenty = std::mem::replace(&mut host.buffers, Buffers::new(0));
    host.drops("F. 1+1000 ack=1", DropReason::NoBuffers, &[". 1 ack=1"]);
    host.drops("F. 1001+1000 ack=1", DropReason::NoBuffers, &[". 1 ack=1 !sack"]);
    assert_eq!(host.queue(1), Err(SendError::NoBuffers));
    host.wait(10_000);
    host.buffers = plenty;
    fill_in(&mut host, 3000);
}

#[test]
fn an_sdu_is_queued_whole_or_not_at_all() {
    let mut host = with_memory(20_000, settings(), "S 0 mss=1000");
    assert_eq!(host.queue(30_000), Err(SendError::NoBuffers));
    assert_eq!(host.held_bytes(), 0);
    host.write(1000, &["P. 1+1000"]);
}

#[test]
fn an_idle_connection_stays_small() {
    let size = size_of::<crate::scps::Connection>();
    assert!(size <= 600, "{size} bytes");
}
