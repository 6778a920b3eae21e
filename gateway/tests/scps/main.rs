//! SCPS-TP and outbound listeners, through the real binary.

#![allow(clippy::unwrap_used)]

mod backlog;
mod kernel;
mod link;
mod outages;
mod pair;
mod rates;
#[path = "../support/mod.rs"]
mod support;
mod wire;

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::thread;

/// Bytes that do not repeat with any period that a fault would share.
fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

/// Sends `len` bytes and FIN to an echo, and expects them back, and then FIN.
#[track_caller]
fn assert_echoes(stream: &TcpStream, len: usize) {
    let (sent, mut received) = (noise(len), Vec::new());
    stream.set_read_timeout(Some(2 * support::PATIENCE)).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            (&*stream).write_all(&sent).unwrap();
            stream.shutdown(Shutdown::Write).unwrap();
        });
        (&*stream).read_to_end(&mut received).unwrap();
    });
    assert!(received == sent, "{} of {len} bytes came back, or some changed", received.len());
}
