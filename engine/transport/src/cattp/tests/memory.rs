//! Buffers: when they run out, and that they come back.

use super::host::{Host, settings};
use crate::pool::{Detached, Notes, Pool};
use crate::{Buffers, DropReason, SendError};

/// Stands for other flows: takes memory for as long as `room` reports some.
fn exhaust(pool: &mut Pool, room: fn(&Pool) -> usize) -> Vec<Detached> {
    std::iter::from_fn(|| (room(pool) >= Pool::cost(1)).then(|| pool.store(b"x", Notes::default())))
        .collect()
}

fn release(pool: &mut Pool, taken: Vec<Detached>) {
    taken.into_iter().for_each(|detached| pool.release(detached));
}

fn listening() -> Host {
    let mut host = Host::listening(settings());
    host.buffers = Buffers::new(64 << 10);
    host
}

fn open() -> Host {
    listening().opened_by("SYN 100", "ACK 101 200/5")
}

/// 5.3.2.3
#[test]
fn a_pdu_without_memory_is_unacknowledged_and_never_lost() {
    let mut host = open();
    let taken = exhaust(&mut host.buffers.inbound, Pool::available);
    host.drops("DATA 101 200/5 a", DropReason::NoBuffers, &[]);
    host.drops("DATA 102 200/5 b", DropReason::NoBuffers, &["ACK 201 100/5"]);
    release(&mut host.buffers.inbound, taken);
    host.on("DATA 101 200/5 a", &["ACK 201 101/5"]);
    host.on("DATA 102 200/5 b", &["ACK 201 102/5"]);
    assert_eq!(host.sdus, ["a", "b"]);
}

/// 5.3.3
#[test]
fn scarce_memory_shrinks_the_window_but_keeps_its_border() {
    let mut host = open();
    let taken = exhaust(&mut host.buffers.inbound, Pool::available_without_reserve);
    for (seq, window) in (101..).zip([4, 3, 2, 1, 1, 1]) {
        host.on(&format!("DATA {seq} 200/5 x"), &[&format!("ACK 201 {seq}/{window}")]);
    }
    release(&mut host.buffers.inbound, taken);
    host.on("DATA 107 200/5 x", &["ACK 201 107/5"]);
}

/// 5.3.3
#[test]
fn the_first_window_is_backed_by_memory_too() {
    let mut host = listening();
    let taken = exhaust(&mut host.buffers.inbound, Pool::available_without_reserve);
    host.on("SYN 100", &["SYN 200 100/1"]);
    release(&mut host.buffers.inbound, taken);
}

/// PDUs behind gaps may hold all the memory that is to spare, and only this frees it.
#[test]
fn scarce_memory_still_takes_the_pdu_that_fills_a_gap() {
    let mut host = open();
    host.on("DATA 102 200/5 b", &["ACK 201 100/5 ea=102"]);
    let taken = exhaust(&mut host.buffers.inbound, Pool::available_without_reserve);
    host.on("SEG 101 200/5 a", &["ACK 201 102/3"]);
    assert_eq!(host.sdus, ["ab"]);
    release(&mut host.buffers.inbound, taken);
}

/// 5.4.1.4
#[test]
fn an_sdu_without_memory_is_not_queued() {
    let mut host = open();
    let taken = exhaust(&mut host.buffers.outbound, Pool::available);
    assert_eq!(host.queue("a"), Err(SendError::NoBuffers));
    release(&mut host.buffers.outbound, taken);
    host.write("b", &["DATA 201 100/5 b"]);
}

#[test]
fn an_idle_connection_owns_no_buffer() {
    let mut host = open();
    host.write("a", &["DATA 201 100/5 a"]);
    host.on("DATA 102 200/5 y", &["ACK 202 100/5 ea=102"]);
    assert!(host.buffers.inbound_bytes() > 0 && host.buffers.outbound_bytes() > 0);
    host.on("SEG 101 201/5 x", &["ACK 202 102/5"]);
    assert_eq!(host.held_bytes(), 0);
}
